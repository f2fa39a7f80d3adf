"""Models that fit joint models to parts of a pool."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort._support.progress import track
from bayesmort.data import MortalityData
from bayesmort.ensembles.composite import Composite, for_each_draw, gather_diagnostics
from bayesmort.ensembles.target import within_target_years
from bayesmort.ensembles.weighted_mean import WeightedMean
from bayesmort.errors import refusals_from
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.inference.options import FitOptions, fixed_seed
from bayesmort.models.contract.base import Model, fit_quietly
from bayesmort.models.contract.traits import Traits
from bayesmort.models.joint.cells import (
    MINIMUM_YEARS,
    check_target,
    least_squares_notes,
    require_pool,
    target_name,
)
from bayesmort.results.draws import count_draws
from bayesmort.results.fit import Fit

# Each member's model, and the populations that it is fitted to.
Plan = Mapping[str, tuple[Model, list[str]]]


@dataclass(frozen=True, kw_only=True)
class PoolComposite(Composite):
    """`_prepare` makes the choices from classical fits, and `_plan` turns them into members."""

    def _plan(self, data: MortalityData, constants: xr.Dataset) -> Plan:
        raise NotImplementedError

    def _notes(self, data: MortalityData, constants: xr.Dataset) -> tuple[str, ...]:
        return ()

    def _forecast_data(self, data: MortalityData) -> MortalityData:
        return data

    @property
    def traits(self) -> Traits:
        return replace(super().traits, takes_pool=True, minimum_years=MINIMUM_YEARS)

    def _build(self, data: MortalityData) -> Any:
        """The graph of the chosen joint model, if the choice is a single one."""
        plan = self._plan(data, self._prepare(data))
        if len(plan) > 1:
            return super()._build(data)
        ((model, populations),) = plan.values()
        return model.build(data.select(population=populations))

    def _sampled_fit(self, fit: Fit) -> Fit:
        return next(iter(fit.members.values())) if len(fit.members) == 1 else fit

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        require_pool(data, self.name)
        return data

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        constants = self._prepare(data)
        plan = self._plan(data, constants)
        rng, members = np.random.default_rng(options.seed), {}
        progress = options.method != "ml" and options.progress
        for name, (model, populations) in track(plan.items(), self.name, progress, len(plan)):
            member_options = replace(options, seed=fixed_seed(rng), progress=False)
            with refusals_from(f"{self.name}, in its member {name!r}"):
                members[name] = fit_quietly(
                    model, data.select(population=populations), member_options
                )

        checks = gather_diagnostics({name: _own_checks(fit) for name, fit in members.items()})
        largest = max(members.values(), key=count_draws)
        kept = constants[["weights"]] if "weights" in constants else xr.Dataset()
        return Fit(
            self,
            self._forecast_data(data),
            options.method,
            for_each_draw(kept, largest),
            constants,
            replace(checks, notes=self._notes(data, constants) + checks.notes),
            members,
            options.seed,
        )


@dataclass(frozen=True, kw_only=True)
class TargetComposite(PoolComposite, WeightedMean):
    """Forecasts one population by the weighted mean of its members' log rates."""

    target: str | None = None

    def __post_init__(self) -> None:
        check_target(self.target)
        super().__post_init__()

    @property
    def traits(self) -> Traits:
        return replace(super().traits, target=self.target)

    def _sampled_fit(self, fit: Fit) -> Fit:
        return next(iter(fit.members.values())) if len(fit.members) == 1 else fit

    def _accept(self, data: MortalityData) -> MortalityData:
        return within_target_years(super()._accept(data), self.target)

    def _forecast_data(self, data: MortalityData) -> MortalityData:
        return data.select(population=target_name(data, self.target))

    def _notes(self, data: MortalityData, constants: xr.Dataset) -> tuple[str, ...]:
        return least_squares_notes(data)


def _own_checks(member: Fit) -> Diagnostics:
    """A member's diagnostics, less the notes that are given once for the whole pool."""
    checks, repeated = member.diagnostics, least_squares_notes(member.data)
    return replace(checks, notes=tuple(text for text in checks.notes if text not in repeated))
