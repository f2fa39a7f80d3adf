"""What every model made of models shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError
from bayesmort.inference.checks.diagnostics import Diagnostics, worst_figures
from bayesmort.models.contract.base import Model
from bayesmort.models.contract.traits import Traits
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.fit import Fit
from bayesmort.results.hooks import jump_off_year


@dataclass(frozen=True, kw_only=True)
class Composite(Model):
    """A model whose `_fit` fits its members apart and keeps them in `fit.members`."""

    @property
    def traits(self) -> Traits:
        return replace(super().traits, combination=True)

    def _build(self, data: MortalityData) -> Any:
        """Refuse: the members are fitted apart, and each has a graph of its own."""
        raise ArgumentError(
            f"{self.name} has no single graph, since its members are fitted apart. Take one of "
            "fit.members, and call member.model.build(member.data)."
        )

    def _jump_off_year(self, fit: Fit) -> int:
        # A member may step back past a shock.
        years = [member.data.years[jump_off_year(member)] for member in fit.members.values()]
        return int(np.searchsorted(fit.data.years, min(years)))


def gather_diagnostics(members: Mapping[str, Diagnostics]) -> Diagnostics:
    """The members' problems and notes under their names, and the worst figures of "nuts"."""
    problems = tuple(
        f"{name}: {text}" for name, checks in members.items() for text in checks.problems
    )
    notes = tuple(f"{name}: {text}" for name, checks in members.items() for text in checks.notes)
    return replace(worst_figures(members.values()), problems=problems, notes=notes)


def for_each_draw(values: xr.Dataset, member: Fit) -> xr.Dataset:
    """The parameters of the whole: fixed values, repeated over a member's chains and draws."""
    samples = {dim: member.parameters[dim].to_numpy() for dim in SAMPLE_DIMS}
    return values.expand_dims(samples).copy(deep=True)


def over_samples(array: xr.DataArray, samples: xr.Dataset) -> xr.DataArray:
    """A member's parameter, with as many draws as the whole, in the chains of the whole."""
    array = array.reset_coords(drop=True)
    if "draw" not in array.dims:
        return array
    array = array.transpose(*SAMPLE_DIMS, ...)
    coords = {dim: (samples if dim in SAMPLE_DIMS else array)[dim] for dim in array.dims}
    values = array.to_numpy().reshape(samples.sizes["chain"], -1, *array.shape[2:])
    return xr.DataArray(values, coords, array.dims)


def by_chain(paths: np.ndarray, fit: Fit) -> np.ndarray:
    """Split a first axis of paths into the fit's chains and draws."""
    return paths.reshape(fit.parameters.sizes["chain"], -1, *paths.shape[1:])
