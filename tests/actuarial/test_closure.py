import numpy as np
import pytest
import xarray as xr
from scipy import optimize, special

import bayesmort as bm


def kannisto(age, year):
    return special.expit(-11 + 0.11 * age - 0.01 * (year - 2000))


def test_rates_that_follow_the_law_are_continued_exactly(rates_from):
    closed = bm.close_old_ages(rates_from(kannisto, range(60, 90), [2000, 2030]))
    np.testing.assert_allclose(closed, rates_from(kannisto, range(60, 121), [2000, 2030]), 1e-6)
    assert np.isinf(closed.age_width[-1])


def test_observed_rates_are_fitted_by_poisson_likelihood():
    data = bm.load_denmark("male").select(years=(2012, 2012))
    old = data.select(ages=(80, 98))
    deaths, exposure = old.deaths.values[:, 0], old.exposure.values[:, 0]

    def loss(line):
        mean = exposure * special.expit(line[0] + line[1] * (old.ages - 90))
        return special.kl_div(deaths, mean).sum()

    line = optimize.minimize(loss, [-1, 0.1], method="Nelder-Mead", tol=1e-10).x
    closed = bm.close_old_ages(data, from_age=95)
    expected = special.expit(line[0] + line[1] * np.arange(5, 31))
    np.testing.assert_allclose(closed.sel(age=slice(95, None), year=2012), expected, rtol=1e-5)
    np.testing.assert_array_equal(closed.sel(age=94), data.death_rates.sel(age=94))


def test_another_law(rates_from):
    rates = rates_from(lambda age, _: 2e-5 * np.exp(0.1 * age), range(60, 80), [2000])
    closed = bm.close_old_ages(rates, bm.Gompertz(), fit_ages=(60, 79), to_age=110)
    assert closed.sel(age=110).item() == pytest.approx(2e-5 * np.exp(11), rel=1e-6)


def test_a_closed_forecast_is_a_forecast_that_prices_as_the_default_does(long_forecast):
    closed = bm.close_old_ages(long_forecast)
    assert closed.ages[-1] == closed.central.age[-1] == closed.to_frame()["age"].max() == 120
    terms = {"age": 70, "year": 2005, "interest": 0.02}
    xr.testing.assert_allclose(bm.annuity(closed, **terms), bm.annuity(long_forecast, **terms))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit_ages": (80, 95)}, "within 60-89"),
        ({"from_age": 95}, "at most 90"),
        ({"to_age": 85}, "at least 90"),
        ({"fit_ages": (89, 89)}, "could not be fitted"),
    ],
)
def test_refusals(pension_data, options, message):
    with pytest.raises(bm.BayesmortError, match=message):
        bm.close_old_ages(pension_data, **options)


def test_a_closed_forecast_predicts_deaths_with_noise_that_varies_by_age(small_data):
    forecast = bm.StructuralGP().fit(small_data, "ml").forecast(1, n_paths=200, seed=1)
    closed = bm.close_old_ages(forecast)
    deaths = closed.predict_deaths(1e6, seed=1)
    np.testing.assert_allclose(deaths.mean("draw"), 1e6 * closed.death_rates.mean("draw"), 0.02)
