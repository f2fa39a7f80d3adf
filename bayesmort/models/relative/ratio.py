"""The terms of the log of the ratio to the reference, where each population has its own."""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.models.hierarchical.grid import RATIO_LENGTH
from bayesmort.models.terms.kernels import Fixed, Stationary, random_walk
from bayesmort.models.terms.term import Axis, Part, Stratum, Term, leading_basis
from bayesmort.priors import Prior, log_normal

LEVEL_PRIOR = Prior("Normal", mu=0, sigma=1.0)
SCALE_PRIORS = {"age_sd": log_normal(0.12, 0.7), "drift_sd": log_normal(0.007, 0.6)}

_KEPT_VARIANCE = 0.9995
_LONGEST_OPEN_GROUP = 6.0


def age_basis(data: MortalityData, expected: np.ndarray) -> np.ndarray:
    """Functions (age, basis) that turn independent weights into a Matérn 5/2 process.

    Each has mean zero over the `expected` deaths by age, so that the level is the overall ratio.
    """
    widths = np.where(np.isinf(data.age_widths), _LONGEST_OPEN_GROUP, data.age_widths)
    covariance = Stationary("matern52", data.ages + widths / 2, RATIO_LENGTH).matrix({})
    vectors = leading_basis(covariance, _KEPT_VARIANCE)
    basis = vectors * np.sqrt((vectors.T @ covariance @ vectors).diagonal())
    return basis - expected @ basis / expected.sum()


def level_term(prior: Prior, strata: tuple[Stratum, ...] = ()) -> Term:
    """The overall log ratio, under a normal prior."""
    part = Part(None, size=prior.parameters["sigma"])
    return Term("level", (part,), strata=strata, mean=prior.parameters["mu"])


def ratio_terms(
    data: MortalityData, basis: np.ndarray, drift: bool, ahead: np.ndarray
) -> list[Term]:
    """The level, the age effect, and with `drift` a random walk that is 0 in the last year."""
    names = np.array(data.populations)
    strata = (Stratum("population", names, np.arange(len(names))),) if len(names) else ()
    ages = Axis("age", data.ages, np.arange(len(data.ages))[:, None], basis=basis)
    smooth = Part("age_sd", (Fixed(basis, f"M_{{5/2}}({RATIO_LENGTH:g})"),))
    terms = [level_term(LEVEL_PRIOR, strata), Term("age_effect", (smooth,), (ages,), strata)]
    if not drift:
        return terms
    steps_ahead = data.year_widths.max() * np.arange(1, len(ahead) + 1)
    walk = random_walk(np.concatenate([data.years - data.years[-1], steps_ahead]))
    labels, n_fitted = np.concatenate([data.years, ahead]), len(data.years)
    past_steps = walk.factor[:n_fitted, : n_fitted - 1]
    years = Axis("year", labels, np.arange(len(labels))[None], len(ahead), past_steps)
    return [*terms, Term("period_effect", (Part("drift_sd", (walk,)),), (years,), strata)]
