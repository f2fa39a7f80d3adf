"""When a contract pays, how much, and what that is worth on given lives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesmort.actuarial.interest import LONGEST_TERM, YieldCurve
from bayesmort.actuarial.survival import INSTANT, Survival
from bayesmort.errors import (
    ArgumentError,
    DataWarning,
    check_choice,
    check_integer,
    is_number,
    warn,
)

Timing = Literal["due", "immediate"]

TIMINGS = ("due", "immediate")
MOST_PAYMENTS_A_YEAR = 365
# Guarantees of 36, 60 and 120 are common, but in months.
_LONGEST_USUAL_GUARANTEE = 35


@dataclass(frozen=True)
class Schedule:
    """Instalments that add up to 1 in the first year of payment, and rise once a year."""

    frequency: int
    timing: Timing
    escalation: float

    def __post_init__(self) -> None:
        check_choice("timing", self.timing, TIMINGS)
        if check_integer("frequency", self.frequency) > MOST_PAYMENTS_A_YEAR:
            raise ArgumentError(
                "frequency is the payments in a year, such as 12, and must be at most "
                f"{MOST_PAYMENTS_A_YEAR}; got {self.frequency}."
            )
        if not (is_number(self.escalation) and abs(self.escalation) < 1):
            raise ArgumentError(
                "escalation must be a yearly rate between -1 and 1, such as 0.02 for 2%; got "
                f"{self.escalation!r}."
            )

    @property
    def delay(self) -> float:
        """From the start of a period to its payment."""
        return (self.timing == "immediate") / self.frequency


@dataclass(frozen=True)
class Contract:
    """Runs from the end of `deferral` for `term` years or for life, and surely for `guarantee`.

    Its methods take lives that have forces for `years_needed` years, and give values (life, path).
    """

    schedule: Schedule
    curve: YieldCurve
    deferral: float
    term: float | None
    guarantee: float = 0

    def __post_init__(self) -> None:
        check_years("deferral", self.deferral)
        self._check_periods("guarantee", self.guarantee)
        if self.term is None:
            return
        self._check_periods("term", self.term)
        if self.term < INSTANT:
            raise ArgumentError(f"term must be above 0, or None for life; got {self.term}.")
        if self.term < self.guarantee:
            raise ArgumentError(
                f"guarantee must be at most the term of {self.term} years; got {self.guarantee}."
            )

    def _check_periods(self, name: str, years: float) -> None:
        if not is_whole(check_years(name, years) * self.schedule.frequency):
            raise ArgumentError(
                f"{name} must be a whole number of periods of payment, of which there are "
                f"{self.schedule.frequency} in a year; got {years} years."
            )

    @property
    def last_payment(self) -> float:
        if self.term is None:
            return np.inf
        return self.deferral + self.term - 1 / self.schedule.frequency + self.schedule.delay

    def years_needed(self, years_to_settle: int) -> int:
        """`years_to_settle` are those after which the lives' forces no longer change."""
        return years_to_settle if self.term is None else math.ceil(self.last_payment - INSTANT)

    def on_one_life(self, life: Survival) -> np.ndarray:
        return self._while_all_live((life, self.guarantee))

    def on_joint_lives(self, first: Survival, second: Survival) -> np.ndarray:
        return self._while_all_live((first, self.guarantee), (second, self.guarantee))

    def after_first_life(self, first: Survival, second: Survival) -> np.ndarray:
        """The reversion: paid to the second life once the first has died and no guarantee runs."""
        both = self._while_all_live((first, self.guarantee), (second, 0))
        return self._while_all_live((second, 0)) - both

    def on_death(self, life: Survival) -> np.ndarray:
        """The value of 1 at the end of the period in which the life dies."""
        value = last_year = np.zeros(())
        for starts in self._period_starts(life):
            begins = self.deferral + starts
            ends = begins + 1 / self.schedule.frequency
            dying = np.exp(-life.hazard(begins)) - np.exp(-life.hazard(ends))
            discount = self.curve.discount(ends)
            value = value + np.tensordot(discount, dying, axes=1)
            last_year = last_year + discount[-1] * dying[-1]
        return self._with_later_years(value, last_year, [life])

    def _while_all_live(self, *lives: tuple[Survival, float]) -> np.ndarray:
        """Each life comes with the years of payment in which its death is disregarded."""
        schedule, survivals = self.schedule, [life for life, _ in lives]
        value = last_year = np.zeros(())
        for starts in self._period_starts(*survivals):
            times = self.deferral + starts + schedule.delay
            hazards = (
                life.hazard(np.where(starts < sure - INSTANT, self.deferral, times))
                for life, sure in lives
            )
            alive = np.exp(-sum(hazards))
            amounts = (1.0 + schedule.escalation) ** np.floor(starts) / schedule.frequency
            discounted = amounts * self.curve.discount(times)
            value = value + np.tensordot(discounted, alive, axes=1)
            last_year = last_year + discounted[-1] * alive[-1]
        return self._with_later_years(value, last_year, survivals)

    def _period_starts(self, *lives: Survival) -> list[np.ndarray]:
        """For each period of the year, its starts in years since the end of the deferral."""
        end = self.term
        if end is None:
            # In the last of these years nothing changes any more: the rest is a geometric series.
            settled = max(*(len(life.forces) - 1 for life in lives), self.curve.flat_from)
            end = math.ceil(max(settled - self.deferral, self.guarantee)) + 1
        frequency = self.schedule.frequency
        starts = np.arange(round(end * frequency)) / frequency
        return [starts[period::frequency] for period in range(min(frequency, len(starts)))]

    def _with_later_years(
        self, value: np.ndarray, last_year: np.ndarray, lives: list[Survival]
    ) -> np.ndarray:
        if self.term is not None:
            return value
        final = np.asarray(sum(life.forces[-1] for life in lives))
        return value + last_year * later_years(final, self.curve, self.schedule.escalation)


def later_years(force: np.ndarray, curve: YieldCurve, escalation: float = 0.0) -> np.ndarray:
    """The value of all years after one in the open age group, as a multiple of that year's."""
    ratio = np.exp(-force) * (1 + escalation) / (1 + curve.rates[-1])
    if (ratio >= 1).any():
        rising = f" and escalation {escalation:g}" if escalation else ""
        raise ArgumentError(
            f"At interest {curve.rates[-1]:g}{rising} the discounted payments grow faster than the "
            "open age group dies out, so the value is infinite. Give a term, or a higher interest."
        )
    return ratio / (1 - ratio)


def check_years(name: str, value: float) -> float:
    """Return a number of years, or refuse it."""
    if not is_number(value) or not 0 <= value <= LONGEST_TERM:
        raise ArgumentError(
            f"{name} is in years and must be at least 0 and at most {LONGEST_TERM}; got {value!r}."
        )
    return float(value)


def warn_of_months(guarantee: np.ndarray | float) -> None:
    if (longest := np.max(guarantee)) > _LONGEST_USUAL_GUARANTEE:
        warn(
            f"A guarantee of {longest:g} is taken as so many years. If it is in months, divide it "
            "by 12.",
            DataWarning,
        )


def is_whole(periods: np.ndarray | float) -> np.ndarray:
    """Whether they are whole numbers, but for the rounding in a figure such as 7 / 12."""
    return np.asarray(np.abs(periods - np.round(periods)) < INSTANT)
