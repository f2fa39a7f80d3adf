"""Which ages and causes a difference in life expectancy comes from."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.cause_rates import CauseRates, is_split_by_cause
from bayesmort.actuarial.closure import DEFAULT_CLOSURE, ClosureChoice
from bayesmort.actuarial.life_tables import Sex, life_table
from bayesmort.actuarial.source import Source, SourceRates, whole_numbers
from bayesmort.data.strata import listed
from bayesmort.errors import ArgumentError, check_integer, refusals_from
from bayesmort.results.draws import SAMPLE_DIMS


def decompose_life_expectancy(
    before: Source,
    after: Source,
    age: int | None = None,
    *,
    before_year: int | None = None,
    after_year: int | None = None,
    sex: Sex | None = None,
    closure: ClosureChoice = DEFAULT_CLOSURE,
) -> xr.DataArray:
    """Each age's part in the period life expectancy of `after` less that of `before`.

    With survivors l of radix 1 and life expectancies e, let g(x) = (l1(x) + l2(x)) (e2(x) - e1(x))
    / 2. The group from x to x + n contributes g(x) - g(x + n). This is the mean of Arriaga's
    decomposition and its reverse, so the parts add up to the difference exactly, and swapping the
    two sources changes only their sign.

    With causes of death, each age's part is split further. A cause gets the fall in its rate, times
    the years that a unit of rate costs at that age. The small rest is shared in proportion to the
    sizes of the causes' changes, so these parts add up exactly too.

    Parameters
    ----------
    before, after
        Data, fits, forecasts or arrays of central rates: two populations for a gap, or one source
        twice for a change. Draws are paired, so take both from one forecast where you can.
    age
        The age whose life expectancy is split. By default the youngest that both have.
    before_year, after_year
        The year of each source. Without them, a source of one year gives that year, and sources of
        several are compared in each year that they share.
    sex, closure
        As in `life_table`.

    Returns
    -------
    xarray.DataArray
        Years of life by `age`, in the groups that the two life tables share, and by any draws,
        populations, causes and years.

    See Also
    --------
    life_expectancy : The two figures themselves.
    summarise : A centre and an interval in place of the draws.

    References
    ----------
    Arriaga, E. E. (1984). Measuring and explaining the change in life expectancies. Demography 21,
    83-96.

    Examples
    --------
    >>> import bayesmort as bm
    >>> men = bm.load_denmark("male")
    >>> parts = bm.decompose_life_expectancy(men, men, age=0, before_year=1974, after_year=2012)
    >>> round(parts.sum().item(), 1), round(parts.sel(age=0).item(), 1)
    (7.1, 0.7)
    """
    splits = _causes_of(before, after)
    if splits:
        before, after = (split.total for split in splits)
    sources = {"before": SourceRates(before), "after": SourceRates(after)}
    youngest = max(int(rates.ages[0]) for rates in sources.values())
    age = youngest if age is None else check_integer("age", age, minimum=youngest)
    years = _years(sources, {"before": before_year, "after": after_year})
    tables, assumptions, strata = [], [], {}
    for name, source in (("before", before), ("after", after)):
        with refusals_from(name):
            table = life_table(source, year=years[name], age=age, radix=1, sex=sex, closure=closure)
        assumptions.append(table.attrs.get("assumptions", ""))
        if table.sizes.get("draw") == table.sizes.get("chain") == 1:
            table = table.squeeze(SAMPLE_DIMS)
        tables.append(table.reset_coords(drop=True))
        if "population" in table.dims:
            strata = {key: one for key, one in table.coords.items() if one.dims == ("population",)}
    first, second = _aligned(*tables)
    survivors = (first["survivors"] + second["survivors"]) / 2
    gain = survivors * (second["life_expectancy"] - first["life_expectancy"])
    parts = gain - gain.shift(age=-1, fill_value=0.0)
    widths = ("age", np.diff(parts["age"], append=np.inf))
    if splits:
        shares = [
            _shares_in(split, table_years, parts["age"].to_numpy())
            for split, table_years in zip(splits, years.values(), strict=True)
        ]
        parts = _by_cause(parts, first, second, *shares)
    order = (*SAMPLE_DIMS, "population", "cause", "age", ...)
    parts = parts.transpose(*order, missing_dims="ignore")
    stated = " ".join(dict.fromkeys(filter(None, assumptions)))
    parts.attrs = {"assumptions": stated} if stated else {}
    strata = {key: one.sel(population=parts["population"]).variable for key, one in strata.items()}
    return parts.assign_coords(strata).assign_coords(age_width=widths).rename("contribution")


def _causes_of(before: Source, after: Source) -> list[CauseRates]:
    """Both sources by cause, or neither."""
    if not (is_split_by_cause(before) or is_split_by_cause(after)):
        return []
    splits = []
    for name, source in (("before", before), ("after", after)):
        with refusals_from(name):
            splits.append(CauseRates.of(source))
    if strays := sorted(set(splits[0].causes) ^ set(splits[1].causes)):
        raise ArgumentError(
            f"before and after need the same causes, and only one has {listed(strays)}. Group the "
            "causes alike, or add them up with total()."
        )
    return splits


def _shares_in(split: CauseRates, years: np.ndarray, ages: np.ndarray) -> xr.DataArray:
    """The causes' shares by age, with the dimensions of the life table of those years."""
    by_year = [split.shares_by_age(year, ages) for year in np.atleast_1d(years)]
    shares = xr.concat(by_year, pd.Index(years, name="year")) if years.ndim else by_year[0]
    if shares.sizes.get("draw") == shares.sizes.get("chain") == 1:
        return shares.squeeze(SAMPLE_DIMS, drop=True)
    return shares


