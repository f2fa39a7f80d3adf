"""An ensemble's members: fitting them, and reading their results on one grid.

On a pool, a model of one population is fitted to each, under the name "member / population".
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.ensembles.composite import gather_diagnostics, over_samples
from bayesmort.ensembles.mixture import map_arrays
from bayesmort.errors import DataError, refusals_from
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.inference.options import FitOptions, fixed_seed
from bayesmort.models.contract.base import Model, fit_quietly
from bayesmort.results.draws import SAMPLE_DIMS, with_paths
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.hooks import cell_log_likelihood
from bayesmort.results.observation import Observation
from bayesmort.results.projection import member_paths

SEPARATOR = " / "
# The median of fewer paths would be too noisy a centre.
_PATHS_FOR_A_CENTRE = 400


@dataclass(frozen=True, eq=False)
class Members:
    """The fits of the named members, and the data that all of them cover."""

    names: tuple[str, ...]
    fits: Mapping[str, Fit]
    data: MortalityData

    @classmethod
    def fit(cls, models: Mapping[str, Model], data: MortalityData, options: FitOptions) -> Members:
        rng = np.random.default_rng(options.seed)
        fits: dict[str, Fit] = {}

        def add(name: str, model: Model, part: MortalityData) -> None:
            with refusals_from(f"The ensemble's member {name!r}"):
                fits[name] = fit_quietly(model, part, replace(options, seed=fixed_seed(rng)))

        for name, model in models.items():
            if model.traits.takes_pool or not data.populations:
                add(name, model, data)
        if data.populations:
            data = _forecast_populations(fits, data)
            last_year = max((int(fit.data.years[-1]) for fit in fits.values()), default=None)
            for name in [name for name in models if name not in fits]:
                for population in data.populations:
                    part = _trimmed(data.select(population=population), last_year)
                    add(name + SEPARATOR + population, models[name], part)
                if not data.populations:
                    add(name, models[name], _trimmed(data, last_year))
        return cls(tuple(models), fits, _common_cells(fits, data))

    @property
    def diagnostics(self) -> Diagnostics:
        return gather_diagnostics({name: fit.diagnostics for name, fit in self.fits.items()})

    def paths(self, future: Future, n_paths: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Each member's paths of log rates (path, ...), and their centres (member, ...)."""
        horizon = int(future.years[-1] - self.data.years[-1])

        def forecast(fit: Fit) -> xr.DataArray:
            paths, centre = member_paths(fit, future, horizon, n_paths)
            if fit.method != "ml" and n_paths < _PATHS_FOR_A_CENTRE:
                _, centre = member_paths(fit, future, horizon, _PATHS_FOR_A_CENTRE)
            return _under_centre(centre, paths)

        return self._logarithms(forecast, future.years)

    def fitted(self, n_paths: int) -> tuple[list[np.ndarray], np.ndarray]:
        """As `paths`, for the fitted years."""
        return self._logarithms(
            lambda fit: _under_centre(fit.central, with_paths(fit, n_paths).fitted_rates),
            self.data.years,
        )

    def log_likelihoods(self, n_paths: int) -> list[np.ndarray]:
        def by_path(fit: Fit) -> xr.DataArray:
            values = cell_log_likelihood(with_paths(fit, n_paths))
            return _by_path(values.transpose(*SAMPLE_DIMS, *fit.data.weights.dims))

        return [self._on_grid(name, by_path, self.data.years) for name in self.names]

    def shares(self, weights: np.ndarray) -> list[tuple[Fit, xr.DataArray]]:
        """Each fit with its member's weight, which is zero in the populations that it lacks."""
        shares = []
        for name, weight in zip(self.names, weights, strict=True):
            if name in self.fits:
                shares.append((self.fits[name], xr.DataArray(weight)))
                continue
            for population in self.data.populations:
                is_population = self.data.weights["population"] == population
                shares.append((self.fits[name + SEPARATOR + population], weight * is_population))
        return shares

    def observations(self, samples: xr.Dataset) -> tuple[Observation, ...]:
        """Each member's noise, with its parameters laid out over the chains and draws given."""
        n_draws = samples.sizes["chain"] * samples.sizes["draw"]
        labels = {"age": self.data.ages, "population": self._population_labels}

        def own(key: str) -> Observation:
            drawn = with_paths(self.fits[key], n_draws)
            return drawn._observation.select(**labels).map(
                lambda array: over_samples(array, samples)
            )

        def pooled(name: str) -> Observation:
            parts = [own(name + SEPARATOR + population) for population in self.data.populations]
            return map_arrays(parts, self._stack)

        return tuple(own(name) if name in self.fits else pooled(name) for name in self.names)

    @property
    def _population_labels(self) -> Any:
        return list(self.data.populations) or self.data.label

    def _stack(self, parts: list[xr.DataArray]) -> xr.DataArray:
        return xr.concat(parts, pd.Index(self.data.populations, name="population"), join="inner")

    def _logarithms(
        self, read: Callable[[Fit], xr.DataArray], years: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        logs = [np.log(self._on_grid(name, read, years)) for name in self.names]
        return [member_logs[1:] for member_logs in logs], np.stack(
            [member_logs[0] for member_logs in logs]
        )

    def _on_grid(
        self, name: str, read: Callable[[Fit], xr.DataArray], years: np.ndarray
    ) -> np.ndarray:
        if name in self.fits:
            values = read(self.fits[name])
        else:
            keys = [name + SEPARATOR + population for population in self.data.populations]
            values = self._stack([read(self.fits[key]) for key in keys])
        if "population" in values.dims:
            values = values.sel(population=self._population_labels)
        return values.sel(age=self.data.ages, year=years).transpose("path", ...).to_numpy()


def _trimmed(data: MortalityData, last_year: int | None) -> MortalityData:
    """Without empty years at either end, but for those that the members with a pool keep."""
    trimmed = data.drop_empty_years()
    if last_year is None or last_year <= trimmed.years[-1]:
        return trimmed
    return data.select(years=(int(trimmed.years[0]), last_year))


def _by_path(values: xr.DataArray) -> xr.DataArray:
    dims = values.dims[2:]
    flat = values.to_numpy().reshape(-1, *values.shape[2:])
    return xr.DataArray(flat, {dim: values[dim].to_numpy() for dim in dims}, ("path", *dims))


def _under_centre(centre: xr.DataArray, paths: xr.DataArray) -> xr.DataArray:
    """The centre as path 0, and the paths after it."""
    flat = _by_path(paths)
    return xr.DataArray(np.concatenate([[centre.to_numpy()], flat]), flat.coords, flat.dims)


def _forecast_populations(fits: Mapping[str, Fit], pool: MortalityData) -> MortalityData:
    """The part of a pool that every member forecasts: one population if any has a target."""
    targets = {name: fit.model.traits.target for name, fit in fits.items()}
    covered = {
        name: (str(targets[name]),) if targets[name] else fit.data.populations or (fit.data.label,)
        for name, fit in fits.items()
    }
    shared = [name for name in pool.populations if all(name in names for names in covered.values())]
    if not shared:
        listed = "; ".join(f"{name}: {', '.join(names)}" for name, names in covered.items())
        raise DataError(f"The members forecast different populations ({listed}). Give one target.")
    single = any(targets.values()) or any(not fit.data.populations for fit in fits.values())
    return pool.select(population=shared[0] if single else shared)


def _common_cells(fits: Mapping[str, Fit], data: MortalityData) -> MortalityData:
    parts = [fit.data for fit in fits.values()]
    ends = {name: fit.data.years[-1] for name, fit in fits.items()}
    if len(set(ends.values())) > 1:
        listed = ", ".join(f"{name} in {year}" for name, year in ends.items())
        raise DataError(f"The members' data end in different years: {listed}. Select common years.")
    ages = max(part.ages[0] for part in parts), min(part.ages[-1] for part in parts)
    if ages[0] < data.ages[0] or ages[1] > data.ages[-1]:
        # Every member has added ages, as `Relative` adds those of its reference.
        data = next((part for part in parts if part.populations == data.populations), data)
    return data.select(ages=ages, years=(max(part.years[0] for part in parts), parts[0].years[-1]))
