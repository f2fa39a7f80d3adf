"""Results that cannot be changed, and fits and forecasts that say what is doubtful."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import bayesmort as bm


@pytest.fixture(scope="module")
def fit(small_data):
    return bm.LeeCarter().fit(small_data, "ml")


def test_no_array_of_a_result_can_be_changed_in_place(fit):
    forecast = fit.forecast(5, n_paths=10, long_term_rate=0.01, seed=1)
    arrays = [fit.central, fit.fitted_rates, fit.pointwise_log_likelihood, fit.parameters["kappa"]]
    for each in (forecast, forecast.scale(0.9)):
        arrays += [each.death_rates, each.central, each.fitted_central, each.indices["kappa"]]
    for array in arrays:
        before = array.copy()
        with pytest.raises(ValueError, match="read-only"):
            array *= 0.8
        np.testing.assert_array_equal(array, before)
        before *= 0.8  # A copy is the user's own.


@pytest.mark.parametrize("horizon", [20_000, 10**400])
def test_an_absurd_horizon_is_refused(fit, horizon):
    with pytest.raises(bm.LimitError, match="years after the data"):
        fit.forecast(horizon, n_paths=1)


@pytest.mark.parametrize("wrap", [bm.Relative, lambda reference: bm.Ensemble()])
def test_deaths_weighted_by_amounts_get_a_warning_and_lives_do_not(fit, small_data, wrap):
    rng, exposure = np.random.default_rng(1), small_data.exposure.values / 100
    grid = {"ages": small_data.ages, "years": small_data.years}
    lives = rng.poisson(exposure * fit.central.values)
    amounts = np.vectorize(lambda count: rng.lognormal(9, 1, count).sum())(lives)
    model = wrap(reference=fit)
    model.fit(bm.MortalityData.from_arrays(lives, exposure, **grid), "ml")
    with pytest.warns(bm.ModelWarning, match="weighted by amounts"):
        model.fit(bm.MortalityData.from_arrays(amounts, exposure * np.exp(9.5), **grid), "ml")


def test_a_model_that_misfits_a_large_nation_is_not_taken_for_amounts(hmd):
    fit = bm.CBD().fit(hmd("USA", "male", (55, 89), (1970, 2019)), "ml")
    assert fit.deviance / fit.n_cells > 50
    assert not fit.diagnostics.notes


@pytest.mark.parametrize(
    "model",
    [
        bm.LeeCarter(shocks="pandemic"),
        bm.LeeCarterSVD(shocks="pandemic"),
        bm.Ensemble(members=[bm.LeeCarter(shocks="pandemic")]),
        bm.recommended(),
    ],
    ids=lambda model: model.name,
)
def test_marked_years_are_printed_and_a_late_one_gets_a_warning(small_data, model):
    years = small_data.years + 11
    deaths = small_data.deaths.values * np.where(years >= 2020, 1.25, 1)
    data = bm.MortalityData.from_arrays(
        deaths, small_data.exposure.values, ages=small_data.ages, years=years
    )
    with pytest.warns(bm.ModelWarning, match=r"2023 does not move.*shocks=\[2020, 2021, 2022\]"):
        fit = model.fit(data, "ml")
    for result in (fit, fit.forecast(3, n_paths=10, seed=1)):
        (line,) = [line for line in str(result).splitlines() if "Shock years" in line]
        assert line.endswith("2020, 2021, 2022, 2023")
    model.fit(data.select(years=(2004, 2022)), "ml")


def test_years_that_the_user_marks_get_no_warning(small_data):
    years = small_data.years + 11
    cells = small_data.deaths.values, small_data.exposure.values
    data = bm.MortalityData.from_arrays(*cells, ages=small_data.ages, years=years)
    assert not bm.LeeCarter(shocks=np.arange(2020, 2024)).fit(data, "ml").diagnostics.notes


def test_a_saved_file_that_lacks_a_parameter_is_refused(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "a") as file:
        del file["posterior/kappa_drift"]
    with pytest.raises(bm.FileError, match="lacks the parameter 'kappa_drift'"):
        bm.load(tmp_path / "fit.nc")


def test_a_fit_without_a_parameter_names_it(fit):
    """Files of formats 1 and 2 do not list their parameters, so they load as such a fit."""
    damaged = replace(fit, parameters=fit.parameters.drop_vars("beta"))
    with pytest.raises(bm.FitError, match="lacks the parameter 'beta'"):
        damaged.forecast(2)


def test_refusals_name_a_model_that_takes_the_data(small_data):
    grid = {"ages": small_data.ages, "years": small_data.years}
    rates = bm.MortalityData.from_rates(small_data.death_rates.values, **grid)
    with pytest.raises(bm.DataError, match="LeeCarterSVD"):
        bm.LeeCarter().fit(rates, "ml")
    assert bm.LeeCarterSVD().fit(rates, "ml").converged
    grouped = bm.load_denmark("male").select(ages=(60, 84), years=(1998, 2012)).regroup(ages=5)
    with pytest.raises(bm.DataError, match="StructuralGP"):
        bm.APC().fit(grouped, "ml")
    assert bm.StructuralGP().fit(grouped, "ml").converged


def test_recommended_is_not_told_to_try_itself(fit):
    forecast = fit.forecast(20, seed=1)
    narrow = forecast.central * (forecast.death_rates / forecast.central) ** 0.01
    for name, advises_it in (("LeeCarter", True), ("Recommended", False)):
        paths = narrow.transpose(*forecast.death_rates.dims)
        (text,) = replace(forecast, death_rates=paths, model_name=name).warnings
        assert "too narrow" in text
        assert ("bm.recommended()" in text) == advises_it


@pytest.mark.parametrize("option", ["n_paths", "convergence_years", "long_term_rate"])
def test_a_huge_number_in_a_forecast_is_refused(fit, option):
    with pytest.raises(bm.BayesmortError):
        fit.forecast(5, **{"long_term_rate": 0.01, option: 10**400})


@pytest.mark.parametrize("option", ["shocks", "shock_fade"])
def test_a_huge_number_in_a_model_is_refused(small_data, option):
    with pytest.raises(bm.ArgumentError):
        bm.LeeCarter(**{option: 10**400}).fit(small_data, "ml")
