"""The distribution of the logits given the hyperparameters alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmort.models.mixed_effects.conditional import SIGMA, Conditional, FixedPrior, LogitGrid
from bayesmort.models.mixed_effects.search import START, Optimum, best_optimum, climb
from bayesmort.priors import Prior


@dataclass(frozen=True, eq=False)
class Marginal:
    """What the optimiser climbs and the graph observes.

    Attributes
    ----------
    prior
        That of the two means; see `Conditional`.
    hyperpriors
        Those that `of_logs` includes. One that is not log-normal counts as flat.
    """

    grid: LogitGrid
    prior: FixedPrior | None = None
    hyperpriors: tuple[Prior, ...] = ()

    def of_logs(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density and its gradient, at and by the logarithms of the hyperparameters."""
        height, conditional = self.at_logs(logs)
        means, precisions = self._log_normal
        return height, conditional.gradient() - precisions * (logs - means)

    def at_logs(self, logs: np.ndarray) -> tuple[float, Conditional]:
        """The log-density alone, and the posterior of the effects."""
        conditional = Conditional(self.grid, np.exp(logs), self.prior)
        means, precisions = self._log_normal
        penalty = precisions @ (logs - means) ** 2 / 2
        return conditional.log_density - penalty, conditional

    @cached_property
    def _log_normal(self) -> np.ndarray:
        """The means and precisions of the logarithms; zeros where a prior counts as flat."""
        moments = np.zeros((2, len(self.grid.hyperparameters)))
        for column, prior in zip(moments.T, self.hyperpriors, strict=False):
            if prior.distribution == "LogNormal":
                column[:] = prior.parameters["mu"], prior.parameters["sigma"] ** -2.0
        return moments

    def density(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density and its gradient, at and by the hyperparameters."""
        conditional = Conditional(self.grid, values, self.prior)
        return conditional.log_density, conditional.gradient() / values

    def prior_effects(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New effects, laid out like `Conditional.mean`."""
        assert self.prior is not None, "a flat prior cannot be simulated"
        roots = [*self.grid.prior_roots(values), np.diag(self.prior.sd)]
        departures = [root @ rng.standard_normal(root.shape[1]) for root in roots]
        return self.grid.with_means(self.prior.centre(self.grid) + np.concatenate(departures))

    def simulate(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Logits of the cells of positive weight, from new effects and new noise."""
        return self._with_noise(self.prior_effects(values, rng), values, rng)

    def replicate(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The same, with the effects drawn given the data."""
        effects = Conditional(self.grid, values, self.prior).draw(rng, 1)[0]
        return self._with_noise(effects, values, rng)

    def climb_from(self, start: np.ndarray) -> Optimum:
        """The nearest optimum. In a classical fit, limits stand in for the slow effects' priors."""
        return climb(
            self.of_logs,
            start,
            self.grid.n_cells,
            limited=self.grid.period and not self.hyperpriors,
        )

    def highest_optimum(self) -> Optimum:
        """The best of the optima that differ in which effects are smooth."""
        grid = self.grid
        if not grid.period:
            return best_optimum(self.of_logs, grid.n_cells)
        # The restarts cost far less with a first estimate of the period and cohort effects removed.
        effects = Conditional(grid, np.exp(START), self.prior).mean()
        effects[: grid.design.blocks[2].start] = 0
        rest = replace(grid, logits=grid.logits - grid.predict(effects), period=False)
        by_age = best_optimum(replace(self, grid=rest).of_logs, grid.n_cells, cohorts=False).logs
        start = START.copy()
        start[:4], start[SIGMA] = by_age[:4], by_age[SIGMA]
        return self.climb_from(start)

    def within_supports(self, values: np.ndarray) -> np.ndarray:
        """Hyperparameters moved inside their priors' ranges, as a start for the engine."""
        lower, upper = np.array([prior.support for prior in self.hyperpriors]).T
        margin = 0.02 * np.where(np.isfinite(upper), upper - lower, lower)
        return np.clip(values, lower + margin, upper - margin)

    def _with_noise(
        self, effects: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        spread = np.sqrt(values[SIGMA] ** 2 + self.grid.count_variance)
        return rng.normal(self.grid.predict(effects), spread)[self.grid.weights > 0]
