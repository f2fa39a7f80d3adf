"""From the rates of age groups to single years of age."""

from __future__ import annotations

import numpy as np

# In log rate per year of age. Only early childhood comes near it; noise in thin data exceeds it.
_STEEPEST = 0.6
_MOST_ITERATIONS, _TOLERANCE = 30, 1e-6


def split_groups(rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Rates (..., group) as rates (..., age). An open group is left whole.

    Within a group the log rate is linear in age, with the slope between the neighbouring groups.
    Its level makes the group's life-table rate, deaths over person-years, equal the given one.
    """
    closed = widths[np.isfinite(widths)].astype(int)
    if (closed == 1).all():
        return rates
    slopes = _slopes(rates[..., : len(closed)], np.cumsum(closed) - closed / 2)
    parts = [
        _split(rates[..., group], slopes[..., group], width) for group, width in enumerate(closed)
    ]
    by_age = np.concatenate([*parts, np.moveaxis(rates[..., len(closed) :], -1, 0)])
    return np.moveaxis(by_age, 0, -1)


def _slopes(rates: np.ndarray, middles: np.ndarray) -> np.ndarray:
    groups = np.arange(len(middles))
    below, above = np.maximum(groups - 1, 0), np.minimum(groups + 1, groups[-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.log(rates[..., above] / rates[..., below]) / (middles[above] - middles[below])
    return np.clip(np.where(np.isfinite(slopes), slopes, 0.0), -_STEEPEST, _STEEPEST)


def _split(rate: np.ndarray, slope: np.ndarray, width: int) -> np.ndarray:
    # Age comes first, since NumPy sums slowly along a short last axis.
    rate = np.array(rate)
    shape = np.exp(np.multiply.outer(np.arange(width), slope))
    weighted = shape.mean(axis=0)
    for _ in range(_MOST_ITERATIONS):
        single = rate * shape / weighted
        lived, alive = years_lived(single), np.ones_like(weighted)
        for age in range(1, width):
            alive = alive * np.exp(-single[age - 1])
            lived[age] *= alive
        previous, weighted = weighted, (lived * shape).sum(axis=0) / lived.sum(axis=0)
        if not (np.abs(weighted / previous - 1) > _TOLERANCE).any():
            break
    return np.asarray(rate * shape / weighted)


def years_lived(rates: np.ndarray) -> np.ndarray:
    """The part of a year that is lived on average under a constant force, (1 - exp(-m)) / m."""
    # Several times as fast as scipy.special.exprel.
    exponent = np.minimum(-rates, -1e-300)
    return np.asarray(np.expm1(exponent) / exponent)


def open_group_rate(rates: np.ndarray) -> np.ndarray:
    """The life-table rate, 1 / e, of positive rates at single ages (..., age), the last open."""
    left = 1 / rates[..., -1]
    for age in range(rates.shape[-1] - 2, -1, -1):
        surviving = np.exp(-rates[..., age])
        left = (1 - surviving) / rates[..., age] + surviving * left
    return 1 / left


def split_open_group(rate: np.ndarray, shape: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Scale rising rates `shape` (..., age) so that their open group's life-table rate is `rate`.

    Where that would start below the rate `before`, they start there and rise more slowly.
    """
    # Each age's rates lie together in memory, since `open_group_rate` takes an age at a time.
    shape = np.moveaxis(np.ascontiguousarray(np.moveaxis(shape, -1, 0)), 0, -1)
    scale = rate / open_group_rate(shape)
    start = np.minimum(np.fmax(scale * shape[..., 0], before), rate)
    rise = shape - shape[..., :1]
    # The secant method, on a function that is concave and rises with the scale.
    last_scale, last_miss = np.zeros_like(scale), start / rate - 1
    for _ in range(_MOST_ITERATIONS):
        rates = start[..., None] + scale[..., None] * rise
        miss = open_group_rate(rates) / rate - 1
        if not (unsolved := (np.abs(miss) > 1e-12) & (miss != last_miss)).any():
            break
        step = np.where(unsolved, miss * (scale - last_scale), 0.0)
        step /= np.where(unsolved, miss - last_miss, 1.0)
        last_scale, last_miss, scale = scale, miss, np.maximum(scale - step, 0.0)
    return rates
