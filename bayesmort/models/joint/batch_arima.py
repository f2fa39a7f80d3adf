"""Small ARIMA models for thousands of short series at once.

A search forecasts an index for every candidate, so one optimiser run a series is too slow. Here the
exact likelihood of ARIMA(p, d, q) with p, d, q <= 1 is evaluated on a grid, for all series in one
matrix product. Series lie along the last axis and are NaN in years without data.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from bayesmort.models.shared.gaps import bridge
from bayesmort.processes.arima_rules import criterion_penalty, kpss_rejects

_FINE = np.round(np.arange(-49, 50) * 0.02, 2)
_COARSE = np.round(np.arange(-9, 10) * 0.1, 1)
_AR_GRID = np.array([(ar, 0.0) for ar in _FINE])
_ARMA_GRID = np.array(
    [
        *_AR_GRID,
        *((0.0, ma) for ma in _FINE if ma),
        *((ar, ma) for ar, ma in product(_COARSE, _COARSE) if ar and ma and ar != -ma),
    ]
)


class Dynamics(NamedTuple):
    """w(t) - drift = ar (w(t-1) - drift) + scale (e(t) + ma e(t-1)), for each series.

    w is the series, or its yearly change where `differences` is 1. So `drift` is the long-run mean
    of a series that is not differenced.
    """

    differences: np.ndarray
    drift: np.ndarray
    ar: np.ndarray
    ma: np.ndarray
    scale: np.ndarray


def fit_walks(series: np.ndarray) -> Dynamics:
    """Random walks with drift."""
    steps = np.diff(bridge(series), axis=-1)
    drift, scale = np.nanmean(steps, axis=-1), np.nanstd(steps, axis=-1, ddof=1)
    return Dynamics(np.ones_like(drift), drift, np.zeros_like(drift), np.zeros_like(drift), scale)


def fit_arimas(series: np.ndarray, *, stationary: bool = False) -> Dynamics:
    """Choose d by the KPSS test, then p, q and the constant by AICc; or fit a stationary AR(1)."""
    rows = bridge(series).reshape(-1, series.shape[-1])
    known = np.isfinite(rows)
    lengths = known.sum(axis=1)
    fitted = np.zeros((len(Dynamics._fields), len(rows)))
    for length in np.unique(lengths):
        same = np.flatnonzero(lengths == length)
        values = rows[same][known[same]].reshape(-1, length)
        differenced = np.zeros(len(same), bool) if stationary else kpss_rejects(values)
        for order in np.unique(differenced).astype(int):
            part = differenced == order
            fitted[0, same[part]] = order
            fitted[1:, same[part]] = _best_arma(np.diff(values[part], order), stationary)
    return Dynamics(*fitted.reshape(-1, *series.shape[:-1]))


def arma_covariance(ar: np.ndarray, ma: np.ndarray, length: int) -> np.ndarray:
    """The covariance matrices (..., length, length) of ARMA(1, 1) with unit innovations."""
    ar, ma = ar[..., None, None], ma[..., None, None]
    lag = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    later = (1 + ar * ma) * (ar + ma) * ar ** np.maximum(lag - 1, 0)
    return np.where(lag == 0, 1 + 2 * ar * ma + ma**2, later) / (1 - ar**2)


@lru_cache(maxsize=16)
def _grid(length: int, stationary: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    grid = _AR_GRID if stationary else _ARMA_GRID
    covariance = arma_covariance(grid[:, 0], grid[:, 1], length)
    return grid, np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]


def _best_arma(values: np.ndarray, stationary: bool) -> tuple[np.ndarray, ...]:
    count, length = values.shape
    grid, precision, log_determinant = _grid(length, stationary)
    products = (values[:, :, None] * values[:, None, :]).reshape(count, -1)
    squares = products @ precision.reshape(len(grid), -1).T
    row_sums = precision.sum(axis=2)
    mean = values @ row_sums.T / row_sums.sum(axis=1)
    # Along the second axis: with a constant, and without.
    squares = np.stack([squares - mean**2 * row_sums.sum(axis=1), squares], axis=1).clip(1e-300)
    sizes = np.count_nonzero(grid, axis=1) + np.array([[2], [1]])
    if stationary:
        penalty = np.array([[0.0], [np.inf]])
    else:
        penalty = criterion_penalty("aicc", sizes, length)
    criterion = length * np.log(squares) + log_determinant + penalty
    without, point = np.divmod(criterion.reshape(count, -1).argmin(axis=1), len(grid))
    rows = np.arange(count)
    variance = squares[rows, without, point] / np.maximum(length - sizes[without, point] + 1, 1)
    return np.where(without, 0.0, mean[rows, point]), *grid[point].T, np.sqrt(variance)


def extend(
    series: np.ndarray, dynamics: Dynamics, horizon: int, shocks: np.ndarray | None = None
) -> np.ndarray:
    """Continue each series from its last known year to `horizon` years past the array's end.

    `shocks` are standard normals for the result's last years, enough to reach every series' last
    known one; without them the path is the expected one. The recursion is the innovations
    algorithm, which is exact for a short series.
    """
    differences, drift, ar, ma, scale = dynamics
    shape = np.broadcast_shapes(series.shape[:-1], np.shape(drift))
    path = np.full((*shape, series.shape[-1] + horizon), np.nan)
    path[..., : series.shape[-1]] = bridge(series)
    previous, predicted = np.full(shape, np.nan), np.zeros(shape)
    variance = predicted + (1 + 2 * ar * ma + ma**2) / (1 - ar**2)
    for year in range(-path.shape[-1], 0):
        base, noise = drift + np.where(differences > 0, previous, 0.0), 0.0
        if shocks is not None and -year <= shocks.shape[-1]:
            noise = scale * np.sqrt(variance) * shocks[..., year]
        unknown = np.isnan(path[..., year]) & np.isfinite(previous)
        previous = path[..., year] = np.where(unknown, base + predicted + noise, path[..., year])
        deviation = previous - base
        begun = np.isfinite(deviation)
        predicted = np.where(begun, ar * deviation + ma * (deviation - predicted) / variance, 0.0)
        variance = np.where(begun, 1 + ma**2 - ma**2 / variance, variance)
    return path


def fill_years(series: np.ndarray, dynamics: Dynamics) -> np.ndarray:
    """Give the years without data their expected values, forwards and backwards."""
    if not np.isnan(series).any():
        return series
    backwards = dynamics._replace(drift=np.where(dynamics.differences, -1, 1) * dynamics.drift)
    earlier = extend(series[..., ::-1], backwards, 0)[..., ::-1]
    return np.where(np.isnan(earlier), extend(series, dynamics, 0), earlier)


def correlated_shocks(
    series: np.ndarray, draws: tuple[int, ...], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Standard normals (*draws, series, count) that are correlated as the series' past steps were.

    Each is a random combination of the standardised steps, so no correlation matrix is formed, and
    there may be more series than years.
    """
    steps = np.diff(series, axis=-1)
    steps = np.nan_to_num(steps - np.nanmean(steps, axis=-1, keepdims=True))
    steps /= np.maximum(np.linalg.norm(steps, axis=-1, keepdims=True), 1e-300)
    return steps @ rng.standard_normal((*draws, steps.shape[-1], count))
