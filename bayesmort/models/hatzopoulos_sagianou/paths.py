"""Fitted and future rates from draws of the parameters."""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.models.components import project_indices
from bayesmort.models.hatzopoulos_sagianou.cohort import cohort_positions
from bayesmort.models.hatzopoulos_sagianou.links import Link
from bayesmort.models.hatzopoulos_sagianou.regression import orthonormal_polynomials
from bayesmort.processes import Index
from bayesmort.results.fit import BAYESIAN_METHODS, Fit, Future


def latest_years(data: MortalityData) -> np.ndarray:
    """The positions of the last three years with data."""
    return np.flatnonzero(data.weights.to_numpy().any(axis=0))[-3:]


def fitted_rates(fit: Fit) -> np.ndarray:
    return _rates(fit, _fitted_predictor(fit, np.arange(len(fit.data.years))))


def future_rates(fit: Fit, period: Index, cohort: Index, future: Future) -> np.ndarray:
    kappa = project_indices(fit, period, future, fit.data.weights.any("age").to_numpy())
    gamma = _continued_gamma(fit, cohort, future) if "gamma" in fit.parameters else None
    predictor = _predictor(fit, kappa, gamma, len(fit.data.years) + np.arange(len(future.years)))
    if future.jump_off is None:
        predictor += _remainder(fit)[:, None]
    return _rates(fit, predictor)


def _remainder(fit: Fit) -> np.ndarray:
    """The components that were left out, in the latest years. They change slowly."""
    basis = orthonormal_polynomials(fit.data.ages, int(fit.constants["n_polynomials"]))
    fitted = _fitted_predictor(fit, latest_years(fit.data)).mean(axis=(0, 1, 3))
    return basis @ (basis.T @ (fit.constants["latest_graduation"].to_numpy() - fitted))


def _continued_gamma(fit: Fit, index: Index, future: Future) -> np.ndarray:
    gamma = given = _values(fit, "gamma")
    steps, sampled = len(future.years), fit.method in BAYESIAN_METHODS
    if not sampled:
        # The latest cohorts have not reached the ages that would reveal their effects.
        estimated = fit.constants["gamma_estimated"].to_numpy() > 0
        end = np.flatnonzero(estimated)[-1] + 1
        steps, gamma = steps + len(estimated) - end, gamma[..., :end]
        given = np.where(estimated[:end], gamma, np.nan)
    ahead = index.project(fit.parameters, steps, future.rng, sampled=sampled, values=given)
    return np.concatenate([gamma, ahead], axis=-1)


def _fitted_predictor(fit: Fit, years: np.ndarray) -> np.ndarray:
    gamma = _values(fit, "gamma") if "gamma" in fit.parameters else None
    return _predictor(fit, _values(fit, "kappa")[..., years], gamma, years)


def _predictor(
    fit: Fit, kappa: np.ndarray, gamma: np.ndarray | None, years: np.ndarray
) -> np.ndarray:
    """The predictor (chain, draw, age, year) in the years of `kappa`, given by position."""
    predictor = _values(fit, "alpha")[..., None] + _values(fit, "beta").swapaxes(-1, -2) @ kappa
    if gamma is not None:
        positions = cohort_positions(len(fit.data.ages), 1) + years
        loadings = _values(fit, "cohort_loading")
        for term in range(gamma.shape[-2]):
            predictor += loadings[..., term, :, None] * gamma[..., term, positions]
    return predictor


def _values(fit: Fit, name: str) -> np.ndarray:
    """Draws of a parameter. A Bayesian fit has its age functions among the constants."""
    return (fit.parameters if name in fit.parameters else fit.constants)[name].to_numpy()


def _rates(fit: Fit, predictor: np.ndarray) -> np.ndarray:
    return np.exp(Link.read(fit.constants).log_rates(predictor))
