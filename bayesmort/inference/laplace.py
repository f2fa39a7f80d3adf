"""Approximate draws: a normal distribution in the standardised space."""

from __future__ import annotations

import numpy as np

from bayesmort.inference.transport import LogDensity


def centre_of_mass(density: LogDensity, size: int, rng: np.random.Generator) -> np.ndarray:
    """The mean at which a unit normal feels no average pull from the density.

    With hundreds of effects the mode is not a typical point: it fits the data too well, and so
    understates dispersion. This is the variational correction for that.
    """
    mean = np.zeros(size)
    noise = rng.standard_normal((64, size))
    for _ in range(6):
        gradients = np.array([density(point)[1] for point in mean + np.vstack([noise, -noise])])
        pull = np.nan_to_num(gradients).mean(axis=0)
        # Where the density is stiffer away from the mode, a whole step would overshoot.
        stiffness = np.mean((gradients[64:] - gradients[:64]) * noise, axis=0) / 2
        step = np.clip(pull / np.fmax(stiffness, 1), -1, 1)
        mean += step
        if np.abs(step).max() < 0.05:
            break
    return mean
