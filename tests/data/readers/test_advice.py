"""Passing the argument that a refusal suggests gives the right data."""

import ast
import contextlib
import re

import numpy as np
import pytest

import bayesmort as bm

HEADER = "year,age,deaths,exposure"
WIDE = "Age,2020,2021"

# Files, the option to take from each refusal in turn, and the deaths and exposure that are due.
ADVICE = {
    "a year by another name": (
        {"a": ["when,age,deaths,exposure", "2020,60,1,100"]},
        ["year"],
        1,
        100,
    ),
    "no year": ({"a": ["age,deaths,exposure", "60,1,2000", "61,2,2010"]}, ["year"], 3, 4010),
    "two columns of deaths": ({"a": [HEADER + ",Dx", "2020,60,1,100,1"]}, ["deaths"], 1, 100),
    "two of ages": (
        {"a": [HEADER.replace("age", "Alter,Edad"), "2020,60,61,1,100"]},
        ["age"],
        1,
        100,
    ),
    "a dash for none": ({"a": [HEADER, "2020,60,-,100", "2020,61,2,90"]}, ["zero"], 2, 190),
    "two marks": (
        {"a": [HEADER, "2020,60,x,100", "2020,61,-9,100", "2020,62,2,90"]},
        ["missing", "missing"],
        2,
        290,
    ),
    "a decimal mark": (
        {"a": ["year;age;deaths;exposure", "2020;60;0;1.250"]},
        ["decimal"],
        0,
        1.25,
    ),
    "initial exposure": (
        {"a": ["year,age,deaths,initial exposure", "2020,60,2,100"]},
        ["exposure_type"],
        2,
        99,
    ),
    "unexposed deaths": (
        {"a": [HEADER, "2020,60,1,100", "2020,61,1,0"]},
        ["unexposed_deaths"],
        2,
        100,
    ),
    "populations": (
        {
            "a": [
                "population," + HEADER,
                *(f"{p},2020,{x},1,{p}0" for p in (208, 752) for x in (60, 61)),
            ]
        },
        ["population"],
        2,
        4160,
    ),
    "segments": (
        {"a": [HEADER + ",Smoker,Plan", *(f"2020,60,1,50,{s},{p}" for s in "yn" for p in "AB")]},
        ["add_over"],
        4,
        200,
    ),
    "one segment": (
        {"a": [HEADER + ",Smoker", "2020,60,1,50,y", "2020,60,2,90,n"]},
        ["where"],
        1,
        50,
    ),
    "segments with their total": (
        {"a": [HEADER + ",Cause", "2020,60,1,90,Cancer", "2020,60,3,90,All causes"]},
        ["where"],
        3,
        90,
    ),
    "segments of one of two wide tables": (
        {
            "deaths.csv": ["Cause," + WIDE, "A,60,1,2", "B,60,3,4"],
            "pop.csv": [WIDE, "60,500,600"],
        },
        ["add_over"],
        10,
        1100,
    ),
    "files that say nothing": (
        {"a.csv": [WIDE, "60,1,2"], "b.csv": [WIDE, "60,100,200"]},
        ["deaths", "exposure"],
        3,
        300,
    ),
    "files of one name": (
        {"x/a.csv": ["year,age,foo", "2020,60,1"], "y/a.csv": ["year,age,foo", "2020,60,100"]},
        ["deaths", "exposure"],
        1,
        100,
    ),
    "projections alone": (
        {
            "WPP2024.csv": [
                "Location,Time,AgeGrpStart,AgeGrpSpan,DeathTotal,PopTotal",
                "A,2030,60,1,0.002,0.1",
            ]
        },
        ["years"],
        2,
        100,
    ),
    "populations in thousands": (
        {"a": ["year,age,deaths,Population (thousands)", "2020,60,2,0.25"]},
        ["counts_in"],
        2,
        250,
    ),
    "both in thousands": (
        {"a": ["In thousands", HEADER, "2020,60,0.25,20.5"]},
        ["counts_in", "counts_in"],
        250,
        20_500,
    ),
    "rates in a unit of their own line": (
        {"a": ["per 1000", "year,age,deaths,rate", "2020,60,2,10"]},
        ["rates_per"],
        2,
        200,
    ),
    "an exposure by another name": (
        {"a": ["year,age,deaths,Lives", "2020,60,2,100"]},
        ["exposure"],
        2,
        100,
    ),
    "a column twice": (
        {"a": [HEADER + ",deaths", "2020,60,2,100,7"]},
        ["meanings"],
        2,
        100,
    ),
    "ages under no name": (
        {"a": [",year,deaths,exposure", "60,2020,2,100", "61,2020,3,90"]},
        ["meanings"],
        5,
        190,
    ),
    "an age written in two ways": (
        {"a": [HEADER, "2020,0,2,100", "2021,<1,3,100"]},
        ["meanings"],
        5,
        200,
    ),
    "a row without an age": (
        {"a": [HEADER, "2020,60,2,100", "2020,,1,0", "2020,61,3,90"]},
        ["meanings"],
        5,
        190,
    ),
    "a segment without a label": (
        {"a": [HEADER + ",Plan", "2020,60,2,100,A", "2020,60,3,90,"]},
        ["strata", "meanings"],
        5,
        190,
    ),
    "a pool of places": (
        {"a": [HEADER + ",Region", "2020,60,2,100,N", "2020,60,3,90,S"]},
        ["strata"],
        5,
        190,
    ),
    "causes": (
        {"a": [HEADER + ",Cause", "2020,60,2,100,A", "2020,60,3,100,B"]},
        ["causes"],
        5,
        200,
    ),
    "a count that is hidden": (
        {"a": [HEADER, "2020,60,<5,100", "2020,61,6,90"]},
        ["suppressed_counts"],
        6,
        190,
    ),
    "deaths by region beside the people of all": (
        {
            "d": ["region,year,age,deaths", "N,2020,60,2", "S,2020,60,3"],
            "p": ["year,age,population", "2020,60,500"],
        },
        ["population", "add_over -population"],
        5,
        500,
    ),
    "deaths by region beside the people of one": (
        {
            "d": ["region,year,age,deaths", "N,2020,60,2", "S,2020,60,3"],
            "p": ["year,age,population", "2020,60,200"],
        },
        ["population", "where -population"],
        2,
        200,
    ),
    "deaths by sex beside the people of one": (
        {
            "d": ["sex,year,age,deaths", "female,2020,60,2", "male,2020,60,3"],
            "p": ["year,age,population", "2020,60,200"],
        },
        ["sex", "meanings"],
        2,
        200,
    ),
    "counts of periods that overlap": (
        {"a": [HEADER, "2016-2018,60,6,600", "2017-2019,60,9,600"]},
        ["year_widths"],
        15,
        1200,
    ),
    "a period in a long title": (
        {"a": ["Experience of the scheme in 2015-2019", "age,deaths,exposure", "60,6,600"]},
        ["year"],
        6,
        600,
    ),
    "a period table that names a cohort": (
        {"a": ["Life table of the study cohort", HEADER, "2020,60,6,600"]},
        ["meanings"],
        6,
        600,
    ),
    "open groups that overlap": (
        {"a": [HEADER, "2020,60,1,50", "2020,61,1,40", "2020,63,1,30", "2020,62+,9,200"]},
        ["meanings"],
        3,
        120,
    ),
    "Eurostat's deaths by age reached": (
        {
            "demo_mager.csv": ["year,age,deaths", *(f"2020,{age},4" for age in (60, 61, 62))],
            "p": ["year,age,population", "2020,60,200", "2020,61,200"],
        },
        ["age_type"],
        8,
        400,
    ),
    "a revision that is not named": (
        {
            "a.csv": [
                "Location,Time,AgeGrpStart,AgeGrpSpan,DeathTotal,PopTotal",
                *(f"A,{year},60,1,0.002,0.1" for year in (2023, 2024)),
            ]
        },
        ["years"],
        2,
        100,
    ),
}


