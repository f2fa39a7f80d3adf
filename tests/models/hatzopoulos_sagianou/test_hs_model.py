import numpy as np
import pytest
from scipy import special, stats

import bayesmort as bm

HS = bm.HatzopoulosSagianou
AGES, YEARS = np.arange(40, 70), np.arange(1970, 2010)


def simulate(log_rates, exposure=2e6):
    deaths = np.random.default_rng(0).poisson(np.exp(log_rates) * exposure)
    return bm.MortalityData.from_arrays(
        deaths, np.full(deaths.shape, exposure), ages=AGES, years=YEARS
    )


@pytest.fixture(scope="module")
def truth():
    """A common fall, a wave at ages around 47, and a rough cohort effect from about 55."""
    age, time = AGES[:, None], YEARS - 1990
    gamma = np.random.default_rng(1).normal(0, 0.025, 69)[YEARS - age - 1901]
    wave = 0.2 * np.exp(-(((age - 47) / 4) ** 2)) * np.cos(time / 3)
    return -9 + 0.08 * age - 0.02 * time + wave + gamma * special.expit((age - 55) / 3)


@pytest.fixture(scope="module")
def fit(truth):
    return HS(cluster_size=5).fit(simulate(truth), "ml")


def test_the_search_finds_a_planted_structure(fit, truth):
    assert (fit.constants.sizes["term"], fit.constants.sizes["cohort_term"]) == (2, 1)
    found = bm.plots.components.numbers(fit).groupby("component").first()
    assert found.loc["period 2", "cluster_from"] < 47 < found.loc["period 2", "cluster_to"]
    wave = fit.parameters.sel(term=2).squeeze()
    assert abs(wave["beta"]).idxmax() == pytest.approx(47, abs=1)
    assert abs(np.corrcoef(wave["kappa"], np.cos((YEARS - 1990) / 3))[0, 1]) > 0.95
    assert found.loc["cohort 1", "cluster_from"] > 50
    assert np.std(np.log(fit.central) - truth) < 0.006
    k1, k2 = int(fit.constants["n_polynomials"]), int(fit.constants["n_cohort_polynomials"])
    assert fit.n_parameters == 2 + k1 + k2 + 2 * (40 + k1) + 69 + k2


@pytest.mark.parametrize("options", [{"decision": "topsis"}, {"threshold": 0.5}])
def test_the_other_rules_find_it_too(truth, options):
    assert HS(n_cohort_terms=0, **options).fit(simulate(truth), "ml").constants.sizes["term"] == 2


def test_given_choices_are_kept(small_data):
    given = {"n_polynomials": 5, "n_cohort_polynomials": 3, "sparsity": 0.2}
    constants = HS(n_terms=3, n_cohort_terms=2, **given).fit(small_data, "ml").constants
    assert {name: constants[name].item() for name in given} == given
    assert (constants.sizes["term"], constants.sizes["cohort_term"]) == (3, 2)


def test_weights_steer_the_choice(small_data):
    def degree(criterion):
        weights = dict.fromkeys(("tests_by_year", "tests_by_age", "aicc", "aic", "bic"), 0)
        model = HS(criteria_weights=weights | {criterion: 1}, sparsity=1, n_cohort_terms=0)
        return model.fit(bm.load_denmark("male").select(ages=(0, 60)), "ml").constants[
            "n_polynomials"
        ]

    assert degree("bic") < degree("aic")


def test_the_forecast_continues_the_indices_along_their_diagonals(fit):
    p = fit.parameters.squeeze(("chain", "draw"))
    forecast = fit.forecast(3, jump_off="fitted", seed=1)
    kappa = p["kappa"].isel(year=-1) + 3 * p["kappa_drift"]
    cohort = (p["cohort_loading"] * p["gamma"].sel(cohort=2012 - 65)).sum("cohort_term")
    expected = (p["alpha"] + (p["beta"] * kappa).sum("term") + cohort).sel(age=65)
    assert np.log(forecast.central.sel(age=65, year=2012)) == pytest.approx(expected.item())
    median = forecast.death_rates.median(("chain", "draw"))
    np.testing.assert_allclose(median, forecast.central, rtol=0.02)


