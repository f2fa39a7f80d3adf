import numpy as np
import pytest

import bayesmort as bm
from bayesmort.ensembles.age_bands.series import BandFits, blocked_folds, centre, smooth_sizes


@pytest.fixture(scope="module")
def sexes():
    spans = {"ages": (60, 79), "years": (1980, 2012)}
    return bm.combine({sex: bm.load_denmark(sex).select(**spans) for sex in ("male", "female")})


@pytest.fixture(scope="module")
def males(sexes):
    return sexes.select(population="male")


@pytest.fixture(scope="module")
def two_regimes():
    """Ages 60-69 improve steadily, and ages 70-79 share a much rougher index."""
    rng = np.random.default_rng(2)
    indices = np.stack([rng.normal(-0.02, 0.005, 33), rng.normal(0, 0.15, 33)]).cumsum(axis=1)
    exposure = np.full((20, 33), 2e5)
    deaths = rng.poisson(exposure * np.exp(-4 + np.repeat(indices, 10, axis=0)))
    return bm.MortalityData.from_arrays(
        deaths, exposure, ages=range(60, 80), years=range(1980, 2013)
    )


def log_central(fit):
    return np.log(fit.forecast(6, n_paths=2).central)


def first_term(values):
    left, singular, right = np.linalg.svd(centre(values))
    return singular[0] * np.outer(left[:, 0], right[0])


def lee_carter_forecast(values, row):
    term = first_term(values)[row]
    return values[row].mean() + term[-1] + np.arange(1, 7) * np.diff(term).mean()


def test_folds_leave_gaps_on_both_sides():
    second = blocked_folds(33, 4, 5)[1]
    assert list(second.validation) == list(range(8, 16))
    assert list(second.training) == [0, 1, 2, *range(21, 33)]


def test_smoothing_uses_shorter_windows_at_the_ends():
    assert list(smooth_sizes(np.array([0, 6, 0, 0, 9]), 1)) == [3, 2, 2, 3, 5]


@pytest.mark.parametrize("symmetric", [True, False])
def test_each_age_is_forecast_by_lee_carter_on_its_band(symmetric, males):
    fit = bm.AgeBands(symmetric=symmetric, max_radius=6).fit(males, "ml")
    forecast = log_central(fit)
    for age, band in bm.selection(fit).iterrows():
        assert age - 6 <= band["lowest_age"] <= age <= band["highest_age"] <= age + 6
        values = np.log(males.death_rates.sel(age=slice(band["lowest_age"], band["highest_age"])))
        expected = lee_carter_forecast(values.values, age - band["lowest_age"])
        np.testing.assert_allclose(forecast.sel(age=age), expected)


def test_the_cross_validation_error_matches_a_dense_calculation(males):
    values, total = np.log(males.death_rates.values)[7:14], 0.0
    for training, validation in blocked_folds(33, 4, 5):
        term = first_term(values[:, training])[3]
        drift = (term[-1] - term[0]) / (training[-1] - training[0])
        start = max(np.flatnonzero(training < validation[0]), default=0)
        filled = values[3, training].mean() + term[start] + drift * (validation - training[start])
        total += ((values[3, validation] - filled) ** 2).sum()
    errors = bm.AgeBands().fit(males, "ml").constants["validation_sse"]
    assert float(errors.sel(age=70, candidate=3)) == pytest.approx(total)


def test_bands_over_li_lee_fit_li_lee_to_each_band(sexes):
    fit = bm.AgeBands(base="li_lee", target="female").fit(sexes, "ml")
    for age, band in bm.selection(fit).iloc[[0, 9, 19]].iterrows():
        part = sexes.select(ages=(band["lowest_age"], band["highest_age"]))
        expected = log_central(bm.LiLee(coherent=False).fit(part, "ml")).sel(population="female")
        np.testing.assert_allclose(log_central(fit).sel(age=age), expected.sel(age=age))


def test_the_in_sample_errors_are_those_of_the_fitted_terms(sexes):
    own, pooled = centre(np.log(sexes.death_rates.values))
    for fits in (BandFits(own, None), BandFits(own, pooled)):
        terms = fits.terms(np.array([8]), np.array([5]), np.array([14])).sum(axis=0)
        assert fits.in_sample_errors()[8, 5, 14] == pytest.approx(((own[8] - terms) ** 2).sum())


