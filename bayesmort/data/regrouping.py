"""Adding cells into wider groups, and stacking populations into a pool."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.axis import Axis, build_axis
from bayesmort.data.grid import AMOUNTS, BOUNDS, Grid
from bayesmort.data.limits import check_grid_size
from bayesmort.data.names import sex_in_name
from bayesmort.data.strata import Strata, groups, listed, reduce_groups
from bayesmort.data.totals import Totals, plan_totals
from bayesmort.errors import ArgumentError, DataError, DataWarning, check_integer, warn


def regroup(grid: Grid, name: str, widths_or_ends: Any) -> Grid:
    """Sum along "age" or "year" into groups of one width, or with the given lower ends."""
    axis: Axis = getattr(grid, name)
    first = axis.starts.searchsorted(_lower_ends(axis, widths_or_ends))
    merged = Axis(name, axis.starts[first], np.add.reduceat(axis.widths, first))
    target = replace(grid, **{name: merged})  # type: ignore[arg-type]
    return _add_up(
        grid, target, lambda how, cells: how.reduceat(cells, first, grid.dims.index(name))
    )


def add_populations(pool: Grid, by: Any = None) -> Grid:
    """One population with the deaths and exposures of all, or one for each group of `by`."""
    totals = plan_totals(pool, by)
    kept = slice(None) if totals.names else 0
    pool = _without_empty_populations(pool, totals)
    return _add_up(
        pool,
        replace(pool, populations=totals.names, strata=totals.strata),
        lambda how, cells: reduce_groups(how, cells, totals.total)[kept],
        lambda exposure: totals.exposure(exposure)[kept],
    )


def _without_empty_populations(pool: Grid, totals: Totals) -> Grid:
    """Nobody in the populations that have no figures, which would else empty their totals."""
    is_empty = np.asarray(pool.missing.all(axis=(1, 2)))
    is_empty &= ~reduce_groups(np.logical_and, is_empty, totals.total)[totals.total]
    if not is_empty.any():
        return pool
    names = [name for name, empty in zip(pool.populations, is_empty, strict=True) if empty]
    warn(f"There are no figures for {listed(names)}, so the total is of the others.", DataWarning)
    counts = {name: cells for name, cells in pool.arrays.items() if name not in BOUNDS}
    return pool.with_arrays(
        **{name: np.where(is_empty[:, None, None], 0.0, cells) for name, cells in counts.items()}
    )


def _add_up(
    grid: Grid,
    target: Grid,
    reduce: Callable[[np.ufunc, np.ndarray], np.ndarray],
    add_exposure: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Grid:
    if not grid.has_counts:
        raise DataError("Rates alone cannot be added into groups. Read them with the exposures.")
    sums = {
        name: add_exposure(cells) if add_exposure and "exposure" in name else reduce(np.add, cells)
        for name, cells in grid.arrays.items()
        if name not in ("weights", *BOUNDS)
    }
    result = replace(target, arrays=sums)
    if grid.ranged.any():
        result = result.with_bounds(*(reduce(np.add, bound) for bound in grid.bounds()))
    weights = np.where(grid.missing | grid.unexposed, np.nan, grid.arrays["weights"])
    lowest, highest = reduce(np.fmin, weights), reduce(np.fmax, weights)
    if (lowest < highest).any():
        raise DataError(
            f"The cells that make up {result.place(lowest < highest)} have different weights. "
            "Regroup or add first, then set weights or clip cohorts."
        )
    unusable = result.missing | result.unexposed | np.isnan(highest)
    return result.with_arrays(weights=np.where(unusable, 0.0, highest))


def stack(grids: Mapping[str, Grid]) -> Grid:
    """A pool over the union of the populations' years."""
    first_name, first = next(iter(grids.items()))
    for name, grid in grids.items():
        if not grid.age.equals(first.age):
            raise DataError(
                f"The age groups of {name} ({len(grid.age)} over {grid.age}) differ from those of "
                f"{first_name} ({len(first.age)} over {first.age}). Make them alike with "
                "select(ages=...), pool_oldest or regroup."
            )
        if grid.has_counts != first.has_counts:
            raise DataError(
                f"One of {first_name} and {name} holds counts and the other rates alone. "
                "Read both in the same way."
            )
        if (AMOUNTS[0] in grid.arrays) != (AMOUNTS[0] in first.arrays):
            raise DataError(
                f"One of {first_name} and {name} holds amounts and the other lives alone. "
                "Read both in the same way."
            )
        if grid.strata.causes != first.strata.causes:
            raise DataError(
                f"{first_name} and {name} are not split by the same causes of death. Add up the "
                "causes with total(), or read both with the same causes=."
            )
    year, _ = build_axis("year", list({g for grid in grids.values() for g in grid.year.groups}))
    shape = {"populations": len(grids), "ages": len(first.age), "years": len(year)}
    check_grid_size(shape)
    arrays = {
        key: np.full(tuple(shape.values()), 0.0 if key == "weights" else np.nan)
        for key in dict.fromkeys(key for grid in grids.values() for key in grid.arrays)
    }
    for index, grid in enumerate(grids.values()):
        columns = year.starts.searchsorted(grid.year.starts)
        for key, values in grid.arrays.items():
            arrays[key][index][:, columns] = values
    return _labelled_as(Grid(arrays, first.age, year, tuple(grids)), grids)


