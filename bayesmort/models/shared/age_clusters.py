"""The unexplained variance ratio of a component, and the cluster of ages that it reveals."""

from __future__ import annotations

import numpy as np

# The search for a cluster stops at this ratio (Sagianou 2022, section 5.2.2).
LOOSEST_THRESHOLD = 0.6
_LEAST_SHARE_IN_CLUSTER = 0.8


def variance_by_age(values: np.ndarray) -> np.ndarray:
    """The variance over the last axis of the values that are not NaN; NaN if there are none."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        mean = values.sum(axis=-1, where=known) / known.sum(axis=-1)
        return ((values - mean[..., None]) ** 2).sum(axis=-1, where=known) / known.sum(axis=-1)


def variance_ratio(residuals: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Var(residuals - term) / Var(residuals) at each age, for terms (..., age, year)."""
    before = variance_by_age(residuals)
    return variance_by_age(residuals - terms) / np.where(before > 0, before, np.nan)


def find_cluster(ratios: np.ndarray, threshold: float | str, fewest: int) -> slice | None:
    """The one run of ages whose ratio is below a threshold, or None if there is no such run.

    The run lies around the lowest ratio, may skip single ages, and holds at least `fewest` ages and
    four fifths of all those below the threshold. "search" takes the highest threshold, up to 0.6,
    that gives one.
    """
    ratios = np.nan_to_num(ratios, nan=np.inf)
    levels = [threshold]
    if threshold == "search":
        levels = [LOOSEST_THRESHOLD, *np.sort(ratios[ratios < LOOSEST_THRESHOLD])[::-1]]
    for level in levels:
        below = np.flatnonzero(ratios < level)
        if len(below) < fewest:
            break
        runs = np.split(below, np.flatnonzero(np.diff(below) > 2) + 1)
        run = next(run for run in runs if ratios.argmin() in run)
        if len(run) >= max(fewest, _LEAST_SHARE_IN_CLUSTER * len(below)):
            return slice(run[0], run[-1] + 1)
    return None


def distinct_clusters(ratios: np.ndarray, threshold: float | str, fewest: int) -> dict[int, slice]:
    """The clusters by row of `ratios`, less any that shares half its union with an earlier one."""
    kept: dict[int, slice] = {}
    for row, row_ratios in enumerate(ratios):
        cluster = find_cluster(row_ratios, threshold, fewest)
        if cluster is not None and all(_overlap(cluster, other) < 0.5 for other in kept.values()):
            kept[row] = cluster
    return kept


def _overlap(first: slice, second: slice) -> float:
    starts, stops = (first.start, second.start), (first.stop, second.stop)
    return (min(stops) - max(starts)) / (max(stops) - min(starts))
