import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import bayesmort as bm
from bayesmort.data import assembly
from bayesmort.data.axis import parse_groups
from bayesmort.inference.execution import compilation
from bayesmort.inference.execution.density import Density
from bayesmort.inference.execution.fused import (
    binomial_terms,
    log_rates_of_logits,
    negative_binomial_terms,
)
from bayesmort.likelihoods import look_up_likelihood
from bayesmort.likelihoods.graph import observe_deaths
from bayesmort.results.observation import CountNoise

LIKELIHOODS = ["poisson", "negative_binomial", "binomial"]
PYTHON = pytensor.Mode(linker="py", optimizer=None)


def graph_of(data, likelihood):
    with pm.Model(coords={"age": data.ages, "year": data.years}) as graph:
        log_rates = pm.Flat("log_rates", dims=("age", "year"))
        dispersion = pt.constant(0.02) if likelihood == "negative_binomial" else None
        observe_deaths(log_rates, data, likelihood, dispersion)
    return graph


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_graph_equals_the_numpy_density_on_fractional_weighted_and_missing_cells(likelihood):
    deaths = np.array([[0.0, 2.5, np.nan], [310.25, 7.0, 41.0]])
    exposure = np.array([[90.0, 120.5, np.nan], [9000.0, 300.0, 800.0]])
    with pytest.warns(bm.DataWarning):
        data = bm.MortalityData.from_arrays(deaths, exposure, ages=[60, 61], years=[1, 2, 3])
    data = data.with_weights(np.array([[1, 1, 1], [0.5, 0, 2]]))
    rates = data.weights.copy(data=np.full((2, 3), 0.03))
    noise = xr.Dataset({"dispersion": 0.02})
    observation = CountNoise(look_up_likelihood(likelihood).with_parameters(noise))
    expected = (data.weights * observation.log_density(rates, data.deaths, data.exposure)).sum()

    density = Density(graph_of(data, likelihood), bm.Hints(), long_run=False)

    assert density(np.log(rates.to_numpy().ravel()))[0] == pytest.approx(float(expected), rel=1e-11)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_graph_and_numpy_give_a_suppressed_count_the_probability_of_its_range(likelihood):
    deaths, exposure = np.array([[np.nan, 12, np.nan], [30, np.nan, 11]]), np.full((2, 3), 400.0)
    axes = parse_groups("age", [60, 61]), parse_groups("year", [2001, 2002, 2003])
    raw = assembly.lay_out({"deaths": deaths, "exposure": exposure}, *axes)
    data = bm.MortalityData(assembly.finish(raw, [], suppressed_counts=(1, 9)))
    rates = data.weights.copy(data=[[0.01, 0.03, 0.2], [0.06, 1e-4, 0.03]])
    family = look_up_likelihood(likelihood).with_parameters(xr.Dataset({"dispersion": 0.02}))
    noise, counts = CountNoise(family), xr.DataArray(np.arange(1.0, 10), dims="count")
    of_range = np.log(np.exp(noise.log_density(rates, counts, data.exposure)).sum("count"))
    expected = noise.log_density(rates, data.deaths, data.exposure).fillna(of_range)

    density = Density(graph_of(data, likelihood), bm.Hints(), long_run=False)
    value, gradient = density(np.log(rates.to_numpy().ravel()))

    np.testing.assert_allclose(noise.log_density_of(rates, data), expected)
    assert value == pytest.approx(float(expected.sum()), rel=1e-10)
    cells = (array.to_numpy() for array in (rates, *data.death_bounds, data.exposure))
    score = family.with_parameters({"dispersion": 0.02}).terms(*cells).score
    np.testing.assert_allclose(gradient, score.ravel(), atol=1e-8)


