"""The process of a population's own index in a graph, where that may trend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.priors import Prior
from bayesmort.processes import ARIMA
from bayesmort.processes.base import DRIFT_PRIOR
from bayesmort.processes.graph import Builder
from bayesmort.processes.parameters import Parameters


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
