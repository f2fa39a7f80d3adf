"""A wrapper that should change nothing does so, whatever else is asked of the forecast."""

import functools
import itertools
import tempfile

import numpy as np
import pytest

import bayesmort as bm

LAST_YEAR, EMPTY_YEARS, END = 2009, 3, 2024
SHOCKS = {
    "calm": {},
    "shocks": {"shocks": [2008, 2009], "shock_fade": 0.8, "shock_lasting": 0.25},
}
STEERING = {}, {"long_term_rate": 0.005, "convergence_years": 6}


@functools.cache
def cells(open_group, shocks):
    """Danish men, with three more years than the models are given."""
    data = bm.load_denmark("male").select(ages=(75, None), years=(1992, LAST_YEAR + EMPTY_YEARS))
    data = data.pool_oldest(85) if open_group else data.select(ages=(75, 84))
    struck = np.isin(data.years, SHOCKS[shocks].get("shocks", ()))
    return data.with_deaths(data.deaths * np.where(struck, 1.2, 1.0))


def shorter(data):
    return data.select(years=(None, LAST_YEAR))


def unwrapped(model, data):
    return model.fit(shorter(data), "ml")


def ensemble_of_copies(model, data):
    return unwrapped(bm.Ensemble(members={"a": model, "b": model}), data)


def ratio_of_one(model, data):
    reference = unwrapped(model, data)
    return unwrapped(bm.Relative(reference=reference, drift=False), data)


def pool_of_one(model, data):
    return unwrapped(model, bm.combine({"men": data}))


def single_segment(model, data):
    return unwrapped(bm.Piecewise(breaks=(), models=model), data)


def empty_years_at_the_end(model, data):
    return model.fit(data.with_weights(data.weights.year <= LAST_YEAR), "ml")


def saved_and_loaded(model, data):
    with tempfile.TemporaryDirectory() as folder:
        unwrapped(model, data).save(f"{folder}/fit.nc")
        return bm.load(f"{folder}/fit.nc")


# With the tolerance of the central rates. A ratio is estimated, and so is only close to 1.
WRAPPERS = {
    ensemble_of_copies: 1e-8,
    ratio_of_one: 3e-3,
    pool_of_one: 1e-8,
    single_segment: 1e-8,
    empty_years_at_the_end: 1e-6,
    saved_and_loaded: 0,
}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def outcomes(fit):
    """For each request: the centre, the paths' spread, and a life expectancy past the data."""
    results = {}
    for steering, jump_off in itertools.product(STEERING, ("fitted", "actual")):
        horizon = END - int(fit.data.years[-1])
        forecast = fit.forecast(horizon, jump_off=jump_off, shocks=False, seed=1, **steering)
        if forecast.data.populations:
            forecast = forecast.select(population="men")
        scaled = forecast.scale(0.8)
        last = np.log(scaled.death_rates.sel(year=END)).mean("age")
        results[f"{jump_off} {steering}"] = (
            scaled.central.sel(year=slice(LAST_YEAR + EMPTY_YEARS + 1, END)).values,
            float(last.std()),
            float(bm.life_expectancy(scaled, 80, year=END).median()),
        )
    return results


@functools.cache
def expected_outcomes(family, open_group, shocks):
    return outcomes(unwrapped(family(**SHOCKS[shocks]), cells(open_group, shocks)))


@pytest.mark.parametrize("wrapper", WRAPPERS, ids=lambda wrapper: wrapper.__name__)
@pytest.mark.parametrize("shocks", SHOCKS)
@pytest.mark.parametrize("open_group", [False, True], ids=["closed", "open"])
# One family for each of the three ways to estimate a shock.
@pytest.mark.parametrize("family", [bm.LeeCarter, slow(bm.LeeCarterSVD), slow(bm.StructuralGP)])
def test_a_neutral_wrapper_changes_nothing(family, open_group, shocks, wrapper):
    wrapped = outcomes(wrapper(family(**SHOCKS[shocks]), cells(open_group, shocks)))
    for request, (centre, spread, expectancy) in expected_outcomes(
        family, open_group, shocks
    ).items():
        np.testing.assert_allclose(wrapped[request][0], centre, WRAPPERS[wrapper], err_msg=request)
        assert wrapped[request][1] == pytest.approx(spread, rel=0.1), request
        assert wrapped[request][2] == pytest.approx(expectancy, abs=0.06), request


