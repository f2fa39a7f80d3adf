"""Approximate draws: a normal distribution in the standardised space."""

from __future__ import annotations

import numpy as np

from bayesmort.inference.compat import smooth_importance_weights
from bayesmort.inference.geometry.curvature import LogDensity

_CHECKED_DRAWS = 1000
# Log-ratios that vary less than this cannot hide a poor fit, whatever their shape.
_EXACT = 0.3


def centre_of_mass(density: LogDensity, size: int, rng: np.random.Generator) -> np.ndarray:
    """The mean of the unit normal under which the density's gradient averages zero.

    With hundreds of effects the mode is not a typical point: it fits the data too well, and so
    understates dispersion. This is the variational correction for that.
    """
    mean = np.zeros(size)
    noise = rng.standard_normal((64, size))
    for _ in range(6):
        gradients = np.array([density(point)[1] for point in mean + np.vstack([noise, -noise])])
        gradient = np.nan_to_num(gradients).mean(axis=0)
        # Where the density curves more sharply away from the mode, a whole step would overshoot.
        precision = np.mean((gradients[64:] - gradients[:64]) * noise, axis=0) / 2
        step = np.clip(gradient / np.fmax(precision, 1), -1, 1)
        mean += step
        if np.abs(step).max() < 0.05:
            break
    return mean


def pareto_k(density: LogDensity, mean: np.ndarray, rng: np.random.Generator) -> float:
    """The tail shape of the ratio of the density to the unit normal at `mean`.

    Above 0.7, much of the posterior lies where the normal seldom goes (Yao et al., 2018).
    """
    noise = rng.standard_normal((_CHECKED_DRAWS, len(mean)))
    ratios = np.array([density(point)[0] for point in mean + noise]) + (noise**2).sum(axis=1) / 2
    if not np.isfinite(ratios).all():
        return np.inf
    return float(smooth_importance_weights(ratios[None])[1][0]) if ratios.std() > _EXACT else 0.0
