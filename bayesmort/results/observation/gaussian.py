"""Normal noise on a transformed rate, as a distribution of deaths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.likelihoods import NegativeBinomial
from bayesmort.results.observation.base import Observation
from bayesmort.results.scales import from_scale, to_probabilities, to_scale

# A cell with no deaths has no log rate. Gaussian models fit it as this many deaths, and score it
# by the probability of fewer.
HALF_A_DEATH = 0.5
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class GaussianNoise(Observation):
    """Normal noise on the scale "log_m" or "logit_q" of the observed rate.

    Its variance is sigma^2, plus 1/D if `count_based`. New deaths are then Poisson around a rate
    with noise sigma, since 1/D stands for that Poisson variance, and their probabilities are those
    of the negative binomial with the same mean and variance. Otherwise the probability of D deaths
    is that of the rates from (D - 1/2) / E to (D + 1/2) / E.
    """

    sigma: xr.DataArray
    scale: str = "log_m"
    count_based: bool = False

    def _standardise(self, *arrays: Any) -> tuple[np.ndarray, np.ndarray]:
        rate, deaths, exposure, sigma = arrays
        counted = np.where(deaths == 0, HALF_A_DEATH, deaths)
        spread = np.sqrt(sigma**2 + (1 / counted if self.count_based else 0.0))
        error = to_scale(counted / exposure, self.scale) - to_scale(rate, self.scale)
        return error / spread, spread

    def _as_counts(self, *arrays: Any) -> tuple[NegativeBinomial, np.ndarray]:
        """The negative binomial that stands for count-based noise, and its mean rate."""
        rate, _, _, sigma = arrays
        slope = 1.0 if self.scale == "log_m" else to_probabilities(rate) / rate
        variance = np.maximum((sigma * slope) ** 2, _LEAST_VARIANCE)
        return NegativeBinomial(np.expm1(variance)), rate * np.exp(variance / 2)

    def _limits(self, *arrays: Any) -> list[np.ndarray]:
        """Half a death fewer and half a death more, in standard deviations."""
        rate, deaths, exposure, sigma = arrays
        centre = to_scale(rate, self.scale)
        ends = np.maximum(deaths - HALF_A_DEATH, 0.0), deaths + HALF_A_DEATH
        return [(to_scale(end / exposure, self.scale) - centre) / sigma for end in ends]

    def plain_log_density(self, *arrays: Any) -> np.ndarray:
        with np.errstate(divide="ignore"):
            if self.count_based:
                counts, mean_rate = self._as_counts(*arrays)
                return counts.log_density(mean_rate, *arrays[1:3])
            return log_normal_probability(*self._limits(*arrays))

    def plain_excess(self, *arrays: Any) -> np.ndarray:
        _, deaths, exposure, _ = arrays
        classical = gaussian_log_density(*self._standardise(*arrays), deaths, exposure, self.scale)
        return classical - self.plain_log_density(*arrays)

    def plain_cdf(self, *arrays: Any) -> np.ndarray:
        if self.count_based:
            counts, mean_rate = self._as_counts(*arrays)
            return counts.mid_p(mean_rate, *arrays[1:3])
        lower, upper = self._limits(*arrays)
        return (special.ndtr(lower) + special.ndtr(upper)) / 2

    def plain_deviance(self, *arrays: Any) -> np.ndarray:
        return self.plain_pearson(*arrays) ** 2

    def plain_pearson(self, *arrays: Any) -> np.ndarray:
        return self._standardise(*arrays)[0]

    def plain_simulate(self, rng: np.random.Generator, *arrays: Any) -> np.ndarray:
        rate, exposure, sigma = arrays
        noisy = rng.normal(to_scale(rate, self.scale), sigma)
        mean = exposure * from_scale(noisy, self.scale)
        return rng.poisson(np.minimum(mean, 1e15)) if self.count_based else mean


def log_normal_probability(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The log-probability that a standard normal lies between two limits, also far in a tail."""
    # Mirrored where need be into the left tail, in which the distribution function is precise.
    far, near = (special.log_ndtr(np.minimum(*ends)) for ends in ((lower, -upper), (upper, -lower)))
    return near + np.log(-np.expm1(far - near))


def gaussian_log_density(
    standardised: np.ndarray,
    spread: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
    scale: str,
) -> np.ndarray:
    """Put a normal density of "log_m" or "logit_q" on the scale of deaths, as textbooks do.

    It sums to 1 only where deaths are many; `GaussianNoise.log_density` always does.
    The Jacobian is -log D or -log(E q). A cell with no deaths gets the probability of fewer than
    half a death, so `standardised` must have been computed at half a death there.
    """
    counted = np.where(deaths == 0, HALF_A_DEATH, deaths)
    slope = counted if scale == "log_m" else exposure * to_probabilities(counted / exposure)
    density = -0.5 * standardised**2 - np.log(spread) - np.log(slope * np.sqrt(2 * np.pi))
    if not np.any(deaths == 0):
        return density
    return np.where(deaths == 0, special.log_ndtr(standardised), density)
