"""Forecasts from a law's yearly curves.

The curves walk, not the parameters: those of a weak term jump from year to year while the rates
hardly move.
"""

from __future__ import annotations

import numpy as np

from bayesmort.models.shared.gaps import interpolation_matrix

# Real changes in a year's mortality are seldom this large, so larger steps are mostly chance.
_NOISY_STEP = 0.1
# The walk's share of the variance, with an even prior on its square root.
_WALK_SHARES = np.linspace(0.01, 0.99, 50) ** 2


def fill_years(curves: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Join log rates (..., year) across the years without data, and continue their drift."""
    if known.all():
        return curves
    times, seen = np.arange(len(known)), np.flatnonzero(known)
    drift = (curves[..., seen[-1:]] - curves[..., seen[:1]]) / max(seen[-1] - seen[0], 1)
    beyond = times - np.clip(times, seen[0], seen[-1])
    return curves[..., known] @ interpolation_matrix(known)[known] + drift * beyond


def is_noisy(curves: np.ndarray) -> bool:
    """Whether noise dominates the steps of log rates (chain, draw, age, year) at some age."""
    return bool(np.diff(curves.mean(axis=(0, 1))).std(axis=1).max() > _NOISY_STEP)


def random_walk(
    curves: np.ndarray, times: np.ndarray, horizon: int, rng: np.random.Generator | None
) -> np.ndarray:
    """Continue log rates (chain, draw, age, time) as a random walk with an uncertain drift.

    Each step is a Gaussian mixture of past steps, so it has their covariance over ages.
    """
    gaps, span = np.diff(times), times[-1] - times[0]
    drift = (curves[..., -1:] - curves[..., :1]) / span
    paths = curves[..., -1:] + drift * np.arange(1, horizon + 1)
    if rng is None:
        return paths
    steps = np.diff(curves.mean(axis=(0, 1)))
    innovations = steps - steps.sum(axis=1, keepdims=True) / span * gaps
    innovations /= np.sqrt(gaps * (len(gaps) - 1))
    shape = (*curves.shape[:2], len(gaps))
    mixture = rng.standard_normal((*shape, horizon))
    mixture += rng.standard_normal((*shape, 1)) / np.sqrt(span)
    return paths + innovations @ mixture.cumsum(axis=-1)


def filtered_walk(
    curves: np.ndarray,
    times: np.ndarray,
    deaths: np.ndarray,
    horizon: int,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """As `random_walk`, for curves that are a walk plus noise. The result starts at the last time.

    With each age weighted by its `deaths`, the noise is alike in all directions. So the principal
    components of the steps part the walk from the noise, and each is filtered by itself.
    """
    mean = curves.mean(axis=(0, 1))
    weights = np.sqrt(deaths + 1e-6 * deaths.max())[:, None]
    vectors, singular, _ = np.linalg.svd(weights * np.diff(mean), full_matrices=False)
    vectors = vectors[:, singular > 1e-9 * singular[0]]
    scores = vectors.T @ (weights * (mean - mean[:, -1:]))
    expected, covariance = _predict_walks(scores, times - times[0], horizon)
    ahead = np.broadcast_to(expected, (*curves.shape[:2], *expected.shape))
    if rng is not None:
        values, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(values, 0))[:, None]
        ahead = ahead + np.einsum("sij,cdsj->cdsi", root, rng.standard_normal(ahead.shape))
    return mean[:, -1:] + (vectors / weights) @ ahead


def _predict_walks(
    series: np.ndarray, times: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of each series' walk with drift, from the last time onwards.

    It is universal kriging, averaged over the walk's share by its restricted likelihood.
    """
    count, every = len(times), np.append(times, times[-1] + np.arange(horizon + 1))
    line, walk = np.vander(every, 2), np.minimum.outer(every, every)
    log_weights, means, covariances = [], [], []
    for share in _WALK_SHARES:
        past = share * walk[:count, :count] + (1 - share) * np.eye(count)
        bordered = np.block([[past, line[:count]], [line[:count].T, np.zeros((2, 2))]])
        inverse = np.linalg.inv(bordered)
        cross = np.hstack([share * walk[count:, :count], line[count:]])
        squares = ((series @ inverse[:count, :count]) * series).sum(axis=1)
        variance = np.maximum(squares / (count - 2), 1e-300)
        log_weights.append(-((count - 2) * np.log(variance) + np.linalg.slogdet(bordered)[1]) / 2)
        means.append(series @ (cross @ inverse[:, :count]).T)
        left = share * walk[count:, count:] - cross @ inverse @ cross.T
        covariances.append(variance[:, None, None] * left)
    weights = np.exp(log_weights - np.max(log_weights, axis=0))
    weights /= weights.sum(axis=0)
    mean = np.einsum("gs,gst->st", weights, means)
    apart = means - mean
    spread = covariances + apart[..., None] * apart[..., None, :]
    return mean, np.einsum("gs,gsij->sij", weights, spread)
