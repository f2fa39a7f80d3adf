"""A field over areas in which neighbours are alike: the scaled intrinsic CAR model.

Each connected group of areas sums to zero and is scaled so that a typical area has a variance of 1.
An island is independent, with that variance (Freni-Sterrantino, Ventrucci and Rue, 2018).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from bayesmort.models.terms.dissection import Front, dissect

# On the precision's diagonal, so that it can be factorised before the sums are set to zero.
_JITTER = 1e-8


@dataclass(frozen=True, eq=False)
class SpatialField:
    """The same field in two forms.

    Attributes
    ----------
    root
        A dense F, such that F times standard normals is a draw.
    precision, sums
        A sparse precision, and the rows (group, area) whose products with a draw are zero.
    log_volume
        log det Q + log det(A Q^-1 A'), for that precision Q and those rows A.
    """

    root: np.ndarray
    precision: sparse.csr_array
    sums: np.ndarray
    log_volume: float

    @cached_property
    def fronts(self) -> list[Front]:
        return dissect(self.precision)


@lru_cache(maxsize=4)
def spatial_field(n_areas: int, pairs: tuple[tuple[int, int], ...]) -> SpatialField:
    """The field of areas numbered from 0. Each pair of neighbours stands once."""
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    one_way = sparse.coo_array((np.ones(len(first)), (first, second)), (n_areas, n_areas))
    laplacian = sparse.csr_array(csgraph.laplacian(one_way + one_way.T))
    n_groups, groups = csgraph.connected_components(one_way, directed=False)

    root, scaling, diagonal = np.eye(n_areas), np.ones(n_areas), np.ones(n_areas)
    sums, log_volume = [], 0.0
    for group in range(n_groups):
        areas = np.flatnonzero(groups == group)
        if len(areas) == 1:
            continue
        # The constant that is added gives the group's mean a variance, and centring removes it.
        factor = linalg.cholesky(laplacian[areas][:, areas].toarray() + 1 / len(areas))
        unscaled = linalg.lapack.dtrtri(factor)[0]
        unscaled -= unscaled.mean(axis=0)
        typical_variance = np.exp(np.log((unscaled**2).sum(axis=1)).mean())
        root[np.ix_(areas, areas)] = unscaled / np.sqrt(typical_variance)
        scaling[areas], diagonal[areas] = typical_variance, _JITTER
        sums.append((groups == group) / np.sqrt(len(areas)))
        log_volume += 2 * np.log(factor.diagonal()).sum()
        log_volume += (len(areas) - 1) * np.log(typical_variance)
    precision = sparse.diags_array(scaling) @ laplacian + sparse.diags_array(diagonal)
    return SpatialField(root, precision.tocsr(), np.reshape(sums, (-1, n_areas)), log_volume)
