import numpy as np
import pytest
from scipy import optimize

import bayesmort as bm
from bayesmort.models.hyndman_ullah.smoothing import _keep_rising

AGES = np.arange(40, 90)
LEVEL = 0.09 * (AGES - 110)
LOADINGS = np.array([np.linspace(1.4, 0.6, 50), np.sin(np.linspace(0, 2 * np.pi, 50))])


def simulate(scores, exposure=1e6, seed=0):
    logs = LEVEL[:, None] + LOADINGS.T @ scores
    deaths = np.random.default_rng(seed).poisson(exposure * np.exp(logs))
    years = 1970 + np.arange(scores.shape[1])
    data = bm.MortalityData.from_arrays(
        deaths, np.full(logs.shape, exposure), ages=AGES, years=years
    )
    return data, logs


def walks(length, seed=0):
    rng = np.random.default_rng([seed, 1])
    return rng.normal([[-0.015], [0]], [[0.02], [0.01]], (2, length)).cumsum(axis=1)


def test_the_fit_is_nearer_the_truth_than_the_data_are():
    data, logs = simulate(walks(40), exposure=1e5)
    fit = bm.HyndmanUllah(n_terms=2).fit(data, "ml")
    assert (np.log(fit.central) - logs).std() < (np.log(data.death_rates) - logs).std() / 3
    beta = fit.parameters["beta"].values[0, 0]
    np.testing.assert_allclose(beta @ beta.T / 50, np.eye(2), atol=1e-12)


def test_few_deaths_do_not_bias_the_curves():
    data, logs = simulate(walks(60), exposure=1e3)
    assert (data.deaths == 0).sum() > 100
    fit = bm.HyndmanUllah().fit(data, "ml")
    assert abs((np.log(fit.central) - logs)[:15].mean()) < 0.06


def test_curves_do_not_fall_at_old_ages():
    data, _ = simulate(walks(10))
    data = data.with_deaths(data.deaths * np.exp(-0.3 * np.maximum(AGES - 82, 0))[:, None])

    def least_step(age):
        curves = bm.HyndmanUllah(monotone_from=age).fit(data, "ml").constants["smooth_log_rates"]
        return curves.sel(age=slice(65, None)).diff("age").min()

    assert least_step(None) < -0.1
    assert least_step(65) > -1e-8


def test_the_monotone_fit_solves_its_quadratic_programme():
    rng = np.random.default_rng(0)
    free, root = rng.normal(size=6), np.eye(6) + 0.2 * rng.normal(size=(6, 6))
    rises = np.diff(np.eye(6)[2:], axis=0)
    direct = optimize.minimize(
        lambda theta: (np.linalg.solve(root, theta - free) ** 2).sum(),
        np.arange(6.0),
        constraints=optimize.LinearConstraint(rises, lb=0),
        tol=1e-12,
    )
    assert (rises @ free < 0).any()
    np.testing.assert_allclose(_keep_rising(free, root, rises), direct.x, atol=1e-5)


def test_the_robust_fit_ignores_wars_even_in_the_last_year():
    calm, _ = simulate(walks(40))
    deaths = calm.deaths.values.copy()
    deaths[:20, [12, 13, 39]] *= np.linspace(4, 1, 20)[:, None]
    wars = calm.with_deaths(deaths)
    robust = bm.HyndmanUllah(robust=True).fit(wars, "ml")
    assert list(wars.years[robust.constants["year_weights"] == 0]) == [1982, 1983, 2009]
    expected = bm.HyndmanUllah().fit(calm.select(years=(1970, 2008)), "ml").forecast(6).central
    np.testing.assert_allclose(robust.forecast(5).central, expected[:, 1:], rtol=0.02)


def test_the_weighted_fit_follows_a_change_of_pace():
    time = np.arange(40)
    data, logs = simulate(np.array([np.minimum(0, -0.03 * (time - 20)), 0 * time]))
    truth = logs[:, -1] - 0.3 * LOADINGS[0]

    def miss(fit):
        return float(abs(np.log(fit.forecast(10).central[:, -1]) - truth).mean())

    weighted = bm.HyndmanUllah(decay="auto").fit(data, "ml")
    assert weighted.constants["decay"] == 0.2
    np.testing.assert_allclose(weighted.constants["year_weights"][-3:], [0.64, 0.8, 1])
    assert miss(weighted) < 0.03
    assert miss(bm.HyndmanUllah().fit(data, "ml")) > 0.12


