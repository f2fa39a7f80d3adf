"""Rates and densities from the draws of an edited graph, kept so that a fit needs no code.

They are coordinates of the fit's parameters. So they are thinned and saved with the draws, and no
summary or plot takes them for parameters.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.replace import clone_replace
from scipy import special, stats

from bayesmort.errors import ArgumentError
from bayesmort.inference.compat import pytensor_settings
from bayesmort.inference.execution.graphs import evaluate_draws, free_values, log_densities
from bayesmort.models.edited.graph import EditedGraph
from bayesmort.models.edited.stored import DENSITIES, DISPERSION, DOUBT, LOG_RATES
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.fit import Fit

_CHECKED_DRAWS, _REPLICATED_DRAWS = 4, 200
_LEVEL = 0.95
_LEAST_DISPERSION = 1e-10
# A likelihood is off centre if it misses the rates by this share plus so many standard errors.
_NEGLIGIBLE, _STANDARD_ERRORS = 0.005, 5


def read_graph(edited: EditedGraph, draws: xr.Dataset, fit: Fit) -> xr.Dataset:
    """The fit's parameters with what the graph says at `draws`, which hold its free variables.

    `fit` is under the model before the edit, whose distribution of deaths stays if it holds.
    """
    samples = draws.sizes["chain"], draws.sizes["draw"]
    (log_rates,) = evaluate_draws([edited.log_rates], free_values(edited.graph, draws))
    log_rates = log_rates.reshape(*samples, -1)
    fit = replace(fit, parameters=with_log_rates(fit.parameters, log_rates))
    return with_likelihood(edited, draws, log_rates, fit)


def with_log_rates(parameters: xr.Dataset, log_rates: np.ndarray) -> xr.Dataset:
    """The parameters with log rates (chain, draw, cell)."""
    return parameters.assign_coords({LOG_RATES: ((*SAMPLE_DIMS, "graph_cell"), log_rates)})


def with_likelihood(
    edited: EditedGraph, draws: xr.Dataset, log_rates: np.ndarray, fit: Fit
) -> xr.Dataset:
    """The fit's parameters with the graph's densities and scatter, unless they are the model's."""
    parameters = fit.parameters
    if _keeps_observation(edited, draws, log_rates, fit):
        return parameters
    deaths, means = _replicated_deaths(edited, draws, log_rates, fit.seed)
    dispersion = _matching_dispersion(edited, deaths, means)
    doubt = _off_centre(edited, deaths, means) or _half_deaths(edited)
    return parameters.assign_coords(
        {
            DENSITIES: ((*SAMPLE_DIMS, "fitted_cell"), _densities(edited, draws, fit)),
            DISPERSION: ("graph_age", dispersion, {DOUBT: doubt} if doubt else {}),
        }
    )


def _densities(edited: EditedGraph, draws: xr.Dataset, fit: Fit) -> np.ndarray:
    """Each fitted cell's log-density of deaths (chain, draw, cell); NaN without weight."""
    observed, samples = edited.observed, (draws.sizes["chain"], draws.sizes["draw"])
    (values,) = log_densities(edited.graph, draws, [edited.graph[observed.name]])
    values = values.reshape(*samples, -1)
    used = observed.weights > 0
    values = values[..., used] / (observed.weights[used] if edited.is_weighted else 1)
    on_grid = np.full((*samples, edited.grid.weights.size), np.nan)
    on_grid[..., observed.positions[used]] = values + observed.log_jacobian[used]
    return _fitted_part(on_grid, edited, fit).reshape(*samples, -1)


def _fitted_part(values: np.ndarray, edited: EditedGraph, fit: Fit) -> np.ndarray:
    return values.reshape(*values.shape[:2], *edited.grid.weights.shape)[..., : len(fit.data.years)]


def _keeps_observation(
    edited: EditedGraph, draws: xr.Dataset, log_rates: np.ndarray, fit: Fit
) -> bool:
    """Whether the graph's density of deaths is the model's own, at the graph's rates."""
    if not fit.data.has_counts:
        return edited.is_weighted
    few: dict[str, Any] = {
        "chain": [0],
        "draw": np.linspace(0, draws.sizes["draw"] - 1, _CHECKED_DRAWS, dtype=int),
    }
    try:
        observation = fit.model._observation(replace(fit, parameters=fit.parameters.isel(few)))
    except (KeyError, ArgumentError):
        return False  # The edit has fixed or removed one of its parameters.
    rates = np.exp(_fitted_part(log_rates[:1, few["draw"]], edited, fit))
    cells = xr.DataArray(rates, dims=(*SAMPLE_DIMS, *fit.data.weights.dims))
    counts = fit.data.deaths, fit.data.exposure
    exact = observation.log_density(cells, *counts).to_numpy()
    textbook = exact + observation.classical_excess(cells, *counts).to_numpy()
    # The two forms treat a cell without deaths differently.
    compared = ((fit.data.weights > 0) & (fit.data.deaths > 0)).to_numpy()
    of_graph = _densities(edited, draws.isel(few), fit).reshape(rates.shape)[..., compared]
    return any(np.allclose(of_graph, form[..., compared], 1e-6, 1e-5) for form in (exact, textbook))


