"""The spells during which lives were observed, checked row by row."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.labels import CALENDAR
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import as_text
from bayesmort.data.records.columns import Column
from bayesmort.data.records.times import A_DAY, Times, days_of, decimal_years, read_times
from bayesmort.errors import ArgumentError

# Times that differ by less than this many years are the same.
INSTANT = 1e-9
_OLDEST_AGE = 125
_FEWEST_TO_JUDGE = 10
_A_MONTH = 31 / 365
_FLAGS = dict.fromkeys(
    ["1", "true", "t", "yes", "y", "dead", "died", "death", "deceased", "d"], True
)
_FLAGS |= dict.fromkeys(["0", "false", "f", "no", "n", "alive", "censored", "a"], False)
_KINDS = {"date": "dates", "year": "years", "age": "ages"}


@dataclass(frozen=True, eq=False)
class Spells:
    """Times in decimal years, or in ages where nothing is dated and `birth` is 0.

    `death` is an instant within the day or the year of age in which the life died, or NaN. With
    `by_day`, birthdays follow the calendar, and otherwise they come a whole year apart.
    """

    birth: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    death: np.ndarray
    by_day: bool


def read_window(window: Any, day_first: bool | None) -> tuple[float, float]:
    """The times at which a study starts and ends. A whole year or a day counts in full."""
    if window is None:
        return -math.inf, math.inf
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise ArgumentError(
            "window must be a pair (first, last) of years or dates, such as (2015, 2019) or "
            f'("2015-04-01", "2020-03-31"); got {window!r}.'
        )
    # Both are read together, so that one date can show the other's order of day and month.
    columns = [
        Column.of("window", pd.Series([end]), lambda _: "The study", False) for end in window
    ]
    ends = []
    for is_last, times in enumerate(read_times(columns, day_first, ReadOptions(), [])):
        time = float(times.years[0])
        if math.isnan(time):
            time = math.inf if is_last else -math.inf
        elif times.kind == "age" or time >= CALENDAR.stop:
            raise ArgumentError(
                f"window is in calendar years or dates; got {window!r}. For ages, select them "
                "afterwards with data.select(ages=...)."
            )
        elif is_last and times.kind == "date":
            time = float(decimal_years(days_of(times.years) + A_DAY)[0])
        elif is_last and time.is_integer():
            time += 1
        ends.append(time)
    if ends[0] >= ends[1]:
        raise ArgumentError(f"window={window!r} must be in the order (first, last).")
    return ends[0], ends[1]


def death_flags(died: Column) -> np.ndarray | None:
    """Whether each spell ends in death. None if the column holds the times of death instead."""
    if died.values.dtype.kind == "M":
        return None
    words = [as_text(value).casefold().removesuffix(".0") for value in died.values.tolist()]
    flags = [_FLAGS.get(word) for word in words]
    if set(flags) == {None} and any(map(str.isdigit, words[0])):
        return None
    died.refuse_values(
        np.array([flag is None for flag in flags], dtype=bool),
        "does not say whether the life died. Write 1 or 0, or give the dates of death",
    )
    if False in flags:
        died.refuse(died.is_blank, "is missing. Write 1 for a death, and 0 for any other exit")
    return died.by_row(np.array(flags, dtype=bool), False)


def checked_spells(
    birth: Times | None,
    entry: Times,
    leaving: Times,
    died: Times | np.ndarray,
    window: tuple[float, float],
    notes: list[str],
) -> Spells:
    """Whole spells, before any window. A blank exit is a life that is there at the window's end."""
    born = _births(birth, entry, leaving)
    entry.column.refuse(np.isnan(entry.years), "is missing")
    start, end = (_on_one_clock(times, born) for times in (entry, leaving))
    if birth is not None:
        entry.column.refuse(start < born, lambda row: f"is before {birth.column.shown(row)}")
    ending, is_dead = leaving, died
    if isinstance(died, Times):
        if birth is None and died.kind != "age":
            raise ArgumentError(f"{died.column.name} holds {_KINDS[died.kind]}, which need birth=.")
        time_of_death = _on_one_clock(died, born)
        died.column.refuse(
            time_of_death < start, lambda row: f"is before {entry.column.shown(row)}"
        )
        # A life that left before it died was no longer observed.
        is_dead = time_of_death <= np.where(np.isnan(end), np.inf, end + INSTANT)
        is_near = (time_of_death < end + _A_MONTH) & ~is_dead
        if birth is not None:
            is_near &= (time_of_death >= window[0]) & (time_of_death < window[1])
        _note_uncounted_deaths(died, born + 1j * time_of_death, is_near, is_dead, notes)
        ending, end = died, np.where(is_dead, time_of_death, end)
    assert isinstance(is_dead, np.ndarray)
    leaving.column.refuse(np.isnan(end) & is_dead, "is missing, though the life died")
    if birth is None or math.isinf(window[1]):
        advice = "" if birth is None else ". If the life is still there, end the study with window="
        leaving.column.refuse(np.isnan(end), f"is missing{advice}")
    leaving.column.refuse(end < start - INSTANT, lambda row: f"is before {entry.column.shown(row)}")
    end = np.where(np.isnan(end), np.inf, end)
    ages = np.minimum(end, np.inf if birth is None else window[1]) - born
    leaving.column.refuse(
        (ages > _OLDEST_AGE) & (start < window[1]),
        lambda row: (
            f"leaves the life in the study at age {ages[row]:.0f}. Check its birth and whether it "
            "died, or end the study with window="
        ),
    )
    for times in (birth, leaving):
        _note_whole_years(times, notes)
    # A date stands for its whole day. A death at an exact age or year ends the one before.
    is_after = (ending.kind == "date") | (end < start + INSTANT)
    death = np.where(is_dead, end + np.where(is_after, INSTANT, -INSTANT), np.nan)
    by_day = birth is not None and {birth.kind, entry.kind, ending.kind} == {"date"}
    return Spells(born, start, end, death, by_day)


