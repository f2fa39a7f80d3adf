"""The checks, on a model whose posterior is known exactly: a gamma rate for each age."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesmort as bm

SHAPE = 30, 40


@dataclass(frozen=True, kw_only=True)
class Conjugate(bm.Model):
    def _fitted_rates(self, fit):
        return fit.parameters["rate"].expand_dims(year=fit.data.years)


def posterior(mean, effects=0.0, shape=SHAPE):
    """The exact posterior under a flat prior, for Poisson deaths with log-normal `effects`."""
    rng = np.random.default_rng(1)
    deaths = rng.poisson(mean * np.exp(effects) * np.ones(shape))
    ages, years = np.arange(shape[0]), 2000 + np.arange(shape[1])
    data = bm.MortalityData.from_arrays(deaths, np.full(shape, 1e4), ages=ages, years=years)
    rates = rng.gamma(deaths.sum(axis=1) + 1, 1e-4 / shape[1], (1, 1000, shape[0]))
    parameters = xr.DataArray(rates, {"chain": [0], "draw": np.arange(1000), "age": ages})
    return bm.Fit(Conjugate(), data, "nuts", parameters.to_dataset(name="rate"))


def check(fit, **options):
    return bm.posterior_predictive_check(fit, n_draws=200, seed=1, **options)


def test_the_true_model_passes():
    table = check(posterior(2.0))
    assert table["p_value"].between(0.02, 0.98).all()
    assert table.loc["dispersion", "replicated"] == pytest.approx(1, abs=0.02)
    assert table.loc["zero_cells", "replicated"] == pytest.approx(1200 * np.exp(-2), rel=0.1)


@pytest.mark.parametrize(
    ("index", "flagged"),
    [
        (np.arange(40) - np.arange(30)[:, None], "cohort_correlation"),
        (np.arange(40), "age_correlation"),
    ],
)
def test_a_missing_effect_shows_in_its_own_direction(index, flagged):
    table = check(posterior(400, np.random.default_rng(0).normal(0, 0.06, 80)[index]))
    assert table.loc[["dispersion", flagged], "p_value"].tolist() == [0, 0]
    assert table.filter(like="correlation", axis=0)["observed"].idxmax() == flagged
    assert "zero_cells" not in table.index


def test_binomial_replicates_have_unit_dispersion_at_high_rates():
    fit = bm.CBD().fit(bm.load_denmark("female").select(ages=(90, 98)), "ml")
    assert check(fit).loc["dispersion", "replicated"] == pytest.approx(1, abs=0.02)


def test_own_statistics_see_only_cells_with_weight():
    fit = posterior(50)
    fit = replace(fit, data=fit.data.clip_cohorts(5))
    table = check(fit, statistics={"total": lambda deaths, rates: deaths.sum(["age", "year"])})
    total = float((fit.data.deaths * fit.data.weights).sum())
    assert table.loc["total", "observed"] == total
    assert table.loc["total", "replicated"] == pytest.approx(total, rel=0.005)
    with pytest.raises(bm.ArgumentError, match=r"statistics\['total'\] must return"):
        check(fit, statistics={"total": lambda deaths, rates: deaths.sum()})
    with pytest.raises(bm.ArgumentError, match="statistics must be a dictionary"):
        check(fit, statistics=[np.mean])


def test_loo_pit_is_the_exact_leave_one_out_distribution():
    fit = posterior(3000, shape=(10, 12))
    deaths = fit.data.deaths.to_numpy()
    others = stats.nbinom(deaths.sum(axis=1, keepdims=True) - deaths + 1, 11 / 12)
    expected = others.cdf(deaths) - others.pmf(deaths) / 2
    pit = bm.loo_pit(fit, seed=1)
    assert np.abs(pit - expected).mean() < 0.005
    # Without leaving the cell out, the error is several times that.
    posterior_pit = fit._observation.cdf(fit.fitted_rates, fit.data.deaths, fit.data.exposure)
    assert np.abs(posterior_pit.mean(("chain", "draw")) - expected).mean() > 0.012


def test_loo_pit_is_uniform_for_small_counts_and_piles_up_under_overdispersion():
    pit = bm.loo_pit(posterior(0.7), n_draws=300, seed=1).to_numpy().ravel()
    assert stats.kstest(pit, "uniform").pvalue > 0.01
    noisy = posterior(400, np.random.default_rng(0).normal(0, 0.07, SHAPE))
    assert (np.abs(bm.loo_pit(noisy, n_draws=300, seed=1) - 0.5) > 0.45).mean() > 0.25


def test_unreliable_weights_warn_and_classical_fits_are_refused():
    with pytest.warns(bm.ModelWarning, match="Pareto k is above 0.67"):
        pit = bm.loo_pit(posterior(400, np.array([0, 0.5]), (10, 2)), seed=1)
    assert (pit["pareto_k"] > 0.7).any()
    with pytest.raises(bm.ArgumentError, match='by "nuts" or "laplace"'):
        bm.loo_pit(replace(posterior(5), method="ml"))
