"""The search for the centre and the shape of a posterior."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from bayesmort.errors import FitError
from bayesmort.inference.geometry.averaging import Averaged, average
from bayesmort.inference.geometry.conditional import approximate_conditional, find_blocks
from bayesmort.inference.geometry.curvature import LogDensity, climb, restrict, whiten
from bayesmort.inference.geometry.skew import unskew
from bayesmort.inference.geometry.transport import Transport

_ROUNDS = 20
# The average moves with the centre, so after this many it is held to let the search end.
_MOST_AVERAGES = 8
# In standard deviations: a step after which the average gradient, and then Hessian, is out of date.
_STALE_GRADIENT, _STALE_HESSIAN = 0.5, 1.5
_LONGEST_STEP = 5.0
# How far a log standard deviation may move before the Hessian is measured again.
_TRUSTED_MOVE = 1.0
_WIDEST_SCALE = 2.0
# For `linear_transport`: a difference that stands clear of the rounding in a large likelihood, and
# the move of a logarithm that changes its curvature by half.
_DIFFERENCE, _STALE_ROW = 1e-3, 0.25


def find_transport(
    density: LogDensity, start: np.ndarray, scales: np.ndarray, *, averaged: bool = True
) -> tuple[Transport, bool]:
    """The map that standardises the density, and whether the search settled.

    The standard deviations at `scales` are put at the mode of their marginal density, since their
    joint mode can be zero. The rest is at its centre of mass given them if `averaged`, and
    otherwise at its mode.
    """
    _finite_gradient(density, start)
    candidates = []
    # Along a sharply curved ridge the average can lead the search astray.
    for averages in (_MOST_AVERAGES, 0) if averaged else (0,):
        with suppress(np.linalg.LinAlgError):
            candidates.append(_search(density, start, scales, averages))
            if candidates[-1][1]:
                break
    if not candidates:
        raise FitError(
            "The search for the posterior's mode broke down. Try tighter priors or a simpler model."
        )
    return candidates[-1]


def transport_around(density: LogDensity, points: np.ndarray, scales: np.ndarray) -> Transport:
    """The map for scales that lie as in these draws (draw, position) of an earlier run.

    The mode of their marginal density can be at the edge of a long plateau.
    """
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(points[:, scales].T)))
    spread = vectors * np.sqrt(np.maximum(values, 1e-12)) @ vectors.T
    return _search(density, points.mean(axis=0), scales, _MOST_AVERAGES, spread)[0]


def _finite_gradient(density: LogDensity, point: np.ndarray) -> np.ndarray:
    value, gradient = density(point)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise FitError(
            "The model's density is not finite at its starting values. Check that the priors allow "
            "the data, and look at the data's summary for implausible rates."
        )
    return gradient


def linear_transport(density: LogDensity, start: np.ndarray) -> tuple[Transport, bool]:
    """The same from the fewest gradients, for logarithms that start near their mode.

    It has no skew, and measures a row of the Hessian again only if its own position has moved.
    """
    centre, positions = start.copy(), np.arange(len(start))
    precision, stale = np.empty((len(start), len(start))), positions
    for _ in range(_ROUNDS):
        gradient = _finite_gradient(density, centre)
        points = centre + _DIFFERENCE * np.eye(len(start))[stale]
        rows = np.array([gradient - density(point)[1] for point in points]) / _DIFFERENCE
        precision[stale], precision[:, stale] = rows, rows.T
        values, vectors = np.linalg.eigh(np.nan_to_num(precision + precision.T) / 2)
        whitening = vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST_SCALE**-2)) @ vectors.T
        if np.linalg.norm(gradient @ whitening) < _STALE_GRADIENT:
            return Transport.linear(centre, whitening), True
        whitened = restrict(density, centre, positions, whitening)
        step = climb(whitened, len(start), within=_STALE_GRADIENT)
        centre += whitening @ step
        if not (stale := np.flatnonzero(np.abs(whitening @ step) > _STALE_ROW)).size:
            return Transport.linear(centre, whitening), bool(step.any())
    return Transport.linear(centre, whitening), False


def _search(
    density: LogDensity,
    start: np.ndarray,
    scales: np.ndarray,
    averages_left: int,
    known_spread: np.ndarray | None = None,
) -> tuple[Transport, bool]:
    """With a `known_spread`, the scales stay where they start."""
    effects = np.setdiff1d(np.arange(len(start)), scales)
    blocks = find_blocks(density, start, effects, scales) if len(scales) else []
    centre, target = start.copy(), density
    # The first differences are along the axes; later ones, along directions already whitened.
    axes = np.diag(1e-2 * np.maximum(np.abs(start[effects]), 0.1))
    whitening, _ = whiten(density, centre, effects, axes, first=True)
    distance, move, trusted = np.inf, np.zeros(len(scales)), _TRUSTED_MOVE
    at_centre = False
    for _ in range(_ROUNDS):
        # Only at a mode does the whitening describe the spread to average over.
        if fresh := at_centre and averages_left > 0:
            target = _averaged(density, target, centre, effects, whitening, distance)
            averages_left -= 1
        bound = None if target is density else _LONGEST_STEP
        step = climb(restrict(target, centre, effects, whitening), len(effects), bound)
        centre[effects] += whitening @ step
        distance = float(np.linalg.norm(step))
        whitening, at_centre = whiten(target, centre, effects, whitening)
        settled = at_centre and (not averages_left or (fresh and distance < _STALE_GRADIENT))
        if blocks:
            conditional = approximate_conditional(
                target, centre, effects, scales, whitening, blocks
            )
        if blocks and known_spread is None:
            origin, unit = np.zeros(len(scales)), np.eye(len(scales))
            spread, at_mode = whiten(
                conditional.marginal, origin, np.arange(len(scales)), unit, first=True
            )
            if not (settled := settled and at_mode):
                earlier, move = move, climb(conditional.marginal, len(scales), trusted)
                # Each overshoot shortens the longest move, which ends a zigzag.
                if earlier @ move < -0.5 * earlier @ earlier:
                    trusted = np.abs(move).max() / 2
                centre, whitening = conditional.moved(move)
        if settled:
            break
    if not blocks:
        return unskew(Transport.linear(centre, whitening), target), settled
    spread = spread if known_spread is None else known_spread
    values, vectors = np.linalg.eigh(spread @ spread.T)
    spread = vectors * np.sqrt(np.clip(values, 1e-12, _WIDEST_SCALE**2)) @ vectors.T
    return unskew(conditional.transport(spread), target), settled


def _averaged(
    density: LogDensity,
    earlier: LogDensity,
    centre: np.ndarray,
    effects: np.ndarray,
    whitening: np.ndarray,
    distance: float,
) -> Averaged:
    """The next average, `distance` from an earlier one. Taken whole, it would overshoot."""
    if not isinstance(earlier, Averaged):
        return average(density, centre, effects, whitening, None)
    precision = earlier.precision if distance < _STALE_HESSIAN else None
    return average(density, centre, effects, whitening, precision).halfway_from(earlier)
