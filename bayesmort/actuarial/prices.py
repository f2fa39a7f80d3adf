"""Expected present values of life contracts.

The notation is that of Bozikas and Pitselis (2018), equations 12 to 14: v(t) discounts t years, and
p(t) is the chance of surviving them, with a constant force of mortality m within each year.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.closure import DEFAULT_CLOSURE, ClosureChoice
from bayesmort.actuarial.interest import Interest, YieldCurve, warn_of_percent
from bayesmort.actuarial.lives import AfterHorizon, Basis, Lives, in_batches, shared_paths
from bayesmort.actuarial.payments import Contract, Schedule, Timing, check_years, warn_of_months
from bayesmort.actuarial.source import Numbers, Source
from bayesmort.actuarial.survival import Survival
from bayesmort.data.alignment import as_series, is_labelled
from bayesmort.errors import ArgumentError, check_between, check_choice, refusals_from

Ages = float | Sequence[float] | np.ndarray


def annuity(
    source: Source,
    age: Ages,
    *,
    interest: Interest,
    year: Numbers | None = None,
    term: float | None = None,
    deferral: float = 0,
    timing: Timing = "due",
    frequency: int = 1,
    escalation: float = 0.0,
    guarantee: float = 0,
    spouse_age: Ages | None = None,
    spouse_source: Source | None = None,
    spouse_share: float = 1.0,
    status: Literal["last_survivor", "joint"] = "last_survivor",
    duration: float | None = None,
    basis: Basis = "cohort",
    closure: ClosureChoice = DEFAULT_CLOSURE,
    after_horizon: AfterHorizon = "refuse",
) -> xr.DataArray:
    """The value of 1 a year while alive, for every draw: the sum of v(t) p(t) over the payments.

    On two independent lives x and y it is a(x) + spouse_share (a(y) - a(xy)), where the joint-life
    annuity a(xy) is paid while both are alive.

    Parameters
    ----------
    source
        Data, a fit, a forecast, or a `DataArray` of central rates by age and year.
    age
        The exact age at the start of `year`, such as 65 or 65.25: one, a list, or a range of whole
        ages `(first, last)`.
    interest
        An annual effective rate such as 0.04, a list of spot rates for 1, 2, ... years, or a dict,
        `Series` or `DataArray` of them by maturity. A curve is linear between its maturities and
        flat outside.
    year
        The year of valuation, or several. By default a forecast's first, a standard table's own,
        or else the source's last.
    term
        The most years of payment; None is for life.
    deferral
        Years before the first year of payment, such as 10 or 2.5.
    timing
        "due" pays at the start of each period, and "immediate" at the end.
    frequency
        The instalments in a year: 12 pays 1/12 each month.
    escalation
        The rise of the payments on each anniversary of their start, such as 0.02.
    guarantee
        The first years of payment, which a life that is alive at their start gets in any case.
    spouse_age
        The exact age of a second life: one, or one for each `age`.
    spouse_source
        The second life's rates, with as many paths as `source` or none. By default `source`.
    spouse_share
        The share that the second life keeps after the first has died.
    status
        "last_survivor" pays while either of two lives is alive, and "joint" while both are.
    duration
        For a select table, the years since the life entered: by default 0. A second life on a
        select table has ultimate rates.
    basis
        "cohort" follows the life through the calendar years; "period" keeps the rates of `year`.
    closure, after_horizon
        What happens past the source's last age and year, as in `life_table`.

    Returns
    -------
    xarray.DataArray
        The values, by the source's chain, draw and population and by any list of ages or years.
        The attribute `assumptions` states each rule that was needed.

    See Also
    --------
    value_members : A list of such pensions, with cash flows.
    value_at_risk : A high quantile of the values.
    insurance, pure_endowment : The other contracts.

    Examples
    --------
    >>> import bayesmort as bm
    >>> men, women = bm.load_denmark("male"), bm.load_denmark("female")
    >>> terms = {"interest": 0.03, "basis": "period", "frequency": 12}
    >>> round(float(bm.annuity(men, 65, **terms)), 1)
    13.0
    >>> widow = {"spouse_age": 62.5, "spouse_source": women, "spouse_share": 0.5}
    >>> round(float(bm.annuity(men, 65, **terms, **widow)), 1)
    15.2
    """
    curve = YieldCurve.from_interest(interest)
    contract = Contract(Schedule(frequency, timing, escalation), curve, deferral, term, guarantee)
    warn_of_months(guarantee)
    warn_of_percent("escalation", escalation)
    check_choice("status", status, ("last_survivor", "joint"))
    share = check_between("spouse_share", spouse_share, 0, 1)
    if spouse_age is None and (spouse_source is not None or share < 1 or status == "joint"):
        raise ArgumentError("An annuity on two lives needs spouse_age. Give it too.")
    if status == "joint" and share < 1:
        raise ArgumentError("A joint annuity ends at the first death. Leave spouse_share out.")
    lives = Lives.on_basis(source, basis, closure, after_horizon, duration)
    ages = lives.check_exact_ages("age", age)
    notes = curve.assumptions(contract.last_payment)
    if spouse_age is None:
        steps = contract.years_needed(lives.years_to_settle(ages))
        prices = _priced([(lives, ages)], year, steps, contract.on_one_life)
        return lives.stating_assumptions(prices.rename("annuity"), *notes)

    spouses = lives
    if spouse_source is not None:
        with refusals_from("spouse_source"):
            spouses = Lives.on_basis(spouse_source, basis, closure, after_horizon)
    spouse_ages = spouses.check_exact_ages("spouse_age", _beside(age, spouse_age))
    if spouse_ages.ndim and spouse_ages.shape != ages.shape:
        raise ArgumentError(
            f"spouse_age must be one number, or one for each age; got {spouse_ages.size} for "
            f"{ages.size}. Repeat the age for each spouse."
        )

    def on_two_lives(first: Survival, second: Survival) -> np.ndarray:
        if status == "joint":
            return contract.on_joint_lives(first, second)
        return contract.on_one_life(first) + share * contract.after_first_life(first, second)

    steps = contract.years_needed(
        max(lives.years_to_settle(ages), spouses.years_to_settle(spouse_ages))
    )
    prices = _priced([(lives, ages), (spouses, spouse_ages)], year, steps, on_two_lives)
    spouse_assumptions = [
        f"For the spouse: {text}" for text in spouses.assumptions if text not in lives.assumptions
    ]
    alike = ", on the same rates" * (spouses is lives)
    return lives.stating_assumptions(
        prices.rename("annuity"),
        *spouse_assumptions,
        f"The two lives are independent{alike}.",
        *notes,
    )


def insurance(
    source: Source,
    age: Ages,
    *,
    interest: Interest,
    year: Numbers | None = None,
    term: float | None = None,
    deferral: float = 0,
    frequency: int = 1,
    duration: float | None = None,
    basis: Basis = "cohort",
    closure: ClosureChoice = DEFAULT_CLOSURE,
    after_horizon: AfterHorizon = "refuse",
) -> xr.DataArray:
    """The value of 1 at the end of the year of death: the sum of v(k) (p(k - 1) - p(k)).

    Parameters
    ----------
    source, age, interest, year, duration, basis, closure, after_horizon
        As in `annuity`.
    term
        Years of cover; None is whole-life insurance.
    deferral
        Years before the cover starts, such as 10 or 2.5.
    frequency
        The periods in a year: 12 pays at the end of the month of death, and 365 all but at once.

    Returns
    -------
    xarray.DataArray
        The values for every draw, as from `annuity`.

    See Also
    --------
    pure_endowment : With it, an endowment insurance.

    Examples
    --------
    >>> import bayesmort as bm
    >>> men = bm.load_denmark("male")
    >>> round(float(bm.insurance(men, 50, interest=0.03, term=10, basis="period")), 2)
    0.05
    """
    curve = YieldCurve.from_interest(interest)
    contract = Contract(Schedule(frequency, "immediate", 0.0), curve, deferral, term)
    lives = Lives.on_basis(source, basis, closure, after_horizon, duration)
    ages = lives.check_exact_ages("age", age)
    steps = contract.years_needed(lives.years_to_settle(ages))
    prices = _priced([(lives, ages)], year, steps, contract.on_death).rename("insurance")
    return lives.stating_assumptions(prices, *curve.assumptions(contract.last_payment))


def pure_endowment(
    source: Source,
    age: Ages,
    *,
    interest: Interest,
    term: float,
    year: Numbers | None = None,
    duration: float | None = None,
    basis: Basis = "cohort",
    closure: ClosureChoice = DEFAULT_CLOSURE,
    after_horizon: AfterHorizon = "refuse",
) -> xr.DataArray:
    """The value of 1 after `term` years if alive: v(term) p(term).

    Parameters
    ----------
    source, age, interest, year, duration, basis, closure, after_horizon
        As in `annuity`.
    term
        Years until the payment.

    Returns
    -------
    xarray.DataArray
        The values for every draw, as from `annuity`.

    See Also
    --------
    insurance : With it, an endowment insurance.

    Examples
    --------
    >>> import bayesmort as bm
    >>> men = bm.load_denmark("male")
    >>> round(float(bm.pure_endowment(men, 50, interest=0.03, term=10, basis="period")), 1)
    0.7
    """
    if not check_years("term", term):
        raise ArgumentError("term must be above 0: it is the years until the payment.")
    prices = annuity(
        source,
        age,
        interest=interest,
        year=year,
        term=1,
        deferral=term,
        duration=duration,
        basis=basis,
        closure=closure,
        after_horizon=after_horizon,
    )
    return prices.rename("pure_endowment")


def _beside(ages: Any, spouse_ages: Any) -> Any:
    """The spouses' ages in the order of the first lives, where both say whose they are."""
    if not all(
        isinstance(each, pd.Series | xr.DataArray) and each.ndim == 1
        for each in (ages, spouse_ages)
    ):
        return spouse_ages
    first, second = (as_series("age", each, "life") for each in (ages, spouse_ages))
    if first is None or second is None or first.index.equals(second.index):
        return spouse_ages
    if second.index.is_unique and set(first.index) == set(second.index):
        return second.reindex(first.index)
    if is_labelled(first.index) and is_labelled(second.index):
        raise ArgumentError(
            "age and spouse_age have different labels, so the couples are in doubt. Give both the "
            "same index, or pass arrays."
        )
    return spouse_ages


