"""Arrays that are computed when they are first read, as xarray reads those of a file."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


def lazy_variable(sizes: dict[Any, int], compute: Callable[[], np.ndarray]) -> xr.Variable:
    """A variable of floats with these dimensions."""
    return xr.Variable(list(sizes), indexing.LazilyIndexedArray(_OnDemand(sizes, compute)))


class _OnDemand(BackendArray):
    def __init__(self, sizes: dict[Any, int], compute: Callable[[], np.ndarray]) -> None:
        self.shape, self.dtype, self._compute = tuple(sizes.values()), np.dtype(float), compute

    @cached_property
    def _values(self) -> np.ndarray:
        return np.asarray(self._compute(), dtype=float)

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._values.__getitem__)

    def __deepcopy__(self, memo: Any) -> _OnDemand:
        # ArviZ copies whole containers, which should neither compute this nor copy the fit.
        return _OnDemand(dict(enumerate(self.shape)), self._copy)

    def _copy(self) -> np.ndarray:
        return self._values.copy()
