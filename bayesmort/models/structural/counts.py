"""Gaussian stand-ins for Poisson deaths, which stay unbiased when most cells have none.

The Poisson log-likelihood is expanded around a fitted mean mu, not around the deaths D. A cell then
acts as the log rate log(mu / E) + (D - mu) / mu, observed with precision mu.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmort.data import MortalityData
from bayesmort.models.structural.design import Amplitudes, Design
from bayesmort.models.structural.population import Cells
from bayesmort.models.structural.posterior import Posterior

_MAX_ROUNDS = 40
# The second-order error of an expansion that is off by this much is 0.02% of a rate.
_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Counts:
    """Deaths, exposures and weights (population, year, age), with harmless values in the gaps."""

    deaths: np.ndarray
    exposure: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, data: MortalityData) -> Counts:
        weights = by_population(data.weights.to_numpy())
        deaths = np.where(weights > 0, by_population(data.deaths.to_numpy()), 1.0)
        exposure = np.where(weights > 0, by_population(data.exposure.to_numpy()), 1.0)
        return cls(deaths, exposure, weights)

    def total(self) -> Counts:
        """The populations as one, whose rates do not jump where some of them lack cells."""
        deaths, exposure = self.deaths * self.weights, self.exposure * self.weights
        mean_rates = (deaths.sum(axis=(0, 1)) + 0.5) / (exposure.sum(axis=(0, 1)) + 1)
        expected = (exposure * mean_rates).sum(axis=(1, 2), keepdims=True)
        ratios = (deaths.sum(axis=(1, 2), keepdims=True) + 1) / (expected + 1)
        deaths, exposure = (x.sum(axis=0, keepdims=True) for x in (deaths, exposure * ratios))
        used = exposure > 0
        return Counts(np.where(used, deaths, 1.0), np.where(used, exposure, 1.0), used * 1.0)

    def first_cells(self, shocked: np.ndarray) -> list[Cells]:
        """Expand around the deaths, shrunk by one death toward the mean rate at their age."""
        deaths, exposure = (
            (values * self.weights).sum(axis=1, keepdims=True)
            for values in (self.deaths, self.exposure)
        )
        expected = self.exposure * (deaths + 0.5) / (exposure + 1)
        mean = (self.deaths + 1) / (1 + 1 / expected)
        return self.cells(np.log(mean / self.exposure), mean, shocked)

    def cells(self, centre: np.ndarray, mean: np.ndarray, shocked: np.ndarray) -> list[Cells]:
        log_rates = np.where(self.weights > 0, centre + self.deaths / mean - 1, 0.0)
        precision = np.where(self.weights > 0, mean, 1.0)
        return [
            Cells(*each) for each in zip(log_rates, precision, self.weights, shocked, strict=True)
        ]

    def refine(
        self, design: Design, cells: Sequence[Cells], amplitudes: Amplitudes
    ) -> tuple[list[Cells], bool]:
        """Move the expansion to the fitted means, and say whether they settled."""
        shocked = np.stack([each.shocked for each in cells])
        for _ in range(_MAX_ROUNDS):
            posterior = Posterior(design, cells, amplitudes)
            fitted, inflation = [], []
            for likelihood, smoothed in zip(posterior.likelihoods, posterior.smoothed, strict=True):
                # A cell's own noise belongs to its mean, so a large count keeps its crude rate.
                share = likelihood.noise / (likelihood.noise + 1 / likelihood.cells.precision)
                fitted.append(smoothed.mean + share * (likelihood.cells.log_rates - smoothed.mean))
                # Matching the posterior mean of the deaths, not its mode, removes a bias upward.
                inflation.append((1 - share) * np.minimum(smoothed.variance, 1.0) / 2)
            previous = np.log(np.stack([each.precision for each in cells]) / self.exposure)
            step = np.where(self.weights > 0, np.add(fitted, inflation) - previous, 0.0)
            log_mean = previous + np.clip(step, -2.0, 1.0)
            cells = self.cells(log_mean - inflation, self.exposure * np.exp(log_mean), shocked)
            if np.abs(step).max() < _TOLERANCE:
                return cells, True
        return list(cells), False

    def log_likelihood(self, posterior: Posterior) -> float:
        """Laplace's approximation to the marginal log-likelihood of the deaths."""
        used = self.weights > 0
        mean = np.stack([likelihood.cells.precision for likelihood in posterior.likelihoods])[used]
        deaths, weights = self.deaths[used], self.weights[used]
        poisson = special.xlogy(deaths, mean) - mean - special.gammaln(deaths + 1)
        gaussian = np.log(weights * mean / (2 * np.pi)) - weights * (deaths - mean) ** 2 / mean
        return posterior.log_density + float((weights * poisson - gaussian / 2).sum())


def leave_one_out(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The mean rate and the dispersion (population, year, age) of each cell, given the others."""
    rates, dispersions = [], []
    for likelihood, smoothed in zip(posterior.likelihoods, posterior.smoothed, strict=True):
        variance = smoothed.variance / (1 - likelihood.weights * smoothed.variance)
        own_part = variance * likelihood.weights * (likelihood.cells.log_rates - smoothed.mean)
        rates.append(np.exp(smoothed.mean - own_part + variance / 2))
        dispersions.append(np.expm1(variance + likelihood.noise))
    return np.stack(rates), np.stack(dispersions)


def by_population(grid: np.ndarray) -> np.ndarray:
    """From the data's ([population,] age, year) to (population, year, age)."""
    return np.ascontiguousarray(grid.reshape(-1, *grid.shape[-2:]).mT)
