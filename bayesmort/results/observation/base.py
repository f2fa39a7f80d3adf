"""What every distribution of deaths offers, on labelled arrays."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.likelihoods.ranges import over_ranges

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

    Parameters that vary by draw are `DataArray` fields. The methods on labelled arrays align their
    arguments by name and pass plain arrays, followed by those fields, to the `plain_` ones.
    """

    @property
    def exposure_per_death(self) -> float:
        """What each death adds to the central exposure to give the number at risk."""
        return 0.0

    @property
    def has_fixed_variance(self) -> bool:
        """Whether the mean alone sets the variance, so that the fit estimates no noise."""
        return False

    def log_density(
        self, rates: xr.DataArray, deaths: xr.DataArray, exposure: xr.DataArray
    ) -> xr.DataArray:
        """The log-probability of each cell's deaths, which may be fractional.

        Given the central exposure, the probabilities of 0, 1, 2, ... deaths sum to 1.
        """
        return _elementwise(
            self.plain_log_density, rates, deaths, exposure, *self.arrays().values()
        )

    def log_density_of(self, rates: xr.DataArray, data: MortalityData) -> xr.DataArray:
        """`log_density` of the data's deaths. A count that is a range has the range's."""
        if not data.has_ranges:
            return self.log_density(rates, data.deaths, data.exposure)

        def of_ranges(*arrays: np.ndarray) -> np.ndarray:
            return over_ranges(lambda *cells: [self.plain_log_density(*cells)], *arrays)[0]

        cells = *data.death_bounds, data.exposure
        return _elementwise(of_ranges, rates, *cells, *self.arrays().values())

    def classical_excess(
        self, rates: xr.DataArray, deaths: xr.DataArray, exposure: xr.DataArray
    ) -> xr.DataArray:
        """What the textbook log-likelihood of each cell has over `log_density`."""
        return _elementwise(self.plain_excess, rates, deaths, exposure, *self.arrays().values())

    def cdf(
        self, rates: xr.DataArray, deaths: xr.DataArray, exposure: xr.DataArray
    ) -> xr.DataArray:
        """The probability of fewer deaths, plus half that of as many (the mid-P value)."""
        return _elementwise(self.plain_cdf, rates, deaths, exposure, *self.arrays().values())

    def deviance(
        self, rates: xr.DataArray, deaths: xr.DataArray, exposure: xr.DataArray
    ) -> xr.DataArray:
        """Twice the log-density that each cell loses against a rate of its own."""
        return _elementwise(self.plain_deviance, rates, deaths, exposure, *self.arrays().values())

    def pearson_residuals(
        self, rates: xr.DataArray, deaths: xr.DataArray, exposure: xr.DataArray
    ) -> xr.DataArray:
        """Observed minus expected, in standard deviations."""
        return _elementwise(self.plain_pearson, rates, deaths, exposure, *self.arrays().values())

    def simulate(
        self, rates: xr.DataArray, exposure: xr.DataArray, rng: np.random.Generator
    ) -> xr.DataArray:
        """Draw deaths. A missing exposure gives NaN, and an exposure of zero gives none."""

        def draw(rate: np.ndarray, size: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
            known = np.isfinite(rate) & (size > 0)
            safe = np.where(known, rate, 1.0), np.where(known, size, 1.0)
            deaths = self.plain_simulate(rng, *safe, *parameters)
            return np.where(known, deaths, np.where(size == 0, 0.0, np.nan))

        return _elementwise(draw, rates, exposure, *self.arrays().values()).rename("deaths")

    def crude_rates(self, deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
        """The rate that fits each cell best."""
        return deaths / exposure.where(exposure > 0)

    def select(self, **labels: Any) -> Self:
        """The same distribution for some ages, years or populations."""
        return self.map(
            lambda array: array.sel({dim: labels[dim] for dim in labels if dim in array.dims})
        )

    def map(self, change: Callable[[xr.DataArray], xr.DataArray]) -> Self:
        """The same distribution with each of its parameters changed."""
        return self.with_arrays({name: change(array) for name, array in self.arrays().items()})

    def with_arrays(self, arrays: Mapping[str, xr.DataArray]) -> Self:
        """The same distribution with other parameters, named as in `arrays()`."""
        return replace(self, **arrays)

    def arrays(self) -> dict[str, xr.DataArray]:
        """Its parameters, in the order in which the `plain_` methods take them."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, xr.DataArray)}

    def plain_excess(self, *arrays: Any) -> np.ndarray:
        return np.zeros(np.broadcast_shapes(*map(np.shape, arrays)))

    @abstractmethod
    def plain_log_density(self, *arrays: Any) -> np.ndarray: ...

    @abstractmethod
    def plain_cdf(self, *arrays: Any) -> np.ndarray: ...

    @abstractmethod
    def plain_deviance(self, *arrays: Any) -> np.ndarray: ...

    @abstractmethod
    def plain_pearson(self, *arrays: Any) -> np.ndarray: ...

    @abstractmethod
    def plain_simulate(self, rng: np.random.Generator, *arrays: Any) -> np.ndarray: ...
