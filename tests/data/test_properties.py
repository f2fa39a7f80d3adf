"""Seeded properties: whatever is written in a known way is read back as the same data."""

import io
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmort as bm

seeded = settings(max_examples=30, derandomize=True, database=None, deadline=None)
pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.errors.DataWarning")


@st.composite
def grids(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    widths = draw(st.lists(st.sampled_from([1, 1, 4, 5]), min_size=2, max_size=6))
    ages = draw(st.integers(0, 80)) + np.cumsum([0, *widths[:-1]])
    step = draw(st.sampled_from([1, 1, 5]))
    years = draw(st.integers(1750, 2020)) + step * np.arange(draw(st.integers(2, 5)))
    exposure = rng.uniform(1, 10.0 ** draw(st.integers(2, 7)), (len(ages), len(years))).round(2)
    deaths = (exposure * rng.uniform(0, 0.2, exposure.shape)).round(draw(st.sampled_from([0, 2])))
    if draw(st.booleans()):
        deaths[0, 0], deaths[-1, -1], exposure[-1, -1] = np.nan, 0, 0
    with warnings.catch_warnings(action="ignore"):
        return bm.MortalityData.from_arrays(
            deaths,
            exposure,
            ages=ages,
            years=years,
            age_widths=widths,
            year_widths=step,
            open_age=draw(st.booleans()),
        )


def labels(starts, widths):
    return [
        f"{start}+"
        if np.isinf(width)
        else f"{start}-{start + width - 1:.0f}"
        if width > 1
        else f"{start}"
        for start, width in zip(starts, widths, strict=True)
    ]


def cells(data):
    for i, age in enumerate(labels(data.ages, data.age_widths)):
        for j, year in enumerate(labels(data.years, data.year_widths)):
            yield year, age, data.deaths.values[i, j], data.exposure.values[i, j]


@seeded
@given(
    data=grids(),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from(
        [("", "."), (",", "."), (".", ","), ("", ","), ("\xa0", ","), ("'", ".")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Dødelighed 2012", "# made 2020-01-01, by us"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    order=st.permutations(range(4)),
    random=st.randoms(use_true_random=False),
)
def test_long_tables(data, separator, marks, encoding, newline, title, case, order, random):
    def number(value):
        text = f"{value:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]})
        return f'"{text}"' if separator in text else text

    rows = [[year, age, number(d), number(e)] for year, age, d, e in cells(data)] + [[""] * 4]
    random.shuffle(rows)
    rows.insert(0, [case(name) for name in ("year", "age", "deaths", "exposure")])
    lines = [title, *(separator.join(row[index] for index in order) for row in rows)]
    assert bm.read_table(io.BytesIO(newline.join(lines).encode(encoding))) == data


@seeded
@given(data=grids(), transposed=st.booleans(), falling=st.booleans())
def test_wide_tables(data, transposed, falling):
    files = []
    for name in ("deaths", "exposure"):
        table = getattr(data, name).to_pandas()
        table.index = labels(data.ages, data.age_widths)
        table.columns = labels(data.years, data.year_widths)
        table = table.iloc[:, ::-1] if falling else table
        text = (table.T if transposed else table).to_csv(float_format="%.2f")
        files.append(io.StringIO(f"Table of {name}\n{text}"))
    assert bm.read_table(*files) == data


@seeded
@given(data=grids(), gap=st.sampled_from([" ", "     ", "\t", " \t"]))
def test_titled_files(data, gap):
    files = []
    for column, kind in enumerate(("Deaths", "Exposure to risk")):
        lines = [f"Nowhere, {kind} (period 1x1)", "", gap.join(["Year", "Age", "Female", "Male"])]
        for year, age, *values in cells(data):
            lines.append(gap.join([year, age, "1", f"{values[column]:.2f}".replace("nan", ".")]))
        files.append(io.StringIO("\n".join(lines)))
    assert bm.read_hmd(*files, sex="male") == data


@settings(seeded, max_examples=12)
@given(data=grids(), form=st.sampled_from(["counts", "rates", "pool"]))
def test_the_saved_forms(data, form, tmp_path_factory):
    if form == "rates":
        data = bm.MortalityData.from_xarray(data.death_rates)
    if form == "pool":
        data = bm.combine({"Ærø": data, "B": data.select(years=(data.years[1], None))})
    data = data.with_weights(np.arange(len(data.years))[None, :] / 2)
    path = tmp_path_factory.mktemp("saved") / "data.nc"
    data.to_xarray().to_netcdf(path, engine="h5netcdf")
    with warnings.catch_warnings(action="error", category=bm.DataWarning):
        assert bm.MortalityData.from_xarray(xr.load_dataset(path, engine="h5netcdf")) == data
    choice = {"population": data.populations or None}
    assert bm.MortalityData.from_frame(data.to_frame(), **choice) == data
    assert bm.read(bm.export(data, path.with_suffix(".csv")), decimal=".", **choice) == data


def test_mutated_files_raise_only_our_errors(tmp_path):
    script = Path(__file__).parents[2] / "benchmarks" / "fuzz_readers.py"
    run_once = runpy.run_path(str(script))["run_once"]
    outcomes = {run_once(f"test:{run}", tmp_path) for run in range(300)}
    assert {"read", "DataError", "FileError"} <= outcomes
    assert outcomes <= {"read", "DataError", "FileError", "ArgumentError", "LimitError"}
