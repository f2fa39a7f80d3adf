"""Period and cohort life tables, life expectancy and lifespan disparity."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import xarray as xr

from bayesmort.actuarial import table_columns
from bayesmort.actuarial.blocks import by_population_blocks
from bayesmort.actuarial.closure import DEFAULT_CLOSURE, ClosureChoice
from bayesmort.actuarial.lives import Lives
from bayesmort.actuarial.source import Numbers, Source, SourceRates, whole_numbers
from bayesmort.data.limits import MAX_FORECAST_VALUES
from bayesmort.data.probabilities import INFANT_RULES
from bayesmort.errors import (
    ArgumentError,
    DataWarning,
    LimitError,
    check_choice,
    check_positive,
    warn,
)

Sex = Literal["female", "male"]
AfterHorizon = Literal["refuse", "hold"]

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


@by_population_blocks
def life_table(
    source: Source,
    *,
    year: Numbers | None = None,
    cohort: Numbers | None = None,
    age: int | None = None,
    radix: float = 100_000,
    sex: Sex | None = None,
    duration: int | None = None,
    closure: ClosureChoice = DEFAULT_CLOSURE,
    after_horizon: AfterHorizon = "refuse",
) -> xr.Dataset:
    """A period or cohort life table for every draw, in the source's age groups.

    The force of mortality is constant within each year of age: q = 1 - exp(-m) and L = d / m. As in
    the protocol of the Human Mortality Database, infants have q = m / (1 + (1 - a) m) with Andreev
    and Kingkade's a, and the open group has q = 1 and L = l / m. The crude rate of an open group
    below 95 understates its m, which the default closure corrects.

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
        "female" or "male", for the infant rule alone. By default each population has the rule of
        the sex that its data state, and otherwise the mean of the two rules.
    duration
        For a select table, the whole years since entry at the first age: by default 0.
    closure
        What carries the rates to age 120: "typical" or a law such as "kannisto", as in
        `close_old_ages`. None refuses instead. Only "typical" splits an open group.
    after_horizon
        Whether years after the source's last are refused ("refuse") or keep its rates ("hold").

    Returns
    -------
    xarray.Dataset
        The variables death_rates (mx), death_probabilities (qx), years_before_death (ax),
        survivors (lx), deaths (dx), person_years (Lx), person_years_left (Tx) and life_expectancy
        (ex). The attribute `assumptions` states any closure.

    See Also
    --------
    life_expectancy : The last column alone, for many years and draws.
    summarise : A centre and an interval in place of the draws.

    Examples
    --------
    >>> import bayesmort as bm
    >>> table = bm.life_table(bm.load_denmark("male"), year=2012)
    >>> round(table["survivors"].sel(age=65).item(), -3)
    85000.0
    """
    check_positive("radix", radix)
    lives, dim, labels = _choose(source, year, cohort, duration, closure, after_horizon)
    rates, steps = lives.surface, steps_for(lives.surface, sex)
    open_age = lives.curves.last_dated_age
    if age is None and dim == "cohort":
        age = int(np.clip(rates.years[0] - labels.min(), lives.first_age, open_age))
    first = lives.check_ages(age)
    if first.ndim:
        raise ArgumentError(f"age is the table's first age and must be one number; got {age!r}.")
    edges = group_starts(lives, int(first))
    size = len(_COLUMNS) * len(edges) * labels.size * rates.outer.size
    if size > MAX_FORECAST_VALUES:
        raise LimitError(
            f"These tables would hold {size:,} values, past the limit of {MAX_FORECAST_VALUES:,}. "
            f"Choose fewer with {dim}=, or use bm.life_expectancy."
        )

    def tabulate(met: np.ndarray, ages: np.ndarray) -> np.ndarray:
        return np.moveaxis(table_columns.tabulate(*steps(met, ages), edges - first, radix), 2, 0)

    years = labels + first if dim == "cohort" else labels
    values = lives.follow(first, years, lives.steps_to_open(first), tabulate)
    table = xr.Dataset(
        {
            name: rates.label(column, age=edges, **{dim: labels}).assign_attrs(symbol=symbol)
            for (name, symbol), column in zip(
                _COLUMNS.items(), np.moveaxis(values, 0, 2), strict=True
            )
        }
    )
    widths = ("age", np.diff(edges, append=np.inf))
    return lives.stating_assumptions(table.assign_coords(age_width=widths))


@by_population_blocks
def life_expectancy(
    source: Source,
    age: float | Sequence[float] | np.ndarray | None = None,
    *,
    year: Numbers | None = None,
    cohort: Numbers | None = None,
    sex: Sex | None = None,
    duration: int | None = None,
    closure: ClosureChoice = DEFAULT_CLOSURE,
    after_horizon: AfterHorizon = "refuse",
) -> xr.DataArray:
    """The complete expectation of life, e = T / l, in years, for every draw.

    Parameters
    ----------
    source
        Data, a fit, a forecast, or a `DataArray` of central rates by age and year.
    age
        The exact age, such as 65 or 65.5: one, a list, or a range of whole ages `(first, last)`.
        By default the source's youngest.
    year
        Calendar years, for period life expectancy. By default, all.
    cohort
        Years of birth, for cohort life expectancy, which counts on future changes in mortality.
    sex, duration, closure, after_horizon
        As in `life_table`.

    Returns
    -------
    xarray.DataArray
        Years of life left, by the source's draws and populations, `age`, and `year` or `cohort`.

    See Also
    --------
    decompose_life_expectancy : Which ages a change or a gap comes from.
    lifespan_disparity : How unequal the lengths of life are.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark(["female", "male"])
    >>> bm.life_expectancy(data, age=0, year=2012).round(1).values
    array([82. , 78.1])
    """
    lives, dim, labels = _choose(source, year, cohort, duration, closure, after_horizon)
    ages = lives.check_exact_ages("age", age)

    def first_step(surviving: np.ndarray, lived: np.ndarray) -> np.ndarray:
        left = table_columns.expectancies(surviving, lived)
        return np.stack([surviving[0], left[0], left[min(1, len(left) - 1)]], axis=1)

    whole = np.floor(ages).astype(int)
    columns = _by_age(first_step, lives, dim, labels, whole, sex)
    surviving, left, left_next = np.moveaxis(columns, 1, 0)
    if (ages % 1).any():
        exact = np.repeat(ages, labels.size).reshape(-1, *[1] * (left.ndim - 1))
        rest = 1 - exact % 1
        within = table_columns.expectancy_within_a_year(surviving, left_next, rest)
        in_open_group = left * rest if lives.surface.ends_in_certain_death else left
        left = np.where(exact >= lives.open_age, in_open_group, np.where(rest < 1, within, left))
    expectancy = lives.surface.label(left.copy(), age=ages, **{dim: labels})
    return lives.stating_assumptions(expectancy.rename("life_expectancy"))


@by_population_blocks
def lifespan_disparity(
    source: Source,
    age: Numbers | None = None,
    *,
    year: Numbers | None = None,
    cohort: Numbers | None = None,
    sex: Sex | None = None,
    duration: int | None = None,
    closure: ClosureChoice = DEFAULT_CLOSURE,
    after_horizon: AfterHorizon = "refuse",
) -> xr.DataArray:
    """The life expectancy that a death cuts short on average, e-dagger, for every draw.

    From age a it is the integral of d(x) e(x) / l(a) over the older ages, which equals minus that
    of p log p, with p = l(x) / l(a). It is 0 if all die at one age. Divided by life expectancy it
    is Keyfitz's entropy of the life table.

    Parameters
    ----------
    source
        Data, a fit, a forecast, or a `DataArray` of central rates by age and year.
    age, year, cohort, sex, duration, closure, after_horizon
        As in `life_expectancy`, at whole ages.

    Returns
    -------
    xarray.DataArray
        Years, with the dimensions of `life_expectancy`.

    See Also
    --------
    life_expectancy : The mean length of life.

    References
    ----------
    Vaupel, J. W. and Canudas-Romo, V. (2003). Decomposing change in life expectancy: a bouquet of
    formulas in honor of Nathan Keyfitz's 90th birthday. Demography 40, 201-216.

    Examples
    --------
    >>> import bayesmort as bm
    >>> bm.lifespan_disparity(bm.load_denmark("male"), year=[1974, 2012]).round(1).values
    array([12.2, 10.3])
    """
    lives, dim, labels = _choose(source, year, cohort, duration, closure, after_horizon)
    ages = lives.check_ages(age)
    lost = _by_age(table_columns.years_lost, lives, dim, labels, ages, sex)
    disparity = lives.surface.label(lost, age=ages, **{dim: labels})
    return lives.stating_assumptions(disparity.rename("lifespan_disparity"))


def group_starts(lives: Lives, first: int) -> np.ndarray:
    """The ages at which a table's groups start: the source's, continued to its open group."""
    rates, open_age = lives.surface, lives.curves.last_dated_age
    width = 1 if rates.is_open else int(rates.age_widths[-1])
    starts = np.r_[rates.ages, rates.end_age : open_age : width, open_age]
    return np.unique(np.maximum(starts, first))


def steps_for(
    source: SourceRates, sex: Sex | None
) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """`single_years` as a function of rates and ages, with each population's infant rule."""
    check_choice("sex", sex, (*INFANT_RULES, None))
    if sex and set(source.sexes) == set(INFANT_RULES) - {sex}:
        warn(
            f'The rates are of the sex {source.sexes[0]}. sex="{sex}" changes the rule for infants '
            "alone: for the other sex's table, pass its rates.",
            DataWarning,
        )
    female = source.female_weight(sex)

    def steps(rates: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return table_columns.single_years(rates, source.are_infants(ages), female)

    return steps


def _by_age(
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray],
    lives: Lives,
    dim: str,
    labels: np.ndarray,
    ages: np.ndarray,
    sex: Sex | None,
) -> np.ndarray:
    """A measure (age and label, ...) of the table that starts at each whole age."""
    steps, starts = steps_for(lives.surface, sex), ages.reshape(-1, 1)
    years = labels + starts if dim == "cohort" else labels
    return lives.follow(
        starts, years, lives.steps_to_open(ages), lambda *met: measure(*steps(*met))
    )


def _choose(
    source: Source,
    year: Numbers | None,
    cohort: Numbers | None,
    duration: int | None,
    closure: ClosureChoice,
    after_horizon: AfterHorizon,
) -> tuple[Lives, str, np.ndarray]:
    """The lives to follow, and the dimension and labels of the periods or cohorts."""
    if year is not None and cohort is not None:
        raise ArgumentError("Give year for a period table or cohort for a cohort table, not both.")
    lives = Lives(
        source,
        by_cohort=cohort is not None,
        closure=closure,
        after_horizon=after_horizon,
        duration=duration,
    )
    if cohort is not None:
        return lives, "cohort", whole_numbers("cohort", cohort)
    return lives, "year", lives.surface.own_years if year is None else whole_numbers("year", year)
