"""Sampling a marginal graph through a surrogate, against quadrature."""

import os

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.inference import posterior
from bayesmort.inference.execution.marginal import observe_marginal
from bayesmort.inference.hints import LOG_MARGINAL
from bayesmort.inference.options import FitOptions
from bayesmort.inference.samplers.surrogate import Surrogate, first_points, resample

SEEN = np.array([0.4, -1.3, 2.2, 0.9, -0.2, 1.1])


def likelihood(values):
    """Two variances, of which the data see only the sum."""
    variance = (values**2).sum(axis=-1)
    misfit = SEEN @ SEEN / variance
    by_variance = (misfit - len(SEEN)) / variance / 2
    return -(misfit + len(SEEN) * np.log(variance)) / 2, 2 * values * by_variance[..., None]


def sample(potential=False, **options):
    with pm.Model() as graph:
        scales = pt.stack([pm.LogNormal("a", 0, 0.5), pm.LogNormal("b", -1, 0.8)])
        observe_marginal("y", scales, density=likelihood, simulate=None, observed=SEEN)
        if potential:
            pm.Potential("pull", -pt.maximum(scales[0] - 2.5, 0))

    def complete(draws, rng):
        values = np.stack([draws["a"], draws["b"]], axis=-1)
        marginal = draws["a"].copy(data=likelihood(values)[0])
        noise = draws["a"].copy(data=rng.random(marginal.shape))
        effects = {"total": draws["a"] + draws["b"], "noise": noise, "pid": 0 * noise + os.getpid()}
        return draws.assign({LOG_MARGINAL: marginal, **effects})

    rng = np.random.default_rng(1)
    return posterior.draw_posterior(
        graph, bm.Hints(), FitOptions("nuts", 1, **options), rng, complete
    )


def assert_exact(found):
    logs = np.stack(np.meshgrid(*[np.linspace(-6, 3, 400)] * 2), axis=-1).reshape(-1, 2)
    priors = stats.norm.logpdf(logs, [0, -1], [0.5, 0.8]).sum(axis=1)
    mass = np.exp(priors + likelihood(np.exp(logs))[0])
    mean = np.average(logs, 0, mass)
    sd = np.sqrt(np.average((logs - mean) ** 2, 0, mass))
    drawn = np.log(found.parameters.to_dataarray().to_numpy().reshape(2, -1))
    np.testing.assert_allclose((drawn.mean(axis=1) - mean) / sd, 0, atol=0.07)
    np.testing.assert_allclose(drawn.std(axis=1), sd, rtol=0.05)


def test_the_draws_follow_the_exact_posterior_and_keep_their_effects():
    found = sample(draws=3000)
    assert_exact(found)
    a, b = found.parameters["a"], found.parameters["b"]
    assert found.completed["total"].equals(a + b) and not found.diagnostics.problems
    priors = stats.norm.logpdf(np.log(a), 0, 0.5) + stats.norm.logpdf(np.log(b), -1, 0.8)
    np.testing.assert_allclose(found.sample_stats["lp"], priors + found.completed[LOG_MARGINAL])


def test_chains_that_another_process_completes_are_the_same(monkeypatch):
    monkeypatch.setattr("bayesmort._support.workers.free_cores", lambda: 2)
    found = []
    for size in (np.inf, 0):
        monkeypatch.setattr("bayesmort.inference.samplers.resampling._WORTH_WORKERS", size)
        found.append(sample(draws=100).completed)
    assert [len(np.unique(each["pid"])) for each in found] == [1, 2]
    assert found[0].drop_vars("pid").identical(found[1].drop_vars("pid"))
    assert not np.isin(found[0]["noise"][0], found[0]["noise"][1]).any()


def off_centre(shift):
    def density(z):
        return -3 * np.log(5 + (z - shift) ** 2).sum(), -6 * (z - shift) / (5 + (z - shift) ** 2)

    return lambda *_: density


def test_the_weights_correct_a_surrogate_that_is_off(monkeypatch):
    monkeypatch.setattr(Surrogate, "of", off_centre(0.2))
    found = sample(draws=2000)
    assert found.completed is not None
    assert_exact(found)


@pytest.mark.slow
def test_the_density_itself_is_sampled_if_the_surrogate_is_far_off(monkeypatch):
    monkeypatch.setattr(Surrogate, "of", off_centre(1.5))
    found = sample(draws=2000, cores=1)
    assert found.completed is None
    assert_exact(found)


def test_a_term_that_the_completion_does_not_know_is_not_left_out():
    assert sample(potential=True, draws=20, tune=20, chains=1).completed is None


def test_the_surrogates_gradient_is_that_of_its_value():
    def skewed(z):
        return (2 * z - np.exp(z)).sum() - z[0] * z[1] / 4, 2 - np.exp(z) - z[::-1] / 4

    surrogate, point = (
        Surrogate.of(skewed, first_points(2, np.random.default_rng(0))),
        np.array([0.3, -0.8]),
    )
    slopes = [(surrogate(point + h)[0] - surrogate(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(surrogate(point)[1], slopes, atol=1e-5)
    np.testing.assert_allclose(surrogate(point)[1], skewed(point)[1], atol=0.1)


def test_each_draw_is_kept_about_as_often_as_its_weight_says():
    weights = np.random.default_rng(0).uniform(0.2, 2.5, (2, 300))
    positions = resample(np.log(weights), np.random.default_rng(1))
    for own, kept in zip(weights, positions, strict=True):
        assert np.abs(np.bincount(kept, minlength=300) - own / own.mean()).max() < 1
        assert (np.diff(kept) >= 0).all()
