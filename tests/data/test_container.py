import copy
import pickle
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm

INF = np.inf


def test_denmark_matches_its_csv_and_carries_its_credit():
    folder = files("bayesmort.data")
    with folder.joinpath("denmark.csv").open() as file:
        table = pd.read_csv(file).query("year == 1990 and age == 70").set_index("sex")
    for sex in ("female", "male"):
        data = bm.load_denmark(sex)
        assert data.deaths.sel(age=70, year=1990) == table.deaths[sex]
        assert data.exposure.sel(age=70, year=1990) == table.exposure[sex]
    assert bm.load_denmark("total").deaths.sel(age=70, year=1990) == table.deaths.sum()
    assert data.open_age and data.deaths.shape == (100, 39)
    assert "Statistics Denmark" in repr(data.select(ages=(60, 70)))
    assert "Statistics Denmark" in folder.joinpath("denmark-credit.md").read_text()
    with pytest.raises(bm.ArgumentError, match="Did you mean 'female'"):
        bm.load_denmark("femal")


@pytest.mark.parametrize(
    ("ages", "starts", "widths"),
    [
        ([0, 1, 5, 10], [0, 1, 5, 10], [1, 4, 5, 5]),
        ([60, 65, 70], [60, 65, 70], [5, 5, 5]),
        (["<1", "1\u20134", "5 to 14", "15 and over"], [0, 1, 5, 15], [1, 4, 10, INF]),
        (["Age 61", "60.0", "62+"], [60, 61, 62], [1, 1, INF]),
        (["60-65", "65-70", "70+"], [60, 65, 70], [5, 5, INF]),
        (pd.interval_range(60, 70, freq=5, closed="left"), [60, 65], [5, 5]),
    ],
)
def test_age_labels_give_lower_ends_and_widths(make, ages, starts, widths):
    data = make(ages=ages)
    assert data.ages.tolist() == starts
    assert data.age_widths.tolist() == widths


@pytest.mark.parametrize(
    "years", [["1995-1999", "2000-2004"], ["1995-2000", "2000-2005"], ["1995-99", "2000-04"]]
)
def test_periods(make, years):
    assert make(years=years) == make(years=[1995, 2000], year_widths=5)


def test_rows_follow_their_labels_and_fractions_are_kept(make):
    data = make(ages=[61, 60], years=[2001, 2000], deaths=[[0.25, 2], [3, 0]])
    assert data.deaths.to_numpy().tolist() == [[0, 3], [2, 0.25]]
    assert (data.weights == 1).all()


def test_one_warning_counts_missing_and_unexposed_cells(make):
    with pytest.warns(bm.DataWarning, match=r"2 missing \(.*1 unexposed \(ages 62") as caught:
        data = make(deaths=[[np.nan, 1], [1, 1], [0, 0]], exposure=[[9, 9], [None, 9], [0, 9]])
    assert len(caught) == 1 and caught[0].filename.endswith("conftest.py")
    assert data.weights.to_numpy().tolist() == [[0, 1], [0, 1], [0, 1]]
    assert np.isnan(data.death_rates.sel(year=2000)).all()


def test_a_gap_is_missing_cells_and_not_a_wider_group(make):
    with pytest.warns(bm.DataWarning, match="missing"):
        data = make(ages=[87, 88, 90], years=[2000, 2001, 2003])
    assert data.ages.tolist() == [87, 88, 89, 90] and (data.age_widths == 1).all()
    assert data.weights.sum() == 9 and data.weights.size == 16


def test_masked_cells_are_missing(make):
    with pytest.warns(bm.DataWarning, match="1 missing"):
        make(deaths=np.ma.masked_equal([[1, 1], [1, -9], [1, 1]], -9))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"deaths": [[1, 1], [1, -2], [1, 1]]}, bm.DataError, "-2 at age 61 in 2001"),
        ({"exposure": np.full((3, 2), INF)}, bm.DataError, "infinite"),
        ({"exposure": [[0, 1], [1, 1], [1, 1]]}, bm.DataError, "no exposure at age 60 in 2000"),
        ({"deaths": np.ones((2, 3))}, bm.DataError, "Transpose"),
        ({"deaths": [["a", 1]] * 3}, bm.DataError, "array of numbers"),
        ({"deaths": np.full((3, 2), np.nan)}, bm.DataError, "Every cell"),
        ({"ages": [60, 60, 61]}, bm.DataError, "60 occurs twice"),
        ({"ages": [60.5, 61.5]}, bm.DataError, "whole numbers"),
        ({"ages": ["60+", "61"]}, bm.DataError, "overlap"),
        ({"ages": []}, bm.ArgumentError, "ages must list"),
        ({"ages": [2000, 2001]}, bm.LimitError, "age 2000"),
        ({"years": [2011, 20012]}, bm.LimitError, "20012"),
        ({"years": [201, 2011]}, bm.LimitError, "jump from 201 to 2011"),
        ({"age_widths": [1, 2]}, bm.ArgumentError, "age_widths"),
        ({"exposure_type": "intial"}, bm.ArgumentError, "Did you mean 'initial'"),
        ({"exposure_type": "initial", "deaths": np.full((3, 2), 101)}, bm.DataError, "exceed"),
    ],
)
def test_refusals(make, arguments, error, message):
    with pytest.raises(error, match=message):
        make(**arguments)


