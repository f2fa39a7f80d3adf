"""An index of a model together with its process: labelled parameters in and out."""

# ruff: noqa: SLF001 - processes are public, so their hooks are underscored; only `Index` calls them.

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.errors import ArgumentError
from bayesmort.priors import Prior
from bayesmort.processes.autoregression import polynomials
from bayesmort.processes.base import Process
from bayesmort.processes.gaussian import residual_innovations
from bayesmort.processes.graph import Builder, graph_data
from bayesmort.processes.parameters import Parameters, check_declared, own_dimension
from bayesmort.processes.window import EARLIER_PRIORS, with_earlier_values

_SAMPLE_DIMS = ("chain", "draw")
_MEAN_PRIOR = Prior("Normal", mu=0, sigma=4)


@dataclass(frozen=True, eq=False)
class IndexGraph:
    """An index in a PyMC graph, with its share of the model's `Hints`."""

    values: Any
    start: dict[str, np.ndarray]
    scales: tuple[str, ...]


class BaseIndex(ABC):
    """What a model asks of an index.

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
    dims: tuple[str, ...]
    constraints: int

    @abstractmethod
    def estimate(self, values: ArrayLike, like: xr.Dataset | None = None) -> xr.Dataset:
        """The classical estimates of the process. NaN marks a gap in the index.

        With `like`, the parameters of an earlier fit, whatever was chosen then is kept, so the two
        results have the same variables and shapes.
        """

    @abstractmethod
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

    @abstractmethod
    def innovations(self, parameters: xr.Dataset, versions: np.ndarray) -> np.ndarray:
        """Standardised innovations (innovation, version) of arrays (version, *dims).

        They are linear in each array, and blind to whatever a level or a drift explains. So least
        squares on them is generalised least squares on the arrays. The first array marks the gaps.
        """

    @abstractmethod
    def priors(self, several: bool = True) -> dict[str, Prior]:
        """The default priors by full name. `several` says whether there may be several series."""

    @abstractmethod
    def unnamed(
        self,
        priors: Mapping[str, Prior],
        start: np.ndarray,
        unit: ArrayLike,
        size: Any,
        precise: bool,
    ) -> IndexGraph:
        """The work of `define`, as an expression (series, time)."""

    def define(
        self,
        priors: Mapping[str, Prior],
        start: ArrayLike,
        unit: ArrayLike = 1.0,
        size: Any = None,
        *,
        precise: bool = False,
        mean: Any = None,
        ahead: int = 0,
    ) -> IndexGraph:
        """Add the index and its process to the PyMC model in context, which must have `dims`.

        Parameters
        ----------
        priors
            The model's priors, among them those of `priors`.
        start
            A rough estimate of the index, with no gaps.
        unit
            For each series, the change in the index that moves a typical log rate by 1. The priors
            named "scaled" are in this unit.
        size
            One over the unit, where that is a variable of the graph; `unit` is then its start.
        precise
            Whether the data pin down each step of the index. It changes only the sampler's speed.
        mean
            A tensor to add to each series, for a model that has its own prior for their means.
        ahead
            Future values that follow those of `start`. The constraints hold without them.
        """
        import pymc as pm

        index = np.atleast_2d(np.asarray(start, dtype=float))
        if ahead:
            graph = self._with_future(priors, index, unit, size, precise, ahead)
        else:
            graph = self.unnamed(priors, index, unit, size, precise)
        values = graph.values if mean is None else graph.values + mean[:, None]
        values = pm.Deterministic(
            self.name, values if len(self.dims) == 2 else values[0], dims=self.dims
        )
        return IndexGraph(values, graph.start, graph.scales)

    def _with_future(
        self,
        priors: Mapping[str, Prior],
        start: np.ndarray,
        unit: ArrayLike,
        size: Any,
        precise: bool,
        ahead: int,
    ) -> IndexGraph:
        """A longer index of the same process, less the polynomial of its fitted values."""
        length, removed = start.shape[1], max(self.constraints, 1)
        line = start[:, -1:] + np.diff(start).mean(axis=1)[:, None] * np.arange(1, ahead + 1)
        longer = self.with_longer_window(ahead)
        graph = longer.unnamed(priors, np.hstack([start, line]), unit, size, precise)
        powers = polynomials(length, removed, ahead)
        constrain = np.eye(length + ahead)
        constrain[:length] -= (powers @ np.linalg.pinv(powers[:length])).T
        if not self.constraints:
            constrain += 1 / (length + ahead)  # The mean has a prior of its own, and stays.
        values = graph.values @ graph_data(f"{self.name}_constraint_", constrain)
        return replace(graph, values=values)

    @abstractmethod
    def with_longer_window(self, ahead: int) -> BaseIndex:
        """The same index, in which any look-back window takes in so many future values too."""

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

    def _values(self, parameters: xr.Dataset, values: ArrayLike | None) -> np.ndarray:
        if values is None:
            values = parameters[self.name].transpose(..., *self.dims)
        return np.asarray(values, dtype=float)


@dataclass(frozen=True)
class Index(BaseIndex):
    """A named index, of one series or several, and the process that it follows."""

    name: str
    process: Process
    dims: tuple[str, ...] = ("term", "year")
    constraints: int = 1

    def estimate(self, values: ArrayLike, like: xr.Dataset | None = None) -> xr.Dataset:
        index = np.atleast_2d(np.asarray(values, dtype=float))
        earlier = None
        if like is not None:
            earlier = {name: array[0] for name, array in self._read(like).items()}
        estimates = self.process._estimate(self._recent(index), earlier)
        variables, coords = {}, {}
        for name, array in estimates.items():
            check_declared(name, self.process._parameters)
            length = array.shape[-1] if array.ndim > 1 else 0
            labels = own_dimension(self.name, name, len(index), length)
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
        index = self._values(parameters, values)
        n_series = index.shape[-2] if len(self.dims) == 2 else 1
        rows = index.reshape(-1, n_series, index.shape[-1])
        removed = max(self.constraints, 1) if sampled else 0
        paths = self.process._project(
            self._read(parameters), self._recent(rows), steps, rng, removed
        )
        return paths.reshape(*index.shape[:-1], steps)

    def innovations(self, parameters: xr.Dataset, versions: np.ndarray) -> np.ndarray:
        versions = versions.reshape(len(versions), -1, versions.shape[-1])
        length = self._recent(versions[0]).shape[-1]
        arrays = self._read(parameters)
        arrays.pop("correlation", None)
        rows = []
        for series, columns in enumerate(versions[..., -length:].transpose(1, 2, 0)):
            series_parameters = {name: array[0, series] for name, array in arrays.items()}
            white = residual_innovations(self.process._law(series_parameters, length), columns)
            rows.append(white / max(float(series_parameters["sigma"]), 1e-15))
        return np.vstack(rows)

    def priors(self, several: bool = True) -> dict[str, Prior]:
        priors = self.process._priors(several and len(self.dims) == 2, max(self.constraints, 1))
        if priors and not self.constraints:
            priors = {"scaled_mean": _MEAN_PRIOR, **priors}
        if priors and self.process.window:
            priors = {**priors, **EARLIER_PRIORS}
        return {f"{self.name}_{name}": prior for name, prior in priors.items()}

    def unnamed(
        self,
        priors: Mapping[str, Prior],
        start: np.ndarray,
        unit: ArrayLike,
        size: Any,
        precise: bool,
    ) -> IndexGraph:
        removed, length = max(self.constraints, 1), start.shape[1]
        window = min(self.process.window or length, length)
        if window < length and window <= removed:
            raise ArgumentError(
                f"The constraints on {self.name} take up {removed} values, so a window of {window} "
                "leaves nothing to estimate from. Use a longer one."
            )

        def builder_of(name: str, values: np.ndarray, declared: tuple[str, ...]) -> Builder:
            builder = Builder(name, self.dims, priors, values, unit, removed, precise, declared)
            if size is not None:
                builder.unit = (1 / size).reshape((len(start),))
            return builder

        builder = builder_of(self.name, start[:, -window:], self.process._parameters)
        means = start.mean(axis=1) / unit
        scaled = self.process._define(builder)
        if window < length:
            earlier = builder_of(f"{self.name}_earlier", start, ("drift", "sigma"))
            scaled = with_earlier_values(earlier, scaled, window)
            builder.start |= earlier.start
            builder.scales += earlier.scales
        if not self.constraints:
            scaled = scaled + builder.variable("scaled_mean", means)[:, None]
        return IndexGraph(scaled * builder.unit[:, None], builder.start, tuple(builder.scales))

    def with_longer_window(self, ahead: int) -> Index:
        if self.process.window is None:
            return self
        return replace(self, process=self.process.replace(window=self.process.window + ahead))

    def _recent(self, index: np.ndarray) -> np.ndarray:
        """Drop what lies before the first value or outside the window."""
        known = np.flatnonzero(np.isfinite(index).reshape(-1, index.shape[-1]).any(axis=0))
        window = self.process.window
        return index[..., known[-min(window or len(known), len(known))] :] if known.size else index

    def _read(self, parameters: xr.Dataset) -> Parameters:
        """The process's parameters as arrays (draw, series, ...)."""
        arrays = {}
        for name in self.process._parameters:
            variable = parameters.variables.get(f"{self.name}_{name}")
            if variable is None:
                continue
            leading = [dim for dim in _SAMPLE_DIMS if dim in variable.dims]
            array = variable.transpose(*leading, ...).to_numpy()
            array = array.reshape(-1, *array.shape[len(leading) :])
            arrays[name] = array if len(self.dims) == 2 else array[:, None]
        return arrays
