"""Traces, other samplers, the prior, sensitivity, and what `idata` does with gaps."""

import pickle
import zipfile
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from matplotlib import pyplot as plt

import bayesmort as bm
from bayesmort.inference.checks.sensitivity import power_scaling

MODEL = bm.LeeCarter(likelihood="negative_binomial")


@pytest.fixture(scope="module")
def fit(small_data):
    return MODEL.fit(small_data, "laplace", chains=2, draws=500, seed=1)


@pytest.fixture(scope="module")
def draws(fit):
    """Independent draws, which stand in for a sampler's."""
    return xr.Dataset(fit.idata["posterior"].data_vars).copy(deep=True)


@pytest.fixture(scope="module")
def short_run(small_data):
    with pytest.warns(bm.ConvergenceWarning):
        return MODEL.fit(small_data, draws=20, tune=30, chains=2, seed=1)


def without_auxiliary(fit):
    """As a fit of format 1 loads."""
    return replace(fit, _groups={})


def test_idata_computes_its_large_groups_only_when_they_are_read(fit):
    fresh = replace(fit)
    idata = fresh.idata.copy()
    assert "fitted_rates" not in vars(fresh) and "pointwise_log_likelihood" not in vars(fresh)
    predicted = pickle.loads(pickle.dumps(idata))["posterior_predictive"]["deaths"]
    assert predicted.dims[2:] == idata["observed_data"]["deaths"].dims
    np.testing.assert_array_equal(predicted, idata["posterior_predictive"]["deaths"])
    np.testing.assert_array_equal(idata["log_likelihood"]["deaths"], fit.pointwise_log_likelihood)


def test_a_forecast_goes_to_arviz_as_predictions(fit):
    forecast = fit.forecast(2, seed=1)
    table = az.summary(forecast.idata, group="predictions", kind="stats", round_to=9)
    means = forecast.death_rates.mean(("chain", "draw"))
    np.testing.assert_allclose(table["mean"], means.to_numpy().ravel(), rtol=1e-5)


def test_sampler_statistics_have_the_names_that_arviz_reads(short_run):
    names = {"lp", "tree_depth", "reached_max_treedepth", "acceptance_rate", "energy", "diverging"}
    assert names <= set(short_run.idata["sample_stats"].data_vars)


