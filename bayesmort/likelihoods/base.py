"""What every likelihood supplies, and what follows from that."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bayesmort.errors import ArgumentError, MissingHookError
from bayesmort.likelihoods.ranges import over_ranges
from bayesmort.priors import Prior
from bayesmort.specification import Specification

# In the log rate. It balances the truncation of a second difference against its rounding.
_DIFFERENCE = 1e-3


class ParameterSearch(NamedTuple):
    """How finely an estimator wants a likelihood's parameters, and the range of a dispersion."""

    log_limits: tuple[float, float] = (np.log(1e-9), np.log(20))
    tolerance: float = 1e-5
    # Whether deaths that scatter no more than Poisson ones get the lower limit with no search.
    screens: bool = False


class CellTerms(NamedTuple):
    """Each cell's log-density, its slope in the log rate, and minus its second derivative."""

    log_density: np.ndarray
    score: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class Likelihood(Specification):
    """The distribution of a cell's deaths, given its central rate and its central exposure.

    A subclass is a frozen dataclass with a field for each parameter that `priors` names. The field
    holds a number, an array that broadcasts against the cells, or in a graph a tensor. Its default
    is where a classical fit starts. Other fields are fixed options.

    A subclass supplies `description`, `log_density`, `at_most`, `variance`, `simulate` and
    `graph_density`. The other methods follow from those, and may be replaced by faster ones.
    """

    # For `print(model)`.
    description: ClassVar[str]
    # The same for `model.to_latex()`, which otherwise gives the description as text.
    latex: ClassVar[str] = ""
    priors: ClassVar[Mapping[str, Prior]] = {}
    # The deaths are counted among the central exposure plus this much for each of them.
    exposure_per_death: ClassVar[float] = 0.0

    # What a subclass supplies.

    def log_density(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        """The log-probability of the deaths, which may be fractional. It sums to 1 over counts."""
        raise self._missing("log_density(self, rates, deaths, exposure)")

    def at_most(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        """The distribution function, extended to fractions so that it falls to zero at -1."""
        raise self._missing("at_most(self, rates, deaths, exposure)")

    def variance(self, rates: Any, exposure: Any) -> np.ndarray:
        """That of the deaths, whose mean is the rate times the exposure."""
        raise self._missing("variance(self, rates, exposure)")

    def simulate(self, rates: Any, exposure: Any, rng: np.random.Generator) -> np.ndarray:
        """Draw the deaths of each cell."""
        raise self._missing("simulate(self, rates, exposure, rng)")

    def graph_density(self, log_rates: Any, deaths: Any, at_risk: Any) -> Any:
        """`log_density` in PyTensor. It must be finite with no deaths and no one at risk."""
        raise self._missing("graph_density(self, log_rates, deaths, at_risk)")

    # Its parameters.

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that it holds, by name."""
        return {name: getattr(self, name) for name in self.priors}

    def with_parameters(self, values: Mapping[Any, Any]) -> Self:
        """The likelihood with its parameters taken from a mapping, such as `fit.parameters`."""
        for name in self.priors:
            if name not in values:
                raise ArgumentError(
                    f'A model with this likelihood needs a parameter "{name}". Return it from '
                    "_estimate, and give that name to its variable in _define."
                )
        return replace(self, **{name: values[name] for name in self.priors})

    def with_values(self, values: Iterable[Any]) -> Self:
        """The same from values in the order of `priors`."""
        return replace(self, **dict(zip(self.priors, values, strict=True)))

    def at_first_draw(self, parameters: Any) -> Self:
        """The likelihood with the estimates of a classical fit, whose draws are all alike."""
        return self.with_values(float(parameters[name][0, 0]) for name in self.priors)

    def estimated(
        self,
        rates: np.ndarray,
        deaths: np.ndarray,
        exposure: np.ndarray,
        weights: np.ndarray,
        search: ParameterSearch = ParameterSearch(),  # noqa: B008
    ) -> Self:
        """The likelihood with its parameters at their maximum, within their priors' supports."""
        if not self.priors:
            return self
        from scipy.optimize import minimize

        used = weights > 0
        cells = rates[used], deaths[used], exposure[used]

        @np.errstate(all="ignore")
        def loss(point: np.ndarray) -> float:
            total = -weights[used] @ self.with_values(point).log_density(*cells)
            return total if np.isfinite(total) else np.inf

        best = minimize(
            loss,
            list(self.parameters.values()),
            method="Nelder-Mead",
            bounds=[prior.support for prior in self.priors.values()],
            options={"xatol": search.tolerance, "fatol": search.tolerance},
        )
        return self.with_values(best.x.tolist())

    def is_near(self, earlier: Self, relative: float, absolute: float = 0.0) -> bool:
        """Whether its parameters have settled since an earlier estimate."""
        return all(
            abs(value - earlier.parameters[name]) <= relative * abs(value) + absolute
            for name, value in self.parameters.items()
        )

    def graph_start(self, estimates: Mapping[Any, Any] | None = None) -> dict[str, Any]:
        """Where a sampler starts its parameters. One that is left out starts at its prior."""
        return {}

    # For estimators.

    def loss(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        """Minus the log-density, less any terms that do not depend on the rate."""
        return -self.log_density(rates, deaths, exposure)

    def derivatives(self, rates: Any, deaths: Any, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
        """The score and the observed information of the log rate."""
        below, centre, above = (
            self.loss(rates * np.exp(step * _DIFFERENCE), deaths, exposure) for step in (-1, 0, 1)
        )
        return (below - above) / (2 * _DIFFERENCE), (below - 2 * centre + above) / _DIFFERENCE**2

    def expected_information(self, rates: Any, exposure: Any) -> np.ndarray:
        """That of the log rate, as the mean and the variance give it."""
        mean = rates * exposure
        return mean**2 / np.where(mean > 0, self.variance(rates, exposure), 1.0)

    def terms(self, rates: Any, low: Any, high: Any, exposure: Any) -> CellTerms:
        """The density and its derivatives for deaths from `low` to `high`, which may be equal."""

        def of_counts(*arrays: Any) -> tuple[np.ndarray, ...]:
            bound = self.with_values(arrays[3:])
            return bound.log_density(*arrays[:3]), *bound.derivatives(*arrays[:3])

        cells = rates, low, high, exposure, *self.parameters.values()
        return CellTerms(*over_ranges(of_counts, *cells))

    # For checks of a fit.

    def mid_p(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        """The probability of fewer deaths, plus half that of as many."""
        fewer = np.maximum(deaths - 1, -1 + 1e-12)
        return (self.at_most(rates, deaths, exposure) + self.at_most(rates, fewer, exposure)) / 2

    def deviance(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        """Twice the log-density that a cell loses against its crude rate."""
        crude = np.maximum(self.crude_rates(deaths, exposure), 1e-300)
        return 2 * (self.loss(rates, deaths, exposure) - self.loss(crude, deaths, exposure))

    def pearson_residuals(self, rates: Any, deaths: Any, exposure: Any) -> np.ndarray:
        """Observed minus expected deaths, in standard deviations."""
        return (deaths - rates * exposure) / np.sqrt(self.variance(rates, exposure))

    def crude_rates(self, deaths: Any, exposure: Any) -> np.ndarray:
        """The rate that fits each cell best."""
        return deaths / np.where(exposure > 0, exposure, np.nan)

    def classical_excess(self, deaths: Any, exposure: Any) -> np.ndarray:
        """What the textbook log-likelihood of a cell has over `log_density`."""
        return np.zeros(np.broadcast_shapes(np.shape(deaths), np.shape(exposure)))

    def graph_draw(self, rates: np.ndarray, at_risk: Any, rng: np.random.Generator) -> np.ndarray:
        """The deaths that a graph draws, which holds fixed the number at risk."""
        return self.simulate(rates, at_risk, rng)

    def _missing(self, method: str) -> MissingHookError:
        return MissingHookError(f"{type(self).__name__} lacks the method {method}. Add it.")
