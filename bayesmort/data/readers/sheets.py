"""Text files, workbooks and frames as the same thing: numbered rows of cells."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.limits import check_table_size
from bayesmort.data.names import role_of
from bayesmort.data.readers.cubes import stored_cube
from bayesmort.data.readers.frames import stored_frame
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sources import Source
from bayesmort.data.readers.text import Rows, find_separator, head_text, survey, text_rows
from bayesmort.data.readers.workbook import workbook_sheets
from bayesmort.errors import DataError

_ROWS_AT_ONCE, _FRAME_ROWS_AT_ONCE = 2048, 10_000
_PADDING = " \t\r\n\xa0\u202f\u2009\u3000\u200b\ufeff\x1a"


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table that has not been read yet.

    `name` is the sheet's, or empty. `separator` is empty for all but text files. `meaning` is
    what the user, or the format's own title, says that the whole sheet holds. `footnotes` are those
    that a format keeps apart from the cells.
    """

    origin: str
    rows: Callable[[], Rows]
    name: str = ""
    file_name: str = ""
    separator: str = ""
    n_lines: int = 0
    guessed_encoding: str = ""
    is_optional: bool = False
    is_hidden: bool = False
    meaning: str = ""
    footnotes: tuple[str, ...] = ()

    @property
    def unit(self) -> str:
        return "line" if self.separator else "row"

    @property
    def short_name(self) -> str:
        """The file and the sheet, without the folder."""
        if self.name and self.file_name:
            return f"{self.file_name}, sheet {self.name!r}"
        return self.file_name or self.origin[0].lower() + self.origin[1:]

    def is_named(self, name: object) -> bool:
        """Whether an argument such as `deaths="Table 4"` means this sheet or its file."""
        text = str(name).strip().casefold()
        if text in (self.name.strip().casefold(), self.origin.casefold()):
            return True
        # Either path may be the shorter, but their folders must not differ.
        path_parts = PurePath(self.origin.removesuffix(f", sheet {self.name!r}").casefold()).parts
        pairs = zip(reversed(PurePath(text).parts), reversed(path_parts), strict=False)
        return bool(PurePath(text).name and self.file_name) and all(a == b for a, b in pairs)

    def place(self, line: int) -> str:
        return f"{self.origin}, {self.unit} {line}"

    def block(self, rows: Iterable[tuple[int, list[Any]]] | None = None) -> Block:
        """The given rows, or all, without the blank ones."""
        lines, lengths, flat, width = array("q"), array("q"), [], 1
        batch: list[Any] = []
        for count, (line, row) in enumerate(self.rows() if rows is None else rows, 1):
            lines.append(line)
            lengths.append(len(row))
            batch += row
            if len(row) > width or not count % _ROWS_AT_ONCE:
                width = max(width, len(row))
                check_table_size(self.origin, count * width)
                flat.append(self._tidied(batch))
                batch.clear()
            if count == _ROWS_AT_ONCE and rows is None:
                # Past any titles, one row tells the size of the whole.
                check_table_size(self.origin, self.n_lines * len(row))
        check_table_size(self.origin, len(lines) * width)
        sizes = np.array(lengths, dtype=int)
        cells = np.concatenate([*flat, self._tidied(batch)])
        if (sizes == width).all():
            padded = cells.reshape(-1, width)
        else:
            padded = np.full((len(lines), width), "", dtype=object)
            padded[np.arange(width) < sizes[:, None]] = cells
        block = Block(self, padded, np.array(lines, dtype=int), sizes)
        is_filled = padded[:, 0] != ""
        is_filled[~is_filled] = (padded[~is_filled] != "").any(axis=1)
        return block if is_filled.all() else block[is_filled]

    def _tidied(self, cells: list[Any]) -> np.ndarray:
        if not self.separator:
            return np.fromiter(tidy(cells), object, len(cells))
        # Most text repeats, and is then stripped and stored once.
        index, distinct = pd.factorize(np.fromiter(cells, object, len(cells)))
        return np.array([cell.strip(_PADDING) for cell in distinct], dtype=object)[index]


