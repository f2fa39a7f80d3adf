"""Finding the best of the several optima of the hyperparameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayesmort.errors import FitError
from bayesmort.models.mixed_effects.terms import HYPERPARAMETERS

# A log-density and its gradient, both as functions of the logarithms of the hyperparameters.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# For each hyperparameter: its start, and its lowest and highest value. Lengths under a third of a
# step are all white noise, and those over 1,000 years all straight.
_RANGES = {
    "alpha_sd": (2.0, 1e-5, 30.0),
    "alpha_length": (30.0, 0.3, 1000.0),
    "trend_sd": (0.004, 1e-7, 1.0),
    "trend_length": (12.0, 0.3, 1000.0),
    "gamma_sd": (0.1, 1e-5, 30.0),
    "gamma_length": (6.0, 0.3, 1000.0),
    "sigma": (0.05, 1e-4, 10.0),
    "kappa_year_sd": (0.02, 1e-4, 1.0),
    "kappa_drift_sd": (0.01, 1e-4, 1.0),
    "tilt_year_sd": (0.01, 1e-4, 1.0),
    "tilt_drift_sd": (0.005, 1e-4, 1.0),
    "gamma_rough_sd": (0.01, 1e-4, 1.0),
}
# A few decades hardly tell a slow change by year from one by cohort, and often show neither.
# Left free, the likelihood rules one of them out for ever, so a classical fit keeps both in play.
_SLOW_EFFECTS = {
    "gamma_sd": (0.1, 0.1, 0.1),
    "gamma_length": (12.0, 12.0, 12.0),
    "kappa_drift_sd": (0.01, 0.01, 1.0),
    "tilt_drift_sd": (0.005, 0.005, 1.0),
}
START, *_LIMITS = np.log(list(_RANGES.values())).T
_, *_SLOW_LIMITS = np.log(list((_RANGES | _SLOW_EFFECTS).values())).T

# Optima differ in which effects are smooth and which are rough. For each effect: the position of
# its standard deviation, and the pairs of standard deviation and length from which to try again.
_RESTARTS = (
    (4, ((0.05, 1.2), (0.1, 6.0), (0.3, 20.0))),
    (0, ((0.8, 2.0), (1.0, 9.0), (2.5, 33.0), (9.0, 130.0))),
    (2, ((0.003, 1.5), (0.004, 7.0), (0.008, 25.0))),
)
_SAME_LENGTH = np.log(1.7)
# A gradient this small leaves less than a thousandth of a unit of log-likelihood for each cell.
_FLAT = 1e-3


@dataclass(frozen=True, eq=False)
class Optimum:
    """The end of one climb."""

    logs: np.ndarray
    height: float
    converged: bool


def climb(
    objective: Objective, start: np.ndarray, n_cells: int, *, limited: bool = False
) -> Optimum:
    """Go uphill from the logs of the hyperparameters. `limited` holds the slow effects in range."""
    # The first step has the length of the gradient, and unscaled it would jump to a bound.
    scale = np.sqrt(n_cells)
    limits = [limit[: len(start)] for limit in (_SLOW_LIMITS if limited else _LIMITS)]

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            height, gradient = objective(logs)
        except np.linalg.LinAlgError:
            return 1e12, np.zeros_like(logs)
        return -height / scale, -gradient / scale

    result = optimize.minimize(
        loss,
        np.clip(start, *limits),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(*limits),
        options={"maxiter": 300, "maxcor": 20, "gtol": 1e-4, "ftol": 1e-10},
    )
    free_gradient = result.x - np.clip(result.x - result.jac, *limits)
    flat = np.abs(free_gradient).max() * scale < _FLAT * n_cells
    return Optimum(result.x, -result.fun * scale, bool(flat and result.fun < 1e12))


def best_optimum(objective: Objective, n_cells: int, *, cohorts: bool = True) -> Optimum:
    """Climb once, then again with each effect, or all but the `cohorts`, rougher or smoother."""
    best = climb(objective, START[: len(HYPERPARAMETERS)], n_cells)
    for first, pairs in _RESTARTS[not cohorts :]:
        for pair in np.log(pairs):
            if abs(pair[1] - best.logs[first + 1]) < _SAME_LENGTH:
                continue
            start = best.logs.copy()
            start[first : first + 2] = pair
            other = climb(objective, start, n_cells)
            if other.height > best.height:
                best = other
    if best.height <= -1e12:
        raise FitError(
            "MixedEffectsGP found no hyperparameters at which the likelihood can be computed. "
            "Check the data for absurd rates or weights."
        )
    return best
