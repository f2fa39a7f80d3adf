"""A model laid over one data set: its terms, counts and indices as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.models.gapc.age_functions import middle_ages
from bayesmort.models.gapc.classical import Support
from bayesmort.models.gapc.covariates import OFFSET
from bayesmort.models.gapc.form import Form
from bayesmort.models.gapc.likelihood import Counts
from bayesmort.models.gapc.structure import Structure
from bayesmort.models.shared.components import cohort_positions
from bayesmort.models.shared.levels import SchedulePrior
from bayesmort.models.shared.links import predictor_from
from bayesmort.models.shared.open_group import without_open_group
from bayesmort.processes import BaseIndex

# In the constants of a fit whose open age group is no part of the equation.
OPEN_GROUP_FOLLOWS = "open_group_follows"


@dataclass(frozen=True, eq=False)
class Layout:
    """A model's form, its data, the constants of `prepare`, and whether the method is Bayesian."""

    form: Form
    data: MortalityData
    constants: xr.Dataset
    sampled: bool = False

    def __post_init__(self) -> None:
        if self.open_group_follows:
            object.__setattr__(self, "data", without_open_group(self.data))

    @property
    def open_group_follows(self) -> bool:
        return OPEN_GROUP_FOLLOWS in self.constants.variables

    @cached_property
    def structure(self) -> Structure:
        form, ages = self.form, middle_ages(self.data)
        beta = self.constant("beta", np.full((len(form.period_terms), len(ages)), np.nan))
        loading, position = None, np.zeros((0, 0), dtype=int)
        if form.cohort_term is not None:
            loading = self.constant("cohort_loading", np.full(len(ages), np.nan))
            position = np.minimum(self.cohort_positions(0), self.constants.sizes["cohort"] - 1)
        return Structure(
            ages,
            form.age_level,
            beta,
            loading,
            position,
            form.linear_loading,
            form.trendless(self.sampled),
            offset=self.offset,
            covariates=self.covariates[~self.absorbed],
            usual_level=self.level_prior.mean,
        )

    @cached_property
    def counts(self) -> Counts:
        return Counts.of(self.data, self.form.link, self.form.likelihood)

    @cached_property
    def ordinary_counts(self) -> Counts:
        return self.counts.only(~self.shocks)

    @cached_property
    def support(self) -> Support:
        return Support.of(self.structure, self.ordinary_counts)

    @cached_property
    def shocks(self) -> np.ndarray:
        """Whether each year is a shock."""
        return np.isin(self.data.years, self.constant("shock_year", np.zeros(0)))

    @property
    def offset(self) -> np.ndarray:
        return self.constant(OFFSET, np.zeros(self.data.weights.shape))

    @cached_property
    def covariates(self) -> np.ndarray:
        """Each covariate (covariate, age, year) less its mean over the fitted cells."""
        values = self.constant("covariate_values", np.zeros((0, *self.data.weights.shape)))
        return values - self.constant("covariate_mean", np.zeros(0))[:, None, None]

    @property
    def absorbed(self) -> np.ndarray:
        """Whether the indices can imitate each covariate."""
        return self.constant("covariate_absorbed", np.zeros(0)) > 0

    @cached_property
    def level_prior(self) -> SchedulePrior:
        """That of the predictor's mean over the years, apart from the offset."""
        prior = SchedulePrior.of(self.data, partial(predictor_from, link=self.form.link))
        return prior.less(self.offset.mean(axis=1))

    @property
    def period(self) -> BaseIndex:
        return self.form.period_index

    @property
    def cohort(self) -> BaseIndex:
        return self.form.cohort_index(self.structure.cohort_constraints)

    @property
    def indices(self) -> list[BaseIndex]:
        return [self.period, self.cohort] if self.structure.n_cohorts else [self.period]

    def constant(self, name: str, default: np.ndarray) -> np.ndarray:
        variables = self.constants.variables
        return variables[name].to_numpy() if name in variables else default

    def cohort_positions(self, n_future: int) -> np.ndarray:
        """Each cell's place in gamma continued, over the fitted years and `n_future` more."""
        ages, years = self.data.ages, self.data.years
        first = self.constants.variables["cohort"].to_numpy()[0]
        oldest = (years[0] - ages[0] - first) // self.data.year_widths[0] - (len(ages) - 1)
        places = oldest + cohort_positions(len(ages), len(years) + n_future)
        return np.maximum(places, 0).astype(int)
