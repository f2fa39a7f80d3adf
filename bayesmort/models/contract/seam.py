"""What can be asked of a model before it is fitted. `results.hooks` has the rest."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesmort.models.shocks.offset import ShockOffset
from bayesmort.results.excess import has_offset, offset_of, underlying, without_excess

if TYPE_CHECKING:
    from bayesmort.data import MortalityData
    from bayesmort.inference.options import FitOptions
    from bayesmort.models.contract.base import Estimate, Model
    from bayesmort.priors import Prior
    from bayesmort.results.fit import Fit


def accepted(model: Model, data: MortalityData) -> MortalityData:
    """The part of the data that the model fits, or a refusal."""
    return model._accept(data)


def fit_quietly(model: Model, data: MortalityData, options: FitOptions) -> Fit:
    """Fit as `model.fit` does, and leave the warnings in `fit.diagnostics` to the caller."""
    offset = ShockOffset.of(model, accepted(model, data))
    return offset.restore(offset.underlying_model._fit(offset.underlying_data, options))


def reestimate(fit: Fit, data: MortalityData) -> Estimate:
    """The classical estimate on resampled data, with the choices that `fit` made."""
    if has_offset(fit):
        data = without_excess(data, offset_of(fit))
    return fit.model._reestimate(data, underlying(fit))


def description_of(model: Model) -> dict[str, str]:
    """The lines of `print(model)`, less the priors."""
    return model._describe()


def default_priors_of(model: Model) -> dict[str, Prior]:
    """Every prior that a user may replace, by name."""
    return model._default_priors()
