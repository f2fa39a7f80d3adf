import numpy as np
import pytest

import bayesmort as bm


@pytest.fixture(scope="session")
def families():
    """Eight populations in two families, a and b, each with its own trend. a0 is the smallest."""
    rng = np.random.default_rng(5)
    ages, years = np.arange(60, 80), np.arange(1975, 2010)
    slope = np.linspace(-1, 1, len(ages))[:, None]
    trends = {
        "a": (1 + 0.6 * slope) * rng.normal(-0.015, 0.003, len(years)).cumsum(),
        "b": (1 - 0.9 * slope) * rng.normal(-0.04, 0.04, len(years)).cumsum(),
    }
    populations = {}
    for number in range(4):
        for family, trend in trends.items():
            name = f"{family}{number}"
            exposure = np.full(trend.shape, 2e4 if name == "a0" else 3e5)
            deaths = rng.poisson(exposure * np.exp(-4 + slope + trend + 0.02 * number))
            populations[name] = bm.MortalityData.from_arrays(
                deaths, exposure, ages=ages, years=years
            )
    return bm.combine(populations)