def test_intervals_cover_simulated_deaths():
    covered = []
    for seed in range(25):
        data, _ = simulate(walks(40, seed), exposure=1e5, seed=seed)
        fit = bm.HyndmanUllah().fit(data.select(years=(1970, 1999)), "ml")
        later = data.select(years=(2000, 2009))
        paths = fit.forecast(10, n_paths=200, seed=seed).predict_deaths(later, seed=seed)
        lower, upper = np.quantile(paths.values[0], [0.1, 0.9], axis=0)
        covered.append(((lower <= later.deaths) & (later.deaths <= upper)).mean())
    assert 0.72 < np.mean(covered) < 0.9


def test_paths_carry_the_error_of_the_terms_left_out():
    data, _ = simulate(walks(40) * [[1], [3]], exposure=1e8)
    fit = bm.HyndmanUllah(n_terms=1).fit(data, "ml")
    unexplained = (fit.constants["smooth_log_rates"] - np.log(fit.central)).var("year")
    step = (fit.parameters["beta"] * fit.parameters["kappa_sigma"]).squeeze() ** 2
    variance = np.log(fit.forecast(1, n_paths=8000, seed=1).death_rates).var("draw").squeeze()
    assert (unexplained > step).any()
    np.testing.assert_allclose(variance, step * (1 + 1 / 39) + unexplained, rtol=0.06)


def test_gaps_and_rates_alone():
    data, logs = simulate(walks(30))
    rates = bm.MortalityData.from_rates(data.death_rates.values, ages=AGES, years=data.years)
    present = np.ones(logs.shape)
    present[:, 7], present[20:25, :10] = 0, 0
    for source in (data, rates):
        fit = bm.HyndmanUllah(first_year=1972).fit(source.with_weights(present), "ml")
        errors = abs(np.log(fit.central) - logs[:, 2:])
        assert errors.drop_sel(year=1977).mean() < abs(np.log(data.death_rates) - logs).mean()
        # The empty year is interpolated, so it misses by a step of the walk.
        assert errors.sel(year=1977).mean() < 0.05
        assert np.isfinite(fit.forecast(3, seed=1).predict_deaths(1000, seed=1)).all()


def test_any_process_forecasts_the_scores(small_data):
    fit = bm.HyndmanUllah(n_terms=2, period=bm.RandomWalk(drift=False)).fit(small_data, "ml")
    np.testing.assert_allclose(fit.forecast(4).central[:, -1], fit.central[:, -1])
    windowed = bm.HyndmanUllah(period=bm.RandomWalk(window=5)).fit(small_data, "ml").parameters
    drift = (windowed["kappa"][..., -1] - windowed["kappa"][..., -5]) / 4
    np.testing.assert_allclose(windowed["kappa_drift"], drift)


@pytest.mark.parametrize(
    "options",
    [
        {"decay": 1},
        {"decay": "best"},
        {"n_terms": 0},
        {"outlier_threshold": -1},
        {"period": 1},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(bm.ArgumentError, match=next(iter(options))):
        bm.HyndmanUllah(**options)


def test_too_little_data_is_refused(small_data):
    with pytest.raises(bm.DataError, match="at most 8"):
        bm.HyndmanUllah(n_terms=9).fit(small_data, "ml")
    with pytest.raises(bm.DataError, match="3 or more ages"):
        bm.HyndmanUllah().fit(small_data.select(ages=(70, 71)), "ml")


def test_the_posterior_covers_the_true_rates():
    data, logs = simulate(walks(20), exposure=1e5)
    fit = bm.HyndmanUllah(n_terms=2).fit(data, "laplace", seed=1, progress=False)
    lower, upper = np.quantile(np.log(fit.fitted_rates.values[0]), [0.025, 0.975], axis=0)
    assert ((lower < logs) & (logs < upper)).mean() > 0.9
    assert np.median(upper - lower) < 0.05
