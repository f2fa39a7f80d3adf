"""What every reader makes of its files: lists of cells, by quantity, sex and population."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesmort.data import limits
from bayesmort.data.axis import EXAMPLES, PARSERS
from bayesmort.data.dates import Moment
from bayesmort.data.labels import Group
from bayesmort.data.readers.sheets import Sheet, as_text
from bayesmort.data.vocabulary import LABEL_WORDS, key, tag_of, tags_in
from bayesmort.errors import DataError, LimitError

# A group is coded as one integer, so that cells can be sorted and matched in bulk.
_START, _OPEN = 2**32, 2**31
# `OLDEST` is an open group that does not say where it begins, as Eurostat's Y_OPEN.
TOTAL, UNKNOWN, INVALID, OLDEST = -1, -2, -3, -4

# Counts of people enter as the population at the start of a year and that at its end.
AT_START, AT_END = "population_at_start", "population_at_end"
WORDS = {
    "deaths": "deaths",
    "exposure": "exposures",
    "death_rates": "rates",
    "death_probabilities": "probabilities",
    "survivors": "survivors",
    "deaths_high": "deaths",
    "weights": "weights",
    "people": "populations",
    AT_START: "populations",
    AT_END: "populations",
}
_MOST_COMBINATIONS = 2**62
_ARRAYS = ("ages", "years", "values", "lines", "moments")


@dataclass(frozen=True, eq=False)
class Cells:
    """Values with the coded age and year of each, and the line of the sheet that it came from.

    `moments` holds the `Moment` of all cells or of each. `dated_by` says what gave it: the
    "labels" of the years, "words" in a header or title, or the publisher's "format". `segments`
    has each cell's label under the columns that are added over or kept apart.
    """

    sheet: Sheet
    ages: np.ndarray
    years: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    moments: Any = Moment.UNDATED
    dated_by: Literal["labels", "words", "format"] = "format"
    segments: Mapping[str, pd.Categorical] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "moments", np.broadcast_to(np.int8(self.moments), self.ages.shape))

    def __getitem__(self, keep: np.ndarray) -> Cells:
        arrays = {name: getattr(self, name)[keep] for name in _ARRAYS}
        segments = {name: labels[keep] for name, labels in self.segments.items()}
        return replace(self, segments=segments, **arrays)

    def __len__(self) -> int:
        return len(self.values)

    def shifted(self, years: int) -> Cells:
        kept = self[self.years >= max(0, -years * _START)]
        return replace(kept, years=kept.years + years * _START)

    def with_oldest_placed(self) -> Cells:
        """`OLDEST` begins after the highest age that its year has; alone, it says nothing."""
        if not (self.ages == OLDEST).any():
            return self
        cells = self[~np.isnan(self.values)]
        ages = cells.ages.copy()
        for year in np.unique(cells.years[ages == OLDEST]):
            in_year = cells.years == year
            if (highest := ages[in_year].max()) >= 0:
                start, width = decode(highest)
                after = start + (int(width) if np.isfinite(width) else 1)
                ages[in_year & (ages == OLDEST)] = encode(Group(after, np.inf))
        return replace(cells, ages=ages)[ages != OLDEST]


@dataclass(frozen=True, eq=False)
class Series:
    """One quantity of one sex and population. `load(notes)` reads it, once it has been chosen.

    `quantity` is a key of `WORDS`. `found_in` tells the user which column or sheet it is, and
    `place_column` which column names its population.
    """

    quantity: str
    origin: str
    found_in: str
    load: Callable[[list[str]], Cells]
    sex: str | None = None
    population: str | None = None
    aliases: tuple[str, ...] = ()
    place_column: str = ""


def origin_of(series: Sequence[Series]) -> str:
    origins = list(dict.fromkeys(one.origin for one in series))
    if len(origins) > 2:
        origins = list(dict.fromkeys(origin.split(", sheet ")[0] for origin in origins))
    return " and ".join(origins[:2]) + (f" and {len(origins) - 2} more" if origins[2:] else "")


def concatenated(parts: Sequence[Cells]) -> Cells:
    """All the cells, with the first part's sheet and the segments that every part has."""
    if len(parts) == 1:
        return parts[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS
    }
    segments = {
        name: all_labels(parts, name)
        for name in parts[0].segments
        if all(name in part.segments for part in parts)
    }
    return replace(parts[0], segments=segments, **arrays)


def combinations(labels: Sequence[Any]) -> np.ndarray:
    """A number for each combination of labels, from 0 in the order that they first occur."""
    group, size = np.zeros(len(labels[0]), dtype=np.int64), 1
    for column in labels:
        is_coded = isinstance(column, pd.Categorical)
        index, distinct = (column.codes, column.categories) if is_coded else pd.factorize(column)
        if size * len(distinct) >= _MOST_COMBINATIONS:
            group, size = pd.factorize(group)[0], len(group)
        group *= len(distinct)
        group += index
        size *= len(distinct)
    return pd.factorize(group)[0]


def all_labels(parts: Sequence[Cells], name: str) -> pd.Categorical:
    labels: list[str] = []
    positions = []
    for part in parts:
        positions.append(part.segments[name].codes.astype(int) + len(labels))
        labels.extend(part.segments[name].categories)
    return as_segments(labels, np.concatenate(positions))


