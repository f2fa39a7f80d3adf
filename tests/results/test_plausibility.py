import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings(
    "error::bayesmort.errors.ForecastWarning", "error::RuntimeWarning"
)
DRIFTING = bm.ARIMA(order=(1, 1, 0))


@pytest.fixture(scope="module")
def men():
    return bm.load_denmark("male").select(ages=(55, 89))


@pytest.fixture(scope="module")
def sound(men):
    return bm.LeeCarter().fit(men, "ml").forecast(30, n_paths=200, seed=1)


def classical(model, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.BayesmortWarning)
        return model.fit(data, "ml", seed=1)


def warned(fit, horizon, words):
    with pytest.warns(bm.ForecastWarning, match=words) as caught:
        forecast = fit.forecast(horizon, seed=1)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert all(finding in str(caught[0].message) for finding in forecast.warnings)
    assert forecast.warnings[0] in repr(forecast)
    return forecast


def times(forecast, factor):
    return replace(
        forecast, death_rates=forecast.death_rates * factor, _expected=forecast.central * factor
    )


@pytest.mark.parametrize("model", [bm.LeeCarter(), bm.CBD(), bm.APC(), bm.recommended()], ids=repr)
@pytest.mark.parametrize("horizon", [1, 50])
def test_sound_forecasts_are_quiet(model, horizon, men):
    forecast = classical(model, men).forecast(horizon, n_paths=200, seed=1)
    assert forecast.warnings == () and "Warnings" not in repr(forecast)


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (lambda age, ahead: np.where((age == 70) & (ahead > 4), np.nan, 1), "age 70 in 2017"),
        (lambda age, ahead: np.where(age == 60, 1.2**ahead, 1), "explode: at age 60"),
        (lambda age, ahead: np.where(age < 65, 0.85**ahead, 1), "collapse: at ages 55-64"),
        (lambda age, ahead: 0.93**ahead, "Life expectancy at 65"),
        (lambda age, ahead: 1.03 ** np.maximum(ahead - 14, 0), "trend reverses: at ages 65-89"),
        (lambda age, ahead: np.where(age > 84, 0.96**ahead, 1), "fall with age"),
        (lambda age, ahead: np.where(age == 89, 0.1, 1), "fall with age.* at age 89"),
        (lambda age, ahead: np.where(age < 65, 2, 1), "starts far from the data: at ages 55-64"),
    ],
)
def test_each_kind_of_fault_is_found_and_placed(sound, factor, words):
    faulty = times(sound, factor(sound.ages[:, None], sound.years - 2012))
    assert re.search(words, "\n".join(faulty.warnings))


def test_intervals_narrower_than_the_noise_are_found(sound):
    squeezed = sound.central * (sound.death_rates / sound.central) ** 0.05
    (finding,) = replace(sound, death_rates=squeezed.transpose("chain", "draw", ...)).warnings
    assert "too narrow" in finding


def test_a_rise_that_the_user_asks_for_is_no_fault(men, sound):
    fit = classical(bm.LeeCarter(), men)
    assert fit.forecast(50, long_term_rate=-0.005, seed=1).warnings == ()
    assert sound.scale(3).warnings == ()
    assert times(sound, 0.93 ** np.arange(30)).scale(0.9).warnings


@pytest.mark.parametrize(("years_of_rise", "is_reversal"), [(6, False), (15, True)])
def test_a_fall_reverses_a_long_rise_and_not_a_brief_one(years_of_rise, is_reversal):
    ages, years = np.arange(60, 90), np.arange(2020 - years_of_rise, 2020)
    rates = np.exp(-10.5 + 0.1 * ages[:, None] + 0.02 * (years - 2019))
    data = bm.MortalityData.from_arrays(
        np.round(1e5 * rates), np.full(rates.shape, 1e5), ages=ages, years=years
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.ForecastWarning)
        rising = classical(bm.CBD(link="log"), data).forecast(40, n_paths=100, seed=1)
    falling = times(rising, np.exp(-0.04 * np.arange(1, 41)))
    assert ("trend reverses" in " ".join(falling.warnings)) == is_reversal


