import numpy as np
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.models.structural.amplitudes import _on_log_scale

AGES, YEARS = np.arange(60, 85), np.arange(1995, 2023)


def true_rates(years=YEARS, slope=-0.018):
    return np.exp(-4.8 + 0.1 * (AGES[:, None] - 60) + slope * (years - 2022))


def simulate(exposure, seed, rates=None):
    rates = true_rates() if rates is None else rates
    deaths = np.random.default_rng(seed).poisson(exposure * rates)
    return bm.MortalityData.from_arrays(
        deaths, np.full(rates.shape, float(exposure)), ages=AGES, years=YEARS
    )


def shocked(years, size=0.15):
    return true_rates() * np.exp(size * np.isin(YEARS, years))


def log_error(rates, truth):
    return np.log(np.asarray(rates) / truth)


@pytest.fixture(scope="module")
def pool():
    sexes = {sex: bm.load_denmark(sex) for sex in ("female", "male")}
    return bm.combine(sexes).select(ages=(70, 79), years=(1998, 2012))


def test_mostly_empty_cells_are_fitted_without_bias():
    errors, covered = [], []
    for seed in range(20):
        data = simulate(15, seed)
        assert (data.deaths == 0).mean() > 0.5
        fit = bm.StructuralGP().fit(data, "ml")
        errors.append(log_error(fit.central, true_rates()).mean())
        lower, upper = fit.forecast(1, n_paths=200, seed=seed).interval(0.9).to_numpy()
        truth = true_rates(np.array([2023]))
        covered.append(((lower < truth) & (truth < upper)).mean())
    # The mean has a standard error of 0.012; log((D + 1/2) / E) would be off by 0.6.
    assert abs(np.mean(errors)) < 0.03
    assert np.mean(covered) > 0.85


def test_an_age_without_deaths_or_data_takes_its_neighbours_level():
    data = simulate(60, 1)
    deaths = data.deaths.to_numpy().copy()
    deaths[3] = 0
    data = data.with_deaths(deaths).with_weights(data.deaths["age"] != 70)
    fit = bm.StructuralGP().fit(data, "ml")
    assert np.abs(log_error(fit.central, true_rates())[[3, 10]]).max() < 0.4


def test_a_large_population_keeps_a_trend_far_from_the_usual_one():
    fit = bm.StructuralGP().fit(simulate(1e6, 1, true_rates(slope=0.0)), "ml")
    assert np.abs(log_error(fit.central, true_rates(slope=0.0))).max() < 0.01
    # The usual rate would give a fall of 0.15.
    assert abs(log_error(fit.forecast(10).central[:, -1:], true_rates(2022)).mean()) < 0.05


@pytest.mark.parametrize("years", [(2020, 2021, 2022), (2008,)])
@pytest.mark.parametrize("marked", [True, False])
def test_shocks_move_neither_trend_nor_jump_off(years, marked):
    # The simulated shock ends with its last year.
    model = bm.StructuralGP(shocks=years if marked else "auto", shock_fade=0, shock_lasting=0)
    fit = model.fit(simulate(1e5, 1, shocked(years)), "ml")
    assert tuple(fit.parameters["shock_year"]) == years
    sizes = xr.dot(fit.parameters["shock"], fit.constants["beta"], dim="term")
    assert float(sizes.mean()) == pytest.approx(0.15, abs=0.02)
    for jump_off in ("fitted", "actual"):
        forecast = fit.forecast(10, jump_off=jump_off, n_paths=1)
        assert abs(log_error(forecast.central, true_rates(forecast.years)).mean()) < 0.025


def test_an_unmarked_shock_does_move_the_forecast():
    fit = bm.StructuralGP(shocks=()).fit(simulate(1e5, 1, shocked((2020, 2021, 2022))), "ml")
    forecast = fit.forecast(10, n_paths=1)
    assert log_error(forecast.central, true_rates(forecast.years)).mean() > 0.1


@pytest.mark.parametrize("rates", [true_rates(), shocked((2011, 2012), -0.1)])
def test_neither_calm_years_nor_a_fall_are_shocks(rates):
    fit = bm.StructuralGP(shocks="auto").fit(simulate(1e5, 2, rates), "ml")
    assert not fit.constants["shocked"].any()
    assert "shock" not in fit.parameters


def test_future_shocks_repeat_past_ones():
    fit = bm.StructuralGP(shocks="auto").fit(simulate(1e5, 1, shocked((2005, 2014), 0.5)), "ml")
    for shocks, share in ((True, 2 / (len(YEARS) + 50)), (False, 0)):
        forecast = fit.forecast(4, shocks=shocks, seed=1)
        excess = np.log(forecast.death_rates / forecast.central).mean("age")
        assert float((excess > 0.3).mean()) == pytest.approx(share, abs=0.008)


