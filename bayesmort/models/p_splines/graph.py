"""The penalties as a Gaussian prior on the coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesmort.likelihoods import Likelihood
from bayesmort.models.p_splines.regression import SplineRegression
from bayesmort.models.shared.levels import nominal_ages, usual_log_rates
from bayesmort.models.shared.splines import penalty_modes
from bayesmort.processes.graph import graph_data

KNOTS = ("age_knot", "year_knot")
# Each plane that no penalty touches moves a coefficient from the usual mortality by at most this
# standard deviation.
_PLANE_SD = 0.7


def define_surface(
    regression: SplineRegression, penalties: list[Any], guess: np.ndarray, likelihood: Likelihood
) -> tuple[Any, dict[str, np.ndarray]]:
    """Add theta to the PyMC model in context, and return the log rates and a start.

    In the eigenvectors of the two penalties, the coefficients are independent. The penalties are
    precisions, which the engine's rescaling for standard deviations does not follow. So
    each mode is standardised here, by its approximate posterior given the penalties. That changes
    the variables and not the prior.
    """
    import pymc as pm
    import pytensor.tensor as pt

    age_values, age_modes = penalty_modes(regression.age_roughness)
    year_values, year_modes = penalty_modes(regression.year_roughness)
    by_age, by_year = regression.age_basis @ age_modes, regression.year_basis @ year_modes
    unpenalised = np.add.outer(age_values, year_values) == 0
    largest = np.outer(np.abs(age_modes).max(axis=0), np.abs(year_modes).max(axis=0))
    least = unpenalised * (largest / _PLANE_SD) ** 2
    usual, flat = usual_log_rates(nominal_ages(regression.data)), age_values == 0
    prior_mean = np.zeros(unpenalised.shape)
    lines = np.linalg.lstsq(by_age[:, flat], usual)[0]
    prior_mean[flat] = np.outer(lines, year_modes.sum(axis=0))
    precision = (
        penalties[0] * graph_data("age_roughness", age_values)[:, None]
        + penalties[1] * graph_data("year_roughness", year_values)
        + graph_data("least_precision", least)
    )

    theta = regression.smooth(guess, likelihood).coefficients
    # The diagonal of the likelihood's curvature, and each mode's precision times its mean.
    information = by_age.T**2 @ regression.cell_information(theta, likelihood) @ by_year**2
    guessed = np.add.outer(guess[0] * age_values, guess[1] * year_values) + least
    weighted_mean = (age_modes.T @ theta @ year_modes) * (information + guessed)

    root = pt.sqrt(precision + graph_data("information", information))
    centre = graph_data("weighted_mean", weighted_mean) / root
    mean = graph_data("prior_mean", prior_mean) * root - centre
    modes = (pm.Normal("modes_", mean, root / pt.sqrt(precision), dims=KNOTS) + centre) / root
    coefficients = (
        graph_data("age_modes", age_modes) @ modes @ graph_data("year_modes", year_modes.T)
    )
    pm.Deterministic("theta", coefficients, dims=KNOTS)
    log_rates = graph_data("age_basis", by_age) @ modes @ graph_data("year_basis", by_year.T)
    return log_rates, {"modes_": np.zeros(theta.shape)}
