"""A portfolio's mortality as a smooth multiple of a reference's."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError, check_choice
from bayesmort.likelihoods import Likelihood
from bayesmort.models.contract.base import Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.hierarchical.formula import Effect, parse
from bayesmort.models.hierarchical.formula_model import FormulaModel
from bayesmort.models.hierarchical.grid import RATIO_LENGTH
from bayesmort.models.relative.amounts import equivalent_lives
from bayesmort.models.relative.ratio import (
    LEVEL_PRIOR,
    SCALE_PRIORS,
    age_basis,
    level_term,
    ratio_terms,
)
from bayesmort.models.relative.reference import (
    Reference,
    ReferenceSource,
    checked_reference,
    fingerprint,
)
from bayesmort.models.shocks.years import pandemic_years
from bayesmort.models.terms.model import grid_shape
from bayesmort.models.terms.term import Term
from bayesmort.priors import Prior
from bayesmort.results.covariates import covariate_names
from bayesmort.results.draws import count_draws
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

# No group of lives has five times, or a fifth of, the mortality of a reference that suits it.
_FARTHEST_RATIO = 5.0


@dataclass(frozen=True, kw_only=True)
class Relative(FormulaModel):
    """A small portfolio modelled against a national fit or a standard table.

    It is log m(x, t) = log r(x, t) + level + age_effect(x) + period_effect(t), with r the
    reference's rates. The age effect is a smooth Gaussian process, and the period effect
    a random walk that is 0 in the last year. The portfolio inherits the reference's ages, and its
    forecast multiplies the reference's paths, with their trend, shocks and uncertainty.

    Each population of a pool has its own level and effects. With a `formula` they share the terms
    that it lists, as in `Hierarchical`, which suits rating factors such as sex and pension band.

    Parameters
    ----------
    reference
        A fit to national data, by any model and method; or a table of central rates by age and
        perhaps year, such as the result of `read_standard_table`. A pool, such as two sexes, is
        matched to the data's populations by name or by sex.
    formula
        The terms of the log ratio beside its level, such as "age + sex + band".
    neighbours, kernels
        As in `Hierarchical`. They need a formula.
    amounts
        Whether each life weighs by its amount, as `read_records` kept it. The intervals then allow
        for how unequal the amounts are, and `fit.data` holds the equivalent numbers of lives.
    drift
        Whether the ratio may move over time. Without it, the ratio is the same in every year.
    likelihood
        "poisson", or "negative_binomial" for deaths that scatter more, as in a large portfolio.
    priors
        For `level`, the standard deviations `age_sd` and `drift_sd`, and any `dispersion`.
        With a formula, `print(model)` lists their names.
    shocks, shock_fade, shock_lasting
        Not taken: give them to the reference's model.

    See Also
    --------
    actual_over_expected : The raw ratios to a reference.
    value_members : Values a scheme on the forecast.

    Examples
    --------
    >>> import bayesmort as bm
    >>> women = bm.LeeCarter().fit(bm.load_denmark("female").select(ages=(55, 94)), "ml")
    >>> men = bm.load_denmark("male").select(ages=(65, 84), years=(2005, 2012))
    >>> fit = bm.Relative(reference=women).fit(men, "ml")
    >>> round(float(fit.central.sel(age=70, year=2012) / women.central.sel(age=70, year=2012)), 1)
    1.5
    >>> int(fit.forecast(10, seed=1).ages[0])
    55
    """

    _is_ratio: ClassVar[bool] = True

    reference: ReferenceSource = field(default=None, compare=False, repr=False)
    formula: str | None = None
    amounts: bool = False
    drift: bool = True
    likelihood: Literal["poisson", "negative_binomial"] | Likelihood = "poisson"
    shocks: tuple[()] = ()
    _fingerprint: Hashable = field(init=False, repr=False, default=None)

    def __post_init__(self) -> None:
        check_choice("drift", self.drift, (True, False))
        check_choice("amounts", self.amounts, (True, False))
        if self.shocks or self.shock_fade or self.shock_lasting:
            raise ArgumentError(
                "Relative inherits the shocks of its reference, so give shocks= to the national "
                "model. Against a table, leave such years out with data.with_weights."
            )
        super().__post_init__()
        self._check_formula()
        object.__setattr__(self, "shocks", ())
        object.__setattr__(self, "reference", checked_reference(self.reference))
        object.__setattr__(self, "_fingerprint", fingerprint(self._reference.source))

    def _check_formula(self) -> None:
        if self.formula is None:
            if self.neighbours or self.kernels:
                raise ArgumentError(
                    'neighbours and kernels need a formula, such as formula="age + region".'
                )
            return
        if not self.drift and any(each.time == "year" for each in parse(self.formula).effects):
            raise ArgumentError(
                "drift=False holds the ratio fixed over time, and the formula has year. Leave one "
                "of them out."
            )
        if self._priors["level"].distribution != "Normal":
            raise ArgumentError("With a formula, the prior of level must be a Normal one.")

    @property
    def _reference(self) -> Reference:
        return Reference(cast("Fit | xr.DataArray", self.reference))

    @property
    def traits(self) -> Traits:
        """It takes a pool, and one year of data suffices."""
        names = covariate_names(self.reference) if isinstance(self.reference, Fit) else ()
        return replace(
            super().traits,
            takes_pool=True,
            takes_ranges=True,
            minimum_years=1,
            covariates=names,
            priors_in_ml=self.formula is not None,
        )

    @property
    def _integrates_terms(self) -> bool:
        return self.formula is not None

    def _formula_for(self, data: MortalityData | None) -> str:
        return "age" if self.formula is None else self.formula

    def _further_effects(self, effects: Sequence[Effect], constants: xr.Dataset) -> list[Effect]:
        over_time = Effect(time="year")
        return [over_time] if self.drift and over_time not in effects else []

    def _describe(self) -> dict[str, str]:
        lines = {"Reference": str(self._reference)}
        if self.amounts:
            lines["Weights"] = "by amounts"
        if self.formula is not None:
            equation = "log m = log reference + level + the terms below"
            return {"Equation": equation} | lines | super()._describe()
        drift = " + period_effect(t)" * self.drift
        lines = {
            "Equation": f"log m(x, t) = log reference(x, t) + level + age_effect(x){drift}",
            **lines,
            "Deaths": self._count_likelihood.description,
            "Age effect": f"a Matérn 5/2 process with a length scale of {RATIO_LENGTH:g} years",
            "Constraints": "age_effect has mean 0 over the expected deaths",
        }
        if self.drift:
            lines["Period effect"] = "a random walk without drift, 0 in the last year"
        return lines

    def _describe_fit(self, fit: Fit) -> dict[str, str]:
        weights = {"Weights": "by amounts"} if self.amounts else {}
        return weights if self.formula is None else weights | super()._describe_fit(fit)

    def _equations(self) -> list[str]:
        if self.formula is None:
            return super(FormulaModel, self)._equations()
        return super()._equations()

    def _default_priors(self) -> dict[str, Prior]:
        if self.formula is not None:
            return {"level": LEVEL_PRIOR, **super()._default_priors()}
        scales = dict(list(SCALE_PRIORS.items())[: 1 + self.drift])
        return {"level": LEVEL_PRIOR, **scales, **self._count_likelihood.priors}

    def _term_priors(self, constants: xr.Dataset) -> dict[str, Prior]:
        return self._priors if self.formula is None else super()._term_priors(constants)

    def _scale_priors(self, terms: Sequence[Term], constants: xr.Dataset) -> dict[str, Prior]:
        priors = super()._scale_priors(terms, constants)
        if self.traits.priors_in_ml:
            return priors
        return {name: self._default_priors()[name] for name in priors}

    def _accept(self, data: MortalityData) -> MortalityData:
        data = self._reference.cover(super()._accept(data))
        if not self.amounts:
            return data
        by = ("population",) if self.formula is None else parse(self.formula).factors
        return equivalent_lives(data, self._reference_rates(data).reshape(grid_shape(data)), by)

    def _reference_rates(self, data: MortalityData) -> np.ndarray:
        rates = self._reference.central(data, data.years, data.year_widths)
        unusable = ~((rates > 0) & np.isfinite(rates))
        if unusable.any():
            *_, age, year = np.argwhere(unusable)[0]
            raise DataError(
                f"The reference has no positive rate at age {data.ages[age]} in "
                f"{data.years[year]}. Use a model's fit to it, or select other ages."
            )
        return rates.reshape(data.weights.shape)

    def _structure(self, data: MortalityData) -> xr.Dataset:
        cells = data.weights
        reference = cells.copy(data=self._reference_rates(data)).reset_coords(drop=True)
        if self.formula is not None:
            return super()._structure(data).assign(reference_rates=reference)
        expected = (cells * data.exposure * reference).sum([d for d in cells.dims if d != "age"])
        basis = age_basis(data, expected.to_numpy())
        return xr.Dataset({"reference_rates": reference, "age_basis": (("age", "basis"), basis)})

    def _terms(self, data: MortalityData, constants: xr.Dataset, ahead: np.ndarray) -> list[Term]:
        if self.formula is None:
            return ratio_terms(data, constants["age_basis"].to_numpy(), self.drift, ahead)
        return [level_term(self._priors["level"]), *super()._terms(data, constants, ahead)]

    def _offset(self, constants: xr.Dataset) -> np.ndarray:
        return np.log(constants["reference_rates"].to_numpy())

    def _term_variable(self, term: Term, values: dict[str, Any]) -> Any:
        if term.name == "level":
            return self._priors["level"].variable("level", dims=term.dims or None)
        return super()._term_variable(term, values)

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        return _mismatch_notes(fit) + _pandemic_notes(fit, self.reference)

    def _fit_problems(self, fit: Fit) -> tuple[str, ...]:
        if isinstance(self.reference, Fit) and not self.reference.converged:
            return *super()._fit_problems(fit), "Its reference did not converge. Refit that first."
        return super()._fit_problems(fit)

    def _jump_off_year(self, fit: Fit) -> int:
        return self._reference.jump_off_year(fit)

    def _loo_obstacle(self, fit: Fit) -> str:
        if not self._reference.was_made_from(fit.data):
            return ""
        return "its reference was made from the deaths that it would be scored on"

    def _for_refits(self, fit: Fit) -> Self:
        if reason := self._loo_obstacle(fit):
            raise DataError(reason)
        return self

    def _select_populations(self, fit: Fit, positions: np.ndarray) -> Fit:
        part = super()._select_populations(fit, positions)
        if self.formula is not None:
            return part
        return replace(part, parameters=fit.parameters.isel(population=positions))

    def _project(self, fit: Fit, future: Future) -> Projection:
        # The reference draws first, so that a seed gives the paths of its own forecast.
        reference = self._reference.paths(fit.data, future, count_draws(fit))
        terms = self._terms(fit.data, fit.constants, future.years)
        ratios, indices = self._project_terms(fit, terms, future)
        by_path = ratios.reshape(count_draws(fit), *grid_shape(fit.data)[:2], -1)
        by_path *= reference
        return ratios, indices


def _mismatch_notes(fit: Fit) -> tuple[str, ...]:
    """A note if the deaths are so far from the reference's that a unit is likely to be wrong."""
    data = fit.data
    cells = sum(data.death_bounds) / 2, data.exposure * fit.constants["reference_rates"]
    actual, expected = (float((data.weights * each).sum()) for each in cells)
    # Three deaths either way keep the chance results of a tiny portfolio quiet.
    if max((actual - 3) / expected, expected / (actual + 3)) < _FARTHEST_RATIO:
        return ()
    return (
        f"the data have {actual:,.0f} deaths where the reference expects {expected:,.1f}. Check "
        "that the exposures are in person-years, and the reference in deaths per person-year.",
    )


def _pandemic_notes(fit: Fit, reference: Any) -> tuple[str, ...]:
    """A note if the pandemic, where the reference has not seen it, may have raised the ratio."""
    used = (fit.data.weights > 0).any(fit.data.weights.dims[:-1]).to_numpy()
    if isinstance(reference, Fit):
        used = used & (fit.data.years >= reference.data.years[-1] + reference.data.year_widths[-1])
    years = fit.data.years[pandemic_years(fit.data) & used]
    if not years.size:
        return ()
    return (
        f"the data include {', '.join(map(str, years))}, where the reference has no pandemic in "
        "it, so any excess of those years raises the ratio for good. Leave them out with "
        'data.with_weights, or use a national fit through them, with shocks="pandemic".',
    )
