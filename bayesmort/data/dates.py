"""When in its year a population was counted."""

from __future__ import annotations

import datetime
import re
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.vocabulary import MONTHS, plain, tags_in


class Moment(IntEnum):
    """`MIDDLE` is also the mean of a year."""

    UNDATED = 0
    START = 1
    MIDDLE = 2
    END = 3
    OTHER = 4


_DAYS = {(1, 1): Moment.START, (31, 12): Moment.END, (30, 6): Moment.MIDDLE, (1, 7): Moment.MIDDLE}
_WHOLE_MONTHS = {1: Moment.START, 6: Moment.MIDDLE, 7: Moment.MIDDLE, 12: Moment.END}
_MONTHS = {name[:3]: number for name, number in reversed(MONTHS.items())} | MONTHS
_MONTH = rf"(?P<month>{'|'.join(sorted(_MONTHS, key=len, reverse=True))})(?![a-z])\.?"
_DAY = r"(?<!\d)(?P<day>\d\d?)(?!\d)(?:st|nd|rd|th|er|[o°.])?"
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?<=\d{4})[-/._](?P<month>\d\d?)[-/._](?P<day>\d\d?)(?!\d)(?:[ t]00:00(?::00)?)?",
        r"(?<![\d.])(?P<either>\d\d?)[-/._](?P<other>\d\d?)[-/._] ?(?=\d{4})",
        # Without a year, 1.1 may well be the number of a table.
        r"(?<![\d.])(?P<either>31|01|1(?=\.1\.(?:\)|$)))[./](?P<other>12|0?1)(?!\d)\.?",
        rf"{_DAY}[ _-]?(?:de |of )?{_MONTH}",
        rf"(?<![a-z]){_MONTH}[ _-]?{_DAY}",
    )
]


def split_date(label: Any) -> tuple[Moment, str]:
    """The moment that a label or title names, and its text without the day and month.

    Text with different dates, as in "1 January to 31 December", speaks of a whole year.
    """
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    if isinstance(label, datetime.date) and not pd.isna(label):
        return _DAYS.get((label.day, label.month), Moment.OTHER), str(label.year)
    text, moments = plain(label), set()
    if match := re.fullmatch(rf"{_MONTH}[ -]?(\d{{4}})", text):
        return _WHOLE_MONTHS.get(_MONTHS[match["month"]], Moment.OTHER), match[2]
    for pattern in _DATES if re.search(r"\d", text) else ():
        moments |= {_moment(match.groupdict()) for match in pattern.finditer(text)}
        text = pattern.sub(" ", text)
    tags = tags_in(text)
    moments |= {
        one for one in (Moment.START, Moment.MIDDLE, Moment.END) if one.name.lower() in tags
    }
    if len(moments) > 1:
        moments -= {Moment.OTHER}  # the day of publication
    return Moment.MIDDLE if len(moments) > 1 else max(moments, default=Moment.UNDATED), text


def _moment(parts: dict[str, str]) -> Moment:
    if "either" in parts:
        pair = int(parts["either"]), int(parts["other"])
        return _DAYS.get(pair) or _DAYS.get((pair[1], pair[0]), Moment.OTHER)
    month = _MONTHS.get(parts["month"]) or int(parts["month"])
    return _DAYS.get((int(parts["day"]), month), Moment.OTHER)
