"""Figures as models take them: by calendar year and age last birthday, with central rates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayesmort.data.axis import Axis, group_label
from bayesmort.data.dates import Moment
from bayesmort.data.grid import Grid
from bayesmort.data.names import COUNTS, RATES
from bayesmort.data.probabilities import female_weights, rates_from_probabilities
from bayesmort.data.readers.ages import Table
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.plausibility import abrupt, growth
from bayesmort.data.readers.series import (
    AT_END,
    AT_START,
    WORDS,
    Cells,
    decode,
    recentred,
    starts_of,
    with_widths,
)
from bayesmort.errors import ArgumentError, DataError

Parts = Sequence[Cells]
_ENDS = (Moment.START, Moment.END)


def with_periods(quantity: str, parts: Parts, options: ReadOptions, notes: list[str]) -> Parts:
    """Give ages and periods the widths that the user states, and settle periods that overlap."""
    if options.age_widths is not None:
        parts = [replace(part, ages=_filled(part.ages, options.age_widths)) for part in parts]
    codes = np.unique(np.concatenate([np.unique(part.years) for part in parts]))
    periods = [decode(code) for code in codes[codes >= 0]]
    width = options.year_widths
    overlap = any(one.start + one.width - 1 > later.start for one, later in pairwise(periods))
    if width is None and overlap and all(period.width > 1 for period in periods):
        if quantity in COUNTS:
            raise DataError(
                f"The periods {group_label(periods[0])} and {group_label(periods[1])} overlap, so "
                "their counts hold the same deaths. Choose one with sheet= or where=, or pass "
                "year_widths=1 to put each at its middle year, where it weighs too much in a fit."
            )
        width = 1
        notes.append(
            f"The periods overlap, so each is put at its middle year: {group_label(periods[0])} at "
            f"{periods[0].start + int(periods[0].width - 1) // 2}; year_widths=1 confirms that."
        )
    elif width is None and len(periods) == 1 and (periods[0].start % 5, periods[0].width) == (0, 6):
        width = 5
        notes.append(
            f"{group_label(periods[0])} is read as five years, as the UN writes them; "
            "year_widths=5 confirms that, and year_widths=6 changes it."
        )
    if width is None:
        return parts
    return [replace(part, years=recentred(part.years, width)) for part in parts]


def _filled(ages: np.ndarray, width: int) -> np.ndarray:
    """Bare ages with that width, or less where the next begins sooner, as after 0 and 1."""
    is_bare = ages == with_widths(ages, np.zeros(len(ages)))
    starts = np.unique(starts_of(ages))
    steps = np.append(np.diff(starts), width)[starts.searchsorted(starts_of(ages))]
    return with_widths(ages, np.where(is_bare, np.minimum(steps, width), np.nan))


def dated(
    cells: Mapping[str, Parts], options: ReadOptions, notes: list[str]
) -> tuple[dict[str, Parts], list[str]]:
    """Replace "people" by "exposure", or by the counts at both ends of each year; and say how."""
    if options.population_date is not None:
        cells = _with_stated_date(cells, options)
    others = {quantity: parts for quantity, parts in cells.items() if quantity != "people"}
    counts = cells.get("people") or cells.get("exposure", ())
    # Where the deaths bear dates too, and for the same years, a date is a way to write the year.
    labels_tell = not any(
        _at(parts, *_ENDS, Moment.MIDDLE, Moment.OTHER) and _years(parts) >= _years(counts)
        for quantity, parts in others.items()
        if quantity != "exposure" and options.population_date is None
    )
    if "people" not in cells:
        if labels_tell and _at(counts, *_ENDS):
            notes.append(
                "The exposures are dated at the turn of the year, yet are taken as person-years. "
                'If they count people on that day, say so, as with population_date="1 January".'
            )
        return others, []
    people = cells["people"]
    if not labels_tell and all(part.dated_by == "labels" for part in people):
        ends = []
        if _at(people, *_ENDS) and all(people[0].sheet is not p[0].sheet for p in others.values()):
            notes.append(
                "The deaths are dated as the populations are, so those are taken as exposure. If "
                'they are counts on that day, say so, as with population_date="1 January".'
            )
    else:
        ends = _at(people, *_ENDS)
        people = _at(people, Moment.UNDATED, Moment.MIDDLE) or _at(people, Moment.OTHER)
    first, last = _count_at(Moment.START, ends), _count_at(Moment.END, ends)
    if ends and options.exposure_type == "initial":
        return others | {"exposure": first}, ["Initial exposure is the count as each year starts."]
    if not ends or (people and len(_years(people)) >= len(_years(first) & _years(last))):
        if labels_tell and _at(people, Moment.OTHER):
            notes.append("The populations are not dated at mid-year, yet are taken as exposure.")
        if ends:
            notes.append("The counts at the turn of the year are left out for those within it.")
        return others | {"exposure": people or cells["people"]}, [
            "Population is taken as exposure."
        ]
    if people:
        notes.append("The counts within the year are left out for those at its turn.")
    if not _at(ends, Moment.END) or (ends[0].dated_by == "format" and _at(ends, Moment.START)):
        step = "Exposure is the mean of successive 1 January populations."
    elif not _at(ends, Moment.START):
        step = "Exposure is the mean of successive 31 December populations."
    else:
        step = "Exposure is the mean of the populations at the start and the end of each year."
    if ends[0].dated_by != "format":
        notes.append(f"{step} If they are not counts on that day, population_date= says what is.")
    return others | {AT_START: first, AT_END: last}, [step]


def _with_stated_date(cells: Mapping[str, Parts], options: ReadOptions) -> dict[str, Parts]:
    others = dict(cells)
    people = others.pop("people", None) or others.pop("exposure", None)
    if not people:
        raise ArgumentError("There are no populations for population_date= to date. Leave it out.")
    people = [replace(part, moments=options.moment, dated_by="format") for part in people]
    return others | {"people": people}


def _at(parts: Parts, *moments: Moment) -> list[Cells]:
    chosen = ((part, np.isin(part.moments, moments)) for part in parts)
    return [part if keep.all() else part[keep] for part, keep in chosen if keep.any()]


def _years(parts: Parts) -> set[int]:
    return {year for part in parts for year in np.unique(starts_of(part.years)).tolist()}


def _count_at(moment: Moment, parts: Parts) -> list[Cells]:
    """Each year's own count at its start or end, or else that of the adjoining year."""
    at_moment = _at(parts, moment)
    other, shift = (Moment.END, 1) if moment == Moment.START else (Moment.START, -1)
    moved = [part.shifted(shift) for part in _at(parts, other)]
    return at_moment + [
        part[~np.isin(starts_of(part.years), list(_years(at_moment)))] for part in moved
    ]


