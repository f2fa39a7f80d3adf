"""A model made of models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort._support.parallel import recorded_warnings
from bayesmort.data import MortalityData
from bayesmort.ensembles.composite import for_each_draw
from bayesmort.ensembles.members import SEPARATOR, Members
from bayesmort.ensembles.stacking import SPREAD_LIMITS, VALIDATION_PATHS, PastForecasts, validate
from bayesmort.ensembles.weighted_mean import WeightedMean
from bayesmort.errors import (
    ArgumentError,
    DataError,
    check_choice,
    check_integer,
    check_positive,
    is_number,
    refusals_from,
)
from bayesmort.inference.options import FitOptions
from bayesmort.models import latex
from bayesmort.models.contract.base import Model, named_models
from bayesmort.models.contract.traits import Traits
from bayesmort.models.gapc import APC, LeeCarter
from bayesmort.results.draws import BAYESIAN_METHODS, count_draws
from bayesmort.results.fit import Fit


def _default_members() -> dict[str, Model]:
    return {"LeeCarter": LeeCarter(), "APC": APC()}


@dataclass(frozen=True, kw_only=True)
class Ensemble(WeightedMean):
    """A weighted combination of models.

    The centre c of the log rates is the weighted mean of the members' centres c_k. A share w_k of
    the paths are member k's own, moved to that centre:

        log m = c + spread (x_k - c_k + sum_j sqrt(w_j) z_j (c_j - c)),  z_j ~ Normal(0, 1).

    So each keeps its member's dependence over ages and years, and the variance is the members' mean
    variance plus their disagreement; an average of independent paths would have about 1/K of it.

    Parameters
    ----------
    members
        A dictionary of name and model, or a list of models. By default Lee-Carter and APC.
    weights
        "equal"; a dictionary of name and relative weight; or "stacking", for the weights with the
        lowest CRPS of log rates on forecasts from past origins within the data.
    spread
        A factor on the paths' distance from the centre, or "stacking" to choose it in that way.
    disagreement
        Whether the differences between the members' centres add to the spread.
    validation_horizon, n_validation_origins
        Stacking forecasts the last `validation_horizon` years from this many origins, spaced evenly
        from the start of that period. Under "nuts" those fits use "laplace".
    priors
        None; each member has its own.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    backtest : Judges the weights.
    recommended : The most accurate single choice.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> model = bm.Ensemble(members=[bm.LeeCarter(), bm.CBD()])
    >>> model.fit(data, "ml").forecast(20, seed=1).central.shape
    (10, 20)
    """

    members: Mapping[str, Model] = field(default_factory=_default_members)
    weights: str | Mapping[str, float] = "equal"
    spread: float | str = 1.0
    disagreement: bool = True
    validation_horizon: int = 10
    n_validation_origins: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "members", _named(self.members))
        if isinstance(self.weights, Mapping):
            object.__setattr__(self, "weights", _checked_weights(self.weights, self.members))
        else:
            check_choice("weights, unless a dictionary,", self.weights, ("equal", "stacking"))
        if self.spread != "stacking":
            check_positive('spread, unless "stacking",', self.spread)
        check_choice("disagreement", self.disagreement, (True, False))
        check_integer("validation_horizon", self.validation_horizon)
        check_integer("n_validation_origins", self.n_validation_origins)

    def _describe(self) -> dict[str, str]:
        is_stated = isinstance(self.weights, Mapping)
        return {
            "Equation": "log m = weighted mean of the members' centres + a member's own deviation",
            "Members": "\n".join(f"{name}: {model.name}" for name, model in self.members.items()),
            "Weights": ", ".join(f"{w:.3g}" for w in self._given())
            if is_stated
            else str(self.weights),
            "Spread": f"{self.spread}{', with the disagreement' if self.disagreement else ''}",
        }

    def _equations(self) -> list[str]:
        rows = super()._equations()
        for name, member in self.members.items():
            rows += latex.text_rows("Member", name) + member._latex_rows()
        return rows

    @property
    def traits(self) -> Traits:
        return replace(
            super().traits,
            takes_pool=any(model.traits.takes_pool for model in self.members.values()),
            # Stacking scores observed rates, and those that are published are the high ones.
            takes_ranges="stacking" not in (self.weights, self.spread)
            and all(model.traits.takes_ranges for model in self.members.values()),
            target=self.target,
            needs_counts="stacking" in (self.weights, self.spread),
            minimum_years=max(model.traits.minimum_years for model in self.members.values()),
        )

    @property
    def target(self) -> str | None:
        """The one population of a pool that is forecast, if a member names one."""
        targets = [model.traits.target for model in self.members.values()]
        return next((target for target in targets if isinstance(target, str)), None)

    def _given(self) -> np.ndarray:
        chosen = self.weights if isinstance(self.weights, Mapping) else {}
        weights = np.array([chosen.get(name, 1.0) for name in self.members])
        return weights / weights.sum()

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        weights = None if self.weights == "stacking" else self._given()
        spread = None if self.spread == "stacking" else float(self.spread)
        members = Members.fit(self.members, data, options)
        checks = members.diagnostics
        problems, notes = checks.problems, checks.notes
        constants = xr.Dataset(coords={"member": list(self.members)})
        if weights is None or spread is None:
            past, remarks = self._past_forecasts(data, options)
            weights, best_spread, converged = past.best(weights, spread, self.disagreement)
            notes += remarks
            if not converged:
                problems += ('The search for weights failed. Use weights="equal" and a spread.',)
            if spread is None and np.isclose(best_spread, SPREAD_LIMITS).any():
                notes += (f"stacking stopped at the limit of {best_spread:g} on the spread.",)
            spread = best_spread
            alone = [past.crps(one_member, 1.0, False) for one_member in np.eye(len(weights))]
            constants["validation_crps"] = ("member", alone)
        constants = constants.assign(weights=("member", weights), spread=spread)
        largest = max(members.fits.values(), key=count_draws)
        return Fit(
            self,
            members.data,
            options.method,
            for_each_draw(constants[["weights", "spread"]], largest),
            constants,
            replace(checks, problems=problems, notes=notes),
            members.fits,
            options.seed,
        )

    def _past_forecasts(
        self, data: MortalityData, options: FitOptions
    ) -> tuple[PastForecasts, tuple[str, ...]]:
        """Refit the members at each validation origin, and compare them with the years after."""
        years = data.years
        candidates = years[:-1][years[:-1] >= years[-1] - self.validation_horizon]
        if not len(candidates) or (years <= candidates[0]).sum() < self.traits.minimum_years:
            raise DataError(
                f"Stacking holds back {self.validation_horizon} years and needs "
                f"{self.traits.minimum_years} before them; the data cover "
                f'{years[0]}-{years[-1]}. Change validation_horizon, or use weights="equal" and '
                "a number for spread."
            )
        count = min(self.n_validation_origins, len(candidates))
        if options.method in BAYESIAN_METHODS:
            options = FitOptions("laplace", options.seed, VALIDATION_PATHS, progress=False)
        rng, parts, notes = np.random.default_rng(options.seed), [], []
        for origin in candidates[np.arange(count) * len(candidates) // count]:
            # Warnings about the data repeat those of the final fit.
            with refusals_from(f"Stacking, with data up to {origin}"), recorded_warnings():
                members = Members.fit(self.members, data.select(years=(years[0], origin)), options)
                parts.append(validate(members, data, rng))
            problems = members.diagnostics.problems
            notes += [f"in stacking up to {origin}, {text}" for text in problems]
        moments = np.concatenate(parts, axis=2)
        if not moments.size or not np.isfinite(moments).all():
            raise DataError(
                "Stacking found no data in its years, or a member's forecast of them is not "
                'finite. Change validation_horizon, or use weights="equal" and a number for spread.'
            )
        return PastForecasts(*moments), tuple(notes)

    @property
    def _adds_disagreement(self) -> bool:
        return self.disagreement


def _named(members: Any) -> dict[str, Model]:
    named = named_models("members", members)
    for name in named:
        if SEPARATOR in name:
            raise ArgumentError(f"A member's name must be without {SEPARATOR!r}; got {name!r}.")
    return named


def _checked_weights(weights: Mapping[str, Any], members: Mapping[str, Model]) -> dict[str, float]:
    if set(weights) != set(members):
        raise ArgumentError(f"weights must name the members {list(members)}; got {list(weights)}.")
    values = weights.values()
    if not all(is_number(value) and value >= 0 for value in values) or not any(values):
        raise ArgumentError(
            f"weights must be numbers, none negative and not all zero; got {weights}."
        )
    return {name: float(weights[name]) for name in members}
