"""The ages at which the mean mortality curve changes its level or slope."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesmort._support.display import as_html, as_text
from bayesmort.data import MortalityData
from bayesmort.ensembles.piecewise.bai_perron import BreakSearch
from bayesmort.errors import (
    ArgumentError,
    DataError,
    check_choice,
    check_fraction,
    check_integer,
    warn_of_ignored,
)
from bayesmort.models.shared.gaps import ages_with_data, inner_gaps, interpolation_matrix
from bayesmort.models.shared.log_rates import accept_zero_rates, observed_log_rates
from bayesmort.models.shared.splines import age_positions


@dataclass(frozen=True, eq=False, repr=False)
class AgeBreaks:
    """The result of `bm.age_breaks`.

    Attributes
    ----------
    breaks
        The last age of each segment but the oldest.
    segments
        A row for each: first_age, last_age, and the mean and sd over ages of the mean log rate.
    partitions
        A row for each number of breaks: the best breaks, their residual sum of squares `rss`,
        `bic`, and the test against one break fewer (`sup_f`, `p_value`). Empty for given breaks.
    kruskal_wallis, kruskal_wallis_p_value
        The test that the segments' mean log rates have one distribution. NaN for one segment.

    See Also
    --------
    age_breaks : Makes one.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(50, 89))
    >>> list(bm.age_breaks(data, breaks=[64]).segments.index)
    ['50-64', '65-89']
    """

    breaks: tuple[int, ...]
    segments: pd.DataFrame
    partitions: pd.DataFrame
    kruskal_wallis: float
    kruskal_wallis_p_value: float

    def _facts(self) -> dict[str, str]:
        facts = {"Segments": ", ".join(self.segments.index)}
        if self.breaks:
            facts["Kruskal-Wallis"] = (
                f"{self.kruskal_wallis:.1f}, p = {self.kruskal_wallis_p_value:.2g}"
            )
        return facts

    def __repr__(self) -> str:
        return as_text("Breaks in age", self._facts())

    def _repr_html_(self) -> str:
        return as_html("Breaks in age", self._facts())


def age_breaks(
    data: MortalityData,
    n_breaks: int | str = 2,
    *,
    change: str = "level",
    trim: float = 0.15,
    significance: float = 0.05,
    serial_correlation: bool = False,
    breaks: Sequence[int] | None = None,
) -> AgeBreaks:
    """Split the ages where the log rate, averaged over the years, has structural breaks.

    The breaks minimise the squared error of a constant or a line in each segment, over all
    partitions (Bai and Perron, 2003). Applying this to age is due to Alsan Kilic (2019).

    Parameters
    ----------
    data
        One population.
    n_breaks
        A number; "bic" for the number with the lowest BIC; or "sequential", to add breaks while
        the sup-F test of one more is significant. By default the tests assume independent errors,
        so on a smooth curve they find many breaks.
    change
        What changes at a break: "level" or "level_and_slope".
    trim
        The least share of the ages in a segment.
    significance
        Of the sequential tests.
    serial_correlation
        Whether the sup-F tests allow for errors that are correlated from age to age. It changes
        the tests, and so the number of "sequential" breaks, but not where a given number lie.
    breaks
        Your own breaks, to be described and tested in place of a search.

    Returns
    -------
    AgeBreaks
        The breaks, the segments and their tests.

    See Also
    --------
    Piecewise : Fits a model to each segment.

    References
    ----------
    Bai, J. and Perron, P. (2003). Computation and analysis of multiple structural change models.
    Journal of Applied Econometrics 18(1), 1-22.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(50, 89))
    >>> bm.age_breaks(data, n_breaks=1).breaks
    (69,)
    """
    check_search(n_breaks, change, trim)
    check_fraction("significance", significance)
    check_choice("serial_correlation", serial_correlation, (True, False))
    if not isinstance(data, MortalityData) or data.populations:
        raise ArgumentError(
            "data must be the MortalityData of one population. For a pool, use "
            "data.select(population=...)."
        )
    if breaks is not None:
        warn_of_ignored(
            "breaks= takes the place of the search",
            n_breaks=n_breaks not in (2, len(check_breaks(breaks))),
            trim=trim != 0.15,
            significance=significance != 0.05,
            serial_correlation=serial_correlation,
        )
    elif n_breaks != "sequential":
        warn_of_ignored('n_breaks is not "sequential"', significance=significance != 0.05)
    data = accept_zero_rates(data, "age_breaks")
    curve, rows = _mean_log_rates(data), []
    if breaks is None:
        search = replace(_search(data, change, trim), serial_correlation=serial_correlation)
        cuts = _choose(search, n_breaks, significance)
        for count in range(_most_breaks(search) + 1):
            best_cuts = search.best_cuts(count)
            test = search.test_one_more(search.best_cuts(count - 1)) if count else (np.nan, np.nan)
            rows.append(
                (
                    _last_ages(data, best_cuts),
                    search.squares(best_cuts),
                    search.bic(best_cuts),
                    *test,
                )
            )
    else:
        cuts = cuts_at(data, check_breaks(breaks))
    parts = np.split(curve, list(cuts))
    spans = segment_ages(data, cuts)
    segments = pd.DataFrame(list(spans.values()), list(spans), ["first_age", "last_age"])
    segments["mean"] = [part.mean() for part in parts]
    segments["sd"] = [part.std(ddof=1) if len(part) > 1 else np.nan for part in parts]
    partitions = pd.DataFrame(rows, columns=["breaks", "rss", "bic", "sup_f", "p_value"])
    return AgeBreaks(
        _last_ages(data, cuts),
        segments.rename_axis("segment"),
        partitions.rename_axis("n_breaks"),
        *_kruskal_wallis(parts),
    )


def find_cuts(
    data: MortalityData, n_breaks: int | str, change: str, trim: float
) -> tuple[int, ...]:
    """The positions in `data.ages` at which the later segments start."""
    cuts = _choose(_search(data, change, trim), n_breaks, 0.05)
    # A segment cannot start or end with an empty age, so such a cut moves to the nearest sound one.
    known = ages_with_data(data)
    sound = np.flatnonzero(known[:-1] & known[1:]) + 1
    return tuple(int(sound[np.abs(sound - cut).argmin()]) if sound.size else cut for cut in cuts)


def cuts_at(data: MortalityData, breaks: tuple[int, ...]) -> tuple[int, ...]:
    """The cuts after the groups that contain the given ages."""
    cuts = np.searchsorted(data.ages, breaks, side="right")
    if (np.diff([0, *cuts, len(data.ages)]) <= 0).any():
        raise DataError(
            f"breaks={breaks} leave a segment without ages; the data have {data.ages[0]}-"
            f"{data.ages[-1]}. A break is the last age of a segment, below the oldest age."
        )
    return tuple(map(int, cuts))


def segment_ages(data: MortalityData, cuts: tuple[int, ...]) -> dict[str, tuple[int, int]]:
    """The first and last of `data.ages` in each segment, under a name such as "0-16"."""
    spans = {}
    for start, stop in pairwise((0, *cuts, len(data.ages))):
        first, last, width = data.ages[start], data.ages[stop - 1], data.age_widths[stop - 1]
        name = f"{first}+" if np.isinf(width) else f"{first}-{last + int(width) - 1}"
        spans[name] = int(first), int(last)
    return spans


def check_search(n_breaks: Any, change: Any, trim: Any) -> None:
    if n_breaks not in ("bic", "sequential"):
        check_integer('n_breaks, unless "bic" or "sequential",', n_breaks, minimum=0)
    check_choice("change", change, ("level", "level_and_slope"))
    check_fraction("trim", trim)


def check_breaks(breaks: Any) -> tuple[int, ...]:
    if not isinstance(breaks, tuple | list | range | np.ndarray):
        raise ArgumentError(
            f"breaks must be a list of ages, such as (16, 46); got {breaks!r}. For a number of "
            "breaks, use n_breaks=."
        )
    ages = tuple(check_integer("Each age in breaks", age, minimum=0) for age in breaks)
    if sorted(set(ages)) != list(ages):
        raise ArgumentError(f"breaks must rise, without repeats; got {ages}.")
    return ages


def _mean_log_rates(data: MortalityData) -> np.ndarray:
    logs, weights = observed_log_rates(data)
    known = np.asarray(weights.any(axis=1))
    empty = ~(known | inner_gaps(known))
    if empty.any():
        raise DataError(
            f"Age {data.ages[empty][0]} has no data, and so no mean log rate. Select other ages, "
            "or use data.pool_oldest."
        )
    means = np.average(logs[known], axis=1, weights=weights[known])
    return means @ interpolation_matrix(known)[known]


def _search(data: MortalityData, change: str, trim: float) -> BreakSearch:
    slope = change == "level_and_slope"
    shortest = min(max(int(trim * len(data.ages) + 1e-9), 2 + slope), len(data.ages))
    return BreakSearch(age_positions(data), _mean_log_rates(data), slope, shortest)


def _most_breaks(search: BreakSearch) -> int:
    return len(search.y) // search.shortest - 1


def _choose(search: BreakSearch, n_breaks: int | str, significance: float) -> tuple[int, ...]:
    most = _most_breaks(search)
    if n_breaks == "bic":
        return min(map(search.best_cuts, range(most + 1)), key=search.bic)
    if isinstance(n_breaks, str):
        n_breaks = 0
        while (
            n_breaks < most and search.test_one_more(search.best_cuts(n_breaks))[1] < significance
        ):
            n_breaks += 1
    if n_breaks > most:
        raise DataError(
            f"n_breaks is {n_breaks}, and {len(search.y)} ages in segments of {search.shortest} or "
            f"more allow at most {most}. Lower n_breaks or trim, or select more ages."
        )
    return search.best_cuts(n_breaks)


def _last_ages(data: MortalityData, cuts: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(int(data.ages[cut]) - 1 for cut in cuts)


def _kruskal_wallis(parts: list[np.ndarray]) -> tuple[float, float]:
    from scipy.stats import kruskal

    if len(parts) == 1 or np.ptp(np.concatenate(parts)) == 0:
        return np.nan, np.nan
    statistic, p_value = kruskal(*parts)
    return float(statistic), float(p_value)
