"""A table's deaths and exposures as plain arrays."""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData


def used_counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deaths, exposures and weights, with zeros in the cells that are not used."""
    weights = data.weights.to_numpy()
    deaths, exposure = (np.where(weights > 0, x, 0.0) for x in (data.deaths, data.exposure))
    return deaths, exposure, weights


def weighted_counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Deaths and exposures times the weights."""
    deaths, exposure, weights = used_counts(data)
    return deaths * weights, exposure * weights
