"""Least-squares breaks in a regression on a constant, or on a constant and x (Bai and Perron)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

# The null distributions are simulated from a fixed seed, so a p-value is the same on every call.
_SIMULATIONS = 10_000
# Andrews and Monahan's (1992) bound, which keeps the long-run variance finite.
_MOST_CORRELATION = 0.97


@dataclass(frozen=True, eq=False)
class BreakSearch:
    """The regression of y on x, in segments of at least `shortest` points.

    A partition is given by its cuts: the position at which each later segment starts.
    """

    x: np.ndarray
    y: np.ndarray
    slope: bool
    shortest: int
    serial_correlation: bool = False

    def best_cuts(self, count: int) -> tuple[int, ...]:
        """The partition with the least squares, by dynamic programming."""
        totals, choices = self._squares[0], []
        for _ in range(count):
            extended = totals[:, None] + self._squares
            totals = extended.min(axis=0)
            choices.append(extended.argmin(axis=0))
        cuts = [len(self.y)]
        for choice in reversed(choices):
            cuts.append(int(choice[cuts[-1]]))
        return tuple(cuts[:0:-1])

    def squares(self, cuts: tuple[int, ...]) -> float:
        return float(sum(self._squares[span] for span in self._spans(cuts)))

    def bic(self, cuts: tuple[int, ...]) -> float:
        """The parameters are each segment's coefficients, the cuts and the variance."""
        size, count = len(self.y), (len(cuts) + 1) * (2 + self.slope)
        return size * (np.log(2 * np.pi * self.squares(cuts) / size) + 1) + count * np.log(size)

    def test_one_more(self, cuts: tuple[int, ...]) -> tuple[float, float]:
        """The sup-F statistic for one more cut in any segment, and its p-value.

        The p-value is exact for independent normal errors, up to simulation error. With
        `serial_correlation` it is simulated from an AR(1) fitted to each segment's residuals. Both
        are NaN if no segment is long enough to cut.
        """
        spans = [slice(*span) for span in self._spans(cuts)]
        spans = [span for span in spans if span.stop - span.start >= 2 * self.shortest]
        if not spans:
            return np.nan, np.nan
        statistic = max(float(self._sup_f(self.x[span], self.y[span])) for span in spans)
        noise = np.random.default_rng(0).standard_normal((_SIMULATIONS, len(self.y)))
        errors = [self._null_errors(span, noise[:, span]) for span in spans]
        null = np.max(list(map(self._sup_f, (self.x[span] for span in spans), errors)), axis=0)
        return statistic, (1 + (null >= statistic).sum()) / (1 + _SIMULATIONS)

    def _null_errors(self, span: slice, noise: np.ndarray) -> np.ndarray:
        if not self.serial_correlation:
            return noise
        count = noise.shape[1]
        residuals = self._residuals(self.x[span], self.y[span], np.ones(count, dtype=bool))
        correlation = _autocorrelation(residuals).item()
        return noise @ linalg.cholesky(linalg.toeplitz(correlation ** np.arange(count)))

    def _residuals(self, x: np.ndarray, y: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Of the regression on the points that are `inside`, with zeros at the others."""

        def centred(values: np.ndarray) -> np.ndarray:
            return inside * (values - _dot(inside, values) / inside.sum(axis=-1, keepdims=True))

        x, y = centred(x), centred(y)
        return y - x * _dot(x, y) / _dot(x, x) if self.slope else y

    def _sup_f(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        before = self._running_squares(x, y)
        after = self._running_squares(x[::-1], y[..., ::-1])[..., ::-1]
        cuts = np.arange(self.shortest, len(x) - self.shortest + 1)
        squares = before[..., cuts - 1] + after[..., cuts]
        statistic = (before[..., -1] / squares.min(axis=-1) - 1) * (len(x) - 2 * (1 + self.slope))
        if not self.serial_correlation:
            return statistic
        is_before = np.arange(len(x)) < cuts[squares.argmin(axis=-1), None]
        residuals = self._residuals(x, y, is_before) + self._residuals(x, y, ~is_before)
        return statistic / _variance_inflation(residuals)

    def _spans(self, cuts: tuple[int, ...]) -> list[tuple[int, int]]:
        return list(pairwise((0, *cuts, len(self.y))))

    @cached_property
    def _squares(self) -> np.ndarray:
        """The residual squares of the points i to j - 1; infinite if they are too few."""
        size = len(self.y)
        table = np.full((size + 1, size + 1), np.inf)
        for start in range(size - self.shortest + 1):
            running = self._running_squares(self.x[start:], self.y[start:])
            table[start, start + self.shortest :] = running[self.shortest - 1 :]
        return table

    def _running_squares(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The residual squares of the first 1, 2, ... points, along the last axis."""
        x, y, count = x - x[0], y - y[..., :1], np.arange(1, len(x) + 1)
        total = y.cumsum(axis=-1)
        squares = (y**2).cumsum(axis=-1) - total**2 / count
        if self.slope:
            spread = (x**2).cumsum() - x.cumsum() ** 2 / count
            products = (x * y).cumsum(axis=-1) - x.cumsum() * total / count
            squares -= products**2 / np.where(spread > 0, spread, np.inf)
        # The floor keeps rounding error in an exact fit from passing for a break.
        return np.maximum(squares, 1e-12 * count)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum(axis=-1, keepdims=True)


def _autocorrelation(residuals: np.ndarray) -> np.ndarray:
    """The least-squares coefficient of an AR(1), along the last axis, which is kept."""
    earlier, later = residuals[..., :-1], residuals[..., 1:]
    coefficient = _dot(earlier, later) / np.maximum(_dot(earlier, earlier), 1e-12)
    return coefficient.clip(-_MOST_CORRELATION, _MOST_CORRELATION)


def _variance_inflation(residuals: np.ndarray) -> np.ndarray:
    """The long-run variance over the plain one: Newey-West's estimate, after AR(1) prewhitening."""
    correlation = _autocorrelation(residuals)
    white = residuals[..., 1:] - correlation * residuals[..., :-1]
    n_lags = int(4 * (residuals.shape[-1] / 100) ** (2 / 9))
    long_run = _dot(white, white)
    for lag in range(1, n_lags + 1):
        long_run += 2 * (1 - lag / (n_lags + 1)) * _dot(white[..., lag:], white[..., :-lag])
    long_run /= (1 - correlation) ** 2
    return (np.maximum(long_run, 1e-12) / np.maximum(_dot(residuals, residuals), 1e-12))[..., 0]
