"""The rates that a portfolio is measured against: a national fit, or a table."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.causes import cause_coordinates, cause_labels
from bayesmort.data.names import sex_of
from bayesmort.data.pooling import sexes_of
from bayesmort.data.strata import listed
from bayesmort.errors import ArgumentError, DataError, DataWarning, warn
from bayesmort.results.draws import SAMPLE_DIMS, with_paths
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.hooks import jump_off_year, marked_years
from bayesmort.results.projection import member_paths, reference_paths
from bayesmort.results.scales import LEAST_CERTAIN_RATE, from_probabilities

ReferenceSource: TypeAlias = (
    Fit | MortalityData | xr.DataArray | pd.Series | pd.DataFrame | Mapping[str, xr.DataArray]
)

_PATHS_FOR_A_MEDIAN = 1000
_OLDEST_CLOSED_AGE = 110
# The years after which little is left of a shock's excess.
_LINGERING = 5


def checked_reference(reference: Any) -> Fit | xr.DataArray:
    """A fit as it is, or a table as central rates ([population,] age[, year]) with widths."""
    if isinstance(reference, Fit):
        return reference
    if isinstance(reference, Mapping):
        return _pooled(reference)
    table = _as_array(reference)
    holds_probabilities = str(table.name) in ("death_probabilities", "qx")
    dims = [dim for dim in ("population", "age", "year") if dim in table.indexes]
    if "duration" in table.dims:
        raise ArgumentError(
            "A select table cannot be the reference, since the data have no years since entry. "
            "Read it without select=True, for its ultimate rates."
        )
    if "age" not in dims or len(dims) < table.ndim:
        raise ArgumentError(
            "A table of reference rates needs the coordinate age, and may have year and "
            f"population; got the dimensions {table.dims}. For rates with draws, pass their fit."
        )
    coords: dict[str, Any] = {dim: table[dim].to_numpy() for dim in dims}
    coords |= {name: table[name].variable for name in cause_coordinates(table)}
    for dim in {"age", "year"} & set(dims):
        coords[dim], widths = _groups(table, dim)
        coords[f"{dim}_width"] = (dim, widths)
    table = xr.DataArray(table.transpose(*dims).to_numpy().astype(float), coords, dims, "rates")
    if holds_probabilities:
        table = table.clip(max=1)
        table = from_probabilities(table, table["age_width"].to_numpy(), [None])
    if (table < 0).any():
        raise DataError("Some reference rates are negative. Pass central rates, not logarithms.")
    # An age with q = 1 ends a table, and is no level of mortality to scale.
    last = table.isel(age=-1)
    ends = ((last > LEAST_CERTAIN_RATE) | (last.isnull() & holds_probabilities)).all()
    return table.isel(age=slice(-1)) if ends and table.sizes["age"] > 1 else table


def _pooled(tables: Mapping[str, Any]) -> xr.DataArray:
    """Tables under the names of populations or sexes, on the ages and years that all have."""
    checked = [
        checked_reference(table) for table in tables.values() if isinstance(table, xr.DataArray)
    ]
    arrays = [
        each for each in checked if isinstance(each, xr.DataArray) and "population" not in each.dims
    ]
    if not tables or len(arrays) < len(tables):
        raise ArgumentError(
            'A dict as reference must hold a table for each sex or population, as in {"female": '
            '..., "male": ...} with bm.read_standard_table. Rates by age go in a pandas Series.'
        )
    _warn_of_swapped_sexes(tables)
    names = pd.Index(list(tables), name="population")
    return xr.concat(arrays, names, join="inner", coords="minimal", compat="override")


def _warn_of_swapped_sexes(tables: Mapping[str, xr.DataArray]) -> None:
    """One table may serve both sexes, but each sex on the other's table is a slip."""
    pairs = {
        (sex_of(name), sex_of(str(table.coords.get("sex", xr.DataArray("")).to_numpy())))
        for name, table in tables.items()
    }
    if pairs >= {("female", "male"), ("male", "female")}:
        warn(
            "The reference gives the male table to the females, and the female table to the "
            "males. Check that the two are not swapped.",
            DataWarning,
        )


