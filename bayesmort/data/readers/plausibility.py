"""A last look at what was read: could these figures be those of people?"""

from __future__ import annotations

import numpy as np

from bayesmort.data.axis import Axis
from bayesmort.data.grid import Grid

# Round figures for the lowest central rates of any nation, and the highest outside catastrophes.
_AGES = (0, 1, 10, 20, 40, 60, 80, 100)
_LOWEST = (1e-3, 5e-5, 3e-5, 1e-4, 3e-4, 2e-3, 0.015, 0.15)
_HIGHEST = (0.5, 0.15, 0.04, 0.04, 0.05, 0.1, 0.35, 1.0)
# Insured lives can be well below the lowest, and a famine above the highest.
_FAR_BELOW, _FAR_ABOVE = 0.1, 3.0
# With fewer deaths, seen or expected, the cause may be chance.
_ENOUGH_DEATHS = 20
_JUMP = 0.05
_LARGE_POPULATION = 10_000


def doubts(grid: Grid, are_strata: bool = False) -> list[str]:
    """What looks wrong in each population, or in the whole of strata, with its likely cause."""
    if are_strata:
        return doubts(_whole(grid))
    if grid.populations:
        parts = {name: grid.take_populations(name) for name in grid.populations}
        return [f"{name}: {doubt}" for name, part in parts.items() for doubt in doubts(part)]
    used = (grid.arrays["weights"] > 0) & ~grid.ranged
    if not grid.has_counts:
        return _rate_doubts(grid, np.where(used, grid.arrays["death_rates"], 0), used * 1.0)
    deaths, exposure = (np.where(used, grid.arrays[name], 0) for name in ("deaths", "exposure"))
    dying = deaths > 0
    if (deaths == exposure)[dying].sum() > max(1, dying.sum() / 2):
        return ["The deaths equal the exposure: the same table may have been given for both."]
    sentences = _rate_doubts(grid, deaths, exposure)
    totals = exposure.sum(axis=0)
    if len(grid.age) > 10 and any(np.allclose(totals, whole, rtol=1e-3) for whole in (1, 100)):
        sentences.append(
            f"The exposure adds up to {totals[0]:.0f} in every year: it may be shares or "
            "percentages of the population."
        )
    elif not sentences and (deaths[dying] < 1).sum() > max(_ENOUGH_DEATHS, dying.sum() / 2):
        sentences.append(
            "Most deaths are fractions of one: the counts may be in thousands (counts_in=1000)."
        )
    return sentences + _jumps(grid, np.where(used, exposure, np.nan))


def _whole(pool: Grid) -> Grid:
    """Strata as one population, since each alone may be small, or be of a rare cause."""
    used = (pool.arrays["weights"] > 0) & ~pool.ranged
    people = pool.strata.people
    causes = 1 if people is None else len(people) / (people.max() + 1)
    if pool.has_counts:
        # Everyone counts, so that a suppressed cell is no jump in the population.
        deaths = np.nansum(np.mean(pool.bounds(), axis=0), axis=0)
        arrays = {"deaths": deaths, "exposure": np.nansum(pool.arrays["exposure"], axis=0) / causes}
    else:
        rates = pool.arrays["death_rates"].sum(axis=0, where=used)
        arrays = {"death_rates": causes * rates / np.maximum(used.sum(axis=0), 1)}
    return Grid(arrays | {"weights": used.any(axis=0) * 1.0}, pool.age, pool.year)


