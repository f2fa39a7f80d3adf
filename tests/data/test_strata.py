"""Strata, causes, suppressed counts and amounts in the container."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.data import assembly
from bayesmort.data.axis import parse_groups
from bayesmort.data.pooling import people_of, take
from bayesmort.data.strata import identifying_columns, population_names
from bayesmort.data.usage import known_cells

REGIONS, SEXES, CAUSES = ["01", "02", "10"], ["female", "male"], ["heart", "cancer", "other"]
DISTRICTS = pd.DataFrame(
    {"region": [10, 2, 1, 99], "state": ["B", "A", "A", "C"], "urbanity": [4, 1, 2, 3]}
)


def pool(causes=None, hide_below=0, amounts=False, **levels):
    """Data with a population for each combination of the levels, as a reader makes them."""
    frame = pd.DataFrame(product(*levels.values()), columns=list(levels))
    rng = np.random.default_rng(1)
    people = frame.drop(columns=causes or []).assign(all=0)
    people = people.groupby(list(people), sort=False).ngroup().to_numpy()
    exposure = rng.uniform(500, 1500, (people.max() + 1, 4, 6))[people]
    deaths = rng.poisson(0.01 * exposure).astype(float)
    arrays = {"deaths": np.where(deaths < hide_below, np.nan, deaths), "exposure": exposure}
    if amounts:
        arrays |= {"amount_deaths": 3 * deaths, "amount_exposure": 3 * exposure}
        arrays["amount_exposure_squared"] = 10 * exposure
    axes = parse_groups("age", range(60, 64)), parse_groups("year", range(2000, 2006))
    raw = assembly.lay_out(arrays, *axes, populations=population_names(frame))
    counts = (0, hide_below - 1) if hide_below else None
    grid = assembly.finish(raw.with_strata(frame, causes), [], suppressed_counts=counts)
    return bm.MortalityData(grid)


@pytest.fixture
def regions():
    return pool(region=REGIONS, sex=SEXES).with_strata(DISTRICTS)


@pytest.fixture
def everything():
    return pool("cause", 10, True, region=REGIONS, sex=SEXES, cause=CAUSES)


def test_codes_that_lost_their_zeros_find_their_regions(regions):
    row = regions.strata.loc["02 male"].to_dict()
    assert row == {"region": "02", "sex": "male", "state": "A", "urbanity": 1}
    assert identifying_columns(regions.strata) == ["region", "sex"]
    assert regions.deaths["urbanity"].values.tolist() == [2, 2, 1, 1, 4, 4]


@pytest.mark.parametrize(
    ("table", "on"),
    [
        (DISTRICTS.set_index("region"), "region"),
        (DISTRICTS.set_index("region"), None),
        (pd.Series({"10": 4, "01": 2, "02": 1}, name="urbanity"), "region"),
        (pd.DataFrame({"urbanity": [2, 2, 1, 1, 4, 4]}), None),
    ],
)
def test_a_table_is_matched_by_its_labels(table, on):
    data = pool(region=REGIONS, sex=SEXES).with_strata(table, on=on)
    assert data.strata["urbanity"].tolist() == [2, 2, 1, 1, 4, 4]


@pytest.mark.parametrize(
    ("table", "on", "message"),
    [
        (DISTRICTS[1:], "region", "no row for region '10'"),
        (pd.concat([DISTRICTS, DISTRICTS]), "region", "several rows for region '10'"),
        (DISTRICTS, "regoin", "Did you mean 'region'"),
        (DISTRICTS.rename(columns={"region": "code"}), "region", "no column 'region'"),
        (DISTRICTS.assign(age=40), "region", "cannot be called 'age'"),
        (DISTRICTS.assign(near=[[1]] * 4), "region", "'near' holds lists"),
        (DISTRICTS.assign(sex=1), "region", "sex holds '1'"),
        ({"01": 1}, "region", "must be a DataFrame"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(regions, table, on, message):
    with pytest.raises(bm.BayesmortError, match=message):
        regions.with_strata(table, on=on)


def test_selecting_by_strata(regions):
    assert regions.select(where={"sex": "M", "state": "A"}).populations == ("01 male", "02 male")
    assert regions.select(where={"sex": "male"}).sex == "male"
    assert regions.select(where={"region": [10], "sex": "male"}).populations == ("10 male",)
    assert regions.select(population="10 male").strata["urbanity"].tolist() == [4]
    for where, message in [
        ({"sex": "mal"}, "Did you mean 'male'"),
        ({"regoin": "01"}, "Did you mean 'region'"),
        ({"region": "01", "state": "B"}, "No population has all"),
        ("male", "where must map"),
    ]:
        with pytest.raises(bm.ArgumentError, match=message):
            regions.select(where=where)


def test_totals_by_strata_equal_those_of_pandas(regions):
    expected = regions.to_frame().groupby(["state", "sex", "age", "year"])[["deaths", "exposure"]]
    total = regions.total(by=["state", "sex"])
    assert total.populations == ("A female", "A male", "B female", "B male")
    np.testing.assert_allclose(total.to_frame()[["deaths", "exposure"]], expected.sum())
    by_region = regions.total(by="region")
    assert by_region.sex == "total"
    assert by_region.strata["urbanity"].tolist() == [2, 1, 4]


def test_a_pool_without_stated_strata_has_its_sexes():
    both = bm.load_denmark(["female", "male"])
    assert both.strata["sex"].tolist() == SEXES
    assert both.select(where={"sex": "male"}).populations == ("male",)
    assert both.total(by="sex") == both


def test_causes_share_their_exposure():
    data = pool("cause", region=REGIONS, sex=SEXES, cause=CAUSES)
    one = data.select(where={"cause": "heart"})
    total = data.total()
    np.testing.assert_allclose(total.exposure, one.exposure.sum("population"))
    np.testing.assert_allclose(total.deaths, data.deaths.sum("population"))
    assert (data.causes, one.total().causes, total.causes) == ("cause", "cause", None)
    np.testing.assert_allclose(data.total(by="cause").total().exposure, total.exposure)
    np.testing.assert_allclose(data.total(by="sex").total().exposure, total.exposure)
    assert "Causes of death" in repr(data)
    assert f"{float(total.exposure.sum()):,.0f} person-years" in repr(data)


def test_chapters_of_causes_are_causes_too():
    chapters = pd.DataFrame({"cause": CAUSES, "chapter": ["disease", "disease", "rest"]})
    data = pool("cause", sex=SEXES, cause=CAUSES).with_strata(chapters)
    by_chapter = data.total(by="chapter")
    assert by_chapter.causes == "chapter"
    np.testing.assert_allclose(by_chapter.total().death_rates, data.total().death_rates)


def test_a_cause_of_one_sex_is_a_rate_of_all_people_in_the_total():
    data = take(pool("cause", sex=SEXES, cause=CAUSES), [0, 2, 3, 4, 5])
    by_cause = data.total(by="cause")
    np.testing.assert_allclose(by_cause.death_rates.sum("population"), data.total().death_rates)


def test_populations_with_their_own_exposures_are_not_causes(regions):
    with pytest.raises(bm.DataError, match="share their people, but the exposure"):
        regions.with_strata(DISTRICTS, causes="region")


def test_suppressed_counts_are_ranges_that_add_up():
    full, data = (pool(hide_below=limit, region=REGIONS) for limit in (0, 10))
    hidden = (full.deaths < 10).to_numpy()
    assert data.has_ranges
    assert not full.has_ranges
    assert (data.weights == 1).all()
    np.testing.assert_array_equal(known_cells(data), ~hidden)
    assert data.summary().n_missing == 0
    low, high = data.total().regroup(ages=2).death_bounds
    known = np.where(hidden, 0, full.deaths).sum(0).reshape(2, 2, 6).sum(1)
    np.testing.assert_array_equal(low, known)
    np.testing.assert_array_equal(high, known + 9 * hidden.sum(0).reshape(2, 2, 6).sum(1))
    assert data.with_deaths(data.deaths) == data
    assert data.with_deaths(full.deaths) == full


def test_a_model_that_cannot_take_ranges_refuses_them():
    data = pool(hide_below=10, region=REGIONS).select(population="01")
    with pytest.raises(bm.DataError, match=r"suppressed.*Hierarchical"):
        bm.LeeCarterSVD().fit(data, "ml")


def test_counts_that_look_suppressed_are_not_left_out_in_silence():
    men = bm.load_denmark("male").select(years=(2008, 2012))
    with pytest.warns(bm.DataWarning, match=r"suppressed_counts=\(0, 9\)"):
        bm.MortalityData.from_arrays(
            men.deaths.where(men.deaths > 9), men.exposure, ages=men.ages, years=men.years
        )


@pytest.mark.parametrize("counts", [9, (9, 0), (0, None), (0, 4.5), (-1, 4), (0, 1000), "<10"])
def test_suppressed_counts_must_be_a_short_range(counts):
    with pytest.raises(bm.BayesmortError, match="suppressed_counts"):
        assembly.check_suppressed_counts(counts)


def test_amounts_add_up_like_lives(everything):
    total = everything.total(by="sex").regroup(years=3)
    np.testing.assert_allclose(total.amounts["exposure"], 3 * total.exposure)
    np.testing.assert_allclose(total.amounts["exposure_squared"], 10 * total.exposure)
    assert float(total.amounts["deaths"].sum()) == float(everything.amounts["deaths"].sum())
    assert pool(region=REGIONS).amounts is None


def _through_a_file(data, folder):
    data.to_xarray().to_netcdf(folder / "data.nc", engine="h5netcdf")
    return bm.MortalityData.from_xarray(xr.load_dataset(folder / "data.nc", engine="h5netcdf"))


@pytest.mark.parametrize(
    "copy",
    [
        _through_a_file,
        lambda data, _: pickle.loads(pickle.dumps(data)),
        lambda data, _: data.regroup(ages=1).with_weights(1).select(years=(2000, 2005)),
        lambda data, _: data.total(by=["region", "sex", "cause"]),
        lambda data, _: bm.combine({n: data.select(population=n) for n in data.populations}),
        lambda data, folder: bm.combine(
            {n: _through_a_file(data.select(population=n), folder) for n in data.populations}
        ),
    ],
)
def test_everything_survives_a_copy(everything, copy, tmp_path):
    data = take(everything.with_strata(DISTRICTS), [0, 1, 3, 4, 12, 13])
    copied = copy(data, tmp_path)
    assert copied == data
    assert copied.causes == "cause"
    pd.testing.assert_frame_equal(copied.strata, data.strata)
    np.testing.assert_array_equal(people_of(copied), [0, 0, 1, 1, 2, 2])
