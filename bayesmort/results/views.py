"""A user's views laid over a forecast, kept so that they reach the ages that a life table adds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from bayesmort.results.scales import yearly_probabilities, yearly_rates

Change: TypeAlias = Callable[[xr.DataArray], xr.DataArray]


@dataclass(frozen=True, eq=False)
class Scaling:
    """Factors on the rate "m" or on the probability "q" of one year, from `first_year` on.

    They vary by any of population, age and year. Past their last age, its factor holds.
    """

    factors: xr.DataArray
    on: str
    first_year: int

    def map(self, of_rates: Change, of_settings: Change) -> Scaling:
        """The same for some of the populations, or for their total."""
        return replace(self, factors=of_settings(self.factors))

    def at(self, ages: np.ndarray, year: int) -> np.ndarray:
        """The factors ([population,] age) of one year."""
        if year < self.first_year:
            return np.ones(1)
        factors = self.factors.sel(year=year) if "year" in self.factors.dims else self.factors
        return at_ages(factors, ages).transpose(..., "age").to_numpy()

    def applied(
        self,
        rates: np.ndarray,
        factors: np.ndarray,
        infants: np.ndarray | None = None,
        female_weight: np.ndarray | float = 0.5,
    ) -> np.ndarray:
        """Rates (..., age) under the factors. A probability stops at 1."""
        if self.on == "m":
            return np.asarray(rates * factors)
        infants = np.zeros(1, dtype=bool) if infants is None else infants
        scaled = factors * yearly_probabilities(rates, infants, female_weight)
        return np.where(factors == 1, rates, yearly_rates(scaled, infants, female_weight))

    def removed(self, rates: np.ndarray, ages: np.ndarray, year: int) -> np.ndarray:
        """One year's rates (..., age) as they were without it, but for the rule for infants."""
        return self.applied(rates, 1 / self.at(ages, year))

    @property
    def size(self) -> str:
        return f"by {described(self.factors, 'g')}" + " on q" * (self.on == "q")


@dataclass(frozen=True, eq=False)
class Steering:
    """A model's own central `trend` ([population,] age, year), led to long-term `rates`.

    The yearly fall in log m is w times the model's own plus (1 - w) times the long-term one, where
    w = 1 - 3 s^2 + 2 s^3 and s is the share of `convergence_years` that has passed since
    `last_year`. The step into the first year is left alone, since it holds the jump-off.
    `steered` is the trend that results.
    """

    trend: xr.DataArray
    rates: xr.DataArray
    last_year: int
    convergence_years: int
    first_year: int
    steered: xr.DataArray

    @classmethod
    def of(
        cls,
        trend: xr.DataArray,
        rates: xr.DataArray,
        last_year: int,
        convergence_years: int,
        first_year: int,
    ) -> tuple[Steering, np.ndarray]:
        """The steering, and its factors at the trend's own ages."""
        steering = cls(trend, rates, last_year, convergence_years, first_year, trend)
        factors = steering.factors_for(trend.to_numpy(), trend["age"].to_numpy())
        return replace(steering, steered=trend * factors), factors

    def map(self, of_rates: Change, of_settings: Change) -> Steering:
        """The same for some of the populations, or for their total."""
        trend, steered = of_rates(self.trend), of_rates(self.steered)
        return replace(self, trend=trend, steered=steered, rates=of_settings(self.rates))

    def factors_for(self, trend: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """What multiplies the paths, given the trend ([population,] age, year) at any ages."""
        years = self.trend["year"].to_numpy()
        passed = np.minimum((years[1:] - self.last_year) / self.convergence_years, 1)
        long_term = np.log1p(-at_ages(self.rates, ages).transpose(..., "age").to_numpy())
        with np.errstate(all="ignore"):
            gaps = long_term[..., None] * np.diff(years) - np.diff(np.log(trend))
            # A rate of zero or infinity has no trend to steer.
            steps = np.where(np.isfinite(gaps), passed**2 * (3 - 2 * passed) * gaps, 0)
            return np.exp(np.cumsum(np.insert(steps, 0, 0, axis=-1), axis=-1))

    def in_year(self, factors: np.ndarray, year: int) -> np.ndarray:
        """One year of factors (..., year). The fitted years are not steered."""
        if year < self.first_year:
            return np.ones(1)
        return factors[..., self.trend.indexes["year"].get_loc(year)]

    def removed(self, rates: np.ndarray, ages: np.ndarray, year: int) -> np.ndarray:
        """One year's rates (..., age), at the trend's own ages, as they were without it."""
        trend, steered = (
            self.in_year(each.to_numpy(), year) for each in (self.trend, self.steered)
        )
        with np.errstate(all="ignore"):
            return np.asarray(rates * np.where(trend == steered, 1.0, trend / steered))

    @property
    def size(self) -> str:
        reached = self.last_year + self.convergence_years
        return f"{described(self.rates, '.2%')} a year, from {reached}"


View: TypeAlias = Scaling | Steering


def at_ages(values: xr.DataArray, ages: np.ndarray) -> xr.DataArray:
    """For each age, the value at the nearest label that is not above it."""
    if "age" not in values.dims:
        return values.expand_dims(age=ages)
    return values.isel(age=np.searchsorted(values["age"].to_numpy(), ages, side="right") - 1)


def described(values: xr.DataArray, form: str) -> str:
    """One number, or the range of several."""
    least, most = (format(float(end), form) for end in (values.min(), values.max()))
    return least if least == most else f"between {least} and {most}"
