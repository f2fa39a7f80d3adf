"""`fit_from` on graphs that were edited by hand. Draws from the prior stand in for a trace."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.inference.execution import graphs

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesmort.errors.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*(overdispersed|scatter):bayesmort.errors.ModelWarning"),
]


def trace_of(graph):
    forward = pm.model.fgraph.clone_model(graph)
    for potential in list(forward.potentials):
        forward.potentials.remove(potential)
    return graphs.draw_prior(forward, (2, 10), np.random.default_rng(1))


def graph_density(graph, trace, name="deaths"):
    return graphs.log_densities(graph, trace, [graph[name]])[0].reshape(2, 10, -1)


def test_another_kernel_is_scored_by_the_graph_and_its_forecast_warns(small_data, tmp_path):
    model = bm.MixedEffectsGP(priors={"sigma": bm.Prior("LogNormal", mu=0, sigma=0.1)})
    graph = model.build(small_data, latent=True)
    born = np.array(graph.coords["cohort"])
    root = pt.linalg.cholesky(pt.exp(-np.abs(born[:, None] - born) / graph["gamma_length"]))
    graph = pm.do(graph, {"gamma": graph["gamma_sd"] * root @ graph["gamma_standard_"]})
    trace = trace_of(graph)
    with pytest.warns(bm.ModelWarning, match=r"changes how gamma.*model\.edited"):
        fit = model.fit_from(small_data, trace, graph=graph)
    np.testing.assert_allclose(fit.pointwise_log_likelihood, graph_density(graph, trace), atol=1e-3)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(bm.ForecastWarning, match=r"does not follow.*model\.edited"):
        bm.load(tmp_path / "fit.nc").forecast(5, seed=1)


def test_a_potential_on_the_steps_is_shown_and_not_followed(small_data):
    model = bm.LeeCarter()
    with model.build(small_data) as graph:
        steps = pt.diff(graph["kappa"]) - graph["kappa_drift"]
        pm.Potential("heavy_tails", pm.logp(pm.StudentT.dist(3, sigma=0.2), steps).sum())
    with pytest.warns(bm.ModelWarning, match=r"changes how kappa.*model\.edited"):
        fit = model.fit_from(small_data, trace_of(graph), graph=graph)
    assert "Edited" in str(fit)
    with pytest.warns(bm.ForecastWarning, match="does not follow"):
        fit.forecast(5, seed=1)


@pytest.mark.filterwarnings("ignore:Intervention expression")
def test_an_added_term_is_in_the_rates(small_data):
    model = bm.LeeCarter()
    with model.build(small_data) as graph:
        bump = pm.Normal("bump", 0, 0.3) * (small_data.ages == 75)
    graph = pm.do(graph, {"alpha": graph["alpha"] + bump})
    trace = trace_of(graph)
    with pytest.warns(bm.ModelWarning, match="adds a term"):
        fit = model.fit_from(small_data, trace, graph=graph)
    expected = trace["do_alpha"] + (trace["beta"] * trace["kappa"]).sum("term")
    np.testing.assert_allclose(np.log(fit.fitted_rates), expected, atol=1e-9)
    means = fit.fitted_rates * small_data.exposure
    poisson = stats.poisson.logpmf(small_data.deaths, means).reshape(2, 10, -1)
    np.testing.assert_allclose(fit.pointwise_log_likelihood, poisson, rtol=1e-9)


def test_an_opinion_on_the_drift_is_followed_and_shown(small_data, tmp_path):
    model = bm.LeeCarter(likelihood="negative_binomial")
    with model.build(small_data) as graph:
        pm.Normal("expert", graph["kappa_drift"][0], 0.1, observed=-0.2)
    model.fit_from(small_data, trace_of(graph), graph=graph).save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    assert fit.model == model
    assert "Edited" in str(fit)
    assert not any("follow" in note for note in fit.diagnostics.notes)
