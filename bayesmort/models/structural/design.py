"""The structural model laid out on one grid of ages and years.

Every covariance is a sum of fixed matrices, each times a squared amplitude. The effects are of two
kinds. *Period terms* are time series of coefficients on a small age basis. *Coefficients* hold for
all years: the age level, the cohort effects, the slopes and, in a pool, whatever is common.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesmort.data import MortalityData
from bayesmort.models.structural import kernels
from bayesmort.models.structural.banded import LAGS
from bayesmort.models.structural.kernels import PERIOD_TERMS, Shape

Amplitudes = Mapping[str, float]

# Wide enough that a shock year says next to nothing about the trend.
_SHOCK_SIZES = {"broad": 0.3, "local": 0.15}
_SHOCK_NOISE = 0.05
# The age functions on which the populations of a pool move together, and shocks are sought.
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


@dataclass(frozen=True, eq=False)
class Design:
    """The matrices that depend on the grid and the options, but not on the deaths."""

    data: MortalityData = field(repr=False)
    terms: tuple[str, ...]
    persistence: float
    rank: int | None
    shape: Shape
    pooled: bool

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

    def born(self, years: np.ndarray) -> np.ndarray:
        """The middle year of birth of each cell (year, age)."""
        return np.floor(years).astype(int)[:, None] - np.floor(self.ages).astype(int)

    @cached_property
    def cohorts(self) -> np.ndarray:
        return np.unique(self.born(self.years))

    @cached_property
    def cohort_index(self) -> np.ndarray:
        return np.searchsorted(self.cohorts, self.born(self.years))

    @cached_property
    def cohort_loading(self) -> np.ndarray:
        return kernels.at_ages(self.shape.cohort_profile, self.ages) * ("cohort" in self.terms)

    @cached_property
    def usual_slope(self) -> np.ndarray:
        return kernels.at_ages(self.shape.usual_slope, self.ages)

    @cached_property
    def noise_profile(self) -> np.ndarray:
        return kernels.at_ages(self.shape.noise_profile, self.ages)

    def noise_variance(self, amplitudes: Amplitudes, shock_size: np.ndarray) -> np.ndarray:
        """The variance (year, age) of a cell's log rate around the model, chance deaths apart."""
        ordinary = amplitudes["noise"] * self.noise_profile
        return ordinary**2 + (_SHOCK_NOISE * shock_size[:, None]) ** 2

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
        """The covariance on the age basis of the slope, each period term, and a shock."""
        covariances = {}
        for term in ("slope", *self.period_terms):
            parts = self._on_basis(term)
            covariances[term] = Covariance({f"{term}_{k}": self.share * parts[k] for k in parts})
        return covariances | {"shock": Covariance({}, self.shock_covariance(_SHOCK_SIZES))}

    @cached_property
    def common_over_ages(self) -> dict[str, Covariance]:
        """The same for the period terms that a pool shares, on the leading age functions."""
        lead = slice(self.n_leading)
        return {
            term: Covariance(
                {f"common_{k}": v[lead, lead] for k, v in self.over_ages[term].parts.items()}
            )
            for term in self.period_terms
        }

    def shock_covariance(self, sizes: Mapping[str, float]) -> np.ndarray:
        parts = self._on_basis("walk")
        return np.sum([sizes[reach] ** 2 * parts[reach] for reach in parts], axis=0)

    def over_cohorts(self, cohorts: np.ndarray, prefix: str = "") -> Covariance:
        if "cohort" not in self.terms:
            return Covariance({}, _JITTER * np.eye(len(cohorts)))
        parts = self.shape.cohort_kernels(cohorts)
        return Covariance({f"{prefix}cohort_{k}": self.share * parts[k] for k in parts})

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each kind of coefficient lies. Only the common ones include "period"."""
        sizes = {
            "alpha": len(self.ages),
            "gamma": len(self.cohorts),
            "slope": self.n_terms,
            "period": (len(self.years) + 1) * self.n_leading,
        }
        ends = np.cumsum(list(sizes.values()))
        return {k: slice(end - sizes[k], end) for k, end in zip(sizes, ends, strict=True)}

    @cached_property
    def own_priors(self) -> dict[str, Covariance]:
        return {
            "alpha": self._level("", 0.5 if self.pooled else 10.0),
            "gamma": self.over_cohorts(self.cohorts),
            "slope": self.over_ages["slope"],
        }

    @cached_property
    def common_priors(self) -> dict[str, Covariance]:
        period = {
            name: np.kron(self.time_roots[term] @ self.time_roots[term].T, part)
            for term, covariance in self.common_over_ages.items()
            for name, part in covariance.parts.items()
        }
        slope = {f"common_{k}": part for k, part in self.over_ages["slope"].parts.items()}
        return {
            "alpha": self._level("common_", 10.0),
            "gamma": self.over_cohorts(self.cohorts, "common_"),
            "slope": Covariance(slope),
            "period": Covariance(period, _JITTER * np.eye((len(self.years) + 1) * self.n_leading)),
        }

    @cached_property
    def slope_loadings(self) -> np.ndarray:
        """What the slopes add to the coefficients of the age basis (year, term, column)."""
        return self.elapsed[:, None, None] * np.eye(self.n_terms)

    @cached_property
    def period_loadings(self) -> np.ndarray:
        """The same for the common period terms. The last columns, the drift, add nothing."""
        n_years = len(self.years)
        loadings = np.kron(np.eye(n_years, n_years + 1), np.eye(self.n_terms, self.n_leading))
        return loadings.reshape(n_years, self.n_terms, -1)

    def _on_basis(self, term: str) -> dict[str, np.ndarray]:
        parts = self.shape.age_kernels(self.ages, term)
        return {reach: self.basis.T @ part @ self.basis for reach, part in parts.items()}

    def _level(self, prefix: str, vagueness: float) -> Covariance:
        """A straight line in age with the given vagueness, and departures from it."""
        line = np.stack([np.ones(len(self.ages)), (self.ages - self.ages.mean()) / 50], axis=1)
        smooth = kernels.matern(self.shape.stretched(self.ages), self.shape.level_length)
        parts = {f"{prefix}level_smooth": smooth, f"{prefix}level_rough": np.eye(len(self.ages))}
        return Covariance(parts, vagueness**2 * line @ line.T)
