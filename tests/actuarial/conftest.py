import numpy as np
import pytest
import xarray as xr

import bayesmort as bm


@pytest.fixture(scope="session")
def rates_from():
    """Rates from a function of age and year, on groups that start at `ages`."""

    def make(function, ages, years=range(2000, 2130), open_age=False):
        ages, years = np.array(ages), np.array(years)
        values = function(ages[:, None], years) + np.zeros((len(ages), len(years)))
        widths = np.diff(ages, append=np.inf if open_age else 2 * ages[-1] - ages[-2])
        coords = {"age": ages, "year": years, "age_width": ("age", widths)}
        return xr.DataArray(values, coords, ("age", "year"))

    return make


@pytest.fixture(scope="session")
def pension_data():
    return bm.load_denmark("male").select(ages=(60, 89))


@pytest.fixture(scope="session")
def long_forecast(pension_data):
    return bm.LeeCarter().fit(pension_data, "ml").forecast(61, n_paths=60, seed=1)