def test_a_small_population_borrows_from_its_pool():
    wander = np.cumsum(np.random.default_rng(0).normal(0, 0.04, len(YEARS)))
    rates = true_rates() * np.exp(wander)
    small = simulate(300, 1, 1.3 * rates)
    others = {f"large {seed}": simulate(1e5, seed, rates) for seed in (2, 3)}
    pooled = bm.StructuralGP().fit(bm.combine({"small": small, **others}), "ml")
    alone = bm.StructuralGP().fit(small, "ml")
    errors = [
        np.sqrt((log_error(central, 1.3 * rates) ** 2).mean())
        for central in (pooled.central.sel(population="small"), alone.central)
    ]
    assert errors[0] < 0.6 * errors[1]


def test_populations_may_cover_different_years(pool):
    male = pool.select(population="male")
    early = bm.combine(
        {"female": pool.select(population="female"), "male": male.select(years=(1998, 2008))}
    )
    fit = bm.StructuralGP().fit(early, "ml")
    filled = fit.central.sel(population="male", year=slice(2009, None))
    assert abs(float(np.log(filled / male.death_rates).mean())) < 0.05


@pytest.mark.parametrize(
    "groups", [{"ages": [0, 1, *range(5, 95, 5)]}, {"ages": 5, "years": 5}, {"years": 5}]
)
def test_grouped_ages_and_years_forecast_like_single_ones(groups):
    data = bm.load_denmark("male").select(years=(1978, 2012))
    grouped = data.regroup(**groups).select(ages=(50, None))
    earlier = grouped.select(years=(None, 2007))
    forecast = bm.StructuralGP().fit(earlier, "ml").forecast(5, seed=1)
    errors = np.log(forecast.central / grouped.death_rates)
    assert errors.size and float(abs(errors).mean()) < 0.07


@pytest.mark.parametrize("ages", [(70, 70), (0, 2), (0, 99)])
def test_any_age_range(ages):
    data = bm.load_denmark("male").select(ages=ages, years=(2001, 2012))
    fit = bm.StructuralGP().fit(data, "ml")
    assert abs(float((fit.central * data.exposure).sum() / data.deaths.sum()) - 1) < 0.01
    assert np.isfinite(fit.forecast(30, n_paths=20, seed=1).death_rates).all()


def test_window_ignores_earlier_years(small_data):
    windowed = bm.StructuralGP(window=12).fit(small_data, "ml")
    cut = bm.StructuralGP().fit(small_data.select(years=(2001, 2012)), "ml")
    xr.testing.assert_equal(windowed.central, cut.central)


def test_a_saved_fit_forecasts_the_same(pool, tmp_path):
    fit = bm.StructuralGP(shocks=(2003,)).fit(pool, "ml")
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    before, after = (each.forecast(5, n_paths=50, seed=1).death_rates for each in (fit, loaded))
    xr.testing.assert_allclose(before, after)


def test_a_bootstrap_refits_the_resampled_deaths(small_data):
    fit = bm.StructuralGP(shocks=(2003,)).fit(small_data, "ml")
    doubled = fit.model._reestimate(small_data.with_deaths(2 * small_data.deaths), fit)
    shift = doubled.parameters["alpha"] - fit.parameters["alpha"]
    np.testing.assert_allclose(shift, np.log(2), atol=0.02)


@pytest.mark.parametrize(
    "prior",
    [
        bm.Prior("LogNormal", mu=-4, sigma=0.5),
        bm.Prior("Beta", alpha=2, beta=50),
        bm.Prior("Exponential", lam=50),
        bm.Prior("Gamma", alpha=2, beta=100),
        bm.Prior("HalfCauchy", beta=0.02),
        bm.Prior("HalfNormal", sigma=0.02),
        bm.Prior("HalfStudentT", nu=4, sigma=0.02),
        bm.Prior("InverseGamma", alpha=3, beta=0.05),
        bm.Prior("TruncatedNormal", mu=0.02, sigma=0.01, lower=0.005, upper=0.05),
        bm.Prior("Uniform", lower=0.005, upper=0.05),
    ],
    ids=lambda prior: prior.distribution,
)
def test_the_classical_fit_uses_the_priors_that_pymc_does(prior):
    import pymc as pm

    values = np.array([0.01, 0.02, 0.04])
    twin = getattr(pm, prior.distribution).dist(**prior.parameters)
    theirs = pm.logp(twin, values).eval(mode="FAST_COMPILE") + np.log(values)
    ours = _on_log_scale(prior)[0](np.log(values))
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), rtol=1e-5)


