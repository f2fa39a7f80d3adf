"""Rates that lack some causes of death give no life table in silence."""

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

RATES = {"heart": 0.024, "cancer": 0.036, "other": 0.04}
CELLS = pd.MultiIndex.from_product([["female", "male"], RATES, range(60, 91, 5), range(2000, 2008)])
TABLE = CELLS.to_frame(index=False, name=["sex", "cause", "age", "year"])
TABLE["exposure"] = 1e5 - 100 * TABLE["age"] + 500 * (TABLE["sex"] == "male")
TABLE["deaths"] = TABLE["exposure"] * TABLE["cause"].map(RATES)


def read(table=TABLE, **options):
    options |= {"age_widths": 5}
    return bm.read_table(table, strata="sex", causes="cause", open_age=True, **options)


def expectancy(source):
    return bm.life_expectancy(source, year=2007, closure=None).to_numpy()


DATA = read()
SOME = DATA.select(where={"cause": ["heart", "cancer"]})


@pytest.mark.parametrize(
    "source",
    [
        SOME.total(),
        SOME.total(by="sex").total(),
        SOME.total(by="sex").select(population="male").regroup(years=2),
        DATA.select(population=list(DATA.populations[1:])).total(),
        bm.MortalityData.from_xarray(SOME.total().to_xarray()),
        bm.MortalityData.from_xarray(DATA.to_xarray().isel(population=[0, 1])).total(),
        bm.combine({"some": SOME.total(), "all": DATA.total()}),
        bm.combine(
            {name: DATA.select(population=f"male {name}") for name in ("heart", "cancer")},
            causes="cause",
        ).total(),
    ],
)
def test_a_total_of_some_causes_has_no_life_table(source):
    with pytest.raises(bm.DataError, match="some causes were left out"):
        expectancy(source)


def test_the_refusal_of_one_cause_says_how_to_read_it_as_all_deaths():
    other = DATA.select(where={"cause": "other"})
    for source in (other, other.total(), DATA.select(population="male other")):
        with pytest.raises(bm.DataError, match=r"where=\{'cause': 'other'\} and without causes="):
            expectancy(source)


def test_the_bare_rates_of_some_causes_still_name_them():
    rates = SOME.total(by="sex").total().death_rates
    assert rates["cause"].item() == "cancer + heart"
    with pytest.warns(bm.DataWarning, match="seem to be of single causes"):
        expectancy(rates)
    assert "cause" not in DATA.total().death_rates.coords


@pytest.mark.filterwarnings("ignore:.*open group's rate is far too low")
def test_every_array_of_one_cause_names_it():
    with pytest.warns(bm.ModelWarning, match="pulls their trends together"):
        fit = bm.LiLee().fit(_falling(DATA.select(where={"sex": "male"})), "ml")
    forecast, heart = fit.forecast(2, n_paths=5, seed=1), {"population": "male heart"}
    arrays = [source.select(**heart).central for source in (fit, forecast)]
    arrays += [DATA.select(**heart).death_rates, forecast.select(**heart).death_rates]
    for rates in arrays:
        assert rates["cause"].item() == "heart"
        with pytest.warns(bm.DataWarning, match="seem to be of single causes"):
            bm.life_expectancy(rates, year=int(rates["year"][-1]), closure=None)
    some = forecast.select(where={"cause": ["heart", "other"]}).total()
    assert some.central["cause"].item() == "heart + other"
    assert "cause" not in forecast.total().central.coords


def test_totals_of_some_causes_can_be_the_causes_of_a_new_pool():
    other = DATA.select(where={"cause": "other"}).total()
    pool = bm.combine({"ill": SOME.total(), "rest": other}, causes="cause")
    assert pool.strata["cause"].tolist() == ["ill", "rest"]
    assert expectancy(pool.total()) == pytest.approx(1 / 0.1)


def test_excess_deaths_tells_two_selections_of_causes_apart():
    fitted = _falling(SOME.total()).select(years=(None, 2005))
    forecast = bm.LeeCarter().fit(fitted, "ml").forecast(2, n_paths=10, seed=1)
    others = DATA.select(where={"cause": ["heart", "other"]}).total()
    with pytest.warns(bm.DataWarning, match=r"'cancer \+ heart'.*'heart \+ other'"):
        bm.excess_deaths(forecast, others, seed=1)
    with pytest.warns(bm.DataWarning, match="seem to be of single causes"):
        bm.life_expectancy(forecast.central, year=2007, closure=None)


