"""Small files in the layouts of published life tables and counts, each with what is due."""

import io
import json
import re
import sys

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.data.probabilities import probabilities_from_rates

MALE = {"sex": "male"}
ALL_CAUSES = {"year": 2020, "add_over": "ICD Sub-Chapter"}
KOREAN = {
    "연령별": "age",
    "생존자": "survivors",
    "남자": "male",
    "여자": "female",
    "명": "",
    "10이상": "10+",
}


def files(cases, names):
    folder, *chosen = names.split()
    return [cases / folder / name for name in chosen] or sorted((cases / folder).iterdir())


def probabilities(data, year):
    """The q of the life table that the rates give."""
    with pytest.warns(bm.DataWarning, match="oldest ages have no rate"):
        table = bm.life_table(data, year=year)
    return table["death_probabilities"].to_numpy()[: len(data.ages)]


@pytest.mark.parametrize(
    ("names", "options", "deaths", "exposure", "note"),
    [
        ("wonder-causes no-totals.txt", ALL_CAUSES, 26_100, 910_000, "counted once"),
        ("wonder-causes totals.txt", ALL_CAUSES, 26_100, 910_000, "counted once"),
        (
            "wonder-causes totals.txt",
            {**ALL_CAUSES, "causes": "ICD Sub-Chapter"},
            26_100,
            910_000,
            "",
        ),
        (
            "suppressed-rows",
            {"add_over": "County"},
            162,
            597_600,
            "8 cells have people and no row.*suppressed_counts=",
        ),
        ("suppressed-rows", {"add_over": "County", "suppressed_counts": (0, 0)}, 162, 597_600, ""),
        ("cause-rates", {**MALE, "where": {"COD.chap": "1"}}, 690, 3, "rates_per=100_000"),
        (
            "cause-rates",
            {**MALE, "where": {"COD.chap": "1"}, "rates_per": 100_000},
            690,
            300_000,
            "age_widths=5",
        ),
        ("pxweb-workbook deaths.xlsx population.csv", MALE, 336, 264_000, ""),
        ("pxweb-workbook deaths-short-notes.xlsx population.csv", MALE, 336, 264_000, ""),
        ("stata-years", {}, 630, 32_400, ""),
        ("infant-label", MALE, 381, 622_500, ""),
        ("px-file population.px deaths.csv", MALE, 400, 19_800, ""),
        (
            "gbd-results",
            {"deaths": "Number", "death_rates": "Rate", "rates_per": 100_000},
            11_400,
            360_000,
            "",
        ),
        ("wonder-old-ages", MALE, 3320, 19_000, "4 missing"),
    ],
)
def test_counts(cases, told, names, options, deaths, exposure, note):
    data, said = told(*files(cases, names), **options)
    assert data.deaths.sum() == deaths and data.exposure.sum() == pytest.approx(exposure)
    assert re.search(note, said) and bool(note) == bool(said), said


def test_deaths_beyond_the_ages_of_the_population_have_no_weight(cases, told):
    data, _ = told(*files(cases, "wonder-old-ages"), **MALE)
    assert (data.deaths * data.weights).sum() == 1620


def test_the_first_january_after_the_estimates_is_no_projection(cases):
    with pytest.warns(bm.DataWarning, match="after 2023 are projections"):
        data = bm.read_wpp(*files(cases, "wpp-january"), **MALE)
    assert (data.deaths.sum(), data.exposure.sum()) == (500, 20_000)


@pytest.mark.parametrize(
    ("names", "options", "year", "width", "due"),
    [
        ("per-mille", {**MALE, "year": 2019}, 2019, 1, [0.003, 0.0004, 0.0002]),
        ("genesis-life-table", MALE, 2022, 3, [0.004, 0.0003, 0.0002]),
        ("genesis-life-table", {"sex": "female"}, 2022, 3, [0.003, 0.0002, 0.0001]),
        ("insee-t68", MALE, 2009, 3, [0.004, 0.0003, 0.0002]),
        ("insee-t68", {"sex": "female"}, 2009, 3, [0.003, 0.00025, 0.00015]),
        ("kosis-survivors", {**MALE, "meanings": KOREAN}, 2010, 1, [0.004, 1 / 996, 6 / 9950]),
        ("survivors-only", {"year": 2000}, 2000, 1, [0.25, 0.3, 0.4, 0.6, np.nan]),
    ],
)
def test_life_tables(cases, told, names, options, year, width, due):
    data, _ = told(*files(cases, names), **options)
    assert (data.years[0], data.year_widths[0], data.has_counts) == (year, width, False)
    weight = {"male": 0.0, "female": 1.0}.get(data.sex, 0.5)
    rates = data.death_rates.sel(year=year).to_numpy()
    np.testing.assert_allclose(
        probabilities_from_rates(rates, data.ages, data.age_widths, weight), due, rtol=1e-8
    )


def test_a_table_gives_back_its_probabilities(cases, told):
    (path,) = files(cases, "q-round-trip")
    data, _ = told(path, year=2000)
    np.testing.assert_allclose(probabilities(data, 2000)[:18], pd.read_csv(path).qx[:18], rtol=1e-6)


