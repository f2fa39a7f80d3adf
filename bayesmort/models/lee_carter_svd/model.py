"""The specification and graph of Lee-Carter with Gaussian errors."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal, Self, get_args

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import DataError, check_choice, check_integer
from bayesmort.inference.hints import Hints
from bayesmort.models.contract.base import Estimate, Model, Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.lee_carter_svd.decomposition import (
    adjust_index,
    deviance_ratio,
    first_stage,
    log_rates_to_fit,
    measured_ages,
)
from bayesmort.models.shared.components import (
    bilinear_components,
    component_log_rates,
    label_components,
    project_indices,
)
from bayesmort.models.shared.few_deaths import sparse_populations
from bayesmort.models.shared.future_indices import label_future
from bayesmort.models.shared.gaps import gap_constraints, gap_notes, inner_gaps
from bayesmort.models.shared.grid_checks import check_even_periods
from bayesmort.models.shared.levels import define_level, level_priors
from bayesmort.models.shared.log_rates import (
    accept_zero_rates,
    from_first_year,
    observe_log_rates,
    observed_log_rates,
)
from bayesmort.priors import Prior
from bayesmort.processes import Index, Process, RandomWalk, check_process
from bayesmort.processes.graph import complement
from bayesmort.results.component import Component
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.observation import GaussianNoise, Observation

Adjustment = Literal["auto", "none", "total_deaths", "deaths_by_age", "life_expectancy"]
JumpOff = Literal["fitted", "actual"]
# A few periods always look straight, and their steps understate the spread.
_FEWEST_PERIODS = 10


@dataclass(frozen=True, kw_only=True)
class LeeCarterSVD(Model):
    """log m(x, t) = alpha(x) + beta(x) kappa(t) + e, with e ~ Normal(0, sigma).

    "ml" is Lee and Carter's (1992) own method: a singular value decomposition, and then a second
    estimate of kappa. The Bayesian methods fit the same equation to the same years, with the same
    jump-off and no second stage.

    Parameters
    ----------
    adjust
        What the second estimate of kappa reproduces in each year: "total_deaths", "deaths_by_age"
        (by Poisson regression), "life_expectancy", or "none". "auto" is "total_deaths", or "none"
        for data that hold rates alone.
    first_year
        Earlier years are left out. "auto" takes the year from which kappa is straightest, by
        `deviance_ratios`.
    min_years
        The fewest years that `first_year="auto"` keeps. Of grouped years it also keeps ten
        periods, or `min_years` periods if that is fewer.
    jump_off
        The default of `fit.forecast`: "fitted" or "actual".
    period
        The time series that kappa follows.
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    LeeCarter : The same equation with a likelihood of counts.
    LeeMiller, BoothMaindonaldSmith : Presets of this model.

    References
    ----------
    Lee, R. D. and Carter, L. R. (1992). Modeling and forecasting U.S. mortality. Journal of the
    American Statistical Association 87, 659-671.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> bm.LeeCarterSVD().fit(data, "ml").forecast(20, seed=1).central.shape
    (10, 20)
    """

    adjust: Adjustment = "auto"
    first_year: int | str | None = None
    min_years: int = 20
    jump_off: JumpOff = "fitted"
    period: Process = field(default_factory=RandomWalk)

    def __post_init__(self) -> None:
        check_choice("adjust", self.adjust, get_args(Adjustment))
        if self.first_year not in (None, "auto"):
            check_integer('first_year, unless None or "auto",', self.first_year)
        check_integer("min_years", self.min_years, minimum=4)
        check_choice("jump_off", self.jump_off, get_args(JumpOff))
        check_process("period", self.period)
        super().__post_init__()

    def deviance_ratios(self, data: MortalityData) -> pd.Series:
        """For each possible first year, how much worse the fit gets when kappa is made straight.

        It is the ratio of mean deviances of Booth, Maindonald and Smith (2002), and
        `first_year="auto"` takes the year of the smallest.

        Parameters
        ----------
        data
            One population's deaths and exposures.

        Returns
        -------
        pandas.Series
            The ratio, by first year.

        See Also
        --------
        BoothMaindonaldSmith : The model that chooses by it.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male").select(ages=(70, 79))
        >>> int(bm.BoothMaindonaldSmith().deviance_ratios(data).index[-1])
        1993
        """
        data = self._check(data, chooses_year=True)
        widths = data.year_widths
        long_enough = widths[::-1].cumsum()[::-1] >= self.min_years
        long_enough &= np.arange(len(widths), 0, -1) >= min(self.min_years, _FEWEST_PERIODS)
        ratios = {}
        for position, year in enumerate(data.years):
            period = from_first_year(data, year)
            used = period.weights.to_numpy() > 0
            usable = long_enough[position] and used[:, 0].any() and used.any(axis=0).sum() >= 4
            if position == 0 or (usable and measured_ages(period)[[0, -1]].all()):
                ratios[year] = deviance_ratio(period, self._adjustment(data))
        return pd.Series(ratios, name="deviance_ratio").rename_axis("first_year")

    @property
    def _projects_empty_years(self) -> bool:
        # The period that it chooses ends with the last year with deaths.
        return self.first_year == "auto"

    @property
    def traits(self) -> Traits:
        return replace(super().traits, needs_counts=False, jump_off=self.jump_off)

    @property
    def _index(self) -> Index:
        return Index("kappa", self.period)

    def _adjustment(self, data: MortalityData) -> str:
        if self.adjust != "auto":
            return self.adjust
        return "total_deaths" if data.has_counts else "none"

    def _describe(self) -> dict[str, str]:
        adjust = "total deaths, if there are counts" if self.adjust == "auto" else self.adjust
        return {
            "Equation": "log m(x, t) = alpha(x) + beta(x) kappa(t) + Normal(0, sigma)",
            "Constraints": "sum of beta = 1; sum of kappa = 0 before adjustment",
            "Adjustment": adjust.replace("_", " ") + ' (by "ml")',
            "First year": str(self.first_year or "that of the data"),
            "Jump-off": self.jump_off,
            "Period": str(self.period),
        }

    def _default_priors(self) -> dict[str, Prior]:
        return {
            **level_priors(self.priors),
            "scaled_beta": Prior("Normal", mu=0, sigma=1),
            "sigma": Prior("LogNormal", mu=-2.5, sigma=1.5),
            **self._index.priors(several=False),
        }

    def _accept(self, data: MortalityData) -> MortalityData:
        data = self._check(data)
        first = self.first_year
        if isinstance(first, str):
            first = int(self.deviance_ratios(data).idxmin())
        data = self._check(from_first_year(data, first))
        check_even_periods(self.name, data)
        return accept_zero_rates(data, self.name, steadies=True)

    def _check(self, data: MortalityData, *, chooses_year: bool = False) -> MortalityData:
        data = super()._accept(data)
        first_year = "auto" if chooses_year else self.first_year
        if not data.has_counts and ("deaths" in self.adjust or first_year == "auto"):
            raise DataError(
                f"{self.name} with adjust={self.adjust!r} and first_year={first_year!r} needs "
                "deaths and exposures, and the data hold rates alone. Read the exposures too, or "
                'use adjust="life_expectancy" or "none" with a given first_year.'
            )
        measured = measured_ages(data)
        scarce = ~(measured | inner_gaps(measured))
        if scarce.any():
            raise DataError(
                f"{self.name} needs two or more years of data at its first and last ages, and age "
                f"{data.ages[scarce][0]} has fewer. Select other ages, or use data.pool_oldest."
            )
        return data

    def _loo_obstacle(self, fit: Fit) -> str:
        if not sparse_populations(fit.data).any():
            return ""
        return "with so few deaths it fits steadied rates, each of which draws on other cells"

    def _for_refits(self, fit: Fit) -> Self:
        return self.replace(first_year=int(fit.data.years[0])) if self.first_year else self

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        return gap_notes(fit.data, measured_ages(fit.data))

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        return _fit_by_svd(data, self._index, self._adjustment(data), None)

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        return _fit_by_svd(data, self._index, self._adjustment(data), fit.parameters)

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        import pymc as pm

        pm.modelcontext(None).add_coord("term", [1])
        guess = _fit_by_svd(data, Index("kappa", RandomWalk()), "none", None).parameters
        priors, n_ages = self._priors, len(data.ages)
        known = measured_ages(data)
        contrasts = complement(np.vstack([np.ones(n_ages), gap_constraints(known)]).T)
        alpha, start = define_level(priors, data, guess["alpha"].to_numpy(), known)
        to_beta = pm.Data("beta_contrasts", contrasts)
        scaled = priors["scaled_beta"].variable("scaled_beta_", shape=(1, to_beta.shape[0]))
        beta = (1 + scaled @ to_beta) / pm.Data("n_ages", float(n_ages))
        pm.Deterministic("beta", beta, dims=("term", "age"))
        kappa = self._index.define(priors, guess["kappa"], unit=n_ages)
        observed = log_rates_to_fit(data)
        fitted = guess["alpha"] + xr.dot(guess["beta"], guess["kappa"], dim="term")
        scatter = _scatter(fitted.to_numpy(), *observed)
        # Steadied log rates scatter less than the raw ones, whose noise `sigma` describes.
        noise = "steadied_sigma_" if sparse_populations(data).any() else "sigma"
        sigma = priors["sigma"].variable(noise)
        if noise != "sigma":
            pm.Deterministic(
                "sigma", sigma * pm.Data("raw_scatter_", float(guess["sigma"]) / scatter)
            )
        observe_log_rates(alpha[:, None] + beta.T @ kappa.values, sigma, *observed)
        start["scaled_beta_"] = n_ages * guess["beta"].to_numpy() @ contrasts.T
        return Hints({**start, noise: scatter, **kappa.start}, kappa.scales)

    def _components(self, fit: Fit) -> list[Component]:
        return bilinear_components(fit)

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        return np.exp(component_log_rates(fit))

    def _project(self, fit: Fit, future: Future) -> Projection:
        known = fit.data.weights.any("age").to_numpy()
        kappa = project_indices(fit, self._index, future, known)
        indices = {"kappa": label_future(kappa, fit.parameters["kappa"], future)}
        return np.exp(component_log_rates(fit, kappa)), indices

    def _observation(self, fit: Fit) -> Observation:
        return GaussianNoise(fit.parameters["sigma"])


def _fit_by_svd(
    data: MortalityData, index: Index, adjustment: str, like: xr.Dataset | None
) -> Estimate:
    decomposition = adjust_index(first_stage(data), data, adjustment)
    process = index.estimate(decomposition.kappa, like)
    kappa = index.fill(process, decomposition.kappa[None])
    sigma = _scatter(np.log(decomposition.rates(kappa[0])), *observed_log_rates(data))
    parameters = label_components(
        decomposition.alpha, decomposition.beta[None], kappa, data.ages, data.years
    )
    return Estimate(
        parameters.assign({"sigma": sigma, **process.data_vars}),
        2 * int(measured_ages(data).sum()) + int(np.isfinite(decomposition.kappa).sum()) - 1,
        decomposition.problems,
    )


def _scatter(fitted: np.ndarray, logs: np.ndarray, weights: np.ndarray) -> float:
    return max(float(np.sqrt(np.average((logs - fitted) ** 2, weights=weights))), 1e-12)


@dataclass(frozen=True, kw_only=True)
class LeeMiller(LeeCarterSVD):
    """Lee and Miller's (2001) variant of `LeeCarterSVD`.

    It starts in 1950, fits kappa to life expectancy, and forecasts from the last observed rates.

    Parameters
    ----------
    adjust, first_year, min_years, jump_off, period
        As in `LeeCarterSVD`.
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    LeeCarterSVD : The equation and its options.

    References
    ----------
    Lee, R. and Miller, T. (2001). Evaluating the performance of the Lee-Carter method for
    forecasting mortality. Demography 38(4), 537-549.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> bm.LeeMiller().fit(data, "ml").forecast(20, seed=1).jump_off
    'actual'
    """

    adjust: Adjustment = "life_expectancy"
    first_year: int | str | None = 1950
    jump_off: JumpOff = "actual"


@dataclass(frozen=True, kw_only=True)
class BoothMaindonaldSmith(LeeCarterSVD):
    """Booth, Maindonald and Smith's (2002) variant of `LeeCarterSVD`.

    It fits kappa to the deaths by age, over the latest period in which kappa is straightest.
    `fit.data.years` is that period.

    Parameters
    ----------
    adjust, first_year, min_years, jump_off, period
        As in `LeeCarterSVD`.
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    LeeCarterSVD.deviance_ratios : How the first year is chosen.

    References
    ----------
    Booth, H., Maindonald, J. and Smith, L. (2002). Applying Lee-Carter under conditions of variable
    mortality decline. Population Studies 56(3), 325-336.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> len(bm.BoothMaindonaldSmith().fit(data, "ml").data.years) >= 20
    True
    """

    adjust: Adjustment = "deaths_by_age"
    first_year: int | str | None = "auto"
