"""PyMC's own sampler on the standardised density, for when nutpie cannot be handed one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Apply

from bayesmort._support.progress import wants_progress
from bayesmort.inference.compat import differentiable_op, pytensor_settings
from bayesmort.inference.geometry.curvature import LogDensity
from bayesmort.inference.options import FitOptions

# nutpie's names of the statistics, and PyMC's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "energy_error": "energy_error",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "logp": "lp",
}


@pytensor_settings()
def sample_publicly(
    density: LogDensity, starts: np.ndarray, options: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    """Draws (chain, draw, position) from a start for each chain, and the statistics."""
    with pm.Model() as graph, pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Potential("density", _Wrapped(density)(pm.Flat("z", shape=starts.shape[1]))[0])
        trace = pm.sample(
            options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=1,
            step=pm.NUTS(target_accept=options.target_accept, max_treedepth=options.max_depth),
            initvals=[{"z": start} for start in starts],
            random_seed=rng,
            progressbar=wants_progress(options.progress),
            compute_convergence_checks=False,
            model=graph,
        )
    draws, recorded = trace["posterior"]["z"].to_numpy(), trace["sample_stats"]
    if draws.shape[:2] != (options.chains, options.draws):
        raise KeyboardInterrupt  # PyMC answers one with a shortened run.
    statistics = {
        ours: (("chain", "draw"), recorded[theirs].to_numpy())
        for ours, theirs in _STATISTICS.items()
    }
    return draws, xr.Dataset(statistics)


@differentiable_op
class _Wrapped(pytensor.graph.Op):
    """point -> (log-density, gradient)."""

    def __init__(self, density: LogDensity) -> None:
        self.density = density

    def make_node(self, point: Any) -> Any:
        return Apply(self, [point], [pt.dscalar(), point.type()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        value, gradient = self.density(np.array(inputs[0]))
        outputs[0][0], outputs[1][0] = np.asarray(value, float), gradient

    def backward(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1]]