def test_periods_that_overlap_are_put_at_their_middle_years(cases, told):
    data, said = told(*files(cases, "ons-life-tables"), **MALE)
    assert data.years.tolist() == [2017, 2018] and "middle year" in said
    assert data.death_rates.T.values.tolist() == [[0.005, 0.0004, 0.0003], [0.004, 0.0003, 0.0002]]


def test_a_zip_of_a_life_table_for_each_sex(cases, told):
    data, _ = told(*files(cases, "hmd-life-table-zip"), **MALE)
    assert data.death_rates.sel(age=0, year=2020) == 0.004


def test_probabilities_by_age_reached_are_told(cases, told):
    assert 'age_type="reached"' in told(*files(cases, "age-reached"))[1]


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("kosis-survivors", MALE, "unknown.*'연령별': 'age', '이상': ..., '생존자': ..., '남자'"),
        ("cohort-sheets", {"sheet": "1900"}, "is a cohort table"),
        ("exposure-without-region", {"population": "North"}, "populations name no region"),
    ],
)
def test_refusals(cases, names, options, message):
    with pytest.raises(bm.DataError, match=message):
        bm.read(*files(cases, names), **options)


def test_eurostat_is_annual_however_few_years_have_figures(told):
    head = "freq,unit,sex,age,geo\\TIME_PERIOD\t2002\t2003\t2007\t2008\nA,NR,F,Y70,DK\t"
    data, _ = told(io.StringIO(head + "30\t:\t20\t:"), io.StringIO(head + "990\t1010\t980\t1020"))
    assert data.years.tolist() == list(range(2002, 2008)) and data.exposure.sum() == 2000


def test_one_period_of_the_un_is_five_years(write, told):
    header = "Location,Time,AgeGrpStart,AgeGrpSpan,Sex,mx"
    path = write([header, "Utopia,2015-2020,70,5,Male,0.03"], "WPP2019_Life_Table.csv")
    assert told(path)[0].year_widths.tolist() == [5]
    assert told(path, year_widths=6)[0].year_widths.tolist() == [6]


def json_stat(label, values, bundled=False):
    labels = {"Sex": ["Male", "Female"], "Age": ["70 years", "71 years"], "Year": ["2019", "2020"]}
    dimensions = {
        name: {"label": name, "category": {"index": own, "label": dict(zip(own, own, strict=True))}}
        for name, own in labels.items()
    }
    shape = {"id": list(labels), "size": [2, 2, 2]}
    if bundled:
        dataset = {"label": label, "dimension": dimensions | shape, "value": values}
        return io.StringIO(json.dumps({"dataset": dataset}))
    dataset = {"class": "dataset", "version": "2.0", "label": label, "dimension": dimensions}
    return io.StringIO(json.dumps(dataset | shape | {"value": values}))


@pytest.mark.parametrize("bundled", [False, True])
def test_json_stat(cases, told, bundled):
    people = cases / "px-file" / "population.px"
    for values in ([1, 2, 3, None, 5, 6, 7, 8], {"0": 1, "1": 2, "2": 3, "7": 8}):
        data, said = told(json_stat("Deaths by sex and age", values, bundled), people, **MALE)
        np.testing.assert_array_equal(data.deaths, [[1, 2], [3, np.nan]])
        assert data.exposure.values.tolist() == [[5000, 5100], [4800, 4900]] and "1 missing" in said


def test_a_pc_axis_file_keeps_its_marks_and_must_be_whole(cases, write, told, monkeypatch):
    people = cases / "px-file" / "population.px"
    text = people.read_text().replace("Population", "Deaths")
    deaths = write(text.replace("5000 5100\n4800 4900", '"-" ".."\n1.125 4'), "table.px")
    np.testing.assert_array_equal(told(deaths, people, **MALE)[0].deaths, [[0, np.nan], [1.125, 4]])
    with pytest.raises(bm.FileError, match="7 figures where its labels need 8"):
        bm.read(write(text.replace(" 5300;", ""), "cut.px"), people, **MALE)
    monkeypatch.setitem(sys.modules, "pyaxis", None)
    with pytest.raises(bm.FileError, match="pip install pyaxis"):
        bm.read(people)


@pytest.mark.parametrize(
    ("statement", "exposure"),
    [
        ('REFPERIOD="31 December each year";', [np.nan, 9900]),
        ('REFPERIOD("Population")="1.1.";', [9900, np.nan]),
        ('NOTE="Revised.#Population on "\n"1 January.";', [9900, np.nan]),
        ('REFPERIOD="Year";', [9800, 10_000]),
    ],
)
def test_a_pc_axis_file_dates_its_population(cases, write, told, statement, exposure):
    text = (cases / "px-file" / "population.px").read_text().replace("STUB=", f"{statement}\nSTUB=")
    data, _ = told(write(text, "people.px"), cases / "px-file" / "deaths.csv", **MALE)
    assert data.exposure.sum("age").reindex(year=[2019, 2020]).to_numpy() == pytest.approx(
        exposure, nan_ok=True
    )


def test_a_json_stat_file_dates_its_population(cases, told):
    dataset = json.load(json_stat("Population", [5000, 5100] * 4))
    next(iter(dataset["dimension"].values()))["extension"] = {"refperiod": {"Persons": "1.1."}}
    people = io.StringIO(json.dumps(dataset))
    data, said = told(people, cases / "px-file" / "deaths.csv", **MALE)
    assert data.exposure.sum() == 10_100 and "1 January" in said
