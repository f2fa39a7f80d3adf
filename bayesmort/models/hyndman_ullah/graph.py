"""The Bayesian functional model: smooth loadings and their scores, estimated together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from bayesmort.data import MortalityData
from bayesmort.inference.hints import Hints
from bayesmort.models.hyndman_ullah.smoothing import age_basis, noise_variances
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shared.levels import nominal_ages, usual_log_rates
from bayesmort.models.shared.log_rates import observe_log_rates, observed_log_rates
from bayesmort.priors import Prior
from bayesmort.processes import Index
from bayesmort.processes.graph import graph_data

# The correlation length of a loading's spline coefficients, as a share of the range of knots.
_CORRELATION_LENGTH = 0.15
# Modes of the loadings' prior with less than this share of the largest deviation are dropped.
_SMALLEST_MODE = 0.03
_TYPICAL_DISPERSION = 1e-3


def define_graph(
    data: MortalityData, constants: xr.Dataset, priors: Mapping[str, Prior], index: Index
) -> Hints:
    import pymc as pm

    from bayesmort.likelihoods.graph import observe_deaths

    terms = constants["term"].to_numpy()
    pm.modelcontext(None).add_coord("term", terms)
    year_weights = constants["year_weights"].to_numpy()
    curves = _without_gaps(constants["smooth_log_rates"].to_numpy(), year_weights > 0)
    mean = np.average(curves, axis=1, weights=year_weights)
    basis = age_basis(data)
    modes = _smooth_modes(basis, len(terms))
    centre, free, scores = _anchor(
        curves - mean[:, None], modes, _age_precisions(data, curves), year_weights, len(terms)
    )

    level_basis = linalg.orth(basis, rcond=1e-3).T
    to_alpha = graph_data("alpha_basis", level_basis)
    level = priors["alpha_coefficients"].variable("alpha_", shape=to_alpha.shape[0])
    usual = usual_log_rates(nominal_ages(data)) @ level_basis.T @ level_basis
    alpha = graph_data("usual_log_rates_", usual) + level @ to_alpha
    pm.Deterministic("alpha", alpha, dims="age")
    beta: Any = graph_data("beta_centre", centre)
    start: dict[str, Any] = {}
    if len(free):
        to_beta = graph_data("beta_basis", free)
        shape = beta.shape[0], to_beta.shape[0]
        departures = priors["beta_coefficients"].variable("beta_", shape=shape)
        beta = beta + departures @ to_beta
        start["beta_"] = np.zeros((len(terms), len(free)))
    pm.Deterministic("beta", beta, dims=("term", "age"))
    kappa = index.define(priors, scores)
    level_start = level_basis @ (mean + centre.T @ scores.mean(axis=1) - usual)
    start["alpha_"] = level_start

    log_rates = alpha[:, None] + beta.T @ kappa.values
    discounted = data.with_weights(np.broadcast_to(year_weights, data.weights.shape))
    if data.has_counts:
        dispersion = priors["dispersion"].variable("dispersion")
        observe_deaths(log_rates, discounted, "negative_binomial", dispersion)
    else:
        profile = graph_data("noise_profile", np.sqrt(noise_variances(data)))
        sigma = priors["noise_factor"].variable("noise_factor_") * profile
        observe_log_rates(
            log_rates,
            pm.Deterministic("sigma", sigma, dims="age")[:, None],
            *observed_log_rates(discounted),
        )
    return Hints({**start, **kappa.start}, kappa.scales, draws=1500, target_accept=0.9)


def _smooth_modes(basis: np.ndarray, at_least: int) -> np.ndarray:
    """A root (age, mode) of the covariance of a spline with Matern-3/2 coefficients."""
    size = basis.shape[1]
    distance = np.sqrt(3) * np.arange(size) / max(_CORRELATION_LENGTH * size, 2.0)
    values, vectors = np.linalg.eigh(
        basis @ linalg.toeplitz((1 + distance) / np.exp(distance)) @ basis.T
    )
    count = max(int((values > _SMALLEST_MODE**2 * values[-1]).sum()), at_least)
    return vectors[:, -count:] * np.sqrt(np.maximum(values[-count:], 1e-12))


def _age_precisions(data: MortalityData, curves: np.ndarray) -> np.ndarray:
    """Roughly what one year says about the log rate at each age."""
    if not data.has_counts:
        return 1 / noise_variances(data)
    _, exposure, weights = used_counts(data)
    means = exposure * np.exp(curves)
    return (weights * means / (1 + _TYPICAL_DISPERSION * means)).mean(axis=1) + 1e-6


def _anchor(
    centred: np.ndarray,
    modes: np.ndarray,
    precisions: np.ndarray,
    year_weights: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The loadings' prior, given constraints that fix their scale, sign and rotation.

    Loading j has projection 1 on the data's j-th principal component, and 0 on the others. Ages
    are weighted by precision, so that the constraints act where the data are firm.

    Returns
    -------
    The conditional mean (term, age), a root (mode, age) of the covariance, and rough scores.
    """
    root = np.sqrt(precisions / precisions.sum())[:, None]
    span = np.linalg.qr(root * modes)[0]
    inner = np.linalg.svd(span.T @ (root * centred) * np.sqrt(year_weights))[0][:, :count]
    functionals = (root * (span @ inner)).T
    functionals *= np.where(functionals.sum(axis=1, keepdims=True) < 0, -1, 1)
    left, singular, right = np.linalg.svd(functionals @ modes)
    centre = (left / singular) @ right[:count] @ modes.T
    return centre, right[count:] @ modes.T, functionals @ centred


def _without_gaps(curves: np.ndarray, known: np.ndarray) -> np.ndarray:
    years = np.arange(len(known))
    return np.array([np.interp(years, years[known], row[known]) for row in curves])
