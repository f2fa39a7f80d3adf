"""What a model with period indices needs of its grid."""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import DataError


def check_even_periods(name: str, data: MortalityData) -> None:
    """Refuse periods of unequal length, which a time series would take for equal steps."""
    if len(set(data.year_widths)) > 1:
        raise DataError(
            f"{name} steps its indices through periods of one length, and the data have "
            f"lengths {sorted(set(data.year_widths.tolist()))}. Select whole periods."
        )


def check_grid(name: str, data: MortalityData, likelihood: str, by_age: bool = True) -> None:
    """Refuse unequal periods, empty ages if there are parameters `by_age`, and too many deaths."""
    used = data.weights.to_numpy() > 0
    check_even_periods(name, data)
    if by_age and not used.any(axis=1).all():
        raise DataError(
            f"{name} has parameters for each age, and there are no data at ages "
            f"{', '.join(map(str, data.ages[~used.any(axis=1)]))}. Leave them out with "
            "data.select(ages=...), or group them with data.pool_oldest or data.regroup."
        )
    if likelihood == "binomial":
        check_lives(data)


def check_lives(data: MortalityData, way_out: str = 'likelihood="poisson"') -> None:
    """Refuse cells with more deaths than a binomial likelihood has lives."""
    too_many = (data.weights.to_numpy() > 0) & (
        data.deaths.to_numpy() > 2 * data.exposure.to_numpy()
    )
    if too_many.any():
        *_, age, year = np.argwhere(too_many)[0]
        raise DataError(
            f"A binomial likelihood counts deaths among E + D/2 lives, and {too_many.sum()} "
            f"cells have more deaths than that, such as age {data.ages[age]} in "
            f"{data.years[year]}. Select younger ages, or use {way_out}."
        )
