"""The option `neighbours`: from pairs or a mapping to plain data, and on to positions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.strata import as_labels, listed
from bayesmort.errors import ArgumentError, DataError, LimitError

Pairs = tuple[tuple[Any, Any], ...]
MAX_AREAS_WITH_NEIGHBOURS = 12_000
_FORMS = (
    'neighbours must map a stratum to its pairs, as in {"region": [("A", "B"), ("B", "C")]}. The '
    'pairs may also be a table of two columns, or a mapping such as {"A": ["B"], "B": ["C"]}'
)


def checked_neighbours(neighbours: Any) -> dict[str, Pairs]:
    """Each stratum's pairs. An area that is listed with no neighbours is paired with itself."""
    if neighbours is None:
        return {}
    if not isinstance(neighbours, Mapping) or not all(isinstance(key, str) for key in neighbours):
        raise ArgumentError(f"{_FORMS}; got {type(neighbours).__name__}.")
    return {name: _pairs(name, pairs) for name, pairs in neighbours.items()}


def _pairs(name: str, stated: Any) -> Pairs:
    if isinstance(stated, pd.DataFrame):
        if stated.shape[1] != 2:
            raise ArgumentError(
                f"neighbours[{name!r}] has {stated.shape[1]} columns, and needs two: an area and "
                "one of its neighbours in each row."
            )
        stated = stated.itertuples(index=False)
    elif isinstance(stated, Mapping | pd.Series):
        lists = (
            (area, list(others) if _is_several(others) else [others])
            for area, others in stated.items()
        )
        stated = [(area, other) for area, others in lists for other in others or [area]]
    if not _is_several(stated):
        raise ArgumentError(f"{_FORMS}; got {stated!r} for {name!r}.")
    pairs = []
    for pair in stated:
        ends = list(pair) if _is_several(pair) else [pair]
        if len(ends) != 2 or not all(pd.api.types.is_scalar(end) and pd.notna(end) for end in ends):
            raise ArgumentError(f"{_FORMS}; got {pair!r} as a pair of {name!r}.")
        pairs.append(tuple(end.item() if isinstance(end, np.generic) else end for end in ends))
    if all(first == second for first, second in pairs):
        raise ArgumentError(f"neighbours[{name!r}] holds no pair of areas. Leave it out.")
    return tuple(pairs)


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def pair_positions(name: str, pairs: Pairs, levels: np.ndarray) -> np.ndarray:
    """Each pair of distinct neighbours once (pair, end), as positions among the levels."""
    if len(levels) > MAX_AREAS_WITH_NEIGHBOURS:
        raise LimitError(
            f"{name} has {len(levels):,} areas, past the limit of {MAX_AREAS_WITH_NEIGHBOURS:,} "
            "with neighbours. Leave neighbours= out, or fit the areas in parts."
        )
    ends = np.array(as_labels(name, [end for pair in pairs for end in pair], levels), dtype=object)
    positions = pd.Index(levels).get_indexer(ends)
    if (positions < 0).any():
        raise DataError(
            f"neighbours[{name!r}] names {listed(pd.unique(ends[positions < 0]).tolist())}, which "
            f"the data lack; their {name} is {listed(levels.tolist(), 3)}. Correct the names, or "
            "keep the pairs within the data: "
            f"pairs[pairs.isin(set(data.strata[{name!r}])).all(axis=1)]."
        )
    positions = np.unique(np.sort(positions.reshape(-1, 2)), axis=0)
    return positions[positions[:, 0] != positions[:, 1]]
