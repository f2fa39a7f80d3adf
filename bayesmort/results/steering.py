"""A user's long-term rates of improvement and factors, matched to a forecast's grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.alignment import as_floats, as_series, is_labelled, with_labels
from bayesmort.data.limits import MAX_AGE
from bayesmort.data.strata import as_labels, check_labels, listed
from bayesmort.errors import ArgumentError, DataWarning, check_choice, warn
from bayesmort.results.scales import HIGHEST_FACTOR

Values: TypeAlias = (
    float | Sequence[float] | Mapping[Any, float] | np.ndarray | pd.Series | xr.DataArray
)

# More than a tenth a year is surely a percentage, as in 1.5 for 0.015.
_FASTEST_RATE = 0.1


def long_term_rates(rates: Values, grid: xr.DataArray) -> xr.DataArray:
    """The rates for the grid (..., age, year): one, or by population, by age or by both.

    Rates by age are for the grid's ages, and then for every single age above them.
    """
    name = "long_term_rate"
    values = _by_population(name, rates, grid)
    if values is None:
        is_complete = isinstance(rates, xr.DataArray) and set(rates.indexes) == set(rates.dims)
        values = rates if isinstance(rates, xr.DataArray) and is_complete else _by_age(rates, grid)
    for dim in values.dims:
        check_choice(f"A dimension of {name}", dim, grid.dims[:-1])
    if values.dtype.kind not in "iuf" or not (abs(values) <= _FASTEST_RATE).all():
        raise ArgumentError(
            f"{name} must be a yearly fall from -{_FASTEST_RATE} to {_FASTEST_RATE}, such as 0.015 "
            f"for 1.5%; got {values.to_numpy().ravel()[:5].tolist()}."
        )
    values = values.reset_coords(drop=True)
    if "age" not in values.dims:
        return _matched(name, values, grid).rename(name)
    labels = values.indexes["age"]
    if labels.dtype.kind not in "iuf" or not labels.is_unique or not labels.max() <= MAX_AGE:
        raise ArgumentError(
            f"{name} must be labelled by age, with each age once; got {labels[:5].tolist()}. "
            "For a change by calendar year, use forecast.scale."
        )
    known, ages = values.sortby("age"), grid["age"].to_numpy()
    ages = np.r_[ages, ages[-1] + 1 : MAX_AGE + 1]
    values = xr.apply_ufunc(
        lambda curve: np.interp(ages, known["age"], curve),
        known,
        input_core_dims=[["age"]],
        output_core_dims=[["age"]],
        exclude_dims={"age"},
        vectorize=True,
    )
    return _matched(name, values.assign_coords(age=ages), grid).rename(name)


def scaling_factors(factor: Values | pd.DataFrame, grid: xr.DataArray) -> xr.DataArray:
    """Positive factors that cover the grid, with any that were given for older ages."""
    values = _by_population("factor", factor, grid)
    if values is None:
        values = with_labels("factor", factor, grid)
    for dim in values.dims:
        check_choice("A dimension of factor", dim, grid.dims)
    values = _matched("factor", values.reset_coords(drop=True), grid)
    usable = values.dtype.kind in "iuf" and bool((np.isfinite(values) & (values > 0)).all())
    if isinstance(factor, bool | str) or not usable:
        raise ArgumentError(
            "factor must be positive and finite, such as 0.85 for 15% fewer deaths."
        )
    if values.min() > HIGHEST_FACTOR:
        warn(
            f"Mortality is multiplied by {float(values.min()):g} or more. For a percentage, write "
            "0.85 and not 85.",
            DataWarning,
        )
    return values


def _by_population(name: str, values: Any, grid: xr.DataArray) -> xr.DataArray | None:
    """Values whose labels are names or those of a stratum; None if they are anything else."""
    series = pd.Series(dict(values)) if isinstance(values, Mapping) else values
    if not isinstance(series, pd.Series):
        return None
    strata = {
        str(key): coord.to_numpy().tolist()
        for key, coord in grid.coords.items()
        if coord.dims == ("population",) and key != "population"
    }
    if (stratum := str(series.index.name)) in strata:
        return _by_stratum(name, series, stratum, grid)
    if series.index.inferred_type != "string":
        return None
    names = grid["population"].to_numpy().tolist() if "population" in grid.dims else []
    if not series.index.isin(names).any():
        matches = [key for key, labels in strata.items() if series.index.isin(labels).any()]
        if len(matches) > 1:
            raise ArgumentError(
                f"The labels of {name} could be those of {listed(matches)}. Give a Series whose "
                "index has the name of the stratum."
            )
        if matches:
            return _by_stratum(name, series, matches[0], grid)
        if series.index.str.isdecimal().all():
            return None  # ages or years as text, as JSON has them
    if not names:
        raise ArgumentError(
            f"{name} is labelled by names such as {series.index[0]!r}, and the forecast is of one "
            "population. Give one number, or label the values by numbers."
        )
    for label in series.index:
        check_choice(f"A population of {name}", label, names)
    return xr.DataArray(series.to_numpy(), {"population": series.index.to_list()})


def _by_stratum(name: str, series: pd.Series, stratum: str, grid: xr.DataArray) -> xr.DataArray:
    """Each population's value, from one for each label of a stratum such as sex."""
    labels = grid[stratum].to_numpy().tolist()
    series = series.set_axis(as_labels(stratum, series.index, labels))
    check_labels(f"A {stratum} of {name}", series.index, labels)
    missing = [label for label in dict.fromkeys(labels) if label not in series.index]
    if missing or series.index.has_duplicates:
        lacking = f"; it has none for {listed(missing)}" if missing else ""
        raise ArgumentError(f"{name} needs one value for each {stratum}{lacking}.")
    return xr.DataArray(
        series.loc[labels].to_numpy(), {"population": grid["population"].to_numpy()}
    )


