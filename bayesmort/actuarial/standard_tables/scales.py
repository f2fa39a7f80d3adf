"""Improvement scales, which carry a standard table from its own year to others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.source import stated_sexes
from bayesmort.actuarial.standard_tables.choice import Table, choose, is_unlabelled, tables_in
from bayesmort.actuarial.standard_tables.published import Published
from bayesmort.data.vocabulary import words
from bayesmort.errors import ArgumentError, DataError, DataWarning, check_between, is_number, warn
from bayesmort.results.forecast import Forecast
from bayesmort.results.improvement import improvement_rates

Improvement: TypeAlias = Table | Forecast | float | Sequence[float] | np.ndarray

_FASTEST_IMPROVEMENT = 0.2


@dataclass(frozen=True, eq=False)
class ImprovementScale:
    """Yearly falls (age, year) in the probability "q" or the rate "m"."""

    name: str
    falls: pd.DataFrame
    on: str

    def factors(self, ages: np.ndarray, years: np.ndarray, base_year: int) -> np.ndarray:
        """Mortality (age, year) as a multiple of that in the base year."""
        falls = self.falls.reindex(ages, method="nearest").reindex(columns=years, method="nearest")
        factors = np.cumprod(1 - falls.to_numpy(), axis=1)
        return factors / factors[:, years == base_year]

    def __str__(self) -> str:
        return self.name + " of m" * (self.on == "m" and bool(self.falls.any(axis=None)))


def improvement_scale(
    improvement: Any, beside: list[Published], ages: np.ndarray, sex: str | None, on: str | None
) -> ImprovementScale:
    """The user's scale for a table of these ages, or else one that stands `beside` the table."""
    is_modelled = False
    if improvement is None:
        tables = [each for each in beside if each.content == "improvement"]
        if not tables:
            _warn_of_misspelling(beside)
            return ImprovementScale("no improvement", pd.DataFrame([[0.0]]), "q")
    elif is_number(improvement):
        fall = check_between(
            "improvement", improvement, -_FASTEST_IMPROVEMENT, _FASTEST_IMPROVEMENT
        )
        name = f"an improvement of {100 * fall:g}% a year"
        return ImprovementScale(name, pd.DataFrame([[fall]]), on or "q")
    else:
        if isinstance(improvement, Forecast):
            improvement = improvement_rates(improvement)
        is_modelled = getattr(improvement, "name", None) == "improvement_rate"
        on = "m" if is_modelled else _what_falls(improvement, on)
        _check_sex(improvement, sex)
        tables = tables_in("improvement", _with_ages(improvement, ages))
    if len(tables) == 1 and tables[0].content == "other":
        # A lone column, such as "AA", can be nothing else.
        tables = [replace(tables[0], content="improvement")]
    chosen = choose(tables, "improvement", sex)
    falls = chosen.figures()
    _check_falls(chosen, falls, is_modelled)
    return ImprovementScale(f"the improvement scale {chosen.name!r}", falls, on or "q")


def _warn_of_misspelling(tables: list[Published]) -> None:
    for table in tables:
        if table.content == "other" and get_close_matches("improvement", words(table.name), 1, 0.8):
            warn(
                f"{table.place} is not used, so there is no improvement. Name the column "
                "improvement, or pass its figures as improvement=; improvement=0 confirms none.",
                DataWarning,
            )
            return


def _what_falls(improvement: Any, on: str | None) -> str | None:
    is_frame = isinstance(improvement, pd.DataFrame)
    if (
        on is None
        and is_frame
        and {improvement.index.name, improvement.columns.name} == {"age", "year"}
    ):
        warn(
            "improvement is taken as falls in q. If it comes from bm.improvement_rates, which are "
            'falls in m, pass that array itself or on="m". If not, on="q" says so.',
            DataWarning,
        )
    return on


def _check_sex(improvement: Any, sex: str | None) -> None:
    if isinstance(improvement, xr.DataArray) and "population" not in improvement.dims:
        (stated,) = stated_sexes(improvement)
        if {stated, sex} == {"female", "male"}:
            warn(f"The table is {sex}, and its improvement is {stated}.", DataWarning)


def _with_ages(improvement: Any, ages: np.ndarray) -> Any:
    """Figures without labels are for the table's ages, if there is one for each."""
    if not is_unlabelled(improvement):
        return improvement
    if np.shape(improvement) == ages.shape:
        return pd.Series(np.asarray(improvement), pd.Index(ages, name="age"))
    if np.ndim(improvement) > 1 or len(improvement) <= ages[-1] - ages[0]:
        raise ArgumentError(
            f"improvement must be one number, one for each of the table's {len(ages)} ages, or "
            f"labelled by age, as in pd.Series(figures, ages); got {np.size(improvement)} figures."
        )
    return improvement


def _check_falls(scale: Published, falls: pd.DataFrame, is_modelled: bool) -> None:
    steps = falls.abs().max()
    if (fastest := steps.max()) > _FASTEST_IMPROVEMENT:
        # Percentages are large in most years, and a shock or a scaling factor only in a few.
        if not is_modelled or steps.median() > _FASTEST_IMPROVEMENT or (falls >= 1).any(axis=None):
            raise DataError(
                f"{scale.place} has a change of {fastest:g} in one year. Give improvement rates as "
                "fractions, such as 0.015 for 1.5%."
            )
        warn(
            f"The rates behind improvement change by {fastest:.0%} in {steps.idxmax()}, as with a "
            "shock or a scaled forecast, and the table follows them. If it should not, pass the "
            "later years of bm.improvement_rates alone.",
            DataWarning,
        )
    if (falls <= 0).all(axis=None) and (falls < 0).any(axis=None):
        warn(
            f"{scale.place} has no positive figure, so mortality rises for ever. Some scales write "
            "an improvement as a negative number: if this one does, reverse its signs.",
            DataWarning,
        )
