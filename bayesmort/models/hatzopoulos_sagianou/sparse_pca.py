"""Sparse principal components by the semidefinite relaxation of d'Aspremont and others (DSPCA).

The problem is to minimise the largest eigenvalue of A + U over |U_ij| <= s. It has many solutions,
whose eigenvectors differ, so a small ridge on U picks out one that no solver's path can change.
"""

from __future__ import annotations

import numpy as np

from bayesmort.errors import FitError

# The ridge is |U|^2 / (2 reach trace A).
_REACH = 4.0
_MOST_STEPS = 20_000
_TOLERANCE = 1e-10
# Eigenvalues of U that tie are ordered by A, as in ordinary principal components.
_TIE_BREAK = 1e-6


def solve_dual(covariance: np.ndarray, sparsity: float, reach: float = _REACH) -> np.ndarray:
    """The U that minimises lambda_max(A + U) + |U|^2 / (2 reach trace A) within |U_ij| <= s.

    U is -clip(Z, -s, s), where Z maximises a smooth function over positive semidefinite matrices
    of trace reach trace A. Z is found by accelerated projected gradients, with restarts.
    """
    size = np.trace(covariance)
    scaled, bound = covariance / size, sparsity / size
    current = ahead = np.zeros_like(scaled)
    momentum = 1.0
    for _ in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(scaled + ahead - np.clip(ahead, -bound, bound))
        level = np.max((np.cumsum(values[::-1]) - reach) / np.arange(1, len(values) + 1))
        moved = (vectors * np.maximum(values - level, 0)) @ vectors.T
        if np.abs(moved - ahead).max() < _TOLERANCE:
            return -size * np.clip(moved, -bound, bound)
        if np.vdot(ahead - moved, moved - current) > 0:
            momentum = 1.0
        previous, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        current, ahead = moved, moved + (previous - 1) / momentum * (moved - current)
    raise FitError(f"The sparse PCA did not converge at sparsity={sparsity:g}. Give another value.")


def sparse_components(covariance: np.ndarray, sparsity: float) -> np.ndarray:
    """The eigenvectors of U as columns, in falling order of the variance that they carry."""
    vectors = np.linalg.eigh(solve_dual(covariance, sparsity) - _TIE_BREAK * covariance)[1]
    variances = np.einsum("ij,ik,kj->j", vectors, covariance, vectors)
    return vectors[:, np.argsort(-variances, kind="stable")]
