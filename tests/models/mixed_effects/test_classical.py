import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import bayesmort as bm
from bayesmort.models.mixed_effects.cells import to_grid
from bayesmort.models.mixed_effects.conditional import Conditional, FixedPrior
from bayesmort.models.mixed_effects.effects import future_effects
from bayesmort.models.mixed_effects.marginal import Marginal
from bayesmort.models.mixed_effects.search import climb
from bayesmort.models.mixed_effects.terms import HYPERPARAMETERS
from bayesmort.results.scales import from_scale, to_scale

VALUES = np.array([1.5, 20.0, 0.01, 6.0, 0.1, 4.0, 0.04])
PRIOR = FixedPrior(np.array([-4.0, -0.01]), np.array([1.5, 0.02]))


@pytest.fixture(scope="module", params=["constant", "counts"])
def fit(request, holed):
    return bm.MixedEffectsGP(noise=request.param).fit(holed, "ml")


@pytest.fixture(scope="module")
def reference(fit, dense):
    values = {name: fit.parameters[name].item() for name in HYPERPARAMETERS}
    return dense(fit.data, values, fit.model.noise == "counts", horizon=6)


def left_out(reference):
    """The logits, and the mean and standard deviation of each given the others."""
    fixed, precision = reference.fixed[reference.seen], np.linalg.inv(reference.covariance)
    variance = reference.generalised_least_squares()[1]
    precision -= precision @ fixed @ variance @ fixed.T @ precision
    own = precision.diagonal()
    return reference.y, reference.y - precision @ reference.y / own, own**-0.5


def test_likelihood_is_the_dense_normal_density(fit, reference):
    mean = reference.fixed[reference.seen] @ reference.generalised_least_squares()[0]
    expected = stats.multivariate_normal(mean, reference.covariance).logpdf(reference.y)
    textbook = stats.norm.logpdf(*left_out(reference)) + reference.log_jacobian
    to_probabilities = (fit.pointwise_log_likelihood.squeeze() - textbook).sum()
    expected += reference.log_jacobian.sum() + float(to_probabilities)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert fit.n_parameters == 9
    assert fit.converged


def test_effects_are_the_dense_predictors(fit, reference):
    beta = reference.generalised_least_squares()[0]
    errors = reference.y - reference.fixed[reference.seen] @ beta
    weighted = reference.design[reference.seen].T @ np.linalg.solve(reference.covariance, errors)
    alpha, trend, gamma = np.split(reference.kernel @ weighted, [12, 24])
    found = fit.parameters.squeeze()
    np.testing.assert_allclose([found["alpha_mean"], found["trend_mean"]], beta, atol=1e-7)
    np.testing.assert_allclose(found["alpha"], beta[0] + alpha, atol=1e-7)
    np.testing.assert_allclose(found["trend"], beta[1] + trend, atol=1e-8)
    np.testing.assert_allclose(found["gamma"], gamma[:-6], atol=1e-7)


def test_forecast_has_the_dense_mean_and_covariance(fit, reference):
    mean, covariance = reference.forecast()
    forecast = fit.forecast(6, n_paths=40_000, seed=1)
    central = to_scale(forecast.central, "logit_q").to_numpy().ravel()
    np.testing.assert_allclose(central, mean, atol=2e-5)
    paths = to_scale(forecast.death_rates, "logit_q").to_numpy().reshape(40_000, -1)
    spread = np.sqrt(covariance.diagonal())
    assert np.abs((paths.mean(axis=0) - mean) / spread).max() < 0.025
    assert np.abs((np.cov(paths.T) - covariance) / np.outer(spread, spread)).max() < 0.03


def test_pointwise_densities_are_those_of_leaving_each_cell_out(fit, reference):
    _, mean, spread = left_out(reference)
    used = fit.data.weights.to_numpy() > 0
    deaths, exposure = fit.data.deaths.to_numpy()[used], fit.data.exposure.to_numpy()[used]
    found = fit.pointwise_log_likelihood.squeeze()
    if fit.model.noise == "constant":
        limits = [np.log(np.expm1((deaths + half) / exposure)) for half in (-0.5, 0.5)]
        expected = np.diff(stats.norm.cdf(limits, mean, spread), axis=0)[0]
        np.testing.assert_allclose(found, np.log(expected), atol=1e-6)
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(30)
        rates = np.logaddexp(0, mean + np.sqrt(spread**2 - 1 / deaths) * nodes[:, None])
        expected = weights @ stats.poisson.pmf(deaths, exposure * rates) / weights.sum()
        np.testing.assert_allclose(found, np.log(expected), atol=0.02)


