"""Factors, steering and the order of the sexes at the ages that a closure adds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm

BOTH = bm.load_denmark(["female", "male"]).select(years=(1990, 2012))
MEN = BOTH.select(population="male")


@pytest.fixture(scope="module")
def fit(pension_data):
    return bm.LeeCarter().fit(pension_data, "ml")


@pytest.fixture(scope="module")
def pool():
    return bm.LiLee().fit(BOTH.select(ages=(50, 84)), "ml").forecast(40, n_paths=6, seed=1)


def falls(forecast, law="typical"):
    rates = bm.close_old_ages(forecast, law).central
    return 1 - rates.isel(year=-1) / rates.isel(year=-2)


@pytest.mark.parametrize("on", ["m", "q"])
@pytest.mark.parametrize("law", ["typical", "kannisto"])
@pytest.mark.parametrize(
    "data",
    [MEN.select(ages=(60, 89)), MEN.select(ages=(60, 99)).pool_oldest(85)],
    ids=["closed", "open"],
)
def test_scaling_and_closing_commute(data, law, on):
    forecast = bm.LeeCarter().fit(data, "ml").forecast(3, n_paths=4, seed=1)
    first = bm.close_old_ages(forecast.scale(0.8, on=on), law)
    second = bm.close_old_ages(forecast, law).scale(0.8, on=on)
    # The rate of the open group 120+ is that of its first age.
    for name in ("death_rates", "central", "fitted_central"):
        xr.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-9)


def test_a_price_states_its_factor_and_has_it_at_every_age(long_forecast):
    by_age = pd.Series(np.linspace(0.7, 1, 61), range(60, 121))
    prices = [
        bm.annuity(each.scale(by_age).scale(0.9, on="q"), 85, interest=0.03)
        for each in (long_forecast, bm.close_old_ages(long_forecast))
    ]
    xr.testing.assert_allclose(*prices, rtol=1e-9)
    for price in prices:
        assert "by between 0.7 and 1, then by 0.9 on q" in price.assumptions
        assert "typical shape" in price.assumptions


def test_a_factor_on_q_multiplies_q_also_for_infants():
    forecast = bm.LeeCarter().fit(MEN.select(ages=(0, 3)), "ml").forecast(2, n_paths=3, seed=1)
    scaled = forecast.scale(0.8, on="q")
    xr.testing.assert_allclose(
        scaled.death_probabilities, 0.8 * forecast.death_probabilities, rtol=1e-12
    )
    with pytest.warns(bm.DataWarning, match="and not 85"):
        assert forecast.scale(1e6, on="q").death_probabilities.min() == pytest.approx(1)


@pytest.mark.parametrize("law", ["typical", "kannisto"])
def test_a_taper_reaches_the_added_ages(fit, law):
    tapered = falls(fit.forecast(25, n_paths=2, long_term_rate={90: 0.015, 95: 0}), law)
    np.testing.assert_allclose(
        tapered.sel(age=[89, 90, 92, 95, 120]), [0.015, 0.015, 0.009, 0, 0], atol=1e-7
    )


def test_steering_starts_from_the_unsteered_closure_and_is_stated(fit):
    plain, steered = (fit.forecast(25, n_paths=4, seed=1, long_term_rate=r) for r in (None, 0.02))
    years = [bm.life_expectancy(each, 85, year=2013) for each in (plain, steered)]
    xr.testing.assert_allclose(*years)
    assert "2.00% a year" in years[1].assumptions
    np.testing.assert_allclose(falls(steered), 0.02)


def test_views_by_population_follow_a_selection_and_a_total():
    fit = bm.LiLee().fit(BOTH.select(ages=(70, 89)), "ml")
    plain = fit.forecast(22, n_paths=2, seed=1)
    steered = fit.forecast(22, n_paths=2, seed=1, long_term_rate={"female": 0.01, "male": 0.02})
    np.testing.assert_allclose(falls(steered.select(population="male")), 0.02)
    np.testing.assert_allclose(falls(steered.total()).sel(age=100), 0.015)
    scaled = plain.scale({"female": 1, "male": 0.6})
    ratio = bm.close_old_ages(scaled).central / bm.close_old_ages(plain).central
    np.testing.assert_allclose(ratio.sel(age=115, year=2020), [1, 0.6])


def test_the_sexes_do_not_cross_whether_or_not_they_are_selected(pool):
    closed = bm.close_old_ages(pool)
    for rates in (closed.death_rates, closed.central):
        assert (rates.sel(population="male") >= rates.sel(population="female")).all()
    alone = bm.close_old_ages(pool.central, "typical").sel(age=115, year=2050)
    assert alone.sel(population="male") < alone.sel(population="female")
    for sex in ("female", "male"):
        xr.testing.assert_allclose(
            bm.close_old_ages(pool.select(population=sex)).death_rates,
            closed.select(population=sex).death_rates,
        )


def test_numbering_is_not_taken_for_ages(fit):
    with pytest.raises(bm.ArgumentError, match="one for each of the 30 ages"):
        fit.forecast(2, long_term_rate=pd.Series([0.02, 0.01, 0]))
    with pytest.raises(bm.ArgumentError, match="labelled by age"):
        fit.forecast(2, long_term_rate={60: 0.01, "a": 0.02})
    with pytest.warns(bm.DataWarning, match="ages 0-110"):
        fit.forecast(2, long_term_rate=pd.Series(np.linspace(0.02, 0, 111)))
    steered = fit.forecast(2, long_term_rate={"60": 0.02, "89": 0.01})
    assert steered.long_term_rate.sel(age=89) == 0.01


@pytest.mark.parametrize(
    "ages", [list(range(86)), [0, 1, *range(5, 90, 5)]], ids=["single", "groups"]
)
def test_a_forecast_has_one_probability_of_death(ages, tmp_path):
    data = MEN.select(ages=(0, 89)).regroup(ages=ages).select(ages=(0, 84))
    infants = data.with_deaths(data.deaths * np.where(data.ages == 0, 30, 1)[:, None])
    forecast = bm.LeeCarter().fit(infants, "ml").forecast(1, n_paths=3, seed=1)
    q = forecast.death_probabilities.sel(year=2013)
    table = bm.life_table(forecast, year=2013)["death_probabilities"].sel(age=forecast.ages)
    np.testing.assert_allclose(q, table, rtol=1e-6)
    np.testing.assert_allclose(1 - bm.pure_endowment(forecast, 0, term=1, interest=0), q.sel(age=0))
    exported = pd.read_csv(bm.export(forecast, tmp_path / "q.csv", scale="q", scale_column=False))
    central = bm.life_table(forecast.central, sex="male")["death_probabilities"].sel(
        age=forecast.ages
    )
    np.testing.assert_allclose(exported["central"], central.squeeze(), rtol=1e-6)
