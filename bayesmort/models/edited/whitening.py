"""A change of variables under which non-centred Gaussian effects are quick to sample.

An effect is often written as f = mean + L z, with z standard normal and L a function of standard
deviations and length scales. Where the data pin f down, z must follow every move of L, along a
thin and curved ridge. With the log-likelihood expanded as b'f - f'G f / 2, z given L is normal with
the precision I + L'G L = R R', so u = R'z - R^-1 L'(b - G mean) is standard normal whatever L is.
The map from u to z is exact, so a poor expansion costs time and never changes the posterior.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.fgraph import clone_model
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy import linalg

from bayesmort.inference.execution.compilation import evaluate
from bayesmort.inference.execution.density import initial_values
from bayesmort.inference.hints import Hints

WHITENED = "whitened_"
# Each gradient factorises a matrix of this many rows at most.
_MOST_VALUES = 600
_NEWTON_STEPS = 3
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class _Effect:
    """A named effect, and the standard normals whose first use it is."""

    variable: Any
    normals: list[Any]
    shapes: list[tuple[int, ...]]

    @property
    def n_normals(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def split(self, values: Any) -> dict[Any, Any]:
        """Each normal's part of values whose last axis holds them all."""
        parts, first = {}, 0
        leading = values.type.shape[:-1] if hasattr(values, "type") else values.shape[:-1]
        for normal, shape in zip(self.normals, self.shapes, strict=True):
            end = first + int(np.prod(shape))
            parts[normal] = values[..., first:end].reshape((*leading, *shape))
            first = end
        return parts


def whitened(graph: Any, hints: Hints) -> tuple[Any, Hints]:
    """A graph with the same posterior, in which those standard normals are computed from u."""
    graph = clone_model(graph)
    start = dict(zip(graph.free_RVs, initial_values(graph, hints, transformed=False), strict=True))
    effects = _effects(graph, start)
    if not effects:
        return graph, hints
    means, roots = _linear_parts(effects)
    curvature, score = _expansion(graph, effects, means, roots, start)
    with graph:
        normals = _from_whitened(means, roots, curvature, score, start)
    values: dict[Any, Any] = {}
    for effect, part in zip(effects, normals, strict=True):
        values |= effect.split(part)
    names = {normal.name for normal in values}
    kept = {name: value for name, value in hints.start.items() if name not in names}
    return pm.do(graph, values), replace(hints, start=kept)


def _is_standard_normal(variable: Any, graph: Any) -> bool:
    node = variable.owner
    if not isinstance(node.op, pt.random.basic.NormalRV) or not variable.ndim:
        return False
    parameters = node.op.dist_params(node)
    # A chosen prior that happens to be standard is no non-centred effect.
    if "prior" in vars(variable.tag) or set(ancestors(parameters)) & set(graph.free_RVs):
        return False
    mean, sd = evaluate(parameters, {})
    return bool((mean == 0).all() and (sd == 1).all())


def _effects(graph: Any, start: dict[Any, np.ndarray]) -> list[_Effect]:
    """Those of moderate size that depend on other variables besides their standard normals."""
    unused = [v for v in graph.free_RVs if _is_standard_normal(v, graph)]
    others = set(graph.free_RVs) - set(unused)
    effects, room = [], _MOST_VALUES
    upstream = {variable: set(ancestors([variable])) for variable in graph.deterministics}
    for variable, parents in sorted(upstream.items(), key=lambda pair: len(pair[1])):
        normals = [normal for normal in unused if normal in parents]
        unused = [normal for normal in unused if normal not in parents]
        if not normals or not parents & others:
            continue
        effect = _Effect(variable, normals, [start[normal].shape for normal in normals])
        is_small = effect.n_normals <= room and _at([variable], start)[0].size <= _MOST_VALUES
        if is_small and _has_moving_root(effect, start):
            effects.append(effect)
            room -= effect.n_normals
    return effects


def _has_moving_root(effect: _Effect, start: dict[Any, np.ndarray]) -> bool:
    """Whether L depends on other variables. If not, the engine's own linear map does as well."""
    roots = _linear_parts([effect])[1]
    moved = {variable: 0.99 * values for variable, values in start.items()}
    return not np.allclose(_at(roots, start)[0], _at(roots, moved)[0], rtol=1e-6, atol=1e-12)


def _at(outputs: list[Any], point: dict[Any, np.ndarray]) -> list[np.ndarray]:
    inputs = {variable: variable.type() for variable in point}
    rewired = clone_replace(outputs, inputs)
    return evaluate(rewired, {inputs[v]: np.asarray(point[v], v.dtype) for v in point})


