"""What each cause of death amounts to: its share of the deaths, and the years that it costs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial import table_columns
from bayesmort.actuarial.cause_rates import CauseRates
from bayesmort.actuarial.closure import DEFAULT_CLOSURE, ClosureChoice
from bayesmort.actuarial.life_tables import Sex, steps_for
from bayesmort.actuarial.lives import Lives
from bayesmort.actuarial.source import Numbers, Source, whole_numbers
from bayesmort.data.strata import as_labels, check_labels
from bayesmort.data.usage import refuse_ranges
from bayesmort.errors import ArgumentError, DataError, check_between, check_integer
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.exposure import labelled_exposure
from bayesmort.results.forecast import Forecast
from bayesmort.results.totals import carried


def cause_shares(
    source: Source, *, ages: tuple[int | None, int | None] | None = None, exposure: Any = None
) -> xr.DataArray:
    """Each cause's share of the deaths in each year, for every draw.

    Parameters
    ----------
    source
        Data, a fit or a forecast with several causes of death.
    ages
        The ages `(first, last)` whose deaths are counted. By default, all.
    exposure
        The people at risk, in the forms that `Forecast.predict_deaths` takes. By default the data's
        own, and for a forecast those of the last year, so that ageing does not move its shares.

    Returns
    -------
    xarray.DataArray
        Shares that add up to 1 over `cause`, by any draws, by `population` if there are strata
        beside the causes, and by `year`.

    See Also
    --------
    summarise : A centre and an interval in place of the draws.
    bayesmort.plots.cause_shares : Draws them.

    Examples
    --------
    >>> import bayesmort as bm
    >>> men = bm.load_denmark("male")
    >>> heart, other = (men.with_deaths(share * men.deaths) for share in (0.3, 0.7))
    >>> data = bm.combine({"heart": heart, "other": other}, causes="cause")
    >>> bm.cause_shares(data).sel(year=2012).round(2).values
    array([0.3, 0.7])
    """
    split = CauseRates.of(source)
    rates = split.rates.sel(age=split.data.select(ages=ages).ages)
    if source is split.data:
        refuse_ranges("cause_shares of observed deaths", split.data)
    people = _people_at_risk(split, exposure).sel(age=rates["age"].to_numpy())
    # Only a cell that nobody is in has no deaths for certain. A missing count spoils its year.
    deaths = split.unstacked((rates * people).where(people != 0, 0).sum("age", skipna=False))
    total = deaths.sum("cause", skipna=False)
    return (deaths / total.where(total > 0)).rename("share")


def _people_at_risk(split: CauseRates, exposure: Any) -> xr.DataArray:
    if exposure is not None:
        grid = split.rates.isel(dict.fromkeys(SAMPLE_DIMS, 0), drop=True, missing_dims="ignore")
        stated = labelled_exposure(exposure, grid)
        return stated.broadcast_like(
            grid.sel({dim: stated[dim] for dim in stated.dims if dim == "year"})
        )
    if not split.data.has_counts:
        raise DataError(
            "Shares of deaths weigh the ages by their people, and the data hold rates alone. Give "
            "the people at each age as exposure=."
        )
    observed = split.data.exposure.reset_coords(drop=True)
    if isinstance(split.source, Forecast):
        return carried(observed, "year").isel(year=-1, drop=True).fillna(0)
    return observed


def gain_without_cause(
    source: Source,
    age: int | None = None,
    *,
    cause: str | Sequence[str] | None = None,
    reduction: float = 1.0,
    year: Numbers | None = None,
    sex: Sex | None = None,
    closure: ClosureChoice = DEFAULT_CLOSURE,
) -> xr.DataArray:
    """The years that period life expectancy would gain without a cause of death, for every draw.

    The cause's share of the rate is taken away at each age, and the other causes keep their rates.
    That assumes that those who are spared are no frailer than others, so it tends to overstate the
    gain. Above the last age of the source, the cause keeps the share that it has there.

    Parameters
    ----------
    source
        Data, a fit or a forecast that has all the causes of death.
    age
        The age whose life expectancy is meant. By default the youngest.
    cause
        One cause, or a list of causes to remove together. By default each in turn. Removing two
        causes together gains more than the sum of their own gains.
    reduction
        The part of the cause's rate that is removed, from 0 to 1.
    year, sex, closure
        As in `life_table`.

    Returns
    -------
    xarray.DataArray
        Years of life, by any draws and populations, by `cause` unless one is given, and by `year`.

    See Also
    --------
    decompose_life_expectancy : Which ages and causes a change in life expectancy comes from.
    summarise : A centre and an interval in place of the draws.

    Examples
    --------
    >>> import bayesmort as bm
    >>> men = bm.load_denmark("male")
    >>> heart, other = (men.with_deaths(share * men.deaths) for share in (0.3, 0.7))
    >>> data = bm.combine({"heart": heart, "other": other}, causes="cause")
    >>> round(bm.gain_without_cause(data, cause="heart", year=2012).item())
    4
    """
    check_between("reduction", reduction, 0, 1)
    split = CauseRates.of(source)
    removals = _removals(split.causes, cause)
    lives = Lives(split.total, by_cohort=False, closure=closure, after_horizon="refuse")
    first = lives.check_ages(None if age is None else check_integer("age", age, minimum=0))
    years = lives.surface.own_years if year is None else whole_numbers("year", year)
    gains = [
        _gains_in_a_year(lives, split, first, each, removals, reduction, sex)
        for each in np.atleast_1d(years)
    ]
    names = np.array(list(removals))
    labelled = lives.surface.label(
        np.stack(gains, axis=1), cause=names if cause is None else names[0], year=years
    )
    return lives.stating_assumptions(labelled.assign_coords(age=first).rename("gain"))


def _removals(causes: list[str], cause: Any) -> dict[str, list[str]]:
    """The causes that are removed together, under the name of each result."""
    if cause is None:
        return {name: [name] for name in causes}
    chosen = list(dict.fromkeys(as_labels("cause", np.atleast_1d(cause).tolist(), causes)))
    check_labels("cause", chosen, causes)
    if not 0 < len(chosen) < len(causes):
        raise ArgumentError(f"cause must name some of the causes, but not all; got {cause!r}.")
    return {" + ".join(chosen): chosen}


def _gains_in_a_year(
    lives: Lives,
    split: CauseRates,
    first: np.ndarray,
    year: int,
    removals: dict[str, list[str]],
    reduction: float,
    sex: Sex | None,
) -> np.ndarray:
    """The gains (removal, ...) over the source's draws and populations."""
    steps = steps_for(lives.surface, sex)

    def gains(rates: np.ndarray, ages: np.ndarray) -> np.ndarray:
        def expectancy(kept: np.ndarray | float) -> np.ndarray:
            with np.errstate(divide="ignore"):
                return table_columns.expectancies(*steps(rates * kept, ages))[0]

        shares = split.shares_by_age(year, ages[:, 0]).broadcast_like(lives.surface.outer)
        shares = shares.transpose("age", "cause", *lives.surface.outer.dims)
        removed = (shares.sel(cause=names).sum("cause").to_numpy() for names in removals.values())
        without = [expectancy(np.maximum(1 - reduction * share[:, None], 0)) for share in removed]
        return np.stack(without, axis=1) - expectancy(1.0)[:, None]

    return lives.follow(first, np.array([year]), lives.steps_to_open(first), gains)[0]
