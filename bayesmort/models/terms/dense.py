"""The posterior of Gaussian coefficients that are few enough for dense matrices.

The coefficients u have the prior covariance K = L L', and the data add h'u - u'Hu / 2 to the
log-density. Everything follows from I + L'HL, so K may be singular and is never inverted.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np
from scipy import linalg

# What a covariance has left below this share of its largest variance is rounding error.
_ROUNDING = 1e-14


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """Where blocks of these sizes lie, one after another."""
    return [slice(first, end) for first, end in pairwise(accumulate(sizes, initial=0))]


def inverse_of_lower(factor: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(factor, lower=1)[0] if factor.size else factor


def _solve(factor: np.ndarray, columns: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    # LAPACK itself, since SciPy's checks would take longer than the work.
    if not columns.size:
        return columns
    return linalg.lapack.dtrtrs(factor, columns, lower=1, trans=int(transposed))[0]


@lru_cache(maxsize=16)
def _lower_triangle(size: int) -> np.ndarray:
    return np.tri(size)


def thin_root(covariance: np.ndarray) -> np.ndarray:
    """L with L L' equal to a covariance to rounding, and as few columns as that takes.

    Rounding decides between pivots that tie, so a seed's draws through it differ by processor.
    """
    tolerance = _ROUNDING * covariance.diagonal().max()
    factor, order, rank, _ = linalg.lapack.dpstrf(covariance, tol=tolerance, lower=1)
    root = np.empty((len(covariance), rank))
    root[order - 1] = factor[:, :rank] * _lower_triangle(len(factor))[:, :rank]
    return root


class DensePosterior:
    """From the information H, the score h, and the blocks on the diagonal of L.

    The last `n_flat` columns of L have a flat prior in place of a standard normal one. The marginal
    density and its derivatives are then maximised over them.
    """

    def __init__(
        self,
        information: np.ndarray,
        score: np.ndarray,
        roots: Sequence[np.ndarray],
        n_flat: int = 0,
    ) -> None:
        self._information, self._score, self._roots = information, score, roots
        self.blocks = consecutive([len(root) for root in roots])
        self._columns = consecutive([root.shape[1] for root in roots])
        self._information_root = self._times_root(information)
        precision = self._times_root(self._information_root.T)
        self.rank = len(precision)
        self._n_proper = self.rank - n_flat
        precision.flat[: self._n_proper * self.rank : self.rank + 1] += 1
        self._factor, failed = linalg.lapack.dpotrf(precision, lower=1)
        if failed:
            raise np.linalg.LinAlgError("The posterior precision is not positive definite.")
        self._whitened = _solve(self._factor, self._times_root(score))

    @property
    def log_determinant(self) -> float:
        """That of I + L'HL."""
        return 2 * float(np.log(self._factor.diagonal()[: self._n_proper]).sum())

    @property
    def log_volume(self) -> float:
        """The logarithm of the prior mean of exp(h'u - u'Hu / 2)."""
        return float(self._whitened @ self._whitened - self.log_determinant) / 2

    @property
    def penalty(self) -> float:
        """u'K^-1 u at the mean."""
        proper = self._standard_mean[: self._n_proper]
        return float(proper @ proper)

    @cached_property
    def mean(self) -> np.ndarray:
        return self._root_times(self._standard_mean)

    @cached_property
    def spread(self) -> np.ndarray:
        """A square root of the posterior covariance."""
        return self._root_times(self._inverse_factor.T)

    @property
    def proper_spread(self) -> np.ndarray:
        """The same with the flat coefficients taken as known."""
        return self.spread[:, : self._n_proper]

    @property
    def effective_size(self) -> float:
        """The trace of H C, which counts the coefficients that the data determine."""
        inverse = self._inverse_factor[: self._n_proper]
        return self._n_proper - float(np.einsum("ij,ij", inverse, inverse))

    @cached_property
    def weights(self) -> np.ndarray:
        """K^-1 times the mean."""
        return self._score - self._information @ self.mean

    def deviations(self, normals: np.ndarray) -> np.ndarray:
        """Turn columns of standard normals into departures from the mean."""
        return self._root_times(_solve(self._factor, normals, transposed=True))

    def precision_gained(self, block: slice) -> np.ndarray:
        """H - H C H on a block, for the posterior covariance C.

        The derivative of `log_volume` by that block of K is (r r' - this) / 2, with r the weights.
        """
        explained = self._information_root[block] @ self._inverse_factor[: self._n_proper].T
        return self._information[block, block] - explained @ explained.T

    @cached_property
    def _standard_mean(self) -> np.ndarray:
        return _solve(self._factor, self._whitened, transposed=True)

    @cached_property
    def _inverse_factor(self) -> np.ndarray:
        return inverse_of_lower(self._factor)

    def _times_root(self, matrix: np.ndarray) -> np.ndarray:
        pairs = zip(self.blocks, self._roots, strict=True)
        columns = [matrix[..., block] @ root for block, root in pairs]
        return np.concatenate([matrix[..., :0], *columns], axis=-1)

    def _root_times(self, matrix: np.ndarray) -> np.ndarray:
        pairs = zip(self._columns, self._roots, strict=True)
        rows = [root @ matrix[block] for block, root in pairs]
        return np.concatenate([matrix[:0], *rows])