def test_a_bounded_prior_holds_the_classical_fit(small_data):
    priors = {"noise": bm.Prior("Uniform", lower=0.1, upper=0.2)}
    fit = bm.StructuralGP(priors=priors).fit(small_data, "ml")
    assert fit.parameters["noise"].item() == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("pooled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_laplace_agrees_with_the_classical_fit(pool, pooled):
    data = pool if pooled else pool.select(population="male")
    model = bm.StructuralGP(shocks=(2003,))
    fit, again = (model.fit(data, "laplace", draws=400, seed=1) for _ in range(2))
    xr.testing.assert_equal(fit.parameters, again.parameters)
    ours, classical = (each.forecast(10, seed=1) for each in (fit, model.fit(data, "ml")))
    assert float(abs(np.log(ours.central / classical.central)).max()) < 0.025
    widths = [np.log(each.interval(0.8)).diff("bound").mean() for each in (ours, classical)]
    assert float(widths[0] / widths[1]) == pytest.approx(1.05, abs=0.12)


def test_the_graph_simulates_from_its_prior(small_data):
    import pymc as pm

    graph = bm.StructuralGP().build(small_data)
    drawn = pm.draw(graph["log_rates"], 3, random_seed=1, mode="FAST_COMPILE")
    assert drawn.shape == (3, *small_data.deaths.shape)
    assert np.ptp(drawn, axis=0).min() > 0


@pytest.mark.slow
def test_nuts_converges_and_agrees_with_laplace(small_data):
    fit = bm.StructuralGP().fit(small_data, seed=1, progress=False)
    assert fit.converged
    approximate = bm.StructuralGP().fit(small_data, "laplace", seed=1)
    ours, theirs = (each.forecast(10, seed=1).interval(0.8) for each in (fit, approximate))
    assert float(abs(np.log(ours / theirs)).max()) < 0.025


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "walk"}, "terms must be a tuple"),
        ({"terms": ("wlak",)}, "Did you mean 'walk'"),
        ({"persistence": 1}, "persistence must lie between"),
        ({"cohort_length": 0}, "cohort_length must be from 1"),
        ({"shocks": "yes"}, "shocks must be"),
        ({"window": 3}, "window must be a whole number of at least 4"),
        ({"usual_slope": -2}, "such as -0.02"),
        ({"usual_slope": (-0.02, -0.01)}, "one for each of the ages"),
        ({"slope_persistence": 98}, "slope_persistence must be from 0"),
        ({"rank": 0}, "rank must be"),
        (
            {"terms": (), "priors": {"walk_broad": bm.Prior("HalfNormal", sigma=1)}},
            "name of a prior",
        ),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bm.ArgumentError, match=message):
        bm.StructuralGP(**options)


@pytest.mark.parametrize(
    ("limit", "message"),
    [("counts._MAX_ROUNDS", "did not settle"), ("amplitudes._MAX_STEPS", "stopped short")],
)
def test_an_unfinished_search_warns(limit, message, monkeypatch):
    monkeypatch.setattr(f"bayesmort.models.structural.{limit}", 1)
    data = simulate(15 if "counts" in limit else 1e6, 1)
    with pytest.warns(bm.ConvergenceWarning, match=message):
        assert not bm.StructuralGP().fit(data, "ml").converged


def test_unsuitable_data_are_refused(small_data):
    with pytest.raises(bm.DataError, match="no deaths in 1993-2012"):
        bm.StructuralGP().fit(small_data.with_deaths(0 * small_data.deaths), "ml")
    with pytest.raises(bm.DataError, match="leaves 2 ordinary years"):
        bm.StructuralGP(shocks=range(1995, 2013)).fit(small_data, "ml")
    with pytest.raises(bm.DataError, match="at least 4 years"):
        with_a_gap = small_data.with_weights(~small_data.deaths["year"].isin(range(2003, 2011)))
        bm.StructuralGP(window=10).fit(with_a_gap, "ml")


def test_a_population_without_deaths_is_shrunk_toward_its_pool():
    large = simulate(1e4, 1)
    tiny = simulate(2 / true_rates().sum(), 1)
    pool = bm.combine({"large": large, "tiny": tiny.with_deaths(0 * tiny.deaths)})
    fit = bm.StructuralGP(rank=3).fit(pool, "ml")
    assert fit.converged
    assert -0.8 < log_error(fit.central.sel(population="tiny"), true_rates()).mean() < 0


def test_the_options_spell_out_the_first_version(small_data):
    spelt_out = bm.StructuralGP(
        usual_slope=(-0.04, -0.029, -0.013, -0.015, -0.018, -0.011, 0.0),
        usual_level=False,
        youth_effect=False,
        long_run_rules=False,
        adapt_priors=False,
    )
    fits = (
        model.fit(small_data, "ml", seed=1) for model in (spelt_out, bm.StructuralGP(version=1))
    )
    xr.testing.assert_equal(*(fit.forecast(30, n_paths=5, seed=1).death_rates for fit in fits))


def test_slopes_end_at_the_given_usual_slope_or_hold_for_ever():
    def last_pace(**options):
        fit = bm.StructuralGP(terms=("year",), **options).fit(simulate(1e6, 1), "ml")
        return float(np.log(fit.forecast(300, n_paths=1).central).diff("year")[:, -1].mean())

    assert last_pace(usual_slope=-0.005) == pytest.approx(-0.005, abs=1e-4)
    assert last_pace(usual_slope=-0.005, slope_persistence=1) == pytest.approx(-0.018, abs=1e-3)


def test_a_pool_gives_the_same_fit_in_threads(monkeypatch):
    sexes = {sex: bm.load_denmark(sex).select(ages=(70, 79)) for sex in ("male", "female")}
    model, pool = bm.StructuralGP(window=10), bm.combine(sexes)
    monkeypatch.setattr("bayesmort._support.parallel._FEWEST_FOR_THREADS", 2)
    one, two = (model.fit(pool, "ml", seed=1, cores=cores) for cores in (1, 2))
    assert one.parameters.equals(two.parameters)
