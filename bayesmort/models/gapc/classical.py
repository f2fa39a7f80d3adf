"""The maximum-likelihood estimate of the effects, and what to say when there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import DataError
from bayesmort.likelihoods import Likelihood
from bayesmort.models.gapc.likelihood import Counts
from bayesmort.models.gapc.newton import Solution, maximise
from bayesmort.models.gapc.starts import search
from bayesmort.models.gapc.structure import Effects, Structure
from bayesmort.models.shared.links import predictor_from, rates_from
from bayesmort.results.observation import HALF_A_DEATH

# Expected deaths below which a cell's fitted rate is taken to be on its way to zero.
_VANISHING = 1e-6
# A range of the cohort term, on the scale of the predictor, that no real cohort effect has.
_RUNAWAY = 5.0


@dataclass(frozen=True, eq=False)
class Support:
    """The ages, years and cohorts whose effects have a finite estimate: those with deaths."""

    ages: np.ndarray
    years: np.ndarray
    cohorts: np.ndarray
    cells: np.ndarray
    deathless_ages: np.ndarray

    @classmethod
    def of(cls, structure: Structure, counts: Counts) -> Support:
        deaths = counts.deaths * counts.weights
        seen = np.asarray(counts.weights.any(axis=1))
        ages = np.asarray(deaths.any(axis=1)) if structure.has_alpha else seen
        years = deaths.any(axis=0)
        cells, cohorts = ages[:, None] & years, np.zeros(0, dtype=bool)
        if structure.loading is not None:
            # A cohort seen only where its loading is zero has no estimate, but its cells count.
            felt = structure.loading[:, None] != 0
            cohorts = structure.by_cohort(deaths * felt) > 0
            cells &= cohorts[structure.position] | ~felt
        return cls(ages, years, cohorts, cells, seen & ~ages)


@dataclass(frozen=True, eq=False)
class Maximum:
    """Identified effects, with NaN for the years and cohorts outside the support."""

    effects: Effects
    likelihood: Likelihood
    n_parameters: int
    problems: tuple[str, ...]


def find_maximum(
    structure: Structure,
    counts: Counts,
    data: MortalityData,
    start: Effects | None = None,
) -> Maximum:
    """Maximise the likelihood, from `start` or from starting values of its own."""
    support = Support.of(structure, counts)
    if support.years.sum() < 3 or (structure.n_cohorts and support.cohorts.sum() < 4):
        raise DataError(
            f"Only {support.years.sum()} years have deaths and are not shocks, or too few cohorts "
            "do, so there is no maximum-likelihood fit. Select more years and ages."
        )
    used = counts.only(support.cells)
    solution = search(structure, used) if start is None else maximise(structure, used, start)
    if counts.likelihood.priors:
        solution, used = _with_best_likelihood(structure, used, solution)
    problems = _problems(structure, used, solution, data)
    effects = structure.interpolated(solution.effects, support.ages)
    if support.deathless_ages.any():
        effects = _with_deathless_ages(structure, counts, effects, support)
    effects = structure.identified(effects, support.years, support.cohorts)
    if start is not None:
        # The rule that fixes the sign of an age function can flip in a refit.
        signs = np.where((effects.beta * start.beta).sum(axis=1, keepdims=True) < 0, -1, 1)
        signs[: int(structure.sums_to_one)] = 1
        effects = replace(effects, beta=effects.beta * signs, kappa=effects.kappa * signs)
    effects = replace(
        effects,
        kappa=np.where(support.years, effects.kappa, np.nan),
        gamma=np.where(support.cohorts, effects.gamma, np.nan),
    )
    n_parameters = solution.n_parameters + len(counts.likelihood.priors)
    return Maximum(effects, used.likelihood, n_parameters, problems)


def _with_best_likelihood(
    structure: Structure, counts: Counts, solution: Solution
) -> tuple[Solution, Counts]:
    """Alternate between the likelihood's parameters and the nearly orthogonal effects."""
    for _ in range(30):
        best = counts.with_best_likelihood(structure.predictor(solution.effects))
        if best.likelihood.is_near(counts.likelihood, 1e-3):
            return solution, counts
        counts = best
        solution = maximise(structure, counts, solution.effects)
        if solution.status != "converged":
            return solution, counts
    return replace(solution, status="unfinished"), counts


def _with_deathless_ages(
    structure: Structure, counts: Counts, effects: Effects, support: Support
) -> Effects:
    """Give such ages the level at which they expect half a death over all the years."""
    missing, bare = support.deathless_ages, replace(effects, alpha=np.zeros(len(support.ages)))
    exposure = (counts.exposure * (counts.weights > 0) * support.years)[missing]
    total = np.maximum(exposure.sum(axis=1), HALF_A_DEATH)
    rest = (exposure * structure.predictor(bare)[missing]).sum(axis=1) / total
    alpha = effects.alpha.copy()
    alpha[missing] = predictor_from(HALF_A_DEATH / total, counts.link) - rest
    return replace(bare, alpha=alpha)


def _problems(
    structure: Structure, counts: Counts, solution: Solution, data: MortalityData
) -> tuple[str, ...]:
    if solution.status == "converged":
        return ()
    effects = solution.effects
    with np.errstate(over="ignore"):
        expected = rates_from(structure.predictor(effects), counts.link) * counts.exposure
    ages, years = np.nonzero((expected < _VANISHING) & (counts.weights > 0) & (counts.deaths == 0))
    if ages.size:
        return (
            f"The likelihood has no finite maximum: it keeps rising as the rates of {ages.size} "
            f"cells with no deaths go to zero, such as age {data.ages[ages[0]]} in "
            f'{data.years[years[0]]}. Group or drop the sparse ages, or use method="nuts".',
        )
    if structure.n_cohorts and np.ptp(effects.gamma) * np.abs(effects.loading).max() > _RUNAWAY:
        remedy = "hunt_villegas=True"
        if structure.trendless or not structure.has_alpha:
            remedy = "a given pivot_age" if structure.linear_loading else "fewer free age functions"
        return (
            "The likelihood has no finite maximum that could be found: it keeps rising as the "
            "period and cohort effects take ever larger trends that cancel. The fitted rates are "
            f'usable, but not the effects or forecasts. Use {remedy}, or method="nuts".',
        )
    if solution.status == "singular":
        return (
            "The data do not determine every parameter, as when an age or a year has fewer cells "
            'than effects. Drop the sparse ages or years, use fewer terms, or use method="nuts".',
        )
    return (
        "Newton's method stopped short of a maximum. Use fewer free age functions, more data, or "
        'method="nuts".',
    )
