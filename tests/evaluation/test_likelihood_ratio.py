from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesmort as bm


@pytest.fixture(scope="module")
def pair(small_data):
    return bm.M6().fit(small_data, "ml"), bm.M7().fit(small_data, "ml")


def test_the_statistic_is_the_drop_in_deviance(pair):
    result, drop = bm.likelihood_ratio_test(*pair), pair[0].deviance - pair[1].deviance
    # M7 adds an index for each of 20 years, and one constraint.
    assert result.to_list() == pytest.approx([drop, 19, stats.chi2.sf(drop, 19)])
    assert result.name == "M6 in M7"


@pytest.mark.parametrize(
    ("statistic", "freedom", "p_value"), [(32.015, 28, 0.274), (54.364, 29, 0.003)]
)
def test_the_two_misprinted_p_values_of_the_greek_study(pair, statistic, freedom, p_value):
    nested = replace(pair[0], _statistics={"n_parameters": 60, "log_likelihood": 0.0})
    figures = {"n_parameters": 60 + freedom, "log_likelihood": statistic / 2}
    result = bm.likelihood_ratio_test(nested, replace(pair[1], _statistics=figures))
    assert result["p_value"] == pytest.approx(p_value, abs=5e-4)


@pytest.mark.filterwarnings("ignore::bayesmort.errors.ModelWarning")
def test_p_values_are_uniform_under_the_nested_model(small_data):
    models = [model(link="log", likelihood="poisson") for model in (bm.CBD, bm.M6)]
    truth, p_values = models[0].fit(small_data, "ml"), []
    for seed in range(40):
        data = small_data.with_deaths(truth.predict_deaths(seed=seed)[0, 0].to_numpy())
        p_values.append(bm.likelihood_ratio_test(*(m.fit(data, "ml") for m in models))["p_value"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_dispersion_of_zero_is_on_the_boundary():
    data = bm.load_denmark("female").select(ages=(60, 89))
    fits = [bm.LeeCarter(likelihood=x).fit(data, "ml") for x in ("poisson", "negative_binomial")]
    result = bm.likelihood_ratio_test(*fits)
    assert result["degrees_of_freedom"] == 1
    assert np.log(result["p_value"]) == pytest.approx(stats.norm.logsf(result["statistic"] ** 0.5))


def test_overdispersion_and_failed_fits_warn(small_data, pair):
    noise = np.random.default_rng(0).lognormal(0, 0.08, small_data.deaths.shape)
    rough = small_data.with_deaths(small_data.deaths.to_numpy() * noise)
    with pytest.warns(bm.ModelWarning, match="p-value is too small"):
        bm.likelihood_ratio_test(bm.CBD().fit(rough, "ml"), bm.M6().fit(rough, "ml"))
    with pytest.warns(bm.ConvergenceWarning, match="M7 did not converge"):
        bm.likelihood_ratio_test(pair[0], replace(pair[1], diagnostics=bm.Diagnostics(("Stuck.",))))


def test_what_cannot_be_nested_is_refused(small_data, pair):
    with pytest.raises(bm.ArgumentError, match="smaller model first"):
        bm.likelihood_ratio_test(pair[1], pair[0])
    with pytest.raises(bm.ArgumentError, match="different likelihoods"):
        bm.likelihood_ratio_test(bm.LeeCarter().fit(small_data, "ml"), pair[1])
    with pytest.raises(bm.ArgumentError, match="different links"):
        bm.likelihood_ratio_test(bm.CBD(link="probit").fit(small_data, "ml"), pair[1])
    with pytest.raises(bm.ArgumentError, match='must be a fit by "ml"'):
        bm.likelihood_ratio_test(replace(pair[0], method="nuts"), pair[1])
    worse = replace(pair[1], _statistics={"n_parameters": 99, "log_likelihood": -1e6})
    with pytest.raises(bm.ArgumentError, match="fits worse"):
        bm.likelihood_ratio_test(pair[0], worse)


def test_other_cells_are_refused(small_data, pair):
    others = {
        "weights, in 2 cells": small_data.clip_cohorts(1),
        "ages, years": small_data.select(years=(1995, 2012)),
        "deaths or exposures": small_data.with_deaths(small_data.deaths.to_numpy() + 1),
    }
    for difference, data in others.items():
        with pytest.raises(bm.DataError, match=difference):
            bm.likelihood_ratio_test(bm.CBD().fit(data, "ml"), pair[1])
