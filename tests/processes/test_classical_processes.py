import warnings

import numpy as np
import pytest
from scipy import signal
from statsmodels.tsa import stattools
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayesmort as bm
from bayesmort.processes import Index
from bayesmort.processes.arima_rules import kpss_statistic
from bayesmort.processes.unit_roots import count_differences, phillips_perron

N_PATHS = 20_000


def simulate(ar=(), d=0, ma=(), drift=0.0, length=80, seed=0):
    noise = np.random.default_rng(seed).normal(size=length + 200)
    series = signal.lfilter([1, *ma], [1, *(-np.array(ar))], noise)[200:] + drift
    for _ in range(d):
        series = series.cumsum()
    return series


def fitted(process, values):
    dims = ("year",) if values.ndim == 1 else ("term", "year")
    index = Index("k", process, dims)
    return index, index.estimate(values).assign(k=(dims, values))


def assert_forecast(index, parameters, mean, sd, tolerance=1e-5):
    assert index.project(parameters, len(mean), None) == pytest.approx(mean, abs=tolerance)
    repeated = parameters.expand_dims(draw=N_PATHS)
    paths = index.project(repeated, len(mean), np.random.default_rng(1))
    assert (np.abs(paths.mean(axis=0) - mean) < 0.04 * sd).all()
    assert paths.std(axis=0) == pytest.approx(sd, rel=0.03)


def test_random_walk_has_the_moments_of_its_steps():
    steps = np.random.default_rng(0).multivariate_normal([-1, 2], [[1, 1.2], [1.2, 4]], 50)
    values = steps.cumsum(axis=0).T
    index, parameters = fitted(bm.RandomWalk(), values)
    assert parameters["k_drift"].values == pytest.approx(steps[1:].mean(axis=0))
    paths = index.project(parameters.expand_dims(draw=N_PATHS), 5, np.random.default_rng(1))
    assert np.cov(paths[..., -1].T) == pytest.approx(5 * np.cov(steps[1:].T), rel=0.05)
    expected = values[:, -1] + 5 * steps[1:].mean(axis=0)
    assert index.project(parameters, 5, None)[:, -1] == pytest.approx(expected)


def test_random_walk_steps_over_gaps():
    values = np.array([np.nan, 0, 1, np.nan, 5, 6, np.nan])
    index, parameters = fitted(bm.RandomWalk(), values)
    variance = (0.5**2 + 1 / 2 + 0.5**2) / 2
    assert_forecast(index, parameters, np.array([9, 10.5]), np.sqrt(variance * np.array([2, 3])))
    assert index.fill(parameters, values) == pytest.approx([0, 0, 1, 3, 5, 6, 7.5])


@pytest.mark.parametrize(
    "kind", [bm.RandomWalk, bm.ARIMA, bm.LocalLinearTrend, bm.DynamicLinearRegression]
)
def test_a_window_forgets_earlier_values(kind):
    values = simulate(d=1, drift=-1)
    index, parameters = fitted(kind(window=25), values)
    short_index, short = fitted(kind(), values[-25:])
    assert index.project(parameters, 5, None) == pytest.approx(short_index.project(short, 5, None))


