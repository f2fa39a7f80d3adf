"""From the rates of age groups to single years of age."""

from __future__ import annotations

import numpy as np
from scipy import special

# In log rate per year of age. Only early childhood comes near it; noise in thin data exceeds it.
_STEEPEST = 0.6
_ITERATIONS = 12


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
        _split(rates[..., [group]], slopes[..., [group]], width)
        for group, width in enumerate(closed)
    ]
    return np.concatenate([*parts, rates[..., len(closed) :]], axis=-1)


def _slopes(rates: np.ndarray, middles: np.ndarray) -> np.ndarray:
    groups = np.arange(len(middles))
    below, above = np.maximum(groups - 1, 0), np.minimum(groups + 1, groups[-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.log(rates[..., above] / rates[..., below]) / (middles[above] - middles[below])
    return np.clip(np.where(np.isfinite(slopes), slopes, 0.0), -_STEEPEST, _STEEPEST)


def _split(rate: np.ndarray, slope: np.ndarray, width: int) -> np.ndarray:
    shape = np.exp(slope * np.arange(width))
    single = rate * shape / shape.mean(axis=-1, keepdims=True)
    for _ in range(_ITERATIONS):
        lived = np.exp(single - np.cumsum(single, axis=-1)) * special.exprel(-single)
        single = rate * shape * (lived.sum(-1) / (lived * shape).sum(-1))[..., None]
    return single