def test_gains_and_decompositions_need_all_causes():
    with pytest.raises(bm.DataError, match="some causes were left out"):
        bm.gain_without_cause(SOME, year=2007)
    with pytest.raises(bm.DataError, match="some causes were left out"):
        bm.decompose_life_expectancy(SOME, SOME, before_year=2000, after_year=2007)


def test_all_causes_have_a_life_table_however_they_were_added():
    chapters = pd.DataFrame({"cause": list(RATES), "chapter": ["ill", "ill", "rest"]})
    for total in (
        DATA.total(),
        DATA.total(by="cause").total(),
        DATA.select(where={"sex": "male"}).total(),
        DATA.with_strata(chapters).total(by=["chapter", "sex"]).total(by="sex"),
    ):
        assert expectancy(total) == pytest.approx(1 / 0.1)


def test_causes_are_grouped_by_a_total_and_not_by_declaring_the_groups():
    chapters = pd.DataFrame({"cause": list(RATES), "chapter": ["ill", "ill", "rest"]})
    with pytest.raises(bm.DataError, match=r"total\(by=\['sex', 'chapter'\]\)"):
        DATA.with_strata(chapters, causes="chapter")
    names = chapters.assign(chapter=["IX", "II", "XX"])
    assert expectancy(DATA.with_strata(names, causes="chapter").total()) == pytest.approx(1 / 0.1)


def test_all_causes_have_a_life_table_once_taken_from_beside_some():
    beside = bm.combine({"some": SOME.total(), "all": DATA.total()})
    by_sex = DATA.select(population=list(DATA.populations[:-1])).total(by="sex")
    for whole in (beside.select(population="all"), by_sex.select(where={"sex": "female"})):
        assert expectancy(whole) == pytest.approx(1 / 0.1)
        assert "cause" not in whole.death_rates.coords
    forecast = bm.LiLee().fit(_falling(by_sex), "ml").forecast(2, n_paths=5, seed=1)
    women = forecast.select(population="female")
    for source in (women, women.central, forecast.select(where={"sex": "female"}).central):
        expected = bm.life_expectancy(source, year=2008, closure=None)
        assert expected.to_numpy() == pytest.approx(1 / (0.1 * 0.99**8), rel=0.02)


def test_a_cause_that_one_sex_lacks_was_not_left_out():
    data = DATA.select(population=[name for name in DATA.populations if name != "female cancer"])
    data = data.with_strata(data.strata, causes="cause")
    assert expectancy(data.total(by="sex")) == pytest.approx([1 / 0.064, 1 / 0.1])
    assert np.isfinite(expectancy(data.total()))


@pytest.mark.filterwarnings("ignore:There are no figures for 'female cancer'")
def test_a_cause_without_rows_for_one_sex_has_no_share_of_its_deaths():
    with pytest.warns(bm.DataWarning, match="no row of deaths"):
        data = read(TABLE[(TABLE["sex"] == "male") | (TABLE["cause"] != "cancer")])
    shares = bm.cause_shares(data).sel(population="female", cause=list(RATES), year=2007)
    assert shares.to_numpy() == pytest.approx([0.375, 0, 0.625])
    gain = bm.gain_without_cause(data, cause="heart", year=2007, closure=None)
    assert gain.to_numpy() == pytest.approx([1 / 0.04 - 1 / 0.064, 1 / 0.076 - 1 / 0.1])


def test_a_cause_that_one_sex_lacks_keeps_all_the_exposure_in_a_total():
    data = DATA.select(population=[name for name in DATA.populations if name != "female cancer"])
    data = data.with_strata(data.strata, causes="cause")
    assert expectancy(data.total(by="cause").total()) == pytest.approx(expectancy(data.total()))


def test_selected_causes_can_be_declared_to_be_all():
    total = SOME.with_strata(SOME.strata, causes="cause").total()
    assert expectancy(total) == pytest.approx(1 / 0.06)


