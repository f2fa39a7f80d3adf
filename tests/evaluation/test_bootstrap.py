import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.evaluation.resampling import KINDS, Resampler, invert_residuals
from bayesmort.likelihoods import Binomial, NegativeBinomial, Poisson
from bayesmort.results.observation import CountNoise, GaussianNoise


@dataclass(frozen=True, kw_only=True)
class RateByAge(bm.Model):
    """A rate for each age, whose logarithm has the standard error 1 / sqrt(deaths)."""

    # A refit fails if its total deaths are more standard errors than this above the data's.
    fails_above: float = np.inf

    def _estimate(self, data, constants):
        rates = data.deaths.sum("year") / data.exposure.sum("year")
        return bm.Estimate(xr.Dataset({"rate": rates}), len(data.ages))

    def _reestimate(self, data, fit):
        estimate, total = self._estimate(data, fit.constants), fit.data.deaths.sum()
        if (data.deaths.sum() - total) / np.sqrt(total) > self.fails_above:
            return replace(estimate, problems=("Too many died.",))
        return estimate

    def _fitted_rates(self, fit):
        return fit.parameters["rate"].expand_dims(year=fit.data.years)


@pytest.fixture(scope="module")
def lee_carter(small_data):
    return bm.LeeCarter().fit(small_data.clip_cohorts(1), "ml")


@pytest.mark.parametrize(
    ("kind", "dispersion"), [*((kind, 1) for kind in KINDS), ("residual", 4), ("semiparametric", 4)]
)
def test_standard_errors_match_the_closed_form(small_data, kind, dispersion):
    mean = 0.04 * small_data.exposure.to_numpy()
    noise = np.random.default_rng(0).normal(size=mean.shape)
    noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True)
    data = small_data.with_deaths(mean + noise * np.sqrt(dispersion * mean))
    result = bm.bootstrap(RateByAge().fit(data, "ml"), 120, kind=kind, seed=1, cores=1)
    variances = np.log(result.parameters["rate"]).var("draw") * data.deaths.sum("year")
    # Only resampled residuals carry overdispersion.
    assert variances.mean() == pytest.approx(dispersion if kind == "residual" else 1, rel=0.13)


@pytest.mark.parametrize("kind", KINDS)
def test_binomial_resamples_keep_the_lives(small_data, kind):
    data = small_data.clip_cohorts(1)
    drawn = list(Resampler(bm.CBD().fit(data, "ml"), kind).draw(3, np.random.default_rng(0)))
    for new in drawn:
        np.testing.assert_allclose(new.exposure + new.deaths / 2, data.exposure + data.deaths / 2)
        np.testing.assert_array_equal(new.weights, data.weights)
        assert new.deaths[-1, 0] == data.deaths[-1, 0]
        assert (new.deaths != data.deaths).mean() > 0.9


@pytest.mark.parametrize(
    ("observation", "parameters"),
    [
        (CountNoise(Poisson()), ()),
        (CountNoise(Binomial()), ()),
        (CountNoise(NegativeBinomial(xr.DataArray(0.02))), (0.02,)),
        (GaussianNoise(xr.DataArray(0.3), "logit_q"), (0.3,)),
        (GaussianNoise(xr.DataArray(0.05), "log_m", count_based=True), (0.05,)),
    ],
)
def test_inverted_residuals_come_back(observation, parameters):
    targets = np.linspace(-2.5, 4, 9)[:, None] * np.ones(3)
    rates, exposure = np.array([0.001, 0.05, 0.4]), np.array([1e7, 1e3, 100.0])
    new = invert_residuals(observation, targets, rates, rates * exposure, exposure, *parameters)
    arrays = rates, *new, *parameters
    size = np.sqrt(np.abs(observation.plain_deviance(*arrays)))
    np.testing.assert_allclose(
        np.sign(observation.plain_pearson(*arrays)) * size, targets, atol=1e-4
    )


def test_impossible_residuals_give_the_nearest_count():
    cells = np.array([-5.0, 9.0]), np.full(2, 0.3), np.ones(2), np.full(2, 2.5)
    assert invert_residuals(CountNoise(Poisson()), *cells)[0][0] == 0
    assert invert_residuals(CountNoise(Binomial()), *cells)[0].tolist() == [0, 3]


