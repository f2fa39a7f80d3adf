"""From deaths and exposures to logits, with the rules for cells that have none."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import DataWarning, warn
from bayesmort.models.mixed_effects.conditional import Conditional, LogitGrid
from bayesmort.results.observation import HALF_A_DEATH, GaussianNoise, gaussian_log_density
from bayesmort.results.scales import from_scale, to_probabilities, to_scale


def accept_cells(data: MortalityData) -> MortalityData:
    """Warn of the cells that have no logit, and leave out those that no rule can give one."""
    _ = data.cohorts  # Refuses groups of unequal width before anything warns.
    rates = data.death_rates.to_numpy()
    zero = (rates == 0) & (data.weights.to_numpy() > 0)
    if data.has_counts:
        zero_rule = (
            "no deaths, and so no logit, in {}. Each is fitted as half a death, which overstates "
            "low rates. If they are many, use bm.StructuralGP or a model of counts."
        )
    else:
        zero_rule = "a rate of zero, and so no logit, in {}. Without exposures they are left out."
    missing_rule = "no data in {}. They are left out, and their fitted rates are interpolated."
    for cells, rule in ((zero, zero_rule), (np.isnan(rates), missing_rule)):
        if cells.any():
            age, year = np.argwhere(cells)[0]
            where = (
                f"{cells.sum():,} of {cells.size:,} cells "
                f"(the first at age {data.ages[age]} in {data.years[year]})"
            )
            warn(f"MixedEffectsGP found {rule.format(where)}", DataWarning)
    return data if data.has_counts or not zero.any() else data.with_weights(~zero)


def counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Deaths and exposures, both 1 in unused cells. A bare rate is the deaths of one life-year."""
    used = data.weights.to_numpy() > 0
    if not data.has_counts:
        return np.where(used, data.death_rates, 1.0), np.ones(used.shape)
    return np.where(used, data.deaths, 1.0), np.where(used, data.exposure, 1.0)


def fitted_counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """As `counts`, with half a death where there was none."""
    deaths, exposure = counts(data)
    return np.where(deaths == 0, HALF_A_DEATH, deaths), exposure


def to_grid(
    data: MortalityData,
    count_based: bool,
    period: bool = False,
    kernels: Mapping[str, str] | None = None,
) -> LogitGrid:
    """The logits of the data, with the noise variance 1/D if `count_based`."""
    deaths, exposure = fitted_counts(data)
    return LogitGrid(
        logits=to_scale(deaths / exposure, "logit_q"),
        weights=data.weights.to_numpy().astype(float),
        count_variance=1 / deaths if count_based else np.zeros(deaths.shape),
        ages=data.ages,
        years=data.years,
        kernels=kernels or {},
        period=period,
    )


def log_jacobian(data: MortalityData) -> float:
    """What a log-density of the logits gains on the scale of deaths: the sum of -log(E q)."""
    deaths, exposure = fitted_counts(data)
    slopes = exposure * to_probabilities(deaths / exposure)
    return -float(np.vdot(data.weights.to_numpy(), np.log(slopes)))


def left_out_densities(
    data: MortalityData, grid: LogitGrid, conditional: Conditional
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's log-probability given all the others, and the textbook density of the same."""
    errors, spread = conditional.leave_one_out()
    cells = counts(data)
    noise = GaussianNoise(xr.DataArray(), "logit_q", bool(grid.count_variance.any()))
    rates, sigma = (
        from_scale(grid.logits - errors, "logit_q"),
        np.sqrt(spread**2 - grid.count_variance),
    )
    textbook = gaussian_log_density(errors / spread, spread, *fitted_counts(data), "logit_q")
    return noise.plain_log_density(rates, *cells, sigma), textbook


def log_likelihood(data: MortalityData, grid: LogitGrid, conditional: Conditional) -> float:
    """The marginal likelihood, with each cell's term turned into a probability of its deaths."""
    total = conditional.log_density + log_jacobian(data)
    if not data.has_counts:
        return total
    used = grid.weights > 0
    probability, textbook = left_out_densities(data, grid, conditional)
    return total + float(grid.weights[used] @ (probability[used] - textbook[used]))
