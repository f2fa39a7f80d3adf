"""The cells of positive weight, which are those that a likelihood counts."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData


def used_cells(values: xr.DataArray, data: MortalityData) -> xr.DataArray:
    """Flatten the cells of positive weight into a last dimension `cell`, labelled by the grid's."""
    used = data.weights.to_numpy() > 0
    grid_dims = data.weights.dims
    ordered = values.transpose(..., *grid_dims)
    leading = ordered.dims[: -len(grid_dims)]
    coords: dict[Any, Any] = {dim: values[dim] for dim in leading}
    for dim, index in zip(grid_dims, np.nonzero(used), strict=True):
        coords[f"cell_{dim}"] = ("cell", data.weights[dim].to_numpy()[index])
    coords["cell"] = np.arange(used.sum())
    flat = ordered.to_numpy().reshape(*ordered.shape[: len(leading)], -1)
    flat = flat if used.all() else flat.take(np.flatnonzero(used), axis=-1)
    return xr.DataArray(flat, coords, (*leading, "cell"), name=values.name)


def weighted_cells(values: xr.DataArray, data: MortalityData) -> xr.DataArray:
    """`used_cells`, each multiplied by its weight."""
    cells, weights = used_cells(values, data), used_cells(data.weights, data)
    return cells if (weights == 1).all() else cells * weights