def _by_age(rates: Any, grid: xr.DataArray) -> xr.DataArray:
    series, ages = as_series("long_term_rate", rates, "age"), grid["age"].to_numpy()
    try:
        numbers = as_floats(rates if series is None else series)
        if series is not None and is_labelled(series.index):
            ages = series.index.to_numpy()
        elif series is not None and len(series) != len(ages):
            ages = _numbering_as_ages(len(series), ages)
        if isinstance(rates, bool | str) or not numbers.size:
            raise TypeError
        return xr.DataArray(numbers, {"age": ages} if numbers.ndim else {})
    except (TypeError, ValueError, OverflowError) as error:
        raise ArgumentError(
            f"long_term_rate must be a number such as 0.015, one for each of the "
            f"{grid['age'].size} ages, or a dict by age such as {{85: 0.015, 110: 0}}."
        ) from error


def _numbering_as_ages(count: int, ages: np.ndarray) -> np.ndarray:
    """pandas' own numbering can only be ages if it starts or ends as the data do."""
    if not count or (ages[0] > 0 and count <= ages[-1]):
        raise ValueError("no ages")
    warn(
        f"long_term_rate has no ages, so its figures are taken for the ages 0-{count - 1}. Name "
        'its index "age" to say so, or give it the right ages.',
        DataWarning,
    )
    return np.arange(count)


def _matched(name: str, values: xr.DataArray, grid: xr.DataArray) -> xr.DataArray:
    """The values in the grid's order and then at older ages, or a refusal of any that it lacks."""
    for dim in values.dims:
        wanted = grid[dim].to_numpy()
        if dim not in values.indexes or not values.indexes[dim].is_unique:
            raise ArgumentError(f"{name} needs a coordinate {dim}, with each label once.")
        labels = values.indexes[dim]
        if lacking := [label for label in wanted.tolist() if label not in labels]:
            raise ArgumentError(
                f"{name} has no value for the {dim} {lacking[0]!r}. Give one for each {dim} of the "
                f"forecast, {wanted[0]} to {wanted[-1]}."
            )
        if dim == "age" and labels.dtype.kind in "iuf":
            wanted = np.r_[wanted, np.sort(labels[labels > wanted[-1]])]
        values = values.sel({dim: wanted})
    return values
