"""Transient shocks: finding their years, estimating their age profiles, and drawing new ones."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import special

from bayesmort.models.gapc.likelihood import Counts
from bayesmort.processes.autoregression import polynomials
from bayesmort.processes.gaussian import integrate

# The standard deviations of a shock's mean over ages, and of its change over one year of age.
SHOCK_SIZE, SHOCK_ROUGHNESS = 0.5, 0.02

# The chances that an episode starts in a year, and that it goes on for another.
_ONSET, _PERSISTENCE = 0.02, 0.6
_LONGEST_EPISODE = 7
# Mortality was once far more volatile, so each era is judged apart, with a margin on either side.
_ERA, _MARGIN = 45, 10
# A shock is an equal mixture of normals with these means, which gives it a heavy right tail.
_SIZES = np.array([0.04, 0.1, 0.25, 0.6])
_RELATIVE_SPREAD = 0.5
# Standard deviations of the level's steps, of passing noise and of the drift's steps.
_TRENDS = np.array(list(product(0.004 * 1.7 ** np.arange(6), (0.003, 0.012, 0.03), (3e-4, 2e-3))))


def find_shocks(counts: Counts) -> np.ndarray:
    """Whether each year belongs to an episode of excess mortality.

    The log of the standardised mortality ratio is a local linear trend, plus noise, plus a term
    that is zero in most years and heavy-tailed in the rest. With the trend's variances integrated
    out on a grid, episodes are added one at a time while they raise the posterior probability.
    """
    deaths, exposure = counts.deaths * counts.weights, counts.exposure * counts.weights
    standard = deaths.sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-300)
    expected = standard @ exposure
    seen = np.flatnonzero(expected > 0)
    observed = deaths.sum(axis=0)[seen] + 0.5
    level = np.log(observed / expected[seen])
    marked = np.zeros(len(expected), dtype=bool)
    for end in range(len(seen), 0, -_ERA):
        start = max(end - _ERA, 0)
        first = max(start - _MARGIN, 0)
        window = slice(first, max(end + _MARGIN, _ERA + _MARGIN))
        found = _episodes(level[window], 1 / observed[window], seen[window] - seen[first])
        marked[seen[start:end]] = found[start - first : end - first]
    return marked


def _episodes(level: np.ndarray, noise: np.ndarray, times: np.ndarray) -> np.ndarray:
    marked, level = np.zeros(len(level), dtype=bool), level.copy()
    precision, evidence = _trend_precisions(level, noise, times)
    while marked.sum() < len(level) // 4:
        episode = _best_episode(level, precision, evidence, marked)
        if episode is None:
            break
        years, size, evidence = episode
        marked[years] = True
        level[years] -= size
        columns = precision[:, :, years]
        inner = columns[:, years] + np.eye(len(years)) / (_RELATIVE_SPREAD * size) ** 2
        precision = precision - columns @ np.linalg.solve(inner, columns.swapaxes(1, 2))
    return marked


def _trend_precisions(
    level: np.ndarray, noise: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each trend, the precision matrix with a straight line left free, and the log evidence."""
    walk = integrate(np.eye(times[-1] + 1))
    parts = np.stack([walk, np.eye(len(walk)), integrate(walk)])[:, times][:, :, times]
    contrasts = np.linalg.qr(polynomials(len(walk), 2)[times], mode="complete")[0][:, 2:]
    covariance = contrasts.T @ (np.tensordot(_TRENDS**2, parts, 1) + np.diag(noise)) @ contrasts
    precision = contrasts @ np.linalg.inv(covariance) @ contrasts.T
    return precision, -(precision @ level @ level + np.linalg.slogdet(covariance)[1]) / 2


def _best_episode(
    level: np.ndarray, precision: np.ndarray, evidence: np.ndarray, marked: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """The run of years with the best odds above even, its size, and the evidence with it."""
    best, best_odds = None, 0.0
    score = precision @ level
    beside = np.convolve(marked, [1, 0, 1], "same") > 0
    for length in range(1, min(_LONGEST_EPISODE, len(level) // 4) + 1):
        runs = np.lib.stride_tricks.sliding_window_view(np.arange(len(level)), length)
        runs = runs[~marked[runs].any(axis=1)]
        if not len(runs):
            break
        # The axes are size, trend, run, and the years of the run.
        sizes = _SIZES[:, None, None, None]
        variance, own = (
            (_RELATIVE_SPREAD * sizes) ** 2,
            precision[:, runs[..., None], runs[:, None]],
        )
        inner = own * variance[..., None] + np.eye(length)
        left = score[:, runs] - sizes * own.sum(axis=-1)
        further = np.linalg.solve(inner, left[..., None])[..., 0] * variance
        fit = (sizes * (score[:, runs] + left) + further * left).sum(axis=-1)
        joint = evidence[:, None] + (fit - np.linalg.slogdet(inner)[1]) / 2
        total = special.logsumexp(joint, axis=(0, 1))
        mean = (np.exp(joint - total)[..., None] * (sizes + further)).sum(axis=(0, 1))
        # An episode that reaches the last year need not have ended.
        onset = _ONSET * np.where(runs[:, -1] == len(level) - 1, 1, 1 - _PERSISTENCE)
        prior = np.where(beside[runs].any(axis=1), _PERSISTENCE, onset) * _PERSISTENCE ** (
            length - 1
        )
        odds = total - special.logsumexp(evidence) + np.log(prior / len(_SIZES))
        odds[(mean <= 0).any(axis=1)] = -np.inf
        run = int(odds.argmax())
        if odds[run] > best_odds:
            size = int(special.logsumexp(joint[:, :, run], axis=1).argmax())
            best, best_odds = (runs[run], float(_SIZES[size]), joint[size, :, run]), odds[run]
    return best


def estimate_shocks(
    counts: Counts, trend: np.ndarray, years: np.ndarray, ages: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each marked year's smooth departure (year, age) from the trend, and the effective count."""
    n_ages = len(ages)
    steps = np.diff(np.eye(n_ages), axis=0) / np.sqrt(np.diff(ages))[:, None]
    penalty = steps.T @ steps / SHOCK_ROUGHNESS**2 + 1 / (n_ages * SHOCK_SIZE) ** 2
    own = replace(
        counts,
        deaths=counts.deaths[:, years],
        exposure=counts.exposure[:, years],
        weights=counts.weights[:, years],
    )
    shocks = np.zeros((int(years.sum()), n_ages))
    for _ in range(50):
        score, information = own.derivatives(trend[:, years] + shocks.T)
        curvature = information.T[:, :, None] * np.eye(n_ages)
        inverse = np.linalg.inv(curvature + penalty)
        change = (inverse @ (score.T - shocks @ penalty)[..., None])[..., 0]
        shocks += np.clip(change, -1, 1)
        if np.abs(change).max() < 1e-8:
            break
    return shocks, float((inverse * curvature).sum())


def future_shocks(
    shocks: np.ndarray, n_fitted: int, n_years: int, rng: np.random.Generator
) -> np.ndarray:
    """Repeat fitted shocks (chain, draw, shock, age) at random, as often as they have occurred."""
    *paths, n_shocks, _ = shocks.shape
    chance = rng.beta(n_shocks, n_fitted - n_shocks, size=(*paths, 1))
    struck = rng.random((*paths, n_years)) < chance
    chosen = rng.integers(n_shocks, size=(*paths, n_years, 1))
    return (np.take_along_axis(shocks, chosen, axis=-2) * struck[..., None]).swapaxes(-1, -2)
