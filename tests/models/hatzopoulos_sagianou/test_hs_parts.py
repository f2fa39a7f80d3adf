import numpy as np
import pytest
from scipy import special, stats

from bayesmort.likelihoods import Binomial, Poisson
from bayesmort.models.gapc.likelihood import Counts
from bayesmort.models.hatzopoulos_sagianou.decision import saw, topsis
from bayesmort.models.hatzopoulos_sagianou.links import Link
from bayesmort.models.hatzopoulos_sagianou.regression import LinkedCounts, orthonormal_polynomials
from bayesmort.models.hatzopoulos_sagianou.residual_tests import p_values, passed, share_passed
from bayesmort.models.hatzopoulos_sagianou.sparse_pca import solve_dual, sparse_components
from bayesmort.models.shared.age_clusters import distinct_clusters, find_cluster


@pytest.fixture(scope="module")
def covariance():
    rng = np.random.default_rng(0)
    return np.cov((rng.normal(size=(7, 7)) * 0.6 ** np.arange(7)) @ rng.normal(size=(7, 30)))


@pytest.mark.parametrize("share", [0.05, 0.3, 0.8])
def test_sparse_pca_matches_a_semidefinite_solver(covariance, share):
    cp = pytest.importorskip("cvxpy")
    sparsity = share * covariance.diagonal().max()
    dual = cp.Variable(covariance.shape, symmetric=True)
    largest, box = cp.lambda_max(covariance + dual), [cp.abs(dual) <= sparsity]

    ridge = cp.sum_squares(dual) / (2 * 4 * np.trace(covariance))
    cp.Problem(cp.Minimize(largest + ridge), box).solve(cp.CLARABEL)
    np.testing.assert_allclose(solve_dual(covariance, sparsity), dual.value, atol=2e-3 * sparsity)

    # As the ridge fades, the solution is one of the problem without it.
    least = cp.Problem(cp.Minimize(largest), box).solve(cp.CLARABEL)
    found = solve_dual(covariance, sparsity, reach=2000)
    assert np.abs(found).max() <= sparsity * (1 + 1e-12)
    assert np.linalg.eigvalsh(covariance + found)[-1] == pytest.approx(least, rel=1e-4)


def test_a_large_sparsity_gives_ordinary_components(covariance):
    found = sparse_components(covariance, 1.1 * covariance.diagonal().max())
    expected = np.linalg.eigh(covariance)[1][:, ::-1]
    np.testing.assert_allclose(np.abs(found.T @ expected), np.eye(7), atol=1e-4)


def test_saw_on_a_worked_example():
    table = np.array([[40.0, 100], [80, 200], [60, 50]])
    # Benefits 1/2, 1 and 3/4; costs 1/2, 0 and 3/4.
    expected = [0.6 * 0.5 + 0.4 * 0.5, 0.6, 0.75]
    assert saw(table, np.array([0.6, 0.4]), np.array([True, False])) == pytest.approx(expected)


def test_topsis_on_a_worked_example():
    # The columns have lengths 3 and 7. Weighted: benefits (2, 4, 4) / 9, costs (2, 3, 6) / 21.
    table = np.array([[1.0, 2], [2, 3], [2, 6]])
    middle_to_worst, middle_to_best = np.hypot(2 / 9, 3 / 21), 1 / 21
    expected = [
        (4 / 21) / (4 / 21 + 2 / 9),
        middle_to_worst / (middle_to_worst + middle_to_best),
        (2 / 9) / (2 / 9 + 4 / 21),
    ]
    found = topsis(table, np.array([2, 1]) / 3, np.array([True, False]))
    assert found == pytest.approx(expected)


