import pickle

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

OLD = bm.load_denmark("male").select(ages=(70, 89), years=(1995, 2012))


@pytest.fixture(scope="module")
def result(run, walk):
    return run(
        {"walk": walk(), "bad": walk(drift=0.1)},
        OLD,
        origins=[2004, 2008],
        horizon=4,
        measures=True,
    )


def rows_of(result, measure):
    return result.measures.query("model == 'walk' and origin == 2004 and measure == @measure")


def test_each_measure_is_that_of_the_observed_and_of_the_central_rates(result, walk):
    central = walk().fit(OLD.select(years=(None, 2004)), "ml").forecast(4, n_paths=2).central
    test = OLD.select(years=(2005, 2008))
    deaths = rows_of(result, "total_deaths")
    np.testing.assert_allclose(deaths["observed"], test.deaths.sum("age"))
    np.testing.assert_allclose(deaths["central"], (central * test.exposure).sum("age"))
    lives = rows_of(result, "life_expectancy")
    assert list(lives["horizon"]) == [1, 2, 3, 4]
    np.testing.assert_allclose(lives["observed"], bm.life_expectancy(test, 70), atol=0.03)
    np.testing.assert_allclose(lives["central"], bm.life_expectancy(central, 70))

    def premium(rates, age):
        dying = 1 - np.exp(-np.diagonal(rates.sel(age=slice(age, age + 3))))
        return (np.cumprod([1, *(1 - dying[:-1])]) * dying / 1.04 ** np.arange(1, 5)).sum()

    observed, forecast = (
        np.array([premium(rates, age) for age in range(70, 87)])
        for rates in (test.death_rates, central)
    )
    scores = result.measure_scores("origin").loc["insurance", "walk", 2004]
    assert scores["mae"] == pytest.approx(np.abs(forecast - observed).mean())
    assert scores["mape"] == pytest.approx(np.abs(forecast / observed - 1).mean())
    assert set(rows_of(result, "annuity")["year"]) == {2008}


def test_the_worse_model_scores_worse_on_every_measure(result):
    scores = result.measure_scores()
    assert len(scores) == 10
    good, bad = (scores.xs(model, level="model") for model in ("walk", "bad"))
    assert (good[["mae", "crps"]] < bad[["mae", "crps"]]).all(axis=None)
    assert (good["coverage"] > bad["coverage"]).all()


def test_intervals_of_the_true_model_cover(run, walk):
    rng, ages, years = np.random.default_rng(1), np.arange(80, 90), np.arange(1900, 1961)
    logs = -2.5 + 0.1 * (ages[:, None] - 80) + rng.normal(0, 0.03, (10, 61)).cumsum(axis=1)
    exposure = np.full(logs.shape, 1e7)
    deaths = rng.poisson(exposure * np.exp(logs))
    data = bm.MortalityData.from_arrays(deaths, exposure, ages=ages, years=years)
    terms = {"origins": range(1910, 1960, 2), "horizon": 2, "n_paths": 200}
    result = run(walk(drift=0), data, measures=["life_expectancy", "total_deaths"], **terms)
    scores = result.measure_scores(level=0.8)
    np.testing.assert_allclose(scores["coverage"], 0.8, atol=0.15)
    # A calibrated normal forecast's CRPS is 1 / sqrt(2) of its mean absolute error.
    np.testing.assert_allclose(scores["crps"] / scores["mae"], 0.5**0.5, atol=0.07)


def test_measures_leave_the_cells_as_they_were(result, run, walk):
    plain = run({"walk": walk()}, OLD, origins=[2004, 2008], horizon=4)
    np.testing.assert_array_equal(plain.cells["pit"], result.select(model="walk").cells["pit"])
    with pytest.raises(bm.ArgumentError, match="measures=True"):
        plain.measure_scores()


def test_options_selection_and_the_store(run, walk, tmp_path):
    measures = {"life_expectancy": {"age": [70, 80]}, "annuity": {"term": 3, "age": 75}}
    terms = {"origins": [2004, 2010], "horizon": 4, "measures": measures, "store": tmp_path}
    first, again = run(walk(), OLD, **terms), run(walk(), OLD, **terms)
    pd.testing.assert_frame_equal(first.fits, again.fits)
    pd.testing.assert_frame_equal(first.measures, again.measures)
    assert first.measure_scores("age")["n_values"].tolist() == [1, 6, 6]
    assert first.select(ages=(80, 80), horizon=1).measure_scores()["n_values"].tolist() == [2]


