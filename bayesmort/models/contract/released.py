"""What a user's model that was written for version 0.1 still gets without declaring it."""

from __future__ import annotations

from typing import Any

from bayesmort.errors import ModelWarning, warn
from bayesmort.models.shared.components import bilinear_components
from bayesmort.results.component import Component
from bayesmort.results.fit import Fit

# The properties that a model overrode before there were traits.
_FLAGS = {
    "_takes_pool": "takes_pool",
    "_needs_counts": "needs_counts",
    "_minimum_years": "minimum_years",
    "_default_jump_off": "jump_off",
    "_jump_off_scale": "jump_off_scale",
}


def flags_as_traits(model: object) -> dict[str, Any]:
    """The traits that a subclass states in the older way."""
    return {
        trait: getattr(model, flag) for flag, trait in _FLAGS.items() if hasattr(type(model), flag)
    }


def undeclared_components(fit: Fit) -> list[Component]:
    """The terms of a user's model with the names beta, kappa and gamma, or none."""
    variables = {**fit.constants.data_vars, **fit.parameters.data_vars}
    ours = type(fit.model).__module__.partition(".")[0] == "bayesmort"
    if ours or fit.data.populations or not {"beta", "kappa"} <= set(variables):
        return []
    if "year" not in variables["kappa"].dims:
        return []
    warn(
        f"{fit.model.name} declares no components, so they are taken to be beta times kappa, and "
        "any gamma. Give it the method _components to say what they are.",
        ModelWarning,
    )
    return bilinear_components(fit, cohort="gamma" in variables)
