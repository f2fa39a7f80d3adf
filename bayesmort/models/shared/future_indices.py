"""Labels for the simulated indices that a model offers as `forecast.indices`."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.future import Future


def label_future(values: np.ndarray, fitted: xr.DataArray, future: Future) -> xr.DataArray:
    """The last values (chain, draw, ..., time) of an index, labelled as the sequel of `fitted`."""
    *series, time = (str(dim) for dim in fitted.dims if dim not in SAMPLE_DIMS)
    coords = {dim: fitted[dim].to_numpy() for dim in series}
    if time == "cohort":
        born = fitted[time].to_numpy()
        coords[time] = born[-1] + (born[-1] - born[-2]) * np.arange(1, len(future.years) + 1)
    else:
        coords["year"] = future.years
    return xr.DataArray(values[..., -len(future.years) :], coords, (*SAMPLE_DIMS, *coords))
