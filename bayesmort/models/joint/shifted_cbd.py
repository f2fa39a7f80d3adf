"""A shared level and each population's own slope in age: the structure of CBD-ts and M6-ts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.inference.hints import Hints
from bayesmort.models.contract.base import Estimate
from bayesmort.models.joint.base import Structure, joined_hints
from bayesmort.models.joint.cbd_newton import fit_shifted_cbd, logits
from bayesmort.models.joint.indices import JointIndex
from bayesmort.models.joint.timeline import Timeline, by_population
from bayesmort.models.shared.components import cohort_positions
from bayesmort.models.shared.counts import weighted_counts
from bayesmort.models.shared.gaps import years_with_data
from bayesmort.priors import Prior
from bayesmort.processes.graph import graph_data
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

SLOPE = JointIndex("slope", ("population", "year"), "walk", centred=False)
COHORT = JointIndex("gamma", ("population", "cohort"), "stationary", centred=False)


def shifted_cbd_priors(*, cohorts: bool) -> dict[str, Prior]:
    priors = JointIndex("kappa", ("term", "year"), "walk", centred=False).priors() | SLOPE.priors()
    priors["kappa_scaled_mean"] = Prior("Normal", mu=-3.5, sigma=1)
    priors["slope_scaled_mean"] = Prior("Normal", mu=0.8, sigma=0.5)
    if cohorts:
        # Only this prior parts the mean of the two cohort effects from the level of kappa.
        priors |= COHORT.priors() | {"gamma_scaled_mean": Prior("Normal", mu=0, sigma=0.3)}
    return priors


def centred_ages(data: MortalityData) -> np.ndarray:
    return data.ages - data.ages.mean()


@dataclass(frozen=True)
class ShiftedCBD(Structure):
    timeline: Timeline
    cohorts: bool

    least_squares = False

    @property
    def _common(self) -> JointIndex:
        return JointIndex("kappa", ("term", self.timeline.dim), "walk", centred=False)

    def estimate(self, data: MortalityData) -> Estimate:
        maximum = fit_shifted_cbd(
            *weighted_counts(data), centred_ages(data), self.timeline.offsets, cohorts=self.cohorts
        )
        variables = self._common.estimate(maximum.kappa[None]) | SLOPE.estimate(maximum.slope)
        coords = {**self.timeline.coords(data), "term": [1]}
        if maximum.gamma is not None:
            variables |= COHORT.estimate(maximum.gamma)
            coords["cohort"] = np.unique(data.cohorts)
        problem = (
            "The likelihood has no clear maximum, as when a year or a cohort has no deaths. Select "
            "ages with more deaths, or use data.clip_cohorts."
        )
        problems = () if maximum.converged else (problem,)
        return Estimate(xr.Dataset(variables, coords), maximum.n_parameters, problems)

    def define(
        self, data: MortalityData, start: xr.Dataset, priors: Mapping[str, Prior]
    ) -> tuple[Any, Hints]:
        import pymc as pm

        from bayesmort.inference.execution.fused import log_rates_of_logits

        ages = centred_ages(data)
        indices = [
            self._common.define(priors, start, 1),
            SLOPE.define(priors, start, 1 / ages.std()),
        ]
        level, slope = self.timeline.read(indices[0].values[0], data), indices[1].values
        predictor = (
            level[:, None, :] + graph_data("centred_ages_", ages)[:, None] * slope[:, None, :]
        )
        if self.cohorts:
            indices.append(COHORT.define(priors, start, 1))
            positions = pm.Data("cohort_positions_", cohort_positions(len(ages), len(data.years)))
            predictor += indices[-1].values[:, positions]
        return log_rates_of_logits(predictor), joined_hints({}, *indices)

    def indices(self, fit: Fit, future: Future | None) -> dict[str, np.ndarray]:
        data, used = fit.data, years_with_data(fit.data)
        by_name = {"kappa": self._common.values(fit, future, self.timeline.covered(used))}
        by_name["slope"] = SLOPE.values(fit, future, used)
        if self.cohorts:
            positions = cohort_positions(len(data.ages), len(data.years))
            born = np.arange(positions.max() + 1)
            seen = [np.isin(born, positions[cells]) for cells in data.weights.to_numpy() > 0]
            by_name["gamma"] = COHORT.values(fit, future, np.array(seen))
        return by_name

    def in_calendar_years(self, indices: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return indices | {"kappa": self.timeline.in_reference_years(indices["kappa"])}

    def log_rates(self, fit: Fit, indices: Mapping[str, np.ndarray], years: slice) -> np.ndarray:
        level = by_population(indices["kappa"][:, :, 0], self.timeline.offsets)[..., years]
        slope, gamma = indices["slope"][..., years], indices.get("gamma")
        return np.log(np.logaddexp(0.0, logits(level, slope, gamma, centred_ages(fit.data))))
