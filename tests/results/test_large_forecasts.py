from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.data import limits
from bayesmort.results import forecast as forecast_module
from bayesmort.results import simulation, storage


@dataclass(frozen=True, kw_only=True)
class Numbered(bm.LeeCarter):
    """Each path repeats its draw's last fitted year, so blocks can be checked exactly."""

    def _project(self, fit, future):
        last = fit.fitted_rates.to_numpy()[..., -1:]
        rates = np.broadcast_to(last, (*last.shape[:-1], len(future.years)))
        return rates, {"level": xr.DataArray(rates[:, :, 0], dims=("chain", "draw", "year"))}


@pytest.fixture(scope="module")
def fit(small_data):
    """Two chains of 23 different draws."""
    fit = Numbered().fit(small_data, "ml")
    draws = fit.parameters.squeeze(("chain", "draw"), drop=True)
    draws = draws.expand_dims(chain=[0, 1], draw=range(23))
    shifts = xr.DataArray(np.arange(46).reshape(2, 23) / 1000, dims=("chain", "draw"))
    return replace(fit, method="bootstrap", parameters=draws.assign(alpha=draws["alpha"] + shifts))


@pytest.mark.parametrize("options", [{}, {"jump_off": "actual"}, {"n_paths": 7}])
def test_blocks_keep_each_draw_in_its_place(fit, options, monkeypatch):
    whole = fit.forecast(4, long_term_rate=0.01, **options)
    limits = whole.interval()
    monkeypatch.setattr(simulation, "MOST_AT_ONCE", 10)
    monkeypatch.setattr(forecast_module, "_MOST_SORTED_AT_ONCE", 100)
    parts = fit.forecast(4, long_term_rate=0.01, **options)
    xr.testing.assert_identical(parts.death_rates, whole.death_rates)
    xr.testing.assert_identical(parts.indices["level"], whole.indices["level"])
    xr.testing.assert_identical(parts.central, whole.central)
    xr.testing.assert_identical(parts.interval(), limits)


def test_blocks_of_an_ensemble_have_the_same_distribution(small_data, monkeypatch):
    members = [bm.LeeCarter(), bm.CBD()]
    fit = bm.Ensemble(members=members).fit(small_data, "ml")
    whole = fit.forecast(10, n_paths=2000, seed=1)
    monkeypatch.setattr(simulation, "MOST_AT_ONCE", 100_000)
    parts = fit.forecast(10, n_paths=2000, seed=1)
    assert len(np.unique(parts.death_rates[..., 0, 0])) == 2000
    np.testing.assert_allclose(parts.interval(0.8), whole.interval(0.8), rtol=0.025)


def test_a_fit_in_the_first_format_keeps_its_paths_at_any_size(small_data, tmp_path, monkeypatch):
    fit = bm.APC().fit(small_data, "ml")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 1)
        fit.save(tmp_path / "old.nc")
    bm.load(tmp_path / "old.nc").save(tmp_path / "again.nc")
    expected = fit.forecast(5, seed=1).death_rates
    monkeypatch.setattr(simulation, "MOST_AT_ONCE", 100)
    assert bm.load(tmp_path / "again.nc").forecast(5, seed=1).death_rates.equals(expected)
    assert not fit.forecast(5, seed=1).death_rates.equals(expected)


def test_the_default_number_of_paths_gives_way_to_the_limit(small_data, monkeypatch):
    fit = bm.LeeCarter().fit(small_data, "ml")
    monkeypatch.setattr(limits, "MAX_FORECAST_VALUES", 30_000)
    with pytest.warns(bm.ForecastWarning, match="150 paths and not the usual 1,000"):
        forecast = fit.forecast(10, seed=1)
    assert forecast.death_rates.size == 15_000 and "150 paths" in forecast.warnings[0]
    with pytest.raises(bm.LimitError, match="1,000 paths"):
        fit.forecast(10, n_paths=1000)


def test_the_fitted_centre_of_a_large_grid_takes_fewer_draws(small_data, monkeypatch):
    fit = bm.LeeCarter(likelihood="negative_binomial").fit(small_data, "laplace", seed=1)
    monkeypatch.setattr(simulation, "MOST_AT_ONCE", 50 * small_data.weights.size)
    expected = np.median(fit.fitted_rates[0, ::5], axis=0)
    np.testing.assert_array_equal(fit.central, expected)
