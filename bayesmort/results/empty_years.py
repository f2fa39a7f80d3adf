"""Years without weight at the end of the data, for a model that forecasts through them.

Such a model is fitted to the years before, and its fit notes in its constants how many it left out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.usage import used_years
from bayesmort.results.protocols import Fitted, SomeFit

_PROJECTED_YEARS = "projected_years"


def empty_years_at_end(data: MortalityData) -> int:
    """How many periods follow the last one that has weight."""
    return int(np.argmax(used_years(data)[::-1]))


def without_last_years(data: MortalityData, count: int) -> MortalityData:
    """The data less their last `count` periods."""
    return data.select(years=(None, int(data.years[-count]) - 1)) if count else data


def with_projected_years(fit: SomeFit, whole: MortalityData) -> SomeFit:
    """A fit to the years with weight as one to the `whole` data, which go on after them."""
    count = int((whole.years > fit.data.years[-1]).sum())
    return replace(
        fit,
        data=whole.select(years=(int(fit.data.years[0]), None)),
        constants=fit.constants.assign_attrs({_PROJECTED_YEARS: count}),
    )


def count_projected_years(fit: Fitted) -> int:
    """How many of the last periods of the fit's data are forecast, and not fitted."""
    return int(fit.constants.attrs.get(_PROJECTED_YEARS, 0))


def without_projected_years(fit: SomeFit) -> SomeFit:
    """The inverse of `with_projected_years`."""
    count = count_projected_years(fit)
    if not count:
        return fit
    data = without_last_years(fit.data, count)
    return replace(fit, data=data, constants=as_all_fitted(fit.constants))


def as_all_fitted(constants: xr.Dataset) -> xr.Dataset:
    """A fit's constants, saying that none of its years is left to be forecast."""
    return constants.assign_attrs({_PROJECTED_YEARS: 0})
