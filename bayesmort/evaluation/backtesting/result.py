"""The result of a backtest: its scores, and the tests between its models."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayesmort._display import as_html, as_text
from bayesmort.data.container import Span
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
from bayesmort.evaluation.backtesting.plan import inclusive_range
from bayesmort.evaluation.backtesting.scoring import LOGARITHMIC, losses
from bayesmort.results.scales import SCALES

_FIT = ["model", "population", "origin"]
_GROUPS = (*_FIT, "horizon", "year", "age")
_LOSSES = ("mse", "mae", "mape", "mspe", "crps", "log_score", "interval_score")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `bm.backtest` returns.

    Attributes
    ----------
    fits
        A row for each model, population and origin: whether it `failed` and `converged`, its
        `error` and `warnings`, and its `seconds`.
    cells
        A row for each forecast of an age and year: the `observed` and `central` rates, the limits
        for the observed rate (`lower_95`, ...), `pit`, and `log_density` of the deaths.
    method, levels, seed
        The settings that it ran with.
    """

    fits: pd.DataFrame
    cells: pd.DataFrame
    method: str
    levels: tuple[float, ...]
    seed: int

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
        """Keep some models, populations and horizons, and inclusive ranges of ages and years."""
        kept = np.ones(len(self.cells), dtype=bool)
        for column, chosen in (("model", model), ("population", population), ("horizon", horizon)):
            if chosen is not None:
                present = self.cells[column].drop_duplicates().tolist()
                kept &= self.cells[column].isin(_choices(column, chosen, present)).to_numpy()
        for column, span in (("age", ages), ("year", years)):
            if span is not None:
                kept &= self.cells[column].between(*inclusive_range(f"{column}s", span)).to_numpy()
        if not kept.any():
            raise ArgumentError("The selection leaves no cell of the backtest. Widen it.")
        return self._keep(kept)

    def drop_failed(self) -> Backtest:
        """Leave out, for every model alike, each population and origin at which any fit failed."""
        failed = self.cells["central"].isna()
        spoilt = failed.groupby([self.cells[key] for key in _FIT[1:]], observed=True).transform(
            "any"
        )
        if spoilt.all():
            raise DataError(
                "A fit failed at every population and origin; see `fits`. "
                "Leave the failing model out with select(model=...)."
            )
        return self._keep(~spoilt.to_numpy())

    def scores(
        self, by: str | Sequence[str] = "model", *, scale: str = "log_m", level: float | None = None
    ) -> pd.DataFrame:
        """Scores against the observed rates, for each model and group.

        A group with a failed fit has no scores, since the rest would flatter the model;
        `drop_failed` compares the models where all succeeded.

        Parameters
        ----------
        by
            Any of "population", "origin", "horizon", "year" and "age". Models are always apart.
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
        """
        keys = list(dict.fromkeys(["model", *_choices("by", by, _GROUPS)]))
        if "population" not in keys and len(self._populations_by_model()) > 1:
            warn(
                "The models forecast different populations, so these scores do not rank them. "
                'Use by="population", or select(population=...).',
                DataWarning,
            )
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

    def diebold_mariano(
        self,
        first: str,
        second: str,
        *,
        score: str = "mse",
        scale: str = "log_m",
        lags: int | None = None,
    ) -> pd.DataFrame:
        """Test in each population whether `first` forecasts better than `second`.

        The series is the mean difference in score at each origin or, with one origin, in each
        forecast year. The statistic has the correction of Harvey, Leybourne and Newbold (1997).

        Parameters
        ----------
        score
            "mse", "mae", "mape", "mspe", "crps", "log_score" or "interval_score".
        lags
            Autocovariances to allow for. By default, as many as there are earlier origins whose
            forecasts overlap; none with one origin, which overstates the evidence.

        Returns
        -------
        DataFrame
            By population: the mean `difference` (first minus second), `statistic`, the one-sided
            `p_value`, the series' `length` and `lags`. NaN where a fit failed.
        """
        for name, model in (("first", first), ("second", second)):
            check_choice(name, model, self.models)
        return self._compare(self._series(score, scale), first, second, lags)

    def wins(
        self,
        *,
        score: str = "mse",
        scale: str = "log_m",
        lags: int | None = None,
        significance: float = 0.05,
    ) -> pd.DataFrame:
        """The number of populations in which the row's model beats the column's.

        A win is a one-sided `diebold_mariano` p-value below `significance`.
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
        return table

    def friedman(
        self,
        *,
        blocks: str | Sequence[str] = "population",
        score: str = "mse",
        scale: str = "log_m",
        control: str | None = None,
        significance: float = 0.05,
    ) -> tests.RankTest:
        """The Friedman, Iman-Davenport and Bonferroni-Dunn tests on the models' ranks.

        Parameters
        ----------
        blocks
            The groups, as in `scores`, within which models are ranked. The tests take them to be
            independent. A model ranks last where one of its fits failed.
        control
            The model that Bonferroni-Dunn compares the others with; by default the best.
        """
        check_choice("control", control, (None, *self.models))
        check_fraction("significance", significance)
        self._check_score(score)
        if len(self._populations_by_model()) > 1:
            raise DataError(
                "The models forecast different populations, so they cannot be ranked. "
                "Keep those that they share with select(population=...)."
            )
        table = self.scores(_choices("blocks", blocks, _GROUPS[1:]), scale=scale)[score]
        table = table.unstack("model")[list(self.models)]
        if min(table.shape) < 2:
            raise ArgumentError(
                f"Ranking needs at least two models and two blocks; got {table.shape[1]} and "
                f'{table.shape[0]}. Add models or populations, or use blocks="origin".'
            )
        self._warn_of_failures("their models rank last in those blocks")
        return tests.rank_test(table, control, significance)

    def _keep(self, kept: np.ndarray) -> Backtest:
        cells = self.cells[kept].reset_index(drop=True)
        return replace(self, cells=cells, fits=self.fits.merge(cells[_FIT].drop_duplicates()))

    def _populations_by_model(self) -> set[frozenset[str]]:
        groups = self.fits.groupby("model", observed=True)["population"]
        return {frozenset(names) for _, names in groups}

    def _losses(self, scale: str, level: float | None) -> pd.DataFrame:
        check_choice("scale", scale, SCALES)
        if level is not None and check_fraction("level", level) not in self.levels:
            raise ArgumentError(
                f"The backtest kept the levels {self.levels}; got level={level}. "
                "Run it with that level in levels=."
            )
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
        return losses(self.cells, scale, level or self.levels[-1])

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
        if lags is None:
            spacing = np.diff(np.unique(self.fits["origin"]))
            lags = math.ceil(self.cells["horizon"].max() / spacing.min()) - 1 if spacing.size else 0
        lags = check_integer("lags", lags, minimum=0)
        return tests.diebold_mariano_table(series[first] - series[second], lags)

    def _warn_of_failures(self, consequence: str) -> None:
        if self.fits["failed"].any():
            warn(f"{self.fits['failed'].sum()} fits failed, and {consequence}.", ConvergenceWarning)

    def _facts(self) -> dict[str, str]:
        fits, cells = self.fits, self.cells
        failed = fits["failed"].sum()
        return {
            "Models": ", ".join(self.models),
            "Data": "; ".join(fits["population"].unique()),
            "Origins": f"{fits['origin'].min()}-{fits['origin'].max()}",
            "Horizons": f"{cells['horizon'].min()}-{cells['horizon'].max()}",
            "Fits": f"{len(fits):,}, of which {failed} failed and "
            f"{(~fits['converged']).sum() - failed} did not converge",
        }

    def __repr__(self) -> str:
        return as_text(f"Backtest by {self.method}", self._facts())

    def _repr_html_(self) -> str:
        return as_html(f"Backtest by {self.method}", self._facts())


def _choices(name: str, chosen: Any, valid: Sequence[Any]) -> list[Any]:
    several = isinstance(chosen, Iterable) and not isinstance(chosen, str)
    listed = list(chosen) if several else [chosen]
    for item in listed or [None]:
        check_choice(name, item, valid)
    return listed
