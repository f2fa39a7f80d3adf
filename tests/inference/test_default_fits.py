"""Each model's default fit, by whatever route the engine takes, as ArviZ and PyMC see it."""

import runpy
import zipfile
from importlib.metadata import version
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.stats.convergence import run_convergence_checks
from scipy import stats

import bayesmort as bm
from bayesmort.inference import posterior
from bayesmort.inference.checks.diagnostics import check_run
from bayesmort.inference.compat import arviz_container, smooth_importance_weights
from bayesmort.results.replicates import _resample

# Tiny grids make fits warn, rightly. A fit whose idata is incomplete must not pass.
pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesmort.errors.ModelWarning", "error:.*(holds no draws|idata lacks)"
)

GRAPHS = runpy.run_path(str(Path(__file__).with_name("test_every_graph.py")))
OLD_ARVIZ = az.__version__.startswith("0.")
GROUPS = (
    "posterior", "sample_stats", "log_prior", "prior", "prior_predictive", "posterior_predictive",
    "log_likelihood", "observed_data", "constant_data",
)  # fmt: skip


def complaints(fit, graph):
    """What PyMC, and ArviZ where it has such a function, find wrong with the run."""
    texts = [warning.message for warning in run_convergence_checks(fit.idata, graph)]
    if not OLD_ARVIZ and az.diagnose(fit.idata, show_diagnostics=False):
        texts.append(az.diagnose(fit.idata, return_diagnostics=True)[1])
    return texts


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.errors.ConvergenceWarning")
@pytest.mark.parametrize("name", GRAPHS["MODELS"])
def test_a_default_fit_has_its_groups_and_others_agree_with_its_verdict(name):
    model, data = GRAPHS["model_for"](name), GRAPHS["data_for"](name)
    if name in ("Makeham", "Perks"):
        # Ten old ages cannot tell their constant from their slope.
        data = bm.load_denmark("male").select(ages=(35, 94), years=(2009, 2012))
    fit = model.fit(data, seed=1, cores=1)
    assert all(group in fit.idata for group in GROUPS)
    assert np.isfinite(bm.prior_sensitivity(fit)[["prior", "likelihood"]]).all(axis=None)
    assert fit.converged == (not complaints(fit, model.build(data)))
    # Ten old ages tell M8 too little, so its fit may rightly fail.
    assert fit.converged or name == "M8"
    assert fit.provenance["sampler"].startswith("NUTS on") and "NUTS on" in repr(fit)


def test_others_find_fault_with_a_fit_that_says_it_did_not_converge(small_data):
    model = bm.LeeCarter(likelihood="negative_binomial")
    with pytest.warns(bm.ConvergenceWarning):
        fit = model.fit(small_data, draws=100, tune=20, chains=2, seed=1, cores=1)
    assert complaints(fit, model.build(small_data))


def test_full_trees_and_a_slow_energy_are_noted_as_others_would():
    rng, dims = np.random.default_rng(0), ("chain", "draw")
    draws = xr.Dataset({"x": (dims, rng.normal(size=(4, 1000)))})

    def notes(energy, full):
        statistics = {"energy": energy, "reached_max_treedepth": rng.random(energy.shape) < full}
        return check_run(draws, xr.Dataset({k: (dims, v) for k, v in statistics.items()})).notes

    energy = rng.normal(size=(4, 1000))
    assert not notes(energy, 0.01)
    assert "depth of its trees" in notes(energy, 0.5)[0]
    assert "E-BFMI" in notes(energy.cumsum(axis=1), 0)[0]


def test_the_statistics_of_nutpie_get_the_names_that_arviz_reads(small_data):
    model = bm.LeeCarter(likelihood="negative_binomial")
    draws = xr.Dataset(
        model.fit(small_data, "laplace", chains=2, seed=1).idata["posterior"].data_vars
    )
    level = draws["dispersion"]
    statistics = xr.Dataset({"logp": level, "maxdepth_reached": level < 0})
    trace = arviz_container({"posterior": draws, "sample_stats": statistics})
    fit = model.fit_from(small_data, trace)
    assert {"lp", "reached_max_treedepth", "logp"} <= set(fit.idata["sample_stats"].data_vars)
    assert "fit_from" in fit.provenance["sampler"]


