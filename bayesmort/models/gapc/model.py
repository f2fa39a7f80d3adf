"""The general age-period-cohort model, of which the named ones are presets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.usage import used_years
from bayesmort.errors import ArgumentError, DataError, check_choice
from bayesmort.inference.hints import Hints
from bayesmort.likelihoods import Likelihood, LikelihoodOption, look_up_likelihood
from bayesmort.models.contract.base import Estimate, Model, Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.gapc import graph, paths
from bayesmort.models.gapc.age_functions import AgeFunction, checked
from bayesmort.models.gapc.constants import prepare
from bayesmort.models.gapc.covariates import OFFSET, LabelledValues, checked_covariates
from bayesmort.models.gapc.description import describe
from bayesmort.models.gapc.estimation import deathless_notes, estimate
from bayesmort.models.gapc.form import Form
from bayesmort.models.gapc.layout import Layout
from bayesmort.models.shared.components import with_empty_years_projected
from bayesmort.models.shared.gaps import gap_notes
from bayesmort.models.shared.grid_checks import check_grid
from bayesmort.models.shared.links import LINKS, LinkName, predictor_from, rates_from
from bayesmort.models.shocks.years import shock_years
from bayesmort.priors import Prior
from bayesmort.processes import ARIMA, Process, RandomWalk, check_process, checked_processes
from bayesmort.results.component import Component
from bayesmort.results.draws import BAYESIAN_METHODS
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future


@dataclass(frozen=True, kw_only=True)
class GAPC(Model):
    """link(x, t) = alpha(x) + sum of beta_i(x) kappa_i(t) + cohort_loading(x) gamma(t - x).

    The generalised age-period-cohort family, as set out by Bozikas and Pitselis (2018). The
    constraints that identify a model are worked out from its age functions.

    An age function is "free" (estimated at each age), "constant", "linear" (x - mean x),
    "falling" (mean x - x), "young" (max(mean x - x, 0)), "quadratic" ((x - mean x)^2 - var x), a
    function of the array of ages, or a number for each age.

    Parameters
    ----------
    age_level
        Whether the model has alpha.
    period_terms
        The age function of each period index.
    cohort_term
        The age function of the cohort effect, or None for no such effect.
    hunt_villegas
        Whether to deny gamma a linear trend, which steadies a model with a free period term. By
        default the Bayesian methods do so for such a model, and "ml" does not.
    link
        "log" of the rate m, or "logit", "probit" or "cloglog" of the probability q.
    likelihood
        "poisson", "negative_binomial" or "binomial". By default Poisson with the log link and
        binomial with the others.
    period, cohort
        The processes that kappa and gamma follow. `period` may be a tuple with one for each term.
    covariates
        Values by name, each of which adds effect * (value - its mean) to the predictor. Each is a
        Series whose index is named "year", "age" or "cohort", a DataFrame of ages by years, or a
        DataArray. Give their future values to `fit.forecast`.
    offset
        Values in the same forms, which are added to the predictor as they are.
    shocks, shock_fade, shock_lasting
        As in `Model`.
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.

    See Also
    --------
    LeeCarter, RenshawHaberman, APC, Plat, CBD, M6, M7, M8 : The named members of the family.
    RandomWalk, ARIMA : The default processes.

    References
    ----------
    Bozikas, A. and Pitselis, G. (2018). An empirical study on stochastic mortality modelling under
    the age-period-cohort framework: the case of Greece with applications to insurance pricing.
    Risks 6(2), 44.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> model = bm.GAPC(period_terms=("constant", "linear"), cohort_term="constant", link="logit")
    >>> model.fit(data, "ml").parameters["kappa"].shape
    (1, 1, 2, 39)
    """

    age_level: bool = True
    period_terms: tuple[AgeFunction, ...] = ("free",)
    cohort_term: AgeFunction | None = None
    hunt_villegas: bool | None = None
    link: LinkName = "log"
    likelihood: LikelihoodOption | None = None
    period: Process | tuple[Process, ...] = field(default_factory=RandomWalk)
    cohort: Process = field(default_factory=ARIMA)
    covariates: Mapping[str, Any] = field(default_factory=dict)
    offset: Any = None

    def __post_init__(self) -> None:
        check_choice("age_level", self.age_level, (True, False))
        check_choice("hunt_villegas", self.hunt_villegas, (True, False, None))
        check_choice("link", self.link, LINKS)
        look_up_likelihood(self._likelihood)
        check_process("cohort", self.cohort)
        if not isinstance(self.period_terms, tuple | list) or not self.period_terms:
            raise ArgumentError(
                'period_terms must be a tuple of at least one age function, such as ("free",) or '
                f'("constant", "linear"); got {self.period_terms!r}.'
            )
        terms = [checked(f"period_terms[{i}]", term) for i, term in enumerate(self.period_terms)]
        self._set(
            period_terms=tuple(terms),
            period=checked_processes("period", self.period, len(terms)),
            covariates=checked_covariates(self.covariates),
            offset=None if self.offset is None else LabelledValues.of(OFFSET, self.offset),
        )
        if self.cohort_term is not None:
            self._set(cohort_term=checked("cohort_term", self.cohort_term))
        if self.hunt_villegas and (self.cohort_term is None or not self.age_level):
            raise ArgumentError("hunt_villegas needs a cohort_term and age_level=True.")
        super().__post_init__()

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @property
    def _likelihood(self) -> str | Likelihood:
        if self.likelihood is not None:
            return self.likelihood
        return "poisson" if self.link == "log" else "binomial"

    @property
    def _pivot_age(self) -> float | str | None:
        return None

    @property
    def _form(self) -> Form:
        return Form(
            name=self.name,
            age_level=self.age_level,
            period_terms=self.period_terms,
            cohort_term=self.cohort_term,
            pivot_age=self._pivot_age,
            hunt_villegas=self.hunt_villegas,
            link=self.link,
            likelihood=self._count_likelihood,
            period=self.period,
            cohort=self.cohort,
            covariates=self.covariates,
            offset=self.offset,
            has_shocks=bool(self.shocks),
            priors=self.priors,
        )

    @property
    def traits(self) -> Traits:
        return replace(
            super().traits,
            shocks="marked",
            covariates=(*self.covariates, *([] if self.offset is None else [OFFSET])),
            link=self.link,
            jump_off_scale="m" if self.link == "log" else "q",
        )

    def _describe(self) -> dict[str, str]:
        return describe(self._form)

    def _default_priors(self) -> dict[str, Prior]:
        return graph.default_priors(self._form)

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        by_age = self._form.has_parameters_by_age
        check_grid(self.name, data, self._count_likelihood, by_age, interpolates=True)
        return data

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        stated_years = self.shocks if isinstance(self.shocks, tuple) else ()
        shocks = shock_years(self, stated_years, data).any(axis=0) & used_years(data)
        return prepare(self._form, data, shocks)

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        notes = gap_notes(fit.data) if self._form.has_parameters_by_age else ()
        return notes + deathless_notes(self._layout(fit)) if fit.method == "ml" else notes

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        return estimate(Layout(self._form, data, constants))

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        return estimate(Layout(self._form, data, fit.constants), fit.parameters)

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        return graph.define(Layout(self._form, data, constants, sampled=True), self._priors)

    def _complete(self, fit: Fit, rng: np.random.Generator) -> xr.Dataset:
        if fit.method != "laplace":
            return fit.parameters
        return with_empty_years_projected(fit, self._layout(fit).period, rng)

    def _describe_fit(self, fit: Fit) -> dict[str, str]:
        if not self._layout(fit).open_group_follows:
            return {}
        return {"Open group": "holds many cohorts, so its rate follows the five ages below it"}

    def _define_with_future(
        self, data: MortalityData, constants: xr.Dataset, extended: MortalityData
    ) -> Hints:
        layout = Layout(self._form, data, constants, sampled=True)
        if layout.open_group_follows:
            raise DataError(
                f"The open group {data.ages[-1]}+ holds many cohorts, so it is no part of the "
                f"graph of {self.name} and could not follow an edit. Leave it out with "
                f"data.select(ages=({data.ages[0]}, {data.ages[-1] - 1}))."
            )
        return graph.define(layout, self._priors, extended)

    def _with_new_shocks(self, fit: Fit, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        layout = self._layout(fit)
        if not layout.shocks.any():
            return rates
        shocks = paths.new_shocks(layout, fit, rates.shape[-1], rng)
        return rates_from(predictor_from(rates, self.link) + shocks, self.link)

    def _components(self, fit: Fit) -> list[Component]:
        return paths.components(self._layout(fit), fit)

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        return paths.fitted_rates(self._layout(fit), fit)

    def _project(self, fit: Fit, future: Future) -> Projection:
        return paths.future_rates(self._layout(fit), fit, future)

    def _jump_off_year(self, fit: Fit) -> int:
        return int(np.flatnonzero(~self._layout(fit).shocks & used_years(fit.data))[-1])

    def _layout(self, fit: Fit) -> Layout:
        return Layout(self._form, fit.data, fit.constants, fit.method in BAYESIAN_METHODS)
