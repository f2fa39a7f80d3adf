"""Maximum likelihood for many small curves at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesmort.likelihoods import Likelihood

_MAX_STEPS = 1000
_DIFFERENCE = 1e-7
_LEAST_DAMPING = 1e-9


@dataclass(frozen=True, eq=False)
class Curves:
    """Deaths, exposures and likelihood weights (curve, age), all zero in unused cells."""

    deaths: np.ndarray
    exposure: np.ndarray
    weights: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> Curves:
        return Curves(self.deaths[rows], self.exposure[rows], self.weights[rows])

    def loss(self, rates: np.ndarray, likelihood: Likelihood) -> np.ndarray:
        """Minus each curve's log-likelihood, up to a constant; infinite where it is undefined."""
        cells = likelihood.loss(rates, self.deaths, self.exposure)
        return np.nan_to_num(np.einsum("ca,ca->c", self.weights, cells), nan=np.inf, posinf=np.inf)


@np.errstate(all="ignore")
def maximise(
    rates_of: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    curves: Curves,
    likelihood: Likelihood,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fisher scoring with Marquardt's damping, inside a box.

    Parameters
    ----------
    rates_of
        Maps parameters (curve, parameter) to rates (curve, age).

    Returns
    -------
    The parameters, the loss of each curve, and whether each converged.
    """
    values = np.clip(start, *bounds)
    rates = rates_of(values)
    loss = curves.loss(rates, likelihood)
    tolerance = 1e-12 * (curves.weights * curves.deaths).sum(axis=1)
    damping = np.full(len(values), _LEAST_DAMPING)
    converged = np.zeros(len(values), dtype=bool)
    rows = np.flatnonzero(np.isfinite(loss))
    for _ in range(_MAX_STEPS):
        if not rows.size:
            break
        here, active = values[rows], curves[rows]
        score, information = _score(rates_of, here, rates[rows], active, likelihood)
        held = ((here <= bounds[0]) & (score < 0)) | ((here >= bounds[1]) & (score > 0))
        step = _damped_step(score, information, held, damping[rows])
        trial = np.clip(here + step, *bounds)
        trial_rates = rates_of(trial)
        trial_loss = active.loss(trial_rates, likelihood)

        promised = np.einsum("cp,cp->c", score, step)
        gained = loss[rows] - trial_loss
        better = gained >= 0
        moved = rows[better]
        values[moved], rates[moved] = trial[better], trial_rates[better]
        loss[moved] = trial_loss[better]
        factor = np.where(gained > promised / 8, 0.2, np.where(better, 2.0, 10.0))
        damping[rows] = np.maximum(damping[rows] * factor, _LEAST_DAMPING)
        converged[rows] = promised <= tolerance[rows]
        rows = rows[~converged[rows]]
    return values, loss, converged


def _score(
    rates_of: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    rates: np.ndarray,
    curves: Curves,
    likelihood: Likelihood,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the log-likelihood and the expected information."""
    shifts = _DIFFERENCE * np.eye(values.shape[1])
    slopes = np.stack([rates_of(values + shift) / rates - 1 for shift in shifts], axis=1)
    slopes = np.nan_to_num(slopes / _DIFFERENCE, copy=False, posinf=0.0, neginf=0.0)
    by_log_rate = curves.weights * likelihood.derivatives(rates, curves.deaths, curves.exposure)[0]
    information = curves.weights * likelihood.expected_information(rates, curves.exposure)
    score = np.einsum("cpa,ca->cp", slopes, by_log_rate)
    return score, (slopes * information[:, None]) @ slopes.swapaxes(1, 2)


def _damped_step(
    score: np.ndarray, information: np.ndarray, held: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    free = ~held
    diagonal = np.einsum("cpp->cp", information)
    # The floor steadies the parameters of a term that has vanished.
    ridge = damping[:, None] * (diagonal + 1e-8 * diagonal.max(axis=1, keepdims=True)) + 1e-300
    matrix = information * (free[:, :, None] & free[:, None, :])
    np.einsum("cpp->cp", matrix)[...] += ridge
    return np.linalg.solve(matrix, (score * free)[..., None])[..., 0]
