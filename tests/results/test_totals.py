import numpy as np
import pytest
import xarray as xr

import bayesmort as bm

POOL = bm.load_denmark(["female", "male"]).select(ages=(70, 89), years=(1993, 2012))


@pytest.fixture(scope="module")
def forecast():
    return bm.LiLee().fit(POOL, "ml").forecast(5, n_paths=50, seed=1)


def test_the_total_expects_the_deaths_of_its_populations(forecast):
    total, last = forecast.total(), POOL.exposure.sel(year=2012, drop=True)
    deaths = (forecast.death_rates * last).sum("population")
    np.testing.assert_allclose(total.death_rates * last.sum("population"), deaths)
    fitted = (forecast.fitted_central * POOL.exposure).sum("population")
    np.testing.assert_allclose(total.fitted_central * total.data.exposure, fitted)
    assert total.predict_deaths(1000, seed=1).dims == ("chain", "draw", "age", "year")
    assert total.total() is total


def test_life_expectancy_lies_between_the_sexes_also_when_closed(forecast):
    for source in (forecast, bm.close_old_ages(forecast)):
        women, men = bm.life_expectancy(source, 70).transpose("population", ...)
        both = bm.life_expectancy(source.total(), 70)
        assert ((men < both) & (both < women)).all()


def test_projected_exposures_set_the_weights(forecast):
    only_men = xr.DataArray([0.0, 5.0], {"population": ["female", "male"]})
    np.testing.assert_allclose(forecast.total(only_men).central, forecast.central[1])
    with pytest.raises(bm.ArgumentError, match="for each population"):
        forecast.total(only_men[1:])


def test_a_total_of_totals_keeps_the_projected_exposures():
    sexes = bm.load_denmark(["female", "male"]).select(ages=(70, 79))
    forecast = bm.LiLee().fit(sexes, "ml").forecast(5, n_paths=20, seed=1)
    exposure = xr.DataArray([1.0, 3.0], {"population": ["female", "male"]})
    twice = forecast.total(exposure, by="sex").scale(0.5).total()
    np.testing.assert_allclose(
        twice.central, 0.5 * forecast.central.weighted(exposure).mean("population")
    )
