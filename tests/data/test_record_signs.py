"""Registers whose rows could each be right, and that yet mean something else."""

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm


@pytest.fixture
def lives():
    """400 lives from 2005, of whom every second dies by the end of 2008."""
    number = np.arange(400)
    death = pd.Timestamp("2005-02-01") + pd.to_timedelta(3 * number, "D")
    return pd.DataFrame(
        {
            "born": pd.Timestamp("1925-01-01") + pd.to_timedelta(number * 37 % 3000, "D"),
            "entry": pd.Timestamp("2005-01-01"),
            "exit": death.where(number % 2 == 0),
            "died": number % 2 == 0,
            "pension": 1000.5 + number,
        }
    )


def read(lives, **options):
    return bm.read_records(lives, **{"birth": "born", "window": (2005, 2008)} | options)


def table(sex):
    q = pd.DataFrame({"age": range(60, 111), "qx": 0.05 * 1.05 ** np.arange(51)})
    return bm.read_standard_table(q, year=2005, sex=sex)


def test_a_window_past_the_last_recorded_death_warns(lives):
    with pytest.warns(bm.DataWarning, match=r"No one dies after 2008.*window=\(2005, 2008\)"):
        read(lives, window=(2005, 2012))
    with pytest.warns(bm.DataWarning, match="No one dies before 2005"):
        read(lives.assign(entry=pd.Timestamp("2000-01-01")), window=(2000, 2008))


def test_deaths_on_the_day_after_the_exit_warn(lives):
    with pytest.warns(bm.DataWarning, match=r"not counted \(200 in all\)"):
        read(lives.assign(died=lives["exit"] + pd.Timedelta(days=1)))


def test_a_death_that_a_later_spell_counts_is_no_cause_to_warn(lives):
    lives = lives.assign(died=lives["exit"])
    change = pd.Timestamp("2005-01-31")
    spells = pd.concat([lives.assign(exit=change), lives.assign(entry=change)])
    assert read(spells).deaths.sum() == 200


def test_one_column_may_hold_exits_and_deaths(lives):
    assert read(lives, died="exit") == read(lives)


def test_repeated_members_warn_without_life_being_named(lives):
    lives["Member No"] = lives.index // 2  # couples share a number
    read(lives)
    with pytest.warns(bm.DataWarning, match="life='Member No' refuses"):
        read(pd.concat([lives, lives[:3]]))


def test_a_column_of_sexes_is_known_within_a_longer_name(lives):
    lives["Sex of spouse"] = "F"
    lives["MBR_SEX"] = np.where(lives.index % 8 < 2, "F", "M")
    assert read(lives, sex="female").deaths.sum() == 50
    pool = read(lives, strata="MBR_SEX")
    assert pool.strata["sex"].tolist() == ["female", "male"]
    tables = {sex: table(sex) for sex in ("female", "male")}
    assert bm.actual_over_expected(pool, tables, by="Sex")["actual"].tolist() == [50, 150]
    with pytest.warns(bm.DataWarning, match="swapped"):
        bm.actual_over_expected(pool, {"female": tables["male"], "male": tables["female"]})


def test_labels_that_differ_in_case_warn(lives):
    with pytest.warns(bm.DataWarning, match="differ only in case"):
        read(lives.assign(band=["High", "high"] * 200), strata="band")


def test_amounts_may_carry_one_currency_sign(lives):
    pounds = lives["pension"].map("£{:,.2f}".format)
    data = read(lives.assign(pension=pounds), amount="pension")
    assert data.amounts["deaths"].sum() == lives["pension"][::2].sum()
    with pytest.raises(bm.DataError, match="one currency"):
        read(lives.assign(pension=["€5", *pounds[1:]]), amount="pension")


def test_a_fit_by_amounts_is_compared_by_amounts(lives):
    fit = bm.Relative(reference=table("male"), amounts=True).fit(
        read(lives, amount="pension"), "ml"
    )
    actual = bm.actual_over_expected(fit)["actual"].item()
    assert actual == pytest.approx(lives["pension"][::2].sum())
    with pytest.raises(bm.ArgumentError, match="by lives"):
        bm.actual_over_expected(fit, amounts=False)


def test_a_select_table_is_refused_as_the_reference(lives):
    with pytest.raises(bm.ArgumentError, match="without select=True"):
        bm.actual_over_expected(read(lives), table("male").expand_dims(duration=[0, 1]))


def test_a_guarantee_in_months_warns():
    with pytest.warns(bm.DataWarning, match="in months"):
        bm.annuity(table("male"), 65, interest=0.03, guarantee=60)
    with pytest.warns(bm.DataWarning, match="in months"):
        members = {"age": [65], "amount": [1], "guarantee": [60]}
        bm.value_members(table("male"), members, interest=0.03)
