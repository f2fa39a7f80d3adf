"""What can be asked of a model before it is fitted. `results.hooks` has the rest."""

from __future__ import annotations

from bayesmort.data import MortalityData
from bayesmort.models.contract.base import Model, fit_quietly, reestimate
from bayesmort.priors import Prior

__all__ = ["accepted", "default_priors_of", "description_of", "fit_quietly", "reestimate"]


def accepted(model: Model, data: MortalityData) -> MortalityData:
    """The part of the data that the model fits, or a refusal."""
    return model._accept(data)


def description_of(model: Model) -> dict[str, str]:
    """The lines of `print(model)`, less the priors."""
    return model._describe()


def default_priors_of(model: Model) -> dict[str, Prior]:
    """Every prior that a user may replace, by name."""
    return model._default_priors()
