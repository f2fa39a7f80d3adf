"""A graph's helper variables, told from its parameters without loading PyMC."""

from __future__ import annotations

import xarray as xr


def is_auxiliary(name: object) -> bool:
    """Whether a variable is an internal coordinate, which `fit.parameters` leaves out."""
    return str(name).endswith("_")


def split_auxiliary(draws: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The parameters and the auxiliary variables, each with its own coordinates alone."""
    hidden = [name for name in draws.data_vars if is_auxiliary(name)]
    shown = draws[[name for name in draws.data_vars if name not in hidden]]
    return shown.assign_coords({dim: draws[dim] for dim in ("chain", "draw")}), draws[hidden]
