"""`Relative` with a formula, and by amounts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm

AGES = np.arange(60, 100)
TABLE = xr.DataArray(0.01 * np.exp(0.1 * (AGES - 60)), {"age": AGES})
BANDS = {"low": 0.3, "middle": 0.0, "high": -0.3}


@pytest.fixture(scope="module")
def data():
    rng, count = np.random.default_rng(1), 30_000
    band, age = rng.integers(3, size=count), rng.integers(60, 95, count)
    rates = 0.8 * TABLE.to_numpy()[age - 60] * np.exp(np.take(list(BANDS.values()), band))
    lived = rng.exponential(1 / rates)
    lives = {"born": 2015.25 - age, "entry": age, "exit": age + np.minimum(lived, 1)}
    lives |= {"died": lived < 1, "pension": rng.lognormal(8 + band, 0.8)}
    lives["band"] = np.take(list(BANDS), band)
    return bm.read_records(pd.DataFrame(lives), birth="born", amount="pension", strata="band")


def test_rating_factors_are_recovered_and_carried_into_the_forecast(data):
    fit = bm.Relative(reference=TABLE, formula="age + band").fit(data, "laplace", seed=1)
    drawn = fit.parameters["band_effect"].sel(band=list(BANDS))
    gaps = (drawn.mean(("chain", "draw")) - list(BANDS.values())) / drawn.std(("chain", "draw"))
    assert abs(gaps).max() < 3 and drawn.std(("chain", "draw")).max() < 0.05
    central = fit.forecast(3, seed=1).central.sel(age=80, year=2019)
    assert float(central.sel(population="low") / TABLE.sel(age=80)) == pytest.approx(1.08, rel=0.12)


def test_by_amounts_the_level_is_actual_over_expected_with_its_variance(data):
    model = bm.Relative(reference=TABLE, formula="1", amounts=True, drift=False)
    ratio = np.exp(model.fit(data, "laplace", draws=4000, seed=1).parameters["level"])
    expected = float((data.amounts["exposure"] * TABLE).sum())
    by_hand = float(data.amounts["deaths"].sum()) / expected
    variance = by_hand * float((data.amounts["exposure_squared"] * TABLE).sum()) / expected**2
    assert float(ratio.mean()) == pytest.approx(by_hand, rel=0.005)
    assert float(ratio.std()) == pytest.approx(np.sqrt(variance), rel=0.05)


def test_a_fit_by_amounts_can_be_repeated_on_its_own_data(data):
    fit = bm.Relative(reference=TABLE, amounts=True).fit(data, "ml")
    assert np.allclose(fit.model.fit(fit.data, "ml").central, fit.central)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"amounts": True}, "read_records"),
        ({"formula": "age + year", "drift": False}, "drift=False"),
        ({"kernels": {"age": "linear"}}, "need a formula"),
        ({"formula": "age + band"}, "band"),
    ],
)
def test_options_that_cannot_apply_are_refused(options, words):
    lives = bm.load_denmark("male").select(ages=(60, 69), years=(2010, 2012))
    with pytest.raises(bm.BayesmortError, match=words):
        bm.Relative(reference=TABLE, **options).fit(lives, "ml")


@pytest.mark.filterwarnings("ignore:The capital of")
def test_one_year_value_at_risk_by_amounts_is_that_of_the_equivalent_lives(data):
    fit = bm.Relative(reference=TABLE, formula="band", amounts=True).fit(data, "ml")
    by_lives = fit.model.replace(amounts=False).fit(fit.data, "ml")

    def value(forecast):
        return bm.annuity(forecast, 70, interest=0.03, term=5).sum("population")

    options = {"above_mean": True, "horizon": 5, "n_scenarios": 30, "seed": 1, "cores": 1}
    got, due = (bm.one_year_value_at_risk(each, value, **options) for each in (fit, by_lives))
    assert got > 0 and got.item() == pytest.approx(due.item(), rel=1e-3)


def test_formulas_are_compared_by_amounts_as_the_refusal_says(data):
    full = bm.Relative(reference=TABLE, formula="age + band", amounts=True).fit(data, "ml")
    plain = full.model.replace(formula="age")
    with pytest.raises(bm.DataError, match=r"fit\.data with amounts=False"):
        bm.compare([full, plain.fit(data, "ml")])
    table = bm.compare({"plain": plain.replace(amounts=False).fit(full.data, "ml"), "full": full})
    assert table.index.tolist() == ["full", "plain"]


def test_a_part_of_a_fit_is_sent_back_to_the_whole_for_actual_over_expected(data):
    fit = bm.Relative(reference=TABLE).fit(data, "ml")
    with pytest.raises(bm.ArgumentError, match="use by="):
        bm.actual_over_expected(fit.select(population="low"))


def test_a_total_of_a_fit_by_amounts_says_how_to_weigh_by_them(data):
    fit = bm.Relative(reference=TABLE, formula="band", amounts=True).fit(data, "ml")
    forecast, amounts = (
        fit.forecast(2, n_paths=10, seed=1),
        fit.data.amounts["exposure"].sum("year"),
    )
    with pytest.warns(bm.DataWarning, match="equivalent lives"):
        forecast.total()
    by_hand = forecast.central.sel(age=70).weighted(amounts.sel(age=70)).mean("population")
    np.testing.assert_allclose(forecast.total(amounts).central.sel(age=70), by_hand)


def test_a_backtest_of_a_model_by_amounts_says_when_it_scores_lives(data):
    model = bm.Relative(reference=TABLE, amounts=True, drift=False)
    design = {"origins": 2015, "horizon": 1, "method": "ml", "n_paths": 50, "seed": 1}
    with pytest.warns(bm.DataWarning, match="scored against deaths by lives"):
        bm.backtest(model, data, **design)
    with pytest.warns(bm.DataWarning, match="scored against deaths by lives"):
        bm.backtest(bm.Ensemble(members={"one": model, "two": model}), data, **design)
    assert len(bm.backtest(model, model.fit(data, "ml").data, **design).cells)


def test_intervals_that_a_table_makes_too_narrow_say_so(data):
    fit = bm.Relative(reference=TABLE, drift=False).fit(data.total(), "ml")
    with pytest.warns(bm.ForecastWarning, match="too narrow.*not a table"):
        fit.forecast(60, n_paths=200, seed=1)
