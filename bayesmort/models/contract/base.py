"""`Model`, and the path from `model.fit(data)` to a fit, in the order in which it runs.

The hooks that this path calls are in `hooks.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import xarray as xr

import bayesmort
from bayesmort._support.naming import by_name
from bayesmort._support.parallel import limited_cores, one_blas_thread
from bayesmort.data import MortalityData
from bayesmort.data.causes import has_several_causes
from bayesmort.errors import (
    ArgumentError,
    ConvergenceWarning,
    ModelWarning,
    check_choice,
    warn,
    warn_of_ignored,
)
from bayesmort.inference.auxiliary import split_auxiliary
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.inference.compat import pytensor_settings
from bayesmort.inference.execution.caches import with_sound_caches
from bayesmort.inference.hints import LOG_MARGINAL, Hints
from bayesmort.inference.options import FitOptions, Method, Sampler, Seed, check_draws, fixed_seed
from bayesmort.inference.trace import Trace
from bayesmort.models import latex
from bayesmort.models.contract.hooks import Estimate, Hooks
from bayesmort.models.shocks.notes import shock_notes
from bayesmort.models.shocks.offset import ShockOffset
from bayesmort.models.shocks.years import checked_shocks, shock_years
from bayesmort.results.draws import BAYESIAN_METHODS, with_notes
from bayesmort.results.empty_years import (
    count_projected_years,
    empty_years_at_end,
    with_projected_years,
    without_last_years,
)
from bayesmort.results.fit import Fit
from bayesmort.results.overdispersion import overdispersion_notes, scatter_notes
from bayesmort.results.protocols import Projection, Rates
from bayesmort.results.request import FitRequest
from bayesmort.results.streams import stream_of, stream_seed

if TYPE_CHECKING:
    from bayesmort.inference.checks.checked import Posterior

__all__ = ["Estimate", "Model", "Projection", "Rates", "fit_quietly", "named_models", "reestimate"]

_PRIOR_DRAWS = 1000
_POOLED_CAUSES = (
    "The populations are causes of death, and a pool pulls their trends together. Fit "
    "bm.recommended(), which keeps each cause's trend and makes the causes add up."
)
_PRIORS_IGNORED = (
    'method="ml" uses no priors, so priors= has no effect on {}. Use method="nuts" or "laplace".'
)


class _UnknownArgumentError(ArgumentError, TypeError):
    """Also the error that Python gives for a keyword that a function lacks."""


@dataclass(frozen=True, kw_only=True)
class Model(Hooks):
    """An immutable specification of a mortality model.

    A subclass is a frozen, keyword-only dataclass. It supplies the hooks `_describe`, `_estimate`,
    `_define`, `_fitted_rates` and `_project`. The manual's page "Your own model" lists the hooks
    that it may override as well, and has two whole examples.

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
        check_choice("latent", latent, (True, False))
        if count := _years_to_skip(self, data):
            data = without_last_years(data, count)
        # With the rounding of a fit, since PyMC 5 redraws what depends on data that differ at all.
        with one_blas_thread():
            model, offset = self._without_shocks(self._accept(data))
            data = offset.underlying_data
            return model._build_latent(data) if latent else model._build(data)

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
        _check_sampler(options)
        options.warn_of_unused([method])
        return self._fit_and_warn(data, options)

    def fit_from(self, data: MortalityData, trace: Any, *, graph: Any = None) -> Fit:
        """A checked fit from any sampler's draws of the model's graph.

        The graph may be latent, or edited. Rates and pointwise densities are then read from it. The
        forecast follows other priors, fixed values and further observations. Where it cannot follow
        an edit, as of a process or a kernel, the fit and the forecast warn: use `edited` for those.

        Parameters
        ----------
        data
            The data that the graph was built on.
        trace
            What `pm.sample` returns, or a `Dataset` of draws (chain, draw, ...).
        graph
            The graph that was sampled, if you edited it. It supplies variables that the trace
            lacks, the rates and the fit's `log_prior`.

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
        >>> model, data = bm.LeeCarter(), bm.load_denmark("male").select(ages=(70, 79))
        >>> trace = pm.sample(model=model.build(data), chains=2, random_seed=1, progressbar=False)
        >>> int(model.fit_from(data, trace).forecast(20, seed=1).years[-1])
        2032
        """
        import pymc as pm

        if graph is not None and not isinstance(graph, pm.Model):
            raise ArgumentError(
                f"graph must be the pm.Model that was sampled; got {type(graph).__name__}."
            )
        draws = Trace.of(trace, graph)
        if self.traits.combination:
            self.build(data)  # It refuses unless one member has all the draws.
        # A model that searches at random builds its graph with the seed 0.
        return self._fit_and_warn(data, FitOptions("nuts", 0, trace=draws))

    def edited(self, function: Callable[[Any], Any], *, horizon: int = 20) -> Model:
        """A variant of this model, made by changing its latent graph in plain PyMC.

        The graph holds the future years as cells without weight. Rates, pointwise densities and
        forecasts are read from its draws, so they follow any edit. The age-period-cohort family,
        `MixedEffectsGP`, `StructuralGP` and `Hierarchical` offer it.

        Parameters
        ----------
        function
            Takes the `pm.Model` and returns the changed one. It may replace a variable with
            `pm.do`, add a term to `graph["log_rates"]` in the same way, or add observations and
            potentials. A new variable that observes `graph["observed_deaths"]`,
            `graph["observed_log_m"]` or `graph["observed_logit_q"]` replaces the likelihood.
        horizon
            The future years that the graph holds, and so the longest forecast.

        Returns
        -------
        Edited
            A model like any other, but that it has no fit by "ml".

        See Also
        --------
        Model.fit_from : A fit from a trace that you sampled yourself.

        Examples
        --------
        >>> import bayesmort as bm
        >>> import pymc as pm
        >>> def with_expert(graph):
        ...     with graph:
        ...         fall = graph["log_rates"][..., -1] - graph["log_rates"][..., -11]
        ...         pm.Normal("expert", fall.mean() / 10, 0.005, observed=-0.015)
        ...     return graph
        >>> model = bm.LeeCarter().edited(with_expert, horizon=10)
        >>> model.build(bm.load_denmark("male").select(ages=(60, 89))).observed_RVs
        [deaths, expert]
        """
        return bayesmort.Edited(model=self, edits=(function,), horizon=horizon)

    def to_latex(self) -> str:
        r"""The model's equations and priors, for a paper. A notebook shows them typeset.

        Returns
        -------
        str
            An `aligned` environment, to stand inside display mathematics. It needs only the
            package amsmath. The second parameter of a normal or log-normal is a variance.

        See Also
        --------
        export : Writes it to a .tex file, beside tables.

        Examples
        --------
        >>> import bayesmort as bm
        >>> bm.LeeCarter().to_latex().splitlines()[0]
        '\\begin{aligned}'
        """
        return latex.aligned(self._latex_rows())

    def _fit_and_warn(self, data: MortalityData, options: FitOptions) -> Fit:
        """Fit, and issue every problem and note as a warning."""
        if not self.shocks:
            stated = {
                "shock_fade": bool(self.shock_fade),
                "shock_lasting": bool(self.shock_lasting),
            }
            warn_of_ignored("shocks= marks no years", **stated)
        with limited_cores(options.cores), one_blas_thread():
            fit = fit_quietly(self, data, options)
            fit = with_notes(fit, shock_notes(fit) + scatter_notes(fit))
        for problem in fit.diagnostics.problems:
            warn(f"{self.name} did not converge. {problem}", ConvergenceWarning)
        for note in fit.diagnostics.notes:
            warn(f"{self.name}: {note}", ModelWarning)
        return fit

    def _without_shocks(self, data: MortalityData) -> tuple[Self, ShockOffset]:
        """The model to fit in this one's place, and the shocks to take out of accepted data."""
        if self.traits.shocks == "own" or not self.shocks:
            return self, ShockOffset.none(data)
        marked = shock_years(self, self.shocks, data)
        models_marked_years = self.traits.shocks == "marked"
        offset = ShockOffset.of(
            data, marked, self.shock_fade, self.shock_lasting, models_marked_years
        )
        if not models_marked_years:
            return self, offset
        # It is told the years, since it could not find them again in data without the excess.
        years = data.years[marked.any(axis=0)].tolist()
        return self.replace(shocks=checked_shocks(years)), offset

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        """Fit accepted data without warning. A model made of models replaces this."""
        return self._fit_prepared(data, self._prepare(data), options)

    def _fit_prepared(self, data: MortalityData, constants: xr.Dataset, options: FitOptions) -> Fit:
        """Fit accepted data by any method, given the constants."""
        work = self._drawn_fit if options.method in BAYESIAN_METHODS else self._estimated_fit
        fit = with_sound_caches(partial(work, data, constants, options))
        return with_notes(fit, self._fit_notes(fit), problems=self._fit_problems(fit))

    def _estimated_fit(
        self, data: MortalityData, constants: xr.Dataset, options: FitOptions
    ) -> Fit:
        fit = self._classical_fit(data, constants, self._estimate(data, constants), options.seed)
        if self.priors and not self.traits.priors_in_ml:
            return with_notes(fit, (_PRIORS_IGNORED.format(", ".join(self.priors)),))
        return fit

    def _classical_fit(
        self, data: MortalityData, constants: xr.Dataset, estimate: Estimate, seed: int | None
    ) -> Fit:
        """An estimate as a fit of one chain and one draw."""
        statistics = {"n_parameters": estimate.n_parameters}
        if estimate.log_likelihood is not None:
            statistics["log_likelihood"] = estimate.log_likelihood
        return Fit(
            self,
            data,
            "ml",
            estimate.parameters.expand_dims(chain=[0], draw=[0]),
            constants,
            Diagnostics(estimate.problems),
            seed=seed,
            _statistics=statistics,
        )

    def _drawn_fit(self, data: MortalityData, constants: xr.Dataset, options: FitOptions) -> Fit:
        # Draws from the prior must not depend on the deaths, even through their seed.
        stream = None if options.method == "prior" else stream_of(data)
        in_stream = replace(options, seed=stream_seed(options.seed, stream))
        rng = np.random.default_rng(in_stream.seed)
        drawn, has_effects = self._draw_parameters(data, constants, in_stream, rng)
        fit = Fit(
            self,
            data,
            options.method,
            drawn.parameters,
            constants,
            drawn.diagnostics,
            seed=options.seed,
            _sample_stats=drawn.sample_stats,
            _groups=drawn.groups,
        )
        if not has_effects:
            completed = self._complete(fit, rng) if drawn.completed is None else drawn.completed
            completed = completed.drop_vars(LOG_MARGINAL, errors="ignore")
            parameters, auxiliary = split_auxiliary(completed)
            dropped = [name for name in drawn.parameters.data_vars if name not in parameters]
            auxiliary = drawn.groups["auxiliary"].assign(auxiliary)
            groups = {**drawn.groups, "auxiliary": auxiliary.assign(drawn.parameters[dropped])}
            fit = replace(fit, parameters=parameters, _groups=groups)
        return fit if options.method == "prior" else with_notes(fit, overdispersion_notes(fit))

    def _draw_parameters(
        self,
        data: MortalityData,
        constants: xr.Dataset,
        options: FitOptions,
        rng: np.random.Generator,
    ) -> tuple[Posterior, bool]:
        """The draws, and whether they hold the effects that the model's graph integrates out."""
        from bayesmort.inference import posterior
        from bayesmort.inference.checks import checked
        from bayesmort.inference.execution import graphs
        from bayesmort.inference.samplers import other_samplers

        if options.method == "prior":
            shape = options.chains or 1, options.draws or _PRIOR_DRAWS
            check_draws(*shape)
            graph, _ = self._graph(data, constants, latent=True)
            return checked.Posterior.of(graphs.draw_prior(graph, shape, rng), Diagnostics()), True
        graph, hints = self._graph(data, constants)
        if options.method == "nuts" and options.trace is not None:
            latent = graph
            if graphs.is_marginal(graph):
                latent, _ = self._graph(data, constants, latent=True)
            effects = {v.name for v in graphs.traced_variables(latent)} - set(graph.named_vars)
            has_effects = not effects.isdisjoint(options.trace.posterior.data_vars)
            sampled = latent if has_effects else graph
            return other_samplers.read_trace(options.trace, sampled), has_effects
        if options.method == "nuts" and options.sampler is not None:
            trace = other_samplers.sample_with_pymc(graph, hints, options)
            return other_samplers.read_trace(trace, graph, may_be_edited=False), False
        complete = partial(self._completed_draws, data, constants)
        return posterior.draw_posterior(graph, hints, options, rng, complete), False

    def _completed_draws(
        self,
        data: MortalityData,
        constants: xr.Dataset,
        parameters: xr.Dataset,
        rng: np.random.Generator,
    ) -> xr.Dataset:
        fit = Fit(self, data, "nuts", parameters, constants, Diagnostics())
        with np.errstate(all="ignore"):
            return self._complete(fit, rng)

    def _build(self, data: MortalityData) -> Any:
        """The graph for accepted data. A model made of models replaces this."""
        graph, _ = self._graph(data, self._prepare(data))
        return graph

    def _build_latent(self, data: MortalityData) -> Any:
        """The graph for accepted data, with any effects that it integrates out put back."""
        from bayesmort.inference.execution.graphs import is_marginal

        graph = self._build(data)
        if is_marginal(graph):
            graph, _ = self._graph(data, self._prepare(data), latent=True)
        if is_marginal(graph):
            raise self._missing("_define_latent(self, data, constants)", "latent=True")
        return graph

    def _graph(
        self, data: MortalityData, constants: xr.Dataset, *, latent: bool = False
    ) -> tuple[Any, Hints]:
        """The model's PyMC graph for accepted data, and its hints to the engine."""
        import pymc as pm

        coords = {dim: data.weights[dim].to_numpy() for dim in data.weights.dims}
        with one_blas_thread(), pytensor_settings(), pm.Model(coords=coords) as graph:
            hints = (self._define_latent if latent else self._define)(data, constants)
        return graph, hints


