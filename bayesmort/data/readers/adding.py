"""Adding segments up, so that no one counts twice and no absent row passes for no deaths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesmort.data.limits import check_grid_size
from bayesmort.data.names import PARTS_IN_A_YEAR, RATES, folded, names_causes, role_of
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.segments import are_distinct
from bayesmort.data.readers.series import (
    TOTAL,
    WORDS,
    Cells,
    as_segments,
    combinations,
    concatenated,
    decode,
    first_of_each,
    starts_of,
)
from bayesmort.data.vocabulary import tag_of
from bayesmort.errors import DataError

Quantities = dict[str, Sequence[Cells]]
_PEOPLE = ("exposure", "people")
# Populations that were worked out from rounded rates differ by about this much.
_ROUNDING = 1e-3


def added_up(
    cells: Mapping[str, Sequence[Cells]], options: ReadOptions, notes: list[str]
) -> Quantities:
    """One cell for each age, year and stratum.

    With suppressed counts, "deaths" are the fewest that there can be, and "deaths_high" the most.
    """
    quantities = dict(cells)
    if not options.segments and options.suppressed_counts is None:
        return quantities
    people = next((quantity for quantity in _PEOPLE if quantity in quantities), None)
    if people:
        quantities[people] = [_counted_once(part, options, notes) for part in quantities[people]]
    if people == "people" and "exposure" not in options.count_units:
        notes += _counted_through_the_year(quantities[people], options)
    dying = next((quantity for quantity in ("deaths", *RATES) if quantity in quantities), None)
    if people and dying:
        spelling = quantities[people][0]
        quantities[dying] = [_spelt_as(spelling, part) for part in quantities[dying]]
        deaths = concatenated(quantities[dying])
        quantities[people] = [_for_each_cause(part, deaths, options) for part in quantities[people]]
    _check_strata(quantities, options)
    if people and "deaths" in quantities:
        quantities |= _with_absent_rows(deaths, concatenated(quantities[people]), options, notes)
    elif options.suppressed_counts is not None:
        raise DataError(
            "suppressed_counts= needs deaths and exposures, since a rate does not tell how many "
            "people a hidden count is of. Give the exposures too."
        )
    return {
        quantity: [_summed(part, options.listed("add_over")) for part in parts]
        for quantity, parts in quantities.items()
    }


def _cell_codes(cells: Cells, without: Sequence[str] = ()) -> np.ndarray:
    labels = [labels for name, labels in cells.segments.items() if name not in without]
    return combinations([cells.ages, cells.years, cells.moments, *labels])


def _merged(cells: Cells, code: np.ndarray, values: np.ndarray, over: Sequence[str]) -> Cells:
    firsts = cells[first_of_each(code)]
    segments = {name: labels for name, labels in firsts.segments.items() if name not in over}
    return replace(firsts, values=values, segments=segments)


def _summed(cells: Cells, over: Sequence[str]) -> Cells:
    """Rows that repeat in every label are left as they are, to be refused with their lines."""
    if not {*over} & {*cells.segments} or not are_distinct(_cell_codes(cells), cells):
        return cells
    code = _cell_codes(cells, over)
    return _merged(cells, code, np.bincount(code, cells.values), over)


def _counted_once(people: Cells, options: ReadOptions, notes: list[str]) -> Cells:
    """Drop the columns, such as that of causes, under which the same people are repeated."""
    for name in people.segments if are_distinct(_cell_codes(people), people) else ():
        code = _cell_codes(people, [name])
        least, most = np.full((2, code.max() + 1), np.nan)
        np.fmin.at(least, code, people.values)
        np.fmax.at(most, code, people.values)
        has_several = (np.bincount(code, people.values > 0) > 1) & (most > 0)
        agree = (most - least <= _ROUNDING * most)[has_several]
        if name == options.causes:
            if not agree.all():
                raise DataError(
                    f"The people differ from one {name!r} to another, so those are not causes of "
                    f"death among the same people. Pass strata={[name]!r} in place of causes=."
                )
            people = _merged(people, code, most, [name])
        elif agree.size and agree.mean() > 0.5:
            # Equal figures in one cell, or one figure throughout, may be chance or made up.
            varies = np.ptp(most[has_several]) > 0
            is_likely = names_causes(name) or (varies and role_of(name) not in ("sex", "place"))
            is_added = name not in options.kept_apart
            if is_added and is_likely and agree.all():
                people = _merged(people, code, most, [name])
                notes.append(
                    f"The people are the same for each {name!r}, so they are counted once; "
                    f"causes={name!r} confirms that."
                )
            elif role_of(name) != "sex" and (is_added or is_likely or varies):
                notes.append(
                    f"The people are the same for each {name!r} in {agree.mean():.0%} of cells, "
                    "yet are taken as different people. If those are causes of death, pass "
                    f"causes={name!r}, or a total counts everyone several times."
                )
    return people


def _counted_through_the_year(people: Sequence[Cells], options: ReadOptions) -> list[str]:
    """A note if the populations of months are added up, where their mean is due."""
    return [
        f"The populations of every {name!r} are added up, so each person counts about {count} "
        f"times. Pass counts_in={{'exposure': 1 / {count}}} to make them person-years, or "
        "counts_in={'exposure': 1} if they are that already."
        for name in options.listed("add_over")
        if (count := PARTS_IN_A_YEAR.get(str(tag_of(name))))
        and any(name in part.segments and len(part.segments[name].unique()) > 1 for part in people)
    ]


def _spelt_as(people: Cells, deaths: Cells) -> Cells:
    """Labels that differ from the people's in case alone are the same."""
    segments = dict(deaths.segments)
    for name in segments.keys() & people.segments.keys():
        known, labels = people.segments[name].categories, segments[name]
        spellings = {folded(label): label for label in known}
        spelt = [
            one if one in known else spellings.get(folded(one), one) for one in labels.categories
        ]
        segments[name] = as_segments(spelt, labels.codes)
    return replace(deaths, segments=segments)


