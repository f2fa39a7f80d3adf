"""Clusters of points (point, feature). The random starts are fixed, so the data alone decide."""

from __future__ import annotations

import numpy as np
import pandas as pd

_STARTS = 100
_MAX_STEPS = 100


def k_means(points: np.ndarray, count: int, starts: int = _STARTS) -> np.ndarray:
    from sklearn.cluster import KMeans

    if points.shape[1] > len(points):
        # A rotation keeps every distance, and leaves only as many features as points.
        points = np.asarray(np.linalg.qr(points.T, mode="r")).T
    return KMeans(count, n_init=starts, random_state=0).fit_predict(points)


def k_medians(points: np.ndarray, count: int) -> np.ndarray:
    """The least sum of absolute differences from the clusters' medians, by Lloyd's iteration."""
    from scipy.spatial.distance import cdist

    rng = np.random.default_rng(0)
    distinct = np.unique(points, axis=0)
    best, lowest = np.zeros(len(points), dtype=int), np.inf
    for _ in range(_STARTS):
        centres, labels = rng.choice(distinct, count, replace=False), np.full(len(points), -1)
        for _ in range(_MAX_STEPS):
            distances = cdist(points, centres, "cityblock")
            labels, previous = distances.argmin(axis=1), labels
            if (labels == previous).all():
                break
            for cluster in np.unique(labels):
                centres[cluster] = np.median(points[labels == cluster], axis=0)
        if (total := distances.min(axis=1).sum()) < lowest:
            best, lowest = labels, total
    return best


def numbered_in_order(labels: np.ndarray) -> np.ndarray:
    """Number the clusters from 1, in the order of their first points."""
    return pd.factorize(labels)[0] + 1
