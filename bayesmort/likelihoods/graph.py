"""The observed deaths of a PyMC graph."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, warn_of_ignored
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.families import LARGEST_MEAN, look_up_likelihood
from bayesmort.priors import Prior


def observe_deaths(
    log_rates: Any, data: MortalityData, likelihood: str | Likelihood, dispersion: Any = None
) -> Any:
    """Add the observed variable "deaths" on the data's grid to the PyMC model in context.

    Parameters
    ----------
    log_rates
        The log of the central rate in each cell.
    data
        The deaths, which may be fractional, with their exposures and weights. A cell whose count is
        a range has the probability of that range.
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
    family = look_up_likelihood(likelihood)
    if isinstance(likelihood, str) and family.priors:
        if dispersion is None:
            raise ArgumentError(f'The likelihood "{likelihood}" needs dispersion=.')
        family = family.with_parameters({"dispersion": dispersion})
    else:
        warn_of_ignored(
            'the likelihood is not "negative_binomial"', dispersion=dispersion is not None
        )
    dims = data.weights.dims
    weights = data.weights.to_numpy()
    low, high = (np.where(weights > 0, bound, 0.0) for bound in data.death_bounds)
    at_risk = np.nan_to_num(data.exposure.to_numpy()) + family.exposure_per_death * low
    inputs = [
        log_rates,
        pm.Data("lives" if family.exposure_per_death else "exposure", at_risk, dims=dims),
        pm.Data("weights", weights, dims=dims),
        *family.parameters.values(),
    ]
    widest = int((high - low).max())
    if widest:
        inputs.append(pm.Data("range_width", high - low, dims=dims))
    # The tensors are inputs of the distribution, which an edit of the graph may replace.
    blank = family.with_parameters(dict.fromkeys(family.priors))
    return pm.CustomDist(
        "deaths",
        *inputs,
        logp=partial(_log_density, blank, widest),
        random=partial(_draw, blank),
        observed=pm.Data("observed_deaths", low, dims=dims),
        dims=dims,
    )


def with_variables(
    likelihood: Likelihood, priors: Mapping[str, Prior], by_population: bool = False
) -> Likelihood:
    """The likelihood with a variable of the graph in context for each of its parameters."""

    def variable(name: str) -> Any:
        if by_population:
            return priors[name].variable(name, dims="population")[:, None, None]
        return priors[name].variable(name)

    return likelihood.with_parameters({name: variable(name) for name in likelihood.priors})


def _log_density(
    likelihood: Likelihood,
    widest: int,
    deaths: Any,
    log_rates: Any,
    at_risk: Any,
    weights: Any,
    *others: Any,
) -> Any:
    likelihood = likelihood.with_values(others[: len(likelihood.priors)])
    if not widest:
        return weights * likelihood.graph_density(log_rates, deaths, at_risk)
    # A first axis runs through the counts of each range, and repeats the last of a narrower one.
    offsets = pt.shape_padright(pt.arange(widest + 1, dtype="float64"), deaths.ndim)
    further = pt.minimum(offsets, others[-1])
    at_risk = at_risk + likelihood.exposure_per_death * further
    densities = likelihood.graph_density(
        log_rates + pt.zeros_like(further), deaths + further, at_risk
    )
    return weights * pt.logsumexp(pt.switch(offsets > further, -np.inf, densities), axis=0)


def _draw(
    likelihood: Likelihood,
    log_rates: Any,
    at_risk: Any,
    weights: Any,
    *others: Any,
    rng: Any,
    size: Any,
) -> np.ndarray:
    rates = np.exp(np.minimum(log_rates, np.log(LARGEST_MEAN)))
    rates = rates if size is None else np.broadcast_to(rates, size)
    likelihood = likelihood.with_values(others[: len(likelihood.priors)])
    return likelihood.graph_draw(rates, at_risk, rng)
