"""Strata, causes and suppressed counts in files, and adding over a column."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

SUPPRESSED = {"suppressed_counts": (0, 9)}


@pytest.fixture
def table():
    """Two regions by sex and cause. Every count differs, and causes repeat their people."""
    labels = [["01", "02"], ["female", "male"], ["A", "B"], [60, 61], [2020, 2021]]
    frame = pd.DataFrame(
        itertools.product(*labels), columns=["region", "sex", "code", "age", "year"]
    )
    people = frame.groupby(["region", "sex", "age", "year"]).ngroup()
    return frame.assign(deaths=10.0 + frame.index, exposure=2000.0 + people)


def test_strata_and_causes_keep_their_labels_and_cells(table, write):
    path = write(table.sample(frac=1, random_state=0).to_csv(index=False))
    data = bm.read_table(path, strata=["region", "sex"], causes="code")
    assert data.causes == "code" and list(data.strata) == ["region", "sex", "code"]
    for row in table.itertuples():
        cell = {
            "population": f"{row.region} {row.sex} {row.code}",
            "age": row.age,
            "year": row.year,
        }
        assert (data.deaths.sel(cell), data.exposure.sel(cell)) == (row.deaths, row.exposure)
    assert data.total().exposure.sum() == table.exposure.sum() / 2


def test_people_in_a_file_of_their_own_serve_every_cause(table):
    people = table[table.code == "A"].drop(columns=["code", "deaths"])
    options = {"strata": ["region", "sex"], "causes": "code"}
    assert bm.read(table.drop(columns="exposure"), people, **options) == bm.read(table, **options)
    with pytest.raises(bm.DataError, match=r"have no 'code'.*causes='code'"):
        bm.read(table.drop(columns="exposure"), people, strata=["region", "sex", "code"])


def test_causes_with_rates_share_one_exposure(cases):
    options = {"sex": "male", "causes": "COD.chap", "rates_per": 100_000, "age_widths": 5}
    pool = bm.read(cases / "cause-rates", **options)
    added = bm.read(cases / "cause-rates", add_over="COD.chap", **options)
    for data in (pool.total(), added):
        np.testing.assert_allclose([data.deaths.sum(), data.exposure.sum()], [1380, 300_000])


def test_repeated_people_are_counted_once_or_told(table, told):
    data, said = told(table, sex="total", add_over=["region", "code"])
    assert (data.deaths.sum(), data.exposure.sum()) == (
        table.deaths.sum(),
        table.exposure.sum() / 2,
    )
    assert "same for each 'code', so they are counted once" in said
    assert "pass causes='code'" in told(table, strata=["region", "sex", "code"])[1]
    with pytest.raises(bm.DataError, match="people differ from one 'region'"):
        bm.read(table, strata=["sex", "code"], causes="region")


def test_one_exposure_throughout_is_no_sign_of_causes(table):
    assert bm.read(table.assign(exposure=2000), strata=["region", "sex", "code"]).causes is None


def test_totals_are_no_strata(table, told):
    table = table[table.code == "A"]
    totals = table.groupby(["sex", "age", "year"], as_index=False)[["deaths", "exposure"]].sum()
    whole = pd.concat([table, totals.assign(region="All regions", code="A")])
    data, said = told(whole, sex="male", strata="region")
    assert data.populations == ("01", "02") and "All regions" in said
    named = table.replace({"region": {"01": "Person County"}})
    assert bm.read(named, sex="male", strata="region").populations == ("Person County", "02")


def test_choosing_among_strata(table):
    options = {"strata": "region", "where": {"code": "B", "region": ["02"]}}
    assert bm.read(table, sex=["male", "female"], **options).populations == ("02 female", "02 male")
    both = bm.read(table, sex="total", **options)
    assert both.deaths.sum() == table.query("code == 'B' and region == '02'").deaths.sum()


def test_a_row_that_is_absent_holds_the_range_of_suppressed_counts(cases, told):
    pool = bm.read(cases / "suppressed-rows", strata="County", **SUPPRESSED)
    low, high = (bound.sel(population="East", year=2015) for bound in pool.death_bounds)
    assert (low.values.tolist(), high.values.tolist()) == ([12, 0, 0], [12, 9, 9])
    added = bm.read(cases / "suppressed-rows", add_over="County", **SUPPRESSED)
    for bound, of_pool, due in zip(
        added.death_bounds, pool.total().death_bounds, ([54, 15, 12], [54, 33, 30]), strict=True
    ):
        assert bound.sel(year=2015).values.tolist() == of_pool.sel(year=2015).values.tolist() == due
    assert "8 cells have people and no row" in told(cases / "suppressed-rows", strata="County")[1]


def test_a_frame_of_ranges_reads_back_or_tells_how(cases, told):
    pool = bm.read(cases / "suppressed-rows", strata="County", **SUPPRESSED)
    assert bm.read(pool.to_frame(), strata="County", **SUPPRESSED) == pool
    assert "deaths_high are not read" in told(pool.to_frame(), strata="County")[1]
    with pytest.raises(bm.DataError, match=r"list of them for a pool\.$"):
        bm.read(pool.to_frame())


def test_a_range_is_kept_when_sexes_are_added(write, told):
    path = write(["year,age,sex,deaths,exposure", "2020,60,F,Suppressed,900", "2020,60,M,15,800"])
    low, high = bm.read(path, sex="total", **SUPPRESSED).death_bounds
    assert (low.item(), high.item()) == (15, 24)
    assert "suppressed_counts=(0, 9)" in told(path, sex=["female", "male"], missing="Suppressed")[1]


def test_deaths_in_two_files_beside_people_in_one(table):
    options = {"sex": "male", "strata": "region", "where": {"code": "A"}}
    deaths = [part.drop(columns="exposure") for _, part in table.groupby("year")]
    assert bm.read(*deaths, table.drop(columns="deaths"), **options) == bm.read(table, **options)


def test_labels_match_between_files_whatever_their_case(table):
    options = {"strata": ["region", "sex"], "where": {"code": "A"}}
    deaths = table.drop(columns="exposure").replace({"01": "NORTH"})
    people = table.drop(columns="deaths").replace({"01": "North"})
    assert bm.read(deaths, people, **options) == bm.read(table.replace({"01": "North"}), **options)


def test_an_absent_cause_and_a_misspelt_region_are_told(table, told):
    options = {"sex": "female", "add_over": ["region", "code"], "causes": "code"}
    assert "1 cell has people and no row" in told(table.drop(index=0), **options)[1]
    people = table.drop(columns="deaths").replace({"region": {"02": "2"}})
    said = told(table.drop(columns="exposure"), people, **options)[1]
    assert "such as one of '02', have no row of people" in said


def test_rates_by_cause_share_their_people(table):
    rates = table.assign(mx=table.deaths / table.exposure).drop(columns="deaths")
    options = {"strata": ["region", "sex"], "causes": "code"}
    data, due = bm.read_table(rates, **options), bm.read_table(table, **options)
    assert data.populations == due.populations and data.causes == "code"
    assert np.allclose(data.deaths, due.deaths) and np.allclose(data.exposure, due.exposure)


def test_sexes_with_rates_and_people_are_added_as_the_refusal_says(table):
    table = table.query("region == '01' and code == 'A'").drop(columns=["region", "code"])
    rates = table.assign(mx=table.deaths / table.exposure).drop(columns="deaths")
    with pytest.raises(bm.DataError, match=r"data\.total\(\)"):
        bm.read_table(rates, sex="total")
    total = bm.read_table(rates, sex=["female", "male"]).total()
    assert float(total.deaths.sum()) == pytest.approx(table.deaths.sum())


def marked(mark):
    return f"year,age,deaths,exposure\n2020,70,{mark},500\n2020,71,25,1000\n"


@pytest.mark.parametrize(("mark", "due"), [("<20", (0, 19)), ("<=5", (0, 5)), ("1-4", (1, 4))])
def test_a_mark_that_states_its_range_is_held_against_the_option(mark, due, write, told):
    path = write(marked(mark))
    with pytest.raises(bm.DataError) as refusal:
        bm.read(path)
    advice = f"suppressed_counts={due}"
    assert advice in str(refusal.value) and f"missing={[mark]}" in str(refusal.value)
    assert advice in told(path, missing=[mark])[1]
    assert advice in told(path, missing=[mark], **SUPPRESSED)[1]
    data, warning = told(path, missing=[mark], suppressed_counts=due)
    assert tuple(bound[0, 0] for bound in data.death_bounds) == due and not warning


def test_an_unknown_count_is_not_taken_for_a_small_one_in_silence(write, told):
    _, warning = told(write(marked("Lost")), missing=["Lost"], **SUPPRESSED)
    assert "'Lost' is taken to be from 0 to 9" in warning
