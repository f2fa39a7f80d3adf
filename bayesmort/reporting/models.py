"""The models that a report fits unless told otherwise, and how one model serves a whole pool."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bayesmort._support.defaults import Unstated
from bayesmort.data import MortalityData
from bayesmort.data.pooling import strata_coordinates
from bayesmort.ensembles.ensemble import Ensemble
from bayesmort.ensembles.recommended import recommended
from bayesmort.errors import ArgumentError
from bayesmort.models.contract.base import Model
from bayesmort.models.contract.traits import Traits
from bayesmort.models.gapc import CBD, LeeCarter
from bayesmort.models.hierarchical import Hierarchical
from bayesmort.models.joint import LiLee
from bayesmort.models.lee_carter_svd import LeeMiller
from bayesmort.models.mixed_effects import MixedEffectsGP

# Below this age, log rates are far from the straight line that CBD and MixedEffectsGP build on.
_YOUNGEST_ON_A_LINE = 40
_FIRST_PANDEMIC_YEAR = 2020
_MOST_SHOWN_APART = 4


def is_shown_by_totals(data: MortalityData) -> bool:
    """Whether a pool has causes, or strata and more populations than a page has room for."""
    is_large = len(data.populations) > _MOST_SHOWN_APART
    return bool(strata_coordinates(data)) and (is_large or data.causes is not None)


def needs_hierarchy(data: MortalityData, neighbours: Any = None) -> bool:
    """Whether `Hierarchical` is the model to use unless the user names one."""
    has_areas = is_shown_by_totals(data) and data.causes is None
    return has_areas or data.has_ranges or neighbours is not None


def method_for(method: str, data: MortalityData, neighbours: Any = None) -> Any:
    """Sampling many areas takes long, so there the default is "laplace"."""
    if not isinstance(method, Unstated):
        return method
    return "laplace" if needs_hierarchy(data, neighbours) else str(method)


def with_neighbours(entries: Mapping[str, Any], neighbours: Any) -> dict[str, Any]:
    """The models by name, with the neighbours in each `Hierarchical`."""
    takers = {name: one for name, one in entries.items() if isinstance(one, Hierarchical)}
    if neighbours is None:
        return dict(entries)
    if not takers or any(model.neighbours for model in takers.values()):
        raise ArgumentError(
            "neighbours= needs a Hierarchical among the models that is not fitted yet and has no "
            "neighbours of its own. Add one, or leave the neighbours out."
        )
    return {**entries, **{name: one.replace(neighbours=neighbours) for name, one in takers.items()}}


def default_models(
    data: MortalityData, likelihood: Any = "negative_binomial", neighbours: Any = None
) -> list[Model]:
    """The forecaster to rely on, then well-known models that suit the data to set beside it."""
    if needs_hierarchy(data, neighbours):
        return [Hierarchical()]
    if is_shown_by_totals(data):
        return [recommended()]
    rivals: list[Model] = [LeeCarter(likelihood=likelihood)]
    if data.populations:
        rivals.insert(0, LiLee())
    elif data.ages[0] < _YOUNGEST_ON_A_LINE:
        rivals.append(LeeMiller())
    else:
        rivals += [CBD(likelihood=likelihood), MixedEffectsGP(period_effect=True)]
    if data.years[-1] >= _FIRST_PANDEMIC_YEAR:
        rivals = [model.replace(shocks="pandemic") for model in rivals]
    return [recommended(), *rivals]


def able_to_fit(model: Model, data: MortalityData) -> Model:
    """The model, or where it takes one population and the data hold more, one for each."""
    if data.populations and not model.traits.takes_pool:
        return _EachPopulation(members={model.name: model})
    return model


@dataclass(frozen=True, kw_only=True)
class _EachPopulation(Ensemble):
    """An ensemble of one member, which it fits to each population apart."""

    @property
    def name(self) -> str:
        return next(iter(self.members))

    @property
    def traits(self) -> Traits:
        return replace(super().traits, takes_pool=True)
