from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import optimize, stats

import bayesmort as bm
from bayesmort.ensembles.piecewise.bai_perron import BreakSearch

PLAIN = bm.LeeCarterSVD(adjust="none")


@pytest.fixture(scope="module")
def data():
    return bm.load_denmark("male").select(ages=(50, 89))


def with_curve(curve):
    rates = np.exp(np.tile(curve[:, None] - 6, 4))
    return bm.MortalityData.from_rates(rates, ages=np.arange(len(curve)), years=range(2000, 2004))


@pytest.mark.parametrize(
    ("sex", "change", "expected"),
    [
        ("female", "level", (42, 69)),
        ("female", "level_and_slope", (12, 58)),
        ("male", "level", (42, 66)),
        ("male", "level_and_slope", (12, 29)),
    ],
)
def test_breaks_match_strucchange(hmd, sex, change, expected):
    assert bm.age_breaks(hmd("JPN", sex, (0, 89), (1947, 2017)), change=change).breaks == expected


@pytest.mark.parametrize(("change", "degree"), [("level", 0), ("level_and_slope", 1)])
def test_breaks_match_a_search_of_every_partition(change, degree):
    x, y = np.arange(20), np.random.default_rng(0).normal(0, 0.5, 20)

    def squares(cuts):
        spans = [slice(*span) for span in pairwise((0, *cuts, 20))]
        if min(span.stop - span.start for span in spans) < 3:
            return np.inf
        return sum(np.polyfit(x[span], y[span], degree, full=True)[1][0] for span in spans)

    cuts = min(combinations(range(1, 20), 3), key=squares)
    found = bm.age_breaks(with_curve(y), 3, change=change)
    assert found.breaks == tuple(cut - 1 for cut in cuts)
    assert found.partitions.loc[3, "rss"] == pytest.approx(squares(cuts))


@pytest.mark.parametrize("rule", ["bic", "sequential"])
@pytest.mark.parametrize(("steps", "expected"), [([0, 1, 0.3], (19, 39)), ([0, 0, 0], ())])
def test_the_number_of_breaks_is_found(rule, steps, expected):
    curve = np.repeat(steps, 20) + np.random.default_rng(1).normal(0, 0.1, 60)
    assert bm.age_breaks(with_curve(curve), rule).breaks == expected


def test_the_sup_f_test_has_bai_and_perrons_critical_value():
    x, noise = np.arange(200.0), np.random.default_rng(0).normal(size=200)

    def test(jump):
        return BreakSearch(x, noise + jump * (x >= 100), False, 30).test_one_more(())

    jump = optimize.brentq(lambda jump: test(jump)[0] - 8.58, 0.2, 1, xtol=1e-3)
    assert test(jump)[1] == pytest.approx(0.05, abs=0.01)


def test_given_breaks_are_described_and_tested(data):
    found = bm.age_breaks(data, breaks=[59, 74])
    parts = np.split(np.log(data.death_rates).mean("year").values, [10, 25])
    assert list(found.segments.index) == ["50-59", "60-74", "75-89"]
    np.testing.assert_allclose(found.segments["mean"], [part.mean() for part in parts])
    assert found.kruskal_wallis_p_value == pytest.approx(stats.kruskal(*parts).pvalue)


def test_each_segment_is_its_own_models_forecast(data):
    models = [bm.LeeMiller(first_year=1980), bm.HyndmanUllah(), bm.Gompertz()]
    fit = bm.Piecewise(breaks=(59, 74), models=models).fit(data, "ml")
    assert fit.data.years[0] == 1980
    for jump_off in (None, "fitted", "actual"):
        joined = fit.forecast(5, jump_off=jump_off, n_paths=2, seed=1).central
        for model, ages in zip(models, [(50, 59), (60, 74), (75, 89)], strict=True):
            alone = model.fit(data.select(ages=ages), "ml").forecast(5, jump_off=jump_off)
            np.testing.assert_allclose(joined.sel(age=slice(*ages)), alone.central, rtol=1e-9)


def test_likelihood_and_noise_are_those_of_the_segments(data):
    fit = bm.Piecewise(breaks=(69,), models=[PLAIN, bm.Gompertz()]).fit(data, "ml")
    young, old = fit.members.values()
    assert fit.log_likelihood == pytest.approx(young.log_likelihood + old.log_likelihood)
    assert fit.aic == pytest.approx(young.aic + old.aic)
    deaths = fit.forecast(2, n_paths=20, seed=1).predict_deaths(1000, seed=1)
    is_count = (deaths == deaths.round()).all(("chain", "draw", "year"))
    assert list(is_count) == list(data.ages > 69)


@pytest.mark.parametrize("correlation", [0.0, 0.6, 1.0, None])
def test_paths_are_correlated_at_every_horizon_and_keep_their_spread(data, correlation):
    fit = bm.Piecewise(breaks=(69,), models=PLAIN, correlation=correlation).fit(data, "ml")
    young, old = (member.parameters.squeeze() for member in fit.members.values())
    if correlation is None:
        correlation = np.corrcoef(young["kappa"].diff("year"), old["kappa"].diff("year"))[0, 1]
    logs = np.log(fit.forecast(10, n_paths=4000, seed=1).death_rates[0])
    for ahead in (1, 10):
        first, second = logs.sel(age=[55, 80], year=2012 + ahead).values.T
        assert np.corrcoef(first, second)[0, 1] == pytest.approx(correlation, abs=0.05)
        spread = float(old["beta"].sel(age=80) * old["kappa_sigma"]) * ahead**0.5
        assert second.std() == pytest.approx(spread, rel=0.05)


