"""The arguments that state what the reader would otherwise have to detect."""

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

HEADER = "year,age,deaths,exposure"


def test_the_rows_of_the_header(write):
    lines = ["Made up", ",,Men,,Women,", "Note: rounded", "year,age,deaths,pop,deaths,pop"]
    path = write([*lines[:2], "", lines[3], "2020,60,1,100,2,200"])
    assert bm.read(path, sex="female", header=(2, 4)).exposure.item() == 200
    with pytest.raises(bm.ArgumentError, match="nothing at header=3"):
        bm.read(path, header=3)


def test_each_file_has_its_own_header_and_meanings(write):
    deaths = write(["2020,60,3", "2020,61,4"], "a.csv")
    people = write(["Draft", "when,x,n", "2020,60,300", "2020,61,200"], "b.csv")
    columns = {"column 1": "year", "column 2": "age", "column 3": "deaths"}
    meanings = {"a.csv": columns, "b.csv": {"when": "year", "n": "exposure"}}
    data = bm.read(deaths, people, header={"a.csv": 0, "b.csv": 2}, meanings=meanings)
    assert data.death_rates.values.ravel().tolist() == [0.01, 0.02]


def test_meanings_name_sheets(workbook):
    path = workbook({"T1": ["age,mx", "60,0.01"], "T2": ["age,mx", "60,0.02"]})
    data = bm.read(path, meanings={"T1": "2019", "T2": "2020"})
    assert data.death_rates.sel(year=2020).item() == 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"meanings": {"Wiek": "age"}}, "has no 'Wiek'"),
        ({"meanings": {"age": {"99": "99+"}}}, "no '99' under 'age'"),
        ({"meanings": {"1": "male"}}, "Put it under its column"),
        ({"meanings": {"deaths": ...}}, "must say in text"),
        ({"meanings": {"column 9": "age"}}, "has no column 9"),
        ({"meanings": ["age"]}, "meanings must map"),
        ({"header": "first"}, "header must be a whole number"),
        ({"header": {"other.csv": 1}}, "no file or sheet"),
        ({"rates_per": 1000}, "no rates are read"),
        ({"rates_per": 0}, "rates_per must be a positive"),
        ({"counts_in": {"people": 1000}}, "key of counts_in"),
        ({"population_date": "5 May"}, "population_date must be"),
        ({"age_type": "reached"}, "three or more single ages"),
        ({"age_type": "next"}, "age_type must be"),
        ({"year_widths": 2.5}, "year_widths must be"),
        ({"strata": "regoin"}, "names no column"),
        ({"strata": "age"}, "have no 'age'"),
        ({"strata": "sex"}, "labelled with their sex"),
        ({"suppressed_counts": 9}, "suppressed_counts must be"),
    ],
)
def test_a_statement_that_does_not_fit_is_refused(write, options, message):
    with pytest.raises(bm.BayesmortError, match=message):
        bm.read(write([HEADER, "2020,60,1,100"]), **options)


@pytest.mark.parametrize(
    ("date", "years", "exposure"),
    [
        ("1 January", [2019], [110]),
        ("31 December", [2020], [110]),
        ("mid-year", [2019, 2020], [100, 120]),
    ],
)
def test_the_date_of_a_population_outranks_the_file(write, told, date, years, exposure):
    path = write(["year,age,deaths,Population on 1 January", "2019,60,1,100", "2020,60,1,120"])
    data, _ = told(path, population_date=date)
    assert (data.years.tolist(), data.exposure.values[0].tolist()) == (years, exposure)


def test_widths(write):
    path = write([HEADER, *(f"{t},{x},1,100" for t in (1975, 1985) for x in (0, 1, 5, 15))])
    with pytest.warns(bm.DataWarning, match="missing"):
        census = bm.read(path, year_widths=1, age_widths=10)
    assert census.years.tolist() == list(range(1975, 1986))
    assert bm.read(path, year_widths=10, age_widths=10).age_widths.tolist() == [1, 4, 10, 10]


