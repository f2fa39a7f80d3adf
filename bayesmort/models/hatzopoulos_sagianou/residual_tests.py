"""Six tests that residuals are independent standard normals, for many series at once."""

from __future__ import annotations

import numpy as np
from scipy import special

_SIGNIFICANCE = 0.05
_SHORTEST_SERIES = 4
_MOST_LAGS = 20


def passed(residuals: np.ndarray) -> dict[str, np.ndarray]:
    """For each test, whether each row that is long enough is not rejected at 5%."""
    rows = residuals[np.isfinite(residuals).sum(axis=1) >= _SHORTEST_SERIES]
    if not len(rows):
        return {}
    return {test: values >= _SIGNIFICANCE for test, values in p_values(rows).items()}


def share_passed(results: dict[str, np.ndarray]) -> float:
    """The share of all the tests that were passed; 0 if none could be made."""
    return float(np.mean(list(results.values()))) if results else 0.0


def p_values(residuals: np.ndarray) -> dict[str, np.ndarray]:
    """Each test's p-value for each row. Gaps, marked by NaN, are closed up."""
    order = np.argsort(np.isnan(residuals), axis=1, kind="stable")
    series = np.take_along_axis(residuals, order, axis=1)
    count = np.isfinite(series).sum(axis=1)
    tests = (_ljung_box, _sign, _runs, _kolmogorov_smirnov, _arch, _jarque_bera)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {test.__name__[1:]: test(series, count) for test in tests}


def _centred(series: np.ndarray) -> np.ndarray:
    return np.nan_to_num(series - np.nanmean(series, axis=1, keepdims=True))


def _ljung_box(series: np.ndarray, count: np.ndarray) -> np.ndarray:
    centred, lags = _centred(series), np.minimum(_MOST_LAGS, count // 2)
    total = np.zeros(len(series))
    for lag in range(1, lags.max() + 1):
        products = np.vecdot(centred[:, lag:], centred[:, :-lag])
        total += np.where(lag <= lags, products**2 / (count - lag), 0)
    return special.chdtrc(lags, count * (count + 2) * total / np.vecdot(centred, centred) ** 2)


def _sign(series: np.ndarray, count: np.ndarray) -> np.ndarray:
    positive = (series > 0).sum(axis=1)
    return np.minimum(2 * special.bdtr(np.minimum(positive, count - positive), count, 0.5), 1)


def _runs(series: np.ndarray, count: np.ndarray) -> np.ndarray:
    positive = series > 0
    runs = 1 + (np.diff(positive) & np.isfinite(series[:, 1:])).sum(axis=1)
    mean = 1 + 2 * positive.sum(axis=1) * (count - positive.sum(axis=1)) / count
    return 2 * special.ndtr(-np.abs(runs - mean) / np.sqrt((mean - 1) * (mean - 2) / (count - 1)))


def _kolmogorov_smirnov(series: np.ndarray, count: np.ndarray) -> np.ndarray:
    steps = 1 / count[:, None]
    above = special.ndtr(np.sort(series, axis=1)) - np.arange(series.shape[1]) * steps
    distance = np.nanmax(np.maximum(above, steps - above), axis=1)
    # Stephens's correction makes the limiting distribution serve short series.
    return special.kolmogorov(distance * (count**0.5 + 0.12 + 0.11 / count**0.5))


def _arch(series: np.ndarray, count: np.ndarray) -> np.ndarray:
    later = series[:, 1:] ** 2
    earlier, later = _centred(series[:, :-1] ** 2 + 0 * later), _centred(later)
    explained = np.vecdot(earlier, later) ** 2 / np.vecdot(earlier, earlier)
    return special.chdtrc(1, (count - 1) * explained / np.vecdot(later, later))


def _jarque_bera(series: np.ndarray, count: np.ndarray) -> np.ndarray:
    centred = _centred(series)
    squares = centred**2
    second, third, fourth = (
        np.vecdot(*pair) / count
        for pair in ((centred, centred), (squares, centred), (squares, squares))
    )
    return special.chdtrc(2, count / 6 * (third**2 / second**3 + (fourth / second**2 - 3) ** 2 / 4))
