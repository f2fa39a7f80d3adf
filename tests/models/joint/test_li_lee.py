import numpy as np
import pytest

import bayesmort as bm


def leading(matrix, count=1):
    left, singular, right = np.linalg.svd(matrix - matrix.mean(axis=1, keepdims=True))
    return (left[:, :count] * singular[:count]) @ right[:count]


def log_fitted(fit):
    return np.log(fit.central.to_numpy())


def test_the_classical_fit_is_li_and_lees_two_decompositions(sexes):
    fit = bm.LiLee(n_specific={"male": 2}).fit(sexes, "ml")
    common = leading(
        np.log(sexes.deaths.sum("population") / sexes.exposure.sum("population")).values
    )
    for own, fitted, count in zip(
        np.log(sexes.death_rates.values), log_fitted(fit), (1, 2), strict=True
    ):
        expected = own.mean(axis=1, keepdims=True) + common + leading(own - common, count)
        np.testing.assert_allclose(fitted, expected, atol=1e-10)
    assert float(fit.parameters["beta"].sum()) == pytest.approx(1)
    assert list(fit.parameters["specific_term"].values) == ["female", "male", "male (2)"]


def test_the_averaged_common_term_is_the_mean_of_the_lee_carter_terms(sexes):
    fit = bm.LiLee(common="average", n_specific=0).fit(sexes, "ml")
    alone = [
        bm.LeeCarterSVD(adjust="none").fit(sexes.select(population=sex), "ml").parameters
        for sex in sexes.populations
    ]
    for name in ("beta", "kappa"):
        np.testing.assert_allclose(fit.parameters[name], (alone[0][name] + alone[1][name]) / 2)


def test_the_ratio_of_the_sexes_stays_bounded_for_a_century(sexes):
    def log_ratios(model):
        paths = np.log(model.fit(sexes, "ml").forecast(100, n_paths=300, seed=1).death_rates)
        return paths.sel(population="male") - paths.sel(population="female")

    observed = np.log(sexes.death_rates).diff("population").squeeze()
    coherent, apart = log_ratios(bm.LiLee()), log_ratios(bm.CommonAgeEffect())
    late = coherent.median(("chain", "draw")).sel(year=2112)
    assert ((observed.min("year") < late) & (late < observed.max("year"))).all()

    def growth(ratios):
        spread = ratios.std(("chain", "draw")).mean("age")
        return float(spread.sel(year=2112) / spread.sel(year=2062))

    assert growth(coherent) < 1.15 < 1.3 < growth(apart)


@pytest.mark.parametrize(
    "model", [bm.LiLee(), bm.LiLee(common="average"), bm.CommonAgeEffect(n_terms=1)]
)
def test_populations_of_different_years_and_levels_share_one_trend(model, pool_of):
    years = np.arange(30)
    trend = np.outer(np.linspace(1, 2, 6), -0.01 * years)
    truth = {"early": -4 + trend, "late": -3 + trend}
    pool = pool_of(
        early=np.where(years < 22, truth["early"], np.nan),
        late=np.where(years >= 6, truth["late"], np.nan),
    )
    fit = model.fit(pool, "ml")
    np.testing.assert_allclose(log_fitted(fit), list(truth.values()), atol=2e-3)
    ahead = np.log(fit.forecast(5, n_paths=2).central.sel(population="early", year=2004))
    np.testing.assert_allclose(ahead, -4 - 0.34 * np.linspace(1, 2, 6), atol=2e-3)


def test_a_population_that_ends_early_has_wider_intervals(sexes):
    def width(data):
        limits = bm.CommonAgeEffect().fit(data, "ml").forecast(1, seed=1).interval(scale="log_m")
        return float(limits.sel(population="male").diff("bound").mean())

    weights = sexes.weights
    short = sexes.with_weights((weights["population"] == "female") | (weights["year"] <= 2003))
    assert width(short) > 2.5 * width(sexes)


def test_common_age_effect_is_the_best_approximation_with_shared_loadings(sexes):
    fit = bm.CommonAgeEffect(n_terms=2).fit(sexes, "ml")
    values = np.log(sexes.death_rates.values)
    centred = values - values.mean(axis=2, keepdims=True)
    least = np.linalg.eigvalsh((centred @ centred.mT).sum(axis=0))[:-2].sum()
    assert ((log_fitted(fit) - values) ** 2).sum() == pytest.approx(least)


@pytest.mark.parametrize("model", [bm.LiLee(n_specific=2), bm.CommonAgeEffect()])
def test_a_bootstrap_keeps_the_signs_of_the_loadings(model, sexes):
    fit = model.fit(sexes, "ml")
    name = "specific_beta" if "specific_beta" in fit.parameters else "beta"
    refits = bm.bootstrap(fit, 12, seed=1, cores=1)
    assert ((refits.parameters[name].values * fit.parameters[name].values).sum(axis=-1) > 0).all()
    assert np.isfinite(refits.forecast(3, seed=1).death_rates).all()