def test_blending_fades_from_one_model_to_the_next(data):
    fit = bm.Piecewise(breaks=(69,), models=PLAIN, blend=2).fit(data, "ml")
    young, old = (np.log(member.central[:, -1]) for member in fit.members.values())
    assert (young["age"][-1], old["age"][0]) == (71, 68)
    shares = np.array([0.2, 0.4, 0.6, 0.8])
    blended = (1 - shares) * young.values[-4:] + shares * old.values[:4]
    np.testing.assert_allclose(np.log(fit.central[:, -1]), np.r_[young[:-4], blended, old[4:]])


def test_models_are_picked_on_the_last_years():
    rng, time = np.random.default_rng(0), np.arange(30)
    # The young stand still after an early fall, and the old keep improving.
    young, old = -0.05 * np.minimum(time, 10), -0.02 * time
    logs = np.repeat([young - 5, old - 3], 5, axis=0) + rng.normal(0, 0.005, (10, 30))
    data = bm.MortalityData.from_rates(np.exp(logs), ages=range(10), years=1980 + time)
    candidates = {"trend": PLAIN, "still": PLAIN.replace(period=bm.RandomWalk(drift=False))}
    model = bm.Piecewise(n_breaks=1, candidates=candidates | {"counts": bm.Gompertz()})
    with pytest.warns(bm.ModelWarning, match="counts could not be validated"):
        fit = model.fit(data, "ml")
    assert list(fit.constants["model"].values) == ["still", "trend"]
    past = PLAIN.fit(data.select(ages=(0, 4), years=(1980, 1999)), "ml").forecast(10).central
    error = fit.constants["validation_errors"].sel(segment="0-4", candidate="trend")
    assert error == pytest.approx(abs(np.log(past.values) - logs[:5, 20:]).mean())
    assert fit.members["0-4"].data.years[-1] == 2009


def test_a_saved_fit_forecasts_as_before(small_data, tmp_path):
    fit = bm.Piecewise().fit(small_data, "ml")
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    before, after = (each.forecast(3, n_paths=10, seed=1).death_rates for each in (fit, loaded))
    np.testing.assert_array_equal(before, after)


def test_drawn_fits_start_from_the_actual_rates(small_data):
    still = PLAIN.replace(period=bm.RandomWalk(drift=False))
    fit = bm.Piecewise(breaks=(74,), models=still, correlation=1).fit(small_data, "ml")
    drawn = bm.bootstrap(fit, n_resamples=100, seed=1, cores=1, progress=False)
    paths = np.log(drawn.forecast(1, jump_off="actual", n_paths=1000, seed=1).death_rates)
    np.testing.assert_allclose(
        paths.mean(("chain", "draw")), np.log(small_data.death_rates[:, -1:]), atol=0.005
    )
    assert np.corrcoef(paths[0, :, [2, 7], 0].T)[0, 1] > 0.85


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": 2}, "n_breaks="),
        ({"breaks": (40, 20)}, "must rise"),
        ({"models": [PLAIN, PLAIN]}, "2 models need 1 breaks"),
        ({"models": {"LC": PLAIN}}, "use candidates="),
        ({"models": PLAIN, "candidates": {"LC": PLAIN}}, "not both"),
        ({"candidates": ["LC"]}, "candidates must be a model"),
        ({"correlation": 2}, "correlation"),
        ({"change": "slope"}, "level_and_slope"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bm.ArgumentError, match=message):
        bm.Piecewise(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": (79,)}, "without ages"),
        ({"n_breaks": 5}, "at most 4"),
        ({"validation_horizon": 18}, "holds back 18 years"),
        ({"breaks": (70,), "models": bm.PSplines()}, "ages 70-70: PSplines needs"),
    ],
)
def test_unsuitable_data(small_data, options, message):
    with pytest.raises(bm.DataError, match=message):
        bm.Piecewise(**options).fit(small_data, "ml")


def test_a_shock_does_not_set_the_actual_jump_off(small_data):
    data = small_data.with_deaths(small_data.deaths * (1 + (small_data.deaths.year == 2012) / 2))
    fit = bm.Piecewise(breaks=(74,), models=bm.LeeCarter(shocks=(2012,))).fit(data, "ml")
    ratio = fit.forecast(2, jump_off="actual").central / fit.forecast(2).central
    np.testing.assert_allclose(ratio[:, 0], (data.death_rates / fit.central).sel(year=2011))


@pytest.mark.parametrize("slope", [False, True])
def test_the_allowance_for_serial_correlation_keeps_the_size_of_the_test(slope, monkeypatch):
    monkeypatch.setattr("bayesmort.ensembles.piecewise.bai_perron._SIMULATIONS", 199)
    x = np.arange(60.0)
    covariance = 0.7 ** np.abs(x[:, None] - x)
    series = np.random.default_rng(1).multivariate_normal(0 * x, covariance, 100, method="cholesky")

    def rejected(curves, allowance):
        tests = [BreakSearch(x, y, slope, 9, allowance).test_one_more(()) for y in curves]
        return np.mean([p_value < 0.05 for _, p_value in tests])

    assert rejected(series, False) > 0.6
    assert rejected(series, True) < 0.13
    assert rejected(series[:20] + 10 * (x >= 30), True) > 0.8


def test_the_allowance_finds_fewer_breaks_in_a_smooth_curve(data):
    plain, allowing = (
        bm.age_breaks(data, "sequential", serial_correlation=flag) for flag in (False, True)
    )
    assert len(allowing.breaks) < len(plain.breaks)
    assert allowing.partitions["breaks"].equals(plain.partitions["breaks"])
