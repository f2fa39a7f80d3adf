"""Rates of the form exp(alpha + sum of beta kappa), with `kappa` following a process."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesmort.processes import Index
from bayesmort.results.fit import BAYESIAN_METHODS, Fit, Future


def label_components(
    alpha: np.ndarray, beta: np.ndarray, kappa: np.ndarray, ages: np.ndarray, years: np.ndarray
) -> xr.Dataset:
    return xr.Dataset(
        {
            "alpha": ("age", alpha),
            "beta": (("term", "age"), beta),
            "kappa": (("term", "year"), kappa),
        },
        {"term": np.arange(1, len(beta) + 1), "age": ages, "year": years},
    )


def component_log_rates(fit: Fit, kappa: np.ndarray | None = None) -> np.ndarray:
    """Log rates (chain, draw, age, year), for the fitted indices or for others."""
    parameters = fit.parameters
    if kappa is None:
        kappa = parameters["kappa"].transpose("chain", "draw", "term", "year").to_numpy()
    alpha = parameters["alpha"].transpose("chain", "draw", "age").to_numpy()
    beta = parameters["beta"].transpose("chain", "draw", "age", "term").to_numpy()
    return alpha[..., None] + beta @ kappa


def project_indices(fit: Fit, index: Index, future: Future, known: np.ndarray) -> np.ndarray:
    """Future indices. A classical fit continues from the `known` years alone."""
    sampled = fit.method in BAYESIAN_METHODS
    kappa = fit.parameters["kappa"].transpose("chain", "draw", "term", "year").to_numpy()
    values = kappa if sampled else np.where(known, kappa, np.nan)
    return index.project(
        fit.parameters, len(future.years), future.rng, sampled=sampled, values=values
    )
