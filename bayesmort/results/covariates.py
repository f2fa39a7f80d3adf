"""Which future values of covariates a fit takes, and dealing them out to its members."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bayesmort.errors import ArgumentError, check_choice
from bayesmort.results.protocols import Fitted


def covariate_names(fit: Fitted) -> tuple[str, ...]:
    """Those that its model or any of its members reads."""
    inner = [name for member in fit.members.values() for name in covariate_names(member)]
    return tuple(dict.fromkeys([*fit.model.traits.covariates, *inner]))


def covariates_for(member: Fitted, values: Mapping[str, Any] | None) -> dict[str, Any]:
    """The part of a combination's future values that one member takes."""
    return {name: values[name] for name in covariate_names(member) if values and name in values}


def check_covariates(fit: Fitted, values: Any) -> None:
    """Refuse future values that nothing would read."""
    if values is not None and not isinstance(values, Mapping):
        raise ArgumentError(
            'covariates must be a dictionary of name and future values, such as {"offset": 0}; '
            f"got {type(values).__name__}."
        )
    for name in values or ():
        check_choice(f"A covariate of {fit.model.name}", name, covariate_names(fit))
