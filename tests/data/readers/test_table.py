import datetime

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.data.names import quantities_in

HEADER = "year,age,deaths,exposure"
ROWS = ["2000,60,1,100", "2000,61,2,200", "2001,60,3,300", "2001,61,4,400"]
DEATHS, EXPOSURE = ["60,1,3", "61,2,4"], ["60,100,300", "61,200,400"]


@pytest.fixture
def expected(make):
    return make(ages=[60, 61], deaths=[[1, 3], [2, 4]], exposure=[[100, 300], [200, 400]])


def test_the_example_files_equal_the_danish_data(formats):
    danish = {sex: bm.load_denmark(sex).select(years=(1993, 2012)) for sex in ("female", "male")}
    assert bm.read(formats / "excel_semicolons.csv") == danish["female"]
    for sex, data in danish.items():
        assert bm.read(formats / "wide_workbook.xlsx", sex=sex) == data
    with pytest.raises(bm.ArgumentError, match="no sex='male'"):
        bm.read(formats / "excel_semicolons.csv", sex="male")


LONG = {
    "symbols": ["t,x,Dx,Ex", *ROWS],
    "words": ["Calendar Year, AGE (years) ,Number of deaths,Person-years", *ROWS],
    "remarks": ["Year,Age,Deaths (Dx),Exposure (person-years)", *ROWS],
    "spare keys": [HEADER + ",Age group,Period", *(row + ",60-64,2000-2004" for row in ROWS)],
    "title like a header": ["Deaths by sex, age, year", HEADER, *ROWS],
    "population": ["Year,Age,Deaths,Population", *ROWS],
    "titles and notes": [
        "Table 1",
        "Made,2020-01-01",
        "",
        HEADER,
        *ROWS,
        "",
        "Source: us",
        "1. A note",
    ],
    "totals": [HEADER, *ROWS[:2], "2000,All ages,3,300", *ROWS[2:], "Total,,10,1000"],
    "repeated header": [HEADER, *ROWS[:2], HEADER, *ROWS[2:]],
    "row numbers": ["," + HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS))],
    "spare rates": [HEADER + ",rate,weight", *(row + ",x,7" for row in ROWS)],
    "dates": [HEADER, *(row.replace(",", "-12-31,", 1) for row in ROWS)],
    "spaces": [line.replace(",", "  ") for line in (HEADER, *ROWS)],
    "declared separator": ["sep=:", *(line.replace(",", ":") for line in (HEADER, *ROWS))],
    "measures": [
        "Measure,Year,Age,Value",
        *(f"Deaths,{row.rsplit(',', 1)[0]}" for row in ROWS),
        *(f"Population,{row[:8]}{row[10:]}" for row in ROWS),
    ],
}
WIDE = {
    "stacked": ["Deaths", "Age,2000,2001", *DEATHS, "", "Exposure", "Age,2000,2001", *EXPOSURE],
    "corner": ["Deaths,2000,2001", *DEATHS, "Person-years,2000,2001", *EXPOSURE],
    "headings": ["Age,2000,2001", "Deaths,,", *DEATHS, "Population,,", *EXPOSURE],
    "totals": [
        "Deaths",
        "Age,2000 [note 1],2001*,Total",
        "All ages,3,7,10",
        *(row + ",9" for row in DEATHS),
        "Mid-year population",
        "Age/Year,Mid-2000,Mid-2001",
        *EXPOSURE,
    ],
    "years down": [
        *("Deaths", "Year of registration,60,61", "2000,1,2", "2001,3,4"),
        *("Exposure", "Year,Age 60,Age 61", "2000,100,200", "2001,300,400"),
    ],
    "measures": ["Age,Measure,2000,2001"]
    + [row.replace(",", ",Deaths,", 1) for row in DEATHS]
    + [row.replace(",", ",Exposure,", 1) for row in EXPOSURE],
}


