"""The one conversion between central death rates m and probabilities of death q.

| Age | Rule |
|---|---|
| A single year | The force is constant: q = 1 - exp(-m) |
| The first year of life | q = m / (1 + (1 - a) m), with Andreev and Kingkade's a |
| A group of n years | q is over all n years, in which the force rises as `split_groups` says |
| A single year with q = 1 | Deaths fall evenly through it, so m = 2 |
| An open group | q = 1, which says nothing about m |

Arrays are (..., age). `female_weight` broadcasts against their other axes: see `female_weights`.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bayesmort.data.age_groups import split_groups

# Andreev and Kingkade's a0 in the HMD's protocol, version 6: two knots in m0, and the intercept
# and slope of the three lines that they separate.
INFANT_RULES = {
    "female": ((0.01724, 0.06891), (0.14903, 0.04667, 0.31411), (-2.05527, 3.88089, 0.0)),
    "male": ((0.02300, 0.08307), (0.14929, 0.02832, 0.29915), (-1.99545, 3.26021, 0.0)),
}
RATE_OF_CERTAIN_DEATH = 2.0
_MOST_ITERATIONS, _TOLERANCE = 50, 1e-10


def female_weights(sexes: Iterable[str | None]) -> np.ndarray:
    """The weight of the rule for girls. Where the sex is unknown, the two rules count equally."""
    return np.array([{"female": 1.0, "male": 0.0}.get(sex or "", 0.5) for sex in sexes])


def infant_years_lived(rate: np.ndarray, female_weight: np.ndarray | float) -> np.ndarray:
    """The part of their first year that those who die in it have lived: a0."""

    def by_rule(sex: str) -> np.ndarray:
        knots, intercepts, slopes = INFANT_RULES[sex]
        line = np.searchsorted(knots, rate, side="right")
        return np.take(intercepts, line) + np.take(slopes, line) * np.minimum(rate, knots[-1])

    return female_weight * by_rule("female") + (1 - female_weight) * by_rule("male")


def infant_probability(rate: np.ndarray, female_weight: np.ndarray | float) -> np.ndarray:
    """q0, from the central rate of the first year of life."""
    with np.errstate(divide="ignore"):
        return np.minimum(1 / (1 / rate + 1 - infant_years_lived(rate, female_weight)), 1.0)


def probabilities_from_rates(
    rates: np.ndarray, ages: np.ndarray, widths: np.ndarray, female_weight: np.ndarray | float = 0.5
) -> np.ndarray:
    """The chance of dying within each age group, as a life table has it."""
    is_open = np.isinf(widths) & ~np.isnan(rates)
    probabilities = np.where(is_open, 1.0, -np.expm1(-_hazards(rates, widths)))
    if _starts_with_infants(ages, widths):
        probabilities[..., 0] = infant_probability(rates[..., 0], female_weight)
    return probabilities


def rates_from_probabilities(
    probabilities: np.ndarray,
    ages: np.ndarray,
    widths: np.ndarray,
    female_weight: np.ndarray | float = 0.5,
) -> np.ndarray:
    """The central rates whose life table has these probabilities, which lie from 0 to 1.

    An open group has no rate (NaN), and nor has a group of several years with q = 1.
    """
    is_certain = probabilities == 1
    hazards = -np.log1p(-np.where(is_certain | np.isinf(widths), np.nan, probabilities))
    rates = hazards / widths
    if _starts_with_infants(ages, widths):
        rates[..., 0] = infant_rate(probabilities[..., 0], female_weight)
    rates = np.where(is_certain & (widths == 1), RATE_OF_CERTAIN_DEATH, rates)
    is_solved_for = (widths > 1) & (hazards > 0)
    for _ in range(_MOST_ITERATIONS if is_solved_for.any() else 0):
        # A group's hazard is all but proportional to its rate, so a few corrections suffice.
        correction = np.ones_like(rates)
        np.divide(hazards, _hazards(rates, widths), out=correction, where=is_solved_for)
        rates = rates * correction
        if np.abs(correction - 1).max() < _TOLERANCE:
            break
    return rates


def _starts_with_infants(ages: np.ndarray, widths: np.ndarray) -> bool:
    return bool(ages[0] == 0 and widths[0] == 1)


def _hazards(rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The sum of the force over each group's years; in an open group, over one year."""
    years = np.where(np.isinf(widths), 1, widths).astype(int)
    if (years == 1).all():
        return rates
    return np.add.reduceat(split_groups(rates, widths), np.cumsum(years) - years, axis=-1)


def infant_rate(probability: np.ndarray, female_weight: np.ndarray | float) -> np.ndarray:
    """Invert `infant_probability`."""
    rate = probability
    # a0 hardly moves with the rate: each pass gains two digits.
    for _ in range(8):
        rate = probability / (1 - (1 - infant_years_lived(rate, female_weight)) * probability)
    return rate
