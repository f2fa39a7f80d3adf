"""Carrying mortality to age 120 by a law."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import overload

import numpy as np
import xarray as xr

from bayesmort.actuarial.surface import Source, Surface, whole_numbers
from bayesmort.data import MortalityData
from bayesmort.data.limits import check_forecast_size
from bayesmort.errors import ArgumentError, DataError, check_choice, check_integer
from bayesmort.models.laws import LAWS, Law
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast

HIGHEST_AGE = 120
OLD_AGE = 80
_FEWEST_AGES = 10


@dataclass(frozen=True)
class Closure:
    """A law, and the single ages that it is fitted to."""

    law: Law
    fit_ages: np.ndarray

    @classmethod
    def choose(
        cls,
        surface: Surface,
        law: str | Law,
        argument: str,
        fit_ages: tuple[int, int] | None = None,
    ) -> Closure:
        """By default the ages are those from 80, or the ten oldest if that gives more."""
        if not isinstance(law, Law):
            check_choice(argument, law, LAWS)
            law = LAWS[law]()
        first, end = surface.ages[0], surface.end_age
        if fit_ages is None:
            return cls(law, np.arange(max(first, min(OLD_AGE, end - _FEWEST_AGES)), end))
        ages = np.atleast_1d(whole_numbers("fit_ages", fit_ages))
        if ages.min() < first or ages.max() >= end:
            raise ArgumentError(f"fit_ages must lie within {first}-{end - 1}; got {fit_ages}.")
        return cls(law, ages)

    def rates(self, surface: Surface, column: int, ages: np.ndarray) -> np.ndarray:
        """The law's rates (..., age), fitted to each curve of one period. NaN if too few ages."""
        rows = self.fit_ages - surface.ages[0]
        known, exposure = surface.single_ages(column)[..., rows], surface.exposure(column)
        if rows.size < 2:
            return np.full((*known.shape[:-1], len(ages)), np.nan)
        weights = None if exposure is None else exposure[..., rows]
        return self.law._extend(known, self.fit_ages + 0.5, ages + 0.5, weights)

    def refusal(self) -> DataError:
        return DataError(
            f"The {self.law.name} law could not be fitted to the {self.fit_ages.size} oldest "
            "age(s). Select more ages, or choose a law with fewer parameters."
        )

    def __str__(self) -> str:
        return f"the {self.law.name} law fitted to ages {self.fit_ages[0]}-{self.fit_ages[-1]}"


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
    law: str | Law = "kannisto",
    *,
    fit_ages: tuple[int, int] | None = None,
    from_age: int | None = None,
    to_age: int = HIGHEST_AGE,
) -> Forecast | xr.DataArray:
    """Replace and extend the oldest ages by a law, fitted to each year of each draw.

    Kannisto's law, logit m(x) = a + b x, is that of the Human Mortality Database. Observed
    rates are fitted by Poisson likelihood, and a model's rates with equal relative weight.

    Parameters
    ----------
    source
        Data, a fit, a forecast, or a `DataArray` of central rates by age and year.
    law
        A name such as "kannisto" or "gompertz", or a law such as `bm.Perks()`.
    fit_ages
        The ages `(first, last)` to fit: by default those from 80, and at least the ten oldest.
    from_age
        The first age that takes the law's rate. By default the source's ages are kept, except for
        an open group.
    to_age
        The last age, which becomes the open group.

    Returns
    -------
    Rates in single years of age: a forecast for a forecast, and otherwise a `DataArray`. Life
    tables and prices take either.
    """
    surface = Surface(source)
    closure = Closure.choose(surface, law, "law", fit_ages)
    first, end = int(surface.ages[0]), surface.end_age
    from_age = end if from_age is None else check_integer("from_age", from_age, minimum=first)
    if from_age > end:
        raise ArgumentError(f"from_age must be at most {end}, where the rates end; got {from_age}.")
    if check_integer("to_age", to_age, minimum=from_age) > 150:
        raise ArgumentError(f"to_age must be at most 150; got {to_age}.")

    def close(rates: Source) -> xr.DataArray:
        return _closed(Surface(rates), closure, from_age, to_age)

    if not isinstance(source, Forecast):
        return close(source)

    def by_single_age(noise: xr.DataArray) -> xr.DataArray:
        # A new age takes the observation noise of its group, or of the oldest.
        if "age" not in noise.dims:
            return noise
        return noise.reset_coords(drop=True).reindex(age=range(first, to_age + 1), method="ffill")

    return replace(
        source,
        _observation=source._observation._map(by_single_age),
        death_rates=close(source.death_rates),
        fitted_central=close(source.fitted_central),
        _expected=None if source._expected is None else close(source._expected),
    )


def _closed(surface: Surface, closure: Closure, from_age: int, to_age: int) -> xr.DataArray:
    ages, years = np.arange(surface.ages[0], to_age + 1), surface.years
    check_forecast_size({"paths": surface.outer.size, "ages": len(ages), "years": len(years)})
    kept = from_age - ages[0]
    rates = np.empty((*surface.outer.shape, len(ages), len(years)))
    for column in range(len(years)):
        rates[..., :kept, column] = surface.single_ages(column)[..., :kept]
        rates[..., kept:, column] = closure.rates(surface, column, ages[kept:])
    if np.isnan(rates[..., kept:, :]).all():
        raise closure.refusal()
    labelled = surface.label(np.moveaxis(rates, (-2, -1), (0, 1)), age=ages, year=years)
    return (
        labelled.assign_coords(
            age_width=("age", np.where(ages < to_age, 1.0, np.inf)),
            year_width=("year", surface.year_widths),
        )
        .rename("death_rates")
        .assign_attrs(assumptions=f"Ages {from_age}-{to_age}+ follow {closure}.")
    )
