"""Several populations as one pool."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.data import regrouping
from bayesmort.data.assembly import check_text
from bayesmort.data.container import MortalityData
from bayesmort.errors import ArgumentError


def combine(
    populations: Mapping[str, MortalityData], *, label: str = "", causes: str | None = None
) -> MortalityData:
    """Pool populations along a first dimension `population`.

    They need the same age groups. The pool covers all their years, and a population's cells have
    zero weight in the years that it lacks. Each keeps its strata. Where its sex is unknown, a name
    such as "female" or "DK men" gives it.

    Parameters
    ----------
    populations
        The data of each population, under its name.
    label
        The name of the pool in displays and plots.
    causes
        A name such as "cause", if the populations are causes of death of the same people. It
        becomes the column of `strata` that holds their names.

    Returns
    -------
    MortalityData
        The pool, whose arrays are (population, age, year).

    See Also
    --------
    MortalityData.select : Take populations out of a pool.
    MortalityData.total : Add them up.

    Examples
    --------
    >>> import bayesmort as bm
    >>> pool = bm.combine({"men": bm.load_denmark("male"), "women": bm.load_denmark("female")})
    >>> pool.deaths.shape
    (2, 100, 39)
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
    grids = {str(name): data._grid for name, data in populations.items()}
    if causes is None:
        grid = regrouping.stack(grids)
    else:
        check_text("causes", causes)
        # Each member becomes one cause, whether it was one already or a total of several.
        grid = regrouping.stack({name: grid.without_split() for name, grid in grids.items()})
        parts = grid.strata.part_of_causes
        grid = grid.with_strata(pd.DataFrame({causes: list(populations)}), causes)
        if parts is not None and (parts < 1).all():
            grid = grid.with_part_of_causes(parts)  # they were selected from a longer list
    sources = dict.fromkeys(data.source for data in populations.values() if data.source)
    return MortalityData(grid, label, "; ".join(sources))


def sexes_of(data: MortalityData) -> tuple[str | None, ...]:
    """The sex of each population of a pool, or of the one, with None where it is unknown."""
    sexes = data._grid.sexes
    return tuple(sexes.get(name) for name in data.populations or ("",))


def with_sexes(values: xr.DataArray, data: MortalityData) -> xr.DataArray:
    """An array of the data with the coordinate `sex`, wherever every population's sex is known."""
    sexes = sexes_of(data)
    if "sex" in values.coords or None in sexes:
        return values
    return values.assign_coords(sex=("population", list(sexes)) if data.populations else sexes[0])


def people_of(data: MortalityData) -> np.ndarray:
    """A number from 0 for each population, which the causes of the same people share."""
    people = data._grid.strata.people
    return np.arange(len(data.populations) or 1) if people is None else pd.factorize(people)[0]


def take(data: MortalityData, positions: ArrayLike) -> MortalityData:
    """The pool of the populations at these positions."""
    grid = data._grid.take_positions(np.asarray(positions))
    return MortalityData(grid, data.label, data.source)


def strata_coordinates(data: MortalityData) -> dict[str, tuple[str, np.ndarray]]:
    """What labels an array that has all the populations of a pool, beside their names."""
    return data._grid.strata.coordinates() if data.populations else {}
