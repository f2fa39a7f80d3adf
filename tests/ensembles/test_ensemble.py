import numpy as np
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.ensembles.mixture import combine_paths, member_of_each_path
from bayesmort.ensembles.stacking import PastForecasts

MEMBERS = {"LC": bm.LeeCarter(likelihood="negative_binomial"), "CBD": bm.CBD()}
WEIGHTS = {"LC": 1, "CBD": 3}


@pytest.fixture(scope="module")
def fit(small_data):
    return bm.Ensemble(members=MEMBERS, weights=WEIGHTS).fit(small_data, "ml", seed=1)


@pytest.fixture(scope="module")
def bayesian(small_data):
    members = {"LC": MEMBERS["LC"], "GP": bm.MixedEffectsGP()}
    return bm.Ensemble(members=members).fit(small_data, "laplace", seed=1, draws=600)


@pytest.fixture(scope="module")
def pool():
    sexes = {sex: bm.load_denmark(sex) for sex in ("female", "male")}
    return bm.combine(sexes).select(ages=(70, 75), years=(1993, 2012))


def blend(values):
    return np.exp(0.25 * np.log(values[0]) + 0.75 * np.log(values[1]))


def test_the_centre_is_the_weighted_mean_of_the_members_log_rates(fit, small_data):
    alone = [model.fit(small_data, "ml") for model in MEMBERS.values()]
    forecast = fit.forecast(8, seed=1, n_paths=4000)
    np.testing.assert_allclose(forecast.central, blend([own.forecast(8).central for own in alone]))
    np.testing.assert_allclose(fit.central, blend([own.central for own in alone]))
    median = forecast.death_rates.median(("chain", "draw"))
    np.testing.assert_allclose(median, forecast.central, rtol=0.01)


@pytest.mark.parametrize(("disagreement", "spread"), [(True, 1.0), (False, 1.0), (True, 1.5)])
def test_paths_have_the_covariance_of_the_mixture(disagreement, spread):
    rng, weights = np.random.default_rng(0), np.array([0.25, 0.75])
    centres = np.array([[0.0, 1.0], [2.0, -1.0]])
    covariances = np.array([[[1, 0.9], [0.9, 1]], [[2, -0.5], [-0.5, 1]]])
    paths = [
        rng.multivariate_normal(*own, 40_000) for own in zip(centres, covariances, strict=True)
    ]
    found = combine_paths(paths, centres, weights, spread, rng if disagreement else None)
    between = np.cov(centres.T, aweights=weights, bias=True) * disagreement
    expected = spread**2 * (np.tensordot(weights, covariances, 1) + between)
    np.testing.assert_allclose(np.cov(found.T), expected, rtol=0.05, atol=0.03)
    np.testing.assert_allclose(found.mean(axis=0), weights @ centres, atol=0.04)


def test_copies_of_one_model_keep_its_spread_and_dependence(small_data):
    def logs(model):
        forecast = model.fit(small_data, "ml").forecast(6, n_paths=3000, seed=1)
        return np.log(forecast.death_rates.to_numpy()[0, :, [0, 9, 9], [5, 5, 1]])

    alone, copies = logs(bm.CBD()), logs(bm.Ensemble(members=dict.fromkeys("abcd", bm.CBD())))
    np.testing.assert_allclose(copies.std(axis=1), alone.std(axis=1), rtol=0.06)
    np.testing.assert_allclose(np.corrcoef(copies), np.corrcoef(alone), atol=0.06)


def test_any_thinning_of_the_paths_keeps_the_weights():
    chosen = member_of_each_path(np.array([0.5, 0.0, 0.2, 0.3]), 1000)
    for part in (chosen[:100], chosen[::2], chosen[::10]):
        assert np.bincount(part) / len(part) == pytest.approx([0.5, 0, 0.2, 0.3], abs=0.03)


def test_each_path_has_its_own_members_noise(small_data):
    fit = bm.Ensemble(members=[bm.MixedEffectsGP(), bm.LeeCarter()]).fit(small_data, "ml")
    forecast = fit.forecast(1, n_paths=1000, seed=1)
    noise = forecast.predict_deaths(1e12, seed=1) / 1e12 / forecast.death_rates - 1
    gaussian = member_of_each_path(np.array([0.5, 0.5]), 1000) == 0
    sigma = fit.members["MixedEffectsGP"].parameters["sigma"].item()
    assert noise[0, gaussian].std() == pytest.approx(sigma, rel=0.06)
    assert noise[0, ~gaussian].std() < 2e-5


