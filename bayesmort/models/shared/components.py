"""What models made of age functions times period and cohort indices share."""

from __future__ import annotations

from typing import Literal

import numpy as np
import xarray as xr

from bayesmort.processes import BaseIndex
from bayesmort.results.component import Component
from bayesmort.results.draws import BAYESIAN_METHODS, SAMPLE_DIMS, thinned
from bayesmort.results.empty_years import empty_years_at_end
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future


def label_components(
    alpha: np.ndarray, beta: np.ndarray, kappa: np.ndarray, ages: np.ndarray, years: np.ndarray
) -> xr.Dataset:
    return xr.Dataset(
        {
            "alpha": ("age", alpha),
            "beta": (("term", "age"), beta),
            "kappa": (("term", "year"), kappa),
        },
        {"term": np.arange(1, len(beta) + 1), "age": ages, "year": years},
    )


def component_log_rates(fit: Fit, kappa: np.ndarray | None = None) -> np.ndarray:
    """Log rates (chain, draw, age, year), for the fitted indices or for others."""
    parameters = fit.parameters
    if kappa is None:
        kappa = parameters["kappa"].transpose("chain", "draw", "term", "year").to_numpy()
    alpha = parameters["alpha"].transpose("chain", "draw", "age").to_numpy()
    beta = parameters["beta"].transpose("chain", "draw", "age", "term").to_numpy()
    return alpha[..., None] + beta @ kappa


def project_indices(fit: Fit, index: BaseIndex, future: Future, known: np.ndarray) -> np.ndarray:
    """Future indices. A classical fit continues from the `known` years alone."""
    sampled = fit.method in BAYESIAN_METHODS
    kappa = fit.parameters["kappa"].transpose("chain", "draw", "term", "year").to_numpy()
    values = kappa if sampled else np.where(known, kappa, np.nan)
    return index.project(
        fit.parameters, len(future.years), future.rng, sampled=sampled, values=values
    )


def continued_index(
    fit: Fit, index: BaseIndex, steps: int, rng: np.random.Generator | None
) -> np.ndarray:
    """An index with `steps` more values.

    The constant "<name>_estimated" marks the values that a classical fit could estimate. Any others
    at the end, such as those of the latest cohorts, are forecast too.
    """
    values, sampled = draws_of(fit, index.name), fit.method in BAYESIAN_METHODS
    if steps <= 0:
        return values
    known = values
    if not sampled:
        estimated = fit.constants[f"{index.name}_estimated"].to_numpy() > 0
        end = np.flatnonzero(estimated)[-1] + 1
        steps, values = steps + len(estimated) - end, values[..., :end]
        known = np.where(estimated[:end], values, np.nan)
    ahead = index.project(fit.parameters, steps, rng, sampled=sampled, values=known)
    return np.concatenate([values, ahead], axis=-1)


def with_empty_years_projected(fit: Fit, index: BaseIndex, rng: np.random.Generator) -> xr.Dataset:
    """The draws, with a period index simulated afresh in the years after the last deaths.

    Those values are products of the drift, the step size and unseen steps, which a normal
    approximation makes too narrow.
    """
    n_empty = empty_years_at_end(fit.data)
    if not n_empty:
        return fit.parameters
    known = draws_of(fit, index.name)[..., :-n_empty]
    ahead = index.project(fit.parameters, n_empty, rng, sampled=True, values=known)
    labelled = fit.parameters[index.name].transpose(*SAMPLE_DIMS, *index.dims)
    values = np.concatenate([known, ahead], axis=-1)
    return fit.parameters.assign({index.name: labelled.copy(data=values)})


def labelled_indices(
    fit: Fit, future: Future, kappa: np.ndarray, gamma: np.ndarray | None = None
) -> dict[str, xr.DataArray]:
    """For `forecast.indices`: the future kappa, and the simulated end of a continued gamma."""
    terms = np.arange(1, kappa.shape[-2] + 1)
    dims = (*SAMPLE_DIMS, "term", "year")
    indices = {"kappa": xr.DataArray(kappa, {"term": terms, "year": future.years}, dims)}
    if gamma is not None:
        fitted, first = (
            fit.parameters["gamma"].transpose(*SAMPLE_DIMS, ...),
            fit.constants.sizes["cohort"],
        )
        if fit.method not in BAYESIAN_METHODS:
            first = np.flatnonzero(fit.constants["gamma_estimated"])[-1] + 1
        born = int(fitted["cohort"][0]) + fit.data.year_widths[0] * np.arange(gamma.shape[-1])
        coords = {dim: fitted[dim].to_numpy() for dim in fitted.dims[2:-1]}
        coords["cohort"] = born[first:].astype(int)
        indices["gamma"] = xr.DataArray(gamma[..., first:], coords, fitted.dims)
    return indices


def draws_of(fit: Fit, name: str) -> np.ndarray:
    """A parameter (chain, draw, ...), or the constant that stands for it."""
    if name in fit.parameters:
        return fit.parameters[name].transpose("chain", "draw", ...).to_numpy()
    return fit.constants[name].to_numpy()


def cohort_positions(n_ages: int, n_years: int) -> np.ndarray:
    """Each cell's cohort (age, year), counted from the oldest."""
    return np.arange(n_years) + np.arange(n_ages)[::-1, None]


def bilinear_components(fit: Fit, *, cohort: bool = False) -> list[Component]:
    """The components of a model made of beta times kappa, and of cohort_loading times gamma."""
    variables = {**fit.constants.data_vars, **thinned(fit, 500).parameters.data_vars}
    year = fit.data.weights["year"].reset_coords(drop=True)
    parts = _split("period", variables["beta"], variables["kappa"], year, fit)
    if cohort:
        loading = variables.get("cohort_loading", xr.DataArray(1.0))
        parts += _split("cohort", loading, variables["gamma"], fit.data.cohorts, fit)
    return parts


def _split(
    kind: Literal["period", "cohort"],
    loadings: xr.DataArray,
    indices: xr.DataArray,
    times: xr.DataArray,
    fit: Fit,
) -> list[Component]:
    time, ages = str(times.name), xr.DataArray(fit.data.ages, {"age": fit.data.ages})
    series = [dim for dim in indices.dims if dim not in (*SAMPLE_DIMS, time)]
    parts = []
    for number in range(indices.sizes[series[0]] if series else 1):
        one_term = dict.fromkeys(series, number)
        loading, index = loadings.isel(one_term).broadcast_like(ages), indices.isel(one_term)
        samples = [dim for dim in SAMPLE_DIMS if dim in index.dims]
        product = xr.dot(loading, index, dim=samples) / np.prod([index.sizes[d] for d in samples])
        product = product.reindex({time: np.unique(times)}, fill_value=0.0)
        term = product.sel({"age": ages, time: times.reset_coords(drop=True)})
        loading = loading.mean([dim for dim in SAMPLE_DIMS if dim in loading.dims])
        name = f"{kind} {number + 1}"
        values = term.transpose("age", "year").to_numpy()
        parts.append(Component(name, values, kind, loading, index.mean(samples)))
    return parts
