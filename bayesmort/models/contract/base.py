"""What every model shares, and the few methods that a new one supplies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.display import as_html, as_text
from bayesmort._support.naming import by_name
from bayesmort.data import MortalityData
from bayesmort.data.usage import used_years
from bayesmort.errors import (
    ArgumentError,
    DataError,
    MissingHookError,
    check_choice,
)
from bayesmort.inference.hints import Hints
from bayesmort.inference.options import FitOptions, Method, Sampler, Seed, fixed_seed
from bayesmort.likelihoods import Likelihood, look_up_likelihood
from bayesmort.models.contract.fitting import (
    build_graph,
    classical_fit,
    fit_and_warn,
    fit_from_trace,
    fit_prepared,
    graph_of,
    latent_graph,
)
from bayesmort.models.contract.released import flags_as_traits, undeclared_components
from bayesmort.models.contract.traits import Traits
from bayesmort.models.shared.links import predictor_from
from bayesmort.models.shocks.years import (
    Shocks,
    check_shock_shares,
    checked_shocks,
    describe_shocks,
)
from bayesmort.priors import Prior, override_priors
from bayesmort.results.component import Component
from bayesmort.results.draws import on_grid
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.hooks import observation_of
from bayesmort.results.observation import CountNoise, GaussianNoise, Observation
from bayesmort.specification import Specification, added_option

_GAUSSIAN_SCALES = {"log": "log_m", "logit": "logit_q"}

Rates = xr.DataArray | np.ndarray
Projection = Rates | tuple[Rates, Mapping[str, xr.DataArray]]


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a classical estimator returns.

    Attributes
    ----------
    parameters
        The estimates, without the dimensions chain and draw.
    n_parameters
        The free parameters, or an effective number.
    problems
        Why the estimate cannot be trusted, and what to try. Empty if it converged.
    log_likelihood
        On the scale of deaths. Give it only where it is not the sum over cells.

    See Also
    --------
    Model : Its hook `_estimate` returns one.

    Examples
    --------
    >>> import xarray as xr
    >>> import bayesmort as bm
    >>> bm.Estimate(xr.Dataset({"drift": -0.02}), n_parameters=1).problems
    ()
    """

    parameters: xr.Dataset
    n_parameters: float
    problems: tuple[str, ...] = ()
    log_likelihood: float | None = None


