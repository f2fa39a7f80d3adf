"""Rows of the sheets of an Excel workbook."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from bayesmort.data.limits import check_table_size
from bayesmort.data.readers.sources import CHUNK_BYTES, Source, check_unpacked_size
from bayesmort.errors import BayesmortError, FileError

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>""")


def workbook_sheets(source: Source, wanted: list[str]) -> dict[str, tuple[int, list[list[Any]]]]:
    """The number of the first row and the rows, of the sheets in `wanted` or else of all."""
    from python_calamine import CalamineWorkbook

    content = source.content()
    sheets, cells = {}, 0
    with _opening(source.origin):
        if content.startswith(b"PK"):
            _check_archive(source.origin, zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in book.sheet_names:
            if not wanted or name.strip().casefold() in (w.strip().casefold() for w in wanted):
                sheet = book.get_sheet_by_name(name)
                check_table_size(source.origin, cells := cells + sheet.height * sheet.width)
                sheets[name] = (sheet.start or (0, 0))[0] + 1, sheet.to_python()
            else:
                sheets[name] = 1, []
    if not sheets:
        raise FileError(f"{source.origin} has no sheets. Save it again as .xlsx or CSV.")
    return sheets


@contextmanager
def _opening(origin: str) -> Iterator[None]:
    try:
        yield
    except (BayesmortError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        # The parser is written in Rust, whose panics are not of the type Exception.
        raise FileError(
            f"Cannot read {origin} as a workbook: it is damaged, has a password or is of another "
            f"kind ({error}). Save it again as .xlsx or CSV."
        ) from error


def _check_archive(origin: str, archive: zipfile.ZipFile) -> None:
    """The parser fills the whole rectangle around a sheet's cells, so measure that first."""
    check_unpacked_size(origin, sum(member.file_size for member in archive.infolist()))
    if "xl/workbook.xml" not in archive.namelist():
        raise FileError(f"{origin} is not an .xlsx or .xls workbook. Save it as .xlsx or CSV.")
    for member in archive.infolist():
        if member.filename.lower().endswith(".xml"):
            with archive.open(member) as part:
                check_table_size(f"{origin} ({member.filename})", _rectangle(part))


def _rectangle(part: IO[bytes]) -> int:
    height = width = 0
    tail = b""
    while chunk := part.read(CHUNK_BYTES):
        references = _FILLED_CELL.findall(tail + chunk)
        height = max([height, *map(int, {row for _, row in references})])
        width = max([width, *map(_column_number, {letters for letters, _ in references})])
        tail = chunk[-1000:]
    return height * width


def _column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**place for place, code in enumerate(reversed(letters.upper()[:9])))
