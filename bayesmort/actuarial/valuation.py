"""The liability of a pension scheme, from its list of members."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.display import as_html, as_text
from bayesmort.actuarial.closure import DEFAULT_CLOSURE, ClosureChoice
from bayesmort.actuarial.interest import Interest, YieldCurve
from bayesmort.actuarial.lives import AfterHorizon, Basis, Lives, shared_paths
from bayesmort.actuarial.members import UNKNOWN_SEX, MemberList, Members, refuse_rows
from bayesmort.actuarial.payments import Schedule, Timing, cumulative_hazard
from bayesmort.actuarial.run_off import Positions, RunOff
from bayesmort.actuarial.source import Source
from bayesmort.data import MortalityData
from bayesmort.data.limits import check_forecast_size
from bayesmort.data.names import sex_of
from bayesmort.data.pooling import sexes_of
from bayesmort.errors import ArgumentError, check_between, check_fraction, check_integer
from bayesmort.inference.options import Seed, fixed_seed
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast

_SEXES = ("female", "male")
_PATHS_WITHOUT_DRAWS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Valuation:
    """The result of `value_members`.

    Attributes
    ----------
    expected_liability
        The present value (chain, draw) of the expected payments on each path of mortality. Its
        mean is the best estimate, and its spread is trend risk.
    cash_flows
        The expected payments (chain, draw, year), not discounted. A payment in arrears counts in
        the year that it ends.
    assumptions
        The rules that the valuation needed, such as the closure of old ages.

    See Also
    --------
    value_members : Makes one.
    value_at_risk : Takes either liability.

    Examples
    --------
    >>> import bayesmort as bm
    >>> members = {"age": [70, 80], "amount": [9000, 4000]}
    >>> data = bm.load_denmark("male")
    >>> valuation = bm.value_members(data, members, interest=0.03, basis="period", seed=1)
    >>> float(valuation.cash_flows.sel(year=2012))
    13000.0
    """

    expected_liability: xr.DataArray
    cash_flows: xr.DataArray
    assumptions: str
    _run_off: RunOff
    _n_simulated: int
    _seed: int

    @cached_property
    def liability(self) -> xr.DataArray:
        """The present value (chain, draw) with a simulated date of death for every life.

        It holds both trend risk and the luck of single lives, and is simulated on first use.
        """
        expected, rng = self.expected_liability, np.random.default_rng(self._seed)
        values = self._run_off.simulated(self.cash_flows.sizes["year"], self._n_simulated, rng)
        if expected.size == 1:
            expected = expected.squeeze(drop=True).expand_dims(chain=[0], draw=range(len(values)))
        values = np.where(expected.isnull(), np.nan, values.reshape(expected.shape))
        return expected.copy(data=values).rename("liability")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The liability's distribution, split by the law of total variance.

        Parameters
        ----------
        level
            Of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            The columns mean, sd, share_of_variance, lower and upper. The row "trend" describes
            `expected_liability`, "luck" what the dates of single deaths add to it, and "total"
            their sum, `liability`.

        See Also
        --------
        value_at_risk : The far tail, with its Monte Carlo error.

        Examples
        --------
        >>> import bayesmort as bm
        >>> members = {"age": [70, 80], "amount": [9000, 4000]}
        >>> data = bm.load_denmark("male")
        >>> valuation = bm.value_members(data, members, interest=0.03, basis="period", seed=1)
        >>> valuation.summary()["share_of_variance"].round(2).to_dict()
        {'trend': 0.0, 'luck': 1.0, 'total': 1.0}
        """
        tail = (1 - check_fraction("level", level)) / 2
        total = self.liability.to_numpy().ravel()
        trend = np.broadcast_to(self.expected_liability.to_numpy().ravel(), total.shape)
        parts = np.stack([trend, total - trend, total])
        variances = parts.var(axis=1, ddof=1)
        lower, upper = np.quantile(parts, [tail, 1 - tail], axis=1)
        # The two parts are uncorrelated, though in a sample not exactly.
        shares = np.append(variances[:2] / (variances[:2].sum() or np.nan), 1.0)
        columns = {"mean": parts.mean(axis=1), "sd": np.sqrt(variances)}
        columns |= {"share_of_variance": shares, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(["trend", "luck", "total"], name="risk"))

    def _facts(self) -> dict[str, str]:
        table = self.summary()
        best = table.loc["trend", "mean"]
        digits = 0 if best >= 1000 else 3
        facts = {
            "Members": f"{len(self._run_off.members.rows):,}",
            "Best estimate": f"{best:,.{digits}f}",
        }
        for risk, name in (("trend", "Trend risk"), ("luck", "Single lives"), ("total", "Both")):
            spread = table.loc[risk, "sd"]
            facts[name] = f"sd {spread:,.{digits}f} ({spread / (best or np.nan):.1%})"
        facts["Paths"] = f"{self.liability.size:,}"
        return facts | ({"Assumptions": self.assumptions} if self.assumptions else {})

    @property
    def _title(self) -> str:
        return f"Valuation at the start of {int(self.cash_flows['year'][0])}"

    def __repr__(self) -> str:
        return as_text(self._title, self._facts())

    def _repr_html_(self) -> str:
        return as_html(self._title, self._facts())


