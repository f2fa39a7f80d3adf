"""The priors of a population's own index in a graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.priors import Prior
from bayesmort.processes import ARIMA
from bayesmort.processes.base import DRIFT_PRIOR, SIGMA_PRIOR, Parameters
from bayesmort.processes.graph import Builder


@dataclass(frozen=True, kw_only=True)
class PersistentAutoregression(ARIMA):
    """A stationary AR(1), sampled by the spread of its steps and not by its long-run spread.

    These indices are close to random walks, so the data fix the former and not the latter.
    """

    order: tuple[int, int, int] = (1, 0, 0)

    def _priors(self, several: bool, removed: int) -> dict[str, Prior]:
        persistence = Prior("TruncatedNormal", mu=0.7, sigma=0.4, lower=-1, upper=1)
        return {"autocorrelation": persistence, "scaled_sigma": SIGMA_PRIOR}

    def _define(self, builder: Builder) -> Any:
        import pytensor.tensor as pt

        from bayesmort.processes.projected import projected_autoregression

        space, length = builder.coordinates(differences=0), builder.guess.shape[1]
        sigma = builder.scale("sigma", np.diff(builder.guess).std(axis=1))
        ar = builder.variable("autocorrelation", np.full(len(builder.guess), 0.8))[:, None]
        # The log odds of the coefficient act as the scale of the index's slow swings.
        builder.scales.append(f"{builder.name}_autocorrelation_")
        builder.expose("ar", ar, builder.dimension("ar", 1))
        builder.start[f"{builder.name}_steps_"] = space.start
        steps = projected_autoregression(
            f"{builder.name}_steps_",
            pt.zeros((builder.n_series, space.to_index.shape[0])),
            sigma,
            ar,
            builder.constant("basis", space.basis),
            builder.constant("removed", np.full((1, length), length**-0.5)),
            1,
        )
        return steps @ space.to_index


@dataclass(frozen=True, kw_only=True)
class TrendingAutoregression(PersistentAutoregression):
    """A line plus an AR(1). Its limits are the models that a classical fit chooses between."""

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
