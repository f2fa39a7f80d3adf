"""Tables and prices of thousands of populations, worked out for a block of them at a time."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import xarray as xr

from bayesmort._support.memory import check_memory
from bayesmort.data.summary import named_briefly
from bayesmort.errors import BayesmortWarning, warn
from bayesmort.results.blocks import population_blocks
from bayesmort.results.draws import SAMPLE_DIMS, count_draws
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.typical import HIGHEST_AGE

Function = TypeVar("Function", bound=Callable[..., Any])

# A curve of rates takes several arrays of single ages. Past this many curves, that matters.
_MOST_CURVES_AT_ONCE = 250_000


def by_population_blocks(function: Function) -> Function:
    """For a function of `source` whose result for one population does not depend on the others."""

    @wraps(function)
    def in_blocks(source: Any, *args: Any, **kwargs: Any) -> Any:
        names, n_paths = _populations_and_paths(source)
        if len(names) < 2 or len(names) * n_paths <= _MOST_CURVES_AT_ONCE:
            return function(source, *args, **kwargs)
        results, troubled = [], _Troubled()
        for block in population_blocks(len(names), 8 * HIGHEST_AGE * n_paths):
            chosen = names[block[0] : block[-1] + 1]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", BayesmortWarning)
                results.append(function(_of_populations(source, chosen), *args, **kwargs))
            troubled.note(chosen, caught)
            if len(results) == 1:
                # Joining the blocks copies them.
                size = 2 * results[0].nbytes * len(names) // len(chosen)
                check_memory(size, "The result", "Choose fewer years, ages or populations.")
        troubled.warn()
        return xr.concat(
            results,
            "population",
            data_vars="all",
            coords="minimal",
            compat="override",
            join="exact",
        )

    return cast("Function", in_blocks)


class _Troubled:
    """The warnings of the blocks, of which the first of each kind is repeated."""

    def __init__(self) -> None:
        self._kinds: dict[str, tuple[warnings.WarningMessage, list[str], list[str]]] = {}

    def note(self, names: list[str], caught: list[warnings.WarningMessage]) -> None:
        for warning in caught:
            # The advice at the end of a message is the same whatever its figures.
            kind = str(warning.message).rsplit(". ", 1)[-1]
            self._kinds.setdefault(kind, (warning, names, []))[2].extend(names)

    def warn(self) -> None:
        for warning, first, names in self._kinds.values():
            others = " Other populations have the same trouble." * (len(names) > len(first))
            message = f"Among the populations {named_briefly(first)}: {warning.message}{others}"
            warn(message, cast("type[BayesmortWarning]", warning.category))


def _populations_and_paths(source: Any) -> tuple[list[str], int]:
    if isinstance(source, Fit):
        return list(source.data.populations), count_draws(source)
    rates = source.death_rates if isinstance(source, Forecast) else source
    if not isinstance(rates, xr.DataArray) or "population" not in rates.indexes:
        return [], 1
    n_paths = math.prod(rates.sizes.get(dim, 1) for dim in SAMPLE_DIMS)
    return rates.indexes["population"].tolist(), n_paths


def _of_populations(source: Fit | Forecast | xr.DataArray, names: list[str]) -> Any:
    if isinstance(source, xr.DataArray):
        return source.sel(population=names)
    return source.select(population=names)
