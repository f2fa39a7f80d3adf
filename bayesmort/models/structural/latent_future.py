"""The future years of one population, in the latent graph that `edited` changes.

They are the paths of `projection`, from its own matrices. New shocks are added after sampling.
"""

# ruff: noqa: SLF001 - the projector's matrices, which only this twin of it reads.

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from bayesmort._support.roots import covariance_root
from bayesmort.models.structural.cohorts import CohortEffect
from bayesmort.models.structural.design import Covariance, Design
from bayesmort.models.structural.projection import _HIGHEST_VOLATILITY, Projector
from bayesmort.results.future import Future


@dataclass(frozen=True, eq=False)
class LatentFuture:
    """Adds variables named "future_...", none of which reaches a fitted year."""

    design: Design
    amplitudes: Mapping[str, Any]
    years: np.ndarray

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.design, {}, {}, Future(self.years, rng=None))

    @property
    def elapsed(self) -> np.ndarray:
        return self._projector._elapsed

    def cohorts(self, effect: CohortEffect) -> np.ndarray:
        """The fitted ones and the new ones."""
        return np.union1d(effect.cohorts, effect.born(self._projector._years))

    def kappa(self, slope: Any, drift: Any, pulses: Any) -> Any:
        """The period terms (term, year), from the slope and the drift by age and any pulses."""
        design, shape = self.design, self.design.shape

        def fading(persistence: float) -> np.ndarray:
            return self._projector._fading(np.ones((1, 1)), persistence)[0, 0]

        unusual_slope, drift = (slope - design.usual_slope) @ design.basis, drift @ design.basis
        total = unusual_slope[:, None] * (fading(shape.slope_persistence) - self.elapsed)
        total += drift[:, None] * fading(design.persistence)

        variance: Any = 1.0
        if "drift" in design.terms:
            parts = design.over_ages["drift"].parts.items()
            usual = sum(self.amplitudes[name] ** 2 * part[0, 0] for name, part in parts)
            variance = shape.trend_variance + shape.trend_feedback * drift[0] ** 2 / usual
        trend = _factor("trend", variance, shape.trend_degrees)
        volatility = {"slope": trend, "drift": trend}
        volatility["walk"] = _factor("level", 1.0, shape.level_degrees)
        for term, root in self._projector._roots().items():
            steps = self._normals(design.over_ages[term], "", len(self.years))
            total += volatility.get(term, 1.0) * (root @ steps).T
        return total if pulses is None else total + pulses @ self._pulse_loadings().T

    def _pulse_loadings(self) -> Any:
        excess = self.design.excess
        loadings = excess.loadings(self.years)
        if excess.lasting is not None:
            return loadings
        end = max(self.design.data.years[-1], excess.years[-1])
        faded = excess.loadings(np.minimum(self.years, end)) - loadings
        stall, share = pm.Uniform("future_stalled_fade_", shape=2)
        return loadings + (stall < self.design.shape.lasting_chance) * share * faded

    def continued(self, effect: CohortEffect, fitted: Any) -> Any:
        """A cohort effect's values for all its `cohorts`."""
        covariance, known = self._over_cohorts(effect)
        prior = self._cohort_factor(effect) * self._normals(covariance, "")
        whole = prior + sum(self._kriged(covariance, known, fitted - prior[known]))
        return pt.set_subtensor(whole[known], fitted)

    def on_cells(self, effect: CohortEffect, values: Any) -> Any:
        """What those add to the future log rates (age, year) of the effect's ages."""
        cells = np.searchsorted(self.cohorts(effect), effect.born(self._projector._years).T)
        reach = self.design.shape.cohort_reach
        if not np.isfinite(reach):
            return values[cells] * effect.loading[:, None]
        covariance, known = self._over_cohorts(effect)
        left = np.exp(-((self.elapsed / reach) ** 2))
        fresh = self._cohort_factor(effect) * self._normals(covariance, "fresh_")
        now = self._kriged(covariance, known, values[known])[0][known[effect.index[-1]]]
        total = left * values[cells] + np.sqrt(1 - left**2) * fresh[cells]
        return (total + (1 - left) * now[:, None]) * effect.loading[:, None]

    def _over_cohorts(self, effect: CohortEffect) -> tuple[Covariance, np.ndarray]:
        cohorts = self.cohorts(effect)
        return self.design.over_cohorts(effect, cohorts), np.searchsorted(cohorts, effect.cohorts)

    def _cohort_factor(self, effect: CohortEffect) -> Any:
        return _factor(effect.name, 1.0, self.design.shape.level_degrees)

    def _kriged(self, covariance: Covariance, known: np.ndarray, values: Any) -> list[Any]:
        """The mean of each part of a Gaussian process, given their sum at `known` positions."""
        kernels = list(covariance.parts.values())
        sizes = [self.amplitudes[name] ** 2 for name in covariance.parts]
        ratios, vectors = linalg.eigh(*(kernel[np.ix_(known, known)] for kernel in kernels))
        solved = values @ vectors / (sizes[0] * ratios + sum(sizes[1:]))
        pairs = zip(sizes, kernels, strict=True)
        return [size * (solved @ (vectors.T @ kernel[known])) for size, kernel in pairs]

    def _normals(self, covariance: Covariance, kind: str, *shape: int) -> Any:
        """Vectors of that covariance along a last axis."""
        return sum(
            self.amplitudes[name]
            * (
                pm.Normal(f"future_{kind}{name}_", shape=(*shape, len(part)))
                @ covariance_root(part)
            )
            for name, part in covariance.parts.items()
        )


def _factor(name: str, variance: Any, degrees: float) -> Any:
    """The factor on new Gaussian steps that makes them Student's t, up to a limit."""
    if np.isfinite(degrees):
        graph, name = pm.modelcontext(None), f"future_{name}_precision_"
        if name not in graph.named_vars:
            pm.Gamma(name, degrees / 2, degrees / 2)
        variance = variance / graph[name]
    return pt.minimum(pt.sqrt(variance), _HIGHEST_VOLATILITY)
