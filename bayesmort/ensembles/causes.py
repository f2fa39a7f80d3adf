"""Causes of death, each with its own trend, that add up to the forecast of all causes.

A model is fitted to each cause and to their total. On every path, and at every age and year, the
causes are then moved until their sum is the total's rate. A cause takes a part of the gap in
proportion to the variance of its own rate, so a large and uncertain cause gives way, while a rare
or a steady one keeps nearly the forecast that it has alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.causes import cause_labels, without_causes
from bayesmort.data.pooling import people_of, take
from bayesmort.data.strata import listed
from bayesmort.ensembles.composite import by_chain, gather_diagnostics, over_samples
from bayesmort.ensembles.mixture import map_arrays
from bayesmort.errors import DataError, refusals_from
from bayesmort.inference.options import FitOptions, fixed_seed
from bayesmort.models.contract.base import Model, fit_quietly
from bayesmort.results.draws import SAMPLE_DIMS, count_draws, on_grid, with_notes, with_paths
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.hooks import cell_log_likelihood
from bayesmort.results.observation import HALF_A_DEATH, Observation
from bayesmort.results.projection import member_paths, quiet_forecast

ALL_CAUSES = "all causes"
# The forecast that measures how uncertain each cause is.
_PILOT_YEARS, _PILOT_PATHS = 15, 200
_LEAST_VARIANCE = 1e-6
# In log rates. The first order does not hold for a larger step.
_STEPS, _LARGEST_STEP = 6, 0.8


def fit_causes(
    model: Model, data: MortalityData, options: FitOptions, *, add_up: bool = True
) -> Fit:
    """A fit whose members are the model's fits to the total and to each cause.

    Without `add_up`, each cause keeps the forecast that it has alone.
    """
    if ALL_CAUSES in {label.lower() for label in cause_labels(data)}:
        raise DataError(
            f"One cause is called {ALL_CAUSES!r}, so the total would count every death twice. "
            "Leave it out with data.select(where=...)."
        )
    rng = np.random.default_rng(options.seed)
    with refusals_from("The total of the causes"):
        fits = {ALL_CAUSES: fit_quietly(model, without_causes(data), options)}
    labels, has_deaths = cause_labels(data), _has_deaths(_on_cells_of(fits, data))
    for label in dict.fromkeys(labels[has_deaths].tolist()):
        part = take(data, np.flatnonzero((labels == label) & has_deaths))
        if len(part.populations) == 1:
            part = part.select(population=part.populations[0])
        with refusals_from(f"The cause {label!r}"):
            fits[label] = fit_quietly(model, part, replace(options, seed=fixed_seed(rng)))
    data = _on_cells_of(fits, data)
    fit = Fit(
        model,
        data,
        options.method,
        xr.Dataset(coords={dim: fits[ALL_CAUSES].parameters[dim] for dim in SAMPLE_DIMS}),
        xr.Dataset({"has_deaths": ("population", has_deaths)}),
        gather_diagnostics({name: member.diagnostics for name, member in fits.items()}),
        fits,
        options.seed,
        _statistics=_summed_statistics([fits[name] for name in fits if name != ALL_CAUSES]),
    )
    if add_up:
        variance = ("population", "age"), _stacked(fit, _pilot_variance, 0.0)[0, ..., 0]
        fit = replace(fit, constants=fit.constants.assign(variance=variance))
    return with_notes(fit, _no_deaths_note(data, has_deaths))


def cause_paths(fit: Fit, future: Future) -> np.ndarray:
    """The paths of the causes, which add up to those of the total."""

    def paths(member: Fit) -> xr.DataArray:
        return _paths(member, future, count_draws(fit))

    if "variance" not in fit.constants:
        return by_chain(_stacked(fit, paths, _trace_rates(fit.data)), fit)
    total = _by_path(paths(fit.members[ALL_CAUSES]), fit.data.ages)
    rates = _stacked(fit, paths, _trace_rates(fit.data))
    people, variance = people_of(fit.data), fit.constants["variance"].to_numpy()[..., None]
    for number in range(total.shape[1]):
        rows = people == number
        rates[:, rows] = reconciled(rates[:, rows], total[:, [number]], variance[rows])
    return by_chain(rates, fit)


def cause_fitted_rates(fit: Fit) -> np.ndarray:
    def rates(member: Fit) -> xr.DataArray:
        return with_paths(member, count_draws(fit)).fitted_rates.sel(year=fit.data.years)

    return by_chain(_stacked(fit, rates, _trace_rates(fit.data)), fit)


def cause_log_likelihood(fit: Fit) -> xr.DataArray:
    def densities(member: Fit) -> xr.DataArray:
        values = cell_log_likelihood(with_paths(member, count_draws(fit)))
        return values.transpose(*SAMPLE_DIMS, *member.data.weights.dims).sel(year=fit.data.years)

    return on_grid(fit, by_chain(_stacked(fit, densities, 0.0), fit), fit.data.years)


def cause_observation(fit: Fit) -> Observation:
    def noise(member: Fit) -> Observation:
        drawn = with_paths(member, count_draws(fit))._observation.select(age=fit.data.ages)
        return drawn.map(lambda array: over_samples(array, fit.parameters))

    def of_population(observation: Observation, position: int) -> Observation:
        return observation.map(
            lambda array: array.isel(population=position, drop=True, missing_dims="ignore")
        )

    # A cause without deaths has no fit, and any noise suits it.
    parts = [of_population(noise(fit.members[ALL_CAUSES]), 0)] * len(fit.data.populations)
    for member, rows in _causes(fit):
        observation = noise(member)
        for position, row in enumerate(rows):
            parts[row] = of_population(observation, position)
    names = pd.Index(fit.data.populations, name="population")
    return map_arrays(parts, lambda arrays: xr.concat(arrays, names, join="inner"))


def reconciled(rates: np.ndarray, total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Rates (path, cause, ...) that add up to `total`, given the `variance` of their logarithms.

    Each step conditions independent normal log rates on the gap that is left, to first order.
    """
    for _ in range(_STEPS):
        summed = rates.sum(axis=1, keepdims=True)
        shares = rates / summed
        pull = variance * shares
        pull *= np.log(total / summed) / (pull * shares).sum(axis=1, keepdims=True)
        rates = rates * np.exp(np.clip(pull, -_LARGEST_STEP, _LARGEST_STEP))
    return np.asarray(rates * total / rates.sum(axis=1, keepdims=True))


