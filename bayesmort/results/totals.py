"""Adding the rates of a pool's populations, path by path."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.pooling import strata_coordinates
from bayesmort.data.strata import reduce_groups
from bayesmort.data.totals import Totals, plan_totals
from bayesmort.data.usage import equivalent_life_units
from bayesmort.errors import ArgumentError, DataError, DataWarning, warn
from bayesmort.results.exposure import labelled_exposure

_MOST_ADDED_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Addition:
    """The totals' `data`, the `total` that each population goes to, and its weight there.

    `shares` (population, age, year) is each population's part of its total's exposure. A cause of
    death has the share of its people, so that the rates of causes add up. `projected_exposure` is
    that of each total, where the populations' was given.
    """

    data: MortalityData
    total: np.ndarray
    shares: xr.DataArray
    projected_exposure: xr.DataArray | None = None

    def of_rates(self, rates: xr.DataArray) -> xr.DataArray:
        """The totals' rates, from (..., population, age, year) in any of the years."""
        shares = self.shares.sel(age=rates["age"].to_numpy(), year=rates["year"].to_numpy())
        values = rates.to_numpy().reshape(-1, *shares.shape)
        added = np.empty((len(values), self.total.max() + 1, *shares.shape[1:]), values.dtype)
        step = max(_MOST_ADDED_AT_ONCE // shares.size, 1)
        for first in range(0, len(values), step):
            weighted = values[first : first + step] * shares.to_numpy()
            added[first : first + step] = reduce_groups(np.add, weighted, self.total, axis=1)
        return self._labelled(added.reshape(*rates.shape[:-3], *added.shape[1:]), rates)

    def of_parameters(self, values: xr.DataArray) -> xr.DataArray:
        """The mean over each total's populations."""
        if "population" not in values.dims:
            return values
        values = values.transpose(..., "population")
        sums = reduce_groups(np.add, values.to_numpy(), self.total, axis=-1)
        return self._labelled(sums / np.bincount(self.total), values)

    def _labelled(self, values: np.ndarray, like: xr.DataArray) -> xr.DataArray:
        coords = {name: one for name, one in like.coords.items() if "population" not in one.dims}
        totals = xr.DataArray(values, coords, like.dims, like.name)
        if not self.data.populations:
            cause = self.data._grid.strata.cause_coordinate()
            return totals.squeeze("population").assign_coords(cause)
        names = {"population": list(self.data.populations)}
        return totals.assign_coords(names | strata_coordinates(self.data))


def addition(
    data: MortalityData, by: Any, future: xr.DataArray | None = None, exposure: Any = None
) -> Addition:
    """How a pool's rates are added, in the years of the data and in those of `future`.

    `future` is any array on the forecast's grid. Without `exposure` its years keep the last shares.
    """
    if not data.has_counts:
        raise DataError("A total weighs populations by exposure, and the data hold rates alone.")
    totals = plan_totals(data._grid, by)
    if exposure is None:
        _warn_of_equivalent_lives(data)
    shares = _past_shares(data.exposure.reset_coords(drop=True), totals)
    added, of_totals = data.total(by=by), None
    if future is not None:
        # A closed forecast has ages that its data lack.
        shares = shares.reindex(age=future["age"].to_numpy(), method="ffill")
        ahead = shares.isel(year=-1, drop=True).expand_dims(year=future["year"].to_numpy(), axis=2)
        if exposure is not None:
            projected = _projected(exposure, future).broadcast_like(ahead).transpose(*ahead.dims)
            ahead = _shares(projected, totals).fillna(ahead)
            if added.populations:
                labels = {"population": list(added.populations)}
                labels |= {dim: ahead[dim].to_numpy().tolist() for dim in ("age", "year")}
                of_totals = xr.DataArray(totals.exposure(projected.to_numpy()), labels, ahead.dims)
        shares = xr.concat([shares, ahead], "year")
    return Addition(added, totals.total, shares, of_totals)


def _warn_of_equivalent_lives(data: MortalityData) -> None:
    units = equivalent_life_units(data)
    if units is not None and not np.allclose(units, units[0]):
        warn(
            "The populations are weighed by their lives, and not by their amounts. A fit by "
            "amounts counts equivalent lives, whose size differs between them. To weigh a "
            'forecast by amounts, pass exposure=fit.data.amounts["exposure"].sum("year").',
            DataWarning,
        )


def _past_shares(exposure: xr.DataArray, totals: Totals) -> xr.DataArray:
    """A cell that nobody is known to be in takes the shares of another year, or a younger age."""
    is_known = exposure.notnull().any(("age", "year"))
    shares = carried(_shares(exposure.where(is_known, 0), totals), "year")
    backwards = {"year": slice(None, None, -1)}
    shares = carried(carried(shares.isel(backwards), "year").isel(backwards), "age")
    return shares.fillna(_shares(xr.ones_like(exposure), totals))


def _projected(exposure: Any, future: xr.DataArray) -> xr.DataArray:
    stated = labelled_exposure(exposure, future)
    whole = stated.reindex({dim: future[dim].to_numpy() for dim in stated.dims})
    if "population" not in stated.dims or whole.isnull().any():
        raise ArgumentError(
            "exposure must have a value for each population, and for every age and year of the "
            "forecast if it varies by them. Leave it out to keep the last year's shares."
        )
    return whole


def _shares(exposure: xr.DataArray, totals: Totals) -> xr.DataArray:
    cells = exposure.to_numpy().astype(float)
    of_people = reduce_groups(np.fmax, cells, totals.people)[totals.people]
    whole = totals.exposure(cells)[totals.total]
    return exposure.copy(data=of_people / np.where(whole > 0, whole, np.nan))


def carried(values: xr.DataArray, dim: str) -> xr.DataArray:
    """Each NaN replaced by the last number before it along `dim`."""
    places = xr.DataArray(np.arange(values.sizes[dim]), dims=dim).where(values.notnull(), 0)
    axis, places = values.get_axis_num(dim), places.transpose(*values.dims)
    latest = np.maximum.accumulate(places.to_numpy(), axis=axis)
    return values.copy(data=np.take_along_axis(values.to_numpy(), latest, axis))
