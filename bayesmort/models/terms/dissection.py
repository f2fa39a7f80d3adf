"""An order in which areas are eliminated cheaply: nested dissection (George, 1973).

A line of areas cuts the map in two, each half is cut again, and so on. The pieces are eliminated
before the lines between them, so a piece only ever touches the few areas on its border.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Cutting smaller pieces would save less arithmetic than their calls cost.
_LARGEST_PIECE = 12
_TRIED_CUTS = 4


class Front(NamedTuple):
    """Areas that are eliminated together, and the later ones that they then touch.

    `rows` are theirs in the precision, with columns for them and then for the border. `children`
    has the number of each front that they separate, and where its border lies in those columns.
    """

    areas: np.ndarray
    border: np.ndarray
    rows: np.ndarray
    children: dict[int, np.ndarray]


def dissect(precision: sparse.csr_array) -> list[Front]:
    """The fronts in the order of elimination."""
    fronts: list[Front] = []
    adjacent = abs(precision)

    def add(piece: np.ndarray) -> int:
        line, halves = piece, []
        if len(piece) > _LARGEST_PIECE:
            line, *halves = (piece[part] for part in _cut(adjacent[piece][:, piece]))
        children = [add(half) for half in halves if len(half)]
        border = np.setdiff1d(adjacent[piece].indices, piece)
        members = np.concatenate([line, border])
        order = np.argsort(members)
        places = {
            child: order[np.searchsorted(members[order], fronts[child].border)]
            for child in children
        }
        fronts.append(Front(line, border, precision[line][:, members].toarray(), places))
        return len(fronts) - 1

    add(np.arange(precision.shape[0]))
    return fronts


def _cut(adjacent: sparse.csr_array) -> tuple[np.ndarray, ...]:
    """Masks of a short line and of the two halves, cut midway between areas that are far apart."""
    count = adjacent.shape[0]

    def steps_from(area: np.intp | int) -> np.ndarray:
        return np.minimum(csgraph.dijkstra(adjacent, unweighted=True, indices=area), count)

    cuts, nearest = [], steps_from(0)
    for _ in range(_TRIED_CUTS):
        first = steps_from(nearest.argmax())
        second = steps_from(first.argmax())
        nearest = np.minimum(nearest, np.minimum(first, second))
        order = np.lexsort((first, first - second))
        is_far = np.isin(np.arange(count), order[count // 2 :])
        line = ~is_far & (adjacent @ is_far > 0)
        # Halves that do not touch need no line, but a front needs an area.
        line[order[0]] |= not line.any()
        cuts.append((line, ~is_far & ~line, is_far))
    return min(cuts, key=lambda cut: int(cut[0].sum()))
