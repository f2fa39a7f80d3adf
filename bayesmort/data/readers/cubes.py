"""PC-Axis and JSON-stat files, in which many offices publish, as long tables."""

from __future__ import annotations

import json
import math
import re
from typing import Any, NamedTuple

import pandas as pd

from bayesmort.data.limits import check_table_size
from bayesmort.data.readers.sources import Source, opening
from bayesmort.data.readers.text import decoded, is_json_stat
from bayesmort.errors import FileError

_PC_AXIS = re.compile(rb"^\W*(CHARSET|AXIS-VERSION|MATRIX) ?=", re.MULTILINE)


class Cube(NamedTuple):
    """A row for each figure, what the file calls them, and its notes on them."""

    frame: pd.DataFrame
    title: str
    footnotes: tuple[str, ...]


def stored_cube(source: Source, encoding: str | None) -> Cube | None:
    """None if the file is of another kind."""
    is_pc_axis = _PC_AXIS.search(source.head)
    if not (is_pc_axis or is_json_stat(source.head)):
        return None
    kind = "PC-Axis" if is_pc_axis else "JSON-stat"
    try:
        from pyaxis import data_processing, metadata_processing
        from pyjstat import pyjstat
    except ImportError as error:
        raise FileError(
            f"{source.origin} is a {kind} file, which needs pyaxis and pyjstat. Install them with "
            "`pip install pyaxis pyjstat`."
        ) from error
    with opening(source.origin, kind):
        if not is_pc_axis:
            dataset = _dataset(json.loads(decoded(source, encoding)))
            sizes = dataset.get("size") or dataset["dimension"]["size"]
            is_dense = isinstance(dataset["value"], list)
            _check_size(source, sizes, len(dataset["value"]) if is_dense else None)
            frame = pyjstat.generate_df(dataset, "label")
            title = [dataset.get("label", ""), *_units(dataset)]
            periods = [
                period
                for one in _dimensions(dataset)
                for period in ((one.get("extension") or {}).get("refperiod") or {}).values()
            ]
            return Cube(frame, ", ".join(title), _footnotes(periods, dataset.get("note") or []))
        page = re.search(rb'CODEPAGE ?= ?"([\w-]+)"', source.head)
        text = decoded(source, encoding or (page[1].decode() if page else None))
        # `pyaxis.parse` takes only a path or an address, and configures the program's logging.
        elements, figures = metadata_processing.metadata_extract(text)
        about = metadata_processing.metadata_split_to_dict(elements)
        names, labels = data_processing.get_dimensions(about)
        values = [value.strip('"') for value in figures.replace(",", " ").split()]
        _check_size(source, [*map(len, labels)], len(values))
        frame = pd.MultiIndex.from_product(labels, names=names).to_frame(index=False)
        frame["value"] = [_pc_axis_number(value) for value in values]
        title = [*about.get("CONTENTS", about.get("TITLE", [])), *about.get("UNITS", [])]
        periods = [" ".join(about[name]) for name in about if re.match(r"REFPERIOD(?!\[)", name)]
        notes = " ".join([*about.get("NOTEX", []), "#", *about.get("NOTE", [])]).split("#")
        return Cube(frame, ", ".join(title), _footnotes(periods, notes))


def _footnotes(periods: list[str], notes: list[str]) -> tuple[str, ...]:
    """A reference period that all figures share is the day on which any people were counted."""
    dates = [f"Population: {periods[0]}"] if len({*periods}) == 1 else []
    return (*dates, *map(str, notes))


def _dimensions(dataset: dict[str, Any]) -> list[dict[str, Any]]:
    return [one for one in dataset["dimension"].values() if isinstance(one, dict)]


def _dataset(document: dict[str, Any]) -> dict[str, Any]:
    """Version 1 wraps its dataset in a bundle."""
    if "dimension" in document:
        return document
    (dataset,) = document.values()
    return dict(dataset)


def _units(dataset: dict[str, Any]) -> list[str]:
    """The unit of the figures, if they all have the same one."""
    units = [
        unit
        for one in _dimensions(dataset)
        for unit in one.get("category", {}).get("unit", {}).values()
    ]
    names = {str(unit.get("base") or unit.get("label") or "") for unit in units} - {""}
    return list(names) if len(names) == 1 else []


def _check_size(source: Source, sizes: list[int], count: int | None) -> None:
    check_table_size(source.origin, math.prod(sizes) * (len(sizes) + 1))
    if count not in (None, math.prod(sizes)):
        raise FileError(
            f"{source.origin} has {count:,} figures where its labels need {math.prod(sizes):,}. It "
            "is cut off, or stored with KEYS. Download it again, or as CSV."
        )


def _pc_axis_number(text: str) -> float | str:
    """The format has dots for a missing value, a dash for none, and decimal points."""
    if not text.strip("."):
        return math.nan
    if text == "-":
        return 0.0
    return float(text) if re.fullmatch(r"\d+\.?\d*", text) else text