@dataclass(frozen=True, eq=False)
class Block:
    """Rows padded with "" to one width, with their line numbers and their lengths before that."""

    sheet: Sheet
    cells: np.ndarray
    lines: np.ndarray
    lengths: np.ndarray

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> Block:
        return Block(self.sheet, self.cells[rows], self.lines[rows], self.lengths[rows])

    def place(self, row: int) -> str:
        return self.sheet.place(self.lines[row])

    def check_lengths(self, header: Sequence[Any], needed: int) -> None:
        """Refuse rows of a text file whose cells may have slipped into other columns."""
        if not self.sheet.separator:
            return
        width = 1 + max(index for index, name in enumerate(header) if name != "")
        short = self.lengths < (width if self.sheet.separator == " " else needed)
        long = (self.cells[:, width:] != "").any(axis=1)
        if (short | long).any():
            row = int((short | long).argmax())
            cause = (
                "A number may contain the separator: put it in quotes, or name the column."
                if long[row]
                else "The file may be cut off. Complete the line, with NA for a missing value."
            )
            raise DataError(
                f"{self.place(row)} has {self.lengths[row]} cells, and the header {width}. {cause}"
            )


def tidy(row: list[Any]) -> list[Any]:
    return [cell.strip(_PADDING) if isinstance(cell, str) else cell for cell in row]


def as_text(cell: Any) -> str:
    """A cell as a name. Workbooks hold the code 1 as 1.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def file_sheets(source: Source, options: ReadOptions, separator: str | None = None) -> list[Sheet]:
    """The sheets of a workbook, or the one of any other file."""
    if (frame := stored_frame(source)) is not None:
        sheet = frame_sheet(frame, "", options, source.origin)
        return [replace(sheet, file_name=source.name, is_optional=source.is_member)]
    if (cube := stored_cube(source, options.encoding)) is not None:
        sheet = frame_sheet(cube.frame, "", options, source.origin)
        sheet = replace(sheet, meaning=cube.title, footnotes=cube.footnotes)
        return [replace(sheet, file_name=source.name, is_optional=source.is_member)]
    if source.is_workbook:
        sheets = workbook_sheets(source, options.listed("sheet"))
        return [
            Sheet(
                f"{source.origin}, sheet {name!r}",
                partial(enumerate, rows, first),  # type: ignore[arg-type]
                name,
                source.name,
                is_optional=source.is_member or len(sheets) > 1,
                is_hidden=is_hidden,
            )
            for name, (first, rows, is_hidden) in sheets.items()
        ]
    head = head_text(source, options.encoding)
    separator = options.separator or separator or find_separator(head)
    encoding, guessed, n_lines = survey(source, options.encoding)
    sheet = Sheet(
        source.origin,
        partial(text_rows, source, encoding, separator, "replace" if guessed else "strict"),
        file_name=source.name,
        separator=separator,
        n_lines=n_lines,
        guessed_encoding=encoding if guessed else "",
        is_optional=source.is_member,
    )
    return [sheet]


def frame_sheet(
    frame: pd.DataFrame | pd.Series, name: str, options: ReadOptions, origin: str = ""
) -> Sheet:
    """A frame with its header as row 0, and its index as columns if that holds labels."""
    origin = origin or (f"The frame {name!r}" if name else "The frame")
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    check_table_size(origin, frame.size)
    header = list(frame.columns)
    if frame.columns.nlevels > 1:
        header = [" ".join(map(as_text, levels)).strip() for levels in header]
    columns = [frame.iloc[:, index] for index in range(len(header))]
    has_keys = any(
        role_of(n) in ("age", "year") or n in (options.age, options.year) for n in header
    )
    for level, label in reversed(list(enumerate(frame.index.names))):
        if label not in header and (label is not None or not has_keys):
            header.insert(0, "" if label is None else label)
            columns.insert(0, frame.index.get_level_values(level).to_series())

    for label, column in zip(header, columns, strict=True):
        if column.dtype == object and not all(map(pd.api.types.is_scalar, column)):
            raise DataError(f"{origin} has lists or objects under {label!r}. Drop that column.")

    def rows() -> Rows:
        yield 0, header
        for first in range(0, len(frame), _FRAME_ROWS_AT_ONCE):
            parts = [column.iloc[first : first + _FRAME_ROWS_AT_ONCE] for column in columns]
            values = [part.astype(object).where(part.notna().to_numpy(), "") for part in parts]
            yield from enumerate(map(list, zip(*values, strict=True)), first + 1)

    return Sheet(origin, rows, name)
