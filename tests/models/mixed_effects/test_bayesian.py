import numpy as np
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.models.mixed_effects.cells import log_jacobian
from bayesmort.models.mixed_effects.terms import HYPERPARAMETERS
from bayesmort.results.draws import with_paths
from bayesmort.results.scales import to_scale

# The short runs here have too few draws for the checks; benchmarks/mixed_effects.py has full ones.
pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.errors.ConvergenceWarning")

VALUES = dict(zip(HYPERPARAMETERS, (1.5, 20.0, 0.01, 6.0, 0.1, 4.0, 0.04), strict=True))


def _observed_density(graph, values):
    point = {f"{name}_log__": np.log(value) for name, value in values.items()}
    density = graph.compile_fn(graph.observedlogp, inputs=graph.value_vars, mode="FAST_COMPILE")
    return float(density(point))


@pytest.fixture(scope="module")
def pinned(holed):
    """A fit whose priors hold the hyperparameters at VALUES."""
    priors = {k: bm.Prior("LogNormal", mu=np.log(v), sigma=1e-5) for k, v in VALUES.items()}
    return bm.MixedEffectsGP(priors=priors, usual_schedule=False).fit(
        holed, "laplace", draws=3000, seed=1
    )


@pytest.mark.parametrize("noise", ["constant", "counts"])
def test_the_graph_has_the_dense_density(holed, dense, noise):
    reference = dense(holed, VALUES, noise == "counts")
    expected = stats.multivariate_normal(*reference.with_default_priors()).logpdf(reference.y)
    graph = bm.MixedEffectsGP(noise=noise, usual_schedule=False).build(holed)
    assert _observed_density(graph, VALUES) == pytest.approx(expected, abs=1e-6)


def test_the_graph_has_the_classical_likelihood_at_the_same_parameters(holed):
    fit = bm.MixedEffectsGP(usual_schedule=False).fit(holed, "ml")
    found = {name: fit.parameters[name].item() for name in fit.model._priors}
    means = ("alpha_mean", "trend_mean")
    priors = {name: bm.Prior("Normal", mu=found.pop(name), sigma=1e-9) for name in means}
    density = _observed_density(fit.model.replace(priors=priors).build(holed), found)
    assert density + log_jacobian(holed) == pytest.approx(fit.log_likelihood, abs=0.02)


def test_drawn_effects_give_the_dense_posterior_of_the_future(pinned, dense):
    reference = dense(pinned.data, VALUES, horizon=6)
    mean, covariance = reference.with_default_priors()
    joint = reference.signal + reference.fixed @ np.diag([1.5**2, 0.02**2]) @ reference.fixed.T
    cross = joint[np.ix_(reference.future, reference.seen)]
    gain = np.linalg.solve(covariance, cross.T).T
    expected = joint[np.ix_(reference.future, reference.future)] - gain @ cross.T
    spread = np.sqrt(expected.diagonal())
    paths = to_scale(pinned.forecast(6, seed=1).death_rates, "logit_q").to_numpy().reshape(3000, -1)
    errors = paths.mean(axis=0) - (
        gain @ (reference.y - mean) + reference.fixed[reference.future] @ [-4, -0.01]
    )
    assert np.abs(errors / spread).max() < 0.08
    assert np.abs((np.cov(paths.T) - expected) / np.outer(spread, spread)).max() < 0.1


def test_pointwise_densities_are_ratios_of_joint_ones(pinned, dense):
    reference = dense(pinned.data, VALUES)
    mean, covariance = reference.with_default_priors()
    whole = stats.multivariate_normal(mean, covariance).logpdf(reference.y)
    found = with_paths(pinned, 1).pointwise_log_likelihood.to_numpy().ravel()
    for cell in (0, 17, 100, len(mean) - 1):
        rest = np.arange(len(mean)) != cell
        others = stats.multivariate_normal(mean[rest], covariance[np.ix_(rest, rest)])
        expected = whole - others.logpdf(reference.y[rest]) + reference.log_jacobian[cell]
        assert found[cell] == pytest.approx(expected, abs=2e-3)


def test_the_prior_predictive_follows_the_priors(holed):
    import pymc as pm

    with bm.MixedEffectsGP(usual_schedule=False).build(holed):
        prior = pm.sample_prior_predictive(
            400, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    logits = prior["prior_predictive"]["logit_q"].to_numpy()
    assert logits.shape == (1, 400, int(holed.weights.sum()))
    assert logits.mean() == pytest.approx(-4, abs=0.5)
    # alpha_mean has the variance 2.25, and alpha_sd squared the mean exp(1.5).
    assert logits.std() == pytest.approx(np.sqrt(2.25 + np.exp(1.5)), rel=0.15)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_accepts_the_fit(holed):
    import arviz as az

    sampled = bm.MixedEffectsGP().fit(holed, draws=100, tune=40, chains=2, cores=1, seed=1)
    assert {"sigma", "alpha[62]", "gamma[1930]"} <= set(az.summary(sampled.idata).index)
    loo = az.loo(sampled.idata)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    plug_in = sampled.pointwise_log_likelihood.mean(("chain", "draw")).sum()
    assert elpd == pytest.approx(float(plug_in), abs=3)


def test_a_bounded_prior_holds(holed):
    priors = {"gamma_length": bm.Prior("Uniform", lower=20, upper=30)}
    fit = bm.MixedEffectsGP(priors=priors).fit(holed, "laplace", draws=50, seed=1)
    assert 20 < fit.parameters["gamma_length"].min() < fit.parameters["gamma_length"].max() < 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_plain_pymc_finds_the_same_posterior(holed):
    import pymc as pm

    sampled = bm.MixedEffectsGP().fit(holed, draws=300, tune=150, chains=2, cores=1, seed=1)
    with sampled.model.build(sampled.data):
        plain = pm.sample(
            300,
            tune=200,
            chains=2,
            cores=1,
            random_seed=1,
            nuts_sampler="pymc",
            progressbar=False,
            compute_convergence_checks=False,
        )["posterior"]
    for name in HYPERPARAMETERS:
        ours, theirs = np.log(sampled.parameters[name]), np.log(plain[name])
        assert abs(ours.mean() - theirs.mean()) < 0.35 * ours.std()
        assert float(theirs.std() / ours.std()) == pytest.approx(1, abs=0.3)