@pytest.mark.parametrize("symmetric", [True, False])
def test_steady_ages_do_not_borrow_from_rough_ones(symmetric, two_regimes):
    table = bm.selection(bm.AgeBands(symmetric=symmetric, smoothing=0).fit(two_regimes, "ml"))
    assert (table.loc[60:69, "highest_age"] <= 69).all()
    assert table.loc[60:69, "size"].mean() > 2


@pytest.mark.parametrize("clustering", ["mixture", "kmeans", "ward"])
def test_clusters_recover_the_planted_regimes(clustering, two_regimes):
    count = 2 if clustering == "mixture" else None
    fit = bm.AgeClusters(clustering=clustering, n_clusters=count).fit(two_regimes, "ml")
    assert list(bm.selection(fit)["cluster"]) == [1] * 10 + [2] * 10
    expected = lee_carter_forecast(np.log(two_regimes.death_rates.values[10:]), 2)
    np.testing.assert_allclose(log_central(fit).sel(age=72), expected)


def test_nearest_ages_are_those_of_least_variance_in_any_population(sexes):
    fit = bm.NearestAges(target="female", max_neighbours=30).fit(sexes, "ml")
    series = np.log(sexes.death_rates.values).reshape(40, -1)
    table = bm.selection(fit)
    for row, (age, size) in enumerate(table["size"].astype(int).items()):
        nearest = np.argsort((series - series[20 + row]).var(axis=1))[:size]
        assert set(np.flatnonzero(fit.constants["included"].sel(age=age))) == set(nearest)
        assert table.loc[age, "from_others"] == (nearest < 20).sum()
        np.testing.assert_allclose(log_central(fit)[row], lee_carter_forecast(series[nearest], 0))


def test_subsets_of_everything_give_lee_carter_and_smaller_ones_follow_the_seed(males):
    whole = bm.NearestAges(n_subsets=3, subset_size=19).fit(males, "ml")
    expected = [lee_carter_forecast(np.log(males.death_rates.values), row) for row in range(20)]
    np.testing.assert_allclose(log_central(whole), expected)
    model = bm.NearestAges(n_subsets=5, subset_size=4, max_neighbours=8)
    first, again, other = (model.fit(males, "ml", seed=seed) for seed in (1, 1, 2))
    np.testing.assert_allclose(bm.selection(first)["size"], 5, rtol=1e-6)
    assert log_central(first).equals(log_central(again))
    assert not log_central(first).equals(log_central(other))


def test_subsets_are_drawn_evenly_from_the_nearest_series(males):
    fit = bm.NearestAges(max_neighbours=3, n_subsets=600).fit(males, "ml", seed=1)
    series = np.log(males.death_rates.values)
    own, *others = np.argsort((series - series[7]).var(axis=1))[:4]
    expected = np.zeros(20)
    expected[own], expected[others] = 1, 2 / 3
    np.testing.assert_allclose(fit.constants["included"].sel(age=67)[0], expected, rtol=0.1)
    each = [lee_carter_forecast(series[[own, *np.delete(others, out)]], 0) for out in range(3)]
    left_out = 1 - fit.constants["included"].values[7, 0, others]
    np.testing.assert_allclose(log_central(fit)[7], left_out @ each, rtol=1e-6)


def test_paths_of_one_set_spread_and_move_together_as_lee_carters(males):
    paths = [
        np.log(model.fit(males, "ml").forecast(10, n_paths=4000, seed=1).death_rates[0, :, :, -1])
        for model in (bm.AgeClusters(n_clusters=1), bm.LeeCarterSVD(adjust="none"))
    ]
    np.testing.assert_allclose(paths[0].std("draw"), paths[1].std("draw"), rtol=0.06)
    assert np.corrcoef(paths[0].values.T).min() > 0.999


