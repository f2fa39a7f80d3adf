import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

import bayesmort as bm
from bayesmort.models.joint.batch_arima import (
    Dynamics,
    correlated_shocks,
    extend,
    fill_years,
    fit_arimas,
    fit_walks,
)
from bayesmort.models.shared.factors import decompose, leading_vector
from bayesmort.processes import Index


def dynamics(*values):
    return Dynamics(*(np.array([float(value)]) for value in values))


@pytest.mark.parametrize("differences", [0, 1])
def test_forecasts_and_their_spread_match_statsmodels(differences):
    series = np.random.default_rng(1).normal(size=15).cumsum()
    own = dynamics(differences, 0.3, 0.6, -0.8, 0.5)
    reference = ARIMA(series, order=(1, differences, 1), trend="t" if differences else "c")
    expected = reference.filter([0.3, 0.6, -0.8, 0.25]).get_forecast(6)
    mean = extend(series[None], own, 6)[0, -6:]
    responses = extend(np.tile(series, (6, 1)), own, 6, np.eye(6))[:, -6:] - mean
    np.testing.assert_allclose(mean, expected.predicted_mean, atol=1e-4)
    np.testing.assert_allclose((responses**2).sum(axis=0), expected.var_pred_mean, rtol=1e-4)


def test_the_stationary_fit_is_the_exact_maximum_likelihood():
    rng, series = np.random.default_rng(2), np.zeros(60)
    for year in range(1, 60):
        series[year] = 1 + 0.7 * series[year - 1] + rng.normal()
    mean, ar, _ = ARIMA(series, order=(1, 0, 0)).fit().params
    found = fit_arimas(series[None], stationary=True)
    assert found.ar[0] == pytest.approx(ar, abs=0.011)
    assert found.drift[0] == pytest.approx(mean, abs=0.02)


def test_the_batch_chooses_as_auto_arima_does():
    rng = np.random.default_rng(3)
    persistence = np.linspace(0, 1, 24)
    series = np.array([lfilter([1], [1, -ar], rng.normal(0.3, 1, 33)) for ar in persistence])
    index = Index("kappa", bm.AutoARIMA(max_p=1, max_d=1, max_q=1))
    one_by_one, batch = index.estimate(series), fit_arimas(series)
    p, d, q, constant = one_by_one["kappa_order"].to_numpy().T
    np.testing.assert_array_equal(batch.differences, d)
    assert 0 < d.mean() < 1
    # A grid of coefficients can tip a close choice of the other terms.
    same = ((batch.ar != 0) == p) & ((batch.ma != 0) == q) & ((batch.drift != 0) == constant)
    assert same.mean() > 0.85
    apart = extend(series, batch, 5)[:, -5:] - index.project(one_by_one, 5, None, values=series)
    assert np.abs(apart[same]).max() < 0.15


def test_the_choice_tells_noise_from_a_drifting_walk():
    noise = np.random.default_rng(4).normal(size=(2, 200, 40))
    still, drifting = fit_arimas(noise[0]), fit_arimas((noise[1] + 1).cumsum(axis=1))
    assert still.differences.mean() < 0.1
    assert np.mean((still.ar == 0) & (still.ma == 0) & (still.drift == 0)) > 0.45
    assert drifting.differences.all()
    assert drifting.drift.mean() == pytest.approx(1, abs=0.05)


def test_years_without_data_continue_the_drift_both_ways():
    series = np.array([[np.nan, 2, 3, np.nan, 7, 10, np.nan]])
    np.testing.assert_allclose(fill_years(series, fit_walks(series)), [[0, 2, 3, 5, 7, 10, 12]])


def test_shocks_have_the_correlation_of_past_steps():
    rng = np.random.default_rng(5)
    steps = rng.normal(size=(3, 20)) + rng.normal(size=20)
    series = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    shocks = correlated_shocks(series, (), 40_000, rng)
    np.testing.assert_allclose(np.cov(shocks), np.corrcoef(steps), atol=0.03)


def test_leading_vectors_match_lapack_even_without_a_gap():
    roots = np.random.default_rng(6).normal(size=(300, 30, 12))
    roots[:150, :, 0] *= 5
    roots[0] = 0
    gram = roots.mT @ roots
    products = (leading_vector(gram) * np.linalg.eigh(gram)[1][..., -1]).sum(axis=1)
    np.testing.assert_allclose(np.abs(products), 1, atol=1e-9)


def test_missing_cells_of_an_exact_factor_model_are_recovered():
    rng = np.random.default_rng(7)
    truth = rng.normal(size=(12, 1)) + rng.normal(size=(12, 2)) @ rng.normal(size=(2, 20))
    factors = decompose(np.where(rng.random(truth.shape) < 0.1, np.nan, truth), 2)
    np.testing.assert_allclose(factors.level[:, None] + factors.changes, truth, atol=1e-4)
