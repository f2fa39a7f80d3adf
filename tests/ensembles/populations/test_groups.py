import numpy as np
import pytest

import bayesmort as bm

GIVEN = {"first": ["a0", "a1", "a2", "a3", "absent"], "second": ["b0", "b1", "b2", "b3"]}


@pytest.mark.parametrize("rule", ["kmeans", "kmedians", "variance"])
def test_clusters_recover_the_planted_families(rule, families):
    assert list(bm.group_populations(families, rule, 2)) == ["1", "2"] * 4


def test_only_the_variance_distance_ignores_levels(families):
    raised = np.where(np.arange(8) < 4, 5.0, 1.0)[:, None, None]
    data = families.with_deaths(families.deaths * raised)
    assert list(bm.group_populations(data, "variance", 2)) == ["1", "2"] * 4
    assert list(bm.group_populations(data, "kmeans", 2)) == ["1"] * 4 + ["2"] * 4


def test_each_group_is_forecast_by_its_own_joint_model(families):
    forecast = bm.PopulationGroups(groups=GIVEN).fit(families, "ml").forecast(4, n_paths=20, seed=1)
    alone = bm.LiLee().fit(families.select(population=GIVEN["second"]), "ml").forecast(4, n_paths=2)
    np.testing.assert_allclose(forecast.central.sel(population=GIVEN["second"]), alone.central)
    assert forecast.predict_deaths(1000, seed=1).shape == (1, 20, 8, 20, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"first": ["a0"]}}, "no place for b0, a1"),
        ({"groups": {"first": ["a0"], "second": ["a0"]}}, "'a0' 2 times"),
        ({"groups": {"a0": "first"}}, "list of populations"),
        ({"groups": "all", "n_groups": 2}, "Leave it out"),
        ({"n_groups": 9}, "8 distinct"),
        ({"model": bm.TimeShift()}, "bm.LiLee or"),
    ],
)
def test_bad_groups_are_refused(options, message, families):
    with pytest.raises(bm.BayesmortError, match=message):
        bm.PopulationGroups(**options).fit(families, "ml")
