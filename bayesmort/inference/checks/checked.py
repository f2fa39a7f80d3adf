"""Draws of a graph's variables, with their diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesmort.inference.auxiliary import split_auxiliary
from bayesmort.inference.checks.diagnostics import Diagnostics, check_run
from bayesmort.inference.options import FitOptions

if TYPE_CHECKING:
    from bayesmort.inference.execution.density import Density
    from bayesmort.inference.geometry.nested import AnyTransport


@dataclass(frozen=True, eq=False)
class Posterior:
    """Checked draws. `groups` holds what ArviZ and PyMC need besides, such as "auxiliary".

    `completed` is what a `Completion` gave for these draws, if one was called.
    """

    parameters: xr.Dataset
    diagnostics: Diagnostics
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)
    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)
    completed: xr.Dataset | None = None

    @classmethod
    def of(cls, draws: xr.Dataset, diagnostics: Diagnostics) -> Posterior:
        """Independent draws of a graph's variables."""
        parameters, auxiliary = split_auxiliary(draws)
        return cls(parameters, diagnostics, groups={"auxiliary": auxiliary})

    def named(self, sampler: str, density: Density | None = None) -> Posterior:
        """The same, with who drew it, and how the density ran, as attributes of its statistics."""
        route = {"sampler": sampler} | ({"density": density.route} if density else {})
        return replace(self, sample_stats=self.sample_stats.assign_attrs(route))


def log_jacobians(transport: AnyTransport, standard: np.ndarray) -> np.ndarray:
    flat = transport.standardise(lambda point: (0.0, point))
    return np.array([[flat(z)[0] for z in chain] for chain in np.ascontiguousarray(standard)])


def checked_chains(draws: xr.Dataset, statistics: xr.Dataset, settings: FitOptions) -> Posterior:
    parameters, auxiliary = split_auxiliary(draws)
    statistics = statistics.drop_vars("logp").rename(maxdepth_reached="reached_max_treedepth")
    # The engine cuts some trees short by design. To ArviZ and PyMC, the flag means a sampler that
    # ran into the usual limit, and so is in trouble.
    statistics["cut_short"] = statistics["reached_max_treedepth"]
    at_usual_limit = statistics["depth"] >= FitOptions.max_depth
    statistics["reached_max_treedepth"] = statistics["cut_short"] & at_usual_limit
    statistics = statistics.assign_coords(chain=parameters["chain"], draw=parameters["draw"])
    statistics.attrs = {"tuning_steps": settings.tune, "target_accept": settings.target_accept}
    diagnostics = check_run(parameters, statistics)
    return Posterior(parameters, diagnostics, statistics, {"auxiliary": auxiliary})
