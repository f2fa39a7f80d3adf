"""Moving a density's mode to the centre of its mass.

Where effects multiply each other, the mode is not a typical point: one factor swells to fit the
noise, at no cost to the other. Averaging the gradient and the curvature over the posterior's own
spread removes that, as in variational inference.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesmort.inference.curvature import LogDensity, curvature_along

# Pairs of opposite offsets. Each pair for the curvature costs two Hessians.
_SLOPE_PAIRS, _CURVATURE_PAIRS = 32, 4
_HALVINGS = 6


@dataclass(frozen=True, eq=False)
class Averaged:
    """A density plus the quadratic that gives it the average slope and curvature at `centre`."""

    density: LogDensity
    centre: np.ndarray
    slope: np.ndarray
    bend: np.ndarray

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.density(point)
        away = point - self.centre
        bent = self.bend @ away
        return value + (self.slope - bent / 2) @ away, gradient + self.slope - bent

    def halfway_from(self, earlier: Averaged) -> Averaged:
        """The mean of this correction and an earlier one."""
        slope = earlier.slope - earlier.bend @ (self.centre - earlier.centre)
        return replace(self, slope=(self.slope + slope) / 2, bend=(self.bend + earlier.bend) / 2)


def average(
    density: LogDensity,
    centre: np.ndarray,
    effects: np.ndarray,
    whitening: np.ndarray,
    bend: np.ndarray | None,
) -> Averaged:
    """Average over the effects, whose spread is `whitening`. An earlier `bend` may be kept."""
    size, (level, gradient) = len(effects), density(centre)
    # Offsets of one standard deviation have the variance of normal ones and no tails.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SLOPE_PAIRS, 1, size)) * [[1], [-1]]
    offsets = np.zeros((2 * _SLOPE_PAIRS, len(centre)))
    offsets[:, effects] = signs.reshape(len(offsets), size) @ whitening.T
    slope = np.zeros(len(centre))
    for _ in range(_HALVINGS):
        levels, gradients = zip(*map(density, centre + offsets), strict=True)
        # A normal density falls by size / 2. Far more means that the spread is overstated.
        if level - np.mean(levels) < size + 10 and np.isfinite(gradients).all():
            slope[effects] = (np.mean(gradients, axis=0) - gradient)[effects]
            break
        offsets /= 2
    else:
        offsets[:] = 0
    if bend is None:
        points = [centre, *(centre + offsets[: 2 * _CURVATURE_PAIRS])]
        here, *around = (curvature_along(density, at, effects, whitening)[0] for at in points)
        inverse, bend = np.linalg.inv(whitening), np.zeros((len(centre), len(centre)))
        values, vectors = np.linalg.eigh(np.mean(around, axis=0) - here)
        # A quadratic that opened upwards could outgrow the density, and leave it no mode.
        root = inverse.T @ vectors * np.sqrt(np.maximum(values, 0))
        bend[np.ix_(effects, effects)] = root @ root.T
    return Averaged(density, centre.copy(), slope, bend)
