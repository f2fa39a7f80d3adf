import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pytensor.compile.mode import Mode
from scipy import stats

import bayesmort as bm
from bayesmort.inference.checks.diagnostics import flatten, r_hat_and_ess
from bayesmort.models.shared.levels import usual_log_rates

PYTHON = Mode(linker="py", optimizer=None)
MODEL = bm.LeeCarter(likelihood="negative_binomial")
EVERY_KIND = {
    "LeeCarter": MODEL,
    "two terms": bm.LeeCarter(n_terms=2, link="cloglog", period=bm.LocalLinearTrend()),
    "RenshawHaberman": bm.RenshawHaberman(shocks=(2011, 2012)),
    "free loading": bm.RenshawHaberman(cohort_loading="free", hunt_villegas=False),
    "APC": bm.APC(link="probit", period=bm.ARIMA(), cohort=bm.ARIMA(order=(2, 0, 0))),
    "Plat": bm.Plat(),
    "CBD": bm.CBD(),
    "M6": bm.M6(likelihood="poisson", cohort=bm.RandomWalk()),
    "M7": bm.M7(likelihood="negative_binomial"),
    "M8": bm.M8(pivot_age="free"),
    "moving average": bm.LeeCarter(period=bm.ARIMA(order=(1, 2, 1), window=15)),
    "separate": bm.CBD(period=(bm.DynamicLinearRegression(), bm.LocalLinearTrend(window=12))),
    "own level": bm.CBD(priors={"kappa_scaled_mean": bm.Prior("Normal", mu=0, sigma=4)}),
    "own": bm.GAPC(period_terms=("constant", "free"), cohort_term=np.log),
}


@pytest.fixture(scope="module")
def data():
    return bm.load_denmark("male").select(ages=(65, 79), years=(1988, 2012))


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.fit(data, "laplace", seed=1, chains=4)


def at_start(model, data):
    """A fit whose one draw is the graph near its hinted start, and the graph's log-likelihood."""
    constants = model._prepare(data)
    graph, hints = model._graph(data, constants)
    rng = np.random.default_rng(0)
    given = [start * rng.uniform(0.99, 1.01, np.shape(start)) for start in hints.start.values()]
    named = [v for v in (*graph.free_RVs, *graph.deterministics) if not v.name.endswith("_")]
    outputs = [pm.logp(graph["deaths"], graph["observed_deaths"]).sum(), *named]
    inputs = [graph[name] for name in hints.start]
    density, *values = pytensor.function(inputs, outputs, mode=PYTHON)(*given)
    parameters = xr.Dataset(
        {
            variable.name: (graph.named_vars_to_dims.get(variable.name, ()), value)
            for variable, value in zip(named, values, strict=True)
        }
    ).expand_dims(chain=[0], draw=[0])
    return bm.Fit(model, data, "laplace", parameters, constants), float(density)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_the_graph_has_the_classical_log_likelihood(kind, data):
    fractional = data.with_deaths(data.deaths + 0.3).clip_cohorts(2)
    fit, density = at_start(EVERY_KIND[kind], fractional)
    assert density == pytest.approx(float(fit.pointwise_log_likelihood.sum()), rel=1e-7)
    # The start fits the data, and the forecast carries on from it.
    assert float(np.abs(np.log(fit.central / data.death_rates)).mean()) < 0.08
    ahead = fit.forecast(1, n_paths=200, shocks=False, seed=1).central.values[:, 0]
    assert np.abs(np.log(ahead / fit.central.values[:, -1])).mean() < 0.15


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_prior_draws_meet_the_constraints(kind, data):
    model = EVERY_KIND[kind]
    with model.build(data):
        draws = pm.sample_prior_predictive(5, random_seed=1, compile_kwargs={"mode": PYTHON})
    prior = draws["prior"]
    assert draws["prior_predictive"]["deaths"].shape == (1, 5, 15, 25)
    assert prior["kappa"].std("draw").min() > 0
    if model.age_level:
        assert prior["kappa"].sum("year").values == pytest.approx(0, abs=1e-8)
    if model.period_terms[0] == "free":
        assert prior["beta"].sel(term=1).sum("age").values == pytest.approx(1)
    if model.cohort_term is not None:
        assert prior["gamma"].sum("cohort").values == pytest.approx(0, abs=1e-8)


def test_a_prior_is_replaced_in_scaled_units(data):
    model = MODEL.replace(priors={"kappa_scaled_drift": bm.Prior("Normal", mu=-0.02, sigma=1e-9)})
    drift = pm.draw(model.build(data)["kappa_drift"], random_seed=1, mode=PYTHON)
    assert drift == pytest.approx([-0.02 * len(data.ages)])


def test_the_posterior_surrounds_the_classical_fit(fit, data):
    assert fit.converged
    rates = np.log(fit.fitted_rates)
    error = rates.mean(("chain", "draw")) - np.log(MODEL.fit(data, "ml").central)
    assert float(np.abs(error / rates.std(("chain", "draw"))).mean()) < 0.6


def test_forecasts_carry_drift_and_process_uncertainty(fit):
    draws = fit.parameters.sel(term=1, age=70)
    mean = draws["alpha"] + draws["beta"] * (draws["kappa"][..., -1] + 30 * draws["kappa_drift"])
    process = 30 * ((draws["beta"] * draws["kappa_sigma"]) ** 2).mean()
    paths = np.log(fit.forecast(30, seed=1).death_rates.sel(age=70, year=2042))
    assert mean.var() > 0.5 * process
    assert float(paths.var()) == pytest.approx(float(mean.var() + process), rel=0.1)


