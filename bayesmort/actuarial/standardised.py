"""Directly age-standardised death rates."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial.blocks import by_population_blocks
from bayesmort.actuarial.source import Numbers, Source, SourceRates, whole_numbers
from bayesmort.actuarial.standard_populations import Standard, standard_population
from bayesmort.data import MortalityData
from bayesmort.data.axis import Axis
from bayesmort.data.causes import cause_coordinates
from bayesmort.data.container import Span
from bayesmort.errors import ArgumentError, DataWarning, warn


@by_population_blocks
def standardised_rate(
    source: Source,
    standard: Any = "european_2013",
    *,
    ages: Span | None = None,
    year: Numbers | None = None,
) -> xr.DataArray:
    """The directly age-standardised death rate, per person-year, for every draw.

    It is the mean of the rates by age, weighted by the people of a standard population. Where the
    standard's groups are the narrower, they are added. Where the source's are, their rates are
    first averaged by exposure, which gives the rate of the wider group.

    Parameters
    ----------
    source
        Data, a fit, a forecast, or a `DataArray` of central rates by age and year. It may be of
        one cause of death.
    standard
        "european_2013", "who" or "us_2000". Or people by age: a `Series` or a dict with labels
        such as "1-4" and "85+", data whose exposure serves, or one number for each age group.
    ages
        The first and the last age, such as `(0, 74)` for premature deaths. The weights of those
        ages then sum to 1. By default all ages of the standard, with a warning if some are lacking.
    year
        One calendar year, a list, or `(first, last)`. By default, all.

    Returns
    -------
    xarray.DataArray
        Deaths per person-year, by the source's draws and populations, and `year`. Multiply by
        100,000 for the usual unit. The attribute `assumptions` names the standard and the ages.

    See Also
    --------
    resample_rates : Gives intervals without a model.
    probability_above : Compares each area with the whole.

    Examples
    --------
    >>> import bayesmort as bm
    >>> rate = bm.standardised_rate(bm.load_denmark(["female", "male"]), year=2012)
    >>> (100_000 * rate).round(-1).values
    array([ 930., 1320.])
    """
    rates = SourceRates(source)
    axis = Axis("age", rates.ages.copy(), rates.age_widths.astype(float))
    population = standard_population(standard, axis)
    edges = _shared_edges(axis, population, ages)
    people = _added(population.people, population.ages, edges)
    if not people.any():
        raise ArgumentError(f"The standard has nobody at ages={ages!r}.")
    years = rates.own_years if year is None else whole_numbers("year", year)
    exposure = _exposure_of(source)
    joins_ages = (np.diff(axis.starts.searchsorted(edges)) > 1).any()
    is_of_causes = isinstance(source, xr.DataArray) and cause_coordinates(source)
    if joins_ages and is_of_causes and exposure is None:
        warn(
            "The rates are of single causes and have no exposures, so the ages within a group of "
            "the standard are weighted as if nobody died of anything else, and the result is too "
            "high. Pass the data, the fit or the forecast that the rates came from.",
            DataWarning,
        )
    values = []
    for calendar_year, column in zip(years.ravel(), rates.columns(years.ravel()), strict=True):
        by_age = rates.in_own_groups(column)
        weights = _weights_in_groups(by_age, rates, exposure, calendar_year, edges)
        deaths = _added(np.where(weights > 0, by_age * weights, 0), axis, edges)
        in_groups = deaths / _added(weights, axis, edges)
        values.append(in_groups[..., people > 0] @ people[people > 0] / people.sum())
    if np.isnan(values).any():
        warn(
            "Some age groups have no rate, so their standardised rates are NaN. Join ages with "
            "pool_oldest or regroup, leave them out with ages=, or fit a model.",
            DataWarning,
        )
    span = Axis("age", edges[:-1].astype(int), np.diff(edges))
    result = rates.label(np.array(values), year=years).rename("standardised_rate")
    return result.assign_attrs(assumptions=f"Ages {span} are weighted by {population.name}.")


def _edges(axis: Axis) -> np.ndarray:
    return np.append(axis.starts, axis.starts[-1] + axis.widths[-1])


def _shared_edges(axis: Axis, standard: Standard, ages: Span | None) -> np.ndarray:
    """The ages at which a group of the rates and a group of the standard both start or end."""
    ours, theirs = _edges(axis), _edges(standard.ages)
    wanted = ours if ages is None else _edges(axis[axis.locate(ages)])
    first, end = wanted[0], wanted[-1]
    if ages is None:
        first, end = max(first, theirs[0]), min(end, theirs[-1])
    edges = np.intersect1d(wanted, theirs)
    edges = edges[(edges >= first) & (edges <= end)]
    if len(edges) < 2 or (edges[0], edges[-1]) != (first, end):
        way_on = "Regroup the data, or give a standard of your own."
        if len(edges) > 1:
            last = None if np.isinf(edges[-1]) else int(edges[-1]) - 1
            way_on = f"Keep whole groups, as with ages=({edges[0]:.0f}, {last})."
        raise ArgumentError(
            f"The ages {axis if ages is None else ages} do not start and end where groups of "
            f"{standard.name} do. {way_on}"
        )
    if ages is None and (first, end) != (theirs[0], theirs[-1]):
        last = None if np.isinf(end) else int(end) - 1
        warn(
            f"The rates cover ages {axis} and the standard {standard.ages}, so the result cannot "
            f"be compared with rates for all ages. Say so with ages=({first:.0f}, {last}).",
            DataWarning,
        )
    return edges


def _added(values: np.ndarray, axis: Axis, edges: np.ndarray) -> np.ndarray:
    """The sums of values (..., age) between the edges."""
    *firsts, end = axis.starts.searchsorted(edges)
    return np.add.reduceat(values[..., :end], firsts, axis=-1)


def _exposure_of(source: Source) -> xr.DataArray | None:
    if isinstance(source, xr.DataArray):
        if "exposure" not in source.coords or "year" not in source.coords:
            return None
        exposure = source["exposure"]
        by_year = exposure if "year" in exposure.dims else exposure.expand_dims("year")
        return by_year.transpose(..., "age", "year")
    data = getattr(source, "data", source)
    return data.exposure if isinstance(data, MortalityData) and data.has_counts else None


def _weights_in_groups(
    by_age: np.ndarray,
    rates: SourceRates,
    exposure: xr.DataArray | None,
    year: int,
    edges: np.ndarray,
) -> np.ndarray:
    """The exposure of the year or of the last; failing that, the people of a life table."""
    typical = by_age.mean(axis=rates.path_axes, keepdims=True)
    widths = np.minimum(rates.age_widths, 5)
    hazards = np.nan_to_num(typical) * widths
    stationary = widths * np.exp(np.maximum(hazards / 2 - np.cumsum(hazards, axis=-1), -700))
    if exposure is None or not np.array_equal(exposure["age"], rates.ages):
        return np.asarray(stationary)
    exposed = exposure.sel(year=year, method="ffill").to_numpy()
    # A group with no exposure, or with some that is not known, has none to go by.
    group = edges.searchsorted(rates.ages, side="right")
    totals = [exposed[..., group == number].sum(axis=-1) for number in group]
    return np.where(np.stack(totals, axis=-1) > 0, exposed, stationary)