def mean_population(
    first: np.ndarray, last: np.ndarray, age: Axis, year: Axis, notes: list[str]
) -> np.ndarray:
    """Exposure (population, age, year), missing where the counts seem to be of different people.

    Strata are judged together, since a small one may change fast.
    """
    known = ~np.isnan(first + last)
    change = growth(first.sum(axis=0, where=known), last.sum(axis=0, where=known), age, 1)
    if (broken := abrupt(change)).any():
        notes.append(
            f"The total population jumps by {change[broken][0]:+.0%} during {year.runs(broken)}, "
            "as after a border change or a new census. No exposure is averaged across that, so "
            "those cells count as missing; years= can keep to one side."
        )
    return np.where(broken, np.nan, (first + last) / 2)


def by_last_birthday(
    tables: Mapping[str, Table], cells: Mapping[str, Parts], age_type: str, steps: list[str]
) -> dict[str, Table]:
    """Move figures by age reached, or by nearest birthday, which centre on x and not on x + 1/2.

    People who are counted on a day have their age on that day, so they stay as they are, unless
    ages are by nearest birthday. An exposure moves if it shares its table with the deaths.
    """
    sheets = {quantity: parts[0].sheet for quantity, parts in cells.items()}
    stays = {"weights"}
    if age_type == "reached":
        stays |= {AT_START, AT_END}
        if list(sheets.values()).count(sheets.get("exposure")) < 2:  # type: ignore[arg-type]
            stays.add("exposure")
    moved = {q: _half_a_year_on(q, *table) for q, table in tables.items() if q not in stays}
    names = " and ".join(dict.fromkeys(WORDS[quantity] for quantity in moved))
    steps.append(f"The {names} are moved to age last birthday, half of each age to the one below.")
    return {**tables, **moved}


def _half_a_year_on(quantity: str, age: Axis, values: np.ndarray) -> Table:
    if len(age) < 3 + age.is_open or (age.widths[np.isfinite(age.widths)] > 1).any():
        raise DataError("age_type= needs three or more single ages, since groups cannot be split.")
    if quantity in RATES and age.is_open:
        age, values = age[:-1], values[:-1]
    if quantity == "death_probabilities":
        with np.errstate(divide="ignore", invalid="ignore"):
            values = -np.log1p(-np.where(values == 1, np.nan, values))
    moved = (values[:-1] + values[1:]) / 2
    widths = age.widths[1:]
    if age.is_open:
        moved[-1] = values[-2] / 2 + values[-1]
    if age.starts[0] == 0 and quantity in ("exposure", AT_START, AT_END):
        moved[0] = values[0] + values[1] / 2
    elif age.starts[0] == 0:
        # Age 0 spans half a year. Most deaths at the next age are of infants, so the part that
        # is not is taken to be as large as half of the age after.
        past_infancy = np.minimum(values[1], values[2] / 2)
        moved[0] = values[0] / (2 if quantity == "death_rates" else 1) + values[1] - past_infancy
        moved[1] += past_infancy - values[1] / 2
    if quantity == "death_probabilities":
        moved = -np.expm1(-moved)
    return Axis("age", age.starts[:-1], widths), moved


def with_central_rates(grid: Grid, notes: list[str]) -> Grid:
    """Replace probabilities by the rates whose life table gives them back."""
    arrays = dict(grid.arrays)
    if (probabilities := arrays.pop("death_probabilities", None)) is None:
        return grid
    check_probabilities(probabilities)
    age = grid.age
    grouped = (age.widths[np.isfinite(age.widths)] > 1).any()
    notes.append(
        "Probabilities q become the central rates whose life table has them"
        + (", taking q to be over the n years of its age group." if grouped else ".")
    )
    certain = (probabilities == 1) | np.isinf(age.widths)[:, None] & (probabilities >= 0)
    if certain.any():
        notes.append("A probability of 1, or one of an open group, gives no rate.")
    weight = female_weights(map(grid.sexes.get, grid.populations or ("",)))
    by_age = np.where(certain, np.nan, probabilities).swapaxes(-1, -2)
    rates = rates_from_probabilities(
        by_age, age.starts, age.widths, weight[:, None] if grid.populations else weight[0]
    )
    return replace(grid, arrays=arrays | {"death_rates": rates.swapaxes(-1, -2).copy()})


def check_probabilities(probabilities: np.ndarray) -> None:
    if (probabilities > 1).any():
        highest = np.nanmax(probabilities)
        raise DataError(
            f"The probabilities reach {highest:g}, so they are per 1,000 or the like. Say which, "
            f"as with rates_per={1000 if highest <= 1000 else 100_000}."
        )