@pytest.mark.parametrize(
    "model",
    [MODEL, bm.APC(), pytest.param(bm.PSplines(), marks=pytest.mark.slow)],
    ids=lambda model: model.name,
)
@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_auxiliary_variables_are_worked_back_where_a_fit_lacks_them(model, small_data):
    fit = model.fit(small_data, "laplace", draws=20, seed=1)
    recovered = without_auxiliary(fit).idata["posterior"]
    assert len(recovered.data_vars) > len(fit.parameters.data_vars)
    for name, values in fit.idata["posterior"].data_vars.items():
        np.testing.assert_allclose(recovered[name], values, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Gompertz", "LeeCarterSVD", "M7", "Plat", "RenshawHaberman"])
def test_pymc_predicts_from_a_file_of_format_1_and_not_from_the_prior(name, tmp_path):
    archive = Path(__file__).parents[1] / "results" / "saved" / "format-1-pymc-6.zip"
    with zipfile.ZipFile(archive) as files:
        fit = bm.load(files.extract(f"{name}-laplace.nc", tmp_path))
    graph = fit.model.build(fit.data)
    assert all(fit.idata["posterior"][v.name].notnull().all() for v in graph.free_RVs)
    assert "log_prior" not in fit.idata
    simulated = pm.sample_posterior_predictive(
        fit.idata, graph, random_seed=1, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )["posterior_predictive"]
    rates = (
        np.exp(simulated.log_m) if "log_m" in simulated else simulated.deaths / fit.data.exposure
    )
    assert float(np.log(rates / fit.fitted_rates).std()) < 0.12


def test_idata_does_without_a_graph_that_cannot_be_built(fit, monkeypatch):
    monkeypatch.setattr(bm.LeeCarter, "_define", lambda *arguments: 1 / 0)
    with pytest.warns(bm.ModelWarning, match="do not pass it to PyMC"):
        assert "log_likelihood" in replace(fit).idata


def test_what_cannot_be_worked_back_is_nan_and_never_from_the_prior(fit):
    older = without_auxiliary(replace(fit, parameters=fit.parameters.drop_vars("kappa_sigma")))
    with pytest.warns(bm.ModelWarning, match="no draws of kappa_scaled_sigma_"):
        idata = older.idata
    assert idata["posterior"]["kappa_scaled_sigma_"].isnull().all() and "log_prior" not in idata


def test_a_trace_gives_the_fit_that_it_came_from(short_run, small_data):
    with pytest.warns(bm.ConvergenceWarning):
        again = MODEL.fit_from(small_data, short_run.idata)
    xr.testing.assert_equal(again.parameters, short_run.parameters)
    assert again.diagnostics == short_run.diagnostics
    # Its recorded log-density shows that the graph was the model's own.
    assert "log_prior" in again.idata


def test_a_trace_is_checked_and_its_deterministics_are_filled_in(draws, fit, small_data):
    free = draws.drop_vars(["beta", "kappa"])
    sound = MODEL.fit_from(small_data, free)
    assert sound.converged and sound.diagnostics.n_divergences is None
    xr.testing.assert_allclose(sound.fitted_rates, fit.fitted_rates)
    with pytest.warns(bm.ConvergenceWarning, match="alpha"):
        assert not MODEL.fit_from(small_data, free.assign(alpha=free.alpha + free.chain)).converged


def test_a_fit_made_by_hand_is_checked(fit):
    apart = fit.parameters.assign(alpha=fit.parameters["alpha"] + fit.parameters["chain"])
    assert bm.Fit(MODEL, fit.data, "nuts", fit.parameters, fit.constants).converged
    assert not bm.Fit(MODEL, fit.data, "nuts", apart, fit.constants).converged


def test_a_fixed_variable_reaches_the_forecast(draws, small_data, tmp_path):
    graph = pm.do(MODEL.build(small_data), {"kappa_scaled_drift_": np.zeros(1)})
    trace = draws.drop_vars(["kappa_scaled_drift_", "kappa_drift"])
    with pytest.raises(bm.ArgumentError, match=r"lacks kappa_drift.*graph="):
        MODEL.fit_from(small_data, trace)
    fit = MODEL.fit_from(small_data, trace, graph=graph)
    change = np.log(fit.forecast(10, seed=1).central.isel(year=-1) / fit.central.isel(year=-1))
    assert abs(float(change.mean())) < 0.02
    fit.save(tmp_path / "fit.nc")
    priors = bm.load(tmp_path / "fit.nc").idata["log_prior"]
    assert "alpha" in priors and "kappa_scaled_drift_" not in priors


def test_a_term_that_the_model_cannot_follow_is_reported(draws, small_data):
    with MODEL.build(small_data) as graph:
        extra = pm.Normal("extra")
    graph = pm.do(graph, {"exposure": small_data.exposure.to_numpy() * pm.math.exp(extra)})
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 500))
    trace = draws.assign(extra=(("chain", "draw"), noise))
    with pytest.warns(bm.ModelWarning, match="likelihood is not the model's"):
        MODEL.fit_from(small_data, trace, graph=graph)
    with pytest.warns(bm.ModelWarning, match="holds extra"):
        unknown = MODEL.fit_from(small_data, trace)
    assert "extra" in unknown.summary().index
    with pytest.raises(bm.ArgumentError, match="graph="):
        bm.prior_sensitivity(unknown)


def test_traces_of_other_things_are_refused(draws, fit, small_data):
    women = bm.load_denmark("female").select(ages=(70, 79), years=(1993, 2012))
    for call, words in [
        (lambda: MODEL.fit_from(women, fit.idata), "other exposure"),
        (lambda: MODEL.fit_from(small_data.select(ages=(70, 78)), draws), "another shape"),
        (lambda: MODEL.fit_from(small_data, fit), "what pm.sample returns"),
        (lambda: MODEL.fit_from(small_data, draws.isel(draw=[0])), "at least 8"),
        (lambda: MODEL.fit_from(small_data, draws, graph=MODEL), "pm.Model"),
        (lambda: bm.CBD().fit_from(small_data, draws.drop_vars("kappa")), "lacks|another shape"),
        (lambda: bm.Piecewise().fit_from(small_data, draws), "no single graph"),
        (lambda: MODEL.fit(small_data, sampler="stan"), "sampler must be one of"),
        (lambda: MODEL.fit(small_data, "ml", sampler="pymc"), "Leave one of them out"),
        (lambda: MODEL.fit(small_data, init="adapt_diag"), "no argument 'init'"),
    ]:
        with pytest.raises(bm.BayesmortError, match=words):
            call()


