"""The liability of a pension scheme, from its list of members."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.display import as_html, as_text
from bayesmort.actuarial.closure import DEFAULT_CLOSURE, ClosureChoice
from bayesmort.actuarial.interest import Interest, YieldCurve
from bayesmort.actuarial.lives import AfterHorizon, Basis, Lives, shared_paths
from bayesmort.actuarial.member_rates import Offer, locate
from bayesmort.actuarial.members import MemberList, Members, MemberTable
from bayesmort.actuarial.payments import Schedule, Timing
from bayesmort.actuarial.run_off import RunOff
from bayesmort.actuarial.source import Source, whole_numbers
from bayesmort.data.limits import check_forecast_size
from bayesmort.errors import ArgumentError, check_between, check_fraction, check_integer
from bayesmort.inference.options import Seed, fixed_seed
from bayesmort.results.read_only import read_only
from bayesmort.results.streams import stream_key, stream_rng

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
        expected, members = self.expected_liability, self._run_off.members
        # Under one seed, two lists of members must not share their luck.
        rng = stream_rng(self._seed, stream_key(np.r_[members.age, members.amount]))
        values = self._run_off.simulated(self.cash_flows.sizes["year"], self._n_simulated, rng)
        if expected.size == 1:
            expected = expected.squeeze(drop=True).expand_dims(chain=[0], draw=range(len(values)))
        values = np.where(expected.isnull(), np.nan, values.reshape(expected.shape))
        return read_only(expected.copy(data=values).rename("liability"))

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
        between the sexes; separate forecasts are paired path by path. In a pool with other strata,
        such as pension bands, each member has the rates that its columns of those names choose.
    members
        A `DataFrame`, or what makes one, with a row for each member. `age` is exact, at the start
        of `year`, and `amount` is the pension in its first year. Optional columns are `sex`;
        `deferral` or `retirement_age`; `term`, `guarantee`, `frequency`, `timing`, `escalation`
        and `duration`, as in `annuity`; `rating`, a factor on the member's mortality; and
        `spouse_age` (blank for none), `spouse_sex` (by default the other), `spouse_share` and
        `spouse_rating`. Any other column warns, and an error names a bad row by its index.
    interest, basis, closure, after_horizon
        As in `annuity`, for all members.
    frequency, timing, escalation
        As in `annuity`, for rows without their own.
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
    table = MemberTable(members)
    listed, offer = Members.from_table(table, schedule, spouse_share), Offer.of(source)
    populations = offer.match(table, listed.married)
    by_population = {
        number: Lives.on_basis(offer.takes[number](), basis, closure, after_horizon)
        for number in np.unique(populations[populations >= 0]).tolist()
    }
    used = list(by_population.values())
    start, paths = _valuation_year(used, year), shared_paths(*used).outer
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

    run_off = RunOff(listed, *locate(table, listed, populations, by_population, start), curve)
    table.warn_of_unused()
    flows, expected = run_off.expected()
    years = start + np.arange(len(flows))
    stated = [text for lives in used for text in lives.assumptions]
    stated += curve.assumptions(np.inf)
    if len(used) == 1 and listed.married.any():
        stated.append("Members and spouses have the same rates.")
    if table.has("retirement_age") and (table.has("guarantee") or table.has("term")):
        stated.append("Past retirement_age, a guarantee or a term is the years that are left.")
    if isinstance(source, Mapping) and sum(each.n_paths > 1 for each in used) > 1:
        stated.append(
            "The sexes' paths are paired in order. Separate fits make their trends independent, "
            "which understates trend risk."
        )
    assumptions = " ".join(dict.fromkeys(stated))

    def labelled(values: np.ndarray, name: str, **axes: np.ndarray) -> xr.DataArray:
        values = values.reshape((*paths.shape, *map(len, axes.values())))
        array = xr.DataArray(values, {**paths.coords, **axes}, (*paths.dims, *axes), name)
        return read_only(array.assign_attrs(assumptions=assumptions) if assumptions else array)

    return Valuation(
        labelled(expected, "expected_liability"),
        labelled(flows.T, "cash_flows", year=years),
        assumptions,
        run_off,
        n_simulated,
        fixed_seed(seed),
    )


def _valuation_year(used: list[Lives], year: int | None) -> int:
    if year is not None:
        return int(whole_numbers("year", check_integer("year", year)))
    years = sorted({int(lives.valuation_years(None)) for lives in used})
    if len(years) > 1:
        raise ArgumentError(f"The sexes' rates would be valued in {years}. Choose one with year=.")
    return years[0]