def test_some_causes_keep_their_rates_and_shares_through_a_saved_fit(tmp_path):
    shares = bm.cause_shares(SOME).sel(cause="heart")
    assert shares.to_numpy() == pytest.approx(0.4)
    bm.LeeCarter().fit(_falling(SOME.total()), "ml").save(tmp_path / "fit.nc")
    forecast = bm.load(tmp_path / "fit.nc").forecast(2, n_paths=20, seed=1)
    assert forecast.central.sel(year=2008).to_numpy() == pytest.approx(0.06 * 0.99**8, rel=0.01)
    with pytest.raises(bm.DataError, match="some causes were left out"):
        bm.life_expectancy(forecast, year=2008)


def test_a_backtest_scores_the_deaths_of_a_cause_but_not_its_life_expectancy():
    heart = _falling(DATA.select(population="male heart"))
    design = {"origins": 2005, "horizon": 2, "method": "ml", "n_paths": 40, "seed": 1}
    result = bm.backtest(bm.LeeCarter(), heart, measures=True, **design)
    assert set(result.measures["measure"]) == {"total_deaths"}
    with pytest.raises(bm.ArgumentError, match="No origin can check the measure life_expectancy"):
        bm.backtest(bm.LeeCarter(), heart, measures="life_expectancy", **design)


def _falling(data):
    noise = np.random.default_rng(1).lognormal(0, 0.001, data.deaths.shape)
    return data.with_deaths(data.deaths * noise * 0.99 ** (data.deaths["year"] - 2000))


@pytest.mark.filterwarnings("ignore:.*open group's rate is far too low")
@pytest.mark.parametrize("source", [DATA, DATA.select(population="male heart"), SOME.total()])
def test_plain_rates_of_causes_warn(source):
    with pytest.warns(bm.DataWarning, match="seem to be of single causes"):
        expectancy(bm.resample_rates(source, 2, seed=1))


def test_plain_rates_that_were_added_over_the_causes_do_not_warn():
    rates = bm.resample_rates(DATA.select(where={"sex": "male"}), 2, seed=1).sum("population")
    assert expectancy(rates) == pytest.approx(1 / 0.1, rel=0.03)


def test_the_reader_says_when_where_leaves_out_more_than_a_total():
    with pytest.warns(bm.DataWarning, match="keeps 2 of the 3 causes"):
        read(where={"cause": ["heart", "cancer"]})
    whole = (
        TABLE[TABLE["cause"] == "other"].eval("deaths = 2.5 * deaths").assign(cause="All causes")
    )
    assert read(pd.concat([TABLE, whole]), where={"cause": list(RATES)}) == DATA


def test_one_cause_by_stratum_can_be_fitted_but_has_no_life_table():
    fit = bm.Hierarchical().fit(_falling(DATA.select(where={"cause": "heart"})), "ml")
    assert fit.central.sel(year=2000).mean().item() == pytest.approx(RATES["heart"], rel=0.02)
    with pytest.raises(bm.DataError, match="need the deaths of all causes"):
        expectancy(fit)


def test_a_bare_array_of_one_cause_cannot_weigh_the_ages_of_a_standard():
    heart, standard = DATA.select(population="male heart"), {"standard": "us_2000"}
    with pytest.warns(bm.DataWarning, match="as if nobody died of anything else"):
        bm.standardised_rate(heart.death_rates, ages=(65, None), year=2000, **standard)
    rate = bm.standardised_rate(heart, ages=(65, None), year=2000, **standard)
    assert rate.item() == pytest.approx(RATES["heart"])


def test_one_cause_that_is_chosen_in_reading_warns_without_causes_too():
    with pytest.warns(bm.DataWarning, match="keeps 1 of the 3 causes"):
        bm.read_table(TABLE, strata="sex", where={"cause": "heart"}, open_age=True, age_widths=5)


def test_a_reference_of_other_causes_warns():
    men = _falling(DATA.select(where={"sex": "male"}))
    heart, cancer = (men.select(population=f"male {name}") for name in ("heart", "cancer"))
    with pytest.warns(bm.DataWarning, match="only the deaths of 'heart'.*of all causes"):
        bm.actual_over_expected(men.total(), heart)
    with pytest.warns(bm.DataWarning, match="only the deaths of 'heart'.*of 'cancer'"):
        bm.Relative(reference=bm.CBD().fit(heart, "ml")).fit(cancer, "ml")
    assert bm.actual_over_expected(heart, heart)["ratio"].item() == pytest.approx(1)
