"""A model's options as the plain values that the search and the estimation work with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.data.usage import used_years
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
    omitted_years: tuple[int, ...]
    cohort: Index

    def counts(self, data: MortalityData) -> Counts:
        """The cells as the regressions take them: Poisson, if the likelihood has parameters."""
        return Counts.of(data, "log", Poisson() if self.likelihood.priors else self.likelihood)

    def process_years(self, data: MortalityData) -> np.ndarray:
        """Whether the period process sees each year: it has data, and is not omitted."""
        return used_years(data) & ~self.is_omitted(data)

    def is_omitted(self, data: MortalityData) -> np.ndarray:
        """Whether each year, or group of years, holds an omitted year."""
        since_start = np.array(self.omitted_years)[:, None] - data.years
        return np.asarray(((since_start >= 0) & (since_start < data.year_widths)).any(axis=0))