def _causes(fit: Fit) -> Iterator[tuple[Fit, np.ndarray]]:
    """Each cause's fit, and the positions of its populations in the pool."""
    labels, has_deaths = cause_labels(fit.data), fit.constants["has_deaths"].to_numpy().astype(bool)
    for label, member in fit.members.items():
        if label != ALL_CAUSES:
            yield member, np.flatnonzero((labels == label) & has_deaths)


def _stacked(
    fit: Fit, read: Callable[[Fit], xr.DataArray], without_deaths: np.ndarray | float
) -> np.ndarray:
    """What `read` gives for each cause, as one array (path, population, age, year)."""
    whole = np.empty(0)
    for member, rows in _causes(fit):
        part = _by_path(read(member), fit.data.ages)
        if not whole.size:
            whole = np.full((len(part), len(fit.data.populations), *part.shape[2:]), without_deaths)
        whole[:, rows] = part
    return whole


def _by_path(values: xr.DataArray, ages: np.ndarray) -> np.ndarray:
    """From (chain, draw, [population,] age, year) to (path, population, age, year)."""
    array = values.sel(age=ages).to_numpy()
    return array.reshape(array.shape[0] * array.shape[1], -1, *array.shape[-2:])


def _paths(member: Fit, future: Future, n_paths: int) -> xr.DataArray:
    paths, centre = member_paths(
        member, future, int(future.years[-1] - member.data.years[-1]), n_paths
    )
    return centre.broadcast_like(paths) if future.rng is None else paths


def _pilot_variance(member: Fit) -> xr.DataArray:
    paths = quiet_forecast(member, _PILOT_YEARS, n_paths=_PILOT_PATHS, seed=0).death_rates
    last = paths.isel(year=[-1])
    variance = last.copy(data=np.log(last.to_numpy())).var(SAMPLE_DIMS)
    return variance.clip(min=_LEAST_VARIANCE).expand_dims(SAMPLE_DIMS)


def _on_cells_of(fits: dict[str, Fit], data: MortalityData) -> MortalityData:
    """The ages and years that all the fits cover."""
    parts = [data, *(fit.data for fit in fits.values())]
    ages = max(part.ages[0] for part in parts), min(part.ages[-1] for part in parts)
    return data.select(ages=ages, years=(max(part.years[0] for part in parts), data.years[-1]))


def _has_deaths(data: MortalityData) -> np.ndarray:
    return ((data.deaths > 0) & (data.weights > 0)).any(("age", "year")).to_numpy()


def _trace_rates(data: MortalityData) -> np.ndarray:
    """For each population, the rate (population, 1, 1) that gives half a death in all its cells."""
    exposure = data.exposure.sum(("age", "year")).to_numpy()
    return (HALF_A_DEATH / np.maximum(exposure, 1))[:, None, None]


def _no_deaths_note(data: MortalityData, has_deaths: np.ndarray) -> tuple[str, ...]:
    names = np.array(data.populations)[~has_deaths].tolist()
    if not names:
        return ()
    return (
        f"There are no deaths of {listed(names)} in {data.years[0]}-{data.years[-1]}. No model is "
        "fitted there, and the rate stays at what would give half a death in all those years.",
    )


def _summed_statistics(fits: list[Fit]) -> dict[str, float]:
    names = [name for name in fits[0]._statistics if all(name in fit._statistics for fit in fits)]
    return {name: sum(fit._statistics[name] for fit in fits) for name in names}