def _births(birth: Times | None, *others: Times) -> np.ndarray:
    if birth is None:
        for times in others:
            if times.kind != "age":
                raise ArgumentError(
                    f"{times.column.name} holds {_KINDS[times.kind]}, so ages need a birth. Name "
                    "that column with birth=."
                )
        return np.zeros(len(others[0].years))
    birth.column.refuse(np.isnan(birth.years), "is missing")
    birth.column.refuse(np.full(len(birth.years), birth.kind == "age"), "is no date or year")
    return birth.years


def _on_one_clock(times: Times, born: np.ndarray) -> np.ndarray:
    return times.years + born if times.kind == "age" else times.years


def _note_uncounted_deaths(
    died: Times, lives: np.ndarray, is_near: np.ndarray, is_dead: np.ndarray, notes: list[str]
) -> None:
    """Some registers end a pension on the day before the death, or at its last payment.

    `lives` pairs each birth with its death, since a later spell of the life may count that death.
    """
    if is_near.any() and (count := np.setdiff1d(lives[is_near], lives[is_dead]).size):
        notes.append(
            f"Deaths in the month after the exit are not counted ({count:,} in all). If those "
            f"lives left by dying, copy {died.column.name} into their exit."
        )


def _note_whole_years(times: Times | None, notes: list[str]) -> None:
    if times is None or times.kind == "date":
        return
    known = times.years[~np.isnan(times.years)]
    if len(known) >= _FEWEST_TO_JUDGE and (known % 1 == 0).all():
        moment = "a birthday" if times.kind == "age" else "1 January"
        notes.append(
            f"{times.column.name} holds only whole {_KINDS[times.kind]}, and each is taken as "
            f"exactly {moment}. If they were rounded down, add 0.5 to them."
        )


def check_lives(life: Column, spells: Spells, codes: np.ndarray) -> None:
    """Refuse spells of one life that overlap, follow its death or differ in its birth.

    `codes` number the life of each row.
    """
    life.refuse(codes < 0, "is missing")
    order = np.lexsort((spells.exit, spells.entry, codes))
    is_same = codes[order[1:]] == codes[order[:-1]]
    earlier = np.full(len(order), -1)
    earlier[order[1:][is_same]] = order[:-1][is_same]

    def described(cause: str, row: int) -> str:
        return f"{cause} ({life.place(earlier[row])}). Correct or drop one of the two rows"

    for is_wrong, cause in (
        (abs(spells.birth - spells.birth[earlier]) > INSTANT, "has another birth elsewhere"),
        (spells.entry < spells.exit[earlier] - INSTANT, "is already being observed"),
        (~np.isnan(spells.death[earlier]), "has already died"),
    ):
        life.refuse(is_wrong & (earlier >= 0), partial(described, cause))
