"""Instalments, escalation, guarantees, fractional ages and second lives."""

import numpy as np
import pytest
import xarray as xr

import bayesmort as bm

FORCE, SPOUSE_FORCE, INTEREST = 0.05, 0.03, 0.04
V = 1 / (1 + INTEREST)
TERMS = {"year": 2000, "interest": INTEREST}


def level(force, frequency=1):
    """The closed form of a life annuity-due."""
    return 1 / (frequency * (1 - (V * np.exp(-force)) ** (1 / frequency)))


def certain(years, frequency):
    return (1 - V**years) / (frequency * (1 - V ** (1 / frequency)))


@pytest.fixture(scope="module")
def constant(rates_from):
    return rates_from(lambda age, year: FORCE, range(50, 100), open_age=True)


@pytest.fixture(scope="module")
def lower(rates_from):
    return rates_from(lambda age, year: SPOUSE_FORCE, range(40, 90))


R = V * np.exp(-FORCE)
FIRST_YEAR = level(FORCE, 12) * (1 - R)


@pytest.mark.parametrize("age", [65, 65.37, 104.5])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"frequency": 12}, level(FORCE, 12)),
        ({"frequency": 4, "timing": "immediate"}, level(FORCE, 4) - 1 / 4),
        ({"frequency": 12, "deferral": 7, "term": 10}, R**7 * (1 - R**10) * level(FORCE, 12)),
        ({"escalation": 0.02}, 1 / (1 - 1.02 * R)),
        ({"escalation": 0.02, "frequency": 12, "deferral": 5}, R**5 * FIRST_YEAR / (1 - 1.02 * R)),
        ({"guarantee": 10}, certain(10, 1) + R**10 * level(FORCE)),
        ({"guarantee": 80, "frequency": 4}, certain(80, 4) + R**80 * level(FORCE, 4)),
        (
            {"guarantee": 5, "deferral": 3, "frequency": 12, "timing": "immediate"},
            R**3 * (V ** (1 / 12) * certain(5, 12) + R**5 * (level(FORCE, 12) - 1 / 12)),
        ),
        ({"guarantee": 10, "term": 10}, certain(10, 1)),
    ],
)
@pytest.mark.filterwarnings("ignore:A guarantee of 80")
def test_one_life_under_constant_mortality(constant, age, options, expected):
    assert bm.annuity(constant, age, **TERMS, **options).item() == pytest.approx(expected, rel=1e-8)


JOINT = FORCE + SPOUSE_FORCE


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"status": "joint"}, level(JOINT, 12)),
        ({}, level(FORCE, 12) + level(SPOUSE_FORCE, 12) - level(JOINT, 12)),
        (
            {"spouse_share": 0.6},
            level(FORCE, 12) + 0.6 * (level(SPOUSE_FORCE, 12) - level(JOINT, 12)),
        ),
        (
            {"status": "joint", "guarantee": 5},
            certain(5, 12) + V**5 * np.exp(-5 * JOINT) * level(JOINT, 12),
        ),
        (
            {"spouse_share": 0.5, "guarantee": 5},
            certain(5, 12)
            + R**5 * level(FORCE, 12)
            + 0.5 * V**5 * np.exp(-5 * SPOUSE_FORCE) * level(SPOUSE_FORCE, 12)
            - 0.5 * V**5 * np.exp(-5 * JOINT) * level(JOINT, 12),
        ),
    ],
)
def test_two_lives_under_constant_mortality(constant, lower, options, expected):
    spouse = {"spouse_age": 45.5, "spouse_source": lower}
    price = bm.annuity(constant, 65, **TERMS, frequency=12, **spouse, **options)
    assert price.item() == pytest.approx(expected, rel=1e-8)


def test_last_survivor_is_the_two_singles_less_the_joint_life(long_forecast):
    terms = {"interest": {1: 0.01, 20: 0.03}, "frequency": 4, "escalation": 0.02}
    ages, others = [65, 71.5], [62.25, 80]
    singles = [bm.annuity(long_forecast, each, **terms).to_numpy() for each in (ages, others)]
    joint = bm.annuity(long_forecast, ages, spouse_age=others, status="joint", **terms)
    last = bm.annuity(long_forecast, ages, spouse_age=others, **terms)
    np.testing.assert_allclose(last, sum(singles) - joint, rtol=1e-12)
    assert last.dims == ("chain", "draw", "age") and "on the same rates" in last.assumptions


