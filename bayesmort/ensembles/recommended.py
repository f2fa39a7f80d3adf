"""The most accurate general forecaster that the package has."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.causes import has_several_causes
from bayesmort.data.strata import identifying_columns
from bayesmort.ensembles.causes import (
    ALL_CAUSES,
    cause_fitted_rates,
    cause_log_likelihood,
    cause_observation,
    cause_paths,
    fit_causes,
)
from bayesmort.ensembles.composite import Composite, gather_diagnostics
from bayesmort.errors import check_between
from bayesmort.inference.options import FitOptions
from bayesmort.models import latex
from bayesmort.models.contract.base import Projection, fit_quietly
from bayesmort.models.contract.traits import Traits
from bayesmort.models.shocks.years import Shocks
from bayesmort.models.structural import StructuralGP
from bayesmort.models.structural.adaptation import looks_like_causes
from bayesmort.models.structural.kernels import MEDIAN_SLOPE
from bayesmort.priors import Prior
from bayesmort.results.component import Component
from bayesmort.results.draws import SAMPLE_DIMS, count_draws, with_notes, with_paths
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.hooks import (
    cell_log_likelihood,
    components_of,
    projected,
    projected_rates,
)
from bayesmort.results.observation import Observation
from bayesmort.specification import added_option

_RECENT_YEARS, _LONG_YEARS = 25, 60
_TREND_MEDIANS = {"slope_broad": 0.006, "slope_local": 0.002, "cohort_smooth": 0.8, "noise": 0.03}
# A trend by cohort describes older ages, and takes many ages and years to tell from one by year.
_TREND_AGES = (45, 60)
_FEWEST_AGES, _FEWEST_YEARS = 15, 30
# It follows the last years loosely, so it comes in gradually and leaves the jump-off alone.
_PHASE_IN_YEARS = 5
# It curves without limit, so the shift stops growing at the longest horizon that was tested.
_LONGEST_TESTED = 20

_TAKEN_FOR_CAUSES = (
    "The populations have the same exposure and rates too low for all causes, so they were fitted "
    "as causes of death, each alone. To make them add up to the forecast of their total, give "
    "causes= in bm.read or bm.combine. If they are different people, fit bm.StructuralGP."
)


@dataclass(frozen=True, kw_only=True)
class Recommended(Composite):
    """The model that `recommended` returns.

    log m = a path of the member "adaptive" + w (centre of "cohort_trend" - centre of "adaptive"),
    where w grows to `cohort_trend_weight` from age 45 to 60 and over the first five years of the
    forecast. After 20 years the shift stays as it is.

    Parameters
    ----------
    shocks, shock_fade, shock_lasting, cohort_trend_weight, adapt_priors, version
        As in `recommended`.
    priors
        It has none of its own. To change them, use `members["adaptive"].replace(priors=...)`.

    See Also
    --------
    recommended : The usual way to make one.

    Examples
    --------
    >>> import bayesmort as bm
    >>> bm.Recommended().members["adaptive"].window
    25
    """

    shocks: Shocks = "pandemic"
    cohort_trend_weight: float = 0.0
    version: Literal[1, 2] = added_option(2, in_older_files=1)
    adapt_priors: bool = added_option(True, in_older_files=False)

    def __post_init__(self) -> None:
        check_between("cohort_trend_weight", self.cohort_trend_weight, 0, 1)
        super().__post_init__()
        object.__setattr__(self, "shocks", self.members["adaptive"].shocks)

    @property
    def members(self) -> dict[str, StructuralGP]:
        """The two models, by name. The second is fitted only if it has weight."""
        priors = {
            k: Prior("LogNormal", mu=math.log(v), sigma=0.5) for k, v in _TREND_MEDIANS.items()
        }
        adaptive = StructuralGP(
            window=_RECENT_YEARS,
            shocks=self.shocks,
            shock_fade=self.shock_fade,
            shock_lasting=self.shock_lasting,
            version=self.version,
            adapt_priors=self.adapt_priors,
        )
        lingers = self.shock_fade or self.shock_lasting
        trend = StructuralGP(
            terms=("cohort",),
            cohort_length=80.0,
            window=_LONG_YEARS,
            priors=priors,
            adapt_priors=False,
            usual_slope=MEDIAN_SLOPE,
            usual_level=False,
            youth_effect=False,
            # Its slopes and its cohort effect offset each other, so neither may fade.
            long_run_rules=False,
            shocks=self.shocks,
            shock_fade=self.shock_fade if lingers else 0,
            shock_lasting=self.shock_lasting if lingers else 0,
        )
        return {"adaptive": adaptive, "cohort_trend": trend}

    @property
    def traits(self) -> Traits:
        return replace(super().traits, takes_pool=True)

    @property
    def _projects_empty_years(self) -> bool:
        return True

    def _describe(self) -> dict[str, str]:
        adaptive = self.members["adaptive"]._describe()
        facts = {
            "Equation": adaptive["Equation"],
            "Members": f"adaptive: the equation above, on the last {_RECENT_YEARS} years",
            "Pools": "each effect is common plus own",
            "Shocks": adaptive.get("Shocks", "none"),
        }
        if self.cohort_trend_weight:
            facts["Members"] += (
                f"\ncohort_trend: slopes and cohorts alone, on the last {_LONG_YEARS} years, "
                f"with weight {self.cohort_trend_weight:.2g} from age {_TREND_AGES[1]}"
            )
        return facts

    def _equations(self) -> list[str]:
        members = latex.text_rows("Members", self._describe()["Members"].replace("above", "below"))
        return members + self.members["adaptive"]._latex_rows()

    def _build(self, data: MortalityData) -> Any:
        if has_several_causes(data):
            return super()._build(data)
        return self.members["adaptive"].build(data)

    def _build_latent(self, data: MortalityData) -> Any:
        if has_several_causes(data):
            return super()._build(data)
        return self.members["adaptive"].build(data, latent=True)

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        if has_several_causes(data):
            return fit_causes(self, data, options)
        if self.adapt_priors and self.version > 1 and _are_unnamed_causes(data):
            named = data.with_strata(pd.DataFrame({"cause": data.populations}), causes="cause")
            return with_notes(fit_causes(self, named, options, add_up=False), (_TAKEN_FOR_CAUSES,))
        model = self.members["adaptive"]
        adaptive = fit_quietly(model, data, options)
        fits = {"adaptive": adaptive}
        # The second member reads the deaths, so it has no part in the prior.
        blends = self.cohort_trend_weight and options.method != "prior"
        older = _older_ages(data) if blends else None
        if older:
            # Only its centre is used, which the classical fit gives at a fraction of the cost.
            model = self.members["cohort_trend"]
            fits["cohort_trend"] = fit_quietly(model, older, FitOptions("ml", options.seed))
        weights = np.interp(data.ages, _TREND_AGES, (0, self.cohort_trend_weight if older else 0))
        return Fit(
            self,
            adaptive.data,
            options.method,
            xr.Dataset(coords={dim: adaptive.parameters[dim] for dim in SAMPLE_DIMS}),
            xr.Dataset({"cohort_trend_weight": ("age", weights)}, {"age": data.ages}),
            gather_diagnostics({name: fit.diagnostics for name, fit in fits.items()}),
            fits,
            options.seed,
            _statistics=adaptive._statistics,
        )

    def _sampled_fit(self, fit: Fit) -> Fit:
        return fit.members.get("adaptive", fit)

    def _project(self, fit: Fit, future: Future) -> Projection:
        if ALL_CAUSES in fit.members:
            return cause_paths(fit, future)
        paths, indices = projected(_adaptive(fit), future)
        rates = paths.to_numpy()
        if "cohort_trend" in fit.members:
            trend = _centre(fit.members["cohort_trend"], future)
            older = slice(-trend.shape[-2], None)
            gap = trend - _centre(fit.members["adaptive"], future)[..., older, :]
            horizons = future.years - fit.data.years[-1]
            held = np.searchsorted(horizons, _LONGEST_TESTED)
            gap = gap[..., np.minimum(np.arange(len(horizons)), held)]
            phase = np.minimum(horizons / _PHASE_IN_YEARS, 1)
            weights = np.outer(fit.constants["cohort_trend_weight"][older], phase)
            rates[..., older, :] *= np.exp(weights * gap)
        return rates, indices

    def _components(self, fit: Fit) -> list[Component]:
        if ALL_CAUSES in fit.members:
            return super()._components(fit)
        return components_of(fit.members["adaptive"])

    def _fitted_rates(self, fit: Fit) -> xr.DataArray | np.ndarray:
        if ALL_CAUSES in fit.members:
            return cause_fitted_rates(fit)
        return _adaptive(fit).fitted_rates.to_numpy()

    def _observation(self, fit: Fit) -> Observation:
        if ALL_CAUSES in fit.members:
            return cause_observation(fit)
        return _adaptive(fit)._observation

    def _log_likelihood(self, fit: Fit) -> xr.DataArray:
        if ALL_CAUSES in fit.members:
            return cause_log_likelihood(fit)
        adaptive = _adaptive(fit)
        return cell_log_likelihood(adaptive)


def _are_unnamed_causes(data: MortalityData) -> bool:
    """Whether a pool seems to be the causes of one people, with no strata to say otherwise."""
    if not looks_like_causes(data) or identifying_columns(data.strata):
        return False
    exposure = np.nan_to_num(data.exposure.to_numpy())
    return bool((exposure == exposure[0]).all())


def _adaptive(fit: Fit) -> Fit:
    return with_paths(fit.members["adaptive"], count_draws(fit))


def _centre(member: Fit, future: Future) -> np.ndarray:
    """The expected log rates, averaged over the draws."""
    expected = projected_rates(member, replace(future, rng=None))
    return np.log(np.asarray(expected)).mean(axis=(0, 1))


def _older_ages(data: MortalityData) -> MortalityData | None:
    """The part of one population that the cohort trend is fitted to, if there is enough of it."""
    ages = data.ages[data.ages >= _TREND_AGES[0]]
    if len(data.populations) > 1 or len(ages) < 3 or np.ptp(ages) + 1 < _FEWEST_AGES:
        return None
    older = data.select(ages=(int(ages[0]), int(ages[-1])))
    with_deaths = (older.deaths * older.weights > 0).to_numpy().reshape(-1, len(data.years))
    used = with_deaths.any(axis=0) & (data.years > data.years[-1] - _LONG_YEARS)
    return older if data.year_widths[used].sum() >= _FEWEST_YEARS else None


def recommended(
    *,
    shocks: Shocks = "pandemic",
    shock_fade: float | None = None,
    shock_lasting: float | None = None,
    cohort_trend_weight: float = 0.0,
    version: Literal[1, 2] = 2,
    adapt_priors: bool = True,
) -> Recommended:
    """The most accurate general forecaster, as a model.

    It is `StructuralGP` on the last 25 years, hierarchical when given a pool. Causes of death each
    keep their own trend, and add up on every path to the forecast of their total. The manual's
    page on accuracy has its scores and says how it was tuned.

    Parameters
    ----------
    shocks
        "pandemic" expects excess mortality in 2020-2022, of a size that the data set, and looks for
        other such years. "auto" only looks. Give the years to mark them yourself, or None for none.
    shock_fade
        The share of the excess that is left a year later. By default it is estimated.
    shock_lasting
        The share of the last shock year's excess that stays for good. By default the data decide,
        and the intervals allow for any.
    cohort_trend_weight
        How far to move one population's forecast at older ages toward that of straight lines and a
        slow cohort effect on the last 60 years. Forecasts of years up to 2002 favour 0.
    version
        For old programs: 1, with `shocks="auto"`, is the specification of bayesmort 0.1.
    adapt_priors
        Whether the priors are fitted to the population. False keeps those of rich countries.

    Returns
    -------
    Recommended

    See Also
    --------
    StructuralGP : The model inside, with its equation and further options.
    backtest : Scores it against other models on your data.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("female").select(ages=(65, 84))
    >>> fit = bm.recommended().fit(data, method="ml")
    >>> fit.forecast(10, n_paths=100, seed=1).central.shape
    (20, 10)
    """
    return Recommended(
        shocks=shocks,
        shock_fade=shock_fade,
        shock_lasting=shock_lasting,
        cohort_trend_weight=cohort_trend_weight,
        version=version,
        adapt_priors=adapt_priors,
    )
