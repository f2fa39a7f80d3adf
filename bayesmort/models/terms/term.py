"""A Gaussian term: which of its values each cell takes, and their prior.

A term's values lie on a grid of *strata*, such as regions, and *axes*, such as ages and years.
Along the axes their covariance is a sum of *parts*, each a squared scale times a kernel for every
axis. The levels of a stratum repeat that prior: independently, summing to zero, or as a spatial
field. The last axis may run on into future years, which is all that a forecast needs.

| To get | See |
|---|---|
| The marginal density, and the effects given the scales | `posterior` |
| The plain PyMC graph | `graph` |
| The forecast | `continuation` |
| The equations | `equations` |
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from bayesmort.models.terms.kernels import Fixed, Kernel, Values, length_parameter
from bayesmort.models.terms.spatial import SpatialField, spatial_field

# Added to a covariance's diagonal, as a share of its mean and at least, so that it has a factor.
NUGGET, _LEAST_NUGGET = 1e-11, 1e-16


@dataclass(frozen=True, eq=False)
class Stratum:
    """A way to divide the populations, such as by region.

    Attributes
    ----------
    dim, labels
        Its name and its levels.
    index
        Each population's position among the levels.
    centred
        Whether the values sum to zero over the levels.
    pairs
        Positions of neighbouring levels, if the values are a spatial field.
    """

    dim: str
    labels: np.ndarray
    index: np.ndarray
    centred: bool = False
    pairs: tuple[tuple[int, int], ...] | None = None

    @property
    def field(self) -> SpatialField | None:
        return None if self.pairs is None else spatial_field(len(self.labels), self.pairs)

    @property
    def rank(self) -> int:
        return len(self.labels) - self.centred

    @property
    def root(self) -> np.ndarray | None:
        """What turns `rank` independent values into the levels' values. None for the identity."""
        if self.field is not None:
            return self.field.root
        return linalg.helmert(len(self.labels)).T if self.centred else None


@dataclass(frozen=True, eq=False)
class Axis:
    """Ages, years or cohorts, along which a term varies.

    Attributes
    ----------
    dim, labels
        Its name and its points, of which any in the future come last.
    index
        Each cell's position among the points, as an array that broadcasts to (age, year).
    n_future
        The points that no fitted cell takes.
    basis
        Columns to whose span the values at the fitted points are held. This states a constraint,
        or leaves out what is too fine to matter. None allows any values.
    """

    dim: str
    labels: np.ndarray
    index: np.ndarray
    n_future: int = 0
    basis: np.ndarray | None = None

    @property
    def n_fitted(self) -> int:
        return len(self.labels) - self.n_future

    @cached_property
    def embedding(self) -> np.ndarray:
        """From coefficients to values. Each future value is a coefficient of its own."""
        basis = np.eye(self.n_fitted) if self.basis is None else self.basis
        return linalg.block_diag(basis, np.eye(self.n_future))

    @cached_property
    def projection(self) -> np.ndarray:
        """From values to coefficients."""
        return self.embedding if self.basis is None else np.linalg.pinv(self.embedding)

    def coefficient_covariance(self, kernel: Kernel, values: Values) -> np.ndarray:
        """Where the basis is the kernel's own factor, the coefficients are independent."""
        if isinstance(kernel, Fixed) and kernel.factor is self.basis:
            return np.eye(kernel.factor.shape[1])
        return self.projected(kernel.matrix(values))

    def projected(self, covariance: Any) -> Any:
        """The covariance of the coefficients, from that of the values."""
        if self.basis is None:
            return covariance
        return self.projection @ covariance @ self.projection.T


@dataclass(frozen=True, eq=False)
class Part:
    """One share of a term's variance: a kernel for each axis, times (`size` times `scale`)^2.

    `scale` names a parameter. Without one the part is fixed.
    """

    scale: str | None
    kernels: tuple[Kernel, ...] = ()
    size: float = 1.0

    def sd(self, values: Values) -> Any:
        return self.size if self.scale is None else self.size * values[self.scale]

    @cached_property
    def lengths(self) -> list[str]:
        """The kernels' length scales that are parameters."""
        return [name for kernel in self.kernels if (name := length_parameter(kernel))]


