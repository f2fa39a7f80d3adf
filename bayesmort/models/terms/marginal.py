"""The likelihood of a model's scales with its terms integrated out, and draws of those terms.

It rests on the expansion, so it is approximate. Each draw of the terms is therefore weighted by
the ratio of the exact likelihood to the expanded one: "nuts" corrects its draws by these weights,
and "laplace" checks that they hardly vary.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesmort.likelihoods import Likelihood
from bayesmort.models.terms.expansion import Expansion
from bayesmort.models.terms.posterior import Quadratic, TermPosterior

Effects = dict[str, np.ndarray]

# Of a central difference, as a share of the parameter.
_STEP = 1e-4
_CHECKED_DRAWS, _CHECKED_AT_ONCE = 40, 4
# Of the cells of all candidates for one draw, and of their number.
_CANDIDATE_CELLS, _FEWEST_CANDIDATES, _MOST_CANDIDATES = 50_000, 2, 64


@dataclass(frozen=True, eq=False)
class Marginal:
    """As a function of a vector of the parameters that `names` lists."""

    expansion: Expansion
    names: Sequence[str]

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        values = self.named(vector)
        posterior = self.posterior(values)
        gradient = posterior.gradient()
        for name in self.expansion.likelihood.priors:
            below, above = (
                self._gain(values | {name: values[name] * (1 + step)}) for step in (-_STEP, _STEP)
            )
            gradient[name] = (above - below) / (2 * _STEP)
        by_logarithm = np.array([gradient[name] for name in self.names])
        return posterior.log_density + self._gain(values), by_logarithm / vector

    def named(self, vector: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, vector, strict=True))

    def posterior(self, values: Mapping[str, float]) -> TermPosterior:
        return TermPosterior(self.expansion.regression.design, self.expansion.quadratic, values)

    def weighted_draw(
        self, values: Mapping[str, float], rng: np.random.Generator
    ) -> tuple[Effects, float, float]:
        """A draw of the terms, the log-likelihood of the values, and the draw's log-weight.

        It is picked from a few candidates by their weights, and bears their mean. That is as valid
        as any one candidate's weight, and varies less.
        """
        regression, posterior = self.expansion.regression, self.posterior(values)
        count = _CANDIDATE_CELLS // regression.used.size
        count = int(np.clip(count, _FEWEST_CANDIDATES, _MOST_CANDIDATES))
        candidates, gain = posterior.draw(rng, count), self._gain(values)
        log_weights = self._errors(self._likelihood(values), candidates).sum(axis=1) - gain
        picked = np.argmax(log_weights + rng.gumbel(size=count))
        effects = {name: each[picked : picked + 1] for name, each in candidates.items()}
        log_weight = special.logsumexp(log_weights) - np.log(count)
        return effects, posterior.log_density + gain, log_weight

    def errors_by_population(
        self, values: Mapping[str, float], rng: np.random.Generator
    ) -> np.ndarray:
        """How far each population's posterior is from normal, and last that of all together.

        It is the standard deviation of the log-weights for each effective parameter. A log rate
        that rests on d deaths alone has about 0.4 / sqrt(d).
        """
        expansion, regression = self.expansion, self.expansion.regression
        population = np.nonzero(regression.used)[0]

        def summed(cells: np.ndarray) -> np.ndarray:
            return np.append(np.bincount(population, cells, len(regression.used)), cells.sum())

        effects = self.posterior(values).draw(rng, _CHECKED_DRAWS)
        log_weights: list[np.ndarray] = []
        for first in range(0, _CHECKED_DRAWS, _CHECKED_AT_ONCE):
            some = {name: each[first : first + _CHECKED_AT_ONCE] for name, each in effects.items()}
            log_weights += map(summed, self._errors(expansion.likelihood, some))
        n_parameters = summed(expansion.coefficients[2] * expansion.spread**2)
        return np.std(log_weights, axis=0) / np.sqrt(np.maximum(n_parameters, 1))

    @property
    def working_log_rates(self) -> np.ndarray:
        """On the grid, the normal observations whose likelihood the expansion is."""
        expansion = self.expansion
        slope = expansion.coefficients[1]
        return expansion.regression.on_grid(expansion.centre + slope * self._working_variance)

    def simulate(self, vector: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Such observations, with the terms drawn from their prior."""
        design = self.expansion.regression.design
        nothing = np.zeros(design.shape)
        no_data = Quadratic(0.0, *design.collect(nothing), design.information(nothing))
        return self._observed(TermPosterior(design, no_data, self.named(vector)), rng)

    def replicate(self, vector: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The same with the terms drawn given the data."""
        return self._observed(self.posterior(self.named(vector)), rng)

    def _observed(self, posterior: TermPosterior, rng: np.random.Generator) -> np.ndarray:
        regression = self.expansion.regression
        log_rates = regression.log_rates(posterior.draw(rng, 1))[0]
        return regression.on_grid(rng.normal(log_rates, np.sqrt(self._working_variance)))

    @property
    def _working_variance(self) -> np.ndarray:
        return 1 / np.maximum(self.expansion.coefficients[2], 1e-12)

    def _errors(self, likelihood: Likelihood, effects: Effects) -> np.ndarray:
        """The exact log-density less the expanded one (draw, cell)."""
        regression = self.expansion.regression
        log_rates = regression.log_rates(effects)
        exact = regression.log_densities(likelihood, log_rates)
        return exact - self.expansion.log_densities(log_rates)

    def _likelihood(self, values: Mapping[str, float]) -> Likelihood:
        return self.expansion.likelihood.with_parameters(values)

    def _gain(self, values: Mapping[str, float]) -> float:
        """What the likelihood's own parameters add to the log-likelihood by leaving their mode."""
        if not self.expansion.likelihood.priors:
            return 0.0
        return self.expansion.expected_log_density(self._likelihood(values)) - self._at_mode

    @cached_property
    def _at_mode(self) -> float:
        return self.expansion.expected_log_density(self.expansion.likelihood)