def _priced(
    insured: list[tuple[Lives, np.ndarray]],
    year: Numbers | None,
    steps: int,
    present_value: Callable[..., np.ndarray],
) -> xr.DataArray:
    """Apply `present_value` to the survival of one life or two, and label it."""
    paths, (first, labels) = shared_paths(*(lives for lives, _ in insured)), insured[0]
    valued = first.valuation_years(year)
    shape = (labels.size, valued.size)
    years = np.broadcast_to(valued, shape).ravel()
    insured = [
        (lives, np.broadcast_to(ages.reshape(-1, 1), shape).ravel()) for lives, ages in insured
    ]
    # The youngest come first, so that a short forecast is refused with the horizon that suffices.
    for lives, ages in sorted(insured, key=lambda pair: pair[1].min()):
        lives.route(ages.astype(int), years, steps)

    def survival(position: int, batch: np.ndarray) -> Survival:
        lives, ages = insured[position]
        # A second life has not been selected.
        durations = np.full(len(batch), np.inf) if position else None
        table, blend = lives.force_table(ages[batch], years[batch], steps, durations)
        return table.survival(blend)

    def batch_value(batch: np.ndarray) -> np.ndarray:
        values = present_value(*(survival(position, batch) for position in range(len(insured))))
        return np.broadcast_to(values, (len(batch), paths.outer.size))

    values = in_batches(batch_value, years, steps * paths.outer.size * len(insured))
    for lives, _ in insured:
        lives.warn()
    return paths.label(values, age=labels, year=valued)