def suggestion(message, name):
    """The value that the message first gives for an argument."""
    for match in re.finditer(rf"\b{name}=(?=\S)", message):
        for end in re.finditer(r"""[\]})'"]|\d(?![\d_])""", message[match.end() :]):
            with contextlib.suppress(SyntaxError, ValueError):
                return ast.literal_eval(message[match.end() :][: end.end()])
    pytest.fail(f"no {name}= in {message}")


def follow(told, paths, steps, answers=None, **options):
    """Take the arguments of each step from a refusal. `answers` stand for the words left open."""
    for step in steps:
        with pytest.raises(bm.BayesmortError) as refusal:
            bm.read(*paths, **options)
        for name in step.split():
            if name.startswith("-"):
                del options[name[1:]]
            else:
                options[name] = filled_in(suggestion(str(refusal.value), name), answers)
    return told(*paths, **options)[0]


def filled_in(value, answers):
    if not isinstance(value, dict):
        return value
    return {
        word: answers[word] if meaning is ... else filled_in(meaning, answers)
        for word, meaning in value.items()
    }


@pytest.mark.parametrize(("files", "steps", "deaths", "exposure"), ADVICE.values(), ids=ADVICE)
def test_advice(write, told, files, steps, deaths, exposure):
    data = follow(told, [write(lines, name) for name, lines in files.items()], steps)
    assert (data.deaths.sum(), data.exposure.sum()) == (deaths, exposure)


