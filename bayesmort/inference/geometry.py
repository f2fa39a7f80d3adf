"""Finding the mode and the curvature of any density, from its gradient alone."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import optimize

from bayesmort.errors import FitError
from bayesmort.inference.transport import LogDensity, Transport

_ROUNDS = 20
# In posterior standard deviations: the step of finite differences, and "close to the mode".
_STEP = 1e-4
_CLOSE = 0.2
# How far a log standard deviation may move before the curvature is measured again.
_TRUSTED_MOVE = 1.0
_WIDEST_SCALE = 2.0
# A prior cannot hold all the precision, or a large scale would leave none.
_LARGEST_SHARE = 0.9999


def find_transport(
    density: LogDensity, start: np.ndarray, scales: np.ndarray
) -> tuple[Transport, bool]:
    """The map that standardises the density, and whether the search reached a mode.

    The standard deviations at `scales` are put at the mode of their marginal density, by Laplace's
    method, since their joint mode can be zero. The rest is at its mode given them.
    """
    value, gradient = density(start)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise FitError(
            "The model's density is not finite at its starting values. Check that the priors allow "
            "the data, and look at the data's summary for implausible rates."
        )
    effects = np.setdiff1d(np.arange(len(start)), scales)
    centre = start.copy()
    # The first differences are along the axes; later ones, along directions already whitened.
    whitening = np.diag(1e-2 * np.maximum(np.abs(start[effects]), 0.1))
    whitening, _ = _whiten(_restrict(density, centre, effects, whitening), whitening, first=True)
    reach = _reach(density, start, effects, scales)
    visited: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_ROUNDS):
        centre[effects] += whitening @ _climb(
            _restrict(density, centre, effects, whitening), len(effects)
        )
        whitening, settled = _whiten(_restrict(density, centre, effects, whitening), whitening)
        transport = _rescaling(density, centre.copy(), effects, scales, whitening, reach)
        if len(scales):
            spread, move, at_mode = _step_scales(density, transport, visited)
            settled = settled and at_mode
            if not settled:
                centre = transport.points(np.concatenate([np.zeros(len(effects)), move]))
            transport = transport._replace(scale_whitening=spread)
        if settled:
            break
    return _without_idle_directions(transport), settled


def _step_scales(
    density: LogDensity, transport: Transport, visited: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The scales' whitening, their next move, and whether they are at their marginal mode.

    The transport gives the marginal's gradient exactly, but not the curvature between two scales
    that act on one effect. The gradients at points `visited` earlier supply that, as in BFGS.
    """
    size, count = len(transport.centre), len(transport.scales)
    positions, unit = np.arange(size - count, size), np.eye(count)
    marginal = _restrict(transport.pull_back(density), np.zeros(size), positions, unit)
    spread, _ = _whiten(marginal, unit, first=True)
    gradient = marginal(np.zeros(count))[1]
    visited.append((transport.centre[transport.scales], gradient))
    covariance, corrected = spread @ spread.T, False
    for (before, was), (after, now) in pairwise(visited[-count - 2 :]):
        step, change = after - before, was - now
        if step @ change > 1e-3 and np.abs(step).max() < _TRUSTED_MOVE / 2:
            turn = unit - np.outer(step, change) / (step @ change)
            covariance = turn @ covariance @ turn.T + np.outer(step, step) / (step @ change)
            corrected = True
    # Each overshoot shortens the longest move, which ends a zigzag across a narrow valley.
    reversals = sum(was @ now < 0 for (_, was), (_, now) in pairwise(visited))
    if corrected:
        move = covariance @ gradient
        move /= max(1.0, np.abs(move).max() / (0.45 * _TRUSTED_MOVE))
    else:
        move = _climb(marginal, count, _TRUSTED_MOVE / 2.5 ** min(reversals, 2))
    values, vectors = np.linalg.eigh(covariance)
    spread = vectors * np.sqrt(np.clip(values, 1e-12, _WIDEST_SCALE**2)) @ vectors.T
    return spread, move, bool(gradient @ covariance @ gradient < _CLOSE**2)


