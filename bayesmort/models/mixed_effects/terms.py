"""The model's effects as Gaussian terms, from which its density, graph and forecast all follow.

The optional period effect is kappa(t) + tilt(t) z(x), where z is the standardised age. Each index
is the sum of independent yearly effects and the integral of an AR(1) drift, less the least-squares
line of that sum over the fitted years. The line belongs to alpha and trend.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from bayesmort.models.terms.kernels import Fixed, Stationary, independent
from bayesmort.models.terms.term import Axis, Part, Term
from bayesmort.processes.graph import complement

EFFECTS = ("alpha", "trend", "gamma")
PERIOD_INDICES = ("kappa", "tilt")
# The means of alpha and of trend.
MEANS = ("alpha_mean", "trend_mean")
# How far alpha_mean lies from the usual level of mortality at the data's ages.
LEVEL_DEVIATION = "alpha_deviation"
HYPERPARAMETERS = (*(f"{name}_{part}" for name in EFFECTS for part in ("sd", "length")), "sigma")
PERIOD_HYPERPARAMETERS = (
    *(f"{name}_{part}_sd" for name in PERIOD_INDICES for part in ("year", "drift")),
    "gamma_rough_sd",
)
PUBLISHED_KERNEL = "squared_exponential"
# The share of a change in the drift that is left a year later.
DRIFT_PERSISTENCE = 0.92


def effect_terms(
    ages: np.ndarray,
    years: np.ndarray,
    n_future: int,
    kernels: Mapping[str, str],
    period: bool,
) -> tuple[Term, ...]:
    """alpha, trend, gamma and any period indices. The last `n_future` years have no data."""
    n_fitted = len(years) - n_future
    times = years - years[:n_fitted].mean()
    cohorts, born = np.unique(years - ages[:, None], return_inverse=True)
    by_age = Axis("age", ages, np.arange(len(ages))[:, None])
    born = born.reshape(len(ages), len(years))
    n_unborn = len(cohorts) - 1 - int(born[:, :n_fitted].max())
    by_cohort = Axis("cohort", cohorts, born, n_unborn)

    def process(name: str, axis: Axis) -> Part:
        kernel = Stationary(kernels.get(name, PUBLISHED_KERNEL), axis.labels, f"{name}_length")
        return Part(f"{name}_sd", (kernel,))

    rough = Part("gamma_rough_sd", (independent(np.ones(len(cohorts))),))
    terms = (
        Term("alpha", (process("alpha", by_age),), (by_age,)),
        Term("trend", (process("trend", by_age),), (by_age,), profile=times[None]),
        Term("gamma", (process("gamma", by_cohort), *[rough] * period), (by_cohort,)),
    )
    return terms + _period_terms(ages, years, n_future) if period else terms


def _period_terms(ages: np.ndarray, years: np.ndarray, n_future: int) -> tuple[Term, ...]:
    n_fitted = len(years) - n_future
    lags = np.subtract.outer(years, years).astype(float)
    steps = np.diff(years, prepend=2 * years[0] - years[1]).astype(float)
    drift = linalg.cholesky(DRIFT_PERSISTENCE ** np.abs(lags), lower=True)
    line = np.vander(years - years[:n_fitted].mean(), 2)

    def without_line(factor: np.ndarray) -> np.ndarray:
        return factor - line @ np.linalg.pinv(line[:n_fitted]) @ factor[:n_fitted]

    kernels = {
        "year": Fixed(without_line(np.diag(steps**-0.5)), "I"),
        "drift": Fixed(without_line(((lags >= 0) * steps) @ drift), r"\mathrm{IAR}"),
    }
    # An index has no line, so it is its other contrasts on which its future depends.
    contrasts = complement(line[:n_fitted]).T if n_future else None
    by_year = Axis("year", years, np.arange(len(years))[None], n_future, contrasts)
    standardised = (ages - ages.mean()) / (ages.std() or 1.0)
    return tuple(
        Term(
            name,
            tuple(Part(f"{name}_{part}_sd", (kernel,)) for part, kernel in kernels.items()),
            (by_year,),
            profile=profile,
        )
        for name, profile in zip(PERIOD_INDICES, (None, standardised[:, None]), strict=True)
    )
