"""Each kernel against scikit-learn's, on the dense covariance of every cell."""

import numpy as np
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.models.mixed_effects.cells import to_grid
from bayesmort.models.mixed_effects.conditional import Conditional
from bayesmort.models.mixed_effects.marginal import Marginal
from bayesmort.models.mixed_effects.terms import EFFECTS, HYPERPARAMETERS
from bayesmort.models.shared.levels import usual_log_rates
from bayesmort.results.scales import to_scale

KERNELS = ("matern12", "matern32", "matern52", "squared_exponential")
VALUES = np.array([0.4, 20.0, 0.01, 6.0, 0.1, 4.0, 0.04])
NAMED = dict(zip(HYPERPARAMETERS, VALUES, strict=True))


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_marginal_likelihood_is_the_dense_one(holed, dense, effect, kernel):
    kernels = {effect: kernel}
    reference = dense(holed, NAMED, kernels=kernels)
    fixed = reference.fixed[reference.seen]
    fitted_mean = fixed @ reference.generalised_least_squares()[0]
    expected = stats.multivariate_normal(fitted_mean, reference.covariance).logpdf(reference.y)
    classical = Conditional(to_grid(holed, False, kernels=kernels), VALUES).log_density
    assert classical == pytest.approx(expected, abs=1e-6)

    usual = np.log(np.expm1(np.exp(usual_log_rates(holed.ages))))
    mean = np.repeat(usual, len(holed.years))[reference.seen] - 0.01 * fixed[:, 1]
    covariance = reference.covariance + fixed @ np.diag([0.5**2, 0.02**2]) @ fixed.T
    expected = stats.multivariate_normal(mean, covariance).logpdf(reference.y)
    bayesian = bm.MixedEffectsGP(kernels=kernels)._marginal(holed).density(VALUES)[0]
    assert bayesian == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kernel", KERNELS[:3])
def test_the_gradient_matches_differences(holed, kernel):
    objective = Marginal(to_grid(holed, True, kernels=dict.fromkeys(EFFECTS, kernel))).of_logs
    logs, steps = np.log(VALUES), 1e-4 * np.eye(7)
    expected = [(objective(logs + step)[0] - objective(logs - step)[0]) / 2e-4 for step in steps]
    np.testing.assert_allclose(objective(logs)[1], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kernel", KERNELS[:3])
def test_the_forecast_continues_the_chosen_kernel(holed, dense, kernel, tmp_path):
    kernels = {"gamma": kernel, "alpha": "matern52"}
    bm.MixedEffectsGP(kernels=kernels).fit(holed, "ml").save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    values = {name: fit.parameters[name].item() for name in HYPERPARAMETERS}
    mean, covariance = dense(holed, values, horizon=6, kernels=kernels).forecast()
    forecast = fit.forecast(6, n_paths=10_000, seed=1)
    np.testing.assert_allclose(
        to_scale(forecast.central, "logit_q").values.ravel(), mean, atol=1e-6
    )
    spread = to_scale(forecast.death_rates, "logit_q").std(("chain", "draw")).values.ravel()
    np.testing.assert_allclose(spread, np.sqrt(covariance.diagonal()), rtol=0.04)


@pytest.mark.parametrize(
    ("kernels", "message"),
    [
        ("matern12", "must be a dictionary"),
        ({"gama": "matern12"}, "Did you mean 'gamma'"),
        ({"gamma": "matern"}, "matern12"),
        ({"gamma": ["matern12"]}, "matern12"),
    ],
)
def test_bad_kernels_are_refused(kernels, message):
    with pytest.raises(bm.ArgumentError, match=message):
        bm.MixedEffectsGP(kernels=kernels)


def test_the_whole_model_is_printed():
    printed = str(bm.MixedEffectsGP(period_effect=True, kernels={"gamma": "matern12"}))
    equations = printed.partition("Priors")[0]
    assert "gamma_sd^2 exp(-d)" in equations
    assert "gamma_rough_sd" in equations
    assert "0.92" in equations


def test_the_prior_gives_plausible_mortality():
    data = bm.load_denmark("male").select(ages=(60, 89))
    prior = bm.MixedEffectsGP().fit(data, "prior", draws=500, seed=1)
    rates = prior.fitted_rates.sel(year=2000)
    assert (rates.sel(age=89) < rates.sel(age=60)).mean() <= 0.005
    years_lived = np.exp(-rates.sel(age=slice(65, None)).cumsum("age")).sum("age")
    assert 5 < years_lived.quantile(0.025) < years_lived.quantile(0.975) < 23


def test_a_prior_of_the_mean_level_replaces_that_of_its_deviation(holed):
    priors = {"alpha_mean": bm.Prior("Normal", mu=-1, sigma=0.01)}
    prior = bm.MixedEffectsGP(priors=priors).fit(holed, "prior", draws=50, seed=1)
    assert prior.parameters["alpha_mean"].mean() == pytest.approx(-1, abs=0.01)
    with pytest.raises(bm.ArgumentError, match="alpha_deviation"):
        bm.MixedEffectsGP(priors=priors | {"alpha_deviation": priors["alpha_mean"]})
