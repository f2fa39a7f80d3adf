"""Evening out the coordinates whose density is lopsided.

The logarithm of a variance that may be zero has a long side, set by its prior, and a wall, set by
the data. Steps that suit the one diverge on the other. Such a coordinate is drawn as
t = a z + b (sqrt(z^2 + 1) - 1), a sinh-arcsinh map with the slope a and the skew b. It stretches
one side and squeezes the other.
"""

from __future__ import annotations

import numpy as np

from bayesmort.inference.geometry.curvature import LogDensity
from bayesmort.inference.geometry.transport import Transport

# The two sides are matched to a normal density this many standard deviations out.
_MATCHED_AT = 2.0
_FARTHEST, _ITERATIONS = 4.0, 4
# The ratio of the sides' lengths from which a coordinate is skewed, and the most that is undone.
_LOPSIDED, _MOST_UNDONE = 1.25, 2.5


def unskew(transport: Transport, density: LogDensity) -> Transport:
    """Skew the coordinates along which a density, with its mode at the centre, is lopsided."""
    standardised, axes = transport.standardise(density), np.eye(len(transport.centre))
    level = standardised(0 * axes[0])[0]
    sides = np.array(
        [[_distance_out(standardised, level, sign * axis) for sign in (-1, 1)] for axis in axes]
    )
    sides[sides.max(axis=1) <= _LOPSIDED * sides.min(axis=1)] = _MATCHED_AT
    below, above = np.minimum(sides, _MOST_UNDONE * sides.min(axis=1, keepdims=True)).T
    return transport._replace(
        slopes=(above + below) / (2 * _MATCHED_AT),
        skews=(above - below) / 2 / (np.hypot(_MATCHED_AT, 1) - 1),
    )


def _distance_out(density: LogDensity, level: float, direction: np.ndarray) -> float:
    """The distance at which the density has fallen as much as a normal one at `_MATCHED_AT`."""
    distance = _MATCHED_AT
    for _ in range(_ITERATIONS):
        value, gradient = density(distance * direction)
        fall, rate = level - value, -(gradient @ direction) * distance
        if not (0 < fall < np.inf and 0 < rate < np.inf):
            distance = min(2 * distance, _FARTHEST) if fall < _MATCHED_AT else distance / 2
            continue
        # Newton's method on logarithms, which is exact where the fall is a power of the distance.
        factor = np.clip((_MATCHED_AT**2 / 2 / fall) ** (fall / rate), 0.5, 2)
        distance = min(distance * factor, _FARTHEST)
        if abs(factor - 1) < 0.1:
            break
    return distance
