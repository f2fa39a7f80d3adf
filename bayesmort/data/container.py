"""Deaths and exposures on a grid of ages and years."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.errors import ArgumentError, DataError, check_choice, check_integer


@dataclass(frozen=True, eq=False)
class MortalityData:
    """Deaths and central exposures by age and year, and in a pool by population too.

    Ages and years are the lower ends of their groups. Every array carries the coordinates
    `age_width` (infinite for an open group) and `year_width`. Missing cells hold NaN. Cells that
    are missing, unexposed or clipped have zero weight.
    """

    _grid: xr.Dataset
    label: str = ""

    @classmethod
    def from_arrays(
        cls,
        deaths: ArrayLike,
        exposure: ArrayLike,
        *,
        ages: ArrayLike,
        years: ArrayLike,
        open_age: bool = False,
        label: str = "",
    ) -> MortalityData:
        """Make data from two arrays with a row for each age and a column for each year."""
        ages, years = np.asarray(ages), np.asarray(years)
        deaths, exposure = np.array(deaths, dtype=float), np.array(exposure, dtype=float)
        widths = np.diff(ages, append=2 * ages[-1] - ages[-2] if len(ages) > 1 else ages + 1)
        widths = widths.astype(float)
        if open_age:
            widths[-1] = np.inf
        usable = np.isfinite(deaths) & (exposure > 0)
        dims = ("age", "year")
        grid = xr.Dataset(
            {
                "deaths": (dims, deaths),
                "exposure": (dims, exposure),
                "weights": (dims, usable * 1.0),
            },
            coords={
                "age": ages,
                "year": years,
                "age_width": ("age", widths),
                "year_width": ("year", np.ones(len(years), dtype=int)),
            },
        )
        return cls(grid, label)

    @classmethod
    def from_xarray(cls, dataset: xr.Dataset) -> MortalityData:
        """Invert `to_xarray`."""
        return cls(dataset.drop_attrs(), str(dataset.attrs.get("label", "")))

    def to_xarray(self) -> xr.Dataset:
        """Everything that the data hold, as one dataset."""
        return self._grid.copy(deep=True).assign_attrs(label=self.label)

    @property
    def deaths(self) -> xr.DataArray:
        return self._grid["deaths"]

    @property
    def exposure(self) -> xr.DataArray:
        """Central exposure, in person-years."""
        return self._grid["exposure"]

    @property
    def weights(self) -> xr.DataArray:
        """What each cell's log-likelihood is multiplied by."""
        return self._grid["weights"]

    @property
    def death_rates(self) -> xr.DataArray:
        """Observed central rates; NaN where a cell is missing or unexposed."""
        return (self.deaths / self.exposure.where(self.exposure > 0)).rename("death_rates")

    @property
    def has_counts(self) -> bool:
        """False for data that hold rates alone, whose deaths and exposures are NaN."""
        return True

    @property
    def ages(self) -> np.ndarray:
        return self._grid["age"].to_numpy()

    @property
    def years(self) -> np.ndarray:
        return self._grid["year"].to_numpy()

    @property
    def age_widths(self) -> np.ndarray:
        return self._grid["age_width"].to_numpy()

    @property
    def year_widths(self) -> np.ndarray:
        return self._grid["year_width"].to_numpy()

    @property
    def populations(self) -> tuple[str, ...]:
        """The names in a pool; empty for a single population."""
        if "population" not in self._grid.dims:
            return ()
        return tuple(str(name) for name in self._grid["population"].to_numpy())

    @property
    def cohorts(self) -> xr.DataArray:
        """The year of birth, year minus age, of each cell (age, year)."""
        widths = {*self.age_widths[np.isfinite(self.age_widths)], *self.year_widths}
        if len(widths) > 1:
            raise DataError(
                "Cohorts need age groups and periods of one width, so that a cohort stays on a "
                "diagonal. Regroup the data, or use a model without cohort effects."
            )
        return (self._grid["year"] - self._grid["age"]).transpose("age", "year").rename("cohort")

    def select(
        self,
        *,
        ages: tuple[int, int] | None = None,
        years: tuple[int, int] | None = None,
        population: str | Sequence[str] | None = None,
    ) -> MortalityData:
        """Keep inclusive ranges of ages and years, and one population or several of a pool."""
        grid, label = self._grid, self.label
        for dim, span in (("age", ages), ("year", years)):
            if span is not None:
                values = grid[dim].to_numpy()
                if span[0] < values[0] or span[1] > values[-1] or span[0] > span[1]:
                    raise ArgumentError(f"{dim}s={span} is outside {values[0]}-{values[-1]}.")
                grid = grid.sel({dim: slice(*span)})
        if isinstance(population, str):
            check_choice("population", population, self.populations)
            grid, label = grid.sel(population=population, drop=True), population
        elif population is not None:
            grid = grid.sel(population=list(population))
        return MortalityData(grid, label)

    def with_weights(self, weights: Any) -> MortalityData:
        """Multiply the weight of each cell by the given one."""
        return MortalityData(self._grid.assign(weights=self.weights * weights), self.label)

    def with_deaths(self, deaths: ArrayLike) -> MortalityData:
        """The same grid, exposures and weights with other deaths, as in a simulation."""
        changed = self.deaths.copy(data=np.array(deaths, dtype=float))
        return MortalityData(self._grid.assign(deaths=changed), self.label)

    def clip_cohorts(self, count: int) -> MortalityData:
        """Give zero weight to the `count` oldest and the `count` youngest cohorts."""
        count = check_integer("count", count, minimum=0)
        born = np.unique(self.cohorts)
        return self.with_weights(self.cohorts.isin(born[count : len(born) - count]))


def combine(populations: Mapping[str, MortalityData]) -> MortalityData:
    """Pool populations along a first dimension `population`, over the union of their years."""
    grids = [data._grid.reset_coords("year_width", drop=True) for data in populations.values()]
    grid = xr.concat(grids, "population", join="outer", fill_value={"weights": 0.0})
    widths = ("year", np.ones(grid.sizes["year"], dtype=int))
    return MortalityData(grid.assign_coords(population=list(populations), year_width=widths))
