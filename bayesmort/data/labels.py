"""The ways in which people write an age, an age group, a year or a period."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmort.data.dates import split_date
from bayesmort.data.vocabulary import LABEL_WORDS, plain, split_phrases, tags_in
from bayesmort.errors import is_number


class Group(NamedTuple):
    """A lower end and a width: infinite if open, NaN if a bare number leaves it unsaid."""

    start: int
    width: float = math.nan


# Numbers that can be taken for years without a header to say so.
CALENDAR = range(1500, 2300)
# 1990-04 may be a period, but 1989-04 is a month.
_FIRST_TO_SPAN_CENTURIES = 90

_FOOTNOTE = re.compile(r"\[(note ?\d+|[a-z])\]|\((p|e|r|provisional|revised)\)|\*+$")
_NUMBER = r"(\d{1,9})"
_BARE = re.compile(_NUMBER + r"(?:[.,]0{1,2})?")
_RANGE = re.compile(_NUMBER + r" ?(?:-|to?|\.\.|_) ?" + _NUMBER)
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
_YEAR_WITHIN = re.compile(r"(?<!\d)(?:1[5-9]|2[0-2])\d\d(?: ?[-/] ?(?:\d{4}|\d\d))?(?![.,]?\d)")
_SIGNS = {
    "unit": "",
    "over": "+",
    "under": "<",
    "to": "-",
    "below": "<",
    "one": "1",
    "infant": "< 1",
}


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
    return _number_or_range(text) or _age_in_words(_tidy(label))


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
    if match := re.fullmatch(r"([12])[,. '](\d{3})(e\+0?3)?", text):
        text = match[1] + match[2]  # a spreadsheet formatted the year as an amount
    if group := _number_or_range(_full_years(text).removesuffix("jj00")):
        return group
    group, rest = split_year(text)
    return group if tags_in(rest) <= {"filler", "year", "start", "middle", "end"} else None


def split_year(label: Any) -> tuple[Group | None, str]:
    """The one year or period in a name such as "Men 2020", and the rest of it without any date."""
    text = split_date(_tidy(label) if isinstance(label, str) else label)[1]
    if len(years_named := {*_YEAR_WITHIN.findall(text)}) != 1:
        return None, text
    return _number_or_range(_full_years(years_named.pop())), _YEAR_WITHIN.sub(" ", text).strip()


def _full_years(text: str) -> str:
    """1960-1964 for 1960-64 or 1960/64. In 2019-01 the 01 is a month, and not 2101."""
    if match := re.fullmatch(r"(\d\d)(\d\d) ?[-/] ?(\d\d)", text):
        wraps = match[3] < match[2]
        if wraps and "01" <= match[3] <= "12" and int(match[2]) < _FIRST_TO_SPAN_CENTURIES:
            return text
        return f"{match[1]}{match[2]}-{int(match[1]) + wraps}{match[3]}"
    return text.replace("/", "-")


def _age_in_words(text: str) -> Group | None:
    """Read "unter 1 Jahr", "De 5 a 9 años" or "Age at death, 90 years and over"."""
    before, comma, after = text.partition(",")
    text = after if comma and "age" in tags_in(before) else text
    parts = re.findall(r"[^\W\d_]+|\d+|[-+<]|(?<=\d)[.,](?=\d)|[^\w\s.,'\u2019/]", plain(text))
    signs = [_SIGNS.get(str(tag), word) for tag, word in split_phrases(parts, LABEL_WORDS)]
    # The hyphen of "1-Jährige" joins a word, while that of "100 -" opens the group.
    short = " ".join(filter(None, signs)).removesuffix(" -" if signs[-1:] == [""] else "")
    if match := re.fullmatch(rf"{_NUMBER} \+|([89]\d|1\d\d) -", short):
        return Group(int(match[1] or match[2]), math.inf)
    if match := re.fullmatch(rf"(?:{_NUMBER} (?:- )?)?< {_NUMBER}", short):
        start = int(match[1] or 0)
        return Group(start, int(match[2]) - start) if int(match[2]) > start else None
    return _number_or_range(short)


def _tidy(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).casefold()
    return " ".join(_FOOTNOTE.sub("", re.sub("[\u2010-\u2015\u2212]", "-", text)).split())


def _whole(label: Any) -> Group | None:
    if not is_number(label):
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