def _as_array(reference: Any) -> xr.DataArray:
    if isinstance(reference, MortalityData):
        return reference.death_rates
    if isinstance(reference, pd.Series) and reference.index.nlevels > 1:
        return reference.to_xarray()
    if isinstance(reference, pd.DataFrame) and reference.columns.name == "age":
        reference = reference.T
    if isinstance(reference, pd.Series):
        return xr.DataArray(reference.to_numpy(), [("age", reference.index)], name=reference.name)
    if isinstance(reference, pd.DataFrame) and reference.columns.dtype.kind in "iu":
        axes = [("age", reference.index), ("year", reference.columns)]
        return xr.DataArray(reference.to_numpy(), axes)
    if isinstance(reference, xr.DataArray):
        return reference
    raise ArgumentError(
        "reference must be a fit to national data, or a table of central rates by age and perhaps "
        f"year; got {type(reference).__name__}. Fit a model first, or read a table of qx with "
        "bm.read_standard_table."
    )


def _groups(table: xr.DataArray, dim: str) -> tuple[np.ndarray, np.ndarray]:
    """The lower ends and the widths. Unless these are stated, each group runs to the next."""
    starts = table[dim].to_numpy()
    if starts.size and starts.dtype.kind in "iuf" and (starts % 1 == 0).all():
        steps = np.diff(starts)
        widths = np.append(steps, steps[-1] if steps.size else 1)
        if f"{dim}_width" in table.coords:
            widths = table[f"{dim}_width"].to_numpy()
        if (steps > 0).all() and (steps == widths[:-1]).all():
            return starts.astype(int), widths.astype(float)
    raise DataError(f"The {dim}s of the reference must be whole numbers that rise without gaps.")


def fingerprint(reference: Fit | xr.DataArray) -> Hashable:
    """A stand-in that is equal for equal references, also after saving and loading."""
    digest = hashlib.sha256()
    arrays = reference.parameters if isinstance(reference, Fit) else reference.to_dataset()
    for name in sorted(map(str, arrays.variables)):
        values = arrays[name].to_numpy()
        numeric = values.dtype.kind in "biuf"
        digest.update(values.astype(float).tobytes() if numeric else str(values.tolist()).encode())
    if not isinstance(reference, Fit):
        return digest.hexdigest()
    members = tuple(map(fingerprint, reference.members.values()))
    return reference.model, reference.data, digest.hexdigest(), members


