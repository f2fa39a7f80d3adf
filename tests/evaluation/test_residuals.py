import numpy as np
import pytest

import bayesmort as bm


@pytest.mark.parametrize("likelihood", ["poisson", "binomial", "negative_binomial"])
def test_squares_sum_to_the_deviance(small_data, likelihood):
    weights = np.random.default_rng(0).uniform(0.5, 2, small_data.weights.shape)
    data = small_data.clip_cohorts(2).with_weights(weights)
    fit = bm.LeeCarter(likelihood=likelihood).fit(data, "ml")
    residuals = bm.residuals(fit)
    assert (residuals**2).sum() == pytest.approx(fit.deviance)
    np.testing.assert_array_equal(residuals.isnull(), data.weights == 0)
    scaled = bm.residuals(fit, scaled=True)
    assert (scaled**2).sum() == pytest.approx(fit.n_cells - fit.n_parameters)


def test_residuals_match_a_poisson_glm(small_data):
    import statsmodels.api as sm

    ages, years = small_data.deaths.shape
    by_year = np.tile(np.eye(years), (ages, 1))
    design = np.hstack([by_year, by_year * np.repeat(np.arange(ages), years)[:, None]])
    deaths, exposure = (x.to_numpy().ravel() for x in (small_data.deaths, small_data.exposure))
    glm = sm.GLM(deaths, design, sm.families.Poisson(), exposure=exposure).fit()
    fit = bm.CBD(link="log", likelihood="poisson").fit(small_data, "ml")
    for kind, expected in (("deviance", glm.resid_deviance), ("pearson", glm.resid_pearson)):
        np.testing.assert_allclose(bm.residuals(fit, kind).to_numpy().ravel(), expected, atol=1e-5)


def test_rates_alone_have_standardised_errors(small_data):
    rates = small_data.death_rates
    bare = bm.MortalityData.from_rates(rates, ages=small_data.ages, years=small_data.years)
    fit = bm.MixedEffectsGP().fit(bare, "ml")
    errors = np.log(np.expm1(rates) / np.expm1(fit.central))
    np.testing.assert_allclose(bm.residuals(fit), errors / fit.parameters["sigma"].item())


def test_bad_arguments_are_refused(small_data):
    with pytest.raises(bm.ArgumentError, match="fit must be a fit"):
        bm.residuals(small_data)
    with pytest.raises(bm.ArgumentError, match="Did you mean 'pearson'"):
        bm.residuals(bm.CBD().fit(small_data, "ml"), "Pearson")


def test_an_ensemble_of_one_model_twice_has_its_residuals(small_data):
    model = bm.LeeCarter(likelihood="negative_binomial")
    ensemble = bm.Ensemble(members={"one": model, "other": model}).fit(small_data, "ml")
    np.testing.assert_allclose(bm.residuals(ensemble), bm.residuals(model.fit(small_data, "ml")))
