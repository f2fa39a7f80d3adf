import arviz as az
import numpy as np
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.evaluation.comparison import stacking_weights

# Small grids have a few cells with a high k. test_cross_validation.py asks for that warning.
pytestmark = pytest.mark.filterwarnings("ignore:.*have a high Pareto k")


@pytest.fixture(scope="module")
def fits(small_data):
    return {
        "classical": bm.LeeCarter().fit(small_data, "ml"),
        "counts": bm.LeeCarter(likelihood="negative_binomial").fit(small_data, "laplace", seed=1),
        "gaussian": bm.MixedEffectsGP().fit(small_data, "laplace", seed=1),
    }


@pytest.fixture(scope="module")
def table(fits):
    return bm.compare(fits)


@pytest.mark.parametrize("name", ["counts", "gaussian"])
def test_loo_equals_that_of_arviz(fits, table, name):
    theirs = az.loo(fits[name].idata, pointwise=True)
    elpd = theirs["elpd_loo"] if az.__version__.startswith("0.") else theirs.elpd
    assert table.loc[name, "elpd_loo"] == pytest.approx(elpd, abs=1e-6)
    assert table.loc[name, "se_loo"] == pytest.approx(theirs.se, rel=0.01)
    np.testing.assert_allclose(
        bm.pointwise_loo(fits[name])["pareto_k"].to_numpy().ravel(), theirs.pareto_k, atol=1e-6
    )


def test_arviz_summarises_a_fit(fits):
    theirs = az.summary(fits["counts"].idata, var_names=["alpha"], round_to=6)
    ours = fits["counts"].summary().loc[theirs.index, "mean"]
    np.testing.assert_allclose(theirs["mean"].astype(float), ours, atol=1e-5)


def test_waic_follows_its_definition(fits, table):
    cells = fits["counts"].pointwise_log_likelihood.to_numpy()[0]
    expected = np.log(np.exp(cells).mean(0)).sum() - cells.var(0, ddof=1).sum()
    assert table.loc["counts", "elpd_waic"] == pytest.approx(expected)


def test_gaussian_and_count_models_share_one_scale(table):
    # Without the Jacobian the two would be some 6.8 a cell apart.
    assert abs(table["elpd_diff"]).max() < 0.1 * 200


def test_each_row_has_the_criteria_of_its_method(fits, table):
    assert table.index[-1] == "classical"
    assert table.loc["classical", "aic"] == fits["classical"].aic
    assert table["elpd_loo"].isna().equals(table["bic"].notna())
    assert table["elpd_diff"].iloc[0] == 0
    assert table["weights"].sum() == pytest.approx(1)


def test_stacking_recovers_a_mixture():
    rng = np.random.default_rng(0)
    sample = rng.normal(rng.choice([0, 4], 20_000, p=[0.3, 0.7]))
    weights = stacking_weights(stats.norm.logpdf(sample, np.array([[0], [4], [-9]])))
    np.testing.assert_allclose(weights, [0.3, 0.7, 0], atol=0.01)


def test_fits_to_different_cells_are_refused_with_an_example(fits, small_data):
    clipped = bm.LeeCarter().fit(small_data.clip_cohorts(1), "ml")
    with pytest.raises(bm.DataError, match="2 only in 'all', such as age 70, year 2012"):
        bm.compare({"all": fits["classical"], "clipped": clipped})
    other = bm.LeeCarter().fit(small_data.with_deaths(small_data.deaths + 1), "ml")
    with pytest.raises(bm.DataError, match="200 with other deaths"):
        bm.compare({"all": fits["classical"], "other": other})


def test_what_is_not_a_fit_is_refused(fits):
    with pytest.raises(bm.ArgumentError, match=r"model\.fit"):
        bm.compare({"model": bm.LeeCarter()})
    with pytest.raises(bm.ArgumentError, match="need a posterior"):
        bm.pointwise_loo(fits["classical"])


def test_listed_fits_take_their_models_names(fits, table):
    listed = bm.compare(list(fits.values()))
    names = {"LeeCarter 1": "classical", "LeeCarter 2": "counts", "MixedEffectsGP": "gaussian"}
    assert listed.rename(names).equals(table)
    assert list(bm.compare(fits["classical"]).index) == ["LeeCarter"]


@pytest.fixture(scope="module")
def simulated():
    """Poisson deaths around a Lee-Carter surface, which the link "cloglog" describes too."""
    data = bm.load_denmark("male").select(ages=(55, 89))
    expected = bm.LeeCarter().fit(data, "ml").central * data.exposure
    return data.with_deaths(np.random.default_rng(1).poisson(expected))


def test_poisson_and_binomial_fits_of_one_model_tie_by_bic(simulated):
    fits = {link: bm.LeeCarter(link=link).fit(simulated, "ml") for link in ("log", "cloglog")}
    table = bm.compare(fits)
    assert np.ptp(table["log_likelihood"]) < 1.5
    assert table.loc["cloglog", "bic"] == fits["cloglog"].bic
    assert np.ptp(table["bic"]) == pytest.approx(2 * np.ptp(table["log_likelihood"]))


@pytest.mark.slow
def test_poisson_and_binomial_fits_of_one_model_tie_by_loo(simulated):
    models = {link: bm.LeeCarter(link=link) for link in ("log", "cloglog")}
    table = bm.compare({k: model.fit(simulated, "laplace", seed=1) for k, model in models.items()})
    assert -table["elpd_diff"].min() < 2


def test_a_binomial_fit_keeps_the_textbook_log_likelihood(small_data):
    deaths = 2 * np.round(small_data.deaths / 2)
    exposure = np.round(small_data.exposure)
    data = bm.MortalityData.from_arrays(deaths, exposure, ages=deaths["age"], years=deaths["year"])
    fit = bm.CBD().fit(data, "ml")
    textbook = stats.binom.logpmf(deaths, exposure + deaths / 2, -np.expm1(-fit.central)).sum()
    assert fit.log_likelihood == pytest.approx(textbook)
