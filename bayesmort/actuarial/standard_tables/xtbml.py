"""XTbML, the format of the Society of Actuaries' table library."""

from __future__ import annotations

from functools import partial
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException, ElementTree

from bayesmort.actuarial.standard_tables.published import Content, Published
from bayesmort.data.limits import check_table_size
from bayesmort.data.readers.sources import Source
from bayesmort.errors import DataError, FileError, LimitError

MAX_XML_BYTES = 20_000_000

# The codes of ContentType. The library also holds rates of lapse, disability and the like.
_CONTENTS: dict[str, Content] = {
    **dict.fromkeys(["1", "2", "3", "4", "57", "78", "83", "84", "85"], "probabilities"),
    "22": "improvement",
}


_MISSPELT_AXES = {"duation": "duration"}


def is_xml(source: Source) -> bool:
    # Without its zero bytes, the start of UTF-16 reads like UTF-8.
    return source.head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def xtbml_tables(source: Source) -> list[Published]:
    """Each table of a file."""
    return tables_under(_parse(source), source.origin)


def tables_under(root: Element, origin: str) -> list[Published]:
    kind = root.find("{*}ContentClassification/{*}ContentType")
    content = "unstated" if kind is None else _CONTENTS.get(kind.get("tc", ""))
    if kind is not None and content is None:
        raise DataError(
            f"{origin} holds rates of {(kind.text or 'another kind')[:60]!r}, not of "
            "mortality or its improvement. Choose another table."
        )
    title = " ".join(root.findtext("{*}ContentClassification/{*}TableName", "").split())
    tables = []
    for number, table in enumerate(root.findall("{*}Table"), 1):
        name = " ".join(table.findtext("{*}MetaData/{*}TableDescription", "").split())
        axes = [
            axis.findtext("{*}AxisName", "").strip().lower()
            for axis in table.findall("{*}MetaData/{*}AxisDef")
        ]
        axes = [_MISSPELT_AXES.get(axis, axis) for axis in axes]
        # Some ultimate tables name the one duration from which they apply, and do not nest by it.
        axes = axes if table.find("{*}Values/{*}Axis/{*}Axis") is not None else axes[:1]
        read = partial(_figures, f"{origin}, table {number}", table, axes)
        table_content = "select" if axes == ["age", "duration"] else content
        name = name or f"table {number}"
        tables.append(Published(origin, name, table_content or "other", read, title=title))
    return tables


def _parse(source: Source) -> Element:
    with source.stream() as file:
        content = file.read(MAX_XML_BYTES + 1)
    if len(content) > MAX_XML_BYTES:
        raise LimitError(
            f"{source.origin} is larger than the limit of {MAX_XML_BYTES:,} bytes for XML. Check "
            "that it is one table."
        )
    try:
        root: Element = ElementTree.fromstring(content, forbid_dtd=True)
    except DefusedXmlException as error:
        raise FileError(
            f"{source.origin} declares a document type or entities, which XTbML does not use and "
            "which are unsafe to expand. It may be a web page: download the table itself."
        ) from error
    except (ParseError, LookupError, ValueError) as error:
        raise FileError(
            f"{source.origin} is not well-formed XML ({error}). Download it again."
        ) from error
    if root.tag.rpartition("}")[2] != "XTbML":
        raise FileError(f"{source.origin} is XML, but not XTbML. Save the table as CSV.")
    return root


def _figures(place: str, table: Element, axes: list[str]) -> pd.DataFrame:
    if axes not in (["age"], ["age", "year"], ["year", "age"], ["age", "duration"]):
        raise DataError(
            f"{place} runs by {' and '.join(axes) or 'no axis'}. Choose a table by age, or by age "
            "and calendar year."
        )
    scaling = table.findtext("{*}MetaData/{*}ScalingFactor", "").strip()
    if scaling not in ("", "0"):
        raise DataError(
            f"{place} has the ScalingFactor {scaling[:20]}. Save its figures as plain fractions."
        )
    try:
        cells = [
            (int(outer.get("t", "0")), int(cell.get("t", "")), float(text) if text else np.nan)
            for outer in table.findall("{*}Values/{*}Axis")
            for cell in outer.findall("{*}Y" if len(axes) == 1 else "{*}Axis/{*}Y")
            for text in [(cell.text or "").strip()]
        ]
    except ValueError as error:
        raise DataError(
            f"{place} has a label or a figure that is no number ({str(error)[:80]}). Correct it."
        ) from error
    names = axes if len(axes) == 2 else ["year", "age"]
    (across,) = set(names) - {"age"}
    long = pd.DataFrame(cells, columns=[*names, "figure"])
    repeated = long["age"][long.duplicated(names)]
    if len(repeated):
        raise DataError(f"{place} has two figures for age {repeated.iloc[0]}. Keep one.")
    check_table_size(place, long["age"].nunique() * long[across].nunique())
    return long.pivot(index="age", columns=across, values="figure")
