"""Autoregressions of an index or of its steps, vectorised over draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np


def polynomials(length: int, count: int, beyond: int = 0) -> np.ndarray:
    """The first `count` Legendre polynomials over `length` times, continued `beyond` them."""
    times = np.arange(length + beyond) * 2 / max(length - 1, 1) - 1
    return np.polynomial.legendre.legvander(times, max(count - 1, 0))[:, :count]


def from_partial_autocorrelations(partial: Sequence[Any]) -> list[Any]:
    """The coefficients of a stationary autoregression, by the Durbin-Levinson recursion.

    Each lag is a number or a tensor.
    """
    coefficients: list[Any] = []
    for last in partial:
        pairs = zip(coefficients, coefficients[::-1], strict=True)
        coefficients = [*(earlier - last * mirrored for earlier, mirrored in pairs), last]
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
        lags = [ar[..., None, lag, None] for lag in range(order)]
        if order == 2:
            lags[0] = lags[0] / (1 - lags[1])
        white = innovations(basis[:, :length], lags)
        gram = white @ white.swapaxes(-1, -2)
        score = white @ innovations(series[..., None, :], lags).swapaxes(-1, -2)
        score = score + np.linalg.cholesky(gram) @ noise(unknown)[..., None]
        trend = np.linalg.solve(gram, score)[..., 0] @ basis
    past = (series - trend[..., :length])[..., length - order :]
    paths = np.concatenate([past, noise(steps)], axis=-1)
    for step in range(steps if order else 0):
        paths[..., order + step] += (ar[..., ::-1] * paths[..., step : order + step]).sum(axis=-1)
    return paths[..., order:] + trend[..., length:]


def innovations(series: Any, autocorrelations: Sequence[Any], library: Any = np) -> Any:
    """Those of a stationary autoregression, the first ones too, in NumPy or PyTensor.

    It has up to two partial autocorrelations, each of which broadcasts against the series.
    """
    if not autocorrelations:
        return series
    first = autocorrelations[0]
    parts = [
        series[..., :1] * library.sqrt(1 - first**2),
        series[..., 1:] - first * series[..., :-1],
    ]
    if len(autocorrelations) == 2:
        second = autocorrelations[1]
        shrink = library.sqrt(1 - second**2)
        later = parts[1][..., 1:] - second * (series[..., :-2] - first * series[..., 1:-1])
        parts = [parts[0] * shrink, parts[1][..., :1] * shrink, later]
    return library.concatenate(parts, axis=-1)
