"""The choice of the two penalties by an information criterion."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesmort.likelihoods import Likelihood
from bayesmort.models.p_splines.regression import Smooth, SplineRegression
from bayesmort.models.shared.counts import used_counts

_LOG10_RANGE = (-4.0, 8.0)


def choose_penalties(
    regression: SplineRegression,
    stated: tuple[float | None, float | None],
    criterion: str,
    likelihood: Likelihood,
) -> tuple[np.ndarray, Likelihood, Smooth]:
    """The age and year penalties, the likelihood with its parameters, and the fit that they give.

    Those parameters are re-estimated after each search, until they settle.
    """
    n_cells = int((regression.data.weights > 0).sum())

    def score(smooth: Smooth) -> float:
        if criterion == "reml":
            return 2 * smooth.marginal_loss
        cost = np.log(n_cells) if criterion == "bic" else 2.0
        return 2 * smooth.loss + cost * smooth.effective_dimension

    free = np.array([value is None for value in stated])
    penalties = np.array([100.0 if value is None else value for value in stated])
    for attempt in range(10):
        penalties, smooth = _search(
            regression, penalties, free, likelihood, score, scan=attempt == 0
        )
        rates = np.exp(regression.log_rates(smooth.coefficients))
        earlier, likelihood = likelihood, likelihood.estimated(rates, *used_counts(regression.data))
        if likelihood.is_near(earlier, 0.02, 1e-8):
            break
    return penalties, likelihood, regression.smooth(penalties, likelihood, smooth.coefficients)


def _search(
    regression: SplineRegression,
    penalties: np.ndarray,
    free: np.ndarray,
    likelihood: Likelihood,
    score: Callable[[Smooth], float],
    scan: bool,
) -> tuple[np.ndarray, Smooth]:
    from scipy.optimize import minimize

    best = regression.smooth(penalties, likelihood)

    def criterion(exponents: np.ndarray) -> float:
        nonlocal best, penalties
        trial = penalties.copy()
        trial[free] = 10.0**exponents
        smooth = regression.smooth(trial, likelihood, best.coefficients)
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
