"""ARIMA models of a given order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from bayesmort.errors import ArgumentError, check_choice, check_integer
from bayesmort.priors import Prior
from bayesmort.processes.autoregression import (
    autoregressive_paths,
    from_partial_autocorrelations,
    polynomials,
)
from bayesmort.processes.base import DRIFT_PRIOR, SIGMA_PRIOR, Process
from bayesmort.processes.dense import arma_covariances, normal_series, with_slope
from bayesmort.processes.gaussian import (
    Profile,
    SeriesDistribution,
    continue_series,
    integrate,
    maximise,
    stack,
)
from bayesmort.processes.graph import Builder, Coordinates
from bayesmort.processes.parameters import Parameters

# Bounds the inverse hyperbolic tangent of each partial autocorrelation, so at 0.9993.
_BOUND = 4.0
# By d: the prior means of the first partial autocorrelations. An index persists far more than its
# steps do, and differencing once too often makes neighbours cancel.
_FIRST_AR, _FIRST_MA = (0.7, 0.2, -0.3), (0.0, 0.0, -0.6)


@dataclass(frozen=True, kw_only=True)
class ARIMA(Process):
    """(1 - ar_1 B - ... - ar_p B^p) ((1 - B)^d k - drift) = (1 + ma_1 B + ... + ma_q B^q) e.

    Each index has its own coefficients and independent errors. The classical estimates maximise
    the exact likelihood over stationary and invertible models. The Bayesian methods put their
    priors on partial autocorrelations, which keeps them to the same models.

    Parameters
    ----------
    order
        (p, d, q), with d at most 2.
    drift
        Whether the differenced index has a mean. With d = 0 that parameter is named `mean`.
    window
        Estimate from only this many of the latest values.

    See Also
    --------
    AutoARIMA : The order chosen from the data.
    RandomWalk : The order (0, 1, 0), with correlated indices.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> fit = bm.LeeCarter(period=bm.ARIMA(order=(0, 1, 1))).fit(data, "ml")
    >>> abs(fit.parameters["kappa_ma"].item()) < 1
    True
    """

    order: tuple[int, int, int] = (1, 1, 0)
    drift: bool = True

    _parameters: ClassVar[tuple[str, ...]] = ("drift", "mean", "sigma", "ar", "ma")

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
            parameters: dict[str, Any] = {"ar": ar, "ma": ma}
            parameters = {name: values for name, values in parameters.items() if values.size}
            if self.drift:
                parameters["drift" if self.order[1] else "mean"] = best.constant
            estimates.append({**parameters, "sigma": best.sigma})
        return stack(estimates)

    def _law(self, parameters: Parameters, length: int) -> SeriesDistribution:
        ar, ma = (parameters.get(name, np.zeros(0)) for name in ("ar", "ma"))
        return arima_law(ar, self.order[1], ma, length, self.drift)

    def _project(
        self,
        parameters: Parameters,
        index: np.ndarray,
        steps: int,
        rng: np.random.Generator | None,
        removed: int,
    ) -> np.ndarray:
        p, d, q = self.order
        if q or (p > 2 and removed > d) or np.isnan(index[..., index.shape[-1] - p - d :]).any():

            def law(series_parameters: Parameters, length: int) -> SeriesDistribution:
                return self._law(series_parameters, length).up_to_polynomial(removed)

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
    def _is_short_autoregression(self) -> bool:
        """Whether its density has a short recursion, which is quicker than a covariance matrix."""
        p, d, q = self.order
        return p <= 2 and d <= 1 and q == 0

    def _priors(self, several: bool, removed: int) -> dict[str, Prior]:
        p, d, q = self.order
        priors = {"scaled_slope": DRIFT_PRIOR} if removed < d else {}
        if self.drift and removed <= d:
            priors["scaled_drift"] = DRIFT_PRIOR if d == 1 else Prior("Normal", mu=0, sigma=0.001)
        if p and self._is_short_autoregression:
            stationary = Prior("LogNormal", mu=-2, sigma=1)
            priors["scaled_long_run_sigma"] = SIGMA_PRIOR if d else stationary
        else:
            priors["scaled_sigma"] = SIGMA_PRIOR
        for kind, count, first in (
            ("autocorrelation", p, _FIRST_AR),
            ("ma_autocorrelation", q, _FIRST_MA),
        ):
            for name, mean in zip(_lag_names(kind, count), [first[d], *[0] * count], strict=False):
                priors[name] = Prior("TruncatedNormal", mu=mean, sigma=0.4, lower=-1, upper=1)
        return priors

    def _define(self, builder: Builder) -> Any:
        p, d, _ = self.order
        mean = builder.mean_step(self.drift and builder.removed <= d, d)
        space = builder.coordinates(differences=d)
        if self._is_short_autoregression:
            return builder.autoregressive(p, mean, space) if p else builder.independent(mean, space)
        index = self._define_dense(builder, mean, space)
        return with_slope(builder, index) if d == 2 else index

    def _define_dense(self, builder: Builder, mean: Any, space: Coordinates) -> Any:
        import pytensor.tensor as pt

        p, d, q = self.order
        sigma, zeros = builder.scale("sigma", space.start.std(axis=1)), np.zeros(len(builder.guess))

        def partial(kind: str, count: int, first: float) -> list[Any]:
            names = enumerate(_lag_names(kind, count))
            return [builder.variable(name, zeros + first * (not lag)) for lag, name in names]

        ar = from_partial_autocorrelations(partial("autocorrelation", p, _FIRST_AR[d]))
        # A moving average is invertible where its negative is a stationary autoregression.
        negative = [-value for value in partial("ma_autocorrelation", q, _FIRST_MA[d])]
        ma = [-value for value in from_partial_autocorrelations(negative)]
        for name, values in (("ar", ar), ("ma", ma)):
            if values:
                builder.expose(name, pt.stack(values, axis=1), builder.dimension(name, len(values)))
        means = mean + pt.zeros((len(zeros), 1))
        unit = arma_covariances(builder, space, ar, ma)
        moments = [(means[row, 0], sigma[row] ** 2 * each) for row, each in enumerate(unit)]
        return normal_series(builder, space, moments)


def _lag_names(kind: str, count: int) -> list[str]:
    """The names of the priors by lag, such as "autocorrelation", "second_autocorrelation"."""
    ordinals = ["", "second_", "third_", *(f"lag_{lag}_" for lag in range(4, count + 1))]
    return [f"{ordinal}{kind}" for ordinal in ordinals[:count]]


def fit_arima(
    series: np.ndarray, order: tuple[int, int, int], drift: bool
) -> tuple[np.ndarray, np.ndarray, Profile]:
    """The autoregressive and moving-average coefficients of greatest likelihood."""
    p, d, q = order

    def coefficients(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        partial = list(np.tanh(point))
        ar, ma = map(from_partial_autocorrelations, (partial[:p], partial[p:]))
        return np.array(ar), -np.array(ma)

    def law(point: np.ndarray) -> SeriesDistribution:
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


def arima_law(
    ar: np.ndarray, d: int, ma: np.ndarray, length: int, drift: bool
) -> SeriesDistribution:
    """The distribution of `length` values of an ARIMA process."""
    covariance, constant = linalg.toeplitz(_autocovariances(ar, ma, length)), np.ones(length)
    for _ in range(d):
        covariance, constant = integrate(covariance), constant.cumsum()
    return SeriesDistribution(covariance, polynomials(length, d), constant if drift else None)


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
