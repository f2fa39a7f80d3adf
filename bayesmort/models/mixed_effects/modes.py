"""Sampling a posterior with several modes, by folding them onto one.

A squared-exponential kernel fits a large population's fine structure one frequency at a time, so
each length can have several modes, between which NUTS seldom crosses. Let q = sum_k w_k N(mu_k,
S_k S_k') be the mixture of their Laplace approximations, and p the posterior. Sample z from

    phi(z) sum_k w_k r(mu_k + S_k z),  where r = p / q,

which has one mode and is near a standard normal, and then k in proportion to the terms of the sum.
mu_k + S_k z is a draw from p, however poor q is. This is the Warp-U transformation of Wang, Jones
and Meng (2022), "Warp bridge sampling: the next generation".
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmort.models.mixed_effects.conditional import Conditional
from bayesmort.models.mixed_effects.marginal import Marginal
from bayesmort.models.mixed_effects.search import Objective, climb

# The positions of the standard deviations that are followed by their length.
_KERNELS = (0, 2, 4)
_LENGTH_STEPS = (-0.9, -0.45, 0.45, 0.9)
_MOST_MODES = 6
_LEAST_SHARE = 0.005
_DIFFERENCE = 1e-3


@dataclass(frozen=True, eq=False)
class Modes:
    """Laplace approximations, the heaviest first: means, lower Cholesky factors and log masses."""

    means: np.ndarray
    roots: np.ndarray
    log_masses: np.ndarray

    def log_mixture(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density of the mixture q, up to a constant, and its gradient."""
        inverses, peaks = self._whitened
        standard = inverses @ (point - self.means)[..., None]
        total, shares = _total_and_shares(peaks - (standard**2).sum(axis=(1, 2)) / 2)
        return total, -shares @ (inverses.mT @ standard)[..., 0]

    @cached_property
    def _whitened(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of each root, and the log-density of each term at its mean."""
        volumes = np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        return np.linalg.inv(self.roots), self.log_masses - volumes


def find_modes(posterior: Objective, start: np.ndarray, n_cells: int) -> Modes:
    """Climb from `start`, and from shorter and longer lengths than those of each mode found."""
    modes_so_far: list[tuple[np.ndarray, np.ndarray, float]] = []
    starts, explored = [start], 0
    while starts:
        for guess in starts:
            optimum = climb(posterior, guess, n_cells)
            if not any(_is_within(optimum.logs, mean, root) for mean, root, _ in modes_so_far):
                root = _laplace_root(posterior, optimum.logs)
                modes_so_far.append(
                    (optimum.logs, root, optimum.height + np.log(root.diagonal()).sum())
                )
        least = max(mass for *_, mass in modes_so_far) + np.log(_LEAST_SHARE)
        while explored < len(modes_so_far) and modes_so_far[explored][2] < least:
            explored += 1
        more = (
            explored < len(modes_so_far)
            and sum(mass > least for *_, mass in modes_so_far) < _MOST_MODES
        )
        starts, explored = _neighbours(modes_so_far[explored][0]) if more else [], explored + 1
    heaviest = sorted((mode for mode in modes_so_far if mode[2] > least), key=lambda mode: -mode[2])
    return Modes(*map(np.array, zip(*heaviest[:_MOST_MODES], strict=True)))


def _neighbours(logs: np.ndarray) -> list[np.ndarray]:
    unit = np.eye(len(logs))
    # A longer length needs a larger standard deviation to fit the same shape.
    return [logs + step * (unit[k] + unit[k + 1]) for k in _KERNELS for step in _LENGTH_STEPS]


def _is_within(point: np.ndarray, mean: np.ndarray, root: np.ndarray) -> bool:
    return bool(np.linalg.norm(np.linalg.solve(root, point - mean)) < 1)


def _laplace_root(posterior: Objective, mode: np.ndarray) -> np.ndarray:
    steps = _DIFFERENCE * np.eye(len(mode))
    hessian = np.array([posterior(mode - step)[1] - posterior(mode + step)[1] for step in steps])
    values, vectors = np.linalg.eigh((hessian + hessian.T) / (4 * _DIFFERENCE))
    # The priors are narrower than this, so a flatter direction is a shoulder and no mode.
    return np.linalg.cholesky(vectors / np.maximum(values, 1.0) @ vectors.T)


@dataclass(frozen=True, eq=False)
class Folded:
    """A posterior with its modes laid on top of each other."""

    marginal: Marginal
    modes: Modes

    def density(self, standard: np.ndarray) -> tuple[float, np.ndarray]:
        """What the log-density of z has beyond that of a standard normal, and its gradient."""
        points = self.modes.means + self.modes.roots @ standard
        terms, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        for mode, point in enumerate(points):
            with suppress(np.linalg.LinAlgError):
                height, gradient = self.marginal.of_logs(point)
                mixture, mixture_gradient = self.modes.log_mixture(point)
                terms[mode] = self.modes.log_masses[mode] + height - mixture
                gradients[mode] = (gradient - mixture_gradient) @ self.modes.roots[mode]
        total, shares = _total_and_shares(terms)
        return total, shares @ gradients

    def unfold(
        self, standard: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Conditional, float]:
        """Given a draw of z: one of the logarithms, the effects' posterior there, and `density`."""
        points = self.modes.means + self.modes.roots @ standard
        terms, conditionals = np.full(len(points), -np.inf), {}
        for mode, point in enumerate(points):
            with suppress(np.linalg.LinAlgError):
                height, conditionals[mode] = self.marginal.at_logs(point)
                terms[mode] = (
                    self.modes.log_masses[mode] + height - self.modes.log_mixture(point)[0]
                )
        total, shares = _total_and_shares(terms)
        mode = int(rng.choice(len(points), p=shares))
        return points[mode], conditionals[mode], total


def _total_and_shares(terms: np.ndarray) -> tuple[float, np.ndarray]:
    """The logarithm of a sum, given those of its terms, and the share of each."""
    if not np.isfinite(terms).any():
        raise np.linalg.LinAlgError("The posterior cannot be computed at any mode.")
    total = float(np.logaddexp.reduce(terms))
    return total, np.exp(terms - total)
