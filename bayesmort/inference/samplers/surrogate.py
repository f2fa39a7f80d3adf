"""A cheap stand-in for a costly density, and the resampling that makes its draws exact.

The surrogate is a Student's t in each standardised coordinate, times a Gaussian process that is
fitted to the values and gradients of the true density at some points. Its kernel has a long joint
part, and a short part for each coordinate alone, which follows a shoulder or a wall in one tail.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np
import xarray as xr
from scipy import linalg, special

from bayesmort.inference.checks.diagnostics import r_hat_and_ess
from bayesmort.inference.geometry.curvature import LogDensity
from bayesmort.inference.options import FitOptions

# Tails heavier than the normal's keep the weights small where no point was fitted.
_DEGREES = 20.0
_POINTS = 96
# Each point has one coordinate this far out, since the tails are where a surrogate goes wrong.
_DISTANCES = (3.4, 2.3, 0.7)
# As a multiple of a typical point's distance from the centre.
_JOINT_LENGTH = 1.5
_OWN_LENGTH, _OWN_VARIANCE = 2.0, 0.03
_NUGGET = 1e-3
# A full tree ends on the far side, at the same distance from the centre, and R-hat then often fails
# by chance. Two half trees cost the same and do not, but a skewed surrogate may need the full ones.
_DEPTHS_AND_THINNINGS = (2, 2), (FitOptions.max_depth, 1), (FitOptions.max_depth, 3)
_NEARLY_INDEPENDENT, _R_HAT_BY_CHANCE = 0.65, 16
_PILOT_DRAWS, _WIDEST_GAPS = 32, 0.5
# Weights past these limits, relative to their mean, show a surrogate too poor to correct.
_LEAST_EFFICIENCY, _LARGEST_WEIGHT = 0.6, 15.0


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The log-density of standardised coordinates, up to a constant, and its gradient."""

    points: np.ndarray
    precisions: np.ndarray  # The joint kernel's inverse squared lengths,
    variances: np.ndarray  # and the size of each coordinate's own kernel.
    heights: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, density: LogDensity, points: np.ndarray) -> Surrogate | None:
        """None if the density is zero at many of the points."""
        gaps = np.array([np.append(*density(z)) - np.append(*_student(z)) for z in points])
        finite = np.isfinite(gaps).all(axis=1)
        if finite.mean() < 0.9:
            return None
        points, values, gradients = points[finite], gaps[finite, 0], gaps[finite, 1:]
        # The kernels give most to the coordinates along which the gap changes most.
        activity = np.sqrt((gradients**2).mean(axis=0)) + 1e-3
        activity /= activity.mean()
        precisions = activity / (len(activity) * _JOINT_LENGTH**2)
        blank = cls(points, precisions, _OWN_VARIANCE * activity, values, gradients)
        observed = np.append(values - values.mean(), gradients)
        solved = linalg.cho_solve(linalg.cho_factor(blank.covariance()), observed)
        heights, slopes = np.split(solved, [len(points)])
        return replace(blank, heights=heights, slopes=slopes.reshape(points.shape))

    def __call__(self, standard: np.ndarray) -> tuple[float, np.ndarray]:
        offsets = standard - self.points
        squares, along = offsets * offsets, offsets * self.slopes
        joint = np.exp(squares @ (-0.5 * self.precisions))
        joint_terms = joint * (self.heights + along @ self.precisions)
        own = np.exp(squares * (-0.5 / _OWN_LENGTH**2))
        own_terms = own * (self.heights[:, None] + along / _OWN_LENGTH**2)
        value, gradient = _student(standard)
        gradient += (joint @ self.slopes - joint_terms @ offsets) * self.precisions
        by_own = (own * self.slopes - own_terms * offsets).sum(axis=0)
        gradient += by_own * self.variances / _OWN_LENGTH**2
        return value + joint_terms.sum() + (own_terms @ self.variances).sum(), gradient

    def covariance(self) -> np.ndarray:
        """Of the process's values at the points, and then of its gradients there."""
        count, size = self.points.shape
        offsets = self.points[:, None] - self.points
        scaled, own_scaled = offsets * self.precisions, offsets / _OWN_LENGTH**2
        joint = np.exp(-0.5 * (offsets * scaled).sum(axis=2, keepdims=True))
        own = self.variances * np.exp(-0.5 * offsets * own_scaled)
        mixed = (scaled * joint + own_scaled * own).reshape(count, -1)
        gradients = -scaled[..., None] * (scaled * joint)[..., None, :]
        diagonal = np.einsum("ijkk->ijk", gradients)
        diagonal += self.precisions * joint + (_OWN_LENGTH**-2 - own_scaled**2) * own
        whole = np.block(
            [
                [joint[..., 0] + own.sum(axis=2), mixed],
                [mixed.T, gradients.swapaxes(1, 2).reshape(count * size, -1)],
            ]
        )
        noise = _NUGGET * np.append(np.ones(count), np.tile(self.precisions, count))
        whole.flat[:: len(whole) + 1] += noise
        return whole


