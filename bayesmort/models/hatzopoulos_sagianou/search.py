"""The automatic choices: the link's parameters, the degrees, the sparsity and the components."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError
from bayesmort.models.hatzopoulos_sagianou.cohort import Diagonals, by_year, principal_loadings
from bayesmort.models.hatzopoulos_sagianou.decision import (
    criteria,
    log_likelihood,
    matrices_as_constant,
)
from bayesmort.models.hatzopoulos_sagianou.links import Link, distribution_of
from bayesmort.models.hatzopoulos_sagianou.period import ClusterRule, Graduation, PeriodTerms
from bayesmort.models.hatzopoulos_sagianou.regression import LinkedCounts, orthonormal_polynomials
from bayesmort.models.hatzopoulos_sagianou.settings import Settings
from bayesmort.models.shared.age_clusters import variance_ratio

_MOST_POLYNOMIALS = 40
_MOST_COHORT_POLYNOMIALS = 10
# Shares of the largest variance of a coefficient. From 1 up, the components are the ordinary ones.
_SPARSITIES = np.linspace(0.2, 1.0, 21)
_SAME_PREDICTOR = 1e-7
_SHAPE_LIMITS = (0.2, 30.0)


def count_parameters(shape: tuple[int, ...], k1: int, p: int, k2: int = 0, q: int = 0) -> int:
    """The source's count, 2 + k1 + k2 + p (years + k1) + q (cohorts + k2)."""
    n_ages, n_years = shape
    return 2 + k1 + k2 + p * (n_years + k1) + q * (n_years + n_ages - 1 + k2)


