"""What shapes a forecast from years with a shock in them, and over many decades."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesmort as bm

AGES, YEARS = np.arange(66, 86), np.arange(1998, 2023)


def log_rates(years, ages=AGES, slope=-0.018):
    return -4.8 + 0.09 * (ages[:, None] - 60) + slope * (years - 2022)


def simulate(logs, years=YEARS, ages=AGES, seed=1, exposure=1e6):
    deaths = np.random.default_rng(seed).poisson(exposure * np.exp(logs))
    exposures = np.full(logs.shape, exposure)
    return bm.MortalityData.from_arrays(deaths, exposures, ages=ages, years=years)


def with_excess(excess):
    """Data whose last years, from 2020 on, have this excess."""
    years = np.arange(1998, 2020 + len(excess))
    return simulate(log_rates(years) + np.pad(excess, (22, 0)), years)


def excess_of(rates):
    return (np.log(rates) - log_rates(rates["year"].to_numpy())).mean("age").to_numpy()


def changed(fit, **constants):
    return replace(fit, constants=fit.constants.assign(constants))


@pytest.mark.parametrize(("fade", "lasting"), [(0.7, 0.0), (0.3, 0.5), (0.0, 0.0), (0.0, 1.0)])
def test_excess_fades_and_lasts_as_given(fade, lasting):
    model = bm.recommended(shock_fade=fade, shock_lasting=lasting)
    forecast = model.fit(with_excess([0.3, 0.3, 0.3]), "ml").forecast(6, n_paths=1)
    expected = 0.3 * (lasting + (1 - lasting) * fade ** np.arange(1, 7))
    np.testing.assert_allclose(excess_of(forecast.central), expected, atol=0.025)


def test_the_fade_is_estimated_once_years_follow_the_shock():
    def estimate(fade, years_after):
        data = with_excess([0.3, 0.3, *0.3 * fade ** np.arange(years_after + 1)])
        fit = bm.StructuralGP(shocks=range(2020, 2023)).fit(data, "ml")
        return float(fit.constants["shock_fade"])

    assert estimate(0.1, 0) == 0.4
    assert estimate(0.1, 4) == pytest.approx(0.1, abs=0.15)
    assert estimate(0.7, 4) == pytest.approx(0.7, abs=0.12)


def test_a_rise_that_has_stayed_is_forecast_to_stay():
    fit = bm.StructuralGP(shocks=range(2020, 2023)).fit(with_excess([0.2] * 10), "ml")
    assert excess_of(fit.forecast(10, n_paths=1).central)[-1] == pytest.approx(0.2, abs=0.05)


def test_the_intervals_allow_that_a_rise_stays_unless_told_otherwise():
    def limits(**options):
        fit = bm.recommended(**options).fit(with_excess([0.4] * 3), "ml")
        paths = excess_of(fit.forecast(6, shocks=False, seed=1).death_rates)[0, :, -1]
        return np.quantile(paths, [0.025, 0.5, 0.975])

    lower, median, upper = limits()
    assert lower < 0 < median < 0.1 < 0.3 < upper
    assert limits(shock_lasting=0)[-1] < 0.15


def test_the_pandemic_is_expected_but_the_data_set_its_size():
    calm, small = (bm.recommended().fit(with_excess([x] * 3), "ml") for x in (0.0, 0.04))
    for fit, size in ((calm, 0.0), (small, 0.04)):
        member = fit.members["adaptive"]
        shock = xr.dot(member.parameters["shock"], member.constants["beta"], dim="term")
        assert list(shock["shock_year"]) == [2020, 2021, 2022]
        assert float(shock.mean()) == pytest.approx(size, abs=0.01)


def test_a_history_that_is_mostly_pandemic_is_still_fitted():
    data = with_excess([0.1, 0.1, 0.1, 0.04]).select(years=(2019, 2023))
    # So short a series widens the default priors, which lets a little more pass for a trend.
    for adapt_priors, most in ((False, 0.04), (True, 0.05)):
        fit = bm.recommended(adapt_priors=adapt_priors).fit(data, "ml")
        assert abs(excess_of(fit.forecast(5, n_paths=1).central)[-1]) < most


def test_a_marked_run_goes_on_past_the_data_only_once_it_has_begun():
    begun = bm.recommended().fit(with_excess([0.2]), "ml").forecast(2, n_paths=1)
    assert excess_of(begun.central)[0] > 0.2 * 0.55
    before = simulate(log_rates(YEARS[:-3]), YEARS[:-3])
    ours, plain = (bm.recommended(shocks=x).fit(before, "ml") for x in ("pandemic", None))
    xr.testing.assert_equal(*(f.forecast(5, n_paths=9, seed=1).death_rates for f in (ours, plain)))


def test_a_shock_to_one_of_many_populations_leaves_the_others_alone():
    struck = log_rates(YEARS) + 0.3 * (YEARS == 2010)
    surfaces = {"a": struck, "b": log_rates(YEARS), "c": log_rates(YEARS)}
    pool = bm.combine({k: simulate(v, seed=ord(k)) for k, v in surfaces.items()})
    fit = bm.StructuralGP(shocks="auto", terms=("walk", "year"), rank=3).fit(pool, "ml")
    shock = xr.dot(fit.parameters["shock"], fit.constants["beta"], dim="term").mean("age")
    np.testing.assert_allclose(shock.squeeze(), [0.3, 0, 0], atol=0.03)


def test_deaths_of_young_adults_do_not_set_the_rates_of_old_age():
    ages = np.arange(20, 91, 2)
    born = YEARS - ages[:, None]
    epidemic = 0.6 * stats.norm.cdf(born, 1972, 6) * np.clip((62 - ages[:, None]) / 20, 0, 1)

    def error(version):
        calm, struck = (
            bm.StructuralGP(version=version)
            .fit(simulate(log_rates(YEARS, ages) + extra, ages=ages), "ml")
            .forecast(50, n_paths=1)
            .central.sel(age=80, year=2072)
            for extra in (0, epidemic)
        )
        return abs(float(np.log(struck / calm)))

    assert error(2) < 0.04 < 0.08 < error(1)


def test_a_cohort_effect_fades_as_the_cohort_ages():
    ages = np.arange(60, 100)
    scar = 0.1 * (YEARS - ages[:, None] == 1955)
    fit = bm.StructuralGP().fit(simulate(log_rates(YEARS, ages) + scar, ages=ages), "ml")
    central = np.log(fit.forecast(30, n_paths=1).central)
    for ahead in (1, 30):
        around = central.sel(year=2022 + ahead, age=67 + ahead + np.array([-1, 0, 1]))
        expected = 0.1 * np.exp(-((ahead / 45) ** 2))
        assert -np.diff(around, 2).item() / 2 == pytest.approx(expected, abs=0.01)


def test_an_unusual_trend_gives_way_to_the_usual_one():
    fit = bm.StructuralGP().fit(simulate(log_rates(YEARS, slope=0.01)), "ml")
    pace = np.log(fit.forecast(200, n_paths=1).central.sel(age=70)).diff("year")
    assert float(pace[0]) > 0.005
    assert float(pace[-1]) == pytest.approx(-0.02, abs=0.001)


def test_the_tails_of_the_trend_are_heavy():
    fit = bm.StructuralGP(rank=3).fit(simulate(log_rates(YEARS)), "ml")

    def kurtosis(fit):
        paths = fit.forecast(25, n_paths=4000, seed=1).death_rates
        return stats.kurtosis(excess_of(paths)[0, :, -1])

    assert (
        abs(kurtosis(changed(fit, trend_degrees=np.inf, level_degrees=np.inf, trend_feedback=0.0)))
        < 0.3
    )
    assert kurtosis(fit) > 0.5


@pytest.fixture(scope="module")
def converging():
    """Men are gaining on women by enough to overtake them in 20 years."""
    sexes = {"female": log_rates(YEARS, slope=-0.012), "male": log_rates(YEARS, slope=-0.027) + 0.3}
    pool = bm.combine({k: simulate(v, seed=len(k)) for k, v in sexes.items()})
    return bm.StructuralGP(rank=4).fit(pool, "ml")


def test_the_populations_of_a_pool_keep_their_order(converging):
    def gap(fit):
        forecast = fit.forecast(100, n_paths=300, seed=1)
        return [
            np.log(x).diff("population").squeeze() for x in (forecast.central, forecast.death_rates)
        ]

    central, paths = gap(converging)
    assert float(central.min()) > 0
    free_central, free_paths = gap(changed(converging, gap_persistence=1.0))
    assert float(free_central.min()) < 0
    assert float(paths.isel(year=-1).std()) < 0.6 * float(free_paths.isel(year=-1).std())


def test_coherence_takes_no_uncertainty_from_a_population(converging):
    spreads = [
        np.log(fit.forecast(60, n_paths=1500, seed=1).death_rates[..., -1]).std("draw").mean()
        for fit in (converging, changed(converging, gap_persistence=1.0))
    ]
    assert float(spreads[0] / spreads[1]) == pytest.approx(1, abs=0.08)


def test_the_oldest_ages_of_a_small_population_rise_to_a_plateau():
    male = bm.load_denmark("male").select(ages=(80, 98), years=(1998, 2012))
    deaths, exposure = (np.pad(x, [(0, 12), (0, 0)]) for x in (male.deaths, male.exposure))
    with pytest.warns(bm.DataWarning):
        data = bm.MortalityData.from_arrays(deaths, exposure, ages=range(80, 111), years=male.years)
    central = bm.StructuralGP().fit(data, "ml").forecast(100, n_paths=1).central.isel(year=-1)
    assert (central.diff("age") > 0).all()
    assert 0.5 < float(central[-1]) < 1.1


def test_the_indices_add_up_to_the_rates():
    data = bm.load_denmark("male").select(ages=(70, 79), years=(1998, 2012))
    fit = changed(
        bm.StructuralGP(shocks=[2012]).fit(data, "laplace", draws=20, seed=1), cohort_reach=np.inf
    )
    forecast, own = fit.forecast(5, seed=1), fit.parameters
    year, age = forecast.death_rates["year"], forecast.death_rates["age"]
    gamma = xr.concat([own["gamma"], forecast.indices["gamma"]], "cohort")
    total = own["alpha"] + own["slope"] * (year - 2012) + gamma.sel(cohort=year - age)
    total = total + xr.dot(forecast.indices["kappa"], fit.constants["beta"], dim="term")
    np.testing.assert_allclose(total, np.log(forecast.death_rates), atol=1e-10)


def test_the_components_explain_what_the_fit_does():
    fit = bm.StructuralGP().fit(bm.load_denmark("male").select(ages=(55, 89)), "ml")
    logs = np.log(fit.data.death_rates)
    share = 1 - (logs - np.log(fit.central)).var("year").sum() / logs.var("year").sum()
    table = bm.explanation_ratio(fit)
    assert list(table.index) == ["trend", "period", "cohort", "young cohort"]
    assert table["total"].iloc[-1] == pytest.approx(float(share))
    assert float(share) == pytest.approx(0.950, abs=0.002)
