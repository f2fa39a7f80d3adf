import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm


@pytest.fixture(scope="module")
def pool():
    return bm.load_denmark(["female", "male"]).select(ages=(65, 84), years=(1988, 2012))


@pytest.fixture(scope="module")
def fit(pool):
    return bm.LeeCarter().fit(pool.select(population="male"), "ml")


@pytest.fixture(scope="module")
def joint(pool):
    return bm.LiLee().fit(pool, "ml")


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(30, n_paths=200, seed=1)


def falls(rates):
    return 1 - rates.values[..., 1:] / rates.values[..., :-1]


@pytest.mark.parametrize("model", [bm.recommended(), bm.LeeCarter(), bm.M7(), bm.LiLee()], ids=repr)
@pytest.mark.filterwarnings("ignore::bayesmort.errors.ModelWarning")
def test_the_centre_reaches_the_rate_and_the_paths_keep_their_spread(model, pool):
    fit = model.fit(pool if model.name == "LiLee" else pool.select(population="male"), "ml", seed=1)
    own, steered = (fit.forecast(40, n_paths=200, seed=1, long_term_rate=r) for r in (None, 0.01))
    np.testing.assert_allclose(falls(steered.central)[..., 18:], 0.01)
    np.testing.assert_allclose(steered.central[..., 0], own.central[..., 0])
    np.testing.assert_allclose(steered.death_rates / steered.central, own.death_rates / own.central)
    assert "1.00% a year, from 2032" in repr(steered)


def test_the_median_of_a_bayesian_forecast_is_steered(fit):
    drawn = bm.bootstrap(fit, 20, seed=1, cores=1)
    steered = drawn.forecast(12, long_term_rate=0.02, convergence_years=5, jump_off="actual")
    np.testing.assert_allclose(falls(steered.central)[:, 3:], 0.02, atol=1e-4)


def test_the_fall_moves_along_a_cubic_whatever_the_horizon(fit, forecast):
    steered = fit.forecast(30, long_term_rate=0, convergence_years=8).central
    own = np.diff(np.log(forecast.central))
    shares = np.diff(np.log(steered))[:, [0, 2, 4, 6]] / own[:, :1]
    np.testing.assert_allclose(shares[3], [27 / 32, 1 / 2, 5 / 32, 0], atol=1e-10)
    for horizon in (1, 5):
        short = fit.forecast(horizon, long_term_rate=0, convergence_years=8).central
        np.testing.assert_allclose(short, steered[:, :horizon])


def test_grouped_years_fall_at_the_yearly_rate(pool):
    fit = bm.LeeCarter().fit(pool.select(population="male").regroup(years=5), "ml")
    steered = fit.forecast(40, long_term_rate=0.02, seed=1)
    np.testing.assert_allclose(falls(steered.central)[:, -1], 1 - 0.98**5)
    np.testing.assert_allclose(bm.improvement_rates(steered)[:, -1], 0.02)


def test_a_rate_by_age_in_any_form(fit):
    tapered = np.concatenate([[0.02] * 5, np.linspace(0.02, 0, 11), [0] * 4])
    knots = pd.Series([0, 0.02], [80, 70])
    for given in (tapered, pd.Series(tapered), knots, dict(knots), xr.DataArray(knots, dims="age")):
        steered = fit.forecast(25, n_paths=2, long_term_rate=given)
        np.testing.assert_allclose(falls(steered.central)[:, -1], tapered, atol=1e-12)


def test_a_rate_by_population_follows_a_selection(joint):
    steered = joint.forecast(25, n_paths=2, long_term_rate={"male": 0.02, "female": 0.01})
    men = steered.select(population="male")
    np.testing.assert_allclose(falls(men.central)[:, -1], 0.02)
    assert men.long_term_rate == 0.02


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"long_term_rate": 1.5}, "0.015 for 1.5%"),
        ({"long_term_rate": np.nan}, "yearly fall"),
        ({"long_term_rate": "0.015"}, "must be a number"),
        ({"long_term_rate": [0.01, 0.02]}, "each of the 20 ages"),
        ({"long_term_rate": {}}, "must be a number"),
        ({"long_term_rate": {"male": 0.01}}, "one population"),
        ({"long_term_rate": {2020: 0.02, 2040: 0.01}}, "labelled by age"),
        ({"long_term_rate": xr.DataArray([0.01], {"year": [2013]})}, "dimension"),
        ({"long_term_rate": 0.01, "convergence_years": 0}, "convergence_years"),
    ],
)
def test_bad_steering_is_refused(fit, options, words):
    with pytest.raises(bm.ArgumentError, match=words):
        fit.forecast(5, **options)