def test_residual_tests_match_statsmodels_and_scipy_despite_gaps():
    from statsmodels.sandbox.stats.runs import runstest_1samp
    from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

    rows = np.random.default_rng(1).standard_t(8, (3, 70))
    rows[1, [0, 5, 6, 69]] = np.nan
    found = p_values(rows)
    for number, row in enumerate(rows):
        row = row[np.isfinite(row)]
        expected = {
            "ljung_box": acorr_ljungbox(row, [20])["lb_pvalue"].item(),
            "sign": stats.binomtest(int((row > 0).sum()), len(row)).pvalue,
            "runs": runstest_1samp(row, cutoff=0, correction=False)[1],
            "arch": het_arch(row, 1)[1],
            "jarque_bera": stats.jarque_bera(row).pvalue,
        }
        assert {name: found[name][number] for name in expected} == pytest.approx(expected)
        exact = stats.kstest(row, "norm").pvalue
        assert found["kolmogorov_smirnov"][number] == pytest.approx(exact, abs=0.015)


def test_white_noise_passes_and_a_walk_does_not():
    noise = np.random.default_rng(2).normal(size=(400, 80))
    assert share_passed(passed(noise)) == pytest.approx(0.95, abs=0.02)
    assert share_passed(passed(noise.cumsum(axis=1))) < 0.3


def test_polynomials_stay_orthonormal_at_high_degree():
    basis = orthonormal_polynomials(np.arange(90), 45)
    np.testing.assert_allclose(basis.T @ basis, np.eye(45), atol=1e-12)
    assert (np.diff(np.sign(basis[:, :25]), axis=0) != 0).sum(axis=0).tolist() == list(range(25))


@pytest.mark.parametrize(
    ("family", "shapes", "expected"),
    [
        (stats.logistic, (), special.logit),
        (stats.norm, (), special.ndtri),
        (stats.genpareto, (12.0,), lambda q: np.log(((1 - q) ** -12 - 1) / 12)),
        (stats.beta, (4.0, 1.0), lambda q: special.logit(q**0.25)),
        (stats.weibull_max, (2.0,), lambda q: -np.log(-np.log(q)) / 2),
    ],
)
def test_links_follow_their_quantile_functions(family, shapes, expected):
    link, q = Link.of(family, shapes), np.geomspace(1e-6, 0.9, 57)
    rates = -np.log1p(-q)
    np.testing.assert_allclose(link.predictor(rates), expected(q), atol=1e-5)
    np.testing.assert_allclose(link.log_rates(expected(q)), np.log(rates), atol=1e-5)
    assert (np.diff(link.log_rates(np.linspace(-200, 200, 999))) > 0).all()


@pytest.mark.parametrize("name", ["log", "probit"])
def test_batched_regressions_match_statsmodels(small_data, name):
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    basis = orthonormal_polynomials(small_data.ages, 3)
    deaths, exposure = small_data.deaths.to_numpy()[:, 4], small_data.exposure.to_numpy()[:, 4]
    if name == "log":
        surface = LinkedCounts(Counts.of(small_data, "log", Poisson()), Link())
        expected = GLM(deaths, basis, families.Poisson(), exposure=exposure)
    else:
        surface = LinkedCounts(Counts.of(small_data, "log", Binomial()), Link.of(stats.norm, ()))
        outcomes = np.column_stack([deaths, exposure - deaths / 2])
        expected = GLM(outcomes, basis, families.Binomial(families.links.Probit()))
    found = surface.regress(basis, np.zeros((10, 1)), np.zeros((3, 3)))
    assert found.converged
    np.testing.assert_allclose(found.coefficients[4], expected.fit().params, atol=1e-5)


def test_a_cluster_is_one_run_of_ages():
    ratios = np.ones(30)
    ratios[5:12] = [0.55, 0.3, 0.1, 0.9, 0.2, 0.4, 0.58]
    assert find_cluster(ratios, 0.5, 3) == slice(6, 11)
    assert find_cluster(ratios, "search", 3) == slice(5, 12)
    assert find_cluster(ratios, 0.5, 5) is None
    rival = np.where(np.arange(30) > 25, 0.45, ratios)
    assert find_cluster(rival, 0.5, 3) is None
    assert find_cluster(rival, "search", 3) == slice(6, 11)
    shifted = np.array([ratios, np.roll(ratios, 1), np.roll(ratios, 10)])
    assert list(distinct_clusters(shifted, "search", 3)) == [0, 2]
