"""The priors fit the population, and the forecast says where they set its trend."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.models.structural.kernels import Shape

AGES = np.arange(40, 85, 5)


def simulate(level=0.0, slope=-0.018, last=2015, n_years=25, steps=0.0, exposure=1e6):
    rng, years = np.random.default_rng(1), np.arange(last - n_years + 1, last + 1)
    walk = np.cumsum(rng.normal(0, steps, n_years))
    walk = walk * np.linspace(2, 0, len(AGES))[:, None] ** 2
    logs = Shape().level(AGES + 2.0)[:, None] + level + slope * (years - last) + walk - walk[:, -1:]
    people = np.full(logs.shape, exposure)
    deaths = rng.poisson(people * np.exp(logs))
    return bm.MortalityData.from_arrays(deaths, people, ages=AGES, years=years, age_widths=5)


def forecasts(data, **options):
    """With the priors adapted, and without."""
    models = (bm.StructuralGP(adapt_priors=adapt, **options) for adapt in (True, False))
    return [model.fit(data, "ml").forecast(15, n_paths=400, seed=1) for model in models]


def spread(forecast):
    return float(np.log(forecast.death_rates.isel(year=-1)).mean("age").std())


def pace(forecast):
    return float(np.log(forecast.central).diff("year").mean())


def test_a_usual_population_keeps_the_usual_priors():
    adapted, usual = forecasts(simulate())
    xr.testing.assert_equal(adapted.death_rates, usual.death_rates)
    assert not adapted.warnings


@pytest.mark.parametrize(
    "unusual", [{"level": 1.3}, {"level": -4}, {"n_years": 5}, {"steps": 0.05}], ids=str
)
def test_an_unusual_population_gets_wider_intervals_around_a_like_centre(unusual):
    adapted, usual = forecasts(simulate(**unusual))
    assert spread(adapted) > 1.15 * spread(usual)
    assert pace(adapted) == pytest.approx(pace(usual), abs=0.004)


def test_a_short_calm_series_is_less_certain_than_a_long_one():
    short, long = (forecasts(simulate(n_years=n))[0] for n in (5, 25))
    assert spread(short) > 1.15 * spread(long)


def test_unsteadiness_multiplies_new_steps_and_fades():
    fit = bm.StructuralGP(terms=("walk",), long_run_rules=False).fit(simulate(), "ml")

    def steps(unsteadiness):
        changed = replace(fit, constants=fit.constants.assign(unsteadiness=unsteadiness))
        return changed.forecast(30, n_paths=3, seed=1).indices["kappa"].diff("year")

    due = 1 + 2 * 0.95 ** (np.arange(2, 31) - 0.5)
    np.testing.assert_allclose(steps(3.0), due * steps(1.0), atol=1e-12)


def test_the_equations_hold_the_terms_that_the_model_has():
    whole, plain = (bm.StructuralGP(terms=terms).to_latex() for terms in (("walk", "cohort"), ()))
    assert r"w_{x,t} + c_x \gamma_{t-x}" in whole and r"\otimes \mathrm{RW}" in whole
    assert r"\gamma" not in plain and r"\beta_x (t - T)" in plain


def test_the_usual_slope_gives_way_in_another_century():
    adapted, usual = forecasts(simulate(slope=0.0, last=1830, exposure=2e3))
    assert abs(pace(adapted)) < 0.002 < 0.004 < -pace(usual)
    given = forecasts(simulate(slope=0.0, last=1830, exposure=2e3), usual_slope=-0.02)[0]
    assert pace(given) < -0.004


def test_the_users_priors_are_not_adapted():
    prior = bm.Prior("LogNormal", mu=np.log(0.003), sigma=0.01)
    fit = bm.StructuralGP(priors={"drift_broad": prior}).fit(simulate(level=1.3), "ml")
    assert fit.parameters["drift_broad"].item() == pytest.approx(0.003, rel=0.01)
    assert "walk_broad" in fit.constants["adapted"]


def test_a_fit_without_the_newer_constants_forecasts_as_a_steady_one():
    fit = bm.StructuralGP().fit(simulate(level=1.3), "ml")
    older = replace(fit, constants=fit.constants.drop_vars("unsteadiness"))
    steady = replace(fit, constants=fit.constants.assign(unsteadiness=1.0))
    paths = [each.forecast(5, n_paths=9, seed=1).death_rates for each in (older, steady, fit)]
    assert paths[0].equals(paths[1]) and not paths[0].equals(paths[2])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"slope": 0.02, "steps": 0.03}, "usual slope, and not the data.*were rising"),
        ({"slope": 0.0, "last": 1880}, "modern times, and the data are of 1856-1880"),
        ({"n_years": 5, "exposure": 300.0}, "the data tell it only to within"),
    ],
)
def test_the_forecast_says_where_the_prior_sets_its_trend(options, words):
    fit = bm.recommended().fit(simulate(**options), "ml")
    with pytest.warns(bm.ForecastWarning, match=words):
        fit.forecast(20, n_paths=50, seed=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Hierarchical")
def test_a_break_that_a_large_pool_shares_is_not_read_as_a_trend():
    nation = simulate(n_years=12, exposure=3e4)
    expected = nation.deaths.to_numpy().astype(float)
    expected[-1, -4:] *= 2
    rng = np.random.default_rng(1)
    pool = bm.combine({f"area {n}": nation.with_deaths(rng.poisson(expected)) for n in range(25)})
    fit = bm.StructuralGP().fit(pool, "ml")
    # The pool takes its total's amplitudes before their roughness has widened any prior.
    alone = bm.StructuralGP(adapt_priors=False).fit(pool.total(), "ml")
    assert "bm.Hierarchical" in fit.diagnostics.notes[0]
    common, total = fit.parameters["common_slope_local"], alone.parameters["slope_local"]
    assert common.item() == pytest.approx(np.sqrt(2) * total.item(), rel=0.2)
    assert float(abs(fit.parameters["slope"]).max()) < 0.03
