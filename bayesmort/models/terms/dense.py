"""The posterior of Gaussian coefficients that are few enough for dense matrices.

The coefficients u have the prior covariance K = L L', and the data add h'u - u'Hu / 2 to the
log-density. Everything follows from I + L'HL, so K may be singular and is never inverted.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """Where blocks of these sizes lie, one after another."""
    return [slice(first, end) for first, end in pairwise(np.cumsum([0, *sizes]).tolist())]


def inverse_of_lower(factor: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(factor, lower=1)[0] if factor.size else factor


class DensePosterior:
    """From the information H, the score h, and the blocks on the diagonal of L."""

    def __init__(
        self, information: np.ndarray, score: np.ndarray, roots: Sequence[np.ndarray]
    ) -> None:
        self._information, self._score, self._roots = information, score, roots
        self.blocks = consecutive([len(root) for root in roots])
        precision = self._times_root(self._times_root(information).T)
        precision.flat[:: len(precision) + 1] += 1
        self._factor = np.linalg.cholesky(precision)
        self._whitened = linalg.solve_triangular(self._factor, self._times_root(score), lower=True)

    @property
    def log_volume(self) -> float:
        """The logarithm of the prior mean of exp(h'u - u'Hu / 2)."""
        return float(self._whitened @ self._whitened / 2 - np.log(self._factor.diagonal()).sum())

    @cached_property
    def mean(self) -> np.ndarray:
        return self.deviations(self._whitened)

    @cached_property
    def spread(self) -> np.ndarray:
        """A square root of the posterior covariance."""
        return self._root_times(inverse_of_lower(self._factor).T)

    @cached_property
    def weights(self) -> np.ndarray:
        """K^-1 times the mean."""
        return self._score - self._information @ self.mean

    def deviations(self, normals: np.ndarray) -> np.ndarray:
        """Turn columns of standard normals into departures from the mean."""
        whitened = linalg.solve_triangular(self._factor, normals, lower=True, trans="T")
        return self._root_times(whitened)

    def precision_gained(self, block: slice) -> np.ndarray:
        """H - H C H on a block, for the posterior covariance C.

        The derivative of `log_volume` by that block of K is (r r' - this) / 2, with r the weights.
        """
        explained = self._information[block] @ self.spread
        return self._information[block, block] - explained @ explained.T

    def _times_root(self, matrix: np.ndarray) -> np.ndarray:
        pairs = zip(self.blocks, self._roots, strict=True)
        columns = [matrix[..., block] @ root for block, root in pairs]
        return np.concatenate([matrix[..., :0], *columns], axis=-1)

    def _root_times(self, matrix: np.ndarray) -> np.ndarray:
        blocks = consecutive([root.shape[1] for root in self._roots])
        rows = [root @ matrix[block] for block, root in zip(blocks, self._roots, strict=True)]
        return np.concatenate([matrix[:0], *rows])
