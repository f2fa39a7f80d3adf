"""The age level and the indices for chosen age functions: classically, and as a PyMC graph."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.inference.hints import Hints
from bayesmort.models.contract.base import Estimate
from bayesmort.models.hatzopoulos_sagianou.cohort import (
    CohortTerms,
    Diagonals,
    principal_loadings,
)
from bayesmort.models.hatzopoulos_sagianou.links import Link
from bayesmort.models.hatzopoulos_sagianou.period import Graduation, PeriodTerms
from bayesmort.models.hatzopoulos_sagianou.regression import LinkedCounts, orthonormal_polynomials
from bayesmort.models.hatzopoulos_sagianou.search import count_parameters
from bayesmort.models.hatzopoulos_sagianou.settings import Settings
from bayesmort.models.shared.components import cohort_positions, label_components
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shared.levels import SchedulePrior, replaces_schedule
from bayesmort.priors import Prior

_STALLED = "The regressions on age did not settle. Try fewer polynomials, or ages with more deaths."


class Effects:
    """The classical effects. With `afresh`, the age functions too are found again from the data."""

    def __init__(
        self,
        settings: Settings,
        data: MortalityData,
        constants: xr.Dataset,
        afresh: bool = False,
    ) -> None:
        self.settings, self.data, self.constants = settings, data, constants
        self.link = Link.read(constants)
        cells = LinkedCounts(settings.counts(data), self.link)
        self.k1, self.k2 = int(constants["n_polynomials"]), int(constants["n_cohort_polynomials"])
        self.basis = orthonormal_polynomials(data.ages, max(self.k1, self.k2))
        graduation = self.graduation = Graduation.of(cells, self.basis[:, : self.k1])
        beta = constants["beta"].to_numpy()
        if afresh:
            beta = _matched(graduation.loadings(float(constants["sparsity"])), beta)
        self.period = PeriodTerms.of(cells, graduation, beta)
        self.alpha, self.predictor = self.period.alpha, self.period.predictor
        self.cohort: CohortTerms | None = None
        if self.k2:
            diagonals = Diagonals(cells, self.predictor)
            effects = diagonals.graduate(self.basis[:, : self.k2])
            loadings = constants["cohort_loading"].to_numpy()
            if afresh:
                loadings = _matched(principal_loadings(effects, self.k2), loadings)
            self.cohort = diagonals.terms(effects, loadings)
            self.alpha = self.alpha + self.cohort.level
            self.predictor = self.predictor + self.cohort.predictor

    def estimate(self, like: xr.Dataset | None = None) -> Estimate:
        """Add the processes, keeping the choices made for the parameters `like`."""
        settings, data, period, cohort = self.settings, self.data, self.period, self.cohort
        kappa = np.where(data.weights.to_numpy().any(axis=0), period.kappa, np.nan)
        seen = np.where(settings.process_years(data), kappa, np.nan)
        process = settings.period.estimate(seen, like)
        kappa = settings.period.fill(process, kappa)
        parameters = label_components(self.alpha, period.beta, kappa, data.ages, data.years)
        parameters = parameters.merge(process)
        q = 0 if cohort is None else len(cohort.loadings)
        count = count_parameters(self.predictor.shape, self.k1, len(kappa), self.k2, q)
        if cohort is not None:
            parameters["cohort_loading"] = self.constants["cohort_loading"].copy(
                data=cohort.loadings
            )
            parameters["gamma"] = (("cohort_term", "cohort"), cohort.gamma)
            known = np.where(self.constants["gamma_estimated"] > 0, cohort.gamma, np.nan)
            parameters = parameters.assign_coords(cohort=self.constants["cohort"])
            parameters = parameters.merge(settings.cohort.estimate(known, like))
        if settings.link_parameters is None:
            count += self.constants.sizes.get("link_parameter", 0)
        if settings.likelihood.priors:
            rates = np.exp(self.link.log_rates(self.predictor))
            noise = settings.likelihood.estimated(rates, *used_counts(data)).parameters
            parameters, count = parameters.assign(noise), count + len(noise)
        converged = period.converged and (cohort is None or cohort.converged)
        return Estimate(parameters, count, () if converged else (_STALLED,))

    def define(self, priors: Mapping[str, Prior]) -> Hints:
        """Add the model to the PyMC model in context, with the age functions held fixed."""
        import pymc as pm

        from bayesmort.likelihoods.graph import observe_deaths, with_variables
        from bayesmort.processes.graph import graph_data

        settings = self.settings
        for dim in ("term", "cohort_term", "cohort"):
            if dim in self.constants.coords:
                pm.modelcontext(None).add_coord(dim, self.constants[dim].to_numpy())
        # The priors speak of log rates, whatever the link.
        slope = self.link.slope(self.alpha)
        to_alpha = self.basis * np.sqrt(len(self.basis) / np.mean(slope**2))
        name = "alpha_coefficients"
        guess = np.linalg.lstsq(to_alpha, self.alpha)[0]
        start: dict[str, Any] = {f"{name}_": guess}
        if replaces_schedule(priors, [name]):
            coefficients = priors[name].variable(f"{name}_", shape=len(guess))
        else:
            usual = SchedulePrior.of(self.data, self.link.predictor).of_coefficients(to_alpha)
            coefficients = usual.variable(f"{name}_")
        alpha = pm.Deterministic(
            "alpha", graph_data("to_alpha_", to_alpha) @ coefficients, dims="age"
        )
        scales: list[str] = []

        def term(index: Any, loadings: np.ndarray, values: np.ndarray) -> Any:
            part = index.define(priors, values, np.mean((loadings * slope) ** 2, axis=1) ** -0.5)
            start.update(part.start)
            scales.extend(part.scales)
            return graph_data(f"{index.name}_loadings_", loadings.T) @ part.values

        predictor = alpha[:, None] + term(settings.period, self.period.beta, self.period.kappa)
        if self.cohort is not None:
            by_cohort = term(settings.cohort, self.cohort.loadings, self.cohort.gamma)
            positions = cohort_positions(*self.predictor.shape)
            positions += self.cohort.gamma.shape[1] * np.arange(len(positions))[:, None]
            by_cell = by_cohort.ravel()[pm.Data("cohort_position_", positions.ravel())]
            predictor += by_cell.reshape(positions.shape)
        likelihood = with_variables(settings.likelihood, priors)
        observe_deaths(self.link.graph(predictor), self.data, likelihood)
        return Hints(start | likelihood.graph_start(), tuple(scales))


def _matched(candidates: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The candidates that best span the earlier age functions, turned to resemble them.

    Components of nearly equal eigenvalues swap and mix between samples with no change in the fit.
    """
    nearest = candidates[
        np.argsort(np.linalg.norm(candidates @ earlier.T, axis=1))[-len(earlier) :]
    ]
    left, _, right = np.linalg.svd(earlier @ nearest.T)
    return left @ right @ nearest