def _rate_doubts(grid: Grid, deaths: np.ndarray, exposure: np.ndarray) -> list[str]:
    """Compare each year's deaths, and then each age's, with those at the extreme rates."""
    ends = [grid.age.starts, np.minimum(grid.age.starts + grid.age.widths - 1, _AGES[-1])]
    lowest = np.exp(np.interp(ends, _AGES, np.log(_LOWEST))).min(axis=0)
    lowest = np.where((ends[0] < 10) & (ends[1] > 10), min(_LOWEST), lowest)
    highest = np.exp(np.interp(ends, _AGES, np.log(_HIGHEST))).max(axis=0)
    for along, axis in ((0, grid.year), (1, grid.age)):
        seen = deaths.sum(axis=along)
        fewest, most = ((exposure * rates[:, None]).sum(axis=along) for rates in (lowest, highest))
        high, low = seen > _FAR_ABOVE * most, seen < _FAR_BELOW * fewest
        if grid.has_counts:
            high &= seen >= _ENOUGH_DEATHS
            low &= fewest >= _ENOUGH_DEATHS
        elif axis is grid.age:
            # Rates alone do not show how few people are behind them.
            high, low = high & (axis.starts < 90), low & (seen > 0)
        for far, side in ((high, "above"), (low, "below")):
            if far.any():
                return [
                    f"The death rates of {axis.name}s {axis.runs(far)} are far {side} those of "
                    f"any human population: {_likely_cause(grid, side, deaths, exposure)}."
                ]
    return []


def _likely_cause(grid: Grid, side: str, deaths: np.ndarray, exposure: np.ndarray) -> str:
    if not grid.has_counts:
        scaled = "they may be percentages, or per 1,000 or 100,000, as rates_per=1000 would say"
        return scaled if side == "above" else "they may have been divided once too often"
    if side == "below":
        return (
            "the deaths may be in thousands (counts_in={'deaths': 1000}), be rates, or be of one "
            "cause or part of the people"
        )
    swapped = "deaths and exposures may be swapped, or " * int(deaths.sum() > exposure.sum())
    return (
        f"{swapped}the exposure may be in thousands (counts_in={{'exposure': 1000}}) or "
        "percentages, be of fewer people, or come from rates per 100,000 (rates_per=100_000)"
    )


def _jumps(grid: Grid, exposure: np.ndarray) -> list[str]:
    yearly = exposure / grid.year.widths
    change = growth(yearly[:, :-1], yearly[:, 1:], grid.age, np.diff(grid.year.starts))
    jumps = np.abs(change) > _JUMP if _is_everyone(grid.age) else abrupt(change)
    if not jumps.any():
        return []
    largest = change[jumps][np.abs(change[jumps]).argmax()]
    return [
        f"The total population jumps in {grid.year[1:].runs(jumps)}, by as much as {largest:+.0%} "
        "in a year: a border, the people covered or the unit may have changed."
    ]


def growth(before: np.ndarray, after: np.ndarray, age: Axis, years: np.ndarray | int) -> np.ndarray:
    """The yearly change in the total between two arrays (age, year), where it can be judged.

    Over part of the ages a large cohort moves the total too. There the change counts only if the
    population is large and nearly every age shares it; otherwise it is given as 0.
    """
    known = (before > 0) & (after > 0)
    first, last = (np.where(known, counts, 0).sum(axis=0) for counts in (before, after))
    with np.errstate(all="ignore"):
        change = np.where(first > 0, (last / first) ** (1 / years) - 1, 0.0)
        shared = known & (np.sign(change) * ((after / before) ** (1 / years) - 1) > _JUMP)
    if _is_everyone(age):
        return change
    is_shared = shared.sum(axis=0) >= np.maximum(3, 0.9 * known.sum(axis=0))
    return np.where((np.abs(change) <= _JUMP) | is_shared & (first > _LARGE_POPULATION), change, 0)


def abrupt(change: np.ndarray) -> np.ndarray:
    """Jumps, as against the fast but steady growth of a young scheme or a Gulf state."""
    size = np.abs(change)
    beside = np.pad(size, 1, constant_values=np.nan)
    calmer = np.nan_to_num(np.fmin(beside[:-2], beside[2:]))
    return np.asarray((size > _JUMP) & (size > 2 * calmer))


def _is_everyone(age: Axis) -> bool:
    return age.starts[0] == 0 and (age.is_open or age.starts[-1] >= 80)
