"""A scheme's payments until its last member has died: expected, and simulated life by life."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmort.actuarial.interest import YieldCurve
from bayesmort.actuarial.members import Members
from bayesmort.actuarial.payments import later_years
from bayesmort.actuarial.pensions import (
    Streams,
    condensed,
    nodes_needed,
    streams_of,
    whole_pensions,
)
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
_CHANCES_AT_ONCE, _INSTALMENTS_AT_ONCE = 200_000, 10_000
_LIVES_AT_ONCE = 100_000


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
        n_paths = self.table.forces.shape[-1]
        totals = np.zeros((1, 2, n_paths))
        n_nodes = nodes_needed(self.table, Blend.join([self.lives, self.spouses]))
        for streams in filter(len, streams_of(self.members, self.lives, self.spouses)):
            streams = streams if n_nodes is None else condensed(streams, n_nodes)
            for batch in _batches(streams, _CHANCES_AT_ONCE // n_paths):
                yearly = self._expected_by_year(batch)
                if (more := len(yearly) - len(totals)) > 0:
                    totals = np.pad(totals, ((0, more), (0, 0), (0, 0)))
                totals[: len(yearly)] += yearly
        return totals[:, 0], totals[:, 1].sum(axis=0)

    def _expected_by_year(self, streams: Streams) -> np.ndarray:
        """The payments and their present values (year, 2, path) of streams of one frequency."""
        table, frequency = self.table, int(streams.column("frequency")[0])
        n_years, (n_steps, n_rows, n_paths) = self._years_that_matter(streams), table.forces.shape
        # A payment in arrears counts in the year that it ends.
        periods = streams.times(0) * frequency
        slots = np.floor(periods + np.where(streams.column("in_arrears"), -INSTANT, INSTANT))
        phases = np.maximum(periods - slots, 0)[:, None]
        instalments = np.arange(n_years * frequency)[:, None] - slots
        payments = streams.payments(instalments, self.curve).reshape(2, n_years, -1)

        mortal = streams.lives[streams.is_guarantee :]
        matrices = [life.matrix(n_rows) for life in mortal]
        matrix = sum(matrices[1:], matrices[0]) if matrices else None
        at_last_age = sum(table.last_age_forces(life)[..., None] for life in mortal)
        hazard = np.zeros((len(streams), n_paths))
        if streams.is_guarantee:
            hazard += self._hazard_at(streams.lives[0], streams.column("deferral"))
        forces = np.zeros_like(hazard)
        alive = np.empty((frequency, *hazard.shape))
        yearly = np.zeros((n_years, 2, n_paths))
        for year in range(n_years):
            hazard += forces
            if matrix is not None and year < n_steps:
                forces = matrix @ table.forces[year] + np.asarray(at_last_age)[year]
            if not payments[:, year].any():
                continue
            step = forces / -frequency
            np.exp(phases * step - hazard, out=alive[0])
            if frequency > 1:
                np.exp(step, out=step)
            for period in range(1, frequency):
                np.multiply(alive[period - 1], step, out=alive[period])
            yearly[year] = payments[:, year] @ alive.reshape(-1, n_paths)
        return yearly

    def _years_that_matter(self, streams: Streams) -> int:
        """The years after which the streams have ended, or are worth next to nothing."""
        last_paid = streams.times(streams.column("end") - 1)
        ends = np.floor(last_paid + INSTANT) + 1
        if streams.is_guarantee:
            return int(ends.max())
        by_life = [self._fades_in(streams, life) for life in streams.lives]
        if (n_years := np.minimum(ends, np.min(by_life, axis=0)).max()) <= _MOST_YEARS:
            return int(n_years)
        for row in np.flatnonzero(np.isinf(ends)):
            final = self._lowest_forces.survival(streams.lives[0][row : row + 1]).forces[-1]
            later_years(final, self.curve, streams.column("escalation")[row])
        raise LimitError(
            f"The payments still matter after the limit of {_MOST_YEARS:,} years, since the rates "
            "at the oldest ages are too low. Check the source."
        )

    def _fades_in(self, streams: Streams, life: Blend) -> np.ndarray:
        """The year from which each stream is negligible on every path, going by one life."""
        survival = self._lowest_forces.survival(life)
        starts = np.ceil(streams.times(streams.column("first")))
        settled = int(max(len(survival.forces), self.curve.flat_from, starts.max()))
        years, growth = np.arange(settled + 1.0), np.log1p(streams.column("escalation"))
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
        shape = (len(times), self.table.forces.shape[-1])
        start, end = (
            self._hazard_after(lives, np.broadcast_to(y, shape)) for y in (years, years + 1)
        )
        return start + (times[:, None] - years) * (end - start)

    def _hazard_after(self, lives: Blend, years: np.ndarray) -> np.ndarray:
        """The cumulative hazard after whole `years` (life, path). A lone path serves for all."""
        _, n_rows, n_paths = self._hazards.shape
        cells = years * (n_rows * n_paths) + np.arange(years.shape[1]) % n_paths
        hazard = np.zeros(years.shape)
        for rows, shares in zip(lives.rows.T[..., None], lives.shares.T[..., None], strict=True):
            hazard += shares * lives.rating[:, None] * self._hazards.take(cells + rows * n_paths)
            if self.table.is_last_age.any():
                hazard += shares * self._last_age_hazards[years, rows]
        return hazard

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
        last = len(self.table.forces) - 1
        fatal = rng.standard_exponential((len(lives.rating), n_paths))
        years = np.zeros(fatal.shape, dtype=int)
        for power in reversed(range(last.bit_length())):
            later = np.minimum(years + 2**power, last)
            years = np.where(self._hazard_after(lives, later) <= fatal, later, years)
        start = self._hazard_after(lives, years)
        with np.errstate(divide="ignore"):
            lifetimes = years + (fatal - start) / (self._hazard_after(lives, years + 1) - start)
        return np.minimum(np.nan_to_num(lifetimes, posinf=np.inf), lives.years_left[:, None])


def _worth_of(worth: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The worth (path, life) of so many instalments, from that (count, life) of each number."""
    return np.take_along_axis(worth, np.minimum(counts, len(worth) - 1).astype(int), axis=0)


def _batches(streams: Streams, instalments: int) -> Iterator[Streams]:
    """Streams of one frequency and of similar ages, with about so many instalments in a year."""
    frequencies = streams.column("frequency")
    for frequency in np.unique(frequencies):
        alike = np.flatnonzero(frequencies == frequency)
        alike = alike[np.argsort(streams.lives[0].rows[alike, 0], kind="stable")]
        size = max(min(instalments, _INSTALMENTS_AT_ONCE) // frequency, 1)
        for rows in np.split(alike, range(size, len(alike), size)):
            yield streams[rows]
