"""Newton's method on all the effects at once.

Every effect belongs to one age, one year or one cohort, so each block of the information matrix is
either diagonal or a rearranged copy of the grid, and no design matrix is ever formed. A covariate's
coefficient belongs to all cells, and its block is a row of totals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from bayesmort.errors import FitError
from bayesmort.models.gapc.likelihood import Counts
from bayesmort.models.gapc.structure import Effects, Structure
from bayesmort.processes.autoregression import polynomials
from bayesmort.processes.graph import complement

_MAX_ITERATIONS = 150
# A step that promises less log-likelihood than this is the last: convergence is quadratic.
_LAST_GAIN = 1e-5
# If so small a gain still moves the predictor or a term this far, the maximum is at infinity.
_NO_GAIN, _LONG_STEP = 1e-7, 0.02
# A pivot of the equilibrated information matrix below this is a direction with no information.
_SINGULAR = 1e-11


class _Block(NamedTuple):
    """A vector of parameters, and the derivative of each cell's predictor by its own element."""

    name: str
    row: int | None
    axis: str
    derivative: Any
    span: slice


class Step(NamedTuple):
    blocks: list[_Block]
    change: np.ndarray
    gain: float
    n_parameters: int
    singular: bool

    def taken(self, effects: Effects, fraction: float = 1.0) -> Effects:
        moved = {block.name: getattr(effects, block.name).copy() for block in self.blocks}
        for block in self.blocks:
            moved[block.name][block.row] += fraction * self.change[block.span]
        return replace(effects, **moved)


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a search ended. `status` is "converged", "singular", "unbounded" or "unfinished"."""

    effects: Effects
    log_likelihood: float
    status: str
    n_parameters: int


def maximise(
    structure: Structure, counts: Counts, effects: Effects, iterations: int = _MAX_ITERATIONS
) -> Solution:
    """Climb from `effects`, which must meet any constraint that restricts the fit."""
    predictor = structure.predictor(effects)
    value, status = counts.log_likelihood(predictor), "unfinished"
    rivals = structure.loading is not None or len(structure.covariates) > 0
    curved = rivals and (any(structure.free) or structure.free_loading)
    for _ in range(iterations):
        step = newton_step(structure, effects, *counts.derivatives(predictor))
        if step.gain < _LAST_GAIN:
            last = step.taken(effects)
            moves = [(structure.predictor(last) - predictor)[counts.weights > 0]]
            moves.append((last.gamma - effects.gamma) * np.abs(effects.loading).max())
            if np.abs(np.concatenate(moves)).max() < _LONG_STEP:
                effects, value = last, value + step.gain
                status = "singular" if step.singular else "converged"
                break
            if step.gain < _NO_GAIN:
                status = "unbounded"
                break
        accepted = _search(structure, counts, effects, value, step, curved)
        if accepted is None:
            break
        effects, predictor, value = accepted
    return Solution(effects, value, status, step.n_parameters)


def _search(
    structure: Structure, counts: Counts, effects: Effects, value: float, step: Step, curved: bool
) -> tuple[Effects, np.ndarray, float] | None:
    """Shorten a step until it gains."""
    start = structure.predictor(effects) if curved else None
    for halvings in range(30):
        fraction = 0.5**halvings
        trial = step.taken(effects, fraction)
        predictor = structure.predictor(trial)
        reached = counts.log_likelihood(predictor)
        if start is not None and reached - value < 0.5 * fraction * step.gain:
            # Period and cohort trends trade places along a narrow, curved valley. A straight step
            # leaves it, and solving again for the effects that enter linearly comes back.
            score, information = counts.derivatives(start)
            score = score + information * (start - predictor)
            trial = newton_step(structure, trial, score, information, linear=True).taken(trial)
            predictor = structure.predictor(trial)
            reached = counts.log_likelihood(predictor)
        if reached > value:
            return trial, predictor, reached
    return None


def newton_step(
    structure: Structure,
    effects: Effects,
    score: np.ndarray,
    information: np.ndarray,
    *,
    linear: bool = False,
) -> Step:
    """The step for each cell's score and information. `linear` holds the age functions still."""
    blocks = _blocks(structure, effects, linear)
    gradient = np.concatenate([_total(structure, b.axis, score * b.derivative) for b in blocks])
    matrix = _information_matrix(structure, blocks, information)
    informed = matrix.diagonal() > 0
    scale = informed / np.sqrt(np.where(informed, matrix.diagonal(), 1.0))
    fixed = (_constraints(structure, effects, blocks, informed) * scale).T
    fixed = np.linalg.qr(fixed[:, fixed.any(axis=0)])[0]
    gradient *= scale
    gradient -= fixed @ (fixed.T @ gradient)

    factor = None
    if any(block.name in ("beta", "loading") for block in blocks):
        exact = matrix.copy()
        _add_curvature(exact, structure, blocks, score)
        factor = _factorise(exact, scale, fixed)
    ridge = 0.0
    if factor is None:
        # Gauss-Newton, which unlike the exact Hessian is never indefinite.
        for ridge in (0.0, 1e-9, 1e-5):
            if (factor := _factorise(matrix.copy(), scale, fixed, ridge)) is not None:
                break
        else:
            raise FitError(
                "The information matrix is not finite. Check the data for extreme rates."
            )
    change = lapack.dpotrs(factor, gradient, lower=True)[0]
    count = int(informed.sum()) - fixed.shape[1]
    return Step(blocks, change * scale, float(gradient @ change) / 2, count, ridge > 0)


