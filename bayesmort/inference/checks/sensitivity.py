"""How far a posterior moves when its prior or its likelihood is raised to a power.

Kallioinen, Paananen, Buerkner and Vehtari (2024). ArviZ computes the same, but only under the names
of a container's groups, and one element at a time.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bayesmort.inference.compat import smooth_importance_weights

_POWERS = np.array([1 / 1.01, 1.01])


def power_scaling(draws: np.ndarray, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sensitivity of each row of draws to a term of the log-posterior, and its mean's slope.

    Both are derivatives in log2 of the power: of the cumulative Jensen-Shannon distance from the
    posterior, and of the posterior mean.
    """
    centred = log_density - log_density.mean()
    slope = np.log(2) * (draws - draws.mean(axis=1, keepdims=True)) @ centred / len(centred)
    if not centred.any():
        return np.zeros(len(draws)), slope
    weights = np.exp(smooth_importance_weights(np.outer(_POWERS - 1, centred))[0])
    order = np.argsort(draws, axis=1)
    widths = np.diff(np.take_along_axis(draws, order, axis=1))
    even = np.arange(1, draws.shape[1]) / draws.shape[1]
    distances = []
    for shares in weights / weights.sum(axis=1, keepdims=True):
        below = shares[order].cumsum(axis=1)[:, :-1].clip(0, 1)
        # The distance weighs the two tails unequally, so the larger of both directions counts.
        both = _distance(even, below, widths), _distance(1 - even, 1 - below, widths)
        distances.append(np.maximum(*both))
    return np.mean(distances, axis=0) / np.log2(_POWERS[1]), slope


def _distance(first: np.ndarray, second: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The cumulative Jensen-Shannon distance between two step functions, from 0 to 1."""
    middle = (first + second) / 2
    divergence = (special.rel_entr(first, middle) + special.rel_entr(second, middle)) / np.log(2)
    bound = np.maximum((2 * middle * widths).sum(axis=1), np.finfo(float).tiny)
    return np.sqrt(np.maximum((divergence * widths).sum(axis=1), 0) / bound)
