"""Functional principal components of curves (age, year): plain, weighted and robust."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_DECAYS = (0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2)
_VALIDATION_YEARS = 10


@dataclass(frozen=True, eq=False)
class Components:
    """The mean curve, loadings (term, age) with mean square 1, and scores (term, year)."""

    mean: np.ndarray
    loadings: np.ndarray
    scores: np.ndarray

    def curves(self) -> np.ndarray:
        return self.mean[:, None] + self.loadings.T @ self.scores


def principal_components(curves: np.ndarray, weights: np.ndarray, count: int) -> Components:
    """The leading eigenvectors of the weighted covariance. Years of zero weight may be NaN."""
    used = weights > 0
    mean = np.average(curves[:, used], axis=1, weights=weights[used])
    centred = curves - mean[:, None]
    vectors = np.linalg.svd(np.where(used, centred, 0.0) * np.sqrt(weights), False)[0][:, :count].T
    loadings = vectors * np.where(vectors.sum(axis=1, keepdims=True) < 0, -1, 1) * len(mean) ** 0.5
    return Components(mean, loadings, loadings @ centred / len(mean))


def geometric_weights(count: int, decay: float) -> np.ndarray:
    """1 for the last year, and a factor 1 - decay less for each year before it."""
    return (1 - decay) ** np.arange(count - 1, -1, -1.0)


def drift_estimator(weights: np.ndarray, window: int | None = None) -> tuple[np.ndarray, float]:
    """The weighted mean step of a random walk, as a combination of its years of positive weight.

    Also returns its standard error, in standard deviations of a step.
    """
    years = np.flatnonzero(weights)
    shares, gaps = weights[years[1:]], np.diff(years)
    if window is not None:
        shares[: 1 - window] = 0
    shares /= shares @ gaps
    return -np.diff(shares, prepend=0, append=0), float(np.sqrt(shares**2 @ gaps))


def choose_decay(curves: np.ndarray, usable: np.ndarray, count: int) -> float:
    """The decay with the least squared error in forecasts of the last ten years' curves.

    Forecasts are made from every origin in that period. The scores follow random walks with the
    weighted mean of their steps as drift, which needs no search at each origin and decay.
    """
    years = np.flatnonzero(usable)
    errors = np.zeros(len(_DECAYS))
    for split in range(max(len(years) - _VALIDATION_YEARS, len(years) // 2), len(years)):
        past, later = years[:split], years[split:]
        for position, decay in enumerate(_DECAYS):
            weights = geometric_weights(past[-1] + 1, decay) * usable[: past[-1] + 1]
            components = principal_components(curves[:, past], weights[past], min(count, split - 1))
            drift = components.scores @ drift_estimator(weights)[0]
            scores = components.scores[:, -1:] + np.outer(drift, later - past[-1])
            forecast = Components(components.mean, components.loadings, scores).curves()
            errors[position] += ((curves[:, later] - forecast) ** 2).sum()
    return _DECAYS[errors.argmin()]


def outlying_years(
    curves: np.ndarray, widths: np.ndarray, count: int, threshold: float
) -> np.ndarray:
    """Which curves lie far from robust components (Hyndman and Ullah, 2007).

    With v the squared distance integrated over age and s its median, those with
    v > s + threshold sqrt(s). The components are found by projection pursuit around the spatial
    median.
    """
    scaled = curves * np.sqrt(widths)[:, None]
    residuals = scaled - _spatial_median(scaled)[:, None]
    first, second = np.triu_indices(curves.shape[1], 1)
    # Each component absorbs one curve whole, so leave most of them unabsorbed.
    for _ in range(min(count, curves.shape[1] // 4, len(curves) - 1)):
        lengths = np.linalg.norm(residuals, axis=0)
        # The directions tried are the curves themselves, less the farthest, which may be outliers.
        tried = (lengths > 1e-9) & (lengths <= np.quantile(lengths, 0.75))
        directions = residuals / np.where(tried, lengths, np.inf)
        projected = directions.T @ residuals
        spreads = np.quantile(np.abs(projected[:, first] - projected[:, second]), 0.25, axis=1)
        best = spreads.argmax()
        residuals = residuals - np.outer(directions[:, best], projected[best])
    distances = (residuals**2).sum(axis=0)
    typical = np.median(distances)
    return distances > typical + threshold * np.sqrt(typical)


def _spatial_median(curves: np.ndarray) -> np.ndarray:
    """The curve with the least total distance to the others, by Weiszfeld's iteration."""
    centre = np.median(curves, axis=1)
    for _ in range(200):
        distances = np.maximum(np.linalg.norm(curves - centre[:, None], axis=0), 1e-9)
        previous, centre = centre, np.average(curves, axis=1, weights=1 / distances)
        if np.abs(centre - previous).max() < 1e-8:
            break
    return centre