def test_the_result_is_a_fit_like_any_other(lee_carter, tmp_path):
    result = bm.bootstrap(lee_carter, 50, seed=1, cores=1)
    assert (result.method, result.converged) == ("bootstrap", True)
    assert result.fitted_rates.shape == (1, 50, 10, 20)
    np.testing.assert_allclose(result.parameters["beta"].sum("age"), 1)
    np.testing.assert_allclose(result.central, lee_carter.central, rtol=0.015)
    assert (result.summary()["sd"] > 0).all()
    forecast = result.forecast(5, n_paths=500, seed=1)
    np.testing.assert_allclose(forecast.central, lee_carter.forecast(5).central, rtol=0.03)
    result.save(tmp_path / "fit.nc")
    again = bm.load(tmp_path / "fit.nc").forecast(5, n_paths=500, seed=1)
    np.testing.assert_array_equal(again.death_rates, forecast.death_rates)


def test_the_seed_alone_decides_the_result(lee_carter):
    alone = bm.bootstrap(lee_carter, 45, seed=1, cores=1).parameters
    with ThreadPoolExecutor(2) as executor:
        assert bm.bootstrap(lee_carter, 45, seed=1, executor=executor).parameters.equals(alone)
    assert not bm.bootstrap(lee_carter, 45, seed=2, cores=1).parameters.equals(alone)
    assert np.unique(alone["alpha"][0, :, 0]).size == 45


@pytest.mark.slow
def test_workers_give_the_same_from_a_script_with_no_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import bayesmort as bm\n"
        "fit = bm.LeeCarter().fit(bm.load_denmark('male').select(ages=(70, 79)), 'ml')\n"
        "one, two = (bm.bootstrap(fit, 45, seed=1, cores=n).parameters for n in (1, 2))\n"
        "print(one.equals(two))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.stdout == "True\n", done.stderr


def test_failed_refits_are_counted(small_data):
    def run(fails_above):
        fit = RateByAge(fails_above=fails_above).fit(small_data, "ml")
        return bm.bootstrap(fit, 100, seed=1, cores=1)

    with pytest.warns(bm.ModelWarning, match="of 100 refits failed.*Too many died"):
        few = run(2.0)
    assert few.converged
    assert few.diagnostics.notes[0].startswith(f"{100 - few.parameters.sizes['draw']} of 100")
    with pytest.warns(bm.ConvergenceWarning, match="of 100 refits failed"):
        assert not run(0.0).converged
    with pytest.raises(bm.FitError, match="Only 0 of 100"):
        run(-9.0)


@pytest.mark.parametrize("kind", ["semiparametric", "residual"])
def test_estimated_noise_is_not_counted_twice(small_data, kind):
    rates = small_data.death_rates
    bare = bm.MortalityData.from_rates(rates, ages=small_data.ages, years=small_data.years)
    fit = bm.MixedEffectsGP().fit(bare, "ml")
    result = bm.bootstrap(fit, 15, kind=kind, seed=1, cores=1)
    sigma = result.parameters["sigma"]
    assert sigma.mean() == pytest.approx(fit.parameters["sigma"].item(), rel=0.1)
    assert sigma.std() > 0
    np.testing.assert_allclose(result.forecast(2).central, fit.forecast(2).central, rtol=0.06)


def test_an_ensemble_is_bootstrapped_member_by_member(small_data):
    fit = bm.Ensemble(members={"LC": bm.LeeCarter(), "CBD": bm.CBD()}).fit(small_data, "ml")
    result = bm.bootstrap(fit, 20, seed=1, cores=1)
    alone = bm.bootstrap(fit.members["LC"], 20, seed=1, cores=1)
    assert result.members["LC"].parameters.equals(alone.parameters)
    assert (result.fitted_rates.std("draw") > 0).all()
    assert result.forecast(3, seed=1).death_rates.shape == (1, 20, 10, 3)


def test_bad_arguments_are_refused(lee_carter):
    with pytest.raises(bm.ArgumentError, match='by "ml"; got "nuts"'):
        bm.bootstrap(replace(lee_carter, method="nuts"))
    for options in ({"n_resamples": 1}, {"kind": "residuals"}, {"cores": 0}, {"seed": -1}):
        with pytest.raises(bm.ArgumentError, match=f"{next(iter(options))} must"):
            bm.bootstrap(lee_carter, **options)


def test_more_resamples_than_could_ever_finish_are_refused(small_data):
    fit = bm.CBD().fit(small_data, "ml")
    with pytest.raises(bm.LimitError, match="n_resamples=1,000,000,000"):
        bm.bootstrap(fit, 10**9)
    with pytest.raises(bm.LimitError, match="n_scenarios=1,000,000,000"):
        bm.one_year_value_at_risk(fit, lambda forecast: forecast.central.sum(), n_scenarios=10**9)
