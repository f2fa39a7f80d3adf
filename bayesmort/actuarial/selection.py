"""The rates of the first years after entry, in a select and ultimate table."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.limits import MAX_AGE
from bayesmort.errors import ArgumentError, DataError, check_between

DIMS = ("duration", "age", "year")


def is_select_table(source: Any) -> bool:
    return isinstance(source, xr.DataArray) and "duration" in source.indexes


class Selection:
    """Rates (duration, attained age, year). The last duration is the ultimate one.

    A select rate is NaN where the table has no figure for that age at entry.
    """

    def __init__(self, table: xr.DataArray) -> None:
        durations = table["duration"].to_numpy().tolist()
        if set(table.dims) != set(DIMS) or durations != list(range(len(durations))):
            raise DataError(
                f"A select table has the dimensions {DIMS}, with the durations 0, 1, 2, ...; got "
                f"{table.dims} and {durations[:5]}. Read it with bm.read_standard_table(..., "
                "select=True), and choose the years since entry with duration=."
            )
        self._rates = table.transpose(*DIMS).to_numpy()
        self._first_age = int(table["age"][0])
        self.period = len(durations) - 1
        self.assumptions: dict[str, str] = {}

    @staticmethod
    def ultimate(table: xr.DataArray) -> xr.DataArray:
        """The ultimate rates, with 0 at the young ages that only newly selected lives have."""
        return table.isel(duration=-1, drop=True).fillna(0.0)

    def apply(
        self, rates: np.ndarray, ages: np.ndarray, columns: np.ndarray, durations: np.ndarray
    ) -> np.ndarray:
        """Ultimate `rates` (step, life), with select ones for lives that start at `durations`."""
        rows = ages - self._first_age
        reached = np.minimum(durations + np.arange(len(ages))[:, None], self.period)
        inside = rows < self._rates.shape[1]
        rows = np.where(inside, rows, -1)
        select = np.where(inside, self._rates[reached, rows, columns], np.nan)
        lacking = np.isnan(select) & inside
        if (unknown := lacking & np.isnan(self._rates[-1, rows, columns])).any():
            raise ArgumentError(
                f"The table has no rate at age {ages[unknown][0]} for a life that entered "
                f"{reached[unknown][0]} years before. Check the age and the duration."
            )
        if lacking.any():
            self.assumptions["entry"] = "Ages at entry without select rates have ultimate ones."
        return np.where(np.isnan(select) | (reached == self.period), rates, select)


def check_duration(duration: Any, selection: Selection | None) -> float:
    """The years since entry that the user gave: by default none."""
    if duration is None:
        return 0.0
    if selection is None:
        raise ArgumentError(
            "duration is the years since entry, for a select table, and these rates do not depend "
            "on it. Read the table with select=True. For the length of a contract, use term=."
        )
    return check_between("duration", duration, 0, MAX_AGE)
