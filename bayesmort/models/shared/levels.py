"""Priors for the level of mortality at each age, which read no deaths.

Both centre on `usual_log_rates`. `define_level` lets each age depart from that curve by itself.
`SchedulePrior` ties neighbouring ages together, and also serves the coefficients of age functions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.models.shared.gaps import ages_with_data, define_bridged, interpolated_in_graph
from bayesmort.priors import Prior
from bayesmort.processes.graph import graph_data

# Standard deviations of the log rate's departure from the usual schedule: of its mean over the
# ages, of its change over a year of adult age, and of its further change into an open age group.
_LEVEL, _STEP, _OPEN_STEP = 0.5, 0.06, 0.3
# Schedules differ most in childhood: a step at birth is this many times larger, fading with age.
_AT_BIRTH, _FADING_YEARS = 8.0, 10.0


def usual_log_rates(ages: np.ndarray) -> np.ndarray:
    """A round schedule for priors to centre on, with a life expectancy of about 75 years."""
    odds = 4e-5 * np.exp(0.096 * ages)
    return np.log(0.012 * np.exp(-2.0 * ages) + 4e-4 + odds / (1 + odds))


def chosen_level_prior(chosen: Any) -> dict[str, Prior]:
    """The user's prior of alpha itself, if any, which changes the priors that a model has."""
    return {"alpha": chosen["alpha"]} if isinstance(chosen, Mapping) and "alpha" in chosen else {}


def level_priors(chosen: Any) -> dict[str, Prior]:
    """The default for alpha's distance from the usual curve, unless `chosen` has alpha itself."""
    if chosen_level_prior(chosen):
        return {"alpha": Prior("Normal", mu=-5, sigma=4)}
    return {"alpha_deviation": Prior("Normal", mu=0, sigma=1)}


def define_level(
    priors: Mapping[str, Prior],
    data: MortalityData,
    start: np.ndarray,
    known: np.ndarray | None = None,
) -> tuple[Any, dict[str, np.ndarray]]:
    """Add alpha to the graph, and return it with its start. Ages not `known` are interpolated."""
    import pymc as pm

    known = ages_with_data(data) if known is None else known
    dims = tuple(map(str, data.weights.dims[:-1]))
    if "alpha" in priors:
        return define_bridged(priors["alpha"], "alpha", known, dims, start)
    prior, usual = priors["alpha_deviation"], usual_log_rates(nominal_ages(data))
    if prior.distribution == "Normal" and known.all():
        mu, sigma = prior.parameters["mu"], prior.parameters["sigma"]
        return pm.Normal("alpha", graph_data("usual_log_rates_", usual) + mu, sigma, dims=dims), {
            "alpha": start
        }
    free = graph_data("usual_log_rates_", usual) + prior.variable("alpha_deviation_", dims=dims)
    alpha = pm.Deterministic("alpha", interpolated_in_graph("alpha", free, known), dims=dims)
    return alpha, {"alpha_deviation_": start - usual}


def nominal_ages(data: MortalityData) -> np.ndarray:
    """The middle of each group. An open one's does not read the deaths, as a prior must not."""
    widths = np.where(np.isinf(data.age_widths), max(100 - data.ages[-1], 2), data.age_widths)
    return data.ages + (widths - 1) / 2


class UsualSchedule(Prior):
    """Stands for `SchedulePrior` among a model's priors, so that it is listed and replaceable."""

    def __repr__(self) -> str:
        return "from a usual schedule by age, plus a normal level and a random walk over age"


USUAL_SCHEDULE = UsualSchedule("Normal", mu=0, sigma=4)


def replaces_schedule(chosen: Any, names: Iterable[str]) -> bool:
    """Whether a user's priors, not yet checked, have one of their own under any of these names."""
    return isinstance(chosen, Mapping) and any(
        not isinstance(chosen.get(name, USUAL_SCHEDULE), UsualSchedule) for name in names
    )


@dataclass(frozen=True, eq=False)
class SchedulePrior:
    """A multivariate normal distribution, of a predictor by age or of coefficients that give it."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(
        cls, data: MortalityData, to_predictor: Callable[[np.ndarray], np.ndarray]
    ) -> SchedulePrior:
        ages = nominal_ages(data)
        between = (ages[1:] + ages[:-1]) / 2
        steps = _STEP * (1 + (_AT_BIRTH - 1) * np.exp(-between / _FADING_YEARS))
        variances = steps**2 * np.diff(ages) + _OPEN_STEP**2 * np.isinf(data.age_widths[1:])
        sums = np.tri(len(ages), len(ages) - 1, -1)
        sums -= sums.mean(axis=0)
        rates = np.exp(usual_log_rates(ages))
        mean = to_predictor(rates)
        slope = (to_predictor(rates * 1.001) - mean) / np.log(1.001)
        return cls(mean, np.outer(slope, slope) * (_LEVEL**2 + sums * variances @ sums.T))

    def less(self, known: Any) -> SchedulePrior:
        """The prior of what is left to explain besides a known term, such as an offset."""
        return SchedulePrior(self.mean - known, self.covariance)

    def of_coefficients(self, basis: np.ndarray) -> SchedulePrior:
        """The prior of the least-squares coefficients on the columns of `basis`."""
        inverse = np.linalg.pinv(basis)
        return SchedulePrior(inverse @ self.mean, inverse @ self.covariance @ inverse.T)

    def variable(self, name: str, dims: str | None = None) -> Any:
        """Add the variable to the PyMC model in context.

        It is `pm.MvNormal` with the factorisation done beforehand, which compiles far sooner.
        """
        import pymc as pm

        root, stem = np.linalg.cholesky(self.covariance), name.removesuffix("_")
        return pm.CustomDist(
            name,
            graph_data(f"{stem}_prior_mean_", self.mean),
            graph_data(f"{stem}_prior_whitening_", np.linalg.inv(root)),
            logp=_log_density,
            random=_draw,
            support_point=_at_mean,
            signature="(n),(n,n)->(n)",
            dims=dims,
        )


def _log_density(value: Any, mean: Any, whitening: Any) -> Any:
    import pytensor.tensor as pt

    constant = pt.log(pt.diagonal(whitening, axis1=-2, axis2=-1) / np.sqrt(2 * np.pi)).sum(axis=-1)
    return constant - (pt.matvec(whitening, value - mean) ** 2).sum(axis=-1) / 2


def _draw(mean: np.ndarray, whitening: np.ndarray, rng: Any, size: Any) -> np.ndarray:
    noise = rng.standard_normal((*(size or mean.shape[:-1]), mean.shape[-1], 1))
    return mean + np.linalg.solve(whitening, noise)[..., 0]


def _at_mean(variable: Any, size: Any, mean: Any, whitening: Any) -> Any:
    return mean