def test_arviz_takes_the_fit(fit):
    assert len(az.summary(fit.idata, var_names=["alpha"])) == 15
    loo = az.loo(fit.idata)
    effective = loo["p_loo"] if "p_loo" in dir(loo) else loo.p
    assert 30 < effective < 60


@pytest.mark.slow
def test_laplace_is_close_to_nuts(fit, data):
    exact, rough = MODEL.fit(data, seed=1, cores=1).parameters["kappa"], fit.parameters["kappa"]
    spread = exact.std(("chain", "draw"))
    shift = rough.mean(("chain", "draw")) - exact.mean(("chain", "draw"))
    assert float(np.abs(shift / spread).max()) < 0.3
    assert rough.std(("chain", "draw")).values == pytest.approx(spread.values, rel=0.15)


def test_sparse_data_need_no_special_rule(data):
    deaths = np.random.default_rng(0).poisson(data.deaths / 1000).astype(float)
    deaths[0], deaths[:, 5] = 0, 0
    small = bm.MortalityData.from_arrays(
        deaths, data.exposure / 1000, ages=data.ages, years=data.years
    )
    rates = MODEL.fit(small, "laplace", seed=1).central
    assert float((rates * small.exposure).sum()) == pytest.approx(deaths.sum(), rel=0.15)
    assert float(rates.sel(age=65).max()) < float(rates.sel(age=79).min())


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, bm.CBD()], ids=lambda model: model.name)
def test_plain_pymc_agrees_with_the_fast_path(model, small_data):
    data = small_data.select(years=(2003, 2012))
    fast = model.fit(data, seed=1, cores=1).parameters
    with model.build(data):
        trace = pm.sample(
            # The reference mixes slowly: 600 draws a chain are worth some 60.
            4000,
            tune=1000,
            # With larger steps the reference itself sticks where a standard deviation is small.
            target_accept=0.95,
            chains=2,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    plain = xr.Dataset({name: trace["posterior"][name] for name in fast.data_vars})
    draws = [flatten(parameters)[1] for parameters in (fast, plain)]
    error = np.sqrt(sum(each.var(axis=(1, 2)) / r_hat_and_ess(each)[1] for each in draws))
    assert np.abs((draws[0].mean(axis=(1, 2)) - draws[1].mean(axis=(1, 2))) / error).max() < 4.5
    assert draws[1].std(axis=(1, 2)) == pytest.approx(draws[0].std(axis=(1, 2)), rel=0.3)


def test_bayesian_shocks_move_neither_trend_nor_jump_off(data):
    excess = 0.25 * np.linspace(1.3, 0.7, 15)[:, None] * (data.years > 2010)
    model = MODEL.replace(shocks="auto", shock_lasting=0)
    fit = model.fit(data.with_deaths(data.deaths * np.exp(excess)), "laplace", seed=1)
    before = MODEL.fit(data.select(years=(1988, 2010)), "laplace", seed=1)
    assert fit.parameters["shock_year"].values.tolist() == [2011, 2012]
    ratio = (
        fit.forecast(3, shocks=False, n_paths=4000, seed=1).central
        / before.forecast(5, n_paths=4000, seed=1).central
    )
    assert ratio.values == pytest.approx(1, abs=0.02)


def test_the_prior_of_alpha_is_the_normal_distribution_that_the_manual_gives():
    data = bm.load_denmark("male").select(ages=(0, 30), years=(2003, 2012))
    alpha = bm.LeeCarter().build(data)["alpha"]
    sums = np.tri(31, 30, -1) * 0.06 * (1 + 7 * np.exp(-(np.arange(30) + 0.5) / 10))
    sums -= sums.mean(axis=0)
    expected = stats.multivariate_normal(usual_log_rates(data.ages), 0.25 + sums @ sums.T)
    value = np.log(data.death_rates.mean("year").values)
    assert pm.logp(alpha, value).eval(mode=PYTHON) == pytest.approx(expected.logpdf(value))
    draws = pm.draw(alpha, 1000, random_seed=1, mode=PYTHON)
    assert draws.std(axis=0) == pytest.approx(np.sqrt(expected.cov.diagonal()), rel=0.1)


@pytest.mark.parametrize("model", [bm.APC(link="probit"), bm.M7()], ids=lambda model: model.name)
def test_the_default_priors_give_human_mortality(model, data):
    rates = model.fit(data, "prior", draws=400, seed=1).fitted_rates
    assert np.abs(np.log(rates.median(("chain", "draw")) / data.death_rates)).max() < 0.7
    assert float(((rates > 0.002) & (rates < 0.4)).mean()) > 0.98
    assert float((rates.sel(age=79) > rates.sel(age=65)).mean()) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        bm.CBD(period=(bm.ARIMA(order=(0, 2, 2), drift=False), bm.RandomWalk(window=10))),
        bm.APC(period=bm.DynamicLinearRegression(), cohort=bm.ARIMA(order=(1, 0, 1), window=20)),
    ],
    ids=lambda model: model.name,
)
def test_the_posterior_of_any_process_covers_the_classical_forecast(model, small_data):
    fit = model.fit(small_data, "laplace", draws=400, seed=1)
    paths = np.log(fit.forecast(5, seed=1).death_rates)
    classical = np.log(model.fit(small_data, "ml").forecast(5, n_paths=2).central)
    error = (paths.mean(("chain", "draw")) - classical) / paths.std(("chain", "draw"))
    assert fit.converged and float(abs(error).max()) < 2
    assert float(paths.std(("chain", "draw")).max()) < 0.2
