"""What the default priors say, and that priors under the parameters' own names still hold."""

import numpy as np
import pytest

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings("ignore:.*no deaths")


def sexes(ages):
    whole = {sex: bm.load_denmark(sex) for sex in ("female", "male")}
    return bm.combine({k: data.select(ages=ages, years=(2001, 2012)) for k, data in whole.items()})


def prior_of(model, pool, draws=200):
    data = pool if model.traits.takes_pool else pool.select(population="male")
    return model.fit(data, "prior", draws=draws, seed=1)


@pytest.mark.parametrize(
    "model",
    [bm.LeeCarterSVD(), bm.HyndmanUllah(), bm.PSplines(), bm.HeligmanPollard(), bm.LiLee()],
    ids=lambda model: model.name,
)
def test_prior_rates_are_plausible_over_the_whole_of_life(model):
    rates = prior_of(model, sexes((0, 89))).fitted_rates
    assert ((rates > 1e-6) & (rates < 3)).mean() > 0.98
    assert (rates.sel(age=85) > rates.sel(age=30)).mean() > 0.95


@pytest.mark.parametrize(
    ("model", "name", "expected"),
    [
        (bm.LeeCarterSVD(priors={"alpha": bm.Prior("Normal", mu=-9, sigma=1e-3)}), "alpha", -9),
        (bm.Gompertz(priors={"a": bm.Prior("LogNormal", mu=0, sigma=1e-3)}), "a", 1),
    ],
)
def test_a_prior_named_after_the_level_is_of_the_level_itself(model, name, expected):
    drawn = prior_of(model, sexes((70, 74)), draws=10).parameters[name]
    np.testing.assert_allclose(drawn, expected, rtol=0.01)


@pytest.mark.parametrize("law", [bm.Gompertz, bm.Weibull])
def test_any_prior_can_be_given_for_a_laws_rate_at_70(law):
    model = law(priors={"rate_at_70": bm.Prior("Uniform", lower=0.02, upper=0.021)})
    rates = model.death_rates(prior_of(model, sexes((70, 74)), draws=10), [69.5])
    assert 0.02 <= rates.min() < rates.max() <= 0.021


def test_the_smooth_prior_of_li_lee_reads_no_deaths():
    pool = sexes((70, 77))
    other = pool.with_deaths(pool.deaths.to_numpy()[::-1, ::-1, ::-1])

    def same_draws(model):
        first, second = (prior_of(model, data, draws=10).fitted_rates for data in (pool, other))
        return np.allclose(first, second, rtol=1e-9, atol=0)

    assert same_draws(bm.LiLee(loadings="smooth", n_specific={"male": 2}))
    assert same_draws(bm.LiLee(loadings="positive", n_specific={"male": 2}))
    assert not same_draws(bm.LiLee())


def test_positive_loadings_keep_their_sign_and_leave_the_shared_trend_to_the_common_index():
    model = bm.LiLee(loadings="positive", n_specific={"male": 2})
    drawn = prior_of(model, sexes((70, 77)), draws=50).parameters
    first = drawn.sel(specific_term=["female", "male"])
    assert (first["specific_beta"] > 0).all()
    assert (drawn["specific_beta"].sel(specific_term="male (2)") < 0).any()
    slopes = first["specific_kappa"].polyfit("year", 1)["polyfit_coefficients"].sel(degree=1)
    assert abs(slopes).mean() > 1e-4
    np.testing.assert_allclose(slopes.sum("specific_term"), 0, atol=1e-10)
