"""The Cholesky factor of Q (x) I + diag(M), for a sparse Q over areas and a block M for each.

The areas are put in groups, of which each touches only the one before and the one after. The matrix
is then block tridiagonal, so dense products give its factor and the diagonal of its inverse.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesmort.models.terms.dense import consecutive, inverse_of_lower

# Smaller groups would save less arithmetic than their calls cost.
_FEWEST_AREAS = 8


def chained_groups(precision: sparse.csr_array) -> list[np.ndarray]:
    """The areas in groups, such that neighbours are in the same group or in adjacent ones."""
    order = csgraph.reverse_cuthill_mckee(precision, symmetric_mode=True)
    ordered = precision[order][:, order]
    reach = np.maximum.accumulate(np.maximum.reduceat(ordered.indices, ordered.indptr[:-1]))
    ends = [_FEWEST_AREAS]
    while ends[-1] < len(order):
        ends.append(max(reach[ends[-1] - 1] + 1, ends[-1] + _FEWEST_AREAS))
    return np.split(order, ends[:-1])


class BandedFactor:
    """R with R R' equal to that matrix. Its rows follow the areas, and its columns the groups."""

    def __init__(self, precision: sparse.csr_array, blocks: np.ndarray) -> None:
        self._groups, self._size = chained_groups(precision), blocks.shape[-1]
        self._rows = consecutive([len(group) * self._size for group in self._groups])
        self._inverses: list[np.ndarray] = []
        self._links: list[np.ndarray] = []
        self.log_determinant = 0.0
        identity, before = np.eye(self._size), self._groups[0][:0]
        for group in self._groups:
            rows, positions = precision[group], np.arange(len(group))
            link = np.kron(rows[:, before].toarray(), identity)
            link = link @ self._inverses[-1].T if self._inverses else link
            diagonal = np.kron(rows[:, group].toarray(), identity)
            self._by_area(diagonal)[positions, :, positions] += blocks[group]
            factor = np.linalg.cholesky(diagonal - link @ link.T)
            self.log_determinant += 2 * np.log(factor.diagonal()).sum()
            self._inverses.append(inverse_of_lower(factor))
            self._links.append(link)
            before = group

    def forward(self, columns: np.ndarray) -> np.ndarray:
        """R^-1 times columns (area, coefficient, column), as a matrix."""
        solved = np.empty((len(columns) * self._size, columns.shape[-1]))
        before = solved[:0]
        steps = zip(self._groups, self._rows, self._inverses, self._links, strict=True)
        for group, rows, inverse, link in steps:
            right = columns[group].reshape(len(inverse), -1)
            solved[rows] = before = inverse @ (right - link @ before)
        return solved

    def backward(self, columns: np.ndarray) -> np.ndarray:
        """R'^-1 times a matrix, as (area, coefficient, column)."""
        solved = np.empty((len(columns) // self._size, self._size, columns.shape[-1]))
        carried: np.ndarray | float = 0.0
        steps = zip(self._groups, self._rows, self._inverses, self._links, strict=True)
        for group, rows, inverse, link in reversed(list(steps)):
            values = inverse.T @ (columns[rows] - carried)
            solved[group] = values.reshape(len(group), self._size, -1)
            carried = link.T @ values
        return solved

    def inverse_blocks(self) -> np.ndarray:
        """Each area's block on the diagonal of the matrix' inverse."""
        blocks = np.empty((sum(map(len, self._groups)), self._size, self._size))
        carried: np.ndarray | float = 0.0
        steps = zip(self._groups, self._inverses, self._links, strict=True)
        for group, inverse, link in reversed(list(steps)):
            covariance = inverse.T @ (np.eye(len(inverse)) + carried) @ inverse
            positions = np.arange(len(group))
            blocks[group] = self._by_area(covariance)[positions, :, positions]
            carried = link.T @ covariance @ link
        return blocks

    def _by_area(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.reshape(-1, self._size, len(matrix) // self._size, self._size)
