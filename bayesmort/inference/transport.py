"""An exact change of variables under which the posterior is close to a standard normal.

The vector splits into log standard deviations s and the rest, w. With s held at a reference value,
w = mode + W u whitens w by its curvature. Moving s multiplies the prior's precision by
r = exp(-2 (s - reference)). Along a direction in which that prior holds the share a of the
precision and pulls on the mode with force g, u then has precision p = 1 + (r - 1) a and mean
(r - 1) g / p. The map applies that shift and rescaling, so it leaves well-informed directions
centred and non-centres the weak ones, which would otherwise form funnels.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Transport(NamedTuple):
    """The map from z = (u, standardised s) to the graph's vector."""

    centre: np.ndarray
    effects: np.ndarray  # The positions of w in the vector,
    scales: np.ndarray  # and those of s.
    whitening: np.ndarray  # W
    scale_whitening: np.ndarray
    directions: np.ndarray  # A row for each; those of one scale are orthonormal.
    edges: np.ndarray  # Scale k owns the directions from edges[k] to edges[k + 1].
    shares: np.ndarray  # a
    pulls: np.ndarray  # g

    def points(self, standard: np.ndarray) -> np.ndarray:
        """Map vectors z along the last axis."""
        whitened = standard[..., : len(self.effects)].copy()
        moves = standard[..., len(self.effects) :] @ self.scale_whitening.T
        for k in range(len(self.scales)):
            own = slice(self.edges[k], self.edges[k + 1])
            change = np.expm1(-2 * moves[..., k : k + 1])
            precision = 1 + change * self.shares[own]
            along = whitened @ self.directions[own].T
            shift = along * (precision**-0.5 - 1) + change * self.pulls[own] / precision
            whitened += shift @ self.directions[own]
        points = np.empty_like(standard)
        points[..., self.effects] = whitened @ self.whitening.T
        points[..., self.scales] = moves
        return points + self.centre

    def pull_back(self, density: LogDensity) -> LogDensity:
        """The log-density of z, up to a constant, and its gradient."""
        if not len(self.scales):
            centre, whitening = self.centre, self.whitening

            def whitened(standard: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = density(centre + whitening @ standard)
                return value, gradient @ whitening

            return whitened
        forward, backward = _kernels()
        arrays = tuple(np.ascontiguousarray(array) for array in self)

        def transported(standard: np.ndarray) -> tuple[float, np.ndarray]:
            point, along, log_jacobian = forward(standard, *arrays)
            value, gradient = density(point)
            return value + log_jacobian, backward(gradient, point, along, *arrays)

        return transported


@cache
def _kernels() -> tuple[Any, Any]:
    import numba

    compile_kernel = numba.njit(
        cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}
    )
    return compile_kernel(_forward), compile_kernel(_backward)


# The two kernels are written as loops, which Numba compiles several times sooner than array
# expressions. The first is `Transport.points` for one vector; the second is its transpose.


def _forward(standard: np.ndarray, *transport: Any) -> tuple[np.ndarray, np.ndarray, float]:
    centre, effects, scales, whitening, scale_whitening, directions, edges, shares, pulls = (
        transport
    )
    size = len(effects)
    point, whitened, along = centre.copy(), standard[:size].copy(), np.empty(len(shares))
    log_jacobian = 0.0
    for k in range(len(scales)):
        move = 0.0
        for j in range(len(scales)):
            move += scale_whitening[k, j] * standard[size + j]
        point[scales[k]] += move
        change = np.expm1(-2 * move)
        for i in range(edges[k], edges[k + 1]):
            total = 0.0
            for j in range(size):
                total += directions[i, j] * whitened[j]
            along[i] = total
            precision = 1 + change * shares[i]
            log_jacobian -= 0.5 * np.log(precision)
            shift = total * (1 / np.sqrt(precision) - 1) + change * pulls[i] / precision
            for j in range(size):
                whitened[j] += shift * directions[i, j]
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += whitening[i, j] * whitened[j]
        point[effects[i]] += total
    return point, along, log_jacobian


def _backward(
    gradient: np.ndarray, point: np.ndarray, along: np.ndarray, *transport: Any
) -> np.ndarray:
    centre, effects, scales, whitening, scale_whitening, directions, edges, shares, pulls = (
        transport
    )
    size = len(effects)
    result = np.zeros(len(gradient))
    for i in range(size):
        slope = gradient[effects[i]]
        for j in range(size):
            result[j] += slope * whitening[i, j]
    for k in range(len(scales) - 1, -1, -1):
        change = np.expm1(-2 * (point[scales[k]] - centre[scales[k]]))
        by_change = 0.0
        for i in range(edges[k], edges[k + 1]):
            total = 0.0
            for j in range(size):
                total += directions[i, j] * result[j]
            precision = 1 + change * shares[i]
            root = 1 / np.sqrt(precision)
            by_change += (
                total * (pulls[i] / precision - 0.5 * shares[i] * along[i] * root) - 0.5 * shares[i]
            ) / precision
            for j in range(size):
                result[j] += total * (root - 1) * directions[i, j]
        by_move = gradient[scales[k]] - 2 * (change + 1) * by_change
        for j in range(len(scales)):
            result[size + j] += by_move * scale_whitening[k, j]
    return result
