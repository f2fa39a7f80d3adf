"""A model fitted to data, by any method."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort._support.display import as_html, as_text
from bayesmort._support.parallel import one_blas_thread
from bayesmort.data import MortalityData
from bayesmort.data.summary import named_briefly, span_of
from bayesmort.data.usage import refuse_ranges
from bayesmort.errors import ArgumentError, DataError
from bayesmort.inference.checks.diagnostics import (
    UNCHECKED,
    Diagnostics,
    check_given_draws,
    summarise,
)
from bayesmort.inference.options import Seed
from bayesmort.results.arviz_groups import to_arviz
from bayesmort.results.blocks import all_fitted_rates, all_log_likelihoods, median_rates
from bayesmort.results.cells import weighted_cells
from bayesmort.results.draws import count_draws, thinned
from bayesmort.results.empty_years import without_projected_years
from bayesmort.results.forecast import Forecast
from bayesmort.results.hooks import shock_facts
from bayesmort.results.jump_off import JumpOff
from bayesmort.results.likelihoods import classical_log_likelihood, comparable_log_likelihood
from bayesmort.results.observation import Observation
from bayesmort.results.parts import Part, added, selected
from bayesmort.results.projection import CONVERGENCE_YEARS, quiet_forecast, warn_of
from bayesmort.results.protocols import ShockExcess
from bayesmort.results.provenance import UNRECORDED, installed_versions, provenance_of, sampler_of
from bayesmort.results.read_only import read_only
from bayesmort.results.request import FitRequest
from bayesmort.results.simulation import draws_for_a_centre
from bayesmort.results.steering import Values
from bayesmort.results.storage import save
from bayesmort.results.streams import stream_of, stream_rng

_STREAM_OF_THE_DATA = -1


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `model.fit(data)`.

    Attributes
    ----------
    model, data, method
        What was fitted, to what, and how.
    parameters
        Draws (chain, draw, ...). An "ml" fit has one chain and one draw.
    constants
        What the model fixed or chose before estimation, such as a basis or a first year.
    diagnostics
        The convergence checks, with every problem in plain words. If a fit is made by hand
        without them, its chains are checked.
    members
        The fits that an ensemble is made of.
    seed
        The seed that repeats the fit.

    See Also
    --------
    Forecast : What `fit.forecast` returns.
    compare : Information criteria for several fits.
    load : Reads what `fit.save` wrote.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> fit.fitted_rates.dims
    ('chain', 'draw', 'age', 'year')
    """

    model: Any  # A `Model`. This layer knows it only as a `protocols.FittedModel`.
    data: MortalityData
    method: str
    parameters: xr.Dataset
    constants: xr.Dataset = field(default_factory=xr.Dataset)
    diagnostics: Diagnostics = UNCHECKED
    members: Mapping[str, Fit] = field(default_factory=dict)
    seed: int | None = None
    _sample_stats: xr.Dataset = field(default_factory=xr.Dataset)
    # "n_parameters" of a classical fit, and "log_likelihood" where it is not a sum over cells.
    _statistics: Mapping[str, float] = field(default_factory=dict)
    _groups: Mapping[str, xr.Dataset] = field(default_factory=dict)
    # What `fit` was given, for refits. It is not saved.
    _request: FitRequest | None = None
    # What a seed is mixed with. None in fits saved by versions 0.1 and 0.2, which keep their paths.
    _stream: int | None = _STREAM_OF_THE_DATA
    _versions: Mapping[str, str] = field(default_factory=installed_versions)

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", read_only(self.parameters))
        object.__setattr__(self, "constants", read_only(self.constants))
        if self._stream == _STREAM_OF_THE_DATA:
            object.__setattr__(self, "_stream", stream_of(self.data))
        if self.diagnostics is UNCHECKED:
            object.__setattr__(self, "diagnostics", check_given_draws(self.parameters, self.method))

    @property
    def converged(self) -> bool:
        """Whether every convergence check passed, in every member too."""
        return not self.diagnostics.problems and all(m.converged for m in self.members.values())

    @property
    def provenance(self) -> dict[str, str]:
        """The sampler, the seed, the source of the data and the versions of the libraries."""
        return provenance_of(self)

    @cached_property
    def fitted_rates(self) -> xr.DataArray:
        """Central death rates (chain, draw, age, year)."""
        return read_only(all_fitted_rates(self))

    @cached_property
    def central(self) -> xr.DataArray:
        """The median of the fitted rates (age, year), over at most 1,000 evenly spaced draws.

        A grid of over 67,000 cells takes fewer, in proportion, but at least 100.
        """
        medians = median_rates(thinned(self, draws_for_a_centre(self)))
        return read_only(medians.rename("central"))

    @cached_property
    def pointwise_log_likelihood(self) -> xr.DataArray:
        """The weighted log-density of deaths (chain, draw, cell), for cells of positive weight."""
        self._require_counts("A log-likelihood")
        with one_blas_thread():
            cells = all_log_likelihoods(self)
        return read_only(weighted_cells(cells, self.data).rename("deaths"))

    @cached_property
    def idata(self) -> Any:
        """The fit in ArviZ's container: `InferenceData` under ArviZ 0.23, else a `DataTree`.

        It has the groups that PyMC's and ArviZ's functions read, and the large ones are computed
        when first used; the manual's page on the workflow lists them. An ensemble's members each
        have their own, with the draws of their parameters.
        """
        self._require_whole()
        return to_arviz(self)

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood of an "ml" fit in its textbook form, as StMoMo gives it.

        A binomial one is not comparable with a Poisson one. `compare` and the criteria are.
        """
        self._require_classical("log_likelihood")
        return classical_log_likelihood(self)

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood that an "ml" fit loses against a rate for each cell."""
        self._require_classical("deviance")
        self._require_counts("The deviance")
        refuse_ranges("The deviance", self.data)
        cells = self._observation.deviance(self.fitted_rates, self.data.deaths, self.data.exposure)
        return float(weighted_cells(cells, self.data).sum(skipna=False))

    @property
    def n_parameters(self) -> float:
        """The free parameters of an "ml" fit; an effective number for a penalised one."""
        self._require_classical("n_parameters")
        self._require_whole()
        if "n_parameters" not in self._statistics:
            raise ArgumentError(
                f"{self.model.name} has no single likelihood and so no parameter count. "
                "Judge it with bm.backtest."
            )
        return self._statistics["n_parameters"]

    @property
    def n_cells(self) -> int:
        """The cells of positive weight."""
        return int((self.data.weights > 0).sum())

    @property
    def aic(self) -> float:
        """2 k - 2 log L, of an "ml" fit, with the log-likelihood of `compare`."""
        return 2 * self.n_parameters - 2 * comparable_log_likelihood(self)

    @property
    def aicc(self) -> float:
        """AIC + 2 k (k + 1) / (n - k - 1), of an "ml" fit."""
        count = self.n_parameters
        spare = self.n_cells - count - 1
        return self.aic + 2 * count * (count + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        """k log n - 2 log L, of an "ml" fit, with the log-likelihood of `compare`."""
        return self.n_parameters * math.log(self.n_cells) - 2 * comparable_log_likelihood(self)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: mean, sd and interval, and for "nuts" R-hat and ESS.

        An "ml" fit has the one column `estimate`. An ensemble lists its members' parameters,
        each after the member's name.

        Parameters
        ----------
        level
            The probability within the equal-tailed interval.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import bayesmort as bm
        >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
        >>> fit.summary().columns.tolist()
        ['estimate']
        """
        tables = [
            member.summary(level).rename(lambda label, name=name: f"{name}: {label}")
            for name, member in self.members.items()
        ]
        if self.parameters.data_vars or not tables:
            tables.insert(0, summarise(self.parameters, level, chains=self.method == "nuts"))
        return pd.concat(tables)

    def forecast(
        self,
        horizon: int,
        *,
        jump_off: JumpOff | None = None,
        n_paths: int | None = None,
        shocks: bool = True,
        long_term_rate: Values | None = None,
        convergence_years: int = CONVERGENCE_YEARS,
        covariates: Mapping[str, Any] | None = None,
        seed: Seed = None,
    ) -> Forecast:
        """Simulate the years after the data. An implausible result gives a `ForecastWarning`.

        Parameters
        ----------
        horizon
            Years ahead. With grouped years, enough whole periods to cover them.
        jump_off
            "fitted" continues the fitted rates. "actual" multiplies the paths by the ratio of
            observed to fitted in the last year that has weight; a shock's excess is not carried
            on by it. The default is "fitted", unless the method prescribes otherwise.
        n_paths
            By default one for each draw, or 1,000 for an "ml" fit; fewer, with a warning, if
            those would pass the limit on size.
        shocks
            Whether a model with transient shocks draws new ones.
        long_term_rate
            The yearly fall in m that the central forecast converges to, such as 0.015. It may be
            one for each age; a dict such as `{85: 0.015, 110: 0}`, which is linear between its
            ages and level beyond them; a dict by population, or by the labels of a stratum such as
            sex; or a `DataArray` over population and age. The paths keep their spread around the
            steered centre.
        convergence_years
            The years after the data in which it gets there. As in the model of the Continuous
            Mortality Investigation, the weight on the model's own fall is 1 - 3 s^2 + 2 s^3 when
            the share s of them has passed. The first forecast year is not steered.
        covariates
            The future values of a model's covariates and offsets, by name.
        seed
            An integer makes the paths repeatable, and independent of those of a fit to other data.
            A NumPy generator is used as it is.

        Returns
        -------
        Forecast

        See Also
        --------
        Forecast.scale : Multiplies the rates by a factor.
        improvement_rates : The yearly falls, from the data into the forecast.

        Examples
        --------
        >>> import bayesmort as bm
        >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
        >>> central = fit.forecast(30, long_term_rate=0.015, seed=1).central.sel(age=70)
        >>> round(float(1 - central[-1] / central[-2]), 4)
        0.015
        """
        self._require_whole()
        forecast = quiet_forecast(
            self,
            horizon,
            jump_off=jump_off,
            n_paths=n_paths,
            shocks=shocks,
            long_term_rate=long_term_rate,
            convergence_years=convergence_years,
            covariates=covariates,
            seed=seed,
        )
        # Prior draws are meant to be wild.
        if self.method != "prior":
            warn_of(forecast, self.model.name)
        return forecast

    def select(
        self,
        *,
        population: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> Fit:
        """The fitted rates of some populations of a pool, for life tables and plots.

        Nothing is fitted again: the draws are those of the whole fit.

        Parameters
        ----------
        population
            A name, or a list of names for a smaller pool.
        where
            A label or a list of labels for some of the strata, such as `{"sex": "male"}`.

        Returns
        -------
        Fit
            It has `fitted_rates`, `central` and `data`. Only the whole can forecast or be saved.

        See Also
        --------
        Forecast.select : The same for a forecast.

        Examples
        --------
        >>> import bayesmort as bm
        >>> pool = bm.load_denmark(["female", "male"]).select(ages=(60, 89))
        >>> bm.LiLee().fit(pool, "ml").select(where={"sex": "male"}).central.shape
        (1, 30, 39)
        """
        if population is None and where is None:
            raise ArgumentError("Say which populations to keep, with population= or where=.")
        data = self.data.select(population=population, where=where)
        return selected(self, data, population) if self.data.populations else self

    def total(self, *, by: str | Sequence[str] | None = None) -> Fit:
        """The fitted rates of a pool's populations together, draw by draw.

        Rates are averaged with the exposures as weights, and those of causes of death are added.

        Parameters
        ----------
        by
            The strata to keep apart, such as "sex".

        Returns
        -------
        Fit
            Of one population, or with `by` a pool. It offers what the result of `select` does.

        See Also
        --------
        Forecast.total : The same for a forecast.

        Examples
        --------
        >>> import bayesmort as bm
        >>> pool = bm.load_denmark(["female", "male"]).select(ages=(60, 89))
        >>> bm.LiLee().fit(pool, "ml").total().central.dims
        ('age', 'year')
        """
        if not self.data.populations:
            self.data.total(by=by)
            return self
        return added(self, by)

    def predict_deaths(self, *, seed: Seed = None) -> xr.DataArray:
        """Posterior predictive deaths (chain, draw, age, year) for the fitted years.

        Parameters
        ----------
        seed
            An integer or a NumPy generator, which makes the draws repeatable.

        Returns
        -------
        xarray.DataArray

        See Also
        --------
        Forecast.predict_deaths : The same for future years.

        Examples
        --------
        >>> import bayesmort as bm
        >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
        >>> fit.predict_deaths(seed=1).shape
        (1, 1, 30, 39)
        """
        self._require_counts("predict_deaths")
        rng = stream_rng(seed, self._stream)
        return self._observation.simulate(self.fitted_rates, self.data.exposure, rng)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file that `bm.load` reads. An interrupted save leaves the old file.

        Parameters
        ----------
        path
            The file to write. It holds the model, the data and the draws, and no code.

        See Also
        --------
        load : Reads it, under any later version.

        Examples
        --------
        >>> import bayesmort as bm
        >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
        >>> fit.save("fit.nc")
        >>> bm.load("fit.nc").model == fit.model
        True
        """
        self._require_whole()
        save(self, path)

    @cached_property
    def _observation(self) -> Observation:
        return self.model._observation(self)

    @cached_property
    def _excess(self) -> ShockExcess | None:
        return self.model._shock_excess(self)

    @property
    def _underlying(self) -> Fit:
        """The fit as its model made it: without the excess of shocks, or years that it skipped."""
        return self._made_by_the_model or self

    @cached_property
    def _made_by_the_model(self) -> Fit | None:
        # None stands for the fit itself, since a fit that held itself would not be freed at once.
        fit = without_projected_years(
            self if self._excess is None else self._excess.underlying(self)
        )
        return None if fit is self else fit

    def _require_whole(self) -> None:
        if isinstance(self.model, Part):
            self.model.refuse()

    def _require_classical(self, name: str) -> None:
        if self.method != "ml":
            raise ArgumentError(
                f'{name} belongs to a fit by method="ml", and this one is by "{self.method}". '
                "Compare Bayesian fits with bm.compare."
            )

    def _require_counts(self, what: str) -> None:
        if not self.data.has_counts:
            raise DataError(
                f"{what} is on the scale of deaths, and the data hold rates alone. "
                "Read the rates together with the exposures or the deaths."
            )

    def _facts(self) -> dict[str, str]:
        data, sizes = self.data, self.parameters.sizes
        facts = {
            "Data": data.label or named_briefly(data.populations) or "unnamed",
            "Ages": span_of(data.weights, "age"),
            "Years": span_of(data.weights, "year"),
        }
        if count_draws(self) > 1:
            facts["Draws"] = f"{sizes['chain']} x {sizes['draw']:,}"
            if self.method == "nuts" and sampler_of(self) != UNRECORDED:
                facts["Sampler"] = sampler_of(self)
        elif "n_parameters" in self._statistics and data.has_counts:
            facts["Log-likelihood"] = f"{self.log_likelihood:,.1f}"
            facts["Parameters"] = f"{self.n_parameters:g}"
        if "edited" in self.constants.attrs:
            facts["Edited"] = self.constants.attrs["edited"]
        facts |= shock_facts(self) | self.model._describe_fit(self)
        facts["Converged"] = "yes" if self.converged else "NO"
        if self.diagnostics.max_r_hat is not None:
            facts["Checks"] = self.diagnostics._figures()
        if self.diagnostics.problems or self.diagnostics.notes:
            facts["Warnings"] = "\n".join(self.diagnostics.problems + self.diagnostics.notes)
        return facts

    def __repr__(self) -> str:
        return as_text(f"{self.model.name} fitted by {self.method}", self._facts())

    def _repr_html_(self) -> str:
        return as_html(f"{self.model.name} fitted by {self.method}", self._facts())
