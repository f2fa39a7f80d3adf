"""The names and dimensions of a process's parameters."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np

from bayesmort.errors import ArgumentError

# By short name, such as "drift". Estimates start with an axis of series; what `_project` gets has
# an axis of draws before that.
Parameters = dict[str, np.ndarray]


def check_declared(name: str, declared: tuple[str, ...]) -> None:
    """Refuse a parameter that its process does not declare, since a forecast would not get it."""
    if name not in declared:
        raise ArgumentError(
            f"The process has a parameter {name!r} that it does not declare. In its class, write "
            f"_parameters = {(*declared, name)}."
        )


def own_dimension(index: str, parameter: str, n_series: int, length: int) -> dict[str, list[Any]]:
    """The dimension that a process's parameter has besides the series, with its labels."""
    if parameter == "correlation":
        pairs = combinations(range(1, n_series + 1), 2)
        return {f"{index}_pair": [f"{first}-{second}" for first, second in pairs]}
    if parameter == "order":
        return {f"{index}_order_part": ["p", "d", "q", "drift"]}
    if length:
        return {f"{index}_{parameter}_lag": list(range(1, length + 1))}
    return {}
