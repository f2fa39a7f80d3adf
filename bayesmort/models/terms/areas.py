"""The posterior of the areas' own coefficients, given the common ones.

They are whitened, so an independent one has a prior precision of 1 and a spatial one that of the
field. Each area's independent coefficients are eliminated alone, and the spatial ones that remain
form a sparse system. So the cost grows little faster than the number of areas.
"""

from __future__ import annotations

import numpy as np

from bayesmort.models.terms.sparse_factor import SparseFactor
from bayesmort.models.terms.spatial import SpatialField


class AreaFactor:
    """A square root S of that posterior's covariance S S', as the products with S' and S.

    `information` is what the data add to each area's precision (area, coefficient, coefficient).
    The last `n_spatial` coefficients belong to the `field`.
    """

    def __init__(self, information: np.ndarray, n_spatial: int, field: SpatialField | None) -> None:
        self._information, self._field = information, field
        self._n_areas, self._n_spatial = len(information), n_spatial
        self._split = split = information.shape[-1] - n_spatial
        factor = np.linalg.cholesky(information[:, :split, :split] + np.eye(split))
        self._inverse = np.linalg.inv(factor)
        self._link = self._inverse @ information[:, :split, split:]
        self.log_determinant = 2 * float(np.log(factor.diagonal(axis1=1, axis2=2)).sum())
        if field is None:
            return
        remaining = information[:, split:, split:] - self._link.mT @ self._link
        self._sparse = SparseFactor(field.fronts, remaining)
        # The sums are held at zero by projecting their directions out.
        sums = np.kron(field.sums.T, np.eye(n_spatial)).reshape(self._n_areas, n_spatial, -1)
        self._held, triangle = np.linalg.qr(self._sparse.forward(sums))
        self.log_determinant += self._sparse.log_determinant - n_spatial * field.log_volume
        self.log_determinant += 2 * np.log(np.abs(triangle.diagonal())).sum()

    def forward(self, columns: np.ndarray) -> np.ndarray:
        """S' times columns (area, coefficient, column), as a matrix."""
        independent = self._inverse @ columns[:, : self._split]
        rows = independent.reshape(self._n_areas * self._split, columns.shape[-1])
        if self._field is None:
            return rows
        spatial = self._sparse.forward(columns[:, self._split :] - self._link.mT @ independent)
        return np.concatenate([rows, self._free(spatial)])

    def backward(self, columns: np.ndarray) -> np.ndarray:
        """S times a matrix, as (area, coefficient, column)."""
        count = self._n_areas * self._split
        independent = columns[:count].reshape(self._n_areas, self._split, columns.shape[-1])
        if self._field is None:
            return self._inverse.mT @ independent
        spatial = self._sparse.backward(self._free(columns[count:]))
        independent = self._inverse.mT @ (independent - self._link @ spatial)
        return np.concatenate([independent, spatial], axis=1)

    def penalised(self, columns: np.ndarray) -> np.ndarray:
        """The sum over areas of x P x' (coefficient, coefficient), for the prior precision P.

        It is right within the independent and within the spatial coefficients.
        """
        products = (columns @ columns.mT).sum(axis=0)
        if self._field is not None:
            spatial = columns[:, self._split :]
            pulled = self._field.precision @ spatial.reshape(self._n_areas, -1)
            within = slice(self._split, None)
            products[within, within] = (spatial @ pulled.reshape(spatial.shape).mT).sum(axis=0)
        return products

    def share_learnt(self) -> np.ndarray:
        """The sum over areas of information times covariance. Its trace counts parameters."""
        covariance = self._inverse.mT @ self._inverse
        if self._field is not None:
            held = self._sparse.backward(self._held)
            spatial = self._sparse.inverse_blocks() - held @ held.mT
            regression = -self._inverse.mT @ self._link
            between = regression @ spatial
            covariance = np.block(
                [[covariance + between @ regression.mT, between], [between.mT, spatial]]
            )
        return (self._information @ covariance).sum(axis=0)

    def _free(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._held @ (self._held.T @ columns)
