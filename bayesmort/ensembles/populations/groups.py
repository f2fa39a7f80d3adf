"""A joint model for each group of populations."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.ensembles.mixture import map_arrays
from bayesmort.ensembles.populations.composite import Plan, PoolComposite
from bayesmort.ensembles.populations.grouping import Groups, checked_groups, group_populations
from bayesmort.errors import ArgumentError
from bayesmort.models.contract.base import Projection
from bayesmort.models.joint import CommonAgeEffect, LiLee
from bayesmort.models.joint.cells import least_squares_notes
from bayesmort.results.draws import SAMPLE_DIMS, count_draws, with_paths
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.hooks import projected
from bayesmort.results.observation import Observation


@dataclass(frozen=True, kw_only=True)
class PopulationGroups(PoolComposite):
    """Split a pool into groups, and fit a joint model to each (Meng 2022, section 2.3.1).

    Every population is forecast. The groups' paths are independent of each other.

    Parameters
    ----------
    groups
        "kmeans", "kmedians", "variance", "all", or a dictionary of group name and populations. See
        `bm.group_populations`.
    n_groups
        The number of clusters. By default one for every three populations, and at most 8.
    model
        A `LiLee` or a `CommonAgeEffect`, which also holds the likelihood and the priors.
    priors
        None; `model` holds them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    group_populations : The groups alone.

    References
    ----------
    Meng, Y. (2022). Mortality prediction using statistical learning approaches. PhD thesis,
    University of Waterloo.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = {sex: bm.load_denmark(sex).select(ages=(70, 79)) for sex in ("female", "male")}
    >>> pool = bm.combine(sexes)
    >>> bm.PopulationGroups(groups="all").fit(pool, "ml").forecast(20, seed=1).central.shape
    (2, 10, 20)
    """

    groups: Groups = "kmeans"
    n_groups: int | None = None
    model: LiLee | CommonAgeEffect = field(default_factory=LiLee)

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", checked_groups(self.groups, self.n_groups))
        if not isinstance(self.model, LiLee | CommonAgeEffect):
            raise ArgumentError(
                f"model must be a bm.LiLee or a bm.CommonAgeEffect; got {self.model!r}."
            )
        if isinstance(self.model, LiLee) and isinstance(self.model.n_specific, dict):
            raise ArgumentError("model serves every group, so its n_specific must be one number.")
        super().__post_init__()

    def _describe(self) -> dict[str, str]:
        groups = self.groups if isinstance(self.groups, str) else ", ".join(self.groups)
        return {"Groups": groups, "Model of each": self.model.name, **self.model._describe()}

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        grouping = group_populations(data, self.groups, self.n_groups)
        return xr.Dataset(
            {"group": ("population", list(grouping))}, {"population": list(grouping.index)}
        )

    def _plan(self, data: MortalityData, constants: xr.Dataset) -> Plan:
        groups = constants["group"].to_series()
        return {str(name): (self.model, list(groups.index[groups == name])) for name in groups}

    def _notes(self, data: MortalityData, constants: xr.Dataset) -> tuple[str, ...]:
        return least_squares_notes(data)

    def _fitted_rates(self, fit: Fit) -> xr.DataArray:
        return _side_by_side([member.fitted_rates for member in _aligned(fit)], fit)

    def _project(self, fit: Fit, future: Future) -> Projection:
        rates, indices = zip(*(projected(member, future) for member in _aligned(fit)), strict=True)
        return _side_by_side(list(rates), fit), {
            f"{name} ({group})": index
            for group, group_indices in zip(fit.members, indices, strict=True)
            for name, index in group_indices.items()
        }

    def _observation(self, fit: Fit) -> Observation:
        by_group = [member._observation for member in _aligned(fit)]
        return map_arrays(by_group, lambda parts: _side_by_side(parts, fit))

    def _selection(self, fit: Fit) -> pd.DataFrame:
        return fit.constants["group"].to_dataframe()


def _aligned(fit: Fit) -> list[Fit]:
    """The members, with their draws laid out over the chains and draws of the whole."""
    shape = fit.parameters.sizes["chain"], fit.parameters.sizes["draw"]
    members = []
    for member in fit.members.values():
        drawn = with_paths(member, count_draws(fit)).parameters
        variables = {
            name: (values.dims, values.to_numpy().reshape(*shape, *values.shape[2:]))
            for name, values in drawn.data_vars.items()
        }
        coords: dict[Any, Any] = {
            **drawn.coords,
            **{dim: fit.parameters[dim] for dim in SAMPLE_DIMS},
        }
        members.append(replace(member, parameters=xr.Dataset(variables, coords)))
    return members


def _side_by_side(parts: list[xr.DataArray], fit: Fit) -> xr.DataArray:
    joined = xr.concat(parts, "population", coords="minimal", compat="override", join="exact")
    return joined.sel(population=list(fit.data.populations))
