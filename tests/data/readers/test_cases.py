"""The files in cases/: each has the layout of a real one that is easy to misread."""

import sys

import numpy as np
import pytest

import bayesmort as bm

FEMALE, MALE = {"sex": "female"}, {"sex": "male"}


@pytest.mark.parametrize(
    ("name", "options", "deaths", "exposure", "note"),
    [
        ("years_over_sexes.xlsx", FEMALE, 672, 20720, ""),
        ("years_over_sexes.xlsx", MALE, 1164, 15920, ""),
        ("year_end", {}, 144, 4490, "mean of successive 31 December"),
        ("same_numbers", {}, 3821.5, 3821.5, "deaths equal the exposure"),
        ("two_exposure_columns.csv", {}, 144, 3750, ""),
        ("start_and_end", MALE, 144, 3880, "start and the end of each year"),
        ("no_year.csv", {"year": 2020}, 13, 329, ""),
        ("one_year_with_codes.txt", {"year": "2020"}, 9700, 77000, "3 missing"),
        ("value_column_total", FEMALE, 612, 5300, ""),
        ("spanish", FEMALE, 612, 5300, ""),
        ("same_value_name", {"deaths": "table_1.csv", "exposure": "table_2.csv"}, 612, 19700, ""),
        ("prefixed_years", MALE, 12, 12810, ""),
        ("german", {}, 615, 64010, ""),
        ("open_code", {}, 624, 64095, ""),
        ("working_below.xlsx", {}, 144, 3820, "rows 5, 6, 7 are no part of the table"),
        ("experience_by_segment.csv", {"add_over": "Smoker"}, 28, 1002, ""),
        ("table.ods", {}, 144, 3820, ""),
        ("table.parquet", {}, 144, 3820, ""),
        ("table.dta", {}, 144, 3820, ""),
    ],
)
def test_counts(cases, told, name, options, deaths, exposure, note):
    path = cases / name
    for given in ([path], sorted(path.iterdir())) if path.is_dir() else ([path],):
        data, said = told(*given, **options)
        assert (data.deaths.sum(), data.exposure.sum()) == (deaths, exposure)
        assert note in said and bool(note) == bool(said)


@pytest.mark.parametrize(
    ("name", "total", "note"),
    [
        ("life_table_no_dx.csv", 0.55604, "rates alone"),
        ("r_rates/mxt.csv", 0.142, ""),
        (
            "wide_qx.xlsx",
            -np.log1p(-np.array([0.3, 0.31, 0.35, 0.36, 0.4, 0.41])).sum(),
            "central rates",
        ),
    ],
)
def test_rates(cases, told, name, total, note):
    data, said = told(cases / name)
    assert not data.has_counts and float(data.death_rates.sum()) == pytest.approx(total)
    assert note in said and bool(note) == bool(said)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("years_over_sexes.xlsx", {"sex": "other"}, "no sex='other'"),
        ("wide_qx.xlsx", FEMALE, "no sex='female'"),
        ("no_year.csv", {}, "has no year.*year=2020"),
        ("one_year_with_codes.txt", {}, "has no year.*year=2020"),
        ("same_value_name", {"deaths": "VALUE", "exposure": "VALUE"}, "Name the files"),
        ("experience_by_segment.csv", {}, "differ in 'Smoker'.*add_over='Smoker'"),
        ("projection_only", {}, r"all its years are projections.*years=\(2024, 2024\)"),
        ("numbers.rds", {}, r"R's own format.*write\.csv"),
    ],
)
def test_refusals(cases, name, options, message):
    with pytest.raises(bm.BayesmortError, match=message):
        bm.read(cases / name, **options)


def test_the_summary_shows_how_the_files_were_understood(cases, told):
    data = told(cases / "start_and_end", **MALE)[0].select(years=(2020, 2020))
    shown = repr(bm.MortalityData.from_xarray(data.to_xarray()).summary())
    assert "Deaths: column 'Male' of Deaths.csv (age from 'Age', year from 'Year')" in shown
    assert "'Male1' to 'Male2' of Population.csv" in shown and "mean of the populations" in shown


def test_parquet_without_its_library_says_what_to_install(cases, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(bm.FileError, match="pip install pyarrow"):
        bm.read(cases / "table.parquet")


@pytest.mark.parametrize("name", ["table.ods", "table.parquet", "table.dta"])
def test_damaged_and_oversized_files(cases, write, monkeypatch, name):
    with pytest.raises(bm.FileError, match="damaged"):
        bm.read(write((cases / name).read_bytes()[:400], name))
    monkeypatch.setattr("bayesmort.data.limits.MAX_TABLE_CELLS", 15)
    with pytest.raises(bm.LimitError):
        bm.read(cases / name)
