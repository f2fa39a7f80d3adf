"""Factorisations that are unique, so that a seed gives the same draws on every processor.

Where eigenvalues repeat or pivots tie, rounding decides which factor LAPACK returns. Each factor
gives the right distribution, but turns the same random numbers into other draws.
"""

from __future__ import annotations

import numpy as np


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root of covariance matrices (..., n, n), which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT


def symmetric_root(factor: np.ndarray) -> np.ndarray:
    """The symmetric square root of F F', from any factor F (..., n, k).

    It keeps the small directions that rounding would lose in forming F F'.
    """
    vectors, sizes, _ = np.linalg.svd(factor, full_matrices=False)
    return (vectors * sizes[..., None, :]) @ vectors.mT


def echelon_basis(columns: np.ndarray) -> np.ndarray:
    """The one orthonormal basis of the columns' span that is lower triangular, diagonal positive.

    The columns (n, k) must be orthonormal, and their first k rows independent.
    """
    rotation, triangle = np.linalg.qr(columns[: columns.shape[1]].T)
    return columns @ rotation * np.sign(triangle.diagonal())
