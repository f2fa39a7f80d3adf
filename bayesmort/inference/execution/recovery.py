"""Auxiliary variables worked back from the parameters that were computed from them.

Fits of format 1 were saved without them, and PyMC would draw a missing variable from its prior.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from pymc.distributions import transforms
from pytensor.graph.traversal import ancestors

from bayesmort.inference.execution.density import initial_values
from bayesmort.inference.execution.graphs import (
    evaluate_draws,
    free_values,
    labelled,
    rows_of,
    samples_of,
)
from bayesmort.inference.hints import Hints

_STEP = 1e-6
_ITERATIONS = 40
_TOLERANCE = 1e-8
_JACOBIAN_ENTRIES = 5_000_000


def recover(graph: Any, hints: Hints, draws: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """The free variables that the draws lack, and the names of those that are left as NaN."""
    known, count = free_values(graph, draws), draws.sizes["chain"] * draws.sizes["draw"]
    starts = dict(zip(graph.free_RVs, initial_values(graph, hints, transformed=False), strict=True))
    missing = [variable for variable in graph.free_RVs if variable not in known]
    targets = {v: set(ancestors([v], graph.free_RVs)) for v in graph.deterministics}
    targets = {v: parents for v, parents in targets.items() if v.name in draws}

    def unknowns(target: Any) -> set[Any]:
        return targets[target].intersection(missing).difference(known)

    tried: list[set[Any]] = [set()]
    while untried := [unknown for unknown in map(unknowns, targets) if unknown not in tried]:
        tried.append(wanted := min(untried, key=len))
        # Deviations and correlations, for one, determine their variables only together.
        group = [target for target in targets if set() < unknowns(target) <= wanted]
        values = {target: rows_of(graph, draws, target.name) for target in group}
        known |= _solve(graph, values, {v: starts[v] for v in missing if v in wanted}, known)
    arrays = {v.name: known.get(v, np.full((count, *starts[v].shape), np.nan)) for v in missing}
    return labelled(graph, arrays, samples_of(draws)), [v.name for v in missing if v not in known]


def _solve(
    graph: Any, targets: Mapping[Any, Any], starts: Mapping[Any, Any], known: Mapping[Any, Any]
) -> dict[Any, np.ndarray]:
    """The unknowns at which the targets have their values, by Gauss-Newton; none if not unique."""
    sizes = [start.size for start in starts.values()]
    size, values = sum(sizes), _side_by_side(targets.values())
    tolerance = _TOLERANCE * max(np.abs(values).max(), 1e-8)
    # Positive variables are solved for on the log scale.
    positive = np.repeat([graph.rvs_to_transforms[v] is transforms.log for v in starts], sizes)

    def unknowns(points: np.ndarray) -> dict[Any, np.ndarray]:
        natural = np.exp(points, out=points.copy(), where=positive)
        parts = zip(starts.items(), np.split(natural, np.cumsum(sizes)[:-1], axis=1), strict=True)
        return {v: part.reshape(len(points), *start.shape) for (v, start), part in parts}

    def image(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        inputs = {v: array[rows] for v, array in known.items()} | unknowns(points)
        return _side_by_side(evaluate_draws(list(targets), inputs))

    def jacobians(rows: np.ndarray) -> np.ndarray:
        """(row, unknown, element)"""
        moved = points[rows, None] + _STEP * np.eye(size + 1, size, -1)
        images = image(moved.reshape(-1, size), rows.repeat(size + 1))
        images = images.reshape(len(rows), size + 1, -1)
        return (images[:, 1:] - images[:, :1]) / _STEP

    start = np.concatenate([start.ravel() for start in starts.values()])
    points = np.tile(np.log(start, out=start, where=positive), (len(values), 1))
    everything = np.arange(len(values))
    with suppress(np.linalg.LinAlgError):
        first = jacobians(everything[:1])[0]
        if first.shape[1] != values.shape[1] or np.linalg.matrix_rank(first, rtol=1e-7) < size:
            return {}
        # Most maps are the same linear one at every draw, so that one inverse serves them all.
        for _ in range(0 if positive.any() else 2):
            points += (values - image(points, everything)) @ np.linalg.pinv(first)
        for _ in range(_ITERATIONS):
            residuals = values - image(points, everything)
            unsolved = np.flatnonzero(~(np.abs(residuals).max(axis=1) <= tolerance))
            if not unsolved.size:
                return unknowns(points)
            blocks = min(math.ceil(len(unsolved) * first.size / _JACOBIAN_ENTRIES), len(unsolved))
            for rows in np.array_split(unsolved, blocks):
                array = jacobians(rows)
                steps = np.linalg.solve(array @ array.mT, array @ residuals[rows, :, None])[..., 0]
                longest = np.abs(steps * positive).max(axis=1, keepdims=True)
                points[rows] += steps / np.maximum(2 * longest, 1)
    return {}


def _side_by_side(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.hstack([array.reshape(len(array), -1) for array in arrays])