def test_the_posterior_covers_a_simulated_truth(pool_of):
    rng = np.random.default_rng(1)
    kappa, own = rng.normal(-0.02, 0.02, 20).cumsum(), 0.08 * np.sin(np.arange(20) / 2)
    truth = -5 + np.outer(np.linspace(0.5, 1.5, 8), kappa)
    truth = np.stack([truth + np.outer(np.linspace(-1, 1, 8), own), truth + 0.3])
    pool = pool_of(a=truth[0], b=truth[1])
    pool = pool.with_deaths(rng.poisson(pool.deaths))
    model = bm.LiLee(n_specific={"b": 0}, coherent=False, likelihood="poisson")
    fit = model.fit(pool, "laplace", seed=1, draws=400)
    lower, upper = np.quantile(np.log(fit.fitted_rates), [0.025, 0.975], axis=(0, 1))
    assert np.mean((lower < truth) & (truth < upper)) > 0.88
    assert np.mean(upper - lower) < 0.035
    assert np.isfinite(fit.forecast(5, seed=1).death_rates).all()


@pytest.mark.slow
def test_nuts_converges_on_the_danish_sexes_and_stays_coherent(sexes):
    fit = bm.LiLee().fit(sexes, seed=1, progress=False)
    assert fit.diagnostics.max_r_hat <= 1.01
    assert fit.diagnostics.min_ess >= 400
    central = fit.forecast(100, n_paths=400, seed=1).central
    ratio = central.sel(population="male") / central.sel(population="female")
    assert ((ratio > 1) & (ratio < 2.2)).all()


def test_cells_without_deaths_are_reported(sexes):
    deaths = sexes.deaths.values.copy()
    deaths[0, 0, :2] = 0
    with pytest.warns(bm.ModelWarning, match="2 cell.*half a death"):
        bm.LiLee().fit(sexes.with_deaths(deaths), "ml")


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (bm.LiLee(), lambda pool: pool.select(population="male"), "bm.combine"),
        (bm.LiLee(n_specific=40), lambda pool: pool, "allow 35"),
        (bm.LiLee(n_specific={"mal": 1}), lambda pool: pool, "Did you mean 'male'"),
        (bm.CommonAgeEffect(n_terms=6), lambda pool: pool.select(years=(2007, 2012)), "allow 5"),
        (
            bm.LiLee(),
            lambda pool: pool.with_weights(pool.weights["age"] != 55),
            "ages 55 in female",
        ),
        (
            bm.LiLee(),
            lambda pool: pool.with_weights(
                (pool.weights["population"] == "male") ^ (pool.weights["year"] < 1990)
            ),
            "No chain of shared years",
        ),
    ],
)
def test_unsuitable_data_are_refused(model, change, message, sexes):
    with pytest.raises(bm.BayesmortError, match=message):
        model.fit(change(sexes), "ml")


@pytest.mark.parametrize(
    "model",
    [
        bm.LiLee(likelihood="binomial"),
        bm.NearestAges(likelihood="binomial"),
        bm.TimeShift(base="cbd"),
    ],
)
def test_more_deaths_than_lives_are_refused(model, small_data):
    deaths = small_data.deaths.copy()
    deaths.loc[75, 2000] = 3 * small_data.exposure.loc[75, 2000]
    with pytest.raises(bm.DataError, match="age 75 in 2000"):
        model.fit(bm.combine({"a": small_data.with_deaths(deaths), "b": small_data}), "ml")


def test_least_squares_says_that_it_ignores_unequal_weights(small_data):
    halved = small_data.with_weights(1 - (small_data.weights.year < 2000) / 2)
    with pytest.warns(bm.ModelWarning, match="unequal weights"):
        bm.LiLee().fit(bm.combine({"a": halved, "b": small_data}), "ml")


@pytest.mark.filterwarnings("ignore:.*far from normal")
def test_positive_loadings_warn_of_populations_with_different_years(small_data):
    women = bm.load_denmark("female").select(ages=(70, 79), years=(2004, 2012))
    pool = bm.combine({"men": small_data, "women": women})
    with pytest.warns(bm.ModelWarning, match="cover different years"):
        bm.LiLee(loadings="positive").fit(pool, "laplace", draws=50, seed=1)


def test_a_large_pool_with_positive_loadings_splits_into_its_populations(monkeypatch):
    from bayesmort.inference.geometry.partition import find_parts

    men = bm.load_denmark("male").select(ages=(55, 89), years=(1983, 2012))
    rng = np.random.default_rng(1)
    pool = bm.combine({f"p{i}": men.with_deaths(rng.poisson(men.deaths)) for i in range(6)})
    found = []

    def recorded(density, start):
        found.extend(find_parts(density, start))
        raise bm.FitError("Enough.")

    monkeypatch.setattr("bayesmort.inference.posterior.find_parts", recorded)
    with pytest.raises(bm.FitError, match="Enough"):
        bm.LiLee(loadings="positive").fit(pool, seed=1)
    common, *own = found
    assert len(own) == 6
    assert len(common) < 100
