"""A centre and an interval in place of every draw."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import ArgumentError, ModelWarning, check_fraction, warn
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.forecast import Forecast

_STATISTICS = ("central", "mean", "lower", "upper")
_MOST_SORTED_AT_ONCE = 2**22


def summarise(result: xr.DataArray | xr.Dataset | Forecast, level: float = 0.95) -> pd.DataFrame:
    """Any result with draws as a table of centres and equal-tailed intervals.

    Parameters
    ----------
    result
        An array or a dataset over `chain` and `draw`, such as life expectancies, a life table,
        prices or excess deaths. A forecast stands for its death rates. Add up or subtract results
        before you summarise them, since intervals do not add.
    level
        The probability between the limits.

    Returns
    -------
    pandas.DataFrame
        A column for each other dimension and stratum, `variable` for a dataset, and `central` (the
        median), `mean`, `lower` and `upper`. A result with one draw or none has NaN limits. Where
        any draw is NaN all four are, with a warning. `attrs` has the level and any assumptions.

    See Also
    --------
    export : Writes the table as CSV, Excel or LaTeX.
    Forecast.to_frame : The same for rates, on any scale.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(65, 89)), "ml")
    >>> expectancy = bm.life_expectancy(fit.forecast(10, seed=1), year=[2015, 2020])
    >>> list(bm.summarise(expectancy))
    ['age', 'year', 'central', 'mean', 'lower', 'upper']
    """
    tail = (1 - check_fraction("level", level)) / 2
    if isinstance(result, Forecast):
        result = result.death_rates
    if isinstance(result, xr.Dataset) and result.data_vars:
        tables = [_table(values, tail).assign(variable=name) for name, values in result.items()]
        table = pd.concat(tables, ignore_index=True)
        labels = [name for name in table if name not in ("variable", *_STATISTICS)]
        table = table[["variable", *labels, *_STATISTICS]]
    elif isinstance(result, xr.DataArray):
        table = _table(result, tail)
    else:
        raise ArgumentError(
            "result must be a DataArray or a Dataset, such as the result of bm.life_expectancy; "
            f"got {type(result).__name__}. For a fit's parameters, use fit.summary()."
        )
    table.attrs = {"level": level} | {k: v for k, v in result.attrs.items() if k == "assumptions"}
    return table


def _table(values: xr.DataArray, tail: float) -> pd.DataFrame:
    if values.dtype.kind not in "biuf":
        raise ArgumentError(f"result must hold numbers; {values.name or 'it'} has {values.dtype}.")
    over = [dim for dim in SAMPLE_DIMS if dim in values.dims]
    cells = values.isel(dict.fromkeys(over, 0), drop=True)
    draws = values.transpose(*over, ...).to_numpy().reshape(-1, cells.size)
    # Sorting copies its input, so many cells are taken a part at a time.
    parts = np.array_split(draws, draws.size // _MOST_SORTED_AT_ONCE + 1, axis=1)
    statistics = np.hstack([_statistics(part.astype(float), tail) for part in parts])
    failures = np.hstack([np.isnan(part).sum(axis=0) for part in parts])
    if (partly := (failures > 0) & (failures < len(draws))).any():
        failed = np.isnan(draws[:, partly]).any(axis=1)
        warn(
            f"{values.name or 'The result'} is NaN on {failed.sum():,} of "
            f"{len(draws):,} draws. The others are no fair sample, so {partly.sum():,} row(s) of "
            "the summary are NaN. Choose a shorter horizon or another model.",
            ModelWarning,
        )
    return pd.DataFrame(_labels(cells) | dict(zip(_STATISTICS, statistics, strict=True)))


def _statistics(draws: np.ndarray, tail: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        lower, central, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
    if len(draws) == 1:
        central, lower, upper = draws[0], *np.full((2, draws.shape[1]), np.nan)
    return np.array([central, draws.mean(axis=0), lower, upper])


def _labels(cells: xr.DataArray) -> dict[str, np.ndarray]:
    """Each cell's coordinates, without widths that are all one year."""
    labels = {}
    single = [name for name, coord in cells.coords.items() if not coord.dims]
    for name in dict.fromkeys([*single, *cells.dims, *cells.coords]):
        is_plain = name in ("age_width", "year_width") and (cells[name] == 1).all()
        if not is_plain and name not in SAMPLE_DIMS:
            spread = cells[name].variable.set_dims(cells.sizes)
            labels[str(name)] = spread.transpose(*cells.dims).to_numpy().ravel()
    return labels
