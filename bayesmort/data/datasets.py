"""Data as an xarray dataset, which is also their saved form."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.assembly import lay_out
from bayesmort.data.axis import parse_groups
from bayesmort.data.grid import AMOUNTS, BOUNDS, Grid
from bayesmort.data.labelled_arrays import periods_or_single_years
from bayesmort.data.names import SEXES, role_of
from bayesmort.data.strata import as_column, listed
from bayesmort.errors import ArgumentError, BayesmortError, DataError, DataWarning, warn

_VARIABLES = ("deaths", "exposure", "death_rates", "weights")
# Equal for the causes of death of the same people.
SAME_PEOPLE = "same_people"
PART_OF_CAUSES = "part_of_causes"
CAUSE_RECORDS = (SAME_PEOPLE, PART_OF_CAUSES)


def from_dataset(dataset: Any, notes: list[str]) -> Grid:
    """The unchecked grid of a dataset. What the user should know is appended to `notes`."""
    if isinstance(dataset, xr.DataArray) and dataset.name is not None:
        dataset = dataset.to_dataset()
    if not isinstance(dataset, xr.Dataset):
        raise ArgumentError(
            f"dataset must be an xarray Dataset or a named DataArray; got {type(dataset).__name__}."
        )
    extras = {name: name for name in (*BOUNDS, *AMOUNTS) if name in dataset.data_vars}
    others = [name for name in dataset.data_vars if name not in (*extras, *CAUSE_RECORDS)]
    variables = _roles(others, _VARIABLES) | extras
    if not ({"deaths", "exposure"} <= set(variables) or "death_rates" in variables):
        raise DataError(
            f"The dataset has the variables {list(dataset.data_vars)}. It needs deaths and "
            "exposure, or death_rates; rename them."
        )
    arrays = dataset[list(variables.values())]
    dims = _roles(arrays.dims, ("population", "age", "year"))
    if not {"age", "year"} <= set(dims) or len(dims) != len(arrays.dims):
        raise DataError(
            f"The dataset has the dimensions {list(arrays.dims)}. It needs age and year, and may "
            "have population; rename them, and choose along any other with .sel()."
        )
    for dim in dims.values():
        if dim not in arrays.coords:
            raise DataError(f"The dimension {dim} has no labels. Give them with assign_coords.")
    ages, years = (
        parse_groups(name, arrays[dims[name]], dataset.get(f"{name}_width"))
        for name in ("age", "year")
    )
    names = tuple(map(str, arrays[dims["population"]].values)) if "population" in dims else ()
    if len(set(names)) < len(names):
        raise DataError(f"The populations {listed(names)} repeat a name. Give each its own.")
    values, sizes = {}, {dim: arrays.sizes[dim] for dim in dims.values()}
    for role, name in variables.items():
        if role != "weights" and arrays[name].ndim < len(dims):
            raise DataError(f"{name} must have all the dimensions {list(dims.values())}.")
        values[role] = arrays[name].variable.set_dims(sizes).to_numpy()
    grid = lay_out(values, ages, years, populations=names)
    notes += periods_or_single_years(grid, years, "assign_coords(year_width={})")
    reading = tuple(str(dataset.attrs.get("reading", "")).splitlines())
    grid = replace(grid, strata=grid.strata.with_sexes(_sexes(dataset, names)), reading=reading)
    grid = _with_strata(grid, dataset, dims.get("population"))
    if PART_OF_CAUSES not in dataset:
        return grid
    parts = np.broadcast_to(dataset[PART_OF_CAUSES].to_numpy(), len(names) or 1)
    return grid.with_part_of_causes(parts.copy())


def to_dataset(grid: Grid) -> xr.Dataset:
    """The arrays, with the strata as coordinates, which are scalars if there is no pool."""
    dataset = xr.Dataset({name: grid.labelled(name) for name in grid.arrays})
    strata = grid.strata
    if strata.stated and not grid.populations:
        dataset = dataset.assign_coords({name: row[0] for name, row in strata.columns.items()})
    if strata.people is not None and grid.populations:
        dataset[SAME_PEOPLE] = ("population", strata.people)
    if (parts := strata.part_of_causes) is not None:
        dataset[PART_OF_CAUSES] = ("population", parts) if grid.populations else parts[0]
    return dataset.assign_attrs(_attributes(grid))


def _with_strata(grid: Grid, dataset: xr.Dataset, dim: str | None) -> Grid:
    """A pool's strata are all its coordinates. One population's are those that are listed."""
    recorded = str(dataset.attrs.get("strata", "")).splitlines()
    along = [name for name, values in dataset.coords.items() if dim and values.dims == (dim,)]
    scalars = [name for name in recorded if name in dataset.coords and not dataset[name].dims]
    names = [name for name in dict.fromkeys([*recorded, *along]) if name in (*along, *scalars)]
    count, columns = len(grid.populations) or 1, {}
    for name in names:
        if name == dim:
            continue
        try:
            columns[name] = as_column(name, np.broadcast_to(dataset[name].to_numpy(), count))
        except BayesmortError as error:
            warn(f"The coordinate {name} is left out. {error}", DataWarning)
    if not columns:
        return grid
    grid, causes = grid.with_strata(pd.DataFrame(columns)), dataset.attrs.get("causes")
    if causes is None:
        return grid
    if SAME_PEOPLE not in dataset or causes not in columns:
        return grid.with_causes(causes)
    people = np.broadcast_to(dataset[SAME_PEOPLE].to_numpy(), count).copy()
    return replace(grid, strata=replace(grid.strata, causes=causes, people=people))


def _attributes(grid: Grid) -> dict[str, str]:
    """What is known beside the cells. A pool's sexes go by name, to outlast a selection."""
    attributes = {"reading": "\n".join(grid.reading)} if grid.reading else {}
    if grid.strata.causes:
        attributes["causes"] = grid.strata.causes
    if grid.strata.stated:
        attributes["strata"] = "\n".join(grid.strata.columns)
    elif grid.sexes and grid.populations:
        return attributes | {"sexes": json.dumps(dict(grid.sexes))}
    return attributes | ({"sex": grid.sex} if grid.sex else {})


def _sexes(dataset: xr.Dataset, names: tuple[str, ...]) -> list[str | None]:
    try:
        stored = dict(json.loads(dataset.attrs.get("sexes", "{}")))
    except (TypeError, ValueError):
        stored = {}  # another program's attribute
    if not names and "population" in dataset.coords:
        stored = {"": stored.get(str(dataset["population"].values))}
    sexes = [str(stored.get(name) or dataset.attrs.get("sex")) for name in names or ("",)]
    return [sex if sex in SEXES else None for sex in sexes]


def _roles(names: Any, roles: tuple[str, ...]) -> dict[str, Any]:
    name_by_role = {}
    for role in roles:
        tags = {"exposure": ("exposure", "people"), "population": ("place",)}.get(role, (role,))
        matches = [role] if role in names else [name for name in names if role_of(name) in tags]
        if len(matches) > 1:
            raise DataError(f"Both {matches[0]} and {matches[1]} could be {role}. Drop one.")
        if matches:
            name_by_role[role] = matches[0]
    return name_by_role
