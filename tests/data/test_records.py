"""Registers of lives."""

import datetime as dt
import io
import os
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

DAY = dt.timedelta(days=1)
LIVES = pd.DataFrame(
    {
        "born": ["1940-02-29", "1935-12-31", "1950-03-04"],
        "entry": ["2005-07-01", "2000-01-01", "2011-05-06"],
        "exit": ["2013-01-01", "2011-07-02", "2012-03-04"],
        "died": [0, 1, 1],
        "pension": [1200.5, 30000, 800],
        "sex": ["F", "male", "M"],
        "band": ["02", "10", "02"],
    },
    index=["a", "b", "c"],
)
DATES = ["born", "entry", "exit"]


def read(source, **options):
    source = io.StringIO(source) if isinstance(source, str) else source
    return bm.read_records(source, **{"birth": "born"} | options)


def written(form):
    return LIVES.assign(**{name: pd.to_datetime(LIVES[name]).dt.strftime(form) for name in DATES})


def cells(array):
    series = array.to_series()
    return series[series > 0].to_dict()


@pytest.mark.parametrize("seed", range(4))
def test_exposure_equals_a_count_day_by_day(seed):
    rng = np.random.default_rng(seed)
    awkward = [(2, 28), (2, 29), (3, 1), (12, 31), (1, 1), (7, 15)]

    def some_day(years):
        year, (month, day) = int(rng.choice(years)), awkward[rng.integers(len(awkward))]
        return (
            dt.date(year, month, 1)
            + (day - 1 + int(rng.integers(400)) * (rng.random() < 0.3)) * DAY
        )

    first, last = some_day([1999, 2000]), some_day([2003, 2004])
    rows, exposure, squares, deaths = [], Counter(), Counter(), Counter()
    for _ in range(60):
        born = some_day([1900, 1936, 1937, 1940])
        entry, leaving = sorted(
            [
                some_day(range(1998, 2006)),
                rng.choice([first, last, last + DAY, some_day(range(1998, 2006))]),
            ]
        )
        died, amount = rng.random() < 0.5, rng.lognormal()
        rows.append((born, entry, leaving, died, amount))

        def cell(day, born=born):
            return day.year - born.year - ((day.month, day.day) < (born.month, born.day)), day.year

        for day in (entry + n * DAY for n in range((leaving - entry).days)):
            if first <= day <= last:
                share = 1 / (365 + (day.year in (2000, 2004)))
                exposure[cell(day)] += share
                squares[cell(day)] += share * amount**2
        if died and first <= leaving <= last:
            deaths[cell(leaving)] += 1
    frame = pd.DataFrame(rows, columns=[*DATES, "died", "pension"])
    data = read(frame, window=(first, last), amount="pension")
    assert cells(data.deaths) == deaths
    alone = {key: count * 0.5 / 365.25 for key, count in deaths.items() if key not in exposure}
    assert cells(data.exposure) == pytest.approx({**exposure, **alone}, abs=1e-10)
    counted = cells(data.amounts["exposure_squared"])
    assert {key: counted[key] for key in squares} == pytest.approx(dict(squares), abs=1e-9)


def test_the_shared_registers_give_their_totals():
    folder = Path(os.environ.get("BAYESMORT_HMD_DIR", "absent")).parent / "records"
    if not folder.is_dir():
        pytest.skip("The registers lie beside the folder that BAYESMORT_HMD_DIR names.")
    town = read(
        folder / "sundsvall.csv.gz", birth="birthdate", entry="enter", died="event", life="id"
    )
    assert town.deaths.sum() == 1971 and town.ages[0] == 60
    assert town.exposure.sum() == pytest.approx(37_824.228, abs=5e-4)
    couples = bm.read_records(
        folder / "annuitants.csv.gz",
        entry="entry_age",
        exit="exit_age",
        strata="sex",
        window=(1988, 1993),
    )
    assert couples.deaths.sum(["age", "year"]).to_numpy().tolist() == [572, 1554]
    np.testing.assert_allclose(
        couples.exposure.sum(["age", "year"]), [65_024.86, 62_710.94], atol=0.005
    )


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%Y%m%d",
        "%d %b %Y",
        "%B %d, %Y",
        "%d%b%Y",
        "%Y-%m-%dT13:45:00",
    ],
)
def test_dates_as_people_write_them(form):
    assert read("Scheme A\n\n" + written(form).to_csv(index=False)) == read(LIVES)


def test_frames_workbooks_and_european_text_agree(tmp_path):
    options = {"amount": "pension", "strata": ["sex", "band"]}
    stamped = LIVES.astype(dict.fromkeys(DATES, "datetime64[ns]"))
    stamped.to_excel(tmp_path / "lives.xlsx", index=False)
    text = written("%d.%m.%Y").assign(died=["no", "Yes", "yes"]).to_csv(sep=";", decimal=",")
    data = read(LIVES, **options)
    assert data.populations == ("female 02", "male 02", "male 10")
    assert data.amounts["deaths"].sum() == 30_800
    for source in (stamped, tmp_path / "lives.xlsx", text):
        assert read(source, **options) == data


