"""The mean of two-population forecasts, one with each partner."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.ensembles.populations.composite import (
    Plan,
    PoolComposite,
    TargetComposite,
)
from bayesmort.ensembles.populations.grouping import Groups, checked_groups, group_populations
from bayesmort.ensembles.weighted_mean import member_weights
from bayesmort.errors import ArgumentError, DataError, check_choice
from bayesmort.likelihoods import LikelihoodOption
from bayesmort.models.joint import TimeShift
from bayesmort.models.joint.cells import MINIMUM_YEARS, target_name
from bayesmort.models.joint.shift_search import ShiftSearch, check_ages, whole_periods
from bayesmort.models.shared.grid_checks import check_grid
from bayesmort.models.shared.levels import chosen_level_prior
from bayesmort.priors import Prior
from bayesmort.results.fit import Fit


@dataclass(frozen=True, kw_only=True)
class TimeShiftEnsemble(TargetComposite):
    """Pair a target with each other population in a `TimeShift`, and average the log rates.

    The bivariate model based ensemble of Meng (2022, section 3.3). Each pair's shift is chosen on
    the validation years. Pairs of positive weight are then fitted to all years, as `fit.members`
    under the partner's name. The fit and its forecast are of the target alone, and the paths
    include the members' disagreement.

    Parameters
    ----------
    target
        The population to forecast; by default the first of the pool.
    weights
        "rank" orders the partners by the target's validation error, and averages as many of the
        best as minimise that error. "equal" averages all, and "group" those in the target's group.
    groups, n_groups
        For weights="group": a dictionary of group name and populations, such as regions, or a rule
        of `bm.group_populations`.
    base, shifts, validation_horizon, likelihood, priors
        Those of `TimeShift`. shifts=(0, 0) gives pairs without a shift.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    TimeShift : One pair.
    selection : What was chosen.

    References
    ----------
    Meng, Y. (2022). Mortality prediction using statistical learning approaches. PhD thesis,
    University of Waterloo.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = {sex: bm.load_denmark(sex).select(ages=(70, 79)) for sex in ("female", "male")}
    >>> pool = bm.combine(sexes)
    >>> bm.TimeShiftEnsemble(target="male").fit(pool, "ml").forecast(20, seed=1).central.shape
    (10, 20)
    """

    weights: Literal["rank", "equal", "group"] = "rank"
    groups: Groups = "kmeans"
    n_groups: int | None = None
    base: Literal["acf", "cbd", "m6"] = "acf"
    shifts: tuple[int, int] = (-10, 10)
    validation_horizon: int = 8
    likelihood: LikelihoodOption = "negative_binomial"

    def __post_init__(self) -> None:
        check_choice("weights", self.weights, ("rank", "equal", "group"))
        object.__setattr__(self, "groups", checked_groups(self.groups, self.n_groups))
        if self.weights != "group" and (self.groups, self.n_groups) != ("kmeans", None):
            raise ArgumentError('groups and n_groups take effect only with weights="group".')
        object.__setattr__(self, "shifts", self._pair.shifts)
        super().__post_init__()

    @property
    def _pair(self) -> TimeShift:
        return TimeShift(
            base=self.base,
            shifts=self.shifts,
            validation_horizon=self.validation_horizon,
            likelihood=self.likelihood,
        )

    def _build(self, data: MortalityData) -> Any:
        """Refuse: the pairs are fitted apart, and each has a graph of its own."""
        return super(PoolComposite, self)._build(data)

    def _describe(self) -> dict[str, str]:
        target = self.target or "the first population"
        return {"Target": target, "Weights": self.weights, **self._pair._describe()}

    def _default_priors(self) -> dict[str, Prior]:
        return self._pair.replace(priors=chosen_level_prior(self.priors))._default_priors()

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        if len(data.populations) < 2:
            raise DataError(f"{self.name} needs a partner for its target. Add one to the pool.")
        check_grid(self.name, data, interpolates=True, minimum_years=MINIMUM_YEARS)
        check_ages(data, self.base)
        return data

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        name = target_name(data, self.target)
        partners = [other for other in data.populations if other != name]
        peers = self._peers(data, name)
        partners = peers or partners
        search = ShiftSearch.split(data, self.base, self.validation_horizon, self.name)
        periods, number = whole_periods(data, self.shifts), data.populations.index

        pair_sse, own_errors = [], []
        for partner in partners:
            errors = search.errors([number(name), number(partner)], periods)
            pair_sse.append((errors**2).sum(axis=(1, 2, 3)))
            own_errors.append(errors[np.nanargmin(pair_sse[-1]), 0].ravel())
        sse = (np.array(own_errors) ** 2).sum(axis=1)
        order = np.argsort(sse, kind="stable")
        counts = np.arange(1, len(partners) + 1)
        ranked = ((np.array(own_errors)[order].cumsum(axis=0) / counts[:, None]) ** 2).sum(axis=1)
        kept = order[: ranked.argmin() + 1] if self.weights == "rank" else order
        shifts = periods * data.year_widths[0]
        constants = xr.Dataset(
            {
                "shift": ("partner", shifts[np.nanargmin(pair_sse, axis=1)]),
                "validation_sse": ("partner", sse),
                "pair_validation_sse": (("partner", "tried_shift"), np.array(pair_sse)),
                "ranked_validation_sse": ("n_partners", ranked),
                "alone_in_group": int(self.weights == "group" and not peers),
            },
            {"partner": partners, "tried_shift": shifts, "n_partners": counts},
        )
        return constants.merge(member_weights({partners[place]: 1 / len(kept) for place in kept}))

    def _peers(self, data: MortalityData, name: str) -> list[str]:
        if self.weights != "group":
            return []
        groups = group_populations(data, self.groups, self.n_groups)
        return list(groups.index[groups == groups[name]].drop(name))

    def _notes(self, data: MortalityData, constants: xr.Dataset) -> tuple[str, ...]:
        alone = "the target is alone in its group, so all other populations were averaged."
        return super()._notes(data, constants) + (alone,) * int(constants["alone_in_group"])

    def _plan(self, data: MortalityData, constants: xr.Dataset) -> Plan:
        name, shifts = target_name(data, self.target), constants["shift"].to_series()
        pair = self._pair.replace(target=name, priors=self.priors)
        return {
            partner: (pair.replace(shift=int(shifts[partner])), [name, partner])
            for partner in map(str, constants["member"].to_numpy())
        }

    def _selection(self, fit: Fit) -> pd.DataFrame:
        table = fit.constants[["shift", "validation_sse"]].to_dataframe()
        weights = fit.constants["weights"].to_series().reindex(table.index, fill_value=0.0)
        return table.assign(weight=weights).sort_values("validation_sse", kind="stable")
