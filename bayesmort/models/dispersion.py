"""The negative binomial dispersion of deaths around given rates."""

from __future__ import annotations

import numpy as np
from scipy import special

from bayesmort.data import MortalityData
from bayesmort.priors import Prior

COUNT_LIKELIHOODS = ("poisson", "negative_binomial")
DISPERSION_PRIOR = Prior("LogNormal", mu=-7.0, sigma=2.0)


def weighted_counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deaths, exposures and weights (age, year), with zeros in the cells that are not used."""
    weights = data.weights.to_numpy()
    deaths, exposure = (np.where(weights > 0, x, 0.0) for x in (data.deaths, data.exposure))
    return deaths, exposure, weights


def count_loss(deaths: np.ndarray, means: np.ndarray, dispersion: float) -> np.ndarray:
    """Minus the part of the log-likelihood that depends on the means; Poisson at dispersion 0."""
    if dispersion == 0:
        return means - special.xlogy(deaths, means)
    return (deaths + 1 / dispersion) * np.log1p(dispersion * means) - special.xlogy(deaths, means)


def estimate_dispersion(data: MortalityData, rates: np.ndarray) -> float:
    """The maximum-likelihood phi in Var(D) = mu + phi mu^2, between 1e-9 and 20."""
    from scipy.optimize import minimize_scalar

    used = data.weights.to_numpy() > 0
    deaths, exposure, weights = (values[used] for values in weighted_counts(data))
    means = rates[used] * exposure

    def loss(log_dispersion: float) -> float:
        size = np.exp(-log_dispersion)
        coefficient = -special.betaln(size, deaths + 1) - np.log(size + deaths)
        return weights @ (
            count_loss(deaths, means, 1 / size) - coefficient - deaths * log_dispersion
        )

    return float(np.exp(minimize_scalar(loss, bounds=np.log([1e-9, 20.0]), method="bounded").x))