def fit_quietly(model: Model, data: MortalityData, options: FitOptions) -> Fit:
    """Fit as `model.fit` does, and leave the warnings in `fit.diagnostics` to the caller."""
    if count := _years_to_skip(model, data):
        fit = fit_quietly(model, without_last_years(data, count), options)
        return with_projected_years(fit, data)
    underlying_model, offset = model._without_shocks(model._accept(data))
    fit = underlying_model._fit(offset.underlying_data, options)
    if has_several_causes(fit.data) and not model.traits.combination:
        fit = with_notes(fit, (_POOLED_CAUSES,))
    # Only the fit of a trace that is not known to be the model's holds its own log-prior.
    if options.trace is not None and "log_prior" in fit._groups and not model.traits.combination:
        fit, model = bayesmort.Edited._by_hand(fit, model, options.trace.graph)
    return offset.put_back(replace(fit, model=model, _request=FitRequest.of(data, options)))


def reestimate(fit: Fit, data: MortalityData) -> Estimate:
    """The classical estimate on resampled data, with the choices that `fit` made."""
    if fit._excess is not None:
        data = fit._excess.removed_from(data)
    data = without_last_years(data, count_projected_years(fit))
    return fit.model._reestimate(data, fit._underlying)


def named_models(argument: str, models: Any) -> dict[str, Model]:
    """Models by name, from one, a list or a dictionary."""
    return by_name(argument, models, Model, "a model such as bm.LeeCarter()", lambda m: m.name)


def _years_to_skip(model: Model, data: MortalityData) -> int:
    # Anything else than data is refused by `_accept`.
    skips = model._projects_empty_years and isinstance(data, MortalityData)
    return empty_years_at_end(data) if skips else 0


def _check_sampler(options: FitOptions) -> None:
    if options.sampler_options and options.sampler is None:
        raise _UnknownArgumentError(
            f"fit has no argument {next(iter(options.sampler_options))!r}. Its own are method, "
            "seed, draws, chains, tune, target_accept, cores, progress and sampler; others go to "
            'pm.sample, and so need a sampler such as sampler="pymc".'
        )
    if options.sampler is not None and options.method != "nuts":
        raise ArgumentError(
            f'sampler= chooses who runs method="nuts", and the method is "{options.method}". '
            "Leave one of them out."
        )
