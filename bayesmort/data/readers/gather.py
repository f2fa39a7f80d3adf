"""From the series that files offer to the data that the user asked for."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from bayesmort.data.assembly import announce, finish
from bayesmort.data.container import MortalityData
from bayesmort.data.grid import Grid
from bayesmort.data.names import RATES, folded
from bayesmort.data.pairs import warn_of_pair
from bayesmort.data.readers.conversions import with_central_rates
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.pivot import to_grid
from bayesmort.data.readers.plausibility import doubts
from bayesmort.data.readers.series import WORDS, Series, origin_of
from bayesmort.data.readers.sexes import (
    choose_sex,
    sum_of_sexes,
    with_sex_as_stratum,
    with_sexes_named,
)
from bayesmort.data.regrouping import regroup, stack
from bayesmort.data.strata import reduce_groups
from bayesmort.errors import ArgumentError, DataError, refusals_from

# In order of preference: counts before rates, and person-years before a count of people.
_USABLE = (
    ("deaths", "exposure"),
    ("deaths", "people"),
    *((rates, base) for rates in RATES for base in ("exposure", "people")),
    *(("deaths", rates) for rates in RATES),
    *((rates,) for rates in RATES),
    ("survivors",),
)


def gather(
    series: Sequence[Series],
    options: ReadOptions,
    notes: list[str] | None = None,
    source: str = "",
    name: str = "",
) -> MortalityData:
    """Choose the sex and populations, build the grid, check it, and warn once.

    `name` is the label of data whose files name no population.
    """
    notes, grids, sex = list(notes or ()), {}, None
    if options.kept_apart:
        series, options = with_sex_as_stratum(series, options, notes)
    offered = {one.population: one.aliases for one in series if one.population is not None}
    place_column = next((one.place_column for one in series if one.place_column), "")
    _refuse_unmatched_places(series)
    chosen = choose_populations(offered, options, origin_of(series), place_column)
    by_place, by_sex = isinstance(options.population, tuple), isinstance(options.sex, tuple)
    for population, wanted in product(chosen or [""], options.sex if by_sex else [options.sex]):
        of_population = [one for one in series if len(offered) < 2 or one.population == population]
        if not _usable(of_population) and (
            unplaced := [one for one in series if one.population is None]
        ):
            raise _unlabelled(unplaced[0], place_column or "population", population)
        remarks: list[str] = []
        grid, sex = _population_grid(of_population, wanted, options, remarks)
        member = " ".join([population] * by_place + [str(sex)] * by_sex)
        if by_sex and (member in grids or not any(one.sex for one in of_population)):
            raise ArgumentError(
                f"{origin_of(of_population)}: sex={list(options.sex)!r} needs figures that are "
                "labelled with each of those sexes, once. Read them one by one, and pool them with "
                "bm.combine."
            )
        grids[member] = grid
        notes += [f"{member}: {note}" if member else note for note in remarks]
    with refusals_from(origin_of(series)):
        if options.wants_pool:
            grid = stack(_with_one_open_age(grids, notes))
            grid.year.locate(options.years)
            covered = np.array([[np.isin(grid.year.starts, g.year.starts)] for g in grids.values()])
        else:
            (grid,), covered = grids.values(), None
    warn_of_pair("years", options.years, "range", among=grid.year.starts)
    name = (", ".join(chosen) or name) if len(chosen) < 4 else f"{len(grids)} populations"
    sex = None if by_sex else sex
    label = ", ".join(filter(None, [name, sex])) if options.label is None else options.label
    announce(grid, notes, label, origin_of(series), covered, doubts(grid, bool(options.kept_apart)))
    reading = [line for one in grids.values() for line in one.reading]
    if options.exposure_type == "initial":
        reading.append("Initial exposure becomes central: E - D/2.")
    reading = list(dict.fromkeys([*reading, *notes]))
    return MortalityData(replace(grid, reading=tuple(reading)), label, source)


def _refuse_unmatched_places(series: Sequence[Series]) -> None:
    """Where the files spell every place differently, no choice of population can help."""
    by_place: dict[str | None, list[Series]] = {}
    for one in series:
        by_place.setdefault(one.population, []).append(one)
    if None in by_place or not _usable(series) or any(map(_usable, by_place.values())):
        return
    first = series[0]
    others = {str(one.population): one for one in series if _usable([first, one])}
    if others:
        (near,) = difflib.get_close_matches(str(first.population), others, n=1, cutoff=0)
        raise DataError(
            f"{origin_of(series)}: no population has both {WORDS[first.quantity]} and "
            f"{WORDS[others[near].quantity]}. The first are of {first.population!r} and the second "
            f"of {near!r}. If those are the same, pass meanings={ ({first.population: near})!r}."
        )


def _unlabelled(series: Series, column: str, label: str) -> DataError:
    """The refusal of figures that do not say whose they are, beside others that do."""
    remedy, whole = f"where={{{column!r}: {label!r}}} and no population", f"add_over={column!r}"
    if column == "sex":
        renamed = {series.origin: f"{label} {WORDS[series.quantity]}"}
        remedy, whole = f"meanings={renamed!r}", "sex='total'"
    return DataError(
        f"{series.origin}: the {WORDS[series.quantity]} name no {column}, though the other figures "
        f"do. If they are of {label} alone, pass {remedy}; if of all together, pass {whole}."
    )


def choose_populations(
    offered: Mapping[str, Sequence[str]], options: ReadOptions, origin: str, column: str = ""
) -> list[str]:
    """The names that `population=` picks, from names with their aliases."""
    listed = ", ".join(list(offered)[:40]) + (", ..." if len(offered) > 40 else "")
    if options.population is None:
        if len(offered) > 1:
            strata = [*options.listed("strata"), column]
            can_be_stratum = column not in ("", "population")  # results keep that name
            raise DataError(
                f"{origin}: there are {len(offered)} populations ({listed}). Choose one with "
                f"population={next(iter(offered))!r}, or give a list of them for a pool."
                + f" For a pool of all, pass strata={strata!r}."
                * can_be_stratum
            )
        return list(offered)
    chosen = []
    for wanted in options.listed("population"):
        matches = [name for name in offered if name == wanted] or [
            name
            for name, aliases in offered.items()
            if folded(wanted) in map(folded, (name, *aliases))
        ]
        if not offered:
            raise ArgumentError(
                f"{origin}: no column names populations, so population={wanted!r} cannot choose. "
                f'Leave it out, or use where={{"column": {wanted!r}}}.'
            )
        if len(matches) != 1:
            near = matches or difflib.get_close_matches(wanted, offered, n=1)
            hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
            raise ArgumentError(f"{origin}: population={wanted!r} is not one of {listed}.{hint}")
        chosen += matches
    if len(set(chosen)) < len(chosen):
        raise ArgumentError(f"population={options.population!r} repeats one. Name each once.")
    return chosen


def _population_grid(
    series: Sequence[Series], wanted: object, options: ReadOptions, notes: list[str]
) -> tuple[Grid, str | None]:
    origin, series = origin_of(series), with_sexes_named(series, wanted)
    sexes = list(dict.fromkeys(one.sex for one in series if one.sex is not None))
    sex = choose_sex(sexes, wanted, origin)
    # Beside several sexes, a series that names none is of all together.
    by_sex: dict[str | None, list[Series]] = {}
    for one in series:
        by_sex.setdefault(one.sex or ("total" if len(sexes) > 1 else sex), []).append(one)
    if sex != "total" and not _usable(by_sex[sex]) and len(sexes) > 1:
        for one in (one for one in series if one.sex is None):
            raise _unlabelled(one, "sex", str(sex))
    adds_sexes = sex == "total" and {"female", "male"} <= set(sexes)
    if adds_sexes and not _usable(by_sex.get(sex, [])):
        # One of the counts may be there only for both sexes together.
        of_each = by_sex["female"]
        joint = [one for one in by_sex.get(sex, []) if _usable([one, *of_each])]
        joint = [] if _usable(of_each) else joint
        grids = [_raw([*by_sex[one], *joint], options, notes) for one in ("female", "male")]
        raw = sum_of_sexes(grids, {one.quantity for one in joint}, origin)
        if others := set(sexes) - {"female", "male", "total"}:
            notes.append(f"The total is of females and males, without {', '.join(sorted(others))}.")
    else:
        raw = _raw(by_sex[sex], options, notes)
    with refusals_from(origin_of(by_sex.get(sex, series))):
        rules = options.exposure_type or "central", options.unexposed_deaths or "error"
        if sex is not None:
            raw = raw.of_sex(sex)
        raw = _with_ranges(with_central_rates(raw, notes), options)
        if options.causes in options.kept_apart:
            raw = _with_shared_exposure(raw, options.causes)
        return finish(raw, notes, *rules), sex


def _with_ranges(raw: Grid, options: ReadOptions) -> Grid:
    if "deaths_high" not in raw.arrays:
        return raw
    if options.exposure_type == "initial":
        raise ArgumentError(
            "Initial exposure becomes central by the deaths, which suppressed_counts= leaves "
            "unknown. Give central exposure."
        )
    return raw.with_bounds(raw.arrays["deaths"], raw.arrays["deaths_high"])


def _with_shared_exposure(raw: Grid, causes: str) -> Grid:
    """Where deaths come with rates, all causes together tell the exposure best."""
    raw = raw.with_causes(causes)
    if "exposure" in raw.arrays or "deaths" not in raw.arrays:
        return raw
    deaths, rates, people = raw.arrays["deaths"], raw.arrays["death_rates"], raw.strata.people
    assert people is not None
    known = ~np.isnan(deaths + rates)
    totals = [reduce_groups(np.add, np.where(known, cells, 0), people) for cells in (deaths, rates)]
    exposure = totals[0] / np.where(totals[1] > 0, totals[1], np.nan)
    return raw.with_arrays(exposure=exposure[people])


def _usable(series: Sequence[Series]) -> tuple[str, ...]:
    return usable({one.quantity for one in series})


def usable(present: Collection[str | None], named: Collection[str] = ()) -> tuple[str, ...]:
    """The best quantities to make data from, with as many as possible of those that are `named`."""
    possible = [needed for needed in _USABLE if all(one in present for one in needed)]
    return max(possible, key=lambda needed: len({*needed} & {*named}), default=())


def _raw(series: Sequence[Series], options: ReadOptions, notes: list[str]) -> Grid:
    needed = usable({one.quantity for one in series}, named_quantities(options))
    origin = origin_of(series)
    if not needed:
        present = " and ".join(dict.fromkeys(WORDS[one.quantity] for one in series))
        lacking = "exposure" if "deaths" in present else "deaths"
        raise DataError(
            f"{origin}: there are {present} but no {WORDS[lacking]}. Give the file that has "
            f"them too, or name their column or sheet with {lacking}=."
        )
    series = [one for one in series if one.quantity in (*needed, "weights")]
    quantities = dict.fromkeys([*needed, *(one.quantity for one in series)])
    cells = {q: [one.load(notes) for one in series if one.quantity == q] for q in quantities}
    if options.rates_per is not None and not {*RATES} & {*needed}:
        raise ArgumentError(
            f"{origin}: no rates are read, so rates_per= has no effect. Leave it out, or "
            "name the rates with death_rates= or death_probabilities=."
        )
    grid = to_grid(cells, origin_of(series), options, notes)
    lines = [f"{WORDS[one.quantity].capitalize()}: {one.found_in}" for one in series]
    if options.rates_per is not None:
        lines.append(f"The rates are divided by {options.rates_per:,g}.")
    for quantity, unit in options.count_units.items():
        if not {quantity, "people" if quantity == "exposure" else ""} & {*needed}:
            raise ArgumentError(
                f"{origin}: no {WORDS[quantity]} are read, so counts_in= cannot apply to "
                "them. Leave it out, or name what it is for, as in counts_in={'deaths': 1000}."
            )
        lines.append(f"The {WORDS[quantity]} are multiplied by {unit:,g}.")
    return replace(grid, reading=(*lines, *grid.reading))


def named_quantities(options: ReadOptions) -> set[str]:
    """`exposure=` may name person-years or a count of people."""
    return {*options.columns, *["people"] * ("exposure" in options.columns)}


def _with_one_open_age(grids: dict[str, Grid], notes: list[str]) -> dict[str, Grid]:
    lasts = {int(grid.age.starts[-1]) for grid in grids.values()}
    if len(lasts) == 1 or not all(grid.age.is_open for grid in grids.values()):
        return grids
    notes.append(f"The open ages differ, so all populations are pooled at {min(lasts)}+.")
    return {
        name: regroup(grid, "age", [*grid.age.starts[grid.age.starts < min(lasts)], min(lasts)])
        for name, grid in grids.items()
    }
