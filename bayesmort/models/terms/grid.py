"""The design Z that terms with at most one axis have on the cells of one population."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesmort.models.terms.dense import consecutive
from bayesmort.models.terms.term import Term


class GridDesign:
    """Each cell takes one value of each term, so Z is a position and a loading (term, cell)."""

    def __init__(self, terms: Sequence[Term], shape: tuple[int, ...]) -> None:
        self.blocks = consecutive([len(term.axes[0].labels) if term.axes else 1 for term in terms])
        self.size, self._shape = self.blocks[-1].stop, shape
        positions, loadings = [], []
        for term, block in zip(terms, self.blocks, strict=True):
            index = term.axes[0].index if term.axes else 0
            positions.append(np.broadcast_to(block.start + index, shape).ravel())
            profile = 1.0 if term.profile is None else term.profile
            loadings.append(np.broadcast_to(profile, shape).ravel())
        self._positions, self._loadings = np.array(positions), np.array(loadings)

    def predict(self, values: np.ndarray) -> np.ndarray:
        """Z u, on the grid."""
        return (values[self._positions] * self._loadings).sum(axis=0).reshape(self._shape)

    def collect(self, cells: np.ndarray) -> np.ndarray:
        """Z' x, for x on the grid."""
        loaded = self._loadings * cells.ravel()
        return np.bincount(self._positions.ravel(), loaded.ravel(), self.size)

    def gram(self, cells: np.ndarray) -> np.ndarray:
        """Z' diag(x) Z, for x on the grid."""
        entries, products = self._pairs
        half = np.bincount(entries.ravel(), (products * cells.ravel()).ravel(), self.size**2)
        half = half.reshape(self.size, self.size)
        return half + half.T

    def cell_variances(self, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of Z C Z', on the grid."""
        entries, products = self._pairs
        return 2 * np.einsum("pc,pc->c", covariance.take(entries), products).reshape(self._shape)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of terms and each cell: its flat place in Z'Z, and half its share there."""
        first, second = np.triu_indices(len(self.blocks))
        products = self._loadings[first] * self._loadings[second]
        products[first == second] /= 2
        return self._positions[first] * self.size + self._positions[second], products
