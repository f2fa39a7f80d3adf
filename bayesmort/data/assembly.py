"""From raw arrays to a checked grid, with one warning about the cells that cannot be used."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmort.data.alignment import as_floats
from bayesmort.data.axis import build_axis, group_label, is_pair
from bayesmort.data.grid import AMOUNTS, BOUNDS, Grid
from bayesmort.data.labels import Group
from bayesmort.data.limits import MAX_SUPPRESSED_SPAN, MAX_VALUE, check_grid_size
from bayesmort.errors import ArgumentError, DataError, DataWarning, LimitError, check_choice, warn

# Statistical offices hide counts below a number from 3 to 20.
_HIGHEST_THRESHOLD = 20


def lay_out(
    arrays: Mapping[str, Any],
    ages: Sequence[Group],
    years: Sequence[Group],
    open_age: bool = False,
    populations: tuple[str, ...] = (),
) -> Grid:
    """Put arrays with labelled rows and columns in order, with NaN in the gaps between them."""
    for name, groups in (("age", ages), ("year", years)):
        seen = set()
        for group in groups:
            if group.start in seen:
                raise DataError(f"The {name} {group_label(group)} occurs twice. Give each once.")
            seen.add(group.start)
    age, rows = build_axis("age", ages, open_age)
    year, columns = build_axis("year", years)
    leading = {"populations": len(populations)} if populations else {}
    check_grid_size(leading | {"ages": len(age), "years": len(year)})
    shape = (*leading.values(), len(ages), len(years))
    placed = {}
    for name, stated in arrays.items():
        try:
            values = as_floats(stated)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{name} must be a rectangular array of numbers, with NaN where a cell is "
                f"missing ({error})."
            ) from error
        if values.shape != shape:
            hint = " Transpose it." if values.shape == shape[::-1] else ""
            raise DataError(
                f"{name} has the shape {values.shape}, but {len(ages)} ages and {len(years)} "
                f"years need {shape}: a row for each age and a column for each year.{hint}"
            )
        placed[name] = np.full((*leading.values(), len(age), len(year)), np.nan)
        placed[name][..., rows[:, None], columns] = values
    return Grid(placed, age, year, populations)


def finish(
    raw: Grid,
    notes: list[str],
    exposure_type: str = "central",
    unexposed_deaths: str = "error",
    suppressed_counts: Any = None,
) -> Grid:
    """Check a grid of any two of deaths, exposure and rates, or of rates alone, and weight it.

    What the user should know is appended to `notes`.
    """
    check_choice("exposure_type", exposure_type, ("central", "initial"))
    check_choice("unexposed_deaths", unexposed_deaths, ("error", "ignore"))
    for name, values in raw.arrays.items():
        check_values(raw, name, values, "Correct it, or leave the cell empty (NaN) if unknown.")
    arrays = _counts(raw, exposure_type, notes)
    grid = _with_checked_extras(replace(raw, arrays=arrays), raw)
    if suppressed_counts is not None:
        grid = _with_ranges(grid, suppressed_counts)
    weights = np.nan_to_num(raw.arrays.get("weights", np.ones(raw.shape)))
    stranded = grid.unexposed & (grid.bounds()[0] > 0) & (weights > 0)
    if stranded.any() and unexposed_deaths == "error":
        raise DataError(
            f"There are deaths but no exposure at {grid.place(stranded)}. Correct the exposure, "
            'or pass unexposed_deaths="ignore" to give such cells zero weight.'
        )
    return grid.with_arrays(weights=np.where(grid.missing | grid.unexposed, 0.0, weights))


def suppress(grid: Grid, suppressed_counts: Any) -> Grid:
    """A finished grid in which each cell with people and no count holds a range of deaths."""
    ranged = _with_ranges(grid, suppressed_counts)
    weights = np.where(ranged.ranged & ~grid.ranged, 1.0, grid.arrays["weights"])
    return ranged.with_arrays(weights=weights)


def check_suppressed_counts(counts: Any) -> tuple[int, int]:
    """The least and the most deaths that a suppressed count stands for."""
    if not is_pair(counts) or None in list(counts) or not 0 <= counts[0] <= counts[1] < MAX_VALUE:
        raise ArgumentError(
            "suppressed_counts must be the least and the most deaths that a hidden count stands "
            f"for, in whole numbers, such as (0, 9) or (1, 4); got {counts!r}."
        )
    if counts[1] - counts[0] > MAX_SUPPRESSED_SPAN:
        raise LimitError(
            f"suppressed_counts={counts!r} spans more than the limit of {MAX_SUPPRESSED_SPAN} "
            "counts. So wide a range says little; leave those cells missing."
        )
    return int(counts[0]), int(counts[1])


def _with_ranges(grid: Grid, suppressed_counts: Any) -> Grid:
    least, most = check_suppressed_counts(suppressed_counts)
    if not grid.has_counts:
        raise DataError("suppressed_counts needs deaths and exposures; these are rates alone.")
    hidden = grid.missing & (grid.arrays["exposure"] > 0)
    nobody = grid.missing & (grid.arrays["exposure"] == 0)
    low, high = (np.where(nobody, 0.0, bound) for bound in grid.bounds())
    return grid.with_bounds(np.where(hidden, least, low), np.where(hidden, most, high))


def _with_checked_extras(grid: Grid, raw: Grid) -> Grid:
    """The counts with the ranges and the amounts that came beside them."""
    for names in (BOUNDS, AMOUNTS):
        present = [name for name in names if name in raw.arrays]
        if present and (len(present) < len(names) or not grid.has_counts):
            raise DataError(f"{present[0]} needs deaths, exposure and all of {', '.join(names)}.")
        grid = grid.with_arrays(**{name: raw.arrays[name] for name in present})
    if BOUNDS[0] not in grid.arrays:
        return grid
    low, high = grid.bounds()
    if (wrong := grid.ranged & ~(low <= high)).any():
        raise DataError(f"deaths_high is missing or below deaths_low at {grid.place(wrong)}.")
    return grid.with_bounds(low, high)


def check_values(grid: Grid, name: str, values: np.ndarray, remedy: str) -> None:
    """Refuse negative and infinite values."""
    bad = (values < 0) | np.isinf(values)
    if bad.any():
        raise DataError(
            f"{name} cannot be negative or infinite; got {values[bad][0]:g} at "
            f"{grid.place(bad)}. {remedy}"
        )


def announce(
    grid: Grid,
    notes: Sequence[str],
    subject: str = "",
    origin: str = "",
    covered: np.ndarray | None = None,
    doubts: Sequence[str] = (),
) -> None:
    """Refuse new data with nothing in them, or else warn once of all that was set aside.

    In a pool, `covered` marks the cells that lie within each population's own years. `doubts`
    are those of a reader's closer look at the figures.
    """
    prefix = f"{subject}: " if subject else ""
    usable = ~(grid.missing | grid.unexposed)
    if not usable.any():
        raise DataError(
            (f"{origin}: " if origin else prefix) + "Every cell is missing or has no exposure. "
            "Check that deaths and exposures cover the same ages and years."
        )
    covered = np.broadcast_to(True if covered is None else covered, grid.shape)
    sentences = [*_unusable_cells(grid, covered), *dict.fromkeys(notes)]
    sentences += _signs_of_suppression(grid)
    rates = grid.values("death_rates")[usable & ~grid.ranged]
    if doubts:
        sentences += doubts
    elif rates.size and np.median(rates) > 2:
        sentences.append(
            "Most death rates are above 2 a year: check that deaths and exposures are not swapped, "
            "and that nothing is in thousands or per thousand."
        )
    if sentences:
        warn(prefix + " ".join(sentences), DataWarning)


def check_text(name: str, value: Any) -> None:
    if not isinstance(value, str):
        raise ArgumentError(f"{name} must be text; got {value!r}.")


def describe_cells(grid: Grid, cells: np.ndarray) -> str:
    """Where the marked cells lie, such as "ages 104-110+; years 1914-1918"."""
    stacked = cells.reshape(-1, *grid.shape[-2:])
    ages, years = (np.asarray(stacked.any(axis=(0, axis))) for axis in (2, 1))
    return f"ages {grid.age.runs(ages, 3)}; years {grid.year.runs(years, 3)}"


def _unusable_cells(grid: Grid, covered: np.ndarray) -> list[str]:
    counts = [
        f"{cells.sum():,} {kind} ({describe_cells(grid, cells)})"
        for kind, cells in (("missing", grid.missing & covered), ("unexposed", grid.unexposed))
        if cells.any()
    ]
    if not counts:
        return []
    sentences = [f"Of {covered.sum():,} cells, {' and '.join(counts)} get zero weight."]
    if lost := grid.bounds()[0][grid.unexposed].sum():
        sentences.append(f"The unexposed cells hold {lost:g} deaths.")
    return sentences


def _signs_of_suppression(grid: Grid) -> list[str]:
    """Counts that are absent because they are small leave the high ones, and so too high rates."""
    deaths, exposure = grid.values("deaths"), grid.values("exposure")
    hidden = grid.missing & (exposure > 0)
    counts = deaths[deaths > 0]
    if not hidden.any() or not counts.size or not 2 < counts.min() <= _HIGHEST_THRESHOLD:
        return []
    # Where small counts are cut off, the smallest that is left is a common one.
    if (counts == counts.min()).sum() < 2:
        return []
    least, most = int((deaths == 0).any()), int(np.ceil(counts.min())) - 1
    return [
        f"No count is from 1 to {most}, so the {hidden.sum():,} cells with people and no count may "
        "be suppressed. Leaving them out makes the rates too high; if so, read the data with "
        f"suppressed_counts=({least}, {most})."
    ]


def _counts(raw: Grid, exposure_type: str, notes: list[str]) -> dict[str, np.ndarray]:
    deaths, exposure, rates = map(raw.arrays.get, ("deaths", "exposure", "death_rates"))
    if exposure_type == "initial":
        if deaths is None or exposure is None:
            raise ArgumentError('exposure_type="initial" needs both deaths and exposures.')
        if (deaths > exposure).any():
            raise DataError(
                f"Deaths exceed the initial exposure at {raw.place(deaths > exposure)}. Correct "
                'them, or pass exposure_type="central" if the exposure is in person-years.'
            )
        exposure = exposure - deaths / 2
    if deaths is not None and exposure is not None:
        return {"deaths": deaths, "exposure": exposure}
    if rates is None:
        raise DataError("Data need deaths and exposures, rates with either, or rates alone.")
    with np.errstate(over="ignore"):
        if exposure is not None:
            deaths = np.where(exposure == 0, 0.0, rates * exposure)
        elif deaths is not None:
            exposure = np.divide(deaths, rates, out=np.full(raw.shape, np.nan), where=rates > 0)
            if zeros := int((rates == 0).sum()):
                notes.append(
                    f"A rate of zero does not tell the exposure, so {zeros:,} such cells count as "
                    "missing, which biases rates upwards; give exposures to keep them."
                )
        else:
            return {"death_rates": rates}
    counts = {"deaths": deaths, "exposure": exposure}
    for name, values in counts.items():
        check_values(raw, name, values, "Check the rate there.")
    return counts
