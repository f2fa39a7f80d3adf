"""Simulated regions: a nation's mortality, with a level, a slope and a trend of each one's own."""

from __future__ import annotations

import numpy as np
from common import read_population

import bayesmort as bm

# The share of England & Wales in a typical region, which so has some 250,000 males.
_SHARE = 0.01


def simulated_regions(count: int) -> bm.MortalityData:
    """Males aged 0-100 in 1995-2019."""
    nation = read_population("GBRTENW", "male", (0, 100), (1995, 2019))
    rates, exposure = nation.death_rates.to_numpy(), nation.exposure.to_numpy()
    ages, years = (nation.ages[:, None] - 60) / 50, nation.years - nation.years.mean()
    rng, regions = np.random.default_rng(0), {}
    for number in range(count):
        size, level, slope, trend = rng.normal(0, [0.5, 0.1, 0.08, 0.002])
        own = exposure * _SHARE * np.exp(size)
        deaths = rng.poisson(own * rates * np.exp(level + slope * ages + trend * years))
        regions[f"region {number + 1}"] = bm.MortalityData.from_arrays(
            deaths, own, ages=nation.ages, years=nation.years
        )
    return bm.combine(regions)