@pytest.mark.parametrize(
    ("lines", "steps", "answers"),
    [
        (
            ["Rok;Wiek;Zgony;Ludność", "2020;60;2;100", "2020;61;3;90"],
            ["meanings"],
            {"Rok": "year", "Zgony": "deaths", "Ludność": "population"},
        ),
        (
            ["2020,60,2,100", "2020,61,3,90", "2021,60,0,0", "2021,61,0,0"],
            ["header meanings"],
            {"column 3": "deaths", "column 4": "exposure"},
        ),
        ([HEADER, "2020,Newborn,2,100", "2020,1,3,90"], ["meanings"], {"Newborn": "0"}),
        (
            ["年,年齢,男性死亡数,男性人口", "2020,0歳,2,100", "2020,1歳,3,90"],
            ["meanings"],
            {
                "年": "year",
                "年齢": "age",
                "歳": "",
                "男性死亡数": "male deaths",
                "男性人口": "male population",
            },
        ),
    ],
    ids=["Polish", "no header", "a label", "Japanese"],
)
def test_the_user_fills_in_the_words_that_are_unknown(write, told, lines, steps, answers):
    data = follow(told, [write(lines)], steps, answers)
    assert (data.deaths.sum(), data.exposure.sum()) == (5, 190)


def test_codes_for_the_sexes(write, told):
    path = write([HEADER + ",Sex", "2020,60,2,100,1", "2020,60,3,90,2"])
    data = follow(told, [path], ["meanings"], {"1": "male", "2": "female"}, strata="Sex")
    assert data.select(where={"sex": "female"}).deaths.item() == 3


def test_a_life_table_in_another_language(cases, told):
    words = {"이상": "+", "생존자": "lx", "남자": "male", "여자": "female", "명": ""}
    data = follow(told, [cases / "kosis-survivors"], ["meanings"], words, sex="male")
    assert data.death_rates.sel(age=0, year=2010) == pytest.approx(0.004, rel=0.004)


def test_counts_and_rates_in_rows(cases, told):
    data = follow(told, [cases / "gbd-results"], ["deaths death_rates"], rates_per=100_000)
    np.testing.assert_allclose([data.deaths.sum(), data.exposure.sum()], [11_400, 360_000])


def test_a_header_under_rows_that_look_like_one(cases, told):
    data = follow(told, [cases / "soa-csv"], ["header meanings"], {"column 2": "qx"}, year=2000)
    assert data.death_rates.sel(age=96).item() == pytest.approx(-np.log(0.75))


def test_probabilities_in_a_unit_that_nothing_states(write, told):
    data = follow(told, [write(["year,age,qx", "2020,60,10"])], ["rates_per"])
    assert data.death_rates.item() == pytest.approx(-np.log(0.99))


def test_one_name_for_two_columns(cases, told):
    paths = [cases / "same_value_name"]
    data = follow(told, paths, ["deaths exposure"], deaths="VALUE", exposure="VALUE")
    assert (data.deaths.sum(), data.exposure.sum()) == (612, 19700)


def test_sheets_of_one_name_in_two_workbooks(workbook, told):
    paths = [workbook({"Sheet1": [WIDE, f"60,{n},{n}"]}, name=f"{n}.xlsx") for n in (1, 100)]
    assert follow(told, paths, ["deaths", "exposure"]).exposure.sum() == 200


def test_sexes_and_years(samples, told, females):
    assert follow(told, [samples / "long.csv"], ["sex"]) == females
    with pytest.raises(bm.ArgumentError, match=r"years=\(2010, 2010\)"):
        bm.read(samples / "long.csv", sex="female", year=2010)


def test_totals_and_rates_are_never_added(write):
    rows = [f"2020,60,{n},{50 * n},{name}" for n, name in ((1, "N"), (2, "S"), (3, "Total"))]
    with pytest.raises(bm.ArgumentError, match="total is among them"):
        bm.read(write([HEADER + ",Part", *rows]), add_over="Part")
    with pytest.warns(bm.DataWarning, match="'Fyn' match those of all others"):
        bm.read(write([HEADER + ",Part", *rows[:2], "2020,60,3,150,Fyn"]), add_over="Part")
    with pytest.raises(bm.ArgumentError, match="rates cannot be added"):
        bm.read(write(["year,age,mx,Part", "2020,60,0.01,N", "2020,60,0.02,S"]), add_over="Part")


def test_an_age_that_became_a_date_can_be_put_back(write, told):
    path = write(["year,age,deaths,exposure", "2020,0,10,2000", "2020,2023-01-04,4,8000"])
    with pytest.raises(bm.DataError, match="'2023-01-04': "):
        bm.read(path)
    assert told(path, meanings={"2023-01-04": "1-4"})[0].age_widths.tolist() == [1, 4]