def test_swapped_arrays_are_pointed_out(make):
    with pytest.warns(bm.DataWarning, match="swapped"):
        make(deaths=np.full((3, 2), 100), exposure=np.ones((3, 2)))


def test_initial_exposure_loses_half_the_deaths(make):
    assert (make(exposure_type="initial").exposure == 99.5).all()


def test_nothing_can_change_the_data(make):
    given = np.ones((3, 2))
    data = make(deaths=given)
    given[0, 0] = 5
    data.deaths.name = "other"
    data.to_xarray()["deaths"][0, 0] = 7
    assert data == make() and data.deaths.name == "deaths"
    for one in (data, copy.deepcopy(data), pickle.loads(pickle.dumps(data.select(ages=(60, 61))))):
        for array in (one.deaths.values, one.weights.values, one.death_rates.values, one.ages):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_equality_looks_at_cells_weights_and_groups(make):
    data = make()
    assert data == replace(data, label="other") and hash(data) == hash(make())
    assert data != make(open_age=True)
    assert data != data.with_weights(0.5)
    assert data != data.with_deaths(2)
    assert data != "data"


def test_rates_with_either_count_give_the_other(females):
    grid = {"ages": females.ages, "years": females.years}
    for count in ({"deaths": females.deaths}, {"exposure": females.exposure}):
        data = bm.MortalityData.from_rates(females.death_rates, **grid, **count)
        np.testing.assert_allclose(data.deaths, females.deaths)
        np.testing.assert_allclose(data.exposure, females.exposure)


def test_rates_alone():
    with pytest.warns(bm.DataWarning, match="1 missing"):
        data = bm.MortalityData.from_rates([[0.1, 0, np.nan]], ages=[60], years=[1, 2, 3])
    assert not data.has_counts and np.isnan(data.deaths).all()
    assert data.weights.to_numpy().tolist() == [[1, 1, 0]]
    assert data.select(years=(1, 2)).death_rates.to_numpy().tolist() == [[0.1, 0]]
    assert "rates alone" in repr(data.summary())
    with pytest.raises(bm.DataError, match="Rates alone"):
        data.regroup(years=3)


def test_select_keeps_whole_groups(make):
    data = make(ages=["0", "1-4", "5-9", "10+"])
    assert data.select(ages=(1, 9)) == data.select(ages=(1, 5)) == make(ages=["1-4", "5-9"])
    assert data.select(ages=(5, None), years=range(2001, 2002)).deaths.shape == (2, 1)
    for arguments, message in [
        ({"ages": (2, 9)}, r"cuts through the group 1-4.*\(1, 9\)"),
        ({"ages": (0, 7)}, "cuts through the group 5-9"),
        ({"ages": (0, 110)}, r"outside the data, which cover ages 0-10\+"),
        ({"years": (2001, 2000)}, "backwards"),
        ({"years": 2000}, "a first and a last"),
        ({"years": ((1, 2), 3)}, "a first and a last"),
        ({"population": "A"}, "one population"),
    ]:
        with pytest.raises(bm.ArgumentError, match=message):
            data.select(**arguments)


def test_weights_multiply_and_follow_labels(make):
    by_age = xr.DataArray([9, 3, 2, 1], {"age": [63, 62, 61, 60]})
    data = make().with_weights(by_age)
    data = data.with_weights(data.weights.year != 2000)
    assert data.weights.to_numpy().tolist() == [[0, 1], [0, 2], [0, 3]]
    for bad in (-1, np.nan, np.ones(4), by_age[:2], None):
        with pytest.raises(bm.ArgumentError, match="weights must"):
            data.with_weights(bad)


