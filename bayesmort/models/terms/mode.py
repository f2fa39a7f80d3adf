"""The most probable scales of a list of terms, and the expansion of the likelihood around them.

The search is in normal scores, in which every prior is a standard normal.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, optimize

from bayesmort._support.roots import covariance_root
from bayesmort.likelihoods import Likelihood
from bayesmort.models.terms.expansion import Expansion, Regression
from bayesmort.models.terms.posterior import TermPosterior
from bayesmort.priors import Prior, at_normal_score

_ROUNDS, _NEWTON_STEPS = 30, 60
# No log rate, and no normal score, moves further in one of Newton's steps, which may overshoot.
_LONGEST_STEP = 1.5
# In the log rates, for the first Newton steps.
_ROUGH_STEP = 0.3
# In posterior standard deviations of the scales, and the most rounds that may take to get so near.
_NEAR, _FAR_ROUNDS = 0.7, 8
_SPREAD_DRAWS, _SPREAD_SEED, _VALUES_AT_ONCE = 32, 0, 2**24
# A prior's normal score goes no further in a search, and a derivative in it takes this step.
_FARTHEST_SCORE, _DIFFERENCE = 8.0, 0.02


def values_at(priors: Mapping[str, Prior], scores: np.ndarray) -> dict[str, Any]:
    """The parameters at normal scores, which lie along the last axis."""
    pairs = zip(priors.items(), np.moveaxis(scores, -1, 0), strict=True)
    return {name: at_normal_score(prior, score) for (name, prior), score in pairs}


def cube_root_distance(ratios: Any, shares: Any) -> Any:
    """Nearly the logarithm of a ratio of variances, on a scale that `scales` explains."""
    return 3 * (1 - (1 - shares + shares * ratios) ** (-1 / 3)) / shares


def stretch_at(priors: Mapping[str, Prior], scores: np.ndarray) -> np.ndarray:
    """The derivative of each parameter's logarithm by its normal score."""
    sides = values_at(priors, scores + np.array([[-1e-4], [1e-4]]))
    return np.array([np.log(above / below) / 2e-4 for below, above in sides.values()])


@dataclass(frozen=True, eq=False)
class Mode:
    """Normal scores of the terms' parameters and then the likelihood's, and their precision.

    `shares` has, for each, how much of the variance in the directions that it governs is its own.
    """

    expansion: Expansion
    scores: np.ndarray
    precision: np.ndarray
    shares: np.ndarray
    settled: bool


def find_mode(
    regression: Regression, likelihood: Likelihood, priors: Mapping[str, Prior], *, at_mean: bool
) -> Mode:
    """Alternate between the scales and the expansion until they agree.

    `at_mean` expands around the effects' posterior mean. Otherwise it is around their mode, which
    is then found to many more digits.
    """
    own_priors = {name: priors[name] for name in likelihood.priors}
    term_priors = {name: prior for name, prior in priors.items() if name not in own_priors}
    scores, own_scores = np.zeros(len(term_priors)), np.zeros(len(own_priors))
    step_tolerance, scale_tolerance = (0.03, 0.15) if at_mean else (1e-7, 1e-4)

    guess = regression.first_guess()
    likelihood = likelihood.with_parameters(values_at(own_priors, own_scores))
    expansion = Expansion(regression, likelihood, guess, np.zeros_like(guess))
    for _ in range(_NEWTON_STEPS):
        point = _Point(expansion, term_priors, scores)
        expansion, step = point.recentred()
        if step < _ROUGH_STEP:
            break

    move = np.inf
    for count in range(_ROUNDS):
        around = replace(expansion, spread=_spread(point)) if at_mean or own_priors else expansion
        own_scores, own_precision, own_move = _likelihood_mode(around, own_priors, own_scores)
        likelihood = likelihood.with_parameters(values_at(own_priors, own_scores))
        expansion = replace(around if at_mean else expansion, likelihood=likelihood)
        # Far from the mode, single Newton steps make the most of each factorisation.
        if is_far := move > _NEAR and count < _FAR_ROUNDS:
            scores, move = point.newton_step()
            point = _Point(expansion, term_priors, scores)
        else:
            del point
            point, move = _climb(expansion, term_priors, scores, scale_tolerance)
        scores, (expansion, step) = point.scores, point.recentred()
        is_still = max(move, own_move) < 4 * scale_tolerance and step < step_tolerance
        if settled := is_still and not is_far:
            break
    precision = linalg.block_diag(point.precision, np.diag(own_precision))
    shares = np.concatenate([point.shares, _likelihood_shares(expansion)])
    return Mode(expansion, np.concatenate([scores, own_scores]), precision, shares, settled)


