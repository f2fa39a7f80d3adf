"""Periods as models take them, and ages as age last birthday."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayesmort.data.axis import Axis, group_label
from bayesmort.data.names import COUNTS, RATES
from bayesmort.data.readers.ages import Table
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import (
    AT_END,
    AT_START,
    WORDS,
    Cells,
    decode,
    recentred,
    starts_of,
    with_widths,
)
from bayesmort.errors import DataError

Parts = Sequence[Cells]


def with_periods(quantity: str, parts: Parts, options: ReadOptions, notes: list[str]) -> Parts:
    """Give ages and periods the widths that the user states, and settle periods that overlap."""
    if options.age_widths is not None:
        parts = [replace(part, ages=_filled(part.ages, options.age_widths)) for part in parts]
    codes = np.unique(np.concatenate([np.unique(part.years) for part in parts]))
    periods = [decode(code) for code in codes[codes >= 0]]
    width = options.year_widths
    overlap = any(one.start + one.width - 1 > later.start for one, later in pairwise(periods))
    if width is None and overlap and all(period.width > 1 for period in periods):
        if quantity in COUNTS:
            raise DataError(
                f"The periods {group_label(periods[0])} and {group_label(periods[1])} overlap, so "
                "their counts hold the same deaths. Choose one with sheet= or where=, or pass "
                "year_widths=1 to put each at its middle year, where it weighs too much in a fit."
            )
        width = 1
        notes.append(
            f"The periods overlap, so each is put at its middle year: {group_label(periods[0])} at "
            f"{periods[0].start + int(periods[0].width - 1) // 2}; year_widths=1 confirms that."
        )
    elif width is None and len(periods) == 1 and (periods[0].start % 5, periods[0].width) == (0, 6):
        width = 5
        notes.append(
            f"{group_label(periods[0])} is read as five years, as the UN writes them; "
            "year_widths=5 confirms that, and year_widths=6 changes it."
        )
    if width is None:
        return parts
    return [replace(part, years=recentred(part.years, width)) for part in parts]


def _filled(ages: np.ndarray, width: int) -> np.ndarray:
    """Bare ages with that width, or less where the next begins sooner, as after 0 and 1."""
    is_bare = ages == with_widths(ages, np.zeros(len(ages)))
    starts = np.unique(starts_of(ages))
    steps = np.append(np.diff(starts), width)[starts.searchsorted(starts_of(ages))]
    return with_widths(ages, np.where(is_bare, np.minimum(steps, width), np.nan))


def by_last_birthday(
    tables: Mapping[str, Table], cells: Mapping[str, Parts], age_type: str, steps: list[str]
) -> dict[str, Table]:
    """Move figures by age reached, or by nearest birthday, which centre on x and not on x + 1/2.

    People who are counted on a day have their age on that day, so they stay as they are, unless
    ages are by nearest birthday. An exposure moves if it shares its table with the deaths.
    """
    sheets = {quantity: parts[0].sheet for quantity, parts in cells.items()}
    stays = {"weights"}
    if age_type == "reached":
        stays |= {AT_START, AT_END}
        if list(sheets.values()).count(sheets.get("exposure")) < 2:  # type: ignore[arg-type]
            stays.add("exposure")
    moved = {q: _half_a_year_on(q, *table) for q, table in tables.items() if q not in stays}
    names = " and ".join(dict.fromkeys(WORDS[quantity] for quantity in moved))
    steps.append(f"The {names} are moved to age last birthday, half of each age to the one below.")
    return {**tables, **moved}


def _half_a_year_on(quantity: str, age: Axis, values: np.ndarray) -> Table:
    if len(age) < 3 + age.is_open or (age.widths[np.isfinite(age.widths)] > 1).any():
        raise DataError("age_type= needs three or more single ages, since groups cannot be split.")
    if quantity in RATES and age.is_open:
        age, values = age[:-1], values[:-1]
    if quantity == "death_probabilities":
        with np.errstate(divide="ignore", invalid="ignore"):
            values = -np.log1p(-np.where(values == 1, np.nan, values))
    moved = (values[:-1] + values[1:]) / 2
    widths = age.widths[1:]
    if age.is_open:
        moved[-1] = values[-2] / 2 + values[-1]
    if age.starts[0] == 0 and quantity in ("exposure", AT_START, AT_END):
        moved[0] = values[0] + values[1] / 2
    elif age.starts[0] == 0:
        # Age 0 spans half a year. Most deaths at the next age are of infants, so the part that
        # is not is taken to be as large as half of the age after.
        past_infancy = np.minimum(values[1], values[2] / 2)
        moved[0] = values[0] / (2 if quantity == "death_rates" else 1) + values[1] - past_infancy
        moved[1] += past_infancy - values[1] / 2
    if quantity == "death_probabilities":
        moved = -np.expm1(-moved)
    return Axis("age", age.starts[:-1], widths), moved
