"""Every public model, and the manual's examples, through everything that takes a model."""

import runpy
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from scipy import stats

import bayesmort as bm
from bayesmort.evaluation.held_out import Running, score_held_out

# Short chains on small grids warn, rightly; convergence is tested model by model.
pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.errors.BayesmortWarning")

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
PUBLIC = {name: getattr(bm, name) for name in bm.__all__}
MODELS = {
    name: found
    for name, found in PUBLIC.items()
    if isinstance(found, type)
    and issubclass(found, bm.Model)
    and found not in (bm.Model, bm.Law, bm.Edited)
} | {
    name: runpy.run_path(str(EXAMPLES / file))[name]
    for name, file in (("AgePeriod", "age_period.py"), ("CommonTrend", "common_trend.py"))
}
SETTINGS = {
    "ml": {},
    "laplace": {"draws": 100},
    "nuts": {"draws": 50, "tune": 30, "chains": 2, "cores": 1},
}
POOLED = {
    "CommonAgeEffect", "CommonTrend", "LiLee", "PopulationGroups", "PopulationSearch", "TimeShift",
    "TimeShiftEnsemble",
}  # fmt: skip
NEED_ALL_AGES = {"HeligmanPollard", "Siler"}
# The members of these are fitted one by one, so each has a graph and the whole has none.
WITHOUT_A_GRAPH = {"Ensemble", "Piecewise", "TimeShiftEnsemble"}
WITH_COMPONENTS = {
    "APC", "AgePeriod", "BoothMaindonaldSmith", "CBD", "GAPC", "HatzopoulosSagianou",
    "HyndmanUllah", "LeeCarter", "LeeCarterSVD", "LeeMiller", "M6", "M7", "M8", "Plat",
    "Recommended", "RenshawHaberman", "StructuralGP", "AgeBands", "AgeClusters", "MixedEffectsGP",
    "NearestAges",
}  # fmt: skip
WITH_A_SELECTION = {
    "AgeBands", "AgeClusters", "NearestAges", "PopulationGroups", "PopulationSearch", "TimeShift",
    "TimeShiftEnsemble", "HatzopoulosSagianou",
}  # fmt: skip
# They read the deaths outside the likelihood: Piecewise by a member, and Relative by its reference.
WITHOUT_LOO = {
    "AgeBands",
    "AgeClusters",
    "HatzopoulosSagianou",
    "NearestAges",
    "Piecewise",
    "Relative",
}
SAMPLES = ("chain", "draw")


