"""Cells as numbers, with decimal commas, thousands separators and marks for missing values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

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
_MISSING |= {"[x]", "[z]", "[c]", "\\n"}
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
) -> np.ndarray:
    """Floats with NaN for missing cells. `place` describes a cell from its flat index.

    All the cells share one decimal mark. It is `options.decimal`, or else the one that they show.
    """
    flat = cells.ravel().tolist()
    values = None if options.missing is not None else _plain_numbers(flat, options.decimal)
    if values is None:
        values = _any_numbers(flat, place, options, notes, separator)
    bad = (values < 0) | np.isinf(values)
    if bad.any():
        index = int(bad.argmax())
        text = as_text(flat[index])
        raise DataError(
            f"{place(index)}: {text[:40]} is {'negative' if values[index] < 0 else 'infinite'}. "
            f"Correct it, or if it is a code for a missing value pass missing=[{text[:40]!r}]."
        )
    return values.reshape(cells.shape)


def _plain_numbers(flat: list[Any], decimal: str | None) -> np.ndarray | None:
    """The quick way, for text with nothing but digits and unmistakable decimal points."""
    try:
        text = "\n".join(flat)
        has_point = decimal == "." or (decimal is None and _SURELY_A_POINT.search(text))
        if _NOT_PLAIN.search(text) or ("." in text and not has_point):
            return None
        return np.array([np.nan if cell in ("", ".") else float(cell) for cell in flat])
    except (TypeError, ValueError):
        return None


def _any_numbers(
    flat: list[Any],
    place: Callable[[int], str],
    options: ReadOptions,
    notes: list[str],
    separator: str,
) -> np.ndarray:
    declared = {mark.strip().casefold() for mark in options.listed("missing")}
    missing = _MISSING | declared
    readings = {".": np.full(len(flat), np.nan), ",": np.full(len(flat), np.nan)}
    first_needing: dict[str, int] = {}
    for index, cell in enumerate(flat):
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            if not (declared and as_text(cell) in declared):
                readings["."][index] = readings[","][index] = cell
        elif (text := str(cell)).casefold() not in missing:
            found = _read_both_ways(text)
            if not found or (options.decimal and options.decimal not in found):
                raise _not_a_number(place(index), text, options.decimal if found else None)
            for mark, value in found.items():
                readings[mark][index] = value
            if len(found) == 1:
                first_needing.setdefault(next(iter(found)), index)
    if len(first_needing) == 2:
        point, comma = first_needing["."], first_needing[","]
        raise DataError(
            f"{place(comma)} has {flat[comma]!r}, as with decimal commas, but {place(point)} has "
            f"{flat[point]!r}, as with decimal points. Write all numbers in one way."
        )
    if mark := options.decimal or next(iter(first_needing), ""):
        return readings[mark]
    unclear = np.flatnonzero((readings["."] != readings[","]) & ~np.isnan(readings["."]))
    if unclear.size:
        index = int(unclear[0])
        if separator != "," or any("." in flat[other] for other in unclear):
            raise DataError(
                f"{place(index)}: {flat[index]!r} could be {readings['.'][index]:g} or "
                f'{readings[","][index]:g}, and no other number tells which. Pass decimal="." for '
                'the first or decimal="," for the second.'
            )
        notes.append(
            f"Commas separate the columns, so {flat[index]!r} is read as "
            f'{readings["."][index]:g}; decimal="." confirms that and decimal="," changes it.'
        )
    return readings["."]


def _read_both_ways(text: str) -> dict[str, float]:
    """The value under each decimal mark that can explain the text."""
    if not text.isascii():
        # Only spaces and full-width forms are folded: a raised footnote is not a digit.
        text = "".join(
            unicodedata.normalize("NFKC", char) if char.isspace() or char > "\uff00" else char
            for char in text.replace("\u2212", "-")
        )
    text = text.removeprefix("'")
    found = {}
    for mark, syntax in _SYNTAX.items():
        if len(text) < 400 and (match := syntax.fullmatch(text)):
            digits = text.replace(match[1], "") if match[1] else text
            found[mark] = float(digits.replace(",", "."))
    return found


def _not_a_number(place: str, text: str, decimal: str | None) -> DataError:
    if decimal:
        return DataError(
            f"{place}: {text[:40]!r} is not a number with the decimal mark {decimal!r}. Correct "
            "it, or pass another decimal=."
        )
    zero = "Write 0 if it means none" if text in "-\u2013\u2014" else "Correct it"
    return DataError(
        f"{place}: {text[:40]!r} is not a number. {zero}, or if it marks a missing value pass "
        f"missing=[{text[:40]!r}]."
    )