def test_flat_and_pandas_values_are_by_age_or_by_year_and_never_guessed(make):
    data = make()
    by_age, by_year = data.with_weights([[1], [2], [3]]), data.with_weights([[1, 2]])
    assert data.with_weights([1, 2, 3]) == by_age and data.with_weights([1, 2]) == by_year
    assert data.with_weights(pd.Series([3, 2, 1], [62, 61, 60])) == by_age
    assert data.with_weights(pd.Series([2, 1], [2001, 2000])) == by_year
    assert data.with_weights(by_age.weights.to_pandas()[::-1]) == by_age
    square = data.select(ages=(60, 61))
    for values in ([1, 2], pd.Series([1, 2])):
        with pytest.raises(bm.ArgumentError, match="by age or by year"):
            square.with_weights(values)
    assert square.with_weights(pd.Series([1, 2], [60, 61])) == by_age.select(ages=(60, 61))


def test_with_deaths(females):
    assert females.with_deaths(females.deaths.T) == females
    holed = females.with_deaths(females.deaths.where(females.deaths.year != 2010))
    assert holed.weights.sum("age").to_numpy().tolist() == [10, 0, 10, 10]
    with pytest.raises(bm.DataError, match="negative"):
        females.with_deaths(-1)


def test_cohorts_are_clipped_at_both_corners(make):
    data = make(years=[2000, 2001, 2002])
    assert data.clip_cohorts(1).weights.to_numpy().tolist() == [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    with pytest.raises(bm.ArgumentError, match="at most 2"):
        data.clip_cohorts(3)
    with pytest.raises(bm.DataError, match="widths 1, 4, 5"):
        make(ages=[0, 1, 5]).clip_cohorts(1)


def test_regrouping_adds_cells():
    data = bm.load_denmark("male")
    grouped = data.regroup(ages=[0, 1, *range(5, 95, 5)], years=3)
    cells = data.select(ages=(1, 4), years=(1977, 1979))
    assert grouped.deaths.sel(age=1, year=1977) == cells.deaths.sum()
    np.testing.assert_allclose(grouped.exposure.sum(), data.exposure.sum())
    assert grouped.age_widths[[0, 1, 2, -1]].tolist() == [1, 4, 5, INF]
    assert (grouped.year_widths == 3).all()
    assert (data.pool_oldest(90).deaths[-1] == data.deaths[90:].sum("age")).all()
    assert data.select(ages=(60, 94)).pool_oldest(90).age_widths[-1] == 5


def test_regrouping_hides_neither_gaps_nor_weights(make):
    data = make().with_deaths([[np.nan, 1], [1, 1], [1, 1]])
    assert data.regroup(ages=3).weights.to_numpy().tolist() == [[0, 1]]
    with pytest.raises(bm.DataError, match="different weights"):
        make().clip_cohorts(1).regroup(ages=3)
    for ages, message in [(2, "short last group"), ([61], "begin with 60"), ([60, 70], "at 70")]:
        with pytest.raises(bm.ArgumentError, match=message):
            make().regroup(ages=ages)


def test_a_pool_spans_all_years(females, males):
    early = males.select(years=(2009, 2010))
    pool = bm.combine({"F": females, "M": early})
    assert pool.deaths.dims == ("population", "age", "year")
    assert pool.select(population="F") == females
    assert pool.select(population="M").weights.sum("age").to_numpy().tolist() == [10, 10, 0, 0]
    assert pool.select(population="M").drop_empty_years() == early
    assert pool.select(population=["M", "F"]).populations == ("M", "F")
    with pytest.raises(bm.ArgumentError, match="'F', 'M'"):
        pool.select(population=["X"])
    with pytest.raises(bm.DataError, match="age groups of M"):
        bm.combine({"F": females, "M": males.pool_oldest(95)})
    with pytest.raises(bm.DataError, match="overlap"):
        bm.combine({"F": females, "M": males.regroup(years=2)})
    for bad in ({}, [females], {"P": pool}, {1: females}):
        with pytest.raises(bm.ArgumentError):
            bm.combine(bad)


def test_datasets_are_validated(females):
    saved = females.to_xarray()
    plain = saved.drop_vars("weights").rename(deaths="Dx", age="Age").transpose()
    assert bm.MortalityData.from_xarray(plain) == females
    for broken, message in [
        (saved.assign(weights=-saved.weights), "weights cannot be negative"),
        (saved.assign(exposure=saved.exposure * 0), "no exposure"),
        (saved.drop_vars("exposure"), "needs deaths and exposure"),
        (saved.expand_dims(sex=["f"]), "dimensions"),
        (saved.drop_vars("year"), "no labels"),
    ]:
        with pytest.raises(bm.DataError, match=message):
            bm.MortalityData.from_xarray(broken)


def test_labels_are_escaped_in_html(females):
    pool = bm.combine({"<b>x</b>": females}, label="<script>")
    for html in (pool._repr_html_(), pool.summary()._repr_html_()):
        assert "<script>" not in html and "&lt;b&gt;x" in html