def _blocks(structure: Structure, effects: Effects, linear: bool) -> list[_Block]:
    parts: list[tuple[str, int | None, str, Any]] = []
    if structure.has_alpha:
        parts.append(("alpha", None, "age", 1.0))
    if not linear:
        parts += [
            ("beta", i, "age", effects.kappa[i]) for i in np.flatnonzero(structure.free).tolist()
        ]
        if structure.free_loading:
            parts.append(("loading", None, "age", effects.gamma[structure.position]))
    parts += [("kappa", i, "year", beta[:, None]) for i, beta in enumerate(effects.beta)]
    if structure.loading is not None:
        parts.append(("gamma", None, "cohort", effects.loading[:, None]))
    parts += [("coefficients", i, "all", values) for i, values in enumerate(structure.covariates)]
    blocks, end = [], 0
    for part in parts:
        start, end = end, end + getattr(effects, part[0]).shape[-1]
        blocks.append(_Block(*part, slice(start, end)))
    return blocks


def _total(structure: Structure, axis: str, cells: np.ndarray) -> np.ndarray:
    if axis == "all":
        return cells.sum()[None]
    return structure.by_cohort(cells) if axis == "cohort" else cells.sum(axis=int(axis == "age"))


def _crossed(structure: Structure, first: str, second: str, cells: np.ndarray) -> np.ndarray:
    """The cells as a matrix between two different axes, in the order age, year, cohort, all."""
    if second == "all":
        return _total(structure, first, cells)[:, None]
    if second == "year":
        return cells
    n_rows, n_cohorts = cells.shape[first == "year"], structure.n_cohorts
    rows = np.arange(n_rows) if first == "year" else np.arange(n_rows)[:, None]
    places = (rows * n_cohorts + structure.position).ravel()
    return np.bincount(places, cells.ravel(), n_rows * n_cohorts).reshape(n_rows, n_cohorts)


def _information_matrix(
    structure: Structure, blocks: list[_Block], information: np.ndarray
) -> np.ndarray:
    """Its upper triangle."""
    matrix = np.zeros((blocks[-1].span.stop,) * 2)
    for first, second in combinations_with_replacement(blocks, 2):
        cells = information * (first.derivative * second.derivative)
        target = matrix[first.span, second.span]
        if first.axis == second.axis:
            np.fill_diagonal(target, _total(structure, first.axis, cells))
        else:
            target[:] = _crossed(structure, first.axis, second.axis, cells)
    return matrix


def _add_curvature(
    matrix: np.ndarray, structure: Structure, blocks: list[_Block], score: np.ndarray
) -> None:
    """Add what the products of two estimated effects contribute to the exact Hessian."""
    spans = {(block.name, block.row): block.span for block in blocks}
    for (name, row), span in spans.items():
        if name == "beta":
            matrix[span, spans["kappa", row]] -= score
        elif name == "loading":
            matrix[span, spans["gamma", None]] -= _crossed(structure, "age", "cohort", score)


def _constraints(
    structure: Structure, effects: Effects, blocks: list[_Block], informed: np.ndarray
) -> np.ndarray:
    """Rows to which a step must be orthogonal."""
    size = blocks[-1].span.stop
    rows = [np.zeros((0, size))]
    for block in blocks:
        length = block.span.stop - block.span.start
        if block.name == "beta":
            loadings = effects.beta
        elif block.name == "kappa":
            loadings = np.ones((int(structure.has_alpha), length))
        elif block.name == "gamma":
            loadings = polynomials(length, structure.cohort_constraints).T
        elif block.name == "loading":
            loadings = effects.loading[None]
            if structure.linear_loading:
                seen = informed[block.span]
                curves = complement(polynomials(length, 2)[seen]) @ np.eye(length)[seen]
                loadings = np.vstack([loadings, curves])
        else:
            continue
        rows.append(np.zeros((len(loadings), size)))
        rows[-1][:, block.span] = loadings
    return np.vstack(rows)


def _factorise(
    upper: np.ndarray, scale: np.ndarray, fixed: np.ndarray, ridge: float = 0.0
) -> np.ndarray | None:
    """Cholesky's factor of the scaled matrix, with the identity along the `fixed` directions."""
    upper *= scale
    upper *= scale[:, None]
    np.fill_diagonal(upper, 1 + ridge)
    # Transposed, it is a lower triangle in Fortran's order, which LAPACK can overwrite in place.
    matrix = upper.T
    if fixed.size:
        image = linalg.blas.dsymm(1.0, matrix, fixed, lower=True)
        image -= fixed @ (fixed.T @ image + np.eye(fixed.shape[1])) / 2
        matrix = linalg.blas.dsyr2k(-1.0, fixed, image, 1.0, matrix, lower=True, overwrite_c=True)
    factor, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
    return None if failed or factor.diagonal().min() ** 2 < _SINGULAR else factor
