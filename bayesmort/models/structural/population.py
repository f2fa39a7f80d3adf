"""One population's log rates, with its period terms integrated out.

Each year's cells are reduced to weighted least-squares coefficients on the age basis. After a
filter over years their covariance is block-banded, so the cost is linear in the years.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from bayesmort._support.roots import covariance_root
from bayesmort.models.structural.banded import LAGS, BandedCholesky
from bayesmort.models.structural.design import Amplitudes, Design, Indexed

# A trace of precision keeps a year without data invertible.
_RIDGE = 1e-5
# The band holds one triangle, so each block off the diagonal stands for two.
_COPIES = np.array([1.0, 2.0, 2.0])


@dataclass(frozen=True, eq=False)
class Cells:
    """A population's Gaussian stand-ins for its deaths (year, age), and its shock years.

    `precision` is that of the counts alone. `weights` are the data's, so zero where there are none.
    """

    log_rates: np.ndarray
    precision: np.ndarray
    weights: np.ndarray
    shocked: np.ndarray


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The posterior of each cell's log rate, and the gradient in the squared amplitudes."""

    mean: np.ndarray
    variance: np.ndarray
    gradient: dict[str, float]


class PopulationLikelihood:
    """The likelihood of the coefficients g, which is exp(-v' information v / 2) for v = (g, -1)."""

    def __init__(self, design: Design, cells: Cells, amplitudes: Amplitudes) -> None:
        self.design, self.cells, self.amplitudes = design, cells, amplitudes
        self._response = cells.log_rates - design.usual_log_rates
        self._passing = design.passing_size(cells.shocked)
        self.noise = design.noise_variance(amplitudes, cells.shocked)
        self.weights = cells.weights * cells.precision / (1 + cells.precision * self.noise)

        weighted = design.basis.T * self.weights[:, None, :]
        root = np.linalg.cholesky(weighted @ design.basis + _RIDGE * np.eye(design.n_terms))
        inverse_root = np.linalg.inv(root)
        self._error_root = inverse_root.mT
        self._error = self._error_root @ inverse_root
        self._projection = self._error @ weighted

        terms = (*design.period_terms, "passing")
        self._covariances = {term: design.over_ages[term].at(amplitudes) for term in terms}
        self._factor = BandedCholesky(self._band())
        self.log_determinant = (
            self._factor.log_determinant
            + 2 * np.log(np.einsum("tii->ti", root)).sum()
            - np.log(self.weights[self.weights > 0] / (2 * np.pi)).sum()
        )

        inside = [design.own_loadings, *([design.period_loadings] if design.pooled else [])]
        self._loadings = self._by_column(self._projection, inside)
        self._whitened = self._factor.whiten(_along_years(design.filter, self._loadings))
        self._whitening = inverse_root @ weighted

    def information(self) -> np.ndarray:
        """It is not kept, since a large pool has no room for one such matrix a population."""
        information, end = _flat(self._whitened).T @ _flat(self._whitened), self.design.n_indexed
        outside = self._information_outside_basis()
        information[:end, :end] += outside[:end, :end]
        information[-1, :end] += outside[end, :end]
        information[:end, -1] += outside[end, :end]
        information[-1, -1] += outside[end, end]
        return information

    def misfit(self, coefficients: np.ndarray) -> float:
        """v' information v, from residuals, since the terms of that product nearly cancel."""
        left, projected = self._split_residuals(coefficients)
        whitened = _flat(self._whitened) @ np.append(coefficients, -1.0)
        return (self.weights * left**2).sum() + _RIDGE * (projected**2).sum() + whitened @ whitened

    def smooth(self, mean: np.ndarray, covariance: np.ndarray) -> Smoothed:
        """Condition on the data, given the posterior mean and covariance of the coefficients."""
        design, basis = self.design, self.design.basis
        solved = self._factor.finish_solve(self._whitened)
        inverse = self._factor.inverse_band()
        # What each coefficient adds on the age basis, net of what the period terms take back.
        net = self._error @ _along_years(design.filter_transposed, solved)
        at_mean = np.append(mean, -1.0)
        residuals = self._split_residuals(mean)[0] - (net @ at_mean) @ basis.T
        covariance = np.pad(covariance, (0, 1))
        variance = self._cell_variance(covariance, net, inverse)

        # Fisher's identity: the gradient is the posterior mean of the gradient given the effects.
        scaled = _times(solved, covariance)
        score = solved @ at_mean
        excess = -inverse
        for lag in range(LAGS):
            earlier = slice(len(solved) - lag)
            excess[lag, lag:] += scaled[lag:] @ solved[earlier].mT
            excess[lag, lag:] += score[lag:, :, None] * score[earlier, None]
        gradient = {}
        for term, band in design.time_bands.items():
            total = (band * _COPIES[:, None]).ravel() @ excess.reshape(band.size, -1)
            for name, part in design.over_ages[term].parts.items():
                gradient[name] = total @ part.ravel() / 2
        by_cell = (self.weights * (residuals**2 + variance) - 1) * (self.weights > 0)
        by_cell *= self.cells.precision / (1 + self.cells.precision * self.noise)
        gradient["noise"] = by_cell.sum(axis=0) @ design.noise_profile**2 / 2
        return Smoothed(self.cells.log_rates - residuals, variance, gradient)

    def period_effects(
        self, coefficients: np.ndarray, rng: np.random.Generator | None
    ) -> dict[str, np.ndarray]:
        """Each period term (year + 1, term, draw) given the coefficients (column, draw).

        A draw is one from the prior, corrected by the smoother (Matheron's rule). Without `rng`
        it is the mean. The extra row is the drift in the last year.
        """
        design = self.design
        n_years, count = len(design.years), coefficients.shape[1]
        shape = (n_years, design.n_terms, count)
        roots = {term: design.time_roots[term] for term in design.period_terms}
        if self._passing.any():
            roots["passing"] = np.eye(n_years + 1, n_years) * self._passing
        residuals = -self._loadings @ np.vstack([coefficients, -np.ones(count)])
        effects = {term: np.zeros((n_years + 1, *shape[1:])) for term in roots}
        if rng is not None:
            residuals -= self._error_root @ rng.standard_normal(shape)
            over_ages = [self._covariances[term] for term in roots]
            age_roots = covariance_root(np.array(over_ages)) if roots else ()
            for (term, root), age_root in zip(roots.items(), age_roots, strict=True):
                effects[term] = _along_years(root, age_root @ rng.standard_normal(shape))
                residuals -= effects[term][:-1]
        whitened = self._factor.whiten(_along_years(design.filter, residuals))
        solved = _along_years(design.filter_transposed, self._factor.finish_solve(whitened))
        for term, root in roots.items():
            steps = _along_years(root[:-1].T, self._covariances[term] @ solved)
            effects[term] += _along_years(root, steps)
        return effects

    def _band(self) -> np.ndarray:
        design = self.design
        shocks = self._passing[:, None, None] ** 2 * self._covariances["passing"]
        independent = self._error + shocks
        band = _along_years(design.spread, independent).reshape(LAGS, *independent.shape)
        for term, over_time in design.time_bands.items():
            band += over_time[:, :, None, None] * self._covariances[term]
        return band

    def _by_column(self, operator: np.ndarray, inside: list[np.ndarray]) -> np.ndarray:
        """Apply each year's operator (year, term, age) to the levels, cohorts and response."""
        design = self.design
        end = design.n_indexed
        width = end + sum(each.shape[2] for each in inside)
        columns = np.zeros((*operator.shape[:2], width + 1))
        columns[..., design.columns["alpha"]] = operator
        years = np.arange(len(operator))[:, None]
        for each in design.indexed[1:]:
            columns[years, :, each.columns] = (operator[..., each.ages] * each.loading).mT
        if inside:
            np.concatenate(inside, axis=2, out=columns[..., end:width])
        columns[..., width:] = operator @ self._response[..., None]
        return columns

    def _information_outside_basis(self) -> np.ndarray:
        """What the part of each year that the age basis misses says of levels and cohorts."""
        weights, end = self.weights, self.design.n_indexed
        # The response is one more column, in which every cell has a loading of its own.
        terms = [*self.design.indexed, Indexed(np.full(weights.shape, end), self._response)]
        total = np.zeros((end + 1, end + 1))
        for first, second, ages, copies in _pairs(terms):
            places = first.columns[:, ages] * (end + 1) + second.columns[:, ages]
            products = weights[:, ages] * first.loading[..., ages] * second.loading[..., ages]
            np.add.at(total.reshape(-1), places.ravel(), products.ravel() * (copies / 2))
        total = total + total.T
        explained = _flat(self._by_column(self._whitening, []))
        total -= explained.T @ explained
        return total

    def _split_residuals(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the levels and cohorts leave: off the age basis (year, age), and on it."""
        design, residuals = self.design, self._response.copy()
        for each in design.indexed:
            residuals[:, each.ages] -= coefficients[each.columns] * each.loading
        projected = (self._projection @ residuals[..., None])[..., 0]
        return residuals - projected @ design.basis.T, projected

    def _cell_variance(
        self, covariance: np.ndarray, net: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        """The posterior variance (year, age) of the log rates. It overwrites `net`."""
        design, basis = self.design, self.design.basis
        variance = np.zeros(self.weights.shape)
        for first, second, ages, copies in _pairs(design.indexed):
            between = covariance[first.columns[:, ages], second.columns[:, ages]]
            variance[:, ages] += copies * first.loading[ages] * second.loading[ages] * between
        # How the posterior mean on the age basis moves with each coefficient.
        outside = slice(design.n_indexed)
        net[..., outside] -= self._loadings[..., outside]
        cross = _times(net, covariance)
        diagonal = _along_years(design.gather, _flat_band(inverse * _COPIES[:, None, None, None]))
        both = basis @ (cross @ net.mT + self._error - self._error @ diagonal @ self._error)
        years = np.arange(len(cross))[:, None]
        for each in design.indexed:
            both[:, each.ages] += 2 * cross[years, :, each.columns] * each.loading[:, None]
        return variance + np.einsum("tak,ak->ta", both, basis)


def _pairs(terms: Sequence[Indexed]) -> Iterator[tuple[Indexed, Indexed, slice, int]]:
    """Each pair of terms, the ages that both reach, and how often a square holds their product."""
    for first, second in combinations_with_replacement(terms, 2):
        ages = slice(min(first.columns.shape[1], second.columns.shape[1]))
        yield first, second, ages, 1 if first is second else 2


def _along_years(operator: np.ndarray | sparse.csr_array, values: np.ndarray) -> np.ndarray:
    return (operator @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (_flat(values) @ matrix).reshape(values.shape)


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def _flat_band(band: np.ndarray) -> np.ndarray:
    """Lags and years as one axis, with each block made symmetric."""
    return ((band + band.mT) / 2).reshape(-1, *band.shape[2:])