def value_members(
    source: Source | Mapping[str, Source],
    members: MemberList,
    *,
    interest: Interest,
    year: int | None = None,
    frequency: int = 1,
    timing: Timing = "due",
    escalation: float = 0.0,
    spouse_share: float | None = None,
    basis: Basis = "cohort",
    closure: ClosureChoice = DEFAULT_CLOSURE,
    after_horizon: AfterHorizon = "refuse",
    n_paths: int | None = None,
    seed: Seed = None,
) -> Valuation:
    """Value a list of pensions: cash flows by year, and the distribution of the liability.

    Each row is worth its amount times `annuity`. Given a path of mortality, lives are independent.

    Parameters
    ----------
    source
        A forecast, or any other source that `annuity` takes. For two sexes, a pool of them or a
        dictionary such as `{"female": women, "male": men}`. A pool's paths keep the dependence
        between the sexes; separate forecasts are paired path by path.
    members
        A `DataFrame`, or what makes one, with a row for each member. `age` is exact, at the start
        of `year`, and `amount` is the pension in its first year. Optional columns are `sex`,
        `deferral` (whole years until payment starts), `spouse_age` (blank for none), `spouse_sex`
        (by default the other) and `spouse_share`. An error names a bad row by its index.
    interest, frequency, timing, escalation, basis, closure, after_horizon
        As in `annuity`, for all members.
    year
        The year at whose start the scheme is valued. By default a forecast's first.
    spouse_share
        The share of the pension that a surviving spouse keeps, for rows without their own.
    n_paths
        For a source without draws, such as a standard table: how often to simulate the lives.
        By default 2,000.
    seed
        Repeats the simulated dates of death.

    Returns
    -------
    Valuation
        The `cash_flows`, the `expected_liability` and the `liability`, each for every path.

    See Also
    --------
    annuity : The value of one pension.
    Relative : Forecasts a scheme's own mortality.
    one_year_value_at_risk : The capital for one year.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark(["female", "male"]).select(ages=(60, 94), years=(1990, 2012))
    >>> forecast = bm.LiLee().fit(data, "ml").forecast(60, n_paths=200, seed=1)
    >>> members = {
    ...     "age": [67.5, 81.2],
    ...     "sex": ["M", "F"],
    ...     "amount": [12_000, 7_500],
    ...     "spouse_age": [64.0, None],
    ... }
    >>> valuation = bm.value_members(
    ...     forecast, members, interest=0.03, frequency=12, spouse_share=0.5, seed=1
    ... )
    >>> round(float(valuation.expected_liability.mean()), -4)
    240000.0
    """
    schedule, curve = Schedule(frequency, timing, escalation), YieldCurve.from_interest(interest)
    if spouse_share is not None:
        check_between("spouse_share", spouse_share, 0, 1)
    listed = Members.from_list(members, spouse_share)
    by_sex = {
        sex: Lives.on_basis(each, basis, closure, after_horizon)
        for sex, each in _sources_by_sex(source, listed).items()
    }
    start, paths = _valuation_year(by_sex, year), shared_paths(*by_sex.values()).outer
    if "population" in paths.dims:
        raise ArgumentError("Each sex needs the rates of one population. Select it from the pool.")
    if n_paths is not None and paths.size > 1:
        raise ArgumentError(
            "n_paths is for a source without draws. This one has its own: use "
            "fit.forecast(..., n_paths=)."
        )
    n_simulated = paths.size
    if n_simulated == 1:
        n_simulated = check_integer(
            "n_paths", _PATHS_WITHOUT_DRAWS if n_paths is None else n_paths, 2
        )
    check_forecast_size({"paths": n_simulated, "years": 100})

    run_off = RunOff(listed, *_locate(listed, by_sex, start, paths.size), schedule, curve)
    flows, expected = run_off.expected()
    years = start + np.arange(len(flows))
    stated = [text for lives in by_sex.values() for text in lives.assumptions]
    stated += curve.assumptions(np.inf)
    if isinstance(source, Mapping) and sum(each.n_paths > 1 for each in by_sex.values()) > 1:
        stated.append(
            "The sexes' paths are paired in order. Separate fits make their trends independent, "
            "which understates trend risk."
        )
    assumptions = " ".join(dict.fromkeys(stated))

    def labelled(values: np.ndarray, name: str, **axes: np.ndarray) -> xr.DataArray:
        values = values.reshape((*paths.shape, *map(len, axes.values())))
        array = xr.DataArray(values, {**paths.coords, **axes}, (*paths.dims, *axes), name)
        return array.assign_attrs(assumptions=assumptions) if assumptions else array

    return Valuation(
        labelled(expected, "expected_liability"),
        labelled(flows.T, "cash_flows", year=years),
        assumptions,
        run_off,
        n_simulated,
        fixed_seed(seed),
    )


