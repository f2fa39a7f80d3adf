"""Folding a posterior's modes onto one."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import bayesmort as bm
from bayesmort.models.mixed_effects.modes import Folded, find_modes

CENTRE = np.log([1.5, 10.0, 0.01, 6.0, 0.1, 4.0, 0.04])
MEANS = CENTRE + np.outer([0, 0.8], [1, 1, 0, 0, 0, 0, 0])
SHARES, SPREADS = np.array([0.7, 0.3]), np.array([0.05, 0.1])


def two_modes(point):
    terms = np.log(SHARES) + stats.norm.logpdf(point, MEANS, SPREADS[:, None]).sum(axis=1)
    gradients = (MEANS - point) / SPREADS[:, None] ** 2
    return special.logsumexp(terms), special.softmax(terms) @ gradients


def test_the_modes_are_found_with_their_masses():
    modes = find_modes(two_modes, CENTRE + 0.03, 100)
    np.testing.assert_allclose(modes.means, MEANS, atol=1e-3)
    np.testing.assert_allclose(special.softmax(modes.log_masses), SHARES, atol=1e-3)


def test_draws_are_exact_even_under_a_poor_mixture():
    modes = find_modes(two_modes, CENTRE, 100)
    marginal = SimpleNamespace(of_logs=two_modes, at_logs=two_modes)
    poor = Folded(marginal, type(modes)(modes.means + 0.01, 1.1 * modes.roots, np.zeros(2)))
    rng = np.random.default_rng(1)
    standard = rng.standard_normal((2000, 7))
    weights = special.softmax([poor.density(row)[0] for row in standard])
    lengths = np.array([poor.unfold(row, rng)[0][1] for row in standard])
    second = lengths > MEANS[:, 1].mean()
    assert weights @ second == pytest.approx(0.3, abs=0.035)
    assert np.average(lengths[~second], weights=weights[~second]) == pytest.approx(
        MEANS[0, 1], abs=0.005
    )
    steps, point = 1e-5 * np.eye(7), standard[0]
    slopes = [(poor.density(point + h)[0] - poor.density(point - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(poor.density(point)[1], slopes, atol=1e-5)


@pytest.mark.slow
def test_both_modes_are_sampled_for_american_males(hmd):
    # Around the usual schedule, the longer length scale all but loses its mode.
    fit = bm.MixedEffectsGP(usual_schedule=False).fit(
        hmd("USA", "male", (60, 89), (1990, 2019)), seed=1, cores=1, progress=False
    )
    assert fit.converged
    longer = (fit.parameters["alpha_length"] > 14).mean("draw")
    assert ((longer > 0.15) & (longer < 0.6)).all()
