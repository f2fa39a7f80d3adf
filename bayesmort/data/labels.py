"""The ways in which people write an age, an age group, a year or a period."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Group(NamedTuple):
    """A lower end and a width: infinite if open, NaN if a bare number leaves it unsaid."""

    start: int
    width: float = math.nan


_FOOTNOTE = re.compile(r"\[(note ?\d+|[a-z])\]|\((p|e|r|provisional|revised)\)|\*+$")
_NUMBER = r"(\d{1,9})"
_BARE = re.compile(_NUMBER + r"(?:[.,]0{1,2})?")
_RANGE = re.compile(_NUMBER + r" ?(?:-|to|\.\.|_) ?" + _NUMBER)
_HALF_OPEN = re.compile(r"\[" + _NUMBER + r"(?:\.0)? ?[,;] ?(\d{1,9}|inf)(?:\.0)?[)\[]")
_AGE_WORDS = re.compile(
    r"^(?:aged?|[xy])[ _]?(?=[\d<]|lt|ge|under)|(?<=[\d +])(?:years?|yrs?)( old)?"
)
_OPEN = re.compile(
    rf"{_NUMBER} ?(?:\+|plus|(?:and|or|&) ?(?:over|older|above|more|up))|(?:>=|≥|ge) ?{_NUMBER}"
)
_UNDER = re.compile(r"(?:<|under|less than|lt) ?" + _NUMBER)
_YEAR_WORDS = re.compile(r"^(?:mid|year|yr|population|pop|deaths|[xy])[ _-]?(?=\d)")
_DATE = re.compile(
    r"(\d{4})([-/.])\d\d?\2\d\d?(?:[ t]00:00(?::00)?)?|\d\d?([-/.])(?:\d\d?|[a-z]{3})\3(\d{4})"
)


def parse_age(label: Any) -> Group | None:
    """Read 60, "1-4", "<1", "110+", "90 and over" and the like; None if it is no age."""
    if isinstance(label, pd.Interval):
        label = str(label)
    if not isinstance(label, str):
        return _whole(label)
    text = " ".join(_AGE_WORDS.sub("", _tidy(label)).split())
    if match := _OPEN.fullmatch(text):
        return Group(int(match[1] or match[2]), math.inf)
    if match := _UNDER.fullmatch(text):
        return Group(0, int(match[1])) if int(match[1]) else None
    return _number_or_range(text)


def parse_year(label: Any) -> Group | None:
    """Read 2012, "1960-1964", "Mid-2012" or a date; None if it is no year."""
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    if isinstance(label, datetime.date | pd.Period):
        return None if pd.isna(label) else Group(label.year)
    if not isinstance(label, str):
        return _whole(label)
    text = _YEAR_WORDS.sub("", _tidy(label))
    if match := _DATE.fullmatch(text):
        return Group(int(match[1] or match[4]))
    if match := re.fullmatch(r"(\d\d)(\d\d) ?[-/] ?(\d\d)", text):
        century = int(match[1]) + (match[3] < match[2])
        text = f"{match[1]}{match[2]}-{century}{match[3]}"
    if match := re.fullmatch(r"([12])[,. '](\d{3})(e\+0?3)?", text):
        text = match[1] + match[2]  # a spreadsheet formatted the year as an amount
    return _number_or_range(text.replace("/", "-"))


def _tidy(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).casefold()
    return " ".join(_FOOTNOTE.sub("", re.sub("[\u2010-\u2015\u2212]", "-", text)).split())


def _whole(label: Any) -> Group | None:
    if isinstance(label, bool) or not isinstance(label, Real):
        return None
    value = float(label)
    return Group(int(value)) if 0 <= value < 1e9 and value.is_integer() else None


def _number_or_range(text: str) -> Group | None:
    if match := _BARE.fullmatch(text):
        return Group(int(match[1]))
    if match := _RANGE.fullmatch(text):
        width = float(match[2]) + 1 - int(match[1])
    elif match := _HALF_OPEN.fullmatch(text):
        width = float(match[2]) - int(match[1])
    else:
        return None
    return Group(int(match[1]), width) if width > 0 else None
