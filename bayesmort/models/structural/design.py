"""The structural model laid out on one grid of ages and years.

Every covariance is a sum of fixed matrices, each times a squared amplitude. The effects are of two
kinds. *Period terms* are time series of coefficients on a small age basis. *Coefficients* hold for
all years: the age level, the cohort effects, the slopes, the pulses of shocks and, in a pool,
whatever is common.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmort.data import MortalityData
from bayesmort.models.structural import kernels
from bayesmort.models.structural.banded import LAGS
from bayesmort.models.structural.cohorts import CohortEffect
from bayesmort.models.structural.excess import Excess
from bayesmort.models.structural.kernels import PERIOD_TERMS, Shape

Amplitudes = Mapping[str, float]

# Wide enough that the year of a passing shock says next to nothing about the trend.
_SHOCK_SIZES = {"broad": 0.3, "local": 0.15}
_SHOCK_NOISE = 0.05
# A shock seldom ends with a calendar year: deaths linger, or fall short because it took the frail.
_AFTERMATH = 0.25
# The age functions on which the populations of a pool move together.
_LEADING_RANK = 6
_JITTER = 1e-12


@dataclass(frozen=True)
class Covariance:
    """`fixed` plus each of `parts` times the square of the amplitude that names it."""

    parts: Mapping[str, np.ndarray]
    fixed: np.ndarray | float = 0.0

    def at(self, amplitudes: Amplitudes) -> np.ndarray:
        scaled = (amplitudes[name] ** 2 * part for name, part in self.parts.items())
        return np.asarray(sum(scaled, self.fixed))


class Indexed(NamedTuple):
    """An effect of which each cell (year, age) at the youngest ages takes one column."""

    columns: np.ndarray
    loading: np.ndarray

    @property
    def ages(self) -> slice:
        return slice(self.columns.shape[1])


@dataclass(frozen=True, eq=False)
class Design:
    """The matrices that depend on the grid and the options, but not on the deaths."""

    data: MortalityData = field(repr=False)
    terms: tuple[str, ...]
    persistence: float
    rank: int | None
    shape: Shape
    excess: Excess

    @cached_property
    def pooled(self) -> bool:
        return len(self.data.populations) > 1

    @cached_property
    def ages(self) -> np.ndarray:
        return kernels.midpoints(self.data.ages, self.data.age_widths)

    @cached_property
    def years(self) -> np.ndarray:
        return kernels.midpoints(self.data.years, self.data.year_widths)

    @cached_property
    def step(self) -> int:
        return int(self.data.year_widths.max())

    @cached_property
    def elapsed(self) -> np.ndarray:
        """Years since the last one, so zero or negative."""
        return self.years - self.years[-1]

    @cached_property
    def basis(self) -> np.ndarray:
        return self.shape.age_basis(self.ages, self.rank)

    @property
    def share(self) -> float:
        """A pool's own and common effects each get half the variance, so the priors still hold."""
        return 0.5 if self.pooled else 1.0

    @property
    def n_terms(self) -> int:
        return self.basis.shape[1]

    @property
    def n_leading(self) -> int:
        return min(self.n_terms, _LEADING_RANK)

    @cached_property
    def cohort_effects(self) -> tuple[CohortEffect, ...]:
        """One for life and, where the data reach such ages, one that a cohort outgrows."""
        loading = kernels.at_ages(self.shape.cohort_profile, self.ages) * ("cohort" in self.terms)
        parts = ("cohort_smooth", "cohort_rough") if "cohort" in self.terms else ()
        lifelong = CohortEffect("gamma", "cohort", parts, self.ages, loading, self.years)
        young = np.trim_zeros(loading * self.shape.youth(self.ages), "b")
        if not young.size:
            return (lifelong,)
        ages = self.ages[: len(young)]
        return lifelong, CohortEffect(
            "young_gamma", "young_cohort", ("cohort_young",), ages, young, self.years
        )

    @cached_property
    def indexed(self) -> list[Indexed]:
        """The level, and then each cohort effect."""
        n_ages = len(self.ages)
        by_age = np.tile(np.arange(n_ages), (len(self.years), 1))
        return [Indexed(by_age, np.ones(n_ages))] + [
            Indexed(self.columns[each.name].start + each.index, each.loading)
            for each in self.cohort_effects
        ]

    @property
    def n_indexed(self) -> int:
        return self.columns["slope"].start

    @cached_property
    def usual_slope(self) -> np.ndarray:
        return kernels.at_ages(self.shape.usual_slope, self.ages)

    @cached_property
    def usual_level(self) -> np.ndarray:
        return self.shape.level(self.ages)

    @cached_property
    def noise_profile(self) -> np.ndarray:
        return kernels.at_ages(self.shape.noise_profile, self.ages)

    def noise_variance(self, amplitudes: Amplitudes, shocked: np.ndarray) -> np.ndarray:
        """The variance (year, age) of a cell's log rate around the model, chance deaths apart."""
        ordinary = amplitudes["noise"] * self.noise_profile
        return ordinary**2 + self.shock_noise(shocked)[:, None] ** 2

    @staticmethod
    def shock_noise(shocked: np.ndarray) -> np.ndarray:
        """The standard deviation by year of the further noise that shocks bring."""
        return _SHOCK_NOISE * shock_size(shocked)

    def passing_size(self, shocked: np.ndarray) -> np.ndarray:
        """The size by year of a population's shocks that have no pulses, and so leave nothing."""
        return shock_size(shocked & self._lacks_pulse)

    @cached_property
    def _lacks_pulse(self) -> np.ndarray:
        return ~np.isin(self.data.years, self.excess.years)

    @cached_property
    def pulse_loadings(self) -> np.ndarray:
        """The share (year, pulse) of each pulse that the fitted years hold."""
        return self.excess.loadings(self.data.years)

    @cached_property
    def usual_log_rates(self) -> np.ndarray:
        return self.usual_level + np.outer(self.elapsed, self.usual_slope)

    @cached_property
    def period_terms(self) -> tuple[str, ...]:
        return tuple(term for term in PERIOD_TERMS if term in self.terms)

    @cached_property
    def time_roots(self) -> dict[str, np.ndarray]:
        return kernels.time_roots(len(self.years), self.step, self.persistence)

    @cached_property
    def filter(self) -> sparse.csr_array:
        return sparse.csr_array(kernels.differencing(len(self.years), self.step, self.persistence))

    @cached_property
    def filter_transposed(self) -> sparse.csr_array:
        return self.filter.T.tocsr()

    @cached_property
    def spread(self) -> sparse.csr_array:
        """Takes the variances of independent years to the band (lag, year) after the filter."""
        rows = self.filter.toarray()
        earlier = [np.eye(len(rows), k=-lag) @ rows for lag in range(LAGS)]
        return sparse.csr_array(np.vstack([rows * shifted for shifted in earlier]))

    @cached_property
    def gather(self) -> sparse.csr_array:
        return self.spread.T.tocsr()

    @cached_property
    def time_bands(self) -> dict[str, np.ndarray]:
        """The band (lag, year) of each period term's covariance over time, after the filter."""
        bands = {}
        for term in self.period_terms:
            root = self.filter @ self.time_roots[term][:-1]
            covariance = root @ root.T
            bands[term] = np.stack([np.pad(covariance.diagonal(k), (k, 0)) for k in range(LAGS)])
        return bands

    @cached_property
    def over_ages(self) -> dict[str, Covariance]:
        """The covariance on the age basis of the slope, each period term, and the shocks."""
        covariances = {}
        for term in ("slope", *self.period_terms, "shock"):
            parts = self._on_basis(term)
            covariances[term] = Covariance({f"{term}_{k}": self.share * parts[k] for k in parts})
        return covariances | {"passing": Covariance({}, self.shock_covariance(_SHOCK_SIZES))}

    @cached_property
    def common_over_ages(self) -> dict[str, Covariance]:
        """The same for what a pool shares. Its period terms have only the leading age functions."""
        ranks = dict.fromkeys(("slope", "shock"), self.n_terms)
        ranks |= dict.fromkeys(self.period_terms, self.n_leading)
        return {
            term: Covariance(
                {f"common_{k}": v[:rank, :rank] for k, v in self.over_ages[term].parts.items()}
            )
            for term, rank in ranks.items()
        }

    def shock_covariance(self, sizes: Mapping[str, float]) -> np.ndarray:
        parts = self._on_basis("walk")
        return np.sum([sizes[reach] ** 2 * parts[reach] for reach in parts], axis=0)

    def over_cohorts(
        self, effect: CohortEffect, cohorts: np.ndarray, prefix: str = ""
    ) -> Covariance:
        if not effect.parts:
            return Covariance({}, _JITTER * np.eye(len(cohorts)))
        parts = self.shape.cohort_kernels(cohorts)
        return Covariance({prefix + name: self.share * parts[name] for name in effect.parts})

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each kind of coefficient lies. Only the common ones include "period"."""
        sizes = {
            "alpha": len(self.ages),
            **{each.name: len(each.cohorts) for each in self.cohort_effects},
            "slope": self.n_terms,
            "pulse": len(self.excess.labels) * self.n_terms,
            "period": (len(self.years) + 1) * self.n_leading,
        }
        ends = np.cumsum(list(sizes.values()))
        return {k: slice(end - sizes[k], end) for k, end in zip(sizes, ends, strict=True)}

    @cached_property
    def own_priors(self) -> dict[str, Covariance]:
        spread = self.shape.pool_level_spread if self.pooled else self.shape.level_spread
        return {
            "alpha": self._level("", spread),
            **self._cohort_priors(""),
            "slope": self.over_ages["slope"],
        } | self._pulse_prior("")

    @cached_property
    def common_priors(self) -> dict[str, Covariance]:
        period = {
            name: np.kron(self.time_roots[term] @ self.time_roots[term].T, part)
            for term in self.period_terms
            for name, part in self.common_over_ages[term].parts.items()
        }
        return {
            "alpha": self._level("common_", self.shape.level_spread),
            **self._cohort_priors("common_"),
            "slope": self.common_over_ages["slope"],
            "period": Covariance(period, _JITTER * np.eye((len(self.years) + 1) * self.n_leading)),
        } | self._pulse_prior("common_")

    @cached_property
    def own_loadings(self) -> np.ndarray:
        """What slopes and pulses add to the coefficients of the age basis (year, term, column)."""
        over_time = np.column_stack([self.elapsed, self.pulse_loadings])
        return np.kron(over_time, np.eye(self.n_terms)).reshape(len(over_time), self.n_terms, -1)

    @cached_property
    def period_loadings(self) -> np.ndarray:
        """The same for the common period terms. The last columns, the drift, add nothing."""
        n_years = len(self.years)
        loadings = np.kron(np.eye(n_years, n_years + 1), np.eye(self.n_terms, self.n_leading))
        return loadings.reshape(n_years, self.n_terms, -1)

    def _on_basis(self, term: str) -> dict[str, np.ndarray]:
        parts = self.shape.age_kernels(self.ages, term)
        return {reach: self.basis.T @ part @ self.basis for reach, part in parts.items()}

    def _cohort_priors(self, prefix: str) -> dict[str, Covariance]:
        effects = self.cohort_effects
        return {each.name: self.over_cohorts(each, each.cohorts, prefix) for each in effects}

    def _pulse_prior(self, prefix: str) -> dict[str, Covariance]:
        parts = self.over_ages["shock"].parts.items()
        prior = Covariance({prefix + k: np.kron(self.excess.covariance, v) for k, v in parts})
        return {"pulse": prior} if self.excess.years else {}

    def _level(self, prefix: str, vagueness: float) -> Covariance:
        """A straight line in age with the given vagueness, and departures from it."""
        line = np.stack([np.ones(len(self.ages)), (self.ages - self.ages.mean()) / 50], axis=1)
        smooth = kernels.matern(self.shape.stretched(self.ages), self.shape.level_length)
        parts = {f"{prefix}level_smooth": smooth, f"{prefix}level_rough": np.eye(len(self.ages))}
        return Covariance(parts, vagueness**2 * line @ line.T)


def shock_size(shocked: np.ndarray) -> np.ndarray:
    """1 in a shock year, a fraction in the year after, and 0 otherwise."""
    return np.maximum(shocked, _AFTERMATH * np.append(False, shocked[:-1]))
