"""What the models that are stated by a formula share: from their options to their terms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.causes import has_several_causes
from bayesmort.data.strata import groups, is_constant_within, listed
from bayesmort.errors import ArgumentError, DataError
from bayesmort.inference.options import FitOptions
from bayesmort.likelihoods import CENTRAL_LIKELIHOODS, look_up_likelihood
from bayesmort.models import latex
from bayesmort.models.contract.base import Estimate
from bayesmort.models.hierarchical.description import neighbourhood, table_of_terms
from bayesmort.models.hierarchical.factors import (
    MOST_CONTRASTED,
    Factors,
    factor_constants,
    made_up_constants,
)
from bayesmort.models.hierarchical.formula import Effect, Formula, parse
from bayesmort.models.hierarchical.grid import Grid
from bayesmort.models.hierarchical.neighbours import checked_neighbours
from bayesmort.models.hierarchical.recipes import (
    Recipe,
    canonical_label,
    checked_kernels,
    recipe_of,
)
from bayesmort.models.structural.excess import Excess
from bayesmort.models.structural.kernels import Shape
from bayesmort.models.terms.equations import prior_rows
from bayesmort.models.terms.model import TermModel
from bayesmort.models.terms.term import Term
from bayesmort.priors import Prior
from bayesmort.results.fit import Fit

_NO_SEX = (
    "The formula does not name sex, so females and males get the same rates. Add a term such as "
    "sex:age, or add the sexes together with data.total(by=...)."
)
_BEFORE_DATA = (
    f"(a stratum sums to zero if it has up to {MOST_CONTRASTED} values and no neighbours, and a "
    "column of numbers is a covariate)"
)
_NOTATION = (
    "M and SE are Matérn and squared exponential correlations with the length scale given, which "
    "over ages are multiplied by fixed profiles. Lin is a line, RW a random walk, IAR the running "
    "sum of an AR(1), and CAR the scaled intrinsic conditional autoregression."
)


@dataclass(frozen=True, kw_only=True)
class FormulaModel(TermModel):
    """A subclass has the fields `formula` and `likelihood`, and supplies `_formula_for`."""

    # Whether the terms are a ratio to a reference, and not a whole surface.
    _is_ratio: ClassVar[bool] = False

    neighbours: Mapping[str, Any] = field(default_factory=dict, repr=False)
    kernels: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        look_up_likelihood(self._likelihood, CENTRAL_LIKELIHOODS)
        object.__setattr__(self, "neighbours", checked_neighbours(self.neighbours))
        object.__setattr__(self, "kernels", checked_kernels(self.kernels))
        super().__post_init__()

    def _formula_for(self, data: MortalityData | None) -> str:
        """The formula for these data, or without any the one to print."""
        raise self._missing("_formula_for(self, data)", "a fit")

    def _further_structure(self, data: MortalityData) -> xr.Dataset:
        """The constants that the model needs beside those of its formula."""
        return xr.Dataset()

    def _further_effects(self, effects: Sequence[Effect], constants: xr.Dataset) -> list[Effect]:
        """Those that come with the formula's."""
        return []

    def _excess(self, data: MortalityData, constants: xr.Dataset) -> Excess:
        return Excess()

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        if has_several_causes(data):
            raise DataError(
                f"{self.name} takes groups of people, and the stratum {data.causes!r} holds causes "
                "of death. Forecast those with bm.recommended(), select one of them, or add them "
                "up with total()."
            )
        return data

    def _structure(self, data: MortalityData) -> xr.Dataset:
        formula = self._formula_for(data)
        constants = factor_constants(parse(formula), data, self.neighbours)
        constants = constants.merge(Shape().to_constants()).assign_attrs(formula=formula)
        constants = constants.merge(self._further_structure(data)).assign(
            open_age=int(data.open_age)
        )
        self._refuse_idle_options(constants)
        self._refuse_shared_names(constants)
        return constants

    def _refuse_shared_names(self, constants: xr.Dataset) -> None:
        """Effects are named after columns, so "region_age" would pass for region:age."""
        recipes = self._recipes(constants)
        names = [recipe.effect.name for recipe in recipes] + list(self._priors_of(recipes))
        if shared := [name for name, count in Counter(names).items() if count > 1]:
            raise DataError(
                f"{listed(shared)} would name two different parts of the model. Rename the column "
                "of the strata that it comes from."
            )

    def _refuse_idle_options(self, constants: xr.Dataset) -> None:
        recipes = self._recipes(constants)
        # A backtest may end before any shock.
        stated = [name for name in self.priors if "shock" not in name]
        labels = [canonical_label(recipe.effect) for recipe in recipes]
        for option, names, known in (
            ("priors", stated, ["level"] * self._is_ratio + list(self._priors_of(recipes))),
            ("kernels", self.kernels, list(dict.fromkeys(labels))),
        ):
            if idle := [name for name in names if name not in known]:
                raise ArgumentError(
                    f"{option} names {listed(idle)}, which the model lacks on these data. It has "
                    f"{listed(known, 60)}."
                )

    def _fit_prepared(self, data: MortalityData, constants: xr.Dataset, options: FitOptions) -> Fit:
        fit = super()._fit_prepared(data, constants, options)
        return replace(fit, parameters=self._centred(fit.parameters, fit.constants))

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        estimate = super()._reestimate(data, fit)
        return replace(estimate, parameters=self._centred(estimate.parameters, fit.constants))

    def _with_drawn_effects(self, fit: Fit, rng: np.random.Generator) -> Fit:
        drawn = super()._with_drawn_effects(fit, rng)
        return replace(drawn, parameters=self._centred(drawn.parameters, fit.constants))

    def _centred(self, parameters: xr.Dataset, constants: xr.Dataset) -> xr.Dataset:
        """With each pattern's mean over ages moved to its level, which leaves the rates alone.

        The data tell only the sum of the two, so the level by itself would be vague and too small.
        """
        moved: dict[str, xr.DataArray] = {}
        for effect in self._patterns(constants):
            pattern, level = (f"{e.name}_effect" for e in (effect, replace(effect, by_age=False)))
            mean = parameters[pattern].mean("age", skipna=False)
            moved |= {pattern: parameters[pattern] - mean, level: parameters[level] + mean}
        return parameters.assign(moved)

    def _patterns(self, constants: xr.Dataset) -> list[Effect]:
        """The effects by age that have a level of their own beside them."""
        effects = [recipe.effect for recipe in self._recipes(constants)]
        by_age = [effect for effect in effects if effect.by_age and not effect.time]
        return [effect for effect in by_age if replace(effect, by_age=False) in effects]

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        """A ratio may leave the sexes to its reference, but rates must tell them apart."""
        notes, strata = super()._fit_notes(fit), fit.data.strata.reset_index()
        if self._is_ratio or "sex" not in strata:
            return notes
        alike = groups(strata, list(self._parsed(fit.constants).factors))[0]
        return notes if is_constant_within(strata["sex"].to_numpy(), alike) else (*notes, _NO_SEX)

    def _recipes(self, constants: xr.Dataset) -> list[Recipe]:
        """Those of a fit. Without its constants, all that the formula might have."""
        factors, is_fitted = Factors(constants), "formula" in constants.attrs
        effects = list(self._parsed(constants).effects)
        if is_fitted:
            effects = [each for each in effects if all(map(factors.varies, each.factors))]
        recipes = []
        for effect in [*effects, *self._further_effects(effects, constants)]:
            recipe = recipe_of(effect, self.kernels, of_ratio=self._is_ratio)
            if is_fitted:
                is_detailed, has_open_age = factors.is_detailed(effect), bool(constants["open_age"])
                recipe = recipe.suited(is_detailed=is_detailed, has_open_age=has_open_age)
            recipes.append(recipe)
            others = [name for name in effect.factors if name != "sex"]
            is_plain = len(others) == 1 and not (effect.by_age and effect.time)
            if is_fitted and len(effect.factors) > 1:
                is_plain = is_plain and factors.is_detailed(effect)
            if is_plain and others[0] in self.neighbours:
                spatial = replace(effect, spatial=True)
                recipes.append(recipe_of(spatial, self.kernels, of_ratio=self._is_ratio))
        return recipes

    def _parsed(self, constants: xr.Dataset) -> Formula:
        return parse(constants.attrs.get("formula") or self._formula_for(None))

    def _terms(self, data: MortalityData, constants: xr.Dataset, ahead: np.ndarray) -> list[Term]:
        grid = Grid(
            data.ages,
            data.age_widths,
            np.concatenate([data.years, ahead]),
            np.concatenate([data.year_widths, np.full(len(ahead), data.year_widths.max())]),
            len(ahead),
            Shape.from_constants(constants),
            self._excess(data, constants),
        )
        factors, has_usual_mean = Factors(constants), not self._is_ratio
        recipes = self._recipes(constants)
        return [grid.term(recipe, factors, has_usual_mean=has_usual_mean) for recipe in recipes]

    def _priors_of(self, recipes: Sequence[Recipe]) -> dict[str, Prior]:
        scales = {name: prior for recipe in recipes for name, prior in recipe.priors.items()}
        return {**scales, **self._count_likelihood.priors}

    def _default_priors(self) -> dict[str, Prior]:
        return self._priors_of(self._recipes(xr.Dataset()))

    def _term_priors(self, constants: xr.Dataset) -> dict[str, Prior]:
        return {**self._priors_of(self._recipes(constants)), **self.priors}

    def _table_of_terms(self, constants: xr.Dataset) -> str:
        recipes, patterns = self._recipes(constants), self._patterns(constants)
        return table_of_terms(recipes, Factors(constants), patterns)

    def _describe(self) -> dict[str, str]:
        formula = parse(self._formula_for(None))
        terms = self._table_of_terms(made_up_constants(formula, self.neighbours))
        is_open = set(formula.factors) - {"sex", *self.neighbours}
        return {
            "Formula": self._formula_for(None),
            "Deaths": self._count_likelihood.description,
            "Terms": f"{terms}\n{_BEFORE_DATA}" if is_open else terms,
        }

    def _describe_fit(self, fit: Fit) -> dict[str, str]:
        factors = Factors(fit.constants)
        facts = {
            "Formula": fit.constants.attrs["formula"],
            "Terms": self._table_of_terms(fit.constants),
        }
        if spatial := list(filter(factors.has_neighbours, self.neighbours)):
            facts["Neighbours"] = "\n".join(neighbourhood(name, factors) for name in spatial)
        if same := [
            name for name in self._parsed(fit.constants).factors if not factors.varies(name)
        ]:
            facts["Left out"] = f"the terms in {' and '.join(same)}, which is the same throughout"
        return facts

    def _symbol(self, parameter: str) -> str:
        stem = parameter.removesuffix("_effect")
        if stem == parameter:
            return super()._symbol(parameter)
        return f"f_{{{latex.text(stem.replace('_', ' '))}}}"

    def _equations(self) -> list[str]:
        """Of a small made-up grid, since the kernels' names do not depend on the data."""
        two = np.array([0, 1])
        grid = Grid(two, np.ones(2), two, np.ones(2), 0, Shape(), Excess((0,)))
        constants = made_up_constants(parse(self._formula_for(None)), self.neighbours)
        recipes, has_usual_mean = self._recipes(constants), not self._is_ratio
        terms = [
            grid.term(each, Factors(constants), has_usual_mean=has_usual_mean) for each in recipes
        ]
        written = [
            self._symbol(term.name) + r" \, (t - \bar{t})" * recipe.by_slope
            for term, recipe in zip(terms, recipes, strict=True)
        ]
        offset = [r"\log r_{i,x,t}", latex.symbol("level")] * self._is_ratio
        return [
            *latex.sum_rows(r"\log m_{i,x,t}", [*offset, *written]),
            *prior_rows(terms, self._symbol),
            *latex.text_rows("Kernels", _NOTATION),
        ]
