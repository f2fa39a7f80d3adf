"""Steps with Student's t distribution, whose tails take a war or an epidemic in their stride.

Correlated series share each year's rarity: their steps are multivariate t, which is a normal vector
over one root of a chi-square. Its `sigma` is the scale of the steps, not their standard deviation.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from bayesmort.errors import ArgumentError
from bayesmort.priors import Prior
from bayesmort.processes.graph import Builder

# Below 2 the steps have no variance, and a few paths of a forecast would overflow.
DEGREES_PRIOR = Prior("TruncatedNormal", mu=2, sigma=10, lower=2, upper=100)
_USUAL_DEGREES = 5.0
_MOST_ROUNDS, _TOLERANCE = 500, 1e-8


def fit_student_steps(
    steps: np.ndarray, gaps: np.ndarray, has_drift: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """The maximum-likelihood drift, scale matrix and degrees of freedom of steps (series, step).

    It is the ECME algorithm (Liu and Rubin, 1994). A step across a gap of g periods is taken to
    have g times the drift and the root of g times the scale.
    """
    weights = np.ones(len(gaps))
    for _ in range(_MOST_ROUNDS):
        drift = steps @ weights / (gaps @ weights) * has_drift
        errors = (steps - drift[:, None] * gaps) / np.sqrt(gaps)
        # At the maximum the weights have a mean of 1, and dividing by their sum gets there sooner.
        scale = (errors * weights) @ errors.T / weights.sum()
        distances = (errors * (np.linalg.pinv(scale, hermitian=True) @ errors)).sum(axis=0)
        degrees = _best_degrees(distances, len(steps))
        earlier, weights = weights, (degrees + len(steps)) / (degrees + distances)
        if np.abs(weights - earlier).max() < _TOLERANCE:
            break
    return drift, scale, degrees


def _best_degrees(distances: np.ndarray, n_series: int) -> float:
    """The root of the score, given squared Mahalanobis distances, or the nearer limit."""
    from scipy.optimize import brentq

    def score(degrees: float) -> float:
        constant = special.digamma((degrees + n_series) / 2) - special.digamma(degrees / 2)
        by_step = (distances - n_series) / (degrees + distances) - np.log1p(distances / degrees)
        return constant + by_step.mean()

    lowest, highest = DEGREES_PRIOR.support
    if score(lowest) <= 0:
        return lowest
    return highest if score(highest) >= 0 else brentq(score, lowest, highest)


def rarities(degrees: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
    """The factors (draw, series, step) that turn normal steps into Student's."""
    degrees = degrees[..., None]
    return np.sqrt(degrees / rng.chisquare(degrees, (*degrees.shape[:-1], steps)))


def degrees_of_freedom(builder: Builder, shared: bool) -> Any:
    """Add them to the graph, and return a value for each series."""
    import pytensor.tensor as pt

    if builder.removed > 1:
        raise ArgumentError(
            f'steps="student" needs an index whose steps are all free, as a period index is, and '
            f'the constraints on {builder.name} remove its trend. Give it steps="normal".'
        )
    lowest, highest = builder.priors[f"{builder.name}_degrees_of_freedom"].support
    start = _USUAL_DEGREES if lowest < _USUAL_DEGREES < highest else (lowest + highest) / 2
    count = len(builder.guess)
    if shared:
        degrees = builder.variable("degrees_of_freedom", np.full(1, start), (1,)) * pt.ones(count)
    else:
        degrees = builder.variable("degrees_of_freedom", np.full(count, start))
    builder.expose("degrees_of_freedom", degrees)
    return degrees


def independent_student_walk(builder: Builder, drift: bool) -> Any:
    """The index (series, time), with degrees of freedom for each series."""
    import pymc as pm

    degrees = degrees_of_freedom(builder, shared=False)
    space, mean = builder.coordinates(differences=1), builder.mean_step(drift)
    sigma = builder.scale("sigma", typical_step(space.start))
    name = f"{builder.name}_steps_"
    builder.start[name] = space.start
    shape = builder.n_series, space.to_index.shape[0]
    steps = pm.StudentT(name, nu=degrees[:, None], mu=mean, sigma=sigma[:, None], shape=shape)
    return steps @ space.to_index


def typical_step(steps: np.ndarray) -> np.ndarray:
    """A start for each series' scale that a few large steps do not move."""
    return np.median(np.abs(steps - np.median(steps, axis=1, keepdims=True)), axis=1) / 0.7
