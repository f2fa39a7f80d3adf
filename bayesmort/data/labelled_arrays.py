"""Arrays that come with labels of their own, beside the ages and years that a caller states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.assembly import lay_out
from bayesmort.data.axis import PARSERS, group_label, parse_groups
from bayesmort.data.grid import Grid
from bayesmort.data.labels import Group
from bayesmort.data.names import role_of
from bayesmort.errors import DataError


def grid_of_arrays(
    arrays: Mapping[str, Any],
    labels: Mapping[str, Any],
    widths: Mapping[str, Any],
    open_age: bool,
    notes: list[str],
) -> Grid:
    """The unchecked grid. `labels` and `widths` hold those of "age" and of "year"."""
    axes = {}
    for dim in ("age", "year"):
        starts = {dim: parse_groups(dim, labels[dim])}
        ordered = _in_order(f"{dim}_widths", widths[dim], starts, notes)
        axes[dim] = parse_groups(dim, labels[dim], ordered)
    ordered = {name: _in_order(name, values, axes, notes) for name, values in arrays.items()}
    grid = lay_out(ordered, axes["age"], axes["year"], open_age)
    notes += periods_or_single_years(grid, axes["year"], "year_widths={}")
    return grid


def periods_or_single_years(grid: Grid, years: Sequence[Group], how_to_say: str) -> list[str]:
    """A note if bare years, such as those of censuses, were taken for the starts of periods."""
    step = int(grid.year.widths[0])
    if step == 1 or not all(np.isnan(group.width) for group in years):
        return []
    return [
        f"The years are {step} apart, so they are taken for periods, such as {grid.year.label(0)}. "
        f"Say so with {how_to_say.format(step)}, or give {how_to_say.format(1)} if they are single "
        "years, as of censuses."
    ]


def _in_order(name: str, values: Any, axes: Mapping[str, list[Group]], notes: list[str]) -> Any:
    """A frame, series or `DataArray` in the order of the axes. Anything else is as it was."""
    if isinstance(values, xr.DataArray) and values.ndim == len(axes):
        values = values.to_pandas()
    if not isinstance(values, pd.DataFrame | pd.Series) or values.ndim != len(axes):
        return values
    if values.ndim == 2 and _is_transposed(values, axes):
        values = values.T
    for number, (dim, groups) in enumerate(axes.items()):
        starts = _starts(dim, values.axes[number])
        wanted = [group.start for group in groups]
        if starts is None or starts == wanted:
            continue
        if set(starts).isdisjoint(wanted):
            notes.append(
                f"{name} is labelled with {starts[0]} to {starts[-1]}, none of which is among the "
                f"{dim}s, so it is taken by position. If that is meant, pass {name}.to_numpy()."
            )
            continue
        if len(set(starts)) < len(starts):
            raise DataError(f"{name} has one {dim} twice among its labels. Give each once.")
        if absent := [group for group in groups if group.start not in starts]:
            raise DataError(
                f"{name} has no label for the {dim} {group_label(absent[0])}; its labels run from "
                f"{min(starts)} to {max(starts)}. Labels count where there are any: correct them "
                f"or {dim}s=, or pass {name}.to_numpy() to go by position."
            )
        values = values.take([starts.index(start) for start in wanted], axis=number)
    return values


def _is_transposed(frame: pd.DataFrame, axes: Mapping[str, list[Group]]) -> bool:
    def fit(index: pd.Index, dim: str) -> int:
        starts = _starts(dim, index) or ()
        has_labels = not {group.start for group in axes[dim]}.isdisjoint(starts)
        return 2 * (role_of(index.name or "") == dim) + has_labels

    rows, columns = frame.axes
    return fit(rows, "year") + fit(columns, "age") > fit(rows, "age") + fit(columns, "year")


def _starts(dim: str, index: pd.Index) -> list[int] | None:
    """The lower ends that the labels name; None if they are no ages or years at all."""
    # pandas' default numbering, which is also that of a dimension without coordinates.
    if isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1):
        return None
    groups = [PARSERS[dim](label) for label in index.get_level_values(-1)]
    return [group.start for group in groups if group] if all(groups) else None
