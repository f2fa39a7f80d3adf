"""Climbing and measuring any density, from its gradient alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

# In posterior standard deviations: the step of finite differences, and "close to the mode".
_STEP = 1e-4
CLOSE = 0.2
_WALL = 1e3


def restrict(
    density: LogDensity, origin: np.ndarray, positions: np.ndarray, basis: np.ndarray
) -> LogDensity:
    """The density of coordinates in a basis for some positions, with the others held fixed."""
    origin = origin.copy()

    def restricted(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        point = origin.copy()
        point[positions] += basis @ coordinates
        value, gradient = density(point)
        return value, gradient[positions] @ basis

    return restricted


def climb(
    density: LogDensity, size: int, bound: float | None = None, within: float = 0.2 * CLOSE
) -> np.ndarray:
    """The way from the origin to the mode of a roughly whitened density, `within` a distance."""
    origin = np.zeros(size)
    level = density(origin)[0]

    def loss(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(coordinates)
        if -np.inf < level - value < _WALL and np.isfinite(gradient).all():
            return level - value, -gradient
        # A low wall makes the line search step back, where infinity or a cliff would derail it.
        return _WALL + coordinates @ coordinates, 2 * coordinates

    if not size:
        return origin
    bounds = None if bound is None else optimize.Bounds(-bound, bound)
    options = {"maxiter": 200, "gtol": within / np.sqrt(size), "ftol": 1e-12}
    optimum = optimize.minimize(
        loss, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return optimum.x if optimum.fun <= 0 else origin


def precision_along(
    density: LogDensity, origin: np.ndarray, positions: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the Hessian, and the gradient, of the coordinates in a basis for some positions."""
    points = np.tile(origin, (basis.shape[1] + 1, 1))
    points[1:, positions] += _STEP * basis.T
    gradients = np.array([density(point)[1] for point in points])[:, positions]
    changes = np.nan_to_num((gradients[0] - gradients[1:]) @ basis, posinf=0.0, neginf=0.0)
    gradient = np.nan_to_num(gradients[0] @ basis, posinf=0.0, neginf=0.0)
    return (changes + changes.T) / (2 * _STEP), gradient


def whiten(
    density: LogDensity,
    origin: np.ndarray,
    positions: np.ndarray,
    basis: np.ndarray,
    *,
    first: bool = False,
) -> tuple[np.ndarray, bool]:
    """Rescale a basis so that its coordinates have unit precision; say if the origin is a mode."""
    if not basis.size:
        return basis, True
    precision, gradient = precision_along(density, origin, positions, basis)
    lengths = 1 / np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-12))
    values, vectors = np.linalg.eigh(precision * np.outer(lengths, lengths))
    # The symmetric root turns the axes least, which suits the sampler's diagonal adaptation.
    floor = 1e-8 if first else 1e-4
    root = lengths[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), floor))) @ vectors.T
    at_mode = values[0] > 0 and np.linalg.norm(gradient @ root) < CLOSE
    # Differences along a basis far from white are too coarse to trust.
    return basis @ root, bool(at_mode and (first or values[0] > floor))
