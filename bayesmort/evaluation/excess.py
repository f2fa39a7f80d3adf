"""Deaths beyond those that a forecast expected."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.causes import cause_labels, holds_all_deaths
from bayesmort.data.strata import listed
from bayesmort.data.usage import refuse_ranges
from bayesmort.errors import ArgumentError, DataError, DataWarning, check_choice, warn
from bayesmort.inference.options import Seed
from bayesmort.results.forecast import Forecast


def excess_deaths(
    forecast: Forecast,
    data: MortalityData,
    *,
    by: str | Sequence[str] = "year",
    seed: Seed = None,
) -> xr.Dataset:
    """Observed deaths less those that a forecast expects among the same people, for every draw.

    Each path's rates meet the observed exposures, and its deaths are simulated with their noise.
    So an interval that holds zero is an excess that the trend's doubt and chance can explain.

    Parameters
    ----------
    forecast
        From a fit that ends before the years in question.
    data
        Deaths and exposures. The years, ages and populations that the forecast has too are used.
    by
        Which of "population", "age" and "year" to keep apart. The others are added up, path by
        path; `[]` gives one total.
    seed
        Of the simulated deaths.

    Returns
    -------
    xarray.Dataset
        `observed` deaths, and by chain and draw the `expected` deaths, the `excess`, and
        `relative_excess`, the excess over the expected deaths (the P-score, as a fraction).

    See Also
    --------
    summarise : A centre and an interval in place of the draws.
    Forecast.predict_deaths : The simulated deaths of each cell.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> forecast = bm.LeeCarter().fit(data.select(years=(1974, 2002)), "ml").forecast(10, seed=1)
    >>> excess = bm.excess_deaths(forecast, data, by=[], seed=1)
    >>> bool(excess["relative_excess"].median() < 0)  # mortality fell faster than it had
    True
    """
    if not (isinstance(forecast, Forecast) and isinstance(data, MortalityData)):
        raise ArgumentError(
            "excess_deaths takes a forecast and then the MortalityData of its years; got "
            f"{type(forecast).__name__} and {type(data).__name__}."
        )
    if not (data.has_counts and forecast.data.has_counts):
        raise DataError("Excess deaths need counts, not rates alone. Read the exposures too.")
    if None not in (data.sex, forecast.data.sex) and data.sex != forecast.data.sex:
        warn(
            f"The sex of the forecast is {forecast.data.sex}, and that of the data is {data.sex}, "
            "so the excess includes the gap between the sexes.",
            DataWarning,
        )
    dims = [str(dim) for dim in forecast.fitted_central.dims]
    kept = list(by) if isinstance(by, list | tuple) else [by]
    for dim in kept:
        if isinstance(dim, str) and dim not in dims and dim in data.strata:
            raise ArgumentError(
                f"by must be among {', '.join(dims)}, and {dim!r} is a stratum. Pass "
                f'forecast.total(by="{dim}") and data.total(by="{dim}"), with by="population".'
            )
        check_choice("by", dim, dims)
    cells = _shared_cells(forecast, data)
    _warn_of_other_causes(forecast.data, data)
    compared = xr.ones_like(data.weights).sel(cells).reindex_like(data.weights, fill_value=0)
    refuse_ranges("excess_deaths", data.with_weights(compared))
    observed = data.deaths.sel(cells)
    expected = forecast.predict_deaths(data.exposure.sel(cells), seed=seed)
    if (missing := observed.isnull()).any():
        warn(f"{int(missing.sum()):,} cells lack data, and count in no total.", DataWarning)
    counted = ~missing & (data.exposure.sel(cells) > 0)
    added = [dim for dim in dims if dim not in kept]
    observed, expected = (
        deaths.where(counted, 0.0).sum(added, skipna=False).where(counted.any(added))
        for deaths in (observed, expected)
    )
    excess = -expected + observed
    relative = excess / expected.where(expected > 0)
    return xr.Dataset(
        {"observed": observed, "expected": expected, "excess": excess, "relative_excess": relative}
    )


def _warn_of_other_causes(fitted: MortalityData, data: MortalityData) -> None:
    def causes(source: MortalityData) -> str:
        if holds_all_deaths(source):
            return "all causes"
        labels = sorted(set(cause_labels(source).tolist()))
        return f"the cause {listed(labels)}" if len(labels) == 1 else f"the causes {listed(labels)}"

    # Pools that both have causes are matched cause by cause, by the populations' names.
    if not (data.populations and data.causes and fitted.causes) and causes(fitted) != causes(data):
        warn(
            f"The forecast is of {causes(fitted)}, and the data are of {causes(data)}, so the "
            "excess includes the gap between them. Select and add the causes of both alike.",
            DataWarning,
        )


def _shared_cells(forecast: Forecast, data: MortalityData) -> dict[str, np.ndarray]:
    grid = forecast.death_rates
    if bool(data.populations) != ("population" in grid.dims):
        raise ArgumentError(
            "One of the forecast and the data is a pool and the other is not. Take the same "
            "population from it with select(population=...), or add it up with total()."
        )
    cells = {}
    for dim in data.weights.dims:
        labels = grid[dim].to_numpy()
        cells[str(dim)] = labels[np.isin(labels, data.weights[dim])]
        if not cells[str(dim)].size:
            raise ArgumentError(
                f"The data have none of the forecast's {dim}s, {labels[0]} to {labels[-1]}. Fit to "
                "the years before the excess, and pass data that run past them."
            )
    return cells
