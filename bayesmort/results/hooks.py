"""What a fit's model says of it. Code outside a model calls its hooks through these alone."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.parallel import one_blas_thread
from bayesmort.results.component import Component
from bayesmort.results.draws import SAMPLE_DIMS, on_grid
from bayesmort.results.excess import add_future_excess, has_offset, offset_of, underlying

if TYPE_CHECKING:
    from bayesmort.ensembles.composite import Composite
    from bayesmort.inference.hints import Hints
    from bayesmort.inference.options import FitOptions
    from bayesmort.results.fit import Fit
    from bayesmort.results.forecast import Forecast
    from bayesmort.results.future import Future
    from bayesmort.results.observation import Observation


def fitted_rates_of(fit: Fit) -> xr.DataArray:
    """The work of `fit.fitted_rates`, which keeps the result."""
    rates = on_grid(fit, fit.model._fitted_rates(underlying(fit)), fit.data.years)
    return rates * np.exp(offset_of(fit)) if has_offset(fit) else rates


def projected(fit: Fit, future: Future) -> tuple[xr.DataArray, dict[str, xr.DataArray]]:
    """A path of rates for each draw, and the indices behind them if the model offers any."""
    with one_blas_thread():
        result = fit.model._project(underlying(fit), future)
    rates, indices = result if isinstance(result, tuple) else (result, {})
    samples = {dim: fit.parameters[dim].to_numpy() for dim in SAMPLE_DIMS}
    labelled = {name: index.assign_coords(samples).rename(name) for name, index in indices.items()}
    paths = on_grid(fit, rates, future.years)
    if has_offset(fit):
        paths = paths.copy(deep=False, data=add_future_excess(fit, future, paths.to_numpy()))
    return paths, labelled


def projected_rates(fit: Fit, future: Future) -> xr.DataArray:
    """A path of rates for each draw, before any jump-off."""
    return projected(fit, future)[0]


def observation_of(result: Fit | Forecast) -> Observation:
    """The distribution of deaths around the rates."""
    return result._observation


def cell_log_likelihood(fit: Fit) -> xr.DataArray:
    """The log-density of each cell's deaths (chain, draw, age, year), before weighting."""
    return fit.model._log_likelihood(underlying(fit))


def jump_off_year(fit: Fit) -> int:
    """The position of the year whose observed rates start an actual jump-off."""
    return fit.model._jump_off_year(fit)


def components_of(fit: Fit) -> list[Component]:
    """The period terms of a fit and then its cohort terms, or a refusal."""
    own = underlying(fit)
    parts = fit.model._components(own)
    if not (has_offset(fit) and offset_of(fit).any()):
        return parts
    rates = own.central.to_numpy()
    excess = on_link_scale(fit, rates * np.exp(offset_of(fit))) - on_link_scale(fit, rates)
    return sorted([*parts, Component("shocks", excess)], key=lambda part: part.kind == "cohort")


def cluster_rule_of(fit: Fit) -> tuple[float | str, int]:
    """How the model finds the ages that a component explains."""
    return fit.model._cluster_rule


def on_link_scale(fit: Fit, rates: np.ndarray) -> np.ndarray:
    """Rates on the scale on which the components add."""
    return fit.model._link_scale(fit, rates)


def selection_of(fit: Fit) -> pd.DataFrame:
    """What the model's search chose, or a refusal."""
    return fit.model._selection(fit)


def graph_behind(fit: Fit) -> tuple[Any, Hints]:
    """The PyMC graph that was sampled, built again from the fit's data and constants."""
    own = underlying(fit)
    return own.model._graph(own.data, own.constants)


def fitted_again(fit: Fit, options: FitOptions) -> Fit:
    """The underlying fit by another method, with the choices that `fit` made."""
    own = underlying(fit)
    return own.model._fit_prepared(own.data, own.constants, options)


def sampled_fit(fit: Fit) -> Fit:
    """The fit whose draws are the posterior: itself, or the one member that has them all."""
    return cast("Composite", fit.model)._sampled_fit(fit) if fit.model.traits.combination else fit


def shares_of(fit: Fit) -> list[tuple[Fit, xr.DataArray]]:
    """Where a cell's density is a mixture of the members': each, with its share by cell."""
    return cast("Composite", fit.model)._shares(fit) if fit.model.traits.combination else []
