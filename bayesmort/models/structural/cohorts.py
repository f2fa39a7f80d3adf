"""The cohort effects of the structural model: which cells each one reaches, and how strongly."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class CohortEffect:
    """An effect by year of birth, times a loading at each of the youngest `len(ages)` ages.

    `name` and `dim` label it in a fit. `parts` name its kernels and their amplitudes.
    """

    name: str
    dim: str
    parts: tuple[str, ...]
    ages: np.ndarray
    loading: np.ndarray
    years: np.ndarray

    @property
    def rows(self) -> slice:
        return slice(len(self.ages))

    def born(self, years: np.ndarray) -> np.ndarray:
        """The middle year of birth of each cell (year, age)."""
        return np.floor(years).astype(int)[:, None] - np.floor(self.ages).astype(int)

    @cached_property
    def cohorts(self) -> np.ndarray:
        return np.unique(self.born(self.years))

    @cached_property
    def index(self) -> np.ndarray:
        """Each fitted cell's position (year, age) in `cohorts`."""
        return np.searchsorted(self.cohorts, self.born(self.years))

    def on_cells(self, values: np.ndarray) -> np.ndarray:
        """From values (..., cohort) to the log rates that they add (..., age, year)."""
        return np.asarray(values.take(self.index.T, axis=-1) * self.loading[:, None])
