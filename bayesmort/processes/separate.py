"""Several series under one name, each with a process of its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.errors import ArgumentError
from bayesmort.priors import Prior
from bayesmort.processes.base import Process, check_process
from bayesmort.processes.index import BaseIndex, Index, IndexGraph


def checked_processes(option: str, value: Any, n_series: int) -> Process | tuple[Process, ...]:
    """One process for all the series, a tuple with one for each, or a refusal."""
    if not isinstance(value, tuple | list):
        check_process(option, value)
        return value
    if len(value) != n_series:
        raise ArgumentError(
            f"{option} must be one process, or one for each of the model's {n_series} {option} "
            f"terms; got {len(value)}."
        )
    for number, process in enumerate(value):
        check_process(f"{option}[{number}]", process)
    return tuple(value)


@dataclass(frozen=True)
class SeparateIndices(BaseIndex):
    """As `Index`, with independent series. Their parameters are "kappa1_drift", "kappa2_ar", ..."""

    name: str
    processes: tuple[Process, ...]
    dims: tuple[str, ...] = ("term", "year")
    constraints: int = 1

    @property
    def parts(self) -> list[Index]:
        return [
            Index(f"{self.name}{number}", process, self.dims[1:], self.constraints)
            for number, process in enumerate(self.processes, start=1)
        ]

    def estimate(self, values: ArrayLike, like: xr.Dataset | None = None) -> xr.Dataset:
        rows = zip(self.parts, np.asarray(values), strict=True)
        return xr.merge([part.estimate(row, like) for part, row in rows])

    def project(
        self,
        parameters: xr.Dataset,
        steps: int,
        rng: np.random.Generator | None,
        *,
        sampled: bool = False,
        values: ArrayLike | None = None,
    ) -> np.ndarray:
        rows = zip(self.parts, np.moveaxis(self._values(parameters, values), -2, 0), strict=True)
        paths = [
            part.project(parameters, steps, rng, sampled=sampled, values=row) for part, row in rows
        ]
        return np.stack(paths, axis=-2)

    def innovations(self, parameters: xr.Dataset, versions: np.ndarray) -> np.ndarray:
        rows = zip(self.parts, versions.swapaxes(0, 1), strict=True)
        return np.vstack([part.innovations(parameters, row) for part, row in rows])

    def priors(self, several: bool = True) -> dict[str, Prior]:
        return {name: prior for part in self.parts for name, prior in part.priors().items()}

    def with_longer_window(self, ahead: int) -> SeparateIndices:
        longer = [part.with_longer_window(ahead).process for part in self.parts]
        return replace(self, processes=tuple(longer))

    def unnamed(
        self,
        priors: Mapping[str, Prior],
        start: np.ndarray,
        unit: ArrayLike,
        size: Any,
        precise: bool,
    ) -> IndexGraph:
        import pytensor.tensor as pt

        units = np.broadcast_to(unit, len(start))
        graphs = [
            part.unnamed(priors, start[[i]], units[i], None if size is None else size[i], precise)
            for i, part in enumerate(self.parts)
        ]
        return IndexGraph(
            pt.concatenate([graph.values for graph in graphs]),
            {name: value for graph in graphs for name, value in graph.start.items()},
            tuple(name for graph in graphs for name in graph.scales),
        )