def test_a_component_that_was_left_out_is_carried_forward():
    step = 0.2 * np.cos(AGES[:, None] / 3) * (YEARS > 2000)
    fit = HS(n_terms=1, n_cohort_terms=0).fit(
        simulate(-9 + 0.08 * AGES[:, None] - 0.06 * (YEARS - 1990) + step), "ml"
    )
    expected = -9 + 0.08 * AGES - 0.06 * 20 + step[:, -1]
    errors = {
        start: abs(np.log(fit.forecast(1, jump_off=start).central[:, 0]) - expected).mean()
        for start in (None, "actual", "fitted")
    }
    assert max(errors[None], errors["actual"]) < 0.6 * errors["fitted"]


@pytest.mark.parametrize("process", [bm.DynamicLinearRegression(), bm.AutoARIMA(max_p=1, max_q=0)])
def test_other_processes_follow_the_trend(truth, process):
    model = HS(
        period=process, cohort=process, n_polynomials=8, sparsity=1, n_terms=1, n_cohort_terms=1
    )
    central = (
        model.fit(simulate(truth), "ml").forecast(5, n_paths=10).central.sel(age=slice(55, 60))
    )
    assert np.log(central).diff("year").mean() == pytest.approx(-0.02, abs=0.012)


def test_a_links_parameter_is_recovered():
    predictor = -3 + 0.22 * (AGES[:, None] - 55) - 0.06 * (YEARS - 1990)
    log_rates = np.log(-stats.genpareto.logsf(np.exp(predictor), 8))
    fit = HS(link="generalised_pareto", n_polynomials=2, n_terms=1, n_cohort_terms=0).fit(
        simulate(log_rates), "ml"
    )
    assert fit.constants["link_parameters"].item() == pytest.approx(8, rel=0.03)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "beta", stats.gamma(2)])
def test_every_link_fits_and_survives_saving(small_data, tmp_path, link):
    fit = HS(link=link, sparsity=1, n_polynomials=3, n_cohort_terms=1).fit(small_data, "ml")
    assert abs(fit.central / small_data.death_rates - 1).mean() < 0.03
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        bm.load(tmp_path / "fit.nc").forecast(3, seed=1).death_rates,
        fit.forecast(3, seed=1).death_rates,
    )


def test_the_bootstrap_scatters_around_the_fit(fit, truth):
    resampled = bm.bootstrap(fit, n_resamples=20, seed=1, cores=1)
    for name in ("beta", "cohort_loading"):
        agreement = (resampled.parameters[name] * fit.constants[name]).sum("age")
        assert 0.9 < agreement.min() <= agreement.max() < 1
    errors = np.log(resampled.fitted_rates).std("draw").mean()
    assert 0.3 < errors / np.std(np.log(fit.central) - truth) < 1.5


def test_few_deaths_gaps_and_empty_years_are_fitted(truth):
    data = simulate(truth, exposure=150)
    data = data.with_deaths(data.deaths.where(~data.deaths["year"].isin([1980, 2009])))
    fit = HS().fit(data.clip_cohorts(3), "ml")
    assert (data.deaths == 0).mean() > 0.2
    assert abs(np.mean(np.log(fit.central) - truth)) < 0.1
    assert np.isfinite(fit.forecast(5, seed=1).death_rates).all()


def test_grouped_ages_have_no_cohorts():
    data = bm.load_denmark("male").select(ages=(30, 89)).regroup(ages=5)
    assert "gamma" not in HS().fit(data, "ml").parameters
    with pytest.raises(bm.DataError, match="Cohorts need"):
        HS(n_cohort_terms=1).fit(data, "ml")


@pytest.mark.parametrize("link", ["log", pytest.param("probit", marks=pytest.mark.slow)])
def test_the_posterior_agrees_with_the_classical_fit(small_data, link):
    model = HS(
        link=link, n_polynomials=4, n_terms=2, n_cohort_terms=1, likelihood="negative_binomial"
    )
    classical, fit = model.fit(small_data, "ml"), model.fit(small_data, "laplace", seed=1)
    assert abs(np.log(fit.central / classical.central)).mean() < 0.015
    ahead = fit.forecast(3, seed=1).central / classical.forecast(3).central
    assert abs(np.log(ahead)).mean() < 0.04
    assert np.isfinite(fit.pointwise_log_likelihood).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_terms": 0}, "n_terms"),
        ({"n_terms": 5, "n_polynomials": 4}, "at least as many n_polynomials"),
        ({"n_cohort_terms": -1}, "n_cohort_terms"),
        ({"sparsity": float("nan")}, "sparsity"),
        ({"threshold": 50}, "between 0 and 1"),
        ({"decision": "TOPSIS"}, "decision"),
        ({"criteria_weights": {"hqic": 1}}, "criteria_weights"),
        ({"criteria_weights": {"aic": -1}}, "none negative"),
        ({"link": "pareto"}, "generalised_pareto"),
        ({"link": stats.poisson}, "continuous"),
        ({"link": "beta", "link_parameters": (1,)}, "2 numbers"),
        ({"link": "beta", "link_parameters": (1, -1)}, "no usable quantiles"),
        ({"period": "dlr"}, "must be a process"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bm.ArgumentError, match=message):
        HS(**options)


