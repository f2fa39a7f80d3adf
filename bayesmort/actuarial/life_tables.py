"""Period and cohort life tables, and life expectancy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.actuarial.lives import Lives
from bayesmort.actuarial.surface import Source, whole_numbers
from bayesmort.data.limits import MAX_FORECAST_VALUES
from bayesmort.errors import (
    ArgumentError,
    LimitError,
    check_choice,
    check_positive,
)
from bayesmort.models.laws import Law

Numbers = int | Sequence[int] | np.ndarray

_COLUMNS = {
    "death_rates": "mx",
    "death_probabilities": "qx",
    "years_before_death": "ax",
    "survivors": "lx",
    "deaths": "dx",
    "person_years": "Lx",
    "person_years_left": "Tx",
    "life_expectancy": "ex",
}

# Andreev and Kingkade's a0 in the HMD's protocol, version 6: two knots in m0, and the intercept
# and slope of the three lines that they separate.
_INFANT_RULES = {
    "female": ((0.01724, 0.06891), (0.14903, 0.04667, 0.31411), (-2.05527, 3.88089, 0.0)),
    "male": ((0.02300, 0.08307), (0.14929, 0.02832, 0.29915), (-1.99545, 3.26021, 0.0)),
}


def life_table(
    source: Source,
    *,
    year: Numbers | None = None,
    cohort: Numbers | None = None,
    age: int | None = None,
    radix: float = 100_000,
    sex: str | None = None,
    closure: str | Law | None = "kannisto",
    after_horizon: str = "refuse",
) -> xr.Dataset:
    """A period or cohort life table for every draw, in the source's age groups.

    The force of mortality is constant within each year of age: q = 1 - exp(-m) and L = d / m. As in
    the protocol of the Human Mortality Database, infants have q = m / (1 + (1 - a) m) with Andreev
    and Kingkade's a, and the open group has q = 1 and L = l / m.

    Parameters
    ----------
    source
        Data, a fit, a forecast, or a `DataArray` of central rates by age and year.
    year
        The calendar year of a period table: one, a list, or `(first, last)`. By default, all.
    cohort
        The year of birth, year minus age, of a cohort table. Before a forecast's first year the
        cohort meets the fit's central rates.
    age
        The first age: by default the youngest at which the source has the period or the cohort.
    radix
        The survivors at the first age.
    sex
        "female" or "male", for the infant rule alone. None takes the mean of the two rules.
    closure
        The law that carries rates without an open group to age 120, as in `close_old_ages`. None
        refuses instead.
    after_horizon
        Whether years after the source's last are refused ("refuse") or keep its rates ("hold").

    Returns
    -------
    The variables death_rates (mx), death_probabilities (qx), years_before_death (ax), survivors
    (lx), deaths (dx), person_years (Lx), person_years_left (Tx) and life_expectancy (ex). The
    attribute `assumptions` states any closure.
    """
    check_positive("radix", radix)
    lives, dim, labels = _choose(source, year, cohort, sex, closure, after_horizon)
    surface = lives.surface
    if age is None and dim == "cohort":
        age = int(np.clip(surface.years[0] - labels.min(), lives.first_age, lives.open_age))
    first = lives.check_ages(age)
    if first.ndim:
        raise ArgumentError(f"age is the table's first age and must be one number; got {age!r}.")
    width = 1 if surface.is_open else int(surface.age_widths[-1])
    edges = np.r_[surface.ages, surface.end_age : lives.open_age : width, lives.open_age]
    edges = np.unique(np.maximum(edges, first))
    size = len(_COLUMNS) * len(edges) * labels.size * surface.outer.size
    if size > MAX_FORECAST_VALUES:
        raise LimitError(
            f"These tables would hold {size:,} values, past the limit of {MAX_FORECAST_VALUES:,}. "
            f"Choose fewer with {dim}=, or use bm.life_expectancy."
        )

    def tabulate(rates: np.ndarray, ages: np.ndarray) -> np.ndarray:
        surviving, lived = _single_years(rates, _infants(lives, ages), sex)
        return np.moveaxis(_tabulate(surviving, lived, edges - first, radix), 2, 0)

    years = labels + first if dim == "cohort" else labels
    values = lives.follow(first, years, lives.steps_to_open(first), tabulate)
    table = xr.Dataset(
        {
            name: surface.label(column, age=edges, **{dim: labels}).assign_attrs(symbol=symbol)
            for (name, symbol), column in zip(
                _COLUMNS.items(), np.moveaxis(values, 0, 2), strict=True
            )
        }
    )
    widths = ("age", np.diff(edges, append=np.inf))
    return lives.stating_assumptions(table.assign_coords(age_width=widths))


def life_expectancy(
    source: Source,
    age: Numbers | None = None,
    *,
    year: Numbers | None = None,
    cohort: Numbers | None = None,
    sex: str | None = None,
    closure: str | Law | None = "kannisto",
    after_horizon: str = "refuse",
) -> xr.DataArray:
    """The complete expectation of life, e = T / l, in years, for every draw.

    Parameters
    ----------
    age
        The exact age: one, a list, or `(first, last)`. By default the source's youngest.
    year
        Calendar years, for period life expectancy. By default, all.
    cohort
        Years of birth, for cohort life expectancy, which counts on future changes in mortality.
    source, sex, closure, after_horizon
        As in `life_table`.
    """
    lives, dim, labels = _choose(source, year, cohort, sex, closure, after_horizon)
    ages = lives.check_ages(age)
    starts = ages.reshape(-1, 1)

    def expect(rates: np.ndarray, reached: np.ndarray) -> np.ndarray:
        return _expectancies(*_single_years(rates, _infants(lives, reached), sex))[0].copy()

    years = labels + starts if dim == "cohort" else labels
    values = lives.follow(starts, years, lives.steps_to_open(ages), expect)
    expectancy = lives.surface.label(values, age=ages, **{dim: labels})
    return lives.stating_assumptions(expectancy.rename("life_expectancy"))


def _choose(
    source: Source,
    year: Numbers | None,
    cohort: Numbers | None,
    sex: str | None,
    closure: str | Law | None,
    after_horizon: str,
) -> tuple[Lives, str, np.ndarray]:
    """The lives to follow, and the dimension and labels of the periods or cohorts."""
    check_choice("sex", sex, (*_INFANT_RULES, None))
    if year is not None and cohort is not None:
        raise ArgumentError("Give year for a period table or cohort for a cohort table, not both.")
    lives = Lives(
        source, by_cohort=cohort is not None, closure=closure, after_horizon=after_horizon
    )
    if cohort is not None:
        return lives, "cohort", whole_numbers("cohort", cohort)
    return lives, "year", lives.surface.own_years if year is None else whole_numbers("year", year)


def _infants(lives: Lives, ages: np.ndarray) -> np.ndarray:
    # The rule is for a measured infant rate, not for one split from a wider group.
    return (ages == 0) & (lives.surface.age_widths[0] == 1)


def _single_years(
    rates: np.ndarray, infants: np.ndarray, sex: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """For one alive at the start of each step: the chance of surviving it, and the time lived."""
    surviving, lived = np.exp(-rates), special.exprel(-rates)
    if infants.any():
        rate = rates[infants]
        share = np.mean(
            [_infant_share(rate, each) for each in ([sex] if sex else _INFANT_RULES)], 0
        )
        dying = np.minimum(rate / (1 + (1 - share) * rate), 1.0)
        surviving[infants], lived[infants] = 1 - dying, 1 - (1 - share) * dying
    surviving[-1], lived[-1] = 0.0, 1 / rates[-1]
    return surviving, lived


def _infant_share(rate: np.ndarray, sex: str) -> np.ndarray:
    knots, intercepts, slopes = _INFANT_RULES[sex]
    line = np.searchsorted(knots, rate, side="right")
    return np.take(intercepts, line) + np.take(slopes, line) * rate


def _expectancies(surviving: np.ndarray, lived: np.ndarray) -> np.ndarray:
    # Working down from the oldest age, a gap in the rates spoils only the ages below it.
    left = lived.copy()
    for step in range(len(left) - 2, -1, -1):
        left[step] += surviving[step] * left[step + 1]
    return left


def _tabulate(
    surviving: np.ndarray, lived: np.ndarray, starts: np.ndarray, radix: float
) -> np.ndarray:
    """The columns (column, group, life, ...) of the groups that begin at the steps `starts`."""
    groups = list(zip(np.split(surviving, starts[1:]), np.split(lived, starts[1:]), strict=True))
    passing = np.stack([chances.prod(axis=0) for chances, _ in groups])
    within = np.stack([_expectancies(*group)[0] for group in groups])
    widths = np.diff(starts, append=len(lived)).reshape(-1, *[1] * (lived.ndim - 1))
    dying, expectancy = 1 - passing, _expectancies(passing, within)
    survivors = radix * np.cumprod(np.concatenate([np.ones_like(passing[:1]), passing[:-1]]), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = dying / within
        before_death = np.where(dying == 0, widths / 2, (within - widths * passing) / dying)
    counts = [survivors * share for share in (dying, within, expectancy)]
    return np.stack([rates, dying, before_death, survivors, *counts, expectancy])
