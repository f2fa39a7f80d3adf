import numpy as np
import pytest

import bayesmort as bm


@pytest.fixture(scope="session")
def sexes():
    return bm.combine(
        {sex: bm.load_denmark(sex).select(ages=(55, 89)) for sex in ("female", "male")}
    )


@pytest.fixture(scope="session")
def pool_of():
    """Makes a pool whose observed log rates (age, year) are exactly those given by name."""

    def make(**log_rates):
        populations = {}
        for name, values in log_rates.items():
            ages, years = 60 + np.arange(values.shape[0]), 1970 + np.arange(values.shape[1])
            exposure = np.full(values.shape, 1e6)
            data = bm.MortalityData.from_arrays(exposure / 100, exposure, ages=ages, years=years)
            populations[name] = data.with_deaths(exposure * np.exp(values))
        return bm.combine(populations)

    return make
