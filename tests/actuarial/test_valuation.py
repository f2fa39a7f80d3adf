"""Lists of members."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

INTEREST = 0.03
V = 1 / (1 + INTEREST)
MEMBERS = pd.DataFrame(
    {
        "age": [65, 71.3, 88.9, 60.5, 75],
        "sex": ["M", "female", "Male", "F", "M"],
        "amount": [1000, 2500, 400, 900, 0],
        "spouse_age": [62, 74.6, None, 61.2, None],
        "spouse_sex": [None, None, None, "F", None],
        "spouse_share": [0.5, 0.6, 0, 1.0, None],
        "deferral": [0, 0, None, 5, 0],
    },
    index=["a", "b", "c", "d", "e"],
)


@pytest.fixture(scope="module")
def pool():
    data = bm.load_denmark(["female", "male"]).select(ages=(60, 89), years=(1993, 2012))
    return bm.LiLee().fit(data, "ml").forecast(61, n_paths=20, seed=1)


@pytest.fixture(scope="module")
def constant(rates_from):
    return rates_from(lambda age, year: 0.08, range(50, 100), open_age=True)


@pytest.mark.parametrize(
    "terms",
    [
        {"interest": INTEREST},
        {
            "interest": {1: 0.01, 30: 0.04},
            "frequency": 12,
            "timing": "immediate",
            "escalation": 0.02,
        },
    ],
)
@pytest.mark.parametrize("whole", [True, False])
def test_the_liability_is_the_sum_of_the_annuities(pool, terms, whole):
    members = MEMBERS.round({"age": 0, "spouse_age": 0}) if whole else MEMBERS
    women, men = (pool.select(population=sex) for sex in ("female", "male"))
    expected = 0
    rows = members.itertuples()
    for row, own, other in zip(
        rows, [men, women, men, women], [women, men, 0, women], strict=False
    ):
        spouse = {"spouse_age": row.spouse_age, "spouse_share": row.spouse_share}
        spouse = spouse | {"spouse_source": other} if other else {}
        deferral = int(np.nan_to_num(row.deferral))
        price = bm.annuity(own, row.age, deferral=deferral, **spouse, **terms)
        expected = expected + row.amount * price.to_numpy()
    valuation = bm.value_members(pool, members, **terms)
    np.testing.assert_allclose(valuation.expected_liability, expected, rtol=1e-9)
    apart = bm.value_members({"F": women, "M": men}, members, **terms)
    np.testing.assert_allclose(apart.expected_liability, valuation.expected_liability)
    assert "paired in order" in apart.assumptions and "paired" not in valuation.assumptions


def test_cash_flows_under_constant_mortality(constant):
    members = {"age": [60.5], "amount": [100], "spouse_age": [55]}
    valuation = bm.value_members(
        constant, members, interest=INTEREST, year=2000, spouse_share=0.5, escalation=0.01
    )
    elapsed = valuation.cash_flows["year"].to_numpy() - 2000
    alive = np.exp(-0.08 * elapsed)
    flows = 100 * 1.01**elapsed * (alive + 0.5 * alive * (1 - alive))
    np.testing.assert_allclose(valuation.cash_flows, flows, rtol=1e-8)
    ratio = 1.01 * V * np.exp(-0.08)
    value = 150 / (1 - ratio) - 50 / (1 - ratio * np.exp(-0.08))
    assert valuation.expected_liability.item() == pytest.approx(value, rel=1e-8)


def test_the_simulated_spread_matches_the_analytic_variance(pension_data):
    """An annuity-due is (1 - v^(K + 1)) / d, so its variance is (2A - A^2) / d^2."""
    forecast = bm.LeeCarter().fit(pension_data, "ml").forecast(51, n_paths=4000, seed=1)
    ages, amounts = [70, 76.5, 83.25], np.array([1.0, 3.0, 2.0])
    cover, squared = (bm.insurance(forecast, ages, interest=i) for i in (INTEREST, V**-2 - 1))
    luck = (
        100
        * ((squared - cover**2) / (1 - V) ** 2).mean(("chain", "draw"))
        @ cover.age.copy(data=amounts**2)
    )
    trend = (100 * ((1 - cover) / (1 - V)).to_numpy() @ amounts).var(ddof=1)
    members = {"age": np.repeat(ages, 100), "amount": np.repeat(amounts, 100)}
    table = bm.value_members(forecast, members, interest=INTEREST, seed=1).summary()
    # The standard error of a variance from 4,000 paths is 2.2%.
    assert table.loc["luck", "sd"] ** 2 == pytest.approx(float(luck), rel=0.07)
    assert table.loc["trend", "sd"] ** 2 == pytest.approx(trend, rel=1e-4)
    assert table.loc["total", "sd"] ** 2 == pytest.approx(float(luck) + trend, rel=0.07)
    assert abs(table.loc["luck", "mean"]) < 3 * np.sqrt(luck / 4000)


@pytest.mark.parametrize("timing", ["due", "immediate"])
def test_a_couples_simulated_value_has_the_exact_mean_and_variance(constant, timing):
    members = {"age": [60], "amount": [1], "spouse_age": [58.5], "deferral": [3]}
    terms = {"frequency": 4, "escalation": 0.01, "spouse_share": 0.4, "timing": timing}
    valuation = bm.value_members(
        constant, members, interest=INTEREST, year=2000, n_paths=1_000_000, seed=1, **terms
    )
    # Sum over the quarters in which the two die.
    quarters = np.arange(1000)
    times = (quarters + (timing == "immediate")) / 4
    worth = np.cumsum((quarters >= 12) * 1.01 ** (quarters // 4 - 3.0) / 4 * V**times)
    worth = np.r_[0, worth[:-1]] if timing == "immediate" else worth
    chances = -np.diff(np.exp(-0.08 * np.arange(1001) / 4))
    values = worth[:, None] + 0.4 * np.maximum(worth - worth[:, None], 0)
    mean, square = chances @ values @ chances, chances @ values**2 @ chances
    assert valuation.expected_liability.item() == pytest.approx(mean, rel=1e-7)
    assert float(valuation.liability.mean()) == pytest.approx(mean, rel=0.005)
    assert float(valuation.liability.var()) == pytest.approx(square - mean**2, rel=0.01)


def test_a_seed_repeats_the_lives_and_the_display_names_both_risks(pool):
    first, second = (bm.value_members(pool, MEMBERS, interest=INTEREST, seed=3) for _ in range(2))
    second = pickle.loads(pickle.dumps(second))
    assert first.liability.equals(second.liability) and first.liability.dims == ("chain", "draw")
    assert "start of 2013" in repr(first) and "Single lives" in first._repr_html_()


def test_a_path_without_rates_has_no_liability(long_forecast):
    rates = long_forecast.death_rates.copy()
    rates[0, 3, 10:, 5:] = np.nan
    with pytest.warns(bm.BayesmortWarning, match="1 of 60 paths"):
        valuation = bm.value_members(rates, {"age": [70], "amount": [1]}, interest=0, year=2013)
    assert np.flatnonzero(np.isnan(valuation.liability)).tolist() == [3]
    assert valuation.summary()["mean"].isna().all()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("age", None, "age is missing"),
        ("age", "seventy", "age 'seventy' is not a number"),
        ("age", 45, "age 45 is outside 60-120"),
        ("age", 1951, "age 1951 is outside"),
        ("age", True, "age True is not a number"),
        ("amount", -5, "amount -5 is negative"),
        ("amount", np.inf, "amount inf is not a number"),
        ("amount", "1,200", "amount '1,200' is not a number"),
        ("sex", "X", "sex 'X' is not known"),
        ("sex", " ", "sex is missing"),
        ("spouse_age", 57, "spouse_age 57 is outside 60-120"),
        ("spouse_age", None, "spouse_age is missing, though there is a spouse_share"),
        ("spouse_share", 60, "spouse_share 60 is not from 0 to 1"),
        ("spouse_share", None, "spouse_share is missing"),
        ("deferral", -2.5, "deferral -2.5 is not a number of years"),
        ("sex", ["M", "F"], r"sex \[.* is not one value"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(pool, column, value, message):
    members = MEMBERS.astype(object)
    members.at["b", column] = value
    with pytest.raises(bm.DataError, match=f"Row b of members: {message}"):
        bm.value_members(pool, members, interest=INTEREST)


def test_one_sex_is_not_valued_on_the_rates_of_the_other(long_forecast, constant):
    with pytest.raises(bm.DataError, match=r"Row b .* member is female.* 1 more row"):
        bm.value_members(long_forecast, MEMBERS, interest=INTEREST)
    with pytest.raises(bm.DataError, match="member is female"):
        bm.value_members(long_forecast.central, MEMBERS[1:2], interest=INTEREST, year=2013)
    with pytest.raises(bm.DataError, match=r"Row a .* spouse is female"):
        bm.value_members(constant, MEMBERS[:1], interest=INTEREST, year=2000)


def test_a_pool_that_only_names_its_sexes_is_understood(pool):
    unstated = bm.MortalityData.from_xarray(pool.data.to_xarray().drop_attrs())
    terms = {"members": MEMBERS, "interest": INTEREST, "basis": "period"}
    own, stated = (bm.value_members(each, **terms) for each in (unstated, pool.data))
    assert own.expected_liability == stated.expected_liability


def test_a_misspelt_column_warns(long_forecast):
    members = {"Age": [70], "Amount": [1], "Name": ["A"], "age of spouse": [68]}
    with pytest.warns(bm.DataWarning, match="'age of spouse' .* spouse_age"):
        bm.value_members(long_forecast, members, interest=INTEREST)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": "members.csv"}, "read_csv"),
        ({"members": {"age": [70], "pension": [1]}}, "no column 'amount'"),
        ({"members": MEMBERS[:0]}, "no rows"),
        ({"members": MEMBERS.drop(columns="sex")}, "needs the column sex"),
        ({"source": {"smokers": None}}, "each sex at most once"),
        ({"n_paths": 100}, "without draws"),
        ({"year": 2030}, r"forecast\(78\)"),
    ],
)
def test_refusals(pool, options, message):
    with pytest.raises(bm.BayesmortError, match=message):
        bm.value_members(**{"source": pool, "members": MEMBERS, "interest": INTEREST} | options)
