"""Priors for Li-Lee's age loadings that read no deaths: smooth curves around fixed profiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesmort.priors import Prior
from bayesmort.processes.graph import complement, graph_data

# The usual pace of improvement by age, relative to that of adults.
_USUAL_PROFILE = {0: 2.0, 10: 1.8, 25: 0.9, 50: 1.0, 70: 1.1, 85: 0.7, 100: 0.15}
# A loading departs from its profile by a Matern-3/2 process in age, and a little at each age alone.
_CORRELATION_YEARS = 20.0
_ROUGH_SHARE = 0.01

SMOOTH_PRIORS = {
    "beta_deviation": Prior("Normal", mu=0, sigma=0.5),
    # With these two, a trend is far likelier in the common index than in a population's own. A
    # hard bound on the persistence would pile the posterior against it and stall the sampler.
    "kappa_scaled_drift": Prior("Normal", mu=-0.017, sigma=0.008),
    "specific_kappa_autocorrelation": Prior(
        "TruncatedNormal", mu=0.5, sigma=0.15, lower=-1, upper=1
    ),
}
# Own trends cancel here, so the drift needs no push, and the own indices may be more persistent.
POSITIVE_PRIORS = {
    "beta_deviation": SMOOTH_PRIORS["beta_deviation"],
    # Of the logarithm: an age's own loading is within a factor of 2.7 of the others'.
    "specific_beta_deviation": Prior("Normal", mu=0, sigma=0.5),
    "specific_kappa_autocorrelation": Prior(
        "TruncatedNormal", mu=0.7, sigma=0.15, lower=-1, upper=1
    ),
}


def usual_profile(ages: np.ndarray) -> np.ndarray:
    """The centre (1, age) of the common loading's prior, which sums to 1."""
    profile = np.interp(ages, list(_USUAL_PROFILE), list(_USUAL_PROFILE.values()))
    return profile[None] / profile.sum()


def polynomial_profiles(n_ages: int, count: int) -> np.ndarray:
    """The centres (term, age) of a population's own loadings: level, slope and so on."""
    values = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_ages), max(count - 1, 0))
    vectors, triangle = np.linalg.qr(values)
    return (vectors * np.sign(triangle.diagonal())).T[:count]


def define_smooth_loadings(
    name: str,
    dim: str,
    profiles: np.ndarray,
    held: Sequence[np.ndarray],
    ages: np.ndarray,
    priors: Mapping[str, Prior],
    guess: np.ndarray,
    positive: np.ndarray | None = None,
) -> tuple[Any, dict[str, np.ndarray]]:
    """Add loadings (term, age) around `profiles`, and return them with a start near `guess`.

    Each term departs only at right angles to its `held` directions, which fix its scale. The terms
    marked `positive` depart by a factor, so they cannot change sign, and they start at the profile.
    """
    import pymc as pm
    import pytensor.tensor as pt

    distances = np.sqrt(3) * np.abs(np.subtract.outer(ages, ages)) / _CORRELATION_YEARS
    root = np.linalg.cholesky(
        (1 + distances) * np.exp(-distances) + _ROUGH_SHARE * np.eye(len(ages))
    )
    units = np.linalg.norm(profiles, axis=1) / np.sqrt(len(ages))
    free_directions = [complement((rows @ root).T) for rows in held]
    maps = np.array(
        [u * root @ rows.T @ rows for u, rows in zip(units, free_directions, strict=True)]
    )
    free = priors[f"{name}_deviation"].variable(f"{name}_deviation_", dims=(dim, "age"))
    deviations = (graph_data(f"{name}_projections_", maps) * free[:, None, :]).sum(axis=2)
    anchors = graph_data(f"{name}_anchors_", profiles)
    loadings = anchors + deviations
    if positive is not None:
        chosen = positive[:, None] * np.ones_like(profiles)
        factors = pt.exp(deviations * graph_data(f"{name}_log_units_", chosen / units[:, None]))
        loadings = anchors * factors + deviations * graph_data(f"{name}_signed_", 1 - chosen)
        guess = np.where(chosen, profiles, guess)
    # A ridge regression, so that the start does not follow the noise of the guess.
    gram = maps.mT @ maps + (0.3 * units[:, None, None]) ** 2 * np.eye(len(ages))
    start = np.linalg.solve(gram, maps.mT @ (guess - profiles)[..., None])[..., 0]
    return pm.Deterministic(name, loadings, dims=(dim, "age")), {f"{name}_deviation_": start}
