"""Future exposures, in any form that a user has them, matched to a forecast's grid."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.alignment import with_labels
from bayesmort.errors import ArgumentError, check_choice


def labelled_exposure(exposure: Any, grid: xr.DataArray) -> xr.DataArray:
    """Exposures over some of the grid's dimensions and labels, or a refusal."""
    stated = exposure.exposure if isinstance(exposure, MortalityData) else exposure
    exposure = with_labels("exposure", stated, grid)
    for dim in exposure.dims:
        check_choice("A dimension of exposure", dim, grid.dims)
        outside = np.setdiff1d(exposure[dim], grid[dim])
        if outside.size:
            raise ArgumentError(
                f"exposure has the {dim} {outside[0]}, but the forecast covers "
                f"{grid[dim].values[0]} to {grid[dim].values[-1]}. Select within that range."
            )
        _check_widths(exposure, grid, str(dim))
    if (exposure < 0).any() or np.isinf(exposure).any() or exposure.isnull().all():
        raise ArgumentError("exposure must be finite and not negative.")
    return exposure.reset_coords(drop=True)


def _check_widths(exposure: xr.DataArray, grid: xr.DataArray, dim: str) -> None:
    """A group is labelled by its lower end, so its label alone does not say what it covers."""
    name = f"{dim}_width"
    if name not in exposure.coords or name not in grid.coords:
        return
    widths = exposure[name].to_numpy()
    expected = grid[name].sel({dim: exposure[dim].to_numpy()}).to_numpy()
    if (differs := np.flatnonzero(widths != expected)).size:
        first = differs[0]
        raise ArgumentError(
            f"exposure's group at the {dim} {exposure[dim].values[first]} has width "
            f"{widths[first]:g}, and the forecast's has {expected[first]:g}. Group both alike."
        )
