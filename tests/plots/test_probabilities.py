"""A plot on the scale "q" shows the chance of dying in a year, with the rule for infants."""

import numpy as np
import pytest

import bayesmort as bm

GROUPS = [0, 1, *range(5, 90, 5)]


@pytest.fixture(scope="module")
def men():
    return bm.load_denmark("male").select(years=(1993, 2012)).regroup(ages=GROUPS)


@pytest.fixture(scope="module")
def forecast(men):
    return bm.LeeCarter().fit(men.select(years=(1993, 2009)), "ml").forecast(3, n_paths=50, seed=1)


def yearly_q(data, year):
    q = 1 - np.exp(-data.death_rates.sel(year=year).to_numpy())
    q[0] = bm.life_table(data, year=year)["death_probabilities"].sel(age=0).item()
    return q


def column(table, name, year):
    return table.query("year == @year").set_index("age").loc[GROUPS, name].to_numpy()


def test_observed_probabilities(men, forecast):
    expected = yearly_q(men, 2012)
    drawn = [
        column(bm.plots.rainbow.numbers(men, scale="q"), "q", 2012),
        column(bm.plots.animate.numbers(men, scale="q"), "observed", 2012),
        column(bm.plots.age_curve.numbers(forecast, observed=men, scale="q"), "observed", 2012),
    ]
    np.testing.assert_allclose(drawn, [expected] * 3, rtol=1e-9)


def test_a_fan_chart_of_a_few_groups_has_yearly_probabilities(forecast):
    drawn = bm.plots.fan_chart.numbers(forecast, [0, 70], scale="q", levels=0.9)
    infant = forecast.to_frame(scale="q").query("age == 0 and year == 2012")["central"].item()
    older = 1 - np.exp(-forecast.central.sel(age=70, year=2012).item())
    np.testing.assert_allclose(drawn.query("year == 2012")["central"], [infant, older])
    oldest = bm.plots.fan_chart.numbers(forecast, 85, scale="logit_q")
    assert np.isfinite(oldest["central"]).all()


@pytest.mark.filterwarnings("ignore::bayesmort.errors.DataWarning")
def test_a_group_without_deaths_or_figures_leaves_its_neighbours_drawn(men):
    deaths = men.deaths.copy()
    deaths.loc[{"age": 10, "year": 2012}], deaths.loc[{"age": 40, "year": 2012}] = 0, np.nan
    data = bm.MortalityData.from_arrays(
        deaths, men.exposure, ages=GROUPS, years=men.years, open_age=True
    )
    q = bm.plots.rainbow.numbers(data, scale="q").query("year == 2012").set_index("age")["q"]
    assert q[10] == 0
    assert (q[[5, 15, 35, 45]] > 0).all()
