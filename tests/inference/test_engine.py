"""The engines on graphs whose posteriors are known by quadrature or in closed form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import optimize, stats

import bayesmort as bm
from bayesmort.inference.execution import compilation
from bayesmort.inference.execution.density import Density
from bayesmort.inference.execution.marginal import observe_marginal
from bayesmort.inference.geometry.search import find_transport
from bayesmort.inference.options import FitOptions
from bayesmort.inference.posterior import draw_posterior

# Half the groups are measured well and half badly, so neither centring nor non-centring suits.
ERRORS = np.tile([0.3, 5.0], 6)
OBSERVED = np.random.default_rng(3).normal(0, np.hypot(0.3, ERRORS))
HINTS = bm.Hints(scales=("spread",))


def funnel(observed=OBSERVED, errors=ERRORS):
    with pm.Model(coords={"group": range(len(observed))}) as graph:
        spread = pm.LogNormal("spread", -1, 1.5)
        effect = pm.Normal("effect", 0, spread, dims="group")
        pm.Deterministic("total", effect.sum())
        pm.Normal("y", effect, pm.Data("errors", errors), observed=pm.Data("seen", observed))
    return graph


def marginal_log_density(log_spread):
    total = np.hypot(np.exp(np.asarray(log_spread))[..., None], ERRORS)
    return stats.norm.logpdf(OBSERVED, 0, total).sum(-1) + stats.norm.logpdf(log_spread, -1, 1.5)


def exact_moments():
    grid = np.linspace(-10, 4, 4001)
    mass = np.exp(marginal_log_density(grid))
    mean = np.average(grid, weights=mass)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=mass))


def draw(graph, hints, method, **options):
    return draw_posterior(graph, hints, FitOptions(method, 1, **options), np.random.default_rng(1))


def test_scales_are_put_at_their_marginal_mode():
    density = Density(funnel(), HINTS, long_run=False)
    transport, settled = find_transport(density, density.start, density.scales)
    mode = optimize.minimize_scalar(lambda value: -marginal_log_density(value)).x
    assert settled
    assert transport.centre[0] == pytest.approx(mode, abs=0.15 * exact_moments()[1])


@pytest.mark.slow
def test_nuts_matches_quadrature_in_a_funnel():
    posterior = draw(funnel(), HINTS, "nuts", draws=2000)
    log_spread = np.log(posterior.parameters["spread"])
    mean, sd = exact_moments()
    assert not posterior.diagnostics.problems
    assert float(log_spread.mean()) == pytest.approx(mean, abs=0.07 * sd)
    assert float(log_spread.std()) == pytest.approx(sd, rel=0.07)


@pytest.mark.slow
def test_chains_in_machine_code_equal_those_that_call_python(monkeypatch):
    def sample(cores):
        return draw(funnel(), HINTS, "nuts", draws=200, tune=100, cores=cores).parameters

    with monkeypatch.context() as patch:
        patch.delattr("bayesmort.inference.samplers.nuts.sample_python")
        one, two = sample(1), sample(2)
    monkeypatch.setattr("bayesmort.inference.samplers.nuts.nutpie_takes_c_functions", lambda: False)
    monkeypatch.setattr("bayesmort.inference.compat._reported", {"nutpie"})
    assert one.equals(two)
    assert one.equals(sample(2))


def test_short_runs_repeat_on_any_number_of_cores_and_report_their_problems():
    one, two = (draw(funnel(), HINTS, "nuts", draws=40, tune=60, cores=n) for n in (1, 2))
    assert one.parameters.equals(two.parameters)
    assert any("independent" in problem for problem in one.diagnostics.problems)
    np.testing.assert_allclose(one.parameters["total"], one.parameters["effect"].sum("group"))


def test_new_data_of_another_size_build_no_new_function():
    Density(funnel(), HINTS, long_run=False)
    known = set(compilation._cache)
    density = Density(funnel(np.ones(3), np.ones(3)), HINTS, long_run=False)
    assert set(compilation._cache) <= known
    expected = stats.norm.logpdf(0, -1, 1.5) + 3 * (stats.norm.logpdf(0) + stats.norm.logpdf(1))
    assert density(np.zeros(4))[0] == pytest.approx(expected)


def test_a_model_built_again_finds_its_function():
    model, data = bm.M6(), bm.load_denmark("male").select(ages=(70, 79), years=(2001, 2012))
    graphs = [model._graph(data, model._prepare(data)) for _ in range(8)]
    assert len({Density(*graph, long_run=False).kernel for graph in graphs}) == 1


def test_a_changed_prior_is_not_served_from_the_cache():
    def density_with(sigma):
        with pm.Model() as graph:
            pm.Normal("x", 0, sigma)
        return Density(graph, bm.Hints(), long_run=False)(np.zeros(1))[0]

    assert density_with(1.0) - density_with(2.0) == pytest.approx(np.log(2))


def marginal_graph():
    observed = np.array([1.0, 2.0, 4.5])

    def density(values):
        return stats.norm.logpdf(observed, values[0]).sum(), (observed - values).sum(keepdims=True)

    with pm.Model() as graph:
        observe_marginal(
            "y",
            pt.stack([pm.Normal("mean", 0, 1)]),
            density=density,
            simulate=lambda values, rng: rng.normal(values[0], 1, 3),
            replicate=lambda values, rng: np.full(3, 100 + values[0]),
            observed=observed,
        )
    return graph


def test_laplace_is_exact_for_a_normal_marginal_likelihood():
    mean = draw(marginal_graph(), bm.Hints(), "laplace", draws=20_000).parameters["mean"]
    assert float(mean.mean()) == pytest.approx(7.5 / 4, abs=0.015)
    assert float(mean.std()) == pytest.approx(0.5, rel=0.02)


def test_a_marginal_likelihood_has_a_hessian():
    graph = marginal_graph()
    (mean,) = graph.value_vars
    (hessian,) = compilation.evaluate([pt.grad(graph.dlogp()[0], mean)], {mean: np.array(0.7)})
    assert hessian == pytest.approx(-4)


def test_a_marginal_graph_replicates_given_its_data_only_for_the_draws_of_a_trace():
    graph, quick = marginal_graph(), {"mode": "FAST_COMPILE"}
    trace = xr.Dataset({"mean": (("chain", "draw"), [[0.5, 1.5]])}, {"chain": [0], "draw": [0, 1]})
    replicated = pm.sample_posterior_predictive(
        trace, model=graph, progressbar=False, compile_kwargs=quick
    )
    assert (replicated["posterior_predictive"]["y"][0, :, 0] == [100.5, 101.5]).all()
    assert (pm.draw(graph["y"], 5, **quick) < 50).all()
    assert (pm.draw(pm.do(graph, {"mean": 1.0})["y"], 5, **quick) < 50).all()


def test_a_marginal_likelihood_refuses_other_data():
    graph = marginal_graph()
    graph.set_data("observed_y", np.zeros(3))
    with pytest.raises(bm.ArgumentError, match="tied to the data"):
        draw(graph, bm.Hints(), "laplace")


def test_a_hint_outside_the_prior_is_replaced():
    with pm.Model() as graph:
        pm.Uniform("x", 2, 4)
    assert Density(graph, bm.Hints({"x": 9.0}), long_run=False).start == pytest.approx([0.0])


def test_a_start_of_zero_density_is_refused():
    with pm.Model() as graph:
        pm.Potential("wall", pt.log(pm.Normal("x") - 5))
    with pytest.raises(bm.FitError, match="not finite"):
        draw(graph, bm.Hints(), "laplace")


@pytest.mark.slow
def test_chains_of_a_marginal_graph_are_the_same_in_worker_processes(small_data, monkeypatch):
    graph, hints = bm.MixedEffectsGP()._graph(small_data, xr.Dataset())
    here = draw(graph, hints, "nuts", draws=20, tune=30, chains=2, cores=1).parameters
    monkeypatch.setattr("bayesmort.inference.samplers.nuts._WORTH_WORKERS", 0)
    apart = draw(graph, hints, "nuts", draws=20, tune=30, chains=2, cores=2).parameters
    assert apart.equals(here)
    assert not np.array_equal(*here["sigma"])


def test_laplace_says_when_the_posterior_is_far_from_normal():
    def notes(distribution, **parameters):
        with pm.Model() as graph:
            distribution("x", shape=60, **parameters)
        return draw(graph, bm.Hints(), "laplace").diagnostics.notes

    assert "far from normal" in notes(pm.StudentT, nu=2)[0]
    assert not notes(pm.Normal)
