"""How observed deaths scatter around a model's rates.

Every density is on the scale of deaths, so that the fits of any two models can be compared.
"""

from bayesmort.results.observation.base import Observation
from bayesmort.results.observation.counts import (
    LIKELIHOODS,
    Binomial,
    NegativeBinomial,
    Poisson,
    count_observation,
    negative_binomial_density,
)
from bayesmort.results.observation.gaussian import HALF_A_DEATH, GaussianNoise, gaussian_log_density

__all__ = [
    "HALF_A_DEATH",
    "LIKELIHOODS",
    "Binomial",
    "GaussianNoise",
    "NegativeBinomial",
    "Observation",
    "Poisson",
    "count_observation",
    "gaussian_log_density",
    "negative_binomial_density",
]
