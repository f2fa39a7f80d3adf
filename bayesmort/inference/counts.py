"""Likelihoods of death counts for PyMC graphs.

PyMC's own count distributions cast their observations to integers, and most published death
counts are fractional.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmort.data import MortalityData
from bayesmort.errors import check_choice
from bayesmort.inference.execution.fused import binomial_terms, negative_binomial_terms

_LARGEST_MEAN = 1e15  # NumPy cannot draw from a Poisson distribution far beyond this.


def observe_deaths(
    log_rates: Any, data: MortalityData, likelihood: str, dispersion: Any = None
) -> Any:
    """Add the observed variable "deaths" on the data's grid to the PyMC model in context.

    Parameters
    ----------
    log_rates
        The log of the central rate in each cell.
    data
        The deaths, which may be fractional, with their exposures and weights.
    likelihood
        "poisson", "negative_binomial", or "binomial" among E + D/2 lives.
    dispersion
        Of the negative binomial, whose variance is mu + dispersion mu^2.

    Returns
    -------
    pytensor.tensor.TensorVariable

    See Also
    --------
    Model : Its hook `_define` calls this.
    Hints : What that hook returns.

    Examples
    --------
    >>> import bayesmort as bm
    >>> import pymc as pm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> with pm.Model(coords={"age": data.ages, "year": data.years}):
    ...     log_rates = pm.Normal("log_rates", -4, 2, dims=("age", "year"))
    ...     bm.observe_deaths(log_rates, data, "poisson")
    deaths
    """
    check_choice("likelihood", likelihood, _FAMILIES)
    dims = data.weights.dims
    weights = data.weights.to_numpy()
    deaths = np.where(weights > 0, data.deaths.to_numpy(), 0.0)
    size = np.nan_to_num(data.exposure.to_numpy())
    if likelihood == "binomial":
        size = size + deaths / 2
    parameters = [
        log_rates,
        pm.Data("lives" if likelihood == "binomial" else "exposure", size, dims=dims),
        pm.Data("weights", weights, dims=dims),
        *([dispersion] if likelihood == "negative_binomial" else []),
    ]
    log_density, draw = _FAMILIES[likelihood]
    return pm.CustomDist(
        "deaths",
        *parameters,
        logp=log_density,
        random=draw,
        observed=pm.Data("observed_deaths", deaths, dims=dims),
        dims=dims,
    )


# Each density keeps the terms in the data alone together, where the engine computes them once.


def _poisson_constant(deaths: Any, exposure: Any) -> Any:
    return deaths * pt.log(pt.switch(exposure > 0, exposure, 1.0)) - pt.gammaln(deaths + 1)


def _poisson(deaths: Any, log_rates: Any, exposure: Any, weights: Any) -> Any:
    varying = deaths * log_rates - exposure * pt.exp(log_rates)
    return weights * (varying + _poisson_constant(deaths, exposure))


def _negative_binomial(
    deaths: Any, log_rates: Any, exposure: Any, weights: Any, dispersion: Any
) -> Any:
    varying = negative_binomial_terms(log_rates, dispersion, deaths, exposure)
    return weights * (varying + _poisson_constant(deaths, exposure))


def _binomial(deaths: Any, log_rates: Any, lives: Any, weights: Any) -> Any:
    constant = pt.gammaln(lives + 1) - pt.gammaln(deaths + 1) - pt.gammaln(lives - deaths + 1)
    # The factor E / (E + D/2) of results.observation.Binomial, which puts it on the common scale.
    constant += pt.log1p(-deaths / pt.switch(lives > 0, 2 * lives, 1.0))
    return weights * (binomial_terms(log_rates, deaths, lives) + constant)


def _rates(log_rates: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(log_rates, np.log(_LARGEST_MEAN)))


def _draw_poisson(log_rates: Any, exposure: Any, weights: Any, rng: Any, size: Any) -> np.ndarray:
    return rng.poisson(np.minimum(exposure * _rates(log_rates), _LARGEST_MEAN), size)


def _draw_negative_binomial(
    log_rates: Any, exposure: Any, weights: Any, dispersion: Any, rng: Any, size: Any
) -> np.ndarray:
    mean = rng.gamma(1 / dispersion, exposure * _rates(log_rates) * dispersion, size)
    return rng.poisson(np.minimum(mean, _LARGEST_MEAN))


def _draw_binomial(log_rates: Any, lives: Any, weights: Any, rng: Any, size: Any) -> np.ndarray:
    return rng.binomial(np.floor(lives).astype(np.int64), -np.expm1(-_rates(log_rates)), size)


_FAMILIES: dict[str, tuple[Any, Any]] = {
    "poisson": (_poisson, _draw_poisson),
    "negative_binomial": (_negative_binomial, _draw_negative_binomial),
    "binomial": (_binomial, _draw_binomial),
}
