"""How observed deaths scatter around a model's rates.

Every density is on the scale of deaths, so that the fits of any two models can be compared.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.errors import ArgumentError, check_choice
from bayesmort.results.scales import from_scale, to_probabilities, to_rates, to_scale

# A cell with no deaths has no log rate. Gaussian models fit it as this many deaths, and score it
# by the probability of fewer.
HALF_A_DEATH = 0.5
LIKELIHOODS = ("poisson", "negative_binomial", "binomial")
_BLOCK = 250_000


def _elementwise(function: Any, rates: xr.DataArray, *others: Any) -> xr.DataArray:
    """Apply a NumPy function to arrays aligned by name, in the dimension order of `rates`."""

    def in_blocks(*arrays: np.ndarray) -> np.ndarray:
        """Work through the two leading axes in pieces, so that temporaries stay small."""
        arrays = tuple(map(np.asarray, arrays))
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        if len(shape) < 4 or math.prod(shape) <= _BLOCK:
            return function(*arrays)
        padded = (array[(None,) * (len(shape) - array.ndim)] for array in arrays)
        spread = [np.broadcast_to(array, shape[:2] + array.shape[2:]) for array in padded]
        result, step = np.empty(shape), max(_BLOCK // math.prod(shape[2:]), 1)
        for chain, first in product(range(shape[0]), range(0, shape[1], step)):
            rows = slice(first, first + step)
            # What does not vary by draw is passed once, so that terms in it are computed once.
            parts = (a[chain, rows] if a.strides[1] else a[chain, :1] for a in spread)
            result[chain, rows] = function(*parts)
        return result

    with np.errstate(divide="ignore", invalid="ignore"):
        return xr.apply_ufunc(in_blocks, rates, *others, join="exact", keep_attrs=False)


@dataclass(frozen=True, eq=False)
class Observation(ABC):
    """The distribution of deaths given rates and central exposures.

    Parameters that vary by draw are `DataArray` fields. The public methods align their arguments
    by name and pass plain arrays, followed by those fields, to the private ones.
    """

    def log_density(
        self, rates: xr.DataArray, deaths: xr.DataArray, exposure: xr.DataArray
    ) -> xr.DataArray:
        """The log-density of each cell's deaths, which may be fractional."""
        return _elementwise(self._log_density, rates, deaths, exposure, *self._arrays().values())

    def cdf(
        self, rates: xr.DataArray, deaths: xr.DataArray, exposure: xr.DataArray
    ) -> xr.DataArray:
        """The probability of fewer deaths, plus half that of as many (the mid-P value)."""
        return _elementwise(self._cdf, rates, deaths, exposure, *self._arrays().values())

    def deviance(
        self, rates: xr.DataArray, deaths: xr.DataArray, exposure: xr.DataArray
    ) -> xr.DataArray:
        """Twice the log-density that each cell loses against a rate of its own."""
        return _elementwise(self._deviance, rates, deaths, exposure, *self._arrays().values())

    def pearson_residuals(
        self, rates: xr.DataArray, deaths: xr.DataArray, exposure: xr.DataArray
    ) -> xr.DataArray:
        """Observed minus expected, in standard deviations."""
        return _elementwise(self._pearson, rates, deaths, exposure, *self._arrays().values())

    def simulate(
        self, rates: xr.DataArray, exposure: xr.DataArray, rng: np.random.Generator
    ) -> xr.DataArray:
        """Draw deaths. A missing exposure gives NaN, and an exposure of zero gives none."""

        def draw(rate: np.ndarray, size: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
            known = np.isfinite(rate) & (size > 0)
            safe = np.where(known, rate, 1.0), np.where(known, size, 1.0)
            deaths = self._simulate(rng, *safe, *parameters)
            return np.where(known, deaths, np.where(size == 0, 0.0, np.nan))

        return _elementwise(draw, rates, exposure, *self._arrays().values()).rename("deaths")

    def crude_rates(self, deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
        """The rate that fits each cell best."""
        return deaths / exposure.where(exposure > 0)

    def select(self, **labels: Any) -> Self:
        """The same distribution for some ages, years or populations."""
        return self._map(
            lambda array: array.sel({dim: labels[dim] for dim in labels if dim in array.dims})
        )

    def _map(self, change: Callable[[xr.DataArray], xr.DataArray]) -> Self:
        """The same distribution with each of its parameters changed."""
        return replace(self, **{name: change(array) for name, array in self._arrays().items()})

    def _arrays(self) -> dict[str, xr.DataArray]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, xr.DataArray)}

    @abstractmethod
    def _log_density(self, *arrays: Any) -> np.ndarray: ...

    @abstractmethod
    def _cdf(self, *arrays: Any) -> np.ndarray: ...

    @abstractmethod
    def _deviance(self, *arrays: Any) -> np.ndarray: ...

    @abstractmethod
    def _pearson(self, *arrays: Any) -> np.ndarray: ...

    @abstractmethod
    def _simulate(self, rng: np.random.Generator, *arrays: Any) -> np.ndarray: ...


def _mid_p(at_most: Any, deaths: np.ndarray) -> np.ndarray:
    # `at_most` extends the distribution function to fractions; it is zero at -1.
    return (at_most(deaths) + at_most(np.maximum(deaths - 1, -1 + 1e-12))) / 2


