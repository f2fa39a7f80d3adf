"""Draws of an edited graph, by the engine or from its prior."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.fgraph import clone_model
from pytensor.graph.traversal import ancestors

from bayesmort.errors import ArgumentError
from bayesmort.inference.auxiliary import is_auxiliary, split_auxiliary
from bayesmort.inference.checks.checked import Posterior
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.inference.compat import pytensor_settings
from bayesmort.inference.execution import graphs
from bayesmort.inference.options import FitOptions, check_draws
from bayesmort.inference.posterior import draw_posterior
from bayesmort.models.edited.graph import LOG_RATES, WEIGHTING, EditedGraph
from bayesmort.models.edited.whitening import WHITENED, whitened

_PRIOR_DRAWS = 1000
_ROUNDING = 1e-9


@pytensor_settings()
def draw_edited(edited: EditedGraph, options: FitOptions, rng: np.random.Generator) -> Posterior:
    """Draws of the graph's variables, but for the rates."""
    graph = edited.graph
    if options.method == "prior":
        shape = options.chains or 1, options.draws or _PRIOR_DRAWS
        check_draws(*shape)
        forward = _without_rates(graph)
        if WEIGHTING in forward.named_vars:
            forward.potentials.remove(forward[WEIGHTING])
        return Posterior.of(graphs.draw_prior(forward, shape, rng), Diagnostics())

    ahead = _drawn_forward(edited)
    sampled, hints = graph, edited.hints
    if ahead:
        # Any values do, since nothing that is sampled depends on them.
        sampled = pm.do(graph, dict(zip(ahead, _draw(ahead, 1, rng), strict=True)))
    if discrete := [variable.name for variable in sampled.free_RVs if variable.dtype != "float64"]:
        raise ArgumentError(
            f"{', '.join(discrete)} of the edited graph is discrete, and the engine samples only "
            'continuous variables. Sum it out, as pm.Mixture does, or fit with sampler="pymc".'
        )
    sampled, hints = whitened(sampled, hints)
    if WHITENED in sampled.named_vars and options.method == "laplace":
        # Its factorisations take minutes to compile, which only a run of NUTS wins back.
        hints = replace(hints, compiled=False)
    sampled = _without_rates(sampled)
    posterior = draw_posterior(sampled, hints, options, rng)

    draws = posterior.parameters.assign(posterior.groups["auxiliary"])
    normals = [v.name for v in graph.free_RVs if v.name not in draws and v not in ahead]
    draws = graphs.with_deterministics(sampled, draws, normals).drop_vars(WHITENED, errors="ignore")
    if ahead:
        values = _draw(ahead, draws.sizes["chain"] * draws.sizes["draw"], rng)
        arrays = {variable.name: rows for variable, rows in zip(ahead, values, strict=True)}
        draws = draws.assign(graphs.labelled(graph, arrays, graphs.samples_of(draws)))
        derived = [each.name for each in graph.deterministics if each.name in draws]
        draws = graphs.with_deterministics(graph, draws, derived)
    parameters, auxiliary = split_auxiliary(draws)
    # A saved fit cannot build its graph again, so it keeps the priors' densities.
    log_prior = graphs.log_prior(graph, draws).assign_attrs(is_the_models=1)
    groups = {"auxiliary": auxiliary, "log_prior": log_prior}
    return replace(posterior, parameters=parameters, groups=groups)


def _drawn_forward(edited: EditedGraph) -> list[Any]:
    """The variables of future years that need no sampler, since nothing bears on them."""
    graph = edited.graph
    evidence = [
        *(variable for variable in graph.observed_RVs if variable.name != edited.observed.name),
        *(potential for potential in graph.potentials if potential.name != WEIGHTING),
        *(parent for variable in graph.free_RVs for parent in variable.owner.inputs),
    ]
    informed, free = set(ancestors(evidence)), set(graph.free_RVs)
    ahead = [
        variable
        for variable in graph.free_RVs
        if variable.name.startswith("future_") and is_auxiliary(variable.name)
        if variable not in informed and free.isdisjoint(ancestors(variable.owner.inputs))
    ]
    return [] if ahead and _moves_the_past(edited, ahead) else ahead


def _moves_the_past(edited: EditedGraph, ahead: list[Any]) -> bool:
    """Whether fitted rates depend on future values, as when an edit centres a whole effect."""
    graph, rng = edited.graph, np.random.default_rng(0)
    try:
        values = _draw(graph.free_RVs, 1, rng)
    except NotImplementedError:
        return True  # An improper prior has no draws, and sampling everything is always right.
    pairs = {
        variable: np.array([value, value + rng.random(value.shape) * (variable in ahead)])
        for variable, value in zip(graph.free_RVs, values, strict=True)
    }
    (log_rates,) = graphs.evaluate_draws([edited.log_rates], pairs)
    fitted = log_rates.reshape(2, -1)[:, edited.observed.cells.weights > 0]
    return not np.allclose(fitted[0], fitted[1], rtol=0, atol=_ROUNDING)


def _draw(variables: list[Any], count: int, rng: np.random.Generator) -> list[np.ndarray]:
    return pm.draw(variables, count, rng, mode="FAST_COMPILE")


def _without_rates(graph: Any) -> Any:
    """A copy that does not trace them, since the checks of convergence are of the parameters."""
    copy = clone_model(graph)
    if copy[LOG_RATES] in copy.deterministics:
        copy.deterministics.remove(copy[LOG_RATES])
    return copy