def test_the_posterior_adds_the_drifts_uncertainty_at_all_ages_together(sexes):
    model = bm.AgeBands(base="li_lee")
    fit = model.fit(sexes, "laplace", seed=1)
    drift, sigma = (fit.parameters[name][0, :, 0] for name in ("index_drift", "index_sigma"))
    np.testing.assert_allclose(drift.std("draw"), sigma.mean("draw") / np.sqrt(32), rtol=0.1)
    assert np.corrcoef(drift.values.T)[9, 10] > 0.7
    design = np.vstack([np.ones(33), fit.constants["index"].sel(age=70)]).T
    observed = np.log(fit.data.death_rates.sel(age=70).values)
    regression = design @ np.linalg.lstsq(design, observed)[0]
    np.testing.assert_allclose(np.log(fit.central.sel(age=70)), regression, atol=0.015)


def test_a_bootstrap_varies_the_loadings_around_the_fit(males):
    fit = bm.AgeBands().fit(males, "ml")
    refits = bm.bootstrap(fit, 20, seed=1, cores=1).parameters["beta"]
    np.testing.assert_allclose(refits.mean("draw"), fit.parameters["beta"][:, 0], atol=0.01)
    assert (refits.std("draw") > 1e-3).all()


def test_cells_of_zero_weight_are_reported_and_their_deaths_unread(males):
    clipped = males.clip_cohorts(2)
    altered = clipped.with_deaths(np.where(clipped.weights > 0, clipped.deaths, 1.0))
    with pytest.warns(bm.ModelWarning, match="6 cell.*zero weight"):
        first, second = (bm.AgeBands().fit(data, "ml") for data in (clipped, altered))
    assert log_central(first).equals(log_central(second))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.AgeBands(gap=15), "change gap or n_folds"),
        (lambda: bm.AgeBands(target="male"), 'target is for base="li_lee"'),
        (lambda: bm.AgeBands(base="li_lee"), "needs a pool"),
        (lambda: bm.AgeClusters(n_clusters=21), "20 distinct ages"),
        (lambda: bm.NearestAges(n_subsets=5, subset_size=101), "must not exceed max_neighbours"),
        (lambda: bm.NearestAges(target="male"), "needs a pool"),
    ],
)
def test_bad_options_are_refused(make, message, males):
    with pytest.raises(bm.BayesmortError, match=message):
        make().fit(males, "ml")


@pytest.mark.parametrize("symmetric", [True, False])
def test_cbd_bands_forecast_as_a_line_through_each_years_logits(males, symmetric):
    fit = bm.AgeBands(base="cbd", symmetric=symmetric).fit(males, "ml")
    logits = np.log(np.expm1(males.death_rates))
    central = np.log(np.expm1(fit.forecast(6, n_paths=2).central))
    bands = bm.selection(fit)
    assert bands["size"].max() > 2
    for age, band in bands[bands["size"] > 1].iterrows():
        inside = logits.sel(age=slice(band["lowest_age"], band["highest_age"]))
        indices = np.polyfit(inside["age"], inside, 1)
        future = indices[:, -1:] + np.diff(indices).mean(axis=1)[:, None] * np.arange(1, 7)
        np.testing.assert_allclose(central.sel(age=age), np.polyval(future, age))


def test_cbd_bands_are_wide_on_a_line_and_avoid_a_kink():
    ages, years = np.arange(60, 90), np.arange(1980, 2013)
    logits = -5 + 0.1 * np.abs(ages - 66)[:, None] - 0.02 * (years - 1980)
    noisy = logits + np.random.default_rng(1).normal(0, 0.05, logits.shape)
    data = bm.MortalityData.from_arrays(
        1e6 * np.logaddexp(0, noisy), np.full(noisy.shape, 1e6), ages=ages, years=years
    )
    sizes = bm.selection(bm.AgeBands(base="cbd", smoothing=0).fit(data, "ml"))["size"]
    assert sizes[66] == 1
    assert sizes.loc[76:].median() >= 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.BayesmortWarning")
def test_cbd_bands_keep_their_scale_in_the_graph_and_the_bootstrap(males):
    model = bm.AgeBands(base="cbd")
    classical = model.fit(males, "ml")
    for fit in (model.fit(males, "laplace", seed=1), bm.bootstrap(classical, 30, seed=1, cores=1)):
        assert (
            abs(np.log(fit.fitted_rates.mean(("chain", "draw")) / classical.central)).mean() < 0.012
        )
