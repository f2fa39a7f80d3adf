"""Moving a density's mode to the centre of its mass.

Where effects multiply each other, the mode is not a typical point: one factor swells to fit the
noise, at no cost to the other. Averaging the gradient and the Hessian over the posterior's own
spread removes that, as in variational inference.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesmort.inference.geometry.curvature import LogDensity, precision_along

# Pairs of opposite offsets. Each pair for the Hessian costs two of them.
_GRADIENT_PAIRS, _HESSIAN_PAIRS = 32, 4
_HALVINGS = 6


@dataclass(frozen=True, eq=False)
class Averaged:
    """A density plus the quadratic that gives it the average gradient and Hessian at `centre`."""

    density: LogDensity
    centre: np.ndarray
    gradient: np.ndarray  # Of the quadratic, at the centre,
    precision: np.ndarray  # and minus its Hessian.

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.density(point)
        offset = point - self.centre
        change = self.precision @ offset
        return value + (self.gradient - change / 2) @ offset, gradient + self.gradient - change

    def halfway_from(self, earlier: Averaged) -> Averaged:
        """The mean of this correction and an earlier one."""
        gradient = earlier.gradient - earlier.precision @ (self.centre - earlier.centre)
        precision = (self.precision + earlier.precision) / 2
        return replace(self, gradient=(self.gradient + gradient) / 2, precision=precision)


def average(
    density: LogDensity,
    centre: np.ndarray,
    effects: np.ndarray,
    whitening: np.ndarray,
    precision: np.ndarray | None,
) -> Averaged:
    """Average over the effects, whose spread is `whitening`. An earlier `precision` may stay."""
    size, (level, gradient) = len(effects), density(centre)
    # Offsets of one standard deviation have the variance of normal ones and no tails.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_GRADIENT_PAIRS, 1, size)) * [[1], [-1]]
    offsets = np.zeros((2 * _GRADIENT_PAIRS, len(centre)))
    offsets[:, effects] = signs.reshape(len(offsets), size) @ whitening.T
    correction = np.zeros(len(centre))
    for _ in range(_HALVINGS):
        levels, gradients = zip(*map(density, centre + offsets), strict=True)
        # A normal density falls by size / 2. Far more means that the spread is overstated.
        if level - np.mean(levels) < size + 10 and np.isfinite(gradients).all():
            correction[effects] = (np.mean(gradients, axis=0) - gradient)[effects]
            break
        offsets /= 2
    else:
        offsets[:] = 0
    if precision is None:
        points = [centre, *(centre + offsets[: 2 * _HESSIAN_PAIRS])]
        here, *around = (precision_along(density, at, effects, whitening)[0] for at in points)
        inverse, precision = np.linalg.inv(whitening), np.zeros((len(centre), len(centre)))
        values, vectors = np.linalg.eigh(np.mean(around, axis=0) - here)
        # A quadratic that opened upwards could outgrow the density, and leave it no mode.
        root = inverse.T @ vectors * np.sqrt(np.maximum(values, 0))
        precision[np.ix_(effects, effects)] = root @ root.T
    return Averaged(density, centre.copy(), correction, precision)
