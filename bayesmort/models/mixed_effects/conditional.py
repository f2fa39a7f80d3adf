"""The posterior of the effects given the hyperparameters, and the marginal likelihood.

The logits are y = Z u + noise with precisions W, where u holds the values of the terms and then the
two means. So the work grows with the number of effects and not of cells.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmort._support.roots import symmetric_root
from bayesmort.models.mixed_effects.terms import (
    HYPERPARAMETERS,
    MEANS,
    PERIOD_HYPERPARAMETERS,
    effect_terms,
)
from bayesmort.models.terms.dense import DensePosterior, thin_root
from bayesmort.models.terms.grid import GridDesign
from bayesmort.models.terms.term import Term

SIGMA = HYPERPARAMETERS.index("sigma")


@dataclass(frozen=True, eq=False)
class LogitGrid:
    """Observed logits on a grid (age, year), and the terms that explain them.

    Attributes
    ----------
    logits, weights
        Any finite number may stand where the weight is zero.
    count_variance
        What each cell adds to the noise variance sigma^2.
    kernels, period
        The model's options.
    """

    logits: np.ndarray
    weights: np.ndarray
    count_variance: np.ndarray
    ages: np.ndarray
    years: np.ndarray
    kernels: Mapping[str, str]
    period: bool

    @property
    def n_cells(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        """The order of their values in a vector."""
        return HYPERPARAMETERS + PERIOD_HYPERPARAMETERS * self.period

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return self.terms_with_future(self.years[:0])

    def terms_with_future(self, future: np.ndarray) -> tuple[Term, ...]:
        years = np.append(self.years, future)
        return effect_terms(self.ages, years, len(future), self.kernels, self.period)

    @cached_property
    def design(self) -> GridDesign:
        """That of the terms, and then of the two means."""
        pairs = zip(MEANS, self.terms, strict=False)
        means = [Term(name, parts=(), profile=term.profile) for name, term in pairs]
        return GridDesign([*self.terms, *means], self.logits.shape)

    @cached_property
    def has_constant_noise(self) -> bool:
        return not self.count_variance.any()

    @cached_property
    def weighted_gram(self) -> np.ndarray:
        """Z'WZ where the noise has a variance of 1."""
        return self.design.gram(self.weights)

    def prior_roots(self, hyperparameters: np.ndarray) -> list[np.ndarray]:
        """A square root of each term's covariance."""
        values = dict(zip(self.hyperparameters, hyperparameters, strict=True))
        return [thin_root(term.covariance(values)) for term in self.terms]

    def with_means(self, values: np.ndarray) -> np.ndarray:
        """Rows of u in which alpha and trend include their means, as they do in a fit."""
        effects = values.copy()
        for position, block in zip(range(-len(MEANS), 0), self.design.blocks, strict=False):
            effects[..., block] += values[..., position, None]
        return effects

    def predict(self, effects: np.ndarray) -> np.ndarray:
        """The logits, from effects that include their means."""
        return self.design.predict(np.append(effects[: -len(MEANS)], np.zeros(len(MEANS))))


@dataclass(frozen=True, eq=False)
class FixedPrior:
    """Independent normal priors on the two means, and the shape by age that alpha has besides."""

    mean: np.ndarray
    sd: np.ndarray
    shape: np.ndarray | float = 0.0

    def centre(self, grid: LogitGrid) -> np.ndarray:
        """The prior mean of u."""
        centre = np.zeros(grid.design.size)
        centre[grid.design.blocks[0]] = self.shape
        centre[-len(MEANS) :] = self.mean
        return centre


class Conditional:
    """The posterior of the effects given the hyperparameters, and the likelihood of those.

    The two means are integrated out under a `prior`. Without one the likelihood is maximised over
    them, and the posterior is that of a flat prior.
    """

    def __init__(
        self, grid: LogitGrid, hyperparameters: np.ndarray, prior: FixedPrior | None = None
    ) -> None:
        if not (np.isfinite(hyperparameters).all() and hyperparameters.min() > 0):
            raise np.linalg.LinAlgError("The hyperparameters must be positive and finite.")
        self._grid, self._hyperparameters = grid, hyperparameters
        design, variance = grid.design, hyperparameters[SIGMA] ** 2
        self._noise = variance + grid.count_variance
        self._precision = grid.weights / self._noise
        if grid.has_constant_noise:
            information = grid.weighted_gram / variance
        else:
            information = design.gram(self._precision)

        self._centre = np.zeros(design.size) if prior is None else prior.centre(grid)
        score = design.collect(self._precision * grid.logits) - information @ self._centre
        roots = grid.prior_roots(hyperparameters)
        roots.append(np.eye(len(MEANS)) if prior is None else np.diag(prior.sd))
        self._posterior = DensePosterior(information, score, roots, len(MEANS) * (prior is None))
        self._values = self._centre + self._posterior.mean
        self._errors = grid.logits - design.predict(self._values)

    @property
    def log_density(self) -> float:
        """The log-density of the logits, each cell's term multiplied by its weight."""
        # From the errors, since the squares of the logits themselves would cancel to many digits.
        noise = np.vdot(self._grid.weights, np.log(2 * np.pi * self._noise))
        misfit = np.vdot(self._precision, self._errors**2) + self._posterior.penalty
        return float(-(noise + misfit + self._posterior.log_determinant) / 2)

    def gradient(self) -> np.ndarray:
        """Of `log_density`, by the logarithms of the hyperparameters."""
        grid, posterior = self._grid, self._posterior
        values = dict(zip(grid.hyperparameters, self._hyperparameters, strict=True))
        weights = grid.design.collect(self._precision * self._errors)
        gradient = {}
        for term, block in zip(grid.terms, grid.design.blocks, strict=False):
            # Twice the derivative by the term's covariance.
            by_covariance = weights[block, None] * weights[block] - posterior.precision_gained(
                block
            )
            for name, derivative in term.derivatives(values).items():
                gradient[name] = np.vdot(by_covariance, derivative) / 2
        variance = values["sigma"] ** 2
        if grid.has_constant_noise:
            unsure = posterior.effective_size / variance
        else:
            spread = posterior.proper_spread
            variances = grid.design.cell_variances(spread @ spread.T)
            unsure = np.vdot(self._precision / self._noise, variances)
        surplus = np.vdot(self._precision, self._errors**2 / self._noise - 1) + unsure
        gradient["sigma"] = variance * surplus
        return np.array([gradient[name] for name in grid.hyperparameters])

    def mean(self) -> np.ndarray:
        """The expected effects, followed by their two means."""
        return self._grid.with_means(self._values)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Exact joint draws, a row each, laid out like `mean`."""
        normals = rng.standard_normal((count, self._posterior.rank))
        return self._grid.with_means(self._values + self._posterior.deviations(normals.T).T)

    def draw_repeatably(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Slower draws of the effects alone, which are the same on every processor."""
        spread = self._grid.with_means(self._posterior.spread.T).T[: -len(MEANS)]
        normals = rng.standard_normal((count, len(spread)))
        return self.mean()[: -len(MEANS)] + normals @ symmetric_root(spread)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's error, and its standard deviation, when predicted from all the others."""
        spread = self._posterior.spread
        variances = self._grid.design.cell_variances(spread @ spread.T)
        kept = 1 - self._precision * variances
        return self._errors / kept, np.sqrt(self._noise + variances / kept)
