"""The two log-likelihoods of an "ml" fit: the textbook one, and one that compares across models."""

from __future__ import annotations

from bayesmort.results.cells import weighted_cells
from bayesmort.results.protocols import Fitted


def comparable_log_likelihood(fit: Fitted) -> float:
    """The log-probability of the deaths given the central exposures."""
    stated = fit._statistics.get("log_likelihood")
    return float(fit.pointwise_log_likelihood.sum(skipna=False) if stated is None else stated)


def classical_log_likelihood(fit: Fitted) -> float:
    """The same for Poisson and negative binomial deaths; otherwise in the textbook form."""
    comparable = comparable_log_likelihood(fit)
    if "log_likelihood" in fit._statistics:
        return comparable
    data = fit.data
    excess = fit._observation.classical_excess(fit.fitted_rates, data.deaths, data.exposure)
    return comparable + float(weighted_cells(excess, data).sum(skipna=False))