@pytest.mark.parametrize("lines", [*LONG.values(), *WIDE.values()], ids=[*LONG, *WIDE])
def test_layouts(write, expected, lines):
    assert bm.read_table(write(lines)) == expected


def test_matrices_as_r_writes_them(write, expected):
    paths = [
        write(['"X2000" "X2001"', *(f'"{r[:2]}"' + r[2:].replace(",", " ") for r in rows)], name)
        for name, rows in (("Dxt.txt", DEATHS), ("Ext.txt", EXPOSURE))
    ]
    assert bm.read_table(*paths) == expected


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("2001,61,-4,400", "line 5, column deaths: -4 is negative"),
        ("2001,61,four,400", "line 5, column deaths: 'four' is not a number"),
        ("2001,61,-,400", r"Write 0 if it means none.*missing=\['-'\]"),
        ("2001,61,4\xb9,400", "not a number"),
        ("2001,61,4,1e308", "1e308 is too large"),
        ("2001,61,4,0", "deaths but no exposure at age 61 in 2001"),
        ("2001,60,4,400", "line 4 and line 5 are duplicates"),
        ("2001,61,4,1,400", "line 5 has 5 cells"),
        ("2001,61,4", "line 5 has 3 cells"),
        ("20012,61,4,400", "line 5: the year 20012 is past the limit"),
        ("201,61,4,400", "jump from 201"),
        (",61,4,400", "line 5 has no year"),
        ("2001,61.5,4,400", "'61.5' is not an age"),
        ("2001,01-Apr,4,400", "into a date"),
        ("2001,60-64,4,400", "overlap"),
        ("2001;61;4;400", "line 5"),
        ('2001,61,4.5,"400,5"', "Write all numbers in one way"),
        ('2001,61,"4,400\n2002,60,1,100\n2002,61,1,100', "quotation mark"),
    ],
)
def test_bad_rows_are_refused_with_their_place(write, last, message):
    with pytest.raises(bm.BayesmortError, match=message) as caught:
        bm.read_table(write([HEADER, *ROWS[:3], last]))
    assert "table.csv" in str(caught.value)


@pytest.mark.parametrize(
    ("header", "message", "remedy"),
    [
        ("when,age,deaths,exposure", "year=", {"year": "When"}),
        ("year,age,claims,exposure", "deaths=", {"deaths": "claims"}),
        (
            "year,age,claims,lives",
            "deaths= and exposure=",
            {"deaths": "claims", "exposure": "lives"},
        ),
        ("year,age,deaths,exposure,person-years", "exposure='exposure'", {"exposure": "exposure"}),
        ("year,age,deaths,Initial exposure", "exposure_type=", {"exposure_type": "central"}),
    ],
)
def test_the_argument_that_an_error_names_settles_it(write, expected, header, message, remedy):
    path = write([header, *(row + ",7" * (header.count(",") - 3) for row in ROWS)])
    with pytest.raises(bm.DataError, match=message):
        bm.read_table(path)
    assert bm.read_table(path, **remedy) == expected


def test_named_columns_always_win(write, expected):
    path = write(["age,year,exposure,deaths", *ROWS])
    names = {"age": "year", "year": "age", "deaths": "exposure", "exposure": "deaths"}
    assert bm.read_table(path, **names) == expected
    with pytest.raises(bm.ArgumentError, match="deaths='died' names no column"):
        bm.read_table(write([HEADER, *ROWS]), deaths="died")
    with pytest.raises(bm.ArgumentError, match="Did you mean 'exposure'"):
        bm.read(path, exposures="deaths")


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        ("12;1.234", ",", [12, 1234]),
        ("1;1,234", ",", [1, 1.234]),
        ("1,234;32869,33", None, None),
    ],
)
def test_an_unclear_mark_is_never_guessed(write, cells, decimal, values):
    path = write(["year;age;deaths;exposure", f"2000;60;{cells}"])
    with pytest.raises(bm.DataError, match=r"could be .* decimal="):
        bm.read_table(path)
    if decimal:
        data = bm.read_table(path, decimal=decimal)
        assert [data.deaths.item(), data.exposure.item()] == values


