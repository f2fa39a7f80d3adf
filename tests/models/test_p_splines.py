import numpy as np
import pytest
from scipy import optimize
from scipy.interpolate import BSpline

import bayesmort as bm
from bayesmort.models.p_splines.continuation import continue_coefficients


@pytest.fixture(scope="module")
def data():
    return bm.load_denmark("male").select(ages=(60, 85), years=(1987, 2012))


def basis(x):
    knots = np.arange(x[0] - 15, x[-1] + 16, 5.0)
    return BSpline(knots, np.eye(len(knots) - 4), 3)(x)


def penalty_root(n_age, n_year, by_age, by_year, order=2):
    over_ages = np.kron(np.diff(np.eye(n_age), 2, axis=0), np.eye(n_year))
    over_years = np.kron(np.eye(n_age), np.diff(np.eye(n_year), order, axis=0))
    return np.vstack([by_age**0.5 * over_ages, by_year**0.5 * over_years])


def dense_glm(data, by_age, by_year, horizon=0):
    """Log rates, their standard errors and the hat matrix's trace; the future has no weight."""
    years = np.arange(data.years[0], data.years[-1] + horizon + 1)
    design = np.kron(basis(data.ages), basis(years))
    root = penalty_root(basis(data.ages).shape[1], basis(years).shape[1], by_age, by_year)
    deaths, exposure = (
        np.pad(x * data.weights, ((0, 0), (0, horizon))).ravel()
        for x in (data.deaths, data.exposure)
    )

    def means(theta):
        return exposure * np.exp(design @ theta)

    def curvature(theta):
        return design.T * means(theta) @ design + root.T @ root

    theta = optimize.root(
        lambda theta: design.T @ (means(theta) - deaths) + root.T @ root @ theta,
        np.full(design.shape[1], -3.0),
        jac=curvature,
        method="lm",
    ).x
    variances = (design @ np.linalg.inv(curvature(theta)) * design).sum(axis=1)
    shape = len(data.ages), len(years)
    return (
        (design @ theta).reshape(shape),
        variances.reshape(shape) ** 0.5,
        variances @ means(theta),
    )


@pytest.mark.parametrize("penalties", [(10.0, 200.0), (0.1, 1.0)])
def test_fixed_penalties_agree_with_a_dense_glm(data, penalties):
    data = data.with_weights(np.random.default_rng(0).choice([0, 0.5, 1], data.weights.shape))
    fit = bm.PSplines(age_penalty=penalties[0], year_penalty=penalties[1]).fit(data, "ml")
    logs, _, dimension = dense_glm(data, *penalties)
    np.testing.assert_allclose(np.log(fit.central), logs, atol=1e-6)
    assert fit.n_parameters == pytest.approx(dimension, rel=1e-3)


@pytest.mark.parametrize(("by_age", "shift", "widening"), [(1e-7, 0.01, 0.04), (10.0, 0.5, 0.2)])
def test_forecasts_follow_the_glm_with_weightless_future_years(data, by_age, shift, widening):
    # In that GLM the future's age penalty bends the fitted years too; here they stay as fitted.
    fit = bm.PSplines(age_penalty=by_age, year_penalty=200.0).fit(data, "ml")
    forecast = fit.forecast(15, n_paths=4000, seed=1)
    logs, errors, _ = (np.atleast_2d(x)[:, 26:41] for x in dense_glm(data, by_age, 200.0, 40))
    assert abs((np.log(forecast.central) - logs) / errors).max() < shift
    np.testing.assert_allclose(np.log(forecast.death_rates[0]).std("draw"), errors, rtol=widening)
    np.testing.assert_allclose(fit.forecast(4).central, forecast.central[:, :4])


@pytest.mark.parametrize("order", [1, 2, 3])
def test_future_coefficients_follow_the_penalty_as_a_prior(order):
    rng = np.random.default_rng(0)
    known, n_year = rng.normal(size=(5, 3)), 50
    root = penalty_root(5, n_year, 3.0, 20.0, order)
    future = np.tile(np.arange(n_year) >= 3, 5)
    solve = np.linalg.pinv(root[:, future])
    mean = (-solve @ root[:, ~future] @ known.ravel()).reshape(5, -1)[:, :3]
    spread = np.linalg.norm(solve, axis=1).reshape(5, -1)[:, :3]

    differences = np.diff(np.eye(5), 2, axis=0)
    given = differences.T @ differences, np.array([3.0, 20.0]), order, 3
    np.testing.assert_allclose(continue_coefficients(known, *given, None)[:, 3:], mean, atol=1e-5)
    paths = continue_coefficients(np.tile(known, (20_000, 1, 1)), *given, rng)
    np.testing.assert_allclose(paths[..., 3:].std(axis=0), spread, rtol=0.03)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_chosen_penalties_beat_their_neighbours(data, criterion):
    best = bm.PSplines(criterion=criterion).fit(data, "ml")
    by_age, by_year = (best.parameters[name].item() for name in ("age_penalty", "year_penalty"))
    for a, y in ((3, 1), (1 / 3, 1), (1, 3), (1, 1 / 3)):
        other = bm.PSplines(age_penalty=a * by_age, year_penalty=y * by_year).fit(data, "ml")
        assert getattr(best, criterion) < getattr(other, criterion) + 0.05