@dataclass(frozen=True, eq=False)
class Poisson(Observation):
    """Deaths with mean and variance E m."""

    def _log_density(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure = arrays
        mean = rate * exposure
        return special.xlogy(deaths, mean) - mean - special.gammaln(deaths + 1)

    def _cdf(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure = arrays
        return _mid_p(lambda count: special.gammaincc(count + 1, rate * exposure), deaths)

    def _deviance(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure = arrays
        return 2 * special.kl_div(deaths, rate * exposure)

    def _pearson(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure = arrays
        return (deaths - rate * exposure) / np.sqrt(rate * exposure)

    def _simulate(self, rng: np.random.Generator, *arrays: Any) -> np.ndarray:
        rate, exposure = arrays
        return rng.poisson(np.minimum(rate * exposure, 1e15))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Observation):
    """Deaths with mean mu = E m and variance mu + dispersion mu^2."""

    dispersion: xr.DataArray

    def _log_density(self, *arrays: Any) -> np.ndarray:
        return negative_binomial_density(*arrays)

    def _cdf(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure, dispersion = arrays
        share = 1 / (1 + rate * exposure * dispersion)
        return _mid_p(lambda count: special.betainc(1 / dispersion, count + 1, share), deaths)

    def _deviance(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure, dispersion = arrays
        mean, size = rate * exposure, 1 / dispersion
        shrunk = (deaths + size) * np.log1p((deaths - mean) / (mean + size))
        return 2 * (special.rel_entr(deaths, mean) - shrunk)

    def _pearson(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure, dispersion = arrays
        mean = rate * exposure
        return (deaths - mean) / np.sqrt(mean + dispersion * mean**2)

    def _simulate(self, rng: np.random.Generator, *arrays: Any) -> np.ndarray:
        rate, exposure, dispersion = arrays
        mean = rng.gamma(1 / dispersion, rate * exposure * dispersion)
        return rng.poisson(np.minimum(mean, 1e15))


def negative_binomial_density(
    rate: np.ndarray, deaths: np.ndarray, exposure: np.ndarray, dispersion: Any
) -> np.ndarray:
    """The log-density of `NegativeBinomial`, on plain arrays."""
    size, odds = 1 / dispersion, rate * exposure * dispersion
    if np.all(size < 1e6):
        coefficient = special.gammaln(size + deaths) - special.gammaln(size)
        coefficient -= special.gammaln(deaths + 1)
    else:
        # Slower, but it keeps its precision as the dispersion tends to zero.
        coefficient = -special.betaln(size, deaths + 1) - np.log(size + deaths)
    return coefficient + special.xlogy(deaths, odds) - (size + deaths) * np.log1p(odds)


@dataclass(frozen=True, eq=False)
class Binomial(Observation):
    """Deaths among E + D/2 lives, each dying with probability q = 1 - exp(-m)."""

    def crude_rates(self, deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
        probabilities = deaths / (exposure.where(exposure > 0) + deaths / 2)
        return to_rates(probabilities.where(probabilities < 1))

    def _log_density(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure = arrays
        survivors = exposure - deaths / 2
        coefficient = -special.betaln(survivors + 1, deaths + 1) - np.log1p(survivors + deaths)
        return coefficient + special.xlogy(deaths, to_probabilities(rate)) - survivors * rate

    def _cdf(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure = arrays
        lives = exposure + deaths / 2
        return _mid_p(
            lambda count: special.betainc(
                np.maximum(lives - count, 1e-12), count + 1, np.exp(-rate)
            ),
            deaths,
        )

    def _deviance(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure = arrays
        lives = exposure + deaths / 2
        died = special.rel_entr(deaths, lives * to_probabilities(rate))
        return 2 * (died + special.rel_entr(lives - deaths, lives * np.exp(-rate)))

    def _pearson(self, *arrays: Any) -> np.ndarray:
        rate, deaths, exposure = arrays
        mean = (exposure + deaths / 2) * to_probabilities(rate)
        return (deaths - mean) / np.sqrt(mean * np.exp(-rate))

    def _simulate(self, rng: np.random.Generator, *arrays: Any) -> np.ndarray:
        rate, exposure = arrays
        probability = to_probabilities(rate)
        # The deaths are not known yet, so E + D/2 is taken at its expected value.
        lives = exposure / (1 - probability / 2)
        whole = np.floor(lives + rng.random(lives.shape)).astype(np.int64)
        return rng.binomial(whole, probability)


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


def count_observation(likelihood: str, parameters: xr.Dataset) -> Observation:
    """The observation for "poisson", "binomial" or "negative_binomial" with its `dispersion`."""
    check_choice("likelihood", likelihood, LIKELIHOODS)
    if likelihood != "negative_binomial":
        return Poisson() if likelihood == "poisson" else Binomial()
    if "dispersion" not in parameters:
        raise ArgumentError(
            'A negative binomial model needs a parameter "dispersion". Return it from _estimate, '
            "and give that name to its variable in _define."
        )
    return NegativeBinomial(parameters["dispersion"])