def test_a_pool_names_the_population_and_a_selection_has_its_own_findings():
    pool = bm.load_denmark(["female", "male"]).select(ages=(55, 89))
    forecast = classical(bm.LiLee(), pool).forecast(10, n_paths=100, seed=1)
    faulty = times(forecast, np.array([1, np.inf])[:, None, None])
    assert faulty.warnings[0].startswith("male: Some rates are infinite")
    assert faulty.select(population="female").warnings == ()


def test_members_and_backtests_do_not_repeat_the_warning():
    # A straight line in age is far too low for children.
    data = bm.load_denmark("female").select(ages=(0, 89), years=(1998, 2012))
    model = bm.CBD()
    warned(classical(bm.Ensemble(members=[model, bm.CBD(link="log")]), data), 5, "Ensemble.*far")
    result = bm.backtest(model, data, origins=2010, horizon=2, method="ml", n_paths=50)
    assert not result.fits["warnings"].str.contains("far from the data").any()


def test_overflow_is_reported_by_the_check_and_not_by_numpy(men):
    fit = classical(bm.LeeCarter(), men)
    wild = replace(
        fit, parameters=fit.parameters.assign(kappa_drift=fit.parameters["kappa_drift"] * -1e4)
    )
    forecast = warned(wild, 50, "infinite")
    assert len(forecast.to_frame(scale="logit_q")) == 35 * 50


def test_m6_on_french_women_reverses_the_trend(hmd):
    data = hmd("FRATNP", "female", (55, 89), (1970, 2016)).clip_cohorts(3)
    warned(classical(bm.M6(cohort=DRIFTING), data), 20, "trend reverses.*cohort effect")


def test_m8_on_american_men_lives_too_long(hmd):
    data = hmd("USA", "male", (55, 89), (1970, 2016)).clip_cohorts(3)
    warned(classical(bm.M8(cohort=DRIFTING), data), 20, "Life expectancy at 65")


@pytest.mark.parametrize(
    ("model", "population"),
    [
        (bm.LeeCarterSVD(), ("DNK", "male", None, (1990, 2014))),
        (bm.LeeCarterSVD(), ("BEL", "female", (60, 110), (1970, 2018))),
        (bm.Makeham(), ("ISL", "female", (20, 89), (1990, 2014))),
    ],
)
def test_sparse_ages_that_stay_sane_are_not_warned_of(hmd, model, population):
    forecast = classical(model, hmd(*population)).forecast(20, seed=1)
    expectancies = bm.life_expectancy(forecast, 65, year=forecast.years[-1])
    assert forecast.death_rates.max() < 3 and 15 < expectancies.min() < expectancies.max() < 30


@pytest.mark.parametrize(
    ("model", "years"),
    [(bm.Makeham(filter_noise=False), (1990, 2014)), (bm.RenshawHaberman(), (1970, 2016))],
)
def test_sparse_ages_that_run_wild_are_warned_of(hmd, model, years):
    warned(classical(model, hmd("ISL", "female", (20, 89), years)), 20, "explode.*few deaths")


def test_small_regions_start_at_their_level_and_a_bias_among_them_is_found():
    nation = bm.load_denmark("male").select(ages=(0, 89), years=(1983, 2012))
    deaths = np.random.default_rng(1).poisson(0.003 * nation.deaths, (20, *nation.deaths.shape))
    grid = {"exposure": 0.003 * nation.exposure.values, "ages": nation.ages, "years": nation.years}
    pool = bm.combine(
        {f"region {i}": bm.MortalityData.from_arrays(own, **grid) for i, own in enumerate(deaths)}
    )
    forecast = classical(bm.LiLee(), pool).forecast(1, n_paths=100, seed=1)
    truth = bm.life_expectancy(nation, 0, year=2012).item()
    assert bm.life_expectancy(forecast.central, 0).mean().item() == pytest.approx(truth, abs=1)
    # No region alone has the deaths to show it.
    biased = times(forecast, np.where(forecast.ages < 40, 5, 1)[:, None])
    assert "starts far from the data" in biased.warnings[-1]


def test_four_periods_give_intervals_that_are_too_narrow(men):
    periods = men.select(years=(1993, 2012)).regroup(years=5)
    warned(classical(bm.BoothMaindonaldSmith(), periods), 20, "too narrow.*only 4 periods")