def test_reml_recovers_the_penalties_of_a_surface_drawn_from_the_prior():
    rng, ages, years = np.random.default_rng(0), np.arange(20, 91), np.arange(1950, 2011)
    root = penalty_root(17, 15, 30.0, 300.0)
    theta = (np.linalg.pinv(root, 1e-10) @ rng.normal(size=len(root))).reshape(17, 15)
    means = 1e4 * np.exp(basis(ages) @ theta @ basis(years).T)
    data = bm.MortalityData.from_arrays(
        rng.poisson(means), np.full(means.shape, 1e6), ages=ages, years=years
    )
    found = bm.PSplines(criterion="reml").fit(data, "ml").parameters
    assert found["age_penalty"].item() == pytest.approx(30, rel=0.5)
    assert found["year_penalty"].item() == pytest.approx(300, rel=0.5)


def test_the_negative_binomial_does_not_chase_overdispersion(data):
    rng = np.random.default_rng(0)
    means = data.exposure * np.exp(0.1 * (data.ages[:, None] - 105))
    noisy = data.with_deaths(rng.poisson(rng.gamma(50, means / 50)))
    fit = bm.PSplines(likelihood="negative_binomial").fit(noisy, "ml")
    assert fit.parameters["dispersion"].item() == pytest.approx(0.02, rel=0.2)
    assert fit.n_parameters < 7 < bm.PSplines().fit(noisy, "ml").n_parameters


def test_infants_have_their_own_curve():
    children = bm.load_denmark("male").select(ages=(0, 30), years=(1993, 2012))
    apart, together = (bm.PSplines(separate_infants=x).fit(children, "ml") for x in (True, False))
    expected = (apart.central * children.exposure).sel(age=0).sum()
    assert expected == pytest.approx(children.deaths.sel(age=0).sum())
    assert apart.bic < together.bic


def test_useless_intervals_are_reported(data):
    fit = bm.PSplines(age_penalty=1.0, year_penalty=0.01).fit(data, "ml")
    with pytest.warns(bm.ModelWarning, match="raise year_penalty"):
        assert np.isfinite(fit.forecast(50, n_paths=100, seed=1).death_rates).all()


def test_refusals(data):
    for options in ({"age_penalty": 0}, {"year_order": 4}, {"year_spacing": 2.5}):
        with pytest.raises(bm.ArgumentError, match=next(iter(options))):
            bm.PSplines(**options)
    with pytest.raises(bm.DataError, match="3 or more ages"):
        bm.PSplines().fit(data.select(ages=(60, 61)), "ml")
    with pytest.raises(bm.LimitError, match="age_spacing"):
        bm.PSplines(age_spacing=1, year_spacing=1).fit(bm.load_denmark("male"), "ml")


def test_the_posterior_at_fixed_penalties_is_that_of_the_dense_glm(data):
    means = np.exp(dense_glm(data, 10.0, 200.0)[0]) * data.exposure
    data = data.with_deaths(np.random.default_rng(0).poisson(means))
    model = bm.PSplines(age_penalty=10.0, year_penalty=200.0)
    draws = np.log(model.fit(data, "laplace", draws=4000, seed=1, progress=False).fitted_rates)
    logs, errors, _ = dense_glm(data, 10.0, 200.0)
    assert abs((draws.mean(("chain", "draw")) - logs) / errors).max() < 0.15
    np.testing.assert_allclose(draws.std(("chain", "draw")), errors, rtol=0.1)


@pytest.mark.slow
def test_a_small_table_samples_without_a_funnel(small_data):
    fit = bm.PSplines().fit(small_data, seed=1, progress=False)
    assert fit.converged
    assert fit.diagnostics.n_divergences == 0