@pytest.mark.parametrize("prior", [None, PRIOR])
@pytest.mark.parametrize("counts", [False, True])
def test_gradient_matches_differences(holed, prior, counts):
    weights = np.random.default_rng(0).uniform(0.5, 2, holed.weights.shape)
    marginal = Marginal(to_grid(holed.with_weights(weights), counts), prior)
    logs, height = np.log(VALUES), lambda logs: marginal.of_logs(logs)[0]
    expected = [(height(logs + step) - height(logs - step)) / 2e-4 for step in 1e-4 * np.eye(7)]
    np.testing.assert_allclose(marginal.of_logs(logs)[1], expected, rtol=1e-4, atol=1e-4)


def test_a_weight_of_two_counts_a_cell_twice(small_data, dense):
    twice = dense(small_data, dict(zip(HYPERPARAMETERS, VALUES, strict=True)))
    mean, covariance = twice.with_default_priors()
    signal = np.tile(covariance - np.diag(twice.noise), (2, 2))
    normal = stats.multivariate_normal(np.tile(mean, 2), signal + np.diag(np.tile(twice.noise, 2)))
    found = Conditional(to_grid(small_data.with_weights(2), False), VALUES, PRIOR).log_density
    assert found == pytest.approx(normal.logpdf(np.tile(twice.y, 2)), abs=1e-6)


@pytest.mark.parametrize("length", [0.5, 4.0, 60.0])
def test_continued_cohorts_keep_the_covariance_of_the_process(length):
    rng, cohorts = np.random.default_rng(1), np.arange(50)
    kernel = np.exp(-((cohorts[:, None] - cohorts) ** 2) / (2 * length**2))
    known = rng.multivariate_normal(np.zeros(35), 0.04 * kernel[:35, :35], 30_000, method="eigh")
    grid = to_grid(bm.load_denmark("male").select(ages=(70, 85), years=(1993, 2012)), False)
    values = dict.fromkeys(HYPERPARAMETERS, 0.2) | {"gamma_length": length}
    by_age = ("age", np.zeros(16))
    parameters = xr.Dataset(values | {"alpha": by_age, "trend": by_age}).expand_dims(draw=30_000)
    parameters = parameters.assign(gamma=(("draw", "cohort"), known)).expand_dims(chain=1)
    terms = grid.terms_with_future(np.arange(2013, 2028))
    whole = future_effects(parameters, grid, terms, rng, redraw=False)["gamma"]
    assert np.abs(np.cov(whole.T) / 0.04 - kernel).max() < 0.04


def test_simulated_hyperparameters_are_recovered():
    template = bm.load_denmark("male").select(ages=(50, 89))
    marginal = Marginal(to_grid(template, False), PRIOR)
    rng, found = np.random.default_rng(0), []
    for _ in range(5):
        logits = marginal.simulate(VALUES, rng).reshape(template.deaths.shape)
        data = template.with_deaths(from_scale(logits, "logit_q") * template.exposure.to_numpy())
        parameters = bm.MixedEffectsGP().fit(data, "ml").parameters
        found.append([parameters[name].item() for name in HYPERPARAMETERS])
    # The standard deviations by age rest on a handful of independent values, and vary too much.
    np.testing.assert_allclose(np.median(found, axis=0)[3:], VALUES[3:], rtol=0.3)
    assert np.mean(found, axis=0)[-1] == pytest.approx(0.04, rel=0.03)


def test_the_search_does_as_well_as_many_random_starts():
    data = bm.load_denmark("male").select(ages=(60, 89))
    marginal = Marginal(to_grid(data, False))
    found = bm.MixedEffectsGP().fit(data, "ml").parameters
    height = marginal.of_logs(np.log([found[name].item() for name in HYPERPARAMETERS]))[0]
    starts = np.log(VALUES) + np.random.default_rng(0).normal(size=(12, 7))
    others = [climb(marginal.of_logs, start, data.weights.size).height for start in starts]
    assert np.ptp(others) > 1
    assert height > max(others) - 0.01