@pytest.mark.slow
def test_empty_years_change_nothing_in_the_recommended_model():
    test_a_neutral_wrapper_changes_nothing(bm.recommended, True, "shocks", empty_years_at_the_end)


@pytest.mark.parametrize("family", [bm.LeeCarter, bm.LeeCarterSVD, bm.StructuralGP])
def test_steering_lets_a_shock_fade(family):
    """Long after the trend has converged, rates still fall faster than it, as the excess fades."""
    fit = unwrapped(family(**SHOCKS["shocks"]), cells(False, "shocks"))
    central = fit.forecast(5, long_term_rate=0.005, convergence_years=1, n_paths=1).central
    fall = -np.log(central).mean("age").diff("year")
    fading = np.log(1.2) * 0.75 * 0.2 * 0.8 ** np.arange(1, 5)
    np.testing.assert_allclose(fall - 0.005, fading, rtol=0.4)


@pytest.mark.filterwarnings("ignore::bayesmort.errors.BayesmortWarning")
@pytest.mark.parametrize("method", ["ml", slow("laplace")])
@pytest.mark.parametrize(
    "model",
    [bm.BoothMaindonaldSmith(), bm.HatzopoulosSagianou(), bm.Piecewise(), bm.TimeShift()],
    ids=lambda model: model.name,
)
def test_empty_years_do_not_enter_a_models_choices(model, method, tmp_path):
    sex = ["male", "female"] if model.traits.takes_pool else "male"
    data = bm.load_denmark(sex).select(ages=(65, 84))
    data = data.with_weights(data.weights.year <= LAST_YEAR)
    model.fit(data, method, seed=1).save(tmp_path / "fit.nc")
    fit, dropped = bm.load(tmp_path / "fit.nc"), model.fit(shorter(data), method, seed=1)
    forecast = fit.forecast(2, seed=1).central
    expected = dropped.forecast(2 + EMPTY_YEARS, seed=1).central.sel(year=[2013, 2014])
    np.testing.assert_allclose(forecast, expected, rtol=1e-8 if method == "ml" else 0.02)
    assert np.isfinite(fit.central).all()
    assert np.isfinite(bm.residuals(fit).sel(year=LAST_YEAR)).all()


def test_members_of_both_kinds_forecast_a_pool_from_after_its_empty_years():
    pool = bm.load_denmark(["female", "male"]).select(ages=(70, 79))
    pool = pool.with_weights(pool.weights.year <= LAST_YEAR)
    model = bm.Ensemble(members=[bm.LiLee(), bm.CBD()])
    forecast = model.fit(pool, "ml").forecast(2, seed=1).central
    expected = model.fit(shorter(pool), "ml").forecast(2 + EMPTY_YEARS, seed=1).central
    np.testing.assert_allclose(forecast, expected.sel(year=[2013, 2014]), rtol=1e-6)


@pytest.mark.parametrize("option", ["shock_fade", "shock_lasting"])
def test_a_shocks_option_without_shocks_warns(option, small_data):
    with pytest.warns(bm.BayesmortWarning, match=f"{option}= has no effect"):
        bm.LeeCarter(**{option: 0.5}).fit(small_data, "ml")


@pytest.mark.parametrize("family", [bm.LeeCarter, bm.LeeCarterSVD, bm.StructuralGP])
def test_steering_does_not_take_a_references_later_shock_for_trend(family):
    """The scheme's data end before a shock, which has passed long before the year compared."""
    calm = cells(False, "calm")
    struck = calm.with_deaths(calm.deaths * np.where(np.isin(calm.years, [2010, 2011]), 1.2, 1))
    model = family(shocks=[2010, 2011], shock_fade=0, shock_lasting=0)
    ends = []
    for nation in (calm, struck):
        fit = bm.Relative(reference=model.fit(nation, "ml"), drift=False).fit(shorter(calm), "ml")
        forecast = fit.forecast(15, long_term_rate=0.01, convergence_years=5, n_paths=1, seed=1)
        ends.append(np.log(forecast.central.sel(year=END)).mean())
    assert float(ends[1] - ends[0]) == pytest.approx(0, abs=0.01)