def test_the_likelihood_is_the_mixtures(small_data):
    fit = bm.Ensemble(members=[bm.LeeCarter(), bm.APC()]).fit(small_data, "ml")
    expected = stats.poisson.logpmf(small_data.deaths, fit.central * small_data.exposure).sum()
    assert fit.log_likelihood == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_a_bayesian_ensemble_is_centred_compared_and_checked(bayesian):
    centres = [own.forecast(5, seed=2).central for own in bayesian.members.values()]
    for n_paths, tolerance in ((None, 0.02), (60, 0.06)):
        central = bayesian.forecast(5, seed=1, n_paths=n_paths).central
        np.testing.assert_allclose(central, np.sqrt(centres[0] * centres[1]), rtol=tolerance)
    elpd = bm.compare({"both": bayesian, **bayesian.members})["elpd_loo"]
    first, second = (bm.pointwise_loo(own)["elpd_loo"] for own in bayesian.members.values())
    assert elpd["both"] == pytest.approx(float(np.log((np.exp(first) + np.exp(second)) / 2).sum()))
    assert 0.7 < bm.residuals(bayesian).std() < 1.3


def test_an_actual_jump_off_is_applied_once(small_data):
    own = bm.LeeCarterSVD(jump_off="actual")
    alone, both = (
        model.fit(small_data, "ml") for model in (own, bm.Ensemble(members={"a": own, "b": own}))
    )
    for jump_off in (None, "actual", "fitted"):
        np.testing.assert_allclose(
            both.forecast(3, jump_off=jump_off).central,
            alone.forecast(3, jump_off=jump_off).central,
        )