def test_a_factor_multiplies_the_future_alone(forecast):
    by_age, by_year = np.linspace(0.8, 1, 20), np.linspace(1, 1.3, 30)
    table = pd.DataFrame(np.outer(by_age, by_year), forecast.ages, forecast.years)
    for factor, expected in [
        (0.85, 0.85),
        (by_age, by_age[:, None]),
        (dict(zip(forecast.years[::-1], by_year[::-1], strict=True)), by_year),
        (table[::-1], table.to_numpy()),
    ]:
        scaled = forecast.scale(factor)
        xr.testing.assert_allclose(scaled.death_rates, forecast.death_rates * expected)
        xr.testing.assert_allclose(scaled.central, forecast.central * expected)
        assert scaled.fitted_central.equals(forecast.fitted_central)
    assert "by 0.85, then by 2" in repr(forecast.scale(0.85).scale(2))


def test_a_factor_by_population(joint):
    forecast = joint.forecast(3, n_paths=2, seed=1)
    ratio = forecast.scale({"male": 0.9, "female": 1}).central / forecast.central
    np.testing.assert_allclose(ratio.mean(("age", "year")), [1, 0.9])
    with pytest.raises(bm.ArgumentError, match="no value for the population 'female'"):
        forecast.scale({"male": 0.9})
    with pytest.raises(bm.ArgumentError, match="mean 'male'"):
        forecast.scale({"mal": 0.9, "female": 1})


@pytest.mark.parametrize("factor", [0, -1, np.inf, "0.9", True, None, [1, 2], {2013: 1.1}])
def test_a_bad_factor_is_refused(forecast, factor):
    with pytest.raises(bm.ArgumentError, match="factor"):
        forecast.scale(factor)


def test_improvement_runs_from_the_data_into_the_forecast(fit, forecast):
    rates = bm.improvement_rates(forecast)
    joined = xr.concat([fit.central, forecast.central], "year")
    np.testing.assert_allclose(rates, falls(joined))
    assert rates["year"][rates["is_forecast"]].values.tolist() == forecast.years.tolist()
    assert bm.improvement_rates(fit).equals(rates.sel(year=slice(None, 2012)))
    crude = fit.data.death_rates.sel(age=70)
    mixed = bm.improvement_rates(forecast, span=5, observed=True).sel(age=70)
    expected = 1 - (crude.sel(year=2012) / crude.sel(year=2007)).item() ** 0.2
    assert mixed.sel(year=2012).item() == pytest.approx(expected)
    assert mixed.sel(year=2030).item() == pytest.approx(rates.sel(age=70, year=2030).item())


def test_a_cell_without_deaths_has_no_improvement_rate(fit):
    data = fit.data.with_deaths(fit.data.deaths.where(fit.data.deaths.year != 2000, 0))
    unknown = bm.improvement_rates(data).isnull().any("age")
    assert unknown["year"][unknown].values.tolist() == [2000, 2001]
    with pytest.raises(bm.DataError, match="shorter span"):
        bm.improvement_rates(data, span=25)


def test_rates_and_factors_by_sex_reach_populations_of_any_name():
    pool = bm.combine(
        {name: bm.load_denmark(sex) for name, sex in [("a", "male"), ("b", "female")]}
    )
    fit = bm.LiLee().fit(pool.select(ages=(70, 79)), "ml")
    forecast = fit.forecast(30, long_term_rate={"female": 0.01, "male": 0.02}, n_paths=5, seed=1)
    fall = 1 - forecast.central.isel(year=-1) / forecast.central.isel(year=-2)
    np.testing.assert_allclose(fall.mean("age"), [0.02, 0.01], rtol=0.02)
    scaled = forecast.scale({"female": 0.5, "male": 1}).central / forecast.central
    np.testing.assert_allclose(scaled.mean(("age", "year")), [1, 0.5])
