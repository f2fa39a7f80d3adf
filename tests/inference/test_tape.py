"""Tapes against PyTensor's own evaluation of the same graphs."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import bayesmort as bm
from bayesmort.inference.execution import playback, recording
from bayesmort.inference.execution.density import Density

RNG = np.random.default_rng(0)
LEFT, RIGHT = RNG.normal(size=(7, 3)), RNG.normal(size=(4, 50))
REPEATING = RNG.integers(12, size=40)
EXPRESSIONS = {
    "products": lambda x: LEFT @ x @ RIGHT + (x[0] @ RIGHT) * (LEFT @ x[:, 1])[:, None],
    "sums": lambda x: x.sum(axis=0) * x.sum(axis=1)[:, None] + x.sum() * x.T[::-1].T,
    "three dimensions": lambda x: (x[:, :, None] * RIGHT + x[:, None, :1]).sum(axis=1),
    "gathering": lambda x: x.ravel()[REPEATING] * np.arange(40),
    "scattering": lambda x: pt.inc_subtensor(x.ravel()[REPEATING], pt.exp(x[0, 0])),
    "setting": lambda x: pt.set_subtensor(x[1:, ::2], x[:2, 1::2] ** 3),
    "joining": lambda x: pt.concatenate([x, pt.zeros((3, 2)), 2 * x[:, :1]], axis=1) + x[2, 3],
    "stacking": lambda x: pt.stack([x[0, 0], x[1, 2] / x[2, 1], 1.0]) * pt.diag(x[:, :3]),
    "choosing": lambda x: pt.switch((x > 0) & (x <= 0.8), x**2, pt.maximum(x, -0.3)),
    "logarithms": lambda x: pt.log1p(x**2) + pt.log(abs(x)) + pt.expm1(x) + pt.sqrt(abs(x)),
    "squashing": lambda x: pt.sigmoid(x) + pt.softplus(x) + pt.tanh(x) + pt.erfc(x),
    "gamma": lambda x: pt.gammaln(20 * x**2) + pt.gammaln(x / 2),
    "powers": lambda x: pt.exp(x) ** x[0] + 1 / (1 + x**2) - x**5,
}


def graph_of(expression):
    with pm.Model() as graph:
        pm.Potential("term", (expression(pm.Normal("x", shape=(3, 4))) ** 2).sum())
    return graph


def assert_as_in_pymc(graph, density):
    point = np.random.default_rng(1).normal(size=12)
    function = graph.compile_fn([graph.logp(), graph.dlogp()], mode="FAST_COMPILE")
    for ours, theirs in zip(density(point), function({"x": point.reshape(3, 4)}), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_tape_gives_the_graphs_density_and_gradient(name):
    graph = graph_of(EXPRESSIONS[name])
    density = Density(graph, bm.Hints({"x": np.arange(1, 13).reshape(3, 4) / 9}), long_run=False)
    assert density.kernel is playback.play
    assert_as_in_pymc(graph, density)


def test_a_graph_that_fits_on_no_tape_still_has_its_density():
    graph = graph_of(lambda x: pt.linalg.cholesky(x @ x.T + np.eye(3)))
    density = Density(graph, bm.Hints(), long_run=False)
    assert density.kernel is not playback.play
    assert Density(graph, bm.Hints(compiled=False), long_run=True).route == density.route
    assert density.route.startswith("NumPy, since a tape cannot hold")
    assert_as_in_pymc(graph, density)


def test_a_tape_that_disagrees_with_its_graph_is_not_used(monkeypatch):
    monkeypatch.setitem(recording._CODES, "Tanh", playback.SIGMOID)
    monkeypatch.setattr("bayesmort.inference.compat._reported", set())
    graph = graph_of(pt.tanh)
    with pytest.warns(bm.BayesmortWarning, match="a tape gave another density"):
        density = Density(graph, bm.Hints(), long_run=False)
    assert_as_in_pymc(graph, density)


@pytest.mark.parametrize(
    "model",
    [
        bm.LeeCarter(likelihood="negative_binomial"),
        bm.RenshawHaberman(likelihood="poisson"),
        bm.CBD(),
    ],
    ids=lambda model: model.name,
)
def test_the_usual_models_need_no_compiler(model, small_data):
    assert Density(*model._graph(small_data, model._prepare(small_data))).kernel is playback.play