def test_thousands_in_a_comma_separated_file(write):
    with pytest.warns(bm.DataWarning, match="read as 1234"):
        assert bm.read_table(write([HEADER, '2000,60,1,"1,234"'])).exposure.item() == 1234
    assert bm.read_table(write([HEADER, '2000,60,"1,234","12,34,567"'])).deaths.item() == 1234


def test_missing_marks_and_absent_rows(write):
    path = write([HEADER, "2000,60,NA,100", "2000,61,-99,200", "2001,60,3,300"])
    with pytest.warns(bm.DataWarning, match="3 missing"):
        assert bm.read_table(path, missing=[-99]).weights.sum() == 1


def test_sexes_and_populations_must_be_chosen(samples, write, females, males):
    text = (samples / "long.csv").read_text()
    path = write(text + text.partition("\n")[2].replace("Denmark", "NA"))
    with pytest.raises(bm.DataError, match=r"2 populations \(Denmark, NA\)"):
        bm.read_table(path, sex="male")
    with pytest.raises(bm.DataError, match="several sexes"):
        bm.read_table(path, population="NA")
    pool = bm.read_table(path, sex="male", population=["NA", "denmark"])
    assert pool == bm.combine({"NA": males, "Denmark": males})
    total = bm.read_table(path, sex="total", population="NA")
    np.testing.assert_array_equal(total.exposure, females.exposure + males.exposure)


def test_sexes_as_codes_columns_and_filters(write):
    coded = write(
        ["sex,cause," + HEADER, "1,a,2000,60,1,10", "2,a,2000,60,2,20", "2,b,2000,60,3,20"]
    )
    with pytest.warns(bm.DataWarning, match="keeps 1 of the 2 causes"):
        assert bm.read_table(coded, sex=2, where={"Cause": "b"}).deaths.item() == 3
    with pytest.raises(bm.ArgumentError, match="'1', '2'"):
        bm.read_table(coded, sex="male")
    across = write(["Year,Age,Dx.Male,Ex.Male,Female deaths,pop_f", "2000,60,1,10,2,20"])
    assert bm.read_table(across, sex="female").exposure.item() == 20
    paths = [
        write(["Year,Age,M,F", f"2000,60,{v},{2 * v}"], n) for n, v in (("deaths", 1), ("pop", 9))
    ]
    assert bm.read_table(*paths, sex="male").exposure.item() == 9


def test_wide_tables_that_close_at_different_ages(workbook):
    sheets = {
        "Contents": ["Table 1,Deaths", "Table 2,Population"],
        "Table 1": [
            "Deaths: males",
            "Age,2001,2000",
            "89,1,2",
            "90,3,4",
            "91+,5,6",
            "",
            "Total,9,12",
        ],
        "Table 2": ["Population: males", "Age,2000,2001", "89,10,20", "90 and over,30,40"],
    }
    with pytest.warns(bm.DataWarning, match="deaths from age 90 are pooled"):
        data = bm.read_table(workbook(sheets), sex="male")
    assert data.deaths.to_numpy().tolist() == [[2, 1], [10, 8]] and data.open_age


def test_an_open_subtotal_is_not_counted_twice(write):
    lines = ["Age,2000,2001", "89,1,1", "90+,5,9", "90,,4", "91+,,5"]
    paths = write(lines, "deaths.csv"), write(["Age,2000,2001", "89,9,9", "90+,9,9"], "pop.csv")
    with pytest.warns(bm.DataWarning, match="repeat finer ages"):
        assert bm.read_table(*paths).deaths.to_numpy().tolist() == [[1, 1], [5, 9]]


def test_a_year_without_its_open_group_is_told(write):
    with pytest.warns(bm.DataWarning, match="deaths of 2001 have no open group"):
        data = bm.read_table(write([HEADER, ROWS[0], "2000,61+,2,200", *ROWS[2:]]))
    assert data.weights.to_numpy().tolist() == [[1, 1], [1, 0]]


