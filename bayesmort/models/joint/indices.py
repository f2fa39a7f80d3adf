"""The indices of a joint model: estimating, defining and continuing them under their names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesmort.models.joint.batch_arima import (
    Dynamics,
    correlated_shocks,
    extend,
    fill_years,
    fit_arimas,
    fit_walks,
)
from bayesmort.priors import Prior
from bayesmort.processes import ARIMA
from bayesmort.processes.autoregression import polynomials
from bayesmort.processes.base import DRIFT_PRIOR
from bayesmort.processes.graph import Builder, Coordinates, complement
from bayesmort.processes.index import Index, IndexGraph
from bayesmort.processes.parameters import Parameters
from bayesmort.results.draws import BAYESIAN_METHODS
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future


@dataclass(frozen=True)
class JointIndex:
    """Series (series, time) under one name, each with its own years of data.

    Attributes
    ----------
    kind
        "walk" is random walks with drift, whose future steps are correlated as their past ones.
        "stationary" is AR(1). "free" may trend: a chosen ARIMA, or in a graph a line plus an AR(1).
    centred
        Whether each series sums to zero in a graph.
    """

    name: str
    dims: tuple[str, str]
    kind: Literal["walk", "stationary", "free"]
    centred: bool = True

    def dynamics(self, series: np.ndarray) -> Dynamics:
        if self.kind == "walk":
            return fit_walks(series)
        return fit_arimas(series, stationary=self.kind == "stationary")

    def estimate(self, series: np.ndarray) -> dict[str, Any]:
        """The variables of a classical fit: the series, without gaps, and their dynamics."""
        dynamics = self.dynamics(series)
        variables: dict[str, Any] = {self.name: (self.dims, fill_years(series, dynamics))}
        for field, name in self._saved_names.items():
            variables[name] = (self.dims[0], getattr(dynamics, field))
        return variables

    def priors(self) -> dict[str, Prior]:
        return self._sampled.priors()

    def define(
        self,
        priors: Mapping[str, Prior],
        start: xr.Dataset,
        unit: float,
        balanced: np.ndarray | None = None,
    ) -> IndexGraph:
        """Add the series to the graph, in units that move a typical log rate by 1.

        The least-squares slopes of the series that are marked `balanced` add up to zero.
        """
        index = self._sampled
        if balanced is not None:
            index = replace(
                index, process=BalancedAutoregression(balanced=tuple(balanced.tolist()))
            )
        return index.define(priors, start[self.name].to_numpy(), unit)

    def values(self, fit: Fit, future: Future | None, used: np.ndarray) -> np.ndarray:
        """The fitted series (chain, draw, series, time), followed by any future years.

        `used` marks the times with data. A classical series is simulated from the last of them.
        """
        parameters = fit.parameters
        series = parameters[self.name].transpose(..., *self.dims).to_numpy()
        if future is None:
            return series
        steps, rng = len(future.years), future.rng
        if fit.method not in BAYESIAN_METHODS:
            before_last = np.maximum.accumulate(used[..., ::-1], axis=-1)[..., ::-1]
            series = np.where(before_last, series, np.nan)
        elif self.kind != "walk":
            ahead = self._sampled.project(parameters, steps, rng, sampled=True)
            return np.concatenate([series, ahead], axis=-1)
        saved = {field: parameters[name].to_numpy() for field, name in self._saved_names.items()}
        fixed: dict[str, Any] = {"differences": float(self.kind == "walk"), "ar": 0.0, "ma": 0.0}
        count, shocks = steps + int(used[..., ::-1].argmax(axis=-1).max()), None
        if rng is not None and self.kind == "walk":
            shocks = correlated_shocks(series, series.shape[:2], count, rng)
        elif rng is not None:
            shocks = rng.standard_normal((*series.shape[:-1], count))
        return extend(series, Dynamics(**(fixed | saved)), steps, shocks)

    @property
    def _saved_names(self) -> dict[str, str]:
        """The variable that keeps each field of `Dynamics`, where the kind does not fix it."""
        suffixes = {
            "walk": {"drift": "drift"},
            "stationary": {"drift": "mean", "ar": "ar"},
            "free": {"differences": "differences", "drift": "constant", "ar": "ar", "ma": "ma"},
        }[self.kind] | {"scale": "sigma"}
        return {field: f"{self.name}_{suffix}" for field, suffix in suffixes.items()}

    @property
    def _sampled(self) -> Index:
        process = {
            "walk": ARIMA(order=(0, 1, 0)),
            "stationary": ARIMA(order=(1, 0, 0)),
            "free": TrendingAutoregression(),
        }[self.kind]
        return Index(self.name, process, self.dims, int(self.centred))


@dataclass(frozen=True, kw_only=True)
class BalancedAutoregression(ARIMA):
    """Centred AR(1) series, less the mean slope of those that are marked `balanced`."""

    balanced: tuple[bool, ...]
    order: tuple[int, int, int] = (1, 0, 0)

    def _define(self, builder: Builder) -> Any:
        # The slope is a coordinate of its own. The others then concern one population each, so
        # the engine can sample a large pool in parts.
        level_and_slope = polynomials(builder.guess.shape[1], 2)
        slope = np.linalg.qr(level_and_slope)[0][:, 1]
        basis = np.vstack([slope, complement(level_and_slope)])
        unchanged = builder.constant("coordinates", np.eye(len(basis)))
        space = Coordinates(basis, unchanged, builder.guess @ basis.T)
        coordinates = builder.autoregressive(1, 0.0, space)
        direction = np.outer(self.balanced, np.arange(len(basis)) == 0)
        shared = builder.constant("shared_slope", direction / np.linalg.norm(direction))
        balanced = coordinates - shared * (coordinates * shared).sum()
        return balanced @ builder.constant("to_index", basis)


@dataclass(frozen=True, kw_only=True)
class TrendingAutoregression(ARIMA):
    """A line plus an AR(1). Its limits are the models that a classical fit chooses between."""

    order: tuple[int, int, int] = (1, 0, 0)

    def _priors(self, several: bool, removed: int) -> dict[str, Prior]:
        return {"scaled_drift": DRIFT_PRIOR, **super()._priors(several, removed)}

    def _define(self, builder: Builder) -> Any:
        time = np.arange(builder.guess.shape[1]) - (builder.guess.shape[1] - 1) / 2
        drift = builder.mean_step(drift=True)
        builder.guess = builder.guess - np.diff(builder.guess).mean(axis=1, keepdims=True) * time
        return super()._define(builder) + drift * builder.constant("time", time)

    def _project(
        self,
        parameters: Parameters,
        index: np.ndarray,
        steps: int,
        rng: np.random.Generator | None,
        removed: int,
    ) -> np.ndarray:
        line = parameters["drift"][..., None] * np.arange(index.shape[-1] + steps)
        around = super()._project(parameters, index - line[..., :-steps], steps, rng, removed)
        return around + line[..., -steps:]
