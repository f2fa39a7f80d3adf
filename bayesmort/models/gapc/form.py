"""A model's options as the plain values that the rest of the family works with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesmort.likelihoods import Likelihood
from bayesmort.models.gapc.age_functions import AgeFunction, evaluate, is_free
from bayesmort.models.gapc.covariates import LabelledValues
from bayesmort.models.gapc.structure import Structure
from bayesmort.models.shared.levels import replaces_schedule
from bayesmort.priors import Prior
from bayesmort.processes import BaseIndex, Index, Process, SeparateIndices


@dataclass(frozen=True, eq=False, kw_only=True)
class Form:
    """What a model is before it meets data. Most attributes are the options of `GAPC`.

    Attributes
    ----------
    pivot_age
        That of a cohort loading pivot_age - x: a number, or "free". None for any other loading.
    priors
        The user's own.
    """

    name: str
    age_level: bool
    period_terms: tuple[AgeFunction, ...]
    cohort_term: AgeFunction | None
    pivot_age: float | str | None
    hunt_villegas: bool | None
    link: str
    likelihood: Likelihood
    period: Process | tuple[Process, ...]
    cohort: Process
    covariates: Mapping[str, LabelledValues]
    offset: LabelledValues | None
    has_shocks: bool
    priors: Mapping[str, Prior]

    @property
    def level_priors(self) -> list[str]:
        """The names of the priors of the age schedule: alpha's, or those of the indices' means."""
        if self.age_level:
            return ["alpha"]
        numbers = range(1, len(self.period) + 1) if isinstance(self.period, tuple) else [""]
        return [f"kappa{number}_scaled_mean" for number in numbers]

    @property
    def own_level_prior(self) -> bool:
        return replaces_schedule(self.priors, self.level_priors)

    @property
    def linear_loading(self) -> bool:
        """Whether a free cohort loading is held to the form pivot_age - x."""
        return self.pivot_age == "free"

    @property
    def has_free_period_term(self) -> bool:
        return any(map(is_free, self.period_terms))

    @property
    def has_parameters_by_age(self) -> bool:
        return self.age_level or self.has_free_period_term or is_free(self.cohort_term)

    @property
    def period_index(self) -> BaseIndex:
        # Without alpha the indices have means, which the graph adds unless a process's prior does.
        constraints = int(self.age_level or not self.own_level_prior)
        if isinstance(self.period, tuple):
            return SeparateIndices("kappa", self.period, ("term", "year"), constraints)
        return Index("kappa", self.period, ("term", "year"), constraints)

    def cohort_index(self, constraints: int) -> Index:
        return Index("gamma", self.cohort, ("cohort",), constraints)

    def trendless(self, sampled: bool) -> bool:
        """Whether the constraint of Hunt and Villegas applies, in a Bayesian or a classical fit."""
        if self.hunt_villegas is None:
            return sampled and self.age_level and self.has_free_period_term
        return self.hunt_villegas

    def typical_cohort_constraints(self, sampled: bool) -> int | None:
        """Their number on any ordinary grid; None if it depends on a user's own age functions."""
        if self.pivot_age is not None:
            return 1
        names = [f for f in (*self.period_terms, self.cohort_term) if isinstance(f, str)]
        if len(names) <= len(self.period_terms):
            return None
        ages = np.arange(55.0, 90)
        values = np.array([evaluate("", name, ages) for name in names])
        no_cells = np.zeros((0, 0))
        return Structure(
            ages, self.age_level, values[:-1], values[-1], no_cells, False, self.trendless(sampled)
        ).cohort_constraints
