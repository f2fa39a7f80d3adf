"""Fitted and future rates from draws of the parameters."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.usage import used_years
from bayesmort.models.hatzopoulos_sagianou.links import Link
from bayesmort.models.hatzopoulos_sagianou.regression import orthonormal_polynomials
from bayesmort.models.hatzopoulos_sagianou.settings import Settings
from bayesmort.models.shared.components import (
    cohort_positions,
    continued_index,
    draws_of,
    labelled_indices,
    project_indices,
)
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future


def latest_years(data: MortalityData) -> np.ndarray:
    """The positions of the last three years with data."""
    return np.flatnonzero(used_years(data))[-3:]


def fitted_rates(fit: Fit) -> np.ndarray:
    return _rates(fit, _fitted_predictor(fit, np.arange(len(fit.data.years))))


def future_rates(
    fit: Fit, settings: Settings, future: Future
) -> tuple[np.ndarray, dict[str, xr.DataArray]]:
    kappa = project_indices(fit, settings.period, future, settings.process_years(fit.data))
    steps, cohort = len(future.years), settings.cohort
    gamma = continued_index(fit, cohort, steps, future.rng) if "gamma" in fit.parameters else None
    predictor = _predictor(fit, kappa, gamma, len(fit.data.years) + np.arange(steps))
    if future.jump_off is None:
        predictor += _remainder(fit)[:, None]
    return _rates(fit, predictor), labelled_indices(fit, future, kappa, gamma)


def _remainder(fit: Fit) -> np.ndarray:
    """The components that were left out, in the latest years. They change slowly."""
    basis = orthonormal_polynomials(fit.data.ages, int(fit.constants["n_polynomials"]))
    fitted = _fitted_predictor(fit, latest_years(fit.data)).mean(axis=(0, 1, 3))
    return basis @ (basis.T @ (fit.constants["latest_graduation"].to_numpy() - fitted))


def _fitted_predictor(fit: Fit, years: np.ndarray) -> np.ndarray:
    gamma = draws_of(fit, "gamma") if "gamma" in fit.parameters else None
    return _predictor(fit, draws_of(fit, "kappa")[..., years], gamma, years)


def _predictor(
    fit: Fit, kappa: np.ndarray, gamma: np.ndarray | None, years: np.ndarray
) -> np.ndarray:
    """The predictor (chain, draw, age, year) in the years of `kappa`, given by position."""
    predictor = draws_of(fit, "alpha")[..., None] + draws_of(fit, "beta").swapaxes(-1, -2) @ kappa
    if gamma is not None:
        positions = cohort_positions(len(fit.data.ages), 1) + years
        loadings = draws_of(fit, "cohort_loading")
        for term in range(gamma.shape[-2]):
            predictor += loadings[..., term, :, None] * gamma[..., term, positions]
    return predictor


def _rates(fit: Fit, predictor: np.ndarray) -> np.ndarray:
    return np.exp(Link.read(fit.constants).log_rates(predictor))
