"""One age's trend within many sets of ages, and its cross-validated error, on plain arrays.

A Lee-Carter fit to a set of series needs only their Gram matrix over years, and the Gram matrices
of nested sets are running sums. No set is ever decomposed from its rates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesmort.models.shared.factors import leading_vector


class Fold(NamedTuple):
    """The positions of the years to fit and of the years to score."""

    training: np.ndarray
    validation: np.ndarray


def blocked_folds(n_years: int, n_folds: int, gap: int) -> list[Fold]:
    """Consecutive blocks, each fitted on the years more than `gap` away from it."""
    years = np.arange(n_years)
    edges = np.arange(n_folds + 1) * n_years // n_folds
    return [
        Fold(years[(years < start - gap) | (years >= stop + gap)], years[start:stop])
        for start, stop in pairwise(edges)
    ]


def fill_weights(fold: Fold, *, drift: bool) -> np.ndarray:
    """The matrix that carries an index from the training years into the block, as a random walk.

    It steps forwards from the last training year before the block, or, if there is none, backwards
    from the first after it (Meng, equations 4.7 and 4.8).
    """
    training, validation = fold
    start = max(int(np.searchsorted(training, validation[0])) - 1, 0)
    weights = np.zeros((len(training), len(validation)))
    weights[start] = 1
    if drift:
        steps = (validation - training[start]) / (training[-1] - training[0])
        weights[-1] += steps
        weights[0] -= steps
    return weights


def centre(series: np.ndarray) -> np.ndarray:
    return series - series.mean(axis=-1, keepdims=True)


def project(series: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The part of each centred series that lies along its index of unit length."""
    return (series * index).sum(axis=-1, keepdims=True) * index


def validation_errors(series: np.ndarray, terms: np.ndarray, fold: Fold) -> np.ndarray:
    """The squared errors in the block of series (..., year) fitted by terms (term, ..., training).

    The first term drifts; a second, the population's own, stays where it was.
    """
    predicted = series[..., fold.training].mean(axis=-1, keepdims=True)
    for number, term in enumerate(terms):
        predicted = predicted + term @ fill_weights(fold, drift=number == 0)
    return ((series[..., fold.validation] - predicted) ** 2).sum(axis=-1)


def smooth_sizes(sizes: np.ndarray, radius: int) -> np.ndarray:
    """The rounded moving average, over shorter windows at the ends (Meng, equation 4.10)."""
    near = np.abs(np.subtract.outer(*[np.arange(len(sizes))] * 2)) <= radius
    return np.floor(near @ sizes / near.sum(axis=1) + 0.5).astype(int)


