"""A standard table, carried through the years by its improvement scale."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.standard_tables.choice import Table, choose, tables_in
from bayesmort.actuarial.standard_tables.plausibility import check_probabilities
from bayesmort.actuarial.standard_tables.published import Published
from bayesmort.actuarial.standard_tables.scales import Improvement, improvement_scale
from bayesmort.actuarial.standard_tables.select_rates import (
    by_attained_age,
    select_figures,
    with_select_rates,
)
from bayesmort.data.limits import MAX_YEAR
from bayesmort.data.names import check_sex
from bayesmort.data.probabilities import female_weights
from bayesmort.data.readers.options import ReadOptions
from bayesmort.errors import (
    ArgumentError,
    DataError,
    DataWarning,
    check_between,
    check_choice,
    check_integer,
    warn,
)
from bayesmort.results.scales import RATE_FOR_CERTAINTY, check_factor, yearly_rates

_READ_OPTIONS = (
    *("header", "meanings", "age", "sheet", "where", "rates_per"),
    *("missing", "zero", "decimal", "separator", "encoding"),
)
_YEARS_BEFORE, _YEARS_AFTER = 50, 200


def read_standard_table(
    source: Table,
    *,
    year: int,
    improvement: Improvement | None = None,
    sex: Literal["female", "male"] | None = None,
    table: str | int | None = None,
    select: bool = False,
    factor: float = 1.0,
    on: Literal["q", "m"] | None = None,
    **options: Any,
) -> xr.DataArray:
    """Read a table of death probabilities by single age, for prices or as a reference.

    An improvement scale i gives q(x, t) = q(x, t - 1) (1 - i(x, t)), forwards and backwards from
    `year`. Outside its own ages and years, a scale keeps its nearest figure.

    Parameters
    ----------
    source
        A file of the Society of Actuaries, in XTbML or CSV; or a text file, workbook or frame with
        ages and `qx`, or else `mx` or `lx`, and perhaps `improvement`. Its layout is found as
        `read` finds it. A table with figures for several calendar years keeps those years.
    year
        The calendar year to which the probabilities apply.
    improvement
        The yearly fall in q: one number such as 0.015, or a scale by age, or by age and year, in
        any form that `source` takes or as a dict. A forecast, or its `improvement_rates`, gives
        its own yearly falls in m.
    sex
        Chooses among columns, rows or tables for each sex, in the scale too.
    table
        Chooses among several tables or columns, by words of its name or by its number from 1.
    select
        Whether to read the select rates of an XTbML file with its ultimate ones. Prices and life
        tables then take the years since entry as `duration`.
    factor
        A percentage of the table, such as 0.9 for 90%. It leaves a final q = 1 as it is.
    on
        What `factor` and `improvement` multiply: the probability "q", which is the default, or
        the central rate "m".
    options
        Those of `read_table` that settle the layout of `source`: `header`, `meanings`, `age`,
        `sheet`, `where`, `rates_per`, `missing`, `zero`, `decimal`, `separator` and `encoding`.

    Returns
    -------
    xarray.DataArray
        Central rates by age and year, from 50 years before `year` to 200 after, with the
        coordinate `sex` where that is known. An age with q = 1 ends the table; its rate of 27.6 is
        a mark, which life tables and prices read as half a year of life. Select rates come first
        along a dimension `duration`, whose last entry is the ultimate table.

    See Also
    --------
    annuity : Prices on it.
    Relative : A portfolio's mortality as a multiple of it.
    actual_over_expected : A portfolio's deaths against it.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesmort as bm
    >>> frame = pd.DataFrame({"age": [98, 99, 100], "qx": [0.4, 0.5, 1.0]})
    >>> rates = bm.read_standard_table(frame, year=2020, improvement=0.01)
    >>> round(float(bm.annuity(rates, 98, year=2020, interest=0)), 3)
    1.903
    """
    check_between("year", check_integer("year", year), 1000, MAX_YEAR - _YEARS_AFTER)
    check_choice("select", select, (True, False))
    check_choice("on", on, ("q", "m", None))
    factor = check_factor(factor)
    stated_sex = None if sex is None else check_sex(sex)
    for name in options:
        check_choice("The name of an option", name, _READ_OPTIONS)
    tables = tables_in("source", source, ReadOptions(sex=stated_sex, **options))
    base = choose(tables, "probabilities", stated_sex, table)
    stated_sex = stated_sex or base.sex
    by_entry = select_figures(tables, base, required=select)
    if by_entry is not None and not select and table is None:
        warn(
            f"{base.origin} has select rates too, which are not used: these are the ultimate "
            f"rates. Pass select=True to use them, or table={tables.index(base) + 1} to say so.",
            DataWarning,
        )
    figures = _up_to_certain_death(base, by_attained_age(base, by_entry))
    check_probabilities(base, figures)
    is_closed = bool((figures.iloc[-1] == 1).all())
    q = xr.DataArray(figures.to_numpy(), [("age", figures.index), ("year", figures.columns)])
    if select and by_entry is not None:
        q = with_select_rates(base, q, by_entry)

    ages, years = q["age"].to_numpy(), q["year"].to_numpy()
    factors = {"q": np.ones(1), "m": np.ones(1)}
    if len(years) > 1:
        stated = f"Mortality follows {base.name!r}"
        if improvement is not None or year not in years:
            raise ArgumentError(
                f"{base.place} has its own figures for {years[0]}-{years[-1]}. Give a year among "
                "them, and no improvement."
            )
    else:
        years = np.arange(year - _YEARS_BEFORE, year + _YEARS_AFTER + 1)
        scale = improvement_scale(improvement, tables, ages, stated_sex, on)
        factors[scale.on] = scale.factors(ages, years, year)
        stated = f"Mortality follows {base.name!r} in {year}, with {scale}"
    if factor != 1:
        factors[on or "q"] = factors[on or "q"] * factor
        stated += f", and {on or 'q'} times {factor:g}"
    stated += ", and its select rates." if select else "."

    scaled = np.swapaxes(q.to_numpy() * factors["q"], -1, -2)
    rates = np.swapaxes(yearly_rates(scaled, ages == 0, female_weights([stated_sex])[0]), -1, -2)
    rates = np.where(q == 1, RATE_FOR_CERTAINTY, rates * factors["m"])
    coords = {str(dim): q[dim].to_numpy() for dim in q.dims} | {"year": years}
    widths = np.where(is_closed & (ages == ages[-1]), np.inf, 1.0)
    rates = np.broadcast_to(rates, (*q.shape[:-1], len(years))).copy()
    return (
        xr.DataArray(rates, coords, q.dims, "death_rates")
        .assign_coords(age_width=("age", widths))
        .assign_coords({"sex": stated_sex} if stated_sex else {})
        .assign_attrs(assumptions=stated, valuation_year=int(year))
    )


def _up_to_certain_death(table: Published, q: pd.DataFrame) -> pd.DataFrame:
    # An open group's q says nothing of how long its members live, so a closure takes its place.
    q = q[q.index != table.open_age] if len(q) > 1 else q
    certain = (q == 1).all(axis=1)
    if certain.any():
        q = q.loc[: certain.idxmax()]
    outside = ((q < 0) | (q > 1)).any(axis=1)
    if outside.any():
        age = outside.idxmax()
        raise DataError(
            f"{table.place} has {q.loc[age].max():g} at age {age}, which is no probability. If the "
            "figures are per 1,000 or in percent, say so, as with rates_per=1000."
        )
    return q