@pytest.mark.parametrize("dispersion", [30.0, 0.5, 0.09, 1e-3, 1e-6])
def test_fused_kernel_equals_the_plain_expression_and_its_gradient(dispersion):
    deaths = np.array([0.0, 0.3, 1.0, 8.5, 250.0, 40_000.25])
    exposure = np.array([10.0, 50.0, 0.5, 700.0, 9e3, 1e6])
    log_rates, spread = pt.dvector(), pt.dscalar()
    size, mean = 1 / spread, exposure * pt.exp(log_rates)
    plain = (
        pt.gammaln(deaths + size)
        - pt.gammaln(size)
        + deaths * (log_rates - pt.log(mean + size))
        - size * pt.log1p(mean / size)
    )
    fused = negative_binomial_terms(log_rates, spread, pt.constant(deaths), pt.constant(exposure))

    def evaluate(terms):
        by_rate, by_spread = pytensor.grad(terms.sum(), [log_rates, spread])
        function = pytensor.function([log_rates, spread], [terms, by_rate, by_spread], mode=PYTHON)
        return function(np.linspace(-4, -3, 6), dispersion)

    for ours, theirs in zip(evaluate(fused), evaluate(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("dispersion", [1e-18, 1e-140])
def test_fused_kernel_tends_to_the_poisson_density(dispersion):
    deaths, exposure, log_rates = np.array([0.0, 7.5, 900.0]), np.full(3, 1e4), np.full(3, -3.0)
    cells = map(pt.constant, (log_rates, dispersion, deaths, exposure))
    np.testing.assert_allclose(
        negative_binomial_terms(*cells).eval(mode=PYTHON),
        deaths * log_rates - exposure * np.exp(log_rates),
        rtol=1e-12,
    )


def test_fused_kernel_takes_a_dispersion_for_each_row():
    deaths, exposure = np.array([[3.0, 9.0], [20.0, 0.0]]), np.full((2, 2), 400.0)
    dispersion = np.array([[0.5], [0.01]])
    cells = (np.full((2, 2), -4.0), dispersion, deaths, exposure)
    terms = negative_binomial_terms(*map(pt.constant, cells)).eval(mode=PYTHON)
    constant = stats.poisson.logpmf(deaths, exposure) + exposure
    share = 1 / (1 + dispersion * exposure * np.exp(-4))
    np.testing.assert_allclose(terms + constant, stats.nbinom.logpmf(deaths, 1 / dispersion, share))


def value_and_slope(expression, at):
    point = pt.dvector()
    terms = expression(point)
    return pytensor.function([point], [terms, pytensor.grad(terms.sum(), point)], mode=PYTHON)(at)


def test_fused_binomial_equals_the_plain_expression_and_its_gradient():
    log_rates = np.linspace(-30, 3, 1001)
    deaths, lives = pt.constant(np.linspace(0, 90, 1001)), pt.constant(np.full(1001, 90.5))

    def plain(x):
        return deaths * pt.log1mexp(-pt.exp(x)) - (lives - deaths) * pt.exp(x)

    np.testing.assert_allclose(
        value_and_slope(lambda x: binomial_terms(x, deaths, lives), log_rates),
        value_and_slope(plain, log_rates),
        rtol=1e-12,
    )


def test_fused_logit_link_equals_the_plain_expression_far_into_both_tails():
    logits = np.linspace(-600, 600, 100_001)
    rates = np.logaddexp(0, logits)
    np.testing.assert_allclose(
        value_and_slope(log_rates_of_logits, logits),
        [np.log(rates), special.expit(logits) / rates],
        rtol=1e-13,
        atol=1e-15,
    )


def test_fused_kernels_pass_nan_on_so_that_the_sampler_rejects_it():
    cells, ones = pt.constant(np.array([np.nan, -3.0])), pt.constant(np.ones(2))
    for terms in (
        log_rates_of_logits(cells),
        binomial_terms(cells, ones, 9 * ones),
        negative_binomial_terms(cells, pt.constant(0.01), ones, ones),
    ):
        assert np.isnan(terms.eval(mode=PYTHON)).tolist() == [True, False]


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_graph_has_the_hessian_that_differences_of_its_gradient_give(likelihood, small_data):
    data = small_data.select(ages=(70, 71), years=(2010, 2012))
    with pm.Model(coords={"age": data.ages, "year": data.years}) as graph:
        logits = pm.Normal("logits", -4, 1, dims=("age", "year"))
        dispersion = pm.LogNormal("dispersion", -4, 1)
        stated = dispersion if likelihood == "negative_binomial" else None
        observe_deaths(log_rates_of_logits(logits), data, likelihood, stated)
    density = Density(graph, bm.Hints(), long_run=False)
    steps = 1e-5 * np.eye(len(density.start))
    changes = [
        density(density.start + step)[1] - density(density.start - step)[1] for step in steps
    ]

    gradient, values = graph.dlogp(), graph.value_vars
    starts = density.start[:-1].reshape(2, 3), density.start[-1]
    direction = np.cos(np.arange(len(steps)))
    product = pytensor.grad(gradient @ direction, values)
    product = compilation.evaluate(product, dict(zip(values, starts, strict=True)))

    np.testing.assert_allclose(
        np.append(*product), direction @ changes / 2e-5, rtol=1e-5, atol=1e-5
    )
