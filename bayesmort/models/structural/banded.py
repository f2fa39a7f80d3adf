"""The Cholesky factor of a block-banded matrix, at a cost linear in its length."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

LAGS = 3
# Years are merged into panels of about this many rows: smaller ones waste time in Python.
_PANEL_ROWS = 40


def cholesky(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The lower Cholesky factor, and the log-determinant of the matrix."""
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("A covariance matrix is not positive definite.")
    return root, 2 * np.log(root.diagonal()).sum()


def inverse_root(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse of that factor, and the log-determinant."""
    root, log_determinant = cholesky(matrix)
    return lapack.dtrtri(root, lower=True, overwrite_c=True)[0], log_determinant


class BandedCholesky:
    """L with L L' = M, where the block M[t, t - lag] is `band[lag, t]` for lags 0, 1 and 2."""

    def __init__(self, band: np.ndarray) -> None:
        _, self._length, self._size, _ = band.shape
        span = max(LAGS - 1, _PANEL_ROWS // self._size)
        count, rows = -(-self._length // span), span * self._size
        self._inside = np.arange(self._length) >= np.arange(LAGS)[:, None]
        lag, row = np.nonzero(self._inside)
        column, every = row - lag, slice(None)
        panel = row // span
        self._index = (panel, panel - column // span, row % span, every, column % span, every)
        self._layout = (count, 2, span, self._size, span, self._size)

        panels = np.zeros(self._layout)
        panels[self._index] = band[self._inside]
        panels = panels.reshape(count, 2, rows, rows)
        padding = np.arange(self._length * self._size - (count - 1) * rows, rows)
        panels[-1, 0, padding, padding] = 1.0
        self._inverse, self._below = panels[:, 0], panels[:, 1]
        self.log_determinant = 0.0
        for k in range(count):
            if k:
                self._below[k] = self._below[k] @ self._inverse[k - 1].T
                self._inverse[k] -= self._below[k] @ self._below[k].T
            self._inverse[k], log_determinant = inverse_root(self._inverse[k])
            self.log_determinant += log_determinant

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """L^-1 times columns (year, row of a block, column)."""
        result = np.empty(columns.shape)
        right_side, solved = self._as_panels(columns), self._as_panels(result)
        for k, panel in enumerate(right_side):
            rows = len(panel)
            left = panel - self._below[k, :rows] @ solved[k - 1] if k else panel
            np.matmul(self._inverse[k, :rows, :rows], left, out=solved[k])
        return result

    def finish_solve(self, whitened: np.ndarray) -> np.ndarray:
        """L'^-1 times the columns, which after `whiten` makes M^-1."""
        result = np.empty(whitened.shape)
        right_side, solved = self._as_panels(whitened), self._as_panels(result)
        for k in reversed(range(len(right_side))):
            left, rows = right_side[k], len(right_side[k])
            if k + 1 < len(right_side):
                left = left - self._below[k + 1, : len(solved[k + 1])].T @ solved[k + 1]
            np.matmul(self._inverse[k, :rows, :rows].T, left, out=solved[k])
        return result

    def inverse_band(self) -> np.ndarray:
        """The blocks of M^-1 where M has blocks, by Takahashi's recursion."""
        panels = np.zeros((len(self._inverse), 2, *self._inverse.shape[1:]))
        panels[:, 0] = self._inverse.mT @ self._inverse
        gains = self._below[1:] @ self._inverse[:-1]
        for k in reversed(range(len(gains))):
            panels[k + 1, 1] = -panels[k + 1, 0] @ gains[k]
            panels[k, 0] -= gains[k].T @ panels[k + 1, 1]
        band = np.zeros((LAGS, self._length, self._size, self._size))
        band[self._inside] = panels.reshape(self._layout)[self._index]
        return band

    def _as_panels(self, columns: np.ndarray) -> list[np.ndarray]:
        flat, rows = columns.reshape(-1, columns.shape[-1]), self._inverse.shape[1]
        return [flat[start : start + rows] for start in range(0, len(flat), rows)]
