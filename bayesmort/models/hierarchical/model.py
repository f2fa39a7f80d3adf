"""A common surface of mortality, and the departures of regions or other strata from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.shocks import PANDEMIC_YEARS, find_shocks, holds_years
from bayesmort.inference.hints import Hints
from bayesmort.likelihoods import Likelihood
from bayesmort.models.contract.base import Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.hierarchical.formula import Effect, default_formula, parse
from bayesmort.models.hierarchical.formula_model import FormulaModel
from bayesmort.models.shocks.priors import USUAL_FADE
from bayesmort.models.shocks.years import Shocks, checked_shocks, describe_shocks, pandemic_years
from bayesmort.models.structural.excess import Excess, shared_years
from bayesmort.models.structural.kernels import Shape
from bayesmort.priors import Prior, log_normal
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

_COMMON_SURFACE = "sex:age:year + sex:cohort"
# A count that is a range is known too roughly to find a shock by, unless it is one of few.
_MOST_UNCERTAIN_DEATHS = 0.1


@dataclass(frozen=True, kw_only=True)
class Hierarchical(FormulaModel):
    """Mortality by region or other strata, in which each group borrows strength from the rest.

    The log rate is a sum of Gaussian terms, which a formula lists. Each term gets a prior that
    suits it: smooth over ages, a trend that wanders over time, and exchangeable or spatial over a
    stratum. The data decide how large each term is. A group's own trend is damped in a forecast, so
    groups do not drift apart for ever.

    It takes areas with no deaths or no data, a single year, and suppressed counts. On more than a
    few dozen areas, use `method="laplace"`, which checks itself against the exact posterior.

    Parameters
    ----------
    formula
        Terms joined by +, such as "age:sex + age:year + region + region:age + urbanity". They may
        name age, year, cohort, population and the columns of `data.strata`. A column of numbers is
        a covariate, unless it is written C(column). An interaction brings its margins, so
        region:age includes region and age. By default there is a surface for each sex, and for
        every other stratum a level, a pattern over ages and a trend.
    neighbours
        For a stratum, which of its areas are adjacent, as in `{"region": pairs}`. The pairs are a
        list, a table of two columns, or a mapping from each area to its neighbours. Each of that
        stratum's terms then has a share that neighbours have in common.
    kernels
        Other shapes for terms, as in `{"region:year": "random_walk"}`. The choices are
        "independent", "linear", "random_walk", "matern12", "matern32", "matern52" and
        "squared_exponential". A term in both age and year takes one for each.
    likelihood
        "negative_binomial", whose extra scatter is estimated and may be nil, or "poisson".
    priors
        Priors that replace those of the terms' scales, by name. `print(model)` lists them.
    shocks
        Years of excess mortality that should not bend the trends: a list of them, "auto" to find
        them in the total, "pandemic" for 2020-2022 and any that are found, or None.
    shock_fade
        The share of the excess that is left a year later; by default 0.4.
    shock_lasting
        The share of the last shock year's excess that stays for good. By default the data decide.

    See Also
    --------
    recommended : The most accurate forecaster for a few large populations.
    Relative : The same terms on top of a national fit or a standard table.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = {sex: bm.load_denmark(sex) for sex in ("female", "male")}
    >>> data = bm.combine(sexes).select(ages=(70, 79), years=(2005, 2012))
    >>> fit = bm.Hierarchical(formula="age:sex + age:year").fit(data, "ml")
    >>> fit.parameters["sex_age_effect"].dims
    ('chain', 'draw', 'sex', 'age')
    """

    formula: str | None = None
    likelihood: Literal["poisson", "negative_binomial"] | Likelihood = "negative_binomial"
    shocks: Shocks = "pandemic"

    def __post_init__(self) -> None:
        object.__setattr__(self, "shocks", checked_shocks(self.shocks))
        if self.formula is not None:
            parse(self.formula)
        super().__post_init__()

    @property
    def _projects_empty_years(self) -> bool:
        # The default formula and the damping both count from the last year with deaths.
        return True

    @property
    def traits(self) -> Traits:
        """It takes a pool, a single year and suppressed counts."""
        return replace(
            super().traits, takes_pool=True, takes_ranges=True, minimum_years=1, priors_in_ml=True
        )

    def _formula_for(self, data: MortalityData | None) -> str:
        if self.formula is not None:
            return self.formula
        if data is None:
            strata = [Effect((name,)).label for name in self.neighbours] or ["stratum"]
            departures = [f"{name}:age:year + {name}:sex:age" for name in strata]
            return " + ".join([_COMMON_SURFACE, *departures])
        return default_formula(data.strata, len(data.ages), len(data.years), self.neighbours)

    def _further_effects(self, effects: Sequence[Effect], constants: xr.Dataset) -> list[Effect]:
        """The curve over ages, the cohort effect of youth, and shocks wherever there is a trend."""
        further = [] if Effect(by_age=True) in effects else [Effect(by_age=True)]
        if Effect(time="cohort") in effects and constants.get("has_young", True):
            further.append(Effect(time="youth"))
        if self.shocks and constants.sizes.get("shock_year", 0) + (
            "formula" not in constants.attrs
        ):
            trends = [each for each in effects if each.time == "year" and len(each.factors) <= 1]
            shocks = (Effect(each.factors, not each.is_departure, "shock") for each in trends)
            further += dict.fromkeys([Effect(by_age=True, time="shock"), *shocks])
        return further

    def _default_priors(self) -> dict[str, Prior]:
        priors = super()._default_priors()
        if self.formula is not None or not isinstance(self.priors, Mapping):
            return priors
        # The strata are not known yet, so the names of their scales are checked with the data.
        scales = [name for name in self.priors if isinstance(name, str) and name.endswith("_sd")]
        return dict.fromkeys(scales, log_normal(0.05, 1.0)) | priors

    def _describe(self) -> dict[str, str]:
        facts = super()._describe()
        if self.formula is None:
            facts["Formula"] += "\n(the default, which is adapted to the strata of the data)"
        if self.shocks:
            facts["Shocks"] = describe_shocks(self.shocks, self.shock_fade, self.shock_lasting)
        return facts

    def _describe_fit(self, fit: Fit) -> dict[str, str]:
        years = fit.constants["shock_year"].to_numpy() if "shock_year" in fit.constants else ()
        shocks = {"Shock years": ", ".join(map(str, years))} if len(years) else {}
        return super()._describe_fit(fit) | shocks

    def _further_structure(self, data: MortalityData) -> xr.Dataset:
        constants = xr.Dataset({"has_young": int(data.ages[0] < Shape.youth_ends)})
        years = self._shock_years(data)
        return constants.assign_coords(shock_year=list(years)) if years else constants

    def _shock_years(self, data: MortalityData) -> tuple[int, ...]:
        """Those of the whole pool. A run that is under way goes on through the known years."""
        known = PANDEMIC_YEARS if self.shocks == "pandemic" else self.shocks or ()
        known = () if isinstance(known, str) else known
        weights = data.weights.to_numpy().reshape(-1, len(data.ages), len(data.years))
        marked = holds_years(data.years, data.year_widths, known) & weights.any(axis=(0, 1))
        if isinstance(self.shocks, str):
            # Populations that come and go would make steps in the total.
            by_year = weights.any(axis=1)
            weights = weights * (by_year == by_year.any(axis=0)).all(axis=1)[:, None, None]
            low, high, exposure = (
                (np.nan_to_num(cells.to_numpy()).reshape(weights.shape) * weights).sum(axis=0)
                for cells in (*data.death_bounds, data.exposure)
            )
            if (high - low).sum() < _MOST_UNCERTAIN_DEATHS * high.sum():
                marked |= find_shocks((low + high) / 2, exposure, pandemic_years(data))
        return shared_years(data, np.tile(marked, (len(weights), 1)), known)

    def _excess(self, data: MortalityData, constants: xr.Dataset) -> Excess:
        if "shock_year" not in constants:
            return Excess()
        fade = USUAL_FADE if self.shock_fade is None else float(self.shock_fade)
        years = tuple(constants["shock_year"].to_numpy().tolist())
        return Excess(years, int(data.year_widths.max()), fade, self.shock_lasting)

    def _define_with_future(
        self, data: MortalityData, constants: xr.Dataset, extended: MortalityData
    ) -> Hints:
        terms = self._terms(data, constants, extended.years[len(data.years) :])
        return self._define_terms(terms, extended, constants, 0.0, to_edit=True)

    def _project(self, fit: Fit, future: Future) -> Projection:
        terms = self._terms(fit.data, fit.constants, future.years)
        if not future._with_excess:
            pairs = zip(terms, self._recipes(fit.constants), strict=True)
            terms = [term for term, recipe in pairs if recipe.effect.time != "shock"]
        return self._project_terms(fit, terms, future)
