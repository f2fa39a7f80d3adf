"""The log-likelihood of a grid of deaths as a function of the predictor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayesmort.data import MortalityData
from bayesmort.likelihoods import Likelihood, ParameterSearch
from bayesmort.models.shared.links import predictor_from, rates_from

# The range of the negative binomial's dispersion. At its lower end the model is Poisson.
_SEARCH = ParameterSearch((np.log(1e-10), np.log(1e2)), tolerance=1e-4, screens=True)


@dataclass(frozen=True, eq=False)
class Counts:
    """Deaths, exposures and weights (age, year), all finite, with their distribution."""

    deaths: np.ndarray
    exposure: np.ndarray
    weights: np.ndarray
    link: str
    likelihood: Likelihood

    @classmethod
    def of(cls, data: MortalityData, link: str, likelihood: Likelihood) -> Counts:
        weights = data.weights.to_numpy()
        used = weights > 0
        deaths = np.where(used, data.deaths.to_numpy(), 0.0)
        return cls(deaths, np.where(used, data.exposure.to_numpy(), 1.0), weights, link, likelihood)

    def only(self, kept: np.ndarray) -> Counts:
        """The counts with zero weight outside `kept`."""
        return replace(self, weights=self.weights * kept)

    def crude(self) -> tuple[np.ndarray, np.ndarray]:
        """The observed predictor, made finite, and its rough precision."""
        rates = np.minimum((self.deaths + 0.25) / self.exposure, 3.0)
        return predictor_from(rates, self.link), self.weights * (self.deaths + 0.25)

    def log_likelihood(self, predictor: np.ndarray) -> float:
        """Up to terms that do not depend on the predictor; -inf where it overflows."""
        with np.errstate(all="ignore"):
            predictor = np.where(self.weights > 0, predictor, 0.0)
            rates = rates_from(predictor, self.link)
            losses = self.likelihood.loss(rates, self.deaths, self.exposure)
            total = -float(np.vdot(self.weights, losses))
        return total if np.isfinite(total) else -np.inf

    def derivatives(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's score and observed information, the latter kept positive."""
        predictor = np.where(self.weights > 0, predictor, 0.0)
        rates = np.clip(rates_from(predictor, self.link), 1e-150, 300.0)
        score, information = self.likelihood.derivatives(rates, self.deaths, self.exposure)
        if self.link in ("logit", "probit"):
            slope, curvature = _log_rate_derivatives(predictor, rates, self.link)
            information = information * slope**2
            score, information = (
                score * slope,
                np.maximum(information - score * curvature, information / 10),
            )
        return self.weights * score, self.weights * information

    def with_best_likelihood(self, predictor: np.ndarray) -> Counts:
        """The counts with the likelihood's own parameters at their maximum, given the predictor."""
        rates = rates_from(np.where(self.weights > 0, predictor, 0.0), self.link)
        best = self.likelihood.estimated(rates, self.deaths, self.exposure, self.weights, _SEARCH)
        return replace(self, likelihood=best)


def _log_rate_derivatives(predictor: np.ndarray, rates: np.ndarray, link: str) -> tuple[Any, Any]:
    """The first two derivatives of log m by the predictor."""
    if link == "logit":
        first = special.expit(predictor)
        second = first * (1 - first)
    else:
        first = np.exp(rates - predictor**2 / 2) / np.sqrt(2 * np.pi)
        second = first * (first - predictor)
    slope = first / rates
    return slope, second / rates - slope**2