def _by_cause(
    parts: xr.DataArray,
    first: xr.Dataset,
    second: xr.Dataset,
    first_shares: xr.DataArray,
    second_shares: xr.DataArray,
) -> xr.DataArray:
    """Each age's part, split by the causes' changes in rate.

    Dividing by the change in the rate of all causes would fail where the causes' changes cancel.
    """
    first_shares, second_shares = xr.align(first_shares, second_shares)
    changes = second_shares * second["death_rates"] - first_shares * first["death_rates"]

    def years_lost_by_a_death(table: xr.Dataset) -> xr.DataArray:
        left = table["life_expectancy"]
        return (left + left.shift(age=-1).fillna(left)) / 2

    sensitivity = (
        first["person_years"] * years_lost_by_a_death(second)
        + second["person_years"] * years_lost_by_a_death(first)
    ) / 2
    first_order = -sensitivity * changes
    rest = parts - first_order.sum("cause", skipna=False)
    moved = abs(changes).sum("cause", skipna=False)
    return first_order + rest * (abs(changes) / moved.where(moved > 0)).fillna(second_shares)


def _years(sources: dict[str, SourceRates], given: dict[str, int | None]) -> dict[str, np.ndarray]:
    """For each source, one year or the years that they are compared in."""
    years = {}
    for name, rates in sources.items():
        if (year := given[name]) is not None:
            years[name] = whole_numbers(f"{name}_year", check_integer(f"{name}_year", year, 0))
        else:
            years[name] = rates.own_years.squeeze()
    if all(own.ndim for own in years.values()):
        shared = np.intersect1d(years["before"], years["after"])
        if not shared.size:
            raise ArgumentError(
                "before and after have no year in common. Choose one of each with before_year= and "
                "after_year=."
            )
        return dict.fromkeys(years, shared)
    return years


def _aligned(first: xr.Dataset, second: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    for dim in (*SAMPLE_DIMS, "population"):
        labels = [set(table[dim].to_numpy()) for table in (first, second) if dim in table.dims]
        if len(labels) == 2 and labels[0] != labels[1]:
            raise ArgumentError(
                f"before and after differ along {dim}, so they cannot be paired. Give both the "
                "same populations and n_paths, or pass one's central rates."
            )
    return xr.align(first, second)
