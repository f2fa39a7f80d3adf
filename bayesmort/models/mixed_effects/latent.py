"""The mixed-effects model as a graph in which every effect is a named variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.models.mixed_effects.cells import fitted_counts
from bayesmort.models.mixed_effects.terms import LEVEL_DEVIATION
from bayesmort.models.terms.graph import add_term
from bayesmort.models.terms.term import Term
from bayesmort.priors import Prior
from bayesmort.results.observation import HALF_A_DEATH
from bayesmort.results.scales import to_scale


def define_latent(
    terms: Sequence[Term],
    priors: Mapping[str, Prior],
    usual_level: tuple[float, np.ndarray | float],
) -> tuple[Any, Any]:
    """Add the hyperparameters and the effects to the model in context. Return log m and sigma.

    `usual_level` is the mean and the shape by age of the logits on which alpha is centred.
    """
    import pymc as pm
    import pytensor.tensor as pt

    values = {name: prior.variable(name) for name, prior in priors.items()}
    level, shape = usual_level
    if LEVEL_DEVIATION in values:
        values["alpha_mean"] = pm.Deterministic("alpha_mean", level + values[LEVEL_DEVIATION])
    means = {"alpha": values["alpha_mean"] + shape, "trend": values["trend_mean"]}
    logits = 0.0
    for term in terms:
        effect = add_term(replace(term, mean=means.get(term.name, 0.0)), values, standard=True)
        logits = logits + term.on_cells(effect)[0]
    return pt.log(pt.softplus(logits)), values["sigma"]


def observe_logits(log_rates: Any, sigma: Any, data: MortalityData, count_based: bool) -> None:
    """Deaths whose logit of q is normal. Of rates alone, they are those of one life-year."""
    import pymc as pm
    import pytensor.tensor as pt

    def log_density(deaths: Any, log_rates: Any, sigma: Any, exposure: Any, weights: Any) -> Any:
        deaths = pt.switch(deaths > 0, deaths, HALF_A_DEATH)
        rates = deaths / exposure
        spread = pt.sqrt(sigma**2 + 1 / deaths) if count_based else sigma
        logits = pt.log(pt.expm1(pt.exp(log_rates)))
        normal = pm.logp(pm.Normal.dist(logits, spread), pt.log(pt.expm1(rates)))
        return weights * (normal - pt.log(exposure * -pt.expm1(-rates)))

    def draw(log_rates: Any, sigma: Any, exposure: Any, weights: Any, rng: Any, size: Any) -> Any:
        logits = to_scale(np.exp(log_rates), "logit_q")
        mean = exposure * np.logaddexp(0, rng.normal(logits, sigma, size))
        return rng.poisson(mean) if count_based else mean

    dims, weights = data.weights.dims, data.weights.to_numpy()
    deaths, exposure = fitted_counts(data)
    if data.has_counts:
        # Cells that were left out are predicted too, wherever their exposure is known.
        exposure = np.where(data.exposure > 0, data.exposure, exposure)
        deaths = np.where(weights > 0, data.deaths, HALF_A_DEATH * np.minimum(exposure, 1))
    pm.CustomDist(
        "deaths",
        log_rates,
        sigma,
        pm.Data("exposure", exposure, dims=dims),
        pm.Data("weights", weights, dims=dims),
        logp=log_density,
        random=draw,
        observed=pm.Data("observed_deaths", deaths, dims=dims),
        dims=dims,
    )
