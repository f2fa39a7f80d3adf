"""The choice of the two penalties by an information criterion."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesmort.models.p_splines.regression import Smooth, SplineRegression
from bayesmort.models.shared.dispersion import estimate_dispersion

_LOG10_RANGE = (-4.0, 8.0)


def choose_penalties(
    regression: SplineRegression,
    given: tuple[float | None, float | None],
    criterion: str,
    overdispersed: bool,
) -> tuple[np.ndarray, float, Smooth]:
    """The age and year penalties, the dispersion, and the fit that they give.

    The dispersion is re-estimated after each search, until it settles.
    """
    n_cells = int((regression.data.weights > 0).sum())

    def score(smooth: Smooth) -> float:
        if criterion == "reml":
            return 2 * smooth.marginal_loss
        cost = np.log(n_cells) if criterion == "bic" else 2.0
        return 2 * smooth.loss + cost * smooth.effective_dimension

    free = np.array([value is None for value in given])
    penalties = np.array([100.0 if value is None else value for value in given])
    dispersion = 0.0
    for attempt in range(10):
        penalties, smooth = _search(
            regression, penalties, free, dispersion, score, scan=attempt == 0
        )
        if not overdispersed:
            break
        estimate = estimate_dispersion(
            regression.data, np.exp(regression.log_rates(smooth.coefficients))
        )
        if abs(estimate - dispersion) < 0.02 * estimate + 1e-8:
            dispersion = estimate
            break
        dispersion = estimate
    return penalties, dispersion, regression.smooth(penalties, dispersion, smooth.coefficients)


def _search(
    regression: SplineRegression,
    penalties: np.ndarray,
    free: np.ndarray,
    dispersion: float,
    score: Callable[[Smooth], float],
    scan: bool,
) -> tuple[np.ndarray, Smooth]:
    from scipy.optimize import minimize

    best = regression.smooth(penalties, dispersion)

    def criterion(exponents: np.ndarray) -> float:
        nonlocal best, penalties
        trial = penalties.copy()
        trial[free] = 10.0**exponents
        smooth = regression.smooth(trial, dispersion, best.coefficients)
        if score(smooth) < score(best):
            best, penalties = smooth, trial
        return score(smooth)

    count = int(free.sum())
    if not count:
        return penalties, best
    # The criterion has plateaus and local minima, so scan each penalty before refining both.
    for axis in range(count if scan else 0):
        for exponent in np.arange(-2.0, 7.0, 1.5):
            criterion(np.where(np.arange(count) == axis, exponent, np.log10(penalties[free])))
    start = np.log10(penalties[free])
    simplex = start + np.vstack([np.zeros(count), np.diag(np.where(start > 2, -0.5, 0.5))])
    minimize(
        criterion,
        start,
        method="Nelder-Mead",
        bounds=[_LOG10_RANGE] * count,
        options={"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.1},
    )
    return penalties, best
