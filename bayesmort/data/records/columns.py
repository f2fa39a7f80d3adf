"""The columns of a register, from a frame or a file, and refusals that name a row."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.names import key, role_of, words
from bayesmort.data.readers.numbers import parse_numbers
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import Sheet, as_text, file_sheets, tidy
from bayesmort.data.readers.sources import open_sources
from bayesmort.data.strata import listed
from bayesmort.errors import ArgumentError, DataError

_TITLE_ROWS = 50
_BLANKS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n"})
_IDENTIFIER = re.compile(r"(member|policy|person|life|client)?(id|number|no|nr|ref|reference)")
_OF_ANOTHER_LIFE = re.compile(r"spous|partner|depend|benefic|widow|joint|second|2|^sp")
# `read_records` has none of the arguments that settle a table's numbers, but `decimal=`.
_ADVICE_FOR_TABLES = re.compile(r",? or (if it|pass (meanings|zero)=).*")
# The keys of the columns that are read without being named.
SEX, IDENTIFIER = "sex", ("identifier",)


@dataclass(frozen=True, eq=False)
class Column:
    """A column as its distinct values, so that each is read once. A blank cell has the code -1."""

    name: str
    codes: np.ndarray
    values: np.ndarray
    place: Callable[[int], str]

    @classmethod
    def of(cls, name: Any, cells: Any, place: Callable[[int], str], is_label: bool) -> Column:
        try:
            codes, values = pd.factorize(cells, sort=isinstance(cells.dtype, pd.CategoricalDtype))
        except TypeError as error:
            raise DataError(f"The column {name!r} holds lists or other objects.") from error
        if isinstance(values, pd.DatetimeIndex):
            return cls(str(name), codes, values.tz_localize(None).to_numpy(), place)
        values = np.asarray(values)
        if values.dtype.kind in "biuf":
            return cls(str(name), codes, values, place)
        values = np.array(tidy(values.tolist()), dtype=object)
        # "NA" and "none" may well be labels.
        blanks = {""} if is_label else _BLANKS
        is_kept = np.array(
            [not (isinstance(v, str) and v.casefold() in blanks) for v in values], bool
        )
        renumbered = np.r_[np.where(is_kept, is_kept.cumsum() - 1, -1), -1]
        return cls(str(name), renumbered[codes], values[is_kept], place)

    @property
    def is_blank(self) -> np.ndarray:
        return self.codes < 0

    def by_row(self, by_value: np.ndarray, blank: Any) -> np.ndarray:
        """A result for each distinct value, spread over the rows."""
        return np.append(by_value, blank)[self.codes]

    def numbers(self, options: ReadOptions, notes: list[str], separator: str) -> np.ndarray:
        """Each distinct value as a number."""
        if self.values.dtype.kind in "iuf":
            return self.values.astype(float)

        def place(value: int) -> str:
            return f"{self.place(int(np.argmax(self.codes == value)))}, column {self.name!r}"

        try:
            return parse_numbers(self.values.astype(object), place, options, notes, separator)
        except DataError as refusal:
            raise DataError(_ADVICE_FOR_TABLES.sub(".", str(refusal))) from None

    def shown(self, row: int) -> str:
        """The column's name and its cell in that row."""
        if self.codes[row] < 0:
            return self.name
        value = self.values[self.codes[row]]
        if isinstance(value, np.datetime64):
            value = value.astype("datetime64[D]")
        return f"{self.name} {value[:40]!r}" if isinstance(value, str) else f"{self.name} {value}"

    def refuse(self, bad: np.ndarray, cause: str | Callable[[int], str]) -> None:
        """Name the first bad row with its cell and the cause, and count the others."""
        if bad.any():
            row, others = int(bad.argmax()), int(bad.sum()) - 1
            reason = cause if isinstance(cause, str) else cause(row)
            more = f" The same holds in {others:,} more row{'s' * (others > 1)}." * (others > 0)
            raise DataError(f"{self.place(row)}: {self.shown(row)} {reason}.{more}")

    def refuse_values(self, bad: np.ndarray, cause: str) -> None:
        """`refuse`, from a mark for each distinct value."""
        self.refuse(self.by_row(bad, False), cause)


@dataclass(frozen=True, eq=False)
class Register:
    """The columns that were asked for, by their names, and any `SEX` and `IDENTIFIER`."""

    cells: dict[Any, Any]
    headings: dict[Any, str]
    place: Callable[[int], str]
    separator: str = ""

    def column(self, name: Any, is_label: bool = False) -> Column:
        shown = self.headings[name] if name in (SEX, IDENTIFIER) else name
        return Column.of(shown, self.cells[name], self.place, is_label)

    def holds_sexes(self, name: Any) -> bool:
        return role_of(name) == "sex" or self.headings[name] == self.headings.get(SEX)


