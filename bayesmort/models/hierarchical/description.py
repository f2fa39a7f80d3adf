"""The terms of a formula in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesmort.models.hierarchical.factors import Factors
from bayesmort.models.hierarchical.formula import Effect
from bayesmort.models.hierarchical.recipes import Recipe
from bayesmort.models.terms.kernels import FAMILIES

_SMOOTH = "smooth in age"
_KERNELS = {
    "line": "a line",
    "infant": "an infant effect",
    "open": "the open group",
    "slope": "a slope",
    "damped": "a damped trend",
    "wander": "slow swings",
    "drift": "a drift that wanders",
    "random_walk": "a random walk",
    "linear": "a line",
    "smooth": "smooth",
    "pulses": "an excess that fades",
    "independent": "independent",
} | {name: family.title for name, family in FAMILIES.items()}


def table_of_terms(recipes: Sequence[Recipe], factors: Factors, patterns: Sequence[Effect]) -> str:
    """A row for each term: its name in the formula, what it means, and its prior.

    The `patterns` are reported less their means over ages.
    """
    rows = [("Term", "Meaning", "Prior")]
    for recipe in recipes:
        effect = recipe.effect
        label = effect.label + " (spatial)" * effect.spatial
        prior = _prior(recipe, factors) + "; centred over age" * (effect in patterns)
        rows.append((label, _meaning(recipe, factors), prior))
    widths = [max(len(row[column]) for row in rows) for column in range(2)]
    return "\n".join(f"{a:<{widths[0]}}  {b:<{widths[1]}}  {c}" for a, b, c in rows)


def _meaning(recipe: Recipe, factors: Factors) -> str:
    effect = recipe.effect
    subject = {
        (False, ""): "level",
        (True, ""): "pattern over ages",
        (False, "year"): "change over time",
        (True, "year"): f"{'yearly change' if recipe.by_slope else 'change over time'} at each age",
        (False, "cohort"): "effect of the year of birth",
        (False, "youth"): "effect of the year of birth below age 65",
        (False, "shock"): "excess in shock years",
        (True, "shock"): "excess in shock years",
    }[effect.by_age, effect.time]
    covariates = [name for name in effect.factors if factors.is_covariate(name)]
    strata = " and ".join(name for name in effect.factors if name not in covariates)
    if covariates:
        within = f", in each {strata}" if strata else ""
        return f"shift in the {subject} for each unit of {' times '.join(covariates)}{within}"
    if effect.spatial:
        return f"the {subject} that neighbours share"
    return f"the own {subject} of each {strata}" if strata else f"the common {subject}"


def _prior(recipe: Recipe, factors: Factors) -> str:
    effect, statements = recipe.effect, []
    if effect.by_age:
        ages = dict.fromkeys(_KERNELS.get(part.age, _SMOOTH) for part in recipe.parts)
        statements.append(" + ".join(ages) + (" in age" if _SMOOTH not in ages else ""))
    if effect.time:
        times = dict.fromkeys(_KERNELS[part.time or "damped"] for part in recipe.parts)
        statements.append(" + ".join(times) + (" in time" if effect.time == "year" else ""))
    for stratum in factors.strata(effect):
        kind = "sums to zero" if stratum.centred else "exchangeable"
        statements.append(f"{'CAR field' if stratum.pairs else kind} over {stratum.dim}")
    return "; ".join(statements) or "normal"


def neighbourhood(name: str, factors: Factors) -> str:
    """How many pairs and separate groups a stratum has, and which of its areas are islands."""
    from bayesmort.data.strata import listed

    stratum = factors.stratum(name, spatial=True)
    assert stratum.pairs is not None and stratum.field is not None
    islands = np.delete(stratum.labels, np.ravel(stratum.pairs).astype(int)).tolist()
    text = (
        f"{name}: {len(stratum.pairs):,} pairs, in {len(stratum.field.sums):,} connected group(s)"
    )
    return f"{text}; without neighbours: {listed(islands)}" if islands else text
