"""The CSV export of the Society of Actuaries' table library, as the XTbML that it spells out."""

from __future__ import annotations

from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from bayesmort.data.readers.sheets import Sheet, as_text
from bayesmort.data.vocabulary import key

# XTbML's codes for the kinds of content that are read, by a word of their names.
_CONTENT_CODES = {
    "mortality": "1",
    "lifetable": "57",
    "grouplife": "83",
    "cso": "85",
    "scale": "22",
}
_METADATA = {"tabledescription": "TableDescription", "scalingfactor": "ScalingFactor"}


def is_soa_csv(sheet: Sheet) -> bool:
    firsts = {key(row[0]) for _, row in islice(sheet.rows(), 20) if row}
    return {"tablename", "tableidentity"} <= firsts


def as_xtbml(sheet: Sheet) -> Element:
    root = Element("XTbML")
    about = SubElement(root, "ContentClassification")
    metadata, values = Element("MetaData"), None
    across: list[str] = []
    for row in sheet.block().cells:
        name, cells = key(row[0]), [as_text(cell) for cell in row[1:]] or [""]
        if name == "tablename":
            SubElement(about, "TableName").text = cells[0]
        elif name == "contenttype":
            codes = (code for word, code in _CONTENT_CODES.items() if word in key(cells[0]))
            SubElement(about, "ContentType", tc=next(codes, "")).text = cells[0]
        elif name == "table":
            table = SubElement(root, "Table")
            metadata, values = SubElement(table, "MetaData"), SubElement(table, "Values")
            across = []
        elif name in _METADATA:
            SubElement(metadata, _METADATA[name]).text = cells[0]
        elif name.endswith("axisname"):
            for axis in filter(None, cells):
                SubElement(SubElement(metadata, "AxisDef"), "AxisName").text = axis
        elif name == "rowcolumn":
            across = list(filter(None, cells))
        elif across and values is not None:
            _add_row(values, row[0], dict(zip(across, cells, strict=False)))
    return root


def _add_row(values: Element, label: Any, figures: dict[str, str]) -> None:
    if len(figures) == 1:
        axis, figures = (
            SubElement(values, "Axis"),
            dict.fromkeys([as_text(label)], *figures.values()),
        )
    else:
        axis = SubElement(SubElement(values, "Axis", t=as_text(label)), "Axis")
    for place, figure in figures.items():
        SubElement(axis, "Y", t=place).text = figure
