"""Files of the Human Mortality Database, and of the regional databases that copy its layout."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import dropwhile
from pathlib import PurePath

import numpy as np

from bayesmort.data.container import MortalityData, Span
from bayesmort.data.names import SEXES, check_sex, key, sex_of, sexes_in
from bayesmort.data.readers.gather import gather
from bayesmort.data.readers.numbers import parse_numbers
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import AT_END, AT_START, Cells, Series, factorize, read_labels
from bayesmort.data.readers.sheets import Block, file_sheets
from bayesmort.data.readers.sources import Source, open_sources
from bayesmort.data.readers.text import head_text
from bayesmort.errors import ArgumentError, DataError, FileError

Path = str | os.PathLike[str]

_KINDS = {
    "death_rates": r"death rates?|mortality rates?",
    "deaths": r"deaths|death counts",
    "exposure": r"exposures?(?:[ -]to[ -]risk)?",
    "january": r"population size|population estimates?",
    "life_table": r"life ?tables?",
}
_KIND = re.compile("|".join(rf"\b(?P<{k}>{words})\b" for k, words in _KINDS.items()), re.IGNORECASE)
_SIGNS = re.compile(r"\d+x\d+|last modified|\((abridged|1-year|lexis)", re.IGNORECASE)
_HEADER = re.compile(
    r"\W*(PopName\W+)?(Sex\W+)?Year\W+Age\W+(?:Cohort|Female|Male|Total|mx)\b", re.I
)
_WORDS = {
    "deaths": "deaths",
    "exposure": "exposures",
    "death_rates": "death rates",
    "january": "populations on 1 January",
    "life_table": "a life table",
}


@dataclass(frozen=True)
class HmdFile:
    """A file, and what its title says that it is."""

    source: Source
    title: str
    kind: str
    population: str
    grouping: str
    is_spaced: bool

    @property
    def is_period(self) -> bool:
        return not re.search(r"cohort|lexis|triangle", self.title, re.IGNORECASE)


def read_hmd(
    deaths: Path, exposure: Path | None = None, *, sex: str, years: Span | None = None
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
        "female", "male" or "total".
    years
        An inclusive range to keep.
    """
    options = ReadOptions(sex=check_sex(sex), years=years)
    files = []
    for path in (deaths,) if exposure is None else (deaths, exposure):
        sources = open_sources(path)
        if len(sources) > 1:
            raise ArgumentError(f"{path} holds several files. Read it with bm.read_hmd_pool.")
        if (file := recognise(sources[0], options)) is None:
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
    sex: str,
    population: Sequence[str] | None = None,
    years: Span | None = None,
    grouping: str | None = None,
) -> MortalityData:
    """Read the populations in a folder or zip archive of HMD files as a pool.

    Files at any depth are paired by their titles. A population takes the code in the names of its
    files or folder ("JPN"), or else the name in its titles.

    Parameters
    ----------
    sex
        "female", "male" or "total".
    population
        The codes or names to keep; by default all.
    years
        An inclusive range to keep.
    grouping
        Ages by years, such as "5x1". By default "1x1", or the only one that there is.
    """
    chosen = [population] if isinstance(population, str) else population
    options = ReadOptions(sex=check_sex(sex), population=chosen, years=years, grouping=grouping)
    files = [file for source in open_sources(path) if (file := recognise(source, options))]
    return read_collection(files, options, str(path), always_pool=True)


def recognise(source: Source, options: ReadOptions) -> HmdFile | None:
    """The file with its title read, or None if it is not of this family."""
    try:
        lines = [] if source.is_workbook else head_text(source, options.encoding).splitlines()[:30]
    except FileError:
        if source.is_member and not re.search(r"(Deaths|Exposures)_\d+x\d+", source.name):
            return None
        raise
    for number, line in enumerate(lines):
        if _HEADER.match(line):
            for title in lines[:number]:
                if (kind := _KIND.search(title)) and _SIGNS.search(title):
                    population = " ".join(title[: kind.start()].strip(' \t,;"#').split())
                    grouping = re.search(r"\b\d+x\d+\b", title)
                    is_spaced = not re.search("[,;|]", line)
                    shape = grouping[0] if grouping else ""
                    return HmdFile(source, title, str(kind.lastgroup), population, shape, is_spaced)
    return None


