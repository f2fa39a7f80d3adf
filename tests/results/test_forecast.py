import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.results.jump_off import start_from_actual


@pytest.fixture(scope="module")
def fit(small_data):
    return bm.LeeCarter().fit(small_data, "ml")


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(5, seed=1)


def test_the_seed_alone_decides_the_paths(fit, forecast):
    assert fit.forecast(5, seed=1).death_rates.equals(forecast.death_rates)
    assert not fit.forecast(5, seed=2).death_rates.equals(forecast.death_rates)


def test_the_table_holds_the_central_forecast_and_the_quantiles(forecast):
    row = forecast.to_frame(0.8, scale="q").set_index(["age", "year"]).loc[72, 2015]
    rates = forecast.death_rates.sel(age=72, year=2015)
    expected = [float(forecast.central.sel(age=72, year=2015)), *np.quantile(rates, [0.1, 0.9])]
    np.testing.assert_allclose(row[["central", "lower", "upper"]], 1 - np.exp(-np.array(expected)))


def test_an_actual_jump_off_scales_by_the_last_residual(fit, forecast, small_data):
    ratio = fit.forecast(5, jump_off="actual", seed=1).death_rates / forecast.death_rates
    expected = (small_data.death_rates / fit.central).isel(year=-1)
    np.testing.assert_allclose(ratio.isel(chain=0, draw=7, year=3), expected)


def test_a_last_year_with_no_deaths_does_not_abolish_mortality(small_data):
    deaths = small_data.deaths.to_numpy().copy()
    deaths[0, -1] = 0
    fit = bm.LeeCarter().fit(small_data.with_deaths(deaths), "ml")
    with pytest.warns(bm.DataWarning, match="ages 70"):
        actual = fit.forecast(3, jump_off="actual")
    np.testing.assert_allclose(actual.central[0], fit.forecast(3).central[0])


def test_a_year_that_was_left_out_does_not_set_the_jump_off(small_data):
    deaths = small_data.deaths.where(small_data.deaths.year < 2012, 3 * small_data.deaths)
    data = small_data.with_deaths(deaths).with_weights(deaths.year < 2012)
    fit = bm.LeeCarter().fit(data, "ml")
    ratio = fit.forecast(2, jump_off="actual").central / fit.forecast(2).central
    np.testing.assert_allclose(ratio[:, 0], (data.death_rates / fit.central).sel(year=2011))


def test_scaled_probabilities_stay_below_one_and_keep_their_order():
    paths = xr.DataArray([0.1, 0.5, 1.0, 3.0], dims="year")
    rates = start_from_actual(paths, xr.DataArray(0.2), xr.DataArray(0.5), "q")
    assert np.isfinite(rates).all() and (np.diff(rates) > 0).all()
    assert -np.expm1(-rates[0]) == pytest.approx(-np.expm1(-0.1) * np.expm1(-0.5) / np.expm1(-0.2))


def test_predicted_deaths_follow_any_form_of_exposure(forecast):
    by_age = np.linspace(1e5, 2e5, 10)
    deaths = forecast.predict_deaths(by_age, seed=1)
    expected = forecast.death_rates.mean(("chain", "draw")) * by_age[:, None]
    np.testing.assert_allclose(deaths.mean(("chain", "draw")), expected, rtol=0.005)
    by_year = forecast.predict_deaths(1e4 * (forecast.years == 2014)).sum(("chain", "draw", "age"))
    assert list(forecast.years[by_year > 0]) == [2014]
    part = xr.full_like(forecast.central, 100.0).sel(age=[71, 73], year=[2014])
    assert forecast.predict_deaths(part).shape == (1, 1000, 2, 1)


def test_pandas_exposures_are_matched_by_their_labels(forecast):
    by_age = np.arange(10) * 1e3
    expected = forecast.predict_deaths(by_age, seed=1)
    assert forecast.predict_deaths(pd.Series(by_age), seed=1).equals(expected)
    backwards = forecast.predict_deaths(pd.Series(by_age, forecast.ages)[::-1], seed=1)
    assert not backwards.sel(age=70).any() and backwards.sel(age=79).all()
    table = pd.DataFrame({"2015": [0, 1e4]}, [75, 72])
    deaths = forecast.predict_deaths(table, seed=1).sel(year=2015)
    assert not deaths.sel(age=75).any() and deaths.sel(age=72).all()


def test_exposures_of_groups_are_not_taken_for_those_of_single_ages(forecast):
    grouped = bm.MortalityData.from_arrays([[1], [1]], [[9], [9]], ages=[70, 75], years=[2013])
    with pytest.raises(bm.ArgumentError, match="age 70 has width 5"):
        forecast.predict_deaths(grouped)


def test_a_fit_to_rates_alone_has_nothing_on_the_scale_of_deaths(small_data):
    grid = {"ages": small_data.ages, "years": small_data.years}
    fit = bm.LeeCarterSVD().fit(bm.MortalityData.from_rates(small_data.death_rates, **grid), "ml")
    for read in (lambda: fit.aic, lambda: fit.deviance, fit.predict_deaths):
        with pytest.raises(bm.DataError, match="rates alone"):
            read()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda fit: fit.forecast(0), bm.ArgumentError, "horizon"),
        (lambda fit: fit.forecast(2.5), bm.ArgumentError, "horizon"),
        (lambda fit: fit.forecast(5, jump_off="actaul"), bm.ArgumentError, "mean 'actual'"),
        (lambda fit: fit.forecast(5, seed="a"), bm.ArgumentError, "seed"),
        (lambda fit: fit.forecast(10**6), bm.LimitError, "horizon"),
        (lambda fit: fit.forecast(1000, n_paths=10**6), bm.LimitError, "n_paths"),
        (lambda fit: fit.forecast(2).interval(95), bm.ArgumentError, "level"),
        (lambda fit: fit.forecast(2).predict_deaths([1, 2, 3]), bm.ArgumentError, "each age"),
        (lambda fit: fit.save(None), bm.ArgumentError, "path"),
        (lambda fit: bm.pointwise_loo(fit.data), bm.ArgumentError, "must be a fit"),
        (lambda fit: fit.model.replace(cohort=bm.RandomWalk()), bm.ArgumentError, "cohort"),
        (lambda fit: fit.forecast(2).predict_deaths(None), bm.ArgumentError, "a number"),
        (lambda fit: fit.forecast(10).predict_deaths([1] * 10), bm.ArgumentError, "fits both"),
        (lambda fit: fit.forecast(2).predict_deaths(-1), bm.ArgumentError, "negative"),
        (lambda fit: fit.forecast(2).predict_deaths(fit.data), bm.ArgumentError, "year 1993"),
    ],
)
def test_bad_arguments_are_refused_by_name(fit, call, error, words):
    with pytest.raises(error, match=words):
        call(fit)