@dataclass(frozen=True, eq=False)
class Term:
    """One effect of a model, which is added to the log rates or their like.

    Attributes
    ----------
    name
        That of its values in `fit.parameters`.
    mean
        The prior mean of the values, which broadcasts to the axes.
    covariate, profile
        What multiplies the value in each population, and in each cell (age, year).
    """

    name: str
    parts: tuple[Part, ...]
    axes: tuple[Axis, ...] = ()
    strata: tuple[Stratum, ...] = ()
    mean: np.ndarray | float = 0.0
    covariate: np.ndarray | None = None
    profile: np.ndarray | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(each.dim for each in self._dimensions)

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {each.dim: each.labels for each in self._dimensions}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each.labels) for each in self._dimensions)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of its scales and length scales."""
        names = (name for part in self.parts for name in (part.scale, *part.lengths) if name)
        return tuple(dict.fromkeys(names))

    @property
    def ranks(self) -> tuple[int, ...]:
        """The coefficients along each axis."""
        return tuple(axis.embedding.shape[1] for axis in self.axes)

    @property
    def size(self) -> int:
        """The coefficients that each level of the strata has."""
        return math.prod(self.ranks)

    def covariance(self, values: Values) -> np.ndarray:
        """That of one level's coefficients."""
        return sum(  # type: ignore[return-value]
            part.sd(values) ** 2 * self._unit_covariance(part, values) for part in self.parts
        )

    def root(self, values: Values) -> np.ndarray:
        """The Cholesky factor of `covariance`."""
        return cholesky(self.covariance(values))

    def derivatives(self, values: Values) -> dict[str, np.ndarray]:
        """Those of `covariance`, by the logarithm of each parameter."""
        derivatives: dict[str, Any] = dict.fromkeys(self.parameters, 0.0)
        for part in self.parts:
            variance = part.sd(values) ** 2
            if part.scale:
                derivatives[part.scale] += 2 * variance * self._unit_covariance(part, values)
            for name in part.lengths:
                matrices = [
                    kernel.by_log_length(values)  # type: ignore[union-attr]
                    if length_parameter(kernel) == name
                    else kernel.matrix(values)
                    for kernel in part.kernels
                ]
                derivatives[name] += variance * self._kronecker(matrices)
        return derivatives

    def on_cells(self, effect: Any, years: slice = slice(None)) -> Any:
        """What values (..., *dims) add to the cells (..., population, age, year) of some years.

        A dimension along which they do not vary has the length 1. It serves tensors too.
        """

        def in_years(array: np.ndarray) -> np.ndarray:
            return (array if array.shape[1] == 1 else array[:, years])[None]

        positions = [stratum.index[:, None, None] for stratum in self.strata]
        positions += [in_years(axis.index) for axis in self.axes]
        cells = effect[(..., *positions)] if positions else effect[..., None, None, None]
        if self.covariate is not None:
            cells = cells * self.covariate[:, None, None]
        return cells if self.profile is None else cells * in_years(self.profile)

    @property
    def _dimensions(self) -> tuple[Stratum | Axis, ...]:
        return (*self.strata, *self.axes)

    def _unit_covariance(self, part: Part, values: Values) -> np.ndarray:
        lengths = [values[name] for name in part.lengths]
        known_lengths, covariance = self._latest_covariances.get(part, (None, None))
        if covariance is None or known_lengths != lengths:
            pairs = zip(self.axes, part.kernels, strict=True)
            covariance = kronecker(axis.coefficient_covariance(k, values) for axis, k in pairs)
            self._latest_covariances[part] = lengths, covariance
        return covariance

    @cached_property
    def _latest_covariances(self) -> dict[Part, tuple[list[float], np.ndarray]]:
        """Each part's at a scale of 1, with the length scales at which it was last computed."""
        return {}

    def _kronecker(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self.axes, matrices, strict=True)
        return kronecker(axis.projected(matrix) for axis, matrix in pairs)


def kronecker(matrices: Iterable[np.ndarray]) -> np.ndarray:
    factors = list(matrices)
    return reduce(np.kron, factors) if factors else np.ones((1, 1))


def cholesky(covariance: np.ndarray) -> np.ndarray:
    """The lower factor of a covariance that may be singular. It is unique, unlike eigenvectors."""
    nugget = max(NUGGET * covariance.trace() / max(len(covariance), 1), _LEAST_NUGGET)
    return np.linalg.cholesky(covariance + nugget * np.eye(len(covariance)))


def along_last_axes(array: Any, matrices: Sequence[Any]) -> Any:
    """Multiply each of the array's last axes by a matrix (new, old), unless that is None."""
    for position, matrix in enumerate(matrices, start=array.ndim - len(matrices)):
        if matrix is not None:
            array = (array.swapaxes(position, -1) @ matrix.T).swapaxes(position, -1)
    return array


def leading_basis(covariance: np.ndarray, share: float) -> np.ndarray:
    """The fewest eigenvectors that hold this share of the variance, with fixed signs."""
    variances, vectors = np.linalg.eigh(covariance)
    variances, vectors = variances[::-1], vectors[:, ::-1]
    count = np.searchsorted(np.cumsum(variances), share * variances.sum()) + 1
    # Weights with no symmetry, to which no eigenvector of a kernel is orthogonal.
    signs = np.where(np.exp(-np.sqrt(np.arange(len(vectors)))) @ vectors < 0, -1.0, 1.0)
    return (vectors * signs)[:, :count]


def labelled(
    terms: Iterable[Term], effects: Mapping[str, np.ndarray], outer: tuple[str, ...] = ()
) -> xr.Dataset:
    """The terms' values (*outer, *dims) under their names."""
    variables = {}
    coords: dict[str, np.ndarray] = {}
    for term in terms:
        variables[term.name] = (*outer, *term.dims), effects[term.name]
        coords |= term.coords
    return xr.Dataset(variables, coords)


def sum_on_cells(
    terms: Iterable[Term], effects: Mapping[str, np.ndarray], years: slice = slice(None)
) -> np.ndarray:
    """The sum of `Term.on_cells`. Terms of one shape are added first, which saves memory."""
    by_shape: dict[tuple[int, ...], np.ndarray] = {}
    for term in terms:
        cells = term.on_cells(effects[term.name], years)
        by_shape[cells.shape] = cells + by_shape.get(cells.shape, 0.0)
    total = np.zeros(np.broadcast_shapes(*by_shape))
    for cells in by_shape.values():
        total += cells
    return total
