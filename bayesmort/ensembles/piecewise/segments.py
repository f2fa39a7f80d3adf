"""The results of a piecewise fit, put together from those of its members."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.ensembles.composite import by_chain, over_samples
from bayesmort.ensembles.mixture import Mixture
from bayesmort.ensembles.piecewise.joining import correlate, join
from bayesmort.results.draws import SAMPLE_DIMS, count_draws, on_grid, with_paths
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.hooks import cell_log_likelihood
from bayesmort.results.observation import Observation
from bayesmort.results.projection import member_paths

# Paths for each year of the horizon that the regressions of `correlate` need.
_PATHS_A_YEAR = 20


@dataclass(frozen=True, eq=False)
class Segments:
    """A view of a `Piecewise` fit."""

    fit: Fit

    def fitted_rates(self) -> np.ndarray:
        parts = [with_paths(member, count_draws(self.fit)).fitted_rates for member in self._members]
        return np.exp(self._join([np.log(self._by_path(part)) for part in parts]))

    def log_likelihood(self) -> xr.DataArray:
        """Each cell's density under the member whose segment it lies in."""
        parts = []
        for member, in_segment in zip(self._members, self._owned, strict=True):
            values = cell_log_likelihood(with_paths(member, count_draws(self.fit)))
            parts.append(self._by_path(values.sel(age=self.fit.data.ages[in_segment])))
        joined = by_chain(np.concatenate(parts, axis=1), self.fit)
        return on_grid(self.fit, joined, self.fit.data.years)

    def project(self, future: Future) -> np.ndarray:
        horizon = int(future.years[-1] - self.fit.data.years[-1])
        repeats = math.ceil(_PATHS_A_YEAR * len(future.years) / count_draws(self.fit))
        count = 1 if future.rng is None else repeats * count_draws(self.fit)
        forecasts = [member_paths(member, future, horizon, count) for member in self._members]
        if future.rng is None:
            return np.exp(self._join([np.log(centre.to_numpy())[None] for _, centre in forecasts]))
        paths = [np.log(self._by_path(rates, future.years)) for rates, _ in forecasts]
        # An actual jump-off divides a path by its own draw's last fitted rates, so those must stay.
        starts = [
            np.log(self._by_path(with_paths(member, count).fitted_rates)[..., -1:])
            if future.jump_off == "actual" and count_draws(member) > 1
            else 0.0
            for member in self._members
        ]
        changes = [path - start for path, start in zip(paths, starts, strict=True)]
        changes = correlate(changes, self.fit.constants["correlation"].to_numpy(), future.rng)
        moved = [(change + start)[::repeats] for change, start in zip(changes, starts, strict=True)]
        return np.exp(self._join(moved))

    def shares(self) -> tuple[xr.DataArray, ...]:
        """For each member, 1 at the ages of its own segment and 0 at the others."""
        return tuple(
            xr.DataArray(in_segment * 1.0, {"age": self.fit.data.ages})
            for in_segment in self._owned
        )

    def observation(self) -> Observation:
        """A mixture in which each age has all its weight on the noise of its own segment."""
        samples, ages = self.fit.parameters, self.fit.data.ages

        def spread_out(array: xr.DataArray) -> xr.DataArray:
            array = over_samples(array, samples)
            return array.reindex(age=ages, method="nearest") if "age" in array.dims else array

        drawn = [with_paths(member, count_draws(self.fit)) for member in self._members]
        return Mixture(
            tuple(member._observation.map(spread_out) for member in drawn),
            self.shares(),
            xr.DataArray(self._owned.argmax(axis=0), {"age": ages}),
        )

    @property
    def _members(self) -> list[Fit]:
        return list(self.fit.members.values())

    @property
    def _owned(self) -> np.ndarray:
        """Whether each age lies in each segment (segment, age)."""
        first, last = (self.fit.constants[end].to_numpy() for end in ("first_age", "last_age"))
        return (first[:, None] <= self.fit.data.ages) & (self.fit.data.ages <= last[:, None])

    def _by_path(self, values: xr.DataArray, years: np.ndarray | None = None) -> np.ndarray:
        values = values.sel(year=self.fit.data.years if years is None else years)
        array = values.transpose(*SAMPLE_DIMS, "age", "year").to_numpy()
        return array.reshape(-1, *array.shape[2:])

    def _join(self, parts: list[np.ndarray]) -> np.ndarray:
        return by_chain(join(parts, self.fit.constants["weights"].to_numpy()), self.fit)
