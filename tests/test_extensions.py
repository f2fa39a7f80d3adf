"""A likelihood and a process that the package does not know, through everything that takes one."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytest
from scipy import special, stats

import bayesmort as bm
from bayesmort.likelihoods import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.errors.BayesmortWarning")

METHODS = ["ml", pytest.param("laplace", marks=pytest.mark.slow)]


@dataclass(frozen=True)
class QuasiPoisson(Likelihood):
    """The negative binomial whose variance is (1 + excess) times its mean."""

    description: ClassVar = "quasi-Poisson"
    priors: ClassVar = {"excess": bm.Prior("LogNormal", mu=0, sigma=1)}

    excess: Any = 1.0

    def _density(self, mean, deaths, gammaln, log):
        size = mean / self.excess + 1e-12
        coefficient = gammaln(deaths + size) - gammaln(size) - gammaln(deaths + 1)
        return coefficient + deaths * log(self.excess) - (size + deaths) * log(1 + self.excess)

    def log_density(self, rates, deaths, exposure):
        return self._density(rates * exposure, deaths, special.gammaln, np.log)

    def graph_density(self, log_rates, deaths, at_risk):
        import pytensor.tensor as pt

        return self._density(pt.exp(log_rates) * at_risk, deaths, pt.gammaln, pt.log)

    def at_most(self, rates, deaths, exposure):
        return special.betainc(rates * exposure / self.excess, deaths + 1, 1 / (1 + self.excess))

    def variance(self, rates, exposure):
        return rates * exposure * (1 + self.excess)

    def simulate(self, rates, exposure, rng):
        return rng.negative_binomial(rates * exposure / self.excess, 1 / (1 + self.excess))


@dataclass(frozen=True, kw_only=True)
class AcceleratingWalk(bm.Process):
    """A random walk whose drift grows by `acceleration` at each step."""

    _parameters: ClassVar = ("drift", "sigma", "acceleration")

    def _title(self):
        return "accelerating walk"

    def _estimate(self, index, like):
        steps = np.diff(index)
        times = np.arange(1 - steps.shape[1], 1)
        acceleration, drift = np.polyfit(times, steps.T, 1)
        errors = steps - drift[:, None] - acceleration[:, None] * times
        return {"drift": drift, "acceleration": acceleration, "sigma": errors.std(axis=1)}

    def _project(self, parameters, index, steps, rng, removed):
        drift, acceleration, sigma = (
            parameters[name][..., None] for name in ("drift", "acceleration", "sigma")
        )
        changes = drift + acceleration * np.arange(1, steps + 1)
        if rng is not None:
            changes = changes + sigma * rng.standard_normal((*index.shape[:2], steps))
        return index[..., -1:] + changes.cumsum(axis=-1)

    def _priors(self, several, removed):
        return {
            "scaled_drift": bm.Prior("Normal", mu=0, sigma=0.1),
            "scaled_acceleration": bm.Prior("Normal", mu=0, sigma=0.01),
            "scaled_sigma": bm.Prior("LogNormal", mu=-4, sigma=1),
        }

    def _define(self, builder):
        acceleration = builder.variable("scaled_acceleration", np.zeros(len(builder.guess)))
        builder.expose("acceleration", acceleration * builder.unit)
        times = builder.constant("times", np.arange(2 - builder.guess.shape[1], 1))
        mean = builder.mean_step(drift=True) + acceleration[:, None] * times
        return builder.independent(mean, builder.coordinates(differences=1))


@pytest.fixture(scope="module")
def data():
    """Deaths with 5 times the Poisson variance, from log rates whose fall quickens by 0.002."""
    template = bm.load_denmark("male").select(ages=(70, 84), years=(1993, 2012))
    ages, times = np.arange(15)[:, None], np.arange(20)
    mean = template.exposure.to_numpy() * np.exp(-3.3 + 0.1 * ages - 0.001 * times**2)
    return template.with_deaths(np.random.default_rng(1).negative_binomial(mean / 4, 1 / 5))


def saved_and_loaded(fit, folder):
    fit.save(folder / "fit.nc")
    loaded = bm.load(folder / "fit.nc")
    assert loaded.model == fit.model
    assert loaded.forecast(5, seed=1).death_rates.equals(fit.forecast(5, seed=1).death_rates)
    return loaded


@pytest.mark.parametrize("method", METHODS)
def test_a_new_likelihood_fits_forecasts_compares_and_saves(data, method, tmp_path):
    fit = bm.LeeCarter(likelihood=QuasiPoisson()).fit(data, method, seed=1)
    loaded = saved_and_loaded(fit, tmp_path)

    # The maximum likelihood estimate is too low by the share of parameters among the cells.
    assert float(loaded.parameters["excess"].median()) == pytest.approx(4, rel=0.3)
    assert "quasi-Poisson" in str(loaded.model)
    excess = float(fit.parameters["excess"][0, 0])
    size = (fit.fitted_rates[0, 0] * data.exposure / excess).to_numpy()
    densities = stats.nbinom.logpmf(data.deaths, size, 1 / (1 + excess))
    np.testing.assert_allclose(loaded.pointwise_log_likelihood[0, 0], densities.ravel())
    table = bm.compare({"poisson": bm.LeeCarter().fit(data, method, seed=1), "new": loaded})
    assert table.index[0] == "new"
    exposure = data.exposure.isel(year=-1, drop=True).expand_dims(year=[2013])
    assert np.isfinite(loaded.forecast(1, seed=1).predict_deaths(exposure, seed=1)).all()


@pytest.mark.parametrize("kind", [bm.CBD, bm.Gompertz, bm.PSplines, bm.AgeBands, bm.LiLee])
def test_a_new_likelihood_serves_each_family_of_models(data, kind):
    model = kind(likelihood=QuasiPoisson())
    cells = bm.combine({"a": data, "b": data}) if model.traits.takes_pool else data
    excess = model.fit(cells, "ml", seed=1).parameters["excess"]
    assert ((excess > 2) & (excess < 6)).all()


def test_a_likelihood_that_is_half_written_or_not_an_instance_says_so(data):
    with pytest.raises(bm.ArgumentError, match=r"QuasiPoisson\(\)"):
        bm.LeeCarter(likelihood=QuasiPoisson)
    with pytest.raises(bm.BayesmortError, match="lacks the method log_density"):
        bm.LeeCarter(likelihood=Likelihood()).fit(data, "ml")


@pytest.mark.parametrize("method", METHODS)
def test_a_process_with_a_new_parameter_fits_forecasts_compares_and_saves(data, method, tmp_path):
    model = bm.LeeCarter(period=AcceleratingWalk(), likelihood="negative_binomial")
    loaded = saved_and_loaded(model.fit(data, method, seed=1), tmp_path)

    # Lee-Carter's index is that of a log rate times the number of ages.
    acceleration = float(loaded.parameters["kappa_acceleration"].mean()) / 15
    assert acceleration == pytest.approx(-0.002, abs=0.001)
    mean_log_rates = np.log(loaded.forecast(30, seed=1).central).mean("age")
    bend = 2 * np.polyfit(np.arange(30), mean_log_rates, 2)[0]
    assert bend == pytest.approx(acceleration, rel=0.2)
    table = bm.compare([loaded, bm.LeeCarter().fit(data, method, seed=1)])
    assert table["bic" if method == "ml" else "elpd_loo"].notna().all()


def test_a_parameter_that_its_process_does_not_declare_is_refused(data):
    class Forgetful(AcceleratingWalk):
        _parameters = ("drift", "sigma")

    model = bm.LeeCarter(period=Forgetful())
    for use in (lambda: model.fit(data, "ml"), lambda: model.build(data)):
        with pytest.raises(bm.ArgumentError, match="'acceleration' that it does not declare"):
            use()
