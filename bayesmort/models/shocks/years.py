"""The option `shocks`, which means the same in every model: which years does it mark?"""

from __future__ import annotations

from numbers import Integral
from typing import Any, Literal

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.data.limits import MAX_YEAR
from bayesmort.data.pairs import warn_of_pair
from bayesmort.data.shocks import PANDEMIC_YEARS, counts_for_shocks, find_shocks, holds_years
from bayesmort.errors import ArgumentError, DataError, ModelWarning, check_between
from bayesmort.results.protocols import FittedModel

Shocks = Literal["auto", "pandemic"] | tuple[int, ...] | None


class _CheckedYears(tuple[int, ...]):
    """Years that are not warned of again when a model is copied."""


def checked_shocks(shocks: Any) -> Shocks:
    """The option `shocks` as a value that can be saved, or a refusal."""
    if shocks is None or isinstance(shocks, _CheckedYears):
        return shocks
    if isinstance(shocks, str) and shocks in ("auto", "pandemic"):
        return "auto" if shocks == "auto" else "pandemic"
    years = list(shocks) if np.iterable(shocks) else [shocks]
    whole = all(isinstance(year, Integral) and not isinstance(year, bool) for year in years)
    if not whole or any(abs(int(year)) > MAX_YEAR for year in years):
        raise ArgumentError(
            'shocks must be "auto" or years, such as (2020, 2021, 2022), or "pandemic" for both; '
            f"got {shocks!r}."
        )
    warn_of_pair("shocks", shocks, "values", category=ModelWarning)
    return _CheckedYears(sorted({int(year) for year in years}))


def check_shock_shares(**shares: float | None) -> None:
    """Refuse a `shock_fade` or `shock_lasting` that is neither None nor a share."""
    for name, share in shares.items():
        if share is not None:
            check_between(name, share, 0, 1)


def describe_shocks(shocks: Shocks, fade: float | None, lasting: float | None) -> str:
    """The line of `print(model)`."""
    meanings = {"auto": "found in the data", "pandemic": "2020-2022, and any found in the data"}
    parts = [meanings[shocks] if isinstance(shocks, str) else ", ".join(map(str, shocks or ()))]
    if fade:
        parts.append(f"{fade:.0%} is left a year later")
    if lasting:
        parts.append(f"{lasting:.0%} stays")
    return "; ".join(parts)


def weighted_cells_for_shocks(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Deaths and exposures (population, age, year) as the finder and the estimates read them."""
    arrays = data.deaths, data.exposure, data.death_rates, data.weights
    return counts_for_shocks(*(array.to_numpy() for array in arrays))


def pandemic_years(data: MortalityData) -> np.ndarray:
    """Whether each period holds a year of the pandemic."""
    return holds_years(data.years, data.year_widths, PANDEMIC_YEARS)


def found_shock_years(data: MortalityData) -> np.ndarray:
    """Whether each year (population, year) stands out, as `data.summary()` reports it."""
    populations = zip(*weighted_cells_for_shocks(data), strict=True)
    return np.array([find_shocks(*cells, pandemic_years(data)) for cells in populations])


def shock_years(model: FittedModel, shocks: Shocks, data: MortalityData) -> np.ndarray:
    """Whether the option marks each year (population, year). One population has one row."""
    counted = data.weights.to_numpy().any(axis=-2).reshape(-1, len(data.years))
    if isinstance(shocks, str):
        marked = found_shock_years(data) | (pandemic_years(data) & counted & (shocks == "pandemic"))
    else:
        # Marked years outside the data are allowed, so that one model serves a whole backtest.
        marked = holds_years(data.years, data.year_widths, shocks or ()) & counted
    ordinary = (counted & ~marked).sum(axis=1)[marked.any(axis=1)]
    if ordinary.size and ordinary.min() < model.traits.minimum_years:
        raise DataError(
            f"shocks leaves {ordinary.min()} ordinary years, and {model.name} needs "
            f"{model.traits.minimum_years}. Mark fewer years, or select more."
        )
    return marked
