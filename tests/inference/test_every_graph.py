"""Every model that has a graph, through PyMC's and ArviZ's own functions."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot as plt

import bayesmort as bm
from bayesmort.results.scales import to_scale

# Tiny grids make fits warn, rightly. A fit whose idata is incomplete must not pass.
pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesmort.errors.BayesmortWarning",
    "error:.*(holds no draws|idata lacks)",
    "error:.*implicitly frozen",
)

OLD_ARVIZ = az.__version__.startswith("0.")
POOLED = {"CommonAgeEffect", "LiLee", "PopulationGroups", "PopulationSearch", "TimeShift"}
WITHOUT_A_GRAPH = {"Ensemble", "Law", "Model", "Piecewise", "TimeShiftEnsemble"}
MODELS = {
    name: found
    for name in sorted(set(bm.__all__) - WITHOUT_A_GRAPH - {"Edited"})
    if isinstance(found := getattr(bm, name), type) and issubclass(found, bm.Model)
}
EVERY_MODEL = [
    pytest.param(name, marks=() if name == "LeeCarter" else pytest.mark.slow) for name in MODELS
]


def quick():
    """Anew each time, since PyMC 5 adds to the dictionary."""
    return {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def model_for(name):
    if name == "Relative":
        women = bm.load_denmark("female").select(ages=(70, 79))
        return bm.Relative(reference=bm.LeeCarter().fit(women, "ml"))
    return MODELS[name]()


def data_for(name):
    if name in ("HeligmanPollard", "Siler"):
        return bm.load_denmark("male").select(ages=(0, 89), years=(2009, 2012))
    sexes = {
        sex: bm.load_denmark(sex).select(ages=(70, 79), years=(1995, 2012))
        for sex in ("male", "female")
    }
    if name == "PopulationGroups":  # Alike, so that they form one group and have one graph.
        sexes["female"] = sexes["male"].with_deaths(sexes["male"].deaths + 1)
    return bm.combine(sexes) if name in POOLED else sexes["male"]


def ours_and_theirs(fit, graph, simulated):
    """Both sets of predictive draws (draw, cell), on the scale that the graph observes."""
    (name,) = {variable.name for variable in graph.observed_RVs} - {"index_steps"}
    ours, theirs = fit.predict_deaths(seed=1), simulated[name].to_numpy()
    if name != "deaths":
        ours = to_scale(ours / fit.data.exposure, "logit_q" if name == "logit_q" else "log_m")
    count = ours.sizes["chain"] * ours.sizes["draw"]
    return ours.to_numpy().reshape(count, -1), theirs.reshape(count, -1)


def run_arviz(idata):
    """Its predictive, LOO-PIT and sensitivity functions."""
    name = next(iter(idata["prior"].data_vars))
    if OLD_ARVIZ:
        az.plot_ppc(idata, num_pp_samples=2)
        az.plot_dist_comparison(idata.isel(**first_elements(idata, name)), var_names=[name])
        results = az.loo_pit(idata, y="deaths"), az.psens(idata, var_names=[name])
    else:
        az.plot_ppc_dist(idata, num_samples=2)
        az.plot_prior_posterior(idata.isel(**first_elements(idata, name)), var_names=[name])
        results = az.loo_pit(idata)["deaths"], az.psense_summary(idata, var_names=[name])["prior"]
    plt.close("all")
    assert all(np.isfinite(result).all() for result in results)
    assert 0.35 < float(results[0].mean()) < 0.65


def first_elements(idata, name):
    return {dim: [0] for dim in idata["prior"][name].dims[2:]}


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_pymc_and_arviz_take_a_saved_fit(name, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "bayesmort.inference.execution.density._LONG_VECTOR", np.inf
    )  # Compile nothing.
    model, data = model_for(name), data_for(name)
    fit, graph = model.fit(data, "laplace", chains=2, draws=150, seed=0), model.build(data)
    fit.save(tmp_path / "fit.nc")
    idata = bm.load(tmp_path / "fit.nc").idata
    for group in ("posterior", "posterior_predictive", "log_prior"):
        for variable, values in fit.idata[group].data_vars.items():
            np.testing.assert_array_equal(idata[group][variable], values)
    run_arviz(idata)

    simulated = pm.sample_posterior_predictive(idata, model=graph, random_seed=1, **quick())
    ours, theirs = ours_and_theirs(fit, graph, simulated["posterior_predictive"])
    errors = (theirs.mean(axis=0) - ours.mean(axis=0)) / (ours.std(axis=0) * np.sqrt(2 / 300))
    assert np.sqrt(np.mean(errors**2)) < 1.3
    assert np.mean(theirs.std(axis=0) / ours.std(axis=0)) == pytest.approx(1, abs=0.04)

    few = idata.isel(draw=slice(3))
    priors = pm.stats.compute_log_prior(few, model=graph, extend_inferencedata=False, **quick())
    for variable, values in priors.data_vars.items():
        np.testing.assert_allclose(few["log_prior"][variable], values, rtol=1e-6, atol=1e-6)
    computed = pm.compute_log_likelihood(few, model=graph, **quick())["log_likelihood"]
    assert all(np.isfinite(values).all() for values in computed.data_vars.values())
    if "deaths" in computed and name != "HyndmanUllah":  # That one weights its years.
        np.testing.assert_allclose(
            computed["deaths"].to_numpy().reshape(2, 3, -1),
            fit.pointwise_log_likelihood[:, :3],
            atol=1e-6,
        )


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_the_prior_is_a_fit_whose_rates_are_plausible(name):
    prior = model_for(name).fit(data_for(name), "prior", draws=400, seed=1)
    rates, observed = prior.fitted_rates, prior.data.death_rates
    lower, upper = rates.quantile([0.025, 0.975], ("chain", "draw"))
    assert float(((lower < observed) & (observed < upper)).mean()) > 0.9
    assert float(((rates > 1e-6) & (rates < 5)).mean()) > 0.9
    assert prior.forecast(2, n_paths=20, seed=1).death_rates.notnull().all()
    assert "prior_predictive" in prior.idata and "posterior" not in prior.idata
