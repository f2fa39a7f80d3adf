"""Discounting at a flat rate or on a yield curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.alignment import as_series
from bayesmort.errors import ArgumentError, DataWarning, warn

Interest: TypeAlias = (
    float
    | Sequence[float]
    | Mapping[Any, float]
    | np.ndarray
    | pd.Series
    | pd.DataFrame
    | xr.DataArray
)

LONGEST_TERM = 200
# Rates of 0.25% and 0.5% are common, and rates of 25% and 50% are not.
_LOWEST_UNUSUAL_RATE = 0.25


def warn_of_percent(name: str, rates: np.ndarray | float) -> None:
    if (largest := np.max(np.abs(rates))) >= _LOWEST_UNUSUAL_RATE:
        warn(
            f"An {name} rate of {largest:g} is taken as {100 * largest:g}% a year. If it is in "
            "percent, divide it by 100.",
            DataWarning,
        )


@dataclass(frozen=True)
class YieldCurve:
    """Annual effective spot rates: linear between the maturities, and flat outside them."""

    maturities: np.ndarray
    rates: np.ndarray

    @classmethod
    def from_interest(cls, interest: Interest) -> YieldCurve:
        """One rate, spot rates for 1, 2, ... years, or spot rates by maturity in years."""
        curve = as_series("interest", interest, "maturity")
        if curve is not None and curve.index.name == "age":
            warn(
                "The labels of interest are called age, but they are taken as years to maturity. "
                "For a rate that differs by age, price each age in a call of its own.",
                DataWarning,
            )
        try:
            if curve is None:
                rates = np.atleast_1d(np.asarray(interest, dtype=float))
                maturities = np.arange(1.0, len(rates) + 1)
            else:
                curve = curve.sort_index()
                maturities, rates = curve.index.to_numpy(float), curve.to_numpy(float)
        except (TypeError, ValueError, OverflowError):
            maturities = rates = np.empty(0)
        if rates.ndim != 1 or not rates.size or not (np.abs(rates) < 1).all():
            raise ArgumentError(
                "interest must be a yearly rate between -1 and 1, such as 0.04 for 4%, a list of "
                f"spot rates for 1, 2, ... years, or a dict of them by maturity; got {interest!r}."
            )
        distinct = (np.diff(maturities, prepend=0) > 0).all()
        if not (distinct and maturities[-1] <= LONGEST_TERM):
            raise ArgumentError(
                f"The maturities of interest must be distinct, above 0 and at most {LONGEST_TERM} "
                f"years; got {maturities[0]:g} to {maturities[-1]:g}. Index the spot rates by "
                "maturity, or pass a list."
            )
        warn_of_percent("interest", rates)
        return cls(maturities, rates)

    @property
    def flat_from(self) -> int:
        """The first whole year from which the rate no longer changes."""
        return int(np.ceil(self.maturities[-1]))

    def discount(self, times: np.ndarray) -> np.ndarray:
        """The value today of 1 paid at each time."""
        return (1 + np.interp(times, self.maturities, self.rates)) ** -times

    def assumptions(self, last_payment: float) -> tuple[str, ...]:
        if len(self.rates) == 1 or last_payment <= self.maturities[-1]:
            return ()
        return (f"The spot rate at {self.maturities[-1]:g} years holds for longer maturities.",)