def _sources_by_sex(source: Source | Mapping[str, Source], members: Members) -> dict[str, Source]:
    """The source of each sex that the members and their spouses have."""
    offered = _offered(source)
    if UNKNOWN_SEX in offered or (len(offered) == 1 and members.sex[0] == UNKNOWN_SEX):
        # Rates of no stated sex serve any one sex, and a list without sexes takes what is there.
        offered = {members.sex[0]: next(iter(offered.values()))}
    if members.sex[0] == UNKNOWN_SEX and len(offered) > 1:
        raise ArgumentError("source has two sexes, so members needs the column sex.")
    everyone = np.ones(len(members.rows), dtype=bool)
    for who, sexes, counts in (
        ("member", members.sex, everyone),
        ("spouse", members.spouse_sex, members.married),
    ):
        _require_rates(members, who, sexes, counts & ~np.isin(sexes, list(offered)))
    needed = {*members.sex, *members.spouse_sex[members.married]}
    return {sex: each for sex, each in offered.items() if sex in needed}


def _require_rates(members: Members, who: str, sexes: np.ndarray, lacking: np.ndarray) -> None:
    refuse_rows(
        members.rows,
        lacking,
        lambda row: (
            f"the {who} is {sexes[row]}, and source has no rates for that sex. Pass a pool of "
            'both sexes, or {"female": ..., "male": ...}, which may name one source twice'
        ),
    )