def _for_each_cause(people: Cells, deaths: Cells, options: ReadOptions) -> Cells:
    name = options.causes
    if name not in options.kept_apart or name not in deaths.segments or name in people.segments:
        return people
    causes = deaths.segments[name][first_of_each(combinations([deaths.segments[name]]))]
    check_grid_size({"cells": len(people), "causes": len(causes)})
    rows, each = np.divmod(np.arange(len(people) * len(causes)), len(causes))
    repeated = people[rows]
    return replace(repeated, segments={**repeated.segments, name: causes[each]})


def _check_strata(quantities: Quantities, options: ReadOptions) -> None:
    for quantity, parts in quantities.items():
        for part in parts:
            for name in (name for name in options.kept_apart if name not in part.segments):
                shared = f"pass causes={name!r} if they are causes of death, or "
                raise DataError(
                    f"The {WORDS[quantity]} in {part.sheet.short_name} have no {name!r}. If that "
                    f"column has another name there, pass meanings={{...: {name!r}}}; otherwise "
                    f"{shared * (quantity in _PEOPLE and name != 'sex')}move it to add_over=."
                )


def _with_absent_rows(
    deaths: Cells, people: Cells, options: ReadOptions, notes: list[str]
) -> Quantities:
    """Tell of the people who have no row of deaths, or give them and blank counts their range."""
    if not len(deaths):
        return {}
    people = _on_cells_of(deaths, people)
    both = replace(concatenated([deaths, people]), moments=deaths.moments[0])
    code = _cell_codes(both)
    of_deaths, of_people, size = code[: len(deaths)], code[len(deaths) :], code.max() + 1
    # People who have no label under a column can die in each of its segments.
    of_deaths_alone = [one for name, one in deaths.segments.items() if name not in both.segments]
    rows_due = combinations(of_deaths_alone).max() + 1 if of_deaths_alone else 1
    has_people = np.bincount(of_people, people.values > 0, size) > 0
    rows = np.bincount(of_deaths, minlength=size)
    absent = np.maximum(rows_due * has_people - rows, 0)
    counted = np.bincount(of_deaths, np.nan_to_num(deaths.values), size)
    strays = (np.bincount(of_people, minlength=size) == 0)[of_deaths] & (deaths.values > 0)
    strays &= np.isin(deaths.ages, people.ages) & np.isin(deaths.years, people.years)
    if strays.any() and both.segments:
        example = " ".join(deaths.segments[name][strays.argmax()] for name in both.segments)
        notes.append(
            f"Rows of deaths, such as one of {example!r}, have no row of people ({strays.sum():,} "
            f"in all). If the label is spelled otherwise, pass meanings={{{example!r}: ...}}."
        )
    if options.suppressed_counts is None:
        if absent.any():
            count = "1 cell has" if absent.sum() == 1 else f"{absent.sum():,} cells have"
            is_added = {*options.listed("add_over")} & {*deaths.segments}
            notes.append(
                f"{count} people and no row of deaths; such a cell counts as "
                f"{'no deaths' if is_added else 'missing'}. If small counts are left out, pass "
                "their range, such as suppressed_counts=(0, 9), or (0, 0) if no one died there."
            )
        return {}
    if not are_distinct(_cell_codes(deaths), deaths):
        return {}
    hidden = absent + np.bincount(of_deaths, np.isnan(deaths.values), size) * has_people
    cells = both[first_of_each(code)]
    is_kept = (has_people | (rows > 0)) & (cells.ages != TOTAL)
    return {
        quantity: [replace(cells, values=counted + bound * hidden)[is_kept]]
        for quantity, bound in zip(
            ("deaths", "deaths_high"), options.suppressed_counts, strict=True
        )
    }


def _on_cells_of(deaths: Cells, people: Cells) -> Cells:
    """The people within the ages and years of the deaths, under the deaths' labels for those."""
    for axis in ("ages", "years"):
        groups = np.unique(getattr(deaths, axis))
        groups, codes = groups[groups >= 0], getattr(people, axis)
        if not groups.size:
            return people[np.zeros(len(people), dtype=bool)]
        starts = starts_of(groups)
        inside = (starts_of(codes) >= starts[0]) & (starts_of(codes) <= starts[-1])
        people, codes = people[inside], codes[inside]
        position = starts.searchsorted(starts_of(codes), side="right") - 1
        steps = np.diff(starts, append=starts[-1] + 1)
        widths = np.array([decode(code).width for code in groups])
        # A bare label is as wide as the step to the next, unless that is longer than is usual.
        ends = starts + np.where(np.isnan(widths), np.minimum(steps, np.median(steps)), widths)
        # A group that the deaths lack altogether keeps its own label.
        is_within = starts_of(codes) < ends[position]
        people = replace(people, **{axis: np.where(is_within, groups[position], codes)})  # type: ignore[arg-type]
    return people
