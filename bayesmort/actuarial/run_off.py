"""A scheme's payments until its last member has died: expected, and simulated life by life."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesmort.actuarial.interest import YieldCurve
from bayesmort.actuarial.members import Members
from bayesmort.actuarial.model_points import Couples, condensed, nodes_needed
from bayesmort.actuarial.payments import later_years
from bayesmort.actuarial.pensions import Streams, streams_of, whole_pensions
from bayesmort.actuarial.survival import (
    INSTANT,
    LAST_AGE_FORCE,
    Blend,
    ForceTable,
    cumulative_hazard,
)
from bayesmort.errors import LimitError

# A pension is followed until a year's worth of it is this share of its best year's.
_NEGLIGIBLE = 1e-10
_MOST_YEARS = 1000
# These keep a batch within the processor's cache.
_CHANCES_AT_ONCE, _INSTALMENTS_AT_ONCE = 100_000, 10_000
_CHANCES_OF_COUPLES, _FIRST_LIVES_AT_ONCE = 900, 24
_LIVES_AT_ONCE = 30_000


@dataclass(frozen=True, eq=False)
class RunOff:
    """Members and their spouses on a table of forces. A member without a spouse has any there."""

    members: Members
    lives: Blend
    spouses: Blend
    table: ForceTable
    curve: YieldCurve

    @cached_property
    def _hazards(self) -> np.ndarray:
        return cumulative_hazard(self.table.forces)

    @cached_property
    def _lowest_forces(self) -> ForceTable:
        """One path on which no one dies sooner than on any of the table's."""
        lowest = np.fmin.reduce(self.table.forces, axis=-1, keepdims=True)
        return ForceTable(np.nan_to_num(lowest, nan=1.0), self.table.is_last_age)

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """The expected payments (year, path), and their present value (path)."""
        totals = np.zeros((1, 2, self.table.forces.shape[-1]))
        for part in self._parts():
            yearly = self._of_couples(part) if isinstance(part, Couples) else self._of_streams(part)
            if (more := len(yearly) - len(totals)) > 0:
                totals = np.pad(totals, ((0, more), (0, 0), (0, 0)))
            totals[: len(yearly)] += yearly
        return totals[:, 0], totals[:, 1].sum(axis=0)

    def _parts(self) -> Iterator[Streams | Couples]:
        n_nodes = nodes_needed(self.table, Blend.join([self.lives, self.spouses]))
        size = _CHANCES_AT_ONCE // self.table.forces.shape[-1]
        for streams in filter(len, streams_of(self.members, self.lives, self.spouses)):
            for part in [streams] if n_nodes is None else condensed(streams, n_nodes):
                yield from [part] if isinstance(part, Couples) else _batches(part, size)

    def _of_streams(self, streams: Streams) -> np.ndarray:
        """The payments and their present values (year, 2, path) of streams of one frequency."""
        payments, phases = self._timetable(streams, int(self._years_that_matter(streams).max()))
        yearly = np.zeros((len(payments), 2, self.table.forces.shape[-1]))
        for year, alive in self._chances(streams, payments, phases, slice(None)):
            yearly[year] = payments[year].reshape(2, -1) @ alive.reshape(-1, yearly.shape[-1])
        return yearly

    def _of_couples(self, couples: Couples) -> np.ndarray:
        """The same for couples. Partners are close in age, so only a band of amounts counts."""
        firsts, seconds, amounts = couples.firsts, couples.seconds, couples.amounts
        ends = [self._years_that_matter(side) for side in (firsts, seconds)]
        payments, phases = self._timetable(firsts[np.arange(1)], int(min(map(np.max, ends))))
        # Each side is in order of age, so the lives that still matter in a year come first.
        counts = [_still_needed(end, len(payments)) for end in ends]
        blocks = []
        for first in range(0, len(firsts), _FIRST_LIVES_AT_ONCE):
            rows = slice(first, first + _FIRST_LIVES_AT_ONCE)
            used = np.flatnonzero(amounts[rows].any(axis=0))
            blocks.append((rows, slice(used.min(), used.max() + 1)))
        n_paths = self.table.forces.shape[-1]
        step = max(_CHANCES_OF_COUPLES // firsts.frequency[0], 1)
        yearly = np.zeros((len(payments), 2, n_paths))
        for paths in (slice(first, first + step) for first in range(0, n_paths, step)):
            sides = (
                self._chances(side, payments, phases, paths, count)
                for side, count in zip((firsts, seconds), counts, strict=True)
            )
            for (year, one), (_, other) in zip(*sides, strict=True):
                both, alive = np.zeros_like(one[:, 0]), amounts[: one.shape[1], : other.shape[1]]
                for rows, columns in blocks:
                    if (band := alive[rows, columns]).size:
                        both += np.einsum("inp,inp->ip", one[:, rows], band @ other[:, columns])
                yearly[year, :, paths] = payments[year, ..., 0] @ both
        return yearly

    def _timetable(self, streams: Streams, n_years: int) -> tuple[np.ndarray, np.ndarray]:
        """Payments (year, 2, period, stream), and how far into its period each stream pays."""
        frequency = int(streams.frequency[0])
        periods = streams.times(0) * frequency
        # A payment in arrears counts in the period that it ends.
        slots = np.floor(periods + np.where(streams.in_arrears, -INSTANT, INSTANT))
        payments = streams.payments(np.arange(n_years * frequency)[:, None] - slots, self.curve)
        by_year = payments.reshape(2, n_years, frequency, -1).swapaxes(0, 1)
        return np.ascontiguousarray(by_year), np.maximum(periods - slots, 0)

    def _chances(
        self,
        streams: Streams,
        payments: np.ndarray,
        phases: np.ndarray,
        paths: slice,
        counts: np.ndarray | None = None,
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each year with payments, and their chances (period, stream, path) in a reused array.

        With `counts`, a year has only that many streams, from the first.
        """
        table, frequency = self.table.forces[..., paths], int(streams.frequency[0])
        mortal = streams.lives[streams.is_guarantee :]
        matrix = sparse.csr_array((len(streams), table.shape[1]))
        at_last_age = np.zeros((len(table), len(streams), 1))
        for life in mortal:
            matrix -= life.matrix(table.shape[1]) / frequency
            at_last_age -= self.table.last_age_forces(life)[..., None] / frequency
        # These are logs of chances: of surviving to the year's start, and through one period.
        to_start = np.zeros((len(streams), table.shape[-1]))
        if streams.is_guarantee:
            to_start -= self._hazard_at(streams.lives[0], streams.deferral)[:, paths]
        chances = np.empty((frequency, *to_start.shape))
        for year in range(len(payments)):
            if year < len(table):
                through = matrix @ table[year] + at_last_age[year]
            if payments[year].any():
                kept = slice(None if counts is None else counts[year])
                alive, start, step = chances[:, kept], to_start[kept], through[kept]
                np.exp(start + phases[:, None] * step if phases.any() else start, out=alive[0])
                surviving = np.exp(step) if frequency > 1 else step
                for period in range(1, frequency):
                    np.multiply(alive[period - 1], surviving, out=alive[period])
                yield year, alive
            to_start += frequency * through

    def _years_that_matter(self, streams: Streams) -> np.ndarray:
        """The years after which each stream has ended, or is worth next to nothing."""
        ends = np.floor(streams.times(streams.end - 1) + INSTANT) + 1
        if streams.is_guarantee:
            return ends
        years = np.min([ends, *(self._fades_in(streams, life) for life in streams.lives)], axis=0)
        if years.max() <= _MOST_YEARS:
            return np.asarray(years)
        for row in np.flatnonzero(np.isinf(ends)):
            final = self._lowest_forces.survival(streams.lives[0][row : row + 1]).forces[-1]
            later_years(final, self.curve, streams.escalation[row])
        raise LimitError(
            f"The payments still matter after the limit of {_MOST_YEARS:,} years, since the rates "
            "at the oldest ages are too low. Check the source."
        )

    def _fades_in(self, streams: Streams, life: Blend) -> np.ndarray:
        """The year from which each stream is negligible on every path, going by one life."""
        survival = self._lowest_forces.survival(life)
        starts = np.ceil(streams.times(streams.first))
        settled = int(max(len(survival.forces), self.curve.flat_from, starts.max()))
        years, growth = np.arange(settled + 1.0), np.log1p(streams.escalation)
        worth = np.log(self.curve.discount(years))[:, None] + years[:, None] * growth
        worth = np.where(years[:, None] < starts, -np.inf, worth - survival.hazard(years)[..., 0])
        with np.errstate(invalid="ignore", divide="ignore"):
            excess = worth - worth.max(axis=0) - np.log(_NEGLIGIBLE)
            decay = survival.forces[-1, :, 0] + np.log1p(self.curve.rates[-1]) - growth
            beyond = np.ceil(excess[-1] / np.maximum(decay, 0))
        last = np.where(excess > 0, years[:, None], starts).max(axis=0)
        return last + 1 + np.where(excess[-1] > 0, beyond, 0)

    def _hazard_at(self, lives: Blend, times: np.ndarray) -> np.ndarray:
        """The cumulative hazard (life, path) of each life at its own time."""
        years = np.minimum(times, len(self.table.forces) - 1).astype(int)[:, None]
        hazard_after = self._hazards_of(lives, self.table.forces.shape[-1])
        start = hazard_after(years)
        return start + (times[:, None] - years) * (hazard_after(years + 1) - start)

    def _hazards_of(self, lives: Blend, n_paths: int) -> Callable[[np.ndarray], np.ndarray]:
        """The cumulative hazard (life, path) by whole years. A table's lone path serves for all."""
        _, n_rows, own_paths = self._hazards.shape
        rows, shares = lives.rows.T[..., None], lives.shares.T[..., None]
        cells = rows * own_paths + np.arange(n_paths) % own_paths
        weights, has_last_age = shares * lives.rating[:, None], self.table.is_last_age.any()

        def hazard_after(years: np.ndarray) -> np.ndarray:
            parts = self._hazards.take(years * (n_rows * own_paths) + cells)
            parts *= weights
            if has_last_age:
                parts += shares * self._last_age_hazards[years, rows]
            return np.asarray(parts.sum(axis=0))

        return hazard_after

    @cached_property
    def _last_age_hazards(self) -> np.ndarray:
        return cumulative_hazard(LAST_AGE_FORCE * self.table.is_last_age)

    def simulated(self, n_years: int, n_paths: int, rng: np.random.Generator) -> np.ndarray:
        """The present value (path) of `n_years` of payments, with a date of death for each life."""
        members, value = self.members, np.zeros(n_paths)
        pensions = whole_pensions(members, self.lives)
        for frequency in np.unique(members.frequency):
            alike = np.flatnonzero(members.frequency == frequency)
            # In order of age, a batch reads few hazards.
            alike = alike[np.argsort(self.lives.rows[alike, 0], kind="stable")]
            instalments = np.arange(n_years * frequency)[:, None]
            size = max(_LIVES_AT_ONCE // max(n_paths, len(instalments)), 1)
            for rows in np.split(alike, range(size, len(alike), size)):
                batch, married = pensions[rows], np.flatnonzero(members.spouse_share[rows] > 0)
                worth = cumulative_hazard(batch.payments(instalments, self.curve)[1])
                death = self._lifetimes(self.lives[rows], n_paths, rng).T
                sure = np.round(members.guarantee[rows] * frequency)
                paid = np.maximum(
                    batch.count_before(death), sure * (death > members.deferral[rows] + INSTANT)
                )
                path_worth = _worth_of(worth, paid)
                death = self._lifetimes(self.spouses[rows[married]], n_paths, rng).T
                widowed = _worth_of(worth[:, married], batch[married].count_before(death))
                value += path_worth.sum(axis=1)
                value += (
                    np.maximum(widowed - path_worth[:, married], 0)
                    @ members.spouse_share[rows[married]]
                )
        return value

    def _lifetimes(self, lives: Blend, n_paths: int, rng: np.random.Generator) -> np.ndarray:
        """Years until death (life, path): the time at which the hazard reaches an exponential."""
        last, hazard_after = len(self.table.forces) - 1, self._hazards_of(lives, n_paths)
        fatal = rng.standard_exponential((len(lives.rating), n_paths))
        years = np.zeros(fatal.shape, dtype=int)
        for power in reversed(range(last.bit_length())):
            # Arithmetic is quicker than a choice that the processor cannot predict.
            step = np.minimum(last - years, 2**power)
            years += step * (hazard_after(years + step) <= fatal)
        start = hazard_after(years)
        with np.errstate(divide="ignore"):
            lifetimes = years + (fatal - start) / (hazard_after(years + 1) - start)
        return np.minimum(np.nan_to_num(lifetimes, posinf=np.inf), lives.years_left[:, None])


def _still_needed(ends: np.ndarray, n_years: int) -> np.ndarray:
    """For each year, how many streams from the first include all that have not ended."""
    latest_from_here = np.maximum.accumulate(ends[::-1])
    return (latest_from_here > np.arange(n_years)[:, None]).sum(axis=1)


def _worth_of(worth: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The worth (path, life) of so many instalments, from that (count, life) of each number."""
    return np.take_along_axis(worth, np.minimum(counts, len(worth) - 1).astype(int), axis=0)


def _batches(streams: Streams, instalments: int) -> Iterator[Streams]:
    """Streams of one frequency and of similar ages, with about so many instalments in a year."""
    frequencies = streams.frequency
    for frequency in np.unique(frequencies):
        alike = np.flatnonzero(frequencies == frequency)
        alike = alike[np.argsort(streams.lives[0].rows[alike, 0], kind="stable")]
        size = max(min(instalments, _INSTALMENTS_AT_ONCE) // frequency, 1)
        for rows in np.split(alike, range(size, len(alike), size)):
            yield streams[rows]
