"""Which parts of a data set take part in a fit."""

from __future__ import annotations

import numpy as np

from bayesmort.data.container import MortalityData, grid_of
from bayesmort.errors import DataError


def used_years(data: MortalityData) -> np.ndarray:
    """Whether each year has a cell of positive weight."""
    return grid_of(data).used_years()


def known_cells(data: MortalityData) -> np.ndarray:
    """The cells of positive weight, less those whose count is only known to lie in a range."""
    grid = grid_of(data)
    return np.asarray((grid.arrays["weights"] > 0) & ~grid.ranged)


def refuse_ranges(subject: str, data: MortalityData) -> None:
    """Refuse suppressed counts for what needs every count, rather than leave them out."""
    if data.has_ranges:
        count = int((data.weights.to_numpy() > 0).sum() - known_cells(data).sum())
        raise DataError(
            f"{subject} needs exact counts, and {count:,} of these are suppressed. Leaving them "
            "out would make the rates too high. Fit bm.Hierarchical(), which takes them as ranges, "
            "or select ages at which no count is suppressed."
        )