@dataclass(frozen=True)
class BandFits:
    """Lee-Carter or Li-Lee fits to bands of neighbouring ages.

    Attributes
    ----------
    own, pooled
        The centred log rates (age, year) of the target, and for Li-Lee those of its group.
    """

    own: np.ndarray
    pooled: np.ndarray | None

    def terms(self, ages: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """The fitted terms (term, ..., year) of each age within its band, all given by position."""
        codes, band = np.unique(lowest * len(self.own) + highest, return_inverse=True)
        indices = self.indices(*np.divmod(codes, len(self.own)))[:, band.reshape(lowest.shape)]
        if self.pooled is None:
            return project(self.own[ages], indices)
        common = project(self.pooled[ages], indices[0])
        return np.stack([common, project(self.own[ages] - common, indices[1])])

    def in_sample_errors(self) -> np.ndarray:
        """The sum of squared residuals (age, lowest, highest) of each age under each band."""
        lowest, highest = np.triu_indices(len(self.own))
        indices = self.indices(lowest, highest)
        squares = (self.own**2).sum(axis=1, keepdims=True)
        along = self.own @ indices[0].T
        if self.pooled is None:
            left = squares - along**2
        else:
            common = self.pooled @ indices[0].T
            specific = self.own @ indices[1].T - common * (indices[0] * indices[1]).sum(axis=1)
            left = squares - 2 * common * along + common**2 - specific**2
        errors = np.full((len(self.own),) * 3, np.nan)
        errors[:, lowest, highest] = left
        return errors

    def indices(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """The period indices (term, band, year) of the bands, of unit length."""
        return np.concatenate(list(self._indices(lowest, highest)), axis=1)

    def _indices(self, lowest: np.ndarray, highest: np.ndarray) -> Iterator[np.ndarray]:
        target_series, pooled = self.own, self.pooled
        pairs = (
            [(target_series, target_series)]
            if pooled is None
            else [(target_series, target_series), (target_series, pooled), (pooled, pooled)]
        )
        sums = [_running_products(*pair) for pair in pairs]
        # Pieces of a few megabytes stay in the cache, and long series do not fill the memory.
        step = max(250_000 // target_series.shape[1] ** 2, 1)
        for start in range(0, len(lowest), step):
            low, high = lowest[start : start + step], highest[start : start + step]
            grams = [running[high + 1] - running[low] for running in sums]
            common = leading_vector(grams[-1])
            if pooled is None:
                yield common[None]
                continue
            column = common[:, :, None]
            half = grams[1] @ column - column * (column.mT @ grams[2] @ column) / 2
            update = half * column.mT
            yield np.stack([common, leading_vector(grams[0] - update - update.mT)])


@dataclass(frozen=True)
class BandLines:
    """Least-squares CBD fits to bands: in each year, a line in age (Meng, equation 4.2).

    Attributes
    ----------
    own
        The logits (age, year), not centred, since an age has no level of its own.
    positions
        The age that stands for each row.
    """

    own: np.ndarray
    positions: np.ndarray

    def terms(self, ages: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """As `BandFits.terms`: each age's fitted logits, less the mean of its observed ones."""
        return (self.fitted(ages, lowest, highest) - self.own.mean(axis=1)[ages, None])[None]

    def fitted(self, ages: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """The value (..., year) of each band's line at each age, all given by position."""
        rows = np.arange(len(self.own))
        inside = (lowest[..., None] <= rows) & (rows <= highest[..., None])
        for_mean = inside / inside.sum(axis=-1, keepdims=True)
        distances = self.positions - (for_mean @ self.positions)[..., None]
        squares = (inside * distances**2).sum(axis=-1, keepdims=True)
        own_distance = (self.positions[ages] - for_mean @ self.positions)[..., None]
        for_slope = inside * distances / np.where(squares > 0, squares, 1.0)
        weights = for_mean + own_distance * for_slope
        # A line passes through one age or two. Rounding must not choose between such bands.
        exact = (highest - lowest < 2)[..., None]
        return np.where(exact, rows == ages[..., None], weights) @ self.own

    def in_sample_errors(self) -> np.ndarray:
        """The sum of squared residuals (age, lowest, highest) of each age under its bands."""
        count = len(self.own)
        errors = np.full((count,) * 3, np.nan)
        for age in range(count):
            lowest, highest = np.meshgrid(np.arange(age + 1), np.arange(age, count))
            residuals = self.fitted(np.array(age), lowest, highest) - self.own[age]
            errors[age, lowest, highest] = (residuals**2).sum(axis=-1)
        return errors


def _running_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    products = np.cumsum(left[:, :, None] * right[:, None, :], axis=0)
    return np.concatenate([np.zeros_like(products[:1]), products])


def nested_terms(neighbours: np.ndarray) -> np.ndarray:
    """The fitted term (size, year) of the first centred series within the first 1, 2, 3, ..."""
    return project(neighbours[0], leading_vector(_running_products(neighbours, neighbours)[1:]))


def set_term(series: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """The fitted term (..., year) of centred series within sets (..., member, year)."""
    return project(series, leading_vector(sets.mT @ sets))


def variance_distances(series: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The variance over years of the difference between each series and each of the others."""
    series, others = centre(series), centre(others)
    squares = (series**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * series @ others.T
    return np.maximum(squares, 0) / (series.shape[1] - 1)
