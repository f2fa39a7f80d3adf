"""A fit's effects, past and projected."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort.errors import check_choice, check_integer
from bayesmort.inference.options import Seed, make_rng
from bayesmort.plots.estimates import (
    Fits,
    draw_parameters,
    parameter_table,
    with_parameters,
    years_held_ahead,
)
from bayesmort.plots.style import GREY, AxesLike, named, with_numbers
from bayesmort.results.draws import count_draws
from bayesmort.results.fit import Fit
from bayesmort.results.projection import effects_with_future

_DRAWS = 2000
_HORIZON = 10


def _effect_numbers(
    fits: Fits,
    variables: str | Sequence[str] | None = None,
    *,
    horizon: int | None = None,
    level: float = 0.95,
    detrend: bool = False,
    seed: Seed = None,
) -> pd.DataFrame:
    if horizon is not None:
        check_integer("horizon", horizon)
    check_choice("detrend", detrend, (True, False))
    rng = make_rng(seed)
    effects: dict[str, dict[str, xr.DataArray]] = {}
    starts: dict[tuple[str, str], float] = {}
    for name, fit in with_parameters(named(fits, Fit, "fits")):
        n_draws = _DRAWS if fit.method == "ml" else min(count_draws(fit), _DRAWS)
        ahead = horizon or min(years_held_ahead(fit) or _HORIZON, _HORIZON)
        past, future = effects_with_future(fit, n_draws, ahead, rng)
        effects[name] = {}
        for key, values in past.items():
            values, starts[name, str(key)] = _joined(values, future.get(str(key)))
            if detrend and "cohort" in values.dims:
                values = _without_line(values, starts[name, str(key)])
            effects[name][str(key)] = values
    table = parameter_table(effects, variables, level)
    keys = zip(table["name"], table["parameter"].str.partition("[")[0], strict=True)
    return table.assign(projected=table["position"].astype(float) >= [starts[key] for key in keys])


def _joined(past: xr.DataArray, future: xr.DataArray | None) -> tuple[xr.DataArray, float]:
    """An effect with its future values, and the year or cohort at which those start."""
    past = past.reset_coords(drop=True)
    if future is None or not future.size:
        return past, np.inf
    time, future = future.dims[-1], future.reset_coords(drop=True)
    start = float(future[time].min())
    known = past.sel({time: past[time] < start})
    return xr.concat([known, future], time, join="exact"), start


def _without_line(effect: xr.DataArray, start: float) -> xr.DataArray:
    """Each draw less its least-squares line over the cohorts born before `start`."""
    born = effect["cohort"]
    past, centred = effect.sel(cohort=born < start), born - born[born < start].mean()
    slope = xr.dot(past, centred, dim="cohort") / (centred[born < start] ** 2).sum()
    return (effect - past.mean("cohort") - slope * centred).rename(effect.name)


@with_numbers(_effect_numbers)
def effects(
    fits: Fits,
    variables: str | Sequence[str] | None = None,
    *,
    horizon: int | None = None,
    level: float = 0.95,
    detrend: bool = False,
    seed: Seed = None,
    ax: AxesLike = None,
) -> Figure:
    """Effects by age, year and cohort with their intervals, continued into the future.

    For `MixedEffectsGP` it is Lam and Wang's Figure 4.2. By "ml", the Gaussian processes have the
    interval of each effect given the estimated hyperparameters. Other classical fits have an
    interval in the future alone.

    Parameters
    ----------
    fits
        One fit, or a list or dict of them to overlay. An ensemble stands for its members.
    variables
        Names in `fit.parameters`: by default, those that `parameters` draws.
    horizon
        The years ahead: by default ten, or fewer if an edited model holds no more. A dotted line
        marks where the projection starts.
    level
        Of the intervals.
    detrend
        Whether to take from each draw of a cohort effect its line over the fitted cohorts. Effects
        by age and year can stand in for that level and slope, so the data cannot identify them, and
        their doubt hides the rest.
    seed
        An integer or a NumPy generator, which makes the draws repeatable.
    ax
        Axes to draw on, one for each panel.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    parameters : The fitted values alone.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.MixedEffectsGP().fit(bm.load_denmark("male").select(ages=(70, 79)), "ml")
    >>> figure = bm.plots.effects(fit, "gamma", horizon=10, detrend=True, seed=1)
    """
    table = _effect_numbers(
        fits, variables, horizon=horizon, level=level, detrend=detrend, seed=seed
    )
    figure, axes = draw_parameters(table, ax)
    for panel, ((_, axis), rows) in zip(
        axes, table.groupby(["parameter", "axis"], sort=False), strict=True
    ):
        for start in set(rows[rows["projected"]].groupby("name")["position"].min()):
            panel.axvline(start - 0.5, color=GREY, linewidth=1, linestyle=":")
        if detrend and axis == "cohort":
            panel.set_ylabel(f"{panel.get_ylabel()}, less its line")
    return figure
