"""Several populations as one pool."""

from __future__ import annotations

from collections.abc import Mapping

from bayesmort.data import regrouping
from bayesmort.data.assembly import check_text
from bayesmort.data.container import MortalityData
from bayesmort.errors import ArgumentError


def combine(populations: Mapping[str, MortalityData], *, label: str = "") -> MortalityData:
    """Pool populations along a first dimension `population`.

    They need the same age groups. The pool covers all their years, and a population's cells have
    zero weight in the years that it lacks.
    """
    if not isinstance(populations, Mapping) or not populations:
        raise ArgumentError(
            'populations must map names to data, as in {"JPN": japan, "SWE": sweden}; got '
            f"{'nothing' if isinstance(populations, Mapping) else type(populations).__name__}."
        )
    for name, data in populations.items():
        check_text("The name of a population", name)
        if not isinstance(data, MortalityData) or data.populations:
            raise ArgumentError(
                f"populations[{name!r}] must be the MortalityData of one population. From a pool, "
                "take one with select(population=...)."
            )
    grid = regrouping.stack({str(name): data._grid for name, data in populations.items()})
    sources = dict.fromkeys(data.source for data in populations.values() if data.source)
    return MortalityData(grid, label, "; ".join(sources))
