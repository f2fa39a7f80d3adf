"""Cells whose count is known only to lie in a range, as where small counts are suppressed.

The probability of a range is the sum of those of its counts. Unlike a difference of distribution
functions, that keeps its precision far in a tail, and it serves any likelihood.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# From rates, deaths, exposures and parameters: a log-density, alone or with score and information.
CountTerms = Callable[..., Sequence[np.ndarray]]


@np.errstate(divide="ignore", invalid="ignore")
def over_ranges(
    of_counts: CountTerms, rates: Any, low: Any, high: Any, *others: Any
) -> list[np.ndarray]:
    """What `of_counts` gives, for deaths from `low` to `high`. Where those are equal, a count."""
    terms = of_counts(rates, low, *others)
    if not np.any(high > low):
        return list(terms)
    rates, low, high, *rest = np.broadcast_arrays(rates, low, high, *others)
    ranged = high > low
    results = [np.array(np.broadcast_to(term, ranged.shape), dtype=float) for term in terms]
    sums = _summed(of_counts, *(array[ranged] for array in (rates, low, high, *rest)))
    for result, values in zip(results, sums, strict=True):
        result[ranged] = values
    return results


def _summed(
    of_counts: CountTerms, rates: np.ndarray, low: np.ndarray, high: np.ndarray, *others: np.ndarray
) -> list[np.ndarray]:
    """By Louis's identities, the score of a range is the mean score of its counts, and its
    information is their mean information less the variance of their scores.
    """
    total = np.full(rates.shape, -np.inf)
    mean_score, mean_curvature = np.zeros(rates.shape), np.zeros(rates.shape)
    for offset in range(int((high - low).max()) + 1):
        log_density, *derivatives = of_counts(rates, low + offset, *others)
        log_density = np.where(low + offset <= high, log_density, -np.inf)
        total = np.logaddexp(total, log_density)
        if derivatives:
            score, information = derivatives
            share = np.exp(log_density - total)
            mean_score += share * (score - mean_score)
            mean_curvature += share * (information - score**2 - mean_curvature)
    return [total, mean_score, mean_curvature + mean_score**2] if derivatives else [total]
