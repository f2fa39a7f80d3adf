"""Least-squares age and period factors of log rates, on plain arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MAX_IMPUTATIONS = 500
_TOLERANCE = 1e-7


class Factors(NamedTuple):
    """values = level + beta' kappa, with level (age), beta (term, age) and kappa (term, year).

    Each beta has length 1 and a positive sum. Each kappa sums to zero, and is NaN in
    years without data.
    """

    level: np.ndarray
    beta: np.ndarray
    kappa: np.ndarray

    @property
    def changes(self) -> np.ndarray:
        """The terms added up (age, year), without the level."""
        return self.beta.T @ self.kappa

    def with_unit_sum(self) -> Factors:
        """The same terms with each beta summing to 1."""
        sums = self.beta.sum(axis=1, keepdims=True)
        # Rates that rise at some ages and fall at others can cancel, leaving no sum to scale by.
        sums = np.where(sums > 1e-6, sums, 1.0)
        return Factors(self.level, self.beta / sums, self.kappa * sums)


def decompose(values: np.ndarray, n_terms: int) -> Factors:
    """The leading singular terms of an array (age, year) whose missing cells are NaN."""
    years = np.isfinite(values).any(axis=0)
    filled = fill_cells(values[:, years], n_terms)
    level = filled.mean(axis=1)
    left, singular, right = np.linalg.svd(filled - level[:, None], full_matrices=False)
    sign = np.where(left[:, :n_terms].sum(axis=0) < 0, -1.0, 1.0)
    kappa = np.full((n_terms, len(years)), np.nan)
    kappa[:, years] = right[:n_terms] * (singular[:n_terms] * sign)[:, None]
    return Factors(level, (left[:, :n_terms] * sign).T, kappa)


def fill_cells(values: np.ndarray, n_terms: int = 1) -> np.ndarray:
    """Replace NaN (age, year) by the fit of a level and `n_terms` terms to the other cells (EM)."""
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
    known = np.isfinite(log_rates)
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
        updated = observed / (exposure * np.nan_to_num(rates)).sum(axis=2, keepdims=True)
        levels, change = updated, np.abs(updated / levels - 1).max()
        if change < 1e-5:
            break
    return np.log(rates)
