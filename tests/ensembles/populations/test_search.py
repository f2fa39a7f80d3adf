from itertools import combinations

import numpy as np
import pytest

import bayesmort as bm
from bayesmort.ensembles.stepwise import stepwise_search

LOSSES = {
    "mse": lambda errors, _: errors**2,
    "mae": lambda errors, _: np.abs(errors),
    "mspe": lambda errors, observed: (errors / observed) ** 2,
    "mape": lambda errors, observed: np.abs(errors / observed),
}


def dense_risk(values, group, n_specific, risk):
    """Equations 2.1 to 2.7 with a full decomposition for every group; the target is first."""
    centred = values - values.mean(axis=2, keepdims=True)
    left, singular, right = np.linalg.svd(centred[list(group)], full_matrices=False)
    sums = left[:, :, :1].sum(axis=1)
    beta, kappa = left[:, :, 0] / sums, right[:, 0] * singular[:, :1] * sums
    residuals = centred[0] - np.outer(beta.mean(axis=0), kappa.mean(axis=0))
    left, singular, right = np.linalg.svd(residuals, full_matrices=False)
    errors = (left[:, n_specific:] * singular[n_specific:]) @ right[n_specific:]
    return LOSSES[risk](errors, values[0]).mean()


@pytest.fixture(scope="module")
def searched(families):
    return bm.PopulationSearch(max_specific=2).fit(families, "ml")


@pytest.mark.parametrize("risk", LOSSES)
def test_the_search_equals_brute_force(risk, families):
    table = bm.selection(bm.PopulationSearch(risk=risk, max_specific=1).fit(families, "ml"))
    values = np.log(families.select(years=(1975, 2000)).death_rates.values)
    for size in range(1, 9):
        groups = [(0, *partners) for partners in combinations(range(1, 8), size - 1)]
        risks = [dense_risk(values, group, 1, risk) for group in groups]
        best = [families.populations[number] for number in groups[np.argmin(risks)][1:]]
        assert table.loc[(1, size), "partners"] == ", ".join(best)
        assert table.loc[(1, size), "risk"] == pytest.approx(min(risks))


def test_deletion_and_substitution_escape_a_greedy_start():
    class Moves:
        def deletions(self, current):
            return [current - {member} for member in current]

        def additions(self, current):
            return [current | {other} for other in set("abcde") - current]

        def substitutions(self, current):
            return [new for less in self.deletions(current) for new in self.additions(less)]

    # Adding alone would go through a, ab and abc.
    table = {"a": 5, "ab": 4, "abc": 3, "bcd": 1, "cd": 2}
    found = stepwise_search(
        frozenset(), Moves(), lambda sets: [table.get("".join(sorted(s)), 9) for s in sets], 4
    )
    assert ["".join(sorted(each)) for each in found] == ["", "a", "cd", "bcd"]


def test_the_planted_family_is_recovered(searched):
    table = bm.selection(searched)
    assert table.loc[(1, 4), "partners"] == "a1, a2, a3"
    assert all(name.startswith("a") for name in searched.members["LiLee"].data.populations)
    assert table["validation_risk"].idxmin() == table.index[table["chosen"]][0]


def test_the_validation_risk_is_that_of_a_full_fit_to_the_earlier_years(searched, families):
    row = bm.selection(searched).loc[(2, 5)]
    earlier = families.select(population=["a0", *row["partners"].split(", ")], years=(1975, 2000))
    fit = bm.LiLee(n_specific=2, coherent=False, common="average").fit(earlier, "ml")
    forecast = fit.forecast(9, n_paths=2).select(population="a0").central.values
    observed = families.select(population="a0", years=(2001, 2009)).death_rates.values
    assert row["validation_risk"] == pytest.approx((np.log(forecast / observed) ** 2).mean())


def test_the_forecast_is_the_members_for_the_target_and_survives_saving(searched, tmp_path):
    searched.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    forecast = loaded.forecast(5, seed=1)
    member = searched.members["LiLee"].forecast(5, seed=1).select(population="a0")
    assert forecast.data.label == "a0"
    np.testing.assert_allclose(forecast.central, member.central)
    np.testing.assert_allclose(forecast.interval(), member.interval(), rtol=0.03)
    assert bm.selection(loaded).equals(bm.selection(searched))


def test_populations_that_lack_years_are_named(families):
    weights = families.weights
    short = families.with_weights((weights["population"] != "b2") | (weights["year"] > 1980))
    with pytest.raises(bm.DataError, match="missing in b2, the last of them 1980"):
        bm.PopulationSearch().fit(short, "ml")
    assert bm.PopulationSearch(target="b2", max_specific=1).fit(short, "ml").data.years[0] == 1981


def test_other_fits_have_no_selection(families):
    with pytest.raises(bm.ArgumentError, match="LiLee searches no"):
        bm.selection(bm.LiLee().fit(families, "ml"))
