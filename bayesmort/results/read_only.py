"""Arrays that a result hands out, which must not be changed behind its back."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
import xarray as xr

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def read_only(labelled: Labelled) -> Labelled:
    """A view of the same numbers that refuses a change in place. The original stays writeable."""
    if isinstance(labelled, xr.Dataset):
        views = {name: _view(labelled.variables[name].values) for name in labelled.data_vars}
        return labelled.copy(deep=False, data=views)
    return labelled.copy(deep=False, data=_view(labelled.to_numpy()))


def _view(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view