@dataclass(frozen=True, eq=False)
class Reference:
    """A checked reference, which gives its rates (population, age, year) on a portfolio's grid."""

    source: Fit | xr.DataArray

    @cached_property
    def _known(self) -> xr.DataArray:
        return self.source.central if isinstance(self.source, Fit) else self.source

    @cached_property
    def _age_edges(self) -> np.ndarray:
        return _edges(self._known, "age")

    @cached_property
    def _year_edges(self) -> np.ndarray:
        if "year" not in self._known.dims:
            return np.array([-np.inf, np.inf])
        return _edges(self._known, "year")

    def __str__(self) -> str:
        ages, years = self._age_edges, self._year_edges
        span = f"ages {ages[0]:g}-" + (
            f"{ages[-2]:g}+" if ages[-1] == np.inf else f"{ages[-1] - 1:g}"
        )
        if np.isfinite(years[0]):
            span += f", {years[0]:g}-{years[-1] - 1:g}"
        if not isinstance(self.source, Fit):
            return f"a table of {span}"
        data = self.source.data
        label = data.label or ", ".join(data.populations) or "unnamed data"
        return f"{self.source.model.name} fitted by {self.source.method} to {label}, {span}"

    def was_made_from(self, data: MortalityData) -> bool:
        """Whether it is, or was fitted to, the observed rates of a population in the data."""
        observed = self.source.data.death_rates if isinstance(self.source, Fit) else self.source
        if "year" not in observed.dims:
            return False
        theirs, ours = xr.align(
            observed.reset_coords(drop=True), data.death_rates.reset_coords(drop=True)
        )
        known = (theirs > 0) & (ours > 0)
        same = abs(theirs - ours) <= 1e-9 * ours
        return bool((known.any(("age", "year")) & (same | ~known).all(("age", "year"))).any())

    def _warn_of_other_causes(self, data: MortalityData) -> None:
        """One cause may be measured against all deaths, but all deaths against one is a slip."""
        if isinstance(self.source, Fit):
            labels = [cause_labels(self.source.data)]
        else:
            labels = [self.source[name].to_numpy() for name in cause_coordinates(self.source)]
        theirs = {label for each in labels for label in each.astype(str).ravel().tolist()}
        ours = set(cause_labels(data).tolist())
        if theirs and not (ours and ours <= theirs):
            warn(
                f"The reference holds only the deaths of {listed(sorted(theirs))}, and the data "
                f"those of {listed(sorted(ours)) or 'all causes'}. Select and add the causes of "
                "both alike.",
                DataWarning,
            )

    def cover(self, data: MortalityData) -> MortalityData:
        """The data on all the reference's ages, less any cells for which it has no rate."""
        self._warn_of_other_causes(data)
        self._rows(data)
        edges, data_edges = self._age_edges, _edges(data.weights, "age")
        last_closed = edges[-2] if np.isinf(edges[-1]) else edges[-1]
        takes_open = np.isinf(edges[-1]) or edges[-1] >= _OLDEST_CLOSED_AGE
        ends_inside = (data_edges[1:] <= last_closed) | (np.isinf(data_edges[1:]) & takes_open)
        ages = (data_edges[:-1] >= edges[0]) & (data_edges[:-1] <= edges[-2]) & ends_inside
        years = data.years >= self._year_edges[0]
        if not (data.weights[..., ages, years] > 0).any():
            raise DataError(
                f"The data have no cell within the reference, which is {self}. Choose a reference "
                "that covers their ages and years."
            )
        kept = np.union1d(data_edges[:-1][ages], data_edges[1:][ages])
        if (split := np.setdiff1d(kept[np.isfinite(kept)], edges)).size:
            raise DataError(
                f"An age group of the data starts at {split[0]:g}, within one of the reference's. "
                "Group the data as the reference is, with data.regroup(ages=...)."
            )
        cells = data.to_xarray()
        inside = cells.isel(age=ages, year=years)
        self._warn_of_loss(cells, inside)
        whole = np.concatenate([edges[edges < kept[0]], kept, edges[edges > kept[-1]]])
        grid = inside.drop_vars("age_width").reindex(
            age=whole[:-1].astype(int), fill_value={"weights": 0.0}
        )
        return MortalityData.from_xarray(grid.assign_coords(age_width=("age", np.diff(whole))))

    def _warn_of_loss(self, cells: xr.Dataset, inside: xr.Dataset) -> None:
        used, kept = (each["deaths"].where(each["weights"] > 0) for each in (cells, inside))
        if lost := int(used.count() - kept.count()):
            warn(
                f"{lost:,} cells with {float(used.sum() - kept.sum()):,.0f} of "
                f"{float(used.sum()):,.0f} deaths are left out, since the reference is {self}. "
                "Select the data within it, or widen the reference.",
                DataWarning,
            )

    def central(
        self,
        data: MortalityData,
        years: np.ndarray,
        widths: np.ndarray,
        future: Future | None = None,
    ) -> np.ndarray:
        """The point estimate in the periods that start in `years`, for covered data."""
        known = self._known
        if not isinstance(self.source, Fit):
            return self._regridded(known, data, years, widths)
        future, last_year = future or Future(years, None), int(self.source.data.years[-1])
        shocks = []
        if not future._with_excess and years[0] <= last_year:
            shocks = [year for year in marked_years(self.source) if year >= years[0] - _LINGERING]
        if (horizon := max(self._horizon(years, widths), bool(shocks))) > 0:
            n_paths = 1 if self.source.method == "ml" else _PATHS_FOR_A_MEDIAN
            expected = replace(future, rng=None, jump_off=None)
            _, ahead = member_paths(self.source, expected, int(horizon), n_paths)
            known = xr.concat([known, ahead], "year", coords="minimal", compat="override")
        if shocks:
            known = _bridged(known, shocks[0], last_year)
        return self._regridded(known, data, years, widths)

    def paths(self, data: MortalityData, future: Future, n_paths: int) -> np.ndarray:
        """Rates (path, population, age, year), with one path where there is no uncertainty."""
        years, widths = future.years, np.full(len(future.years), data.year_widths.max())
        if future.rng is None or not isinstance(self.source, Fit):
            return self.central(data, years, widths, future)[None]
        blocks = []
        if years[0] < self._year_edges[-1]:
            fitted = with_paths(self.source, n_paths).fitted_rates
            blocks.append(fitted.isel(year=self._year_edges[1:] > years[0]))
        if (horizon := self._horizon(years, widths)) > 0:
            blocks.append(reference_paths(self.source, future, horizon, n_paths))
        rates = blocks[0]
        if len(blocks) > 1:
            rates = xr.concat(blocks, "year", coords="minimal", compat="override")
        regridded = self._regridded(rates, data, years, widths)
        return regridded.reshape(n_paths, *regridded.shape[len(SAMPLE_DIMS) :])

    def jump_off_year(self, fit: Fit) -> int:
        """The position of the year that starts a portfolio's actual jump-off.

        If its reference steps back past a shock, so does it, unless it was saved before that rule.
        """
        if not isinstance(self.source, Fit) or fit._stream is None:
            return -1
        shocks = self.source.data.years[jump_off_year(self.source) + 1 :]
        ordinary = np.flatnonzero(~np.isin(fit.data.years, shocks))
        return int(ordinary[-1]) if ordinary.size else -1

    def _horizon(self, years: np.ndarray, widths: np.ndarray) -> int:
        return int(years[-1] + widths[-1] - self._year_edges[-1])

    def _regridded(
        self, rates: xr.DataArray, data: MortalityData, years: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        values = self._by_period(rates, data, years, widths)
        starts = np.searchsorted(self._age_edges, data.ages)
        if len(starts) == values.shape[-2]:
            return values
        lived = self._stationary_population(data)
        return np.add.reduceat(values * lived, starts, -2) / np.add.reduceat(lived, starts, -2)

    def _by_period(
        self, rates: xr.DataArray, data: MortalityData, years: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        """The data's populations, with the mean over the calendar years of each period."""
        if "year" not in rates.dims:
            rates = rates.expand_dims(year=[years[0]], axis=-1)
        values = rates.to_numpy()
        values = values if "population" in rates.dims else values[..., None, :, :]
        calendar = np.arange(years[0], years[-1] + widths[-1])
        held = rates.sizes["year"] > 1 and not isinstance(self.source, Fit)
        if held and calendar[-1] >= self._year_edges[-1]:
            warn(
                f"The reference ends in {self._year_edges[-1] - 1:g}, and its rates of that year "
                f"are held up to {calendar[-1]:g}. For a trend, use a fit, or a standard table "
                "with an improvement scale.",
                DataWarning,
            )
        values = values[..., np.searchsorted(rates["year"].to_numpy(), calendar, "right") - 1]
        if (widths > 1).any():
            values = np.add.reduceat(values, years - years[0], -1) / widths
        return values[..., self._rows(data), :, :]

    def _stationary_population(self, data: MortalityData) -> np.ndarray:
        """The years lived at each of the reference's ages: the weights within a wider group."""
        year = np.array([min(data.years[-1], self._year_edges[-1] - 1)], dtype=int)
        rates = np.maximum(self._by_period(self._known, data, year, np.ones(1, dtype=int)), 1e-12)
        hazards = rates * np.diff(self._age_edges)[:, None]
        before = np.cumsum(hazards[..., :-1, :], axis=-2)
        alive = np.exp(-np.concatenate([np.zeros_like(hazards[..., :1, :]), before], axis=-2))
        return alive * -np.expm1(-hazards) / rates

    def _rows(self, data: MortalityData) -> list[int]:
        """For each population of the data, the reference's of the same name, or else sex."""
        wanted = data.populations or (data.label,)
        if "population" not in self._known.dims:
            return [0] * len(wanted)
        names = self._known["population"].to_numpy().tolist()
        stated = sexes_of(self.source.data) if isinstance(self.source, Fit) else [None] * len(names)
        sexes = [sex or sex_of(name) for name, sex in zip(names, stated, strict=True)]
        rows = []
        for name, sex in zip(wanted, sexes_of(data), strict=True):
            sex = sex or sex_of(name)
            if name not in names and (sex is None or sexes.count(sex) != 1):
                raise DataError(
                    f"The reference holds {', '.join(names)}, and none of them matches the data's "
                    f"{name or 'population'!r} by name or by sex. Name the data alike, as in "
                    f"bm.combine({{{names[0]!r}: data}})."
                )
            rows.append(names.index(name) if name in names else sexes.index(sex))
        return rows


def _bridged(rates: xr.DataArray, first: int, last: int) -> xr.DataArray:
    """With a steady trend through the years from `first` to `last`, in place of their shocks."""
    years = rates["year"].to_numpy()
    outside = rates.isel(year=(years < first) | (years > last))
    logs = outside.copy(data=np.log(outside.to_numpy()))
    steady = logs.interp(year=years, kwargs={"fill_value": "extrapolate"})
    return rates.copy(data=np.exp(steady.transpose(*rates.dims).to_numpy()))


def _edges(array: xr.DataArray, dim: str) -> np.ndarray:
    starts = array[dim].to_numpy()
    return np.append(starts, starts[-1] + array[f"{dim}_width"].to_numpy()[-1]).astype(float)