@pytest.mark.parametrize("name", ["fit", "bayesian"])
def test_a_loaded_ensemble_forecasts_the_same(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    first, second = (
        each.forecast(4, seed=3).predict_deaths(1e4, seed=4)
        for each in (fit, bm.load(tmp_path / "fit.nc"))
    )
    np.testing.assert_array_equal(first, second)


def test_a_bootstrap_widens_the_fitted_rates(fit):
    resampled = bm.bootstrap(fit, n_resamples=20, seed=1, cores=1)
    assert resampled.fitted_rates.std("draw").min() > 0
    np.testing.assert_allclose(resampled.central, fit.central, rtol=0.02)


def test_a_pool_joins_joint_and_single_members(pool):
    inner = bm.Ensemble(members=MEMBERS)
    model = bm.Ensemble(
        members={"joint": bm.LiLee(), "single": inner}, weights={"joint": 1, "single": 3}
    )
    forecast = model.fit(pool, "ml").forecast(3, seed=1).select(population="male")
    joint = bm.LiLee().fit(pool, "ml").forecast(3).select(population="male")
    single = inner.fit(pool.select(population="male"), "ml").forecast(3)
    np.testing.assert_allclose(forecast.central, blend([joint.central, single.central]))
    deaths = forecast.predict_deaths(1e4, seed=1).median(("chain", "draw"))
    np.testing.assert_allclose(deaths, 1e4 * forecast.central, rtol=0.03)


@pytest.mark.filterwarnings("ignore::bayesmort.errors.BayesmortWarning")
def test_leave_one_out_mixes_the_members_by_population_and_cell_weight(pool):
    pool = pool.with_weights(1 - (pool.weights["age"] == pool.ages[1]) / 2).clip_cohorts(1)
    members = {"joint": bm.LiLee(), "single": bm.MixedEffectsGP()}
    model = bm.Ensemble(members=members, weights={"joint": 1, "single": 3})
    fit = model.fit(pool, "laplace", draws=100, seed=1)
    found = bm.pointwise_loo(fit).sel(population="male")
    joint = bm.pointwise_loo(fit.members["joint"]).sel(population="male")
    single = bm.pointwise_loo(fit.members["single / male"])
    weights = pool.weights.sel(population="male")
    for name in ("elpd_loo", "elpd_waic"):
        mixture = np.exp(joint[name] / weights) / 4 + 3 * np.exp(single[name] / weights) / 4
        np.testing.assert_allclose(found[name], weights * np.log(mixture))
    np.testing.assert_allclose(found["pareto_k"], np.maximum(joint["pareto_k"], single["pareto_k"]))


def test_a_members_target_becomes_the_ensembles(pool):
    members = {"shift": bm.TimeShift(target="male"), "joint": bm.LiLee(), "CBD": bm.CBD()}
    fit = bm.Ensemble(members=members).fit(pool, "ml")
    assert (fit.data.label, fit.data.populations) == ("male", ())
    assert fit.forecast(2, seed=1).predict_deaths(1e4, seed=1).dims[2:] == ("age", "year")
    with pytest.raises(bm.DataError, match="different populations"):
        bm.Ensemble(members=members | {"other": bm.TimeShift(target="female")}).fit(pool, "ml")


def test_stacking_recovers_the_weights_and_spread_that_are_best_in_theory():
    errors = np.random.default_rng(0).normal(0, [[1], [2]], (2, 20_000))
    past = PastForecasts(errors, np.full(errors.shape, 0.2), np.zeros(errors.shape))
    weights, spread, converged = past.best(None, None, False)
    assert converged
    assert weights == pytest.approx([0.8, 0.2], abs=0.02)
    assert spread == pytest.approx((0.8 / 0.2) ** 0.5, rel=0.03)
    assert past.best(np.array([0.5, 0.5]), None, False)[1] == pytest.approx(2.5, rel=0.03)


def test_stacking_favours_the_member_that_forecasts_well(small_data):
    frozen = bm.CBD(period=bm.RandomWalk(drift=False))
    model = bm.Ensemble(
        members={"frozen": frozen, "moving": bm.CBD()},
        weights="stacking",
        validation_horizon=6,
        n_validation_origins=2,
    )
    constants = model.fit(small_data, "ml", seed=1).constants
    assert constants["weights"].sel(member="moving") > 0.9
    assert constants["validation_crps"].idxmin() == "moving"
    with pytest.raises(bm.DataError, match="validation_horizon"):
        model.replace(validation_horizon=18).fit(small_data, "ml")


def test_a_members_trouble_is_named(small_data):
    with pytest.raises(bm.DataError, match="member 'Siler'"):
        bm.Ensemble(members=[bm.CBD(), bm.Siler()]).fit(small_data, "ml")

    class Stalled(bm.CBD):
        def _estimate(self, data, constants):
            return bm.Estimate(super()._estimate(data, constants).parameters, 1, ("It stalled.",))

    with pytest.warns(bm.ConvergenceWarning, match="slow: It stalled"):
        assert not bm.Ensemble(members={"slow": Stalled()}).fit(small_data, "ml").converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": {}}, "members must be"),
        ({"members": {"a": bm.CBD}}, "must be a model"),
        ({"members": {"a / b": bm.CBD()}}, "without"),
        ({"weights": "stack"}, "Did you mean 'stacking'"),
        ({"weights": {"LC": 1}}, "must name the members"),
        ({"weights": {"LC": 1, "CBD": -1}}, "none negative"),
        ({"weights": {"LC": 0, "CBD": 0}}, "not all zero"),
        ({"spread": 0}, "spread"),
        ({"spread": "wide"}, "spread"),
        ({"n_validation_origins": 0}, "n_validation_origins"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bm.ArgumentError, match=message):
        bm.Ensemble(**{"members": MEMBERS, **options})


def test_members_that_take_suppressed_counts_can_be_averaged():
    men = bm.load_denmark("male").select(ages=(1, 12), years=(2009, 2012))
    grid = {"ages": men.ages, "years": men.years, "suppressed_counts": (0, 3)}
    data = bm.MortalityData.from_arrays(men.deaths.where(men.deaths > 3), men.exposure, **grid)
    members = {name: bm.Hierarchical(formula=name) for name in ("age", "age:year")}
    fit = bm.Ensemble(members=members).fit(data, "ml", seed=1)
    first, second = (member.forecast(2, seed=1).central for member in fit.members.values())
    np.testing.assert_allclose(fit.forecast(2, seed=1).central, np.sqrt(first * second))
    with pytest.raises(bm.DataError, match="needs exact counts"):
        bm.Ensemble(members=members, weights="stacking").fit(data, "ml")
