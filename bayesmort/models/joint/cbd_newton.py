"""Binomial maximum likelihood for two CBD or M6 populations that share a shifted level."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayesmort.models.shared.components import cohort_positions

_MAX_STEPS = 50
# Keeps a cohort without deaths finite and settles the two directions that cohorts leave free.
_RIDGE = 1e-4


class ShiftedCBDFit(NamedTuple):
    """logit q[p] = kappa + (age - mean age) slope[p] + gamma[p]; NaN where there are no data.

    `kappa` runs along the common timeline, and `gamma` (population, cohort) from the oldest cohort.
    """

    kappa: np.ndarray
    slope: np.ndarray
    gamma: np.ndarray | None
    n_parameters: int
    converged: bool


def logits(
    level: np.ndarray, slope: np.ndarray, gamma: np.ndarray | None, centred_ages: np.ndarray
) -> np.ndarray:
    """logit q (..., age, year) from indices (..., year) and cohort effects up to the last year."""
    values = level[..., None, :] + centred_ages[:, None] * slope[..., None, :]
    if gamma is None:
        return values
    positions = cohort_positions(len(centred_ages), level.shape[-1])
    return values + gamma[..., positions - positions.max() - 1]


def fit_shifted_cbd(
    deaths: np.ndarray,
    exposure: np.ndarray,
    centred_ages: np.ndarray,
    offsets: Sequence[int],
    *,
    cohorts: bool,
) -> ShiftedCBDFit:
    """Newton's method on weighted counts (population, age, year), which are zero where unused."""
    n_populations, n_ages, n_years = deaths.shape
    n_common, n_cohorts = n_years + max(offsets), n_ages + n_years - 1
    first_cohort = n_common + n_populations * n_years
    size = first_cohort + cohorts * n_populations * n_cohorts

    used = exposure > 0
    population, age, year = np.nonzero(used)
    died, lives = deaths[used], (exposure + deaths / 2)[used]
    # Each cell has two or three parameters: their numbers, and what multiplies them.
    cohort = first_cohort + population * n_cohorts + cohort_positions(n_ages, n_years)[age, year]
    numbers = [np.asarray(offsets)[population] + year, n_common + population * n_years + year]
    columns = np.stack([*numbers, cohort][: 2 + cohorts])
    design = np.stack([np.ones(len(age)), centred_ages[age], np.ones(len(age))][: 2 + cohorts])
    pairs, products = (columns[:, None] * size + columns).ravel(), design[:, None] * design

    values = np.zeros(size)
    predictor = special.logit(np.minimum((died + 0.5) / (lives + 1), 0.99))
    converged = False
    for _ in range(_MAX_STEPS):
        probability = special.expit(predictor)
        weight = lives * probability * (1 - probability)
        working = weight * predictor + died - lives * probability
        sums: np.ndarray = np.bincount(pairs, (products * weight).ravel(), size**2)
        curvature = sums.reshape(size, size)
        curvature.flat[:: size + 1] += _RIDGE
        score = np.bincount(columns.ravel(), (design * working).ravel(), size)
        values = linalg.cho_solve(linalg.cho_factor(curvature), score)
        predictor, previous = (design * values[columns]).sum(axis=0), predictor
        if converged := bool(np.abs(predictor - previous).max() < 1e-6):
            break

    # A parameter whose cells have no deaths would run to minus infinity but for the ridge.
    converged &= bool(np.isin(columns, columns[:, died > 0]).all())
    values[np.bincount(columns.ravel(), minlength=size) == 0] = np.nan
    kappa, slope, gamma = np.split(values, [n_common, first_cohort])
    slope, n_parameters = slope.reshape(n_populations, -1), int(np.isfinite(values).sum())
    if not cohorts:
        return ShiftedCBDFit(kappa, slope, None, n_parameters, converged)
    gamma = gamma.reshape(n_populations, -1)
    return ShiftedCBDFit(
        *_without_cohort_trend(kappa, slope, gamma, centred_ages, offsets),
        n_parameters - 2,
        converged,
    )


def _without_cohort_trend(
    kappa: np.ndarray,
    slope: np.ndarray,
    gamma: np.ndarray,
    centred_ages: np.ndarray,
    offsets: Sequence[int],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move the line through both populations' cohort effects into the period indices."""
    width = centred_ages[1] - centred_ages[0]
    # On the common timeline, a cohort's position is the year's less the centred age in steps.
    positions = np.add.outer(offsets, np.arange(gamma.shape[1])) - centred_ages[-1] / width
    known = np.isfinite(gamma)
    rise, level = np.polyfit(positions[known], gamma[known], 1)
    line = level + rise * np.arange(len(kappa))
    return kappa + line, slope - rise / width, gamma - level - rise * positions
