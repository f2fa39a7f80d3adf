"""Yearly rates of mortality improvement, from the data into the forecast."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError, check_choice, check_integer
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast


def improvement_rates(
    source: MortalityData | Fit | Forecast, *, span: int = 1, observed: bool = False
) -> xr.DataArray:
    """The yearly fall in the central death rate, 1 - (m(x, t) / m(x, t - n))^(1 / n).

    A positive value is an improvement, on the scale of `long_term_rate` in `Fit.forecast`.

    Parameters
    ----------
    source
        Data, for their observed rates; a fit, for its central ones; or a forecast, for the fitted
        years and then its central forecast.
    span
        The years n that each value averages over, which quietens the noise of observed rates. With
        grouped years, enough whole periods to cover them.
    observed
        Whether the years of the data show their observed rates in place of the fitted ones. The
        forecast's years are compared with fitted rates in any case.

    Returns
    -------
    xarray.DataArray
        Rates (age, year), with `population` first for a pool, labelled by the later year t. The
        coordinate `is_forecast` marks the years after the data. A cell is NaN if either rate is
        zero or missing. `.to_pandas()` gives a table of ages by years, and `bm.export` writes it.
        `read_standard_table` takes it as an improvement scale, and applies it to m.

    See Also
    --------
    plots.improvement_rates : The same as a heat map.
    Fit.forecast : Steers these rates to a long-term one.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> rates = bm.improvement_rates(fit.forecast(30, long_term_rate=0.015, seed=1))
    >>> rates.sel(age=70, year=[2013, 2022, 2042]).values.round(3).tolist()
    [0.018, 0.017, 0.015]
    """
    span = check_integer("span", span)
    check_choice("observed", observed, (True, False))
    if isinstance(source, MortalityData):
        data, rates = source, source.death_rates
    elif isinstance(source, Fit):
        data, rates = source.data, source.central
    elif isinstance(source, Forecast):
        data, rates = source.data, xr.concat([source.fitted_central, source.central], "year")
    else:
        raise ArgumentError(
            f"source must be a MortalityData, a fit or a forecast; got {type(source).__name__}."
        )
    lag = -(-span // int(data.year_widths.max()))
    if rates.sizes["year"] <= lag:
        raise DataError(
            f"Improvement over {span} year(s) needs {lag + 1} periods, and there are "
            f"{rates.sizes['year']}. Take more years, or a shorter span."
        )
    falls = _yearly_falls(rates, lag)
    is_forecast = falls["year"].to_numpy() > data.years[-1]
    if observed:
        crude = _yearly_falls(data.death_rates, lag).reindex_like(falls)
        falls = falls.copy(data=np.where(is_forecast, falls, crude))
    falls = falls.assign_coords(is_forecast=("year", is_forecast)).rename("improvement_rate")
    return falls.assign_attrs(sex=data.sex) if data.sex else falls


def _yearly_falls(rates: xr.DataArray, lag: int) -> xr.DataArray:
    values = rates.to_numpy()
    logs = np.log(np.where((values > 0) & np.isfinite(values), values, np.nan))
    middles = rates["year"].to_numpy() + rates["year_width"].to_numpy() / 2
    changes = (logs[..., lag:] - logs[..., :-lag]) / (middles[lag:] - middles[:-lag])
    return rates.isel(year=slice(lag, None)).copy(data=-np.expm1(changes)).drop_attrs()
