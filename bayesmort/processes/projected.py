"""The PyMC distribution of an autoregression from which a polynomial was removed."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesmort.processes.autoregression import innovations

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class FallingLogOdds(Transform):
    """Maps an interval to the real line, its upper end to minus infinity."""

    name = "falling"
    ndim_supp = 0

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper = lower, upper

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self.upper - value) - pt.log(value - self.lower)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.upper - (self.upper - self.lower) * pt.sigmoid(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(self.upper - self.lower) + value - 2 * pt.softplus(value)


def projected_autoregression(
    name: str, mean: Any, sigma: Any, autocorrelation: Any, basis: Any, removed: Any, count: int
) -> Any:
    """mean + basis @ x, where each series x is a stationary autoregression of order 1 or 2.

    Parameters
    ----------
    autocorrelation
        The partial autocorrelations (series, lag).
    basis, removed, count
        Orthonormal rows that together span all series: those kept, and `count` polynomials of
        rising degree.
    """
    order = autocorrelation.type.shape[1]
    return pm.CustomDist(
        name,
        mean,
        sigma,
        autocorrelation,
        basis,
        removed,
        logp=partial(_projected_density, order, count),
        random=_draw_projected,
        support_point=_at_mean,
        signature="(s,m),(s),(s,p),(m,n),(k,n)->(s,m)",
    )


def _at_mean(variable: Any, size: Any, mean: Any, *others: Any) -> Any:
    return mean


def _projected_density(order: int, count: int, value: Any, mean: Any, *parameters: Any) -> Any:
    """The autoregression's density, integrated over the coefficients of the polynomials."""
    sigma, autocorrelation, basis, removed = parameters
    lags = [autocorrelation[:, lag, None] for lag in range(order)]
    residuals = innovations((value - mean) @ basis, lags, pt)
    total = 0.5 * sum((lag + 1) * pt.log1p(-(lags[lag] ** 2)).sum() for lag in range(order))
    columns: list[Any] = []
    for degree in range(count):
        column = innovations(removed[degree][None, :], lags, pt)
        # A stationary process is reversible, so even and odd polynomials are orthogonal already.
        for earlier in columns[degree % 2 :: 2]:
            column = column - earlier * (earlier * column).sum(axis=1, keepdims=True)
        squared = (column**2).sum(axis=1, keepdims=True)
        columns.append(column / pt.sqrt(squared))
        total -= 0.5 * pt.log(squared).sum()
    squares = (residuals**2).sum(axis=1)
    for column in columns:
        squares -= (column * residuals).sum(axis=1) ** 2
    constant = value.shape[1] * (pt.log(sigma) + _LOG_ROOT_TWO_PI)
    return total - pt.sum(0.5 * squares / sigma**2 + constant)


def _draw_projected(
    mean: Any, sigma: Any, autocorrelation: Any, basis: Any, removed: Any, rng: Any, size: Any
) -> np.ndarray:
    first = autocorrelation[..., 0]
    second = autocorrelation[..., 1] if autocorrelation.shape[-1] > 1 else 0.0
    series = rng.standard_normal((*(size or mean.shape[:-2]), mean.shape[-2], basis.shape[-1]))
    series[..., 0] /= np.sqrt((1 - first**2) * (1 - second**2))
    series[..., 1] = first * series[..., 0] + series[..., 1] / np.sqrt(1 - second**2)
    for time in range(2, series.shape[-1]):
        series[..., time] += first * (1 - second) * series[..., time - 1]
        series[..., time] += second * series[..., time - 2]
    return mean + sigma[..., None] * series @ basis.swapaxes(-1, -2)
