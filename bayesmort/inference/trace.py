"""Any sampler's output, in one form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.errors import ArgumentError
from bayesmort.inference.compat import arviz_groups

_SAMPLES = ("chain", "draw")
_FEWEST_DRAWS = 8
# ArviZ's names for the statistics that nutpie records under its own.
_NUTPIE_NAMES = {
    "lp": "logp",
    "reached_max_treedepth": "maxdepth_reached",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
}


@dataclass(frozen=True, eq=False)
class Trace:
    """Draws (chain, draw, ...), what the sampler recorded, and the graph if the user gave it."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)
    data: Mapping[str, np.ndarray] = field(default_factory=dict)
    graph: Any = None

    @classmethod
    def of(cls, result: Any, graph: Any = None) -> Trace:
        """Read an `InferenceData`, a `DataTree` or a `Dataset` of draws."""
        groups = {"posterior": result} if isinstance(result, xr.Dataset) else arviz_groups(result)
        posterior = groups.get("posterior")
        if posterior is None or not set(_SAMPLES) <= set(posterior.dims):
            raise ArgumentError(
                "trace must be what pm.sample returns, with a group posterior, or a Dataset with "
                f"the dimensions chain and draw; got {type(result).__name__} without them."
            )
        if posterior.sizes["draw"] < _FEWEST_DRAWS:
            raise ArgumentError(
                f"The trace has {posterior.sizes['draw']} draws in a chain, and its checks need "
                f"at least {_FEWEST_DRAWS}. Sample more."
            )
        statistics = groups.get("sample_stats", xr.Dataset())
        if any(statistics.sizes.get(dim) != posterior.sizes[dim] for dim in _SAMPLES):
            statistics = xr.Dataset()
        data = {
            str(name): values.to_numpy()
            for group in ("constant_data", "observed_data")
            for name, values in groups.get(group, xr.Dataset()).data_vars.items()
        }
        # Names that end in two underscores are PyMC's transformed copies.
        draws = posterior[[name for name in posterior.data_vars if not str(name).endswith("__")]]
        statistics = with_arviz_names(_numbers(statistics, scalar=True))
        return cls(_numbers(draws).drop_attrs(), statistics, data, graph)


def with_arviz_names(statistics: xr.Dataset) -> xr.Dataset:
    """A sampler's statistics, with those of nutpie also under the names that ArviZ looks for."""
    return statistics.assign(
        {
            name: statistics[recorded]
            for name, recorded in _NUTPIE_NAMES.items()
            if recorded in statistics and name not in statistics
        }
    )


def _numbers(group: xr.Dataset, *, scalar: bool = False) -> xr.Dataset:
    """What can be saved of a group, with chains and draws numbered from 0."""
    if not group.data_vars:
        return xr.Dataset()
    kept = [
        name
        for name, values in group.data_vars.items()
        if values.dtype.kind in "biuf"
        and set(_SAMPLES) <= set(values.dims)
        and not (scalar and values.ndim > 2)
    ]
    numbers = group[kept].transpose(*_SAMPLES, ...).compute().drop_encoding()
    numbers.attrs = {k: v for k, v in group.attrs.items() if type(v) in (str, int, float)}
    return numbers.assign_coords({dim: np.arange(group.sizes[dim]) for dim in _SAMPLES})
