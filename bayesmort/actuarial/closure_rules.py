"""The rules that give rates at ages where a source has none: the typical shape, or a law."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bayesmort.actuarial.source import SourceRates, whole_numbers
from bayesmort.data.age_groups import open_group_rate, split_open_group
from bayesmort.errors import ArgumentError, DataError, check_choice
from bayesmort.models.laws import LAWS, Law
from bayesmort.results import typical
from bayesmort.results.typical import HIGHEST_AGE, YOUNGEST_AGE
from bayesmort.results.views import Scaling, Steering

DEFAULT_CLOSURE = "typical"
OLD_AGE = 80
_FEWEST_AGES = 10
# From here, the open group of the Human Mortality Database, mortality is all but level.
LEVEL_AGE = 110
YOUNGEST_SPLIT = 40
# A growing open group is younger than a life table's, so its crude rate is lower: in logs, by up to
# this much per year of its life expectancy. From 95 on that is lost in the noise.
_MOST_YOUTH, _STATIONARY_FROM = 0.015, 95
# An open group's rate below this share of what the younger ages imply is not believed.
_LEAST_SHARE = 1 / 3


@dataclass(frozen=True)
class Closure(ABC):
    """A rule for a source, and the single ages that it learns from.

    It extends the model's own rates. A user's factors and steering are then laid over the result,
    so that they hold at the added ages as they do at the others.
    """

    source: SourceRates
    fit_ages: np.ndarray
    _steered: dict[tuple[Steering, str, int, int], np.ndarray] = field(
        default_factory=dict, init=False, compare=False
    )

    def rates(self, column: int, ages: np.ndarray) -> np.ndarray:
        """Rates (..., age) at consecutive ages for each curve of one period; NaN where it fails."""

        def extend(closure: Self, period: int) -> np.ndarray:
            return closure._extended(period, ages)

        rates = self._in_order_of_sex(extend(self, column), column, extend)
        return self._with_views(rates, column, ages, extend)

    @abstractmethod
    def _extended(self, column: int, ages: np.ndarray) -> np.ndarray:
        """`rates` by the rule alone."""

    def _in_order_of_sex(
        self, rates: np.ndarray, column: int, extend: Callable[[Self, int], np.ndarray]
    ) -> np.ndarray:
        return rates

    def _with_views(
        self,
        rates: np.ndarray,
        column: int,
        ages: np.ndarray,
        extend: Callable[[Self, int], np.ndarray],
    ) -> np.ndarray:
        """`extend` is what gave the rates, from a closure and a period."""
        year = int(self.source.years[column])
        for view in self.source.views:
            if isinstance(view, Scaling):
                rates = view.applied(rates, view.at(ages, year))
                continue
            key = (view, extend.__name__, int(ages[0]), int(ages[-1]))
            if key not in self._steered:
                # The model's own trend at these ages is the closure of its trend at the others.
                of_trend = replace(self, source=SourceRates(view.trend))
                trend = [extend(of_trend, period) for period in range(view.trend.sizes["year"])]
                self._steered[key] = view.factors_for(np.stack(trend, axis=-1), ages)
            rates = rates * view.in_year(self._steered[key], year)
        return rates

    @abstractmethod
    def refusal(self) -> DataError:
        """What to raise if it fails on every curve."""

    @property
    def splits_open_group(self) -> bool:
        return False

    def _known(self, column: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The rates at the fitted ages, and the exposures of observed rates."""
        rows, exposure = self.fit_ages - self.source.ages[0], self.source.exposure(column)
        rates = self.source.without_views(column)[..., rows]
        return rates, None if exposure is None else exposure[..., rows]

    @property
    def _span(self) -> str:
        return f"ages {self.fit_ages[0]}-{self.fit_ages[-1]}"