def test_too_many_polynomials_for_the_ages_are_refused(small_data):
    with pytest.raises(bm.DataError, match="too many for 10 ages"):
        HS(n_polynomials=11).fit(small_data, "ml")


@pytest.mark.parametrize(
    ("code", "first", "likelihood", "mape"),
    [("GBRTENW", 1841, -135_971, 3.70), ("JPN", 1947, -43_898, 3.39)],
)
def test_the_automatic_fit_reaches_the_papers(hmd, code, first, likelihood, mape):
    data = hmd(code, "male", (0, 89), (first, 2016))
    fit = HS().fit(data, "ml")
    assert fit.log_likelihood > 1.03 * likelihood
    assert 100 * abs(fit.central / data.death_rates - 1).mean() < mape + 0.3
    lowest = bm.unexplained_variance_ratio(fit)[1:5].idxmin("age").to_numpy()
    for young, old in ((16, 21), (22, 35), (50, 89)):
        assert ((young <= lowest) & (lowest <= old)).any()


SMALL = bm.load_denmark("male").select(ages=(60, 79))


def test_omitted_years_leave_the_fit_alone_and_do_not_reach_the_process():
    war = np.isin(SMALL.years, [1990, 1991])
    data = SMALL.with_deaths(SMALL.deaths * np.where(war, 2, 1))
    model = HS(n_polynomials=3, n_terms=1, n_cohort_terms=0)
    plain, omitting = (
        each.fit(data, "ml") for each in (model, model.replace(omitted_years=[1990, 1991]))
    )
    np.testing.assert_array_equal(omitting.central, plain.central)
    assert omitting.parameters["kappa_sigma"].item() < plain.parameters["kappa_sigma"].item() / 3

    # An omitted last year is passed over: the walk goes on from the year before.
    fit = model.replace(omitted_years=[2012]).fit(SMALL, "ml")
    kappa = fit.parameters["kappa"].to_numpy().ravel()[:-1]
    paths = fit.forecast(1, n_paths=4000, seed=1).indices["kappa"]
    assert float(paths.mean()) == pytest.approx(kappa[-1] + 2 * np.diff(kappa).mean(), abs=0.01)


def test_omitted_years_are_never_ignored_in_silence():
    model = HS(n_polynomials=3, n_cohort_terms=0, omitted_years=range(1914, 1919))
    with pytest.warns(bm.BayesmortWarning, match="None of omitted_years"):
        model.fit(SMALL, "ml")
    with pytest.raises(bm.ArgumentError, match="only with method"):
        model.fit(SMALL, "laplace")
    with pytest.raises(bm.ArgumentError, match="must list the years"):
        HS(omitted_years="1914-1918")


def test_the_decision_matrix_explains_each_choice_and_is_saved(tmp_path):
    fit = HS(n_cohort_terms=1).fit(SMALL, "ml")
    table = bm.selection(fit)
    for option, rows in table.groupby("option"):
        assert rows.index[rows["chosen"]].tolist() == [(option, fit.constants[option].item())]
        benefits, costs = rows[["tests_by_year", "tests_by_age"]], rows[["aicc", "aic", "bic"]]
        saw = (benefits / benefits.max()).sum(axis=1) + (1 - costs / costs.max()).sum(axis=1)
        np.testing.assert_allclose(rows["score"], saw / 5)
        assert rows.loc[rows["chosen"], "score"].item() == pytest.approx(saw.max() / 5)
    assert table[table["chosen"]]["bic"].iloc[-1] == pytest.approx(fit.bic)
    six_tests = table.filter(like="_by_age").drop(columns="tests_by_age")
    np.testing.assert_allclose(six_tests.sum(axis=1) / 6, table["tests_by_age"])

    fit.save(tmp_path / "fit.nc")
    assert bm.selection(bm.load(tmp_path / "fit.nc")).equals(table)
    scores = bm.plots.selection(fit).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(scores, table.loc["n_polynomials", "score"])
