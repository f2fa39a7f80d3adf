"""Cells as numbers, with decimal commas, thousands separators and marks for missing values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from bayesmort.data.limits import MAX_VALUE
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import as_text
from bayesmort.errors import DataError

# A dash is not here: some offices write it for zero, others for unknown.
_MISSING = {
    "",
    ".",
    "..",
    "...",
    "…",
    ":",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
}
_MISSING |= {"[x]", "[z]", "[c]", "\\n", "not applicable", "not available"}
_SUPPRESSED = re.compile(r"suppressed|confidential|< ?(\d+)|\*+", re.IGNORECASE)
_RANGE = re.compile(r"(<|<=|≤|(\d{1,2}) ?[-\u2013]) ?(\d{1,3})")
_MOST_CELLS_LISTED = 10
_NOT_PLAIN = re.compile(r"[^0-9.\n]")
_SURELY_A_POINT = re.compile(r"\.\d\d?$|\.\d{4}|\d{4}\.|^0\.", re.MULTILINE)
_SYNTAX = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}([{other} '\u2019])(?:\d{{2,3}}\1)*\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:e[-+]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}


def parse_numbers(
    cells: np.ndarray,
    place: Callable[[int], str],
    options: ReadOptions,
    notes: list[str],
    separator: str = "",
    quantities: int = 1,
    signed: bool = False,
) -> np.ndarray:
    """Floats with NaN for missing cells. `place` describes a cell from its flat index.

    All the cells share one decimal mark. It is `options.decimal`, or else the one that they show.
    `quantities` is the number of columns, if these hold different things. Only `signed` figures
    may be negative.
    """
    flat = cells.ravel().tolist()
    plain = [_plain_numbers(flat[column::quantities], options) for column in range(quantities)]
    if len(quick := [column for column in plain if column is not None]) == quantities:
        values = np.column_stack(quick).ravel()
    else:
        readings, telling = _read_all(flat, place, options)
        values = readings[
            options.decimal
            or _decimal_mark(flat, readings, telling, place, notes, separator, quantities)
        ]
    if options.missing is not None or options.suppressed_counts is not None:
        marks = dict.fromkeys(flat[index] for index in np.flatnonzero(np.isnan(values)))
        notes += [*filter(None, (_note_on(as_text(mark), options) for mark in marks))][:1]
    bad = (np.abs(values) > MAX_VALUE) | ((values < 0) & (not signed))
    if bad.sum() > max(1, np.isfinite(values).sum() / 2) and len(set(values[bad])) > 1:
        raise DataError(
            f"{place(int(bad.argmax()))}: most figures are negative or too large. If they are "
            "logarithms of rates, convert them to rates."
        )
    if bad.any():
        index = int(bad.argmax())
        text = as_text(flat[index])
        raise DataError(
            f"{place(index)}: {text[:40]} is {'negative' if values[index] < 0 else 'too large'}. "
            f"Correct it, or if it is a code for a missing value pass "
            f"{_declaration('missing', text, options)}."
        )
    return values.reshape(cells.shape)


def _note_on(mark: str, options: ReadOptions) -> str | None:
    """What is lost if a mark says one thing of a count and the options another."""
    is_declared = mark.casefold() in {one.strip().casefold() for one in options.listed("missing")}
    stated = _stated_range(mark)
    hides = stated or _SUPPRESSED.fullmatch(mark)
    if options.suppressed_counts is None:
        is_lost = is_declared and hides
        return f"{mark!r} counts as missing. {_suppression_advice(mark)}" if is_lost else None
    least, most = options.suppressed_counts
    taken = f"A count of deaths marked {mark!r} is taken to be from {least} to {most}"
    if stated and stated[1] != most:
        return f"{taken}, though the mark suggests suppressed_counts={stated}."
    if mark and is_declared and not hides:
        return f"{taken} too. If it could be of any size, drop its cell with data.with_weights."
    return None


def _stated_range(mark: str) -> tuple[int, int] | None:
    """The counts that a mark such as "<10" or "1-4" stands for."""
    if not (match := _RANGE.fullmatch(mark)):
        return None
    least, most = int(match[2] or 0), int(match[3]) - (match[1] == "<")
    return (least, most) if least <= most else None


def _plain_numbers(flat: list[Any], options: ReadOptions) -> np.ndarray | None:
    """The quick way, for floats, or text with nothing but digits and unmistakable points."""
    if options.missing is not None or options.zero is not None:
        return None
    try:
        if set(map(type, flat)) <= {float, int}:
            return np.array(flat, dtype=float)
        text = "\n".join(flat)
        has_point = options.decimal == "." or (not options.decimal and _SURELY_A_POINT.search(text))
        if _NOT_PLAIN.search(text) or ("." in text and not has_point):
            return None
        if "" in flat or "." in flat:
            flat = [np.nan if cell in ("", ".") else cell for cell in flat]
        return np.fromiter(map(float, flat), float, len(flat))
    except (TypeError, ValueError, OverflowError):
        return None


def _read_all(
    flat: list[Any], place: Callable[[int], str], options: ReadOptions
) -> tuple[dict[str, np.ndarray], dict[str, list[int]]]:
    """For each decimal mark, the values under it and the cells that it alone explains."""
    declared = {mark.strip().casefold() for mark in options.listed("missing")}
    missing = _MISSING | declared
    zeros = {mark.strip().casefold() for mark in options.listed("zero")}
    readings = {mark: np.full(len(flat), np.nan) for mark in _SYNTAX}
    telling: dict[str, list[int]] = {mark: [] for mark in _SYNTAX}
    for index, cell in enumerate(flat):
        if zeros and as_text(cell).casefold() in zeros:
            readings["."][index] = readings[","][index] = 0.0
        elif isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            if not (declared and as_text(cell) in declared):
                readings["."][index] = readings[","][index] = _as_float(cell)
        elif (text := str(cell)).casefold() not in missing:
            if options.suppressed_counts is not None and _SUPPRESSED.fullmatch(text):
                continue
            value_by_mark = _read_both_ways(text)
            if not value_by_mark or (options.decimal and options.decimal not in value_by_mark):
                raise _not_a_number(place(index), text, bool(value_by_mark), options)
            for mark, value in value_by_mark.items():
                readings[mark][index] = value
                if len(value_by_mark) == 1:
                    telling[mark].append(index)
    return readings, telling


def _as_float(number: Any) -> float:
    """A whole number past the range of floats is refused later, as any that is too large."""
    return float(
        min(max(number, -10 * MAX_VALUE), 10 * MAX_VALUE) if isinstance(number, int) else number
    )


def _decimal_mark(
    flat: list[Any],
    readings: dict[str, np.ndarray],
    telling: dict[str, list[int]],
    place: Callable[[int], str],
    notes: list[str],
    separator: str,
    quantities: int,
) -> str:
    if all(telling.values()):
        point, comma = telling["."][0], telling[","][0]
        rare, usual = sorted(telling, key=lambda mark: len(telling[mark]))
        strays = dict.fromkeys(flat[index] for index in telling[rare])
        swap = str.maketrans(rare + usual, usual + rare)
        rewritten = {cell: cell.translate(swap) for cell in strays}
        call = f", or pass meanings={{...: {rewritten!r}}} with their column's name for the dots"
        raise DataError(
            f"{place(comma)} has {flat[comma]!r}, as with decimal commas, but {place(point)} has "
            f"{flat[point]!r}, as with decimal points. Write all numbers in one way"
            f"{call * (len(strays) <= _MOST_CELLS_LISTED)}."
        )
    mark = "," if telling[","] else "."
    # Another column may show that 1,234 is a thousand, but not that it is a fraction: counts are
    # often formatted apart from exposures.
    sure_columns = {index % quantities for index in telling[mark]}
    differ = np.flatnonzero((readings["."] != readings[","]) & ~np.isnan(readings[mark]))
    unsure = [index for index in differ.tolist() if index % quantities not in sure_columns]
    doubtful = [index for index in unsure if mark in flat[index]]
    if not doubtful and (sure_columns or not unsure):
        return mark
    index = (doubtful or unsure)[0]
    as_point, as_comma = readings["."][index], readings[","][index]
    if doubtful or separator != ",":
        raise DataError(
            f"{place(index)}: {flat[index]!r} could be {as_point:g} or {as_comma:g}, and the "
            'numbers around it do not tell which. Pass decimal="." for the first or decimal="," '
            "for the second."
        )
    notes.append(
        f'Commas separate the columns, so {flat[index]!r} is read as {as_point:g}; decimal="." '
        'confirms that and decimal="," changes it.'
    )
    return mark


def _read_both_ways(text: str) -> dict[str, float]:
    """The value under each decimal mark that can explain the text."""
    if not text.isascii():
        # Only spaces and full-width forms are folded: a raised footnote is not a digit.
        text = "".join(
            unicodedata.normalize("NFKC", char) if char.isspace() or char > "\uff00" else char
            for char in text.replace("\u2212", "-")
        )
    text = text.removeprefix("'")
    value_by_mark = {}
    for mark, syntax in _SYNTAX.items():
        if len(text) < 400 and (match := syntax.fullmatch(text)):
            digits = text.replace(match[1], "") if match[1] else text
            value_by_mark[mark] = float(digits.replace(",", "."))
    return value_by_mark


def _not_a_number(place: str, text: str, has_other_mark: bool, options: ReadOptions) -> DataError:
    if has_other_mark:
        return DataError(
            f"{place}: {text[:40]!r} is not a number with the decimal mark {options.decimal!r}. "
            "Correct it, or pass another decimal=."
        )
    if _SUPPRESSED.fullmatch(text):
        return DataError(
            f"{place}: {text!r} is not a number. {_suppression_advice(text)} If it marks a count "
            f"that could be of any size, pass {_declaration('missing', text, options)}."
        )
    if _stated_range(text):
        return DataError(
            f"{place}: {text!r} is not a number. {_suppression_advice(text)} Declare the mark "
            f"too, with {_declaration('missing', text, options)}."
        )
    remedy = "Correct it"
    if text in "-\u2013\u2014":
        remedy = f"Write 0 if it means none or pass {_declaration('zero', text, options)}"
    return DataError(
        f"{place}: {text[:40]!r} is not a number. {remedy}, or if it marks a missing value pass "
        f"{_declaration('missing', text, options)}."
    )


def _suppression_advice(mark: str) -> str:
    return (
        "If it hides a small count, rates without those cells are too high: give the range, such "
        f"as suppressed_counts={_stated_range(mark) or (0, 9)}."
    )


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and (
        cell.casefold() in _MISSING or bool(_SUPPRESSED.fullmatch(cell))
    )


def _declaration(option: str, mark: str, options: ReadOptions) -> str:
    return f"{option}={[*options.listed(option), mark[:40]]!r}"


def rough_numbers(cells: np.ndarray) -> np.ndarray:
    """Enough to tell what a column holds: the smaller reading of each cell, or NaN."""
    readings = (_read_both_ways(as_text(cell)).values() for cell in cells.ravel())
    return np.array([min(found, default=np.nan) for found in readings])
