"""Actual over expected by strata and by amounts."""

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

AGES = np.arange(60, 111)
FORCES = 0.008 * 1.1 ** (AGES - 60)
TABLE = pd.Series(FORCES, AGES)


def scheme(seed, count=3000, spread=1.5, ratio=0.85):
    """Lives that are watched for five years, with lognormal pensions."""
    rng = np.random.default_rng(seed)
    hazards = np.r_[0, np.cumsum(ratio * FORCES)]
    ages, edges = rng.uniform(60, 90, count), np.r_[AGES, 111]
    death = np.interp(np.interp(ages, edges, hazards) + rng.exponential(size=count), hazards, edges)
    return pd.DataFrame(
        {
            "born": 2015 - ages,
            "entry": ages,
            "exit": np.minimum(death, ages + 5),
            "died": death < ages + 5,
            "pension": rng.lognormal(9, spread, count),
            "sex": rng.choice(["F", "M"], count),
            "band": rng.choice(["a", "b"], count),
        }
    )


def read(lives, **options):
    return bm.read_records(lives, birth="born", amount="pension", **options)


def test_rows_by_strata_match_a_sum_over_the_lives():
    lives = scheme(1)
    hazard = np.r_[0, np.cumsum(FORCES)]
    met = np.diff(np.interp(lives[["entry", "exit"]], np.r_[AGES, 111], hazard))[:, 0]
    weighted = pd.DataFrame({"actual": lives.died, "expected": met}).mul(lives.pension, axis=0)
    data = read(lives, strata=["sex", "band"])
    table = bm.actual_over_expected(data, TABLE, by="band", amounts=True).set_index("band")
    np.testing.assert_allclose(table[["actual", "expected"]], weighted.groupby(lives.band).sum())
    assert bm.actual_over_expected(data, TABLE, by=[])["expected"].item() == pytest.approx(
        met.sum()
    )
    split = bm.actual_over_expected(data, TABLE, by=["sex", "age"], width=20)
    assert split[["sex", "age"]].to_numpy().tolist() == [
        [sex, age] for sex in ("female", "male") for age in (60, 80)
    ]
    assert list(bm.actual_over_expected(data, TABLE))[:3] == ["population", "sex", "band"]
    with pytest.raises(bm.ArgumentError, match="Did you mean 'band'"):
        bm.actual_over_expected(data, TABLE, by="bands")


def test_equal_amounts_give_the_interval_of_the_lives():
    data, columns = read(scheme(2).assign(pension=700)), ["ratio", "lower", "upper"]
    by_lives, by_amounts = (bm.actual_over_expected(data, TABLE, amounts=a) for a in (False, True))
    np.testing.assert_allclose(by_amounts[columns], by_lives[columns])


@pytest.mark.slow
def test_the_interval_by_amounts_holds_the_truth():
    tables = [bm.actual_over_expected(read(scheme(n)), TABLE, amounts=True) for n in range(200)]
    table = pd.concat(tables)
    assert 0.91 <= ((table["lower"] < 0.85) & (table["upper"] > 0.85)).mean() <= 0.98


def test_amounts_that_are_passed_as_lives_warn():
    amounts = read(scheme(3)).amounts
    grid = {"ages": amounts["age"].to_numpy(), "years": amounts["year"].to_numpy()}
    data = bm.MortalityData.from_arrays(amounts["deaths"], amounts["exposure"] + 1, **grid)
    with pytest.warns(bm.DataWarning, match="far too narrow.*amounts=True"):
        bm.actual_over_expected(data, TABLE)
    with pytest.raises(bm.ArgumentError, match="no amounts"):
        bm.actual_over_expected(data, TABLE, amounts=True)


def test_each_sex_has_its_own_table():
    data, q = read(scheme(4), strata="sex"), (-np.expm1(-TABLE)).rename("qx")
    men = bm.read_standard_table(q, year=2015, sex="male")
    women = bm.read_standard_table(q, year=2015, sex="female", factor=0.5, on="m")
    apart = bm.actual_over_expected(data, {"male": men, "female": women})
    with pytest.warns(bm.DataWarning, match="male table"):
        alike = bm.actual_over_expected(data, men)
    np.testing.assert_allclose(apart["ratio"] / alike["ratio"], [2, 1])


def test_other_deaths_move_the_ratio_by_amounts_too():
    data = read(scheme(1))
    once, twice = (
        bm.actual_over_expected(each, TABLE, amounts=True)["ratio"].item()
        for each in (data, data.with_deaths(2 * data.deaths))
    )
    assert twice == pytest.approx(2 * once)