@dataclass(frozen=True)
class LawClosure(Closure):
    """A law of mortality, fitted to each curve."""

    law: Law

    def _extended(self, column: int, ages: np.ndarray) -> np.ndarray:
        known, exposure = self._known(column)
        if self.fit_ages.size < 2:
            return np.full((*known.shape[:-1], len(ages)), np.nan)
        # A curve that overflows the law comes back as NaN, which is announced with its cause.
        with np.errstate(all="ignore"):
            return self.law._extend(known, self.fit_ages + 0.5, ages + 0.5, exposure)

    def refusal(self) -> DataError:
        return DataError(
            f"The {self.law.name} law could not be fitted to the {self.fit_ages.size} oldest "
            "age(s). Select more ages, or choose a law with fewer parameters."
        )

    def __str__(self) -> str:
        return f"the {self.law.name} law fitted to {self._span}"


@dataclass(frozen=True)
class TypicalClosure(Closure):
    """The usual shape of old-age mortality, updated by each curve's own ages."""

    def _extended(self, column: int, ages: np.ndarray) -> np.ndarray:
        known, _ = self._known(column)
        if self.fit_ages.size < 2 or ages[0] < YOUNGEST_AGE:
            return np.full((*known.shape[:-1], len(ages)), np.nan)
        rates = self._to_highest_age(column, int(ages[0]))
        rates = rates[..., np.minimum(ages - ages[0], rates.shape[-1] - 1)]
        return np.where(_is_constant(known)[..., None], known[..., -1:], rates)

    def refusal(self) -> DataError:
        return DataError(
            f"The typical shape of old ages could not be fitted: it needs rates at two ages or "
            f"more from {YOUNGEST_AGE} on, and gives none below that. Select more or older ages."
        )

    @property
    def splits_open_group(self) -> bool:
        return self.source.is_open and YOUNGEST_SPLIT <= self.source.end_age < LEVEL_AGE

    def too_low(self, column: int, shape: np.ndarray | None = None) -> np.ndarray:
        """Whether each curve's open group has a rate that its younger ages make incredible."""
        rate = self.source.without_views(column)[..., -1]
        # No curve implies a rate above 1, so most need no closer look.
        if self.source.end_age < YOUNGEST_SPLIT or not (rate < _LEAST_SHARE).any():
            return rate == 0
        if shape is None:
            shape = self._to_highest_age(column, self.source.end_age, join=False)
        is_low = rate < _LEAST_SHARE * open_group_rate(shape)
        return (rate == 0) | (is_low & ~self._is_level(column))

    @property
    def keeps_open_rate(self) -> bool:
        """Whether a split group's life expectancy stays 1 / m."""
        return self.source.end_age >= _STATIONARY_FROM

    def split(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The open group's single ages (..., age), and the curves whose own rate was unusable."""

        def extend_group(closure: TypicalClosure, period: int) -> np.ndarray:
            return closure._split(period)[0]

        rates, replaced = self._split(column)
        if not self.keeps_open_rate:
            rates = self._in_order_of_sex(rates, column, extend_group)
        ages = np.arange(self.source.end_age, HIGHEST_AGE + 1)
        return self._with_views(rates, column, ages, extend_group), replaced

    def _in_order_of_sex(
        self, rates: np.ndarray, column: int, extend: Callable[[Self, int], np.ndarray]
    ) -> np.ndarray:
        """Where men's rates would fall from above women's to below, both take the mean log."""
        source, other = self.source, self.source.other_sex
        last = source.without_views(column)[..., -1:]
        if source.has_both_sexes:
            other_rates, other_last = rates[..., ::-1, :], last[..., ::-1, :]
        elif other is not None:
            other_rates = extend(replace(self, source=other), column)
            other_last = other.without_views(column)[..., -1:]
        else:
            return rates
        sign = (1 - 2 * source.female_weight())[..., None]
        with np.errstate(invalid="ignore"):
            crosses = (sign * (last - other_last) >= 0) & (sign * (rates - other_rates) < 0)
        return np.where(crosses, np.sqrt(rates * other_rates), rates)

    def _split(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        curves = self.source.without_views(column)
        last, before = curves[..., -1], curves[..., -2:][..., 0] * (curves.shape[-1] > 1)
        shape = self._to_highest_age(column, self.source.end_age, join=False)
        implied = open_group_rate(shape)
        unusable = self.too_low(column, shape) | self.source.is_gap(last)
        most = last if self.keeps_open_rate else last * np.exp(_MOST_YOUTH / implied)
        rate = np.where(unusable, implied, np.clip(implied, last, most))
        # Without younger ages to go by, or under a constant force, the group keeps one rate.
        is_level = np.isnan(implied) | self._is_level(column) | (np.isinf(last) & ~unusable)
        rates = split_open_group(np.where(is_level, np.nan, rate), shape, before)
        rates = np.where(is_level[..., None], np.where(unusable, np.nan, last)[..., None], rates)
        return rates, unusable & ~np.isnan(implied)

    def _is_level(self, column: int) -> np.ndarray:
        rate = self.source.without_views(column)[..., -1:]
        return _is_constant(np.concatenate([self._known(column)[0], rate], axis=-1))

    def _to_highest_age(self, column: int, first: int, join: bool = True) -> np.ndarray:
        known, exposure = self._known(column)
        paths = self.source.path_numbers(column)
        log_rates = typical.typical_shape().log_rates(self.fit_ages, known, exposure, paths)
        before = np.full(known.shape[:-1], np.nan)
        if join and first > self.source.ages[0]:
            before = self.source.without_views(column)[..., first - self.source.ages[0] - 1]
            if exposure is not None:
                # A death among a handful of people must not set the rate of all older ages.
                before = np.minimum(before, np.exp(log_rates[..., -1]))
        return typical.rising_rates(log_rates, first, before)

    @property
    def split_in_words(self) -> str:
        end = self.source.end_age
        rule = "keeps" if self.keeps_open_rate else "has at most"
        return f"The open group {end}+ is split by {self}, and {rule} the life expectancy 1 / m."

    def __str__(self) -> str:
        condition = f", given {self._span}" if self.fit_ages.size else ""
        return f"the typical shape of old-age mortality{condition}"


def choose_closure(
    source: SourceRates, rule: str | Law, argument: str, fit_ages: tuple[int, int] | None = None
) -> Closure:
    """The closure that the user's `argument` names."""
    if not isinstance(rule, Law):
        check_choice(argument, rule, (DEFAULT_CLOSURE, *LAWS))
    if rule == DEFAULT_CLOSURE:
        return typical_closure(source, fit_ages)
    law = rule if isinstance(rule, Law) else LAWS[rule]()
    return LawClosure(source, _ages_to_fit(source, fit_ages), law)


def typical_closure(source: SourceRates, fit_ages: tuple[int, int] | None = None) -> TypicalClosure:
    ages = _ages_to_fit(source, fit_ages)
    return TypicalClosure(source, ages[ages >= YOUNGEST_AGE])


def _ages_to_fit(source: SourceRates, fit_ages: tuple[int, int] | None) -> np.ndarray:
    """By default the ages from 80, or the ten oldest if that gives more."""
    first, end = source.ages[0], source.end_age
    if fit_ages is None:
        return np.arange(max(first, min(OLD_AGE, end - _FEWEST_AGES)), end)
    ages = np.atleast_1d(whole_numbers("fit_ages", fit_ages))
    if ages.min() < first or ages.max() >= end:
        raise ArgumentError(f"fit_ages must lie within {first}-{end - 1}; got {fit_ages}.")
    return ages


def _is_constant(rates: np.ndarray) -> np.ndarray:
    """No population has exactly one rate at all ages: that is a textbook's constant force."""
    is_equal = np.isclose(rates, rates[..., -1:], rtol=1e-12, atol=0).all(axis=-1)
    return is_equal & (rates[..., -1] > 0) & (rates.shape[-1] > 1)
