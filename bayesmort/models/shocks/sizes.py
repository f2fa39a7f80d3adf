"""How large each shock was at each age, and how fast it faded."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesmort.data.shocks import log_mortality_ratio
from bayesmort.models.shocks.priors import PANDEMIC_FADE, SHOCK_ROUGHNESS, SHOCK_SIZE

# The standard deviations of the mean over ages of the yearly trend from which a shock departs, and
# of its change over one year of age; and the number of ordinary years that give that trend.
_TREND_SIZE, _TREND_ROUGHNESS, _TREND_YEARS = 0.05, 0.002, 12
# The years after an episode that may still hold some of it, and so say nothing of the trend.
_TAIL_YEARS = 4
_LEAST_YEARLY_STEP = 0.008

# The score and the information (age, series) at given effects (age, series).
Derivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def smooth_in_age(
    derivatives: Derivatives,
    count: int,
    ages: np.ndarray,
    size: float = SHOCK_SIZE,
    roughness: float = SHOCK_ROUGHNESS,
) -> tuple[np.ndarray, float]:
    """The posterior mode of `count` random walks in age (series, age), and its effective count."""
    n_ages = len(ages)
    steps = np.diff(np.eye(n_ages), axis=0) / np.sqrt(np.diff(ages))[:, None]
    penalty = steps.T @ steps / roughness**2 + 1 / (n_ages * size) ** 2
    effects = np.zeros((count, n_ages))
    for _ in range(50):
        score, information = derivatives(effects.T)
        curvature = information.T[:, :, None] * np.eye(n_ages)
        inverse = np.linalg.inv(curvature + penalty)
        change = (inverse @ (score.T - effects @ penalty)[..., None])[..., 0]
        effects += np.clip(change, -2 * size, 2 * size)
        if np.abs(change).max() < 1e-8:
            break
    return effects, float((inverse * curvature).sum())


@dataclass(frozen=True, eq=False)
class ShockSizes:
    """One population's excess in log m (age, year), and what is known of its last episode's fade.

    `fade_chances` is a distribution over `PANDEMIC_FADE.fades`, and the fit used `fade`.
    """

    excess: np.ndarray
    fade: float
    fade_chances: np.ndarray
    n_parameters: float


def shock_sizes(
    deaths: np.ndarray,
    exposure: np.ndarray,
    ages: np.ndarray,
    years: np.ndarray,
    marked: np.ndarray,
    pandemic: np.ndarray,
    fade: float | None,
) -> ShockSizes:
    """Each marked year's smooth departure from the trend of the nearest ordinary years.

    After an episode its last excess fades. With `fade` None, that of an episode in the pandemic's
    years is estimated, and any other ends with its last year.
    """
    excess, chances = np.zeros(deaths.shape), np.zeros(len(PANDEMIC_FADE.fades))
    used, count = 0.0, 0.0
    ordinary = exposure.any(axis=0) & ~marked
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    for first, last in edges - [0, 1]:
        since = years - years[last]
        estimated = fade is None and pandemic[first : last + 1].any()
        tail = ordinary & (since > 0) & (since <= _TAIL_YEARS) & bool(estimated or fade)
        known = ordinary & ~tail if (ordinary & ~tail).sum() >= 3 else ordinary
        distance = np.maximum(years[first] - years, since)
        nearest = np.flatnonzero(known)[np.argsort(distance[known], kind="stable")[:_TREND_YEARS]]
        expected = _on_trend(deaths, exposure, ages, years, nearest)
        episode = slice(first, last + 1)
        sizes, effective = smooth_in_age(
            _poisson(deaths[:, episode], expected[:, episode]), last + 1 - first, ages
        )
        excess[:, episode], count = sizes.T, count + effective
        chances, used = np.zeros(len(PANDEMIC_FADE.fades)), fade or 0.0
        if estimated:
            step = _yearly_step(deaths * ordinary, exposure * ordinary)
            length = years[last] - years[first] + 1
            chances = _fade_chances(deaths, expected, sizes[-1], since, tail, length, step)
            used = float(chances @ PANDEMIC_FADE.fades)
        excess[:, since > 0] = np.outer(sizes[-1], used ** since[since > 0])
    return ShockSizes(excess, used, chances, count)


def _poisson(deaths: np.ndarray, expected: np.ndarray) -> Derivatives:
    def derivatives(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = expected * np.exp(effects)
        return deaths - mean, mean

    return derivatives


def _on_trend(
    deaths: np.ndarray, exposure: np.ndarray, ages: np.ndarray, years: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Expected deaths in all years, on straight lines through the log rates of the known ones."""
    time = years - years[known].mean()
    died, exposed, then = deaths[:, known], exposure[:, known], time[known]
    totals = died.sum(axis=1, keepdims=True)

    def level(slope: np.ndarray) -> np.ndarray:
        at_risk = (exposed * np.exp(slope * then)).sum(axis=1, keepdims=True)
        return totals / np.where(at_risk > 0, at_risk, np.inf)

    def derivatives(slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = exposed * level(slope) * np.exp(slope * then)
        return ((died - mean) @ then)[:, None], (mean @ then**2)[:, None]

    slope = smooth_in_age(derivatives, 1, ages, _TREND_SIZE, _TREND_ROUGHNESS)[0].T
    return exposure * level(slope) * np.exp(slope * time)


def _yearly_step(deaths: np.ndarray, exposure: np.ndarray) -> float:
    """The standard deviation of one year's change in the level of mortality, of late."""
    seen, level, _ = log_mortality_ratio(deaths, exposure)
    steps = (np.diff(level) / np.diff(seen))[-2 * _TREND_YEARS :]
    return max(float(steps.std()) if steps.size else 0.0, _LEAST_YEARLY_STEP)


def _fade_chances(
    deaths: np.ndarray,
    expected: np.ndarray,
    last_excess: np.ndarray,
    since: np.ndarray,
    tail: np.ndarray,
    length: int,
    step: float,
) -> np.ndarray:
    """The posterior of the fade, from the total deaths of the years that follow the episode."""
    log_chances = PANDEMIC_FADE.log_density.copy()
    lags = since[tail]
    for number, fade in enumerate(PANDEMIC_FADE.fades if tail.any() else ()):
        left = fade**lags
        mean = (expected[:, tail] * np.exp(np.outer(last_excess, left))).sum(axis=0)
        errors = np.log((deaths[:, tail].sum(axis=0) + 0.5) / (mean + 0.5))
        # The level walks on after the episode, and its walk during it was mistaken for excess.
        covariance = np.minimum.outer(lags, lags) + length * np.outer(1 - left, 1 - left)
        covariance = step**2 * covariance
        misfit = errors @ np.linalg.solve(covariance, errors)
        log_chances[number] -= (misfit + np.linalg.slogdet(covariance)[1]) / 2
    chances = np.exp(log_chances - log_chances.max())
    return chances / chances.sum()