@pytest.mark.filterwarnings("ignore::bayesmort.errors.ConvergenceWarning")
def test_pm_sample_runs_in_place_of_the_engine_with_its_own_arguments(small_data):
    seen = []
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fit = MODEL.fit(
            small_data.select(ages=(70, 73), years=(2007, 2012)),
            sampler="pymc",
            draws=10,
            tune=20,
            chains=1,
            seed=1,
            init="adapt_diag",
            max_treedepth=3,
            callback=lambda trace, draw: seen.append(draw),
        )
    assert len(seen) == 30 and fit.idata["sample_stats"]["tree_depth"].max() <= 3
    assert not fit.converged and fit.forecast(2).death_rates.shape == (1, 10, 4, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [MODEL, bm.M6(), bm.MixedEffectsGP()], ids=lambda model: model.name
)
def test_jax_gives_a_graphs_density_and_gradient(model, small_data):
    pytest.importorskip("numpyro")
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    from bayesmort.inference.execution.density import Density

    graph = model.build(small_data)
    density = Density(graph, bm.Hints(), long_run=False)
    shapes = [graph.initial_point()[value.name].shape for value in graph.value_vars]
    point = density.start + 0.01 * np.cos(np.arange(len(density.start)))
    parts = np.split(point, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
    parts = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    value, gradient = jax.jit(jax.value_and_grad(get_jaxified_logp(graph)))(parts)
    assert float(value) == pytest.approx(density(point)[0], rel=1e-9)
    np.testing.assert_allclose(np.hstack([*map(np.ravel, gradient)]), density(point)[1], 1e-6, 1e-7)


@pytest.mark.slow
def test_numpyro_agrees_with_the_engine(small_data):
    pytest.importorskip("numpyro")
    theirs = MODEL.fit(
        small_data, sampler="numpyro", target_accept=0.95, chains=2, draws=2000, seed=1
    )
    ours = MODEL.fit(small_data, seed=1).summary()
    table = theirs.summary().loc[ours.index]
    assert (abs(table["mean"] - ours["mean"]) < 0.2 * ours["sd"]).all()


def test_the_prior_follows_the_users_priors_and_ignores_the_deaths(small_data):
    model = MODEL.replace(priors={"alpha": bm.Prior("Normal", mu=-3, sigma=0.2)})
    prior = model.fit(small_data, "prior", seed=1)
    assert float(prior.parameters["alpha"].mean()) == pytest.approx(-3, abs=0.01)
    assert float(prior.parameters["alpha"].std()) == pytest.approx(0.2, abs=0.01)
    other = model.fit(small_data.with_deaths(small_data.deaths[:, ::-1].values), "prior", seed=1)
    xr.testing.assert_allclose(other.fitted_rates, prior.fitted_rates)
    with pytest.raises(bm.ArgumentError, match="need a posterior"):
        bm.compare({"prior": prior})

    table = bm.plots.prior_predictive.numbers(prior)
    np.testing.assert_allclose(table["observed"], small_data.death_rates.sel(year=2012))
    np.testing.assert_allclose(table["central"], prior.central.sel(year=2012))
    trend = bm.plots.prior_predictive.numbers(prior, "year")
    assert np.log(trend["observed"]).mean() == pytest.approx(0, abs=1e-12)
    assert all(bm.plots.prior_predictive(prior, by).axes for by in ("age", "year"))
    plt.close("all")


def test_ml_says_that_it_ignores_priors(small_data):
    model = bm.LeeCarter(priors={"alpha": bm.Prior("Normal", mu=-3, sigma=0.2)})
    with pytest.warns(bm.ModelWarning, match="no effect on alpha"):
        model.fit(small_data, "ml")


def test_power_scaling_has_the_exact_slope_of_a_normal_mean():
    # A prior N(0, 1) to the power a and a likelihood N(3, 1) give the mean 3 / (1 + a).
    values = np.random.default_rng(0).normal(1.5, np.sqrt(0.5), 200_000)
    _, slope = power_scaling(values[None], -(values**2) / 2)
    assert slope[0] == pytest.approx(-3 / 4 * np.log(2), rel=0.02)


def test_sensitivity_equals_that_of_arviz(fit):
    priors = fit.idata["log_prior"]
    top = [name for name, values in priors.data_vars.items() if values.attrs["top_level"]]
    assert set(priors.data_vars) - set(top) == {"kappa_steps_"}
    if az.__version__.startswith("0."):
        theirs = az.psens(fit.idata, var_names=["alpha"], component_var_names=top)
    else:
        theirs = az.psense(fit.idata, var_names=["alpha"], group_var_names=top)["alpha"]
    ours = bm.prior_sensitivity(fit).filter(like="alpha", axis=0)
    np.testing.assert_allclose(ours["prior"], theirs, rtol=0.05, atol=0.003)


def test_a_derived_number_shows_a_prior_that_fights_the_data(fit, small_data):
    def row(fit):
        rate = fit.forecast(20, seed=1).death_rates.isel(age=5, year=-1)
        return bm.prior_sensitivity(fit, {"rate": rate}).loc["rate"]

    stubborn = MODEL.replace(priors={"kappa_scaled_drift": bm.Prior("Normal", mu=0, sigma=0.004)})
    conflict = row(stubborn.fit(small_data, "laplace", draws=2000, seed=1))
    assert row(fit)["diagnosis"] == "robust"
    assert conflict["diagnosis"] != "robust" and conflict["prior_shift"] > 0
    assert conflict["main_prior"] == "kappa_scaled_drift"
    with pytest.raises(bm.ArgumentError, match="n_paths"):
        bm.prior_sensitivity(fit, fit.forecast(1, n_paths=10).death_rates)
