from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

FORECAST = ["central", "lower_95", "upper_95", "lower_50", "upper_50"]


@pytest.fixture
def spy(walk):
    """A model that notes the data of each fit."""

    @dataclass(frozen=True, kw_only=True)
    class Spy(walk):
        pooled: bool = False
        target: str | None = None
        seen = []  # noqa: RUF012

        @property
        def traits(self):
            return bm.Traits(takes_pool=self.pooled, target=self.target)

        def _fit(self, data, options):
            self.seen.append(data)
            return super()._fit(data.select(population=self.target), options)

    return Spy


def test_changing_all_data_after_the_origin_leaves_the_forecasts_unchanged(run, pool):
    stacked = bm.Ensemble(
        members=[bm.LeeCarter(), bm.CBD()],
        weights="stacking",
        spread="stacking",
        validation_horizon=4,
        n_validation_origins=1,
    )
    models = {"stacked": stacked, "joint": bm.LiLee(), "tuned": bm.HatzopoulosSagianou()}
    later = pool.years > 2006

    def changed(exposure_factor):
        parts = {}
        for name in pool.populations:
            part = pool.select(population=name)
            parts[name] = bm.MortalityData.from_arrays(
                part.deaths * np.where(later, 1.7, 1),
                part.exposure * np.where(later, exposure_factor, 1),
                ages=part.ages,
                years=part.years,
            )
        return bm.combine(parts)

    before, deaths, both = (
        run(models, data, origins=2006, population="male").cells
        for data in (pool, changed(1), changed(0.5))
    )
    assert (deaths["observed"] > 1.6 * before["observed"]).all()
    pd.testing.assert_frame_equal(deaths[FORECAST], before[FORECAST], check_exact=True)
    # The test years' exposures set the noise of an observed rate, and nothing else.
    pd.testing.assert_series_equal(both["central"], before["central"], check_exact=True)


def test_forecasts_are_those_of_a_fit_by_hand(run, small_data):
    cells = run(bm.LeeCarter(), small_data, origins=2008, window=12, jump_off="actual").cells
    fit = bm.LeeCarter().fit(small_data.select(years=(1997, 2008)), "ml")
    table = cells.pivot(index="age", columns="year")
    np.testing.assert_allclose(table["central"], fit.forecast(3, jump_off="actual").central)
    np.testing.assert_allclose(table["observed"], small_data.death_rates.loc[:, 2009:2011])


@pytest.mark.parametrize(("window", "firsts"), [(None, [1993] * 3), (5, [2000, 2002, 2004])])
def test_windows_expand_or_slide(run, spy, small_data, window, firsts):
    run(spy(), small_data, window=window)
    assert [data.years[0] for data in spy.seen] == firsts
    assert [data.years[-1] for data in spy.seen] == [2004, 2006, 2008]


def test_cohorts_are_clipped_in_each_window_and_still_scored(run, spy, small_data):
    result = run(spy(), small_data, clip_cohorts=2)
    assert [int((data.weights == 0).sum()) for data in spy.seen] == [6, 6, 6]
    assert len(result.cells) == 3 * 3 * 10


def test_only_listed_horizons_in_the_test_years_are_scored(run, spy, small_data):
    options = {"origins": range(2003, 2012), "horizon": [2, 5], "test_years": (2010, 2011)}
    cells = run(spy(), small_data, **options).cells
    pairs = set(zip(cells["origin"], cells["year"], strict=True))
    assert pairs == {(2005, 2010), (2006, 2011), (2008, 2010), (2009, 2011)}
    assert len(spy.seen) == 4


def test_cells_without_weight_are_not_scored(run, walk, small_data):
    gap = (small_data.deaths["age"] == 72) & (small_data.deaths["year"] == 2010)
    cells = run(walk(), small_data.with_deaths(small_data.deaths.where(~gap)), origins=2008).cells
    assert len(cells) == 29
    assert cells.notna().all(axis=None)


