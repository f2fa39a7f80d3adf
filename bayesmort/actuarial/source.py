"""The rates of data, a fit or a forecast behind one interface, a calendar year at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial.selection import Selection, is_select_table
from bayesmort.data import MortalityData
from bayesmort.data.age_groups import split_groups
from bayesmort.data.names import sex_of
from bayesmort.data.pooling import sexes_of
from bayesmort.data.probabilities import female_weights
from bayesmort.data.usage import refuse_ranges
from bayesmort.errors import ArgumentError, DataError, DataWarning, warn
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.scales import LEAST_CERTAIN_RATE, from_probabilities

Source = MortalityData | Fit | Forecast | xr.DataArray
Numbers = int | Sequence[int] | np.ndarray

_NAMES_OF_PROBABILITIES = ("death_probabilities", "qx")
_VIEWS = {
    "Long-term rate": "Mortality is steered to fall by {}.",
    "Scaled": "Future mortality is scaled {}.",
}


class SourceRates:
    """Death rates by age and year. Chains, draws and populations are its `outer` dimensions.

    A forecast's years are preceded by the central estimate of its fitted years. `part` names one
    of a forecast's arrays, to be taken alone.

    Attributes
    ----------
    own_years
        The years of the source itself: for a forecast, those after the data.
    end_age
        The exact age at which the groups of finite width end.
    path_axes
        The positions of `chain` and `draw` among the outer dimensions.
    sexes
        The sex of each population, or of the one, as far as the source states it.
    selection
        The select rates of a select and ultimate table, whose ultimate ones are the rates here.
    ends_in_certain_death
        Whether the open group is a standard table's last age, with q = 1.
    assumptions
        What the source itself rests on.
    views
        The factors and the steering that a user laid over a forecast.
    """

    def __init__(self, source: Source, part: str | None = None) -> None:
        blocks = _rate_blocks(source) if part is None else [getattr(source, part)]
        self._forecast, self._part = source if isinstance(source, Forecast) else None, part
        self.views = () if self._forecast is None else self._forecast._views
        self.selection = Selection(blocks[0]) if is_select_table(source) else None
        if self.selection is not None:
            blocks = [Selection.ultimate(blocks[0])]
        rates = blocks[-1]
        self.sexes, self.assumptions = stated_sexes(source), _assumptions(source, rates)
        if "sex" in rates.coords and not rates["sex"].ndim:
            rates = rates.drop_vars("sex")
        self.is_forecast = isinstance(source, Forecast)
        by_cell = [name for name, each in rates.coords.items() if {"age", "year"} & {*each.dims}]
        self.outer = rates.drop_vars(by_cell).isel(age=0, year=0)
        self.path_axes = tuple(i for i, dim in enumerate(self.outer.dims) if dim in SAMPLE_DIMS)
        self.ages, self.age_widths = rates["age"].to_numpy(), _widths(rates, "age")
        self.is_open = bool(np.isinf(self.age_widths[-1]))
        self.end_age = int(self.ages[-1] + (0 if self.is_open else self.age_widths[-1]))
        if (np.diff(self.ages) != self.age_widths[:-1]).any():
            raise DataError("The ages have gaps. A life table needs a rate for every age it spans.")

        self.ends_in_certain_death = (
            self.is_open
            and isinstance(source, xr.DataArray)
            and bool((rates.isel(age=-1) > LEAST_CERTAIN_RATE).all())
        )
        self.own_years = rates["year"].to_numpy()
        self.years = np.concatenate([block["year"] for block in blocks])
        self.year_widths = np.concatenate([_widths(block, "year") for block in blocks]).astype(int)
        self.last_year = int(self.years[-1] + self.year_widths[-1] - 1)
        self._columns = [column for block in blocks for column in self._by_year(block)]
        self._latest: dict[int, np.ndarray] = {}
        self._latest_without_views: dict[int, np.ndarray] = {}
        self._exposure = None
        if isinstance(source, MortalityData) and source.has_counts:
            self._exposure = self._by_year(source.exposure)

    def _by_year(self, values: xr.DataArray) -> np.ndarray:
        """A view (year, ..., age) that broadcasts against the outer dimensions."""
        lacking = [dim for dim in self.outer.dims if dim not in values.dims]
        return values.expand_dims(lacking).transpose("year", *self.outer.dims, "age").to_numpy()

    def columns(self, years: np.ndarray) -> np.ndarray:
        """The position of the period that holds each calendar year."""
        positions = np.searchsorted(self.years, years, side="right") - 1
        absent = (positions < 0) | (years >= (self.years + self.year_widths)[positions])
        if absent.any():
            raise ArgumentError(
                f"There are no rates for {years[absent].min()}: they cover {self.years[0]}-"
                f"{self.last_year}. Choose another year, or an older age for a cohort."
            )
        return positions

    def in_own_groups(self, column: int) -> np.ndarray:
        """One period's rates (..., age)."""
        return np.asarray(self._columns[column], dtype=float)

    def single_ages(self, column: int) -> np.ndarray:
        """One period's rates (..., age) in single years of age, then any open group."""
        # The closure asks for the same period straight after its caller has.
        if column not in self._latest:
            self._latest = {column: split_groups(self.in_own_groups(column), self.age_widths)}
        return self._latest[column]

    def without_views(self, column: int) -> np.ndarray:
        """`single_ages` as the model gave them, before any factor or steering."""
        if not self.views:
            return self.single_ages(column)
        if column not in self._latest_without_views:
            rates = self.in_own_groups(column)
            for view in reversed(self.views):
                rates = view.removed(rates, self.ages, int(self.years[column]))
            self._latest_without_views = {column: split_groups(rates, self.age_widths)}
        return self._latest_without_views[column]

    @property
    def has_both_sexes(self) -> bool:
        """Whether it is the forecast of a pool of one female and one male population."""
        return self.is_forecast and sorted(map(str, self.sexes)) == ["female", "male"]

    @cached_property
    def other_sex(self) -> SourceRates | None:
        """The rest of such a pool, if this is one sex that was selected from it."""
        other = None if self._forecast is None else self._forecast._other_sex
        if other is None:
            return None
        rates = SourceRates(other, self._part)
        return rates if rates.outer.shape == self.outer.shape else None

    def exposure(self, column: int) -> np.ndarray | None:
        """The exposures behind observed rates, shared equally within each group."""
        if self._exposure is None:
            return None
        counts = np.where(np.isinf(self.age_widths), 1, self.age_widths).astype(int)
        return np.repeat(np.nan_to_num(self._exposure[column]) / counts, counts, axis=-1)

    def is_whole(self, column: int) -> np.ndarray:
        """Whether each curve of a period has a rate at every age."""
        return ~np.isnan(self._columns[column]).any(axis=-1)

    def is_gap(self, rates: np.ndarray) -> np.ndarray:
        """Where rates are missing. A NaN on some paths alone is a model's failure, not a gap."""
        return np.isnan(rates) & np.isnan(rates).all(self.path_axes, keepdims=True)

    def path_numbers(self, column: int) -> np.ndarray:
        """0, 1, ... over one period's paths, in a shape that broadcasts against its curves."""
        sizes = self._columns[column].shape[:-1]
        shape = [size if axis in self.path_axes else 1 for axis, size in enumerate(sizes)]
        return np.arange(np.prod(shape, dtype=int)).reshape(shape)

    def female_weight(self, sex: str | None = None) -> np.ndarray:
        """The weight of the rule for infant girls, in the shape of the outer dimensions."""
        weights = female_weights([sex] if sex else self.sexes)
        return weights.reshape([-1 if dim == "population" else 1 for dim in self.outer.dims])

    def are_infants(self, ages: np.ndarray) -> np.ndarray:
        # The infant rule is for a measured rate, not for one split from a wider group.
        return (ages == 0) & (self.age_widths[0] == 1)

    def label(self, values: np.ndarray, **axes: np.ndarray) -> xr.DataArray:
        """Label values (*axes, ...), outer dimensions first. An axis of one number is dropped."""
        shape = (*(np.size(labels) for labels in axes.values()), *self.outer.shape)
        coords = {dim: np.atleast_1d(labels) for dim, labels in axes.items()}
        array = xr.DataArray(
            values.reshape(shape), {**self.outer.coords, **coords}, (*axes, *self.outer.dims)
        )
        single = [dim for dim, labels in axes.items() if np.ndim(labels) == 0]
        return array.transpose(*self.outer.dims, *axes).squeeze(single)


