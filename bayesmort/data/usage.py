"""Which parts of a data set take part in a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesmort.errors import DataError

if TYPE_CHECKING:
    from bayesmort.data.container import MortalityData


def used_years(data: MortalityData) -> np.ndarray:
    """Whether each year has a cell of positive weight."""
    return np.asarray(data.weights.to_numpy().reshape(-1, len(data.years)).any(axis=0))


def known_cells(data: MortalityData) -> np.ndarray:
    """The cells of positive weight, less those whose count is only known to lie in a range."""
    used = data.weights.to_numpy() > 0
    return np.asarray(used & ~np.isnan(data.deaths.to_numpy()) if data.has_counts else used)


def refuse_ranges(subject: str, data: MortalityData) -> None:
    """Refuse suppressed counts for what needs every count, rather than leave them out."""
    if data.has_ranges:
        count = int((data.weights.to_numpy() > 0).sum() - known_cells(data).sum())
        raise DataError(
            f"{subject} needs exact counts, and {count:,} of these are suppressed. Leaving them "
            "out would make the rates too high. Fit bm.Hierarchical(), which takes them as ranges, "
            "or select ages at which no count is suppressed."
        )
