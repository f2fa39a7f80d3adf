"""The age-period terms: polynomials for each year, sparse components, and their indices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesmort.models.hatzopoulos_sagianou.regression import LinkedCounts
from bayesmort.models.hatzopoulos_sagianou.sparse_pca import sparse_components
from bayesmort.models.shared.age_clusters import distinct_clusters, variance_ratio

# A normal prior of standard deviation 2 on a log rate, about its age's mean. Without it, a year
# with no deaths at some ages has no finite estimate.
_PRECISION = 0.25


@dataclass(frozen=True, eq=False)
class Graduation:
    """Each year's polynomial: level + basis @ coefficients.T, with coefficients of mean zero."""

    basis: np.ndarray
    level: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    converged: bool

    @classmethod
    def of(cls, cells: LinkedCounts, basis: np.ndarray) -> Graduation:
        profile = basis @ (basis.T @ cells.by_age(np.nanmean, cells.observed))
        precision = _precision(cells, basis, profile)
        deviations = np.nan_to_num(cells.observed - profile[:, None])
        regression = cells.regress(basis, profile[:, None], precision, deviations.T @ basis)
        known = regression.coefficients[cells.used.any(axis=0)]
        mean = known.mean(axis=0)
        covariance = np.atleast_2d(np.cov(known.T))
        return cls(
            basis,
            profile + basis @ mean,
            regression.coefficients - mean,
            covariance,
            regression.converged,
        )

    @property
    def predictor(self) -> np.ndarray:
        return self.level[:, None] + self.basis @ self.coefficients.T

    def loadings(self, sparsity: float) -> np.ndarray:
        """Every component's age function (component, age), signed to have a positive sum."""
        return positive(sparse_components(self.covariance, sparsity).T @ self.basis.T)

    def scores(self, loadings: np.ndarray) -> np.ndarray:
        return loadings @ self.basis @ self.coefficients.T

    def ratios(self, cells: LinkedCounts, loadings: np.ndarray) -> np.ndarray:
        """The unexplained variance ratios of the components after the first, against the first."""
        terms = loadings[:, :, None] * self.scores(loadings)[:, None]
        return variance_ratio(cells.observed - terms[0], terms[1:])


@dataclass(frozen=True, eq=False)
class PeriodTerms:
    alpha: np.ndarray
    beta: np.ndarray
    kappa: np.ndarray
    converged: bool

    @classmethod
    def of(cls, cells: LinkedCounts, graduation: Graduation, beta: np.ndarray) -> PeriodTerms:
        """The indices of greatest quasi-likelihood for the given age functions."""
        level, start = graduation.level, graduation.scores(beta).T
        cells = cells.discounted(level[:, None] + beta.T @ start.T)
        regression = cells.regress(beta.T, level[:, None], _precision(cells, beta.T, level), start)
        mean = regression.coefficients[cells.used.any(axis=0)].mean(axis=0)
        converged = regression.converged and graduation.converged
        return cls(level + mean @ beta, beta, (regression.coefficients - mean).T, converged)

    @property
    def predictor(self) -> np.ndarray:
        return self.alpha[:, None] + self.beta.T @ self.kappa


@dataclass(frozen=True)
class ClusterRule:
    """Which components are kept."""

    threshold: float | str
    fewest_ages: int

    def choose(self, ratios: np.ndarray, count: int | None) -> list[int]:
        """Those with a cluster of their own. A `count` cuts the list, or extends it by variance."""
        kept = list(distinct_clusters(ratios, self.threshold, self.fewest_ages))
        others = [row for row in range(len(ratios)) if row not in kept]
        return kept if count is None else sorted((kept + others)[:count])


def positive(loadings: np.ndarray) -> np.ndarray:
    return loadings * np.where(loadings.sum(axis=1, keepdims=True) < 0, -1, 1)


def _precision(cells: LinkedCounts, design: np.ndarray, level: np.ndarray) -> np.ndarray:
    return _PRECISION * (design.T * cells.link.slope(level) ** 2) @ design
