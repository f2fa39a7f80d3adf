"""The arithmetic of a life table, on arrays whose first axis is the year of age."""

from __future__ import annotations

import numpy as np
from scipy import special

from bayesmort.data.age_groups import years_lived
from bayesmort.data.probabilities import infant_probability, infant_years_lived


def single_years(
    rates: np.ndarray, infants: np.ndarray, female_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For one alive at the start of each step: the chance of surviving it, and the time lived.

    The last step is open. `female_weight` mixes the two infant rules, for each curve.
    """
    surviving, lived = np.exp(-rates), years_lived(rates)
    if infants.any():
        rate = rates[infants]
        share = infant_years_lived(rate, female_weight)
        dying = infant_probability(rate, female_weight)
        surviving[infants], lived[infants] = 1 - dying, 1 - (1 - share) * dying
    surviving[-1], lived[-1] = 0.0, 1 / rates[-1]
    return surviving, lived


def expectancies(surviving: np.ndarray, lived: np.ndarray) -> np.ndarray:
    """The life expectancy at the start of each step."""
    # Working down from the oldest age, a gap in the rates spoils only the ages below it.
    left = lived.copy()
    for step in range(len(left) - 2, -1, -1):
        left[step] += surviving[step] * left[step + 1]
    return left


def expectancy_within_a_year(
    surviving: np.ndarray, left_next: np.ndarray, rest: np.ndarray
) -> np.ndarray:
    """The life expectancy `rest` of a year before a birthday, at which it is `left_next`."""
    with np.errstate(divide="ignore"):
        return rest * special.exprel(rest * np.log(surviving)) + surviving**rest * left_next


def tabulate(
    surviving: np.ndarray, lived: np.ndarray, starts: np.ndarray, radix: float
) -> np.ndarray:
    """The columns (column, group, life, ...) of the groups that begin at the steps `starts`."""
    groups = list(zip(np.split(surviving, starts[1:]), np.split(lived, starts[1:]), strict=True))
    passing = np.stack([chances.prod(axis=0) for chances, _ in groups])
    within = np.stack([expectancies(*group)[0] for group in groups])
    widths = np.diff(starts, append=len(lived)).reshape(-1, *[1] * (lived.ndim - 1))
    dying, expectancy = 1 - passing, expectancies(passing, within)
    survivors = radix * survivorship(passing)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = dying / within
        before_death = np.where(dying == 0, widths / 2, (within - widths * passing) / dying)
    counts = [survivors * share for share in (dying, within, expectancy)]
    return np.stack([rates, dying, before_death, survivors, *counts, expectancy])


def years_lost(surviving: np.ndarray, lived: np.ndarray) -> np.ndarray:
    """The mean life expectancy that is left at death, from the first step: e-dagger.

    It is minus the integral of l log l, which is exact under a constant force within each step.
    """
    survivors = survivorship(surviving)
    # Of the integral of m t exp(-m t) over a step. In the open one it is 1 / m.
    with np.errstate(divide="ignore", invalid="ignore"):
        forces = -np.log(surviving)
        within = np.where(surviving > 0, special.exprel(-forces) - surviving, lived)
    return (survivors * within - special.xlogy(survivors, survivors) * lived).sum(axis=0)


def survivorship(surviving: np.ndarray) -> np.ndarray:
    """The share alive at the start of each step."""
    return np.cumprod(np.concatenate([np.ones_like(surviving[:1]), surviving[:-1]]), axis=0)