def _restrict(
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


def _climb(density: LogDensity, size: int, bound: float | None = None) -> np.ndarray:
    """The way from the origin to the mode of a roughly whitened density."""
    origin = np.zeros(size)
    level = density(origin)[0]

    def loss(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(coordinates)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return level - value, -gradient
        # A finite wall makes the line search step back, where infinity would end it.
        return 1e3 + coordinates @ coordinates, 2 * coordinates

    if not size:
        return origin
    bounds = None if bound is None else optimize.Bounds(-bound, bound)
    options = {"maxiter": 200, "gtol": 0.2 * _CLOSE / np.sqrt(size), "ftol": 1e-12}
    return optimize.minimize(
        loss, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def _curvature(density: LogDensity, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus the Hessian, and the gradient, at the origin of the coordinates in a basis."""
    size = basis.shape[1]
    gradient = density(np.zeros(size))[1]
    changes = np.array([gradient - density(step)[1] for step in _STEP * np.eye(size)])
    changes = np.nan_to_num(changes.reshape(size, size), posinf=0.0, neginf=0.0)
    return (changes + changes.T) / (2 * _STEP), np.nan_to_num(gradient, posinf=0.0, neginf=0.0)


def _whiten(density: LogDensity, basis: np.ndarray, first: bool = False) -> tuple[np.ndarray, bool]:
    """Rescale a basis by the curvature of its coordinates, and say if the origin is a mode."""
    size = basis.shape[1]
    if not size:
        return basis, True
    curvature, gradient = _curvature(density, basis)
    lengths = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-12))
    values, vectors = np.linalg.eigh(curvature * np.outer(lengths, lengths))
    # The symmetric root turns the axes least, which suits the sampler's diagonal adaptation.
    floor = 1e-8 if first else 1e-4
    root = lengths[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), floor))) @ vectors.T
    at_mode = values[0] > 0 and np.linalg.norm(gradient @ root) < _CLOSE
    # Differences along a basis far from white are too coarse to trust.
    return basis @ root, bool(at_mode and (first or values[0] > floor))


def _reach(
    density: LogDensity, start: np.ndarray, effects: np.ndarray, scales: np.ndarray
) -> list[np.ndarray]:
    """For each scale, the effects whose gradient depends on it."""
    # Off the start, since an effect that sits at its prior's mean feels no pull from any scale.
    point = start + 1e-3 * np.cos(np.arange(len(start)) ** 2)
    gradient = density(point)[1] if len(scales) else start
    moved = (density(point + 0.5 * (np.arange(len(start)) == scale))[1] for scale in scales)
    return [np.flatnonzero((other != gradient)[effects]) for other in moved]


def _rescaling(
    density: LogDensity,
    centre: np.ndarray,
    effects: np.ndarray,
    scales: np.ndarray,
    whitening: np.ndarray,
    reach: list[np.ndarray],
) -> Transport:
    """Measure each scale's share of the curvature, by doubling the precision that it sets."""
    directions, shares, pulls = [np.empty((0, len(effects)))], [np.empty(0)], [np.empty(0)]
    gradient = density(centre)[1][effects] @ whitening if len(scales) else None
    for scale, reached in zip(scales, reach, strict=True):
        tighter = centre.copy()
        tighter[scale] -= np.log(2) / 2
        # Only the whitened directions that move the reached effects can feel this scale.
        span = np.linalg.qr(whitening[reached].T)[0]
        curvature, slope = _curvature(_restrict(density, tighter, effects, whitening @ span), span)
        values, vectors = np.linalg.eigh(curvature)
        directions.append((span @ vectors).T)
        shares.append(np.clip(values - 1, 0, _LARGEST_SHARE))
        pulls.append((slope - gradient @ span) @ vectors)
    return Transport(
        centre,
        effects,
        scales,
        whitening,
        np.eye(len(scales)),
        np.concatenate(directions),
        np.cumsum([len(share) for share in shares]),
        np.concatenate(shares),
        np.concatenate(pulls),
    )


def _without_idle_directions(transport: Transport) -> Transport:
    """Drop the directions that no plausible value of their scale moves by much."""
    spread = np.linalg.norm(transport.scale_whitening, axis=1)
    change = np.repeat(np.expm1(4 * spread), np.diff(transport.edges))
    kept = change * np.maximum(transport.shares, np.abs(transport.pulls) / 4) > 0.03
    return transport._replace(
        directions=transport.directions[kept],
        edges=np.concatenate([[0], np.cumsum(kept)])[transport.edges],
        shares=transport.shares[kept],
        pulls=transport.pulls[kept],
    )
