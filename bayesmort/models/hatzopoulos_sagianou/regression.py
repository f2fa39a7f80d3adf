"""A generalised linear model over age for each year or each cohort, all fitted at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmort.models.gapc.likelihood import Counts
from bayesmort.models.hatzopoulos_sagianou.links import Link
from bayesmort.models.shared.gaps import bridge
from bayesmort.results.observation import HALF_A_DEATH

_MOST_STEPS = 100
_LONGEST_STEP = 1.5
# Newton's method squares the error, so a last step this short leaves next to none.
_TOLERANCE = 1e-4


def orthonormal_polynomials(ages: np.ndarray, count: int) -> np.ndarray:
    """Degrees 0 to `count` - 1 as columns, by Arnoldi's recurrence, which is stable at any."""
    x = ages - ages.mean()
    basis = np.full((len(x), count), len(x) ** -0.5)
    for degree in range(1, count):
        column, earlier = x * basis[:, degree - 1], basis[:, :degree]
        for _ in range(2):
            column = column - earlier @ (earlier.T @ column)
        basis[:, degree] = column / np.linalg.norm(column)
    return basis


@dataclass(frozen=True, eq=False)
class Regressions:
    """Coefficients (column, coefficient), their curvatures, and whether all converged."""

    coefficients: np.ndarray
    curvatures: np.ndarray
    converged: bool


@dataclass(frozen=True, eq=False)
class LinkedCounts:
    """Counts (age, column) as a function of log m, and the link that gives log m."""

    counts: Counts
    link: Link

    @cached_property
    def used(self) -> np.ndarray:
        return self.counts.weights > 0

    @cached_property
    def observed(self) -> np.ndarray:
        """The predictor of the observed rates, with half a death for none; NaN if not used."""
        deaths = np.where(self.counts.deaths == 0, HALF_A_DEATH, self.counts.deaths)
        return np.where(self.used, self.link.predictor(deaths / self.counts.exposure), np.nan)

    def by_age(self, summary: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
        """A summary of each age's used cells, interpolated at the ages that have none."""
        seen, result = self.used.any(axis=1), np.full(len(values), np.nan)
        result[seen] = summary(np.where(self.used, values, np.nan)[seen], axis=1)
        return bridge(result)

    def derivatives(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's score and information."""
        score, information = self.counts.derivatives(self.link.log_rates(predictor))
        slope = self.link.slope(predictor)
        return score * slope, information * slope**2

    def regress(
        self,
        design: np.ndarray,
        offset: np.ndarray,
        penalty: np.ndarray,
        start: np.ndarray | None = None,
    ) -> Regressions:
        """Maximise each column's log-likelihood less b' penalty b / 2, by Newton's method."""
        count = design.shape[1]
        products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
        values = np.zeros((self.used.shape[1], count)) if start is None else start
        for _ in range(_MOST_STEPS):
            predictor = offset + design @ values.T
            score, information = self.derivatives(predictor)
            curvature = (information.T @ products).reshape(-1, count, count) + penalty
            gradient = (score.T @ design)[..., None] - penalty @ values[..., None]
            step = np.linalg.solve(curvature, gradient)[..., 0]
            length = np.abs(self.link.slope(predictor) * (design @ step.T)).max(axis=0)
            values = values + step / np.maximum(length / _LONGEST_STEP, 1)[:, None]
            if length.max() < _TOLERANCE:
                break
        return Regressions(values, curvature, bool(length.max() < _TOLERANCE))

    def discounted(self, predictor: np.ndarray) -> LinkedCounts:
        """Weights for deaths that scatter about the predictor with variance v + phi v^2.

        The components that are left out add an error to every log rate. Unless it is allowed for,
        the few ages with most deaths decide the indices.
        """
        from scipy.optimize import brentq

        score, information = self.counts.derivatives(self.link.log_rates(predictor))
        weights = self.counts.weights[self.used]
        squares, variances = (score[self.used] / weights) ** 2, information[self.used] / weights

        def excess(log_phi: float) -> float:
            return np.mean(squares / (variances + np.exp(log_phi) * variances**2)) - 1

        if not excess(-25) > 0 > excess(10):
            return self
        discount = 1 + np.exp(brentq(excess, -25, 10, xtol=1e-8)) * variances
        discounted = np.zeros(self.used.shape)
        discounted[self.used] = weights / discount
        return LinkedCounts(replace(self.counts, weights=discounted), self.link)

    def rearranged(self, arrange: Callable[[np.ndarray, float], np.ndarray]) -> LinkedCounts:
        """The same cells in other columns. `arrange` is given each array and a value for gaps."""
        counts = replace(
            self.counts,
            deaths=arrange(self.counts.deaths, 0.0),
            exposure=arrange(self.counts.exposure, 1.0),
            weights=arrange(self.counts.weights, 0.0),
        )
        return LinkedCounts(counts, self.link)
