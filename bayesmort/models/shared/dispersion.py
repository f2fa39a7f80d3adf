"""The negative binomial dispersion of deaths around given rates."""

from __future__ import annotations

import numpy as np
from scipy import special

from bayesmort.data import MortalityData
from bayesmort.models.shared.counts import used_counts
from bayesmort.priors import Prior
from bayesmort.results.observation import negative_binomial_density

COUNT_LIKELIHOODS = ("poisson", "negative_binomial")
DISPERSION_PRIOR = Prior("LogNormal", mu=-7.0, sigma=2.0)


def dispersion_priors(likelihood: str) -> dict[str, Prior]:
    """The default priors that a likelihood brings."""
    return {"dispersion": DISPERSION_PRIOR} if likelihood == "negative_binomial" else {}


def count_loss(deaths: np.ndarray, means: np.ndarray, dispersion: float) -> np.ndarray:
    """Minus the part of the log-likelihood that depends on the means; Poisson at dispersion 0."""
    if dispersion == 0:
        return means - special.xlogy(deaths, means)
    return (deaths + 1 / dispersion) * np.log1p(dispersion * means) - special.xlogy(deaths, means)


def estimate_dispersion(data: MortalityData, rates: np.ndarray) -> float:
    """The maximum-likelihood phi in Var(D) = mu + phi mu^2, between 1e-9 and 20."""
    return best_dispersion(rates, *used_counts(data), log_limits=(np.log(1e-9), np.log(20)))


def best_dispersion(
    rates: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
    weights: np.ndarray,
    *,
    log_limits: tuple[float, float],
    tolerance: float = 1e-5,
) -> float:
    """The same from plain arrays, to a relative `tolerance`."""
    from scipy.optimize import minimize_scalar

    used = weights > 0
    cells, counted = (rates[used], deaths[used], exposure[used]), weights[used]
    found = minimize_scalar(
        lambda log_dispersion: -counted @ negative_binomial_density(*cells, np.exp(log_dispersion)),
        bounds=log_limits,
        options={"xatol": tolerance},
    )
    return float(np.exp(found.x))