def _labelled_as(pool: Grid, grids: Mapping[str, Grid]) -> Grid:
    """The pool with the strata of its members."""
    members = [grid.strata for grid in grids.values()]
    if any(strata.stated for strata in members):
        rows = [{name: values[0] for name, values in one.columns.items()} for one in members]
        pool = pool.with_strata(pd.DataFrame(rows))
    strata = pool.strata.with_sexes(grid.sex or sex_in_name(name) for name, grid in grids.items())
    if causes := members[0].causes:
        strata = replace(strata, causes=causes, people=_people(pool, strata, causes))
    parts = [one.part_of_causes for one in members]
    if any(part is not None for part in parts):
        known = np.array([1.0 if part is None else part[0] for part in parts])
        strata = replace(strata, part_of_causes=known)
    return replace(pool, strata=strata)


def _people(pool: Grid, strata: Strata, causes: str) -> np.ndarray:
    """Causes that are put side by side are of the same people if labels and exposures agree."""
    frame = strata.frame(pool.populations)
    of_people = strata.columns_of_people(causes)
    exposures = [cells.tobytes() for cells in pool.values("exposure")]
    return groups(frame.assign(exposure=exposures), [*of_people, "exposure"])[0]


def _lower_ends(axis: Axis, wanted: Any) -> np.ndarray:
    argument = f"{axis.name}s"
    if isinstance(wanted, Integral):
        width = check_integer(argument, wanted)
        stop = int(axis.starts[-1] + (1 if axis.is_open else axis.widths[-1]))
        starts = np.array(range(axis.starts[0], stop, width))
        if not axis.is_open and stop - starts[-1] != width:
            raise ArgumentError(
                f"{argument}={width} leaves a short last group, {starts[-1]}-{stop - 1}. Select a "
                "range that the width divides, or list the lower ends of the groups."
            )
    else:
        starts = np.asarray(wanted)
        valid = starts.ndim == 1 and starts.size > 0 and starts.dtype.kind in "iu"
        if not valid or starts[0] != axis.starts[0] or (starts[1:] <= starts[:-1]).any():
            raise ArgumentError(
                f"{argument} must be a width, or rising lower ends that begin with "
                f"{axis.starts[0]}; got {wanted!r}. To leave {argument} out, use select first."
            )
    if (strays := np.setdiff1d(starts, axis.starts)).size:
        raise ArgumentError(
            f"No group of the data ({argument} {axis}) begins at {strays[0]}. Groups can be "
            "joined but not split, so choose lower ends that the data have."
        )
    return starts
