"""Deaths and exposures from a register of lives."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from bayesmort.data.assembly import check_text, finish, lay_out
from bayesmort.data.container import MortalityData
from bayesmort.data.labels import Group
from bayesmort.data.limits import MAX_VALUE
from bayesmort.data.names import check_sex, sex_of
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import as_text
from bayesmort.data.records.columns import IDENTIFIER, SEX, Column, Register, load
from bayesmort.data.records.exposure import tally
from bayesmort.data.records.signs import (
    note_repeated_lives,
    note_spellings,
    note_years_without_deaths,
)
from bayesmort.data.records.spells import check_lives, checked_spells, death_flags, read_window
from bayesmort.data.records.times import read_times
from bayesmort.data.strata import groups, population_names
from bayesmort.errors import ArgumentError, DataError, DataWarning, check_choice, warn

_CURRENCY = re.compile(r"[$£€¥]")


def read_records(
    source: str | os.PathLike[str] | IO[Any] | pd.DataFrame,
    *,
    birth: str | None = None,
    entry: str = "entry",
    exit: str = "exit",
    died: str = "died",
    amount: str | None = None,
    strata: str | Sequence[str] | None = None,
    life: str | None = None,
    window: tuple[Any, Any] | None = None,
    sex: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    label: str = "",
) -> MortalityData:
    """Deaths and exact central exposure by age and year, from a row for each life or spell.

    A life is exposed from the start of its day of entry to the start of its day of exit, at its age
    last birthday. A row that cannot be right is refused with its place and the cause.

    Parameters
    ----------
    source
        A `DataFrame`, or a file of any kind that `read_table` opens.
    birth
        The column of dates of birth, or of decimal years such as 1950.25. Records of ages alone
        need none, and give data of one period.
    entry, exit
        The columns in which observation starts and ends: dates, decimal years or exact ages. A
        blank exit is a life that is still there at the end of `window`. If lives leave only by
        dying, `exit` and `died` may both name the column of the dates of death.
    died
        The column that says whether the exit was a death, by 1 and 0 or words such as yes and no.
        It may instead hold the time of death, with blanks for survivors.
    amount
        A column of amounts, such as pensions. The data then have `amounts` beside the lives.
    strata
        Columns of labels, such as sex and pension band. Each combination becomes a population.
    life
        A column that identifies the life. With it, spells that overlap are refused. Without it,
        they warn if a column has a name such as "Member ID".
    window
        The first and the last year or date of the study, both included; either may be None. For
        records of ages alone, it only labels their period.
    sex
        The sex of the lives. If the records have a column of sexes, it chooses among them.
    day_first
        Whether 01/02/1950 is in February. By default other dates must show it, as 27/03/1950 does.
    sheet, decimal, separator, encoding, label
        As in `read_table`.

    Returns
    -------
    MortalityData
        Single ages by calendar years, and a pool if there are strata. Cells in which no one was
        observed have zero weight.

    See Also
    --------
    actual_over_expected : Compares the result with a table, by lives or by amounts.
    Relative : Fits it as a multiple of a table or a nation.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesmort as bm
    >>> lives = pd.DataFrame(
    ...     {
    ...         "born": ["1940-07-01", "1935-01-01"],
    ...         "entry": ["2005-07-01", "2000-01-01"],
    ...         "exit": [None, "2011-07-02"],
    ...         "died": [False, True],
    ...     }
    ... )
    >>> data = bm.read_records(lives, birth="born", window=(2010, 2012))
    >>> round(float(data.exposure.sum()), 1), float(data.deaths.sel(age=76, year=2011))
    (4.5, 1.0)
    """
    check_choice("day_first", day_first, (True, False, None))
    check_text("label", label)
    sex, strata = None if sex is None else check_sex(sex), _names(strata)
    options = ReadOptions(sheet=sheet, decimal=decimal, separator=separator, encoding=encoding)
    limits, notes = read_window(window, day_first), list[str]()
    optional = [name for name in (birth, amount, life) if name is not None]
    register = load(source, _names([entry, exit, died, *optional, *strata]), options)

    flags = death_flags(register.column(died))
    timed = {"birth": birth, "entry": entry, "exit": exit, "died": died if flags is None else None}
    columns = {role: register.column(name) for role, name in timed.items() if name is not None}
    read = read_times(list(columns.values()), day_first, options, notes, register.separator)
    times = dict(zip(columns, read, strict=True))
    deaths = times["died"] if flags is None else flags
    spells = checked_spells(
        times.get("birth"), times["entry"], times["exit"], deaths, limits, notes
    )
    if life is not None:
        identifier = register.column(life, is_label=True)
        check_lives(identifier, spells, identifier.codes)
    elif birth is not None and IDENTIFIER in register.cells:
        note_repeated_lives(register.column(IDENTIFIER, is_label=True), spells, notes)
    amounts = None if amount is None else _amounts(register, amount, options, notes)
    populations, labels = _populations(register, strata, sex, len(spells.entry), notes)

    is_dated = birth is not None
    counted = tally(
        spells, limits if is_dated else (-math.inf, math.inf), populations, amounts, is_dated
    )
    note_years_without_deaths(counted, notes)
    years = (
        [Group(year, 1) for year in counted.years.tolist()]
        if is_dated
        else [_period(limits, notes)]
    )
    raw = lay_out(
        {name: cells if strata else cells[0] for name, cells in counted.arrays.items()},
        [Group(age, 1) for age in counted.ages.tolist()],
        years,
        populations=population_names(labels) if strata else (),
    )
    raw = raw.of_sex(sex or _only_sex(register))
    grid = finish(raw.with_strata(labels) if strata else raw, notes)
    steps = [f"{(populations >= 0).sum():,} spells are cut at birthdays and at New Year."]
    if counted.n_unexposed:
        steps.append(
            f"{counted.n_unexposed:,} deaths in cells with no exposure get half a day each."
        )
    if notes:
        warn(" ".join(dict.fromkeys(notes)), DataWarning)
    return MortalityData(replace(grid, reading=tuple(steps)), label, "")


def _names(names: Any) -> list[Any]:
    several = isinstance(names, list | tuple | pd.Index | np.ndarray)
    names = [] if names is None else list(names) if several else [names]
    for name in names:
        if not isinstance(name, str | int):
            raise ArgumentError(
                f"Columns are given by their names; got a {type(name).__name__}. Add it to the "
                "frame, and pass its name."
            )
    return list(dict.fromkeys(names))


def _amounts(register: Register, name: str, options: ReadOptions, notes: list[str]) -> np.ndarray:
    column = _without_currency(register.column(name))
    amounts = column.by_row(column.numbers(options, notes, register.separator), np.nan)
    column.refuse(np.isnan(amounts), "is missing. Give every spell its amount, also after a death")
    column.refuse((amounts < 0) | (amounts > MAX_VALUE), "is negative or too large")
    return amounts


def _without_currency(column: Column) -> Column:
    if column.values.dtype != object:
        return column
    cells = column.values.tolist()
    signs = set(_CURRENCY.findall("".join(cell for cell in cells if isinstance(cell, str))))
    if len(signs) > 1:
        raise DataError(
            f"{column.name} holds amounts in {' and '.join(sorted(signs))}. Convert them to one "
            "currency."
        )
    if not signs:
        return column
    bare = [_CURRENCY.sub("", cell).strip() if isinstance(cell, str) else cell for cell in cells]
    return replace(column, values=np.array(bare, dtype=object))


def _sexes(column: Column) -> np.ndarray:
    """Each distinct value as "female" or "male"."""
    sexes = np.array([sex_of(as_text(value)) for value in column.values.tolist()], dtype=object)
    column.refuse_values(~np.isin(sexes, ["female", "male"]), "is not known. Write F or M")
    column.refuse(column.is_blank, "is missing. Write F or M")
    return sexes


def _only_sex(register: Register) -> str | None:
    if SEX not in register.cells:
        return None
    column = register.column(SEX, is_label=True)
    sexes = {sex_of(as_text(value)) for value in column.values.tolist()}
    return sexes.pop() if len(sexes) == 1 and not column.is_blank.any() else None


def _populations(
    register: Register, strata: list[str], sex: str | None, n_rows: int, notes: list[str]
) -> tuple[np.ndarray, pd.DataFrame]:
    """The number of each row's population, or -1 for the other sex, and their labels in order."""
    is_kept = np.ones(n_rows, dtype=bool)
    if sex in ("female", "male") and SEX in register.cells:
        column = register.column(SEX, is_label=True)
        is_kept = column.by_row(_sexes(column) == sex, False)
        if not is_kept.any():
            raise DataError(f"No life is {sex}. Leave sex= out, or choose the other.")
    by_row = {}
    for name in strata:
        column = register.column(name, is_label=True)
        column.refuse(column.is_blank, 'is missing. Give it a label, such as "unknown"')
        is_sex = register.holds_sexes(name)
        texts = _sexes(column) if is_sex else np.array(list(map(as_text, column.values.tolist())))
        order = pd.unique(texts)
        note_spellings(column.name, order, notes)
        if is_sex or not isinstance(register.cells[name].dtype, pd.CategoricalDtype):
            numbers = pd.to_numeric(order, errors="coerce")
            order = order[np.argsort(order if np.isnan(numbers).any() else numbers)]
        codes = pd.Index(order).get_indexer(texts)[column.codes[is_kept]]
        by_row["sex" if is_sex else str(name)] = pd.Categorical.from_codes(codes, order)
    if not strata:
        return np.where(is_kept, 0, -1), pd.DataFrame()
    frame = pd.DataFrame(by_row)
    codes, labels = groups(frame, list(frame))
    labels = labels.sort_values(list(labels))
    populations = np.full(n_rows, -1)
    populations[is_kept] = np.argsort(labels.index.to_numpy())[codes]
    return populations, labels.astype(str).reset_index(drop=True)


def _period(window: tuple[float, float], notes: list[str]) -> Group:
    """The label of records that have no dates."""
    if math.isfinite(window[1] - window[0]):
        return Group(math.floor(window[0]), math.ceil(window[1]) - math.floor(window[0]))
    notes.append(
        "The records have ages and no dates, so they are labelled with the year 0. Name their "
        "period with window=(first, last), or split them by year with birth=."
    )
    return Group(0, 1)
