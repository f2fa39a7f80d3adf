"""The age-cohort terms: polynomials for each cohort on top of the period fit, and their PCA."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesmort.models.hatzopoulos_sagianou.period import positive
from bayesmort.models.hatzopoulos_sagianou.regression import LinkedCounts
from bayesmort.models.shared.components import cohort_positions

# A normal prior on a cohort's effect on a log rate, for the ages with few deaths.
_PRECISION = 1 / 0.3**2
_VARIANCE_ROUNDS = 4


def by_year(values: np.ndarray) -> np.ndarray:
    """Turn (..., age, cohort) into (..., age, year)."""
    n_ages, n_cohorts = values.shape[-2:]
    positions = cohort_positions(n_ages, n_cohorts - n_ages + 1)
    return values[..., np.arange(n_ages)[:, None], positions]


@dataclass(frozen=True, eq=False)
class CohortTerms:
    """`estimated` marks the cohorts about which the data say more than the prior."""

    level: np.ndarray
    loadings: np.ndarray
    gamma: np.ndarray
    estimated: np.ndarray
    converged: bool

    @property
    def predictor(self) -> np.ndarray:
        """The terms on the grid (age, year)."""
        return self.level[:, None] + by_year(self.loadings.T @ self.gamma)


class Diagonals:
    """The data and the period fit with a column for each cohort."""

    def __init__(self, cells: LinkedCounts, predictor: np.ndarray) -> None:
        self.positions = cohort_positions(*predictor.shape)
        cells = cells.discounted(predictor)
        self.cells = cells.rearranged(self._by_cohort)
        self.offset = self._by_cohort(predictor, predictor.mean())
        information = cells.derivatives(predictor)[1]
        usual = cells.by_age(np.nanmedian, information)
        # The ages at which a cohort was not seen count as showing no effect, as in the source.
        self.precision = np.where(self.cells.used, 0.0, usual[:, None])
        self.precision += _PRECISION * cells.link.slope(predictor.mean(axis=1))[:, None] ** 2

    def graduate(self, basis: np.ndarray) -> np.ndarray:
        """Each cohort's polynomial (age, cohort)."""
        penalty = (basis.T * self.precision.T[:, None]) @ basis
        return basis @ self.cells.regress(basis, self.offset, penalty).coefficients.T

    def terms(self, effects: np.ndarray, loadings: np.ndarray) -> CohortTerms:
        """Indices for the given age functions, shrunk by a normal prior that they estimate."""
        level = effects.mean(axis=1)
        gamma = loadings @ (effects - level[:, None])
        variance = np.maximum(gamma.var(axis=1), 1e-12)
        for _ in range(_VARIANCE_ROUNDS):
            penalty = np.diag(1 / variance)
            regression = self.cells.regress(
                loadings.T, self.offset + level[:, None], penalty, gamma.T
            )
            gamma = regression.coefficients.T
            learnt = 1 - np.einsum("cii->ic", np.linalg.inv(regression.curvatures) @ penalty)
            variance = np.maximum((gamma**2).sum(axis=1) / learnt.sum(axis=1).clip(1e-9), 1e-12)
        estimated = learnt.max(axis=0) > learnt.max() / 2
        return CohortTerms(level, loadings, gamma, estimated, regression.converged)

    def _by_cohort(self, values: np.ndarray, gap: float) -> np.ndarray:
        laid_out = np.full((len(values), self.positions.max() + 1), gap)
        np.put_along_axis(laid_out, self.positions, values, axis=1)
        return laid_out


def principal_loadings(effects: np.ndarray, count: int) -> np.ndarray:
    """The first principal components (component, age) of the cohorts' polynomials."""
    centred = effects - effects.mean(axis=1, keepdims=True)
    return positive(np.linalg.svd(centred, full_matrices=False)[0][:, :count].T)
