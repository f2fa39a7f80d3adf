"""A model's options as the plain values that the search and the estimation work with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from bayesmort.data import MortalityData
from bayesmort.likelihoods import Likelihood, Poisson
from bayesmort.models.gapc.likelihood import Counts
from bayesmort.models.hatzopoulos_sagianou.decision import Judge
from bayesmort.processes import Index


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """Most attributes are the options of `HatzopoulosSagianou`, with None for an open choice."""

    n_polynomials: int | None
    n_cohort_polynomials: int | None
    sparsity: float | None
    n_terms: int | None
    n_cohort_terms: int | None
    threshold: float | str
    cluster_size: int
    judge: Judge
    link: Any
    link_parameters: tuple[float, ...] | None
    likelihood: Likelihood
    period: Index
    cohort: Index

    def counts(self, data: MortalityData) -> Counts:
        """The cells as the regressions take them: Poisson, if the likelihood has parameters."""
        return Counts.of(data, "log", Poisson() if self.likelihood.priors else self.likelihood)
