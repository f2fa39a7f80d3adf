import numpy as np
import pytest
from scipy import special, stats

import bayesmort as bm
from bayesmort.evaluation.backtesting.scoring import crps

SCALES = {
    "m": lambda m: m,
    "log_m": np.log,
    "q": lambda m: 1 - np.exp(-m),
    "logit_q": lambda m: special.logit(1 - np.exp(-m)),
}


def simulated(exposure, step, n_ages, seed=0):
    """Data from the walk, whose rates up to the origin 2003 it recovers exactly."""
    rng = np.random.default_rng(seed)
    rates = 0.02 * np.exp(rng.normal(-0.02, step, (n_ages, 4)).cumsum(axis=1))
    deaths = np.hstack([np.full((n_ages, 4), 0.02 * exposure - 0.5), rng.poisson(rates * exposure)])
    return bm.MortalityData.from_arrays(
        deaths, np.full(deaths.shape, exposure), ages=range(n_ages), years=range(2000, 2008)
    )


@pytest.fixture(scope="module")
def result(run, walk, pool):
    return run({"steep": walk(drift=-0.04), "flat": walk(drift=0.0)}, pool)


@pytest.mark.parametrize("scale", SCALES)
def test_scores_follow_their_definitions(result, scale):
    cells = result.cells.query("model == 'flat' and horizon == 2")
    observed, central, lower, upper = (
        SCALES[scale](cells[name]) for name in ("observed", "central", "lower_80", "upper_80")
    )
    error = central - observed
    penalty = 10 * (
        (lower - observed) * (observed < lower) + (observed - upper) * (observed > upper)
    )
    expected = {
        "rmse": np.sqrt((error**2).mean()),
        "sse": (error**2).sum(),
        "mae": error.abs().mean(),
        "mape": (error / observed).abs().mean(),
        "mspe": ((error / observed) ** 2).mean(),
        "bias": error.mean(),
        "coverage": observed.between(lower, upper).mean(),
        "interval_score": (upper - lower + penalty).mean(),
        "n_cells": 2 * 3 * 8,
    }
    scores = result.scores("horizon", scale=scale, level=0.8).loc["flat", 2]
    assert scores[list(expected)].to_dict() == pytest.approx(expected)


def test_crps_equals_the_sum_over_pairs():
    draws, observed = np.sort(np.random.default_rng(1).gamma(2, size=(3, 40))), np.arange(3.0)
    pairs = np.abs(draws[:, :, None] - draws[:, None]).sum(axis=(1, 2)) / (40 * 39)
    expected = np.abs(draws - observed[:, None]).mean(axis=1) - pairs / 2
    np.testing.assert_allclose(crps(draws, observed), expected)


@pytest.mark.parametrize("exposure", [1e4, 1e10], ids=["paths overlap", "paths lie apart"])
def test_density_scores_match_the_normal_closed_forms(run, walk, exposure):
    result = run(
        walk(step=0.1), simulated(exposure, 0.1, 100), origins=2003, horizon=1, n_paths=2000
    )
    observed, central = result.cells["observed"], result.cells["central"]
    sd = np.sqrt(0.1**2 + 1 / (central * exposure))
    z = np.log(observed / central) / sd
    closed = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    log_score = -np.mean(stats.norm.logpdf(z) - np.log(sd))
    assert result.scores()["crps"].item() == pytest.approx(closed.mean(), rel=0.01)
    for scale, transform in SCALES.items():
        slope = (transform(observed * 1.000001) - transform(observed)) / 1e-6
        expected = log_score + np.log(slope).mean()
        assert result.scores(scale=scale)["log_score"].item() == pytest.approx(expected, abs=0.02)


def test_the_true_model_is_calibrated_and_scores_best(run, walk):
    models = {"true": walk(), "narrow": walk(step=0.01), "wide": walk(step=0.09)}
    data = {str(seed): simulated(1e6, 0.03, 125, seed) for seed in range(4)}
    result = run(models, data, origins=2003, horizon=[4], n_paths=400)
    scores = result.scores(level=0.8)
    assert scores.loc["true", "coverage"] == pytest.approx(0.8, abs=0.05)
    assert scores.loc["narrow", "coverage"] < 0.5
    assert set(scores[["crps", "log_score", "interval_score"]].idxmin()) == {"true"}
    assert stats.kstest(result.select(model="true").cells["pit"], "uniform").pvalue > 0.01


def test_small_counts_have_a_uniform_pit_and_a_stated_rule_for_zeros(run, walk):
    data = {str(seed): simulated(60.0, 0.03, 125, seed) for seed in range(4)}
    result = run(walk(), data, origins=2003, horizon=2, n_paths=200)
    cells = result.cells
    assert stats.kstest(cells["pit"], "uniform").pvalue > 0.01
    with pytest.warns(bm.DataWarning, match=f"{(cells['observed'] == 0).sum()} observed cells"):
        scores = result.scores().iloc[0]
    expected = np.log(cells["central"] / cells["observed"].replace(0, 0.5 / 60)).abs().mean()
    assert scores["mae"] == pytest.approx(expected)
    assert np.isfinite(scores).all()


def test_rates_alone_get_point_scores(run, small_data):
    data = bm.MortalityData.from_rates(
        small_data.death_rates.to_numpy(), ages=small_data.ages, years=small_data.years
    )
    result = run({"a": bm.LeeCarterSVD(adjust="none")}, data)
    assert 0 < result.scores()["rmse"].item() < 0.2
    assert "coverage" not in result.scores()


def test_selection_narrows_the_cells_and_the_fits(result):
    part = result.select(model="flat", population="male", horizon=[1, 3], years=(2005, 2007))
    assert part.fits["origin"].tolist() == [2004, 2006]
    assert part.select(ages=(70, 71)).scores()["n_cells"].tolist() == [2 * 3]


def test_bad_requests_are_refused(result):
    for call, message in (
        (lambda: result.scores("country"), "by must be"),
        (lambda: result.scores(scale="log"), "log_m"),
        (lambda: result.scores(level=0.99), "levels="),
        (lambda: result.select(model="steeep"), "Did you mean 'steep'"),
        (lambda: result.select(ages=(0, 1)), "no cell"),
        (lambda: result.diebold_mariano("flat", "steep", score="coverage"), "score must be"),
        (lambda: result.diebold_mariano("flat", "steep", lags=2), "at least 4 origins"),
        (lambda: result.select(model="flat").friedman(), "two models"),
    ):
        with pytest.raises(bm.ArgumentError, match=message):
            call()
