"""Rows of the sheets of an Excel or OpenDocument workbook."""

from __future__ import annotations

import io
import re
import zipfile
from typing import IO, Any
from xml.etree.ElementTree import iterparse

from bayesmort.data.limits import check_table_size
from bayesmort.data.readers.sources import CHUNK_BYTES, Source, check_unpacked_size, opening
from bayesmort.errors import FileError

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>""")


def workbook_sheets(
    source: Source, wanted: list[str]
) -> dict[str, tuple[int, list[list[Any]], bool]]:
    """For each sheet: the number of its first row, its rows, and whether it is hidden.

    If some are `wanted`, the others get no rows.
    """
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    content = source.content()
    sheets, cells = {}, 0
    with opening(source.origin, "a workbook"):
        if content.startswith(b"PK"):
            _check_archive(source.origin, zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for about in book.sheets_metadata:
            name, is_hidden = about.name, about.visible != SheetVisibleEnum.Visible
            if not wanted or name.strip().casefold() in (w.strip().casefold() for w in wanted):
                sheet = book.get_sheet_by_name(name, load_merged_cells=False)
                check_table_size(source.origin, cells := cells + sheet.height * sheet.width)
                sheets[name] = (sheet.start or (0, 0))[0] + 1, sheet.to_python(), is_hidden
            else:
                sheets[name] = 1, [], is_hidden
    if not sheets:
        raise FileError(f"{source.origin} has no sheets. Save it again as .xlsx or CSV.")
    return sheets


def _check_archive(origin: str, archive: zipfile.ZipFile) -> None:
    """The parser fills the whole rectangle around a sheet's cells, so measure that first."""
    check_unpacked_size(origin, sum(member.file_size for member in archive.infolist()))
    if "content.xml" in archive.namelist():
        with archive.open("content.xml") as part:
            check_table_size(origin, _open_document_cells(part))
        return
    if "xl/workbook.xml" not in archive.namelist():
        raise FileError(
            f"{origin} is not an .xlsx, .xls or .ods workbook. Save it as one or as CSV."
        )
    for member in archive.infolist():
        if member.filename.lower().endswith(".xml"):
            with archive.open(member) as part:
                check_table_size(f"{origin} ({member.filename})", _rectangle(part))


def _open_document_cells(part: IO[bytes]) -> int:
    """The rectangles of all sheets, in which one element may stand for many rows or columns."""
    cells = height = width = row = column = 0
    is_filled = False
    for _, element in iterparse(part):
        if element.tag in (f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell"):
            column += int(element.get(f"{_TABLE}number-columns-repeated", 1))
            if len(element) or any("value" in name for name in element.attrib):
                width, is_filled = max(width, column), True
        elif element.tag == f"{_TABLE}table-row":
            row += int(element.get(f"{_TABLE}number-rows-repeated", 1))
            height, column, is_filled = row if is_filled else height, 0, False
            element.clear()
        elif element.tag == f"{_TABLE}table":
            cells, height, width, row = cells + height * width, 0, 0, 0
    return cells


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