def test_grouped_years_are_scored_by_period(run, walk):
    data = bm.load_denmark("male").select(ages=(60, 89), years=(1978, 2012))
    cells = run(walk(), data.regroup(ages=5, years=5), origins=1998, horizon=10).cells
    assert cells["horizon"].unique().tolist() == [5, 10]


def test_a_model_of_a_pool_gets_the_pool_and_others_each_population(run, spy, pool):
    result = run({"joint": spy(pooled=True), "alone": spy()}, pool, origins=2008)
    assert [data.populations or data.label for data in spy.seen] == [
        ("female", "male"),
        "female",
        "male",
    ]
    errors = result.scores("population")["rmse"]
    np.testing.assert_allclose(errors["joint"], errors["alone"])


def test_a_target_is_scored_alone_and_not_ranked_against_others(run, spy, pool):
    result = run({"one": spy(pooled=True, target="male"), "all": spy()}, pool)
    assert result.scores("population").loc["one"].index.tolist() == ["male"]
    with pytest.warns(bm.DataWarning, match="different populations"):
        result.scores()
    with pytest.raises(bm.DataError, match="different populations"):
        result.friedman()


def test_a_model_for_each_population_rotates_the_target(run, spy, pool):
    each = {name: spy(pooled=True, target=name) for name in pool.populations}
    errors = run({"each": each, "all": spy()}, pool).scores()["rmse"]
    assert errors["each"] == pytest.approx(errors["all"])


def test_separate_populations_may_differ_in_ages(run, walk, small_data):
    data = {"all": small_data, "young": small_data.select(ages=(70, 71))}
    assert run(walk(), data).scores("population")["n_cells"].tolist() == [90, 18]


def test_results_do_not_depend_on_other_models_or_origins(run, walk, pool):
    alone = run({"a": walk()}, pool, origins=2006, population="male").cells
    among = run({"b": walk(step=0.1), "a": walk()}, pool).select(model="a", population="male").cells
    among = among[among["origin"] == 2006]
    np.testing.assert_array_equal(alone[FORECAST], among[FORECAST])
    other = run({"a": walk()}, pool, origins=2006, population="male", seed=2).cells
    assert not other["lower_95"].equals(alone["lower_95"])


def test_a_failed_fit_is_recorded_and_never_flatters_its_model(run, walk, small_data):
    with pytest.warns(bm.ConvergenceWarning, match="1 of 6 fits failed.*no luck"):
        result = run({"frail": walk(fails_at=2006), "sound": walk(drift=0.05)}, small_data)
    scores = result.scores()
    assert scores.loc["frail", "n_failed"] == 1
    assert scores.loc["frail", ["rmse", "sse", "coverage"]].isna().all()
    assert result.scores("origin")["rmse"]["frail"].isna().tolist() == [False, True, False]
    assert result.drop_failed().scores()["n_cells"].tolist() == [60, 60]
    result = result.select(horizon=[1, 2])
    with pytest.warns(bm.ConvergenceWarning, match="rank last"):
        ranks = result.friedman(blocks="origin").ranks["mean_rank"]
    assert ranks["frail"] == pytest.approx((1 + 2 + 1) / 3)
    assert result.diebold_mariano("frail", "sound", lags=0)["p_value"].isna().all()
    with pytest.warns(bm.ConvergenceWarning, match="neither"):
        assert not result.wins(lags=0).to_numpy().any()


def test_a_backtest_in_which_every_fit_failed_still_reports(run, walk, small_data):
    with pytest.warns(bm.ConvergenceWarning, match="not positive and finite"):
        result = run(walk(drift=1e4), small_data)
    assert result.scores()["n_failed"].item() == 3
    assert "3 failed" in repr(result)
    with pytest.raises(bm.DataError, match="every population and origin"):
        result.drop_failed()


def test_an_unconverged_fit_is_scored_counted_and_warned_of(run, walk, small_data):
    with pytest.warns(bm.ConvergenceWarning, match="did not converge.*2008: It stalled"):
        scores = run(walk(stalls_at=2008), small_data).scores().iloc[0]
    assert scores["n_unconverged"] == 1
    assert scores["rmse"] > 0