@pytest.mark.parametrize("gaps", [[], [30, 31, 77, 79]])
@pytest.mark.parametrize(
    ("ar", "d", "ma"), [((0.5,), 1, ()), ((0.6, -0.3), 0, (0.4,)), ((), 2, (-0.6, 0.2))]
)
def test_arima_agrees_with_statsmodels(ar, d, ma, gaps):
    values, order = simulate(ar, d, ma, drift=0.3), (len(ar), d, len(ma))
    values[gaps] = np.nan
    index, found = fitted(bm.ARIMA(order=order), values)
    trend = np.ones(86)
    for _ in range(d):
        trend = trend.cumsum()
    model = SARIMAX(values, trend[:80], order, use_exact_diffuse=True)
    ours = np.hstack(
        [found["k_drift" if d else "k_mean"], found.get("k_ar", []), found.get("k_ma", [])]
    )
    ours = np.append(ours, found["k_sigma"] ** 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert model.loglike(ours) > model.fit(disp=False).llf - 1e-4
    forecast = model.filter(ours).get_forecast(6, exog=trend[80:])
    assert_forecast(index, found, forecast.predicted_mean, forecast.se_mean)


def test_local_linear_trend_agrees_with_statsmodels():
    values = simulate(d=1) + 0.3 * simulate(d=2, seed=1)
    index, found = fitted(bm.LocalLinearTrend(), values)
    model = UnobservedComponents(values, "local linear trend", use_exact_diffuse=True)
    ours = np.array([0, found["k_sigma"], found["k_slope_sigma"]]) ** 2
    best = model.fit_constrained({"sigma2.irregular": 0}, disp=False)
    assert ours == pytest.approx(best.params, rel=0.01)
    forecast = model.filter(ours).get_forecast(6)
    assert_forecast(index, found, forecast.predicted_mean, forecast.se_mean)


def regression(phi, length=90, seed=0):
    slope = 0.002 * signal.lfilter([1], [1, -phi], simulate(length=length, seed=seed)).cumsum()
    return 3 + (slope - 0.5) * np.arange(1, length + 1) + 0.05 * simulate(length=length, seed=99)


def test_dynamic_regression_agrees_with_a_kalman_filter():
    values = regression(0.8)
    index, found = fitted(bm.DynamicLinearRegression(phi=0.8), values)

    def kalman(sigma, slope_sigma):
        model = MLEModel(np.append(values, [np.nan] * 6), 3, k_posdef=1, initialization="diffuse")
        model["design"] = np.array([[np.ones(96), np.arange(1.0, 97), np.zeros(96)]])
        model["transition"] = [[1, 0, 0], [0, 1, 0.8], [0, 0, 0.8]]
        model["selection"] = [[0], [1], [1]]
        model["obs_cov"], model["state_cov"] = [[sigma**2]], [[slope_sigma**2]]
        return model.ssm.filter()

    sigmas = np.array([found["k_sigma"], found["k_slope_sigma"]])
    best = kalman(*sigmas)
    for change in ([1.05, 1], [0.95, 1], [1, 1.05], [1, 0.95]):
        assert kalman(*sigmas * change).llf < best.llf
    spread = np.sqrt(best.forecasts_error_cov[0, 0, 90:])
    assert_forecast(index, found, best.forecasts[0, 90:], spread)


def test_dynamic_regression_damps_only_on_evidence_and_a_refit_keeps_the_choice():
    index, damped = fitted(bm.DynamicLinearRegression(), regression(0.5))
    _, undamped = fitted(bm.DynamicLinearRegression(), regression(1.0))
    assert float(damped["k_phi"]) == pytest.approx(0.5, abs=0.2)
    assert undamped["k_phi"] == 1
    assert index.estimate(regression(0.5), like=undamped)["k_phi"] == 1


def test_dynamic_regression_finds_the_higher_of_two_peaks(hmd):
    data = hmd("JPN", "male", (0, 89), (1947, 2006))
    kappa = bm.LeeCarter().fit(data, "ml").parameters["kappa"].to_numpy().ravel()
    _, found = fitted(bm.DynamicLinearRegression(phi="free"), kappa)
    # Sagianou's Table A.16. The lower peak is at 0.40.
    assert float(found["k_phi"]) == pytest.approx(0.86, abs=0.02)


@pytest.mark.parametrize("test", ["kpss", "adf", "pp", "majority"])
@pytest.mark.parametrize("d", [0, 1, 2])
def test_unit_root_tests_find_the_order_of_integration(test, d):
    counts = [count_differences(simulate(d=d, length=200, seed=s), test, 2) for s in range(20)]
    assert counts.count(d) >= 14


@pytest.mark.filterwarnings("ignore:The test statistic is outside", "ignore::FutureWarning")
@pytest.mark.parametrize(("length", "lags"), [(15, 0), (40, 1), (120, 2)])
def test_the_kpss_statistic_is_that_of_statsmodels(length, lags):
    rows = np.array([simulate(d=d, length=length) for d in (0, 1)])
    assert kpss_statistic(rows) == pytest.approx([stattools.kpss(r, nlags=lags)[0] for r in rows])


def test_phillips_perron_keeps_its_level_under_correlated_steps():
    walks = [simulate(d=1, ma=(0.7,), length=300, seed=seed) for seed in range(600)]
    # Dickey and Fuller's 5% point for a regression with a constant.
    assert np.quantile([phillips_perron(walk) for walk in walks], 0.05) == pytest.approx(
        -2.87, abs=0.2
    )


def test_auto_arima_finds_each_order_and_a_refit_keeps_it():
    values = np.array([simulate((0.6,), 1, drift=-1, length=120), simulate(ma=(0.7,), length=120)])
    process = bm.AutoARIMA(test="majority", criterion="bic", max_p=1, max_q=1)
    index, found = fitted(process, values)
    assert found["k_order"].values.tolist() == [[1, 1, 0, 1], [0, 0, 1, 0]]
    given_index, given = fitted(bm.ARIMA(order=(1, 1, 0)), values[0])
    assert index.project(found, 5, None)[0] == pytest.approx(given_index.project(given, 5, None))
    assert index.estimate(values[::-1], like=found)["k_order"].equals(found["k_order"])


@pytest.mark.parametrize(
    "process",
    [
        bm.RandomWalk(),
        bm.ARIMA(order=(1, 1, 1)),
        bm.AutoARIMA(test="majority", max_p=1, max_q=0),
        bm.LocalLinearTrend(),
        bm.DynamicLinearRegression(),
    ],
    ids=str,
)
def test_a_straight_line_is_continued(process):
    index, found = fitted(process, 5 - 2 * np.arange(20.0))
    assert index.project(found, 3, None) == pytest.approx([-35, -37, -39], abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (bm.RandomWalk, {"window": 2}, "window"),
        (bm.RandomWalk, {"drift": "yes"}, "drift"),
        (bm.ARIMA, {"order": (1, 1)}, r"\(p, d, q\)"),
        (bm.ARIMA, {"order": (1, 3, 0)}, "d in order"),
        (bm.ARIMA, {"order": (-1, 1, 0)}, "order"),
        (bm.AutoARIMA, {"test": "kps"}, "Did you mean 'kpss'"),
        (bm.AutoARIMA, {"criterion": "hqc"}, "criterion"),
        (bm.DynamicLinearRegression, {"phi": 1.2}, "phi"),
    ],
)
def test_bad_options_are_refused(kind, options, message):
    with pytest.raises(bm.ArgumentError, match=message):
        kind(**options)


def test_a_short_index_is_refused():
    with pytest.raises(bm.DataError, match="at least 7 values of its index; got 5"):
        fitted(bm.ARIMA(order=(2, 1, 2)), simulate(length=5))
