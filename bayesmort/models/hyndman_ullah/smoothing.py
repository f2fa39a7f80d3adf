"""Each year's log rates as a smooth curve in age."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesmort.data import MortalityData
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shared.log_rates import observed_log_rates
from bayesmort.models.shared.splines import age_positions, cubic_basis, difference_penalty
from bayesmort.results.observation import HALF_A_DEATH

# Knots are evenly spaced in this power of age, which gives childhood the most.
_AGE_POWER = 0.4
_MOST_INTERVALS = 35
_PENALTIES = np.geomspace(1e-5, 1e6, 111)
# Fisher steps from the log rates towards the Poisson fit. Weights of D overstate low rates.
_POISSON_STEPS = 2
_FEWEST_AGES = 3


@dataclass(frozen=True, eq=False)
class SmoothCurves:
    """Log rates (age, year), and the covariances (year, knot, knot) of their coefficients.

    All years share a further error, that of the pooled curve. Those with too few ages are NaN.
    """

    log_rates: np.ndarray
    covariances: np.ndarray
    shared_covariance: np.ndarray


def age_basis(data: MortalityData) -> np.ndarray:
    x = age_positions(data) ** _AGE_POWER
    intervals = min(_MOST_INTERVALS, len(x) // 2)
    return cubic_basis(x, x[0], (x[-1] - x[0]) / intervals, intervals)


def smoothable_years(data: MortalityData) -> np.ndarray:
    return (observed_log_rates(data)[1] > 0).sum(axis=0) >= _FEWEST_AGES


def noise_variances(data: MortalityData) -> np.ndarray:
    """The variance of an observed log rate by age, judged from how it jumps between years."""
    from scipy.ndimage import gaussian_filter1d

    logs, weights = observed_log_rates(data)
    squares = np.diff(np.where(weights > 0, logs, np.nan), 2) ** 2 / 6
    counts = np.isfinite(squares).sum(axis=1).astype(float)
    by_age = np.log(np.nansum(squares, axis=1) / np.maximum(counts, 1) + 1e-8)
    # The constant supplies a middling variance where no three years are consecutive.
    total = gaussian_filter1d(counts * by_age, 1.0) + 1e-6 * np.log(0.01)
    return np.exp(total / (gaussian_filter1d(counts, 1.0) + 1e-6))


def smooth_curves(data: MortalityData, monotone_from: int | None) -> SmoothCurves:
    """Weighted penalised splines that do not fall after the age `monotone_from`.

    The penalty acts on a year's departure from the curve of all years together. So a year with few
    deaths is drawn towards the population's own shape, not towards a straight line.
    """
    basis = age_basis(data)
    first_rising = np.inf if monotone_from is None else monotone_from
    rises = np.diff(basis[data.ages >= first_rising], axis=0)
    logs, weights = observed_log_rates(data)
    smoother: Callable[..., tuple[np.ndarray, np.ndarray]]
    if data.has_counts:
        deaths, exposure, _ = used_counts(data)
        smoother, cells = _smooth_counts, (weights * deaths, weights * exposure)
    else:
        precision = weights / noise_variances(data)[:, None]
        smoother, cells = _smooth_logs, (precision * logs, precision)

    totals = (values.sum(axis=1) for values in cells)
    centre, shared = smoother(basis, np.zeros(basis.shape[1]), rises, *totals)
    curves = np.full(logs.shape, np.nan)
    covariances = np.zeros((logs.shape[1], *shared.shape))
    for year in np.flatnonzero(smoothable_years(data)):
        year_cells = (values[:, year] for values in cells)
        coefficients, covariances[year] = smoother(basis, centre, rises, *year_cells)
        curves[:, year] = basis @ coefficients
    return SmoothCurves(curves, covariances, shared)


def _smooth_logs(
    basis: np.ndarray,
    centre: np.ndarray,
    rises: np.ndarray,
    weighted_logs: np.ndarray,
    weights: np.ndarray,
    least_scale: float = 1e-12,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of one curve, and their covariance."""
    logs = weighted_logs / np.where(weights > 0, weights, 1.0)
    departure, root, scale = _spline(basis, logs - basis @ centre, weights, least_scale)
    return _keep_rising(centre + departure, root, rises), scale * root @ root.T


def _smooth_counts(
    basis: np.ndarray,
    centre: np.ndarray,
    rises: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """As `_smooth_logs`, with deaths at least as variable as Poisson counts."""
    exposed = exposure > 0
    weights = np.where(deaths > 0, deaths, HALF_A_DEATH) * exposed
    logs = np.log(np.divide(weights, exposure, np.ones(len(deaths)), where=exposed))
    for _ in range(_POISSON_STEPS + 1):
        coefficients, covariance = _smooth_logs(basis, centre, rises, weights * logs, weights, 1.0)
        logs = basis @ coefficients
        weights = exposure * np.exp(logs)
        # A step of Fisher scoring overshoots where the curve is far too low.
        logs += np.minimum(deaths / np.where(exposed, weights, 1.0) - 1, 20)
    return coefficients, covariance


def _spline(
    basis: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    least_scale: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients, a root of (B'WB + P)^-1 and the noise's scale, at the REML penalty."""
    roughness = difference_penalty(basis.shape[1])
    information = basis.T @ (weights[:, None] * basis)
    shares, vectors = linalg.eigh(information, information + weights.mean() * roughness)
    shares = np.clip(shares, 0.0, 1.0)
    diagonals = shares + _PENALTIES[:, None] * (1 - shares)
    projected = vectors.T @ (basis.T @ (weights * response))
    squares = weights @ response**2 - (projected**2 / diagonals).sum(axis=1)
    freedom = np.count_nonzero(weights) - 2
    scales = np.maximum(squares / freedom, least_scale)
    criterion = (
        np.maximum(squares, 0) / scales
        + freedom * np.log(scales)
        + np.log(diagonals).sum(axis=1)
        - (len(shares) - 2) * np.log(_PENALTIES)
    )
    best = criterion.argmin()
    root = vectors / np.sqrt(diagonals[best])
    return vectors @ (projected / diagonals[best]), root, float(scales[best])


def _keep_rising(coefficients: np.ndarray, root: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """The penalised least-squares fit subject to rises @ coefficients >= 0, through its dual."""
    if (rises @ coefficients >= 0).all():
        return coefficients
    from scipy.optimize import nnls

    directions = root.T @ rises.T
    whitened = np.linalg.solve(root, coefficients)
    multipliers, _ = nnls(directions, -whitened, maxiter=100 * len(rises))
    return coefficients + root @ directions @ multipliers
