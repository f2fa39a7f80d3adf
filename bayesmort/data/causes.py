"""Data that are split by cause of death: the causes, and the people whom they share."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesmort.data.container import MortalityData
from bayesmort.data.names import names_causes
from bayesmort.data.pooling import people_of
from bayesmort.data.strata import groups, identifying_columns, is_constant_within
from bayesmort.errors import DataError


def cause_labels(data: MortalityData) -> np.ndarray:
    """The cause of each population as text, and none for deaths of all causes."""
    return data._grid.strata.cause_labels()


def cause_coordinates(rates: xr.DataArray) -> list[str]:
    """Of a bare array, only the name of a coordinate tells that it is of single causes."""
    return [name for name in map(str, rates.coords) if names_causes(name)]


def has_several_causes(data: MortalityData) -> bool:
    return data.causes is not None and len(set(cause_labels(data))) > 1


def holds_all_deaths(data: MortalityData) -> bool:
    """Whether each population's deaths are of all causes, not of one or of a total of some."""
    return data.causes is None and data._grid.strata.part_of_causes is None


def columns_of_people(data: MortalityData) -> list[str]:
    """The strata that tell apart the people, such as sex. Totals by them are of all causes."""
    strata, people = data.strata, people_of(data)
    shared = [name for name in strata if is_constant_within(strata[name].to_numpy(), people)]
    columns = identifying_columns(strata[shared])
    if not np.array_equal(groups(strata, columns)[0], people):
        raise DataError(
            "The causes are of different people, since their exposures differ, but no stratum "
            "tells those people apart. Add one with data.with_strata."
        )
    return columns


def without_causes(data: MortalityData) -> MortalityData:
    """The deaths of all causes, with a population for each of the people, in their order."""
    return data.total(by=columns_of_people(data) or None)