def _offered(source: Any) -> dict[str, Source]:
    if isinstance(source, Mapping):
        return _by_sex(list(source), [sex_of(name) for name in source], source.__getitem__)
    if isinstance(source, Fit) and source.data.populations:
        source = source.fitted_rates
    if isinstance(source, xr.DataArray) and "population" in source.dims:
        names = source["population"].to_numpy().tolist()
        sexes = [sex_of(name) for name in names]
        return _by_sex(names, sexes, lambda name: source.sel(population=name, drop=True))
    data = source.data if isinstance(source, Fit | Forecast) else source
    if not isinstance(data, MortalityData):
        return {UNKNOWN_SEX: source}
    if not data.populations:
        return {data.sex if data.sex in _SEXES else UNKNOWN_SEX: source}
    names = list(data.populations)
    sexes = [sex or sex_of(name) for name, sex in zip(names, sexes_of(data), strict=True)]
    return _by_sex(names, sexes, lambda name: source.select(population=name))


def _by_sex(
    names: list[str], sexes: list[str | None], take: Callable[[str], Source]
) -> dict[str, Source]:
    if not names or not set(sexes) <= set(_SEXES) or len(set(sexes)) < len(sexes):
        raise ArgumentError(
            f"source must hold each sex at most once, and nothing else; it has {names}. Pass "
            '{"female": ..., "male": ...}.'
        )
    return {str(sex): take(name) for name, sex in zip(names, sexes, strict=True)}


def _valuation_year(by_sex: Mapping[str, Lives], year: int | None) -> int:
    if year is not None:
        return check_integer("year", year)
    years = sorted({int(lives.valuation_years(None)) for lives in by_sex.values()})
    if len(years) > 1:
        raise ArgumentError(f"The sexes' rates would be valued in {years}. Choose one with year=.")
    return years[0]


def _locate(
    members: Members, by_sex: Mapping[str, Lives], year: int, n_paths: int
) -> tuple[Positions, Positions, np.ndarray]:
    """The members and spouses among the whole ages of each sex, and the hazards of those ages."""
    count = len(members.rows)
    ages, sexes = np.r_[members.age, members.spouse_age], np.r_[members.sex, members.spouse_sex]
    counted = np.r_[np.ones(count, dtype=bool), members.married]
    below = np.zeros(2 * count, dtype=int)
    whole_ages: dict[str, np.ndarray] = {}
    for sex, lives in by_sex.items():
        own = counted & (sexes == sex)
        outside = own & ((ages < lives.first_age) | (ages > lives.oldest_age))
        for name, half in (("age", slice(count)), ("spouse_age", slice(count, None))):
            _require_ages(members, name, ages[half], outside[half], lives)
        whole = np.unique(np.r_[np.floor(ages[own]), np.ceil(ages[own])]).astype(int)
        earlier = sum(len(each) for each in whole_ages.values())
        below[own] = earlier + np.searchsorted(whole, ages[own] // 1)
        whole_ages[sex] = whole

    # The youngest come first, so that a short forecast is refused with the horizon that suffices.
    order = sorted(by_sex, key=lambda sex: whole_ages[sex][0])
    steps = max(by_sex[sex].steps_to_open(whole_ages[sex]) for sex in order)
    check_forecast_size({"paths": n_paths, "ages": int(below.max()) + 1, "years": steps})
    blocks = {}
    for sex in order:
        forces = by_sex[sex].forces(whole_ages[sex], np.array(year), steps)
        by_sex[sex].warn()
        hazards = cumulative_hazard(forces)
        blocks[sex] = np.broadcast_to(hazards, (*hazards.shape[:2], n_paths))
    positions = Positions(below, np.where(counted, ages % 1, 0.0))
    return positions[:count], positions[count:], np.concatenate([blocks[s] for s in by_sex], axis=1)


def _require_ages(
    members: Members, name: str, ages: np.ndarray, outside: np.ndarray, lives: Lives
) -> None:
    refuse_rows(
        members.rows,
        outside,
        lambda row: (
            f"{name} {ages[row]:g} is outside {lives.first_age}-{lives.oldest_age}, the ages that "
            "have rates. Correct it, or fit to more ages"
        ),
    )
