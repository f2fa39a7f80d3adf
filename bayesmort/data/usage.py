"""Which parts of a data set take part in a fit."""

from __future__ import annotations

import numpy as np

from bayesmort.data.container import MortalityData
from bayesmort.errors import DataError


def used_years(data: MortalityData) -> np.ndarray:
    """Whether each year has a cell of positive weight."""
    return data._grid.used_years()


def known_cells(data: MortalityData) -> np.ndarray:
    """The cells of positive weight, less those whose count is only known to lie in a range."""
    grid = data._grid
    return np.asarray((grid.arrays["weights"] > 0) & ~grid.ranged)


def without_suppressed_ages(data: MortalityData) -> MortalityData:
    """Zero weight at each age of a population that has a suppressed count in any year.

    The other counts there are the high ones, so they are no fair sample to judge a model by.
    """
    if not data.has_ranges:
        return data
    ranged = (data.weights.to_numpy() > 0) & ~known_cells(data)
    return data.with_weights(~ranged.any(axis=-1, keepdims=True))


def equivalent_life_units(data: MortalityData) -> np.ndarray | None:
    """The amount of one life in each population, if lives are just amounts counted in such units.

    That is how a fit by amounts holds its data. None for any other data.
    """
    if data.amounts is None:
        return None
    lives, amounts = (
        np.nan_to_num(each.to_numpy()).reshape(len(data.populations) or 1, -1)
        for each in (data.exposure, data.amounts["exposure"])
    )
    units = amounts.sum(axis=1) / np.maximum(lives.sum(axis=1), np.finfo(float).tiny)
    return units if np.allclose(amounts, units[:, None] * lives) else None


def refuse_ranges(subject: str, data: MortalityData) -> None:
    """Refuse suppressed counts for what needs every count, rather than leave them out."""
    if data.has_ranges:
        count = int((data.weights.to_numpy() > 0).sum() - known_cells(data).sum())
        raise DataError(
            f"{subject} needs exact counts, and {count:,} of these are suppressed. Leaving them "
            "out would make the rates too high. Fit bm.Hierarchical(), which takes them as ranges, "
            "or select ages at which no count is suppressed."
        )
