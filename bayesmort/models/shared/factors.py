"""The least-squares Lee-Carter fit of log rates, with any number of terms, on plain arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesmort.models.shared.gaps import bridge

_MAX_IMPUTATIONS = 500
_MAX_SWEEPS = 5000
_TOLERANCE = 1e-7


class Factors(NamedTuple):
    """values = level + beta' kappa, with level (age), beta (term, age) and kappa (term, year).

    Each beta has length 1 and a positive sum. Each kappa sums to zero, and is NaN in
    years without data. `converged` is False if an iteration was still moving.
    """

    level: np.ndarray
    beta: np.ndarray
    kappa: np.ndarray
    converged: bool = True

    @property
    def changes(self) -> np.ndarray:
        """The terms added up (age, year), without the level."""
        return self.beta.T @ self.kappa

    def with_unit_sum(self) -> Factors:
        """The same terms with each beta summing to 1."""
        sums = self.beta.sum(axis=1, keepdims=True)
        # Rates that rise at some ages and fall at others can cancel, leaving no sum to scale by.
        sums = np.where(sums > 1e-6, sums, 1.0)
        return self._replace(beta=self.beta / sums, kappa=self.kappa * sums)


def decompose(values: np.ndarray, n_terms: int, weights: np.ndarray | None = None) -> Factors:
    """The leading singular terms of an array (age, year) whose missing cells are NaN.

    Missing cells are imputed, which is safe for weak terms too. With `weights`, a single term is
    instead the exact weighted least-squares fit to the known cells. An empty age inside the range
    is interpolated.
    """
    known = np.isfinite(values)
    ages, years = known.any(axis=1), known.any(axis=0)
    cells = np.ix_(ages, years)
    if weights is None or not np.ptp(weights := np.where(known, weights, 0.0)[cells]):
        decomposition = _singular_terms(fill_cells(values[cells], n_terms), n_terms)
    else:
        assert n_terms == 1, "only one term can be weighted"
        decomposition = _alternate(np.nan_to_num(values[cells]), weights)
    by_age = np.full((1 + n_terms, len(ages)), np.nan)
    by_age[:, ages] = decomposition.level, *decomposition.beta
    by_age = bridge(by_age)
    level, beta = by_age[0], by_age[1:]
    size = np.linalg.norm(beta, axis=1) * np.where(beta.sum(axis=1) < 0, -1.0, 1.0)
    kappa = np.full((n_terms, len(years)), np.nan)
    kappa[:, years] = decomposition.kappa * size[:, None]
    return Factors(level, beta / size[:, None], kappa, decomposition.converged)


def _singular_terms(values: np.ndarray, n_terms: int) -> Factors:
    level = values.mean(axis=1)
    left, singular, right = np.linalg.svd(values - level[:, None], full_matrices=False)
    return Factors(level, left[:, :n_terms].T, right[:n_terms] * singular[:n_terms, None])


def _alternate(values: np.ndarray, weights: np.ndarray) -> Factors:
    """Regress on the loadings and on the index in turn, starting from the singular vectors."""
    level = mean = np.average(values, axis=1, weights=weights)
    beta = _singular_terms(np.where(weights > 0, values, mean[:, None]), 1).beta[0]
    if not (values - mean[:, None])[weights > 0].any():
        return Factors(mean, beta[None], np.zeros((1, values.shape[1])))
    fitted = np.zeros(values.shape)
    for _ in range(_MAX_SWEEPS):
        index = beta @ (weights * (values - level[:, None])) / np.maximum(beta**2 @ weights, 1e-300)
        centre = weights @ index / weights.sum(axis=1)
        centred = index - centre[:, None]
        spread = (weights * centred**2).sum(axis=1)
        beta = (weights * centred * values).sum(axis=1) / np.maximum(spread, 1e-300)
        level = mean - beta * centre
        previous, fitted = fitted, level[:, None] + np.outer(beta, index)
        if converged := bool(np.abs(fitted - previous).max() < 1e-8):
            break
    return Factors(level + beta * index.mean(), beta[None], index[None] - index.mean(), converged)


def fill_cells(values: np.ndarray, n_terms: int = 1) -> np.ndarray:
    """Replace NaN (age, year) by the fit of a level and `n_terms` terms to the other cells (EM).

    A whole age or year inside the range is interpolated between its neighbours.
    """
    known = np.isfinite(values)
    if known.all():
        return values
    cells = np.ix_(known.any(axis=1), known.any(axis=0))
    filled = values.copy()
    filled[cells] = _impute(values[cells], n_terms)
    return bridge(bridge(filled), axis=0)


def _impute(values: np.ndarray, n_terms: int) -> np.ndarray:
    missing = np.isnan(values)
    if not missing.any():
        return values
    filled = np.where(missing, np.nanmean(values, axis=1, keepdims=True), values)
    for _ in range(_MAX_IMPUTATIONS):
        level = filled.mean(axis=1, keepdims=True)
        left, singular, right = np.linalg.svd(filled - level, full_matrices=False)
        # Shrinking by the first term left out keeps weak terms from running away in the gaps.
        noise = singular[n_terms] ** 2 if n_terms < len(singular) else 0.0
        kept = singular[:n_terms] - noise / np.maximum(singular[:n_terms], 1e-300)
        guess = (level + (left[:, :n_terms] * kept) @ right[:n_terms])[missing]
        change = np.abs(guess - filled[missing]).max()
        filled[missing] = guess
        if change < _TOLERANCE:
            break
    return filled


def leading_vector(gram: np.ndarray) -> np.ndarray:
    """The first eigenvector of each positive semidefinite matrix in a stack (..., n, n).

    Repeated squaring settles most matrices several times faster than LAPACK, which gets the rest.
    """
    trace = np.einsum("...ii->...", gram)[..., None, None]
    scaled = gram / np.maximum(trace, 1e-300)
    power = scaled
    for _ in range(5):
        power = power @ power
    column = np.einsum("...ii->...i", power).argmax(axis=-1)
    vector = np.take_along_axis(power, column[..., None, None], axis=-1)
    for _ in range(3):
        vector = power @ (vector / np.maximum(np.abs(vector).max(-2, keepdims=True), 1e-300))
    length = np.linalg.norm(vector, axis=-2, keepdims=True)
    vector = vector / np.maximum(length, 1e-300)
    image = scaled @ vector
    error = np.abs(image - vector * (image * vector).sum(axis=-2, keepdims=True)).max(axis=(-2, -1))
    unsettled = (error > 1e-9) | (length[..., 0, 0] == 0)
    vector = vector[..., 0]
    vector[unsettled] = np.linalg.eigh(gram[unsettled])[1][..., -1]
    return vector


def pooled_log_rates(log_rates: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The log rates (age, year) of populations (population, age, year) added together.

    A population that enters or leaves would move the total by its level alone. So where some lack
    cells that others have, the total is standardised indirectly: deaths over those expected at each
    population's own level.
    """
    known = np.isfinite(log_rates) & (exposure > 0)
    exposure = np.where(known, exposure, 0.0)
    deaths = exposure * np.exp(np.where(known, log_rates, 0.0))
    covered = known.any(axis=0)
    total = np.where(covered, deaths.sum(axis=0), np.nan)
    if (known == covered).all():
        return np.log(total / np.where(covered, exposure.sum(axis=0), 1.0))
    levels = np.ones((*log_rates.shape[:2], 1))
    observed = deaths.sum(axis=2, keepdims=True)
    for _ in range(_MAX_IMPUTATIONS):
        rates = total / np.where(covered, (exposure * levels).sum(axis=0), 1.0)
        expected = (exposure * np.nan_to_num(rates)).sum(axis=2, keepdims=True)
        # A population that lacks an age altogether has no level there.
        updated = np.divide(observed, expected, out=np.ones_like(levels), where=expected > 0)
        levels, change = updated, np.abs(updated / levels - 1).max()
        if change < 1e-5:
            break
    return np.log(rates)
