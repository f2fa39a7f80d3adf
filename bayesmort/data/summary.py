"""What a person should know about data before fitting them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort._support.display import as_html, as_text
from bayesmort.data.assembly import describe_cells
from bayesmort.data.axis import Axis
from bayesmort.data.grid import AMOUNTS, Grid
from bayesmort.data.shocks import PANDEMIC_YEARS, counts_for_shocks, find_shocks, holds_years
from bayesmort.data.strata import reduce_groups

# An implausible cell is this many times off both neighbouring years, beyond chance.
_OUTLIER_RATIO, _OUTLIER_SCORE = 3.0, 6.0
_READING_LINES = 16
_MOST_NAMED = 40


@dataclass(frozen=True, repr=False)
class DataSummary:
    """The result of `data.summary()`. Print it, or show it in a notebook.

    Attributes
    ----------
    n_missing, n_unexposed, n_zero_deaths, n_implausible
        Numbers of cells.
    shock_years
        Years whose mortality stands well above that of the years around them, in any population.
        Of over 40 populations, they are those of all together.

    See Also
    --------
    MortalityData.summary : Makes one.

    Examples
    --------
    >>> import bayesmort as bm
    >>> bm.load_denmark("female").summary().shock_years
    ()
    """

    n_missing: int
    n_unexposed: int
    n_zero_deaths: int
    n_implausible: int
    shock_years: tuple[int, ...]
    _title: str
    _facts: dict[str, str]

    def __repr__(self) -> str:
        return as_text(self._title, self._facts)

    def _repr_html_(self) -> str:
        return as_html(self._title, self._facts)


def outline(grid: Grid) -> dict[str, str]:
    """The ranges and totals."""
    facts = _populations(grid)
    facts |= {"Ages": _extent(grid.age), "Years": _extent(grid.year)}
    used = grid.arrays["weights"] > 0
    facts["Cells"] = f"{used.size:,}" + ("" if used.all() else f", {used.sum():,} of them in use")
    if not grid.has_counts:
        return facts | {"Counts": "none: rates alone"}
    least, most = (np.nansum(bound) for bound in grid.bounds())
    facts["Deaths"] = f"{least:,.0f}" + (f" to {most:,.0f}" if most > least else "")
    if grid.ranged.any():
        facts["Deaths"] += f", with {grid.ranged.sum():,} counts suppressed"
    exposure = grid.arrays["exposure"]
    if grid.populations and grid.strata.people is not None:
        exposure = reduce_groups(np.fmax, exposure, grid.strata.people)
    facts["Exposure"] = f"{np.nansum(exposure):,.0f} person-years"
    if AMOUNTS[0] in grid.arrays:
        facts["Amounts"] = f"{np.nansum(grid.arrays['amount_deaths']):,.0f} ended by death"
    return facts


def _populations(grid: Grid) -> dict[str, str]:
    strata = grid.strata
    facts = {"Populations": named_briefly(grid.populations)} if grid.populations else {}
    if strata.stated:
        described = {name: _labels(values) for name, values in strata.columns.items()}
        facts["Strata"] = ", ".join(f"{name} ({labels})" for name, labels in described.items())
    return facts | ({"Causes of death": f"in {strata.causes}"} if strata.causes else {})


def span_of(values: xr.DataArray, dim: str) -> str:
    """The ages or years that an array covers, to the end of its last group."""
    return str(Axis(dim, values[dim].to_numpy().copy(), values[f"{dim}_width"].to_numpy().copy()))


def _labels(values: np.ndarray) -> str:
    distinct = np.unique(values)
    return str(distinct[0]) if len(distinct) == 1 else f"{len(distinct):,} values"


def named_briefly(names: Sequence[str], separator: str = ", ") -> str:
    """All the names, or if they are many, their number and the first few."""
    if len(names) <= _MOST_NAMED:
        return separator.join(names)
    return f"{len(names):,}: {separator.join([*names[:3], '...', names[-1]])}"


def summarise(grid: Grid, title: str) -> DataSummary:
    def cells(marked: np.ndarray) -> str:
        return f"{marked.sum():,} ({describe_cells(grid, marked)})" if marked.any() else "none"

    used = grid.arrays["weights"] > 0
    rates = np.where(used, grid.values("death_rates"), np.nan)
    zeros, implausible = rates == 0, _implausible(grid, rates)
    facts = outline(grid) | {
        "Open group": _open_group(grid),
        "Missing cells": cells(grid.missing),
        "Unexposed cells": cells(grid.unexposed),
    }
    if (clipped := ~(used | grid.missing | grid.unexposed)).any():
        facts["Other zero weights"] = cells(clipped)
    facts["Zero deaths"] = cells(zeros)
    is_large = len(grid.populations) > _MOST_NAMED and grid.has_counts
    has_deaths = ((rates > 0) | grid.ranged).any(axis=-1).reshape(-1, len(grid.age))
    # Among many small areas, some lack deaths at any age, and the models for them allow that.
    deathless = ~np.asarray(has_deaths.any(axis=0) if is_large else has_deaths.all(axis=0))
    if deathless.any():
        facts["Ages with no deaths"] = (
            f"{grid.age.runs(deathless)}; leave them out with select, or use regroup or pool_oldest"
        )
    facts["Rates above 1"] = cells(rates > 1)
    facts["Implausible rates"] = (
        f"{rates[implausible][0]:.3g} at {grid.place(implausible)}" if implausible.any() else "none"
    )
    shocks = _shocks(grid, together=is_large)
    names = ["All together"] if is_large else grid.populations
    named = zip([f"{name}: " for name in names] or [""], shocks, strict=True)
    lines = [name + grid.year.runs(years, 12) for name, years in named if years.any()]
    facts["Likely shock years"] = "\n".join(lines) or "none"
    if grid.reading:
        more = len(grid.reading) - _READING_LINES
        shown = [*grid.reading[:_READING_LINES], *[f"and {more} more"] * (more > 0)]
        facts["Read as"] = "\n".join(shown)
    return DataSummary(
        n_missing=int(grid.missing.sum()),
        n_unexposed=int(grid.unexposed.sum()),
        n_zero_deaths=int(zeros.sum()),
        n_implausible=int(implausible.sum()),
        shock_years=tuple(grid.year.starts[shocks.any(axis=0)].tolist()),
        _title=title,
        _facts=facts,
    )


def _extent(axis: Axis) -> str:
    widths = sorted({int(width) for width in axis.widths if np.isfinite(width)})
    if widths in ([], [1]):
        return str(axis)
    return f"{axis}, in {len(axis)} groups of {' or '.join(map(str, widths))} years"


def _open_group(grid: Grid) -> str:
    if grid.age.is_open:
        return grid.age.label(-1)
    if grid.has_counts and len(grid.age) > 1 and grid.age.starts[-1] >= 85:
        before, last = np.nansum(grid.arrays["exposure"][..., -2:, :], -1).reshape(-1, 2).sum(0)
        if last > before:
            return (
                f"none, but age {grid.age.label(-1)} has more exposure than the age before; "
                "if it is open, read the data with open_age=True"
            )
    return "none"


def _implausible(grid: Grid, rates: np.ndarray) -> np.ndarray:
    """Rates above 1 before old age, and spikes or holes against the years on both sides."""
    too_high = (rates > 1) & (grid.age.starts < 80)[:, None]
    if not grid.has_counts or len(grid.year) < 3:
        return too_high
    deaths, exposure = grid.arrays["deaths"], grid.arrays["exposure"]
    padded = np.pad(rates, [(0, 0)] * (rates.ndim - 1) + [(1, 1)], mode="reflect")
    sides = np.array([padded[..., :-2], padded[..., 2:]])
    # The square root of a Poisson count has a standard deviation near 1/2. The noise of the
    # neighbour is scaled to this cell's exposure.
    beside = np.pad(exposure, [(0, 0)] * (rates.ndim - 1) + [(1, 1)], mode="reflect")
    with np.errstate(all="ignore"):
        spread = np.sqrt(1 + exposure / np.array([beside[..., :-2], beside[..., 2:]])) / 2
        score = (np.sqrt(deaths) - np.sqrt(sides * exposure)) / spread
        # A mistyped exposure inflates that spread, so very large counts are judged by ratio alone.
        sure = (np.abs(score) > _OUTLIER_SCORE) | (deaths > 4 * _OUTLIER_SCORE**2)
        spike = (sure & (rates > _OUTLIER_RATIO * sides) & (sides > 0)).all(axis=0)
        hole = (sure & (rates * _OUTLIER_RATIO < sides)).all(axis=0)
    return too_high | spike | hole


def _shocks(grid: Grid, together: bool) -> np.ndarray:
    """Whether each year (population, year) is one that `shocks="auto"` would mark."""
    cells = [grid.values(name) for name in ("deaths", "exposure", "death_rates")]
    cells.append(np.where(grid.ranged, 0.0, grid.arrays["weights"]))
    pandemic = holds_years(grid.year.starts, grid.year.widths, PANDEMIC_YEARS)
    deaths, exposure = counts_for_shocks(*cells)
    if together:
        deaths, exposure = deaths.sum(axis=0, keepdims=True), exposure.sum(axis=0, keepdims=True)
    return np.array([find_shocks(*cells, pandemic) for cells in zip(deaths, exposure, strict=True)])
