"""Counts of people as exposure, by their dates, and probabilities as central rates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesmort.data.axis import Axis, group_label
from bayesmort.data.dates import Moment
from bayesmort.data.grid import Grid
from bayesmort.data.probabilities import female_weights, rates_from_probabilities
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.plausibility import abrupt, growth
from bayesmort.data.readers.series import (
    AT_END,
    AT_START,
    Cells,
    decode,
    starts_of,
)
from bayesmort.errors import ArgumentError, DataError

Parts = Sequence[Cells]
_ENDS = (Moment.START, Moment.END)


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
        if "exposure" not in options.count_units:
            notes += _over_periods(people)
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


def _over_periods(people: Parts) -> list[str]:
    """A note if a count of people stands for the person-years of several years."""
    periods = [decode(code) for part in people for code in np.unique(part.years) if code >= 0]
    # Labels such as 2018/19 and 2019/20 share their ends, and are single years.
    starts = {period.start for period in periods}
    if not periods or not periods[0].width > 1 or periods[0].start + 1 in starts:
        return []
    first = periods[0]
    width = int(first.width) - (first.start + first.width - 1 in starts)
    return [
        f"The populations of {group_label(first)} are taken as person-years over {width} years. "
        "If they are a yearly mean, and the deaths a total, pass "
        f"counts_in={{'exposure': {width}}}; with 1 they stay as they are."
    ]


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


def with_central_rates(grid: Grid, notes: list[str]) -> Grid:
    """Replace probabilities by the rates whose life table gives them back."""
    arrays = dict(grid.arrays)
    if (probabilities := arrays.pop("death_probabilities", None)) is None:
        return grid
    _check_probabilities(probabilities)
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


def _check_probabilities(probabilities: np.ndarray) -> None:
    if (probabilities > 1).any():
        highest = np.nanmax(probabilities)
        raise DataError(
            f"The probabilities reach {highest:g}, so they are per 1,000 or the like. Say which, "
            f"as with rates_per={1000 if highest <= 1000 else 100_000}"
            f"{', or 100 if they are percentages' * bool(highest <= 100)}."
        )
