"""Figures that are not what they seem, and the last check on what was read."""

import numpy as np
import pytest

import bayesmort as bm

WIDE = "Age,2000,2001"


@pytest.mark.parametrize(
    ("header", "figures"),
    [
        ("mx,ex", "0.02,18.5"),
        ("mx,dx,ex", "0.02,1800,18.5"),
        ("Mx,Lx,Dx,Ex", "0.02,90000,1800,18.5"),
        ("m(x),l(x),d(x),e(x)", "0.02,90000,1800,18.5"),
        ("Death rate,Survivors,Deaths,Person-years,Life expectancy", "0.02,90000,1800,89100,18.5"),
        ("qx,lx,dx,ex", f"{-np.expm1(-0.02)},90000,1800,18.5"),
        ("Sterbewahrscheinlichkeit,Überlebende,Gestorbene", f"{-np.expm1(-0.02)},90000,1800"),
        ("q", f"{-np.expm1(-0.02)}"),
    ],
)
def test_a_life_table_gives_rates_alone(write, told, header, figures):
    long = write([f"year,age,{header}", f"2000,65,{figures}"])
    pairs = list(zip(header.split(","), figures.split(","), strict=True))
    listed = write(["year,age,measure,value", *(f"2000,65,{n},{v}" for n, v in pairs)], "m/a.csv")
    wide = [write([WIDE, f"65,{value},{value}"], f"{name}.csv") for name, value in pairs]
    for paths in [[long]] + [[listed], wide] * (len(pairs) > 1):
        data, said = told(*paths)
        assert not data.has_counts and said
        np.testing.assert_allclose(data.death_rates, 0.02)


def test_a_life_table_without_rates_is_refused(write):
    for lines in (
        ["year,age,lx,dx,ex", "2000,65,900,18,18.5"],
        ["year,age,dx,ex", "2000,65,1800,18.5"],
        ["Life expectancy (ex)", WIDE, "65,18,19"],
    ):
        with pytest.raises(bm.DataError, match="this is a life table"):
            bm.read(write(lines))


def test_small_exposures_are_no_life_expectancies(write):
    for header, figures in (("mx,Ex", "0.02,50"), ("dx,ex,mx", "1,50,0.02")):
        assert bm.read(write([f"year,age,{header}", f"2000,65,{figures}"])).deaths.item() == 1


def test_probabilities_of_groups_and_of_one(write, told):
    path = write(["Mortality rates", WIDE, "80-84,0.3,0.4", "85+,1,1"], "qx.csv")
    data, said = told(path)
    np.testing.assert_allclose(data.death_rates, [-np.log([0.7, 0.6]) / 5, [np.nan] * 2])
    assert "gives no rate" in said
    data, said = told(path, death_rates="qx.csv")
    assert data.death_rates[0, 0] == 0.3 and "death_probabilities='qx.csv'" in said
    with pytest.raises(bm.DataError, match="per 1,000"):
        bm.read(write([WIDE, "80,45,44"], "qx.csv"))


@pytest.mark.parametrize(
    "lines",
    [
        ["Bevölkerung in 1000", WIDE, "65,18,19"],
        ["Population (en milliers)", WIDE, "65,18,19"],
        ["Population (%)", WIDE, "65,18,19"],
        ["Death rates", "per 1000", WIDE, "65,18,19"],
        ["Year,Age,Population (thousands)", "2000,65,18"],
        ["Year,Age,Measure,Unit,Value", "2000,65,Population,thousands,18"],
    ],
)
def test_scaled_figures_are_refused(write, lines):
    counted = "rate" not in lines[0] and "per" not in lines[0]
    with pytest.raises(bm.DataError, match="scaled"):
        bm.read(write(lines), *[write([WIDE, "65,1,1"], "deaths.csv")] * counted)


@pytest.mark.parametrize(
    ("title", "figure"),
    [("Deaths per 1000 population", 18), ("Sterberate je 100 000", 1800), ("Death rate (%)", 1.8)],
)
def test_rates_take_the_unit_in_their_title(write, told, title, figure):
    data, said = told(write([title, WIDE, f"65,{figure},{figure}"]))
    np.testing.assert_allclose(data.death_rates, 0.018)
    assert "rates_per=" in said


def test_labels_that_the_file_lacks_are_refused(write):
    path = write(["year,age,who,Provincia,deaths,exposure", "2000,60,Hombres,Lugo,1,100"])
    assert bm.read(path, sex="male", population="Lugo").label == "Lugo, male"
    for choice in ({"sex": "female"}, {"population": "Soria"}):
        with pytest.raises(bm.ArgumentError):
            bm.read(path, **choice)


def test_a_sex_that_nothing_marks_is_told(write):
    lines = ["Deaths, males and females", "year,age,deaths,exposure", "2000,60,1,100"]
    with pytest.warns(bm.DataWarning, match="speaks of both sexes"):
        bm.read(write(lines), sex="male")
    with pytest.raises(bm.ArgumentError, match="no sex='female'"):
        bm.read(write([WIDE, "60,0.01,0.01"], "mx_m.csv"), sex="female")
    with pytest.raises(bm.DataError, match="no text between"):
        bm.read(write([",2000,,2001", "Rates", "Age,Men,Women,Men", "60,.1,.2,.1"]))


