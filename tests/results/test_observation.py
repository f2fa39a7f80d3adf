import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

from bayesmort.results.observation import Binomial, GaussianNoise, NegativeBinomial, Poisson, base

RATE, EXPOSURE = xr.DataArray(0.05), xr.DataArray(200.0)
DEATHS = xr.DataArray([0.0, 2.0, 10.0, 26.0], dims="cell")
COUNTS = {
    "poisson": (Poisson(), stats.poisson(10)),
    "negative_binomial": (NegativeBinomial(xr.DataArray(0.25)), stats.nbinom(4, 4 / 14)),
    "binomial": (Binomial(), stats.binom(200 + DEATHS.to_numpy() / 2, -np.expm1(-0.05))),
}


@pytest.mark.parametrize(("ours", "scipy"), COUNTS.values(), ids=COUNTS)
def test_count_distributions_equal_those_of_scipy(ours, scipy):
    arguments = RATE, DEATHS, EXPOSURE
    np.testing.assert_allclose(ours.log_density(*arguments), scipy.logpmf(DEATHS))
    mid_p = scipy.cdf(DEATHS) - scipy.pmf(DEATHS) / 2
    np.testing.assert_allclose(ours.cdf(*arguments), mid_p, atol=1e-9)
    residuals = (DEATHS - scipy.mean()) / scipy.std()
    np.testing.assert_allclose(ours.pearson_residuals(*arguments), residuals, atol=1e-12)
    saturated = ours.log_density(ours.crude_rates(DEATHS, EXPOSURE), DEATHS, EXPOSURE)
    lost = 2 * (saturated - scipy.logpmf(DEATHS))
    np.testing.assert_allclose(ours.deviance(*arguments), lost, atol=1e-9)


@pytest.mark.parametrize(
    ("ours", "variance"),
    [(Poisson(), 10), (COUNTS["negative_binomial"][0], 35), (Binomial(), 10 * np.exp(-0.05))],
)
def test_simulated_deaths_have_the_right_moments(ours, variance):
    deaths = ours.simulate(RATE.expand_dims(draw=100_000), EXPOSURE, np.random.default_rng(0))
    assert float(deaths.mean()) == pytest.approx(10, rel=0.01)
    assert float(deaths.var()) == pytest.approx(variance, rel=0.03)


def test_no_exposure_gives_no_deaths_and_a_missing_one_gives_nan():
    exposure = xr.DataArray([0.0, np.nan], dims="cell")
    deaths = Poisson().simulate(RATE, exposure, np.random.default_rng(0))
    np.testing.assert_array_equal(deaths, [0, np.nan])


@pytest.mark.parametrize("scale", ["log_m", "logit_q"])
def test_gaussian_densities_sum_to_one_over_deaths(scale):
    noise = GaussianNoise(xr.DataArray(0.9), scale)

    def density(deaths):
        return np.exp(noise.log_density(RATE / 5, xr.DataArray(deaths, dims="d"), EXPOSURE))

    grid = np.geomspace(0.5, 3000, 20_001)
    total = float(density([0.0])[0]) + integrate.trapezoid(density(grid), grid)
    assert total == pytest.approx(1, abs=1e-5)


def test_working_in_blocks_changes_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    rates = xr.DataArray(rng.uniform(0.01, 0.1, (2, 7, 4)), dims=("chain", "draw", "cell"))
    rates = rates.expand_dims(year=2, axis=-1)
    ours = NegativeBinomial(xr.DataArray(rng.uniform(0.1, 1, (2, 7)), dims=("chain", "draw")))
    whole = ours.log_density(rates, DEATHS, EXPOSURE)
    monkeypatch.setattr(base, "_BLOCK", 24)
    xr.testing.assert_allclose(ours.log_density(rates, DEATHS, EXPOSURE), whole)
