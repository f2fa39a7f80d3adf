"""The contract of a model: its options, and the hooks that it supplies or may change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from html import escape
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.display import as_html, as_text
from bayesmort.data import MortalityData
from bayesmort.data.usage import refuse_ranges, used_years
from bayesmort.errors import (
    ArgumentError,
    DataError,
    MissingHookError,
    check_choice,
)
from bayesmort.inference.hints import Hints
from bayesmort.likelihoods import Likelihood, look_up_likelihood
from bayesmort.models import latex
from bayesmort.models.contract.released import flags_as_traits, undeclared_components
from bayesmort.models.contract.traits import Traits
from bayesmort.models.shared.equations import described_rows
from bayesmort.models.shared.links import predictor_from
from bayesmort.models.shocks.excess import Excess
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
from bayesmort.results.observation import CountNoise, GaussianNoise, Observation
from bayesmort.results.protocols import Projection, Rates
from bayesmort.specification import Specification, added_option

_GAUSSIAN_SCALES = {"log": "log_m", "logit": "logit_q"}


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
class Hooks(Specification):
    """The half of `Model` that a subclass writes. `base.py` has the half that calls it."""

    priors: Mapping[str, Prior] = field(default_factory=dict)
    shocks: Shocks = None
    shock_fade: float | None = added_option(None, in_older_files=0.0)
    shock_lasting: float | None = added_option(None, in_older_files=0.0)

    def __post_init__(self) -> None:
        check_shock_shares(shock_fade=self.shock_fade, shock_lasting=self.shock_lasting)
        if not self._declares_shocks:
            object.__setattr__(self, "shocks", checked_shocks(self.shocks))
        override_priors(self._default_priors(), self.priors, self.name)
        object.__setattr__(self, "priors", dict(self.priors))

    @property
    def name(self) -> str:
        """The name in tables and messages: that of the class."""
        return type(self).__name__

    @property
    def traits(self) -> Traits:
        """What the model takes and how it forecasts. A subclass overrides it to say otherwise."""
        return Traits(shocks="own" if self._declares_shocks else "offset", **flags_as_traits(self))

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

    @property
    def _projects_empty_years(self) -> bool:
        """Whether years without weight at the end are forecast from a fit to those before."""
        return False

    def _jump_off_year(self, fit: Fit) -> int:
        """The position of the year whose observed rates start an actual jump-off."""
        return -1

    def _components(self, fit: Fit) -> list[Component]:
        """The terms that vary over time, for `bm.explanation_ratio` and its neighbours."""
        if components := undeclared_components(fit):
            return components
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
        if len(data.populations) == 1 and not self.traits.takes_pool:
            data = data.select(population=data.populations[0])
        if data.populations and not self.traits.takes_pool:
            raise DataError(
                f"{self.name} fits one population, and the data hold {len(data.populations)}. "
                f"Choose one with data.select(population={data.populations[0]!r})."
            )
        if self.traits.needs_counts and not data.has_counts:
            raise DataError(
                f"{self.name} needs deaths and exposures, and the data hold rates alone. "
                "Read the rates together with the exposures or the deaths, or use a model that "
                "takes rates, such as bm.LeeCarterSVD()."
            )
        if not self.traits.takes_ranges:
            refuse_ranges(self.name, data)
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

    def _define_with_future(
        self, data: MortalityData, constants: xr.Dataset, extended: MortalityData
    ) -> Hints:
        """The latent graph over `extended`: the data, and then future years without weight.

        It is what `edited` hands to its function. Constraints hold over the fitted years alone. The
        graph names its log rates "log_rates", and its observed "deaths" depend on that variable.
        Variables named "future_..._" reach no fitted year, and may be drawn without the sampler.
        """
        raise self._missing("_define_with_future(self, data, constants, extended)", "edited")

    def _with_new_shocks(self, fit: Fit, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Future rates of that graph, with recurrences of the shocks that the model estimates."""
        return rates

    def _with_drawn_effects(self, fit: Fit, rng: np.random.Generator) -> Fit:
        """Copies of a classical fit's one draw, as draws of its effects, if those are uncertain."""
        return fit

    def _equations(self) -> list[str]:
        """The model without its priors, as rows of a LaTeX `aligned`, each with one "&".

        By default they are the lines of `_describe`, with its "Equation" set as mathematics.
        """
        return described_rows(self._describe(), self, self._likelihood)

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
        chains = fit.parameters.sizes["chain"]
        if chains == 1 or fit.members:
            return fit._observation.log_density_of(fit.fitted_rates, fit.data)
        # A chain at a time, so that the rates of a large grid are never all held as well.
        densities = np.empty((chains, fit.parameters.sizes["draw"], *fit.data.weights.shape))
        for chain in range(chains):
            one = replace(fit, parameters=fit.parameters.isel(chain=[chain]))
            densities[chain] = one._observation.log_density_of(one.fitted_rates, fit.data)[0]
        return on_grid(fit, densities, fit.data.years)

    def _describe_fit(self, fit: Fit) -> dict[str, str]:
        """Further lines for `print(fit)`."""
        return {}

    def _select_populations(self, fit: Fit, positions: np.ndarray) -> Fit | None:
        """The fit with the data of some populations alone, if `_fitted_rates` can take that.

        The rates of a very large pool are then worked out a block of populations at a time.
        """
        return None

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        """Doubts whether the model suits the data, each of which becomes a `ModelWarning`."""
        return ()

    def _forecast_notes(self, fit: Fit) -> tuple[str, ...]:
        """Doubts about any forecast from the fit, which join its `warnings`."""
        return ()

    def _fit_problems(self, fit: Fit) -> tuple[str, ...]:
        """Reasons not to trust a fit by any method. With any, `fit.converged` is False."""
        return ()

    def _loo_obstacle(self, fit: Fit) -> str:
        """How the deaths shape the graph outside its likelihood, if they do so cell by cell.

        LOO and WAIC would then flatter the fit, so `compare` gives this reason in their place.
        """
        return ""

    def _for_refits(self, fit: Fit) -> Self:
        """The model to refit without some cells, on the ages and years of `fit`; or a refusal."""
        return self

    # What a model made of models may change.

    def _sampled_fit(self, fit: Fit) -> Fit:
        """The fit whose draws are the posterior: itself, or the one member that has them all."""
        return fit

    def _shares(self, fit: Fit) -> list[tuple[Fit, xr.DataArray]]:
        """Where a cell's density is a mixture of the members': each, with its share by cell."""
        return []

    # What a subclass uses.

    @property
    def _count_likelihood(self) -> Likelihood:
        """The object that `_likelihood` names, for a model of counts."""
        return look_up_likelihood(self._likelihood)

    @property
    def _priors(self) -> dict[str, Prior]:
        """The default priors with the user's laid over them."""
        return {**self._default_priors(), **self.priors}

    @property
    def _declares_shocks(self) -> bool:
        """Whether a subclass has a field `shocks` of its own, whose meaning is then its affair."""
        return self.__dataclass_fields__["shocks"] is not Hooks.__dataclass_fields__["shocks"]

    def _shock_excess(self, fit: Fit) -> Excess | None:
        """The excess of shocks that was taken out of the fit's data, if any was."""
        recurs = self.traits.shocks == "offset"
        return Excess.from_constants(fit.constants, self.shock_lasting, recurs)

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

    def _symbol(self, parameter: str) -> str:
        """A parameter as the equations write it, for tables."""
        return latex.symbol(parameter)

    def _latex_rows(self) -> list[str]:
        rows = self._equations()
        if self.shocks and self.traits.shocks == "offset":
            rows += latex.text_rows("Shocks", self._facts()["Shocks"])
        return rows + latex.prior_rows(self._priors)

    def __str__(self) -> str:
        return as_text(self.name, self._facts())

    def _repr_html_(self) -> str:
        # Notebooks typeset the mathematics that they find in HTML.
        equations = escape(latex.aligned(self._latex_rows()), quote=False)
        table = as_html(self.name, self._facts())
        summary = f"<summary>{escape(self.name)}, in words and with the priors' names</summary>"
        return f"<div>$${equations}$$</div><details>{summary}{table}</details>"
