"""Observed and simulated deaths of a fit, as the checks and the bootstrap need them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.usage import refuse_ranges, without_suppressed_ages
from bayesmort.errors import ArgumentError
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.fit import Fit
from bayesmort.results.observation import Observation
from bayesmort.results.scales import to_probabilities


def check_fit(name: str, fit: Any, methods: tuple[str, ...] = (), way_out: str = "") -> None:
    """Refuse anything but a fit, and if `methods` are given a fit by any other."""
    if not isinstance(fit, Fit):
        raise ArgumentError(
            f"{name} must be a fit, which model.fit(data) returns; got {type(fit).__name__}."
        )
    if methods and fit.method not in methods:
        wanted = " or ".join(f'"{method}"' for method in methods)
        raise ArgumentError(f'{name} must be a fit by {wanted}; got "{fit.method}". {way_out}')


def observed_counts(fit: Fit) -> tuple[xr.DataArray, xr.DataArray]:
    """Deaths and exposures, NaN in cells of zero weight and at ages with suppressed counts.

    Where the data hold rates alone, each stands as the deaths of one person-year.
    """
    data = without_suppressed_ages(fit.data)
    used = data.weights > 0
    if not used.any():
        refuse_ranges("Checking a fit against its data", fit.data)
    if data.has_counts:
        return data.deaths.where(used), data.exposure.where(used)
    return data.death_rates.where(used), xr.ones_like(data.weights).where(used)


def central_observation(fit: Fit) -> Observation:
    """The distribution of deaths, with any parameters of its own at their medians."""
    return fit._observation.map(
        lambda values: values.median([dim for dim in SAMPLE_DIMS if dim in values.dims])
    )


def replicate(
    observation: Observation,
    rates: xr.DataArray,
    deaths: xr.DataArray,
    exposure: xr.DataArray,
    rng: np.random.Generator,
) -> tuple[xr.DataArray, xr.DataArray]:
    """New deaths in place of the observed ones, and the central exposures that go with them."""
    if not observation.exposure_per_death:
        return observation.simulate(rates, exposure, rng), exposure
    # The lives at the start of the year stay fixed, so more deaths leave less central exposure.
    lives = exposure + deaths / 2
    expected = (1 - to_probabilities(rates) / 2) * lives
    new = observation.simulate(rates, expected, rng).clip(max=lives)
    return new, -new / 2 + lives
