"""The one-year value at risk of Solvency II."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort._support.parallel import recorded_warnings, run_tasks, worth_workers
from bayesmort._support.progress import track
from bayesmort.actuarial.closure import HIGHEST_AGE
from bayesmort.actuarial.one_year.proxy import Proxy, summaries
from bayesmort.actuarial.one_year.scenarios import NextYear
from bayesmort.actuarial.risk import paths_needed
from bayesmort.errors import (
    ArgumentError,
    ConvergenceWarning,
    FitError,
    LimitError,
    ModelWarning,
    check_choice,
    check_fraction,
    check_integer,
    warn,
)
from bayesmort.inference.options import Seed, fixed_seed, make_rng
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.projection import quiet_forecast, warn_of
from bayesmort.results.simulation import MOST_AT_ONCE

Value = Callable[[Forecast], xr.DataArray]

_PATHS, _REFITS, _PATHS_TO_CHECK = 20_000, 200, 200
_FEWEST_SCENARIOS = 30
_MOST_SCENARIOS = 1_000_000
_PATHS_AT_ONCE = 4000
_RESAMPLES = 40
_TOLERATED_ERROR = 0.1


def one_year_value_at_risk(
    fit: Fit,
    value: Value,
    level: float = 0.995,
    *,
    above_mean: bool = False,
    horizon: int | None = None,
    exposure: Any = None,
    n_scenarios: int | None = None,
    seed: Seed = None,
    cores: int | None = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """The value that a liability's best estimate stays below after one more year of deaths.

    Each scenario simulates next year's deaths D, updates the fit with them, and values again, as
    at today. For a fit with draws the updated value is E[V | D], which a regression of the paths'
    values V on their deaths gives without refitting. An "ml" fit is refitted, and valued on its
    central forecast; the same regression then carries those values to 20,000 scenarios. The
    reference of a `Relative` gets its next year too.

    Parameters
    ----------
    fit
        Of any model, to deaths and exposures by single years.
    value
        A function from a forecast to the liability on each of its paths, such as
        `lambda forecast: bm.annuity(forecast, 65, interest=0.03)`.
    level, above_mean
        As in `value_at_risk`. Above the mean, the result is the capital to hold.
    horizon
        Of the forecasts that `value` gets. By default it takes the youngest age to 120.
    exposure
        Next year's, as `Forecast.predict_deaths` takes it. By default the last year's. For a fit
        by amounts it is in equivalent lives, as `fit.data.exposure` is.
    n_scenarios
        The scenarios that are valued: by default 20,000 paths, or 200 refits.
    seed
        Repeats the result.
    cores, progress
        For the refits, as in `bootstrap`.

    Returns
    -------
    xarray.DataArray
        One number, with the attributes `best_estimate` and `monte_carlo_error`.

    See Also
    --------
    value_at_risk : The quantile over the whole run-off.
    value_members : Its `expected_liability` serves as the value.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.CBD().fit(bm.load_denmark("male").select(ages=(65, 84)), "ml")
    >>> capital = bm.one_year_value_at_risk(
    ...     fit,
    ...     lambda forecast: bm.annuity(forecast, 65, interest=0.03, term=20),
    ...     above_mean=True,
    ...     horizon=20,
    ...     n_scenarios=30,
    ...     seed=1,
    ... )
    >>> round(float(capital), 1)
    0.2
    """
    if not isinstance(fit, Fit) or not callable(value):
        raise ArgumentError(
            "Pass a fit, and a function that values a forecast, such as lambda forecast: "
            f"bm.annuity(forecast, 65, interest=0.03); got {type(fit).__name__} and "
            f"{type(value).__name__}."
        )
    level, rng = check_fraction("level", level), make_rng(seed)
    check_choice("above_mean", above_mean, (True, False))
    next_year = NextYear.after(fit, exposure)
    refits = any(each.method == "ml" for each in next_year.fits)
    if horizon is None:
        horizon = max(HIGHEST_AGE, int(fit.data.ages[-1]) + 1) - int(fit.data.ages[0]) + 1
    horizon = check_integer("horizon", horizon, minimum=2)
    count = (_REFITS if refits else _PATHS) if n_scenarios is None else n_scenarios
    count = check_integer("n_scenarios", count, minimum=_FEWEST_SCENARIOS)
    if count > _MOST_SCENARIOS:
        raise LimitError(
            f"n_scenarios={count:,} is past the limit of {_MOST_SCENARIOS:,}. The result states "
            "its Monte Carlo error, which is small long before that."
        )

    # Today's forecast shows any warning once, and any fault in `value` before the long work.
    today = quiet_forecast(fit, horizon, n_paths=_PATHS_TO_CHECK, seed=fixed_seed(rng))
    warn_of(today, fit.model.name)
    _values(value, today)
    n_simulated = max(_PATHS, paths_needed(level), count * refits)
    expected, deaths, _ = _simulate(next_year, None, 1, n_simulated, rng)
    if refits:
        values = _by_refits(next_year, value, horizon, deaths[:count], cores, progress)
    else:
        *valued, values = _simulate(next_year, value, horizon, count, rng)
        expected, deaths = (
            np.vstack(pair) for pair in zip(valued, (expected, deaths), strict=True)
        )
    scores = summaries(expected, deaths, len(values))

    def estimate(fitted: np.ndarray, scenarios: np.ndarray) -> tuple[float, float]:
        proxy = Proxy.fit(scores[fitted], values[fitted])
        updated = proxy(scores[scenarios])
        if refits:
            # A refit's value is exact, so what the regression misses is risk and not noise.
            updated = updated + rng.choice(proxy.residuals, len(updated))
        return float(updated.mean()), float(np.quantile(updated, level) - updated.mean())

    sizes = len(values), len(scores)
    mean, capital = estimate(*map(np.arange, sizes))
    again = np.array(
        [estimate(*(rng.integers(n, size=n) for n in sizes)) for _ in range(_RESAMPLES)]
    )
    if (error := float(again[:, 1].std(ddof=1))) > _TOLERATED_ERROR * abs(capital) + 1e-9 * abs(
        mean
    ):
        warn(
            f"The capital of {capital:.3g} has a Monte Carlo error of {error:.2g}. Raise "
            f"n_scenarios from {count:,}.",
            ModelWarning,
        )
    if not above_mean:
        error = float(again.sum(axis=1).std(ddof=1))
    return xr.DataArray(
        capital if above_mean else mean + capital,
        name="one_year_value_at_risk",
        attrs={"best_estimate": mean, "monte_carlo_error": error},
    )


def _simulate(
    next_year: NextYear, value: Value | None, horizon: int, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Expected and simulated deaths (scenario, cell), and the value on each scenario's path."""
    rates = next_year.cells[0]["weights"].size * horizon
    # A larger forecast is drawn in blocks, and then no longer on the paths of its reference's.
    n_batches = math.ceil(count / np.clip(MOST_AT_ONCE // rates, 1, _PATHS_AT_ONCE))
    batches = []
    with recorded_warnings():
        for scenarios in np.array_split(np.arange(count), n_batches):
            forecast, expected, deaths = next_year.simulate(horizon, len(scenarios), rng)
            values = np.empty(0) if value is None else _values(value, forecast)
            batches.append((expected, deaths, values))
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def _by_refits(
    next_year: NextYear,
    value: Value,
    horizon: int,
    deaths: np.ndarray,
    cores: int | None,
    progress: bool | None,
) -> np.ndarray:
    fit, count = next_year.fits[0], len(deaths)
    tasks = ((next_year, horizon, row) for row in deaths)
    values = np.empty(count)
    problems: list[str] = []
    # Each scenario builds new data, fits them from the start and forecasts.
    long_job = worth_workers(5 * count, fit.data.weights.size)
    running = run_tasks(_updated_rates, tasks, count, cores=cores, long_job=long_job)
    with closing(running), recorded_warnings():
        today = quiet_forecast(fit, horizon, n_paths=1, seed=0)
        for position, (rates, refit_problems) in track(
            running, f"Refitting {fit.model.name}", progress, count
        ):
            path = today.death_rates.copy(data=rates[None, None])
            (values[position],) = _values(value, replace(today, death_rates=path, _expected=None))
            problems += refit_problems[:1]
    if problems:
        warn(
            f"{len(problems)} of {count} refits did not converge, so the value at risk may be "
            f"wrong. The first: {problems[0]}",
            ConvergenceWarning,
        )
    return values


def _updated_rates(task: tuple[NextYear, int, np.ndarray]) -> tuple[np.ndarray, tuple[str, ...]]:
    """The central rates from next year on, once its deaths are known, and the refit's problems."""
    next_year, horizon, deaths = task
    with recorded_warnings():
        fit = next_year.refitted(deaths)
        ahead = quiet_forecast(fit, horizon - 1, n_paths=1, seed=0).central
    rates = np.concatenate([fit.central.isel(year=[-1]), ahead], axis=-1)
    return rates, fit.diagnostics.problems


def _values(value: Value, forecast: Forecast) -> np.ndarray:
    values, sizes = value(forecast), forecast.death_rates.sizes
    wanted = {dim: sizes[dim] for dim in SAMPLE_DIMS}
    if not isinstance(values, xr.DataArray) or dict(values.sizes) != wanted:
        got = dict(values.sizes) if isinstance(values, xr.DataArray) else type(values).__name__
        raise ArgumentError(
            "value must return a DataArray with one number for each chain and draw, such as a sum "
            f"of prices or a valuation's expected_liability; got {got}."
        )
    numbers = values.transpose(*SAMPLE_DIMS).to_numpy().ravel()
    if missing := int((~np.isfinite(numbers)).sum()):
        raise FitError(
            f"{missing:,} of {len(numbers):,} paths have no finite value, and the others are no "
            "fair sample. Check the forecast, or choose another model."
        )
    return numbers
