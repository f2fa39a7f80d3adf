"""A few lives that stand in for a long list, without changing its expected payments.

Survival is smooth in the fraction of the age, so a polynomial through a few fixed fractions, the
nodes, gives it at any other. Lives on the same terms then need survival at the nodes alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmort.actuarial.pensions import TERMS, Streams
from bayesmort.actuarial.survival import LAST_AGE_FORCE, Blend, ForceTable, cumulative_hazard

# The most that the polynomial may change the chance of any payment.
_TOLERANCE = 1e-9
_MOST_NODES = 12
# So many cells of a matrix of couples take as long as one stream does.
_CELLS_FOR_A_STREAM = 100
_FEWEST_COUPLES = 200


@dataclass(frozen=True, eq=False)
class Couples:
    """Streams on two lives and the same terms, as `amounts` (first life, second life).

    `firsts` and `seconds` are pensions of 1 on those terms, on each of the model lives.
    """

    firsts: Streams
    seconds: Streams
    amounts: np.ndarray


def nodes_needed(table: ForceTable, lives: Blend) -> int | None:
    """How many ages within a year give survival at any other, by a polynomial through them.

    None if no few do. The bound is that of Chebyshev interpolation for exp(-a - b s).
    """
    if lives.rows.shape[1] > 2:
        return None
    younger, older = np.divmod(
        np.unique(lives.rows @ [len(table.forces[0]), 1]), len(table.forces[0])
    )
    last_age = cumulative_hazard(LAST_AGE_FORCE * table.is_last_age)
    spread = np.abs(last_age[:, older] - last_age[:, younger])
    least = np.empty_like(spread)
    for year, hazard in enumerate(cumulative_hazard(table.forces)):
        gaps = np.fmax.reduce(np.abs(hazard[older] - hazard[younger]), axis=-1)
        spread[year] += lives.rating.max() * gaps
        lowest = np.fmin.reduce(hazard, axis=-1)
        least[year] = lives.rating.min() * np.minimum(lowest[older], lowest[younger])
    for count in range(2, _MOST_NODES + 1):
        error = 2 * np.exp(-least) * (spread / 4) ** count / math.factorial(count)
        if not (error > _TOLERANCE).any():
            return count
    return None


def condensed(streams: Streams, n_nodes: int) -> list[Streams | Couples]:
    """What has the same expected payments as the streams, and takes less time."""
    terms = [getattr(streams, name) for name in TERMS]
    if len(streams.lives) == 1:
        (life,) = streams.lives
        kinds = _kinds(*terms, *life.rows.T, life.rating)
        is_common = np.bincount(kinds)[kinds] > n_nodes
        if not is_common.any():
            return [streams]
        common = streams[np.flatnonzero(is_common)]
        points, weights = _model_points(common, common.lives[0], kinds[is_common], n_nodes)
        rare = streams[np.flatnonzero(~is_common)]
        return [rare, replace(points, amount=common.amount @ weights)]
    if streams.is_guarantee:
        return [streams]
    kinds, is_left = _kinds(*terms), np.ones(len(streams), dtype=bool)
    parts: list[Streams | Couples] = []
    for kind in np.flatnonzero(np.bincount(kinds) >= _FEWEST_COUPLES):
        if couples := _couples(streams[np.flatnonzero(kinds == kind)], n_nodes):
            parts.append(couples)
            is_left[kinds == kind] = False
    return [*parts, streams[np.flatnonzero(is_left)]]


def _couples(streams: Streams, n_nodes: int) -> Couples | None:
    """None if the couples are too few or too varied to gain from it."""
    # With the lower row first, couples of two sexes fill a quarter of the matrix, whoever is paid.
    lives, count = Blend.join(streams.lives), len(streams)
    is_swapped = lives.rows[:count, 0] > lives.rows[count:, 0]
    sides = [lives[np.arange(count) + count * (is_swapped ^ second)] for second in (False, True)]
    (firsts, of_first), (seconds, of_second) = (
        _model_points(streams, side, _kinds(*side.rows.T, side.rating), n_nodes) for side in sides
    )
    if len(firsts) * len(seconds) / _CELLS_FOR_A_STREAM + len(firsts) + len(seconds) > count:
        return None
    return Couples(firsts, seconds, ((of_first.T * streams.amount) @ of_second).toarray())


def _kinds(*keys: np.ndarray) -> np.ndarray:
    """A number for each distinct combination, in their order."""
    return pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup().to_numpy()


def _model_points(
    streams: Streams, lives: Blend, kinds: np.ndarray, n_nodes: int
) -> tuple[Streams, sparse.csr_array]:
    """Pensions of 1 at the nodes of each kind of life, and their weights (life, model point)."""
    _, examples, kinds = np.unique(kinds, return_index=True, return_inverse=True)
    nodes = (1 + np.polynomial.chebyshev.chebpts1(n_nodes)) / 2
    chosen, fractions = np.repeat(examples, n_nodes), np.tile(nodes, len(examples))
    # At a whole age both rows are the same, so any shares do.
    at_nodes = replace(lives[chosen], shares=np.column_stack([1 - fractions, fractions]))
    weights = _lagrange_weights(lives.shares[:, 1], nodes)
    columns = n_nodes * kinds[:, None] + np.arange(n_nodes)
    matrix = sparse.csr_array(
        (weights.ravel(), columns.ravel(), np.arange(0, weights.size + 1, n_nodes))
    )
    return replace(streams[chosen], amount=np.ones(len(chosen)), lives=(at_nodes,)), matrix


def _lagrange_weights(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The weight (point, node) of each node's value in the polynomial through them all."""
    basis = np.polynomial.chebyshev.chebvander
    degree = len(nodes) - 1
    return basis(2 * points - 1, degree) @ np.linalg.inv(basis(2 * nodes - 1, degree))
