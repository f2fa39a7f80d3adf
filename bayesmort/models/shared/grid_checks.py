"""What a model with period indices needs of its grid."""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import DataError
from bayesmort.likelihoods import Likelihood
from bayesmort.models.shared.gaps import inner_gaps


def check_even_periods(name: str, data: MortalityData) -> None:
    """Refuse periods of unequal length, which a time series would take for equal steps."""
    if len(set(data.year_widths)) > 1:
        raise DataError(
            f"{name} steps its indices through periods of one length, and the data have "
            f"lengths {sorted(set(data.year_widths.tolist()))}. Select whole periods."
        )


def check_grid(
    name: str,
    data: MortalityData,
    likelihood: Likelihood | None = None,
    by_age: bool = True,
    *,
    interpolates: bool = False,
    minimum_years: int = 0,
) -> None:
    """Refuse unequal periods, too many deaths, and a population with too few years or ages.

    Parameters
    ----------
    by_age
        Whether the model has parameters for each age, and so needs data at each.
    interpolates
        Whether it fills an empty age inside the range from its neighbours.
    """
    check_even_periods(name, data)
    used = (data.weights.to_numpy() > 0).reshape(-1, len(data.ages), len(data.years))
    for population, cells in zip(data.populations or ("",), used, strict=True):
        place = f" in {population}" if population else ""
        if (count := cells.any(axis=0).sum()) < minimum_years:
            raise DataError(
                f"{name} needs at least {minimum_years} years with data in {data.years[0]}-"
                f"{data.years[-1]}; got {count}{place}. Select more years, or other populations."
            )
        known = np.asarray(cells.any(axis=1))
        empty = ~(known | (interpolates & inner_gaps(known)))
        if by_age and empty.any():
            raise DataError(
                f"{name} has parameters for each age, and there are no data at ages "
                f"{', '.join(map(str, data.ages[empty]))}{place}. Leave them out with "
                "data.select(ages=...), or group them with data.pool_oldest or data.regroup."
            )
    if likelihood is not None and likelihood.exposure_per_death:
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
