"""Figures for less or more than a year, and units that stand apart from their figures."""

import pytest

import bayesmort as bm
from bayesmort.data.labels import Group, parse_year

HEADER = "year,age,deaths,population"


@pytest.mark.parametrize("label", ["2019-01", "2019/12", "1985-03", "2019M01", "2019-W01"])
def test_a_month_is_no_period(write, told, label):
    path = write([HEADER, f"{label},60,10,1000", f"{label},61,11,1000"])
    with pytest.raises(bm.DataError, match="add the deaths up to years"):
        bm.read(path)
    assert told(path, meanings={label: "2019"})[0].year_widths.tolist() == [1]


def test_a_period_may_span_the_turn_of_a_century():
    assert parse_year("1998-02") == Group(1998, 5)
    assert parse_year("1999/00") == Group(1999, 2)
    assert parse_year("1950-00") == Group(1950, 51)


def monthly(growth, months_of_2020=12):
    return ["year,month,age,deaths,population"] + [
        f"{year},{month},{age},{age - 58},{1000 + age + growth * month}"
        for year, months in ((2019, 12), (2020, months_of_2020))
        for month in range(1, months + 1)
        for age in (60, 61)
    ]


def test_the_populations_of_months_are_not_added_in_silence(write, told):
    path = write(monthly(growth=2))
    assert "counts_in={'exposure': 1 / 12}" in told(path, add_over="month")[1]
    data, said = told(path, add_over="month", counts_in={"exposure": 1 / 12})
    assert data.exposure[0, 0] == pytest.approx(1073) and data.deaths[0, 0] == 24 and not said


def test_a_year_that_lacks_months_warns(write, told):
    path = write(monthly(growth=0, months_of_2020=3))
    assert "deaths of 2020 cover 3 of 12" in told(path, add_over="month")[1]
    assert "cover 1 of 12" in told(path, where={"month": 1})[1]
    data, said = told(path, add_over="month", years=(2019, 2019))
    assert data.exposure[0, 0] == 1060 and "cover" not in said


@pytest.mark.parametrize("periods", [("2010-2014", "2015-2019"), ("2010-2015", "2015-2020")])
def test_a_population_beside_the_deaths_of_a_period_warns(write, told, periods):
    lines = [f"{period},{age},50,1000" for period in periods for age in (60, 61)]
    path = write([HEADER, *lines])
    assert "counts_in={'exposure': 5}" in told(path)[1]
    data, said = told(path, counts_in={"exposure": 5})
    assert (data.death_rates == 0.01).all() and not said
    assert not told(write(["year,age,deaths,person-years", *lines]))[1]


def test_seasons_are_single_years(write, told):
    data, said = told(write([HEADER, "2018/19,60,10,1000", "2019/20,60,11,1000"]))
    assert data.year_widths.tolist() == [1, 1] and not said


@pytest.mark.parametrize(
    "lines",
    [
        ["year,age,rate", "2020,5,0.08", "2020,6,0.07", "", "Rates are per 1000."],
        ["year,age,unit,rate", "2020,5,per 1000,0.08", "2020,6,per 1000,0.07"],
        ["year,age,unit,rate", "2020,5,‰,0.08", "2020,6,‰,0.07"],
    ],
)
def test_a_unit_of_rates_in_a_footnote_or_a_column(write, told, lines):
    assert "pass rates_per=1000" in told(write(lines))[1]
    data, said = told(write(lines), rates_per=1000)
    assert data.death_rates[0, 0] == pytest.approx(8e-5) and not said
    with pytest.warns(bm.DataWarning, match="pass rates_per=1000"):
        bm.read_standard_table(write(lines), year=2020)


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, "2020,20,5,8.2", "", "Note: population in thousands."],
        [
            "year,age,measure,unit,value",
            "2020,20,Deaths,Number,5",
            "2020,20,Population,Thousands,8.2",
        ],
        ["year,age,measure,UNIT_MULT,value", "2020,20,Deaths,0,5", "2020,20,Population,3,8.2"],
    ],
)
def test_a_unit_of_counts_in_a_footnote_or_a_column(write, told, lines):
    said = told(write(lines))[1]
    assert "counts_in={'exposure': 1000}" in said and "'deaths'" not in said
    data, said = told(write(lines), counts_in={"exposure": 1000})
    assert data.exposure.item() == pytest.approx(8200) and not said


def test_a_footnote_on_rates_leaves_counts_alone(write, told):
    assert not told(write([HEADER, "2020,20,5,8200", "", "Rates are per 100 000 people."]))[1]
