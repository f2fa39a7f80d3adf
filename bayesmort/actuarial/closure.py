"""Carrying mortality to age 120, and the choices of closure that tables and prices share."""

from __future__ import annotations

from typing import overload

import numpy as np
import xarray as xr

from bayesmort.actuarial.cause_rates import refuse_causes
from bayesmort.actuarial.closure_rules import DEFAULT_CLOSURE as DEFAULT_CLOSURE
from bayesmort.actuarial.closure_rules import Closure, TypicalClosure, choose_closure
from bayesmort.actuarial.source import Source, SourceRates
from bayesmort.actuarial.troubles import Troubles
from bayesmort.data import MortalityData
from bayesmort.data.age_groups import open_group_rate
from bayesmort.data.limits import check_forecast_size
from bayesmort.errors import ArgumentError, check_integer
from bayesmort.models.laws import Law
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast, with_rates
from bayesmort.results.typical import HIGHEST_AGE as HIGHEST_AGE

ClosureChoice = str | Law | None


@overload
def close_old_ages(
    source: Forecast,
    law: str | Law = ...,
    *,
    fit_ages: tuple[int, int] | None = ...,
    from_age: int | None = ...,
    to_age: int = ...,
) -> Forecast: ...


@overload
def close_old_ages(
    source: MortalityData | Fit | xr.DataArray,
    law: str | Law = ...,
    *,
    fit_ages: tuple[int, int] | None = ...,
    from_age: int | None = ...,
    to_age: int = ...,
) -> xr.DataArray: ...


def close_old_ages(
    source: Source,
    law: str | Law = DEFAULT_CLOSURE,
    *,
    fit_ages: tuple[int, int] | None = None,
    from_age: int | None = None,
    to_age: int = HIGHEST_AGE,
) -> Forecast | xr.DataArray:
    """Replace and extend the oldest ages, in each year of each draw.

    The "typical" closure takes log m(x) = mu(x) + sum of b_k(x) s_k, with the mean and principal
    components of national populations, and updates the standard normal scores s by the source's own
    ages. Its rates never fall with age, and each of several draws takes its own scores from their
    posterior, the same in every call. An open group below 110 is split, within what its own rate
    allows.

    A law is fitted to observed rates by Poisson likelihood, and to a model's rates with equal
    relative weight. Kannisto's, logit m(x) = a + b x, is that of the Human Mortality Database.

    Parameters
    ----------
    source
        Data, a fit, a forecast, or a `DataArray` of central rates by age and year.
    law
        "typical", the name of a law such as "kannisto" or "gompertz", or a law like `bm.Perks()`.
    fit_ages
        The ages `(first, last)` to fit: by default those from 80, and at least the ten oldest.
    from_age
        The first age that takes the closure's rate. By default the source's ages are kept, except
        for an open group.
    to_age
        The last age, which becomes the open group.

    Returns
    -------
    Forecast or xarray.DataArray
        Rates in single years of age: a forecast for a forecast, and otherwise an array. Life tables
        and prices take either.

    See Also
    --------
    life_table : Closes old ages by itself where it has to.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("female").select(ages=(60, 84))
    >>> closed = bm.close_old_ages(data)
    >>> closed.sel(year=2012, age=[85, 100]).round(1).values
    array([0.1, 0.4])
    """
    refuse_causes(source)
    rates = SourceRates(source)
    if rates.selection is not None:
        raise ArgumentError(
            "A select table is closed by the price or the life table that takes it: choose the law "
            "there, with closure=."
        )
    first, end = int(rates.ages[0]), rates.end_age
    start = end if from_age is None else check_integer("from_age", from_age, minimum=first)
    if start > end:
        raise ArgumentError(f"from_age must be at most {end}, where the rates end; got {from_age}.")
    if check_integer("to_age", to_age, minimum=start) > 150:
        raise ArgumentError(f"to_age must be at most 150; got {to_age}.")

    def close(rates: SourceRates) -> xr.DataArray:
        return _closed(choose_closure(rates, law, "law", fit_ages), start, to_age)

    if not isinstance(source, Forecast):
        closed = close(rates)
        if len(set(rates.sexes)) == 1 and rates.sexes[0]:
            closed = closed.assign_attrs(sex=rates.sexes[0])
        if isinstance(source, xr.DataArray):
            stated = f"{rates.assumptions} {closed.attrs['assumptions']}".strip()
            return closed.assign_attrs({**source.attrs, **closed.attrs}, assumptions=stated)
        return closed.assign_attrs(valuation_year=int(rates.own_years[-1]))

    def by_single_age(noise: xr.DataArray) -> xr.DataArray:
        # A new age takes the observation noise of its group, or of the oldest.
        if "age" not in noise.dims:
            return noise
        return noise.reset_coords(drop=True).reindex(age=range(first, to_age + 1), method="ffill")

    def close_part(values: xr.DataArray) -> xr.DataArray:
        parts = ("death_rates", "fitted_central", "_expected")
        return close(SourceRates(source, next(p for p in parts if getattr(source, p) is values)))

    return with_rates(source, close_part, noise=by_single_age)


def _closed(closure: Closure, from_age: int, to_age: int) -> xr.DataArray:
    source, troubles = closure.source, Troubles(closure.source, closure)
    ages, years = np.arange(source.ages[0], to_age + 1), source.years
    check_forecast_size({"paths": source.outer.size, "ages": len(ages), "years": len(years)})
    kept = from_age - ages[0]
    rates = np.empty((*source.outer.shape, len(ages), len(years)))
    for column in range(len(years)):
        rates[..., :kept, column] = source.single_ages(column)[..., :kept]
        rates[..., kept:, column] = _old_ages(closure, troubles, column, from_age, to_age)
    if np.isnan(rates[..., kept:, :]).all():
        raise closure.refusal()
    troubles.warn()
    labelled = source.label(np.moveaxis(rates, (-2, -1), (0, 1)), age=ages, year=years)
    return (
        labelled.assign_coords(
            age_width=("age", np.where(ages < to_age, 1.0, np.inf)),
            year_width=("year", source.year_widths),
        )
        .rename("death_rates")
        .assign_attrs(assumptions=f"Ages {from_age}-{to_age}+ follow {closure}.")
    )


def _old_ages(
    closure: Closure, troubles: Troubles, column: int, from_age: int, to_age: int
) -> np.ndarray:
    if not isinstance(closure, TypicalClosure):
        return troubles.checked_extension(column, np.arange(from_age, to_age + 1))
    ages = np.arange(from_age, max(to_age, HIGHEST_AGE) + 1)
    if closure.splits_open_group and from_age == closure.source.end_age:
        rates, replaced = closure.split(column)
        troubles.note("patched", column, replaced)
        rates = rates[..., np.minimum(ages, HIGHEST_AGE) - from_age]
    else:
        rates = troubles.checked_extension(column, ages)
    last = to_age - from_age
    # The maximum only undoes rounding where the rates are level.
    open_rate = np.maximum(open_group_rate(rates[..., last:]), rates[..., last])
    return np.concatenate([rates[..., :last], open_rate[..., None]], axis=-1)
