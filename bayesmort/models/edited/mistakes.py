"""Edits that PyMC accepts, and that would give other results than their author means."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from bayesmort.errors import ArgumentError
from bayesmort.models.edited.observed import RATE_SCALES, ObservedDeaths, observed_values

_OBSERVED = [f"observed_{scale}" for scale in ("deaths", *RATE_SCALES)]
_ROUNDING = 1e-9


def check_edit(
    graph: Any, log_rates: Any, observed: ObservedDeaths, unedited_names: Collection[str]
) -> None:
    """Refuse a graph whose rates, likelihood and added variables do not belong together."""
    added = [variable for variable in graph.observed_RVs if variable.name not in unedited_names]
    for variable in added:
        if variable.name != observed.name and _repeats_the_data(graph, variable, observed):
            raise ArgumentError(
                f"{variable.name} observes the data again, in a form that cannot replace the "
                f"likelihood, so they would count twice. Let it observe the whole of "
                f"{_quoted(_OBSERVED)}."
            )
    _check_rates_are_informed(graph, log_rates, observed.name)
    _check_all_are_used(graph, log_rates, unedited_names)


def check_replaced_are_unused(graph: Any, outdated: dict[str, Any]) -> None:
    """Refuse evidence on a variable as it was before `pm.do` added to it.

    `outdated` has each such variable by the name of its successor.
    """
    for name, before in outdated.items():
        for evidence in (*graph.observed_RVs, *graph.potentials):
            if before in set(ancestors([evidence], blockers=[graph[name]])):
                raise ArgumentError(
                    f"{evidence.name} uses {before.name} as it was before pm.do changed it. PyMC "
                    f'names the changed variable {name}, so use graph["{name}"].'
                )


def _quoted(names: list[str]) -> str:
    return " or ".join(f'graph["{name}"]' for name in names)


def _repeats_the_data(graph: Any, variable: Any, observed: ObservedDeaths) -> bool:
    """Whether it observes what is made from the data, or a rising function of them."""
    sources = {each.name for each in ancestors([graph.rvs_to_values[variable]])}
    if not sources.isdisjoint(_OBSERVED):
        return True
    values, cells = observed_values(graph, variable.name).ravel(), observed.cells
    positions = cells.positions_of(len(values))
    if positions is None:
        return False
    counted = cells.deaths[positions] > 0
    values, positions = values[counted], positions[counted]
    if len(np.unique(values)) < 2:
        return False
    return any(
        (np.diff(values[np.lexsort([values, data[positions]])]) > -_ROUNDING).all()
        for data in (cells.deaths, cells.rates)
    )


def _check_rates_are_informed(graph: Any, log_rates: Any, observer: str) -> None:
    unseen = (set(ancestors([log_rates])) & set(graph.free_RVs)) - set(ancestors([graph[observer]]))
    if unseen:
        names = ", ".join(sorted(variable.name for variable in unseen))
        raise ArgumentError(
            f"The rates depend on {names}, and {observer} does not, so the data would not inform "
            'them. Make its mean a function of graph["log_rates"], after any pm.do.'
        )


def _check_all_are_used(graph: Any, log_rates: Any, unedited_names: Collection[str]) -> None:
    """A new variable may be a prediction from the others, but cannot stand apart from them all."""
    used = set(ancestors([log_rates, *graph.observed_RVs, *graph.potentials]))
    used &= set(graph.free_RVs)
    apart = [
        variable.name
        for variable in graph.free_RVs
        if variable.name not in unedited_names and used.isdisjoint(ancestors([variable]))
    ]
    if apart:
        raise ArgumentError(
            f"The edit adds {', '.join(apart)}, on which neither the rates nor any observation "
            "depends. pm.do leaves its graph unchanged and returns a new one, so end with "
            '`return pm.do(graph, {"log_rates": graph["log_rates"] + term})`.'
        )
