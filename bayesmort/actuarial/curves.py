"""A source's rates in single years of age up to an open group, completed by a closure."""

from __future__ import annotations

import numpy as np

from bayesmort.actuarial.closure_rules import (
    LEVEL_AGE,
    OLD_AGE,
    YOUNGEST_SPLIT,
    Closure,
    choose_closure,
    typical_closure,
)
from bayesmort.actuarial.source import SourceRates
from bayesmort.actuarial.troubles import Troubles
from bayesmort.data.probabilities import RATE_OF_CERTAIN_DEATH
from bayesmort.errors import ArgumentError
from bayesmort.models.laws import Law
from bayesmort.results.typical import HIGHEST_AGE

# Younger ages say little about the old, so the user has to ask for that.
LOWEST_CLOSABLE_AGE = 69
# It means 50 more years of life, which a law fitted to erratic old ages can give.
_LEAST_OPEN_RATE = 0.02


class Curves:
    """Gives each period's curve, and remembers what it had to assume or could not mend.

    Attributes
    ----------
    open_age
        The age from which a life keeps one rate.
    last_dated_age
        The oldest age for which a cohort needs the rates of its own year. It is below `open_age`
        where the source's open group is split.
    assumptions
        The rules that the curves given so far have needed.
    troubles
        What is to be warned of. Call its `warn` when the work is done.
    """

    def __init__(self, source: SourceRates, closure: str | Law | None) -> None:
        self.source = source
        self._closure = None if closure is None else choose_closure(source, closure, "closure")
        self._typical = typical_closure(source)
        can_split = self._closure is not None and self._closure.splits_open_group
        self._splits = can_split and not source.ends_in_certain_death
        self.first_age, highest = int(source.ages[0]), max(source.end_age, HIGHEST_AGE)
        self.last_dated_age = source.end_age if source.is_open else highest
        self.open_age = highest if self._splits else self.last_dated_age
        self.assumptions: dict[str, str] = {}
        self.troubles = Troubles(source, self._closure)

    def at(self, column: int, ages: np.ndarray) -> np.ndarray:
        """One period's rates (..., age) at single ages up to the open one."""
        rates = self._curve(column, int(ages.max()))[..., ages - self.first_age]
        self.troubles.note("incomplete", column, np.isnan(rates).any(axis=-1))
        return rates

    def _curve(self, column: int, oldest: int) -> np.ndarray:
        source = self.source
        curve = source.single_ages(column)[..., : min(oldest + 1, source.end_age) - self.first_age]
        curve = self._without_gaps(column, curve)
        if oldest < source.end_age:
            return curve
        beyond = self._open_group(column) if source.is_open else self._extension(column)
        return np.concatenate([curve, beyond], axis=-1)

    def _without_gaps(self, column: int, curve: np.ndarray) -> np.ndarray:
        ages = np.arange(curve.shape[-1]) + self.first_age
        gaps = self.source.is_gap(curve) & (ages >= OLD_AGE)
        if self._closure is None or not gaps.any():
            return curve
        filled = curve.copy()
        filled[..., ages >= OLD_AGE] = self._closure.rates(column, ages[ages >= OLD_AGE])
        self._note_patch(column, (gaps & ~np.isnan(filled)).any(axis=-1))
        return np.where(gaps, filled, curve)

    def _extension(self, column: int) -> np.ndarray:
        closure, end = self._required_closure(), self.source.end_age
        rates = self.troubles.checked_extension(column, np.arange(end, self.open_age + 1))
        if np.isnan(rates).all() and self.source.is_whole(column).all():
            raise closure.refusal()
        self.assumptions["ages"] = f"Ages {end}-{self.open_age}+ follow {closure}."
        return rates

    def _open_group(self, column: int) -> np.ndarray:
        end, rate = self.source.end_age, self.source.single_ages(column)[..., -1]
        if self.source.ends_in_certain_death:
            self.assumptions["ages"] = f"Those who reach {end} die within the year, as q = 1."
            return np.full((*rate.shape, 1), RATE_OF_CERTAIN_DEATH)
        if self._splits:
            rates, replaced = self._typical.split(column)
            self.assumptions["ages"] = self._typical.split_in_words
            self._note_patch(column, replaced)
            return rates
        if end < LEVEL_AGE:
            self.assumptions["ages"] = f"All ages of the open group {end}+ have one rate."
        if end < YOUNGEST_SPLIT:
            self.troubles.note("too young", column, np.ptp(self.source.single_ages(column), -1) > 0)
        unusable = self._typical.too_low(column)
        if self._closure is None:
            self.troubles.note("too low", column, unusable & (rate > 0))
            # At a rate of zero, those in the group would live for ever.
            return np.where(rate == 0, np.nan, rate)[..., None]
        if (unusable := unusable | self.source.is_gap(rate)).any():
            rate = np.where(unusable, self._closure.rates(column, np.array([end]))[..., 0], rate)
            self._note_patch(column, unusable & ~np.isnan(rate))
            self.troubles.note("too low", column, unusable & (rate < _LEAST_OPEN_RATE))
        return rate[..., None]

    def _required_closure(self) -> Closure:
        last = self.source.end_age - 1
        if self._closure is None:
            raise ArgumentError(
                f"This runs past age {last}, where the rates end, and closure is None. Pass "
                'closure="typical", or choose a shorter term.'
            )
        if last < LOWEST_CLOSABLE_AGE:
            raise ArgumentError(
                f"This runs past age {last}, where the rates end, which is too young to infer old "
                "ages from. Select older ages too, or extrapolate anyway with bm.close_old_ages."
            )
        if self._closure.fit_ages.size < 2:
            raise self._closure.refusal()
        return self._closure

    def _note_patch(self, column: int, curves: np.ndarray) -> None:
        self.troubles.note("patched", column, curves)
        if curves.any():
            self.assumptions["gaps"] = f"Old ages without a usable rate follow {self._closure}."