@pytest.mark.parametrize(("sex", "limit"), [("male", 0.080), ("female", 0.085)])
def test_japan_ten_years_ahead(hmd, sex, limit):
    data = hmd("JPN", sex, ages=(60, 89), years=(1947, 2016))
    forecast = bm.MixedEffectsGP().fit(data.select(years=(1947, 2006)), "ml").forecast(10, seed=1)
    errors = to_scale(forecast.central, "logit_q") - to_scale(data.death_rates, "logit_q")
    assert (errors.sel(year=2016) ** 2).mean() ** 0.5 <= limit


def _with_cell(data, value):
    deaths = data.deaths.to_numpy().copy()
    deaths[2, 3] = value
    return data.with_deaths(deaths)


def test_no_deaths_are_fitted_as_half_a_death(small_data):
    model = bm.MixedEffectsGP(noise="counts")
    with pytest.warns(bm.DataWarning, match="1 of 200 cells.*age 72 in 1996.*half a death"):
        fit = model.fit(_with_cell(small_data, 0), "ml")
    np.testing.assert_allclose(fit.central, model.fit(_with_cell(small_data, 0.5), "ml").central)
    assert np.isfinite(fit.pointwise_log_likelihood).all()


def test_a_missing_cell_is_left_out_and_interpolated(small_data):
    missing = _with_cell(small_data, np.nan)
    with pytest.warns(bm.DataWarning, match="no data in 1 of 200"):
        fit = bm.MixedEffectsGP().fit(missing, "ml")
    ignored = _with_cell(small_data, 1e4).with_weights(missing.weights)
    np.testing.assert_allclose(fit.central, bm.MixedEffectsGP().fit(ignored, "ml").central)
    assert fit.central[2, 3] == pytest.approx(small_data.death_rates[2, 3].item(), rel=0.15)


def test_rates_alone_fit_under_constant_noise(small_data):
    rates, axes = small_data.death_rates.to_numpy().copy(), {"ages": small_data.ages}
    axes["years"] = small_data.years
    bare = bm.MortalityData.from_rates(rates, **axes)
    fits = [bm.MixedEffectsGP().fit(data, "ml") for data in (bare, small_data)]
    np.testing.assert_allclose(fits[0].central, fits[1].central)
    with pytest.raises(bm.DataError, match="needs deaths and exposures"):
        bm.MixedEffectsGP(noise="counts").fit(bare, "ml")
    rates[0, 0] = 0
    with pytest.warns(bm.DataWarning, match="rate of zero.*left out"):
        fit = bm.MixedEffectsGP().fit(bm.MortalityData.from_rates(rates, **axes), "ml")
    assert fit.n_cells == 199


def test_groups_need_one_width():
    data = bm.load_denmark("male").select(ages=(50, 89), years=(1975, 2009))
    forecast = bm.MixedEffectsGP().fit(data.regroup(ages=5, years=5), "ml").forecast(10, seed=1)
    assert forecast.years.tolist() == [2010, 2015]
    last = forecast.data.death_rates.sel(year=2005)
    assert np.abs(np.log(forecast.central.sel(year=2010) / last)).max() < 0.3
    with pytest.raises(bm.DataError, match="one width"):
        bm.MixedEffectsGP().fit(data.regroup(ages=5), "ml")


def test_rates_without_noise_are_continued_exactly():
    ages, years = np.arange(60, 70), np.arange(2000, 2020)
    logits = -4 + 0.1 * (ages[:, None] - 60) - 0.02 * (years - 2000)
    rates = -np.log1p(-special.expit(logits))
    data = bm.MortalityData.from_rates(rates[:, :15], ages=ages, years=years[:15])
    forecast = bm.MixedEffectsGP().fit(data, "ml").forecast(5, seed=1)
    np.testing.assert_allclose(forecast.central, rates[:, 15:], rtol=1e-3)


def test_a_loaded_fit_forecasts_alike(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bm.load(tmp_path / "fit.nc").forecast(5, seed=2)
    np.testing.assert_array_equal(again.death_rates, fit.forecast(5, seed=2).death_rates)


def test_bad_options_are_refused():
    with pytest.raises(bm.ArgumentError, match="Did you mean 'counts'"):
        bm.MixedEffectsGP(noise="count")
    with pytest.raises(bm.ArgumentError, match="needs a normal prior"):
        bm.MixedEffectsGP(priors={"trend_mean": bm.Prior("Laplace", mu=0, b=1)})