def _linear_parts(effects: list[_Effect]) -> tuple[list[Any], list[Any]]:
    """Each effect's mean and its L, as expressions of the other variables alone."""
    zeros: dict[Any, Any] = {}
    for effect in effects:
        zeros |= effect.split(pt.constant(np.zeros(effect.n_normals)))
    means, roots = [], []
    for effect in effects:
        # The first row gives the mean, and each other row the mean plus a column of L.
        units = pt.constant(np.eye(effect.n_normals + 1, effect.n_normals, -1))
        rows = vectorize_graph(effect.variable.ravel(), zeros | effect.split(units))
        means.append(rows[0])
        roots.append((rows[1:] - rows[0]).T)
    return means, roots


def _expansion(
    graph: Any,
    effects: list[_Effect],
    means: list[Any],
    roots: list[Any],
    start: dict[Any, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """G and b, where the effects are at their mode given the other variables' start."""
    mean = np.concatenate(_at(means, start))
    blocks = _at(roots, start)
    root, edges = linalg.block_diag(*blocks), np.cumsum([0, *map(len, blocks)])
    terms = [pm.logp(v, graph.rvs_to_values[v]).sum() for v in graph.observed_RVs]
    log_likelihood = pt.add(*terms, *(potential.sum() for potential in graph.potentials))
    joined = pt.dvector()
    pieces = {
        effect.variable: joined[first:end].reshape(_at([effect.variable], start)[0].shape)
        for effect, first, end in zip(effects, edges, edges[1:], strict=False)
    }
    fixed = {v: pt.constant(np.asarray(value, v.dtype)) for v, value in start.items()}
    in_effects = clone_replace(log_likelihood, pieces | fixed)
    gradient = pytensor.grad(in_effects, joined, disconnected_inputs="ignore")
    values = np.concatenate([each.ravel() for each in _at(list(pieces), start)])
    for _ in range(_NEWTON_STEPS):
        points = values + _DIFFERENCE * np.eye(len(values) + 1, len(values), -1)
        slopes = np.array([evaluate([gradient], {joined: point})[0] for point in points])
        differences = np.nan_to_num(slopes[0] - slopes[1:]) / _DIFFERENCE
        sizes, vectors = np.linalg.eigh((differences + differences.T) / 2)
        informed = differences.any(axis=0)
        curvature = vectors * np.abs(sizes) @ vectors.T * np.outer(informed, informed)
        score = np.nan_to_num(slopes[0]) + curvature @ values
        precision = np.eye(root.shape[1]) + root.T @ curvature @ root
        values = mean + root @ np.linalg.solve(precision, root.T @ (score - curvature @ mean))
    return curvature, score


def _from_whitened(
    means: list[Any],
    roots: list[Any],
    curvature: np.ndarray,
    score: np.ndarray,
    start: dict[Any, np.ndarray],
) -> list[Any]:
    """Add u and its density to the model in context, and return each effect's z."""
    blocks = _at(roots, start)
    informed = curvature.any(axis=0)
    # Normals that reach only cells without weight, as those of future years do, stay as they are.
    by_effect = np.split(informed, np.cumsum([len(block) for block in blocks])[:-1])
    rows = [np.flatnonzero(each) for each in by_effect]
    moved = [np.abs(block[each]).sum(axis=0) > 0 for block, each in zip(blocks, rows, strict=True)]
    used = [
        root[each][:, np.flatnonzero(columns)]
        for root, each, columns in zip(roots, rows, moved, strict=True)
    ]
    edges = np.cumsum([0, *map(len, rows)])

    def times_root(matrix: Any) -> Any:
        parts = zip(edges, edges[1:], used, strict=False)
        return pt.concatenate([matrix[..., a:b] @ root for a, b, root in parts], axis=-1)

    is_moved = np.concatenate(moved)
    count = int(is_moved.sum())
    curvature = pt.constant(curvature[np.ix_(informed, informed)])
    mean = pt.concatenate([each[row] for each, row in zip(means, rows, strict=True)])
    factor = pt.linalg.cholesky(np.eye(count) + times_root(times_root(curvature).T))
    pull = times_root(score[informed] - curvature @ mean)
    standard = pm.Flat(WHITENED, shape=len(is_moved))
    centred = pt.linalg.solve_triangular(factor, pull, lower=True) + standard[:count]
    solved = pt.linalg.solve_triangular(factor.T, centred, lower=False)
    normals = pt.concatenate([solved, standard[count:]])
    log_jacobian = -pt.log(pt.diagonal(factor)).sum()
    pm.Potential(f"{WHITENED}density_", pm.logp(pm.Normal.dist(), normals).sum() + log_jacobian)
    normals = normals[np.argsort(np.argsort(~is_moved, kind="stable"))]
    ends = np.cumsum([0, *map(len, moved)])
    return [pt.specify_shape(normals[first:end], end - first) for first, end in pairwise(ends)]
