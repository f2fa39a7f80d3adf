import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

from bayesmort.likelihoods import Binomial, NegativeBinomial, Poisson
from bayesmort.results.observation import CountNoise, GaussianNoise, base

RATE, EXPOSURE = xr.DataArray(0.05), xr.DataArray(200.0)
DEATHS = xr.DataArray([0.0, 2.0, 10.0, 26.0], dims="cell")
COUNTS = {
    "poisson": (CountNoise(Poisson()), stats.poisson(10)),
    "negative_binomial": (
        CountNoise(NegativeBinomial(xr.DataArray(0.25))),
        stats.nbinom(4, 4 / 14),
    ),
    "binomial": (
        CountNoise(Binomial()),
        stats.binom(200 + DEATHS.to_numpy() / 2, -np.expm1(-0.05)),
    ),
}


@pytest.mark.parametrize(("ours", "scipy"), COUNTS.values(), ids=COUNTS)
def test_count_distributions_equal_those_of_scipy(ours, scipy):
    arguments = RATE, DEATHS, EXPOSURE
    classical = ours.log_density(*arguments) + ours.classical_excess(*arguments)
    np.testing.assert_allclose(classical, scipy.logpmf(DEATHS))
    mid_p = scipy.cdf(DEATHS) - scipy.pmf(DEATHS) / 2
    np.testing.assert_allclose(ours.cdf(*arguments), mid_p, atol=1e-9)
    residuals = (DEATHS - scipy.mean()) / scipy.std()
    np.testing.assert_allclose(ours.pearson_residuals(*arguments), residuals, atol=1e-12)
    saturated = ours.log_density(ours.crude_rates(DEATHS, EXPOSURE), DEATHS, EXPOSURE)
    lost = 2 * (saturated - ours.log_density(*arguments))
    np.testing.assert_allclose(ours.deviance(*arguments), lost, atol=1e-9)


@pytest.mark.parametrize(
    ("ours", "variance"),
    [
        (CountNoise(Poisson()), 10),
        (COUNTS["negative_binomial"][0], 35),
        (CountNoise(Binomial()), 10 * np.exp(-0.05)),
    ],
)
def test_simulated_deaths_have_the_right_moments(ours, variance):
    deaths = ours.simulate(RATE.expand_dims(draw=100_000), EXPOSURE, np.random.default_rng(0))
    assert float(deaths.mean()) == pytest.approx(10, rel=0.01)
    assert float(deaths.var()) == pytest.approx(variance, rel=0.03)


def test_no_exposure_gives_no_deaths_and_a_missing_one_gives_nan():
    exposure = xr.DataArray([0.0, np.nan], dims="cell")
    deaths = CountNoise(Poisson()).simulate(RATE, exposure, np.random.default_rng(0))
    np.testing.assert_array_equal(deaths, [0, np.nan])


KINDS = {
    "poisson": lambda spread: CountNoise(Poisson()),
    "negative_binomial": lambda spread: CountNoise(NegativeBinomial(spread**2)),
    "binomial": lambda spread: CountNoise(Binomial()),
    "log_m": lambda spread: GaussianNoise(spread, "log_m"),
    "logit_q": lambda spread: GaussianNoise(spread, "logit_q"),
    "log_m with 1/D": lambda spread: GaussianNoise(spread, "log_m", count_based=True),
    "logit_q with 1/D": lambda spread: GaussianNoise(spread, "logit_q", count_based=True),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@example(rate=0.7, exposure=10.2, spread=0.5)
@given(rate=st.floats(1e-5, 0.7), exposure=st.floats(10, 3000), spread=st.floats(0.002, 0.5))
def test_every_density_sums_to_one_over_deaths(kind, rate, exposure, spread):
    deaths = xr.DataArray(np.arange(50 + 20 * rate * exposure), dims="cell")
    arguments = xr.DataArray(rate), deaths, xr.DataArray(exposure)
    density = KINDS[kind](xr.DataArray(spread)).log_density(*arguments)
    assert np.exp(density.values).sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "log" in kind])
def test_gaussian_probabilities_are_those_of_the_simulated_deaths(kind):
    noise = KINDS[kind](xr.DataArray(0.15))
    drawn = noise.simulate(RATE.expand_dims(draw=200_000), EXPOSURE, np.random.default_rng(0))
    shares = np.bincount(np.round(drawn.values).astype(int)) / drawn.size
    arguments = RATE, xr.DataArray(np.arange(len(shares)), dims="cell"), EXPOSURE
    np.testing.assert_allclose(np.exp(noise.log_density(*arguments)), shares, atol=0.003)
    np.testing.assert_allclose(noise.cdf(*arguments), shares.cumsum() - shares / 2, atol=0.004)


def test_with_many_deaths_a_gaussian_density_gains_the_jacobian_even_far_in_the_tails():
    deaths = xr.DataArray([2e3, 4.9e4, 5.2e4, 1e6], dims="cell")
    ours = GaussianNoise(xr.DataArray(0.05)).log_density(RATE, deaths, xr.DataArray(1e6))
    np.testing.assert_allclose(ours, stats.lognorm(0.05, scale=5e4).logpdf(deaths), rtol=1e-5)


def test_working_in_blocks_changes_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    rates = xr.DataArray(rng.uniform(0.01, 0.1, (2, 7, 4)), dims=("chain", "draw", "cell"))
    rates = rates.expand_dims(year=2, axis=-1)
    ours = NegativeBinomial(xr.DataArray(rng.uniform(0.1, 1, (2, 7)), dims=("chain", "draw")))
    whole = ours.log_density(rates, DEATHS, EXPOSURE)
    monkeypatch.setattr(base, "_BLOCK", 24)
    xr.testing.assert_allclose(ours.log_density(rates, DEATHS, EXPOSURE), whole)
