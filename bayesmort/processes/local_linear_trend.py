"""A random walk whose drift is a random walk too."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesmort.priors import Prior
from bayesmort.processes.autoregression import autoregressive_paths, polynomials
from bayesmort.processes.base import DRIFT_PRIOR, SIGMA_PRIOR, Process
from bayesmort.processes.gaussian import (
    SeriesDistribution,
    continue_series,
    integrate,
    maximise,
    stack,
)
from bayesmort.processes.graph import Builder
from bayesmort.processes.parameters import Parameters

# The logarithm of slope_sigma / sigma.
_LOG_RATIO = (-9.0, 5.0)


@dataclass(frozen=True, kw_only=True)
class LocalLinearTrend(Process):
    """k(t + 1) = k(t) + drift(t) + e(t), and drift(t + 1) = drift(t) + z(t).

    The errors have the standard deviations `sigma` and `slope_sigma`, and each index has its own.
    Forecasts follow the recent rate of improvement, and their intervals widen faster than a random
    walk's.

    Parameters
    ----------
    window
        Estimate from only this many of the latest values.

    See Also
    --------
    RandomWalk : A constant drift.
    DynamicLinearRegression : A changing slope with passing noise.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> fit = bm.LeeCarter(period=bm.LocalLinearTrend()).fit(data, "ml")
    >>> fit.parameters["kappa_slope_sigma"].item() < fit.parameters["kappa_sigma"].item()
    True
    """

    _parameters: ClassVar[tuple[str, ...]] = ("drift", "sigma", "slope_sigma")

    def _title(self) -> str:
        return "local linear trend"

    def _estimate(self, index: np.ndarray, like: Parameters | None) -> Parameters:
        self._require_values(index, 5)
        estimates: list[dict[str, np.ndarray | float]] = []
        for series in index:
            point, best = maximise(
                lambda point: trend_law(np.exp(point[0]), index.shape[-1]),
                series,
                np.arange(-6.0, 4)[:, None],
                [_LOG_RATIO],
            )
            estimates.append({"sigma": best.sigma, "slope_sigma": np.exp(point[0]) * best.sigma})
        return stack(estimates)

    def _law(self, parameters: Parameters, length: int) -> SeriesDistribution:
        return trend_law(float(parameters["slope_sigma"] / parameters["sigma"]), length)

    def _project(
        self,
        parameters: Parameters,
        index: np.ndarray,
        steps: int,
        rng: np.random.Generator | None,
        removed: int,
    ) -> np.ndarray:
        if not removed:
            return continue_series(self._law, parameters, index, steps, rng)
        drift = parameters["drift"]
        changes = autoregressive_paths(
            np.diff(index) - drift[..., :-1],
            np.zeros((1, 1, 0)),
            parameters["sigma"][..., None] * np.eye(index.shape[1]),
            steps,
            rng,
            removed - 1,
        )
        if rng is not None:
            turns = rng.standard_normal(changes[..., 1:].shape).cumsum(axis=-1)
            changes[..., 1:] += parameters["slope_sigma"][..., None] * turns
        return index[..., -1:] + (changes + drift[..., -1:]).cumsum(axis=-1)

    def _priors(self, several: bool, removed: int) -> dict[str, Prior]:
        priors = {"scaled_drift": DRIFT_PRIOR} if removed < 2 else {}
        turning = Prior("LogNormal", mu=-6.5, sigma=0.8)
        return {**priors, "scaled_sigma": SIGMA_PRIOR, "scaled_slope_sigma": turning}

    def _define(self, builder: Builder) -> Any:
        space = builder.coordinates(differences=1)
        n_series, length = builder.guess.shape
        # The prior of the drift is on its mean over time.
        sums = np.triu(np.ones((length - 1, length)), 1)
        to_drift = builder.constant("to_drift", sums - sums.mean(axis=1, keepdims=True))
        turning = builder.scale("slope_sigma", np.full(n_series, 0.0015))
        start = np.zeros((n_series, length - 1))
        drift = builder.normal("turns", 0.0, turning, start, to_drift.shape[0]) @ to_drift
        if builder.removed < 2:
            drift += builder.variable("scaled_drift", space.start.mean(axis=1))[:, None]
        builder.expose("drift", drift * builder.unit[:, None], builder.time_dimension())
        mean = drift[:, :-1]
        if builder.removed > 1:
            mean = mean @ builder.constant("basis", space.basis.T)
        return builder.independent(mean, space)


def trend_law(ratio: float, length: int) -> SeriesDistribution:
    """The distribution of a local linear trend with slope_sigma / sigma equal to `ratio`."""
    walk = integrate(np.eye(length))
    return SeriesDistribution(walk + ratio**2 * integrate(walk), polynomials(length, 2))
