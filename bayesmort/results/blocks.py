"""A large pool's rates and log-likelihoods, worked out for a block of populations at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesmort._support.memory import check_memory
from bayesmort.results.draws import SAMPLE_DIMS, count_draws, on_grid
from bayesmort.results.forecast import path_medians
from bayesmort.results.hooks import cell_log_likelihood, fitted_rates_of, with_populations
from bayesmort.results.protocols import Fitted
from bayesmort.results.simulation import MOST_AT_ONCE

BLOCK_VALUES = 2**22
_TAKE_FEWER = (
    "Take some of the populations with fit.select(where=...), or fit with fewer draws. "
    "fit.central, fit.total, bm.life_expectancy and bm.standardised_rate need much less."
)


def population_blocks(count: int, values_each: int) -> list[np.ndarray]:
    """The positions of `count` populations, in runs that each hold about `BLOCK_VALUES`."""
    step = max(BLOCK_VALUES // values_each, 1)
    return [np.arange(first, min(first + step, count)) for first in range(0, count, step)]


def values_of_a_population(fit: Fitted) -> int:
    return count_draws(fit) * len(fit.data.ages) * len(fit.data.years)


def rates_of_populations(fit: Fitted, positions: np.ndarray) -> np.ndarray:
    """The fitted rates (chain, draw, population, age, year) of some populations of a pool."""
    if not _goes_by_blocks(fit):
        return np.asarray(fit.fitted_rates.to_numpy()[:, :, positions])
    some = with_populations(fit, positions)
    rates = fitted_rates_of(some).to_numpy()
    if fit._excess is None:
        return rates
    return np.asarray(rates * np.exp(fit._excess.offset.reshape(fit.data.weights.shape)[positions]))


def all_fitted_rates(fit: Fitted) -> xr.DataArray:
    """The work of `fit.fitted_rates`."""
    _check_size(fit, "The fitted rates")
    if not _goes_by_blocks(fit):
        return fitted_rates_of(fit)
    return _side_by_side(fit, lambda block: rates_of_populations(fit, block))


def all_log_likelihoods(fit: Fitted) -> xr.DataArray:
    """The log-density of each cell's deaths (chain, draw, ..., age, year), before weighting."""
    _check_size(fit, "The log-likelihoods")
    if not _goes_by_blocks(fit):
        return cell_log_likelihood(fit)

    def densities(block: np.ndarray) -> np.ndarray:
        some = with_populations(fit, block)
        return cell_log_likelihood(some).transpose(*SAMPLE_DIMS, *some.data.weights.dims).to_numpy()

    return _side_by_side(fit, densities)


def median_rates(fit: Fitted) -> xr.DataArray:
    """The median over the fit's draws, without holding them all where the model allows that."""
    if not _goes_by_blocks(fit):
        return path_medians(fit.fitted_rates)
    blocks = [_median_of_draws(rates_of_populations(fit, block)) for block in _blocks(fit)]
    return fit.data.weights.copy(data=np.concatenate(blocks))


def _median_of_draws(rates: np.ndarray) -> np.ndarray:
    """As `np.median` over chain and draw. Sorting a cell's adjacent draws is much faster."""
    by_cell = rates.reshape(-1, rates[0, 0].size).T.copy()
    by_cell.sort()
    count = by_cell.shape[1]
    middle = (by_cell[:, (count - 1) // 2] + by_cell[:, count // 2]) / 2
    return np.where(np.isnan(by_cell[:, -1]), np.nan, middle).reshape(rates.shape[2:])


def offers_blocks(fit: Fitted) -> bool:
    """Whether the model can give the rates of some populations without those of all."""
    return bool(fit.data.populations) and with_populations(fit, np.arange(1)) is not None


def _goes_by_blocks(fit: Fitted) -> bool:
    return count_draws(fit) * fit.data.weights.size > MOST_AT_ONCE and offers_blocks(fit)


def _blocks(fit: Fitted) -> list[np.ndarray]:
    return population_blocks(len(fit.data.populations), values_of_a_population(fit))


def _side_by_side(fit: Fitted, compute: Callable[[np.ndarray], np.ndarray]) -> xr.DataArray:
    samples = [fit.parameters.sizes[dim] for dim in SAMPLE_DIMS]
    whole = np.empty((*samples, *fit.data.weights.shape))
    for block in _blocks(fit):
        whole[:, :, block] = compute(block)
    return on_grid(fit, whole, fit.data.years)


def _check_size(fit: Fitted, what: str) -> None:
    draws, cells = count_draws(fit), fit.data.weights.size
    check_memory(8 * draws * cells, f"{what} of {draws:,} draws x {cells:,} cells", _TAKE_FEWER)