def _assumptions(source: Source, rates: xr.DataArray) -> str:
    stated = [rates.attrs.get("assumptions", "")]
    if isinstance(source, Forecast):
        facts = source._adjustments
        stated += [text.format(facts[name]) for name, text in _VIEWS.items() if name in facts]
    return " ".join(filter(None, stated))


def stated_sexes(source: Source) -> tuple[str | None, ...]:
    """The sex of each population, or of the one. An array states it in a coordinate `sex`."""
    if not isinstance(source, xr.DataArray):
        return sexes_of(source if isinstance(source, MortalityData) else source.data)
    labels = np.asarray(source.attrs.get("sex"))
    if "sex" in source.coords and source["sex"].dims in ((), ("population",)):
        labels = source["sex"].to_numpy()
    labels = np.broadcast_to(labels, source.sizes.get("population", 1))
    return tuple(None if label is None else sex_of(label) for label in labels.tolist())


def whole_numbers(name: str, value: Any) -> np.ndarray:
    """One whole number, a list or range of them, or an inclusive pair `(first, last)`."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        numbers = np.empty(0)
    usable = numbers.dtype.kind in "iuf" and numbers.ndim <= 1 and numbers.size > 0
    if not (usable and (np.abs(numbers) < 10_000).all() and (numbers % 1 == 0).all()):
        raise ArgumentError(
            f"{name} must be a whole number, a list of them or a pair (first, last); got {value!r}."
        )
    if not (isinstance(value, tuple) and len(value) == 2):
        return numbers.astype(int)
    if value[0] > value[1]:
        raise ArgumentError(f"{name}={value} must be in the order (first, last).")
    return np.arange(int(value[0]), int(value[1]) + 1)


def _rate_blocks(source: Source) -> list[xr.DataArray]:
    if isinstance(source, Forecast):
        return [source.fitted_central, source.death_rates]
    if isinstance(source, Fit):
        return [source.fitted_rates]
    if isinstance(source, MortalityData):
        refuse_ranges("A table of observed rates", source)
        return [source.death_rates]
    if not isinstance(source, xr.DataArray):
        raise ArgumentError(
            "source must be a MortalityData, a fit, a forecast or a DataArray of central death "
            f"rates; got {type(source).__name__}."
        )
    if "age" not in source.indexes or "year" not in source.coords:
        raise ArgumentError(
            "A DataArray of rates needs the coordinates age and year. For a single curve, add the "
            "year with rates.assign_coords(year=2020)."
        )
    if (source < 0).any():
        raise DataError("Some rates are negative. Pass central death rates, not their logarithms.")
    rates = source if "year" in source.dims else source.expand_dims("year")
    for dim in ("age", "year"):
        rates = rates.assign_coords({dim: whole_numbers(f"Each {dim}", rates[dim].to_numpy())})
        if (np.diff(rates[dim]) <= 0).any():
            raise DataError(f"The {dim}s of the rates must rise. Use rates.sortby({dim!r}).")
    return [_from_probabilities(rates) if source.name in _NAMES_OF_PROBABILITIES else rates]


def _from_probabilities(probabilities: xr.DataArray) -> xr.DataArray:
    if (probabilities > 1).any():
        return probabilities
    # Arithmetic keeps an array's name, so the name may have outlived a conversion to rates.
    warn(
        f"The array is named {probabilities.name}, so it is read as q and turned into central "
        "rates as in a life table. Pass the forecast or its death_rates instead, or if these are "
        'central rates already, rename them with .rename("death_rates").',
        DataWarning,
    )
    widths = _widths(probabilities, "age")
    rates = from_probabilities(probabilities, widths, stated_sexes(probabilities))
    if widths[-1] == 1 and (probabilities.isel(age=-1) == 1).all():
        # It ends as a standard table does.
        return rates.assign_coords(age_width=("age", np.r_[widths[:-1], np.inf]))
    return rates


def _widths(rates: xr.DataArray, dim: str) -> np.ndarray:
    """The stated widths. Without them, years are single and each age group runs to the next."""
    if f"{dim}_width" in rates.coords:
        return np.broadcast_to(rates[f"{dim}_width"].to_numpy(), rates.sizes[dim])
    if dim == "year" or rates.sizes[dim] == 1:
        return np.ones(rates.sizes[dim])
    steps = np.diff(rates[dim])
    return np.append(steps, steps[-1])


def horizon_for(rates: SourceRates, year: int) -> int:
    """The horizon of a forecast from the same data that reaches `year`."""
    first = rates.own_years[0] if rates.is_forecast else rates.last_year + 1
    return int(year - first + 1)
