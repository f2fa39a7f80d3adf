"""The rates of a source that is split by cause, with the causes along a dimension of their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.actuarial.source import Source
from bayesmort.data import MortalityData
from bayesmort.data.causes import (
    cause_coordinates,
    cause_labels,
    columns_of_people,
    has_several_causes,
    holds_all_deaths,
)
from bayesmort.data.pooling import people_of, strata_coordinates
from bayesmort.errors import ArgumentError, DataError, DataWarning, warn
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.totals import carried

Result = MortalityData | Fit | Forecast


def data_of(source: Source) -> MortalityData | None:
    data = source.data if isinstance(source, Fit | Forecast) else source
    return data if isinstance(data, MortalityData) else None


def is_split_by_cause(source: Source) -> bool:
    data = data_of(source)
    return data is not None and has_several_causes(data)


def refuse_causes(source: Source) -> None:
    """Refuse to follow lives through rates that hold only a part of their deaths."""
    data = data_of(source)
    if data is None:
        _warn_of_labelled_causes(source)
        return
    if holds_all_deaths(data):
        return
    if data.causes is None:
        raise DataError(
            "Life tables and prices need the deaths of all causes, and some causes were left out "
            "of these rates by a selection: they would describe people who can die of nothing "
            "else. Keep all the causes; bm.gain_without_cause takes cause=[...] to remove some. "
            "If the selected causes do cover all deaths, declare them again before the total, "
            'as in data.with_strata(data.strata, causes="cause").'
        )
    if not has_several_causes(data):
        label = str(cause_labels(data)[0])
        raise DataError(
            "Life tables and prices need the deaths of all causes, and these rates are of the "
            f"single cause {label!r}: they would describe people who can die of nothing else. "
            "Keep all the causes, and add them up with total(). For what this one costs, pass "
            f"them all to bm.gain_without_cause. If {label!r} stands for all deaths, read it with "
            f"where={ {data.causes: label} } and without causes=."
        )
    columns = columns_of_people(data)
    raise DataError(
        "Life tables and prices need the deaths of all causes, and these rates are of single "
        "causes: they would describe people who can die of nothing else. Add up all the causes "
        f"with total({f'by={columns}' if columns else ''}). For what one cause costs, pass all "
        "the causes to bm.gain_without_cause or bm.decompose_life_expectancy."
    )


def _warn_of_labelled_causes(source: Source) -> None:
    if isinstance(source, xr.DataArray) and (names := cause_coordinates(source)):
        warn(
            f"The rates have the coordinate {names[0]!r}, so they seem to be of single causes. A "
            "life table or a price of them describes people who can die of nothing else. Add up "
            f"all the causes first, or use drop_vars({names[0]!r}) if they hold all deaths.",
            DataWarning,
        )


@dataclass(frozen=True, eq=False)
class CauseRates:
    """A `source` with several causes, its `data`, and the `total` of the causes."""

    source: Result
    data: MortalityData
    total: Result

    @classmethod
    def of(cls, source: Source) -> CauseRates:
        data = data_of(source)
        if data is None or isinstance(source, xr.DataArray) or not has_several_causes(data):
            raise ArgumentError(
                "source must be data, a fit or a forecast with two or more causes of death. Name "
                "the causes with causes= in bm.read or bm.combine, and select none of them."
            )
        return cls(source, data, source.total(by=columns_of_people(data) or None))

    @property
    def causes(self) -> list[str]:
        return list(dict.fromkeys(cause_labels(self.data).tolist()))

    @property
    def rates(self) -> xr.DataArray:
        """The source's own rates, with a population for each cause."""
        source = self.source
        return source.fitted_rates if isinstance(source, Fit) else source.death_rates

    def unstacked(self, values: xr.DataArray) -> xr.DataArray:
        """From (..., population, ...) to (..., [population,] cause, ...), of people and causes.

        A cause that some people lack, as women lack cancer of the prostate, is 0 for them.
        So is one for which they have no figures at all, as it is in the total.
        """
        axis, people = values.get_axis_num("population"), people_of(self.data)
        places = [self.causes.index(label) for label in cause_labels(self.data).tolist()]
        flat = np.moveaxis(values.to_numpy(), axis, 0)
        cells = np.zeros((people.max() + 1, len(self.causes), *flat.shape[1:]))
        has_figures = ~self.data._grid.missing.all(axis=(1, 2))
        # People without figures for any cause stay unknown.
        counts = has_figures | (np.bincount(people, has_figures) == 0)[people]
        cells[people[counts], np.array(places)[counts]] = flat[counts]
        dims = (*values.dims[:axis], "population", "cause", *values.dims[axis + 1 :])
        coords = {k: v for k, v in values.coords.items() if "population" not in v.dims}
        array = xr.DataArray(np.moveaxis(cells, (0, 1), (axis, axis + 1)), coords, dims)
        total = data_of(self.total)
        if total is None or not total.populations:
            return array.squeeze("population").assign_coords(cause=self.causes)
        labels = {"population": list(total.populations)} | strata_coordinates(total)
        return array.assign_coords(labels | {"cause": self.causes})

    def shares_by_age(self, year: int, ages: np.ndarray) -> xr.DataArray:
        """Each cause's share of the rate at some ages, in the period that holds `year`.

        An age beyond the data, or without deaths, takes the shares of the last age before it.
        """
        is_past = isinstance(self.source, Forecast) and year < self.source.years[0]
        rates = self.source.fitted_central if is_past else self.rates  # type: ignore[union-attr]
        rates = self.unstacked(rates.sel(year=year, method="ffill").reset_coords(drop=True))
        total = rates.sum("cause", skipna=False)
        shares = carried(rates / total.where(total > 0), "age").fillna(1 / len(self.causes))
        return shares.reset_coords(drop=True).reindex(age=ages, method="ffill")
