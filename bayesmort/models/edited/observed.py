"""Which variable of an edited graph observes the deaths, and on what scale."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError
from bayesmort.inference.execution.compilation import evaluate
from bayesmort.results.observation import HALF_A_DEATH
from bayesmort.results.scales import from_scale, to_probabilities, to_scale

RATE_SCALES = ("log_m", "logit_q")


@dataclass(frozen=True, eq=False)
class Cells:
    """Deaths and exposures as flat arrays, with harmless numbers in the cells without weight."""

    deaths: np.ndarray
    exposure: np.ndarray
    weights: np.ndarray
    is_past: np.ndarray

    @classmethod
    def of(cls, data: MortalityData, n_fitted: int) -> Cells:
        """Those of a grid whose first `n_fitted` years are the data's."""
        weights = data.weights.to_numpy().ravel()
        deaths, exposure = data.death_rates.to_numpy().ravel(), np.ones(len(weights))
        if data.has_counts:
            deaths, exposure = data.deaths.to_numpy().ravel(), data.exposure.to_numpy().ravel()
        exposure = np.where(exposure > 0, exposure, 1.0)
        is_past = np.broadcast_to(np.arange(len(data.years)) < n_fitted, data.weights.shape)
        return cls(np.where(weights > 0, deaths, 0.0), exposure, weights, is_past.ravel())

    def positions_of(self, count: int) -> np.ndarray | None:
        """The cells that so many values stand for: all, the past ones, or those with weight."""
        every = np.arange(len(self.weights))
        selections = every, every[self.is_past], every[self.weights > 0]
        return next((each for each in selections if len(each) == count), None)

    @property
    def rates(self) -> np.ndarray:
        """The observed rates, with half a death where there was none."""
        return np.where(self.deaths > 0, self.deaths, HALF_A_DEATH) / self.exposure

    def on_scale(self, scale: str) -> np.ndarray:
        return self.deaths if scale == "deaths" else to_scale(self.rates, scale)


@dataclass(frozen=True, eq=False)
class ObservedDeaths:
    """A variable that observes the cells at these flat `positions` of the grid, on a `scale`."""

    name: str
    scale: str
    positions: np.ndarray
    cells: Cells

    @property
    def weights(self) -> np.ndarray:
        return self.cells.weights[self.positions]

    @property
    def log_jacobian(self) -> np.ndarray:
        """What each cell's log-density gains on the scale of deaths."""
        rates, exposure = self.cells.rates[self.positions], self.cells.exposure[self.positions]
        if self.scale == "deaths":
            return np.zeros(len(rates))
        return -np.log(exposure * (rates if self.scale == "log_m" else to_probabilities(rates)))

    def as_deaths(self, values: np.ndarray) -> np.ndarray:
        """Values (draw, position) of the variable as numbers of deaths."""
        if self.scale == "deaths":
            return values
        return self.cells.exposure[self.positions] * from_scale(values, self.scale)


def observed_values(graph: Any, name: str) -> np.ndarray:
    """What an observed variable observes."""
    return evaluate([graph.rvs_to_values[graph[name]]], {})[0]


def observers_of_deaths(graph: Any, grid: MortalityData, n_fitted: int) -> list[ObservedDeaths]:
    """Every observed variable whose values are the deaths, log m or logit q of the data."""
    cells = Cells.of(grid, n_fitted)
    return [
        observer
        for variable in graph.observed_RVs
        for observer in _readings(variable.name, graph, cells)
    ]


def _readings(name: str, graph: Any, cells: Cells) -> Iterator[ObservedDeaths]:
    values = observed_values(graph, name).ravel()
    positions = cells.positions_of(len(values))
    if positions is None:
        return
    # A cell without deaths has no log rate, and one whose count is a range has no number at all.
    compared = cells.deaths[positions] > 0
    for scale in ("deaths", *RATE_SCALES):
        errors = np.abs(values - cells.on_scale(scale)[positions])[compared]
        if (errors < 1e-6).all():
            yield ObservedDeaths(name, scale, positions, cells)
            return
        if scale == "deaths" and values.dtype.kind in "iu" and (errors < 1).all():
            raise DataError(
                f"{name} observes whole numbers, and the deaths are fractional, so they would be "
                "rounded. Round the deaths in the data, or write the density with pm.CustomDist."
            )


def the_likelihood(observers: list[ObservedDeaths], own_name: str | None) -> ObservedDeaths:
    """The one that the edit added, or else the model's own."""
    added = [observer for observer in observers if observer.name != own_name]
    if len(added) > 1:
        raise ArgumentError(
            f"{added[0].name} and {added[1].name} both observe the data, which would count them "
            "twice. Keep one of them."
        )
    if not observers:
        raise ArgumentError(
            "The edited graph does not observe the data. Keep its variable deaths, or add one "
            'that observes graph["observed_deaths"], graph["observed_log_m"] or '
            'graph["observed_logit_q"].'
        )
    return (added or observers)[0]
