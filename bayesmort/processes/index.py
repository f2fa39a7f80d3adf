"""An index of a model together with its process: labelled parameters in and out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.priors import Prior
from bayesmort.processes.base import Parameters, Process
from bayesmort.processes.graph import Builder, own_dimension

_SAMPLE_DIMS = ("chain", "draw")
_NAMES = ("drift", "mean", "sigma", "correlation", "ar", "ma", "order", "phi", "slope_sigma")
_MEAN_PRIOR = Prior("Normal", mu=0, sigma=4)


@dataclass(frozen=True, eq=False)
class IndexGraph:
    """An index in a PyMC graph, with its share of the model's `Hints`."""

    values: Any
    start: dict[str, np.ndarray]
    scales: tuple[str, ...]


@dataclass(frozen=True)
class Index:
    """A named index and the process that it follows.

    Attributes
    ----------
    name
        The variable, such as "kappa". The process's are "kappa_drift", "kappa_sigma" and so on.
    dims
        The time dimension alone, or a dimension of series and then time.
    constraints
        How many of 1, t, t^2, ... the index is orthogonal to in a graph.
    """

    name: str
    process: Process
    dims: tuple[str, ...] = ("term", "year")
    constraints: int = 1

    def estimate(self, values: ArrayLike, like: xr.Dataset | None = None) -> xr.Dataset:
        """The classical estimates of the process. NaN marks a gap in the index.

        With `like`, the parameters of an earlier fit, whatever was chosen then is kept, so the two
        results have the same variables and shapes.
        """
        index = np.atleast_2d(np.asarray(values, dtype=float))
        earlier = None
        if like is not None:
            earlier = {name: array[0] for name, array in self._read(like).items()}
        found = self.process._estimate(self._recent(index), earlier)
        variables, coords = {}, {}
        for name, array in found.items():
            labels = own_dimension(self.name, name, len(index), array.shape[-1])
            coords.update(labels)
            if name == "correlation":
                variables[f"{self.name}_{name}"] = (tuple(labels), array)
            else:
                array = array if len(self.dims) == 2 else array[0]
                variables[f"{self.name}_{name}"] = ((*self.dims[:-1], *labels), array)
        return xr.Dataset(variables, coords)

    def project(
        self,
        parameters: xr.Dataset,
        steps: int,
        rng: np.random.Generator | None,
        *,
        sampled: bool = False,
        values: ArrayLike | None = None,
    ) -> np.ndarray:
        """The next values (chain, draw, series, step); their expectation if `rng` is None.

        Parameters
        ----------
        parameters
            The index and its process's parameters. Axes that they lack, the result lacks too.
        sampled
            Whether they came from the graph of `define`.
        values
            The index, if it is not to be read from `parameters`. Classical ones may have gaps.
        """
        if values is None:
            values = parameters[self.name].transpose(..., *self.dims)
        index = np.asarray(values, dtype=float)
        n_series = index.shape[-2] if len(self.dims) == 2 else 1
        rows = index.reshape(-1, n_series, index.shape[-1])
        removed = max(self.constraints, 1) if sampled else 0
        paths = self.process._project(
            self._read(parameters), self._recent(rows), steps, rng, removed
        )
        return paths.reshape(*index.shape[:-1], steps)

    def fill(self, parameters: xr.Dataset, values: np.ndarray) -> np.ndarray:
        """Close the gaps of one classical index: by straight lines, and at its end by forecast."""
        filled = np.atleast_2d(values).copy()
        known = np.flatnonzero(np.isfinite(filled).all(axis=0))
        end, length = known[-1] + 1, filled.shape[-1]
        for series in filled:
            series[:] = np.interp(np.arange(length), known, series[known])
        if end < length:
            filled[:, end:] = self.project(parameters, length - end, None, values=values[..., :end])
        return filled.reshape(values.shape)

    def priors(self, several: bool = True) -> dict[str, Prior]:
        """The default priors by full name. `several` says whether there may be several series."""
        priors = self.process._priors(several and len(self.dims) == 2, max(self.constraints, 1))
        if priors and not self.constraints:
            priors = {"scaled_mean": _MEAN_PRIOR, **priors}
        return {f"{self.name}_{name}": prior for name, prior in priors.items()}

    def define(
        self,
        priors: Mapping[str, Prior],
        start: ArrayLike,
        unit: ArrayLike = 1.0,
        size: Any = None,
        *,
        precise: bool = False,
    ) -> IndexGraph:
        """Add the index and its process to the PyMC model in context, which must have `dims`.

        Parameters
        ----------
        priors
            The model's priors, among them those of `Index.priors`.
        start
            A rough estimate of the index, with no gaps.
        unit
            For each series, the change in the index that moves a typical log rate by 1. The priors
            named "scaled" are in this unit.
        size
            One over the unit, where that is a variable of the graph; `unit` is then its start.
        precise
            Whether the data pin down each step of the index. It changes only the sampler's speed.
        """
        import pymc as pm

        if self.process.window is not None:
            raise self.process._classical_only("A look-back window")
        index = np.atleast_2d(np.asarray(start, dtype=float))
        removed = max(self.constraints, 1)
        builder = Builder(self.name, self.dims, priors, index, unit, removed, precise)
        if size is not None:
            builder.unit = (1 / size).reshape((len(index),))
        scaled = self.process._define(builder)
        if not self.constraints:
            scaled = scaled + builder.variable("scaled_mean", builder.guess.mean(axis=1))[:, None]
        values = scaled * builder.unit[:, None]
        values = pm.Deterministic(
            self.name, values if len(self.dims) == 2 else values[0], dims=self.dims
        )
        return IndexGraph(values, builder.start, tuple(builder.scales))

    def _recent(self, index: np.ndarray) -> np.ndarray:
        """Drop what lies before the first value or outside the window."""
        known = np.flatnonzero(np.isfinite(index).reshape(-1, index.shape[-1]).any(axis=0))
        window = self.process.window
        return index[..., known[-min(window or len(known), len(known))] :] if known.size else index

    def _read(self, parameters: xr.Dataset) -> Parameters:
        """The process's parameters as arrays (draw, series, ...)."""
        found = {}
        for name in _NAMES:
            variable = parameters.variables.get(f"{self.name}_{name}")
            if variable is None:
                continue
            leading = [dim for dim in _SAMPLE_DIMS if dim in variable.dims]
            array = variable.transpose(*leading, ...).to_numpy()
            array = array.reshape(-1, *array.shape[len(leading) :])
            found[name] = array if len(self.dims) == 2 else array[:, None]
        return found
