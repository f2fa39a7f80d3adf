"""Fitted and future rates from draws of the parameters."""

from __future__ import annotations

import numpy as np

from bayesmort.models.gapc.layout import Layout
from bayesmort.models.gapc.likelihood import rates_from
from bayesmort.models.gapc.shocks import future_shocks
from bayesmort.processes import Index
from bayesmort.results.fit import BAYESIAN_METHODS, Fit, Future


def fitted_rates(layout: Layout, fit: Fit) -> np.ndarray:
    predictor = _predictor(layout, fit, _draws(fit, "kappa"), 0, None)
    if layout.shocks.any():
        predictor[..., layout.shocks] += _draws(fit, "shock").swapaxes(-1, -2)
    return rates_from(predictor, layout.model.link)


def future_rates(layout: Layout, fit: Fit, future: Future) -> np.ndarray:
    n_years, rng = len(future.years), future.rng
    kappa = _continued(fit, layout.period, n_years, rng)[..., -n_years:]
    predictor = _predictor(layout, fit, kappa, n_years, rng)
    if layout.shocks.any() and future.shocks and rng is not None:
        n_fitted = int(layout.counts.weights.any(axis=0).sum())
        predictor += future_shocks(_draws(fit, "shock"), n_fitted, n_years, rng)
    return rates_from(predictor, layout.model.link)


def _predictor(
    layout: Layout, fit: Fit, kappa: np.ndarray, n_future: int, rng: np.random.Generator | None
) -> np.ndarray:
    """The predictor (chain, draw, age, year) in kappa's years, which end `n_future` ahead."""
    predictor = _draws(fit, "beta").swapaxes(-1, -2) @ kappa
    if layout.structure.has_alpha:
        predictor += _draws(fit, "alpha")[..., None]
    if layout.structure.n_cohorts:
        positions = layout.cohort_positions(n_future)[:, -kappa.shape[-1] :]
        unseen = int(positions.max()) + 1 - layout.structure.n_cohorts
        gamma = _continued(fit, layout.cohort, unseen, rng)
        predictor += _draws(fit, "cohort_loading")[..., None] * gamma[..., positions]
    return predictor


def _continued(fit: Fit, index: Index, steps: int, rng: np.random.Generator | None) -> np.ndarray:
    """An index with `steps` more values. Last values that had no estimate are forecast too."""
    values, sampled = _draws(fit, index.name), fit.method in BAYESIAN_METHODS
    if steps <= 0:
        return values
    known = values
    if not sampled:
        estimated = fit.constants[f"{index.name}_estimated"].to_numpy() > 0
        end = np.flatnonzero(estimated)[-1] + 1
        steps, values = steps + len(estimated) - end, values[..., :end]
        known = np.where(estimated[:end], values, np.nan)
    ahead = index.project(fit.parameters, steps, rng, sampled=sampled, values=known)
    return np.concatenate([values, ahead], axis=-1)


def _draws(fit: Fit, name: str) -> np.ndarray:
    """A parameter (chain, draw, ...), or the constant that stands for it."""
    if name in fit.parameters:
        return fit.parameters[name].transpose("chain", "draw", ...).to_numpy()
    return fit.constants[name].to_numpy()
