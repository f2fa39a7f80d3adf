"""A portfolio's deaths against those that a reference expects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmort.actuarial.source import stated_sexes
from bayesmort.data import MortalityData
from bayesmort.data.causes import has_several_causes
from bayesmort.data.names import role_of
from bayesmort.data.pooling import people_of, sexes_of, strata_coordinates
from bayesmort.data.strata import first_of_each, groups, reduce_groups
from bayesmort.data.usage import refuse_ranges
from bayesmort.errors import (
    ArgumentError,
    DataError,
    DataWarning,
    check_choice,
    check_fraction,
    check_integer,
    warn,
)
from bayesmort.models.relative import Relative
from bayesmort.models.relative.reference import Reference, ReferenceSource, checked_reference
from bayesmort.results.draws import thinned
from bayesmort.results.fit import Fit
from bayesmort.results.overdispersion import FAR_BEYOND, local_dispersion

_DRAWS_FOR_A_BAND = 1000


def actual_over_expected(
    source: MortalityData | Fit,
    reference: ReferenceSource | None = None,
    *,
    by: str | Sequence[str] | None = None,
    width: int = 1,
    level: float = 0.95,
    amounts: bool | None = None,
) -> pd.DataFrame:
    """Actual deaths over those that the reference's rates give on the same exposures.

    The interval is the exact one for a Poisson count A (Garwood's): the gamma quantiles with shapes
    A and A + 1, over the expected deaths. By amounts, both are first counted in units of
    sum(m a^2 t) / sum(m a t), over the lives' rates m, amounts a and times exposed t. That gives A
    the variance of a count, so unequal amounts widen the interval as they should.

    Parameters
    ----------
    source
        A portfolio's data, or a fit to them.
    reference
        A national fit, a table of rates, or a dict of tables by sex, as in `Relative`. By default
        that of a `Relative` fit.
    by
        What the rows are. None gives one for each population, and "age" or "year" splits those. A
        stratum such as "sex", or a list such as `["band", "age"]`, adds up over all else; the
        empty list gives one row for all.
    width
        Of the bands of age or year, which start at its multiples.
    level
        Of the intervals.
    amounts
        Whether each life counts with its amount, for data from `read_records`. By default it
        does only for a fit of `Relative(amounts=True)`.

    Returns
    -------
    pandas.DataFrame
        The columns actual, expected, ratio, lower and upper, after the labels of the row; a band
        is labelled by its first age or year. A fit adds its own ratio as fitted, and with draws
        fitted_lower and fitted_upper. Cells count with their weights.

    See Also
    --------
    Relative : Smooths the ratio, and forecasts with it.
    plots.actual_over_expected : Draws it.

    Examples
    --------
    >>> import bayesmort as bm
    >>> men = bm.load_denmark("male").select(ages=(60, 89))
    >>> earlier = bm.LeeCarter().fit(men.select(years=(None, 2000)), "ml")
    >>> later = men.select(years=(2005, 2012))
    >>> bm.actual_over_expected(later, earlier, by="age", width=10)["ratio"].round(1).tolist()
    [0.9, 0.9, 0.9]
    """
    amounts = _is_by_amounts(source, amounts)
    width, tail = check_integer("width", width), (1 - check_fraction("level", level)) / 2
    data, rates = _covered(source, reference)
    used = data.weights.to_numpy() > 0
    if not np.isfinite(rates[used]).all():
        raise DataError("The reference lacks a rate where there are data. Use a model's fit to it.")
    deaths, exposure, squares = _counts(data, amounts)
    keys = _keys(data, by)
    _refuse_repeated_people(data, rates, keys)
    rows, labels = _rows(data, used, keys, width)

    def total(cells: np.ndarray) -> np.ndarray:
        """Weighted sums (row, ...) of cells (..., [population,] age, year)."""
        return reduce_groups(np.add, (cells[..., used] * data.weights.to_numpy()[used]).T, rows)

    actual, expected = total(deaths), total(rates * exposure)
    _warn_of_scatter(deaths, rates * exposure, rates * squares, used)
    divisor = np.where(expected > 0, expected, np.nan)
    unit = total(rates * squares) / divisor
    table = labels.assign(actual=actual, expected=expected, ratio=actual / divisor)
    lowest = np.where(actual > 0, special.gammaincinv(actual / unit, tail), 0.0)
    table["lower"] = lowest * unit / divisor
    table["upper"] = special.gammaincinv(actual / unit + 1, 1 - tail) * unit / divisor
    if isinstance(source, Fit):
        drawn = thinned(source, _DRAWS_FOR_A_BAND).fitted_rates.reset_coords(drop=True)
        paths = drawn.reindex_like(data.weights).to_numpy().reshape(-1, *used.shape)
        ratios = total(paths * exposure) / divisor[:, None]
        quantiles = {"fitted": 0.5, "fitted_lower": tail, "fitted_upper": 1 - tail}
        for name, share in list(quantiles.items())[: 3 if len(paths) > 1 else 1]:
            table[name] = np.quantile(ratios, share, axis=1)
    return table[expected > 0].reset_index(drop=True) if len(labels.columns) else table


def _is_by_amounts(source: MortalityData | Fit, amounts: bool | None) -> bool:
    check_choice("amounts", amounts, (True, False, None))
    model = source.model if isinstance(source, Fit) else None
    is_fitted_so = isinstance(model, Relative) and model.amounts
    if is_fitted_so and amounts is False:
        raise ArgumentError(
            "A fit by amounts no longer holds the numbers of lives. For a comparison by lives, "
            "pass the data from bm.read_records and the reference."
        )
    return bool(amounts or is_fitted_so)


def _counts(data: MortalityData, amounts: bool) -> list[np.ndarray]:
    """Deaths, exposure, and the exposure that gives their variance."""
    if not amounts:
        return [each.to_numpy() for each in (data.deaths, data.exposure, data.exposure)]
    if data.amounts is None:
        raise ArgumentError(
            "These data have no amounts. Read the lives with bm.read_records(..., amount=), which "
            "keeps what their variance needs."
        )
    return [data.amounts[name].to_numpy() for name in ("deaths", "exposure", "exposure_squared")]


def _keys(data: MortalityData, by: str | Sequence[str] | None) -> list[str]:
    """The columns that label the rows."""
    of_pool = ["population", *strata_coordinates(data)] if data.populations else []
    is_list = isinstance(by, list | tuple | np.ndarray | pd.Index)
    names = list(by) if by is not None and is_list else [by]
    # A register's column of sexes becomes the stratum "sex", whatever its heading was.
    if "sex" in data.strata:
        names = [
            "sex" if str(name) not in data.strata and role_of(name) == "sex" else name
            for name in names
        ]
    for name in names:
        check_choice("by", name, dict.fromkeys(["age", "year", *of_pool, *data.strata, None]))
    keys = [str(name) for name in names if name is not None]
    return list(
        dict.fromkeys(keys if is_list or by not in ("age", "year", None) else of_pool + keys)
    )


def _refuse_repeated_people(data: MortalityData, rates: np.ndarray, keys: list[str]) -> None:
    """A row that adds causes would expect the deaths of all causes once for each."""
    if not has_several_causes(data) or {"population", data.causes} & set(keys):
        return
    references = {
        (people, each.tobytes()) for people, each in zip(people_of(data), rates, strict=True)
    }
    if len(references) < len(rates):
        raise DataError(
            "The causes of death share their people and the reference, so adding them would count "
            f"the expected deaths once for each. Add them first with data.total(by=...), or put "
            f"{data.causes!r} in by."
        )


def _rows(
    data: MortalityData, used: np.ndarray, keys: list[str], width: int
) -> tuple[np.ndarray, pd.DataFrame]:
    """The row of each cell that is used, and the labels of the rows."""
    strata = data.strata.reset_index()
    populations, ages, years = np.nonzero(used.reshape(-1, *used.shape[-2:]))
    starts = {"age": data.ages[ages], "year": data.years[years]}
    if width > 1 and not starts.keys() & keys:
        raise ArgumentError('width is that of bands of age or year. Add "age" or "year" to by.')
    ranks, labels = {}, {}
    for name in keys:
        if name in starts:
            ranks[name] = starts[name] // width
            labels[name] = pd.Series(starts[name]).groupby(ranks[name]).transform("min").to_numpy()
        else:
            ranks[name] = groups(strata, [name])[0][populations]
            labels[name] = strata[name].to_numpy()[populations]
    if not keys:
        return np.zeros(len(ages), dtype=int), pd.DataFrame(index=[0])
    rows = pd.DataFrame(ranks).groupby(keys).ngroup().to_numpy()
    return rows, pd.DataFrame(labels).iloc[first_of_each(rows)].reset_index(drop=True)


def _warn_of_scatter(
    deaths: np.ndarray, expected: np.ndarray, variance: np.ndarray, used: np.ndarray
) -> None:
    if not deaths[used].any():
        return
    ratio = deaths[used].sum() / expected[used].sum()
    spread = np.sqrt(ratio * np.where(used & (variance > 0), variance, np.nan))
    if (dispersion := local_dispersion((deaths - ratio * expected) / spread)) >= FAR_BEYOND:
        warn(
            f"Deaths scatter from cell to cell with about {dispersion:,.0f} times the variance "
            "that the intervals allow, so those are far too narrow. If the deaths are weighted by "
            "amounts, read the lives with bm.read_records(..., amount=) and pass amounts=True.",
            DataWarning,
        )


def _warn_of_other_sex(data: MortalityData, reference: xr.DataArray | Fit | MortalityData) -> None:
    sex, *others = stated_sexes(reference)
    if others or sex not in ("female", "male"):
        return
    if {"female", "male"} - {sex} & set(sexes_of(data)):
        warn(
            f"The reference is a {sex} table, and the data hold lives of the other sex. Pass a fit "
            'to both sexes, or {"female": ..., "male": ...}, which may name one table twice. '
            "A fit's table is fit.central.",
            DataWarning,
        )


def _covered(
    source: MortalityData | Fit, reference: ReferenceSource | None
) -> tuple[MortalityData, np.ndarray]:
    """The data within the reference, and its rates on their grid."""
    data = source.data if isinstance(source, Fit) else source
    if not isinstance(data, MortalityData) or not data.has_counts:
        raise ArgumentError(
            "source must be a MortalityData with deaths and exposures, or a fit to one; got "
            f"{'rates alone' if isinstance(data, MortalityData) else type(source).__name__}."
        )
    refuse_ranges("Actual over expected", data)
    if reference is None and isinstance(source, Fit) and isinstance(source.model, Relative):
        reference = source.model.reference
    if reference is None:
        raise ArgumentError(
            "reference must be given, such as a national fit or a standard table. Only a whole fit "
            "of Relative holds its own: for its parts, use by= and not fit.select or fit.total."
        )
    if isinstance(reference, xr.DataArray | Fit | MortalityData):
        _warn_of_other_sex(data, reference)
    checked = Reference(checked_reference(reference))
    data = checked.cover(data)
    rates = checked.central(data, data.years, data.year_widths)
    return data, rates.reshape(data.weights.shape)
