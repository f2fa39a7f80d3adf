"""Deaths that follow a likelihood of counts, whose parameters are a fit's draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesmort.likelihoods import Likelihood
from bayesmort.results.observation.base import Observation


@dataclass(frozen=True, eq=False)
class CountNoise(Observation):
    """A likelihood that holds a `DataArray` for each of its parameters."""

    likelihood: Likelihood

    @property
    def exposure_per_death(self) -> float:
        return self.likelihood.exposure_per_death

    @property
    def has_fixed_variance(self) -> bool:
        return not self.likelihood.priors

    def arrays(self) -> dict[str, xr.DataArray]:
        return self.likelihood.parameters

    def with_arrays(self, arrays: Mapping[str, xr.DataArray]) -> Self:
        return replace(self, likelihood=self.likelihood.with_parameters(arrays))

    def crude_rates(self, deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
        return xr.apply_ufunc(self.likelihood.crude_rates, deaths, exposure, keep_attrs=False)

    def plain_log_density(self, *arrays: Any) -> np.ndarray:
        return self.likelihood.with_values(arrays[3:]).log_density(*arrays[:3])

    def plain_excess(self, *arrays: Any) -> np.ndarray:
        excess = self.likelihood.with_values(arrays[3:]).classical_excess(*arrays[1:3])
        return excess + super().plain_excess(*arrays)

    def plain_cdf(self, *arrays: Any) -> np.ndarray:
        return self.likelihood.with_values(arrays[3:]).mid_p(*arrays[:3])

    def plain_deviance(self, *arrays: Any) -> np.ndarray:
        return self.likelihood.with_values(arrays[3:]).deviance(*arrays[:3])

    def plain_pearson(self, *arrays: Any) -> np.ndarray:
        return self.likelihood.with_values(arrays[3:]).pearson_residuals(*arrays[:3])

    def plain_simulate(self, rng: np.random.Generator, *arrays: Any) -> np.ndarray:
        return self.likelihood.with_values(arrays[2:]).simulate(arrays[0], arrays[1], rng)