@cache
def data_for(name):
    if name in NEED_ALL_AGES:
        return bm.load_denmark("male").select(ages=(0, 89), years=(2007, 2012))
    sexes = {sex: bm.load_denmark(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    return bm.combine(sexes) if name in POOLED else sexes["male"]


@cache
def national_fit():
    return bm.LeeCarter().fit(data_for("LeeCarter"), "ml")


def model_for(name, **options):
    if name == "Relative":
        options["reference"] = national_fit()
    return MODELS[name](**options)


def observed_life_expectancy(data):
    """At 65 in 2012, by population, from the data's own rates."""
    return bm.life_expectancy(data, age=65, year=2012).squeeze()


def males(result):
    return result.select(population="male") if result.data.populations else result


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def classical(name):
    return model_for(name).fit(data_for(name), "ml", seed=1)


@pytest.fixture(
    scope="module",
    params=["ml", *(pytest.param(m, marks=pytest.mark.slow) for m in ("laplace", "nuts"))],
)
def fit(name, request):
    if request.param == "ml":
        return request.getfixturevalue("classical")
    return model_for(name).fit(data_for(name), request.param, seed=1, **SETTINGS[request.param])


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(12, n_paths=100, seed=1)


def test_a_model_describes_itself_and_refuses_unknown_names(name):
    model = model_for(name)
    assert len(str(model).splitlines()) > 1 and model.name in model._repr_html_()
    with pytest.raises(bm.ArgumentError, match="nonsense"):
        model_for(name, nonsense=1)
    with pytest.raises(bm.ArgumentError, match="nonsense"):
        model_for(name, priors={"nonsense": bm.Prior("Normal", mu=0, sigma=1)})


def test_the_graph_is_generative(name):
    if name in WITHOUT_A_GRAPH:
        assert model_for(name).traits.combination
        with pytest.raises(bm.ArgumentError, match="member"):
            model_for(name).build(data_for(name))
        return
    graph = model_for(name).build(data_for(name))
    assert isinstance(graph, pm.Model) and graph.observed_RVs and not graph.potentials
    for simulated in pm.draw(graph.observed_RVs, random_seed=1, mode="FAST_COMPILE"):
        assert np.isfinite(simulated).all() and np.ptp(simulated) > 0


def test_the_fit_follows_the_data(name, fit):
    assert fit.fitted_rates.dims == (*SAMPLES, *fit.data.deaths.dims)
    expected = (fit.central * fit.data.exposure).sum()
    assert float(expected / fit.data.deaths.sum()) == pytest.approx(1, abs=0.1)
    assert name in repr(fit) and len(fit.summary())


def test_the_forecast_continues_the_fit(fit, forecast):
    assert forecast.death_rates.dims == fit.fitted_rates.dims
    assert list(forecast.years) == list(range(2013, 2025))
    lower, upper = forecast.interval(0.9)
    assert ((lower > 0) & (lower < upper) & np.isfinite(upper)).all()
    jump = np.log(forecast.central.isel(year=0) / fit.central.isel(year=-1))
    assert float(abs(jump).median()) < 0.15
    deaths = forecast.predict_deaths(1e5, seed=1).isel(year=0).sum()
    assert float(deaths / forecast.death_rates.isel(year=0).sum()) == pytest.approx(1e5, rel=0.03)
    actual = fit.forecast(1, jump_off="actual", n_paths=100, seed=1).central.isel(year=0)
    assert float(abs(np.log(actual / fit.data.death_rates.isel(year=-1))).median()) < 0.1


def test_it_is_steered_to_a_long_term_rate(classical):
    forecast = classical.forecast(8, n_paths=20, long_term_rate=0.015, convergence_years=5, seed=1)
    falls = 1 - forecast.central.isel(year=-1) / forecast.central.isel(year=-2)
    assert falls.values == pytest.approx(0.015, abs=0.001)
    assert forecast.scale(0.5).central.values == pytest.approx(forecast.central.values / 2)


def test_it_is_compared_on_the_scale_of_deaths(name, fit):
    row = bm.compare({name: fit}).loc[name]
    total = row["log_likelihood" if fit.method == "ml" else "elpd_loo"]
    if fit.method != "ml" and "no LOO" in row.get("note", ""):
        assert name in WITHOUT_LOO and np.isnan(total)
        total = fit.pointwise_log_likelihood.mean(SAMPLES).sum()
    per_cell = total / fit.n_cells
    # No probability is above 1, and Poisson noise alone costs about 4.5 a cell here.
    assert -200 < per_cell < -2


@pytest.mark.slow
def test_a_refit_sees_nothing_of_the_cells_that_are_held_out(name, classical):
    if name == "CommonTrend":
        assert "a refit failed" in bm.compare(classical, folds=2, seed=1)["note"].item()
        return
    model = model_for(name)
    if name == "Relative":
        women = data_for("LiLee").select(population="female")
        model = model.replace(reference=bm.LeeCarter().fit(women, "ml"))
        classical = model.fit(data_for(name), "ml", seed=1)
    data, scored = data_for(name), classical.data.weights
    changed = (data.weights["age"] == 75) & (data.weights["year"] == 2010)
    if not classical.data.populations and data.populations:
        changed = changed & (data.weights["population"] == classical.data.label)
    other = data.with_deaths(data.deaths.where(~changed, 1.2 * data.deaths))
    fold = np.flatnonzero(((scored["age"] - scored["year"]) % 9 == 0).broadcast_like(scored))
    other_fit = model.fit(other, "ml", seed=1)
    before, after = (
        score_held_out(name, fit, [fold], Running(1, 1, None, False)).densities[fold]
        for fit in (classical, other_fit)
    )
    differs = (classical.data.deaths != other_fit.data.deaths).to_numpy().ravel()[fold]
    assert differs.any() and np.isfinite(before).all()
    np.testing.assert_array_equal(before != after, differs)


def test_residuals_have_the_sign_of_the_error(fit):
    residuals, error = bm.residuals(fit), fit.data.death_rates / fit.central - 1
    clear = np.isfinite(error) & (abs(error) > 0.02)
    assert (np.sign(residuals) == np.sign(error)).values[clear.values].all()
    assert float(bm.unexplained_variance(fit).sel(age=75).max()) < 1.5


def test_predictive_checks_run_or_ask_for_a_posterior(fit):
    if fit.method == "ml":
        with pytest.raises(bm.ArgumentError, match="nuts"):
            bm.loo_pit(fit)
        return
    assert 0.2 < float(bm.loo_pit(fit, seed=1).mean()) < 0.8
    table = bm.posterior_predictive_check(fit, n_draws=50, seed=1)
    assert len(table) and (table["lower"] <= table["upper"]).all()


def test_components_explain_the_data_or_are_refused(name, fit):
    if name not in WITH_COMPONENTS:
        with pytest.raises(bm.ArgumentError, match=r"components|one population"):
            bm.explanation_ratio(fit)
        return
    explained = bm.explanation_ratio(fit)["total"].iloc[-1]
    # Together they are all that varies in the fitted rates.
    observed = np.log(fit.data.death_rates)
    left = (observed - np.log(fit.central)).var("year").sum() / observed.var("year").sum()
    assert explained == pytest.approx(1 - float(left), abs=0.02)


def test_a_selection_is_given_or_refused(name, classical):
    if name in WITH_A_SELECTION:
        assert len(bm.selection(classical))
    else:
        with pytest.raises(bm.ArgumentError, match="no selection"):
            bm.selection(classical)


def test_life_tables_and_prices_agree_with_the_data(fit, forecast):
    own = males(forecast)
    remaining = bm.life_table(own, year=2013)["life_expectancy"].sel(age=65).median()
    observed = observed_life_expectancy(own.data)
    assert float(remaining) == pytest.approx(float(observed), abs=2)
    annuity = bm.annuity(own, 65, interest=0.03, term=10)
    # Ten certain payments are worth 8.8, and about one in five Danes of 65 dies within ten years.
    assert 7.2 < float(annuity.median()) < 8.4


def test_it_is_exported_and_saved(fit, forecast, tmp_path):
    table = pd.read_csv(bm.export(forecast, tmp_path / "forecast.csv"), comment="#")
    assert table["central"].values == pytest.approx(forecast.central.values.ravel(), rel=1e-3)
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model and loaded.converged == fit.converged
    assert loaded.forecast(12, n_paths=100, seed=1).death_rates.equals(forecast.death_rates)


def test_a_bootstrap_scatters_around_the_fit(classical):
    refits = bm.bootstrap(classical, 3, seed=1, cores=1)
    departures = abs(np.log(refits.fitted_rates / classical.central))
    assert 0 < float(departures.median()) < 0.06


def test_a_backtest_scores_it(name):
    result = bm.backtest(
        {name: model_for(name)}, data_for(name), origins=[2010], horizon=2, method="ml",
        n_paths=50, seed=1, cores=1,
    )  # fmt: skip
    assert not result.fits["failed"].any()
    assert 0.01 < result.scores()["rmse"].max() < 0.6


@pytest.mark.slow
def test_it_is_plotted(name, classical):
    forecast = classical.forecast(5, n_paths=50, seed=1)
    figures = [bm.plots.fan_chart(forecast), bm.plots.parameters(classical)]
    if name in WITH_COMPONENTS:
        figures.append(bm.plots.components(classical))
    for figure in figures:
        assert figure.axes and any(axes.has_data() for axes in figure.axes)
    plt.close("all")


@pytest.mark.slow
def test_the_report_takes_it(name, tmp_path):
    models = {name: model_for(name)}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The report goes without")
        page = bm.report(data_for(name), tmp_path, models=models, method="ml", horizon=3)
    assert f"from the model {name}" in page.read_text(encoding="utf-8")
    (table,) = (pd.read_csv(path) for path in tmp_path.glob("tables/forecast*.csv"))
    assert table["central"].between(1e-5, 0.5).all()


def test_models_serve_as_keys():
    names = {model_for(name): name for name in MODELS}
    assert [names[model_for(name)] for name in MODELS] == list(MODELS)
    priors = {
        "alpha": bm.Prior("Normal", mu=0, sigma=1),
        "drift": bm.Prior("Normal", mu=0, sigma=2),
    }
    reordered = dict(reversed(priors.items()))
    assert len({MODELS["AgePeriod"](priors=each) for each in (priors, reordered, {})}) == 2


def test_a_users_model_declares_its_likelihood(small_data):
    @dataclass(frozen=True, kw_only=True)
    class Noisy(MODELS["AgePeriod"]):
        likelihood: str = "negative_binomial"
        known: tuple[tuple[str, float], ...] = (("dispersion", 0.04),)

        def _estimate(self, data, constants):
            estimate = super()._estimate(data, constants)
            return replace(estimate, parameters=estimate.parameters.assign(dict(self.known)))

    fit = Noisy().fit(small_data, "ml")
    share = 25 / (25 + fit.central * small_data.exposure)
    assert fit.log_likelihood == pytest.approx(
        stats.nbinom.logpmf(small_data.deaths, 25, share).sum()
    )
    forecast = fit.forecast(1, seed=1)
    ratios = forecast.predict_deaths(1e8, seed=1) / (1e8 * forecast.death_rates)
    assert float(ratios.var()) == pytest.approx(0.04, rel=0.05)
    for model, words in (
        (Noisy(known=()), "dispersion"),
        (Noisy(likelihood="gaussian"), "noise"),
        (Noisy(likelihood="normal"), "one of"),
    ):
        with pytest.raises(bm.ArgumentError, match=words):
            model.fit(small_data, "ml").forecast(1)


def test_the_gaussian_example_takes_rates_alone_and_offers_its_index():
    pool = data_for("CommonTrend")
    rates = bm.MortalityData.from_xarray(pool.death_rates.to_dataset())
    forecasts = [model_for("CommonTrend").fit(d, "ml").forecast(5, seed=1) for d in (pool, rates)]
    assert forecasts[1].central.values == pytest.approx(forecasts[0].central.values)
    steps = np.log(forecasts[1].death_rates).diff("year") - forecasts[1].indices["kappa"].diff(
        "year"
    )
    assert float(abs(steps).max()) < 1e-12


@pytest.mark.parametrize(
    ("hook", "use"),
    [
        ("_describe", lambda model, data: str(model)),
        ("_estimate", lambda model, data: model.fit(data, "ml")),
        ("_define", lambda model, data: model.build(data)),
        ("_fitted_rates", lambda model, data: model.fit(data, "ml").central),
        ("_project", lambda model, data: model.fit(data, "ml").forecast(1)),
    ],
)
def test_a_subclass_that_lacks_a_hook_is_told_which(hook, use, small_data):
    lacking = type("Lacking", (MODELS["AgePeriod"],), {hook: getattr(bm.Model, hook)})
    with pytest.raises(bm.BayesmortError, match=f"Lacking lacks the method {hook}"):
        use(lacking(), small_data)


def test_a_users_own_option_named_shocks_is_left_alone(small_data):
    @dataclass(frozen=True, kw_only=True)
    class Own(MODELS["AgePeriod"]):
        shocks: str = "whatever the user means"

    plain = model_for("AgePeriod").fit(small_data, "ml")
    assert Own().fit(small_data, "ml").central.equals(plain.central)


def test_undeclared_components_are_read_as_in_the_first_release(small_data):
    class Named(MODELS["AgePeriod"]):
        _components = bm.Model._components

        def _prepare(self, data):
            return xr.Dataset({"beta": ("age", np.ones(len(data.ages)))}, {"age": data.ages})

    with pytest.warns(bm.ModelWarning, match="declares no components"):
        found = bm.explanation_ratio(Named().fit(small_data, "ml"))
    declared = bm.explanation_ratio(model_for("AgePeriod").fit(small_data, "ml"))
    assert found.values == pytest.approx(declared.values)
