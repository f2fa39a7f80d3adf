"""The work behind `Model.fit`, `fit_from` and `build`, which is the same for every model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesmort._support.parallel import limited_cores, one_blas_thread
from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, ConvergenceWarning, ModelWarning, check_choice, warn
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.inference.compat import pytensor_settings
from bayesmort.inference.execution.caches import with_sound_caches
from bayesmort.inference.hints import LOG_MARGINAL, Hints
from bayesmort.inference.options import FitOptions, check_draws
from bayesmort.inference.trace import Trace
from bayesmort.models.contract.seam import fit_quietly
from bayesmort.models.shocks.offset import ShockOffset, unmarked_pandemic_notes
from bayesmort.results.draws import BAYESIAN_METHODS, with_notes
from bayesmort.results.fit import Fit
from bayesmort.results.overdispersion import overdispersion_notes

if TYPE_CHECKING:
    from bayesmort.inference.checks.checked import Posterior
    from bayesmort.models.contract.base import Estimate, Model

_PRIOR_DRAWS = 1000
_PRIORS_IGNORED = (
    'method="ml" uses no priors, so priors= has no effect on {}. Use method="nuts" or "laplace".'
)


class _UnknownArgumentError(ArgumentError, TypeError):
    """Also the error that Python gives for a keyword that a function lacks."""


def fit_and_warn(model: Model, data: MortalityData, options: FitOptions) -> Fit:
    """Fit, and issue every problem and note as a warning."""
    _check_sampler(options)
    with limited_cores(options.cores), one_blas_thread():
        fit = fit_quietly(model, data, options)
        fit = with_notes(fit, unmarked_pandemic_notes(fit))
    for problem in fit.diagnostics.problems:
        warn(f"{model.name} did not converge. {problem}", ConvergenceWarning)
    for note in fit.diagnostics.notes:
        warn(f"{model.name}: {note}", ModelWarning)
    return fit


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


def fit_from_trace(model: Model, data: MortalityData, trace: Any, graph: Any) -> Fit:
    """The work of `Model.fit_from`."""
    import pymc as pm

    if graph is not None and not isinstance(graph, pm.Model):
        raise ArgumentError(
            f"graph must be the pm.Model that was sampled; got {type(graph).__name__}."
        )
    draws = Trace.of(trace, graph)
    if model.traits.combination:
        model.build(data)  # It refuses unless one member has all the draws.
    # A model that searches at random builds its graph with the seed 0.
    return fit_and_warn(model, data, FitOptions("nuts", 0, trace=draws))


def fit_prepared(
    model: Model, data: MortalityData, constants: xr.Dataset, options: FitOptions
) -> Fit:
    """Fit accepted data by any method, given the constants."""
    work = _drawn_fit if options.method in BAYESIAN_METHODS else _estimated_fit
    return with_sound_caches(partial(work, model, data, constants, options))


def _estimated_fit(
    model: Model, data: MortalityData, constants: xr.Dataset, options: FitOptions
) -> Fit:
    fit = model._classical_fit(data, constants, model._estimate(data, constants), options.seed)
    if model.priors and not model.traits.priors_in_ml:
        return with_notes(fit, (_PRIORS_IGNORED.format(", ".join(model.priors)),))
    return fit


def _drawn_fit(
    model: Model, data: MortalityData, constants: xr.Dataset, options: FitOptions
) -> Fit:
    from bayesmort.inference.execution.graphs import split_auxiliary

    rng = np.random.default_rng(options.seed)
    drawn, has_effects = _draws(model, data, constants, options, rng)
    fit = Fit(
        model,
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
        completed = model._complete(fit, rng) if drawn.completed is None else drawn.completed
        parameters, auxiliary = split_auxiliary(completed.drop_vars(LOG_MARGINAL, errors="ignore"))
        dropped = [name for name in drawn.parameters.data_vars if name not in parameters]
        auxiliary = drawn.groups["auxiliary"].assign(auxiliary).assign(drawn.parameters[dropped])
        fit = replace(fit, parameters=parameters, _groups={**drawn.groups, "auxiliary": auxiliary})
    return fit if options.method == "prior" else with_notes(fit, overdispersion_notes(fit))


def _draws(
    model: Model,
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
        graph, _ = graph_of(model, data, constants, latent=True)
        return checked.Posterior.of(graphs.draw_prior(graph, shape, rng), Diagnostics()), True
    graph, hints = model._graph(data, constants)
    if options.method == "nuts" and options.trace is not None:
        latent = (
            graph_of(model, data, constants, latent=True)[0] if graphs.is_marginal(graph) else graph
        )
        effects = {v.name for v in graphs.traced_variables(latent)} - set(graph.named_vars)
        has_effects = not effects.isdisjoint(options.trace.posterior.data_vars)
        return other_samplers.read_trace(
            options.trace, latent if has_effects else graph
        ), has_effects
    if options.method == "nuts" and options.sampler is not None:
        trace = other_samplers.sample_with_pymc(graph, hints, options)
        return other_samplers.read_trace(trace, graph, may_be_edited=False), False
    complete = partial(_with_effects, model, data, constants)
    return posterior.draw_posterior(graph, hints, options, rng, complete), False


def _with_effects(
    model: Model,
    data: MortalityData,
    constants: xr.Dataset,
    parameters: xr.Dataset,
    rng: np.random.Generator,
) -> xr.Dataset:
    with np.errstate(all="ignore"):
        return model._complete(Fit(model, data, "nuts", parameters, constants, Diagnostics()), rng)


def build_graph(model: Model, data: MortalityData, latent: bool) -> Any:
    """The work of `Model.build`."""
    check_choice("latent", latent, (True, False))
    # With the rounding of a fit, since PyMC 5 redraws whatever depends on data that differ at all.
    with one_blas_thread():
        offset = ShockOffset.of(model, model._accept(data))
        model, data = offset.underlying_model, offset.underlying_data
        return model._build_latent(data) if latent else model._build(data)


def latent_graph(model: Model, data: MortalityData) -> Any:
    """The graph for accepted data, with any effects that it integrates out put back."""
    from bayesmort.inference.execution.graphs import is_marginal

    graph = model._build(data)
    if is_marginal(graph):
        graph, _ = graph_of(model, data, model._prepare(data), latent=True)
    if is_marginal(graph):
        raise model._missing("_define_latent(self, data, constants)", "latent=True")
    return graph


def graph_of(
    model: Model, data: MortalityData, constants: xr.Dataset, *, latent: bool = False
) -> tuple[Any, Hints]:
    """The model's PyMC graph for accepted data, and its hints to the engine."""
    import pymc as pm

    coords = {dim: data.weights[dim].to_numpy() for dim in data.weights.dims}
    with one_blas_thread(), pytensor_settings(), pm.Model(coords=coords) as graph:
        hints = (model._define_latent if latent else model._define)(data, constants)
    return graph, hints


def classical_fit(
    model: Model, data: MortalityData, constants: xr.Dataset, estimate: Estimate, seed: int | None
) -> Fit:
    """An estimate as a fit of one chain and one draw."""
    statistics = {"n_parameters": estimate.n_parameters}
    if estimate.log_likelihood is not None:
        statistics["log_likelihood"] = estimate.log_likelihood
    return Fit(
        model,
        data,
        "ml",
        estimate.parameters.expand_dims(chain=[0], draw=[0]),
        constants,
        Diagnostics(estimate.problems),
        seed=seed,
        _statistics=statistics,
    )
