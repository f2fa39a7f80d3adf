"""Coefficients for future years, which the penalties alone determine."""

from __future__ import annotations

import numpy as np

from bayesmort.models.shared.splines import penalty_modes


def continue_coefficients(
    coefficients: np.ndarray,
    age_roughness: np.ndarray,
    penalties: np.ndarray,
    order: int,
    count: int,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """Append `count` columns to coefficients (..., age_knot, year_knot), given penalties (..., 2).

    Read as a Gaussian prior over an endless future, the penalty makes each eigenvector of the age
    roughness, with eigenvalue s, an autoregression in time. Its polynomial is the stable factor of
    lambda_year |1 - z|^(2 order) + lambda_age s. So a forecast does not depend on its horizon.
    """
    roughness, modes = penalty_modes(age_roughness)
    ratio = penalties[..., :1] / penalties[..., 1:] * roughness
    polynomial = np.ones((*ratio.shape, 1), dtype=complex)
    for angle in np.pi * (2 * np.arange(order) + 1) / order:
        half = 1 - ratio ** (1 / order) * np.exp(1j * angle) / 2
        # The two solutions of z + 1/z = 2 half are reciprocal.
        root = half + np.sqrt(half**2 - 1)
        root = np.where(np.abs(root) > 1, 1 / root, root)[..., None]
        zero = np.zeros_like(root)
        polynomial = np.append(polynomial, zero, -1) - root * np.append(zero, polynomial, -1)
    weights = -polynomial.real[..., :0:-1]
    spread = np.sqrt(np.abs(weights[..., 0]) / penalties[..., 1:])

    series = modes.T @ coefficients
    for _ in range(count):
        column = (weights * series[..., -order:]).sum(axis=-1)
        if rng is not None:
            column += spread * rng.standard_normal(column.shape)
        series = np.append(series, column[..., None], axis=-1)
    return modes @ series
