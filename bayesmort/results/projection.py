"""From a fit to a forecast: its years, its paths, their steering and their check."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import limits
from bayesmort.errors import ForecastWarning, check_choice, check_integer, warn
from bayesmort.inference.options import Seed, make_rng
from bayesmort.results.covariates import check_covariates, covariate_names
from bayesmort.results.draws import SAMPLE_DIMS, count_draws, with_paths
from bayesmort.results.forecast import Forecast, path_medians
from bayesmort.results.future import Future
from bayesmort.results.hooks import jump_off_year, observation_of
from bayesmort.results.jump_off import (
    JUMP_OFFS,
    JumpOff,
    actual_rates,
    last_used_year,
    start_from_actual,
)
from bayesmort.results.protocols import Fitted
from bayesmort.results.simulation import JumpOffRule, simulate
from bayesmort.results.steering import Values, described, long_term_rates, steering_factors

CONVERGENCE_YEARS = 20
_CLASSICAL_PATHS = 1000
_FEWEST_DEFAULT_PATHS = 100
_STEERED_COVARIATES = (
    "long_term_rate steers the whole yearly change, so it undoes later changes in {}. To lay a "
    "scenario over a steered forecast, use forecast.scale."
)


def quiet_forecast(
    fit: Fitted,
    horizon: int,
    *,
    jump_off: JumpOff | None = None,
    n_paths: int | None = None,
    shocks: bool = True,
    long_term_rate: Values | None = None,
    convergence_years: int = CONVERGENCE_YEARS,
    covariates: Mapping[str, Any] | None = None,
    seed: Seed = None,
) -> Forecast:
    """`fit.forecast` for the package's own use: it is checked only if its `warnings` are read."""
    horizon = check_integer("horizon", horizon)
    if jump_off is not None:
        check_choice("jump_off", jump_off, JUMP_OFFS)
    check_choice("shocks", shocks, (True, False))
    check_covariates(fit, covariates)
    convergence_years = check_integer("convergence_years", convergence_years)
    rates = None if long_term_rate is None else long_term_rates(long_term_rate, fit.data.weights)
    step = int(fit.data.year_widths.max())
    n_years = math.ceil(horizon / step)
    n_paths, notes = _count_paths(fit, n_paths, n_years)
    years = fit.data.years[-1] + fit.data.year_widths[-1] + step * np.arange(n_years)
    start_from = jump_off or fit.model.traits.jump_off

    # Before the paths, so that its working arrays are gone by then.
    fitted_central = fit.central
    drawn, start = with_paths(fit, n_paths), _jump_off_rule(fit, start_from)
    future = Future(years, make_rng(seed), shocks, jump_off, covariates)
    expected, adjustments = None, {}
    # What overflows is reported by the check, with its cause.
    with np.errstate(all="ignore"):
        paths, indices = simulate(drawn, future, start)
        if fit.method == "ml":
            expected = simulate(fit, replace(future, rng=None), start)[0]
            expected = expected.squeeze(SAMPLE_DIMS, drop=True)
        if rates is not None:
            central = path_medians(paths) if expected is None else expected
            if fit._excess is not None:
                # Steering is of the trend. Otherwise it would stop a shock's excess from fading.
                ones = np.ones((1, 1, *central.shape))
                calm = replace(future, rng=None)
                central = central / fit._excess.added_to_paths(ones, fit.data.years[-1], calm)[0, 0]
            if names := covariate_names(fit):
                notes += (_STEERED_COVARIATES.format(", ".join(names)),)
            factors = steering_factors(central, fit.data.years[-1], rates, convergence_years)
            np.multiply(paths.to_numpy(), factors, out=paths.to_numpy())
            expected = None if expected is None else expected * factors
            reached = fit.data.years[-1] + convergence_years
            adjustments["Long-term rate"] = f"{described(rates, '.2%')} a year, from {reached}"
    return Forecast(
        death_rates=paths,
        data=fit.data,
        fitted_central=fitted_central,
        model_name=fit.model.name,
        method=fit.method,
        jump_off=start_from,
        converged=fit.converged,
        _observation=observation_of(drawn),
        _expected=expected,
        indices=indices,
        long_term_rate=rates,
        _adjustments=adjustments,
        _notes=notes,
    )


def warn_of(forecast: Forecast, name: str) -> None:
    """One warning with all that the check found."""
    if forecast.warnings:
        warn(f"The forecast of {name}: " + "\n".join(forecast.warnings), ForecastWarning)


def _count_paths(fit: Fitted, asked: int | None, n_years: int) -> tuple[int, tuple[str, ...]]:
    """The paths to draw, and a note if they are fewer than usual."""
    rows = fit.data.weights[..., 0].size
    usual = _CLASSICAL_PATHS if count_draws(fit) == 1 else count_draws(fit)
    room = limits.MAX_FORECAST_VALUES // (rows * n_years)
    # A fit that large needs memory of its own, so its paths take half of what they might.
    count = usual if usual <= room else min(max(room // 2, _FEWEST_DEFAULT_PATHS), usual)
    count = count if asked is None else check_integer("n_paths", asked)
    limits.check_forecast_size({"paths": count, "ages": rows, "years": n_years})
    if asked is not None or count == usual:
        return count, ()
    return count, (
        f"It has {count:,} paths and not the usual {usual:,}, which would pass the limit of "
        f"{limits.MAX_FORECAST_VALUES:,} values. For more, give n_paths=, shorten the horizon or "
        "take fewer populations.",
    )


def _jump_off_rule(fit: Fitted, jump_off: str) -> JumpOffRule:
    """What moves the paths of some of the fit's draws to their start."""
    if jump_off != "actual":
        return lambda _, paths: paths
    year = last_used_year(fit.data, jump_off_year(fit))
    actual = actual_rates(fit.data, observation_of(fit), year)

    def start(drawn: Fitted, paths: xr.DataArray) -> xr.DataArray:
        if count_draws(fit) == 1:
            fitted = fit.fitted_rates.isel(year=year).squeeze(SAMPLE_DIMS, drop=True)
        else:
            fitted = drawn.fitted_rates.isel(year=year)
        scale = fit.model.traits.jump_off_scale
        return start_from_actual(paths, fitted, actual, scale).rename(paths.name)

    return start
