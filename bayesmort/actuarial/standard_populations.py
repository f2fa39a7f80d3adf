"""The populations whose ages standardised rates are weighted by."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.alignment import as_floats
from bayesmort.data.axis import Axis, build_axis, parse_groups
from bayesmort.errors import ArgumentError, check_choice, refusals_from

# fmt: off
_PUBLISHED = {
    # Eurostat (2013), Revision of the European Standard Population.
    "european_2013": ("the European Standard Population of 2013", [0, 1, *range(5, 100, 5)], [
        1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500,
        5000, 4000, 2500, 1500, 800, 200,
    ]),
    # Ahmad and others (2001), Age standardization of rates: a new WHO standard. In percent.
    "who": ("the WHO's world standard for 2000-2025", list(range(0, 105, 5)), [
        8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37, 4.55, 3.72, 2.96, 2.21,
        1.52, 0.91, 0.44, 0.15, 0.04, 0.005,
    ]),
    # The standard million in 19 groups, from the Census Bureau's report P25-1130.
    "us_2000": ("the US standard population of 2000", [0, 1, *range(5, 90, 5)], [
        13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454,
        38793, 34264, 31773, 26999, 17842, 15508,
    ]),
}
# fmt: on
# A table whose last label is a bare age this high ends in an open group.
_LOWEST_UNSAID_OPEN_AGE = 80


class Standard(NamedTuple):
    name: str
    ages: Axis
    people: np.ndarray


def standard_population(standard: Any, ages: Axis) -> Standard:
    """A published standard or the user's own. `ages` are those of the rates."""
    if isinstance(standard, str):
        check_choice("standard", standard, _PUBLISHED)
        name, starts, people = _PUBLISHED[standard]
        axis = Axis("age", np.array(starts), np.diff(starts, append=np.inf))
        return Standard(name, axis, np.array(people, dtype=float))
    with refusals_from("standard"):
        axis, people = _own_standard(standard, ages)
    if not (np.isfinite(people) & (people >= 0)).all() or not people.any():
        raise ArgumentError(
            "standard must have a number of people, or a share, for every age group from its first "
            "to its last, and none may be negative."
        )
    return Standard("the standard that was given", axis, people)


def _own_standard(standard: Any, ages: Axis) -> tuple[Axis, np.ndarray]:
    if isinstance(standard, MortalityData):
        standard = standard.total().exposure.sum("year", min_count=1)
    labels, widths = None, None
    if isinstance(standard, xr.DataArray) and standard.dims == ("age",):
        labels, widths = standard.indexes.get("age"), standard.coords.get("age_width")
    elif isinstance(standard, Mapping):
        labels, standard = list(standard), list(standard.values())
    elif isinstance(standard, pd.Series) and not _is_numbering(standard.index):
        labels = standard.index
    try:
        people = as_floats(standard)
    except (TypeError, ValueError):
        people = np.empty(0)
    if people.shape != (len(ages if labels is None else labels),):
        raise ArgumentError(
            f"Name one of {', '.join(map(repr, _PUBLISHED))}, or give people by age: a Series or a "
            f"dict with ages as labels, data, or one number for each of the {len(ages)} age groups."
        )
    if labels is None:
        return ages, people
    groups = parse_groups("age", labels, widths)
    if len({group.start for group in groups}) < len(groups):
        raise ArgumentError("An age occurs twice. Give each once.")
    last = max(groups)
    is_open = last.start >= _LOWEST_UNSAID_OPEN_AGE and (
        ages.is_open or last.start < ages.starts[-1]
    )
    is_open |= ages.is_open and last.start == ages.starts[-1]
    axis, positions = build_axis("age", groups, bool(is_open and np.isnan(last.width)))
    ordered = np.full(len(axis), np.nan)
    ordered[positions] = people
    return axis, ordered


def _is_numbering(index: pd.Index) -> bool:
    return (
        index.name != "age"
        and isinstance(index, pd.RangeIndex)
        and (index.start, index.step) == (0, 1)
    )
