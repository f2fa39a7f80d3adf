"""Members with their own terms, and terms that are not whole years."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate

import bayesmort as bm

CURVE = {1: 0.01, 10: 0.025, 30: 0.035}
FORCE = 0.08
TERMS = ("term", "guarantee", "frequency", "timing", "escalation")


@pytest.fixture(scope="module")
def constant(rates_from):
    return rates_from(lambda age, year: FORCE, range(50, 100), [2000], open_age=True)


@pytest.fixture(scope="module", params=["forecast", "table"])
def by_sex(request, long_forecast):
    if request.param == "forecast":
        rates = bm.close_old_ages(long_forecast).death_rates.isel(draw=slice(3)).drop_attrs()
        return {"male": rates, "female": 0.7 * rates}
    q = {age: 0.01 * 1.1 ** (age - 60) for age in range(60, 96)} | {96: 1.0}
    return {
        sex: bm.read_standard_table(q, year=2013, improvement=0.01, factor=factor, sex=sex)
        for sex, factor in (("male", 1), ("female", 0.7))
    }


def mixed_members(count, seed=1):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.uniform(60, 96, count),
            "sex": rng.choice(["female", "male"], count),
            "amount": rng.lognormal(9, 1, count),
            "retirement_age": rng.choice([60, 67, 75.5], count),
            "term": rng.choice([np.nan, np.nan, 10, 25], count),
            "guarantee": rng.choice([0, 5, 10], count),
            "frequency": rng.choice([1, 4, 12], count),
            "timing": rng.choice(["due", "immediate"], count),
            "escalation": rng.choice([0, 0.025, 0.05], count),
            "rating": rng.choice([1, 0.8, 1.5], count),
            "spouse_age": np.where(rng.random(count) < 0.6, rng.uniform(60, 90, count), np.nan),
        }
    )


def single_price(by_sex, row):
    terms = {name: getattr(row, name) for name in TERMS if pd.notna(getattr(row, name))}
    if pd.notna(row.spouse_age):
        other = by_sex["male" if row.sex == "female" else "female"]
        terms |= {"spouse_age": row.spouse_age, "spouse_source": other, "spouse_share": 0.5}
    deferral = max(row.retirement_age - row.age, 0)
    rates = row.rating * by_sex[row.sex]
    price = bm.annuity(rates, row.age, interest=CURVE, year=2013, deferral=deferral, **terms)
    return row.amount * price.to_numpy()


def value(source, members, **options):
    return bm.value_members(source, members, interest=CURVE, year=2013, spouse_share=0.5, **options)


def test_mixed_terms_give_the_sum_of_the_single_prices(by_sex):
    members = mixed_members(16)
    expected = sum(single_price(by_sex, row) for row in members.itertuples())
    np.testing.assert_allclose(value(by_sex, members).expected_liability, expected, rtol=1e-9)


def test_a_long_list_is_condensed_without_loss(by_sex, monkeypatch):
    rng = np.random.default_rng(2)
    ages = {"age": rng.uniform(90, 99, 1500), "spouse_age": rng.uniform(80, 88, 1500)}
    members = pd.DataFrame(ages).assign(amount=rng.random(1500), sex="M", guarantee=3, deferral=1)
    condensed = value(by_sex, members, frequency=2)
    monkeypatch.setattr("bayesmort.actuarial.run_off.nodes_needed", lambda *_: None)
    one_by_one = value(by_sex, members, frequency=2)
    assert not condensed.cash_flows.equals(one_by_one.cash_flows)
    xr.testing.assert_allclose(
        condensed.expected_liability, one_by_one.expected_liability, rtol=1e-9
    )


def test_simulated_lives_with_mixed_terms_average_to_the_expected_value(by_sex):
    central = {
        sex: rates.isel(draw=0, chain=0, missing_dims="ignore") for sex, rates in by_sex.items()
    }
    valuation = value(central, mixed_members(16), n_paths=20_000, seed=1)
    error = float(valuation.liability.std()) / np.sqrt(20_000)
    assert abs(valuation.liability.mean() - valuation.expected_liability.item()) < 3 * error


def test_members_take_the_rates_of_their_strata():
    data = bm.load_denmark(["female", "male"]).select(ages=(60, 99), years=(2012, 2012))
    parts = {}
    for sex in data.populations:
        for band, factor in (("low", 1.2), ("high", 0.8)):
            one = data.select(population=sex)
            parts[f"{band} {sex}"] = one.with_deaths(factor * one.deaths)
    pool = bm.combine(parts)
    pool = pool.with_strata(pd.DataFrame({"band": ["low", "high"] * 2}, pool.populations))
    members = {"age": [70, 65], "sex": ["M", "F"], "band": ["high", "low"], "amount": [1, 2]}
    terms = {"interest": 0.03, "basis": "period"}
    expected = bm.annuity(parts["high male"], 70, **terms) + 2 * bm.annuity(
        parts["low female"], 65, **terms
    )
    assert bm.value_members(pool, members, **terms).expected_liability == pytest.approx(
        float(expected)
    )
    with pytest.raises(bm.DataError, match=r"Row 1 .* band 'mid'"):
        bm.value_members(pool, members | {"band": ["high", "mid"]}, **terms)
    with pytest.raises(bm.ArgumentError, match="differ by band"):
        bm.value_members(pool, pd.DataFrame(members).drop(columns="band"), **terms)


def test_columns_that_are_not_used_warn(long_forecast):
    member = {"Member ID": [7], "name": ["A"], "age": [70], "amount": [1]}
    bm.value_members(long_forecast, member, interest=0.03)
    with pytest.warns(bm.DataWarning, match="not used: 'indexation', 'duration'"):
        bm.value_members(
            long_forecast, member | {"indexation": [0.02], "duration": [3]}, interest=0.03
        )
    with pytest.warns(bm.DataWarning, match="not used: 'number'"):
        bm.value_members(long_forecast, member | {"number": [40]}, interest=0.03)
    with pytest.warns(bm.DataWarning, match="called age, but they are taken as years to maturity"):
        bm.value_members(long_forecast, member, interest=pd.Series({70: 0.03}).rename_axis("age"))
    with pytest.warns(bm.DataWarning, match=r"'partner_age' \(is it spouse_age"):
        bm.value_members(long_forecast, member | {"partner_age": [68]}, interest=0.03)
    with pytest.warns(bm.DataWarning, match=r"spouse_share=0.5 is not used"):
        bm.value_members(long_forecast, member, interest=0.03, spouse_share=0.5)


def test_a_spouse_is_of_the_other_sex(long_forecast):
    member = {"age": [70], "amount": [1], "spouse_age": [68], "deferment": [2]}
    with pytest.raises(bm.DataError, match="spouse is female"):
        value(long_forecast, member)
    price = bm.annuity(
        long_forecast, 70, interest=CURVE, deferral=2, spouse_age=68, spouse_share=0.5
    )
    valuation = value(long_forecast, member | {"spouse_sex": ["M"]})
    np.testing.assert_allclose(valuation.expected_liability, price, rtol=1e-9)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"escalation": 3}, "escalation 3 is not a yearly rate"),
        ({"frequency": "monthly"}, "frequency 'monthly' is not a number"),
        ({"frequency": 0}, "frequency 0 is not"),
        ({"timing": "arrears"}, "timing 'arrears' is neither"),
        ({"rating": 120}, "rating 120 .* 1.2 for 120%"),
        ({"guarantee": 2.5}, "guarantee 2.5 years is not a whole number"),
        ({"guarantee": 10, "term": 5}, "guarantee 10 is longer"),
        ({"retirement_age": 2031}, "retirement_age 2031 is not an age"),
        ({"retirement_age": 75, "deferral": 2}, "deferral 2 is not the time until"),
    ],
)
def test_bad_terms_name_their_row(long_forecast, columns, message):
    with pytest.raises(bm.DataError, match=f"Row 0 of members: {message}"):
        bm.value_members(long_forecast, [{"age": 70, "amount": 1} | columns], interest=0.03)


def test_an_infinite_pension_is_refused(constant):
    with pytest.raises(bm.ArgumentError, match=r"escalation 0.2 .* infinite"):
        bm.value_members(
            constant, [{"age": 70, "amount": 1, "escalation": 0.2}], interest=0.03, basis="period"
        )


@pytest.mark.parametrize("frequency", [1, 12])
@pytest.mark.parametrize("deferral", [0, 2.3])
def test_parts_of_a_year_under_a_constant_force(constant, frequency, deferral):
    terms = {"interest": 0.03, "basis": "period", "frequency": frequency, "deferral": deferral}
    step = np.exp(-FORCE / frequency) * 1.03 ** (-1 / frequency)
    reached = step ** (frequency * deferral) / (1 - step)
    assert bm.annuity(constant, 65, **terms).item() == pytest.approx(reached / frequency)
    cover = reached * -np.expm1(-FORCE / frequency) * 1.03 ** (-1 / frequency)
    assert bm.insurance(constant, 65, **terms).item() == pytest.approx(cover)
    temporary = bm.insurance(constant, 65, term=5, **terms).item()
    assert temporary == pytest.approx(cover * (1 - step ** (5 * frequency)))


@pytest.mark.parametrize("when", [{"year": 2000}, {"cohort": 1940}])
def test_life_expectancy_at_a_fractional_age_is_the_integral_of_survival(rates_from, when):
    def force(age, year):
        return 0.01 * 1.1 ** (np.minimum(age, 110) - 60) * 0.99 ** (year - 2000)

    rates = rates_from(force, range(60, 111), open_age=True)
    middles = 70.25 + (np.arange(60_000) + 0.5) / 1000
    ages = np.minimum(middles // 1, 110)
    hazards = np.r_[0, force(ages, when.get("year", 1940 + ages)).cumsum() / 1000]
    expected = integrate.trapezoid(np.exp(-hazards), dx=0.001)
    years = bm.life_expectancy(rates, [70.25, 70, 115.5], **when)
    assert years.sel(age=70.25).item() == pytest.approx(expected, rel=1e-6)
    assert years.sel(age=70).item() == bm.life_expectancy(rates, 70, **when).item()


def test_a_curve_keeps_its_maturities_in_any_form(constant):
    series = pd.Series(CURVE)
    frame = series.rename_axis("maturity").reset_index(name="rate")
    forms = [series.to_xarray(), {str(k): rate for k, rate in CURVE.items()}, frame]
    prices = [bm.annuity(constant, 65, interest=each, basis="period") for each in (CURVE, *forms)]
    assert len({price.item() for price in prices}) == 1


def test_a_spouse_aged_0_warns_as_a_likely_blank():
    table = bm.read_standard_table(dict.fromkeys(range(121), 0.1), year=2020)
    members = {"age": [70, 70], "amount": [1, 1], "spouse_age": [0, 68]}
    with pytest.warns(bm.DataWarning, match="spouse_age is 0 in 1 of the rows"):
        bm.value_members(table, members, interest=0.03, spouse_share=0.5)


@pytest.mark.parametrize(
    "rates",
    [{"interest": 0.5}, {"interest": {1: 0.1, 10: 0.5}}, {"interest": 0, "escalation": 0.5}],
)
def test_half_a_percent_written_as_a_half_warns(constant, rates):
    with pytest.warns(bm.DataWarning, match="is taken as 50% a year"):
        bm.annuity(constant, 70, term=5, basis="period", **rates)
    with pytest.warns(bm.DataWarning, match="is taken as 50% a year"):
        bm.value_members(constant, [{"age": 70, "amount": 1, "term": 5}], basis="period", **rates)


def test_a_retirement_age_under_deferral_warns(constant):
    members = [{"age": 55, "amount": 1, "deferral": 65}]
    with pytest.warns(bm.DataWarning, match="starts at age 120"):
        bm.value_members(constant, members, interest=0.03, basis="period")
