"""Exact likelihoods and forecasts of a Gaussian series with gaps, from its covariance matrix.

An index has a few hundred values at most, so one Cholesky factorisation is quicker than a Kalman
filter's loop, and a gap is only a row left out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg

from bayesmort._support.runs import equal_runs
from bayesmort.processes.autoregression import polynomials
from bayesmort.processes.parameters import Parameters

# Keeps a series that lies exactly on its trend from having an infinite likelihood.
_LEAST_VARIANCE = 1e-30


@dataclass(frozen=True, eq=False)
class SeriesDistribution:
    """values = diffuse @ b + constant * c + sigma * Normal(0, covariance), with b unknown.

    The likelihood is conditional on as many first values as `diffuse` has columns.
    """

    covariance: np.ndarray
    diffuse: np.ndarray
    constant: np.ndarray | None = None

    def up_to_polynomial(self, count: int) -> SeriesDistribution:
        """The law with `count` polynomials unknown, if that is more than it has already."""
        if count <= self.diffuse.shape[1]:
            return self
        return replace(self, diffuse=polynomials(len(self.covariance), count))


@dataclass(frozen=True)
class Profile:
    """The log-likelihood at the best sigma and constant, and the number of values it is of."""

    log_likelihood: float
    sigma: float
    constant: float
    count: int


def profile(law: SeriesDistribution, values: np.ndarray) -> Profile:
    """Maximise the likelihood over sigma and the constant."""
    n_diffuse = law.diffuse.shape[1]
    white, columns, factor = _whitened(law, values[:, None])
    triangle = np.asarray(np.linalg.qr(white, mode="r"))
    pivots = np.abs(triangle.diagonal())
    count = len(columns) - n_diffuse
    variance = max(pivots[-1] ** 2 / count, _LEAST_VARIANCE)
    log_volume = (
        np.log(factor.diagonal()).sum()
        + np.log(pivots[:n_diffuse]).sum()
        - np.linalg.slogdet(columns[:n_diffuse, :n_diffuse])[1]
    )
    log_likelihood = -0.5 * count * (np.log(2 * np.pi * variance) + 1) - log_volume
    constant = 0.0 if law.constant is None else triangle[-2, -1] / triangle[-2, -2]
    return Profile(float(log_likelihood), float(np.sqrt(variance)), float(constant), count)


def residual_innovations(law: SeriesDistribution, values: np.ndarray) -> np.ndarray:
    """Whiten columns (time, column), less what the law's unknown terms explain of each."""
    white, _, _ = _whitened(law, values)
    terms, rest = np.split(white, [white.shape[1] - values.shape[1]], axis=1)
    basis = np.linalg.qr(terms)[0]
    return rest - basis @ (basis.T @ rest)


def _whitened(
    law: SeriesDistribution, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The known rows of the regressors and values, white and as they were; and the factor."""
    known = np.isfinite(values[:, 0])
    regressors = [law.diffuse] if law.constant is None else [law.diffuse, law.constant]
    columns = np.column_stack([*regressors, values])[known]
    covariance = law.covariance if known.all() else law.covariance[np.ix_(known, known)]
    factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    return linalg.solve_triangular(factor, columns, lower=True, check_finite=False), columns, factor


def maximise(
    law: Callable[[np.ndarray], SeriesDistribution],
    values: np.ndarray,
    starts: np.ndarray,
    bounds: list[tuple[float, float]],
) -> tuple[np.ndarray, Profile]:
    """Climb the profile likelihood from the best row of `starts`."""
    from scipy import optimize

    def loss(point: np.ndarray) -> float:
        try:
            return -profile(law(point), values).log_likelihood
        except np.linalg.LinAlgError:
            return 1e10

    best = min(starts, key=loss)
    if bounds:
        best = optimize.minimize(
            loss, best, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-6}
        ).x
    return best, profile(law(best), values)


def continue_series(
    law: Callable[[Parameters, int], SeriesDistribution],
    parameters: Parameters,
    index: np.ndarray,
    steps: int,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """Draw the next values of each series (draw, series, time) given those that are known.

    `law(parameters, length)` gets the parameters of one series in one draw.
    """
    n_draws, n_series, length = index.shape
    paths = np.empty((n_draws, n_series, steps))
    noise = np.zeros_like(paths) if rng is None else rng.standard_normal(paths.shape)
    for series in range(n_series):
        arrays = [array[:, series].reshape(n_draws, -1) for array in (index, *parameters.values())]
        # The paths of a classical fit repeat its rows, and each run of them is solved once.
        ends = np.cumsum([count for _, count in equal_runs(np.nan_to_num(np.hstack(arrays)))])
        for first, end in pairwise([0, *ends]):
            series_parameters = {name: array[first, series] for name, array in parameters.items()}
            constant = series_parameters.get("drift", 0.0) + series_parameters.get("mean", 0.0)
            mean, root = _condition(
                law(series_parameters, length + steps), index[first, series], constant
            )
            draws = noise[first:end, series] @ root[:, :steps].T
            if rng is not None:
                draws += rng.standard_normal((end - first, root.shape[1] - steps)) @ root.T[steps:]
            paths[first:end, series] = mean + series_parameters["sigma"] * draws
    return paths


def _condition(
    law: SeriesDistribution, values: np.ndarray, constant: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the later values, and a square root of their covariance over sigma^2."""
    known = np.flatnonzero(np.isfinite(values))
    later = np.arange(len(values), len(law.covariance))
    kept, count = np.concatenate([known, later]), len(known)
    trend = np.zeros(len(law.covariance)) if law.constant is None else constant * law.constant
    factor = linalg.cholesky(law.covariance[np.ix_(kept, kept)], lower=True)
    columns = np.column_stack([law.diffuse[known], values[known] - trend[known]])
    white = linalg.solve_triangular(factor[:count, :count], columns, lower=True)
    carried = factor[count:, :count] @ white
    orthonormal, triangle = np.linalg.qr(white[:, :-1])
    leverage = (law.diffuse[later] - carried[:, :-1]) @ np.linalg.inv(triangle)
    mean = trend[later] + carried[:, -1] + leverage @ (orthonormal.T @ white[:, -1])
    return mean, np.hstack([factor[count:, count:], leverage])


def integrate(covariance: np.ndarray) -> np.ndarray:
    """The covariance of the cumulative sums."""
    return covariance.cumsum(axis=0).cumsum(axis=1)


def stack(estimates: list[dict[str, np.ndarray | float]]) -> Parameters:
    """Join the estimates of separate series."""
    return {name: np.array([each[name] for each in estimates]) for name in estimates[0]}
