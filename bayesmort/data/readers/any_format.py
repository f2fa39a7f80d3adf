"""One reader for all formats, which tells them apart by their contents."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayesmort.data.container import MortalityData, Span, read_frame
from bayesmort.data.readers import eurostat, hmd, table, wpp
from bayesmort.data.readers.hmd_file import recognise
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import Sheet
from bayesmort.data.readers.sources import Source, open_sources
from bayesmort.errors import ArgumentError, DataError

_PUBLISHERS = (
    ("from Eurostat", eurostat.is_eurostat, eurostat.read_sheets),
    ("from the UN", wpp.is_wpp, wpp.read_sheets),
)


def read(
    *paths: Any,
    sex: str | Sequence[str] | None = None,
    population: str | Sequence[str] | None = None,
    **options: Any,
) -> MortalityData:
    """Read files of any known format: HMD, Eurostat, UN, or long and wide tables.

    Parameters
    ----------
    paths
        Files, folders or zip archives, or pandas or xarray objects.
    sex
        "female", "male" or "total"; needed if there are several. A list gives a pool.
    population
        One name, or a list of them for a pool. HMD files of several populations give a pool of
        all by default.
    options
        Those of `read_table`, and `grouping` of `read_hmd_pool`. One that does not apply to the
        format is an error; None means that it was not given.

    Returns
    -------
    MortalityData
        Its `summary()` shows how the files were understood.

    See Also
    --------
    read_table : The options for tables.
    read_hmd, read_hmd_pool, read_eurostat, read_wpp : Each publisher's own reader.

    Examples
    --------
    >>> import io
    >>> import bayesmort as bm
    >>> table = io.StringIO("Jahr;Alter;Gestorbene;Bevölkerung\\n2020;70 Jahre;30;1000")
    >>> bm.read(table).death_rates.item()
    0.03
    """
    return read_inputs(paths, ReadOptions.make({"sex": sex, "population": population, **options}))


def read_table(
    *tables: Any,
    sex: str | Sequence[str] | None = None,
    population: str | Sequence[str] | None = None,
    years: Span | None = None,
    age: str | None = None,
    year: str | int | None = None,
    deaths: str | None = None,
    exposure: str | None = None,
    death_rates: str | None = None,
    death_probabilities: str | None = None,
    weights: str | None = None,
    where: Mapping[str, Any] | None = None,
    add_over: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    causes: str | None = None,
    suppressed_counts: tuple[int, int] | None = None,
    sheet: str | Sequence[str] | None = None,
    header: int | tuple[int, int] | Mapping[str, int | tuple[int, int]] | None = None,
    meanings: Mapping[str, Any] | None = None,
    rates_per: float | None = None,
    counts_in: float | Mapping[str, float] | None = None,
    population_date: str | None = None,
    age_type: str | None = None,
    age_widths: int | None = None,
    year_widths: int | None = None,
    open_age: bool = False,
    exposure_type: str | None = None,
    unexposed_deaths: str | None = None,
    missing: Sequence[str] | None = None,
    zero: Sequence[str] | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    label: str | None = None,
) -> MortalityData:
    """Read long or wide tables of deaths and exposures, or of rates.

    A long table has a row for each age and year. A wide one has years across and ages down, or
    the reverse, and its title, sheet name or file name says what it holds. Options are needed
    only where a table is ambiguous, and the error then names the one to give. A table in
    a publisher's own layout goes to that reader, so that its units and conventions are kept.

    Parameters
    ----------
    tables
        Paths of CSV, TSV, Excel, `.ods`, Parquet, Stata, PC-Axis or JSON-stat files (also
        gzipped, or in a zip archive or folder), open files, pandas or xarray objects, or a dict of
        frames such as `{"deaths": ..., "exposure": ...}`.
    sex
        "female", "male", "total", or a code that the table uses. A list gives a pool.
    population
        One name, or a list of them for a pool.
    years
        An inclusive range to keep.
    age, year, weights
        Names of columns. For a table of one year that does not say which, `year` is that year.
    deaths, exposure, death_rates, death_probabilities
        Names of columns, sheets or files. Probabilities q become the central rates whose life
        table has them.
    where
        Keep the rows that have these values, as in `{"cause": "all"}`, or any in a list.
    add_over
        Columns of segments, such as smokers and others, whose counts are added up. People who are
        repeated for each segment are counted once.
    strata
        Columns whose labels make the populations of a pool, such as `["region", "sex"]`.
    causes
        The column of causes of death: a stratum whose members share their people. If it is in
        `add_over` too, the causes are added up.
    suppressed_counts
        The least and the most deaths, such as `(0, 9)`, in a cell that has people and no count.
    header
        The number of the header's row, from 1, or those of its first and last; 0 if there is none.
        A dict gives them by file or sheet.
    meanings
        What the table's words mean, in words that are known: `{"Wiek": "age", "Infant": "0"}`. A
        key may be a cell, a word within cells, `"column 3"`, or a file or sheet. None leaves a
        column out, and a dict applies within that column, file or sheet: `{"Sex": {1: "male"}}`.
    rates_per
        The unit of rates or probabilities, such as 100_000.
    counts_in
        The unit of counts, such as 1000, or that of one kind: `{"exposure": 1000}`.
    population_date
        When the people were counted: "1 January", "31 December", or "mid-year", also for a mean.
    age_type
        "last_birthday" (the default); or "reached", for the age at the end of the year, or
        "nearest_birthday", whose figures are moved to age last birthday.
    age_widths, year_widths
        The width of each group that a bare age labels, and of each period. A longer period keeps
        its middle, so `year_widths=1` puts 2017-2019 at 2018.
    sheet
        The sheets of a workbook to look at; by default all that are not hidden.
    open_age
        Whether the last age is an open group although it is not written as one.
    exposure_type
        "central" (the default) for person-years; "initial" for lives at the start of the year,
        which become E - D/2.
    unexposed_deaths
        Deaths in a cell with zero exposure are an "error" (the default);
        "ignore" gives it zero weight.
    missing
        Marks for a missing value, besides blanks, ".", "..", ":", "NA" and their like.
    zero
        Marks for none, such as "-".
    decimal, separator, encoding
        The decimal mark, the separator of columns (" " for any white space) and the encoding.
    label
        The name of the data in displays and plots.

    Returns
    -------
    MortalityData
        Its `summary()` shows which column or sheet became what, and each conversion.

    See Also
    --------
    read : The same for every format.
    MortalityData.from_arrays : Data from arrays.

    Examples
    --------
    >>> import io
    >>> import bayesmort as bm
    >>> table = io.StringIO("Age,Smoker,Claims,Exposure\\n70,yes,3,50\\n70,no,4,200")
    >>> data = bm.read_table(table, year=2020, deaths="Claims", add_over="Smoker")
    >>> data.death_rates.item()
    0.028
    """
    arguments = dict(locals())
    del arguments["tables"]
    return read_inputs(tables, ReadOptions(**arguments))


@read_frame.register(pd.DataFrame)
def _read_frame(frame: pd.DataFrame, options: dict[str, Any]) -> MortalityData:
    return read_inputs([frame], ReadOptions.make(options))


def read_inputs(inputs: Sequence[Any], options: ReadOptions) -> MortalityData:
    if not inputs:
        raise ArgumentError("Give the path of a file, or a pandas or xarray object.")
    sheets: list[Sheet] = []
    sources: list[Source] = []
    for one in inputs:
        sheets += (matching := table.object_sheets(one, options))
        sources += [] if matching else open_sources(one)
    titled = {one: None if options.states_layout else recognise(one, options) for one in sources}
    if files := [file for file in titled.values() if file is not None]:
        strays = [source.origin for source in sources if not (titled[source] or source.is_member)]
        _refuse_mixture("an HMD file", files[0].source.origin, strays + [s.origin for s in sheets])
        if len(files) <= 2 and not any(source.is_member for source in sources):
            return hmd.read_files(files, options)
        return hmd.read_collection(files, options, " and ".join(map(str, inputs[:2])))
    sheets += table.source_sheets(sources, options)
    for kind, recognises, read_sheets in () if options.states_layout else _PUBLISHERS:
        if matching := list(filter(recognises, sheets)):
            strays = [
                sheet.origin for sheet in sheets if not (sheet in matching or sheet.is_optional)
            ]
            _refuse_mixture(kind, matching[0].origin, strays)
            return read_sheets(matching, options)
    return table.read_sheets(sheets, options)


def _refuse_mixture(kind: str, origin: str, others: list[str]) -> None:
    if others:
        raise DataError(
            f"{origin} is {kind}, but {others[0]} is not, or has lost its title or header. Give "
            "files of one format."
        )
