"""Regression on time with a slope that changes smoothly."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import linalg

from bayesmort.errors import ArgumentError
from bayesmort.priors import Prior
from bayesmort.processes.autoregression import polynomials
from bayesmort.processes.base import DRIFT_PRIOR, SIGMA_PRIOR, Process
from bayesmort.processes.dense import lag_matrix, normal_series, toeplitz, with_slope
from bayesmort.processes.gaussian import (
    Profile,
    SeriesDistribution,
    continue_series,
    maximise,
    stack,
)
from bayesmort.processes.graph import Builder
from bayesmort.processes.parameters import Parameters

# Kass and Raftery's (1995) least difference in BIC that counts as evidence.
_EVIDENCE = 2.0
_DAMPED = (0.05, 0.999)
_LOW_PHIS, _BETWEEN_PEAKS, _HIGH_PHIS = [0.3, 0.7], 0.8, [0.95]
# Two searches that end within this log-likelihood have found the same peak.
_SAME_PEAK = 1e-3
# The logarithm of slope_sigma / sigma, times the length of the series.
_LOG_RATIO = (-12.0, 3.0)
# The prior of slope_sigma is on what one z adds to the index within this many steps.
_LONG_RUN = 10


@dataclass(frozen=True, kw_only=True)
class DynamicLinearRegression(Process):
    """k(t) = a + s(t) t + e(t), where s(t) - s(t-1) = phi (s(t-1) - s(t-2)) + z(t).

    Time counts from 1 at the first value. With phi < 1 the forecast bends and then runs straight;
    with phi = 1 it keeps bending. Source: Sagianou (2022), section 3.3.2.

    Parameters
    ----------
    phi
        A number above 0 and at most 1; "free" to estimate it below 1; or "auto", which takes the
        estimate if it lowers the index's BIC by more than 2 and otherwise 1. The Bayesian
        methods estimate it under both names.
    window
        Estimate from only this many of the latest values.

    See Also
    --------
    LocalLinearTrend : A changing drift with lasting noise.
    HatzopoulosSagianou : The model that the source forecasts with it.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> process = bm.DynamicLinearRegression(phi=0.9)
    >>> bm.LeeCarter(period=process).fit(data, "ml").parameters["kappa_phi"].item()
    0.9
    """

    phi: float | Literal["auto", "free"] = "auto"

    _parameters: ClassVar[tuple[str, ...]] = ("sigma", "phi", "slope_sigma")

    def __post_init__(self) -> None:
        super().__post_init__()
        number = isinstance(self.phi, Real) and 0 < float(self.phi) <= 1
        if not number and self.phi not in ("auto", "free"):
            raise ArgumentError(
                f'phi must be "auto", "free" or a number above 0 and at most 1; got {self.phi!r}.'
            )

    def _title(self) -> str:
        return f"dynamic linear regression, phi {self.phi}"

    def _estimate(self, index: np.ndarray, like: Parameters | None) -> Parameters:
        self._require_values(index, 7)
        estimates: list[dict[str, np.ndarray | float]] = []
        for row, series in enumerate(index):
            choice = self.phi
            if choice == "auto" and like is not None:
                choice = 1.0 if like["phi"][row] == 1 else "free"
            phi, ratio, best = _fit(series, _DAMPED if isinstance(choice, str) else (choice,) * 2)
            if choice == "auto":
                undamped = _fit(series, (1.0, 1.0))
                gain = 2 * (best.log_likelihood - undamped[2].log_likelihood) - np.log(best.count)
                if gain <= _EVIDENCE:
                    phi, ratio, best = undamped
            estimates.append({"phi": phi, "sigma": best.sigma, "slope_sigma": ratio * best.sigma})
        return stack(estimates)

    def _law(self, parameters: Parameters, length: int) -> SeriesDistribution:
        return _regression_law(*self._shape(parameters), length)

    def _shape(self, parameters: Parameters) -> tuple[float, float]:
        """phi, and slope_sigma / sigma."""
        return float(parameters.get("phi", self.phi)), float(
            parameters["slope_sigma"] / parameters["sigma"]
        )

    def _project(
        self,
        parameters: Parameters,
        index: np.ndarray,
        steps: int,
        rng: np.random.Generator | None,
        removed: int,
    ) -> np.ndarray:
        def law(series_parameters: Parameters, length: int) -> SeriesDistribution:
            phi, ratio = self._shape(series_parameters)
            effects = _effects(phi, length)
            covariance = np.eye(length) + ratio**2 * effects @ effects.T
            return SeriesDistribution(covariance, polynomials(length, max(removed, 2)))

        return continue_series(law if removed else self._law, parameters, index, steps, rng)

    def _priors(self, several: bool, removed: int) -> dict[str, Prior]:
        priors = {"scaled_slope": DRIFT_PRIOR} if removed < 2 else {}
        priors |= {"scaled_sigma": SIGMA_PRIOR, "scaled_long_run_sigma": SIGMA_PRIOR}
        if isinstance(self.phi, str):
            priors["phi"] = Prior("Beta", alpha=2, beta=2)
        return priors

    def _define(self, builder: Builder) -> Any:
        """The first change of the slope, which the classical fit leaves free, is one more z."""
        import pytensor.tensor as pt

        n_series, length = builder.guess.shape
        space = builder.coordinates(differences=0, least_removed=2)
        spread = np.diff(builder.guess).std(axis=1)
        sigma = builder.scale("sigma", spread / 2)
        long_run = builder.scale("long_run_sigma", spread / 2, expose=False)
        if isinstance(self.phi, str):
            phi = builder.variable("phi", np.full(n_series, 0.5))
            builder.expose("phi", phi)
        else:
            phi = builder.constant("fixed_phi", np.full(n_series, self.phi))
        exponents = builder.constant("exponents", np.arange(max(length, _LONG_RUN)))
        response = pt.cumsum(phi[:, None] ** exponents, axis=1)
        lags = lag_matrix(builder, length)
        slope_sigma = long_run / (lags.shape[0] * response[:, _LONG_RUN - 1])
        builder.expose("slope_sigma", slope_sigma * builder.unit)

        basis = builder.constant("basis", space.basis)
        times = builder.constant("times", np.arange(1, length + 1)[:, None] * np.tri(length))
        moments = []
        for row in range(n_series):
            root = slope_sigma[row] * basis @ (times * toeplitz(response[row], lags))
            moments.append((0.0, sigma[row] ** 2 * pt.eye(basis.shape[0]) + root @ root.T))
        return with_slope(builder, normal_series(builder, space, moments))


def _fit(series: np.ndarray, limits: tuple[float, float]) -> tuple[float, float, Profile]:
    """The phi within limits, and the ratio slope_sigma / sigma, of greatest likelihood."""
    length = len(series)

    def climb(phis: list[float]) -> tuple[np.ndarray, Profile]:
        starts = product(np.unique(np.clip(phis, *limits)), np.arange(-9.0, 3, 2))
        return maximise(
            lambda point: _regression_law(point[0], np.exp(point[1]) / length, length),
            series,
            np.array(list(starts)),
            [limits, _LOG_RATIO],
        )

    point, best = climb(_LOW_PHIS + _HIGH_PHIS)
    if limits[0] < limits[1]:
        # The likelihood can have a peak at a low phi and another at a high one.
        other_point, other = climb(_HIGH_PHIS if point[0] < _BETWEEN_PEAKS else _LOW_PHIS)
        if other.log_likelihood > best.log_likelihood + _SAME_PEAK:
            point, best = other_point, other
    return float(point[0]), float(np.exp(point[1]) / length), best


def _effects(phi: float, length: int) -> np.ndarray:
    """What a unit z at one time (column) has added to the index by each later time (row)."""
    response = np.cumsum(phi ** np.arange(length))
    return np.arange(1.0, length + 1)[:, None] * linalg.toeplitz(response, np.zeros(length))


def _regression_law(phi: float, ratio: float, length: int) -> SeriesDistribution:
    effects = _effects(phi, length)
    diffuse = np.column_stack([np.ones(length), np.arange(1.0, length + 1), effects[:, 0]])
    return SeriesDistribution(
        np.eye(length) + ratio**2 * effects[:, 1:] @ effects[:, 1:].T, diffuse
    )
