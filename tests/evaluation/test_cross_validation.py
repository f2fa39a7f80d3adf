"""Criteria that would mislead, and the refits that mend them."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import bayesmort as bm
from bayesmort.evaluation.held_out import assign_folds, without_cells

quietly = pytest.mark.filterwarnings("ignore::bayesmort.errors.BayesmortWarning")
high_k_is_expected = pytest.mark.filterwarnings("ignore:.*have a high Pareto k")
MEN = bm.load_denmark("male")
SMALL = MEN.select(ages=(70, 79), years=(1998, 2012))


@pytest.fixture(scope="module")
def laplace():
    return bm.LeeCarter().fit(SMALL, "laplace", draws=200, seed=1)


@pytest.fixture(scope="module")
def pool():
    sexes = {sex: bm.load_denmark(sex) for sex in ("female", "male")}
    return bm.combine(sexes).select(ages=(70, 79), years=(1988, 2012))


@pytest.fixture(scope="module")
def simulated():
    data = MEN.select(ages=(50, 69), years=(1988, 2012))
    expected = bm.LeeCarter().fit(data, "ml").central * data.exposure
    return data.with_deaths(np.random.default_rng(1).poisson(expected))


@pytest.mark.slow
@high_k_is_expected
def test_an_index_made_from_the_deaths_has_no_loo(simulated):
    models = {"true": bm.LeeCarter(), "nearest": bm.NearestAges()}
    fits = {name: model.fit(simulated, "laplace", seed=1) for name, model in models.items()}
    with pytest.warns(bm.ModelWarning, match="indices are made from the deaths.*folds=10"):
        table = bm.compare(fits)
    assert table.loc["nearest", ["elpd_loo", "elpd_waic", "weights"]].isna().all()
    assert "no LOO" in table.loc["nearest", "note"]
    assert table.index[0] == "true" and table.loc["true", "weights"] == 1
    for other_way in (bm.pointwise_loo, bm.loo_pit, lambda fit: fit.idata["log_likelihood"].load()):
        with pytest.warns(bm.ModelWarning, match="indices are made from the deaths"):
            other_way(fits["nearest"])
    with pytest.warns(bm.ModelWarning, match="at most 200 refits"):
        assert bm.compare(fits["nearest"], refit=True)["n_refits"].item() == 0


@quietly
def test_by_folds_the_true_model_beats_an_index_made_from_the_deaths(simulated):
    models = {"nearest": bm.NearestAges(), "true": bm.LeeCarter()}
    table = bm.compare({k: m.fit(simulated, "ml") for k, m in models.items()}, folds=5, seed=1)
    assert table["log_likelihood"].idxmax() == "nearest"
    assert table.index[0] == "true" and table.loc["nearest", "elpd_diff_kfold"] < 0


@pytest.mark.slow
@quietly
def test_discounted_years_have_no_loo_also_inside_another_model():
    data = MEN.select(ages=(70, 79), years=(1991, 2012))
    discounted = bm.HyndmanUllah(decay=0.3, n_terms=1)
    for model in (discounted, bm.Piecewise(breaks=[74], models=[discounted, bm.LeeCarter()])):
        row = bm.compare(model.fit(data, "laplace", draws=100, seed=1)).iloc[0]
        assert np.isnan(row["p_loo"]) and "less weight" in row["note"]
    even = discounted.replace(decay=0.0).fit(data, "laplace", draws=100, seed=1)
    assert 10 < bm.compare(even)["p_loo"].item() < 45


@pytest.mark.slow
@quietly
def test_the_cells_of_an_estimated_shock_have_no_loo():
    fit = bm.Gompertz(shocks=[2005]).fit(SMALL, "laplace", draws=100, seed=1)
    with pytest.warns(bm.ModelWarning, match="excess of its shocks"):
        lacking = bm.pointwise_loo(fit)["elpd_loo"].isnull()
    assert lacking.sel(year=2005).all() and lacking.sum() == 10


@quietly
def test_a_reference_that_saw_the_deaths_is_not_scored_by_folds(pool):
    men, women = (pool.select(population=sex) for sex in ("male", "female"))
    references = {"own": bm.CBD().fit(men, "ml"), "crude": men, "other": bm.CBD().fit(women, "ml")}
    fits = {name: bm.Relative(reference=one).fit(men, "ml") for name, one in references.items()}
    with pytest.warns(bm.ModelWarning, match="its reference was made from the deaths"):
        scores = bm.compare(fits, folds=2, seed=1)["elpd_kfold"]
    assert scores.dropna().index.tolist() == ["other"]


def test_a_marginal_likelihood_is_marked_and_not_ranked_with_the_others():
    data = MEN.select(ages=(70, 79), years=(1993, 2012))
    fits = [model.fit(data, "ml") for model in (bm.MixedEffectsGP(), bm.LeeCarter(), bm.M6())]
    with pytest.warns(bm.ModelWarning, match="'MixedEffectsGP' is marginal"):
        table = bm.compare(fits)
    assert table["bic"].idxmin() == table.index[-1] == "MixedEffectsGP"
    assert table["note"].str.startswith("marginal").tolist() == [False, False, True]


def test_any_k_above_the_limit_for_so_many_draws_is_counted_and_warned_of(laplace):
    cells = bm.pointwise_loo(laplace)
    high = cells["pareto_k"] > 1 - 1 / np.log10(200)
    assert high.sum() > (cells["pareto_k"] > 0.7).sum()
    np.testing.assert_array_equal(cells["high_pareto_k"], high)
    with pytest.warns(bm.ModelWarning, match=f"{int(high.sum())} of the 150 cells.*refit=True"):
        assert bm.compare(laplace)["n_high_pareto_k"].item() == high.sum()


@pytest.mark.slow
@quietly
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_chains_have_the_relative_efficiency_of_arviz():
    fit = bm.LeeCarter().fit(SMALL, draws=300, chains=2, cores=1, seed=1)
    theirs = az.loo(fit.idata, pointwise=True).pareto_k
    assert abs(theirs - az.loo(fit.idata, pointwise=True, reff=1.0).pareto_k).max() > 0.02
    np.testing.assert_allclose(bm.pointwise_loo(fit)["pareto_k"].values.ravel(), theirs, atol=1e-6)


def test_very_few_draws_and_constant_densities_raise_no_error(laplace):
    few = replace(laplace, parameters=laplace.parameters.isel(draw=slice(12)))
    with pytest.warns(bm.ModelWarning, match="150 of the 150 cells.*more draws"):
        assert np.isfinite(bm.compare(few)["elpd_loo"].item())
    same = laplace.parameters.isel(draw=[0] * 50).assign_coords(draw=range(50))
    constant = replace(laplace, parameters=same)
    total = float(constant.pointwise_log_likelihood[0, 0].sum())
    assert bm.compare(constant)["elpd_loo"].item() == pytest.approx(total)


@pytest.mark.slow
@quietly
def test_a_corner_cohort_gets_the_density_of_a_refit():
    data = MEN.select(ages=(70, 75), years=(2005, 2012))
    corner = (data.weights["age"] == 70) & (data.weights["year"] == 2012)
    data = data.with_deaths(data.deaths.where(~corner, np.round(1.15 * data.deaths)))
    cell = {"age": 70, "year": 2012}
    fit = bm.APC().fit(data, "laplace", draws=4000, seed=1)
    assert bm.pointwise_loo(fit)["high_pareto_k"].sel(cell)

    exact = bm.pointwise_loo(fit, refit=True, seed=1, cores=1)

    without = bm.APC().fit(data.with_weights(~corner), "laplace", draws=4000, seed=2)
    means = (without.fitted_rates * data.exposure).sel(cell)
    brute_force = special.logsumexp(stats.poisson.logpmf(data.deaths.sel(cell), means), b=1 / 4000)
    assert exact["elpd_loo"].sel(cell).item() == pytest.approx(brute_force, abs=0.2)
    assert not exact["high_pareto_k"].any()
    row = bm.compare(fit, refit=True, seed=1, cores=1).iloc[0]
    assert row["elpd_loo"] == pytest.approx(exact["elpd_loo"].sum().item()) and row["n_refits"] > 0


def test_folds_are_scored_by_fits_without_them():
    data = SMALL.clip_cohorts(1).with_weights(np.where(SMALL.years == 2000, 0.5, 1))
    fold_of = np.full(data.weights.shape, -1)
    fold_of[data.weights > 0] = assign_folds(data, 4, np.random.default_rng(7))
    expected = 0.0
    for fold in range(4):
        rates = bm.LeeCarter().fit(data.with_weights(fold_of != fold), "ml").central
        logs = data.weights * stats.poisson.logpmf(data.deaths, rates * data.exposure)
        expected += logs.to_numpy()[fold_of == fold].sum()

    fit = bm.LeeCarter().fit(data, "ml")
    table = bm.compare(fit, folds=4, seed=7)

    assert table["elpd_kfold"].item() == pytest.approx(expected)
    with ThreadPoolExecutor(2) as threads:
        assert bm.compare(fit, folds=4, seed=7, executor=threads).equals(table)
    assert not bm.compare(fit, folds=4, seed=8).equals(table)


@pytest.mark.parametrize("count", [2, 5, 10, 150])
def test_folds_are_equal_and_spread_over_ages_and_years(count):
    folds = assign_folds(SMALL, count, np.random.default_rng(1)).reshape(10, 15)
    assert set(np.bincount(folds.ravel())) == {150 // count}
    held = folds[..., None] == np.arange(count)
    assert held.sum(axis=0).max() <= 10 / count + 2 and held.sum(axis=1).max() <= 15 / count + 2


def test_causes_of_death_share_their_folds():
    shares = {"heart": 0.5, "cancer": 0.3, "other": 0.2}
    parts = {name: SMALL.with_deaths(share * SMALL.deaths) for name, share in shares.items()}
    causes = bm.combine(parts, causes="cause")
    folds = assign_folds(causes, 3, np.random.default_rng(1)).reshape(3, -1)
    assert (folds == folds[0]).all() and set(np.bincount(folds[0])) == {50}

    fit = bm.recommended().fit(causes, "ml")
    alone = [bm.compare(fit.members[name], folds=3, seed=1)["elpd_kfold"].item() for name in shares]
    assert bm.compare(fit, folds=3, seed=1)["elpd_kfold"].item() == pytest.approx(sum(alone), 0.01)
    with pytest.raises(bm.ArgumentError, match="at most the 150 cells, with the causes"):
        bm.compare(fit, folds=151)


def test_two_folds_leave_every_age_and_year_connected():
    fit = bm.LeeCarter().fit(SMALL, "ml")
    assert bm.compare(fit, folds=2, seed=1)["elpd_kfold"].item() < fit.log_likelihood


def test_held_out_data_keep_no_trace_of_a_count_or_of_its_range():
    hidden = np.zeros((10, 15), dtype=bool)
    hidden[0, :2] = True
    deaths = SMALL.deaths.to_numpy().copy()
    deaths[0, 0] = np.nan
    axes = {"ages": SMALL.ages, "years": SMALL.years}
    ranged = bm.MortalityData.from_arrays(deaths, SMALL.exposure, suppressed_counts=(0, 9), **axes)
    plain = bm.MortalityData.from_arrays(SMALL.deaths, SMALL.exposure, **axes)
    assert without_cells(ranged, hidden) == without_cells(plain, hidden)
    assert np.isnan(without_cells(plain, hidden).deaths.to_numpy()[hidden]).all()


@quietly
def test_pools_are_matched_by_label_and_not_by_position(pool):
    reverse = pool.select(population=["male", "female"])
    fits = {"a": bm.CommonAgeEffect().fit(pool, "ml"), "b": bm.CommonAgeEffect().fit(reverse, "ml")}
    assert bm.compare(fits, folds=3, seed=1)["se_diff_kfold"].max() < 1e-4


@quietly
def test_a_target_is_refitted_with_its_pool_unless_that_was_lost_in_saving(pool, tmp_path):
    fits = {
        "pool": bm.NearestAges().fit(pool, "ml"),
        "alone": bm.NearestAges().fit(pool.select(population="female"), "ml"),
    }
    for name in list(fits):
        fits[name].save(tmp_path / f"{name}.nc")
        fits[f"loaded {name}"] = bm.load(tmp_path / f"{name}.nc")
    with pytest.warns(bm.ModelWarning, match="only part of the data"):
        scores = bm.compare(fits, folds=2, seed=1)["elpd_kfold"]
    assert np.isnan(scores["loaded pool"]) and np.isfinite(scores["pool"])
    assert scores["loaded alone"] == scores["alone"] != scores["pool"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": 1}, "folds must be a whole number of at least 2"),
        ({"folds": True}, "folds must be a whole number"),
        ({"folds": 10**9}, "at most the 150 cells"),
        ({"refit": "yes"}, "refit must be one of"),
        ({"seed": "a"}, "seed"),
        ({"cores": 0}, "cores"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    with pytest.raises(bm.ArgumentError, match=words):
        bm.compare(bm.CBD().fit(SMALL, "ml"), **options)
