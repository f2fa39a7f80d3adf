"""Observed log rates, for models that treat them as Gaussian."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import DataError, DataWarning, warn
from bayesmort.models.shared.few_deaths import sparse_populations
from bayesmort.results.observation import HALF_A_DEATH


def observed_log_rates(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Log rates and weights (age, year), both zero in the cells that are not used.

    A cell with no deaths counts as half a death. Without exposures, it is not used.
    """
    rates, weights = data.death_rates.to_numpy(), data.weights.to_numpy()
    used = weights > 0
    half = HALF_A_DEATH / np.where(used, data.exposure.to_numpy(), 1.0)
    rates = np.where(rates == 0, half, rates)
    used = used & (rates > 0)
    return np.log(np.where(used, rates, 1.0)), np.where(used, weights, 0.0)


def accept_zero_rates(data: MortalityData, model: str, *, steadies: bool = False) -> MortalityData:
    """Warn of the cells that have no log rate, and give zero weight to those that are left out.

    `steadies` says that the model fits `few_deaths.steadied` log rates.
    """
    zero = (data.death_rates.to_numpy() == 0) & (data.weights.to_numpy() > 0)
    if not zero.any():
        return data
    age, year = np.argwhere(zero)[0]
    rule = "Without exposures they are left out."
    if steadies and sparse_populations(data).any():
        rule = (
            "So each cell is drawn towards its neighbours, the more the fewer deaths it has. "
            "To avoid that, use data.pool_oldest, data.regroup or a model of counts."
        )
    elif data.has_counts:
        rule = "Each is fitted as half a death. If they are many, use a model of counts."
    warn(
        f"{model} found no deaths, and so no log rate, in {zero.sum():,} of {zero.size:,} cells "
        f"(the first at age {data.ages[age]} in {data.years[year]}). {rule}",
        DataWarning,
    )
    return data if data.has_counts else data.with_weights(~zero)


def from_first_year(data: MortalityData, first_year: int | None) -> MortalityData:
    """The data from `first_year` on; all of them if they start later."""
    if first_year is None or first_year <= data.years[0]:
        return data
    if first_year > data.years[-1]:
        raise DataError(
            f"first_year is {first_year}, and the data end in {data.years[-1]}. Give an earlier "
            "year, or first_year=None for all the years."
        )
    return data.select(years=(data.years[data.years >= first_year][0], data.years[-1]))


def observe_log_rates(mean: Any, sigma: Any, values: np.ndarray, weights: np.ndarray) -> Any:
    """Add the observed "log_m" (age, year), with weighted normal noise, to the model in context."""
    import pymc as pm

    dims = ("age", "year")
    return pm.CustomDist(
        "log_m",
        mean,
        sigma,
        pm.Data("weights", weights, dims=dims),
        logp=_log_density,
        random=_draw,
        observed=pm.Data("observed_log_m", values, dims=dims),
        dims=dims,
    )


def _log_density(values: Any, mean: Any, sigma: Any, weights: Any) -> Any:
    import pytensor.tensor as pt

    return -weights * (((values - mean) / sigma) ** 2 / 2 + pt.log(sigma * np.sqrt(2 * np.pi)))


def _draw(mean: Any, sigma: Any, weights: Any, rng: Any, size: Any) -> np.ndarray:
    return rng.normal(mean, sigma, size)
