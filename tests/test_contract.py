"""Every public model, and the manual's example, through everything that takes a model."""

import runpy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import bayesmort as bm

# Short chains on small grids warn, rightly; convergence is tested model by model.
pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.errors.BayesmortWarning")

EXAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "age_period.py"
PUBLIC = {name: getattr(bm, name) for name in bm.__all__}
MODELS = {
    name: found
    for name, found in PUBLIC.items()
    if isinstance(found, type) and issubclass(found, bm.Model) and found not in (bm.Model, bm.Law)
} | {"AgePeriod": runpy.run_path(str(EXAMPLE))["AgePeriod"]}
SETTINGS = {
    "ml": {},
    "laplace": {"draws": 60},
    "nuts": {"draws": 30, "tune": 30, "chains": 2, "cores": 1},
}
NEED_A_POOL = {
    "CommonAgeEffect", "LiLee", "PopulationGroups", "PopulationSearch", "TimeShift",
    "TimeShiftEnsemble",
}  # fmt: skip
NEED_ALL_AGES = {"HeligmanPollard", "Siler"}
# The members of these are fitted one by one, so each has a graph and the whole has none.
WITHOUT_A_GRAPH = {"Ensemble", "Piecewise", "Recommended", "TimeShiftEnsemble"}


def data_for(name):
    if name in NEED_ALL_AGES:
        return bm.load_denmark("male").select(ages=(0, 89), years=(2008, 2012))
    sexes = {sex: bm.load_denmark(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    return bm.combine(sexes) if name in NEED_A_POOL else sexes["male"]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_describes_itself_and_refuses_unknown_names(name):
    model = MODELS[name]()
    assert len(str(model).splitlines()) > 1 and model.name in model._repr_html_()
    with pytest.raises(bm.ArgumentError, match="nonsense"):
        MODELS[name](nonsense=1)
    with pytest.raises(bm.ArgumentError, match="nonsense"):
        MODELS[name](priors={"nonsense": bm.Prior("Normal", mu=0, sigma=1)})


def test_models_serve_as_keys():
    names = {model(): name for name, model in MODELS.items()}
    assert [names[model()] for model in MODELS.values()] == list(MODELS)
    priors = {
        "alpha": bm.Prior("Normal", mu=0, sigma=1),
        "drift": bm.Prior("Normal", mu=0, sigma=2),
    }
    reordered = dict(reversed(priors.items()))
    assert len({MODELS["AgePeriod"](priors=each) for each in (priors, reordered, {})}) == 2


@pytest.mark.parametrize("name", MODELS)
def test_the_graph_is_generative(name):
    if name in WITHOUT_A_GRAPH:
        with pytest.raises(bm.ArgumentError, match="member"):
            MODELS[name]().build(data_for(name))
        return
    graph = MODELS[name]().build(data_for(name))
    assert isinstance(graph, pm.Model) and graph.observed_RVs and not graph.potentials
    for simulated in pm.draw(graph.observed_RVs, random_seed=1, mode="FAST_COMPILE"):
        assert np.isfinite(simulated).all() and np.ptp(simulated) > 0


@pytest.mark.parametrize(
    "method", ["ml", *(pytest.param(m, marks=pytest.mark.slow) for m in ("laplace", "nuts"))]
)
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_forecasts_compares_saves_and_plots(name, method, tmp_path):
    fit = MODELS[name]().fit(data_for(name), method, seed=1, **SETTINGS[method])
    dims = ("chain", "draw", *fit.data.deaths.dims)
    assert fit.method == method and fit.fitted_rates.dims == dims
    expected = (fit.central * fit.data.exposure).sum()
    assert float(expected / fit.data.deaths.sum()) == pytest.approx(1, abs=0.1)
    assert name in repr(fit) and len(fit.summary())

    forecast = fit.forecast(4, n_paths=50, seed=1)
    assert forecast.death_rates.dims == dims and list(forecast.years) == [2013, 2014, 2015, 2016]
    lower, upper = forecast.interval(0.9)
    assert ((lower > 0) & (lower < upper) & np.isfinite(upper)).all()
    jump = np.log(forecast.central.isel(year=0) / fit.central.isel(year=-1))
    assert float(abs(jump).median()) < 0.15
    assert (forecast.predict_deaths(1e4, seed=1) >= 0).all()
    assert np.isfinite(fit.forecast(2, jump_off="actual", n_paths=20).central).all()

    row = bm.compare({name: fit}).loc[name]
    assert np.isfinite(row["log_likelihood" if method == "ml" else "elpd_loo"])

    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model and loaded.converged == fit.converged
    assert loaded.forecast(4, n_paths=50, seed=1).death_rates.equals(forecast.death_rates)

    remaining = bm.life_table(forecast, year=2014)["life_expectancy"].sel(age=65)
    assert 10 < float(remaining.median()) < 30
    assert bm.plots.fan_chart(forecast).axes and bm.plots.parameters(fit).axes
    plt.close("all")


def test_a_users_model_declares_its_likelihood(small_data):
    @dataclass(frozen=True, kw_only=True)
    class Noisy(MODELS["AgePeriod"]):
        likelihood: str = "negative_binomial"
        known: tuple[tuple[str, float], ...] = (("dispersion", 0.04),)

        def _estimate(self, data, constants):
            estimate = super()._estimate(data, constants)
            return replace(estimate, parameters=estimate.parameters.assign(dict(self.known)))

    fit = Noisy().fit(small_data, "ml")
    share = 25 / (25 + fit.central * small_data.exposure)
    assert fit.log_likelihood == pytest.approx(
        stats.nbinom.logpmf(small_data.deaths, 25, share).sum()
    )
    forecast = fit.forecast(1, seed=1)
    ratios = forecast.predict_deaths(1e8, seed=1) / (1e8 * forecast.death_rates)
    assert float(ratios.var()) == pytest.approx(0.04, rel=0.05)
    for model, words in ((Noisy(known=()), "dispersion"), (Noisy(likelihood="normal"), "one of")):
        with pytest.raises(bm.ArgumentError, match=words):
            model.fit(small_data, "ml").forecast(1)


def test_the_example_fits_in_a_hundred_lines():
    assert len(EXAMPLE.read_text().splitlines()) < 100
