"""Fits and forecasts of pools with strata: their labels, selections, totals and blocks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.data import limits
from bayesmort.data.pooling import take
from bayesmort.results import blocks, simulation

DENMARK = bm.load_denmark(["female", "male"]).select(ages=(70, 79), years=(2003, 2012))
SHARES = {"north": 0.1, "south": 0.3, "west": 0.6}


def split(column, *, shared_people):
    """Denmark by sex and by the three labels, which are regions or else causes of death."""
    rng, members = np.random.default_rng(1), {}
    for label, share in SHARES.items():
        for sex in DENMARK.populations:
            whole = DENMARK.select(population=sex)
            members[f"{label} {sex}"] = bm.MortalityData.from_arrays(
                rng.poisson(share * whole.deaths),
                whole.exposure * (1 if shared_people else share),
                ages=whole.ages,
                years=whole.years,
            )
    labels = pd.DataFrame([name.split() for name in members], columns=[column, "sex"])
    return bm.combine(members).with_strata(labels, causes=column if shared_people else None)


REGIONS, CAUSES = split("region", shared_people=False), split("cause", shared_people=True)


@dataclass(frozen=True, kw_only=True)
class Levels(bm.Model):
    """Rates that vary by population and age alone, which it can give for any populations."""

    @property
    def traits(self):
        return bm.Traits(takes_pool=True)

    def _fitted_rates(self, fit):
        level = fit.parameters["level"].sel(population=list(fit.data.populations))
        return level.expand_dims(year=fit.data.years)

    def _project(self, fit, future):
        return fit.parameters["level"].expand_dims(year=future.years)

    def _select_populations(self, fit, positions):
        return replace(fit, data=take(fit.data, positions))


def drawn(data):
    crude = data.death_rates.mean("year").reset_coords(drop=True)
    noise = np.random.default_rng(2).lognormal(0, 0.05, (2, 20, *crude.shape))
    coords = {"chain": [0, 1], "draw": range(20), **crude.coords}
    level = xr.DataArray(noise, coords, ("chain", "draw", *crude.dims)) * crude
    return bm.Fit(Levels(), data, "laplace", level.to_dataset(name="level"))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "MOST_AT_ONCE", 1)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 16_000)


def test_results_carry_the_strata(tmp_path):
    labels = pd.DataFrame({"region": list(SHARES), "town/land": [1.5, 2, 3]})
    fit = bm.LiLee().fit(REGIONS.with_strata(labels), "ml")
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.data.strata, fit.data.strata)
    forecast = loaded.forecast(2, n_paths=20, seed=1)
    bm.export(forecast, tmp_path / "forecast.csv")
    for table in (
        bm.summarise(loaded.fitted_rates),
        bm.summarise(bm.life_expectancy(forecast, 70)),
        bm.summarise(bm.life_table(forecast, year=2014)),
        bm.summarise(bm.decompose_life_expectancy(fit, forecast, before_year=2012)),
        pd.read_csv(tmp_path / "forecast.csv"),
    ):
        assert (table["population"] == table["region"] + " " + table["sex"]).all()
        assert set(table["town/land"]) == {1.5, 2, 3}


@pytest.mark.parametrize("by_blocks", [False, True])
def test_totals_are_taken_draw_by_draw(request, by_blocks):
    rates, exposure = drawn(REGIONS).fitted_rates, REGIONS.exposure
    expected = (rates * exposure).groupby("sex").sum() / exposure.groupby("sex").sum()
    if by_blocks:
        request.getfixturevalue("small_blocks")
    by_sex = drawn(REGIONS).total(by="sex")
    np.testing.assert_allclose(by_sex.fitted_rates, expected)
    np.testing.assert_allclose(by_sex.central, expected.median(["chain", "draw"]))
    men = by_sex.select(population="male")
    assert men.data.sex == "male"
    np.testing.assert_allclose(men.fitted_rates, expected.sel(sex="male"))
    again = drawn(REGIONS).select(where={"sex": "male"}).total()
    np.testing.assert_allclose(again.fitted_rates, men.fitted_rates)


def test_a_forecast_is_selected_and_added_by_its_strata():
    forecast = drawn(REGIONS).forecast(2)
    last = REGIONS.exposure.sel(year=2012, drop=True)
    deaths = (forecast.death_rates * last).groupby("region").sum()
    by_region = forecast.total(by="region")
    np.testing.assert_allclose(by_region.death_rates, deaths / last.groupby("region").sum())
    assert by_region.central["sex"].values.tolist() == ["total"] * 3
    west = forecast.select(where={"region": "west"})
    assert west.data.populations == ("west female", "west male")
    np.testing.assert_allclose(west.total().death_rates, by_region.death_rates[:, :, 2])
    with pytest.raises(bm.ArgumentError, match="Did you mean 'region'"):
        forecast.total(by="regoin")


def test_the_rates_of_causes_add_up():
    fit = drawn(CAUSES)
    for source, rates in ((fit, "fitted_rates"), (fit.forecast(2), "death_rates")):
        by_sex = source.total(by="sex")
        expected = getattr(source, rates).groupby("sex").sum()
        np.testing.assert_allclose(getattr(by_sex, rates), expected)
        np.testing.assert_allclose(by_sex.data.exposure, DENMARK.exposure)
        in_steps = source.total(by="cause").total()
        np.testing.assert_allclose(getattr(in_steps, rates), getattr(source.total(), rates))


def test_an_area_without_figures_has_no_weight_in_the_total():
    cells = REGIONS.to_xarray()
    known = cells["region"] != "north"
    gappy = bm.MortalityData.from_xarray(cells.where(known))
    fit = replace(drawn(REGIONS), data=gappy)
    with pytest.warns(bm.DataWarning, match="no figures for 'north female', 'north male'"):
        total = fit.total()
    others = drawn(REGIONS).select(where={"region": ["south", "west"]}).total()
    np.testing.assert_allclose(total.fitted_rates, others.fitted_rates)
    np.testing.assert_allclose(total.data.death_rates, others.data.death_rates)


def test_blocks_give_the_same_numbers(request):
    def results():
        fit = drawn(REGIONS)
        return fit.central, fit.fitted_rates, fit.pointwise_log_likelihood

    at_once = results()
    request.getfixturevalue("small_blocks")
    for whole, joined in zip(at_once, results(), strict=True):
        xr.testing.assert_allclose(whole, joined)


def test_a_part_of_a_fit_says_what_it_cannot_do(tmp_path):
    part = drawn(REGIONS).select(where={"sex": "male"})
    assert "3 of the 6 populations" in repr(part)
    for call in (lambda: part.forecast(2), lambda: part.save(tmp_path / "part.nc")):
        with pytest.raises(bm.ArgumentError, match="needs the whole fit"):
            call()


def test_the_largest_forecasts_are_in_single_precision(monkeypatch):
    usual = drawn(REGIONS).forecast(2)
    monkeypatch.setattr(simulation, "MOST_AT_ONCE", 200)
    monkeypatch.setattr(limits, "MAX_FORECAST_VALUES", 1000)
    large = drawn(REGIONS).forecast(2)
    assert large.death_rates.dtype == np.float32
    np.testing.assert_allclose(large.total().death_rates, usual.total().death_rates, rtol=1e-6)


def test_what_would_not_fit_is_refused_before_it_starts(monkeypatch):
    fit = drawn(REGIONS)
    with pytest.raises(bm.LimitError, match="n_paths="):
        fit.forecast(100, n_paths=10**6)
    free = type("Memory", (), {"available": 10**8})
    monkeypatch.setattr("psutil.virtual_memory", free)
    with pytest.raises(bm.LimitError, match=r"0\.5 GB, and 0\.1 GB of memory is free"):
        fit.forecast(100, n_paths=10**4)


def test_headers_say_where_the_last_group_ends():
    data = bm.load_denmark("male").select(ages=(20, 44), years=(1993, 2012)).regroup(ages=5)
    fit = bm.LeeCarter().fit(data, "ml")
    assert "20-44" in repr(fit)
    assert "20-44" in repr(fit.forecast(1, n_paths=5, seed=1))


def test_a_backtest_is_scored_by_strata():
    terms = {"origins": 2010, "horizon": 2, "method": "ml", "n_paths": 50, "seed": 1}
    result = bm.backtest(bm.LiLee(), REGIONS, measures=["total_deaths"], **terms)
    by_sex = result.scores("sex").loc["LiLee"]
    men = result.select(population=[name for name in REGIONS.populations if " male" in name])
    assert by_sex.loc["male", "rmse"] == pytest.approx(men.scores()["rmse"].item())
    assert result.measure_scores("region")["n_values"].tolist() == [4, 4, 4]


def test_checks_leave_out_the_ages_with_suppressed_counts():
    cells = REGIONS.to_xarray()
    hidden = cells["deaths"] < 80
    ends = {"deaths_low": 0 * cells["deaths"], "deaths_high": 0 * cells["deaths"] + 79}
    cells = cells.assign(**ends, deaths=cells["deaths"].where(~hidden))
    fit = replace(drawn(REGIONS), data=bm.MortalityData.from_xarray(cells))
    assert 0 < hidden.sum() < 10 * hidden.any("year").sum()
    assert (bm.residuals(fit).isnull() == hidden.any("year")).all()
    assert bm.posterior_predictive_check(fit, n_draws=20, seed=1).notna().all(axis=None)
    with pytest.raises(bm.DataError, match="excess_deaths needs exact counts"):
        bm.excess_deaths(drawn(REGIONS.select(years=(2003, 2008))).forecast(4), fit.data)


def test_factors_and_long_term_rates_may_be_by_a_stratum():
    codes = pd.DataFrame({"region": list(SHARES), "code": ["1", "2", "3"], "size": [71, 72, 73]})
    fit = bm.LiLee().fit(REGIONS.with_strata(codes), "ml")
    forecast, is_male = fit.forecast(4, n_paths=20, seed=1), REGIONS.strata["sex"] == "male"
    ratio = forecast.scale({"male": 1.2, "female": 0.9}).central / forecast.central
    assert ratio.mean(("age", "year")).to_numpy() == pytest.approx(np.where(is_male, 1.2, 0.9))
    with pytest.raises(bm.ArgumentError, match="one value for each region; it has none for 'west'"):
        forecast.scale({"north": 1.2, "south": 0.9})

    # Labels that look like ages are still labels.
    by_size = pd.Series([0.03, 0.02, 0.01], pd.Index([73, 72, 71], name="size"))
    for rates in ({"1": 0.01, "2": 0.02, "3": 0.03}, by_size):
        steered = fit.forecast(4, n_paths=20, seed=1, long_term_rate=rates, convergence_years=2)
        fall = 1 - steered.central.sel(year=2016) / steered.central.sel(year=2015)
        assert fall.mean("age").to_numpy() == pytest.approx(np.repeat([0.01, 0.02, 0.03], 2))


def test_excess_deaths_of_the_other_sex_warn():
    women, men = (DENMARK.select(population=sex) for sex in ("female", "male"))
    fit = bm.LeeCarter().fit(women.select(years=(2003, 2010)), "ml")
    with pytest.warns(bm.DataWarning, match="forecast is female, and that of the data is male"):
        bm.excess_deaths(fit.forecast(2, n_paths=20, seed=1), men, seed=1)


def test_excess_deaths_of_other_causes_warn():
    forecast = drawn(CAUSES.select(years=(2003, 2010))).forecast(2)
    north, south = ({"cause": cause} for cause in ("north", "south"))
    with pytest.warns(bm.DataWarning, match="of all causes, and the data are of the cause 'north'"):
        bm.excess_deaths(forecast.total(by="sex"), CAUSES.select(where=north).total(by="sex"))
    baseline = forecast.select(where=north).total()
    with pytest.warns(bm.DataWarning, match="'north', and the data are of the cause 'south'"):
        bm.excess_deaths(baseline, CAUSES.select(where=south).total())
    one = CAUSES.select(where=north)
    deaths = one.deaths.sel(year=[2011, 2012]).sum()
    for pair in ((baseline, one.total()), (forecast, one)):
        assert bm.excess_deaths(*pair, by=[])["observed"] == deaths


def test_excess_deaths_say_how_to_split_by_a_stratum():
    forecast = drawn(REGIONS.select(years=(2003, 2010))).forecast(2)
    with pytest.raises(bm.ArgumentError, match=r'forecast.total\(by="region"\)'):
        bm.excess_deaths(forecast, REGIONS, by="region")