def test_a_dogmatic_prior_on_a_mean_that_is_integrated_out_is_found(small_data):
    def fit_with(sigma):
        priors = {"trend_mean": bm.Prior("Normal", mu=0.02, sigma=sigma)}
        return bm.MixedEffectsGP(priors=priors).fit(small_data, "laplace", seed=1)

    dogmatic = fit_with(0.001)
    row = bm.prior_sensitivity(dogmatic).loc["trend_mean"]
    assert row["diagnosis"] != "robust" and row["main_prior"] == "trend_mean"
    assert bm.prior_sensitivity(fit_with(1)).loc["trend_mean", "main_prior"] != "trend_mean"
    expected = stats.norm.logpdf(dogmatic.parameters["trend_mean"], 0.02, 0.001)
    np.testing.assert_allclose(dogmatic.idata["log_prior"]["trend_mean"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "model", [bm.MixedEffectsGP(period_effect=True), bm.StructuralGP()], ids=lambda m: m.name
)
def test_the_loo_pit_of_arviz_is_ours_where_effects_are_integrated_out(model, small_data):
    fit = model.fit(small_data, "laplace", chains=2, draws=500, seed=1)
    theirs = az.loo_pit(fit.idata, y="deaths") if OLD_ARVIZ else az.loo_pit(fit.idata)["deaths"]
    scores = [
        stats.norm.ppf(np.ravel(pit).clip(1e-3, 1 - 1e-3))
        for pit in (theirs, bm.loo_pit(fit, seed=1))
    ]
    assert scores[0].std() == pytest.approx(scores[1].std(), rel=0.03)


def test_resampling_follows_the_weights_and_moves_as_few_draws_as_it_can():
    weights = np.repeat([0.5, 1.5], 20_000)
    positions = _resample(weights, np.random.default_rng(0))
    assert np.mean(positions < 20_000) == pytest.approx(0.25, abs=0.01)
    assert np.mean(positions != np.arange(40_000)) == pytest.approx(0.25, abs=0.01)


def test_few_draws_and_equal_densities_give_weights_under_every_arviz(small_data):
    ratios = np.stack([np.zeros(100), np.random.default_rng(0).normal(size=100)])
    for count in (20, 100):
        log_weights, shapes = smooth_importance_weights(ratios[:, :count])
        np.testing.assert_allclose(np.exp(log_weights).sum(axis=1), 1)
        np.testing.assert_allclose(np.exp(log_weights[0]), 1 / count)
        assert shapes[0] == 0 and np.isinf(shapes[1]) == (count == 20)
    fit = bm.CBD().fit(small_data, "laplace", draws=20, seed=1)
    with pytest.warns(bm.ModelWarning, match="With 20 draws"):
        assert np.isfinite(bm.prior_sensitivity(fit)["prior"]).all()


def test_a_fit_records_how_it_was_made_and_a_file_keeps_that(small_data, tmp_path, monkeypatch):
    fit = bm.CBD().fit(small_data, "laplace", draws=20, seed=7)
    record = fit.provenance
    assert (record["sampler"], record["density"], record["seed"]) == (
        posterior.LAPLACE,
        "tape",
        "7",
    )
    assert record["pymc_version"] == pm.__version__ and record["numba_version"] == version("numba")
    assert "Statistics Denmark" in record["data_source"]
    monkeypatch.setitem(fit._versions, "pymc", "1.0")
    fit.save(tmp_path / "fit.nc")
    monkeypatch.undo()
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.provenance == record | {"pymc_version": "1.0"}
    assert loaded.provenance.items() <= loaded.idata["posterior"].attrs.items()


def test_an_older_file_claims_no_versions_that_it_did_not_record(tmp_path):
    archive = Path(__file__).parents[1] / "results" / "saved" / "format-1-pymc-6.zip"
    with zipfile.ZipFile(archive) as files:
        record = bm.load(files.extract("M7-laplace.nc", tmp_path)).provenance
    assert record["bayesmort_version"].startswith("0.1") and "pymc_version" not in record
    assert record["sampler"] == "not recorded"
