"""The survival of lives of any exact age, from the forces of mortality at whole ages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

# In the age at which a table has q = 1, lives meet this force until their next birthday, when all
# who are left die. They then live half a year on average: (1 - exp(-force)) / force = 1 / 2.
LAST_AGE_FORCE = 1.5936242600400401
# Times that differ by less than this many years are the same.
INSTANT = 1e-9


@dataclass(frozen=True, eq=False)
class Blend:
    """Lives as mixtures of the rows of a `ForceTable`. Every field starts with the axis of lives.

    A life aged x + s spends 1 - s of each year at one age and s at the next, and meets the mean of
    their forces as a constant force. In a select table its years since entry count likewise.

    Attributes
    ----------
    rows
        The table's rows (life, part): the life's whole age, the next, and any others.
    shares
        The share of each year (life, part) that it spends in each.
    rating
        What multiplies its force of mortality.
    years_left
        The time by which it is dead for certain; infinite unless the table ends in q = 1.
    """

    rows: np.ndarray
    shares: np.ndarray
    rating: np.ndarray
    years_left: np.ndarray

    def __getitem__(self, lives: slice | np.ndarray) -> Blend:
        return Blend(*(getattr(self, field.name)[lives] for field in fields(self)))

    @classmethod
    def join(cls, blends: Sequence[Blend]) -> Blend:
        """All their lives, in order."""
        parts = max(blend.rows.shape[1] for blend in blends)
        padded = [blend.padded_to(parts) for blend in blends]
        return cls(*(np.concatenate([getattr(b, f.name) for b in padded]) for f in fields(cls)))

    def padded_to(self, parts: int) -> Blend:
        added = ((0, 0), (0, parts - self.rows.shape[1]))
        return replace(
            self, rows=np.pad(self.rows, added, "edge"), shares=np.pad(self.shares, added)
        )

    def matrix(self, n_rows: int) -> sparse.csr_array:
        """Takes the rows of a table to the rated lives."""
        weights = self.shares * self.rating[:, None]
        starts = np.arange(0, weights.size + 1, weights.shape[1])
        return sparse.csr_array(
            (weights.ravel(), self.rows.ravel(), starts), shape=(len(weights), n_rows)
        )


@dataclass(frozen=True, eq=False)
class ForceTable:
    """The forces (year, row, path) that lives of whole ages meet in each year from now.

    Where `is_last_age` (year, row) holds, `forces` is 0 and `LAST_AGE_FORCE` applies, which no
    rating changes. The forces of the last year hold for ever.
    """

    forces: np.ndarray
    is_last_age: np.ndarray

    def last_age_forces(self, blend: Blend) -> np.ndarray:
        """The part (year, life) of the lives' forces that `forces` leaves out."""
        return LAST_AGE_FORCE * (self.is_last_age[:, blend.rows] * blend.shares).sum(axis=-1)

    def survival(self, blend: Blend) -> Survival:
        forces = self.forces[:, blend.rows[:, 0]]
        for part in range(1, blend.rows.shape[1]):
            mixed = np.flatnonzero(blend.shares[:, part])
            gaps = self.forces[:, blend.rows[mixed, part]] - self.forces[:, blend.rows[mixed, 0]]
            forces[:, mixed] += blend.shares[mixed, part, None] * gaps
        forces *= blend.rating[:, None]
        if self.is_last_age.any():
            forces += self.last_age_forces(blend)[..., None]
        return Survival(forces, blend.years_left)


@dataclass(frozen=True, eq=False)
class Survival:
    """Lives with their forces (year, life, path), of which the last holds for ever."""

    forces: np.ndarray
    years_left: np.ndarray

    @cached_property
    def _before(self) -> np.ndarray:
        return cumulative_hazard(self.forces)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """Minus the log of the chance (time, life, path) of being alive at each time."""
        years = np.minimum(times, len(self.forces)).astype(int)
        hazard, within = self._before[years], times - years
        if within.any():
            hazard += within[:, None, None] * self.forces[np.minimum(years, len(self.forces) - 1)]
        hazard[times[:, None] > self.years_left - INSTANT] = np.inf
        return hazard


def cumulative_hazard(forces: np.ndarray) -> np.ndarray:
    """Minus the log of the chance of surviving 0, 1, ... years, from forces (year, ...)."""
    hazard = np.zeros((len(forces) + 1, *forces.shape[1:]))
    np.cumsum(forces, axis=0, out=hazard[1:])
    return hazard
