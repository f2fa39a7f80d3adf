"""The transport of a pool in parts, on a hierarchical density written in NumPy."""

import numpy as np
import pytest

from bayesmort.inference.geometry import partition

GROUPS, LENGTH = 5, 12
SEEN = np.random.default_rng(0).normal(0, 1.5, (GROUPS, LENGTH))
MIXING = np.eye(LENGTH) + 0.2
SCALES = LENGTH + (LENGTH + 1) * np.arange(1, GROUPS + 1) - 1
SIZE = SCALES[-1] + 1


def pool(point):
    """Each group sees a mixture of the common effects plus its own, whose spread is unknown."""
    common, own = point[:LENGTH], point[LENGTH:].reshape(GROUPS, -1)
    effects, scales = own[:, :-1], own[:, -1:]
    residuals, standard = SEEN - (common + effects) @ MIXING, effects * np.exp(-scales)
    squares = (residuals**2).sum() + (standard**2).sum() + common @ common + (scales**2).sum()
    by_scale = (standard**2).sum(axis=1, keepdims=True) - LENGTH - scales
    by_own = np.hstack([residuals @ MIXING - standard * np.exp(-scales), by_scale])
    gradient = np.append(residuals.sum(axis=0) @ MIXING - common, by_own)
    return -squares / 2 - LENGTH * scales.sum(), gradient


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(partition, "_DENSE_SIZE", 0)


def test_the_parts_are_the_common_effects_and_each_group():
    expected = np.split(np.arange(SIZE), [LENGTH, *SCALES[:-1] + 1])
    parts = partition.find_parts(pool, np.zeros(SIZE))
    assert [part.tolist() for part in parts] == [part.tolist() for part in expected]


def test_a_density_that_ties_everything_together_has_no_parts():
    def tied(point):
        return -(point.sum() ** 2 + point @ point) / 2, -point.sum() - point

    assert partition.find_parts(tied, np.zeros(SIZE)) == []


@pytest.mark.slow
def test_the_map_is_an_exact_change_of_variables_that_standardises_the_density():
    start, steps = np.zeros(SIZE), 1e-6 * np.eye(SIZE)
    nested, settled = partition.find_nested(pool, start, SCALES, partition.find_parts(pool, start))
    standardised = nested.standardise(pool)

    def by_differences(point):
        jacobian = (nested.points(point + steps) - nested.points(point - steps)) / 2e-6
        return pool(nested.points(point))[0] + np.linalg.slogdet(jacobian)[1]

    first, second = np.random.default_rng(0).normal(0, 1.2, (2, SIZE))
    assert standardised(first)[0] - standardised(second)[0] == pytest.approx(
        by_differences(first) - by_differences(second), abs=1e-5
    )
    slopes = [(standardised(first + s)[0] - standardised(first - s)[0]) / 2e-6 for s in steps]
    np.testing.assert_allclose(standardised(first)[1], slopes, atol=1e-5)
    curvature = np.array([standardised(-s)[1] - standardised(s)[1] for s in steps]) / 2e-6
    values = np.linalg.eigvalsh((curvature + curvature.T) / 2)
    assert settled and values[0] > 0.3 and values[-1] < 3
