"""What a fit's model says of it. Code outside a model calls its hooks through these alone."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort._support.parallel import one_blas_thread
from bayesmort.errors import FitError
from bayesmort.inference.hints import Hints
from bayesmort.inference.options import FitOptions
from bayesmort.results.component import Component
from bayesmort.results.draws import SAMPLE_DIMS, on_grid
from bayesmort.results.empty_years import count_projected_years
from bayesmort.results.future import Future
from bayesmort.results.protocols import Fitted, SomeFit


@contextmanager
def _naming_missing_parameters(fit: Fitted) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        missing = re.match(r"No variable named (\S+)\.", str(error.args[0]) if error.args else "")
        if missing is None:
            raise
        raise FitError(
            f"This fit of {fit.model.name} lacks the parameter {missing[1]}. If it was loaded, its "
            "file was changed or damaged: fit and save again."
        ) from error


def fitted_rates_of(fit: Fitted) -> xr.DataArray:
    """The work of `fit.fitted_rates`, which keeps the result."""
    if count := count_projected_years(fit):
        rng = None if fit.method == "ml" else np.random.default_rng(fit.seed or 0)
        ahead, _ = projected(fit._underlying, Future(fit.data.years[-count:], rng, shocks=False))
        joined = np.concatenate([fit._underlying.fitted_rates, ahead], axis=-1)
        return on_grid(fit, joined, fit.data.years)
    with _naming_missing_parameters(fit):
        rates = on_grid(fit, fit.model._fitted_rates(fit._underlying), fit.data.years)
    if fit._excess is None:
        return rates
    return rates * np.exp(fit._excess.offset).reshape(fit.data.weights.shape)


def projected(fit: Fitted, future: Future) -> tuple[xr.DataArray, dict[str, xr.DataArray]]:
    """A path of rates for each draw, and the indices behind them if the model offers any."""
    if count := count_projected_years(fit):
        years = np.concatenate([fit.data.years[-count:], future.years])
        paths, whole = projected(fit._underlying, replace(future, years=years))
        later = {"year": slice(count, None)}
        kept = {name: index.isel(later, missing_dims="ignore") for name, index in whole.items()}
        return paths.isel(later), kept
    with one_blas_thread(), _naming_missing_parameters(fit):
        result = fit.model._project(fit._underlying, future)
    rates, indices = result if isinstance(result, tuple) else (result, {})
    samples = {dim: fit.parameters[dim].to_numpy() for dim in SAMPLE_DIMS}
    labelled = {name: index.assign_coords(samples).rename(name) for name, index in indices.items()}
    paths = on_grid(fit, rates, future.years)
    if fit._excess is not None and future._with_excess:
        with_excess = fit._excess.added_to_paths(paths.to_numpy(), fit.data.years[-1], future)
        paths = paths.copy(deep=False, data=with_excess)
    return paths, labelled


def projected_rates(fit: Fitted, future: Future) -> xr.DataArray:
    """A path of rates for each draw, before any jump-off."""
    return projected(fit, future)[0]


def cell_log_likelihood(fit: Fitted) -> xr.DataArray:
    """The log-density of each cell's deaths (chain, draw, age, year), before weighting."""
    densities = fit.model._log_likelihood(fit._underlying)
    if count := count_projected_years(fit):
        ordered = densities.transpose(*SAMPLE_DIMS, *fit.data.weights.dims)
        return on_grid(fit, ordered.pad(year=(0, count)).to_numpy(), fit.data.years)
    return densities


def marked_years(fit: Fitted) -> list[int]:
    """The years that a fit, or any of its members, takes for shocks."""
    years = {year for member in fit.members.values() for year in marked_years(member)}
    for labelled in (fit.constants, fit.parameters):
        if "shock_year" in labelled.coords:
            years.update(labelled["shock_year"].to_numpy().tolist())
    return sorted(years)


def shock_facts(fit: Fitted) -> dict[str, str]:
    """The line on marked years that a fit and its forecasts print."""
    years = marked_years(fit)
    return {"Shock years": ", ".join(map(str, years))} if years else {}


def with_populations(fit: Fitted, positions: np.ndarray) -> Any:
    """The underlying fit of some populations alone, or None if the model offers no such thing."""
    # Empty last years are forecast, and the populations' paths through them are drawn together.
    if count_projected_years(fit):
        return None
    return fit.model._select_populations(fit._underlying, positions)


def forecast_notes(fit: Fitted) -> tuple[str, ...]:
    """What the model, or any of its members, says against every forecast from this fit."""
    inner = [note for member in fit.members.values() for note in forecast_notes(member)]
    return tuple(dict.fromkeys([*fit.model._forecast_notes(fit._underlying), *inner]))


def jump_off_year(fit: Fitted) -> int:
    """The position of the year whose observed rates start an actual jump-off."""
    return fit.model._jump_off_year(fit._underlying) % len(fit._underlying.data.years)


def components_of(fit: Fitted) -> list[Component]:
    """The period terms of a fit and then its cohort terms, or a refusal."""
    parts = fit.model._components(fit._underlying)
    if count := count_projected_years(fit):
        return [
            replace(part, term=np.pad(part.term, [(0, 0), (0, count)], "edge")) for part in parts
        ]
    if fit._excess is None or not fit._excess.offset.any():
        return parts
    rates = fit._underlying.central.to_numpy()
    with_excess = rates * np.exp(fit._excess.offset).reshape(rates.shape)
    excess = fit.model._link_scale(fit, with_excess) - fit.model._link_scale(fit, rates)
    return sorted([*parts, Component("shocks", excess)], key=lambda part: part.kind == "cohort")


def graph_behind(fit: Fitted) -> tuple[Any, Hints]:
    """The PyMC graph that was sampled, built again from the fit's data and constants."""
    return fit.model._graph(fit._underlying.data, fit._underlying.constants)


def fitted_again(fit: SomeFit, options: FitOptions) -> SomeFit:
    """The underlying fit by another method, with the choices that `fit` made."""
    return fit.model._fit_prepared(fit._underlying.data, fit._underlying.constants, options)


def sampled_fit(fit: SomeFit) -> SomeFit:
    """The fit whose draws are the posterior: itself, or the one member that has them all."""
    return fit.model._sampled_fit(fit) if fit.model.traits.combination else fit


def shares_of(fit: SomeFit) -> list[tuple[SomeFit, xr.DataArray]]:
    """Where a cell's density is a mixture of the members': each, with its share by cell."""
    return fit.model._shares(fit) if fit.model.traits.combination else []
