"""The plain, read-only arrays under `MortalityData`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.alignment import as_floats, with_labels
from bayesmort.data.axis import Axis
from bayesmort.data.names import SEXES
from bayesmort.data.strata import (
    Strata,
    as_column,
    column_names,
    groups,
    is_constant_within,
    reduce_groups,
)
from bayesmort.errors import ArgumentError, DataError

# The ends of the range that a suppressed count lies in; NaN in every other cell.
BOUNDS = ("deaths_low", "deaths_high")
AMOUNTS = ("amount_deaths", "amount_exposure", "amount_exposure_squared")


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays (age, year), or (population, age, year), by name.

    They are "weights" with either "deaths" and "exposure" or "death_rates" alone. Counts may have
    `BOUNDS` and `AMOUNTS` beside them. Slicing them takes microseconds, where a dataset takes
    milliseconds; labels are put on when asked for. `strata` has one row if there is no pool.
    `reading` tells how files were understood.
    """

    arrays: Mapping[str, np.ndarray]
    age: Axis
    year: Axis
    populations: tuple[str, ...] = ()
    strata: Strata = field(default_factory=Strata)
    reading: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for array in self.arrays.values():
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies pass through the constructor, to be read-only too.
        return Grid, (self.arrays, self.age, self.year, self.populations, self.strata, self.reading)

    @property
    def has_counts(self) -> bool:
        return "deaths" in self.arrays

    @property
    def sex(self) -> str | None:
        """The sex that all populations share."""
        sexes = set(self.strata.columns["sex"].tolist()) if "sex" in self.strata.columns else ()
        return (min(sexes) or None) if len(sexes) == 1 else None

    @property
    def sexes(self) -> dict[str, str]:
        """The sex of each population where that is known, under "" if there is no pool."""
        named = zip(self.populations or ("",), self.strata.columns.get("sex", ()), strict=False)
        return {name: str(sex) for name, sex in named if sex}

    @property
    def dims(self) -> tuple[str, ...]:
        return ("population", "age", "year") if self.populations else ("age", "year")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.populations), len(self.age), len(self.year))[-len(self.dims) :]

    @cached_property
    def missing(self) -> np.ndarray:
        if not self.has_counts:
            return np.asarray(np.isnan(self.arrays["death_rates"]))
        uncounted = np.isnan(self.arrays["deaths"]) & ~self.ranged
        return np.asarray(uncounted | np.isnan(self.arrays["exposure"]))

    @cached_property
    def ranged(self) -> np.ndarray:
        """The cells whose count is known only to lie in a range."""
        if BOUNDS[0] not in self.arrays:
            return np.zeros(self.shape, dtype=bool)
        return np.asarray(np.isnan(self.arrays["deaths"]) & ~np.isnan(self.arrays[BOUNDS[0]]))

    def used_years(self) -> np.ndarray:
        return np.asarray(self.arrays["weights"].reshape(-1, len(self.year)).any(axis=0))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most deaths in each cell, which are equal where the count is known."""
        deaths = self.values("deaths")
        if not self.ranged.any():
            return deaths, deaths
        low, high = (np.where(self.ranged, self.arrays[name], deaths) for name in BOUNDS)
        return low, high

    def with_bounds(self, low: np.ndarray, high: np.ndarray) -> Grid:
        """The grid with these deaths: a count where the two are equal, and a range elsewhere."""
        ranged = low < high
        arrays = {name: values for name, values in self.arrays.items() if name not in BOUNDS}
        arrays["deaths"] = np.where(ranged, np.nan, low)
        if ranged.any():
            arrays |= dict(zip(BOUNDS, np.where(ranged, [low, high], np.nan), strict=True))
        return replace(self, arrays=arrays)

    @cached_property
    def unexposed(self) -> np.ndarray:
        return (self.values("exposure") == 0) & ~self.missing

    def values(self, name: str) -> np.ndarray:
        """A stored array, the rates of counts, or the NaN counts of rates."""
        if name in self.arrays:
            return self.arrays[name]
        values = np.full(self.shape, np.nan)
        if self.has_counts and name == "death_rates":
            exposure = self.arrays["exposure"]
            np.divide(self.arrays["deaths"], exposure, out=values, where=exposure > 0)
        values.flags.writeable = False
        return values

    def with_arrays(self, **arrays: np.ndarray) -> Grid:
        return replace(self, arrays={**self.arrays, **arrays})

    def take(self, ages: slice, years: slice) -> Grid:
        arrays = {k: np.ascontiguousarray(v[..., ages, years]) for k, v in self.arrays.items()}
        return replace(self, arrays=arrays, age=self.age[ages], year=self.year[years])

    def take_populations(self, names: str | tuple[str, ...]) -> Grid:
        """A pool of those in a tuple, or the one that a name gives."""
        position = self._positions
        if not isinstance(names, str):
            return self.take_positions(np.array([position[name] for name in names]))
        arrays = {name: values[position[names]] for name, values in self.arrays.items()}
        strata = self.strata.take([position[names]])
        return replace(self, arrays=arrays, populations=(), strata=strata)

    def take_positions(self, positions: np.ndarray) -> Grid:
        return replace(
            self,
            arrays={name: values[positions] for name, values in self.arrays.items()},
            populations=tuple(self.populations[position] for position in positions),
            strata=self.strata.take(positions),
        )

    def of_sex(self, sex: str | None) -> Grid:
        """The same cells, with every population of this sex; a table's own code says nothing."""
        sexes = [sex if sex in SEXES else None] * (len(self.populations) or 1)
        return replace(self, strata=self.strata.with_sexes(sexes))

    def strata_frame(self) -> pd.DataFrame:
        return self.strata.frame(self.populations or ("",))

    def with_strata(self, frame: pd.DataFrame, causes: str | None = None) -> Grid:
        """Add or replace columns, from a frame with a row for each population in order."""
        added = {name: as_column(name, frame[name]) for name in frame}
        # Columns keep the order in which they were stated.
        earlier = self.strata.columns if self.strata.stated else {}
        columns = {**earlier, **added, **self.strata.columns, **added}
        grid = replace(self, strata=replace(self.strata, columns=columns, stated=True))
        return grid if causes is None else grid.with_causes(causes)

    def with_causes(self, causes: str) -> Grid:
        """Take the labels of that column for all the causes of death, which share their people."""
        frame = self.strata_frame()
        column_names("causes", [causes], frame)
        of_people = self.strata.columns_of_people(causes)
        if (repeated := frame.duplicated([causes, *of_people])).any():
            raise DataError(
                f"{frame.index[repeated][0]!r} has the same {causes} and the same other labels as "
                "another population. Add the stratum that tells them apart."
            )
        people, earlier = groups(frame, of_people)[0], self.strata
        if earlier.people is not None and not is_constant_within(people, earlier.people):
            kept = [n for n in of_people if is_constant_within(earlier.columns[n], earlier.people)]
            raise DataError(
                f"The causes of death are in {earlier.causes!r}. With causes={causes!r}, those "
                "that share a label there would count as different people. To group the causes, "
                f"leave out causes= and add them with total(by={[*kept, causes]})."
            )
        self._check_shared_exposure(people)
        parts = 1 / np.bincount(people)[people]
        strata = replace(self.strata, causes=causes, people=people, part_of_causes=parts)
        return replace(self, strata=strata)

    def without_split(self) -> Grid:
        """The same cells, with the column of causes as a plain label."""
        return replace(self, strata=replace(self.strata, causes=None, people=None))

    def with_part_of_causes(self, parts: np.ndarray | None) -> Grid:
        return replace(self, strata=replace(self.strata, part_of_causes=parts))

    def _check_shared_exposure(self, people: np.ndarray) -> None:
        if "exposure" not in self.arrays or not self.populations:
            return
        exposure = self.arrays["exposure"]
        largest = reduce_groups(np.fmax, exposure, people)[people]
        # Exposures that were worked out from rounded rates differ a little.
        if (differs := exposure < 0.99 * largest).any():
            raise DataError(
                f"Causes of death share their people, but the exposure at {self.place(differs)} is "
                f"{exposure[differs][0]:g}, where another cause has {largest[differs][0]:g}. Give "
                "every cause the whole exposure. If the populations are of different people, name "
                "the column among the strata and not as causes."
            )

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.populations)}

    def equals(self, other: Grid) -> bool:
        return (
            self.populations == other.populations
            and self.has_counts == other.has_counts
            and self.age.equals(other.age)
            and self.year.equals(other.year)
            and all(
                np.array_equal(self.values(name), other.values(name), equal_nan=True)
                for name in {*self.arrays, *other.arrays}
            )
        )

    def place(self, cells: np.ndarray) -> str:
        """The first marked cell in words, and how many more there are."""
        *population, age, year = np.argwhere(cells)[0]
        where = f"age {self.age.label(age)} in {self.year.label(year)}"
        where += "".join(f" of {self.populations[index]}" for index in population)
        others = int(cells.sum()) - 1
        return where + (f" (and in {others:,} more cell{'s' * (others > 1)})" if others else "")

    def labelled(self, name: str, values: np.ndarray | None = None) -> xr.DataArray:
        values = self.values(name) if values is None else values
        array = self._template.copy(deep=False, data=values)
        array.name = name
        return array

    def conform(self, name: str, values: Any) -> np.ndarray:
        """A new array of the grid's shape, from any form that `with_labels` takes."""
        labelled = with_labels(name, values, self._template)
        try:
            ordered = as_floats(self._by_labels(labelled))
            return np.array(np.broadcast_to(ordered, self.shape), order="C")
        except (TypeError, ValueError, KeyError) as error:
            raise ArgumentError(
                f"{name} must be numbers for every cell {self.dims}, with labels that cover ages "
                f"{self.age} and years {self.year}."
            ) from error

    def _by_labels(self, values: xr.DataArray) -> np.ndarray:
        for dim, index in values.indexes.items():
            wanted = self._template.indexes[dim]
            if not index.equals(wanted):
                values = values.sel({dim: wanted})
        return values.variable.set_dims(self.dims).to_numpy()

    @cached_property
    def _template(self) -> xr.DataArray:
        coords: dict[str, Any] = {"population": list(self.populations)} if self.populations else {}
        coords |= {
            "age": self.age.starts,
            "year": self.year.starts,
            "age_width": ("age", self.age.widths),
            "year_width": ("year", self.year.widths),
        }
        coords |= self.strata.coordinates() if self.populations else self.strata.cause_coordinate()
        return xr.DataArray(self.arrays["weights"], coords, self.dims)
