"""Dates, decimal years and ages, as people write them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesmort.data.labels import CALENDAR
from bayesmort.data.limits import MAX_AGE
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import as_text
from bayesmort.data.records.columns import Column
from bayesmort.data.vocabulary import MONTHS, plain
from bayesmort.errors import DataError

Kind = Literal["date", "year", "age"]

A_DAY, A_YEAR = np.timedelta64(1, "D"), np.timedelta64(1, "Y")
_CLOCK = re.compile(r"[\st:]\d\d?:\d\d.*")
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b")
_PARTS = re.compile(r"\d+|[a-z]+")
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d*")
_COMPACT_DATE = re.compile(r"\d{8}")
_SHORT_MONTHS = {name[:3]: number for name, number in reversed(MONTHS.items())}
_MONTH_NUMBERS = _SHORT_MONTHS | {"sept": 9} | MONTHS
# What `_date_parts` gives for text that is no date, and for a date with a year of two digits.
_NO_DATE, _NO_CENTURY = (0, 0, 0, 0), (-1, 0, 0, 0)


@dataclass(frozen=True, eq=False)
class Times:
    """A column as decimal years or ages for each row, with NaN for blanks.

    A date is the start of its day, and each day is an equal part of its calendar year.
    """

    column: Column
    kind: Kind
    years: np.ndarray


def decimal_years(days: np.ndarray) -> np.ndarray:
    years = days.astype("datetime64[Y]")
    start, end = years.astype("datetime64[D]"), (years + A_YEAR).astype("datetime64[D]")
    return np.asarray(years.astype(int) + 1970 + (days - start) / (end - start))


def days_of(years: np.ndarray) -> np.ndarray:
    """Invert `decimal_years`."""
    whole = (np.floor(years).astype(int) - 1970).astype("datetime64[Y]")
    start, end = whole.astype("datetime64[D]"), (whole + A_YEAR).astype("datetime64[D]")
    return np.asarray(start + np.rint(years % 1 * (end - start).astype(int)).astype(int) * A_DAY)


def read_times(
    columns: Sequence[Column],
    day_first: bool | None,
    options: ReadOptions,
    notes: list[str],
    separator: str = "",
) -> list[Times]:
    """Each column's times. All their dates have the day and the month in one order."""
    parts = {column: _parts_of(column) for column in columns if _holds_dates(column)}
    if day_first is None:
        day_first = _is_day_first(parts)
    times = []
    for column in columns:
        if column in parts:
            years = decimal_years(_days(column, parts[column], day_first))
            times.append(Times(column, "date", column.by_row(years, np.nan)))
        else:
            numbers = column.numbers(options, notes, separator)
            times.append(Times(column, _kind_of(column, numbers), column.by_row(numbers, np.nan)))
    return times


def _holds_dates(column: Column) -> bool:
    """Whether most of its first values are dates, so that a stray one is refused for what it is."""
    sample = [as_text(value) for value in column.values[:25].tolist()]
    are_dates = [bool(_COMPACT_DATE.fullmatch(t)) or not _NUMBER.fullmatch(t) for t in sample]
    return column.values.dtype.kind == "M" or 2 * sum(are_dates) > len(sample)


def _kind_of(column: Column, numbers: np.ndarray) -> Kind:
    is_year = (numbers >= CALENDAR.start) & (numbers < 10_000)
    is_age = (numbers >= 0) & (numbers <= MAX_AGE)
    column.refuse_values(
        ~is_year & ~is_age,
        "is no age, year or date. If it is a spreadsheet's count of days, format it as a date",
    )
    if column.by_row(is_year, False).sum() > column.by_row(is_age, False).sum():
        column.refuse_values(is_age, "is an age, among years. Write the whole column in one way")
        return "year"
    column.refuse_values(is_year, "is a year, among ages. Write the whole column in one way")
    return "age"


def _parts_of(column: Column) -> np.ndarray:
    """For each distinct value: the year, the month, the day, and whether those two may swap."""
    values = column.values
    if values.dtype.kind == "M":
        days = values.astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        years, month = np.divmod(months.astype(int), 12)
        day = (days - months).astype(int)
        return np.column_stack([years + 1970, month + 1, day + 1, np.zeros_like(day)])
    parts = np.array([_date_parts(value) for value in values.tolist()], dtype=int)
    column.refuse_values(parts[:, 0] < 0, "does not give the century. Write years in four digits")
    # In 27031950, the century stands where the month should.
    column.refuse_values(
        np.isin(parts[:, 1], (18, 19, 20)) & (parts[:, 3] == 0),
        "is not in the order year, month, day. Write it as 19500327, 1950-03-27 or 27/03/1950",
    )
    column.refuse_values(
        parts[:, 0] == 0, "is not a date. Write it as 1950-03-27, 27/03/1950 or 27 March 1950"
    )
    return parts


def _date_parts(value: object) -> tuple[int, int, int, int]:
    if isinstance(value, datetime.date):
        return value.year, value.month, value.day, 0
    text = plain(as_text(value)[:60])
    if _COMPACT_DATE.fullmatch(text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    words = _PARTS.findall(_FILLERS.sub(" ", _CLOCK.sub("", text)))
    numbers = [word for word in words if word.isdecimal() and len(word) <= 4]
    named = [_MONTH_NUMBERS[word] for word in words if word in _MONTH_NUMBERS]
    if len(words) != 3 or len(numbers) + len(named) != 3 or len(named) > 1:
        return _NO_DATE
    if len(numbers[0]) == 4:
        year, *rest = map(int, numbers)
    elif len(numbers[-1]) == 4:
        *rest, year = map(int, numbers)
    else:
        return _NO_CENTURY
    month, day = *named, *rest
    return year, month, day, int(not named and len(numbers[0]) < 4)


def _is_day_first(parts: dict[Column, np.ndarray]) -> bool:
    """The order that the dates themselves show, or a refusal if it matters and they do not."""
    examples: dict[bool, str] = {}
    for column, values in parts.items():
        _, first, second, may_swap = values.T
        for day_first, day, month in ((True, first, second), (False, second, first)):
            telling = column.by_row((may_swap == 1) & (day > 12) & (month <= 12), False)
            if telling.any() and day_first not in examples:
                row = int(telling.argmax())
                examples[day_first] = f"{column.place(row)} has {column.shown(row)}"
    if len(examples) > 1:
        raise DataError(
            f"{examples[True]}, with the day first. {examples[False]}, with the month first. "
            "Write all dates in one way."
        )
    if not examples:
        for column, values in parts.items():
            _, first, second, may_swap = values.T
            column.refuse_values(
                (may_swap == 1) & (first != second) & (first <= 12),
                "may have the day or the month first, and no other date tells which. Pass "
                "day_first=True or day_first=False",
            )
    return True in examples


def _days(column: Column, parts: np.ndarray, day_first: bool) -> np.ndarray:
    year, first, second, may_swap = parts.T
    is_swapped = (may_swap == 1) & day_first
    month, day = np.where(is_swapped, [second, first], [first, second])
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1) * A_DAY
    is_real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    order = f", with the {'day' if day_first else 'month'} first" * bool(may_swap.any())
    column.refuse_values(~is_real | (year < CALENDAR.start), f"is no day of the calendar{order}")
    return np.asarray(days)
