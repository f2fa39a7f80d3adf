"""ARIMA models of a given order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bayesmort.errors import ArgumentError, check_choice, check_integer
from bayesmort.priors import Prior
from bayesmort.processes.autoregression import (
    autoregressive_paths,
    from_partial_autocorrelations,
    polynomials,
)
from bayesmort.processes.base import DRIFT_PRIOR, SIGMA_PRIOR, Parameters, Process
from bayesmort.processes.gaussian import (
    Law,
    Profile,
    continue_series,
    integrate,
    maximise,
    stack,
)
from bayesmort.processes.graph import Builder

# Bounds the inverse hyperbolic tangent of each partial autocorrelation, so at 0.9993.
_BOUND = 4.0


@dataclass(frozen=True, kw_only=True)
class ARIMA(Process):
    """(1 - ar_1 B - ... - ar_p B^p) ((1 - B)^d k - drift) = (1 + ma_1 B + ... + ma_q B^q) e.

    Each index has its own coefficients and independent errors. The classical estimates maximise
    the exact likelihood over stationary and invertible models. The Bayesian methods take the
    orders (p, 0, 0) and (p, 1, 0) with p up to 2.

    Parameters
    ----------
    order
        (p, d, q), with d at most 2.
    drift
        Whether the differenced index has a mean. With d = 0 that parameter is named `mean`.
    window
        Estimate from only this many of the latest values. For method="ml".
    """

    order: tuple[int, int, int] = (1, 1, 0)
    drift: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.order, tuple | list) or len(self.order) != 3:
            raise ArgumentError(f"order must be (p, d, q), such as (1, 1, 0); got {self.order!r}.")
        order = tuple(check_integer("Each part of order", part, 0) for part in self.order)
        check_choice("d in order", order[1], (0, 1, 2))
        check_choice("drift", self.drift, (True, False))
        object.__setattr__(self, "order", order)

    def _title(self) -> str:
        constant = " with drift" if self.order[1] else " with a mean"
        return "ARIMA({},{},{})".format(*self.order) + (constant if self.drift else "")

    def _estimate(self, index: np.ndarray, like: Parameters | None) -> Parameters:
        self._require_values(index, sum(self.order) + self.drift + 1)
        estimates = []
        for series in index:
            ar, ma, best = fit_arima(series, self.order, self.drift)
            found: dict[str, Any] = {"ar": ar, "ma": ma}
            found = {name: values for name, values in found.items() if values.size}
            if self.drift:
                found["drift" if self.order[1] else "mean"] = best.constant
            estimates.append({**found, "sigma": best.sigma})
        return stack(estimates)

    def _project(
        self,
        parameters: Parameters,
        index: np.ndarray,
        steps: int,
        rng: np.random.Generator | None,
        removed: int,
    ) -> np.ndarray:
        p, d, q = self.order
        if q or np.isnan(index[..., index.shape[-1] - p - d :]).any():

            def law(own: Parameters, length: int) -> Law:
                none = np.zeros(0)
                return arima_law(own.get("ar", none), d, own.get("ma", none), length, True)

            return continue_series(law, parameters, index, steps, rng)
        constant = parameters.get("drift" if d else "mean", np.zeros((1, 1)))[..., None]
        paths = constant + autoregressive_paths(
            np.diff(index, d) - constant,
            parameters.get("ar", np.zeros((1, 1, 0))),
            parameters["sigma"][..., None] * np.eye(index.shape[1]),
            steps,
            rng,
            max(removed - d, 0),
        )
        for lower in reversed(range(d)):
            paths = np.diff(index, lower)[..., -1:] + paths.cumsum(axis=-1)
        return paths

    @property
    def _has_graph(self) -> bool:
        p, d, q = self.order
        return p <= 2 and d <= 1 and q == 0

    def _priors(self, several: bool, removed: int) -> dict[str, Prior]:
        if not self._has_graph:
            return {}
        p, d, _ = self.order
        priors = {"scaled_drift": DRIFT_PRIOR} if self.drift and removed <= d else {}
        if not p:
            return {**priors, "scaled_sigma": SIGMA_PRIOR}
        # An index persists far more than its steps do.
        priors["scaled_long_run_sigma"] = SIGMA_PRIOR if d else Prior("LogNormal", mu=-2, sigma=1)
        centres = {"autocorrelation": 0.2 if d else 0.7, "second_autocorrelation": 0.0}
        for name, centre in list(centres.items())[:p]:
            priors[name] = Prior("TruncatedNormal", mu=centre, sigma=0.4, lower=-1, upper=1)
        return priors

    def _define(self, builder: Builder) -> Any:
        if not self._has_graph:
            raise self._classical_only(self._title())
        p, d, _ = self.order
        mean = builder.mean_step(self.drift and builder.removed <= d)
        space = builder.coordinates(differences=d)
        return builder.autoregressive(p, mean, space) if p else builder.independent(mean, space)


def fit_arima(
    series: np.ndarray, order: tuple[int, int, int], drift: bool
) -> tuple[np.ndarray, np.ndarray, Profile]:
    """The autoregressive and moving-average coefficients of greatest likelihood."""
    p, d, q = order

    def coefficients(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        partial = np.tanh(point)
        ar = from_partial_autocorrelations(partial[:p])
        return ar, -from_partial_autocorrelations(partial[p:])

    def law(point: np.ndarray) -> Law:
        ar, ma = coefficients(point)
        return arima_law(ar, d, ma, len(series), drift)

    # White noise, and strong first lags of each sign: mixed models have several optima.
    starts = np.zeros((9, p + q))
    if p:
        starts[:, 0] = np.repeat([0, 1.2, -1.2], 3)
    if q:
        starts[:, p] = np.tile([0, 0.8, -0.8], 3)
    point, best = maximise(law, series, np.unique(starts, axis=0), [(-_BOUND, _BOUND)] * (p + q))
    return *coefficients(point), best


def arima_law(ar: np.ndarray, d: int, ma: np.ndarray, length: int, drift: bool) -> Law:
    """The distribution of `length` values of an ARIMA process."""
    covariance, constant = linalg.toeplitz(_autocovariances(ar, ma, length)), np.ones(length)
    for _ in range(d):
        covariance, constant = integrate(covariance), constant.cumsum()
    return Law(covariance, polynomials(length, d), constant if drift else None)


def _autocovariances(ar: np.ndarray, ma: np.ndarray, length: int) -> np.ndarray:
    """Those of an ARMA process with unit innovations, at lags 0 to `length` - 1."""
    p, q = len(ar), len(ma)
    count = max(length + q, p + 1)
    yule_walker = np.eye(p + 1)
    lags = np.arange(p + 1)
    for lag, coefficient in enumerate(ar, start=1):
        yule_walker[lags, np.abs(lags - lag)] -= coefficient
    pure = np.zeros(count)
    pure[: p + 1] = np.linalg.solve(yule_walker, lags == 0)
    if p:
        # The later lags follow the recursion, which is a banded triangular system.
        band = np.repeat(np.append(1.0, -ar)[:, None], count, axis=1)
        forcing = np.zeros(count)
        forcing[: p + 1] = np.convolve(band[:, 0], pure[: p + 1])[: p + 1]
        pure = linalg.blas.dtbsv(p, band, forcing, lower=1)
    weights = np.append(1.0, ma)
    two_sided = np.concatenate([pure[q:0:-1], pure])
    return np.convolve(two_sided, np.convolve(weights, weights[::-1]), mode="valid")[:length]
