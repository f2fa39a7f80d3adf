"""The models that a report fits unless told otherwise, and how one model serves a whole pool."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from bayesmort.data import MortalityData
from bayesmort.ensembles.ensemble import Ensemble
from bayesmort.ensembles.recommended import recommended
from bayesmort.models.contract.base import Model
from bayesmort.models.contract.traits import Traits
from bayesmort.models.gapc import CBD, LeeCarter
from bayesmort.models.joint import LiLee
from bayesmort.models.lee_carter_svd import LeeMiller
from bayesmort.models.mixed_effects import MixedEffectsGP

# Below this age, log rates are far from the straight line that CBD and MixedEffectsGP build on.
_YOUNGEST_ON_A_LINE = 40
_FIRST_PANDEMIC_YEAR = 2020


def default_models(data: MortalityData, likelihood: Any = "negative_binomial") -> list[Model]:
    """The forecaster to rely on, then well-known models that suit the data to set beside it."""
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