class Search:
    """Makes whichever choices a model leaves open."""

    def __init__(self, settings: Settings, data: MortalityData) -> None:
        self.settings, self.data = settings, data
        self.counts = settings.counts(data)
        self.judge = settings.judge
        # The latest decision on each option. The search for a link's shapes makes earlier ones.
        self.matrices: dict[str, pd.DataFrame] = {}
        self.rule = ClusterRule(settings.threshold, min(settings.cluster_size, len(data.ages)))
        n_ages, self.n_years = len(data.ages), int(self.counts.weights.any(axis=0).sum())
        least = max(settings.n_terms or 1, min(2, n_ages))
        most = max(min(_MOST_POLYNOMIALS, n_ages // 2 + 1), least)
        self.sizes = [settings.n_polynomials] if settings.n_polynomials else range(least, most + 1)
        least = max(settings.n_cohort_terms or 1, 1)
        most = max(min(_MOST_COHORT_POLYNOMIALS, n_ages // 3), least)
        n_stated = settings.n_cohort_polynomials
        self.cohort_sizes = [n_stated] if n_stated else range(least, most + 1)
        self.basis = orthonormal_polynomials(data.ages, max(*self.sizes, *self.cohort_sizes))

    def run(self) -> xr.Dataset:
        """The choices and the age functions, as the constants of a fit."""
        family, shapes = distribution_of(self.settings.link), self.settings.link_parameters
        if shapes is None:
            shapes = self._best_shapes(family) if family is not None and family.numargs else ()
        cells = LinkedCounts(self.counts, Link.of(family, shapes))
        graduation = self._graduate(cells)
        sparsity, period = self._period_terms(cells, graduation)
        k1 = graduation.basis.shape[1]
        k2, loadings = self._cohort_loadings(cells, period, k1)

        constants = cells.link.labelled().assign(
            n_polynomials=k1, n_cohort_polynomials=k2, sparsity=sparsity
        )
        constants["decision_matrix"] = matrices_as_constant(self.matrices)
        constants["beta"] = self._by_age(period.beta, "term")
        if k2:
            constants["cohort_loading"] = self._by_age(loadings, "cohort_term")
            constants.coords["cohort"] = np.unique(self.data.cohorts)
        if shapes:
            names = [name.strip() for name in family.shapes.split(",")]
            constants["link_parameters"] = xr.DataArray(list(shapes), {"link_parameter": names})
        return constants

    def _by_age(self, loadings: np.ndarray, dim: str) -> xr.DataArray:
        return xr.DataArray(loadings, {dim: np.arange(len(loadings)) + 1, "age": self.data.ages})

    def _graduate(self, cells: LinkedCounts) -> Graduation:
        fits = [Graduation.of(cells, self.basis[:, :size]) for size in self.sizes]
        rows = [criteria(cells, fit.predictor, self.n_years * fit.basis.shape[1]) for fit in fits]
        best = self.judge.best(rows)
        matrix = self.judge.matrix(self.sizes, rows, self.sizes[best])
        matrix.insert(3, "n_terms", 0)
        self.matrices["n_polynomials"] = matrix
        return fits[best]

    def _period_terms(
        self, cells: LinkedCounts, graduation: Graduation
    ) -> tuple[float, PeriodTerms]:
        largest = graduation.covariance.diagonal().max()
        if not largest > 1e-16:
            raise DataError("The rates are the same in every year, so they have no components.")
        sparsities = [self.settings.sparsity] if self.settings.sparsity else _SPARSITIES * largest
        others = None if self.settings.n_terms is None else self.settings.n_terms - 1
        options = {}
        for sparsity in sparsities:
            loadings = graduation.loadings(sparsity)[: self.n_years - 1]
            options[sparsity] = loadings, graduation.ratios(cells, loadings)
        if others is not None:
            # A given number of terms is to hold as many clusters as any sparsity reveals.
            n_chosen = {
                s: len(self.rule.choose(ratios, None)) for s, (_, ratios) in options.items()
            }
            sparsities = [s for s in options if n_chosen[s] >= min(others, max(n_chosen.values()))]
        fits, rows = [], []
        for sparsity in sparsities:
            loadings, ratios = options[sparsity]
            kept = self.rule.choose(ratios, others)
            fit = PeriodTerms.of(cells, graduation, np.vstack([loadings[0], loadings[1:][kept]]))
            count = count_parameters(cells.used.shape, graduation.basis.shape[1], len(fit.beta))
            fits.append(fit)
            rows.append(criteria(cells, fit.predictor, count) | {"n_terms": len(fit.beta)})
        best = fits[self.judge.best(rows)]
        # Components that span the same space tie, and rounding must not choose among them.
        chosen, terms = next(
            (float(sparsity), fit)
            for sparsity, fit in zip(sparsities, fits, strict=True)
            if fit.beta.shape == best.beta.shape
            and np.allclose(fit.predictor, best.predictor, rtol=0, atol=_SAME_PREDICTOR)
        )
        self.matrices["sparsity"] = self.judge.matrix(list(sparsities), rows, chosen)
        return chosen, terms

    def _cohort_loadings(
        self, cells: LinkedCounts, period: PeriodTerms, k1: int
    ) -> tuple[int, np.ndarray]:
        none = 0, np.zeros((0, len(self.data.ages)))
        if self.settings.n_cohort_terms == 0 or not _has_cohorts(self.data):
            return none
        diagonals, residuals = (
            Diagonals(cells, period.predictor),
            cells.observed - period.predictor,
        )
        options, rows = [], []
        for k2 in self.cohort_sizes:
            effects = diagonals.graduate(self.basis[:, :k2])
            loadings = principal_loadings(effects, k2)
            scores = loadings @ (effects - effects.mean(axis=1, keepdims=True))
            ratios = variance_ratio(residuals, by_year(loadings[:, :, None] * scores[:, None]))
            if kept := self.rule.choose(ratios, self.settings.n_cohort_terms):
                predictor = period.predictor + diagonals.terms(effects, loadings[kept]).predictor
                count = count_parameters(residuals.shape, k1, len(period.beta), k2, len(kept))
                options.append((k2, loadings[kept]))
                rows.append(criteria(cells, predictor, count) | {"n_terms": len(kept)})
        if not options:
            return none
        best = options[self.judge.best(rows)]
        sizes = [k2 for k2, _ in options]
        self.matrices["n_cohort_polynomials"] = self.judge.matrix(sizes, rows, best[0])
        return best

    def _best_shapes(self, family: Any) -> tuple[float, ...]:
        """Maximise the likelihood of the period terms, at the sizes chosen with every shape 1."""
        from scipy.optimize import minimize

        cells = LinkedCounts(self.counts, Link.of(family, (1.0,) * family.numargs))
        graduation = self._graduate(cells)
        count = len(self._period_terms(cells, graduation)[1].beta)

        def loss(log_shapes: np.ndarray) -> float:
            try:
                trial = LinkedCounts(self.counts, Link.of(family, tuple(np.exp(log_shapes))))
            except ArgumentError:
                return np.inf
            fit = Graduation.of(trial, graduation.basis)
            beta = (fit.basis @ np.linalg.eigh(fit.covariance)[1][:, -count:]).T
            return -log_likelihood(trial, PeriodTerms.of(trial, fit, beta).predictor)

        simplex = np.vstack([np.zeros(family.numargs), np.eye(family.numargs)])
        best = minimize(
            loss,
            simplex[0],
            method="Nelder-Mead",
            bounds=[np.log(_SHAPE_LIMITS)] * family.numargs,
            options={"initial_simplex": simplex, "xatol": 0.02, "fatol": np.inf},
        )

        def selected_likelihood(shapes: tuple[float, ...]) -> float:
            trial = LinkedCounts(self.counts, Link.of(family, shapes))
            terms = self._period_terms(trial, Graduation.of(trial, graduation.basis))[1]
            return log_likelihood(trial, terms.predictor)

        # The clusters change with the link, and one may be lost on the way to that optimum.
        way = [tuple(np.exp(share * best.x).tolist()) for share in (1, 0.75, 0.5, 0)]
        return max(way, key=selected_likelihood)


def _has_cohorts(data: MortalityData) -> bool:
    return len({*data.age_widths[np.isfinite(data.age_widths)], *data.year_widths}) == 1
