"""The normal approximation to the effects given their scales.

In whitened coordinates the effects have precision I and mean 0 at the reference scales. A prior's
precision is a sum of terms, each of which a move s of the log scales multiplies by
r = exp(-2 powers s). With c = r - 1, the precision becomes P = I + sum c_j A_j and the mean
P^-1 sum c_j g_j. A term's precision A and its gradient g are measured by doubling the term.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from bayesmort.inference.geometry.curvature import LogDensity, precision_along
from bayesmort.inference.geometry.transport import Transport

# One scale or two, by number, and the effects whose prior they set.
Block = tuple[list[int], np.ndarray]

# The priors cannot hold all the precision, or large scales would leave none.
_LARGEST_SHARE = 0.9999
_NEGLIGIBLE_SHARE = 1e-7
# The mean is kept in a basis that spans its values at this many scales, to this many deviations.
_TRIALS_A_SCALE, _MOST_TRIALS, _MEAN_TOLERANCE = 20, 200, 0.006


def find_blocks(
    density: LogDensity, start: np.ndarray, effects: np.ndarray, scales: np.ndarray
) -> list[Block]:
    """Group the scales by the effects whose gradient depends on them."""
    # Off the start, since at its prior's mean an effect's gradient depends on no scale.
    point = start + 1e-3 * np.cos(np.arange(len(start)) ** 2)
    gradient = density(point)[1]
    blocks: list[Block] = []
    for number, scale in enumerate(scales):
        moved = density(point + 0.5 * (np.arange(len(start)) == scale))[1]
        reached = np.flatnonzero((moved != gradient)[effects])
        alone = [
            block_scales
            for block_scales, others in blocks
            if len(block_scales) == 1 and np.array_equal(others, reached)
        ]
        if alone:
            alone[0].append(number)
        else:
            blocks.append(([number], reached))
    return blocks


@dataclass(frozen=True, eq=False)
class Conditional:
    """The terms, in coordinates of which the first few move the blocks, each given the earlier."""

    density: LogDensity
    centre: np.ndarray
    effects: np.ndarray
    scales: np.ndarray
    whitening: np.ndarray
    edges: np.ndarray  # Block b has the coordinates from edges[b] to edges[b + 1].
    blocks: np.ndarray  # The block of each term.
    powers: np.ndarray  # (term, scale)
    factors: np.ndarray  # A_j = F F', where F is the columns whose `owners` are j.
    owners: np.ndarray
    gradients: np.ndarray  # (term, coordinate)

    def at(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Cholesky factor of the precision, and the mean, after a move of the log scales."""
        changes = np.expm1(-2 * self.powers @ move)
        added = (self.factors * changes[self.owners]) @ self.factors.T
        root = linalg.cholesky(np.eye(len(added)) + added, lower=True, check_finite=False)
        return root, linalg.cho_solve((root, True), changes @ self.gradients, check_finite=False)

    def marginal(self, move: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density of the scales with the effects integrated out, by Laplace's method."""
        point, (root, mean) = self.centre.copy(), self.at(move)
        point[self.scales] += move
        value, gradient = self.density(point)
        variances = (
            linalg.solve_triangular(root, self.factors, lower=True, check_finite=False) ** 2
        ).sum(axis=0)
        squares = np.bincount(self.owners, variances + (mean @ self.factors) ** 2, len(self.powers))
        by_log_ratio = (self.gradients @ mean - squares / 2) * np.exp(-2 * self.powers @ move)
        value += ((mean @ root) ** 2).sum() / 2 - np.log(root.diagonal()).sum()
        return value, gradient[self.scales] - 2 * by_log_ratio @ self.powers

    def moved(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the whitening to expect after a move."""
        (root, mean), centre, whitening = self.at(move), self.centre.copy(), self.whitening.copy()
        leading = whitening[:, : len(mean)]
        centre[self.scales] += move
        shifted = centre.copy()
        shifted[self.effects] += leading @ mean
        leading[:] = linalg.solve_triangular(root, leading.T, lower=True, check_finite=False).T
        # Far from the mode of the scales, the Gaussian approximation can overshoot.
        return max(centre, shifted, key=lambda point: self.density(point)[0]), whitening

    def transport(self, spread: np.ndarray) -> Transport:
        """The map for scales whose whitening is `spread`."""
        count, terms = len(self.scales), np.arange(len(self.powers))
        trials = np.random.default_rng(0).normal(
            0, 4, (min(_TRIALS_A_SCALE * count, _MOST_TRIALS), count)
        )
        means = np.array([self.at(move)[1] for move in np.clip(trials @ spread.T, -4, 4)])
        _, sizes, basis = np.linalg.svd(means, full_matrices=False)
        basis = basis[: 1 + (sizes > _MEAN_TOLERANCE * np.sqrt(len(means))).sum()]
        reduced = [basis @ self.factors[:, self.owners == term] for term in terms]

        shares = self.factors**2 @ (self.owners[:, None] == terms)
        regression = np.zeros((len(shares), len(shares)))
        for block, (start, end) in enumerate(pairwise(self.edges)):
            shares[start:end, self.blocks != block] = 0
            block_factors = self.factors[:, self.blocks[self.owners] == block]
            regression[start:end, :start] = block_factors[start:end] @ block_factors[:start].T
        regression /= np.maximum(shares.sum(axis=1, keepdims=True), _NEGLIGIBLE_SHARE)
        return Transport(
            self.centre,
            self.effects,
            self.scales,
            self.whitening,
            spread,
            self.powers,
            shares,
            regression,
            basis,
            np.array([(factor @ factor.T).ravel() for factor in reduced]),
            self.gradients @ basis.T,
            np.ones(len(self.centre)),
            np.zeros(len(self.centre)),
        )


def approximate_conditional(
    density: LogDensity,
    centre: np.ndarray,
    effects: np.ndarray,
    scales: np.ndarray,
    whitening: np.ndarray,
    blocks: list[Block],
) -> Conditional:
    """The approximation around a mode of the effects, at which `whitening` is exact."""
    rows, edges = np.zeros(0, dtype=int), [0]
    for _, reached in blocks:
        rows = np.append(rows, np.setdiff1d(reached, rows))
        edges.append(len(rows))
    whitening = whitening @ np.linalg.qr(whitening[rows].T, mode="complete")[0]
    leading = whitening[:, : len(rows)]
    numbers, powers, factors, gradients = [], [], [], []
    for number, (block_scales, reached) in enumerate(blocks):
        # Only the directions that move the reached effects depend on these scales.
        span = np.linalg.qr(leading[reached].T)[0]
        for term, precision, gradient in _terms(
            density, centre, effects, scales[block_scales], leading @ span
        ):
            values, vectors = np.linalg.eigh(precision)
            kept = values > _NEGLIGIBLE_SHARE
            numbers.append(number)
            powers.append(np.isin(scales, term))
            factors.append(span @ vectors[:, kept] * np.sqrt(values[kept]))
            gradients.append(span @ gradient)
    owners = np.repeat(np.arange(len(factors)), [factor.shape[1] for factor in factors])
    columns, by_term, block_of = np.hstack(factors), np.array(gradients), np.array(numbers)
    values, vectors = np.linalg.eigh(columns @ columns.T)
    # Where the likelihood curves upwards, the coordinates are whitened by the priors alone.
    shrink = vectors / np.sqrt(np.maximum(values / _LARGEST_SHARE, 1)) @ vectors.T
    by_coordinate = whitening.T, columns, by_term.T
    for array in by_coordinate:
        array[: len(rows)] = shrink @ array[: len(rows)]
    for number, (start, end) in enumerate(pairwise(edges)):
        # No basis is exact for several terms. This one tells the first apart from the others.
        signs = np.where(owners == numbers.index(number), 1, -1) * (block_of[owners] == number)
        rotation = np.linalg.eigh(columns[start:end] * signs @ columns[start:end].T)[1]
        for array in by_coordinate:
            array[start:end] = rotation.T @ array[start:end]
    return Conditional(
        density,
        centre.copy(),
        effects,
        scales,
        whitening,
        np.array(edges),
        block_of,
        np.array(powers, dtype=float),
        columns,
        owners,
        by_term,
    )


def _terms(
    density: LogDensity, centre: np.ndarray, effects: np.ndarray, own: np.ndarray, basis: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each term's scales, precision and gradient. The two scales of an AR(1) have three terms."""
    groups = [own] if len(own) == 1 else [own[:1], own[1:], own]
    unchanged = np.vstack([np.eye(basis.shape[1]), density(centre)[1][effects] @ basis])
    changes_by_group = np.empty((len(groups), *unchanged.shape))
    for doubled, change in zip(groups, changes_by_group, strict=True):
        tighter = centre.copy()
        tighter[doubled] -= np.log(2) / 2
        change[:] = np.vstack(precision_along(density, tighter, effects, basis)) - unchanged
    if len(own) == 2:
        changes_by_group[2] -= changes_by_group[0] + changes_by_group[1]
        changes_by_group[:2] -= changes_by_group[2]
    return [
        (group, term[:-1], term[-1]) for group, term in zip(groups, changes_by_group, strict=True)
    ]
