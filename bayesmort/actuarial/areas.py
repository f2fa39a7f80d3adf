"""Sampling errors without a model, and comparisons of areas with their whole."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.memory import check_memory
from bayesmort.data import MortalityData
from bayesmort.data.causes import cause_labels, holds_all_deaths
from bayesmort.data.names import names_causes
from bayesmort.data.strata import identifying_columns
from bayesmort.data.usage import refuse_ranges
from bayesmort.errors import ArgumentError, DataError, check_integer, is_number
from bayesmort.inference.options import Seed
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.streams import stream_of, stream_rng


def resample_rates(data: MortalityData, n_draws: int = 1000, *, seed: Seed = None) -> xr.DataArray:
    """Draws of the observed rates with their sampling error, for intervals without a model.

    Each cell's deaths are drawn from a Poisson distribution around the observed count. A cell with
    no deaths therefore has none in any draw, and the intervals of very small populations are too
    narrow; fit `Hierarchical` for those.

    Parameters
    ----------
    data
        Deaths and exposures, with no suppressed counts.
    n_draws
        The number of draws.
    seed
        An integer or a NumPy generator, which makes the draws repeatable.

    Returns
    -------
    xarray.DataArray
        Central rates (chain, draw, age, year), which any life table, standardised rate or price
        takes as its source. A pool has `population` before `age`. The coordinate `exposure` weighs
        the ages that a standardised rate joins.

    See Also
    --------
    bootstrap : The sampling error of a classical fit.

    Examples
    --------
    >>> import bayesmort as bm
    >>> rates = bm.resample_rates(bm.load_denmark("male").select(years=(2012, 2012)), 200, seed=1)
    >>> round(float(bm.life_expectancy(rates, 0).std()), 1)
    0.1
    """
    if not isinstance(data, MortalityData):
        raise ArgumentError(
            f"data must be a MortalityData; got {type(data).__name__}. A fit or a forecast has "
            "draws of its own."
        )
    if not data.has_counts:
        raise DataError("A sampling error needs deaths and exposures; the data hold rates alone.")
    refuse_ranges("resample_rates", data)
    n_draws, observed = check_integer("n_draws", n_draws, minimum=2), data.death_rates
    advice = "Select fewer years or populations, or ask for fewer draws."
    check_memory(8 * n_draws * observed.size, "The resampled rates", advice)
    rng, is_known = stream_rng(seed, stream_of(data)), observed.notnull().to_numpy()
    deaths = np.where(is_known, data.deaths, 0)
    exposure = np.where(is_known, data.exposure, np.nan)
    rates = np.empty((1, n_draws, *observed.shape))
    for draw in range(n_draws):
        rates[0, draw] = rng.poisson(deaths) / exposure
    coords: dict[Any, Any] = {"chain": [0], "draw": np.arange(n_draws), **observed.coords}
    coords["exposure"] = data.exposure.variable
    if not data.populations and data.sex:
        coords["sex"] = data.sex
    elif "sex" in data.strata and "sex" not in coords:
        coords["sex"] = ("population", data.strata["sex"].fillna("").to_numpy(dtype=str))
    if not holds_all_deaths(data) and not any(names_causes(str(name)) for name in coords):
        # Life tables warn of this coordinate, which a sum over a pool's causes drops.
        coords["cause"] = ("population", cause_labels(data))
    return xr.DataArray(rates, coords, (*SAMPLE_DIMS, *observed.dims), "death_rates")


def probability_above(result: xr.DataArray, reference: xr.DataArray | float) -> xr.DataArray:
    """The share of the draws in which each population's figure is above a reference's.

    The two are compared draw by draw, so the uncertainty that they share cancels.

    Parameters
    ----------
    result
        Figures with draws, such as the areas' life expectancies or standardised rates.
    reference
        A number, or the same figure for the whole, from the `total` of the same fit or forecast.
        If that was taken `by` strata, each population is compared with its own total.

    Returns
    -------
    xarray.DataArray
        Probabilities, with the dimensions of `result` but `chain` and `draw`.

    See Also
    --------
    Fit.total : The whole, draw by draw.
    plots.ranking : The areas in order, beside the whole.

    Examples
    --------
    >>> import bayesmort as bm
    >>> pool = bm.load_denmark(["female", "male"]).select(ages=(60, 89))
    >>> forecast = bm.LiLee().fit(pool, "ml").forecast(5, n_paths=50, seed=1)
    >>> each, whole = (bm.life_expectancy(x, 60, year=2015) for x in (forecast, forecast.total()))
    >>> bm.probability_above(each, whole).values
    array([1., 0.])
    """
    if not isinstance(result, xr.DataArray) or _count_draws(result) < 2:
        raise ArgumentError(
            "result must be a DataArray with draws, such as the life expectancy of a Bayesian fit, "
            "a forecast or bm.resample_rates."
        )
    difference = result - matched_reference(result, reference)
    is_above = (difference > 0).where(difference.notnull())
    samples = [dim for dim in SAMPLE_DIMS if dim in result.dims]
    return is_above.mean(samples, skipna=False, keep_attrs=False).rename("probability_above")


def matched_reference(result: xr.DataArray, reference: Any) -> xr.DataArray:
    """The reference of each population of the result, for the same ages, years and draws."""
    if is_number(reference):
        return xr.DataArray(float(reference))
    if not isinstance(reference, xr.DataArray):
        raise ArgumentError(
            "reference must be a number, or the same figure for the whole, such as "
            f"bm.life_expectancy(fit.total()); got {type(reference).__name__}."
        )
    if None not in (result.name, reference.name) and result.name != reference.name:
        raise ArgumentError(f"The result is a {result.name}, and the reference a {reference.name}.")
    if _count_draws(reference) == 1:
        reference = reference.isel(dict.fromkeys(SAMPLE_DIMS, 0), drop=True, missing_dims="ignore")
    for dim in ("age", "year", "cohort", *SAMPLE_DIMS):
        if dim not in reference.coords or dim not in result.coords:
            continue
        has_all = np.isin(result[dim], reference[dim]).all()
        if not has_all or (dim in SAMPLE_DIMS and result[dim].size != reference[dim].size):
            raise ArgumentError(
                f"The result and the reference differ in their {dim}s. Work out both for the same "
                "ages and years, from the same fit or forecast."
            )
        if dim in reference.dims:
            reference = reference.sel({dim: result[dim].to_numpy()})
    if "population" in reference.dims and "population" in result.dims:
        positions = xr.Variable("population", _own_totals(result, reference))
        reference = reference.drop_vars("population").isel(population=positions)
    return reference.reset_coords(drop=True)


def strata_of(result: xr.DataArray) -> pd.DataFrame:
    """The coordinates of a result's populations, with their names last."""
    names = [name for name, coord in result.coords.items() if coord.dims == ("population",)]
    names = sorted(names, key=lambda name: name == "population")
    return pd.DataFrame({name: result[name].to_numpy() for name in names})


def _own_totals(result: xr.DataArray, reference: xr.DataArray) -> np.ndarray:
    areas, totals = strata_of(result), strata_of(reference)
    keys = identifying_columns(totals) or [name for name in totals if name != "population"][:1]
    keys = keys if keys and set(keys) <= set(areas) else ["population"]
    index = pd.MultiIndex.from_frame(totals[keys])
    positions = index.get_indexer(pd.MultiIndex.from_frame(areas[keys]))
    if (positions < 0).any():
        raise ArgumentError(
            f"The reference has no population with the {' and '.join(keys)} of "
            f"{areas['population'][positions < 0].iloc[0]!r}. Take it from the same fit or "
            "forecast, with total() or total(by=...)."
        )
    return np.asarray(positions)


def _count_draws(values: xr.DataArray) -> int:
    return values.sizes.get("chain", 1) * values.sizes.get("draw", 1)