def test_tables_side_by_side_need_a_row_that_tells_them_apart(write):
    lines = [",Males,,Females,", "Age,2000,2001,2000,2001", "60,0.01,0.02,0.03,0.04"]
    rates = bm.read_table(write(lines, "rates.csv"), sex="female").death_rates
    assert rates.to_numpy().tolist() == [[0.03, 0.04]]
    with pytest.raises(bm.DataError, match="side by side"):
        bm.read_table(write(lines[1:], "rates.csv"), sex="male")


def test_sheets_are_named_when_nothing_says_what_they_hold(workbook, expected):
    path = workbook({"A": [",2000,2001", *DEATHS], "B": [",2000,2001", *EXPOSURE]})
    with pytest.raises(bm.DataError, match="deaths='A' or exposure='A'"):
        bm.read_table(path)
    assert bm.read_table(path, deaths="A", exposure="B") == expected
    with pytest.raises(bm.ArgumentError, match="no sheet='C'"):
        bm.read_table(path, sheet="C")


def test_sheets_of_several_populations(workbook, expected):
    wide = {"deaths": ["Age,2000,2001", *DEATHS], "pop": ["Age,2000,2001", *EXPOSURE]}
    long = {"North": [HEADER, *ROWS], "South": [HEADER, *ROWS]}
    for sheets in ({f"{p} {q}": rows for p in long for q, rows in wide.items()}, long):
        with pytest.raises(bm.DataError, match=r"\(North, South\)"):
            bm.read_table(workbook(sheets))
        assert bm.read_table(workbook(sheets), population="South") == expected
    assert bm.read_table(workbook(long), sheet="North") == expected


def test_titles_that_change_the_meaning(write):
    deaths = write(["Age,2000,2001", *DEATHS], "deaths.csv")
    for title in ("Population (thousands)", "Population ('000)"):
        with pytest.raises(bm.DataError, match="scaled"):
            bm.read_table(deaths, write([f'"{title}"', "Age,2000,2001", *EXPOSURE]))
    january = write(["Population on 1 January", "Age,2000,2001", *EXPOSURE])
    with pytest.warns(bm.DataWarning, match="mean of successive"):
        assert bm.read_table(deaths, january).exposure.to_numpy().tolist() == [[200], [300]]


def test_steps_and_stray_columns_are_told(write):
    with pytest.warns(bm.DataWarning, match="groups such as 2000-2004"):
        bm.read_table(write([HEADER, "2000,60,1,10", "2005,60,1,10"]))
    with pytest.warns(bm.DataWarning, match="'2OO2' names no year"):
        bm.read_table(write(["Age,2000,2001,2OO2", "60,0.1,0.1,0.1"], "rates.csv"))


def test_pandas_and_xarray_objects(females, expected):
    frame = pd.DataFrame([map(int, row.split(",")) for row in ROWS], columns=HEADER.split(","))
    dated = frame.assign(year=[datetime.date(year, 7, 1) for year in frame.year])
    for one in (frame[::-1], frame.set_index(["age", "year"]), frame.convert_dtypes(), dated):
        assert bm.MortalityData.from_frame(one) == expected
    wide = {q: frame.pivot(index="age", columns="year", values=q) for q in ("deaths", "exposure")}
    assert bm.read_table(wide) == expected
    assert (
        bm.read_table(females.to_xarray()) == bm.read(females.deaths, females.exposure) == females
    )
    initial = bm.MortalityData.from_frame(frame, exposure_type="initial", open_age=True)
    assert initial.exposure[0, 0] == 99.5 and initial.open_age
    with pytest.raises(bm.DataError, match="row 3, column deaths: -3 is negative"):
        bm.MortalityData.from_frame(frame.replace(3, -3))


def test_a_sheet_of_exposed_to_risk_holds_exposures():
    assert quantities_in("Exposed to risk, males") == {"exposure"}