@pytensor_settings()
def _replicated_deaths(
    edited: EditedGraph, draws: xr.Dataset, log_rates: np.ndarray, seed: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Deaths (draw, position) from the graph's likelihood, and those that its rates expect."""
    graph, observed = edited.graph, edited.observed
    count = min(draws.sizes["draw"], _REPLICATED_DRAWS)
    first_draws = free_values(graph, draws.isel(chain=[0], draw=slice(count)))
    try:
        replicates = _replicates(graph[observed.name], first_draws, seed)
        deaths = observed.as_deaths(replicates.reshape(count, -1))
    except NotImplementedError:
        # A density that cannot be drawn from leaves the scatter of the data themselves.
        deaths = observed.cells.deaths[observed.positions]
    means = observed.cells.exposure[observed.positions]
    return deaths, means * np.exp(log_rates[0, :count][:, observed.positions])


def _off_centre(edited: EditedGraph, deaths: np.ndarray, means: np.ndarray) -> str:
    """A note if, at some age or in some year, the rates are neither its mean nor its median."""
    observed, grid = edited.observed, edited.grid
    if deaths.shape != means.shape:
        return ""  # The likelihood cannot be drawn from.
    n_ages, n_years = grid.weights.shape[-2:]
    axes = {
        "at age": grid.ages[observed.positions // n_years % n_ages],
        "in": grid.years[observed.positions % n_years],
    }
    used, gaps = observed.weights > 0, {}
    for words, labels in axes.items():
        for label in np.unique(labels[used]):
            at = used & (labels == label)
            gaps[f"{words} {label}"] = _clear_gap(deaths[:, at], means[:, at], observed.scale)
    worst = max(gaps, key=lambda place: abs(gaps[place]))
    if not gaps[worst]:
        return ""
    return (
        f"{observed.name} is not centred on the rates that are reported: {worst} it is "
        f"{abs(gaps[worst]):.1%} {'above' if gaps[worst] > 0 else 'below'} them. Rates and "
        "forecasts are read from log_rates, the log of the central rate m. Put every term of the "
        "mean there, and convert it to the scale that is observed."
    )


def _clear_gap(deaths: np.ndarray, means: np.ndarray, scale: str) -> float:
    """The lesser of the relative gaps in mean and in median; zero if chance explains it."""
    ratios = deaths / means
    gap = min(deaths.sum() / means.sum() - 1, np.median(ratios) - 1, key=abs)
    variance = stats.median_abs_deviation(ratios, axis=None, scale="normal") ** 2 / ratios.size
    if scale == "deaths":
        variance += 1 / means.sum()  # Small counts are mostly zero, and so have no such spread.
    return float(gap) if abs(gap) > _NEGLIGIBLE + _STANDARD_ERRORS * np.sqrt(variance) else 0.0


def _half_deaths(edited: EditedGraph) -> str:
    observed = edited.observed
    count = int((observed.cells.deaths[observed.positions][observed.weights > 0] == 0).sum())
    if not count or observed.scale == "deaths":
        return ""
    return (
        f"{count:,} cell(s) have no deaths, and {observed.name} takes each as half a death, which "
        "overstates low rates. A likelihood of counts needs no such rule."
    )


def _matching_dispersion(edited: EditedGraph, deaths: np.ndarray, means: np.ndarray) -> np.ndarray:
    """By age, the dispersion of a negative binomial with the graph's 95% range of deaths."""
    observed = edited.observed
    needed = (((deaths - means) / special.ndtri((1 + _LEVEL) / 2)) ** 2 - means) / means**2
    n_ages, n_years = edited.grid.weights.shape[-2:]
    ages, used = observed.positions // n_years % n_ages, observed.weights > 0
    by_age = [used & (ages == age) for age in range(n_ages)]
    dispersion = [np.nanquantile(needed[:, at if at.any() else used], _LEVEL) for at in by_age]
    return np.maximum(dispersion, _LEAST_DISPERSION)


def _replicates(observed: Any, given: dict[Any, np.ndarray], seed: int | None) -> np.ndarray:
    """A draw of the observed variable at each of the values (draw, ...) of the free ones."""
    inputs = {variable: variable.type() for variable in given}
    draw = pm.compile(
        list(inputs.values()),
        clone_replace(observed, inputs),
        random_seed=seed,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    return np.array([draw(*row) for row in zip(*given.values(), strict=True)])
