"""The Cholesky factor of Q (x) I + diag(M), for a sparse Q over areas and a block M for each.

It is worked out a front of areas at a time, with dense products. The same fronts give the diagonal
of the inverse, which SciPy's sparse factors do not.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesmort.models.terms.dense import inverse_of_lower
from bayesmort.models.terms.dissection import Front


class SparseFactor:
    """R with R R' equal to that matrix, from the fronts of Q and the blocks."""

    def __init__(self, fronts: Sequence[Front], blocks: np.ndarray) -> None:
        self._fronts, (self._n_areas, self._size, _) = fronts, blocks.shape
        self._inverses: list[np.ndarray] = []
        self._links: list[np.ndarray] = []
        self.log_determinant = 0.0
        updates: dict[int, np.ndarray] = {}
        for number, front in enumerate(fronts):
            rows, within = np.kron(front.rows, np.eye(self._size)), np.arange(len(front.areas))
            split, width = rows.shape
            matrix = np.zeros((width, width))
            matrix[:, :split] = rows.T
            self._by_area(matrix)[within, :, within] += blocks[front.areas]
            for child, places in front.children.items():
                matrix[self._entries(places)] += updates.pop(child)
            factor = np.linalg.cholesky(matrix[:split, :split])
            inverse = inverse_of_lower(factor)
            link = matrix[split:, :split] @ inverse.T
            updates[number] = matrix[split:, split:] - link @ link.T
            self.log_determinant += 2 * np.log(factor.diagonal()).sum()
            self._inverses.append(inverse)
            self._links.append(link)

    def forward(self, columns: np.ndarray) -> np.ndarray:
        """R^-1 times columns (area, coefficient, column), as a matrix."""
        solved, shape = columns.copy(), columns.shape[1:]
        for front, inverse, link in zip(self._fronts, self._inverses, self._links, strict=True):
            values = inverse @ self._flat(solved[front.areas])
            solved[front.areas] = values.reshape(len(front.areas), *shape)
            solved[front.border] -= (link @ values).reshape(len(front.border), *shape)
        return self._flat(solved)

    def backward(self, columns: np.ndarray) -> np.ndarray:
        """R'^-1 times a matrix, as (area, coefficient, column)."""
        shape = self._size, columns.shape[-1]
        solved = columns.reshape(self._n_areas, *shape).copy()
        steps = zip(self._fronts, self._inverses, self._links, strict=True)
        for front, inverse, link in reversed(list(steps)):
            right = self._flat(solved[front.areas]) - link.T @ self._flat(solved[front.border])
            solved[front.areas] = (inverse.T @ right).reshape(len(front.areas), *shape)
        return solved

    def inverse_blocks(self) -> np.ndarray:
        """Each area's block on the diagonal of the matrix' inverse."""
        blocks = np.empty((self._n_areas, self._size, self._size))
        of_borders = {len(self._fronts) - 1: np.zeros((0, 0))}
        for number, front in reversed(list(enumerate(self._fronts))):
            inverse, of_border = self._inverses[number], of_borders.pop(number)
            regression = -self._links[number] @ inverse
            between = of_border @ regression
            of_areas = inverse.T @ inverse + regression.T @ between
            within = np.arange(len(front.areas))
            blocks[front.areas] = self._by_area(of_areas)[within, :, within]
            covariance = np.block([[of_areas, between.T], [between, of_border]])
            for child, places in front.children.items():
                of_borders[child] = covariance[self._entries(places)]
        return blocks

    def _entries(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows and columns of a front's matrix that belong to its areas at these places."""
        rows = (self._size * places[:, None] + np.arange(self._size)).ravel()
        return np.ix_(rows, rows)

    def _flat(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(len(columns) * self._size, columns.shape[-1])

    def _by_area(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.reshape(-1, self._size, len(matrix) // self._size, self._size)
