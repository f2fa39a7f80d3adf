import numpy as np
import pytest
import statsmodels.api as sm

import bayesmort as bm
from bayesmort.results.scales import from_scale, to_scale


def planted(pool_of, base, shift):
    """The second population repeats the first one's wandering index `shift` years later.

    The leader's last four steps are calm, so that no wrong shift can foresee them by luck.
    """
    rng = np.random.default_rng(3)
    steps, years = rng.normal(-0.02, 0.05, 70), 15 + np.arange(40)
    steps[years[-4:] + max(-shift, 0)] = -0.02
    index = steps.cumsum()
    ages = np.linspace(-1, 1, 10)[:, None]
    common = np.stack([index[years], index[years - shift]])[:, None]
    if base == "acf":
        values = np.array([-4, -3.6])[:, None, None] + ages + (1 + ages / 2) * common
    else:
        values = np.log(
            from_scale(-3 + np.array([1, 1.2])[:, None, None] * ages + common, "logit_q")
        )
    values = values + rng.normal(0, 0.005, values.shape)
    return pool_of(first=values[0], second=values[1])


@pytest.mark.parametrize("base", ["acf", "cbd", "m6"])
@pytest.mark.parametrize("shift", [-7, 5])
def test_a_planted_shift_is_recovered_from_either_side(base, shift, pool_of):
    pool, model = planted(pool_of, base, shift), bm.TimeShift(base=base, validation_horizon=4)
    table = bm.selection(model.fit(pool, "ml"))
    assert list(table.index[table["chosen"]]) == [shift]
    assert model.replace(target="second").fit(pool, "ml").constants["shift"] == -shift


def test_a_partner_that_is_ahead_gives_the_targets_next_years(pool_of):
    pool = planted(pool_of, "acf", -7)
    fit = bm.TimeShift(shift=-7).fit(pool.select(years=(1970, 2002)), "ml")
    assert fit.parameters["common_year"][-1] == 2009
    forecast = fit.forecast(7, n_paths=2).select(population="first").central
    observed = pool.select(population="first", years=(2003, 2009)).death_rates
    assert np.abs(np.log(forecast.values / observed.values)).max() < 0.025


@pytest.mark.parametrize("base", ["acf", "cbd", "m6"])
def test_the_validation_error_is_that_of_a_full_fit_to_the_earlier_years(base, sexes):
    model, scale = bm.TimeShift(base=base, shifts=(-3, 2)), "log_m" if base == "acf" else "logit_q"
    errors = bm.selection(model.fit(sexes, "ml"))["validation_sse"]
    observed = to_scale(sexes.select(years=(2005, 2012)).death_rates.values, scale)
    for shift in (-3, 2):
        earlier = model.replace(shift=shift).fit(sexes.select(years=(1974, 2004)), "ml")
        forecast = to_scale(earlier.forecast(8, n_paths=2).central.values, scale)
        assert errors[shift] == pytest.approx(((forecast - observed) ** 2).sum())


@pytest.mark.parametrize("base", ["cbd", "m6"])
def test_cbd_fits_match_a_binomial_regression(base, sexes):
    data = sexes.select(ages=(70, 77), years=(2001, 2012))
    fit = bm.TimeShift(base=base, shift=3, likelihood="binomial").fit(data, "ml")
    population, age, year = np.indices(data.deaths.shape).reshape(3, -1)

    def dummies(labels):
        return labels[:, None] == np.unique(labels)

    blocks = [
        dummies(year - 3 * population),
        dummies(100 * population + year) * (age[:, None] - 3.5),
    ]
    design = np.hstack(blocks + [dummies(100 * population + year - age)] * (base == "m6"))
    deaths, exposure = data.deaths.values.ravel(), data.exposure.values.ravel()
    outcomes = np.column_stack([deaths, exposure - deaths / 2])
    # With dependent columns, where statsmodels stops depends on the processor.
    independent = np.linalg.svd(design, full_matrices=False)[0][:, : np.linalg.matrix_rank(design)]
    reference = sm.GLM(outcomes, independent, sm.families.Binomial()).fit()
    np.testing.assert_allclose(to_scale(fit.central.values, "q").ravel(), reference.mu, rtol=5e-4)
    assert fit.n_parameters == np.linalg.matrix_rank(design)


@pytest.mark.parametrize("base", ["acf", "m6"])
def test_the_graph_shifts_as_the_classical_fit_does(base, pool_of):
    pool = planted(pool_of, base, 5).select(years=(1970, 1989))
    model = bm.TimeShift(base=base, shift=-5, target="second")
    fit = model.fit(pool, "laplace", seed=1, draws=200)
    assert np.abs(np.log(fit.central / pool.death_rates)).max() < 0.03
    ahead = [each.forecast(4, seed=1).central for each in (fit, model.fit(pool, "ml"))]
    assert np.abs(np.log(ahead[0] / ahead[1])).sel(population="second").max() < 0.04


def test_a_cohort_without_deaths_is_a_failure_to_converge(sexes):
    deaths = sexes.deaths.values.copy()
    deaths[0, 0, -1] = 0
    data, model = sexes.with_deaths(deaths), bm.TimeShift(base="m6", shift=0)
    with pytest.warns(bm.ConvergenceWarning, match="clip_cohorts"):
        assert not model.fit(data, "ml").converged
    assert model.fit(data.clip_cohorts(1), "ml").converged


def test_grouped_years_shift_by_whole_periods(sexes):
    data = sexes.regroup(years=3)
    assert list(bm.selection(bm.TimeShift().fit(data, "ml")).index) == list(range(-9, 10, 3))
    with pytest.raises(bm.DataError, match="periods of 3 years"):
        bm.TimeShift(shift=4).fit(data, "ml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": 39}, "no year in common"),
        ({"shifts": (31, 35)}, "No shift gives"),
        ({"validation_horizon": 36}, "Lower validation_horizon"),
        ({"target": "DNK"}, "target must be one of"),
        ({"shifts": range(5)}, r"\(lowest, highest\)"),
        ({"shifts": (2, -2)}, "from lowest to highest"),
        ({"shift": 1.5}, "whole number"),
    ],
)
def test_bad_options_are_refused(options, message, sexes):
    with pytest.raises(bm.BayesmortError, match=message):
        bm.TimeShift(**options).fit(sexes, "ml")
