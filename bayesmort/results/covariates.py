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


def covariates_for(member: Fitted, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The part of a combination's future values that one member takes."""
    return {name: given[name] for name in covariate_names(member) if given and name in given}


def check_covariates(fit: Fitted, given: Any) -> None:
    """Refuse future values that nothing would read."""
    if given is not None and not isinstance(given, Mapping):
        raise ArgumentError(
            'covariates must be a dictionary of name and future values, such as {"offset": 0}; '
            f"got {type(given).__name__}."
        )
    for name in given or ():
        check_choice(f"A covariate of {fit.model.name}", name, covariate_names(fit))
