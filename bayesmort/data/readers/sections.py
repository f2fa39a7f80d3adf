"""The tables on a sheet, each with its title, apart from the notes and workings around them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayesmort.data.limits import MAX_AGE
from bayesmort.data.names import quantities_in, sex_of, sexes_in
from bayesmort.data.readers.columns import find_values
from bayesmort.data.readers.header import Header
from bayesmort.data.readers.layout import Layout, find_layout, layout_of
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.outline import placed_header, stated_header, with_panels_stacked
from bayesmort.data.readers.refusal import no_table, with_view
from bayesmort.data.readers.series import INVALID, TOTAL, code_label, code_labels, starts_of
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.data.readers.titles import year_named
from bayesmort.data.vocabulary import tags_in
from bayesmort.errors import DataError

# Settles which columns of a layout are read, given the rows below it and its place.
Chooser = Callable[[Layout, Block, ReadOptions, str], None]
_TITLE_ROWS = 100
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A)")
_NUMBER = re.compile(r"[-+]?[\d., ]*\d")


@dataclass(frozen=True, eq=False)
class Section:
    """Rows of data under one header. `titles` are the lines above it, nearest first.

    `page` is the whole of its sheet.
    """

    layout: Layout
    body: Block
    titles: list[str]
    footnotes: list[str]
    page: Block


def sections(
    block: Block, options: ReadOptions, notes: list[str], choose: Chooser = find_values
) -> list[Section]:
    """The tables on a sheet, or a refusal that shows what was seen.

    The header is where the user says. Otherwise it is a row of known names, with years or else
    without, and failing that the rows above the first figures.
    """
    block = with_panels_stacked(block)
    stated = stated_header(block, options)
    refusal = None
    try:
        for needs_year in () if stated else (True, False):
            if tables := list(_split(_Page(block, options, needs_year, choose), None, notes)):
                return tables
    except DataError as error:
        refusal = error
    try:
        header = stated or placed_header(block)
        page = _Page(block, options, False, choose)
        if header and (tables := list(_split(page, header, notes))):
            return tables
    except DataError as error:
        refusal = refusal or error
    raise with_view(refusal or no_table(block, options), block, options)


def _split(page: _Page, header: Header | None, notes: list[str]) -> Iterator[Section]:
    """Split a sheet wherever a new header, or a line such as "Females", starts another table."""
    block, row, layout = page.block, -1, None
    while header is None and layout is None and row + 1 < min(len(block), _TITLE_ROWS):
        layout = page.layout_at(row := row + 1)
    start, is_table = row + 1 + (layout.more_rows if layout else 0), True
    if header is not None and (layout := layout_of(header, block, page.options)):
        row, start = header.first, header.stop
        page.choose(layout, block[start:], page.options, block.place(row))
    titles = opening = [page.text(above) for above in reversed(range(row))]
    while layout is not None:
        rows, between, stop, following = page.table(layout, start)
        if rows.size and is_table:
            if len(body := _with_labels_filled(block[rows], layout)):
                yield Section(layout, body, titles, [] if following else between, block)
        else:
            page.left_out += rows.tolist()
        if following is not None and following is not layout:
            heading = " ".join([following.header[0], *between[:1]])
            is_table = len(heading.split()) > 5 or "working" not in tags_in(heading)
            stop += following.more_rows
        # A header that is merely repeated, as on each page of a report, keeps its titles.
        titles = [*between, *(opening if between else titles)]
        start, layout = stop + 1, following
    if page.left_out:
        lines = block.lines[sorted(page.left_out)].tolist()
        listed = ", ".join(map(str, lines[:6])) + f" and {len(lines) - 6} more" * (len(lines) > 6)
        notes.append(
            f"In {block.sheet.short_name}, the {block.sheet.unit}s {listed} are no part of the "
            f"table and are left out; the first is {page.text(min(page.left_out))[:40]!r}."
        )


class _Page:
    """The rows of a sheet, sorted into data, totals, notes, headers and workings."""

    def __init__(
        self, block: Block, options: ReadOptions, needs_year: bool, choose: Chooser
    ) -> None:
        self.block, self.options, self.needs_year, self.choose = block, options, needs_year, choose
        self.filled = block.cells != ""
        self.is_lone = self.filled.sum(axis=1) == 1
        self.after_blank = np.diff(block.lines, prepend=block.lines[:1]) > 1
        self.left_out: list[int] = []
        self._codes: dict[tuple[str, int], np.ndarray] = {}

    def text(self, row: int) -> str:
        return " ".join(as_text(cell) for cell in self.block.cells[row] if cell != "")

    def layout_at(self, row: int) -> Layout | None:
        if layout := find_layout(self.block, row, self.options, self.needs_year):
            below = self.block[row + 1 + layout.more_rows :]
            self.choose(layout, below, self.options, self.block.place(row))
        return layout

    def table(self, layout: Layout, start: int) -> tuple[np.ndarray, list[str], int, Layout | None]:
        """Its rows of data, the notes after them, the row that ends it and the next layout."""
        codes = np.array([self._labels(axis, layout.keys[axis]) for axis in layout.down])
        is_odd = (codes == INVALID).any(axis=0)
        is_data, is_working = np.arange(len(is_odd)) >= start, np.zeros(len(is_odd), dtype=bool)
        stop, following = len(is_odd), None
        between: list[str] = []
        after_end = self.after_blank | np.roll((codes == TOTAL).any(axis=0), 1)
        for row in np.flatnonzero(is_data & (is_odd | after_end)).tolist():
            if after_end[row] and row > start and (is_odd[row] or self.after_blank[row]):
                is_working[self._workings(layout, codes, row)] = True
            if not is_odd[row]:
                continue
            if is_data[row - 1] and not is_working[row - 1]:
                between = []
            if self._is_total(codes, row):
                is_data[row] = False
            elif self._is_statistic(layout, codes, row):
                is_working[row] = True
            elif (codes[:, row] != INVALID).any():
                continue
            elif following := self.layout_at(row):
                stop = row
                break
            elif self._is_note(layout, row) or (between and self.is_lone[row]):
                is_data[row] = False
                between.insert(0, self.text(row))
                below = codes[:, row + 1 : row + 2]
                precedes_data = ((below >= 0) | (below == TOTAL)).any() and not is_working[row]
                if precedes_data and any(_is_heading(text, layout) for text in between):
                    stop, following = row, layout
                    break
            elif not is_working[row] and self.filled[row, layout.keys[layout.down[0]]]:
                break  # this row is refused when the section is read
        self.left_out += np.flatnonzero((is_data & is_working)[:stop]).tolist()
        return np.flatnonzero((is_data & ~is_working)[:stop]), between, stop, following

    def _labels(self, axis: str, column: int) -> np.ndarray:
        if (axis, column) not in self._codes:
            codes = code_labels(axis, self.block.cells[:, column])
            # Alone in its row, "Total" or a year among the ages is a heading.
            is_heading = (codes == TOTAL) | ((starts_of(codes) > MAX_AGE) & (axis == "age"))
            self._codes[axis, column] = np.where(self.is_lone & is_heading, INVALID, codes)
        return self._codes[axis, column]

    def _workings(self, layout: Layout, codes: np.ndarray, first: int) -> slice:
        """The rows from a blank or a total to the next blank, if most hold other figures."""
        stop = first + 1 + int(np.append(self.after_blank[first + 1 :], True).argmax())
        rows = slice(first, stop)
        columns = [layout.keys[axis] for axis in layout.down]
        # A label may be blank where it has not changed, but then one further in is written.
        labelled = self.filled[rows, : min(layout.values)]
        repeats = [~self.filled[rows, i] & labelled[:, i:].any(axis=1) for i in columns]
        fits = (codes[:, rows] != INVALID) | np.array(repeats)
        fits &= (starts_of(codes[:, rows]) <= MAX_AGE) | (np.array(layout.down) != "age")[:, None]
        fits = fits.all(axis=0) & self.filled[rows, list(layout.values)].any(axis=1)
        if (fits & (codes[:, rows] != TOTAL).all(axis=0))[0]:
            return slice(0)
        strays = sum(
            not (self.is_lone[row] or self._is_total(codes, row) or self._is_note(layout, row))
            for row in (first + np.flatnonzero(~fits)).tolist()
        )
        return rows if strays > (fits & (codes[:, rows] != TOTAL).all(axis=0)).sum() else slice(0)

    def _is_total(self, codes: np.ndarray, row: int) -> bool:
        """A row such as "Total,,10,1000", whose word may stand under any of the labels."""
        filled = self.block.cells[row][self.filled[row]]
        if (codes[:, row] == TOTAL).any():
            return True
        return 1 < len(filled) < self.filled.shape[1] and code_label("year", filled[0]) == TOTAL

    def _is_statistic(self, layout: Layout, codes: np.ndarray, row: int) -> bool:
        """A row such as "Median age", which is computed from the others."""
        labelled_codes = zip(layout.down, codes[:, row], strict=True)
        labels = [
            self.block.cells[row, layout.keys[axis]]
            for axis, code in labelled_codes
            if code == INVALID
        ]
        has_figures = not self._is_note(layout, row) and not any(
            map(year_named, self.block.cells[row, list(layout.labels)])
        )
        return any({"working"} == tags_in(label) - {"filler"} for label in labels) and has_figures

    def _is_note(self, layout: Layout, row: int) -> bool:
        """Words or a rule, with no number where values stand."""
        text = self.text(row)
        values = [as_text(self.block.cells[row, column]) for column in layout.values]
        numbers = sum(bool(_NUMBER.fullmatch(value)) for value in values)
        is_prose = bool(re.search(r"[^\W\d_]{3}", text)) or not re.search(r"\d", text)
        # In a file split at spaces, the words of a note spread over all the columns.
        is_spread = self.block.sheet.separator == " " and len(re.findall(r"[^\W\d_]{2,}", text)) > 2
        is_year = self.is_lone[row] and layout.lacks_year and year_named(text) is not None
        is_comment = text.startswith("#") and not _SPREADSHEET_ERROR.match(text)
        return is_comment or is_year or (is_prose and (numbers == 0 or is_spread))


def _is_heading(text: str, layout: Layout) -> bool:
    has_year = layout.lacks_year and year_named(text)
    return len(text.split()) < 6 and bool(
        sexes_in(text) or sex_of(text) or quantities_in(text) or has_year
    )


def _with_labels_filled(body: Block, layout: Layout) -> Block:
    """Repeat the labels that stand only where they change, as those of merged cells do.

    Rows that hold just such a label, or a total that cannot be checked, are then left out.
    """
    inner = max(layout.keys[axis] for axis in layout.down)
    cells, is_spare = body.cells, np.zeros(len(body), dtype=bool)
    for column in range(min(layout.values)):
        has_label = cells[:, column] != ""
        labels = cells[has_label, column]
        if not has_label[0] or has_label.mean() > 0.5 or (labels[1:] == labels[:-1]).any():
            continue
        if column <= inner:
            is_spare |= has_label & ((body.cells != "").sum(axis=1) == 1)
        cells = cells.copy()
        cells[:, column] = labels[np.cumsum(has_label) - 1]
    if "year" in layout.keys:
        is_spare |= code_labels("year", cells[:, layout.keys["year"]]) == TOTAL
    # A total over the sexes or places may have that word in another column, and a blank there.
    for row in np.flatnonzero(
        (cells[:, [*layout.keys.values(), *layout.places]] == "").any(axis=1)
    ):
        is_spare[row] |= (
            code_label("year", next(cell for cell in cells[row] if cell != "")) == TOTAL
        )
    # A lone date under the table is that of its publication.
    is_spare[-1] |= (
        len(body) > 1 and (body.cells[-1] != "").sum() == 1 and _is_date(body.cells[-1, 0])
    )
    return (
        replace(body, cells=cells)[~is_spare] if cells is not body.cells or is_spare.any() else body
    )


def _is_date(cell: object) -> bool:
    return bool(re.search(r"[^\W\d_]{3}", str(cell))) and year_named(cell) is not None
