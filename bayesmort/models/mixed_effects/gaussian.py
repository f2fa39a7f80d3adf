"""The linear algebra of the mixed-effects model, with its effects integrated out.

The effects u = (alpha, trend, gamma) have the prior covariance K = L L', and y = Z u + noise
with precisions W. By Woodbury's identity everything follows from Z'WZ and I + L'Z'WZ L, whose size
is the number of effects and not of cells. K is singular to rounding and is never inverted.

A vector of hyperparameters holds `HYPERPARAMETERS`, and then `PERIOD_SCALES` and
`ROUGH_COHORTS` if there is a period effect, whose indices then follow gamma in u.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bayesmort.models.mixed_effects.period import (
    PERIOD_INDICES,
    PERIOD_SCALES,
    period_kernels,
    period_loadings,
)

EFFECTS = ("alpha", "trend", "gamma")
HYPERPARAMETERS = (*(f"{name}_{part}" for name in EFFECTS for part in ("sd", "length")), "sigma")
SIGMA = HYPERPARAMETERS.index("sigma")
ROUGH_COHORTS = "gamma_rough_sd"
_PERIOD = slice(len(HYPERPARAMETERS), len(HYPERPARAMETERS) + len(PERIOD_SCALES))

# What a correlation matrix has left below this is rounding error.
_ROUNDING = 1e-14
# The share of a cohort effect's variance that is treated as unknown when it is continued. It keeps
# the Cholesky factor stable, and is far below what any data resolve.
_NUGGET = 1e-11


def correlation(squared_distances: np.ndarray, length: float) -> np.ndarray:
    """The squared-exponential kernel exp(-d^2 / (2 length^2))."""
    # The floor avoids subnormal numbers, which slow every product that they enter.
    return np.exp(np.maximum(squared_distances * (-0.5 / length**2), -80.0))


def period_scales(hyperparameters: np.ndarray) -> np.ndarray:
    """The standard deviations (index, part) of the period effect; no rows if there is none."""
    return hyperparameters[_PERIOD].reshape(-1, 2)


def _squared_distances(points: np.ndarray) -> np.ndarray:
    return np.subtract.outer(points, points).astype(float) ** 2


def _thin_root(matrix: np.ndarray) -> np.ndarray:
    """L with L L' equal to a correlation matrix to rounding, and as few columns as that takes."""
    factor, order, rank, _ = lapack.dpstrf(matrix, tol=_ROUNDING, lower=1)
    root = np.empty((len(matrix), rank))
    root[order - 1] = np.tril(factor[:, :rank])
    return root


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return factor


