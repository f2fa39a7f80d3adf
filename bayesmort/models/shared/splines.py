"""B-splines on evenly spaced knots, and their difference penalties (Eilers and Marx, 1996)."""

from __future__ import annotations

import numpy as np

from bayesmort._support.roots import echelon_basis
from bayesmort.data import MortalityData

DEGREE = 3
# The mean age in an open group is taken to lie at most this far above its lower end.
_LONGEST_REMAINING_LIFE = 10.0


def cubic_basis(x: np.ndarray, start: float, spacing: float, n_intervals: int) -> np.ndarray:
    """Cubic B-splines (x, n_intervals + 3) with knots at start, start + spacing and so on."""
    from scipy.interpolate import BSpline

    knots = np.arange(-DEGREE, n_intervals + DEGREE + 1, dtype=float)
    # Rounding can put the last point just past the last knot.
    return BSpline.design_matrix((x - start) / spacing, knots, DEGREE, extrapolate=True).toarray()


def difference_penalty(size: int, order: int = 2) -> np.ndarray:
    """D'D, where D takes differences of the given order."""
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def penalty_modes(roughness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A penalty's eigenvalues, exactly zero where it does not act, and its eigenvectors.

    Priors and paths are built on these, so their signs and the basis of the null space are fixed.
    """
    values, vectors = np.linalg.eigh(roughness)
    penalised = values > 1e-12
    vectors[:, penalised] *= np.sign(vectors[-1, penalised])
    vectors[:, ~penalised] = echelon_basis(vectors[:, ~penalised])
    return np.where(penalised, values, 0.0), vectors


def age_positions(data: MortalityData) -> np.ndarray:
    """The single age that stands for each group: its middle one, or about its mean if open."""
    widths = data.age_widths.astype(float)
    if np.isinf(widths[-1]):
        rates = data.death_rates.to_numpy()[-1][data.weights.to_numpy()[-1] > 0]
        remaining = 1 / max(rates.mean(), 1 / _LONGEST_REMAINING_LIFE) if rates.size else 0.0
        widths[-1] = max(2 * remaining, 1.0)
    return data.ages + (widths - 1) / 2
