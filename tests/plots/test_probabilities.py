"""A plot on the scale "q" shows the probabilities that a life table has."""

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


def life_table_q(source, year):
    return (
        bm.life_table(source, year=year)["death_probabilities"]
        .sel(age=GROUPS[:-1])
        .to_numpy()
        .ravel()
    )


def column(table, name, year):
    return table.query("year == @year").set_index("age").loc[GROUPS[:-1], name].to_numpy()


def test_observed_probabilities(men, forecast):
    expected = life_table_q(men, 2012)
    drawn = [
        column(bm.plots.rainbow.numbers(men, scale="q"), "q", 2012),
        column(bm.plots.animate.numbers(men, scale="q"), "observed", 2012),
        column(bm.plots.age_curve.numbers(forecast, observed=men, scale="q"), "observed", 2012),
    ]
    np.testing.assert_allclose(drawn, [expected] * 3, rtol=1e-9)


def test_a_fan_chart_of_a_few_groups_has_the_forecasts_own_probabilities(forecast):
    drawn = bm.plots.fan_chart.numbers(forecast, [0, 70], scale="q", levels=0.9)
    expected = forecast.to_frame(scale="q").query("age in [0, 70] and year == 2012")
    np.testing.assert_allclose(drawn.query("year == 2012")["central"], expected["central"])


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