def first_points(size: int, rng: np.random.Generator) -> np.ndarray:
    """Where to fit a density of which nothing is known but that it is roughly standard."""
    points, number = rng.standard_normal((_POINTS, size)), np.arange(_POINTS)
    far = np.take(_DISTANCES, number // (2 * size), mode="wrap")
    points[number, number // 2 % size] = far * (-1) ** number
    return points


def load_sampler() -> None:
    """Import it ahead of need, which takes seconds."""
    import_module("bayesmort.inference.samplers.nuts")


def sample_surrogate(
    surrogate: LogDensity, size: int, settings: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    """Its draws are cheap and their correction is not, so a run that mixed poorly is repeated."""
    from bayesmort.inference.samplers.nuts import sample_python

    for depth, thinning in _DEPTHS_AND_THINNINGS:
        run_settings = replace(settings, max_depth=depth, thinning=thinning, progress=False)
        standard, statistics = sample_python(surrogate, size, run_settings, rng)
        r_hat, ess = r_hat_and_ess(np.moveaxis(standard, -1, 0))
        count = standard[..., 0].size
        # R-hat exceeds 1 by chance, in inverse proportion to the draws.
        if ess.min() > _NEARLY_INDEPENDENT * count and r_hat.max() < 1 + _R_HAT_BY_CHANCE / count:
            break
    return standard, statistics


def pilot_misses(density: LogDensity, surrogate: LogDensity, draws: np.ndarray) -> np.ndarray:
    """A few of a surrogate's draws if it is far off at them, and otherwise none."""
    flat = draws.reshape(-1, draws.shape[-1])
    pilot = flat[:: max(len(flat) // _PILOT_DRAWS, 1)]
    gaps = np.array([density(point)[0] - surrogate(point)[0] for point in pilot])
    return pilot[:0] if gaps.std() < _WIDEST_GAPS else pilot


def further_points(draws: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Some of a surrogate's draws, most of them from where it was far too high or too low."""
    ranks = (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2 * (log_weights.size - 1)
    chosen = np.argsort(log_weights.ravel())[ranks.round().astype(int)]
    return np.unique(draws.reshape(log_weights.size, -1)[chosen], axis=0)


def _student(standard: np.ndarray) -> tuple[float, np.ndarray]:
    spread = _DEGREES + standard * standard
    return -(_DEGREES + 1) / 2 * np.log(spread).sum(), -(_DEGREES + 1) * standard / spread


def resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Positions (chain, draw) that repeat or skip each draw as its weight asks; None if too uneven.

    The resampling is systematic and keeps the order, so that R-hat and the effective sample size
    see what it costs.
    """
    count = log_weights.shape[1]
    weights = count * special.softmax(log_weights, axis=1)
    if not (np.mean(weights**2) < 1 / _LEAST_EFFICIENCY and weights.max() < _LARGEST_WEIGHT):
        return None
    return systematic_positions(weights, count, rng)


def systematic_positions(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many positions in each chain, in order, given weights (chain, draw) that sum to that."""
    marks = np.arange(count) + rng.random((len(weights), 1))
    positions = list(map(np.searchsorted, weights.cumsum(axis=1), marks))
    return np.minimum(positions, weights.shape[1] - 1)
