"""A table's header as the user states it, or as its place above the figures shows it.

Names are the surer guide, so the place is used only where they do not lead to a header.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmort.data.labels import CALENDAR, parse_age, parse_year
from bayesmort.data.limits import MAX_AGE
from bayesmort.data.names import key_in, role_of
from bayesmort.data.readers.columns import are_figures
from bayesmort.data.readers.header import Header, Name, one_row, spread
from bayesmort.data.readers.layout import SAMPLE_ROWS
from bayesmort.data.readers.meanings import column_names, for_sheet
from bayesmort.data.readers.numbers import rough_numbers
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.data.vocabulary import key
from bayesmort.errors import ArgumentError, check_integer

_TITLE_ROWS, _HEADER_ROWS, _LABEL_COLUMNS = 100, 8, 12
# A row of these alone gives the units of the columns, which say nothing more.
_UNITS = ("", "no", "number", "rate", "years")


def stated_header(block: Block, options: ReadOptions) -> Header | None:
    """The header that `header=` places, or whose columns `meanings=` names by their numbers."""
    if not len(block):
        return None
    lines = options.header
    if isinstance(lines, Mapping):
        lines = for_sheet(lines, block.sheet)
    names = column_names(block.sheet, options)
    if lines is None:
        header = placed_header(block) if names else None
    else:
        ends = list(lines) if isinstance(lines, tuple | list | range) and lines else [lines]
        low, high = (check_integer("header", end, 0) for end in (ends[0], ends[-1]))
        first, stop = int((block.lines < low).sum()), int((block.lines <= high).sum())
        if high and first >= stop:
            if block.sheet.is_optional:
                return None
            raise ArgumentError(
                f"{block.sheet.origin} has nothing at header={lines!r}. Give the number of the "
                f"header's {block.sheet.unit}, from 1, or those of its first and last."
            )
        header = _header(block, first, stop)
    if header is not None:
        for column, name in names.items():
            header.names[column] = (name,) if name else ()
    return header


def placed_header(block: Block) -> Header | None:
    """The fewest rows above the first row of figures that tell their columns apart."""
    start, column = first_figures(block) or (None, 0)
    if start is None:
        return None
    sample = block.cells[start : start + SAMPLE_ROWS]
    figures = [i for i in range(column + 1, sample.shape[1]) if are_figures(sample[:, i])]
    above = range(max(0, start - _HEADER_ROWS), start)
    rows = [row for row in above if (block.cells[row, figures] != "").any()]
    if not rows:
        return _header(block, start, start)
    for first in reversed(rows):
        header = _header(block, first, rows[-1] + 1)
        names = [header.names[index] for index in figures if header.names[index]]
        if names and len(set(names)) == len(names):
            break
    return header


def first_figures(block: Block) -> tuple[int, int] | None:
    """The first row in which figures stand beside a run of ages or years, and that column."""
    filled = block.cells[: _TITLE_ROWS + 1] != ""
    for row in range(len(filled) - 1):
        # Years over figures leave the corner empty, so the next row begins further left.
        if filled[row].sum() < 2 or filled[row].argmax() > filled[row + 1].argmax():
            continue
        for column in np.flatnonzero(filled[row, :_LABEL_COLUMNS]).tolist():
            beside = block.cells[row, column + 1 : column + 20]
            if axis_of(block.cells[row:, column]) and np.isfinite(rough_numbers(beside)).any():
                return row, column
    return None


def axis_of(cells: np.ndarray) -> str | None:
    """Whether a column begins with a run of "year" or of "age" labels."""
    labels = list(dict.fromkeys(cell for cell in cells[:SAMPLE_ROWS] if cell != ""))[:3]
    for axis, parse, allowed in (
        ("year", parse_year, CALENDAR),
        ("age", parse_age, range(MAX_AGE)),
    ):
        starts = []
        for group in map(parse, labels):
            if group is None or group.start not in allowed:
                break
            starts.append(group.start)
        steps = np.abs(np.diff(starts)).tolist()
        if steps and {*steps} <= {1, 4, 5, 10}:
            return axis
    return None


def _header(block: Block, first: int, stop: int) -> Header:
    """The names in these rows. A column of labels that has none is named by what it holds."""
    sample = block.cells[stop : stop + SAMPLE_ROWS]
    # Headings and notes are alone in their rows.
    sample = sample[(sample != "").sum(axis=1) > 1]
    names: list[Name] = [()] * block.cells.shape[1]
    for row in reversed(range(first, stop)):
        cells = list(block.cells[row])
        if {"no", "years"} & {*map(key, cells)} and all(
            role_of(c) == "age" or key(c) in _UNITS for c in cells
        ):
            cells = ["" if key(cell) in _UNITS else cell for cell in cells]
        names = one_row(cells) if row == stop - 1 else spread(cells, names)
    for index, name in enumerate(names):
        # A letter that marks each figure, as "e" does, bears the figure's name or none.
        marks = {*map(as_text, sample[:, index])} - {""}
        are_letters = marks and all(len(mark) < 3 and mark.isalpha() for mark in marks)
        if are_letters and index and are_figures(sample[:, index - 1]) and names[index - 1]:
            names[index] = ("flag",) if name in ((), names[index - 1]) else name
    present = {key_in(as_text(name[-1])) or role_of(name[-1]) for name in names if name}
    for index in range(min(len(names), _LABEL_COLUMNS)):
        if names[index] or (axis := axis_of(sample[:, index])) in (None, *present):
            continue
        # Bare numbers may as well count the rows, unless a word in the corner says otherwise.
        corner = map(as_text, block.cells[first:stop, index])
        is_worded = re.search(r"[^\d.\s]", as_text(sample[0, index])) or "age" in map(
            role_of, corner
        )
        if axis == "year" or is_worded:
            names[index] = (axis,)
            present.add(axis)
    return Header(names, first, stop)


def with_panels_stacked(block: Block) -> Block:
    """Put the panels of a printed page, such as ages 0-49 beside 50-99, under each other."""
    for row, cells in enumerate(block.cells[: _HEADER_ROWS * 2]):
        names: list[Any] = [cell for cell in cells if cell != ""]
        if len(names) < 4 or names.count(names[0]) < 2 or role_of(names[0]) != "age":
            continue
        starts = np.flatnonzero(cells == names[0])
        width = len(names) // len(starts)
        panels = [block.cells[row:, start : start + width] for start in starts]
        ages = [{*panel[1:, 0]} - {""} for panel in panels]
        are_alike = all(np.array_equal(panel[0], names[:width]) for panel in panels)
        has_heading = row and (block.cells[row - 1, starts[1] :] != "").any()
        if not are_alike or has_heading or len(set().union(*ages)) < sum(map(len, ages)):
            return block
        below = np.arange(row + 1, len(block))
        stacked = block[np.concatenate([np.arange(row + 1), *[below] * len(panels)])]
        stacked.cells[row:] = ""
        stacked.cells[row:, :width] = np.vstack([panels[0][:1], *(one[1:] for one in panels)])
        stacked = replace(stacked, lengths=np.maximum(stacked.lengths, width))
        return stacked[(stacked.cells != "").any(axis=1)]
    return block
