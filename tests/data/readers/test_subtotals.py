"""Subtotals among the labels, and the calls that refusals of damaged tables name."""

import io

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm


def districts(order):
    rng = np.random.default_rng(1)
    counts = {
        code: np.column_stack([rng.poisson(20, 8), rng.integers(1500, 1520, 8)])
        for code in ("A1", "A2", "B1", "B2", "B3")
    }
    counts |= {one: sum(counts[code] for code in counts if code[0] == one) for one in "AB"}
    return pd.concat(
        pd.DataFrame(counts[code], columns=["deaths", "population"]).assign(
            age=range(60, 68), year=2020, region=code
        )
        for code in order.split()
    ).reset_index(drop=True)


@pytest.mark.parametrize("order", ["A A1 A2 B B1 B2 B3", "A1 A2 B1 B2 B3 A B"])
@pytest.mark.parametrize("argument", ["add_over", "strata"])
def test_provinces_among_their_districts_warn(order, argument):
    with pytest.warns(bm.DataWarning, match="'A', 'B' are sums"):
        bm.read(districts(order), **{argument: "region"})
    data = bm.read(districts(order), where={"region": ["A", "B"]}, **{argument: "region"})
    assert data.deaths.sum() == districts("A1 A2 B1 B2 B3")["deaths"].sum()


def test_mixed_decimal_marks_are_settled_by_the_call_that_the_refusal_names():
    text = "Year;Age;Deaths;Population\n2020;70;3.5;100,5\n2020;71;4;120,25\n"
    with pytest.raises(bm.DataError, match=r"meanings=\{...: \{'3.5': '3,5'\}\}"):
        bm.read(io.StringIO(text))
    assert bm.read(io.StringIO(text), meanings={"Deaths": {"3.5": "3,5"}}).deaths.sum() == 7.5


def test_duplicates_are_settled_by_a_column_of_parts():
    rows = pd.DataFrame({"year": 2020, "age": 70, "deaths": [3, 4], "population": [100, 120]})
    with pytest.raises(bm.DataError, match="add_over='part'"):
        bm.read(rows)
    assert bm.read(rows.assign(part=["a", "b"]), add_over="part").exposure.sum() == 220


def test_unmatched_ages_are_settled_by_relabelling_the_group(tmp_path):
    files = tmp_path / "d.csv", tmp_path / "p.csv"
    files[0].write_text("Year,Age,Deaths\n2020,60-64,3\n2020,65-74,4\n2020,75+,9\n")
    files[1].write_text("Year,Age,Population\n2020,60-69,300\n2020,70-74,400\n2020,75+,90\n")
    with pytest.raises(bm.DataError, match=r"60-69 of the exposures ends within the group 65-74"):
        bm.read(*files)
    data = bm.read(*files, meanings={"p.csv": {"age": {"60-69": "60-64", "70-74": "65-74"}}})
    assert data.exposure.to_numpy().ravel().tolist() == [300, 400, 90]


@pytest.mark.parametrize(
    "header, row",
    [
        ("Age (years),qx", "{age}\u2013{next},{q}"),
        (
            "Age group,Element,VALUE",
            "{age} years,Death probability between age x and x+1 (qx),{q}\n"
            "{age} years,Number of survivors at age x (lx),1000\n"
            "{age} years,Margin of error of the death probability (m.e.(qx)),0.0001",
        ),
    ],
)
def test_a_standard_table_in_the_layouts_of_north_american_offices(header, row):
    q = {age: round(0.006 * 1.1 ** (age - 60), 6) for age in range(60, 100)}
    rows = [row.format(age=age, next=age + 1, q=one) for age, one in q.items()]
    table = bm.read_standard_table(io.StringIO("\n".join([header, *rows])), year=2020)
    rates = table.sel(year=2020, age=list(q))
    np.testing.assert_allclose(-np.expm1(-rates), list(q.values()))


def regions(people):
    cells = pd.MultiIndex.from_product([people, [60, 61], [2000, 2001]])
    table = cells.to_frame(index=False, name=["region", "age", "year"])
    table["exposure"] = table["region"].map(people) * (1 + table["age"] % 60 / 10)
    return table.assign(deaths=table["exposure"] // 50)


def test_a_row_of_which_is_told():
    table = regions({"North": 9000, "of which: Capital": 2100, "South": 5200})
    with pytest.warns(bm.DataWarning, match="'of which: Capital' may be part of another"):
        bm.read_table(table, add_over="region")


def test_a_total_that_also_holds_people_of_no_known_region_is_told():
    parts = dict(zip("ABCDEF", [9000, 2100, 5200, 7350, 3400, 6050], strict=True))
    assert bm.read_table(regions(parts), add_over="region").exposure.min() == 33_100
    with pytest.warns(bm.DataWarning, match="'Italia' match those of all others"):
        bm.read_table(regions(parts | {"Italia": 33_400}), add_over="region")