def test_two_lives_against_a_sum_over_payments(rates_from):
    def force(age, year):
        return 0.01 * np.exp(0.1 * (age - 65) - 0.02 * (year - 2000))

    def alive(age, time):
        years = np.arange(30)
        share, whole = age % 1, age // 1 + years
        mean = (1 - share) * force(whole, 2000 + years) + share * force(whole + 1, 2000 + years)
        return np.exp(-mean @ np.clip(time - years, 0, 1))

    expected = 0
    for payment in range(80):
        time = 2 + (payment + 1) / 4
        first = alive(70.25, 2 if payment < 20 else time)
        chance = first + 0.5 * (1 - first) * alive(66.75, time)
        expected += chance * 1.03 ** (payment // 4) / 4 * V**time
    options = {"deferral": 2, "term": 20, "guarantee": 5, "timing": "immediate", "frequency": 4}
    spouse = {"spouse_age": 66.75, "spouse_share": 0.5}
    rates = rates_from(force, range(60, 110))
    price = bm.annuity(rates, 70.25, **TERMS, escalation=0.03, **options, **spouse)
    assert price.item() == pytest.approx(expected, rel=1e-12)


def test_a_fractional_age_crosses_the_cells_of_its_diagonal(long_forecast):
    rates = long_forecast.death_rates
    cells = [(70, 2013, 0.75), (71, 2013, 0.25), (71, 2014, 0.75), (72, 2014, 0.25)]
    hazard = sum(time * rates.sel(age=age, year=year, drop=True) for age, year, time in cells)
    price = bm.pure_endowment(long_forecast, 70.25, interest=0, term=2)
    np.testing.assert_allclose(price, np.exp(-hazard), rtol=1e-12)
    terms = {"source": long_forecast, "age": [70.25, 80], "interest": INTEREST}
    xr.testing.assert_allclose(bm.insurance(**terms), 1 - INTEREST * V * bm.annuity(**terms))


def test_a_table_pairs_with_every_path(long_forecast, lower):
    terms = {"year": 2013, "interest": INTEREST, "status": "joint"}
    one_way = bm.annuity(long_forecast, 70, spouse_age=50, spouse_source=lower, **terms)
    other_way = bm.annuity(lower, 50, spouse_age=70, spouse_source=long_forecast, **terms)
    assert other_way.dims == ("chain", "draw")
    np.testing.assert_allclose(one_way, other_way, rtol=1e-12)
    with pytest.raises(bm.ArgumentError, match="same n_paths"):
        fewer = long_forecast.death_rates.isel(draw=slice(10))
        bm.annuity(long_forecast, 70, spouse_age=70, spouse_source=fewer, **terms)


def test_a_short_forecast_is_refused_with_the_horizon_of_the_younger_life(pension_data):
    forecast = bm.LeeCarter().fit(pension_data, "ml").forecast(5, n_paths=2)
    with pytest.raises(bm.ArgumentError, match=r"forecast\(59\)"):
        bm.annuity(forecast, 70, spouse_age=62.5, interest=INTEREST)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency": 0}, "frequency"),
        ({"frequency": "monthly"}, "frequency"),
        ({"frequency": 10**6}, "at most 365"),
        ({"escalation": 2}, "such as 0.02"),
        ({"escalation": 0.2}, "escalation 0.2 .* infinite"),
        ({"guarantee": 11, "term": 10}, "at most the term"),
        ({"guarantee": 2.5}, "whole number"),
        ({"age": np.nan}, "age must be a number"),
        ({"age": (65.5, 70)}, "whole number"),
        ({"spouse_share": 0.5}, "needs spouse_age"),
        ({"spouse_age": 62, "spouse_share": 50}, "from 0 to 1"),
        ({"spouse_age": 62, "spouse_share": 0.5, "status": "joint"}, "first death"),
        ({"spouse_age": 30}, "spouse_age must lie between 50"),
        ({"spouse_age": [60, 61]}, "one for each age"),
        ({"spouse_age": 60, "spouse_source": "women"}, "spouse_source"),
    ],
)
def test_refusals(constant, options, message):
    with pytest.raises(bm.ArgumentError, match=message):
        bm.annuity(constant, **{"age": 65} | TERMS | options)