def test_a_failed_fit_leaves_no_flattering_score(run, walk):
    with pytest.warns(bm.ConvergenceWarning):
        result = run(walk(fails_at=2006), OLD, measures="total_deaths")
    assert result.measure_scores()["mae"].isna().all()
    assert result.drop_failed().measure_scores()["n_values"].item() == 6


def test_pools_gaps_groups_and_rates_alone(run, walk, pool):
    weights = np.ones(pool.weights.shape)
    weights[0, 3, -3] = 0
    gap = run(bm.LiLee(), pool.with_weights(weights), origins=2008, measures=True)
    counts = gap.measure_scores("population")["n_values"].xs("LiLee", level="model")
    assert counts["life_expectancy"].tolist() == [2, 3]

    grouped = (
        bm.load_denmark("male").select(ages=(60, 99), years=(1978, 2012)).regroup(ages=5, years=5)
    )
    result = run(walk(), grouped, origins=1998, horizon=10, measures=True)
    assert result.measure_scores()["crps"].notna().sum() == 5

    rates = bm.MortalityData.from_rates(OLD.death_rates, ages=OLD.ages, years=OLD.years)
    scores = run(bm.LeeCarterSVD(), rates, measures=True).measure_scores()
    assert list(scores) == ["rmse", "mae", "mape", "bias", "n_values"]


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ("anuity", "Did you mean 'annuity'"),
        ({"annuity": 0.04}, "dictionary of options"),
        ({"annuity": {"year": 2005}}, "option of annuity"),
        ({"annuity": {"term": 30}}, "No origin can check"),
        ({"life_expectancy": {"age": 20}}, r"measures\['life_expectancy'\].*between 70"),
    ],
)
def test_refusals(run, walk, measures, message):
    with pytest.raises(bm.ArgumentError, match=message):
        run(walk(), OLD, measures=measures)


def test_a_pair_that_may_mean_a_range_warns(run, walk):
    with pytest.warns(bm.DataWarning, match=r"range\(2000, 2006\)"):
        result = run(walk(), OLD, origins=(2000, 2005))
    assert list(result.fits["origin"]) == [2000, 2005]
    with pytest.warns(bm.DataWarning, match="horizon"):
        result.select(horizon=(1, 3))


def test_a_backtest_from_before_there_were_measures_still_works(run, walk):
    old = pickle.loads(pickle.dumps(run(walk(), OLD)))
    del vars(old)["measures"]
    assert old.select(horizon=1).scores()["n_cells"].item() == 60


def test_life_expectancy_starts_above_suppressed_childhood_counts():
    men = bm.load_denmark("male").select(years=(2008, 2012)).regroup(ages=[0, 1, *range(5, 90, 5)])
    deaths = men.deaths.where(~men.deaths["age"].isin([1, 5, 10]))
    grid = {"ages": men.ages, "years": men.years, "open_age": True, "sex": "male"}
    data = bm.MortalityData.from_arrays(deaths, men.exposure, **grid, suppressed_counts=(0, 60))
    terms = {"origins": 2011, "horizon": 1, "method": "ml", "n_paths": 50, "seed": 1}
    with pytest.warns(bm.DataWarning, match="suppressed"):
        rows = bm.backtest(bm.Hierarchical(), data, measures="life_expectancy", **terms).measures
    assert rows["age"].item() == 15
    expected = bm.life_expectancy(men, 15, year=2012).item()
    assert rows["observed"].item() == pytest.approx(expected, abs=0.002)


def test_an_observed_value_of_zero_warns_of_its_relative_error(run, walk):
    data = OLD.with_deaths(OLD.deaths.where((OLD.deaths["age"] > 71) | (OLD.deaths.year < 2011), 0))
    result = run({"walk": walk()}, data, origins=2010, horizon=2, measures="insurance")
    with pytest.warns(bm.DataWarning, match="1 observed values are 0"):
        scores = result.measure_scores()
    assert np.isinf(scores["mape"].item())
    assert np.isfinite(scores["mae"].item())
