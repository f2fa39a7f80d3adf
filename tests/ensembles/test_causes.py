"""Forecasts of causes of death by `recommended()`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.ensembles.causes import reconciled

AGES, YEARS = np.arange(50, 85, 5), np.arange(2003, 2018)
EXPOSURE = 2e6 * np.exp(-0.03 * (AGES[:, None] - 50) + 0.01 * (YEARS - 2003))
# The rate at age 50 in 2017, and its yearly change.
CAUSES = {"heart": (8e-4, -0.035), "dementia": (5e-5, 0.05), "rare": (1e-7, 0.0)}


def simulate(level, slope, seed):
    rates = level * np.exp(0.09 * (AGES[:, None] - 50) + slope * (YEARS - 2017))
    deaths = np.random.default_rng(seed).poisson(rates * EXPOSURE)
    deaths[:3] *= level > 1e-6
    return bm.MortalityData.from_arrays(deaths, EXPOSURE, ages=AGES, years=YEARS, age_widths=5)


@pytest.fixture(scope="module")
def parts():
    return {name: simulate(*law, seed) for seed, (name, law) in enumerate(CAUSES.items())}


@pytest.fixture(scope="module")
def fit(parts):
    return bm.recommended().fit(bm.combine(parts, causes="cause"), "ml", seed=1)


def test_on_every_path_the_causes_add_up_to_the_forecast_of_all_causes(fit):
    alone = bm.recommended().fit(fit.data.total(), "ml")
    ours, theirs = (
        each.forecast(40, n_paths=50, seed=np.random.default_rng(1)) for each in (fit, alone)
    )
    np.testing.assert_allclose(ours.total().death_rates, theirs.death_rates, rtol=1e-10)
    np.testing.assert_allclose(ours.central.sum("population"), theirs.central, rtol=1e-10)


def test_each_cause_keeps_its_own_trend(fit):
    central = fit.forecast(10, n_paths=1).central
    pace = np.log(central.sel(age=70)).diff("year").mean("year")
    assert float(pace.sel(population="heart")) == pytest.approx(-0.035, abs=0.01)
    assert float(pace.sel(population="dementia")) == pytest.approx(0.05, abs=0.015)
    alone = fit.members["rare"].forecast(10, n_paths=1).central
    np.testing.assert_allclose(central.sel(population="rare"), alone, rtol=0.01)


def test_a_rare_cause_is_not_drawn_up_to_the_usual_level(fit, parts):
    expected = fit.central.sel(population="rare") * EXPOSURE
    assert float(expected.sum() / parts["rare"].deaths.sum()) == pytest.approx(1, abs=0.1)
    assert float(expected[:2].sum()) < 5


def test_small_gaps_are_shared_as_by_conditioning_normal_rates():
    rates, variance = np.array([[0.6, 0.3, 0.1]]), np.array([0.01, 0.09, 0.04])
    moved = reconciled(rates, np.array([[1.001]]), variance) - rates
    of_rates = variance * rates**2
    np.testing.assert_allclose(moved, 0.001 * of_rates / of_rates.sum(), rtol=0.01)


def test_a_cause_that_runs_away_gives_way_itself():
    rates = reconciled(np.array([[0.5, 0.3, 5.0]]), np.ones((1, 1)), np.array([0.01, 0.01, 0.5]))
    np.testing.assert_allclose(rates, [[0.5, 0.3, 0.2]], atol=0.04)


@pytest.mark.slow
def test_a_saved_fit_of_causes_forecasts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    before, after = (
        each.forecast(5, n_paths=20, seed=1) for each in (fit, bm.load(tmp_path / "fit.nc"))
    )
    xr.testing.assert_equal(before.death_rates, after.death_rates)
    assert before.warnings == after.warnings


def test_densities_and_noise_are_those_of_each_cause(fit):
    heart = fit.members["heart"]
    members = [member for name, member in fit.members.items() if name != "all causes"]
    assert fit.log_likelihood == pytest.approx(sum(each.log_likelihood for each in members))
    np.testing.assert_allclose(bm.residuals(fit).sel(population="heart"), bm.residuals(heart))


def test_causes_that_are_not_named_as_such_are_still_kept_apart(fit, parts):
    with pytest.warns(bm.ModelWarning, match="fitted as causes of death"):
        unnamed = bm.recommended().fit(bm.combine(parts), "ml")
    ours, alone = (
        each.forecast(30, n_paths=1).central for each in (unnamed, fit.members["dementia"])
    )
    np.testing.assert_allclose(ours.sel(population="dementia"), alone)
    for data in (fit.data, bm.combine(parts)):
        with pytest.warns(bm.ModelWarning, match="pulls their trends together"):
            bm.StructuralGP(terms=("year",), rank=2).fit(data, "ml")


@pytest.mark.slow
def test_each_sex_has_its_own_total_and_may_lack_a_cause(parts):
    heart, dementia = parts["heart"], parts["dementia"]
    pool = {
        "heart f": simulate(5e-4, -0.03, 9),
        "prostate m": dementia,
        "heart m": heart,
        "prostate f": dementia.with_deaths(0 * dementia.deaths),
    }
    labels = pd.DataFrame([name.split() for name in pool], columns=["cause", "sex"])
    data = bm.combine(pool).with_strata(labels, causes="cause").select(ages=(65, 84))
    with pytest.warns(bm.ModelWarning, match="no deaths of 'prostate f'"):
        fit = bm.recommended().fit(data, "ml")
    forecast, whole = (each.forecast(5, n_paths=9) for each in (fit, fit.members["all causes"]))
    np.testing.assert_allclose(forecast.total(by="sex").central, whole.central)
    deaths = forecast.predict_deaths(1e6, seed=1).mean(("chain", "draw", "age", "year"))
    assert (
        float(deaths.sel(population="prostate f")) < 0.2 < 100 < deaths.sel(population="prostate m")
    )


def test_a_total_among_the_causes_is_refused(parts):
    data = bm.combine({"All causes": parts["heart"], "rare": parts["rare"]}, causes="cause")
    with pytest.raises(bm.DataError, match="every death twice"):
        bm.recommended().fit(data, "ml")


@pytest.mark.slow
def test_a_bayesian_fit_of_causes_adds_up_too(parts):
    data = bm.combine(parts, causes="cause")
    fit = bm.recommended().fit(data, "laplace", draws=200, seed=1)
    ours, whole = (
        each.forecast(10, seed=np.random.default_rng(1))
        for each in (fit, fit.members["all causes"])
    )
    np.testing.assert_allclose(ours.total().death_rates, whole.death_rates, rtol=1e-10)
    np.testing.assert_allclose(ours.central.sum("population"), whole.central, rtol=0.03)