@dataclass(frozen=True, eq=False)
class _Point:
    """The posterior at normal scores of the terms' parameters."""

    expansion: Expansion
    priors: Mapping[str, Prior]
    scores: np.ndarray

    @cached_property
    def posterior(self) -> TermPosterior:
        design, values = self.expansion.regression.design, values_at(self.priors, self.scores)
        return TermPosterior(design, self.expansion.quadratic, values)

    @property
    def log_density(self) -> float:
        return float(self.posterior.log_density - self.scores @ self.scores / 2)

    @property
    def gradient(self) -> np.ndarray:
        by_logarithm = self.posterior.gradient()
        return np.array([by_logarithm[name] for name in self.priors]) * self._stretch - self.scores

    @property
    def precision(self) -> np.ndarray:
        return self._information * np.outer(self._stretch, self._stretch) + np.eye(len(self.scores))

    @property
    def shares(self) -> np.ndarray:
        sizes = self.posterior.parameter_sizes()
        doubled = np.array([2 * max(sizes[name], 1e-12) for name in self.priors])
        return np.clip(self._information.diagonal() / doubled, 1e-6, 1.0)

    def newton_step(self) -> tuple[np.ndarray, float]:
        """The mode of a quadratic in `cube_root_distance`, and how many deviations off it is."""
        if not self.priors:
            return self.scores, 0.0
        centre, shares = self._values(self.scores), self.shares
        slope = (self.gradient + self.scores) / self._stretch
        sds = np.sqrt(np.linalg.inv(self.precision).diagonal())

        def loss(step: np.ndarray) -> float:
            scores = self.scores + sds * step
            distances = cube_root_distance((self._values(scores) / centre) ** 2, shares) / 2
            return float(
                scores @ scores / 2 - distances @ (slope - self._information @ distances / 2)
            )

        bounds = np.outer(1 / sds, [-_LONGEST_STEP, _LONGEST_STEP])
        step = optimize.minimize(loss, np.zeros(len(sds)), method="L-BFGS-B", bounds=bounds).x
        return self.scores + sds * step, float(np.abs(step).max())

    def _values(self, scores: np.ndarray) -> np.ndarray:
        return np.array(list(values_at(self.priors, scores).values()))

    def recentred(self) -> tuple[Expansion, float]:
        """The expansion around this posterior's mean, and the furthest that a log rate moved."""
        expansion = self.expansion
        step = expansion.regression.log_rates(self.posterior.mean)[0] - expansion.centre
        centre = expansion.centre + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        return replace(expansion, centre=centre), float(np.abs(step).max())

    @cached_property
    def _information(self) -> np.ndarray:
        return self.posterior.average_information(list(self.priors))

    @cached_property
    def _stretch(self) -> np.ndarray:
        return stretch_at(self.priors, self.scores)


def _climb(
    expansion: Expansion, priors: Mapping[str, Prior], start: np.ndarray, tolerance: float
) -> tuple[_Point, float]:
    """The mode, and its distance from the start in standard deviations."""
    latest = [_Point(expansion, priors, start)]
    precision = latest[0].precision
    if not priors:
        return latest[0], 0.0
    root = covariance_root(np.linalg.inv(precision))

    def at(whitened: np.ndarray) -> _Point:
        scores = np.clip(start + root @ whitened, -_FARTHEST_SCORE, _FARTHEST_SCORE)
        if not np.array_equal(scores, latest[0].scores):
            # A large posterior is too big to hold two of.
            latest[0] = _Point(expansion, priors, scores)
        return latest[0]

    height = latest[0].log_density

    def loss(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        point = at(whitened)
        try:
            return height - point.log_density, -root @ point.gradient
        except np.linalg.LinAlgError:
            return 1e15, np.zeros_like(whitened)

    options = {"gtol": tolerance, "ftol": 0.0, "maxcor": 30, "maxiter": 100}
    best = optimize.minimize(
        loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options
    )
    # A search that stopped short has at least the rest of its gradient to go.
    return at(best.x), float(max(np.abs(best.x).max(), np.abs(best.jac).max()))


def _likelihood_mode(
    expansion: Expansion, priors: Mapping[str, Prior], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The same for the likelihood's own parameters, one after another, with their precisions."""
    scores, precisions = start.copy(), np.ones(len(start))
    for position in range(len(start)):

        def loss(score: float, position: int = position) -> float:
            scores[position] = score
            likelihood = expansion.likelihood.with_parameters(values_at(priors, scores))
            return score**2 / 2 - expansion.expected_log_density(likelihood)

        best = optimize.minimize_scalar(
            loss, bounds=(-_FARTHEST_SCORE, _FARTHEST_SCORE), options={"xatol": _DIFFERENCE / 10}
        )
        curvature = loss(best.x - _DIFFERENCE) - 2 * best.fun + loss(best.x + _DIFFERENCE)
        scores[position], precisions[position] = best.x, max(curvature / _DIFFERENCE**2, 1.0)
    # Its estimate is too rough for a finer tolerance than the search's own.
    moves = np.maximum(np.abs(scores - start) - _DIFFERENCE, 0.0) * np.sqrt(precisions)
    return scores, precisions, float(moves.max(initial=0.0))


def _likelihood_shares(expansion: Expansion) -> list[float]:
    """How much of the deaths' variance each of its parameters makes, in the cells that show it."""
    likelihood, cells = (
        expansion.likelihood,
        (np.exp(expansion.centre), expansion.regression.exposure),
    )
    shares = []
    for name, value in likelihood.parameters.items():
        larger = likelihood.with_parameters(likelihood.parameters | {name: 1.01 * value})
        by_cell = np.abs(larger.variance(*cells) / likelihood.variance(*cells) - 1) / 0.01
        shares.append(float(np.clip(by_cell @ by_cell / max(by_cell.sum(), 1e-300), 1e-6, 1.0)))
    return shares


def _spread(point: _Point) -> np.ndarray:
    """Each log rate's posterior standard deviation, from a few draws that are always the same."""
    regression, rng = point.expansion.regression, np.random.default_rng(_SPREAD_SEED)
    mean = regression.log_rates(point.posterior.mean)
    # Few cells leave time for many draws, and need them, since their errors do not average out.
    count = int(np.clip(_VALUES_AT_ONCE // (8 * regression.used.size), _SPREAD_DRAWS, 1000))
    effects, squares = point.posterior.draw(rng, count), 0.0
    for draws in np.array_split(
        np.arange(count), -(-count * regression.used.size // _VALUES_AT_ONCE)
    ):
        log_rates = regression.log_rates({name: each[draws] for name, each in effects.items()})
        squares += ((log_rates - mean) ** 2).sum(axis=0)
    return np.sqrt(squares / count)
