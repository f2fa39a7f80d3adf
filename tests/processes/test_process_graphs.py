"""Graphs and forecasts against the dense normal distribution of an index less its polynomial."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile.mode import Mode
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf

import bayesmort as bm
from bayesmort.processes import Index

LENGTH, STEPS, N_DRAWS = 9, 3, 20_000
PYTHON = Mode(linker="py", optimizer=None)
SIGMA, DRIFT = np.array([0.5, 0.8]), np.array([-0.3, 0.2])
PARTIAL = np.array([[0.7, -0.4], [-0.3, 0.5]])
COUPLING = 0.6

CASES = [
    (bm.RandomWalk(), 1),
    (bm.RandomWalk(), 3),
    (bm.RandomWalk(correlated=False), 2),
    (bm.ARIMA(order=(1, 1, 0)), 1),
    (bm.ARIMA(order=(1, 1, 0)), 3),
    (bm.ARIMA(order=(1, 0, 0)), 1),
    (bm.ARIMA(order=(2, 0, 0)), 3),
]


def coefficients(process):
    order = getattr(process, "order", (0, 1, 0))[0]
    if order == 2:
        return np.column_stack([PARTIAL[:, 0] * (1 - PARTIAL[:, 1]), PARTIAL[:, 1]])
    return PARTIAL[:, :order]


def mixing(process):
    return np.array([[1, 0], [COUPLING * getattr(process, "correlated", False), 1]])


def innovation_covariance(process):
    return mixing(process) * SIGMA**2 @ mixing(process).T


def removal(removed):
    """Takes the polynomial that fits the first LENGTH values from them and from the later ones."""
    powers = np.vander(np.linspace(-1, 2, LENGTH + STEPS), removed)
    fit = np.pad(np.linalg.pinv(powers[:LENGTH]), ((0, 0), (0, STEPS)))
    return np.eye(LENGTH + STEPS) - powers @ fit


def dense(process, removed):
    """The mean and covariance of both series, one after the other, over past and future."""
    total, d = LENGTH + STEPS, getattr(process, "order", (0, 1, 0))[1]
    maps = removal(removed) @ (np.tri(total) if d else np.eye(total))
    roots = [
        maps @ np.linalg.cholesky(linalg.toeplitz(arma_acovf([1, *-ar], [1], total)))
        for ar in coefficients(process)
    ]
    root = linalg.block_diag(*roots)
    mean = np.kron(DRIFT * (removed <= d), maps.sum(axis=1))
    return mean, root @ np.kron(innovation_covariance(process), np.eye(total)) @ root.T


PAST = np.tile(np.arange(LENGTH + STEPS) < LENGTH, 2)


def graph_at_known_parameters(process, removed):
    index = Index("k", process, constraints=removed)
    start = np.random.default_rng(0).normal(size=(2, LENGTH))
    with pm.Model(coords={"term": [1, 2], "year": range(LENGTH)}) as graph:
        index.define(index.priors(), start)
    known = {
        "k_scaled_sigma_": SIGMA,
        "k_scaled_drift_": np.linalg.solve(mixing(process), DRIFT),
        "k_coupling_": np.array([COUPLING]),
        "k_autocorrelation_": PARTIAL[:, 0],
        "k_second_autocorrelation_": PARTIAL[:, 1],
        "k_scaled_long_run_sigma_": SIGMA / (1 - coefficients(process).sum(axis=1)),
    }
    return graph, {graph[name]: value for name, value in known.items() if name in graph}


@pytest.mark.parametrize(("process", "removed"), CASES, ids=str)
def test_the_density_and_the_draws_are_those_of_the_process(process, removed):
    graph, known = graph_at_known_parameters(process, removed)
    mean, covariance = dense(process, removed)
    to_index = graph["k_to_index_"].get_value()
    back = np.kron(np.linalg.inv(mixing(process)).T, np.linalg.pinv(to_index))
    law = stats.multivariate_normal(mean[PAST] @ back, back.T @ covariance[PAST][:, PAST] @ back)

    steps = graph["k_steps_"]
    value = law.rvs(random_state=1)
    density = pm.logp(steps, value.reshape(2, -1)).sum()
    assert density.eval(known, mode=PYTHON, on_unused_input="ignore") == pytest.approx(
        law.logpdf(value)
    )
    index = graph["k"].eval(
        {**known, steps: value.reshape(2, -1)}, mode=PYTHON, on_unused_input="ignore"
    )
    assert index.ravel() @ back == pytest.approx(value)

    draw = pm.compile(list(known), steps, random_seed=1, mode=PYTHON, on_unused_input="ignore")
    draws = np.array([draw(*known.values()).ravel() for _ in range(1500)])
    white = np.linalg.solve(np.linalg.cholesky(law.cov), (draws - law.mean).T)
    assert np.abs(white @ white.T / len(draws) - np.eye(len(value))).max() < 0.14


@pytest.mark.parametrize(("process", "removed"), CASES, ids=str)
def test_forecasts_are_the_conditional_distribution(process, removed):
    mean, covariance = dense(process, removed)
    past = np.random.default_rng(2).multivariate_normal(mean, covariance)[PAST]
    gain = covariance[~PAST][:, PAST] @ np.linalg.pinv(covariance[PAST][:, PAST], rcond=1e-10)
    expected = mean[~PAST] + gain @ (past - mean[PAST])
    spread = covariance[~PAST][:, ~PAST] - gain @ covariance[PAST][:, ~PAST]

    graph, known = graph_at_known_parameters(process, removed)
    parameters = xr.Dataset({"k": (("term", "year"), past.reshape(2, -1))})
    for variable in graph.deterministics:
        if variable.name != "k":
            values = variable.eval(known, mode=PYTHON, on_unused_input="ignore")
            parameters[variable.name] = graph.named_vars_to_dims[variable.name], values
    index = Index("k", process, constraints=removed)
    assert index.project(parameters, STEPS, None, sampled=True).ravel() == pytest.approx(expected)
    repeated = parameters.expand_dims(draw=N_DRAWS)
    paths = index.project(repeated, STEPS, np.random.default_rng(3), sampled=True)
    scale = np.sqrt(np.outer(spread.diagonal(), spread.diagonal()))
    assert np.abs((np.cov(paths.reshape(N_DRAWS, -1).T) - spread) / scale).max() < 0.04


@pytest.mark.parametrize("removed", [1, 2])
def test_a_local_linear_trend_continues_as_it_began(removed):
    """Draws of the graph, continued by the forecast, must have the law of the whole process."""
    index = Index("k", bm.LocalLinearTrend(), ("year",), removed)
    with pm.Model(coords={"year": range(LENGTH)}) as graph:
        index.define(index.priors(), np.zeros(LENGTH))
    known = {"k_scaled_sigma_": [0.5], "k_scaled_slope_sigma_": [0.3], "k_scaled_drift_": [0.0]}
    known = {graph[name]: value for name, value in known.items() if name in graph}
    draw = pm.compile(list(known), [graph["k"], graph["k_drift"]], random_seed=1, mode=PYTHON)
    past, drift = np.array([draw(*known.values()) for _ in range(2500)]).swapaxes(0, 1)
    parameters = xr.Dataset({"k": (("draw", "year"), past), "k_drift": (("draw", "year"), drift)})
    parameters = parameters.assign(
        k_sigma=("draw", [0.5] * len(past)), k_slope_sigma=("draw", [0.3] * len(past))
    )
    ahead = index.project(parameters, STEPS, np.random.default_rng(1), sampled=True)
    # Second differences are a moving average of order one, whatever line was removed.
    changes = np.diff(np.hstack([past, ahead]), 2)
    expected = linalg.toeplitz([2 * 0.25 + 0.09, -0.25] + [0] * (changes.shape[1] - 2))
    assert np.abs(np.cov(changes.T) - expected).max() < 0.06


@pytest.mark.parametrize(
    "process",
    [
        bm.AutoARIMA(),
        bm.DynamicLinearRegression(),
        bm.ARIMA(order=(0, 1, 1)),
        bm.RandomWalk(window=10),
    ],
    ids=str,
)
def test_classical_processes_say_so_in_a_graph(process, small_data):
    with pytest.raises(bm.ArgumentError, match='works only with method="ml"'):
        bm.LeeCarter(period=process).build(small_data)
