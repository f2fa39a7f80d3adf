"""The likelihood of deaths as a quadratic in the log rates, which Gaussian terms need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.likelihoods import Likelihood
from bayesmort.likelihoods.ranges import over_ranges
from bayesmort.models.terms.design import Design
from bayesmort.models.terms.posterior import Quadratic
from bayesmort.models.terms.term import sum_on_cells

# Added to the deaths seen and expected in a cell, for a first guess at its rate.
_PRIOR_DEATHS = 0.5


@dataclass(frozen=True, eq=False)
class Regression:
    """Deaths whose log rates are an offset plus Gaussian terms.

    Arrays are over the cells that have weight, which `used` marks on the grid. A count lies from
    `low` to `high`.
    """

    design: Design
    used: np.ndarray
    low: np.ndarray
    high: np.ndarray
    exposure: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, design: Design, data: MortalityData, offset: np.ndarray | float) -> Regression:
        used = data.weights.to_numpy().reshape(design.shape) > 0
        offsets = np.broadcast_to(offset, data.weights.shape).reshape(design.shape)
        arrays = (*data.death_bounds, data.exposure, data.weights)
        cells = (array.to_numpy().reshape(design.shape)[used] for array in arrays)
        return cls(design, used, *cells, offset=offsets[used])  # type: ignore[misc]

    @cached_property
    def prior_mean(self) -> np.ndarray:
        """Of the log rates."""
        means = {
            term.name: np.broadcast_to(term.mean, (1, *term.shape)) for term in self.design.terms
        }
        return self.log_rates(means)[0]

    def log_rates(self, effects: Mapping[str, np.ndarray]) -> np.ndarray:
        """By draw and cell."""
        total = sum_on_cells(self.design.terms, effects)
        return np.broadcast_to(total, (len(total), *self.used.shape))[:, self.used] + self.offset

    def first_guess(self) -> np.ndarray:
        """Log rates between the observed ones and the prior's, where Newton's method starts."""
        deaths, expected = (self.low + self.high) / 2, self.exposure * np.exp(self.prior_mean)
        overall = (deaths.sum() + _PRIOR_DEATHS) / (expected.sum() + _PRIOR_DEATHS)
        ratios = overall * (deaths + _PRIOR_DEATHS) / (overall * expected + _PRIOR_DEATHS)
        return self.prior_mean + np.log(ratios)

    def cell_terms(self, likelihood: Likelihood, log_rates: np.ndarray) -> np.ndarray:
        """Each cell's weighted log-density, score and information, along a first axis."""
        terms = likelihood.terms(np.exp(log_rates), self.low, self.high, self.exposure)
        return self.weights * np.array(terms)

    def log_densities(self, likelihood: Likelihood, log_rates: np.ndarray) -> np.ndarray:
        """The first of `cell_terms` alone."""

        def of_counts(*cells: np.ndarray) -> list[np.ndarray]:
            return [likelihood.log_density(*cells)]

        cells = np.exp(log_rates), self.low, self.high, self.exposure
        return self.weights * over_ranges(of_counts, *cells)[0]

    def on_grid(self, cells: np.ndarray) -> np.ndarray:
        """With zeros in the cells that have no weight."""
        grid = np.zeros(self.used.shape)
        grid[self.used] = cells
        return grid


@dataclass(frozen=True, eq=False)
class Expansion:
    """The quadratic around the log rates `centre`.

    Its slope and curvature are averages over one standard deviation, `spread`, to either side. That
    puts the Gaussian posterior at the true one's mean and not at its mode, which differ where
    deaths are few.
    """

    regression: Regression
    likelihood: Likelihood
    centre: np.ndarray
    spread: np.ndarray

    @cached_property
    def coefficients(self) -> np.ndarray:
        """Each cell's value, slope and curvature at the centre."""
        sides = [self.regression.cell_terms(self.likelihood, point) for point in self._points]
        value, slope, curvature = np.mean(sides, axis=0)
        # The probability of a range need not be concave far from it.
        curvature = np.maximum(curvature, 0.0)
        return np.array([value + curvature * self.spread**2 / 2, slope, curvature])

    @cached_property
    def quadratic(self) -> Quadratic:
        """The same as a function of the terms' coefficients."""
        regression, (_, slope, curvature) = self.regression, self.coefficients
        constant = self.log_densities(regression.prior_mean).sum()
        score = slope + curvature * (self.centre - regression.prior_mean)
        scores = regression.design.collect(regression.on_grid(score))
        return Quadratic(
            constant, *scores, regression.design.information(regression.on_grid(curvature))
        )

    def log_densities(self, log_rates: np.ndarray) -> np.ndarray:
        """What the quadratic makes of each cell's log-density."""
        (value, slope, curvature), gap = self.coefficients, log_rates - self.centre
        return value + gap * (slope - curvature * gap / 2)

    def expected_log_density(self, likelihood: Likelihood) -> float:
        """That of all the deaths under another likelihood, averaged over the spread.

        Its slope in the likelihood's own parameters is that of the marginal likelihood.
        """
        sides = [self.regression.log_densities(likelihood, point).sum() for point in self._points]
        return float(np.mean(sides))

    @property
    def _points(self) -> list[np.ndarray]:
        if not self.spread.any():
            return [self.centre]
        return [self.centre - self.spread, self.centre + self.spread]
