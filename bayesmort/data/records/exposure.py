"""Exact central exposure and deaths, from spells cut at birthdays and at New Year."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesmort.data.grid import AMOUNTS
from bayesmort.data.limits import check_grid_size
from bayesmort.data.records.spells import INSTANT, Spells
from bayesmort.data.records.times import days_of
from bayesmort.errors import DataError

HALF_A_DAY = 0.5 / 365.25
# The number of days before 29 February.
_LEAP_DAY = 59


@dataclass(frozen=True, eq=False)
class Tally:
    """Arrays (population, age, year) by name, and the deaths that were given half a day."""

    arrays: dict[str, np.ndarray]
    ages: np.ndarray
    years: np.ndarray
    n_unexposed: int


class _Birthdays:
    """When in each calendar year the lives grow a year older."""

    def __init__(self, spells: Spells) -> None:
        self.year_of_birth = np.floor(spells.birth).astype(int)
        self._parts = np.stack([spells.birth % 1] * 2)
        if spells.by_day:
            days = days_of(spells.birth)
            day = (days - days.astype("datetime64[Y]")).astype(int)
            is_leap = _is_leap(self.year_of_birth)
            # In a common year, those born on 29 February have their birthday on 1 March.
            in_common = day - (is_leap & (day > _LEAP_DAY))
            in_leap = day + (~is_leap & (day >= _LEAP_DAY))
            self._parts = np.stack([in_common / 365, in_leap / 366])

    def within(self, lives: np.ndarray, years: np.ndarray) -> np.ndarray:
        return np.asarray(years + self._parts[_is_leap(years).astype(int), lives])

    def ages_at(self, lives: np.ndarray, times: np.ndarray) -> np.ndarray:
        years = np.floor(times).astype(int)
        return np.asarray(years - self.year_of_birth[lives] - (times < self.within(lives, years)))


def _is_leap(years: np.ndarray) -> np.ndarray:
    return np.asarray((years % 4 == 0) & ((years % 100 != 0) | (years % 400 == 0)))


def tally(
    spells: Spells,
    window: tuple[float, float],
    populations: np.ndarray,
    amounts: np.ndarray | None,
    by_year: bool,
) -> Tally:
    """Add up the spells within the window. Those of the population -1 are left out."""
    birthdays = _Birthdays(spells)
    start, end = np.maximum(spells.entry, window[0]), np.minimum(spells.exit, window[1])
    exposed = np.flatnonzero((end > start + 2 * INSTANT) & (populations >= 0))
    dead = np.flatnonzero(
        (spells.death > window[0]) & (spells.death < window[1]) & (populations >= 0)
    )
    if not exposed.size:
        raise DataError("No life was observed within the window. Check it against the records.")
    lives = np.r_[exposed, exposed, dead]
    times = np.r_[start[exposed] + INSTANT, end[exposed] - INSTANT, spells.death[dead]]
    ages, years = _span(birthdays.ages_at(lives, times)), _span(np.floor(times * by_year))
    shape = (int(populations.max()) + 1, len(ages), len(years))
    check_grid_size(dict(zip(("populations", "ages", "years"), shape, strict=True)))

    def add(totals: np.ndarray, lives: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> None:
        """Add to the cells of the lives at these times: by lives, amounts and their squares."""
        age, year = birthdays.ages_at(lives, times), np.floor(times * by_year).astype(int)
        cells = np.ravel_multi_index((populations[lives], age - ages[0], year - years[0]), shape)
        for total in totals:
            np.add.at(total, cells, sizes)
            sizes = sizes if amounts is None else sizes * amounts[lives]

    exposure, deaths = np.zeros((2, 1 if amounts is None else 3, np.prod(shape)))
    for lives, begins, ends in _pieces(birthdays, exposed, start, end):
        add(exposure, lives, (begins + ends) / 2, ends - begins)
    add(deaths, dead, spells.death[dead], np.ones(len(dead)))
    # A life that dies on the day that it enters a cell may be the only one there.
    is_unexposed = (deaths[0] > 0) & (exposure[0] == 0)
    exposure[:, is_unexposed] = HALF_A_DAY * deaths[:, is_unexposed]
    arrays = {"deaths": deaths[0], "exposure": exposure[0]}
    if amounts is not None:
        arrays |= dict(zip(AMOUNTS, (deaths[1], exposure[1], exposure[2]), strict=True))
    arrays = {name: values.reshape(shape) for name, values in arrays.items()}
    return Tally(arrays, ages, years, int(deaths[0, is_unexposed].sum()))


def _span(numbers: np.ndarray) -> np.ndarray:
    return np.arange(int(numbers.min()), int(numbers.max()) + 1)


def _pieces(
    birthdays: _Birthdays, lives: np.ndarray, start: np.ndarray, end: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The lives, starts and ends of parts of spells that each lie within one age and one year."""
    years = np.floor(start[lives]).astype(int)
    while lives.size:
        first, last = np.maximum(start[lives], years), np.minimum(end[lives], years + 1)
        birthday = np.clip(birthdays.within(lives, years), first, last)
        for begins, ends in ((first, birthday), (birthday, last)):
            is_real = ends > begins + 2 * INSTANT
            yield lives[is_real], begins[is_real], ends[is_real]
        goes_on = end[lives] > years + 1
        lives, years = lives[goes_on], years[goes_on] + 1
