"""Files of the Human Mortality Database, and of the regional databases that copy its layout."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

from bayesmort.data.container import MortalityData, Span
from bayesmort.data.names import check_sexes
from bayesmort.data.readers.gather import gather
from bayesmort.data.readers.hmd_file import HmdFile, file_series, recognise
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import Series
from bayesmort.data.readers.sources import open_sources
from bayesmort.data.vocabulary import key
from bayesmort.errors import ArgumentError, DataError, FileError

Path = str | os.PathLike[str]
_WORDS = {
    "deaths": "deaths",
    "exposure": "exposures",
    "death_rates": "death rates",
    "january": "populations on 1 January",
    "life_table": "a life table",
}


def read_hmd(
    deaths: Path,
    exposure: Path | None = None,
    *,
    sex: str | Sequence[str],
    years: Span | None = None,
) -> MortalityData:
    """Read period files of the Human Mortality Database or of a regional look-alike.

    Files are known by their titles, not their names. Ages and years may be grouped.

    Parameters
    ----------
    deaths
        A file of deaths, or of death rates. A life table, given alone, yields its rates `mx`.
    exposure
        A file of exposures, death rates or 1 January populations. The exposure of a year is then
        D / m, or the mean of the populations at its start and its end.
    sex
        "female", "male" or "total", or a list such as `["female", "male"]` for a pool.
    years
        An inclusive range to keep.

    Returns
    -------
    MortalityData

    See Also
    --------
    read_hmd_pool : Several populations from a folder or archive.

    Examples
    --------
    >>> import bayesmort as bm
    >>> import io
    >>> text = "Utopia, Death rates (period 1x1)\\nYear Age Female Male\\n2020 70 0.01 0.02"
    >>> bm.read_hmd(io.StringIO(text), sex=["female", "male"]).populations
    ('female', 'male')
    """
    options = ReadOptions(sex=check_sexes(sex), years=years)
    files = []
    for path in (deaths,) if exposure is None else (deaths, exposure):
        sources = open_sources(path)
        if len(sources) > 1:
            raise ArgumentError(f"{path} holds several files. Read it with bm.read_hmd_pool.")
        if (file := recognise(sources[0], options, expected=True)) is None:
            raise FileError(
                f"{sources[0].origin} does not begin as an HMD file does, with a title such as "
                '"Japan, Deaths (period 1x1)" over a header "Year Age Female Male Total". '
                "Download it again, or use bm.read for other layouts."
            )
        files.append(file)
    return read_files(files, options)


def read_hmd_pool(
    path: Path,
    *,
    sex: str | Sequence[str],
    population: Sequence[str] | None = None,
    years: Span | None = None,
    grouping: str | None = None,
) -> MortalityData:
    """Read the populations in a folder or zip archive of HMD files as a pool.

    Files at any depth are paired by their titles. A population takes the code in the names of its
    files or folder ("JPN"), or else the name in its titles.

    Parameters
    ----------
    path
        The folder or the archive.
    sex
        "female", "male" or "total", or a list such as `["female", "male"]` for a pool.
    population
        The codes or names to keep; by default all.
    years
        An inclusive range to keep.
    grouping
        Ages by years, such as "5x1". By default "1x1", or the only one that there is.

    Returns
    -------
    MortalityData

    See Also
    --------
    read_hmd : One population.

    Examples
    --------
    >>> import bayesmort as bm
    >>> import io
    >>> text = "Utopia, Death rates (period 1x1)\\nYear Age Female Male\\n2020 70 0.01 0.02"
    >>> bm.read_hmd_pool(io.StringIO(text), sex="male").populations
    ('Utopia',)
    """
    chosen = [population] if isinstance(population, str) else population
    options = ReadOptions(sex=check_sexes(sex), population=chosen, years=years, grouping=grouping)
    files = [file for source in open_sources(path) if (file := recognise(source, options))]
    return read_collection(files, options, str(path), always_pool=True)


def read_files(files: Sequence[HmdFile], options: ReadOptions) -> MortalityData:
    """Files that the user named one by one, all of which must be of use."""
    options.only("HMD files")
    for file in files:
        if not file.is_period:
            raise DataError(
                f"{file.source.origin} is by cohort or Lexis triangle, as its title says. Models "
                "need calendar years: download the period file, such as Deaths_1x1.txt."
            )
        if file.kind == "life_table" and any(other.kind != file.kind for other in files):
            raise DataError(
                f"{file.source.origin} is a life table, whose dx and Lx are not deaths and "
                "exposure. Download the files of deaths and exposures, or give it alone to read "
                "its rates."
            )
    if len(files) == 1 and files[0].kind not in ("death_rates", "life_table"):
        other = "exposures" if files[0].kind == "deaths" else "deaths"
        raise DataError(
            f"{files[0].source.origin} holds {_WORDS[files[0].kind]} alone. Give the file of "
            f"{other} with it."
        )
    if len(files) == 2 and not (
        files[0].kind == "life_table" and files[0].population == files[1].population
    ):
        _check_pair(*files)
    series = [one for file in files for one in file_series(file, files[0].population, options)]
    return _gather(series, options, [])


def read_collection(
    files: Sequence[HmdFile], options: ReadOptions, origin: str, always_pool: bool = False
) -> MortalityData:
    """The best pair of files for each population, among any others."""
    options.only("HMD files", "grouping")
    files = [file for file in files if file.is_period]
    files = [file for file in files if file.kind != "life_table"] or files
    groupings = sorted({file.grouping for file in files} - {""}) or [""]
    grouping = options.grouping or ("1x1" if "1x1" in groupings else groupings[0])
    if not files:
        raise FileError(
            f"{origin} holds no HMD period files of deaths, exposures or rates. Give the folder "
            "or zip archive with files such as JPN.Deaths_1x1.txt."
        )
    if grouping not in groupings or (
        len(groupings) > 1 and grouping not in ("1x1", options.grouping)
    ):
        raise ArgumentError(f"{origin} holds the groupings {groupings}. Choose with grouping=.")
    by_population: dict[str, list[HmdFile]] = {}
    for file in files:
        if file.grouping in (grouping, ""):
            by_population.setdefault(key(file.population), []).append(file)
    series, unpaired = [], []
    codes = [_code(population_files) for population_files in by_population.values()]
    for code, population_files in zip(codes, by_population.values(), strict=True):
        name = code if code and codes.count(code) == 1 else population_files[0].population
        if pair := _best_pair(population_files):
            series += [one for file in pair for one in file_series(file, name, options)]
        else:
            unpaired.append(name)
    lacking = f"The files of {', '.join(unpaired)} lack either deaths or exposures"
    if not series or {*unpaired} & {*options.listed("population")}:
        raise DataError(f"{origin}: {lacking}. Add the missing files.")
    names = tuple(dict.fromkeys(one.population for one in series))
    notes = [f"{lacking}, and are left out."] if unpaired and options.population is None else []
    if options.population is None and (always_pool or len(names) > 1):
        options = replace(options, population=names)
    return _gather(series, options, notes)


def _gather(series: list[Series], options: ReadOptions, notes: list[str]) -> MortalityData:
    # Rounding to two decimals can leave a death beside an exposure of zero at the highest ages.
    options = replace(options, unexposed_deaths=options.unexposed_deaths or "ignore")
    return gather(series, options, notes)


def _check_pair(first: HmdFile, second: HmdFile) -> None:
    said = (
        f"By their titles, {first.source.origin} holds {_WORDS[first.kind]} of {first.population} "
        f"and {second.source.origin} holds {_WORDS[second.kind]} of {second.population}."
    )
    kinds = {first.kind, second.kind}
    if key(first.population) != key(second.population):
        raise DataError(f"{said} They are different populations: give two files of one.")
    if len(kinds) == 1 or kinds == {"exposure", "january"}:
        raise DataError(f"{said} Give one file of deaths and one of exposures.")
    if first.kind in ("exposure", "january") and second.kind == "deaths":
        raise DataError(f"{said} They are swapped: give the deaths first.")


def _best_pair(files: list[HmdFile]) -> list[HmdFile]:
    present = {file.kind for file in files}
    if present == {"life_table"}:
        return files  # one for each sex
    for kinds in (
        {"deaths", "exposure"},
        {"death_rates", "exposure"},
        {"deaths", "death_rates"},
        {"deaths", "january"},
        {"death_rates"},
    ):
        if kinds <= present:
            return [_only([file for file in files if file.kind == kind]) for kind in sorted(kinds)]
    return []


def _only(files: list[HmdFile]) -> HmdFile:
    for other in files[1:]:
        if other.source.content() != files[0].source.content():
            raise DataError(
                f"{files[0].source.origin} and {other.source.origin} both hold "
                f"{_WORDS[other.kind]} of {other.population}, and differ. Remove one."
            )
    return files[0]


def _code(files: list[HmdFile]) -> str:
    """The code in JPN.Deaths_1x1.txt or JPN/STATS/Deaths_1x1.txt, if the files agree on one."""
    pattern = r"(?:^|/)([A-Z][A-Z_0-9]{1,7})(?:\.[^/]+\.[^/]+|/STATS/[^/]+)$"
    matches = {re.search(pattern, PurePath(file.source.origin).as_posix()) for file in files}
    codes = {match[1] for match in matches if match}
    return codes.pop() if len(codes) == 1 else ""
