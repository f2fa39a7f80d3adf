"""The one rule by which a user's values are matched to ages and years."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import ArgumentError

_DIMS = ("age", "year")


def as_floats(values: Any) -> np.ndarray:
    """Numbers as floats, with NaN for masked cells and pandas' NA."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        if hasattr(values, "iloc"):
            return values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        if values is None or np.asarray(values).dtype.kind in "cmM":
            raise TypeError("not real numbers")
        return np.asarray(values, dtype=float)
    except OverflowError as error:
        raise ValueError("a number is too large") from error


def as_series(name: str, values: Any, label: str) -> pd.Series | None:
    """Values with one kind of `label`, such as "age", as a `Series`. None if they have no labels.

    They may be a dict, a `Series`, a flat `DataArray`, or a frame of one row or one column beside
    any column of labels. Labels that are all numbers written as text become those numbers.
    """
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), pd.Index(list(values), tupleize_cols=False))
    elif isinstance(values, xr.DataArray) and values.ndim == 1 and values.indexes:
        values = values.to_series()
    elif isinstance(values, pd.DataFrame):
        frame = values.set_index(label) if label in values else values
        if 1 not in frame.shape:
            raise ArgumentError(
                f"{name} must have one value for each {label}; got a frame of shape {values.shape}."
                f" Pass one column, with the {label} as its index."
            )
        values = frame.iloc[:, 0] if frame.shape[1] == 1 else frame.iloc[0]
    if not isinstance(values, pd.Series):
        return None
    if values.index.nlevels == 1 and values.index.inferred_type in (
        "string",
        "mixed-integer",
        "mixed",
    ):
        numbers = pd.to_numeric(values.index.astype(str), errors="coerce")
        if not numbers.hasnans:
            return values.set_axis(numbers)
    return values


def with_labels(name: str, values: Any, grid: xr.DataArray) -> xr.DataArray:
    """Values with the labels that they came with, or else spread over the grid.

    A `DataFrame` has ages in its rows and years in its columns, unless its axes are named the other
    way round. A `Series`, a dict or a flat array is by age or by year, whichever its labels or its
    length fit; if both do, it is refused.
    """
    if isinstance(values, xr.DataArray):
        return values
    try:
        if isinstance(values, Mapping):
            values = pd.Series(dict(values))
        if isinstance(values, pd.Series) and set(values.index.names) == set(_DIMS):
            values = values.unstack("year")
        if isinstance(values, pd.DataFrame) and (
            values.index.name == "year" or values.columns.name == "age"
        ):
            values = values.T
        numbers = as_floats(values)
        if isinstance(values, pd.DataFrame):
            axes = zip(_DIMS, values.axes, strict=True)
            return xr.DataArray(numbers, {dim: _labels(axis, grid[dim]) for dim, axis in axes})
        if isinstance(values, pd.Series) and is_labelled(values.index):
            dim = _dim_of_labels(name, values.index, grid)
            return xr.DataArray(numbers, {dim: _labels(values.index, grid[dim])})
        if numbers.ndim == 1 and numbers.size > 1:
            fitting = [dim for dim in _DIMS if grid.sizes[dim] == numbers.size]
            numbers = numbers[:, None] if _only(name, fitting) == "age" else numbers
        return grid.copy(deep=False, data=np.broadcast_to(numbers, grid.shape))
    except ArgumentError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise ArgumentError(
            f"{name} must be a number, one for each age or for each year, an array of shape "
            f"{grid.shape} {grid.dims}, or numbers labelled by the ages or years."
        ) from error


def is_labelled(axis: pd.Index) -> bool:
    """Whether it is more than pandas' default numbering."""
    numbered = isinstance(axis, pd.RangeIndex) and (axis.start, axis.step) == (0, 1)
    return not numbered or axis.name in _DIMS


def _labels(axis: pd.Index, grid_labels: xr.DataArray) -> np.ndarray:
    if len(axis) == len(grid_labels) and not is_labelled(axis):
        return grid_labels.to_numpy()
    if axis.has_duplicates:
        raise ValueError("labels repeat")
    return np.asarray(pd.to_numeric(axis))


def _dim_of_labels(name: str, axis: pd.Index, grid: xr.DataArray) -> str:
    if axis.name in _DIMS:
        return str(axis.name)
    return _only(name, [dim for dim in _DIMS if np.isin(_labels(axis, grid[dim]), grid[dim]).any()])


def _only(name: str, fitting: list[str]) -> str:
    if not fitting:
        raise ValueError("neither ages nor years")
    if len(fitting) > 1:
        raise ArgumentError(
            f"{name} could be by age or by year, since it fits both. Pass an array as "
            'values[:, None] for ages or values[None, :] for years, or name a Series\' index "age" '
            'or "year".'
        )
    return fitting[0]
