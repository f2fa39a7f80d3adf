import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats

import bayesmort as bm
from bayesmort.processes import Index

STUDENT = bm.RandomWalk(steps="student")
SHAPE = np.array([[1.0, 0.9], [0.9, 2.25]])


def walk(steps):
    return np.pad(np.cumsum(steps, axis=-1), ((0, 0), (1, 0)))


def test_the_classical_estimates_are_scipys_maximum():
    steps = stats.t(3.5, -0.4, 0.7).rvs((1, 150), random_state=1)
    fitted = Index("kappa", STUDENT).estimate(walk(steps))
    ours = [fitted[f"kappa_{name}"].item() for name in ("degrees_of_freedom", "drift", "sigma")]
    np.testing.assert_allclose(ours, stats.t.fit(steps[0]), rtol=1e-3)


def test_correlated_series_have_the_maximum_of_the_multivariate_t():
    steps = stats.multivariate_t([-1, 0.5], SHAPE, df=4, seed=1).rvs(200)
    fitted = Index("kappa", STUDENT).estimate(walk(steps.T))

    def loss(point):
        covariance = point[4] * point[2] * point[3]
        shape = [[point[2] ** 2, covariance], [covariance, point[3] ** 2]]
        return -stats.multivariate_t(point[:2], shape, df=point[5]).logpdf(steps).sum()

    best = optimize.minimize(loss, [-1, 0.5, 1, 1.5, 0.6, 4], method="Nelder-Mead", tol=1e-6).x
    names = "drift", "sigma", "correlation", "degrees_of_freedom"
    ours = np.concatenate([fitted[f"kappa_{name}"] for name in names])
    np.testing.assert_allclose(ours, [*best, best[-1]], rtol=2e-3)


def test_independent_series_recover_their_own_tails():
    steps = stats.t([[3], [1000]]).rvs((2, 3000), random_state=1)
    fitted = Index("kappa", STUDENT.replace(correlated=False)).estimate(walk(steps))
    heavy, light = fitted["kappa_degrees_of_freedom"].to_numpy()
    assert heavy == pytest.approx(3, abs=0.4) and light > 25


@pytest.mark.parametrize("correlated", [True, False])
def test_future_steps_are_students(correlated):
    by_series = ("draw", "term")
    parameters = xr.Dataset(
        {
            "kappa": ((*by_series, "year"), np.zeros((20_000, 2, 3))),
            "kappa_drift": (by_series, np.tile([-1.0, 0.5], (20_000, 1))),
            "kappa_sigma": (by_series, np.tile([1.0, 1.5], (20_000, 1))),
            "kappa_degrees_of_freedom": (by_series, np.full((20_000, 2), 3.0)),
        }
    )
    index = Index("kappa", STUDENT.replace(correlated=correlated))
    steps = np.diff(index.project(parameters, 2, np.random.default_rng(1)))[..., 0]

    assert stats.kstest(steps[:, 1], stats.t(3, 0.5, 1.5).cdf).pvalue > 0.01
    sizes = np.abs(steps - [-1, 0.5])
    assert (stats.spearmanr(sizes).statistic > 0.1) == correlated
    np.testing.assert_allclose(index.project(parameters, 2, None)[0], [[-1, -2], [0.5, 1]])


@pytest.mark.parametrize("precise", [True, False])
def test_the_graph_of_correlated_steps_has_the_multivariate_t_density(precise):
    index, rng = Index("kappa", STUDENT), np.random.default_rng(1)
    with pm.Model(coords={"term": [1, 2], "year": range(7)}) as graph:
        start = index.define(index.priors(), rng.normal(size=(2, 7)), precise=precise).start
    point = {graph[name]: value for name, value in start.items()}
    point[graph["kappa_coupling_"]] = np.array([0.8])
    point[graph["kappa_scaled_drift_"]] = np.array([0.3, -0.2])

    def at_point(expression):
        return expression.eval(point, on_unused_input="ignore", mode="FAST_COMPILE")

    names = "kappa_steps_1_", "kappa_steps_2_"
    ours = sum(at_point(pm.logp(graph[name], start[name])).sum() for name in names)
    sigma, correlation = at_point(graph["kappa_sigma"]), at_point(graph["kappa_correlation"])[0]
    shape = np.outer(sigma, sigma) * [[1, correlation], [correlation, 1]]
    law = stats.multivariate_t(at_point(graph["kappa_drift"]), shape, df=5)
    assert ours == pytest.approx(law.logpdf(np.diff(at_point(graph["kappa"])).T).sum())


def test_a_shock_does_not_widen_the_ordinary_years():
    data = bm.load_denmark("male").select(ages=(70, 79))
    struck = data.with_deaths(data.deaths.to_numpy() * np.where(data.years == 1990, 2, 1))

    def spread(process, cells):
        rates = bm.LeeCarter(period=process).fit(cells, "ml").forecast(1, seed=1).death_rates
        return stats.iqr(np.log(rates).mean("age"))

    calm = spread(bm.RandomWalk(), data)
    assert spread(bm.RandomWalk(), struck) > 5 * calm
    assert spread(STUDENT, struck) < 1.3 * calm


def test_steps_that_cannot_be_students_are_refused(small_data):
    with pytest.raises(bm.ArgumentError, match="Did you mean 'student'"):
        bm.RandomWalk(steps="Student")
    with pytest.raises(bm.ArgumentError, match="constraints on gamma"):
        bm.APC(cohort=STUDENT).build(small_data)


@pytest.mark.slow
def test_the_fit_converges_across_two_world_wars(hmd):
    data = hmd("FRATNP", "female").select(ages=(20, 44), years=(1900, 1950))
    fit = bm.LeeCarter(period=STUDENT, likelihood="negative_binomial").fit(data, seed=1, cores=1)
    assert fit.converged
    assert fit.parameters["kappa_degrees_of_freedom"].median() < 3
