"""Autoregressions of an index or of its steps, vectorised over draws."""

from __future__ import annotations

import numpy as np


def polynomials(length: int, count: int, beyond: int = 0) -> np.ndarray:
    """The first `count` Legendre polynomials over `length` times, continued `beyond` them."""
    times = np.arange(length + beyond) * 2 / max(length - 1, 1) - 1
    return np.polynomial.legendre.legvander(times, max(count - 1, 0))[:, :count]


def from_partial_autocorrelations(partial: np.ndarray) -> np.ndarray:
    """The coefficients of a stationary autoregression, by the Durbin-Levinson recursion."""
    coefficients = np.array(partial, dtype=float)
    for lag in range(1, len(partial)):
        coefficients[:lag] -= partial[lag] * coefficients[:lag][::-1]
    return coefficients


def autoregressive_paths(
    series: np.ndarray,
    ar: np.ndarray,
    factor: np.ndarray,
    steps: int,
    rng: np.random.Generator | None,
    unknown: int = 0,
) -> np.ndarray:
    """Continue series that are zero-mean autoregressions around an unknown polynomial.

    Parameters
    ----------
    series, ar, factor
        The past (draw, series, time), the coefficients (draw, series, lag), and a square root
        (draw, series, series) of the innovations' covariance.
    unknown
        The number of the polynomial's coefficients. They are drawn given the past.
    """
    length, order = series.shape[-1], ar.shape[-1]

    def noise(count: int) -> np.ndarray:
        shape = (*series.shape[:2], count)
        return np.zeros(shape) if rng is None else factor @ rng.standard_normal(shape)

    trend = np.zeros(length + steps)
    if unknown:
        basis = polynomials(length, unknown, steps).T
        white = _whiten(basis[:, :length], ar[:, :, None])
        gram = white @ white.swapaxes(-1, -2)
        score = white @ _whiten(series, ar)[..., None]
        score = score + np.linalg.cholesky(gram) @ noise(unknown)[..., None]
        trend = np.linalg.solve(gram, score)[..., 0] @ basis
    past = (series - trend[..., :length])[..., length - order :]
    paths = np.concatenate([past, noise(steps)], axis=-1)
    for step in range(steps if order else 0):
        paths[..., order + step] += (ar[..., ::-1] * paths[..., step : order + step]).sum(axis=-1)
    return paths[..., order:] + trend[..., length:]


def _whiten(series: np.ndarray, ar: np.ndarray) -> np.ndarray:
    """The innovations of a stationary autoregression of order 0, 1 or 2, the first ones too."""
    padded = np.concatenate([ar, np.zeros((*ar.shape[:-1], 2 - ar.shape[-1]))], axis=-1)
    first, second = padded[..., :1], padded[..., 1:]
    correlation, shrink = first / (1 - second), np.sqrt(1 - second**2)
    return np.concatenate(
        [
            series[..., :1] * shrink * np.sqrt(1 - correlation**2),
            (series[..., 1:2] - correlation * series[..., :1]) * shrink,
            series[..., 2:] - first * series[..., 1:-1] - second * series[..., :-2],
        ],
        axis=-1,
    )