@pytest.fixture(scope="module")
def stationary():
    """Deaths by both kinds of age, and the people, where 100,000 are born evenly every year."""
    steps = 200
    ages = (np.arange(111 * steps) + 0.5) / steps
    force = 0.1 * np.exp(-30 * ages) + 0.0002 + 0.00002 * np.exp(0.1 * ages)
    alive = 100_000 * np.exp(-np.cumsum(force) / steps) / steps
    dying, last = alive * force, ages.astype(int)
    # Someone who dies a share s into a year of age would have had a birthday with chance s.
    later = dying * (ages - last)
    reached = np.bincount(last, dying - later, 112) + np.bincount(last + 1, later, 112)
    return reached[:111], np.bincount(last, dying), np.bincount(last, alive)


@pytest.mark.filterwarnings("ignore::bayesmort.errors.DataWarning")
def test_deaths_by_age_reached_give_the_true_life_expectancy(stationary):
    reached, _, people = stationary
    deaths = pd.DataFrame({"age": range(111), "year": 2019, "deaths": reached})
    counts = pd.concat(
        pd.DataFrame({"age": range(111), "year": year, "population": people})
        for year in (2018, 2019)
    )

    def expectancy(**options):
        data = bm.read(deaths, counts, open_age=True, population_date="31 December", **options)
        return bm.life_expectancy(data, 0, year=2019).item()

    true = people.sum() / 100_000
    assert expectancy(age_type="reached") == pytest.approx(true, abs=0.03)
    assert expectancy() > true + 0.2


@pytest.mark.filterwarnings("ignore::bayesmort.errors.DataWarning")
def test_probabilities_by_age_reached_give_the_true_rates(stationary):
    reached, deaths, people = stationary
    at_risk = 100_000 - np.cumsum(reached) + reached
    frame = pd.DataFrame({"age": range(100), "qx": (reached / at_risk)[:100]})
    rates = bm.read(frame, year=2019, age_type="reached").death_rates.values.ravel()
    np.testing.assert_allclose(rates, (deaths / people)[:99], rtol=0.02)


def test_a_column_of_figures_that_is_not_used_is_told(write, told):
    path = write([HEADER + ",late claims,weight", "2020,60,1,100,3,1", "2020,61,2,100,0,0.5"])
    assert "'late claims', 'weight' are not used; weights='weight'" in told(path)[1]
    assert bm.read(path, weights="weight", meanings={"late claims": None}).weights.sum() == 1.5


def test_codes_limits_and_spare_rates_are_not(write):
    names = "row,Age code,Crude rate,Upper 95% CI,Flag,Country,ISO"
    rows = ["2020,60,1,100,1,Y60,0.01,0.03,e,A,208", "2020,61,3,100,2,Y61,0.03,0.07,,A,208"]
    assert bm.read(write([f"{HEADER},{names}", *rows])).deaths.sum() == 4


def test_panels_of_a_printed_page(write, told):
    path = write(["Life table 2020", "x,mx,,x,mx", "60,0.01,,62,0.03", "61,0.02"])
    assert told(path)[0].death_rates.values.ravel().tolist() == [0.01, 0.02, 0.03]


def test_a_spreadsheets_error_is_no_comment(write):
    with pytest.raises(bm.DataError, match="'#DIV/0!' is not an age"):
        bm.read(write(["age,lx", "#DIV/0!,1000", "61,950", "62,900"]), year=2020)


def test_survivors_that_rise_are_refused(write):
    with pytest.raises(bm.DataError, match="survivors rise after age 60"):
        bm.read(write(["age,survivors", "60,900", "61,950"]), year=2020)


@pytest.mark.filterwarnings("ignore::bayesmort.errors.DataWarning")
def test_the_probabilities_of_an_abridged_table_give_its_life_expectancy(hmd_dir):
    path = hmd_dir.parent / "hmd-japan" / "JPN.fltper_5x1.txt"
    data = bm.read_table(path, death_probabilities="qx", years=(2020, 2020))
    table = bm.life_table(data, year=2020)
    assert table["life_expectancy"].sel(age=0) == pytest.approx(87.74, abs=0.02)
    q = table["death_probabilities"].sel(age=slice(95, 99))
    assert 1 - (1 - q).prod() == pytest.approx(0.6924, abs=1e-4)
