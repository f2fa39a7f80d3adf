import numpy as np
import pytest

import bayesmort as bm

MODEL = bm.TimeShiftEnsemble(shifts=(-2, 2))


def log_central(fit, horizon):
    forecast = fit.forecast(horizon, n_paths=2)
    return np.log((forecast.select(population="a0") if fit.data.populations else forecast).central)


def test_rank_and_average_keeps_the_partners_of_least_joint_error(families):
    table = bm.selection(MODEL.fit(families, "ml"))
    observed = np.log(families.select(population="a0", years=(2002, 2009)).death_rates.values)
    errors = []
    for partner, shift in table["shift"].items():
        earlier = families.select(population=["a0", partner], years=(1975, 2001))
        errors.append(
            log_central(bm.TimeShift(shift=shift).fit(earlier, "ml"), 8).values - observed
        )
    np.testing.assert_allclose(table["validation_sse"], (np.array(errors) ** 2).sum(axis=(1, 2)))
    count = 1 + np.argmin([(np.mean(errors[:n], axis=0) ** 2).sum() for n in range(1, 8)])
    np.testing.assert_allclose(table["weight"], (np.arange(7) < count) / count)


def test_the_forecast_is_the_mean_of_the_pairs_log_rates(families):
    fit = MODEL.replace(weights="group", n_groups=2).fit(families, "ml")
    assert sorted(fit.members) == ["a1", "a2", "a3"]
    pairs = [
        bm.TimeShift(shifts=(-2, 2)).fit(families.select(population=["a0", name]), "ml")
        for name in fit.members
    ]
    np.testing.assert_allclose(log_central(fit, 5), np.mean([log_central(f, 5) for f in pairs], 0))


def test_a_target_alone_in_its_group_says_what_was_done(families):
    pool = families.select(population=["a0", "b0", "b1"])
    with pytest.warns(bm.ModelWarning, match="alone in its group"):
        fit = MODEL.replace(weights="group", groups={"a": ["a0"], "b": ["b0", "b1"]}).fit(
            pool, "ml"
        )
    assert list(bm.selection(fit)["weight"]) == [0.5, 0.5]


def test_groups_need_group_weights():
    with pytest.raises(bm.ArgumentError, match='only with weights="group"'):
        bm.TimeShiftEnsemble(groups="variance")


def test_a_backtest_sees_nothing_after_the_origin(families):
    pool = families.select(population=["a0", "a1", "b0"])
    altered = pool.with_deaths(pool.deaths * np.where(pool.years > 2004, 2, 1))
    models = {"pairs": MODEL, "search": bm.PopulationSearch(), "nearest": bm.NearestAges()}
    options = {"origins": 2004, "horizon": 3, "method": "ml", "n_paths": 40, "seed": 1, "cores": 1}
    first, second = (bm.backtest(models, data, **options).cells for data in (pool, altered))
    assert len(first) == 3 * 20 * 3
    np.testing.assert_array_equal(first["central"], second["central"])
