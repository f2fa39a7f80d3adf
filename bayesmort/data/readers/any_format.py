"""One reader for all formats, which tells them apart by their contents."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from bayesmort.data.container import MortalityData
from bayesmort.data.readers import eurostat, hmd, table, wpp
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sources import Source, open_sources
from bayesmort.errors import ArgumentError, DataError


def read(
    *paths: Any,
    sex: str | None = None,
    population: str | Sequence[str] | None = None,
    **options: Any,
) -> MortalityData:
    """Read files of any known format: HMD, Eurostat, UN, or long and wide tables.

    Parameters
    ----------
    paths
        Files, folders or zip archives, or pandas or xarray objects.
    sex
        "female", "male" or "total"; needed if there are several.
    population
        One name, or a list of them for a pool. HMD files of several populations give a pool of
        all by default.
    options
        Those of `read_table`, and `grouping` of `read_hmd_pool`. One that does not apply to the
        format is an error; None means that it was not given.
    """
    settings = ReadOptions.make({"sex": sex, "population": population, **options})
    if not paths:
        raise ArgumentError("Give the path of a file, a folder or a zip archive.")
    sheets, sources = [], []
    for path in paths:
        sheets += (own := table.object_sheets(path, settings))
        sources += [] if own else open_sources(path)
    titled = {source: hmd.recognise(source, settings) for source in sources}
    if files := [file for file in titled.values() if file is not None]:
        _refuse_mixture(
            "an HMD file", files[0].source.origin, _strays(titled) + [s.origin for s in sheets]
        )
        if len(files) <= 2 and not any(source.is_member for source in sources):
            return hmd.read_files(files, settings)
        return hmd.read_collection(files, settings, ", ".join(map(str, paths[:2])))
    sheets += table.source_sheets(sources, settings)
    if not settings.columns:
        for kind, module_test in (
            ("from Eurostat", eurostat.is_eurostat),
            ("from the UN", wpp.is_wpp),
        ):
            if own := [sheet for sheet in sheets if module_test(sheet)]:
                strays = [s.origin for s in sheets if s not in own and not s.is_optional]
                _refuse_mixture(kind, own[0].origin, strays)
                if module_test is wpp.is_wpp:
                    return wpp.read_sheets(own, settings)
                return eurostat.read_sheets(own, settings, in_order=False)
    return table.read_sheets(sheets, settings)


def _strays(titled: dict[Source, hmd.HmdFile | None]) -> list[str]:
    return [source.origin for source, file in titled.items() if not (file or source.is_member)]


def _refuse_mixture(kind: str, origin: str, others: list[str]) -> None:
    if others:
        raise DataError(
            f"{origin} is {kind}, but {others[0]} is not, or has lost its title or header. Give "
            "files of one format."
        )