def load(source: Any, names: Sequence[Any], options: ReadOptions) -> Register:
    """The named columns of a frame, or of a file's one table."""
    if isinstance(source, dict):
        source = pd.DataFrame(source)
    if isinstance(source, pd.DataFrame):
        options.only("a frame", "decimal", text=False)
        return _from_frame(source, names)
    sheets = [sheet for file in open_sources(source) for sheet in file_sheets(file, options)]
    if options.listed("sheet") and not any(sheet.name for sheet in sheets):
        raise ArgumentError(
            f"sheet= does not apply to {source}, which is no workbook. Leave it out."
        )
    headed = [(sheet, _header(sheet, names)) for sheet in sheets if not sheet.is_hidden]
    complete = [pair for pair in headed if _matches(pair[1][1], names) == len(names)]
    if len(complete) > 1:
        raise DataError(
            f"There are records in {listed([sheet.short_name for sheet, _ in complete])}. Choose "
            "one with sheet=, or join them in one frame."
        )
    if not headed:
        raise DataError(f"{source} holds no table. Give a file with a row for each life.")
    sheet, (n_above, header) = max(headed, key=lambda pair: _matches(pair[1][1], names))
    positions = _positions(sheet.origin, header, names)
    block = sheet.block(_picked_rows(sheet, n_above, header, list(positions.values())))
    if not len(block):
        raise DataError(f"{sheet.origin} has no rows below its header.")
    cells = dict(zip(positions, block.cells.T, strict=True))
    headings = {name: as_text(header[position]) for name, position in positions.items()}
    return Register(cells, headings, block.place, sheet.separator)


def _from_frame(frame: pd.DataFrame, names: Sequence[Any]) -> Register:
    rows = frame.index
    frame = frame.reset_index([n for n in rows.names if n is not None and n not in frame])
    positions = _positions("The frame", list(frame.columns), names)
    if frame.empty:
        raise DataError("The frame has no rows. Give one for each life.")
    cells = {name: frame.iloc[:, position] for name, position in positions.items()}
    headings = {name: as_text(frame.columns[position]) for name, position in positions.items()}
    return Register(cells, headings, lambda row: f"Row {rows[row]} of the frame")


def _matches(header: list[Any], names: Sequence[Any]) -> int:
    keys = {key(as_text(cell)) for cell in header}
    return sum(key(as_text(name)) in keys for name in names)


def _header(sheet: Sheet, names: Sequence[Any]) -> tuple[int, list[Any]]:
    """The first row that has the most of the names, and the number of rows up to its end."""
    rows = [tidy(row) for _, row in islice(sheet.rows(), _TITLE_ROWS)] or [[]]
    best = int(np.argmax([_matches(row, names) for row in rows]))
    return best + 1, rows[best]


def _positions(origin: str, header: list[Any], names: Sequence[Any]) -> dict[Any, int]:
    positions = {}
    for name in names:
        matching = [n for n, cell in enumerate(header) if cell == name]
        matching = matching or [n for n, cell in enumerate(header) if _matches([cell], [name])]
        if not matching:
            near = difflib.get_close_matches(str(name), list(map(as_text, header)), n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise ArgumentError(
                f"{origin} has no column {name!r}; it has {listed(header, 20)}. Name the columns "
                f"with birth=, entry=, exit= and died=.{hint}"
            )
        if len(matching) > 1:
            raise DataError(f"{origin} has two columns {name!r}. Rename or drop one.")
        positions[name] = matching[0]
    sexes = [n for n, cell in enumerate(header) if role_of(cell) == "sex"]
    sexes += [n for n, cell in enumerate(header) if _names_own_sex(as_text(cell))]
    identifiers = [n for n, cell in enumerate(header) if _IDENTIFIER.fullmatch(key(as_text(cell)))]
    unnamed = {SEX: sexes, IDENTIFIER: identifiers}
    return {role: columns[0] for role, columns in unnamed.items() if columns} | positions


def _names_own_sex(name: str) -> bool:
    """A name such as "MBR_SEX", but not "Sex of spouse"."""
    return "sex" in map(role_of, words(name)) and not _OF_ANOTHER_LIFE.search(key(name))


def _picked_rows(
    sheet: Sheet, n_above: int, header: list[Any], positions: list[int]
) -> Iterator[tuple[int, list[Any]]]:
    """The chosen cells of each row, so that other columns take no memory."""
    width, needed = len(header), max(positions) + 1
    for line, row in islice(sheet.rows(), n_above, None):
        if len(row) != width:
            has_slipped = len(row) < needed or any(tidy(row[width:])) or sheet.separator == " "
            if sheet.separator and has_slipped and any(tidy(row)):
                raise DataError(
                    f"{sheet.place(line)} has {len(row)} cells, and the header {width}. The file "
                    "may be cut off, or a cell may hold the separator and need quotes."
                )
            row = row + [""] * (needed - len(row))
        yield line, [row[position] for position in positions]
