"""Deaths and exposures on a grid of ages and years."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort._support.display import as_html, as_text
from bayesmort.data import regrouping
from bayesmort.data.assembly import announce, check_text, check_values, finish
from bayesmort.data.datasets import CAUSE_RECORDS, from_dataset, to_dataset
from bayesmort.data.grid import AMOUNTS, BOUNDS, Grid
from bayesmort.data.labelled_arrays import grid_of_arrays
from bayesmort.data.names import check_sex
from bayesmort.data.pairs import warn_of_pair
from bayesmort.data.strata import check_labels, column_names, joined, matching
from bayesmort.data.summary import DataSummary, outline, summarise
from bayesmort.data.totals import warn_of_repeated_exposure
from bayesmort.errors import ArgumentError, DataError, check_integer

Span = tuple[int | None, int | None]


@singledispatch
def read_frame(frame: object, options: dict[str, Any]) -> MortalityData:
    """The readers build on the container, so they register how a `DataFrame` is read."""
    raise ArgumentError(
        f"frame must be a pandas DataFrame; got {type(frame).__name__}. For a file, use "
        "bm.read_table."
    )


@dataclass(frozen=True, eq=False, repr=False)
class MortalityData:
    """Deaths and central exposures by age and year, and in a pool by population too.

    Make one with a reader or a `from_` method. Ages and years are the lower ends of their groups.
    Every array is read-only and carries the coordinates `age_width` (infinite for an open group)
    and `year_width`. Missing cells hold NaN. Cells that are missing, unexposed or clipped have
    zero weight. A suppressed count is NaN too, but has weight: see `death_bounds`. Two objects
    are equal if their cells, weights and groups are.

    Attributes
    ----------
    label
        The name in displays and plots.
    source
        Whom to credit for the figures.

    See Also
    --------
    read : Make data from files.
    combine : Pool several populations.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male")
    >>> data.select(ages=(55, 89)).deaths.shape
    (35, 39)
    """

    _grid: Grid
    label: str = ""
    source: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self._grid, Grid):
            raise ArgumentError(
                "Make data with MortalityData.from_arrays, from_rates, from_frame or from_xarray, "
                "or with a reader such as bm.read_table."
            )
        check_text("label", self.label)

    @classmethod
    def from_arrays(
        cls,
        deaths: ArrayLike,
        exposure: ArrayLike,
        *,
        ages: ArrayLike,
        years: ArrayLike,
        open_age: bool = False,
        age_widths: ArrayLike | None = None,
        year_widths: ArrayLike | None = None,
        exposure_type: str = "central",
        unexposed_deaths: str = "error",
        label: str = "",
        sex: str | None = None,
        suppressed_counts: tuple[int, int] | None = None,
    ) -> MortalityData:
        """Make data from two arrays with a row for each age and a column for each year.

        Parameters
        ----------
        deaths, exposure
            Fractions are kept. NaN marks a missing cell. A frame or a `DataArray` is matched to
            the ages and years by its labels.
        ages, years
            Lower ends of groups, or labels such as "1-4", "110+" and "1960-1964", in any order.
            Even steps, and ages like 0, 1, 5, 10, are groups; other steps leave missing cells.
        open_age
            Whether the last age includes all above it.
        age_widths, year_widths
            One width, or one for each group, where the steps do not tell them.
        exposure_type
            "central" for person-years; "initial" for lives at the start, which become E - D/2.
        unexposed_deaths
            Deaths in a cell with zero exposure are an "error"; "ignore" gives it zero weight.
        label
            The name in displays and plots.
        sex
            "female", "male" or "total", which life tables use for the first year of life.
        suppressed_counts
            The least and the most deaths in a cell that has people and no count, such as (0, 9).

        Returns
        -------
        MortalityData

        See Also
        --------
        from_rates : Data from central rates.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.MortalityData.from_arrays([[30]], [[1000]], ages=[70], years=[2020])
        >>> int(data.deaths.sum())
        30
        """
        notes: list[str] = []
        axes = {"age": ages, "year": years}, {"age": age_widths, "year": year_widths}
        raw = grid_of_arrays({"deaths": deaths, "exposure": exposure}, *axes, open_age, notes)
        raw = raw.of_sex(None if sex is None else check_sex(sex))
        return cls._checked(raw, notes, label, exposure_type, unexposed_deaths, suppressed_counts)

    @classmethod
    def from_rates(
        cls,
        death_rates: ArrayLike,
        *,
        ages: ArrayLike,
        years: ArrayLike,
        deaths: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        open_age: bool = False,
        age_widths: ArrayLike | None = None,
        year_widths: ArrayLike | None = None,
        label: str = "",
        sex: str | None = None,
    ) -> MortalityData:
        """Make data from central rates (age, year).

        With `deaths` or `exposure`, m = D / E gives the other. Rates alone serve the models that
        need no counts.

        Parameters
        ----------
        death_rates
            A row for each age and a column for each year. NaN marks a missing cell.
        deaths, exposure
            At most one of them, of the same shape.
        ages, years, open_age, age_widths, year_widths, label, sex
            As in `from_arrays`.

        Returns
        -------
        MortalityData

        See Also
        --------
        from_arrays : Data from deaths and exposures.

        Examples
        --------
        >>> import bayesmort as bm
        >>> bm.MortalityData.from_rates([[0.03]], ages=[70], years=[2020]).has_counts
        False
        """
        if deaths is not None and exposure is not None:
            raise ArgumentError("Give deaths or exposure with the rates; for both use from_arrays.")
        counts = {k: v for k, v in (("deaths", deaths), ("exposure", exposure)) if v is not None}
        notes: list[str] = []
        axes = {"age": ages, "year": years}, {"age": age_widths, "year": year_widths}
        raw = grid_of_arrays({"death_rates": death_rates, **counts}, *axes, open_age, notes)
        return cls._checked(raw.of_sex(None if sex is None else check_sex(sex)), notes, label)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, **options: Any) -> MortalityData:
        """Make data from a frame with a row for each age and year.

        Parameters
        ----------
        frame
            A long table, with columns such as age, year, deaths and exposure.
        options
            Those of `read_table`, such as `deaths="Dx"` or `sex="female"`.

        Returns
        -------
        MortalityData

        See Also
        --------
        to_frame : The reverse.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> bm.MortalityData.from_frame(data.to_frame()) == data
        True
        """
        return read_frame(frame, options)

    @classmethod
    def from_xarray(cls, dataset: xr.Dataset) -> MortalityData:
        """Make data from `deaths` and `exposure`, or `death_rates`, over `age` and `year`.

        It inverts `to_xarray`. A dataset with `weights` has had its unusable cells announced
        already, so it gives no warning.

        Parameters
        ----------
        dataset
            A dataset, or a named array of rates. A pool has the dimension `population` too, whose
            other coordinates are its strata. The attribute `causes` may name one of them.

        Returns
        -------
        MortalityData

        See Also
        --------
        to_xarray : The reverse.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> bm.MortalityData.from_xarray(data.death_rates).has_counts
        False
        """
        notes: list[str] = []
        raw = from_dataset(dataset, notes)
        label, source = (str(dataset.attrs.get(name, "")) for name in ("label", "source"))
        if "weights" in raw.arrays:
            return cls(finish(raw, []), label, source)
        return replace(cls._checked(raw, notes, label), source=source)

    @classmethod
    def _checked(
        cls,
        raw: Grid,
        notes: list[str],
        label: str,
        exposure_type: str = "central",
        unexposed_deaths: str = "error",
        suppressed_counts: tuple[int, int] | None = None,
    ) -> MortalityData:
        grid = finish(raw, notes, exposure_type, unexposed_deaths, suppressed_counts)
        announce(grid, notes, label)
        return cls(grid, label)

    def to_xarray(self) -> xr.Dataset:
        """Everything that the data hold, as one dataset that may be changed freely.

        Returns
        -------
        xarray.Dataset
            The cells and weights, with the strata as coordinates, and the label, source and sex as
            attributes. Ranges are in `deaths_low` and `deaths_high`, and amounts in
            `amount_deaths`, `amount_exposure` and `amount_exposure_squared`.

        See Also
        --------
        from_xarray : The reverse.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> list(data.to_xarray())
        ['deaths', 'exposure', 'weights']
        """
        return to_dataset(self._grid).assign_attrs(label=self.label, source=self.source).copy(True)

    def to_frame(self) -> pd.DataFrame:
        """A row for each cell, which `from_frame` reads back.

        Tell it of a pool by `population=` or `strata=`, and of ranges by `suppressed_counts=`.

        Returns
        -------
        pandas.DataFrame

        See Also
        --------
        from_frame : The reverse.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> len(data.to_frame())
        3900
        """
        cells = self.to_xarray().drop_vars(CAUSE_RECORDS, errors="ignore")
        return cells.to_dataframe(self._grid.dims).reset_index()

    @property
    def deaths(self) -> xr.DataArray:
        """Deaths (age, year), which may be fractional; NaN where missing or suppressed."""
        return self._grid.labelled("deaths")

    @property
    def exposure(self) -> xr.DataArray:
        """Central exposure, in person-years."""
        return self._grid.labelled("exposure")

    @property
    def weights(self) -> xr.DataArray:
        """What each cell's log-likelihood is multiplied by."""
        return self._grid.labelled("weights")

    @property
    def death_rates(self) -> xr.DataArray:
        """Observed central rates; NaN where a cell is missing or unexposed."""
        return self._grid.labelled("death_rates")

    @property
    def has_counts(self) -> bool:
        """False for data that hold rates alone, whose deaths and exposures are NaN."""
        return self._grid.has_counts

    @property
    def has_ranges(self) -> bool:
        """Whether any cell with weight holds a range of counts, as a suppressed one does."""
        return bool(self._grid.arrays["weights"][self._grid.ranged].any())

    @property
    def death_bounds(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The least and the most deaths in each cell. Both are `deaths` where that is known."""
        low, high = map(self._grid.labelled, BOUNDS, self._grid.bounds())
        return low, high

    @property
    def amounts(self) -> xr.Dataset | None:
        """`deaths` and `exposure` with each life weighted by its amount, such as a pension.

        `exposure_squared` is weighted by the square of the amount, which a variance needs. It is
        None for data of lives alone.
        """
        if AMOUNTS[0] not in self._grid.arrays:
            return None
        return xr.Dataset({n.removeprefix("amount_"): self._grid.labelled(n) for n in AMOUNTS})

    @property
    def strata(self) -> pd.DataFrame:
        """A copy of the table of labels and covariates, with a row for each population.

        Its column `sex` holds "female", "male" or "total". Data of one population have one row.
        """
        return self._grid.strata_frame()

    @property
    def causes(self) -> str | None:
        """The column of `strata` that holds causes of death; None if deaths are not split so."""
        return self._grid.strata.causes

    @property
    def ages(self) -> np.ndarray:
        return self._grid.age.starts

    @property
    def years(self) -> np.ndarray:
        return self._grid.year.starts

    @property
    def age_widths(self) -> np.ndarray:
        return self._grid.age.widths

    @property
    def year_widths(self) -> np.ndarray:
        return self._grid.year.widths

    @property
    def open_age(self) -> bool:
        """Whether the last age includes all above it."""
        return self._grid.age.is_open

    @property
    def populations(self) -> tuple[str, ...]:
        """The names in a pool; empty for a single population."""
        return self._grid.populations

    @property
    def sex(self) -> str | None:
        """Which of "female", "male" and "total" the data are; None if unknown or mixed.

        Each population of a pool keeps its own: `pool.select(population=name).sex`.
        """
        return self._grid.sex

    @property
    def cohorts(self) -> xr.DataArray:
        """The year of birth, year minus age, of each cell (age, year)."""
        widths = {*self.age_widths[np.isfinite(self.age_widths)], *self.year_widths}
        if len(widths) > 1:
            raise DataError(
                "Cohorts need age groups and periods of one width, so that a cohort stays on a "
                f"diagonal; these have widths {', '.join(f'{w:g}' for w in sorted(widths))}. "
                "Regroup the data, use a model without cohort effects, or use bm.StructuralGP(), "
                "whose cohort effect takes any widths."
            )
        cells = self.weights.isel(population=0, drop=True) if self.populations else self.weights
        return cells.copy(deep=False, data=self.years - self.ages[:, None]).rename("cohort")

    def select(
        self,
        *,
        ages: Span | None = None,
        years: Span | None = None,
        population: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> MortalityData:
        """Keep inclusive ranges of ages and years, and one population or several of a pool.

        An end that is None is the data's own. A range ends on the first or last value of a group.

        Parameters
        ----------
        ages, years
            The first and the last, as a tuple. A list of two is a range too, with a warning.
        population
            A name for that population alone, or a list of names for a smaller pool.
        where
            A label or a list of labels for some of the `strata`, such as `{"sex": "male"}`. The
            populations that have them all remain, as a pool even if there is only one.

        Returns
        -------
        MortalityData

        See Also
        --------
        with_weights : Leave out single ages or years.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> data.select(ages=(65, 70), years=(2010, None)).deaths.shape
        (6, 3)
        """
        grid, label = self._grid, self.label
        if where is not None:
            if population is not None:
                raise ArgumentError("Choose populations by population= or by where=, not by both.")
            positions = matching(self.strata, where)
            grid = grid.take_positions(positions) if self.populations else grid
        if population is not None:
            grid = grid.take_populations(self._chosen(population))
            label = str(population) if isinstance(population, str) else label
        grid = grid.take(grid.age.locate(ages), grid.year.locate(years))
        warn_of_pair("ages", ages, "range", among=grid.age.starts)
        warn_of_pair("years", years, "range", among=grid.year.starts)
        return MortalityData(grid, label, self.source)

    def with_strata(
        self,
        table: pd.DataFrame | pd.Series,
        *,
        on: str | Sequence[str] | None = None,
        causes: str | None = None,
    ) -> MortalityData:
        """Add columns to `strata`, such as a covariate or the larger area that each lies in.

        Parameters
        ----------
        table
            The new columns, and those to match by, which may be its index. Every population needs
            a row, and other rows are not used. A column that the strata have already is replaced.
        on
            The strata to match by, or "population" for the names. By default they are the columns
            that both have. If there are none, the index holds the names; a table with pandas'
            default numbering is taken in the order of the populations.
        causes
            The column that holds causes of death. The populations that differ only in it share
            their people, so a total counts their exposure once. The causes that the data now hold
            are taken to cover all deaths.

        Returns
        -------
        MortalityData

        See Also
        --------
        select, total : Choose and add populations by their strata.

        Examples
        --------
        >>> import bayesmort as bm
        >>> import pandas as pd
        >>> pool = bm.load_denmark(["female", "male"])
        >>> smokers = pd.DataFrame({"sex": ["male", "female"], "smokers": [0.24, 0.21]})
        >>> pool.with_strata(smokers, on="sex").strata["smokers"].tolist()
        [0.21, 0.24]
        """
        return replace(self, _grid=self._grid.with_strata(joined(self.strata, table, on), causes))

    def total(self, *, by: str | Sequence[str] | None = None) -> MortalityData:
        """Add the deaths and exposures of a pool's populations.

        A cell that one of them lacks is missing in the total, but one with no figures at all is
        left out, with a warning. Causes of death share their exposure, so it is counted once.
        Suppressed counts add up to a wider range. Data of one population are their own total.

        Parameters
        ----------
        by
            The strata to keep apart, such as "sex" or `["state", "sex"]`.

        Returns
        -------
        MortalityData
            One population, or with `by` a pool. The sex is "total" where females and males were
            added. Other strata remain if they have one value in each total.

        See Also
        --------
        select : Choose the populations to add.
        regroup : Add over ages or years.

        Examples
        --------
        >>> import bayesmort as bm
        >>> both = bm.load_denmark(["female", "male"]).total()
        >>> both.sex, int(both.deaths.sel(age=80, year=2012))
        ('total', 1567)
        """
        if not self.populations:
            column_names("by", () if by is None else by, self.strata)
            return self
        grid = regrouping.add_populations(self._grid, by)
        warn_of_repeated_exposure(self._grid, by)
        label = f"{self.label}, total" if self.label else "Total"
        return MortalityData(grid, self.label if grid.populations else label, self.source)

    def drop_empty_years(self) -> MortalityData:
        """Leave out the first and last years in which no cell has weight.

        Returns
        -------
        MortalityData

        See Also
        --------
        select : Keep a range of years.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> int(data.with_weights(data.weights.year < 2000).drop_empty_years().years[-1])
        1999
        """
        used = self.years[self._grid.used_years()]
        if not used.size:
            raise DataError("No cell has any weight. Select other ages, years or populations.")
        return self.select(years=(used[0], used[-1]))

    def regroup(
        self, *, ages: int | Sequence[int] | None = None, years: int | Sequence[int] | None = None
    ) -> MortalityData:
        """Add cells into groups of one width, or with the listed lower ends.

        The last group runs to the end of the data. A group with a missing cell is missing.

        Parameters
        ----------
        ages, years
            The width of all groups, or their lower ends.

        Returns
        -------
        MortalityData

        See Also
        --------
        pool_oldest : Join the highest ages alone.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> data.regroup(ages=[0, 15, 65], years=13).deaths.shape
        (3, 3)
        """
        grid = self._grid
        for name, groups in (("age", ages), ("year", years)):
            if groups is not None:
                grid = regrouping.regroup(grid, name, groups)
        return replace(self, _grid=grid)

    def pool_oldest(self, age: int) -> MortalityData:
        """Add `age` and all above it into one group, which is open if the last age was.

        Parameters
        ----------
        age
            The lower end of the last group.

        Returns
        -------
        MortalityData

        See Also
        --------
        regroup : Join any ages or years.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> int(data.pool_oldest(90).ages[-1])
        90
        """
        age = check_integer("age", age, minimum=int(self.ages[0]))
        return self.regroup(ages=[*self.ages[self.ages < age].tolist(), age])

    def with_weights(self, weights: Any) -> MortalityData:
        """Multiply the weight of each cell by the given one.

        Give one number, one for each age or for each year, or an array (age, year). A flat array
        that fits both is refused. A `DataArray`, `Series` or `DataFrame` is matched by its labels,
        so `data.weights.year != 2020` leaves out a year.

        Parameters
        ----------
        weights
            Finite numbers that are not negative; 0 leaves a cell out.

        Returns
        -------
        MortalityData

        See Also
        --------
        clip_cohorts : Leave out the corners.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> int(data.with_weights(data.weights.year != 1990).weights.sum())
        3800
        """
        factors = self._grid.conform("weights", weights)
        if not (valid := np.isfinite(factors) & (factors >= 0)).all():
            raise ArgumentError(
                f"weights must be finite and not negative; got {factors[~valid][0]:g} at "
                f"{self._grid.place(~valid)}. Use 0 to leave a cell out."
            )
        product = self._grid.arrays["weights"] * factors
        return replace(self, _grid=self._grid.with_arrays(weights=product))

    def with_deaths(self, deaths: ArrayLike) -> MortalityData:
        """The same grid, exposures and weights with other deaths, as in a simulation.

        They take the forms that `with_weights` does. A cell whose new deaths are NaN is missing,
        or keeps its range if it was suppressed. Deaths by amounts follow: each death has the mean
        amount of its cell's old deaths, or of its lives if there were none.

        Parameters
        ----------
        deaths
            The new deaths.

        Returns
        -------
        MortalityData

        See Also
        --------
        with_weights : The forms that values may take.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> float(data.with_deaths(2 * data.deaths).deaths.sum() / data.deaths.sum())
        2.0
        """
        if not self.has_counts:
            raise DataError("The data hold rates alone. Read them with exposures to set deaths.")
        values = self._grid.conform("deaths", deaths)
        check_values(self._grid, "deaths", values, "Use NaN for a missing cell.")
        grid = self._grid.with_arrays(deaths=values)
        if (amounts := self.amounts) is not None:
            of_deaths, of_lives = (
                amounts["deaths"] / self.deaths,
                amounts["exposure"] / self.exposure,
            )
            each = of_deaths.where(self.deaths > 0, of_lives).fillna(0).to_numpy()
            grid = grid.with_arrays(amount_deaths=values * each)
        grid = grid.with_bounds(*grid.bounds())
        weights = np.where(grid.missing, 0.0, grid.arrays["weights"])
        return replace(self, _grid=grid.with_arrays(weights=weights))

    def clip_cohorts(self, count: int) -> MortalityData:
        """Give zero weight to the `count` oldest and the `count` youngest cohorts.

        Parameters
        ----------
        count
            The number at each end, where a cohort is seen in few cells.

        Returns
        -------
        MortalityData

        See Also
        --------
        with_weights : Set any weights.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> int((data.clip_cohorts(3).weights == 0).sum())
        12
        """
        count = check_integer("count", count, minimum=0)
        cohorts = self.cohorts.to_numpy()
        born = np.unique(cohorts)
        if 2 * count >= len(born):
            raise ArgumentError(
                f"count={count} would clip all {len(born)} cohorts. Use at most "
                f"{(len(born) - 1) // 2}."
            )
        return self.with_weights(np.isin(cohorts, born[count : len(born) - count]))

    def summary(self) -> DataSummary:
        """Ranges, gaps, zeros, implausible rates, likely shock years, and how files were read.

        Returns
        -------
        DataSummary

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male")
        >>> data.summary().n_missing
        0
        """
        return summarise(self._grid, self._title)

    def _chosen(self, population: Any) -> str | tuple[str, ...]:
        if not self.populations:
            raise ArgumentError(
                f"population={population!r} chooses from a pool, and these data are of one "
                "population. Leave it out, or make a pool with bm.combine."
            )
        several = isinstance(population, Iterable) and not isinstance(population, str)
        names = tuple(population) if several else (population,)
        check_labels("population", names, self.populations)
        if not names or len(set(names)) < len(names):
            raise ArgumentError(f"population must list one or more names, once each; got {names}.")
        return tuple(map(str, names)) if several else str(population)

    @property
    def _title(self) -> str:
        return "Mortality data" + (f": {self.label}" if self.label else "")

    def _facts(self) -> dict[str, str]:
        return outline(self._grid) | ({"Source": self.source} if self.source else {})

    def __eq__(self, other: object) -> bool:
        return self._grid.equals(other._grid) if isinstance(other, MortalityData) else False

    def __hash__(self) -> int:
        return hash((self.populations, self.ages.tobytes(), self.years.tobytes()))

    def __repr__(self) -> str:
        return as_text(self._title, self._facts())

    def _repr_html_(self) -> str:
        return as_html(self._title, self._facts())
