"""Normal noise on a transformed rate, as a distribution of deaths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.results.observation.base import Observation
from bayesmort.results.scales import from_scale, to_probabilities, to_scale

# A cell with no deaths has no log rate. Gaussian models fit it as this many deaths, and score it
# by the probability of fewer.
HALF_A_DEATH = 0.5


@dataclass(frozen=True, eq=False)
class GaussianNoise(Observation):
    """Normal noise on the scale "log_m" or "logit_q" of the observed rate.

    Its variance is sigma^2, plus 1/D if `count_based`. New deaths are then Poisson around a rate
    with noise sigma, since 1/D stands for that Poisson variance.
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

    def _log_density(self, *arrays: Any) -> np.ndarray:
        _, deaths, exposure, _ = arrays
        return gaussian_log_density(*self._standardise(*arrays), deaths, exposure, self.scale)

    def _cdf(self, *arrays: Any) -> np.ndarray:
        return special.ndtr(self._pearson(*arrays)) / np.where(arrays[1] == 0, 2, 1)

    def _deviance(self, *arrays: Any) -> np.ndarray:
        return self._pearson(*arrays) ** 2

    def _pearson(self, *arrays: Any) -> np.ndarray:
        return self._standardise(*arrays)[0]

    def _simulate(self, rng: np.random.Generator, *arrays: Any) -> np.ndarray:
        rate, exposure, sigma = arrays
        noisy = rng.normal(to_scale(rate, self.scale), sigma)
        mean = exposure * from_scale(noisy, self.scale)
        return rng.poisson(np.minimum(mean, 1e15)) if self.count_based else mean


def gaussian_log_density(
    standardised: np.ndarray,
    spread: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
    scale: str,
) -> np.ndarray:
    """Put a normal density of "log_m" or "logit_q" on the scale of deaths.

    The Jacobian is -log D or -log(E q). A cell with no deaths gets the probability of fewer than
    half a death, so `standardised` must have been computed at half a death there.
    """
    counted = np.where(deaths == 0, HALF_A_DEATH, deaths)
    slope = counted if scale == "log_m" else exposure * to_probabilities(counted / exposure)
    density = -0.5 * standardised**2 - np.log(spread) - np.log(slope * np.sqrt(2 * np.pi))
    if not np.any(deaths == 0):
        return density
    return np.where(deaths == 0, special.log_ndtr(standardised), density)