def test_warnings_of_a_fit_are_kept(run, walk, small_data):
    data = small_data.with_deaths(small_data.deaths.where(small_data.deaths["year"] != 2004, 0))
    with pytest.warns(bm.ModelWarning, match="1 of 3 fits warned"):
        result = run(walk(), data, jump_off="actual")
    assert "no deaths" in result.fits["warnings"][0]


def test_a_bayesian_method_is_scored(run, small_data):
    model = bm.LeeCarter(likelihood="negative_binomial")
    scores = run(model, small_data, origins=2008, method="laplace").scores().iloc[0]
    assert scores["rmse"] < 0.15
    assert scores["coverage"] > 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 2012}, "origins has 2012"),
        ({"origins": []}, "origins is empty"),
        ({"origins": [2000.5]}, "whole number"),
        ({"horizon": 0}, "horizon"),
        ({"window": 30}, "reaches back to 1975"),
        ({"test_years": (1990, 1991)}, "No cell"),
        ({"test_years": 2010}, "a pair"),
        ({"population": "Sweden"}, "population"),
        ({"levels": (95,)}, "between 0 and 1"),
        ({"n_paths": 20}, "at least 39"),
        ({"method": "mle"}, "Did you mean 'ml'"),
        ({"jump_off": "last"}, "jump_off"),
        ({"executor": "threads"}, "executor must be"),
        ({"cores": 0}, "cores"),
    ],
)
def test_bad_options_are_refused(run, walk, small_data, options, message):
    with pytest.raises(bm.ArgumentError, match=message):
        run(walk(), small_data, **options)


def test_bad_models_and_data_are_refused(run, walk, small_data, pool):
    for models in ({}, [], [walk], {"class": walk}, {"some": {"male": walk()}}):
        with pytest.raises(bm.ArgumentError, match="models"):
            run(models, pool)
    for data in (small_data.deaths, {"pool": pool}, {}):
        with pytest.raises(bm.ArgumentError, match="data must be"):
            run(walk(), data)


def test_a_model_that_drops_an_empty_origin_still_reaches_the_horizon(small_data):
    data = small_data.with_weights(small_data.weights.year != 2009)
    model = bm.AgeClusters(n_clusters=1)
    cells = bm.backtest(model, data, origins=2009, horizon=2, method="ml", n_paths=50).cells
    expected = model.fit(data.select(years=(None, 2008)), "ml").forecast(3).central
    np.testing.assert_allclose(cells["central"], expected.sel(year=[2010, 2011]).values.ravel())


def test_listed_models_take_their_names_and_ranges_may_be_open(run, small_data):
    models = [bm.CBD(), bm.LeeCarter(), bm.CBD(link="log")]
    result = run(models, small_data, origins=2006, horizon=3, test_years=(2008, None))
    assert result.models == ("CBD 1", "LeeCarter", "CBD 2")
    cells = result.select(ages=(None, 71)).cells
    assert (set(cells["age"]), set(cells["year"])) == ({70, 71}, {2008, 2009})


def test_one_backtest_holds_bayesian_and_classical_fits_side_by_side(small_data):
    terms = {"origins": 2008, "horizon": 4, "n_paths": 100, "seed": 1}
    models = {"Bayesian": bm.CBD(), "classical": bm.CBD()}
    methods = {"classical": "ml", "Bayesian": "laplace"}
    both = bm.backtest(models, small_data, method=methods, draws=100, **terms)
    assert both.fits["method"].tolist() == ["laplace", "ml"] and both.method == methods
    assert "laplace (Bayesian), ml (classical)" in repr(both)
    for name, method in methods.items():
        draws = None if method == "ml" else 100
        alone = bm.backtest({name: models[name]}, small_data, method=method, draws=draws, **terms)
        np.testing.assert_array_equal(both.select(model=name).cells["pit"], alone.cells["pit"])
    for wrong in ({"Bayesian": "ml"}, methods | {"other": "ml"}, methods | {"classical": "mle"}):
        with pytest.raises(bm.ArgumentError, match="method"):
            bm.backtest(models, small_data, method=wrong, **terms)
