"""The rates that a life meets year after year, and the rules for where the source has none."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmort.actuarial.closure import HIGHEST_AGE, OLD_AGE, Closure
from bayesmort.actuarial.surface import Source, Surface, horizon_for, whole_numbers
from bayesmort.errors import ArgumentError, DataWarning, check_choice, warn
from bayesmort.models.laws import Law

# A law fitted to younger ages says little about the old, so the user has to ask for that.
LOWEST_CLOSABLE_AGE = 69
_VALUES_AT_ONCE = 4_000_000


class Lives:
    """Follows lives through a source, down a period's column or along a cohort's diagonal.

    Every life ends in an open age group, the source's own or that of the closure, and keeps
    for good the rate that it meets on entering it.
    """

    def __init__(
        self, source: Source, *, by_cohort: bool, closure: str | Law | None, after_horizon: str
    ) -> None:
        check_choice("after_horizon", after_horizon, ("refuse", "hold"))
        self.surface = surface = Surface(source)
        self.first_age = int(surface.ages[0])
        self.open_age = surface.end_age if surface.is_open else max(surface.end_age, HIGHEST_AGE)
        self._by_cohort, self._hold = by_cohort, after_horizon == "hold"
        self._closure = None if closure is None else Closure.choose(surface, closure, "closure")
        self._assumptions: dict[str, str] = {}
        self._patched_years: set[int] = set()
        self._incomplete_years: set[int] = set()

    def check_ages(self, age: Any) -> np.ndarray:
        ages = whole_numbers("age", self.first_age if age is None else age)
        oldest = max(self.open_age, HIGHEST_AGE)
        if ages.min() < self.first_age or ages.max() > oldest:
            raise ArgumentError(
                f"age must lie between {self.first_age}, where the rates start, and {oldest}; "
                f"got {age!r}."
            )
        return ages

    def steps_to_open(self, ages: np.ndarray) -> int:
        """The years of age from the youngest of `ages` up to and including the open group."""
        return max(self.open_age - int(ages.min()), 0) + 1

    def follow(
        self,
        ages: np.ndarray,
        years: np.ndarray,
        steps: int,
        summarise: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Summarise the next `steps` rates of lives aged `ages` in `years`, which broadcast.

        `summarise` takes rates (step, life, ...) and the ages (step, life) at which they apply. It
        returns an array (life, ...). Lives go to it in batches, which bounds the memory.
        """
        ages, years = (values.ravel() for values in np.broadcast_arrays(ages, years))
        elapsed = np.minimum(np.arange(steps)[:, None], np.maximum(self.open_age - ages, 0))
        reached = np.minimum(ages + elapsed, self.open_age)
        columns = self._columns(years + elapsed * self._by_cohort)
        size = max(1, _VALUES_AT_ONCE // (max(steps, 1) * self.surface.outer.size))
        # In order of year, a batch shares its curves and so fits few closures.
        order = np.argsort(years, kind="stable")
        summaries = [
            summarise(self._gather(reached[:, batch], columns[:, batch]), reached[:, batch])
            for batch in np.split(order, range(size, len(order), size))
        ]
        self._warn()
        return np.concatenate(summaries)[np.argsort(order)]

    def stating_assumptions(self, result: Any, *others: str) -> Any:
        """The result, with the rules that were used in its attribute `assumptions`."""
        stated = " ".join([*self._assumptions.values(), *others])
        return result.assign_attrs(assumptions=stated) if stated else result

    def _columns(self, years: np.ndarray) -> np.ndarray:
        surface = self.surface
        needed, last = int(years.max(initial=surface.last_year)), surface.last_year
        if needed > last and not self._hold:
            raise ArgumentError(
                f"This needs rates up to {needed}, and they end in {last}. Use "
                f"fit.forecast({horizon_for(surface, needed)}), or pass "
                f'after_horizon="hold" to keep the rates of {last} from then on.'
            )
        if needed > last:
            self._assumptions["years"] = f"The rates of {last} are held up to {needed}."
        return surface.columns(np.minimum(years, last))

    def _gather(self, ages: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rates = np.empty((*ages.shape, *self.surface.outer.shape))
        for column in np.unique(columns):
            here = columns == column
            found = self._curve(column, int(ages[here].max()))[..., ages[here] - self.first_age]
            if np.isnan(found).any():
                self._incomplete_years.add(int(self.surface.years[column]))
            rates[here] = np.moveaxis(found, -1, 0)
        return rates

    def _curve(self, column: int, oldest: int) -> np.ndarray:
        """One period's single-age rates (..., age) up to `oldest`."""
        surface = self.surface
        ages = np.arange(self.first_age, oldest + 1)
        curve = surface.single_ages(column)[..., : len(ages)]
        covered = ages[: curve.shape[-1]]
        # At a rate of zero, those in an open group would live for ever.
        unusable = np.isnan(curve) | ((covered == self.open_age) & (curve == 0))
        if len(covered) == len(ages) and not unusable.any():
            return curve
        if len(covered) < len(ages):
            self._require_closure()
        padding = [(0, 0)] * (curve.ndim - 1) + [(0, len(ages) - len(covered))]
        curve = np.pad(np.where(unusable, np.nan, curve), padding, constant_values=np.nan)
        old = ages >= min(OLD_AGE, surface.end_age)
        if self._closure is None or not np.isnan(curve[..., old]).any():
            return curve
        by_law = self._closure.rates(surface, column, ages[old])
        if np.isnan(by_law).all() and not unusable.any():
            raise self._closure.refusal()
        curve[..., old] = np.where(np.isnan(curve[..., old]), by_law, curve[..., old])
        if (unusable & ~np.isnan(curve[..., : len(covered)])).any():
            self._patched_years.add(int(surface.years[column]))
            self._assumptions["gaps"] = f"Old ages without a usable rate follow {self._closure}."
        return curve

    def _require_closure(self) -> None:
        last = self.surface.end_age - 1
        if self._closure is None:
            raise ArgumentError(
                f"This runs past age {last}, where the rates end, and closure is None. Pass "
                'closure="kannisto", or choose a shorter term.'
            )
        if last < LOWEST_CLOSABLE_AGE:
            raise ArgumentError(
                f"This runs past age {last}, where the rates end, which is too young to infer old "
                "ages from. Select older ages too, or extrapolate anyway with bm.close_old_ages."
            )
        if self._closure.fit_ages.size < 2:
            raise self._closure.refusal()
        self._assumptions["ages"] = f"Ages {last + 1}-{self.open_age}+ follow {self._closure}."

    def _warn(self) -> None:
        if self._patched_years:
            warn(
                f"In {_listed(self._patched_years)}, some of the oldest ages have no rate or the "
                f"open group has no deaths. They follow {self._closure}.",
                DataWarning,
            )
        if self._incomplete_years:
            warn(
                f"Some ages have no usable rate in {_listed(self._incomplete_years)}, so the "
                "results that need them are NaN. A fitted model fills such gaps.",
                DataWarning,
            )


def _listed(years: set[int]) -> str:
    if len(years) <= 5:
        return ", ".join(map(str, sorted(years)))
    return f"{len(years)} years from {min(years)} to {max(years)}"
