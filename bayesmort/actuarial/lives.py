"""The rates that a life meets year after year, and the rules for where the source has none."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesmort.actuarial.cause_rates import refuse_causes
from bayesmort.actuarial.closure import HIGHEST_AGE, ClosureChoice
from bayesmort.actuarial.curves import LOWEST_CLOSABLE_AGE as LOWEST_CLOSABLE_AGE
from bayesmort.actuarial.curves import Curves
from bayesmort.actuarial.selection import check_duration
from bayesmort.actuarial.source import Source, SourceRates, horizon_for, whole_numbers
from bayesmort.actuarial.survival import Blend, ForceTable
from bayesmort.data.probabilities import infant_probability
from bayesmort.errors import ArgumentError, DataWarning, check_choice, warn

Basis = Literal["cohort", "period"]
AfterHorizon = Literal["refuse", "hold"]

_VALUES_AT_ONCE = 4_000_000
# No one survives a year of this force, and unlike infinity it can be multiplied by zero.
_HIGHEST_FORCE = 1000.0


class Lives:
    """Follows lives through a source, down a period's column or along a cohort's diagonal.

    Every life ends in an open age group, the source's own or that of the closure, and keeps
    for good the rate that it meets on entering it. In a select table it starts `duration` years
    after its entry, unless a call gives it its own.
    """

    def __init__(
        self,
        source: Source,
        *,
        by_cohort: bool,
        closure: ClosureChoice,
        after_horizon: str,
        duration: float | None = None,
    ) -> None:
        check_choice("after_horizon", after_horizon, ("refuse", "hold"))
        refuse_causes(source)
        self.surface = SourceRates(source)
        self.curves = Curves(self.surface, closure)
        self.first_age, self.open_age = self.curves.first_age, self.curves.open_age
        self._by_cohort, self._hold = by_cohort, after_horizon == "hold"
        self.oldest_age, self.n_paths = max(self.open_age, HIGHEST_AGE), self.surface.outer.size
        self._assumptions = self.curves.assumptions
        self._bare = source if isinstance(source, xr.DataArray) else None
        self.duration = check_duration(duration, self.surface.selection)
        if self.surface.assumptions:
            self._assumptions["source"] = self.surface.assumptions

    @classmethod
    def on_basis(
        cls,
        source: Source,
        basis: Basis,
        closure: ClosureChoice,
        after_horizon: AfterHorizon,
        duration: float | None = None,
    ) -> Lives:
        check_choice("basis", basis, ("cohort", "period"))
        return cls(
            source,
            by_cohort=basis == "cohort",
            closure=closure,
            after_horizon=after_horizon,
            duration=duration,
        )

    def check_ages(self, age: Any) -> np.ndarray:
        """Whole ages within the rates; by default the youngest."""
        ages = whole_numbers("age", self.first_age if age is None else age)
        return self._within_rates("age", ages, age)

    def check_exact_ages(self, name: str, age: Any) -> np.ndarray:
        """Ages that may have fractions. A pair `(first, last)` is a range of whole ones."""
        age = self.first_age if age is None else age
        try:
            ages = np.asarray(age)
        except ValueError:
            ages = np.empty(0)
        if not (
            ages.dtype.kind in "iuf" and ages.ndim <= 1 and ages.size and np.isfinite(ages).all()
        ):
            raise ArgumentError(
                f"{name} must be a number, a list of them or a pair (first, last); got {age!r}."
            )
        self._within_rates(name, ages, age)
        is_range = isinstance(age, tuple) and len(age) == 2
        return whole_numbers(name, age) if is_range or (ages % 1 == 0).all() else ages.astype(float)

    def _within_rates(self, name: str, ages: np.ndarray, stated: Any) -> np.ndarray:
        if ages.min() < self.first_age or ages.max() > self.oldest_age:
            raise ArgumentError(
                f"{name} must lie between {self.first_age}, where the rates start, and "
                f"{self.oldest_age}; got {stated!r}."
            )
        return ages

    def valuation_years(self, year: Any) -> np.ndarray:
        """The given years; or else a forecast's first, a table's own, or the source's last."""
        years, bare = self.surface.own_years, self._bare
        if year is not None:
            return whole_numbers("year", year)
        if bare is not None and bare.attrs.get("valuation_year") in years.tolist():
            return np.array(bare.attrs["valuation_year"])
        if bare is not None and len(years) > 1:
            warn(
                f"An array of rates is valued in its last year, {years[-1]}, whereas a forecast is "
                f"valued in its first. Pass the forecast itself, or year={years[0]} or "
                f"year={years[-1]}.",
                DataWarning,
            )
        return np.array(years[0 if self.surface.is_forecast else -1])

    def steps_to_open(self, ages: np.ndarray) -> int:
        """The years of age from the youngest of `ages` up to and including the open group."""
        return max(self.open_age - int(ages.min()), 0) + 1

    def years_to_settle(self, ages: np.ndarray) -> int:
        """The years up to one in which all of `ages` have their final force, or are dead."""
        return self.steps_to_open(ages) + self.surface.ends_in_certain_death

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
        reached, columns = self.route(ages, years, steps)

        if self.duration % 1:
            raise ArgumentError(f"duration must be whole years here; got {self.duration}.")
        self._note_duration()

        def summary(batch: np.ndarray) -> np.ndarray:
            durations = np.full(len(batch), int(self.duration))
            rates = self._gather(reached[:, batch], columns[:, batch], durations)
            return summarise(rates, reached[:, batch])

        summaries = in_batches(summary, years, steps * self.n_paths)
        self.warn()
        return summaries

    def route(
        self, ages: np.ndarray, years: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The whole ages and the periods (step, life) that lives pass through, or a refusal."""
        elapsed = np.minimum(np.arange(steps)[:, None], np.maximum(self.open_age - ages, 0))
        reached = np.minimum(ages + elapsed, self.open_age)
        is_dated = (reached <= self.curves.last_dated_age) | (elapsed == 0)
        return reached, self._columns(years + elapsed * self._by_cohort, is_dated)

    def force_table(
        self, ages: np.ndarray, years: np.ndarray, steps: int, durations: np.ndarray | None = None
    ) -> tuple[ForceTable, Blend]:
        """The forces that lives of exact `ages` meet from the start of `years`.

        Call `warn` when the work is done.
        """
        if durations is None:
            durations = np.full(len(ages), self.duration)
            self._note_duration()
        starts, shares = self._whole_starts(ages, durations)
        # One number for each whole age, duration and year, since sorting rows would be slow.
        bounds = (self.oldest_age + 2, int(starts[1].max()) + 1, int(np.ptp(years)) + 1)
        later = np.broadcast_to(np.reshape(years - np.min(years), (-1, 1)), shares.shape)
        codes, rows = np.unique(np.ravel_multi_index((*starts, later), bounds), return_inverse=True)
        whole_ages, whole_durations, later = np.unravel_index(codes, bounds)
        reached, columns = self.route(whole_ages, np.min(years) + later, steps)
        forces = self._gather(reached, columns, whole_durations)
        if (infants := self.surface.are_infants(reached)).any():
            dying = infant_probability(forces[infants], self.surface.female_weight())
            with np.errstate(divide="ignore"):
                forces[infants] = -np.log1p(-dying)
        is_last_age = (reached == self.open_age) & self.surface.ends_in_certain_death
        forces[is_last_age] = 0.0
        np.minimum(forces, _HIGHEST_FORCE, out=forces)
        years_left = np.full(len(ages), np.inf)
        if self.surface.ends_in_certain_death:
            years_left = np.maximum(self.open_age, np.floor(ages)) + 1 - ages
        return (
            ForceTable(forces.reshape(steps, len(codes), self.n_paths), is_last_age),
            Blend(rows.reshape(shares.shape), shares, np.ones(len(ages)), years_left),
        )

    def _whole_starts(
        self, ages: np.ndarray, durations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The whole ages and durations (2, life, part) of a year, and its shares (life, part)."""
        selection = self.surface.selection
        durations = np.minimum(durations, 0 if selection is None else selection.period)
        age_part, duration_part = ages % 1, durations % 1
        both = np.minimum(age_part, duration_part)
        # Before the birthday and the anniversary of entry, after one of them, and after both.
        shares = np.column_stack(
            [1 - np.maximum(age_part, duration_part), age_part - both, duration_part - both, both]
        )
        passed = np.array([[0, 1, 0, 1], [0, 0, 1, 1]])[:, None] * (shares > 0)
        starts = np.floor([ages, durations]).astype(int)[..., None] + passed
        parts = 4 if duration_part.any() else 2
        return starts[..., :parts], shares[:, :parts]

    def _note_duration(self) -> None:
        if self.surface.selection is not None:
            self._assumptions["duration"] = f"The life entered {self.duration:g} years before."

    def warn(self) -> None:
        """Announce the rates that were mended or are missing."""
        self.curves.troubles.warn()

    @property
    def assumptions(self) -> list[str]:
        """The rules that have been used so far."""
        selection = self.surface.selection
        of_selection = {} if selection is None else selection.assumptions
        return list((self._assumptions | of_selection).values())

    def stating_assumptions(self, result: Any, *others: str) -> Any:
        """The result, with the rules that were used in its attribute `assumptions`."""
        stated = " ".join([*self.assumptions, *others])
        return result.assign_attrs(assumptions=stated) if stated else result

    def _columns(self, years: np.ndarray, is_dated: np.ndarray) -> np.ndarray:
        surface = self.surface
        needed, last = int(years[is_dated].max(initial=surface.last_year)), surface.last_year
        if needed > last and not self._hold:
            raise ArgumentError(
                f"This needs rates up to {needed}, and they end in {last}. Use "
                f"fit.forecast({horizon_for(surface, needed)}), or pass "
                f'after_horizon="hold" to keep the rates of {last} from then on.'
            )
        if needed > last:
            self._assumptions["years"] = f"The rates of {last} are held up to {needed}."
        elif (years > last).any():
            self._assumptions["years"] = f"Within the open group, the rates of {last} are held."
        return surface.columns(np.minimum(years, last))

    def _gather(self, ages: np.ndarray, columns: np.ndarray, durations: np.ndarray) -> np.ndarray:
        rates = np.empty((*ages.shape, *self.surface.outer.shape))
        for column in np.unique(columns):
            here = columns == column
            rates[here] = np.moveaxis(self.curves.at(column, ages[here]), -1, 0)
        if self.surface.selection is None:
            return rates
        select = self.surface.selection.apply(rates, ages, columns, durations)
        return np.where(ages < self.surface.end_age, select, rates)


def in_batches(
    summary: Callable[[np.ndarray], np.ndarray], years: np.ndarray, values_per_life: int
) -> np.ndarray:
    """Join the summaries (life, ...) of batches of lives, which are given by their positions."""
    size = max(1, _VALUES_AT_ONCE // max(values_per_life, 1))
    # In order of year, a batch shares its curves and so fits few closures.
    order = np.argsort(years, kind="stable")
    batches = np.split(order, range(size, len(order), size))
    return np.concatenate([summary(batch) for batch in batches])[np.argsort(order)]


def shared_paths(*lives: Lives) -> SourceRates:
    """The source whose paths serve for all. The others have as many, or only one."""
    widest = max(lives, key=lambda each: (each.n_paths, each.surface.outer.ndim)).surface

    def layout(source: SourceRates) -> tuple[int, list[str]]:
        pool = source.outer.indexes.get("population")
        return source.outer.size, [] if pool is None else list(pool)

    for each in lives:
        if each.n_paths > 1 and layout(each.surface) != layout(widest):
            raise ArgumentError(
                "Two sources are paired path by path, so they need the same populations and as "
                f"many paths; got {dict(widest.outer.sizes)} and {dict(each.surface.outer.sizes)}. "
                "Forecast both with the same n_paths. From pools with other populations, choose "
                "one for each life with select(population=), or use bm.value_members."
            )
    return widest
