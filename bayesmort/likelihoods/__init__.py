"""How deaths scatter around a rate: one class for each likelihood, which models ask by name."""

from bayesmort.likelihoods.base import Likelihood, ParameterSearch
from bayesmort.likelihoods.families import (
    CENTRAL_LIKELIHOODS,
    LIKELIHOODS,
    Binomial,
    LikelihoodOption,
    NegativeBinomial,
    Poisson,
    look_up_likelihood,
)

__all__ = [
    "CENTRAL_LIKELIHOODS",
    "LIKELIHOODS",
    "Binomial",
    "Likelihood",
    "LikelihoodOption",
    "NegativeBinomial",
    "ParameterSearch",
    "Poisson",
    "look_up_likelihood",
]
