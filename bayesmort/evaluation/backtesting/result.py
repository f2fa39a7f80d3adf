"""The result of a backtest: its scores, and the tests between its models."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayesmort._support.display import as_html, as_text
from bayesmort.data.container import Span
from bayesmort.data.pairs import warn_of_pair
from bayesmort.data.summary import named_briefly
from bayesmort.errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    check_choice,
    check_fraction,
    check_integer,
    warn,
)
from bayesmort.evaluation.backtesting import significance as tests
from bayesmort.evaluation.backtesting.measures import measure_losses
from bayesmort.evaluation.backtesting.plan import inclusive_range
from bayesmort.evaluation.backtesting.scoring import LOGARITHMIC, limit_names, losses
from bayesmort.results.scales import SCALES, Scale

_FIT = ["model", "population", "origin"]
_GROUPS = (*_FIT, "horizon", "year", "age")
_LOSSES = ("mse", "mae", "mape", "mspe", "crps", "log_score", "interval_score")
# With fewer origins than this for each that overlaps, a 5% test rejects over 7% of the time.
_ORIGINS_PER_OVERLAP = 6


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `bm.backtest` returns.

    Attributes
    ----------
    fits
        A row for each model, population and origin: whether it `failed` and `converged`, its
        `error` and `warnings`, its `seconds` and its `method`.
    cells
        A row for each forecast of an age and year: the `observed` and `central` rates, the limits
        for the observed rate (`lower_95`, ...), `pit`, and `log_density` of the deaths.
    method, levels, seed
        The settings that it ran with. `method` is a dictionary by model if one was given.
    measures
        If any were asked for, a row for each forecast of a `measure`: its `observed` and `central`
        values, limits, `pit` and `crps`. A contract's `year` is the last of its term.

    See Also
    --------
    backtest : Makes one.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> terms = {"origins": range(2000, 2012, 2), "horizon": 2, "method": "ml", "n_paths": 50}
    >>> result = bm.backtest([bm.CBD(), bm.LeeCarter()], data, seed=1, **terms)
    >>> result.models, len(result.cells)
    (('CBD', 'LeeCarter'), 240)
    """

    fits: pd.DataFrame
    cells: pd.DataFrame
    method: str | dict[str, str]
    levels: tuple[float, ...]
    seed: int
    measures: pd.DataFrame | None = None
    _strata: tuple[str, ...] = ()

    @property
    def models(self) -> tuple[str, ...]:
        return tuple(self.fits["model"].unique())

    def select(
        self,
        *,
        model: str | Sequence[str] | None = None,
        population: str | Sequence[str] | None = None,
        horizon: int | Sequence[int] | None = None,
        ages: Span | None = None,
        years: Span | None = None,
    ) -> Backtest:
        """Keep a part of the backtest.

        Parameters
        ----------
        model, population, horizon
            One, or a list of them.
        ages, years
            Inclusive ranges. Measures are kept by their own age and year, so `ages` leaves out
            total deaths.

        Returns
        -------
        Backtest
            With the chosen cells, measures and fits.

        See Also
        --------
        drop_failed : Keep where every model's fit succeeded.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male").select(ages=(70, 79))
        >>> terms = {"origins": range(2000, 2012, 2), "horizon": 2, "method": "ml", "n_paths": 50}
        >>> result = bm.backtest([bm.CBD(), bm.LeeCarter()], data, seed=1, **terms)
        >>> len(result.select(model="CBD", horizon=1, ages=(70, 74)).cells)
        30
        """
        listed, spans = {}, {}
        for column, chosen in (("model", model), ("population", population), ("horizon", horizon)):
            if chosen is not None:
                present = self.cells[column].drop_duplicates().tolist()
                listed[column] = _choices(column, chosen, present)
        warn_of_pair("horizon", horizon, "values", among=self.cells["horizon"].unique())
        for column, span in (("age", ages), ("year", years)):
            if span is not None:
                spans[column] = inclusive_range(f"{column}s", span)
                warn_of_pair(f"{column}s", span, "range", among=self.cells[column].unique())

        def matches(table: pd.DataFrame) -> np.ndarray:
            checks = [table[column].isin(values) for column, values in listed.items()]
            checks += [table[column].astype(float).between(*ends) for column, ends in spans.items()]
            return np.all([np.ones(len(table), dtype=bool), *checks], axis=0)

        if not (kept := matches(self.cells)).any():
            raise ArgumentError("The selection leaves no cell of the backtest. Widen it.")
        measures = None if self.measures is None else self.measures[matches(self.measures)]
        return self._keep(kept, measures)

    def drop_failed(self) -> Backtest:
        """Leave out, for every model alike, each population and origin at which any fit failed.

        Returns
        -------
        Backtest
            The part in which every model has scores.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male").select(ages=(70, 79))
        >>> terms = {"origins": range(2000, 2012, 2), "horizon": 2, "method": "ml", "n_paths": 50}
        >>> result = bm.backtest([bm.CBD(), bm.LeeCarter()], data, seed=1, **terms)
        >>> result.drop_failed().scores()["n_failed"].tolist()
        [0, 0]
        """
        failed = self.cells["central"].isna()
        spoilt = failed.groupby([self.cells[key] for key in _FIT[1:]], observed=True).transform(
            "any"
        )
        if spoilt.all():
            raise DataError(
                "A fit failed at every population and origin; see `fits`. "
                "Leave the failing model out with select(model=...)."
            )
        return self._keep(~spoilt.to_numpy(), self.measures)

    def scores(
        self,
        by: str | Sequence[str] = "model",
        *,
        scale: Scale = "log_m",
        level: float | None = None,
    ) -> pd.DataFrame:
        """Scores against the observed rates, for each model and group.

        A group with a failed fit has no scores, since the rest would flatter the model;
        `drop_failed` compares the models where all succeeded.

        Parameters
        ----------
        by
            Any of "population", "origin", "horizon", "year", "age" and the pool's strata. Models
            are always apart.
        scale
            "m", "log_m", "q" or "logit_q".
        level
            Of the intervals: one of `levels`, by default the widest.

        Returns
        -------
        DataFrame
            `rmse`, `mse`, `sse`, `mae`, `mape` and `mspe` (as fractions) and `bias` (forecast minus
            observed) of the central forecast; `crps`, `log_score`, `interval_score`, `coverage` and
            the mean `pit`; and `n_cells`, `n_failed` and `n_unconverged`. Lower is better.

        See Also
        --------
        measure_scores : The same for life expectancy, total deaths and prices.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male").select(ages=(70, 79))
        >>> terms = {"origins": range(2000, 2012, 2), "horizon": 2, "method": "ml", "n_paths": 50}
        >>> result = bm.backtest([bm.CBD(), bm.LeeCarter()], data, seed=1, **terms)
        >>> result.scores("horizon", scale="q")["n_cells"].tolist()
        [60, 60, 60, 60]
        """
        keys = list(dict.fromkeys(["model", *self._groups(by)]))
        self._warn_of_unlike_populations(keys)
        groups = [self.cells[key] for key in keys]
        terms = self._losses(scale, level).groupby(groups, observed=True)
        table, sizes = terms.mean(), terms.size()
        table.insert(0, "rmse", np.sqrt(table["mse"]))
        table.insert(2, "sse", table["mse"] * sizes)
        fits = self.cells[list(dict.fromkeys([*keys, *_FIT]))].drop_duplicates().merge(self.fits)
        fits = fits.assign(
            n_failed=fits["failed"], n_unconverged=~fits["converged"] & ~fits["failed"]
        )
        counts = fits.groupby(keys, observed=True)[["n_failed", "n_unconverged"]].sum()
        table.loc[counts["n_failed"] > 0] = np.nan
        return table.assign(n_cells=sizes).join(counts)

    def measure_scores(
        self, by: str | Sequence[str] = "model", *, level: float | None = None
    ) -> pd.DataFrame:
        """Scores of life expectancy, total deaths and prices, for each measure, model and group.

        A measure of the observed rates is compared with that of the central forecast, and with
        those of rates simulated with their noise. For prices, `mae` and `mape` are equations 15 and
        16 of Bozikas and Pitselis (2018), without the factor 100.

        Parameters
        ----------
        by, level
            As in `scores`.

        Returns
        -------
        DataFrame
            `rmse`, `mae`, `mape` (a fraction) and `bias` (forecast minus observed) in the measure's
            own unit; `crps`, `coverage` and the mean `pit`; and `n_values`. A group with a failed
            fit has NaN.

        See Also
        --------
        backtest : Its argument `measures` chooses them.
        scores : The same for single rates.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male").select(ages=(65, 89))
        >>> terms = {"origins": 2007, "horizon": 5, "method": "ml", "n_paths": 200, "seed": 1}
        >>> result = bm.backtest(bm.CBD(), data, measures=["life_expectancy"], **terms)
        >>> bool(result.measure_scores()["mae"].item() < 1)
        True
        """
        if self.measures is None or self.measures.empty:
            raise ArgumentError(
                "This backtest has no measures. Run it with measures=True, on ages and years that "
                "can check them."
            )
        keys = list(dict.fromkeys(["measure", "model", *self._groups(by)]))
        self._warn_of_unlike_populations(keys)
        terms = measure_losses(self.measures, limit_names(self._level(level)))
        if n_zeros := int((self.measures["observed"] == 0).sum()):
            warn(
                f"{n_zeros:,} observed values are 0, as where nobody died, so their groups have no "
                "finite mape. Use mae.",
                DataWarning,
            )
        groups = terms.groupby([self.measures[key] for key in keys], observed=True, dropna=False)
        sizes = groups.size()
        table = groups.mean().where(groups.count().eq(sizes, axis="index"))
        return table.assign(rmse=np.sqrt(table["rmse"]), n_values=sizes)

    def diebold_mariano(
        self,
        first: str,
        second: str,
        *,
        score: str = "mse",
        scale: Scale = "log_m",
        lags: int | None = None,
    ) -> pd.DataFrame:
        """Test in each population whether `first` forecasts better than `second`.

        The series is the mean difference in score at each origin or, with one origin, in each
        forecast year. The statistic has the correction of Harvey, Leybourne and Newbold (1997).
        It warns where the test rejects too often: with one origin, or with few that overlap.

        Parameters
        ----------
        first, second
            Names of models.
        score
            "mse", "mae", "mape", "mspe", "crps", "log_score" or "interval_score".
        scale
            As in `scores`.
        lags
            Autocovariances to allow for. By default, as many as there are earlier origins whose
            forecasts overlap; none with one origin, which overstates the evidence.

        Returns
        -------
        DataFrame
            By population: the mean `difference` (first minus second), `statistic`, the one-sided
            `p_value`, the series' `length` and `lags`. NaN where a fit failed.

        See Also
        --------
        wins : The same for every pair of models.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male").select(ages=(70, 79))
        >>> terms = {"origins": range(2000, 2012, 2), "horizon": 2, "method": "ml", "n_paths": 50}
        >>> result = bm.backtest([bm.CBD(), bm.LeeCarter()], data, seed=1, **terms)
        >>> result.diebold_mariano("CBD", "LeeCarter")[["length", "lags"]].values.tolist()
        [[6, 0]]
        """
        for name, model in (("first", first), ("second", second)):
            check_choice(name, model, self.models)
        table = self._compare(self._series(score, scale), first, second, lags)
        self._warn_of_level(lags)
        return table

    def wins(
        self,
        *,
        score: str = "mse",
        scale: Scale = "log_m",
        lags: int | None = None,
        significance: float = 0.05,
    ) -> pd.DataFrame:
        """The number of populations in which the row's model beats the column's.

        Parameters
        ----------
        score, scale, lags
            As in `diebold_mariano`, whose warnings apply.
        significance
            A win is a one-sided p-value below this.

        Returns
        -------
        DataFrame
            Counts of populations, by winner and loser.

        See Also
        --------
        friedman : One test of all the models, over populations.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male").select(ages=(70, 79))
        >>> terms = {"origins": range(2000, 2012, 2), "horizon": 2, "method": "ml", "n_paths": 50}
        >>> result = bm.backtest([bm.CBD(), bm.LeeCarter()], data, seed=1, **terms)
        >>> result.wins(score="crps").shape
        (2, 2)
        """
        check_fraction("significance", significance)
        self._warn_of_failures("their populations count for neither model")
        series = self._series(score, scale)
        names = pd.Index(self.models, name="winner")
        table = pd.DataFrame(0, names, names.rename("loser"))
        for first, second in combinations(self.models, 2):
            p_values = self._compare(series, first, second, lags)["p_value"]
            table.loc[first, second] = (p_values < significance).sum()
            table.loc[second, first] = (1 - p_values < significance).sum()
        self._warn_of_level(lags)
        return table

    def friedman(
        self,
        *,
        blocks: str | Sequence[str] = "population",
        score: str = "mse",
        scale: Scale = "log_m",
        control: str | None = None,
        significance: float = 0.05,
    ) -> tests.RankTest:
        """The Friedman, Iman-Davenport and Bonferroni-Dunn tests on the models' ranks.

        Parameters
        ----------
        blocks
            The groups, as in `scores`, within which models are ranked. The tests take them to be
            independent, and warn if they share forecast errors. A model ranks last where one of its
            fits failed.
        score, scale
            As in `diebold_mariano`.
        control
            The model that Bonferroni-Dunn compares the others with; by default the best.
        significance
            Of that comparison.

        Returns
        -------
        RankTest
            The statistics, their p-values and the mean ranks.

        See Also
        --------
        friedman_test : The same on any table of losses.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male").select(ages=(70, 79))
        >>> terms = {"origins": range(2000, 2012, 2), "horizon": 2, "method": "ml", "n_paths": 50}
        >>> result = bm.backtest([bm.CBD(), bm.LeeCarter()], data, seed=1, **terms)
        >>> result.friedman(blocks="origin", control="CBD").ranks["mean_rank"].sum().item()
        3.0
        """
        check_choice("control", control, (None, *self.models))
        check_fraction("significance", significance)
        self._check_score(score)
        if len(self._populations_by_model()) > 1:
            raise DataError(
                "The models forecast different populations, so they cannot be ranked. "
                "Keep those that they share with select(population=...)."
            )
        keys = _choices("blocks", blocks, _GROUPS[1:])
        table = self.scores(keys, scale=scale)[score]
        table = table.unstack("model")[list(self.models)]
        if min(table.shape) < 2:
            raise ArgumentError(
                f"Ranking needs at least two models and two blocks; got {table.shape[1]} and "
                f'{table.shape[0]}. Add models or populations, or use blocks="origin".'
            )
        self._warn_of_failures("their models rank last in those blocks")
        if {*keys} - {"population", "origin"} or ("origin" in keys and self._overlaps()):
            warn(
                f"Blocks by {' and '.join(keys)} share their forecast errors, so these p-values "
                "are too small. Use populations, or origins at least a horizon apart.",
                DataWarning,
            )
        return tests.rank_test(table, control, significance)

    def _groups(self, by: str | Sequence[str]) -> list[str]:
        return _choices("by", by, (*_GROUPS, *self._strata))

    def _keep(self, kept: np.ndarray, measures: pd.DataFrame | None) -> Backtest:
        cells = self.cells[kept].reset_index(drop=True)
        chosen = cells[_FIT].drop_duplicates()
        measures = None if measures is None else measures.merge(chosen)
        return replace(self, cells=cells, fits=self.fits.merge(chosen), measures=measures)

    def _warn_of_unlike_populations(self, keys: list[str]) -> None:
        if "population" not in keys and len(self._populations_by_model()) > 1:
            warn(
                "The models forecast different populations, so these scores do not rank them. "
                'Use by="population", or select(population=...).',
                DataWarning,
            )

    def _populations_by_model(self) -> set[frozenset[str]]:
        groups = self.fits.groupby("model", observed=True)["population"]
        return {frozenset(names) for _, names in groups}

    def _level(self, level: float | None) -> float:
        if level is not None and check_fraction("level", level) not in self.levels:
            raise ArgumentError(
                f"The backtest kept the levels {self.levels}; got level={level}. "
                "Run it with that level in levels=."
            )
        return level or self.levels[-1]

    def _losses(self, scale: str, level: float | None) -> pd.DataFrame:
        check_choice("scale", scale, SCALES)
        level = self._level(level)
        zero = self.cells[self.cells["observed"] == 0].drop_duplicates(
            ["population", "year", "age"]
        )
        if len(zero):
            scores = "every score" if scale in LOGARITHMIC else "mape and mspe"
            counted = zero["exposure"].notna().all()
            warn(
                f"{len(zero)} observed cells have no deaths. For {scores} on {scale} they "
                + ("count as half a death." if counted else "are left out, having no exposure."),
                DataWarning,
            )
        return losses(self.cells, scale, level)

    def _check_score(self, score: str) -> None:
        check_choice("score", score, _LOSSES if "pit" in self.cells else _LOSSES[:4])

    def _series(self, score: str, scale: str) -> pd.DataFrame:
        """The mean score, with a row for each population and time, and a column for each model."""
        self._check_score(score)
        time = "origin" if self.fits["origin"].nunique() > 1 else "year"
        groups = [self.cells[key] for key in ("population", time, "model")]
        return self._losses(scale, None)[score].groupby(groups, observed=True).mean().unstack()

    def _compare(
        self, series: pd.DataFrame, first: str, second: str, lags: int | None
    ) -> pd.DataFrame:
        lags = self._overlaps() if lags is None else check_integer("lags", lags, minimum=0)
        return tests.diebold_mariano_table(series[first] - series[second], lags)

    def _overlaps(self) -> int:
        """The most earlier origins whose forecasts reach past a later one."""
        spacing = np.diff(np.unique(self.fits["origin"]))
        return math.ceil(self.cells["horizon"].max() / spacing.min()) - 1 if spacing.size else 0

    def _warn_of_level(self, lags: int | None) -> None:
        origins, overlaps = self.fits["origin"].nunique(), self._overlaps()
        if origins == 1:
            cause = "The years after one origin share their errors"
            size = "a quarter of the time or more over 8 years"
        elif lags is not None and lags < overlaps:
            cause = f"lags={lags} ignores that each origin's forecasts overlap {overlaps} others'"
            size = "too often"
        elif overlaps and origins < _ORIGINS_PER_OVERLAP * (overlaps + 1):
            cause = f"These {origins} origins are few for forecasts that overlap so far"
            size = "up to 12% of the time"
        else:
            return
        warn(
            f"{cause}, so the p-values are too small: of two equally good models, a 5% test picks "
            f"one {size}. Use origins a horizon apart, a shorter horizon, or friedman() over many "
            "populations.",
            DataWarning,
        )

    def _warn_of_failures(self, consequence: str) -> None:
        if self.fits["failed"].any():
            warn(f"{self.fits['failed'].sum()} fits failed, and {consequence}.", ConvergenceWarning)

    def _facts(self) -> dict[str, str]:
        fits, cells = self.fits, self.cells
        failed = fits["failed"].sum()
        return {
            "Models": ", ".join(self.models),
            "Data": named_briefly(list(fits["population"].unique()), "; "),
            "Origins": f"{fits['origin'].min()}-{fits['origin'].max()}",
            "Horizons": f"{cells['horizon'].min()}-{cells['horizon'].max()}",
            "Fits": f"{len(fits):,}, of which {failed} failed and "
            f"{(~fits['converged']).sum() - failed} did not converge",
        }

    def _title(self) -> str:
        if isinstance(self.method, str):
            return f"Backtest by {self.method}"
        return "Backtest by " + ", ".join(f"{self.method[name]} ({name})" for name in self.models)

    def __repr__(self) -> str:
        return as_text(self._title(), self._facts())

    def _repr_html_(self) -> str:
        return as_html(self._title(), self._facts())


def _choices(name: str, chosen: Any, valid: Sequence[Any]) -> list[Any]:
    several = isinstance(chosen, Iterable) and not isinstance(chosen, str)
    listed = list(chosen) if several else [chosen]
    for item in listed or [None]:
        check_choice(name, item, valid)
    return listed