def test_decimal_years_and_ages_agree():
    years = pd.DataFrame({"born": [1940.25], "entry": [2000.5], "exit": [2002.25], "died": [1]})
    expected = {(60, 2000): 0.5, (60, 2001): 0.25, (61, 2001): 0.75, (61, 2002): 0.25}
    for frame in (years, years.assign(entry=60.25, exit=62)):
        assert cells(read(frame).exposure) == pytest.approx(expected)
        assert cells(read(frame).deaths) == {(61, 2002): 1}
    with pytest.warns(bm.DataWarning, match="no dates"):
        alone = bm.read_records(years.assign(entry=60.25, exit=62))
    assert cells(alone.exposure) == pytest.approx({(60, 0): 0.75, (61, 0): 1})


def test_dates_of_death_and_open_exits():
    frame = LIVES.assign(
        exit=[None, "9999-12-31", "2012-03-04"], died=["", "2011-07-02", "2012-03-04"]
    )
    assert read(frame, window=(None, 2012)) == read(LIVES)
    left_first = frame.assign(died=["", "2011-07-02", "2012-08-01"])
    assert read(left_first, window=(None, 2012)).deaths.sum() == 1


def test_a_life_may_have_several_spells_that_do_not_overlap():
    spells = LIVES.loc[["b", "b"]].assign(id=7, died=[0, 1]).set_axis([1, 2])
    split = spells.assign(entry=["2000-01-01", "2004-02-29"], exit=["2004-02-29", "2011-07-02"])
    np.testing.assert_allclose(read(split, life="id").exposure, read(LIVES.loc[["b"]]).exposure)
    with pytest.raises(bm.DataError, match=r"Row 2 .* already being observed \(Row 1"):
        read(spells, life="id")
    with pytest.raises(bm.DataError, match="already died"):
        read(split.assign(died=1), life="id")


def test_the_sex_is_chosen_or_stated():
    assert read(LIVES, sex="male") == read(LIVES[1:]) and read(LIVES[1:]).sex == "male"
    assert read(LIVES).sex is None and read(LIVES.drop(columns="sex"), sex="F").sex == "female"


def test_whole_years_of_birth_warn():
    frame = pd.DataFrame({"born": range(1930, 1940), "entry": 2000.5, "exit": 2003.5, "died": 0})
    with pytest.warns(bm.DataWarning, match="born holds only whole years"):
        read(frame)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("exit", "1999-12-31", "exit '1999-12-31' is before entry '2000-01-01'"),
        ("entry", "1930-01-01", "is before born"),
        ("entry", "", "entry is missing"),
        ("exit", None, "exit is missing, though the life died"),
        ("born", "1935-02-29", "no day of the calendar"),
        ("born", "27031935", "not in the order year, month, day"),
        ("born", "31/12/35", "does not give the century"),
        ("born", "03/04/1935", "day or the month first"),
        ("born", "unknown", "is not a date"),
        ("born", "1835-12-31", "at age 176"),
        ("died", 2, "does not say whether the life died"),
        ("died", None, "died is missing"),
        ("pension", None, "pension is missing"),
        ("pension", "300 p.a.", r"not a number\. Correct it\.$"),
        ("sex", "X", "sex 'X' is not known"),
        ("band", " ", "band is missing"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(column, value, message):
    frame = LIVES.astype(object)
    frame.loc["b", column] = value
    for source, place in ((frame, "Row b"), (frame.to_csv(), "line 3")):
        with pytest.raises(bm.DataError, match=f"{place}.*{message}"):
            read(source, amount="pension", strata=["sex", "band"])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (LIVES, {"birth": "bron"}, "Did you mean 'born'"),
        (LIVES, {"birth": None}, "ages need a birth"),
        (LIVES, {"window": (60, 90)}, "calendar years or dates"),
        (LIVES, {"window": (2012, 2010)}, "order"),
        (LIVES, {"window": (1990, 1995)}, "No life was observed"),
        (LIVES, {"amount": LIVES["pension"]}, "by their names"),
        (LIVES, {"encoding": "utf-8"}, "does not apply to a frame"),
        (LIVES.assign(entry=38534), {}, "spreadsheet's count of days"),
        (LIVES.assign(born=["29/02/1940", "12/31/1935", "1950-03-04"]), {}, "in one way"),
        (written("%d/%m/%Y"), {"day_first": False}, "with the month first"),
        (LIVES.to_csv()[:-25], {}, "line 4 has"),
        (LIVES[:0], {}, "no rows"),
    ],
    ids=range(12),
)
def test_refusals(source, options, message):
    with pytest.raises(bm.BayesmortError, match=message):
        read(source, **options)
