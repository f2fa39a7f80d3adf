import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesmort as bm
from bayesmort.actuarial.one_year.scenarios import NextYear

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "age_period.py"
AgePeriod = runpy.run_path(str(EXAMPLE))["AgePeriod"]
HORIZON, STEPS, Z = 10, 14, stats.norm.ppf(0.995)
# A surprise in next year's index moves the drift too, by its share of all the steps.
LEVERAGE = 1 + (HORIZON - 1) / (STEPS + 1)
OPTIONS = {"horizon": HORIZON, "above_mean": True, "seed": 1, "cores": 1}


def last_log_rate(forecast):
    return np.log(forecast.death_rates.isel(age=0, year=-1))


@pytest.fixture(scope="module")
def classical():
    """A random walk with drift, in a population so large that its deaths show the index."""
    data = bm.load_denmark("male").select(ages=(70, 74), years=(2012 - STEPS, 2012)).to_xarray()
    larger = data.assign(deaths=1e4 * data["deaths"], exposure=1e4 * data["exposure"])
    with pytest.warns(bm.ModelWarning, match="times the variance of counts"):
        return AgePeriod().fit(bm.MortalityData.from_xarray(larger), "ml")


@pytest.fixture(scope="module")
def bayesian(classical):
    """The same with the exact posterior of the drift."""
    drawn = classical.parameters.squeeze("draw", drop=True).expand_dims(draw=4000, axis=1)
    errors = xr.DataArray(stats.norm.ppf((np.arange(4000) + 0.5) / 4000), dims="draw")
    drawn = drawn.assign(drift=drawn["drift"] + drawn["sigma"] * errors / np.sqrt(STEPS))
    return bm.Fit(classical.model, classical.data, "laplace", drawn.assign_coords(draw=range(4000)))


def test_refits_give_the_closed_form_of_a_random_walk(classical):
    capital = bm.one_year_value_at_risk(classical, last_log_rate, n_scenarios=30, **OPTIONS)
    expected = Z * classical.parameters["sigma"].item() * LEVERAGE
    assert capital.item() == pytest.approx(expected, abs=3 * capital.monte_carlo_error)
    assert capital.monte_carlo_error < 0.03 * expected
    today = np.log(classical.forecast(HORIZON).central[0, -1]).item()
    assert capital.best_estimate == pytest.approx(today, abs=0.01 * expected)


def test_the_regression_gives_the_closed_form_of_bayes_rule(bayesian):
    capital = bm.one_year_value_at_risk(bayesian, last_log_rate, **OPTIONS)
    sd = bayesian.parameters["sigma"][0, 0].item() * np.sqrt(1 + 1 / STEPS)
    assert capital.item() == pytest.approx(Z * sd * LEVERAGE, abs=3 * capital.monte_carlo_error)
    assert capital.monte_carlo_error < 0.03 * capital
    whole = bm.one_year_value_at_risk(bayesian, last_log_rate, **OPTIONS | {"above_mean": False})
    assert whole.item() == pytest.approx(capital.item() + capital.best_estimate)


def test_fewer_lives_tell_less_in_a_year(bayesian):
    sigma = bayesian.parameters["sigma"][0, 0].item()
    variance = sigma**2 * (1 + 1 / STEPS)
    deaths = 20_000 * bayesian.forecast(1, seed=1).central.sum().item()
    credibility = variance / (variance + 1 / deaths)
    capital = bm.one_year_value_at_risk(bayesian, last_log_rate, exposure=20_000, **OPTIONS)
    expected = Z * np.sqrt(credibility * variance) * LEVERAGE
    assert credibility < 0.7
    assert capital.item() == pytest.approx(expected, abs=3 * capital.monte_carlo_error)


@pytest.mark.slow
def test_a_scheme_learns_from_the_nations_next_year_too(classical):
    cells = bm.load_denmark("male").select(ages=(70, 74), years=(2005, 2012))
    fit = bm.Relative(reference=classical, drift=False).fit(cells, "ml")
    capital = bm.one_year_value_at_risk(fit, last_log_rate, n_scenarios=30, **OPTIONS)
    national = Z * classical.parameters["sigma"].item() * LEVERAGE
    assert capital.item() == pytest.approx(national, rel=0.06)
    with pytest.raises(bm.DataError, match="same last year"):
        earlier = fit.model.fit(cells.select(years=(2005, 2010)), "ml")
        bm.one_year_value_at_risk(earlier, last_log_rate)


def test_too_few_scenarios_warn(bayesian):
    with pytest.warns(bm.ModelWarning, match="Monte Carlo error.*n_scenarios"):
        bm.one_year_value_at_risk(bayesian, last_log_rate, n_scenarios=100, **OPTIONS)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (12.5, "a function that values"),
        (lambda forecast: forecast.death_rates, "one number for each"),
        (lambda forecast: last_log_rate(forecast) * np.nan, "200 of 200 paths"),
    ],
)
def test_refusals(classical, value, message):
    with pytest.raises(bm.BayesmortError, match=message):
        bm.one_year_value_at_risk(classical, value, **OPTIONS)


@pytest.mark.filterwarnings("ignore::bayesmort.errors.BayesmortWarning")
def test_a_fit_that_cannot_be_repeated_on_its_own_data_is_refused(small_data):
    pool = bm.load_denmark(["female", "male"]).select(ages=(70, 79), years=(1993, 2012))
    offset = xr.zeros_like(small_data.deaths.isel(age=0, drop=True)).reset_coords(drop=True)
    for fit, words in (
        (bm.NearestAges(target="male").fit(pool, "ml"), "other populations"),
        (bm.LeeCarter(offset=offset).fit(small_data, "ml"), "next year's offset"),
    ):
        with pytest.raises(bm.ArgumentError, match=words):
            bm.one_year_value_at_risk(fit, last_log_rate, **OPTIONS)
    steered = fit.forecast(5, long_term_rate=0.01, covariates={"offset": 0}, seed=1)
    assert any("undoes later changes in offset" in text for text in steered.warnings)


def test_found_and_named_pandemic_years_give_the_same_refit(small_data):
    """Their paths are identical, so equal refits mean equal capital."""
    years = small_data.years + 9
    deaths = small_data.deaths.values * np.where(years >= 2020, 1.25, 1)
    data = bm.MortalityData.from_arrays(
        deaths, small_data.exposure.values, ages=small_data.ages, years=years
    )
    refits = []
    for shocks in ("auto", "pandemic"):
        fit = bm.LeeCarterSVD(shocks=shocks).fit(data, "ml")
        refits.append(NextYear.after(fit, None).refitted(deaths[:, -1]))
    assert refits[0].constants["shock_year"].values.tolist() == [2020, 2021]
    np.testing.assert_allclose(refits[0].central, refits[1].central)
