"""Splitting a pool's density into its common variables and those of each population."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesmort.inference.geometry.curvature import LogDensity
from bayesmort.inference.geometry.nested import Nested
from bayesmort.inference.geometry.search import find_transport
from bayesmort.inference.geometry.transport import Transport

# Up to this many variables, one dense transport is cheap, and follows the posterior more closely.
_DENSE_SIZE = 600
# A variable is common if it interacts with this many times as many as the median one does.
_COMMON_REACH = 2.0
# Smaller groups, such as the drift and the scale of a common index, count as common.
_SMALLEST_PART = 10
_FEWEST_PARTS = 3
# Of finite differences.
_STEP = 1e-6


def find_parts(density: LogDensity, start: np.ndarray) -> list[np.ndarray]:
    """The common positions, then groups that are independent given them; none if it is no gain."""
    if len(start) <= _DENSE_SIZE:
        return []
    # Off the start, where a zero in one factor of a product would hide the other.
    point = start + 1e-3 * np.cos(np.arange(len(start)) ** 2)
    gradient, rows = density(point)[1], []
    for position in range(len(start)):
        moved = point.copy()
        moved[position] += 1e-2
        rows.append(sparse.csr_array(density(moved)[1][None] != gradient))
    links = sparse.vstack(rows, format="csr")
    reach = (links + links.T).sum(axis=1)
    local = np.flatnonzero(reach <= _COMMON_REACH * np.median(reach))
    count, labels = csgraph.connected_components(links[local][:, local], directed=False)
    groups = [local[labels == label] for label in range(count)]
    groups = [group for group in groups if len(group) >= _SMALLEST_PART]
    if len(groups) < _FEWEST_PARTS:
        return []
    common = np.setdiff1d(np.arange(len(start)), np.concatenate(groups))
    return [common, *groups] if len(common) else []


def find_nested(
    density: LogDensity, start: np.ndarray, scales: np.ndarray, positions: list[np.ndarray]
) -> tuple[Nested, bool]:
    """The map that standardises each part given the common one, and whether the search settled."""
    centre, settled, (common, *groups) = start.copy(), True, positions

    def standardise(local: np.ndarray, moves: np.ndarray | None, averaged: bool) -> Transport:
        nonlocal centre, settled
        part = _Part(density, centre, local, moves)
        own_scales = np.flatnonzero(np.isin(local, scales))
        transport, at_mode = find_transport(part, centre[local], own_scales, averaged=averaged)
        centre, settled = part.whole(transport.centre), settled and at_mode
        return transport

    # The first round only brings every part near its centre.
    for last in (False, True):
        settled = True
        parts = [standardise(group, None, last) for group in groups]
        coupling = _coupling(density, centre, common, groups, parts)
        before = centre[common]
        shared = standardise(common, coupling, last)
    shift = (shared.centre - before) @ coupling
    moved = [
        part._replace(centre=part.centre + shift[group])
        for part, group in zip(parts, groups, strict=True)
    ]
    return Nested([shared, *moved], positions, coupling), settled


class _Part:
    """The density of some positions. The others are held, or follow them by `coupling`."""

    def __init__(
        self,
        density: LogDensity,
        origin: np.ndarray,
        positions: np.ndarray,
        coupling: np.ndarray | None,
    ) -> None:
        self._density, self._origin = density, origin
        self._positions, self._coupling = positions, coupling

    def whole(self, part_values: np.ndarray) -> np.ndarray:
        point = self._origin.copy()
        if self._coupling is not None:
            point += (part_values - point[self._positions]) @ self._coupling
        point[self._positions] = part_values
        return point

    def __call__(self, part_values: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._density(self.whole(part_values))
        followed = 0.0 if self._coupling is None else self._coupling @ gradient
        return value, gradient[self._positions] + followed


def _coupling(
    density: LogDensity,
    centre: np.ndarray,
    common: np.ndarray,
    groups: list[np.ndarray],
    parts: list[Transport],
) -> np.ndarray:
    """How each group's effects move, at their mode, with each common variable."""
    points = np.tile(centre, (len(common), 1))
    points[np.arange(len(common)), common] += _STEP
    changes = np.array([density(point)[1] for point in points]) - density(centre)[1]
    coupling = np.zeros(points.shape)
    for group, part in zip(groups, parts, strict=True):
        effects = group[part.effects]
        coupling[:, effects] = changes[:, effects] @ part.whitening @ part.whitening.T
    return coupling / _STEP
