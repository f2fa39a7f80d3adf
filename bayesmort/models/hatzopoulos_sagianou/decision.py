"""Choosing among fits on several criteria at once (Sagianou 2022, section 5.2.4)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmort.models.hatzopoulos_sagianou.regression import LinkedCounts
from bayesmort.models.hatzopoulos_sagianou.residual_tests import share_passed

CRITERIA = ("tests_by_year", "tests_by_age", "aicc", "aic", "bic")
_BENEFITS = np.array([True, True, False, False, False])


def saw(table: np.ndarray, weights: np.ndarray, benefits: np.ndarray) -> np.ndarray:
    """Simple additive weighting of options (row): r / max r for benefits, 1 - that for costs."""
    shares = _share(table, table.max(axis=0))
    return np.where(benefits, shares, 1 - shares) @ weights


def topsis(table: np.ndarray, weights: np.ndarray, benefits: np.ndarray) -> np.ndarray:
    """Each option's distance from the worst ideal, over its distances from the worst and best."""
    values = _share(table, np.linalg.norm(table, axis=0)) * weights * np.where(benefits, 1, -1)
    to_best = np.linalg.norm(values - values.max(axis=0), axis=1)
    to_worst = np.linalg.norm(values - values.min(axis=0), axis=1)
    return _share(to_worst, to_best + to_worst)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1.0)


METHODS = {"saw": saw, "topsis": topsis}


def log_likelihood(cells: LinkedCounts, predictor: np.ndarray) -> float:
    return _likelihood_and_residuals(cells, predictor)[0]


def criteria(cells: LinkedCounts, predictor: np.ndarray, n_parameters: int) -> np.ndarray:
    """The values of `CRITERIA`, with the tests on deviance residuals scaled to a variance of 1."""
    likelihood, residuals = _likelihood_and_residuals(cells, predictor)
    count = cells.used.sum()
    aic = 2 * n_parameters - 2 * likelihood
    aicc = aic + 2 * n_parameters * (n_parameters + 1) / max(count - n_parameters - 1, 1)
    bic = n_parameters * np.log(count) - 2 * likelihood
    residuals = _share(residuals, np.sqrt(np.nanmean(residuals**2)))
    return np.array([share_passed(residuals.T), share_passed(residuals), aicc, aic, bic])


def _likelihood_and_residuals(
    cells: LinkedCounts, predictor: np.ndarray
) -> tuple[float, np.ndarray]:
    counts, used = cells.counts, cells.used
    likelihood = counts.likelihood
    arrays = (
        np.exp(cells.link.log_rates(predictor[used])),
        counts.deaths[used],
        counts.exposure[used],
    )
    residuals = np.full(used.shape, np.nan)
    sizes = np.sqrt(np.maximum(likelihood.deviance(*arrays), 0) * counts.weights[used])
    residuals[used] = np.copysign(sizes, likelihood.pearson_residuals(*arrays))
    classical = likelihood.log_density(*arrays) + likelihood.classical_excess(*arrays[1:])
    return float(counts.weights[used] @ classical), residuals


@dataclass(frozen=True)
class Judge:
    """A method and the weights of the criteria, which are 1 unless given."""

    method: str
    weights: Mapping[str, float]

    def scores(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        weights = np.array([self.weights.get(name, 1.0) for name in CRITERIA])
        return METHODS[self.method](np.array(rows), weights / weights.sum(), _BENEFITS)

    def best(self, rows: Sequence[np.ndarray]) -> int:
        return int(self.scores(rows).argmax())