def as_segments(labels: Sequence[str] | np.ndarray, index: np.ndarray) -> pd.Categorical:
    """The labels at these positions, coded so that millions can be compared at once."""
    codes, distinct = factorize(labels)
    return pd.Categorical.from_codes(codes[index], pd.Index(distinct, dtype=object))


def first_of_each(group: np.ndarray) -> np.ndarray:
    """Where each of the numbers that `combinations` gives first occurs."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))


def encode(group: Group) -> int:
    start, width = group
    return start * _START + (0 if math.isnan(width) else int(min(width, _OPEN)))


def decode(code: int) -> Group:
    start, width = divmod(int(code), _START)
    return Group(start, {0: math.nan, _OPEN: math.inf}.get(width, float(width)))


def starts_of(codes: np.ndarray) -> np.ndarray:
    return codes // _START


def are_open(codes: np.ndarray) -> np.ndarray:
    return codes % _START == _OPEN


def with_widths(codes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The same lower ends with other widths, which may be infinite, or NaN to keep the old."""
    coded = starts_of(codes) * _START + np.minimum(np.nan_to_num(widths), _OPEN).astype(np.int64)
    return np.where((codes < 0) | np.isnan(widths), codes, coded)


def recentred(codes: np.ndarray, width: int) -> np.ndarray:
    """Periods of that width. A longer one keeps its middle, and any other its start."""
    excess = np.maximum(codes % _START - width, 0) * ~are_open(codes)
    return np.where(codes < 0, codes, (starts_of(codes) + excess // 2) * _START + width)


def code_label(name: str, label: Any) -> int:
    """The code of an age or a year, or `TOTAL`, `UNKNOWN` or `INVALID`."""
    if isinstance(label, str) and len(label) > 60:
        return INVALID
    if (group := PARSERS[name](label)) is not None:
        return encode(group)
    # "Age at death, all ages" is known by the words beside the name of the column.
    tags = tags_in(label) - {name, "filler", "deaths"}
    if tag_of(label) == "total" or (tags == {"total"} and "age" in tags_in(label)):
        return TOTAL
    if name == "age" and LABEL_WORDS.get(key(label)) == "open":
        return OLDEST
    return UNKNOWN if name == "age" and tags == {"unknown"} else INVALID


def code_labels(name: str, labels: Sequence[Any] | np.ndarray) -> np.ndarray:
    index, distinct = factorize(labels)
    return np.array([code_label(name, label) for label in distinct], dtype=np.int64)[index]


def factorize(labels: Sequence[Any] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of each label among the distinct ones, and those."""
    cells = np.asarray(labels, dtype=object)
    try:
        index, distinct = pd.factorize(cells)
        # Looking for NaN takes as long again, and sheets seldom hold one.
        return (
            pd.factorize(cells, use_na_sentinel=False) if (index < 0).any() else (index, distinct)
        )
    except TypeError:
        return factorize([str(cell) for cell in cells])


def check_labels(name: str, codes: np.ndarray, labels: Any, place: Callable[[int], str]) -> None:
    """Refuse a label that is not understood or is past the limits."""
    highest = limits.MAX_AGE if name == "age" else limits.MAX_YEAR
    bad = (codes == INVALID) | (starts_of(codes) > highest)
    if not bad.any():
        return
    index = int(bad.argmax())
    label = as_text(labels[index])[:40]
    if codes[index] != INVALID:
        raise LimitError(
            f"{place(index)}: the {name} {label} is past the limit of {highest}. Correct it, or "
            f"if this is another column name the right one with {name}=."
        )
    if not label:
        raise DataError(
            f"{place(index)} has no {name}. Fill it in on every row, or leave such rows out with "
            f"meanings={{{name!r}: {{'': '{'unknown' if name == 'age' else 'total'}'}}}}."
        )
    is_date = name == "age" and re.search(r"\d{4}-\d\d-\d\d|\d-[A-Za-z]{3}|[a-z]{2}-\d", label)
    hint = " A spreadsheet may have turned a group such as 1-4 into a date." if is_date else ""
    if name == "year" and re.fullmatch(r"\d{4}(\W?[QKTHMW]\d\d?|[-/.]\d\d)", label):
        hint = " If it is a month, a week or a quarter, add the deaths up to years first."
    raise DataError(
        f"{place(index)}: {label!r} is not {'an' if name == 'age' else 'a'} {name}.{hint} Say "
        f"which it is with meanings={{{label!r}: ...}}, as a whole number or a group such as "
        f"{EXAMPLES[name]}; 'total' leaves its rows out."
    )


def read_labels(name: str, labels: Any, place: Callable[[int], str]) -> np.ndarray:
    codes = code_labels(name, labels)
    check_labels(name, codes, labels, place)
    return codes


def read_widths(labels: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    """A column of widths, in which -1 and infinity mean an open group and a blank says nothing."""
    index, distinct = factorize(labels)
    widths = []
    for number, text in enumerate(
        as_text(label).casefold().replace("\u2212", "-") for label in distinct
    ):
        if text in ("-1", "-1.0", "inf", "+", "", "na"):
            widths.append(math.nan if text in ("", "na") else math.inf)
        elif match := re.fullmatch(r"([1-9]\d{0,2})(?:[.,]0+)?", text):
            widths.append(float(match[1]))
        else:
            raise DataError(
                f"{place(int((index == number).argmax()))}: {text[:40]!r} is not the width of a "
                "group. Write a whole number, or -1 for an open group."
            )
    return np.array(widths)[index]