@dataclass(frozen=True, eq=False)
class LogitGrid:
    """Observed logits on a grid (age, year), and the design that the effects have on it.

    Attributes
    ----------
    logits, weights
        Any finite number may stand where the weight is zero.
    count_variance
        What each cell adds to the noise variance sigma^2.
    times
        The years, measured from their mean.
    cohorts, cohort_index
        The years of birth in ascending order, and each cell's position among them.
    period
        Whether there is a period effect.
    """

    logits: np.ndarray
    weights: np.ndarray
    count_variance: np.ndarray
    ages: np.ndarray
    times: np.ndarray
    cohorts: np.ndarray
    cohort_index: np.ndarray
    period: bool = False

    @property
    def n_cells(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        return HYPERPARAMETERS + (*PERIOD_SCALES, ROUGH_COHORTS) * self.period

    @cached_property
    def blocks(self) -> tuple[slice, slice, slice]:
        """Where alpha, trend and gamma lie in a vector of effects."""
        count = len(self.ages)
        return (
            slice(count),
            slice(count, 2 * count),
            slice(2 * count, 2 * count + len(self.cohorts)),
        )

    @cached_property
    def period_blocks(self) -> tuple[slice, ...]:
        """Where the period indices lie, if there are any."""
        first, count = self.blocks[2].stop, len(self.times)
        starts = first + count * np.arange(self.period * len(PERIOD_INDICES))
        return tuple(slice(start, start + count) for start in starts)

    @cached_property
    def period_loadings(self) -> np.ndarray:
        return period_loadings(self.ages)[: len(self.period_blocks)]

    @cached_property
    def period_kernels(self) -> np.ndarray:
        return period_kernels(self.times, len(self.times))

    @cached_property
    def squared_distances(self) -> tuple[np.ndarray, ...]:
        """Between the ages or cohorts of each of the three effects."""
        return tuple(map(_squared_distances, (self.ages, self.ages, self.cohorts)))

    @cached_property
    def fixed_design(self) -> np.ndarray:
        """Two columns that add the mean level and the mean trend to the effects."""
        design = np.zeros(((*self.blocks, *self.period_blocks)[-1].stop, 2))
        design[self.blocks[0], 0] = design[self.blocks[1], 1] = 1
        return design

    def predict(self, effects: np.ndarray) -> np.ndarray:
        """Z u, on the grid."""
        alpha, trend, gamma = (effects[block] for block in self.blocks)
        values = alpha[:, None] + trend[:, None] * self.times + gamma[self.cohort_index]
        for loading, block in zip(self.period_loadings, self.period_blocks, strict=True):
            values += np.outer(loading, effects[block])
        return values

    def collect(self, cells: np.ndarray) -> np.ndarray:
        """Z' x, for x on the grid."""
        by_cohort = np.bincount(self.cohort_index.ravel(), cells.ravel(), len(self.cohorts))
        by_year = (self.period_loadings @ cells).ravel()
        return np.concatenate([cells.sum(axis=1), cells @ self.times, by_cohort, by_year])

    def gram(self, cells: np.ndarray) -> np.ndarray:
        """Z' diag(x) Z, for x on the grid."""
        count = len(self.ages)
        level, slope = np.arange(count), np.arange(count, 2 * count)
        born = 2 * count + self.cohort_index
        sums = self.collect(cells)
        gram = np.diag(sums)
        gram[slope, slope] = cells @ self.times**2
        gram[level, slope] = gram[slope, level] = sums[slope]
        gram[level[:, None], born] = cells
        gram[slope[:, None], born] = cells * self.times
        for loading, year in self._period_columns:
            loaded = loading * cells
            gram[level[:, None], year] = gram[born, year] = gram[year, born] = loaded
            gram[slope[:, None], year] = loaded * self.times
            for other_loading, other in self._period_columns:
                gram[year, other] = (other_loading * loaded).sum(axis=0)
        gram[2 * count :, : 2 * count] = gram[: 2 * count, 2 * count :].T
        return gram

    def cell_variances(self, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of Z C Z', on the grid."""
        count, times = len(self.ages), self.times
        level = np.arange(count)[:, None]
        slope, born = level + count, 2 * count + self.cohort_index
        own = covariance.diagonal()
        shared = covariance[level, born] + times * (
            covariance[level, slope] + covariance[slope, born]
        )
        variances = own[level] + times**2 * own[slope] + own[born] + 2 * shared
        for loading, year in self._period_columns:
            shared = covariance[level, year] + times * covariance[slope, year]
            variances += 2 * loading * (shared + covariance[born, year])
            for other_loading, other in self._period_columns:
                variances += loading * other_loading * covariance[year, other]
        return variances

    @cached_property
    def _period_columns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            (loading[:, None], np.arange(block.start, block.stop))
            for loading, block in zip(self.period_loadings, self.period_blocks, strict=True)
        ]

    def prior_roots(self, hyperparameters: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each effect's correlation matrix, and its block of L."""
        sds, lengths = hyperparameters[:6:2], hyperparameters[1:6:2]
        kernels = list(map(correlation, self.squared_distances, lengths))
        roots = [sd * _thin_root(kernel) for sd, kernel in zip(sds, kernels, strict=True)]
        if self.period:
            rough = hyperparameters[-1] ** 2 * np.eye(len(self.cohorts))
            roots[2] = _cholesky(sds[2] ** 2 * (kernels[2] + _NUGGET * np.eye(len(rough))) + rough)
        for scales in period_scales(hyperparameters):
            covariance = np.tensordot(scales**2, self.period_kernels, 1)
            size = covariance.diagonal().max()
            roots.append(np.sqrt(size) * _thin_root(covariance / size))
        return kernels, roots

    def times_root(self, matrix: np.ndarray, roots: list[np.ndarray]) -> np.ndarray:
        """A matrix times L followed by the two fixed columns, block by block."""
        blocks = zip((*self.blocks, *self.period_blocks), roots, strict=True)
        columns = [matrix[:, block] @ root for block, root in blocks]
        return np.concatenate([*columns, matrix @ self.fixed_design], axis=1)

    def whole_root(self, roots: list[np.ndarray]) -> np.ndarray:
        """L followed by the two fixed columns."""
        root = np.zeros((len(self.fixed_design), sum(part.shape[1] for part in roots) + 2))
        first = 0
        for block, part in zip((*self.blocks, *self.period_blocks), roots, strict=True):
            root[block, first : first + part.shape[1]] = part
            first += part.shape[1]
        root[:, -2:] = self.fixed_design
        return root


@dataclass(frozen=True, eq=False)
class FixedPrior:
    """Independent normal priors on the mean level and the mean trend."""

    mean: np.ndarray
    sd: np.ndarray


class Conditional:
    """The posterior of the effects given the hyperparameters, and the likelihood of those.

    The effects include their two means. These are integrated out under a `prior`; without one
    the likelihood is maximised over them, and the posterior is that of a flat prior.
    """

    def __init__(
        self, grid: LogitGrid, hyperparameters: np.ndarray, prior: FixedPrior | None = None
    ) -> None:
        if not (np.isfinite(hyperparameters).all() and hyperparameters.min() > 0):
            raise np.linalg.LinAlgError("The hyperparameters must be positive and finite.")
        self._grid, self._hyperparameters, self._prior = grid, hyperparameters, prior
        self._noise = hyperparameters[SIGMA] ** 2 + grid.count_variance
        self._precision = grid.weights / self._noise
        self._kernels, roots = grid.prior_roots(hyperparameters)
        self._root = grid.whole_root(roots)
        self._gram = grid.gram(self._precision)
        self._gram_root = grid.times_root(self._gram, roots)

        penalty = np.ones(self._root.shape[1])
        penalty[-2:] = 0.0 if prior is None else prior.sd**-2.0
        information = grid.times_root(self._gram_root.T, roots)
        information.flat[:: len(penalty) + 1] += penalty
        self._factor = _cholesky(information)

        self._centre = np.zeros(2) if prior is None else prior.mean
        offset = grid.fixed_design @ self._centre
        score = grid.collect(self._precision * grid.logits) - self._gram @ offset
        self._whitened = lapack.dpotrs(self._factor, self._root.T @ score, lower=1)[0]
        self._penalty = penalty @ self._whitened**2
        self._errors = grid.logits - grid.predict(offset + self._root @ self._whitened)
        # The fixed columns come last, so the leading part of the factor is that without them.
        self._integrated = slice(-2 if prior is None else None)

    @property
    def log_density(self) -> float:
        """The log-density of the logits, each cell's term multiplied by its weight."""
        noise = np.vdot(self._grid.weights, np.log(2 * np.pi * self._noise))
        misfit = np.vdot(self._precision, self._errors**2) + self._penalty
        volume = np.log(self._factor.diagonal()[self._integrated]).sum()
        if self._prior is not None:
            volume += np.log(self._prior.sd).sum()
        return float(-0.5 * (noise + misfit) - volume)

    def gradient(self) -> np.ndarray:
        """Of `log_density`, by the logarithms of the hyperparameters.

        With V the covariance of y and r = Z'V^-1 (y - mean), the derivative by K is
        (r r' - Z'V^-1 Z) / 2.
        """
        grid = self._grid
        inverse = self._inverse_factor[self._integrated]
        explained = self._gram_root @ inverse.T
        weighted = grid.collect(self._precision * self._errors)

        def by_covariance(block: slice) -> np.ndarray:
            """Twice the derivative by one effect's prior covariance."""
            lost = explained[block] @ explained[block].T - self._gram[block, block]
            return lost + np.outer(weighted[block], weighted[block])

        gradient = np.empty(len(self._hyperparameters))
        for index, block in enumerate(grid.blocks):
            sd, length = self._hyperparameters[2 * index : 2 * index + 2]
            by_kernel = by_covariance(block) * self._kernels[index]
            gradient[2 * index] = sd**2 * by_kernel.sum()
            stretch = np.vdot(by_kernel, grid.squared_distances[index])
            gradient[2 * index + 1] = 0.5 * (sd / length) ** 2 * stretch
        by_part = [np.tensordot(grid.period_kernels, by_covariance(b)) for b in grid.period_blocks]
        gradient[_PERIOD] = self._hyperparameters[_PERIOD] ** 2 * np.ravel(by_part)
        if grid.period:
            gradient[-1] = self._hyperparameters[-1] ** 2 * by_covariance(grid.blocks[2]).trace()
        spread = self._root @ inverse.T
        if grid.count_variance.any():
            variances = grid.cell_variances(spread @ spread.T)
            unsure = np.vdot(self._precision / self._noise, variances)
        else:
            unsure = np.vdot(spread, explained) / self._hyperparameters[SIGMA] ** 2
        surplus = np.vdot(self._precision, self._errors**2 / self._noise - 1) + unsure
        gradient[SIGMA] = self._hyperparameters[SIGMA] ** 2 * surplus
        return gradient

    def mean(self) -> np.ndarray:
        """The expected effects, followed by their two means."""
        return self._to_effects(self._whitened)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Exact joint draws, a row each, laid out like `mean`."""
        normal = rng.standard_normal((count, len(self._whitened)))
        deviations = lapack.dtrtrs(self._factor, normal.T, lower=1, trans=1)[0].T
        return self._to_effects(self._whitened + deviations)

    def draw_repeatably(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Slower draws of the effects alone, which do not depend on the order of the pivots in L.

        The period kernels are symmetric in time, so their pivots tie and rounding decides.
        """
        vectors, sizes, _ = np.linalg.svd(self._root @ self._inverse_factor.T, full_matrices=False)
        normal = rng.standard_normal((count, len(vectors)))
        return self.mean()[:-2] + (normal @ vectors * sizes) @ vectors.T

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's error, and its standard deviation, when predicted from all the others."""
        spread = self._root @ self._inverse_factor.T
        variances = self._grid.cell_variances(spread @ spread.T)
        kept = 1 - self._precision * variances
        return self._errors / kept, np.sqrt(self._noise + variances / kept)

    @cached_property
    def _inverse_factor(self) -> np.ndarray:
        return lapack.dtrtri(self._factor, lower=1)[0]

    def _to_effects(self, whitened: np.ndarray) -> np.ndarray:
        effects = whitened @ self._root.T + self._grid.fixed_design @ self._centre
        return np.concatenate([effects, whitened[..., -2:] + self._centre], axis=-1)


def continue_cohorts(
    gamma: np.ndarray,
    cohorts: np.ndarray,
    sd: float,
    length: float,
    rng: np.random.Generator | None,
    rough_sd: float = 0.0,
) -> np.ndarray:
    """Extend rows of effects of the first cohorts to all `cohorts`; without `rng`, by the mean."""
    known = gamma.shape[1]
    kernel = correlation(_squared_distances(cohorts), length)
    factor = _cholesky(kernel + (_NUGGET + (rough_sd / sd) ** 2) * np.eye(len(cohorts)))
    shape = len(gamma), len(cohorts)
    normal = np.zeros(shape) if rng is None else rng.standard_normal(shape)
    blurred = gamma / sd + np.sqrt(_NUGGET) * normal[:, :known]
    normal[:, :known] = lapack.dtrtrs(factor[:known, :known], blurred.T, lower=1)[0].T
    return np.concatenate([gamma, sd * normal @ factor[known:].T], axis=1)
