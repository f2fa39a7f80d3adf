"""`model.edited`: an edit that changes nothing gives the model, and any other is followed."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.models.edited.whitening import WHITENED, whitened

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesmort.errors.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::bayesmort.errors.ForecastWarning"),
]
QUICK = {"seed": 1, "cores": 1, "progress": False}


def unchanged(graph):
    return graph


def student_noise(graph):
    with graph:
        spread, degrees = pm.HalfNormal("spread", 0.1), pm.Gamma("degrees", 2, 0.1)
        mean, observed = graph["log_rates"], graph["observed_log_m"]
        pm.StudentT("log_m", nu=degrees, mu=mean, sigma=spread, observed=observed)
    return graph


def log_paths(fit, horizon):
    paths = np.log(fit.forecast(horizon, seed=1).death_rates.to_numpy())
    return paths.reshape(-1, *paths.shape[2:])


def simulated(data, log_rates):
    return data.with_deaths(np.exp(log_rates) * data.exposure.to_numpy())


@pytest.fixture(scope="module")
def true_log_rates(small_data):
    return np.log(bm.LeeCarter().fit(small_data, "ml").central.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        bm.LeeCarter(period=bm.RandomWalk(window=10)),
        bm.M7(),
        bm.RenshawHaberman(period=bm.LocalLinearTrend()),
        bm.MixedEffectsGP(period_effect=True, kernels={"gamma": "matern32"}),
        bm.StructuralGP(shocks=[2011, 2012]),
    ],
    ids=lambda model: model.name,
)
def test_the_graphs_future_is_the_models_own_under_the_prior(model, small_data):
    data = small_data.clip_cohorts(2)
    changes = []
    for each in (model, model.edited(unchanged, horizon=15)):
        prior = each.fit(data, "prior", draws=2000, seed=1)
        paths = log_paths(prior, 15)[:, [0, -1]]
        fitted = np.log(prior.fitted_rates.to_numpy()[0][:, [0, -1]])
        # Second differences are free of the drift, whose wide prior would hide the rest.
        middle = fitted[..., 4] + paths[..., -1] - 2 * fitted[..., -1]
        changes.append(np.hstack([paths[..., 0] - fitted[..., -1], middle]))
    own, edited = changes
    assert stats.ks_2samp(own, edited).pvalue.min() > 0.001


@pytest.mark.slow
def test_an_edited_pool_has_the_hierarchical_models_future_under_the_prior():
    sexes = {sex: bm.load_denmark(sex) for sex in ("male", "female")}
    data = bm.combine(sexes).select(ages=(70, 75), years=(2005, 2012))
    changes = []
    for model in (bm.Hierarchical(), bm.Hierarchical().edited(unchanged, horizon=5)):
        prior = model.fit(data, "prior", draws=1000, seed=1)
        last = np.log(prior.fitted_rates.to_numpy()[0, ..., -1])
        changes.append((log_paths(prior, 5)[..., -1] - last)[..., 0])
    assert stats.ks_2samp(*changes).pvalue.min() > 0.001


def test_whitening_keeps_the_density_and_standardises_it(small_data):
    data = small_data.select(ages=(70, 74), years=(2005, 2012))
    model = bm.MixedEffectsGP().edited(unchanged, horizon=2)
    graph, hints = model._graph(data, model._prepare(data))
    graph, _ = whitened(graph, hints)
    density = graph.compile_fn(graph.logp(), inputs=graph.value_vars, mode="FAST_COMPILE")
    means = {"alpha_deviation": np.array(0.1), "trend_mean": np.array(-0.02)}
    priors = {name: bm.Prior("Normal", mu=float(mean), sigma=1e-7) for name, mean in means.items()}
    marginal = bm.MixedEffectsGP(priors=priors)._marginal(data)
    rng, size = np.random.default_rng(1), 5 + 5 + 14
    start = np.log(list(hints.start.values()))
    excesses = []
    for logs in (start, start + np.append(rng.normal(0, 0.4, 6), 0)):
        for standard in (np.zeros(size), rng.standard_normal(size)):
            point = {f"{name}_log__": x for name, x in zip(hints.start, logs, strict=True)}
            height = density(point | means | {WHITENED: standard})
            excesses.append(height + standard @ standard / 2 - marginal.at_logs(logs)[0])
    # What is left is the marginal posterior, whatever the standard deviations and lengths are.
    assert np.ptp(excesses) < 0.01


@pytest.mark.slow
def test_an_edit_that_changes_nothing_gives_the_models_loo_and_forecast(small_data):
    model = bm.LeeCarter(likelihood="negative_binomial")
    fits = [each.fit(small_data, **QUICK) for each in (model, model.edited(unchanged, horizon=10))]
    assert fits[1].converged
    assert np.ptp(bm.compare(fits)["elpd_loo"]) < 1
    own, edited = (log_paths(fit, 10) for fit in fits)
    assert np.abs((edited.mean(axis=0) - own.mean(axis=0)) / own.std(axis=0)).max() < 0.1
    np.testing.assert_allclose(edited.std(axis=0), own.std(axis=0), rtol=0.08)


@pytest.mark.slow
def test_an_added_term_is_recovered_and_forecast(small_data, true_log_rates):
    def with_cycle(graph):
        with graph:
            wave = (
                np.sin(np.array(graph.coords["year"]) * np.pi / 2) * (small_data.ages < 75)[:, None]
            )
            term = pm.Normal("amplitude", 0, 0.2) * wave
        return pm.do(graph, {"log_rates": graph["log_rates"] + term})

    wave = np.sin(small_data.years * np.pi / 2) * (small_data.ages < 75)[:, None]
    means = np.exp(true_log_rates + 0.1 * wave) * small_data.exposure.to_numpy()
    data = small_data.with_deaths(np.random.default_rng(1).poisson(means))
    fit = bm.LeeCarter().edited(with_cycle, horizon=4).fit(data, "laplace", **QUICK)
    assert fit.parameters["amplitude"].mean() == pytest.approx(0.1, abs=0.02)
    ahead = np.log(fit.forecast(4, seed=1).central)
    gap = ahead.sel(age=74) - ahead.sel(age=75)
    assert gap.sel(year=2013) - gap.sel(year=2015) == pytest.approx(0.2, abs=0.04)


@pytest.mark.slow
def test_a_changed_likelihood_is_recovered_scored_and_saved(small_data, true_log_rates, tmp_path):
    noise = 0.05 * np.random.default_rng(2).standard_t(3, true_log_rates.shape)
    data = simulated(small_data, true_log_rates + noise).clip_cohorts(1)
    fit = bm.LeeCarter().edited(student_noise, horizon=5).fit(data, "laplace", **QUICK)
    assert fit.parameters["spread"].mean() == pytest.approx(0.05, rel=0.2)
    assert 2 < fit.parameters["degrees"].median() < 6

    first = fit.parameters.isel(chain=0, draw=0)
    student = stats.t(first["degrees"], np.log(fit.fitted_rates[0, 0]), first["spread"])
    expected = student.logpdf(np.log(data.death_rates)) - np.log(data.deaths.to_numpy())
    np.testing.assert_allclose(fit.pointwise_log_likelihood[0, 0], expected[data.weights > 0])
    scatter = np.log(fit.predict_deaths(seed=1) / (fit.fitted_rates * data.exposure))
    limit = stats.t.ppf(0.975, fit.parameters["degrees"].median()) * fit.parameters["spread"].mean()
    assert (np.abs(scatter) < limit).mean() == pytest.approx(0.95, abs=0.02)

    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(log_paths(loaded, 5), log_paths(fit, 5))
    np.testing.assert_array_equal(loaded.pointwise_log_likelihood, fit.pointwise_log_likelihood)
    assert "student_noise" in str(loaded)
    assert "spread" in bm.prior_sensitivity(loaded).index
    assert {"prior", "log_prior"} <= {name.strip("/") for name in _groups(fit.idata)}
    with pytest.raises(bm.BayesmortError, match="not the code"):
        loaded.model.fit(data)
    with pytest.raises(bm.ArgumentError, match="longer horizon="):
        loaded.forecast(6)


def _groups(idata):
    return idata.groups() if callable(idata.groups) else idata.groups


@pytest.mark.slow
def test_an_opinion_on_a_future_year_moves_the_forecast(small_data):
    def with_expert(graph):
        with graph:
            fall = (graph["log_rates"][:, -1] - graph["log_rates"][:, -11]).mean()
            pm.Normal("expert", fall, 0.002, observed=-0.1)
        return graph

    fit = bm.LeeCarter().edited(with_expert, horizon=10).fit(small_data, "laplace", **QUICK)
    fall = log_paths(fit, 10)[..., -1] - np.log(fit.fitted_rates.to_numpy()[0, ..., -1])
    assert fall.mean() == pytest.approx(-0.1, abs=0.005)


def observed_twice(graph):
    graph = student_noise(graph)
    with graph:
        pm.Normal("again", graph["log_rates"], 0.1, observed=graph["observed_log_m"])
    return graph


def stale_likelihood(graph):
    with graph:
        pm.Normal("log_m", graph["alpha"][:, None], 0.1, observed=graph["observed_log_m"])
    return graph


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda graph: None, "must return the graph"),
        (lambda graph: pm.Model(), "no variable log_rates"),
        (lambda graph: pm.do(graph, {"deaths": pt.zeros_like(graph["log_rates"])}), "not observe"),
        (observed_twice, "count them twice"),
        (stale_likelihood, "would not inform"),
    ],
)
def test_a_broken_edit_is_refused_with_its_cause(small_data, edit, message):
    with pytest.raises(bm.ArgumentError, match=message):
        bm.LeeCarter().edited(edit).build(small_data)


def test_what_cannot_be_edited_names_the_way_on(small_data):
    with pytest.raises(bm.BayesmortError, match=r"PSplines.*cannot be edited.*fit_from"):
        bm.PSplines().edited(unchanged)
    with pytest.raises(bm.ArgumentError, match="must be a function"):
        bm.LeeCarter().edited("matern12")
    with pytest.raises(bm.ArgumentError, match="horizon"):
        bm.LeeCarter().edited(unchanged, horizon=0)
    with pytest.raises(bm.ArgumentError, match="no classical fit"):
        bm.LeeCarter().edited(unchanged).fit(small_data, "ml")


def test_options_reach_the_model_inside():
    prior = {"kappa_scaled_drift": bm.Prior("Normal", mu=0, sigma=1)}
    model = bm.LeeCarter(shocks=[2000]).edited(unchanged).edited(student_noise, horizon=7)
    changed = model.replace(priors=prior)
    assert changed.model == bm.LeeCarter(shocks=[2000], priors=prior)
    assert (changed.edits, changed.horizon) == ((unchanged, student_noise), 7)