def test_life_tables_side_by_side(write, told):
    lines = ["Males,,,,Females", "age,mx,lx,,age,mx,lx", "0,0.004,1000,,0,0.003,1000"]
    assert told(write(lines), sex="female", year="2020-2022")[0].death_rates.item() == 0.003


def test_a_hidden_sheet_is_passed_over(workbook, told):
    sheets = {
        name: ["year,age,deaths,exposure", f"2000,60,{d},100"]
        for name, d in (("New", 1), ("Old", 2))
    }
    path = workbook(sheets, hidden=["Old"])
    data, said = told(path)
    assert data.deaths.item() == 1 and "Hidden sheets ('Old') are left out" in said
    assert bm.read(path, sheet="Old").deaths.item() == 2
    data, said = told(workbook({"Notes": ["About"], "Old": sheets["Old"]}, hidden=["Old"]))
    assert data.deaths.item() == 2 and "are read" in said


def test_a_summary_sheet_does_not_compete(workbook):
    table = ["year,age,deaths,exposure", "2000,60,1,100"]
    sheets = {
        "Data": table,
        "2000": ["age,deaths,exposure", "60,9,900"],
        "Deaths": ["year,age,fitted", "2000,60,7"],
    }
    assert bm.read(workbook(sheets)).deaths.item() == 1


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("has_counts", [True, False])
def test_a_pool_named_by_numbers_reads_back(females, males, tmp_path, ending, has_counts):
    parts = [
        one if has_counts else bm.MortalityData.from_xarray(one.death_rates)
        for one in (females, males)
    ]
    pool = bm.combine(dict(zip(["208", "752"], parts, strict=True)))
    path = bm.export(pool, tmp_path / f"pool.{ending}")
    with pytest.raises(bm.DataError, match="population='208'"):
        bm.read(path)
    back = bm.read(path, population=["208", "752"])
    assert back.populations == pool.populations and back.has_counts == has_counts
    np.testing.assert_allclose(back.death_rates, pool.death_rates)


def test_codes_under_population_beside_an_exposure(write):
    rows = [f"{code},2000,{age},1,{code + age}" for code in (208, 752) for age in (60, 61)]
    path = write(["population,year,age,deaths,exposure", *rows])
    assert bm.read(path, population=752).exposure.sum() == 812 + 813


def test_ages_that_nest_are_added_up(write, told):
    deaths = write([WIDE, "0,4,4", "1-4,2,2", "5-9,1,1", "10+,90,90"], "deaths.csv")
    people = write(
        [WIDE, *(f"{age},{900 + age},800" for age in range(12)), "12+,7000,7000"], "pop.csv"
    )
    data, said = told(deaths, people)
    assert data.exposure.sel(year=2000).to_numpy().tolist() == [900, 3610, 4535, 8821]
    assert "exposures are added up into the age groups of the deaths" in said
    with pytest.raises(bm.DataError, match="ages do not match"):
        bm.read(deaths, write([WIDE, "0-2,900,900", "3-9,900,900", "10+,900,900"], "pop.csv"))


def test_a_count_on_1_january_serves_as_initial_exposure(write):
    path = write(["Year,Age,Deaths,Population on 1 January", "2000,60,2,100"])
    with pytest.raises(bm.DataError, match="at the start and the end"):
        bm.read(path)
    assert bm.read(path, exposure_type="initial").exposure.item() == 99


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda t: t, None),
        (lambda t: t.assign(exposure=t.exposure / 1000), "far above.*thousands"),
        (lambda t: t.assign(deaths=t.deaths / 1000), "far below.*thousands"),
        (lambda t: t.assign(deaths=t.deaths / 1000, exposure=t.exposure / 1000), "in thousands"),
        (lambda t: t.assign(deaths=t.exposure, exposure=t.deaths + 1), "swapped"),
        (lambda t: t.assign(deaths=t.exposure), "deaths equal the exposure"),
        (
            lambda t: t.assign(exposure=t.exposure.mask(t.year == 2005, t.exposure / 1000)),
            "years 2005 are far",
        ),
        (
            lambda t: t.assign(
                exposure=100 * t.exposure / t.groupby("year").exposure.transform("sum")
            ),
            "adds up to 100",
        ),
        (
            lambda t: t.assign(exposure=t.exposure * np.where(t.year > 2006, 1.07, 1)),
            r"jumps in 2007.*\+8%",
        ),
        (
            lambda t: t[t.age > 54].assign(exposure=t.exposure * np.where(t.year > 2006, 1.3, 1)),
            "jumps in 2007",
        ),
        (lambda t: t[["age", "year"]].assign(mx=t.deaths / t.exposure), None),
        (lambda t: t[["age", "year"]].assign(mx=100 * t.deaths / t.exposure), "percentages"),
    ],
)
def test_the_last_check_names_the_likely_cause(change, doubt):
    table = bm.load_denmark("male").select(years=(2003, 2008)).to_frame()
    table = change(table[["age", "year", "deaths", "exposure"]])
    if doubt is None:
        assert len(bm.read(table).years) == 6
    else:
        with pytest.warns(bm.DataWarning, match=doubt):
            bm.read(table)
