"""A fit's paths from their jump-off on, in blocks where they are many."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from bayesmort._support.memory import release_freed_memory
from bayesmort.data import limits
from bayesmort.results.draws import SAMPLE_DIMS, count_draws, on_grid, with_paths
from bayesmort.results.future import Future
from bayesmort.results.hooks import projected
from bayesmort.results.protocols import Fitted, SomeFit

JumpOffRule = Callable[[Fitted, xr.DataArray], xr.DataArray]
Paths = tuple[xr.DataArray, dict[str, xr.DataArray]]

# A model's working arrays are up to five times its paths. Past this many values, that matters.
MOST_AT_ONCE = 2**24
_BLOCKS = 10
# In a fit's constants. Blocks use the random numbers in another order, so a fit that was saved
# before there were blocks takes none, and gives the paths that it always gave.
UNBLOCKED = "simulated_at_once"


def draws_for_a_centre(fit: Fitted) -> int:
    """How many draws the median of the fitted rates takes."""
    room = 4 * MOST_AT_ONCE // fit.data.weights.size
    return 1000 if UNBLOCKED in fit.constants.attrs else int(np.clip(room, 100, 1000))


def precision_for(n_values: int) -> np.dtype:
    """Single precision for the largest forecasts: its seven digits are far below their noise."""
    return np.dtype(np.float64 if n_values <= limits.MAX_FORECAST_VALUES else np.float32)


def simulate(drawn: Fitted, future: Future, start: JumpOffRule) -> Paths:
    """A path of rates for each draw, which the caller may overwrite, and the indices."""
    n_paths, cells = count_draws(drawn), drawn.data.weights[..., 0].size * len(future.years)
    if n_paths * cells <= MOST_AT_ONCE or n_paths == 1 or UNBLOCKED in drawn.constants.attrs:
        rates, indices = projected(drawn, future)
        rates = start(drawn, rates)
        return rates.copy(deep=False, data=np.require(rates.to_numpy(), float, "W")), indices

    release_freed_memory()
    precision = precision_for(n_paths * cells)
    whole = np.empty((n_paths, *drawn.data.weights.shape[:-1], len(future.years)), precision)
    n_blocks = _BLOCKS if precision == np.float64 else max(n_paths * cells // MOST_AT_ONCE, 1)
    parts: dict[str, list[xr.DataArray]] = {}
    for first, end in pairwise(np.unique(np.linspace(0, n_paths, n_blocks + 1).astype(int))):
        block = _block(drawn, n_paths, slice(first, end))
        seeded = future._seeded and replace(future._seeded, block=future._seeded.block[first:end])
        rates, indices = projected(block, replace(future, _seeded=seeded))
        whole[first:end] = start(block, rates)[0]
        del rates
        for name, index in indices.items():
            parts.setdefault(name, []).append(index)
    by_chain = whole.reshape(drawn.parameters.sizes["chain"], -1, *whole.shape[1:])
    joined = {name: _joined(blocks, drawn) for name, blocks in parts.items()}
    return on_grid(drawn, by_chain, future.years), joined


def _block(fit: SomeFit, n_paths: int, part: slice) -> SomeFit:
    """The fit with the draws behind some of the paths, in its members too."""
    members = {
        name: _block(member, n_paths, part) if count_draws(member) > 1 else member
        for name, member in fit.members.items()
    }
    return replace(with_paths(fit, n_paths, part), members=members)


def _joined(parts: list[xr.DataArray], drawn: Fitted) -> xr.DataArray:
    first = parts[0].transpose(*SAMPLE_DIMS, ...)
    values = np.concatenate([part.transpose(*first.dims).to_numpy()[0] for part in parts])
    coords: dict[Any, Any] = dict(first.coords)
    coords |= {dim: drawn.parameters[dim].to_numpy() for dim in SAMPLE_DIMS}
    values = values.reshape(drawn.parameters.sizes["chain"], -1, *values.shape[1:])
    return xr.DataArray(values, coords, first.dims, first.name)
