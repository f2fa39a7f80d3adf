"""The columns of a life table, which are worked from rates and are no observed counts."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from bayesmort.data.axis import Axis
from bayesmort.data.names import COUNTS, LIFE_TABLE, RATES
from bayesmort.data.vocabulary import key
from bayesmort.errors import DataError

Key = TypeVar("Key")
LIFE_TABLE_NOTE = "A life table gives its rates alone."
_LONGEST_LIFE = 125


def life_table_parts(
    siblings: Mapping[Key, tuple[str, str | None]], numbers: Callable[[Key], np.ndarray]
) -> set[Key]:
    """Which columns, measures or sheets, given by name and quantity, are worked from rates.

    A life table shows itself by its survivors, or by an `ex` that is too small for an exposure.
    Counts beside one are observed only if neither bears a name that a life table would use. The
    survivors are among these parts unless nothing else tells the rates.
    """
    parts = {one for one, (_, quantity) in siblings.items() if quantity in LIFE_TABLE}
    quantities = {quantity for _, quantity in siblings.values()}
    counts = {one: pair for one, pair in siblings.items() if pair[1] in COUNTS}
    is_table = bool(quantities & {"survivors", "life_table_column"})

    def largest(quantity: str, symbols: tuple[str, ...] = ()) -> float:
        matching_counts = [
            one
            for one, (name, kind) in counts.items()
            if kind == quantity and (not symbols or _is(name, symbols))
        ]
        return float(
            max((np.fmax.reduce(numbers(one), initial=0) for one in matching_counts), default=0)
        )

    symbols = ("ex", "e", "EX", "Ex", "E")
    has_expectancy = 0 < (most := largest("exposure", symbols)) <= _LONGEST_LIFE
    if has_expectancy and not is_table and "deaths" in quantities:
        has_expectancy = largest("deaths") > most
    elif has_expectancy and not is_table:
        # Beside rates alone, a capital is the actuary's exposure.
        has_expectancy = bool(quantities & {*RATES}) and largest("exposure", symbols[:3]) > 0
    if not (is_table or has_expectancy):
        return parts
    worked = {
        one
        for one, (name, _) in counts.items()
        if _is(name, ("dx", "DX", "d", *symbols * has_expectancy)) or "personyears" in key(name)
    }
    observed = {quantity for one, (_, quantity) in counts.items() if one not in worked}
    if "deaths" in observed and len(observed) > 1:
        return parts | worked
    if not quantities & {*RATES}:
        parts = {one for one in parts if siblings[one][1] != "survivors"}
    return parts | set(counts)


def _is(name: str, symbols: tuple[str, ...]) -> bool:
    return bool({*re.findall(r"[A-Za-z]+", name.replace("(x)", "x"))} & {*symbols})


def life_table_error(place: str) -> DataError:
    return DataError(
        f"{place}: this is a life table, whose dx, Lx and ex are not deaths and exposure. Name "
        "its rates with death_rates= or death_probabilities=, or its survivors with "
        "meanings={...: 'survivors'}."
    )


def probabilities_from_survivors(age: Axis, survivors: np.ndarray) -> tuple[Axis, np.ndarray]:
    """The ages and q (age, column), up to the last age that has survivors and a row after it."""
    if len(age) < 2:
        raise DataError("By its survivors this is a life table, but one age of it gives no rate.")
    rises = (survivors[1:] > survivors[:-1]).any(axis=1)
    if rises.any():
        raise DataError(
            f"The survivors rise after age {age.label(int(rises.argmax()))}, so they are not a "
            "life table's l(x). Name the column by what it holds, as with exposure=."
        )
    alive = np.where(survivors[:-1] > 0, survivors[:-1], np.nan)
    stop = 1 + int(np.flatnonzero((alive > 0).any(axis=1)).max(initial=0))
    return age[:stop], ((alive - survivors[1:]) / alive)[:stop]
