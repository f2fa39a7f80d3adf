"""The specification of the model, and its rates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.usage import used_years
from bayesmort.errors import (
    ArgumentError,
    DataError,
    check_choice,
    check_fraction,
    check_integer,
    check_positive,
    is_number,
)
from bayesmort.inference.hints import Hints
from bayesmort.likelihoods import Likelihood, LikelihoodOption, look_up_likelihood
from bayesmort.models.contract.base import Estimate, Model, Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.hatzopoulos_sagianou import paths
from bayesmort.models.hatzopoulos_sagianou.decision import (
    CRITERIA,
    METHODS,
    Judge,
    matrices_from_constants,
)
from bayesmort.models.hatzopoulos_sagianou.effects import Effects
from bayesmort.models.hatzopoulos_sagianou.links import Link, checked_link
from bayesmort.models.hatzopoulos_sagianou.search import Search
from bayesmort.models.hatzopoulos_sagianou.settings import Settings
from bayesmort.models.shared.components import bilinear_components
from bayesmort.models.shared.gaps import gap_notes
from bayesmort.models.shared.grid_checks import check_grid
from bayesmort.models.shared.levels import USUAL_SCHEDULE
from bayesmort.models.shared.links import LINKS
from bayesmort.models.shared.open_group import open_group_notes
from bayesmort.priors import Prior
from bayesmort.processes import ARIMA, Index, Process, RandomWalk, check_process
from bayesmort.results.component import Component
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future


@dataclass(frozen=True, kw_only=True)
class HatzopoulosSagianou(Model):
    """link = alpha(x) + sum of beta_i(x) kappa_i(t) + sum of cohort_loading_j(x) gamma_j(t - x).

    Each year's rates are graduated by orthonormal polynomials in age. The beta are sparse principal
    components of those curves, kept if each explains a cluster of ages of its own; the cohort terms
    come likewise from what is left. Source: Sagianou (2022), chapters 3 to 5.

    An option left at None is chosen from the data, and `fit.constants` holds the choice. A Bayesian
    fit is conditional on those choices and on the age functions.

    By default a forecast keeps what the components left out of the last three years' polynomials.
    `jump_off="fitted"` drops it, as the source does.

    Parameters
    ----------
    n_polynomials, n_cohort_polynomials
        k1 and k2: how many polynomials, of degree 0 upwards, for each year and for each cohort.
    sparsity
        s: the bound on U in minimising the largest eigenvalue of covariance + U.
    n_terms, n_cohort_terms
        p and q: how many age-period and age-cohort terms.
    threshold
        The unexplained variance ratio below which an age belongs to a component's cluster, such as
        0.5; or "search" for the highest one, up to 0.6, that leaves a single cluster.
    cluster_size
        The fewest ages in a cluster.
    decision
        "saw" or "topsis": how the criteria are weighed in choosing k1, k2 and s.
    criteria_weights
        Weights other than 1 for "tests_by_year", "tests_by_age", "aicc", "aic" and "bic".
    link
        "log" of m; "logit", "probit", "cloglog", "generalised_pareto" or "beta" of q; or a
        continuous SciPy distribution, whose quantile function is then the link.
    link_parameters
        The shape parameters of the link's distribution.
    likelihood
        "poisson", "negative_binomial" or "binomial". By default Poisson with the log link and
        binomial with the others.
    period, cohort
        The processes that kappa and gamma follow.
    omitted_years
        Every year, such as those of a war, that the period process is to treat as missing. The
        components and the fitted rates still include them. It needs method="ml".
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    explanation_ratio, unexplained_variance_ratio : What each component explains, and where.
    selection : The criteria and residual tests behind each choice.
    DynamicLinearRegression : The process that the source forecasts with.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(50, 89))
    >>> fit = bm.HatzopoulosSagianou(n_polynomials=6, n_terms=2).fit(data, "ml")
    >>> fit.parameters.sizes["term"]
    2
    """

    n_polynomials: int | None = None
    n_cohort_polynomials: int | None = None
    sparsity: float | None = None
    n_terms: int | None = None
    n_cohort_terms: int | None = None
    threshold: float | Literal["search"] = "search"
    cluster_size: int = 3
    decision: Literal["saw", "topsis"] = "saw"
    criteria_weights: Mapping[str, float] = field(default_factory=dict)
    link: Any = "log"
    link_parameters: tuple[float, ...] | None = None
    likelihood: LikelihoodOption | None = None
    period: Process = field(default_factory=RandomWalk)
    cohort: Process = field(default_factory=lambda: ARIMA(order=(1, 0, 0), drift=False))
    omitted_years: Sequence[int] = ()

    def __post_init__(self) -> None:
        for terms, size, fewest in (
            ("n_terms", "n_polynomials", 1),
            ("n_cohort_terms", "n_cohort_polynomials", 0),
        ):
            count, most = getattr(self, terms), getattr(self, size)
            count = 0 if count is None else check_integer(terms, count, fewest)
            if most is not None and count > check_integer(size, most):
                raise ArgumentError(f"{terms}={count} needs at least as many {size}; got {most}.")
        if self.sparsity is not None:
            check_positive("sparsity", self.sparsity)
        if self.threshold != "search":
            check_fraction('threshold, unless "search",', self.threshold)
        check_integer("cluster_size", self.cluster_size)
        check_choice("decision", self.decision, METHODS)
        look_up_likelihood(self._likelihood)
        check_process("period", self.period)
        check_process("cohort", self.cohort)
        link, shapes = checked_link(self.link, self.link_parameters)
        object.__setattr__(self, "link", link)
        object.__setattr__(self, "link_parameters", shapes)
        object.__setattr__(self, "criteria_weights", _checked_weights(self.criteria_weights))
        object.__setattr__(self, "omitted_years", _checked_years(self.omitted_years))
        super().__post_init__()

    @property
    def _likelihood(self) -> str | Likelihood:
        if self.likelihood is not None:
            return self.likelihood
        return "poisson" if self.link == "log" else "binomial"

    @property
    def _settings(self) -> Settings:
        return Settings(
            n_polynomials=self.n_polynomials,
            n_cohort_polynomials=self.n_cohort_polynomials,
            sparsity=self.sparsity,
            n_terms=self.n_terms,
            n_cohort_terms=self.n_cohort_terms,
            threshold=self.threshold,
            cluster_size=self.cluster_size,
            judge=Judge(self.decision, self.criteria_weights),
            link=self.link,
            link_parameters=self.link_parameters,
            likelihood=self._count_likelihood,
            period=Index("kappa", self.period),
            omitted_years=tuple(self.omitted_years),
            cohort=Index("gamma", self.cohort, ("cohort_term", "cohort")),
        )

    @property
    def _projects_empty_years(self) -> bool:
        # Its polynomials in time span the years that it is given.
        return True

    @property
    def traits(self) -> Traits:
        return replace(
            super().traits,
            link=self.link if isinstance(self.link, str) else self.link.name,
            jump_off="graduated",
            jump_off_scale="m" if self.link == "log" else "q",
        )

    def _describe(self) -> dict[str, str]:
        name = getattr(self.link, "name", self.link)
        left = LINKS.get(name, f"{name} link of q")
        options = ("n_polynomials", "n_cohort_polynomials", "sparsity", "n_terms", "n_cohort_terms")
        chosen = [option for option in options if getattr(self, option) is None]
        stated = [f"{option} {getattr(self, option)}" for option in options if option not in chosen]
        facts = {
            "Equation": f"{left} = alpha(x) + sum of beta_i(x) kappa_i(t)"
            + " + sum of cohort_loading_j(x) gamma_j(t - x)" * (self.n_cohort_terms != 0),
            "Deaths": self._count_likelihood.description,
            "Constraints": "age functions are orthonormal polynomials' components; kappa sums to 0",
            "Given": ", ".join(stated),
            "Chosen": chosen and f"{', '.join(chosen)}, by {self.decision.upper()}",
            "kappa": str(self.period),
            "Omitted by kappa's process": ", ".join(map(str, self.omitted_years)),
            "gamma": self.n_cohort_terms != 0 and str(self.cohort),
        }
        return {key: str(text) for key, text in facts.items() if text}

    def _default_priors(self) -> dict[str, Prior]:
        priors: dict[str, Prior] = {"alpha_coefficients": USUAL_SCHEDULE}
        priors |= self._settings.period.priors(several=self.n_terms != 1)
        if self.n_cohort_terms != 0:
            priors |= self._settings.cohort.priors(several=self.n_cohort_terms != 1)
        return {**priors, **self._count_likelihood.priors}

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        check_grid(self.name, data, self._count_likelihood, interpolates=True)
        n_ages, n_years = len(data.ages), int(used_years(data).sum())
        for option in ("n_polynomials", "n_cohort_polynomials", "n_terms", "n_cohort_terms"):
            count = getattr(self, option) or 0
            if count > n_ages or (option == "n_terms" and count >= n_years):
                raise DataError(
                    f"{option}={count} is too many for {n_ages} ages and {n_years} years. "
                    "Lower it, or leave it to be chosen."
                )
        if self.n_cohort_terms or (self.n_cohort_polynomials and self.n_cohort_terms is None):
            _ = data.cohorts
        return data

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        constants = Search(self._settings, data).run()
        effects = Effects(self._settings, data, constants)
        latest = effects.graduation.predictor[:, paths.latest_years(data)]
        constants["latest_graduation"] = ("age", latest.mean(axis=1))
        if effects.cohort is not None:
            constants["gamma_estimated"] = ("cohort", effects.cohort.estimated.astype(int))
        return constants

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        has_cohorts = "gamma" in fit.parameters
        notes = gap_notes(fit.data) + (open_group_notes(fit.data) if has_cohorts else ())
        if self.omitted_years and not self._settings.is_omitted(fit.data).any():
            notes += ("None of omitted_years is among the years of the data, so none is omitted.",)
        return notes

    def _selection(self, fit: Fit) -> pd.DataFrame:
        return matrices_from_constants(fit.constants)

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        return Effects(self._settings, data, constants).estimate()

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        return Effects(self._settings, data, fit.constants, afresh=True).estimate(fit.parameters)

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        if self.omitted_years:
            raise ArgumentError(
                'omitted_years works only with method="ml". With a Bayesian method, name those '
                'years in shocks=, or use period=bm.RandomWalk(steps="student").'
            )
        return Effects(self._settings, data, constants).define(self._priors)

    def _loo_obstacle(self, fit: Fit) -> str:
        return "its age functions are made from the deaths that it would be scored on"

    def _link_scale(self, fit: Fit, rates: np.ndarray) -> np.ndarray:
        """Rates on the scale on which the components add."""
        return Link.read(fit.constants).predictor(rates)

    @property
    def _cluster_rule(self) -> tuple[float | str, int]:
        return self.threshold, self.cluster_size

    def _components(self, fit: Fit) -> list[Component]:
        return bilinear_components(fit, cohort="gamma" in fit.parameters)

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        return paths.fitted_rates(fit)

    def _project(self, fit: Fit, future: Future) -> Projection:
        return paths.future_rates(fit, self._settings, future)


def _checked_years(years: Any) -> tuple[int, ...]:
    if not isinstance(years, tuple | list | range | np.ndarray):
        raise ArgumentError(
            f"omitted_years must list the years, such as range(1914, 1919); got {years!r}."
        )
    return tuple(sorted({check_integer("Each of omitted_years", year) for year in years}))


def _is_weight(value: Any) -> bool:
    return is_number(value) and value >= 0


def _checked_weights(weights: Any) -> dict[str, float]:
    if not isinstance(weights, Mapping) or not all(map(_is_weight, weights.values())):
        raise ArgumentError(
            f"criteria_weights must be a dictionary of numbers, none negative; got {weights!r}."
        )
    for name in weights:
        check_choice("A name in criteria_weights", name, CRITERIA)
    if not any(weights.get(name, 1) for name in CRITERIA):
        raise ArgumentError("criteria_weights are all zero. Give at least one a positive weight.")
    return dict(weights)