@dataclass(frozen=True, kw_only=True)
class Model(Specification):
    """An immutable specification of a mortality model.

    A subclass is a frozen, keyword-only dataclass. It supplies the hooks `_describe`, `_estimate`,
    `_define`, `_fitted_rates` and `_project`. It may override `traits`, `_likelihood`,
    `_default_priors`, `_accept`, `_prepare`, `_reestimate`, `_define_latent`, `_complete`,
    `_log_likelihood`, `_jump_off_year`, `_components`, `_link_scale` and `_selection`. The manual's
    page "Your own model" has two whole examples.

    Parameters
    ----------
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks
        The years whose excess mortality passes, and so moves neither the trend nor the jump-off:
        a list of them, "auto" to find them, or "pandemic" for 2020-2022 and any that are found.
    shock_fade
        The share of a shock's excess that is left a year later. By default it is estimated for
        the pandemic, and 0 for other shocks.
    shock_lasting
        The share of the last year's excess that stays for good. By default each path draws its
        own, with a median of 0.

    See Also
    --------
    recommended : The most accurate general forecaster.
    Traits : What a model declares about itself.

    Examples
    --------
    >>> import bayesmort as bm
    >>> model = bm.LeeCarter(shocks="pandemic")
    >>> isinstance(model, bm.Model), model.traits.takes_pool
    (True, False)
    """

    _is_model: ClassVar[bool] = True

    priors: Mapping[str, Prior] = field(default_factory=dict)
    shocks: Shocks = None
    shock_fade: float | None = added_option(None, in_older_files=0.0)
    shock_lasting: float | None = added_option(None, in_older_files=0.0)

    def __post_init__(self) -> None:
        override_priors(self._default_priors(), self.priors, self.name)
        object.__setattr__(self, "priors", dict(self.priors))
        check_shock_shares(shock_fade=self.shock_fade, shock_lasting=self.shock_lasting)
        if not self._declares_shocks:
            object.__setattr__(self, "shocks", checked_shocks(self.shocks))

    @property
    def name(self) -> str:
        """The name in tables and messages: that of the class."""
        return type(self).__name__

    @property
    def traits(self) -> Traits:
        """What the model takes and how it forecasts. A subclass overrides it to say otherwise."""
        return Traits(shocks="own" if self._declares_shocks else "offset", **flags_as_traits(self))

    def build(self, data: MortalityData, *, latent: bool = False) -> Any:
        """The generative PyMC graph whose density "nuts" and "laplace" explore.

        Parameters
        ----------
        data
            The data that the graph observes.
        latent
            Whether effects that the model integrates out, as the Gaussian processes do, are to be
            variables of the graph. Other models give the same graph either way.

        Returns
        -------
        pymc.Model

        See Also
        --------
        Model.fit_from : A fit from the draws of this graph, edited or not.

        Examples
        --------
        >>> import bayesmort as bm
        >>> graph = bm.LeeCarter().build(bm.load_denmark("male").select(ages=(60, 89)))
        >>> graph.observed_RVs
        [deaths]
        """
        return build_graph(self, data, latent)

    def fit(
        self,
        data: MortalityData,
        method: Method = "nuts",
        *,
        seed: Seed = None,
        draws: int | None = None,
        chains: int | None = None,
        tune: int | None = None,
        target_accept: float | None = None,
        cores: int | None = None,
        progress: bool | None = None,
        sampler: Sampler | None = None,
        **sampler_options: Any,
    ) -> Fit:
        """Fit the model. A fit that fails a check warns and has `converged` False.

        Parameters
        ----------
        data
            Deaths and exposures, or for some models rates alone.
        method
            "nuts" samples the posterior, "laplace" draws from an approximation to it, "ml" is the
            classical fit, and "prior" draws from the prior.
        seed
            Makes the draws repeatable. Without it one is drawn, and kept as `fit.seed`.
        draws, chains
            Draws in each chain, 1,000 for most models, and chains: 4 for "nuts", otherwise 1.
        tune, target_accept
            Warm-up steps and target acceptance rate of "nuts". If these and `draws` are left
            alone, the engine repeats a run that fails its checks with smaller steps or more draws.
        cores
            Chains that run at once. The draws do not depend on it.
        progress
            Whether to show a progress bar; by default, in terminals and notebooks.
        sampler
            "pymc", "nutpie", "numpyro" or "blackjax" runs `pm.sample` with that `nuts_sampler` in
            place of the package's engine, which is much faster.
        **sampler_options
            Further arguments of `pm.sample`, if `sampler` is given.

        Returns
        -------
        Fit

        See Also
        --------
        Model.fit_from : A fit from a trace that you sampled yourself.
        Fit.forecast : The years after the data.

        Examples
        --------
        >>> import bayesmort as bm
        >>> data = bm.load_denmark("male").select(ages=(60, 89))
        >>> bm.LeeCarter().fit(data, method="ml").converged
        True
        """
        sampling = draws, chains, tune, target_accept, cores, progress
        options = FitOptions(
            method, fixed_seed(seed), *sampling, sampler=sampler, sampler_options=sampler_options
        )
        return fit_and_warn(self, data, options)

    def fit_from(self, data: MortalityData, trace: Any, *, graph: Any = None) -> Fit:
        """A checked fit from any sampler's draws of the model's graph.

        The graph may be latent, or edited to have other priors, fixed values or further
        observations. Rates and forecasts still follow the model's own equation.

        Parameters
        ----------
        data
            The data that the graph was built on.
        trace
            What `pm.sample` returns, or a `Dataset` of draws (chain, draw, ...).
        graph
            The graph that was sampled, if you edited it. It supplies variables that the trace
            lacks and the fit's `log_prior`, and a changed likelihood gets a warning.

        Returns
        -------
        Fit
            By the method "nuts", with R-hat and effective sample sizes computed from the draws.

        See Also
        --------
        Model.build : The graph.
        Model.fit : With `sampler=`, does both steps for a graph that needs no edit.

        Examples
        --------
        >>> import bayesmort as bm
        >>> import pymc as pm
        >>> model, data = bm.LeeCarter(), bm.load_denmark("male").select(ages=(60, 89))
        >>> trace = pm.sample(model=model.build(data))  # doctest: +SKIP
        >>> forecast = model.fit_from(data, trace).forecast(20)  # doctest: +SKIP
        """
        return fit_from_trace(self, data, trace, graph)

    # What a subclass supplies.

    def _describe(self) -> dict[str, str]:
        """Lines for `print(model)`, such as "Equation", "Deaths" and "Constraints"."""
        raise self._missing("_describe(self)", "print(model)")

    def _default_priors(self) -> dict[str, Prior]:
        """Every prior that a user may replace, by name."""
        return {}

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        """The classical fit."""
        raise self._missing("_estimate(self, data, constants)", 'method="ml"')

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        """Add the variables to the PyMC model in context, which has the data's coordinates.

        Whatever depends on the data goes in `pm.Data`, so that a refit compiles nothing. Variables
        whose names end in "_" are left out of the fit's parameters.
        """
        raise self._missing("_define(self, data, constants)", "a PyMC graph")

    def _fitted_rates(self, fit: Fit) -> Rates:
        """Central rates (chain, draw, age, year) from `fit.parameters` and `fit.constants`."""
        raise self._missing("_fitted_rates(self, fit)", "a fit")

    def _project(self, fit: Fit, future: Future) -> Projection:
        """One path of future rates (chain, draw, age, year) for each draw in `fit.parameters`.

        To offer `forecast.indices`, return a pair: the rates, and a dictionary of arrays (chain,
        draw, ..., year or cohort) by name.
        """
        raise self._missing("_project(self, fit, future)", "a forecast")

    # What a subclass may change.

    @property
    def _likelihood(self) -> str | Likelihood:
        """How deaths scatter: "poisson", "negative_binomial", "binomial" or "gaussian".

        By default it is the model's option `likelihood`, or Poisson if it has none. A negative
        binomial fit has the parameter "dispersion", and a Gaussian one "noise".
        """
        return getattr(self, "likelihood", "poisson")

    def _jump_off_year(self, fit: Fit) -> int:
        """The position of the year whose observed rates start an actual jump-off."""
        return -1

    def _components(self, fit: Fit) -> list[Component]:
        """The terms that vary over time, for `bm.explanation_ratio` and its neighbours."""
        if found := undeclared_components(fit):
            return found
        raise ArgumentError(
            f"{self.name} is not a sum of period and cohort terms, so it has no components. "
            "bm.unexplained_variance works for any fit."
        )

    @property
    def _cluster_rule(self) -> tuple[float | str, int]:
        """The variance ratio below which a component explains an age, and the fewest such ages."""
        return "search", 3

    def _link_scale(self, fit: Fit, rates: np.ndarray) -> np.ndarray:
        """Rates on the scale on which the components add."""
        return predictor_from(rates, self.traits.link)

    def _selection(self, fit: Fit) -> pd.DataFrame:
        """What a search chose, for `bm.selection`."""
        raise ArgumentError(
            f"{self.name} searches no populations, shifts or ages, so it has no selection. "
            "Pass a fit of a model such as bm.PopulationSearch, bm.TimeShift or bm.AgeBands."
        )

    def _accept(self, data: MortalityData) -> MortalityData:
        """Refuse data that do not suit the model, and return the part that it fits."""
        if not isinstance(data, MortalityData):
            raise ArgumentError(
                f"data must be a MortalityData; got {type(data).__name__}. Make one with "
                "bm.read_hmd, bm.read_table or bm.MortalityData.from_frame."
            )
        if data.populations and not self.traits.takes_pool:
            raise DataError(
                f"{self.name} fits one population, and the data hold {len(data.populations)}. "
                f"Choose one with data.select(population={data.populations[0]!r})."
            )
        if self.traits.needs_counts and not data.has_counts:
            raise DataError(
                f"{self.name} needs deaths and exposures, and the data hold rates alone. "
                "Read the rates together with the exposures or the deaths."
            )
        used = used_years(data).sum()
        if used < self.traits.minimum_years:
            raise DataError(
                f"{self.name} needs at least {self.traits.minimum_years} years with data; "
                f"got {used}. Select more years."
            )
        return data

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        """Whatever is fixed or chosen before estimation. It becomes `fit.constants`."""
        return xr.Dataset()

    def _define_latent(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        """`_define` with the effects that it integrates out as variables, named as in the fit."""
        return self._define(data, constants)

    def _complete(self, fit: Fit, rng: np.random.Generator) -> xr.Dataset:
        """The parameters of a Bayesian fit, with draws of any effects that were integrated out."""
        return fit.parameters

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        """The classical fit to resampled data, which may start from an earlier `fit`."""
        return self._estimate(data, fit.constants)

    def _observation(self, fit: Fit) -> Observation:
        """The distribution of deaths around the rates."""
        if self._likelihood != "gaussian":
            return CountNoise(self._count_likelihood.with_parameters(fit.parameters))
        check_choice("The link of a Gaussian model", self.traits.link, _GAUSSIAN_SCALES)
        if "noise" not in fit.parameters:
            raise ArgumentError(
                'A Gaussian model needs a parameter "noise". Return it from _estimate, and give '
                "that name to its variable in _define."
            )
        return GaussianNoise(fit.parameters["noise"], _GAUSSIAN_SCALES[self.traits.link])

    def _log_likelihood(self, fit: Fit) -> xr.DataArray:
        """The log-density of each cell's deaths (chain, draw, age, year), before weighting."""
        chains, cells = fit.parameters.sizes["chain"], (fit.data.deaths, fit.data.exposure)
        if chains == 1 or fit.members:
            return observation_of(fit).log_density(fit.fitted_rates, *cells)
        # A chain at a time, so that the rates of a large grid are never all held as well.
        densities = np.empty((chains, fit.parameters.sizes["draw"], *fit.data.weights.shape))
        for chain in range(chains):
            one = replace(fit, parameters=fit.parameters.isel(chain=[chain]))
            densities[chain] = observation_of(one).log_density(one.fitted_rates, *cells)[0]
        return on_grid(fit, densities, fit.data.years)

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        """Fit accepted data without warning. A model made of models replaces this."""
        return self._fit_prepared(data, self._prepare(data), options)

    def _build(self, data: MortalityData) -> Any:
        """The graph for accepted data."""
        return self._graph(data, self._prepare(data))[0]

    def _build_latent(self, data: MortalityData) -> Any:
        """The same with `latent=True`."""
        return latent_graph(self, data)

    # What a subclass uses.

    @property
    def _declares_shocks(self) -> bool:
        """Whether a subclass has a field `shocks` of its own, whose meaning is then its affair."""
        return self.__dataclass_fields__["shocks"] is not Model.__dataclass_fields__["shocks"]

    def _fit_prepared(self, data: MortalityData, constants: xr.Dataset, options: FitOptions) -> Fit:
        return fit_prepared(self, data, constants, options)

    @property
    def _count_likelihood(self) -> Likelihood:
        """The object that `_likelihood` names, for a model of counts."""
        return look_up_likelihood(self._likelihood)

    @property
    def _priors(self) -> dict[str, Prior]:
        """The default priors with the user's laid over them."""
        return {**self._default_priors(), **self.priors}

    def _graph(self, data: MortalityData, constants: xr.Dataset) -> tuple[Any, Hints]:
        return graph_of(self, data, constants)

    def _classical_fit(
        self, data: MortalityData, constants: xr.Dataset, estimate: Estimate, seed: int | None
    ) -> Fit:
        return classical_fit(self, data, constants, estimate, seed)

    def _missing(self, hook: str, purpose: str) -> MissingHookError:
        return MissingHookError(
            f"{self.name} lacks the method {hook}, which {purpose} needs. Add it to the class; "
            "help(bm.Model) lists the hooks."
        )

    def _facts(self) -> dict[str, str]:
        priors = "\n".join(f"{name} ~ {prior}" for name, prior in self._priors.items())
        facts = self._describe()
        if self.shocks and self.traits.shocks != "own":
            facts["Shocks"] = describe_shocks(self.shocks, self.shock_fade, self.shock_lasting)
        return facts | ({"Priors": priors} if priors else {})

    def __str__(self) -> str:
        return as_text(self.name, self._facts())

    def _repr_html_(self) -> str:
        return as_html(self.name, self._facts())


def named_models(argument: str, models: Any) -> dict[str, Model]:
    """Models by name, from one, a list or a dictionary."""
    return by_name(argument, models, Model, "a model such as bm.LeeCarter()", lambda m: m.name)
