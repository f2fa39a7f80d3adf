"""Shares of causes, the gain without one, and changes in life expectancy by age and cause."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt

import bayesmort as bm

MEN = bm.load_denmark("male").select(ages=(60, None), years=(1998, 2012))
AGE, YEAR = MEN.deaths["age"], MEN.deaths["year"]


def constant(rates, ages=range(5, 91, 5)):
    """Causes whose rates, one for each of two years, are the same at all ages."""
    exposure = np.full((len(ages), 2), 1e6)
    grid = {"ages": ages, "years": [2000, 2001], "open_age": True}
    parts = {
        cause: bm.MortalityData.from_arrays(exposure * by_year, exposure, **grid)
        for cause, by_year in rates.items()
    }
    return bm.combine(parts, causes="cause")


def split(data):
    heart = 0.2 + 0.004 * (AGE - 60) - 0.005 * (YEAR - 1998)
    shares = {"heart": heart, "cancer": 0.3 + 0 * heart, "other": 0.7 - heart}
    return {cause: data.with_deaths(data.deaths * share) for cause, share in shares.items()}


@pytest.fixture(scope="module")
def data():
    return bm.combine(split(MEN), causes="cause")


@pytest.fixture(scope="module")
def forecast(data):
    fit = bm.recommended().fit(data.regroup(ages=5), "ml")
    return fit.forecast(8, n_paths=40, seed=1)


def test_removing_a_cause_has_the_closed_form_under_constant_rates():
    data = constant({"a": 0.01, "b": 0.03, "c": 0.06})
    options = {"year": 2000, "closure": None}
    each = bm.gain_without_cause(data, **options)
    np.testing.assert_allclose(each, 1 / np.array([0.09, 0.07, 0.04]) - 10, rtol=1e-10)
    both = bm.gain_without_cause(data, 40, cause=["a", "b"], reduction=0.5, **options)
    assert both.item() == pytest.approx(1 / 0.08 - 10, rel=1e-10)


def test_the_gain_is_that_of_a_table_without_the_cause(data):
    without = MEN.with_deaths(MEN.deaths - data.deaths.sel(population="heart", drop=True))
    due = bm.life_expectancy(without, 65, closure=None) - bm.life_expectancy(MEN, 65, closure=None)
    gain = bm.gain_without_cause(data, 65, cause="heart", closure=None)
    np.testing.assert_allclose(gain, due, atol=1e-10)


def test_a_change_in_one_cause_is_all_put_down_to_it():
    data = constant({"a": [0.04, 0.02], "b": [0.06, 0.06]})
    parts = bm.decompose_life_expectancy(
        data, data, before_year=2000, after_year=2001, closure=None
    )
    np.testing.assert_allclose(parts.sum("age"), [1 / 0.08 - 10, 0], atol=1e-10)


def test_changes_that_cancel_keep_their_sizes():
    data = constant({"a": [0.04, 0.039], "b": [0.06, 0.061]})
    parts = bm.decompose_life_expectancy(
        data, data, before_year=2000, after_year=2001, closure=None
    )
    # The derivative of 1 / m is -100.
    np.testing.assert_allclose(parts.sum("age"), [0.1, -0.1], rtol=1e-8)


def test_the_parts_add_up_on_every_path(forecast):
    years = {"before_year": 2005, "after_year": 2020}
    parts, total = bm.decompose_life_expectancy(forecast, forecast, **years), forecast.total()
    by_age = bm.decompose_life_expectancy(total, total, **years)
    np.testing.assert_allclose(parts.sum("cause"), by_age, atol=1e-10)
    change = bm.life_expectancy(total, year=[2005, 2020]).diff("year").squeeze("year")
    np.testing.assert_allclose(parts.sum(("cause", "age")), change, atol=1e-8)
    for result in (parts.sum("age"), bm.gain_without_cause(forecast, year=2020)):
        table = bm.summarise(result)
        assert list(table["cause"]) == ["heart", "cancer", "other"]
        assert (table["lower"] < table["upper"]).all()


def test_shares_are_those_of_the_deaths(data, forecast):
    deaths = data.deaths.sel(age=slice(70, 79)).sum("age")
    np.testing.assert_allclose(
        bm.cause_shares(data, ages=(70, 79)), deaths / deaths.sum("population")
    )
    shares = bm.cause_shares(forecast)
    np.testing.assert_allclose(shares.sum("cause"), 1)
    assert float(shares.sel(cause="cancer").median()) == pytest.approx(0.3, abs=0.01)
    only_oldest = xr.DataArray(1.0 * (forecast.ages == 95), {"age": forecast.ages})
    rates = forecast.death_rates.sel(age=95)
    np.testing.assert_allclose(
        bm.cause_shares(forecast, exposure=only_oldest), rates / rates.sum("population")
    )


def test_each_sex_has_its_own_results(data):
    women = bm.load_denmark("female").select(ages=(60, None), years=(1998, 2012))
    pool = {f"{c} {s}": part for s, d in (("f", women), ("m", MEN)) for c, part in split(d).items()}
    labels = pd.DataFrame({"cause": [name.split()[0] for name in pool]})
    both = bm.combine(pool).with_strata(labels, causes="cause")
    for measure in (
        bm.cause_shares,
        lambda source: bm.gain_without_cause(source, year=2012),
        lambda source: bm.decompose_life_expectancy(
            source, source, before_year=1998, after_year=2012
        ),
    ):
        np.testing.assert_allclose(measure(both).sel(population="male"), measure(data))


def test_a_life_table_of_a_cause_is_refused(data, forecast):
    for source in (data, data.select(population="heart"), forecast.select(population="heart")):
        for use in (bm.life_table, bm.close_old_ages, lambda s: bm.annuity(s, 65, interest=0.03)):
            with pytest.raises(bm.DataError, match=r"total\(\).*gain_without_cause"):
                use(source)


def test_bad_requests_are_refused(data):
    with pytest.raises(bm.ArgumentError, match="causes="):
        bm.cause_shares(MEN)
    with pytest.raises(bm.ArgumentError, match="Did you mean 'heart'"):
        bm.gain_without_cause(data, cause="haert")
    with pytest.raises(bm.ArgumentError, match="but not all"):
        bm.gain_without_cause(data, cause=["heart", "cancer", "other"])
    with pytest.raises(bm.ArgumentError, match="reduction"):
        bm.gain_without_cause(data, reduction=50)
    with pytest.raises(bm.ArgumentError, match="only one has 'other'"):
        bm.decompose_life_expectancy(data, data.select(population=["heart", "cancer"]))


def test_the_plot_shows_the_largest_causes(forecast):
    table = bm.plots.cause_shares.numbers(forecast, largest=2)
    assert set(table["cause"]) == {"other", "cancer"}
    assert table.query("year == 2012 and cause == 'cancer'")["observed"].item() == pytest.approx(
        0.3
    )
    assert len(bm.plots.cause_shares(forecast).axes[0].lines) == 7
    plt.close("all")
