"""The search and the change of variables, on densities written in NumPy."""

import numpy as np
import pytest

import bayesmort as bm
from bayesmort.inference.geometry.search import find_transport, linear_transport, transport_around

LENGTH = 8
STEPS = np.diff(np.eye(LENGTH), axis=0)
# Two series are seen only through their sum, and the first also on its own, badly.
DESIGN = np.vstack([np.hstack([np.eye(LENGTH)] * 2), 0.3 * np.eye(LENGTH, 2 * LENGTH)])
SEEN = np.random.default_rng(1).normal(0, 1.5, len(DESIGN))
SCALES = np.arange(2 * LENGTH, 2 * LENGTH + 3)


def prior_terms(scales):
    """The first series has one scale. The second has two, like an autoregression."""
    first, second, rough = np.exp(-2 * np.cumsum(scales * [0, 1, 1]) - 2 * scales * [1, 0, 0])
    terms = np.zeros((3, 2 * LENGTH, 2 * LENGTH))
    terms[0, :LENGTH, :LENGTH] = first * np.eye(LENGTH)
    terms[1, LENGTH:, LENGTH:] = second * np.eye(LENGTH)
    terms[2, LENGTH:, LENGTH:] = rough * STEPS.T @ STEPS
    return terms


def confounded(point):
    effects, scales = point[: 2 * LENGTH], point[SCALES]
    terms = prior_terms(scales)
    precision, residuals = terms.sum(axis=0), SEEN - DESIGN @ effects
    value = np.linalg.slogdet(precision)[1] - effects @ precision @ effects
    by_term = effects @ terms @ effects - (np.linalg.inv(precision) * terms).sum(axis=(1, 2))
    by_scale = [by_term[0], by_term[1] + by_term[2], by_term[2]] - scales
    gradient = np.append(DESIGN.T @ residuals - precision @ effects, by_scale)
    return (value - residuals @ residuals - scales @ scales) / 2, gradient


@pytest.fixture(scope="module")
def transport():
    found, settled = find_transport(confounded, np.zeros(2 * LENGTH + 3), SCALES)
    assert settled
    assert found.skews.any()
    return found


def test_transport_is_an_exact_change_of_variables(transport):
    standardised, size = transport.standardise(confounded), len(transport.centre)
    steps = 1e-6 * np.eye(size)

    def by_differences(point):
        jacobian = (transport.points(point + steps) - transport.points(point - steps)) / 2e-6
        return confounded(transport.points(point))[0] + np.linalg.slogdet(jacobian)[1]

    first, second = np.random.default_rng(0).normal(0, 1.5, (2, size))
    assert standardised(first)[0] - standardised(second)[0] == pytest.approx(
        by_differences(first) - by_differences(second), abs=1e-6
    )
    slopes = [(standardised(first + s)[0] - standardised(first - s)[0]) / 2e-6 for s in steps]
    np.testing.assert_allclose(standardised(first)[1], slopes, atol=1e-5)


def test_transport_follows_the_exact_conditional_mean_and_spread(transport):
    size = 2 * LENGTH
    for standard_scales in np.random.default_rng(2).normal(0, 1.5, (20, 3)):
        units = np.hstack([np.eye(size + 1, size), np.tile(standard_scales, (size + 1, 1))])
        *moved, middle = transport.points(units)
        precision = prior_terms(middle[SCALES]).sum(axis=0) + DESIGN.T @ DESIGN
        error = middle[:size] - np.linalg.solve(precision, DESIGN.T @ SEEN)
        root = (moved - middle)[:, :size]
        assert error @ precision @ error < 0.1**2
        assert np.linalg.eigvalsh(root @ precision @ root.T)[-1] < 2**2


def test_a_map_around_earlier_draws_has_their_scales_and_the_exact_effects_given_those():
    size, rng = 2 * LENGTH, np.random.default_rng(3)
    draws = rng.normal(-1.5, np.linspace(0.2, 0.9, size + 3), (400, size + 3))
    found = transport_around(confounded, draws, SCALES)
    np.testing.assert_allclose(found.centre[SCALES], draws[:, SCALES].mean(axis=0))
    spread = found.scale_whitening
    np.testing.assert_allclose(spread @ spread.T, np.cov(draws[:, SCALES].T))
    precision = prior_terms(found.centre[SCALES]).sum(axis=0) + DESIGN.T @ DESIGN
    error = found.centre[:size] - np.linalg.solve(precision, DESIGN.T @ SEEN)
    assert error @ precision @ error < 0.1**2


def test_the_centre_of_a_skewed_density_is_its_mean_and_not_its_mode():
    def log_of_gamma(point):
        return float((2 * point - np.exp(point)).sum()), 2 - np.exp(point)

    start, no_scales = np.zeros(5), np.zeros(0, dtype=int)
    at_mode, _ = find_transport(log_of_gamma, start, no_scales, averaged=False)
    at_mean, settled = find_transport(log_of_gamma, start, no_scales)
    assert settled
    np.testing.assert_allclose(at_mode.centre, np.log(2), atol=0.03)
    np.testing.assert_allclose(at_mean.centre, 1 - np.euler_gamma, atol=0.05)


def test_a_linear_transport_has_the_mode_and_the_curvature_there():
    shapes = np.array([400.0, 30.0, 9.0])

    def log_of_gamma(point):
        return float((shapes * point - np.exp(point)).sum()), shapes - np.exp(point)

    found, settled = linear_transport(log_of_gamma, np.log(shapes) + np.array([0.1, -0.2, 0.9]))
    assert settled
    np.testing.assert_allclose((found.centre - np.log(shapes)) * np.sqrt(shapes), 0, atol=0.5)
    np.testing.assert_allclose(found.whitening.diagonal() * np.sqrt(shapes), 1, rtol=0.15)
    with pytest.raises(bm.FitError, match="not finite"):
        linear_transport(lambda point: (-np.inf, 0 * point), np.zeros(2))
