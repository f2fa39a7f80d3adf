"""Poisson, negative binomial and binomial deaths, and the names by which models ask for them.

PyMC's own count distributions cast their observations to integers, and most published death counts
are fractional. So the densities for graphs are written here too. Each keeps the terms in the data
alone together, where the engine computes them once.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy import special

from bayesmort.errors import ArgumentError, check_choice
from bayesmort.likelihoods.base import Likelihood, ParameterSearch
from bayesmort.priors import Prior

LARGEST_MEAN = 1e15  # NumPy cannot draw from a Poisson distribution far beyond this.


@dataclass(frozen=True)
class Poisson(Likelihood):
    """Deaths with mean and variance E m."""

    description: ClassVar[str] = "Poisson with mean E m"
    latex: ClassVar[str] = r"\operatorname{Poisson}(E \, m)"

    def log_density(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        return -self.loss(rates, deaths, exposure) - special.gammaln(deaths + 1)

    def at_most(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        return special.gammaincc(deaths + 1, rates * exposure)

    def variance(self, rates: Any, exposure: Any) -> np.ndarray:
        return rates * exposure

    def simulate(self, rates: Any, exposure: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(rates * exposure, LARGEST_MEAN))

    def graph_density(self, log_rates: Any, deaths: Any, at_risk: Any) -> Any:
        import pytensor.tensor as pt

        varying = deaths * log_rates - at_risk * pt.exp(log_rates)
        return varying + _poisson_constant(deaths, at_risk)

    def loss(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        mean = rates * exposure
        return mean - special.xlogy(deaths, mean)

    def derivatives(self, rates: Any, deaths: Any, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
        mean = rates * exposure
        return deaths - mean, mean

    def expected_information(self, rates: Any, exposure: Any) -> np.ndarray:
        return rates * exposure

    def deviance(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        return 2 * special.kl_div(deaths, rates * exposure)


@dataclass(frozen=True)
class NegativeBinomial(Likelihood):
    """Deaths with mean mu = E m and variance mu + dispersion mu^2: Poisson at a dispersion of 0."""

    description: ClassVar[str] = (
        "negative binomial with mean mu = E m and variance mu + dispersion mu^2"
    )
    latex: ClassVar[str] = (
        r"\operatorname{NegativeBinomial}(\text{mean } E m,"
        r"\ \text{variance } E m + \text{dispersion} \cdot (E m)^2)"
    )
    priors: ClassVar[Mapping[str, Prior]] = {"dispersion": Prior("LogNormal", mu=-7.0, sigma=2.0)}

    dispersion: Any = 0.0

    def log_density(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        if not np.any(self.dispersion):
            return Poisson().log_density(rates, deaths, exposure)
        size, odds = 1 / self.dispersion, rates * exposure * self.dispersion
        if np.all(size < 1e6):
            coefficient = special.gammaln(size + deaths) - special.gammaln(size)
            coefficient -= special.gammaln(deaths + 1)
        else:
            # Slower, but it keeps its precision as the dispersion tends to zero.
            coefficient = -special.betaln(size, deaths + 1) - np.log(size + deaths)
        return coefficient + special.xlogy(deaths, odds) - (size + deaths) * np.log1p(odds)

    def at_most(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        share = 1 / (1 + rates * exposure * self.dispersion)
        return special.betainc(1 / self.dispersion, deaths + 1, share)

    def variance(self, rates: Any, exposure: Any) -> np.ndarray:
        mean = rates * exposure
        return mean + self.dispersion * mean**2

    def simulate(self, rates: Any, exposure: Any, rng: np.random.Generator) -> np.ndarray:
        mean = rng.gamma(1 / self.dispersion, rates * exposure * self.dispersion)
        return rng.poisson(np.minimum(mean, LARGEST_MEAN))

    def graph_density(self, log_rates: Any, deaths: Any, at_risk: Any) -> Any:
        from bayesmort.inference.execution.fused import negative_binomial_terms

        varying = negative_binomial_terms(log_rates, self.dispersion, deaths, at_risk)
        return varying + _poisson_constant(deaths, at_risk)

    def estimated(
        self,
        rates: np.ndarray,
        deaths: np.ndarray,
        exposure: np.ndarray,
        weights: np.ndarray,
        search: ParameterSearch = ParameterSearch(),  # noqa: B008
    ) -> Self:
        from scipy.optimize import minimize_scalar

        used = weights > 0
        rates, deaths, exposure, weights = (x[used] for x in (rates, deaths, exposure, weights))

        if search.screens and weights @ ((deaths - rates * exposure) ** 2 - deaths) <= 0:
            return self._at_logarithm(search.log_limits[0])
        best = minimize_scalar(
            lambda point: -weights @ self._at_logarithm(point).log_density(rates, deaths, exposure),
            bounds=search.log_limits,
            options={"xatol": search.tolerance},
        )
        return self._at_logarithm(best.x)

    def _at_logarithm(self, log_dispersion: float) -> Self:
        return replace(self, dispersion=float(np.exp(log_dispersion)))

    def graph_start(self, estimates: Mapping[Any, Any] | None = None) -> dict[str, Any]:
        if estimates is None:
            return {"dispersion": 1e-3}
        return {"dispersion": np.maximum(np.asarray(estimates["dispersion"]), 1e-4)}

    def loss(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        if not np.any(self.dispersion):
            return Poisson().loss(rates, deaths, exposure)
        mean = rates * exposure
        growing = (deaths + 1 / self.dispersion) * np.log1p(self.dispersion * mean)
        return growing - special.xlogy(deaths, mean)

    def derivatives(self, rates: Any, deaths: Any, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
        mean = rates * exposure
        inflation = 1 + self.dispersion * mean
        return (deaths - mean) / inflation, mean * (1 + self.dispersion * deaths) / inflation**2

    def expected_information(self, rates: Any, exposure: Any) -> np.ndarray:
        mean = rates * exposure
        return mean / (1 + self.dispersion * mean)

    def deviance(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        mean, size = rates * exposure, 1 / self.dispersion
        shrunk = (deaths + size) * np.log1p((deaths - mean) / (mean + size))
        return 2 * (special.rel_entr(deaths, mean) - shrunk)


@dataclass(frozen=True)
class Binomial(Likelihood):
    """Deaths among E + D/2 lives, each dying with probability q = 1 - exp(-m).

    Since the lives depend on D, the binomial probabilities sum to 1 / (1 - q/2) for a given E.
    Times E / (E + D/2) they sum to 1: that is a generalised negative binomial distribution. The
    factor holds no parameter, so it moves neither estimates nor posteriors.
    """

    description: ClassVar[str] = "binomial among E + D/2 lives, with q = 1 - exp(-m)"
    latex: ClassVar[str] = r"\operatorname{Binomial}(E + D / 2,\ q), \quad q = 1 - e^{-m}"
    exposure_per_death: ClassVar[float] = 0.5

    def log_density(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        survivors = exposure - deaths / 2
        coefficient = -special.betaln(survivors + 1, deaths + 1) - np.log1p(survivors + deaths)
        coefficient = coefficient - self.classical_excess(deaths, exposure)
        return np.where(survivors <= -1, -np.inf, coefficient) - self.loss(rates, deaths, exposure)

    def mid_p(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        lives = exposure + deaths / 2

        def at_most(count: np.ndarray) -> np.ndarray:
            return special.betainc(np.maximum(lives - count, 1e-12), count + 1, np.exp(-rates))

        return (at_most(deaths) + at_most(np.maximum(deaths - 1, -1 + 1e-12))) / 2

    def simulate(self, rates: Any, exposure: Any, rng: np.random.Generator) -> np.ndarray:
        probability = -np.expm1(-rates)
        # The deaths are not known yet, so E + D/2 is taken at its expected value.
        lives = exposure / (1 - probability / 2)
        whole = np.floor(lives + rng.random(lives.shape)).astype(np.int64)
        return rng.binomial(whole, probability)

    def graph_density(self, log_rates: Any, deaths: Any, at_risk: Any) -> Any:
        import pytensor.tensor as pt

        from bayesmort.inference.execution.fused import binomial_terms

        survivors = at_risk - deaths
        constant = pt.gammaln(at_risk + 1) - pt.gammaln(deaths + 1) - pt.gammaln(survivors + 1)
        constant += pt.log1p(-deaths / pt.switch(at_risk > 0, 2 * at_risk, 1.0))
        return binomial_terms(log_rates, deaths, at_risk) + constant

    def graph_draw(self, rates: np.ndarray, at_risk: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(np.floor(at_risk).astype(np.int64), -np.expm1(-rates))

    def loss(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        return (exposure - deaths / 2) * rates - special.xlogy(deaths, -np.expm1(-rates))

    def derivatives(self, rates: Any, deaths: Any, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
        ratio = rates / np.expm1(rates)
        died, survived = deaths * ratio, (exposure - deaths / 2) * rates
        return died - survived, survived + died * np.maximum(ratio + rates - 1, 0)

    def expected_information(self, rates: Any, exposure: Any) -> np.ndarray:
        lives = exposure / (1 + np.expm1(-rates) / 2)
        return lives * rates**2 / np.expm1(rates)

    def deviance(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        lives = exposure + deaths / 2
        died = special.rel_entr(deaths, lives * -np.expm1(-rates))
        return 2 * (died + special.rel_entr(lives - deaths, lives * np.exp(-rates)))

    def pearson_residuals(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        mean = (exposure + deaths / 2) * -np.expm1(-rates)
        return (deaths - mean) / np.sqrt(mean * np.exp(-rates))

    def crude_rates(self, deaths: Any, exposure: Any) -> np.ndarray:
        probabilities = deaths / (np.where(exposure > 0, exposure, np.nan) + deaths / 2)
        return -np.log1p(-np.where(probabilities < 1, probabilities, np.nan))

    def classical_excess(self, deaths: Any, exposure: Any) -> np.ndarray:
        """log((E + D/2) / E)."""
        return np.log1p(deaths / np.where(deaths == 0, 1.0, 2 * exposure))


def _poisson_constant(deaths: Any, exposure: Any) -> Any:
    import pytensor.tensor as pt

    return deaths * pt.log(pt.switch(exposure > 0, exposure, 1.0)) - pt.gammaln(deaths + 1)


LIKELIHOODS: dict[str, Likelihood] = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
}
# Those that count deaths in the central exposure, and so suit any rate and any width of age group.
CENTRAL_LIKELIHOODS = tuple(
    name for name, likelihood in LIKELIHOODS.items() if not likelihood.exposure_per_death
)
LikelihoodOption = Literal["poisson", "negative_binomial", "binomial"] | Likelihood


def look_up_likelihood(option: Any, names: Collection[str] = tuple(LIKELIHOODS)) -> Likelihood:
    """What a model's option `likelihood` stands for: one of the names, or a user's own object."""
    if isinstance(option, type) and issubclass(option, Likelihood):
        raise ArgumentError(f"likelihood must be an instance: write {option.__name__}().")
    if isinstance(option, Likelihood):
        return option
    check_choice("likelihood", option, names)
    return LIKELIHOODS[option]
