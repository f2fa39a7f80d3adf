"""The tables on a sheet, each with its title, apart from the notes around them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesmort.data.names import quantities_in, sexes_in
from bayesmort.data.readers.layout import Layout, find_layout
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import INVALID, TOTAL, code_label, code_labels
from bayesmort.data.readers.sheets import Block, as_text

_TITLE_ROWS = 100
_NUMBER = re.compile(r"[-+]?[\d., ]*\d")


@dataclass(frozen=True, eq=False)
class Section:
    """Rows of data under one header. `titles` are the lines above it, nearest first."""

    layout: Layout
    body: Block
    titles: list[str]


def sections(block: Block, options: ReadOptions) -> Iterator[Section]:
    """Split a sheet wherever a new header, or a line such as "Females", starts another table."""
    start, layout = 0, None
    while layout is None and start < min(len(block), _TITLE_ROWS):
        layout, start = find_layout(block, start, options), start + 1
    opening = [_text(block, row) for row in reversed(range(start - 1))]
    titles = opening
    codes: dict[tuple[str, int], np.ndarray] = {}
    while layout is not None:
        for name in layout.down:
            if (name, layout.keys[name]) not in codes:
                labels = block.cells[:, layout.keys[name]]
                codes[name, layout.keys[name]] = code_labels(name, labels)
        labelled = np.array([codes[name, layout.keys[name]][start:] for name in layout.down])
        is_data = np.ones(len(block) - start, dtype=bool)
        stop, following = len(block), None
        between: list[str] = []
        for row in (start + np.flatnonzero((labelled == INVALID).any(axis=0))).tolist():
            if is_data[row - start - 1] and row > start:
                between = []
            if (labelled[:, row - start] == TOTAL).any() or _is_total(block, row):
                is_data[row - start] = False
            elif (labelled[:, row - start] != INVALID).any():
                continue
            elif following := find_layout(block, row, options):
                stop = row
                break
            elif _is_note(block, row, layout):
                is_data[row - start] = False
                between.insert(0, _text(block, row))
                precedes_data = (labelled[:, row - start + 1 : row - start + 2] >= 0).any()
                if precedes_data and any(map(_is_heading, between)):
                    stop, following = row, layout
                    break
            else:
                break  # this row is refused when the section is read
        if (rows := is_data[: stop - start]).any():
            yield Section(layout, block[start:stop][rows], titles)
        # A header that is merely repeated, as on each page of a report, keeps its titles.
        titles = [*between, *(opening if between else titles)]
        start, layout = stop + 1, following


def _text(block: Block, row: int) -> str:
    return " ".join(as_text(cell) for cell in block.cells[row] if cell != "")


def _is_total(block: Block, row: int) -> bool:
    """A row such as "Total,,10,1000", whose word may stand under any of the labels."""
    filled = [cell for cell in block.cells[row] if cell != ""]
    return code_label("year", filled[0]) == TOTAL and len(filled) < block.cells.shape[1]


def _is_note(block: Block, row: int, layout: Layout) -> bool:
    """Words or a rule, with no number where values stand."""
    text = _text(block, row)
    values = [as_text(block.cells[row, column]) for column in layout.values]
    numbers = sum(bool(_NUMBER.fullmatch(value)) for value in values)
    is_prose = bool(re.search(r"[^\W\d_]{3}", text)) or not re.search(r"\d", text)
    # In a file split at spaces, the words of a note spread over all the columns.
    is_spread = block.sheet.separator == " " and len(re.findall(r"[^\W\d_]{2,}", text)) > 2
    return text.startswith("#") or (is_prose and (numbers == 0 or is_spread))


def _is_heading(text: str) -> bool:
    return len(text.split()) < 6 and bool(sexes_in(text) or quantities_in(text))
