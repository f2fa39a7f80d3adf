"""A fit's draws and its grid, for the code that builds on fits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.results.protocols import Fitted, SomeFit

SAMPLE_DIMS = ("chain", "draw")
POSTERIOR_METHODS = ("nuts", "laplace")
# The methods whose parameters are those of the graph.
BAYESIAN_METHODS = (*POSTERIOR_METHODS, "prior")


def count_draws(fit: Fitted) -> int:
    """The draws of all chains together."""
    return fit.parameters.sizes["chain"] * fit.parameters.sizes["draw"]


def with_paths(fit: SomeFit, n_paths: int, part: slice | None = None) -> SomeFit:
    """The fit with `n_paths` draws: its own, or one chain of them thinned or repeated.

    `part` keeps only some of those, as one chain.
    """
    if n_paths == count_draws(fit) and part is None:
        return fit
    chosen = (np.arange(n_paths) * count_draws(fit) // n_paths)[part or slice(None)]
    chain, draw = np.divmod(chosen, fit.parameters.sizes["draw"])
    parameters = (
        fit.parameters.drop_vars(SAMPLE_DIMS)
        .isel(chain=xr.Variable("path", chain), draw=xr.Variable("path", draw))
        .rename(path="draw")
        if fit.parameters.data_vars
        else xr.Dataset()
    )
    parameters = parameters.assign_coords(draw=np.arange(len(chosen))).expand_dims(chain=[0])
    return replace(fit, parameters=parameters)


def thinned(fit: SomeFit, most: int) -> SomeFit:
    """The fit with at most so many evenly spaced draws."""
    return with_paths(fit, min(count_draws(fit), most))


def with_notes(fit: SomeFit, notes: tuple[str, ...], problems: tuple[str, ...] = ()) -> SomeFit:
    """The fit with more warnings about the model's suitability, or about its convergence."""
    if not notes and not problems:
        return fit
    checks = fit.diagnostics
    checks = replace(checks, notes=checks.notes + notes, problems=checks.problems + problems)
    return replace(fit, diagnostics=checks)


def on_grid(fit: Fitted, rates: xr.DataArray | np.ndarray, years: np.ndarray) -> xr.DataArray:
    """Give a model's rates the standard order of dimensions and all their coordinates."""
    grid = fit.data.weights
    dims = (*SAMPLE_DIMS, *grid.dims)
    values = rates.transpose(*dims).to_numpy() if isinstance(rates, xr.DataArray) else rates
    widths = fit.data.year_widths
    if years[0] != fit.data.years[0]:
        widths = np.full(len(years), widths.max())
    coords: dict[Any, Any] = {
        **{name: coord for name, coord in grid.coords.items() if "year" not in coord.dims},
        **{dim: fit.parameters[dim].to_numpy() for dim in SAMPLE_DIMS},
        "year": years,
        "year_width": ("year", widths),
    }
    return xr.DataArray(values, coords, dims, name="death_rates")
