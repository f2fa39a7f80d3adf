"""Covariates and offsets: from what a user gives to values in the fitted and the future cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.alignment import as_floats, with_labels
from bayesmort.errors import ArgumentError, DataError, check_choice, is_number
from bayesmort.specification import Specification

OFFSET = "offset"
_DIMS = ("age", "year", "cohort")


@dataclass(frozen=True, repr=False)
class LabelledValues(Specification):
    """An array by age, year or cohort as plain values, so that a model can compare and save it."""

    dims: tuple[str, ...]
    labels: tuple[tuple[int, ...], ...]
    values: tuple[float | None, ...]

    @classmethod
    def of(cls, option: str, stated: Any) -> LabelledValues:
        if isinstance(stated, LabelledValues):
            return stated
        array = _as_array(option, stated)
        return cls(
            tuple(map(str, array.dims)),
            tuple(tuple(array[dim].values.tolist()) for dim in array.dims),
            tuple(None if np.isnan(value) else value for value in array.values.ravel().tolist()),
        )

    def __repr__(self) -> str:
        spans = zip(self.dims, self.labels, strict=True)
        by = " and ".join(f"{dim} {min(labels)}-{max(labels)}" for dim, labels in spans)
        return f"<values by {by}>" if by else str(self.values[0])

    def at(self, cells: Mapping[str, np.ndarray]) -> np.ndarray:
        """The value for the age, year and cohort of each cell; NaN where there is none."""
        values = np.array(self.values, dtype=float).reshape(tuple(map(len, self.labels)))
        # An unknown label has the position -1, which is the padding.
        padded = np.pad(values, (0, 1), constant_values=np.nan) if self.dims else values
        positions = tuple(
            pd.Index(labels).get_indexer(cells[dim].ravel()).reshape(cells[dim].shape)
            for dim, labels in zip(self.dims, self.labels, strict=True)
        )
        return np.broadcast_to(padded[positions], cells["age"].shape)


def checked_covariates(stated: Any) -> dict[str, LabelledValues]:
    """The option `covariates` as values that can be saved, or a refusal."""
    if not isinstance(stated, Mapping) or not all(isinstance(name, str) for name in stated):
        raise ArgumentError(
            'covariates must be a dictionary of name and values, such as {"smoking": series}; '
            f"got {type(stated).__name__}. For the columns of a DataFrame, pass dict(frame)."
        )
    if OFFSET in stated:
        raise ArgumentError(
            f"The name {OFFSET!r} is kept for the option offset=, whose effect is fixed at 1. "
            "Use that option, or give the covariate another name."
        )
    return {name: LabelledValues.of(option_of(name), values) for name, values in stated.items()}


def option_of(name: str) -> str:
    return name if name == OFFSET else f"covariates[{name!r}]"


def fitted_values(name: str, values: LabelledValues, data: MortalityData) -> np.ndarray:
    """The values (age, year) on the data's grid, or a refusal."""
    if "cohort" in values.dims:
        _ = data.cohorts  # Refuses groups of unequal width.
    _check_groups(name, values, data, data.years)
    cells = _cells(data.ages, data.years)
    return _complete(name, values, values.at(cells), cells, "Give them all, or select fewer cells")


def future_values(
    name: str, values: LabelledValues, stated: Any, data: MortalityData, years: np.ndarray
) -> np.ndarray:
    """The values (age, year) in future years: those `stated`, or else the last fitted ones.

    Whatever the model holds for later years and cohorts is never read, so no backtest can leak.
    """
    cells = _cells(data.ages, years)
    last = {"age": data.ages[-1], "year": data.years[-1], "cohort": data.years[-1] - data.ages[0]}
    held = values.at({dim: np.minimum(cells[dim], last[dim]) for dim in _DIMS})
    if stated is None:
        return held
    option = f"covariates[{name!r}]"
    if not (isinstance(stated, pd.Series) and stated.index.name == "cohort"):
        grid = xr.DataArray(held, {"age": data.ages, "year": years})
        stated = with_labels(option, stated, grid)
    new = LabelledValues.of(option, stated)
    _check_groups(name, new, data, years)
    cell_values = new.at(cells)
    if "year" not in values.dims:
        seen = cells["cohort"] <= last["cohort"] if "cohort" in values.dims else True
        cell_values = np.where(np.isnan(cell_values) & seen, held, cell_values)
    return _complete(name, new, cell_values, cells, "Give them all, or shorten the horizon")


