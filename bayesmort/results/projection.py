"""From a fit to a forecast: its years, its paths, their steering and their check."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from bayesmort._support.memory import check_memory
from bayesmort._support.parallel import recorded_warnings
from bayesmort.data import limits
from bayesmort.data.pooling import strata_coordinates, with_sexes
from bayesmort.errors import (
    ForecastWarning,
    LimitError,
    check_between,
    check_choice,
    check_integer,
    warn,
    warn_of_ignored,
)
from bayesmort.inference.options import Seed
from bayesmort.results.covariates import check_covariates, covariate_names, covariates_for
from bayesmort.results.draws import SAMPLE_DIMS, count_draws, on_grid, thinned, with_paths
from bayesmort.results.empty_years import count_projected_years, empty_years_at_end
from bayesmort.results.forecast import Forecast, path_medians
from bayesmort.results.future import Future, SeededPaths
from bayesmort.results.hooks import forecast_notes, jump_off_year, projected, shock_facts
from bayesmort.results.jump_off import (
    JUMP_OFFS,
    JumpOff,
    actual_rates,
    last_used_year,
    start_from_actual,
)
from bayesmort.results.protocols import Fitted
from bayesmort.results.simulation import JumpOffRule, precision_for, simulate
from bayesmort.results.steering import Values, long_term_rates
from bayesmort.results.streams import stream_rng
from bayesmort.results.views import Steering, at_ages

CONVERGENCE_YEARS = 20
MAX_HORIZON = 1000
MAX_CONVERGENCE_YEARS = 10**9
_CLASSICAL_PATHS = 1000
_DRAWS_FOR_AN_EXCESS = 20
_FEWEST_DEFAULT_PATHS = 100
_ENOUGH_FOR_AN_INTERVAL = 500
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
    years = _future_years(fit, horizon)
    if jump_off is not None:
        check_choice("jump_off", jump_off, JUMP_OFFS)
    check_choice("shocks", shocks, (True, False))
    check_covariates(fit, covariates)
    convergence_years = check_integer("convergence_years", convergence_years)
    check_between("convergence_years", convergence_years, 1, MAX_CONVERGENCE_YEARS)
    if long_term_rate is None:
        is_stated = convergence_years != CONVERGENCE_YEARS
        warn_of_ignored("there is no long_term_rate", convergence_years=is_stated)
    cells = with_sexes(fit.data.weights, fit.data)
    rates = None if long_term_rate is None else long_term_rates(long_term_rate, cells)
    n_paths, notes = _count_paths(fit, n_paths, len(years))
    future = Future(years, stream_rng(seed, fit._stream), shocks, jump_off, covariates)
    if isinstance(seed, Integral) and fit._stream is not None:
        future = replace(future, _seeded=SeededPaths(int(seed), n_paths, range(n_paths)))

    # Before the paths, so that its working arrays are gone by then.
    fitted_central = fit.central
    drawn = with_paths(fit, n_paths)
    paths, expected, indices = _simulated(fit, drawn, future)
    start_from = jump_off or fit.model.traits.jump_off
    adjustments = shock_facts(fit)
    views: tuple[Steering, ...] = ()
    notes += forecast_notes(fit)
    if rates is not None:
        if names := covariate_names(fit):
            notes += (_STEERED_COVARIATES.format(", ".join(names)),)
        # What overflows is reported by the check, with its cause.
        with np.errstate(all="ignore"):
            central = path_medians(paths) if expected is None else expected
            # Steering is of the trend. Otherwise it would stop a shock's excess from fading.
            trend = central / _fading_excess(fit, future)
            trend, last_year = _from_last_year_with_data(fit, trend, start_from)
            steering, factors = Steering.of(
                trend, rates, last_year, convergence_years, int(years[0])
            )
            factors = factors[..., -len(years) :]
            np.multiply(paths.to_numpy(), factors, out=paths.to_numpy())
            expected = None if expected is None else expected * factors
        adjustments["Long-term rate"], views = steering.size, (steering,)
        rates = at_ages(rates, fit.data.ages) if "age" in rates.dims else rates
    return Forecast(
        death_rates=paths,
        data=fit.data,
        fitted_central=fitted_central,
        model_name=fit.model.name,
        method=fit.method,
        jump_off=start_from,
        converged=fit.converged,
        _observation=drawn._observation,
        _expected=expected,
        indices=indices,
        long_term_rate=rates,
        _adjustments=adjustments,
        _notes=notes,
        _views=views,
        _stream=fit._stream,
    )


def member_paths(
    member: Fitted, future: Future, horizon: int, n_paths: int
) -> tuple[xr.DataArray, xr.DataArray]:
    """The paths and the centre of a fit inside another model, whose `future` this is."""
    years = _future_years(member, horizon)
    _count_paths(member, n_paths, len(years))
    same_paths = future._seeded is not None and len(future._seeded.block) == n_paths
    inner = replace(
        future,
        years=years,
        # The median of a Bayesian member's paths stands for its expected path.
        rng=future.rng or np.random.default_rng(0),
        # A jump-off that the user asks for is applied once, to the whole.
        jump_off="fitted" if future.jump_off else None,
        covariates=covariates_for(member, future.covariates),
        _seeded=future._seeded if same_paths else None,
    )
    paths, expected, _ = _simulated(member, with_paths(member, n_paths), inner)
    return paths, path_medians(paths) if expected is None else expected


def reference_paths(reference: Fitted, future: Future, horizon: int, n_paths: int) -> xr.DataArray:
    """The paths that a reference's own forecast has under the user's seed."""
    seeded = future._seeded
    options: dict[str, Any] = {"shocks": future.shocks, "covariates": future.covariates}
    if seeded is None or future.rng is None:
        forecast = quiet_forecast(reference, horizon, n_paths=n_paths, seed=future.rng, **options)
        return forecast.death_rates
    # A model that was fitted to its reference's own data would else draw the same numbers again.
    future.rng.bit_generator.state = future.rng.spawn(1)[0].bit_generator.state
    key = reference, horizon
    if key not in seeded.references:
        seeded.references[key] = quiet_forecast(
            reference, horizon, n_paths=seeded.n_paths, seed=seeded.seed, **options
        ).death_rates
    paths = seeded.references[key]
    if n_paths == seeded.n_paths:
        return paths
    chain, draw = np.divmod(seeded.block, paths.sizes["draw"])
    return on_grid(
        with_paths(reference, n_paths, slice(None)),
        paths.to_numpy()[chain, draw][None],
        paths["year"].to_numpy(),
    )


def warn_of(forecast: Forecast, name: str) -> None:
    """One warning with all that the check found."""
    if forecast.warnings:
        warn(f"The forecast of {name}: " + "\n".join(forecast.warnings), ForecastWarning)


def _future_years(fit: Fitted, horizon: int) -> np.ndarray:
    """The first years of enough whole periods to cover the horizon."""
    if check_integer("horizon", horizon) > MAX_HORIZON:
        raise LimitError(
            f"A horizon of {horizon:,} years is past the limit of {MAX_HORIZON:,}. It counts the "
            f"years after the data, which end in {fit.data.years[-1]}."
        )
    step = int(fit.data.year_widths.max())
    first = fit.data.years[-1] + fit.data.year_widths[-1]
    return first + step * np.arange(math.ceil(horizon / step))


def _simulated(
    fit: Fitted, drawn: Fitted, future: Future
) -> tuple[xr.DataArray, xr.DataArray | None, dict[str, xr.DataArray]]:
    """A path for each draw of `drawn`, the expected path of an "ml" fit, and the indices."""
    start = _jump_off_rule(fit, future.jump_off or fit.model.traits.jump_off)
    # What overflows is reported by the check, with its cause.
    with np.errstate(all="ignore"):
        paths, indices = simulate(drawn, future, start)
        if fit.method != "ml":
            return paths, None, indices
        expected, _ = simulate(fit, replace(future, rng=None, _seeded=None), start)
    return paths, expected.squeeze(SAMPLE_DIMS, drop=True), indices


def _fading_excess(fit: Fitted, future: Future) -> np.ndarray:
    """The factor (..., age, year) by which past shocks raise the expected path.

    It is found by projecting with and without them, so that it holds for a member's or a
    reference's shocks too.
    """
    some_draws = thinned(fit, _DRAWS_FOR_AN_EXCESS)
    calm = replace(future, rng=None, shocks=False, _seeded=None)
    # The paths have already given any warning.
    with recorded_warnings():
        raised, _ = projected(some_draws, calm)
        trend, _ = projected(some_draws, replace(calm, _with_excess=False))
    return np.nan_to_num(path_medians(raised / trend).to_numpy(), nan=1.0)


def _from_last_year_with_data(
    fit: Fitted, trend: xr.DataArray, jump_off: str
) -> tuple[xr.DataArray, int]:
    """The trend after the last year with weight, from which steering counts, and that year."""
    # A fit saved before there were streams keeps the forecasts that it gave.
    n_empty = 0 if fit._stream is None else empty_years_at_end(fit.data)
    if not n_empty:
        return trend, int(fit.data.years[-1])
    fitted = fit.central
    if fit._excess is not None:
        fitted = fitted / np.exp(fit._excess.offset).reshape(fitted.shape)
    empty = fitted.isel(year=slice(-n_empty, None))
    if count_projected_years(fit):
        empty = empty / _fading_excess(fit._underlying, Future(fit.data.years[-n_empty:], None))
    if jump_off == "actual":
        year = last_used_year(fit.data, jump_off_year(fit))
        with recorded_warnings():
            actual = actual_rates(fit.data, fit._observation, year)
        scale = fit.model.traits.jump_off_scale
        empty = start_from_actual(empty, fit.central.isel(year=year), actual, scale)
    whole = xr.concat([empty, trend], "year", coords="minimal", compat="override")
    return whole, int(fit.data.years[-1 - n_empty])


def _count_paths(fit: Fitted, asked: int | None, n_years: int) -> tuple[int, tuple[str, ...]]:
    """The paths to draw, and a note if they are fewer than usual."""
    rows = fit.data.weights[..., 0].size
    usual = _CLASSICAL_PATHS if count_draws(fit) == 1 else count_draws(fit)
    has_strata = bool(strata_coordinates(fit.data))
    limit = limits.MAX_FORECAST_VALUES_WITH_STRATA if has_strata else limits.MAX_FORECAST_VALUES
    room = limit // (rows * n_years)
    # A fit that large needs memory of its own, so its paths take half of what they might.
    half = min(max(room // 2, _FEWEST_DEFAULT_PATHS), usual)
    count = usual if usual <= room and not has_strata else half
    count = count if asked is None else check_integer("n_paths", asked)
    shape = {"populations": len(fit.data.populations)} if fit.data.populations else {}
    shape |= {"ages": len(fit.data.ages), "years": n_years}
    limits.check_forecast_size({"paths": count, **shape}, limit)
    values = count * rows * n_years
    check_memory(
        values * precision_for(values).itemsize,
        f"A forecast of {count:,} paths",
        "Shorten the horizon or ask for fewer paths with n_paths=.",
    )
    if asked is not None or count == usual or (has_strata and count >= _ENOUGH_FOR_AN_INTERVAL):
        return count, ()
    return count, (
        f"It has {count:,} paths and not the usual {usual:,}, which would pass the limit of "
        f"{limit // (1 + has_strata):,} values. For more, give n_paths=, shorten the horizon or "
        "take fewer populations.",
    )


def _jump_off_rule(fit: Fitted, jump_off: str) -> JumpOffRule:
    """What moves the paths of some of the fit's draws to their start."""
    if jump_off != "actual":
        return lambda _, paths: paths
    year = last_used_year(fit.data, jump_off_year(fit))
    actual = actual_rates(fit.data, fit._observation, year)

    def start(drawn: Fitted, paths: xr.DataArray) -> xr.DataArray:
        if count_draws(fit) == 1:
            fitted = fit.fitted_rates.isel(year=year).squeeze(SAMPLE_DIMS, drop=True)
        else:
            fitted = drawn.fitted_rates.isel(year=year)
        scale = fit.model.traits.jump_off_scale
        return start_from_actual(paths, fitted, actual, scale).rename(paths.name)

    return start


def effects_with_future(
    fit: Fitted, n_draws: int, horizon: int, rng: np.random.Generator
) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
    """Draws of the parameters, and the future indices that go with each."""
    drawn = with_paths(fit._underlying, n_draws)
    if fit.method == "ml":
        drawn = fit.model._with_drawn_effects(drawn, rng)
    future = Future(_future_years(drawn, horizon), rng)
    return drawn.parameters, projected(drawn, future)[1]
