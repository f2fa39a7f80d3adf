"""The design matrix Z of a list of terms, which is never formed.

One stratum may be the *areas*: that with many levels. The coefficients of the terms that have it
belong to one area each, and the others are *common*. A vector of coefficients holds those of the
first area, of the second and so on, and then the common ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bayesmort.errors import LimitError
from bayesmort.models.terms.dense import consecutive
from bayesmort.models.terms.term import Stratum, Term, along_last_axes

MAX_COMMON_COEFFICIENTS = 6_000
# Of all areas' coefficients times the common ones. A fit holds about five such arrays.
MAX_COUPLINGS = 200_000_000


@dataclass(frozen=True, eq=False)
class Columns:
    """A term's columns of Z: the products of those by population with those by cell (age, year)."""

    term: Term
    by_population: np.ndarray
    by_cell: np.ndarray

    @property
    def size(self) -> int:
        return self.by_population.shape[1] * self.by_cell.shape[1]


@dataclass(frozen=True, eq=False)
class Information:
    """Z'WZ in its blocks: within each area, between it and the common coefficients, and theirs."""

    within: np.ndarray
    coupling: np.ndarray
    common: np.ndarray

    def times(self, by_area: np.ndarray, common: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its product with columns of coefficients (area, coefficient, column) and common ones."""
        gathered = np.tensordot(self.coupling, by_area, ((0, 1), (0, 1)))
        return self.within @ by_area + self.coupling @ common, gathered + self.common @ common


class Design:
    """Terms without future points, on a grid of the shape (population, age, year)."""

    def __init__(self, terms: Sequence[Term], shape: tuple[int, int, int]) -> None:
        self.terms, self.shape = tuple(terms), shape
        self.areas = _areas(terms)
        self.n_areas = len(self.areas.labels) if self.areas else 0
        local = [term for term in terms if self._own_stratum(term)]
        common = [term for term in terms if term not in local]
        self._check_size(local, common)
        # Spatial terms come last, since the others are eliminated first.
        local.sort(key=self.is_spatial)
        self.local = [self._columns(term) for term in local]
        self.common = [self._columns(term) for term in common]
        self.local_blocks = consecutive([columns.size for columns in self.local])
        self.common_blocks = consecutive([columns.size for columns in self.common])
        spatial = [self._own_stratum(term) for term in local if self.is_spatial(term)]
        self.field = spatial[0].field if spatial and spatial[0] else None
        self.n_local = sum(columns.size for columns in self.local)
        self.n_common = sum(columns.size for columns in self.common)
        self.n_spatial = sum(each.size for each in self.local if self.is_spatial(each.term))
        self._members = (
            _members(self.areas.index, self.n_areas) if self.areas else np.zeros((0, 0), int)
        )

    @property
    def work(self) -> float:
        """Roughly the arithmetic operations of one factorisation."""
        by_area = self.n_areas * self.n_local * (self.n_local + self.n_common) ** 2
        return by_area + 2.0 * self.n_common**3 + 1000.0 * math.prod(self.shape)

    def is_spatial(self, term: Term) -> bool:
        """Whether the term is a spatial field over the areas."""
        stratum = self._own_stratum(term)
        return stratum is not None and stratum.pairs is not None

    def collect(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Z'x for x on the grid: by area (area, coefficient), and common."""
        cells = cells.reshape(len(cells), -1)
        by_area, common = np.empty((self.n_areas, self.n_local)), np.empty(self.n_common)
        for columns, block in zip(self.local, self.local_blocks, strict=True):
            sums = self._by_area(columns.by_population).mT @ self._by_area(cells @ columns.by_cell)
            by_area[:, block] = sums.reshape(self.n_areas, columns.size)
        for columns, block in zip(self.common, self.common_blocks, strict=True):
            common[block] = (columns.by_population.T @ cells @ columns.by_cell).ravel()
        return by_area, common

    def information(self, weights: np.ndarray) -> Information:
        """Z'WZ, for weights on the grid."""
        weights = weights.reshape(len(weights), -1)
        local = list(zip(self.local, self.local_blocks, strict=True))
        common = list(zip(self.common, self.common_blocks, strict=True))
        within = np.empty((self.n_areas, self.n_local, self.n_local))
        coupling = np.empty((self.n_areas, self.n_local, self.n_common))
        shared = np.empty((self.n_common, self.n_common))
        area_weights = self._by_area(weights) if local else weights

        def by_area(first: Columns, second: Columns) -> np.ndarray:
            loadings = self._by_area(first.by_population), self._by_area(second.by_population)
            return _products(area_weights, *loadings, first.by_cell, second.by_cell)

        for position, (first, rows) in enumerate(local):
            for second, columns in local[position:]:
                within[:, rows, columns] = by_area(first, second)
                within[:, columns, rows] = within[:, rows, columns].mT
            for second, columns in common:
                coupling[:, rows, columns] = by_area(first, second)
        for position, (first, rows) in enumerate(common):
            for second, columns in common[position:]:
                loadings = first.by_population[None], second.by_population[None]
                block = _products(weights[None], *loadings, first.by_cell, second.by_cell)[0]
                shared[rows, columns], shared[columns, rows] = block, block.T
        return Information(within, coupling, shared)

    def effects(self, by_area: np.ndarray, common: np.ndarray) -> dict[str, np.ndarray]:
        """Each term's values (draw, *dims), from coefficients with the draws on their last axis."""
        effects = {}
        for columns, block in zip(self.local, self.local_blocks, strict=True):
            effects[columns.term.name] = self._values(columns.term, by_area[:, block])
        for columns, block in zip(self.common, self.common_blocks, strict=True):
            effects[columns.term.name] = self._values(columns.term, common[block])
        return {term.name: effects[term.name] for term in self.terms}

    def _values(self, term: Term, coefficients: np.ndarray) -> np.ndarray:
        areas, others = self._own_stratum(term), self._other_strata(term)
        draws = np.moveaxis(coefficients, -1, 0)
        draws = draws.reshape(*draws.shape[:-1], *(each.rank for each in others), *term.ranks)
        roots = [stratum.root for stratum in others]
        roots += [None if axis.basis is None else axis.basis for axis in term.axes]
        values = along_last_axes(draws, roots) + term.mean
        return np.moveaxis(values, 1, 1 + term.strata.index(areas)) if areas else values

    def _own_stratum(self, term: Term) -> Stratum | None:
        """The term's stratum of the areas, if it has one."""
        dim = self.areas.dim if self.areas else None
        return next((stratum for stratum in term.strata if stratum.dim == dim), None)

    def _other_strata(self, term: Term) -> list[Stratum]:
        return [stratum for stratum in term.strata if stratum is not self._own_stratum(term)]

    def _columns(self, term: Term) -> Columns:
        n_populations, *surface = self.shape
        rows = [
            (np.eye(each.rank) if each.root is None else each.root)[each.index]
            for each in self._other_strata(term)
        ]
        covariate = np.ones(n_populations) if term.covariate is None else term.covariate
        profile = np.broadcast_to(1.0 if term.profile is None else term.profile, surface)
        cells = [axis.embedding[np.broadcast_to(axis.index, surface).ravel()] for axis in term.axes]
        return Columns(
            term,
            reduce(_row_products, rows, covariate[:, None]),
            reduce(_row_products, cells, profile.reshape(-1, 1)),
        )

    def _by_area(self, rows: np.ndarray) -> np.ndarray:
        """Rows by population as (area, member, ...), with zeros where an area has fewer members."""
        return np.concatenate([rows, np.zeros_like(rows[:1])])[self._members]

    def _check_size(self, local: Sequence[Term], common: Sequence[Term]) -> None:
        def size(term: Term) -> int:
            return term.size * math.prod(stratum.rank for stratum in self._other_strata(term))

        n_local, n_common = sum(map(size, local)), sum(map(size, common))
        advice = "Select fewer years, group the ages, or give a formula with fewer terms."
        if n_common > MAX_COMMON_COEFFICIENTS:
            raise LimitError(
                f"The terms that the populations share have {n_common:,} coefficients, past the "
                f"limit of {MAX_COMMON_COEFFICIENTS:,}. The largest is "
                f"{max(common, key=size).name}. {advice}"
            )
        if self.n_areas * n_local * (n_local + n_common) > MAX_COUPLINGS:
            raise LimitError(
                f"{self.n_areas:,} areas with {n_local:,} coefficients each, and {n_common:,} that "
                f"they share, would not fit in memory. The largest term by area is "
                f"{max(local, key=size).name}. {advice}"
            )


def _areas(terms: Sequence[Term]) -> Stratum | None:
    """The stratum with the most levels, of those that do not sum to zero."""
    strata = [stratum for term in terms for stratum in term.strata if not stratum.centred]
    return max(strata, key=lambda stratum: len(stratum.labels), default=None)


def _members(index: np.ndarray, n_areas: int) -> np.ndarray:
    """The populations (area, member) of each area, filled up with -1."""
    order = np.argsort(index, kind="stable")
    counts = np.bincount(index, minlength=n_areas)
    members = np.full((n_areas, counts.max()), -1)
    members[np.arange(counts.max()) < counts[:, None]] = order
    return members


def _row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Every column of the first times every column of the second, along the last axis."""
    products = first[..., :, None] * second[..., None, :]
    return products.reshape(*products.shape[:-2], first.shape[-1] * second.shape[-1])


def _products(
    weights: np.ndarray,
    first_loadings: np.ndarray,
    second_loadings: np.ndarray,
    first_cells: np.ndarray,
    second_cells: np.ndarray,
) -> np.ndarray:
    """Z1'WZ2 within each group. Weights are (group, member, cell), and loadings likewise."""
    n_groups, n_cells = len(weights), len(first_cells)
    summed = (_row_products(first_loadings, second_loadings).mT @ weights).reshape(-1, n_cells)
    sizes = first_cells.shape[1], second_cells.shape[1]
    if len(summed) > sizes[1]:
        products = summed @ _row_products(first_cells, second_cells)
    else:
        products = (summed[:, None] * first_cells.T).reshape(-1, n_cells) @ second_cells
    counts = first_loadings.shape[-1], second_loadings.shape[-1]
    products = products.reshape(n_groups, *counts, *sizes).swapaxes(2, 3)
    return products.reshape(n_groups, counts[0] * sizes[0], counts[1] * sizes[1])
