"""Log rates from the effects: in the fitted years, and under the prior.

Effects are arrays (draw, population, ...).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bayesmort._support.roots import covariance_root
from bayesmort.models.structural.design import Amplitudes, Covariance, Design
from bayesmort.models.structural.population import Cells

Draws = Mapping[str, np.ndarray]
_BLOCK_VALUES = 2**20


def fitted_log_rates(design: Design, effects: Draws) -> np.ndarray:
    """Log rates (draw, population, age, year)."""
    total = design.basis @ effects["kappa"]
    total += effects["alpha"][..., None]
    # A few draws at a time, since a large pool has no room for its rates three times.
    step = max(_BLOCK_VALUES // total[0].size, 1)
    for first in range(0, len(total), step):
        part = slice(first, first + step)
        total[part] += effects["slope"][part, ..., None] * design.elapsed
        for each in design.cohort_effects:
            total[part, :, each.rows, :] += each.on_cells(effects[each.name][part])
    return total


def prior_log_rates(
    design: Design, cells: Sequence[Cells], amplitudes: Amplitudes, rng: np.random.Generator
) -> np.ndarray:
    """One draw (population, age, year) of the log rates, before seeing any deaths."""

    def draw(covariance: Covariance, *shape: int) -> np.ndarray:
        root = covariance_root(covariance.at(amplitudes))
        return rng.standard_normal((*shape, len(root))) @ root

    shared = design.common_priors if design.pooled else {}
    common = {kind: draw(covariance) for kind, covariance in shared.items()}
    populations = []
    for each in cells:
        population_effects = {
            kind: draw(prior) + common.get(kind, 0) for kind, prior in design.own_priors.items()
        }
        kappa = draw(design.over_ages["passing"], len(design.years))
        kappa *= design.passing_size(each.shocked)[:, None]
        for term in design.period_terms:
            kappa += design.time_roots[term][:-1] @ draw(design.over_ages[term], len(kappa))
        if design.pooled:
            kappa += design.period_loadings @ common["period"]
        if "pulse" in population_effects:
            pulses = population_effects["pulse"].reshape(-1, design.n_terms)
            kappa += design.pulse_loadings @ pulses
        population_effects["alpha"] += design.usual_level
        population_effects["slope"] = (
            design.usual_slope + design.basis @ population_effects["slope"]
        )
        populations.append(population_effects | {"kappa": kappa.T})
    effects = {
        name: np.stack([population_effects[name] for population_effects in populations])[None]
        for name in populations[0]
    }
    return fitted_log_rates(design, effects)[0]


def with_noise(
    design: Design,
    cells: Sequence[Cells],
    amplitudes: Amplitudes,
    log_rates: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Gaussian stand-ins around log rates (population, age, year), on the data's grid."""
    variance = [design.noise_variance(amplitudes, c.shocked) + 1 / c.precision for c in cells]
    return rng.normal(log_rates, np.sqrt(variance).mT).reshape(design.data.weights.shape)
