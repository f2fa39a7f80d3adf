"""Published life tables as standard tables, in the layouts that `read` takes."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest

import bayesmort as bm
from bayesmort.data.probabilities import female_weights, probabilities_from_rates

CASES = Path(__file__).parents[1] / "data" / "cases"
YOUNG = [0.004, 0.0003, 0.0002]


def probabilities(source, year=2000, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*divided by", bm.DataWarning)
        rates = bm.read_standard_table(source, year=year, **options).sel(year=year)
    weight = female_weights([rates["sex"].item() if "sex" in rates.coords else None])[0]
    ages = rates["age"].to_numpy()
    return ages[0], probabilities_from_rates(rates.to_numpy(), ages, np.ones(len(ages)), weight)


@pytest.mark.parametrize(
    ("name", "options", "first_age", "due"),
    [
        ("ons-life-tables", {"year": 2018, "sex": "male", "table": "2017-2019"}, 0, YOUNG),
        ("ons-life-tables", {"sex": "male", "sheet": "2017-2019"}, 0, YOUNG),
        ("soa-csv", {}, 96, [0.25, 0.3, 0.35, 0.4, 1]),
        ("survivors-only", {}, 95, [0.25, 0.3, 0.4, 0.6, 1]),
        ("per-mille", {"sex": "male"}, 0, [0.003, 0.0004, 0.0002]),
        ("genesis-life-table", {"sex": "male"}, 0, YOUNG),
        ("insee-t68", {"sex": "male"}, 0, YOUNG),
    ],
)
def test_published_tables(name, options, first_age, due):
    first, q = probabilities(CASES / name, **options)
    assert first == first_age
    np.testing.assert_allclose(q, due, rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"age,mx\n60,{-np.log(0.99)}\n61,{-np.log(0.98)}", {}),
        ("age,mx,qx,lx\n60,0.5,0.01,1000\n61,0.5,0.02,100", {}),
        ("age,1000qx\n60,10\n61,20", {}),
        ("age,qx\n60,10\n61,20", {"rates_per": 1000}),
        ("Out of 100 000 born; survivors per 1000\nage,qx\n60,0.01\n61,0.02", {}),
        ("Wiek;Zgon\n60;0,01\n61;0,02", {"meanings": {"Wiek": "age", "Zgon": "qx"}}),
        ("year,age,qx\n2000,60,0.01\n2000,61,0.02\n2001,60,0.009\n2001,61,0.019", {}),
        ("plan,age,qx\nA,60,0.01\nA,61,0.02\nB,60,0.03\nB,61,0.04", {"where": {"plan": "A"}}),
    ],
)
def test_any_column_and_unit_gives_the_same_table(text, options):
    np.testing.assert_allclose(probabilities(io.StringIO(text), **options)[1], [0.01, 0.02])


def test_the_societys_csv_keeps_select_rates_and_its_kind():
    text = (CASES / "soa-csv" / "t0.csv").read_text()
    select = "Table # ,1\nAxisName:,Age,Duration\nRow\\Column,1,2\n96,0.1,0.2\n97,0.15,0.25\n\n"
    both = io.StringIO(text.replace("Table # ,1\n", select + "Table # ,2\n"))
    rates = bm.read_standard_table(both, year=2000, select=True).sel(year=2000)
    assert rates.sel(age=96).isel(duration=0) == pytest.approx(-np.log(0.9))
    with pytest.raises(bm.DataError, match="not of mortality"):
        bm.read_standard_table(io.StringIO(text.replace("Annuitant Mortality", "Lapse")), year=2000)


def test_refusals_name_a_way_on():
    with pytest.raises(bm.DataError, match="table='2017-2019 Males qx'"):
        bm.read_standard_table(CASES / "ons-life-tables", year=2018, sex="male")
    with pytest.raises(bm.ArgumentError, match="Did you mean 'rates_per'"):
        bm.read_standard_table(CASES / "soa-csv", year=2000, rate_per=1000)
    with pytest.raises(bm.ArgumentError, match="rates_per= does not apply"):
        bm.read_standard_table(CASES / "soa-csv", year=2000, rates_per=1000)


@pytest.mark.parametrize(
    ("text", "label"),
    [
        (
            "Probabilities of death\nYear of birth,60,61\n1950,0.1,0.2\n1951,0.3,0.4",
            "Year of birth",
        ),
        ("Probabilities of death\nAge/Cohort,1950,1951\n60,0.1,0.3\n61,0.2,0.4", "Age/Cohort"),
        (
            "Probabilities of death\n,Birth year\nAge,1950,1951\n60,0.1,0.3\n61,0.2,0.4",
            "Birth year",
        ),
    ],
)
def test_years_of_birth_are_not_taken_for_calendar_years(text, label):
    for read in (bm.read, lambda file: bm.read_standard_table(file, year=1950)):
        with pytest.raises(bm.DataError, match=f"cohort table, as '{label}' says"):
            read(io.StringIO(text))
    _, q = probabilities(io.StringIO(text), year=1951, meanings={label: ""})
    assert q == pytest.approx([0.3, 0.4])


def test_several_years_under_a_title_of_cohorts_warn():
    text = "Cohort life table\nqx\nAge,1950,1951\n60,0.1,0.3\n61,0.2,0.4"
    with pytest.warns(bm.DataWarning, match="are read as calendar years"):
        bm.read_standard_table(io.StringIO(text), year=1950)


def test_survivors_under_another_name_are_not_taken_for_scaled_probabilities():
    text = "Age;TH 00-02;TF 00-02\n0;100000;100000\n1;99600;99700\n2;99500;99600"
    with pytest.raises(bm.DataError, match="'column 3': 'lx'"):
        bm.read_standard_table(io.StringIO(text), year=2000, table=2, rates_per=100_000)
    _, q = probabilities(io.StringIO(text), meanings={"column 3": "lx"})
    assert q == pytest.approx([0.003, 1 / 997])


def test_a_table_that_matches_no_name_is_refused_as_that():
    with pytest.raises(bm.DataError, match="that match table='2019'"):
        bm.read_standard_table(io.StringIO("age,qx\n60,0.1\n61,0.2"), year=2019, table="2019")
