"""The age profiles of the marked years, as parameters of the model, and new shocks like them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesmort.models.gapc.likelihood import Counts
from bayesmort.models.shocks.priors import recurrences
from bayesmort.models.shocks.sizes import smooth_in_age


def estimate_shocks(
    counts: Counts, trend: np.ndarray, years: np.ndarray, ages: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each marked year's smooth departure (year, age) from the trend, and the effective count."""
    marked_counts = replace(
        counts,
        deaths=counts.deaths[:, years],
        exposure=counts.exposure[:, years],
        weights=counts.weights[:, years],
    )
    return smooth_in_age(
        lambda shocks: marked_counts.derivatives(trend[:, years] + shocks), int(years.sum()), ages
    )


def future_shocks(
    shocks: np.ndarray, n_fitted: int, n_years: int, rng: np.random.Generator
) -> np.ndarray:
    """Repeat fitted shocks (chain, draw, shock, age) at random, as often as they have occurred."""
    struck, chosen = recurrences(shocks.shape[:-2], shocks.shape[-2], n_fitted, n_years, rng)
    repeated = np.take_along_axis(shocks, chosen[..., None], axis=-2)
    return (repeated * struck[..., None]).swapaxes(-1, -2)
