"""How far estimates and forecasts move when the fitting period changes."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import xarray as xr

from bayesmort._support.progress import track
from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, check_integer
from bayesmort.inference.options import Method, Seed, fixed_seed
from bayesmort.models.contract.base import Model
from bayesmort.results.draws import SAMPLE_DIMS, count_draws
from bayesmort.results.fit import Fit
from bayesmort.results.projection import quiet_forecast


def robustness(
    model: Model,
    data: MortalityData,
    periods: Sequence[tuple[int, int]] | None = None,
    *,
    method: Method = "ml",
    horizon: int = 10,
    clip_cohorts: int = 0,
    seed: Seed = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit a model to several periods, and set the results side by side.

    Parameters
    ----------
    model, data
        What to fit.
    periods
        Inclusive ranges of years. The first is what the others are measured against. By default:
        all the years, their first two thirds and their last two thirds.
    horizon
        Every fit is forecast to this many years after the latest period.
    clip_cohorts
        The oldest and youngest cohorts to leave out of each period.
    method, seed, progress
        As in `Model.fit`.

    Returns
    -------
    xarray.Dataset
        Along `period`: the median of each parameter; `death_rates`, fitted and then forecast;
        `converged`; and the root mean square change in log rates against the first period, over
        the cells that both fit (`fitted_change`) and in the last year (`forecast_change`). The
        constraints centre parameters on each period, which shifts them; the rates are free of that.

    See Also
    --------
    plots.robustness : The estimates of each period.

    Examples
    --------
    >>> import bayesmort as bm
    >>> result = bm.robustness(bm.CBD(), bm.load_denmark("male").select(ages=(70, 79)))
    >>> result.sizes["period"]
    3
    """
    if not isinstance(model, Model) or not isinstance(data, MortalityData):
        raise ArgumentError(
            "robustness takes a model and data, such as bm.robustness(bm.LeeCarter(), data); got "
            f"{type(model).__name__} and {type(data).__name__}."
        )
    horizon, seed = check_integer("horizon", horizon), fixed_seed(seed)
    clip_cohorts = check_integer("clip_cohorts", clip_cohorts, minimum=0)
    spans = _default_periods(data) if periods is None else _checked(periods)
    parts = [data.select(years=span) for span in spans]
    parts = [part.clip_cohorts(clip_cohorts) if clip_cohorts else part for part in parts]
    fits = [
        model.fit(part, method, seed=seed, progress=False)
        for part in track(parts, f"Refitting {model.name}", progress)
    ]
    end = max(int(fit.data.years[-1]) for fit in fits) + horizon
    result = xr.concat([_results(fit, end, seed) for fit in fits], "period", join="outer")
    used = xr.concat([_plain(fit.data.weights) for fit in fits], "period", join="outer") > 0
    logs = xr.apply_ufunc(np.log, result["death_rates"])
    squares = (logs - logs.isel(period=0)) ** 2
    fitted = squares.where(used & used.isel(period=0))
    return result.assign(
        fitted_change=_root_mean(fitted), forecast_change=_root_mean(squares.isel(year=[-1]))
    ).assign_coords(
        period=[f"{first}-{last}" for first, last in spans],
        last_year=("period", [fit.data.years[-1] for fit in fits]),
    )


def _default_periods(data: MortalityData) -> list[tuple[int, int]]:
    firsts, lasts = data.years.tolist(), (data.years + data.year_widths - 1).tolist()
    third = max(len(firsts) // 3, 1)
    if len(firsts) <= third:
        raise ArgumentError("robustness needs data of several years; got one. Select more years.")
    return [(firsts[0], lasts[-1]), (firsts[0], lasts[-1 - third]), (firsts[third], lasts[-1])]


def _checked(periods: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    try:
        spans = [(first, last) for first, last in periods]
    except (TypeError, ValueError):
        spans = []
    whole = all(isinstance(year, Integral) for span in spans for year in span)
    if len(spans) < 2 or not whole or len(set(spans)) < len(spans):
        raise ArgumentError(
            "periods must be two or more different ranges of years, such as "
            f"[(1981, 2010), (1981, 2000)]; got {periods!r}."
        )
    return spans


def _results(fit: Fit, end: int, seed: int) -> xr.Dataset:
    # The central forecast of an "ml" fit does not come from the paths.
    n_paths = 1 if fit.method == "ml" else min(count_draws(fit), 1000)
    # Every period takes the same random numbers, so that their differences are not chance.
    rng = np.random.default_rng(seed)
    forecast = quiet_forecast(fit, end - int(fit.data.years[-1]), n_paths=n_paths, seed=rng)
    rates = xr.concat([_plain(fit.central), _plain(forecast.central)], "year")
    medians = fit.parameters.median(SAMPLE_DIMS).reset_coords(drop=True)
    return xr.merge([medians, {"death_rates": rates, "converged": fit.converged}], join="outer")


def _plain(values: xr.DataArray) -> xr.DataArray:
    return values.reset_coords(drop=True)


def _root_mean(squares: xr.DataArray) -> xr.DataArray:
    return squares.mean([dim for dim in squares.dims if dim != "period"]) ** 0.5