def _cells(ages: np.ndarray, years: np.ndarray) -> dict[str, np.ndarray]:
    age, year = np.meshgrid(ages, years, indexing="ij")
    return {"age": age, "year": year, "cohort": year - age}


def _complete(
    name: str,
    values: LabelledValues,
    cell_values: np.ndarray,
    cells: dict[str, np.ndarray],
    advice: str,
) -> np.ndarray:
    if (missing := ~np.isfinite(cell_values)).any():
        first = ", ".join(f"{dim} {cells[dim][missing][0]}" for dim in values.dims)
        raise DataError(
            f"{option_of(name)} has no finite value for {missing.sum():,} of {missing.size:,} "
            f"cells{first and f', such as {first}'}. {advice}."
        )
    return cell_values


def _check_groups(
    name: str, values: LabelledValues, data: MortalityData, years: np.ndarray
) -> None:
    """A group's label is its lower end, which would pick one of several finer values in silence."""
    year_width = data.year_widths.max()
    starts = {"age": data.ages, "year": years, "cohort": np.unique(years - data.ages[:, None])}
    for dim, labels in zip(values.dims, values.labels, strict=True):
        end = starts[dim][-1] + (data.age_widths[-1] if dim == "age" else year_width)
        inside = [x for x in np.setdiff1d(labels, starts[dim]) if starts[dim][0] < x < end]
        if inside:
            raise DataError(
                f"{option_of(name)} has a value for {dim} {inside[0]}, which lies inside a group "
                "of the data. Give one value for each group, labelled by its lower end."
            )


def _as_array(option: str, stated: Any) -> xr.DataArray:
    if is_number(stated):
        return xr.DataArray(float(stated))
    if isinstance(stated, pd.DataFrame):
        names = (stated.index.name or "age", stated.columns.name or "year")
        stated = stated.rename_axis(index=names[0], columns=names[1])
    elif isinstance(stated, pd.Series) and all(name in _DIMS for name in stated.index.names):
        if stated.index.nlevels > 1 and stated.index.is_unique:
            stated = stated.to_xarray()
    elif not isinstance(stated, xr.DataArray):
        raise ArgumentError(
            f"{option} needs labels, so that it can follow any selection of the data. Give a "
            'Series whose index is named "age", "year" or "cohort" (series.rename_axis("year")), '
            "a DataFrame of ages by years, or a DataArray with those coordinates."
        )
    try:
        array = stated if isinstance(stated, xr.DataArray) else xr.DataArray(stated)
        numbers = as_floats(stated)
        labels = {dim: np.asarray(pd.to_numeric(array.indexes[dim]), float) for dim in array.dims}
    except (KeyError, TypeError, ValueError) as error:
        raise ArgumentError(
            f"{option} must hold numbers, labelled by numeric ages, years or cohorts."
        ) from error
    for dim, dim_labels in labels.items():
        check_choice(f"A dimension of {option}", dim, _DIMS)
        if (
            not dim_labels.size
            or len(np.unique(dim_labels)) < len(dim_labels)
            or (dim_labels != np.round(dim_labels)).any()
        ):
            raise ArgumentError(f"The {dim}s of {option} must be whole numbers, each given once.")
    return xr.DataArray(
        numbers, {dim: dim_labels.astype(int) for dim, dim_labels in labels.items()}, array.dims
    )