def read_files(files: Sequence[HmdFile], options: ReadOptions) -> MortalityData:
    """Files that the user named one by one, all of which must be of use."""
    options.only("HMD files")
    notes: list[str] = []
    for file in files:
        if not file.is_period:
            raise DataError(
                f"{file.source.origin} is by cohort or Lexis triangle, as its title says. Models "
                "need calendar years: download the period file, such as Deaths_1x1.txt."
            )
        if file.kind == "life_table" and len(files) > 1:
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
    if len(files) == 2:
        _check_pair(*files)
    series = [one for file in files for one in _series(file, files[0].population, options)]
    return _gather(series, options, notes)


def read_collection(
    files: Sequence[HmdFile], options: ReadOptions, origin: str, always_pool: bool = False
) -> MortalityData:
    """The best pair of files for each population, among any others."""
    options.only("HMD files", "grouping")
    files = [file for file in files if file.is_period and file.kind != "life_table"]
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
    codes = [_code(own) for own in by_population.values()]
    for code, own in zip(codes, by_population.values(), strict=True):
        name = code if code and codes.count(code) == 1 else own[0].population
        if pair := _best_pair(own):
            series += [one for file in pair for one in _series(file, name, options)]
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
    found = {re.search(pattern, PurePath(file.source.origin).as_posix()) for file in files}
    codes = {match[1] for match in found if match}
    return codes.pop() if len(codes) == 1 else ""


def _series(file: HmdFile, name: str, options: ReadOptions) -> list[Series]:
    """What a file offers. Only a file of several populations is read before one is chosen."""
    origin, parts, offered = file.source.origin, {name: None}, []
    if not file.population:
        header, body = _table(file, options)
        if "popname" in header:
            index, names = factorize(body.cells[:, header.index("popname")])
            parts = {str(one): (header, body[index == i]) for i, one in enumerate(names)}
    quantities = {"january": (AT_START, AT_END), "life_table": ("death_rates",)}
    sexes = sexes_in(file.title, with_total=True) if file.kind == "life_table" else set()
    for population, table in parts.items():
        for quantity in quantities.get(file.kind, (file.kind,)):
            for sex in sexes if len(sexes) == 1 else SEXES if file.kind != "life_table" else [None]:
                load = partial(_cells, file, table, quantity, sex, options)
                offered.append(
                    Series(quantity, origin, load, sex, population or None, (file.population,))
                )
    return offered


def _table(file: HmdFile, options: ReadOptions) -> tuple[list[str], Block]:
    (sheet,) = file_sheets(file.source, options, " " if file.is_spaced else None)
    block = sheet.block(dropwhile(lambda row: not _HEADER.match(" ".join(row[1])), sheet.rows()))
    if len(block) < 2:
        raise DataError(f"{sheet.origin} has no rows under its header. Download it again.")
    header, body = list(block.cells[0]), block[1:]
    body.check_lengths(header, sum(name != "" for name in header))
    return [key(name) for name in header], body


def _cells(
    file: HmdFile,
    table: tuple[list[str], Block] | None,
    quantity: str,
    sex: str | None,
    options: ReadOptions,
    notes: list[str],
) -> Cells:
    header, body = table or _table(file, options)
    if file.kind == "life_table":
        columns = [index for index, name in enumerate(header) if name == "mx"]
        notes.append("A life table gives rates alone, which are smoothed at the highest ages.")
    else:
        columns = [index for index, name in enumerate(header) if sex_of(name) == sex]
    if len(columns) != 1 or not {"year", "age"} <= set(header):
        raise DataError(
            f"{body.sheet.origin} needs the columns Year, Age and one for sex={sex!r}, and has "
            f"{', '.join(filter(None, header))}. Choose another sex, or download it again."
        )
    labels = body.cells[:, header.index("year")]
    if file.kind == "january":
        notes.append("Exposure is the mean of successive 1 January populations.")
        # Where a border moved, 1925- closes the year before and 1925+ opens the new one.
        other = "-" if quantity == AT_START else "+"
        keep = np.array([not label.endswith(other) for label in labels], dtype=bool)
        body, labels = body[keep], np.array([label.rstrip("+-") for label in labels[keep]], object)
    if options.decimal is None and file.is_spaced and "," not in "".join(body.cells[:, columns[0]]):
        options = replace(options, decimal=".")
    cells = Cells(
        body.sheet,
        read_labels("age", body.cells[:, header.index("age")], body.place),
        read_labels("year", labels, body.place),
        parse_numbers(body.cells[:, columns[0]], body.place, options, notes, body.sheet.separator),
        body.lines,
    )
    return cells.year_before() if quantity == AT_END else cells
