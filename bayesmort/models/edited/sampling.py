"""Draws of an edited graph, by the engine or from its prior."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pymc.model.fgraph import clone_model

from bayesmort.errors import ArgumentError
from bayesmort.inference.checks.checked import Posterior
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.inference.compat import pytensor_settings
from bayesmort.inference.execution import graphs
from bayesmort.inference.options import FitOptions, check_draws
from bayesmort.inference.posterior import draw_posterior
from bayesmort.models.edited.graph import LOG_RATES, WEIGHTING, EditedGraph
from bayesmort.models.edited.whitening import WHITENED, whitened

_PRIOR_DRAWS = 1000
# Whitened, the posterior is so near a standard normal that three steps give a fresh draw.
_WHITENED_DEPTH, _WHITENED_DRAWS, _WHITENED_TUNE = 2, 500, 100


def is_rates(name: object) -> bool:
    """Whether it names the log rates, before or after a `pm.do`."""
    return str(name).replace("do_", "") == LOG_RATES


def draw_edited(edited: EditedGraph, options: FitOptions, rng: np.random.Generator) -> Posterior:
    """Draws of the graph's variables, but for the rates."""
    graph = edited.graph
    if discrete := [variable.name for variable in graph.free_RVs if variable.dtype != "float64"]:
        raise ArgumentError(
            f"{', '.join(discrete)} of the edited graph is discrete, and the engine samples only "
            'continuous variables. Sum it out, as pm.Mixture does, or fit with sampler="pymc".'
        )
    if options.method == "prior":
        shape = options.chains or 1, options.draws or _PRIOR_DRAWS
        check_draws(*shape)
        forward = _without_rates(graph)
        if WEIGHTING in forward.named_vars:
            forward.potentials.remove(forward[WEIGHTING])
        return Posterior.of(graphs.draw_prior(forward, shape, rng), Diagnostics())

    with pytensor_settings():
        sampled, hints = whitened(graph, edited.hints)
    is_whitened = WHITENED in sampled.named_vars
    if is_whitened:
        hints = replace(hints, draws=_WHITENED_DRAWS, tune=_WHITENED_TUNE, compiled=False)
        if options.target_accept is None and not hints.scales:
            options = replace(options, max_depth=_WHITENED_DEPTH)
    sampled = _without_rates(sampled)
    posterior = draw_posterior(sampled, hints, options, rng)
    draws = posterior.parameters.assign(posterior.groups["auxiliary"])
    if is_whitened:
        normals = [variable.name for variable in graph.free_RVs if variable.name not in draws]
        draws = graphs.with_deterministics(sampled, draws, normals).drop_vars(WHITENED)
    parameters, auxiliary = graphs.split_auxiliary(draws)
    # A saved fit cannot build its graph again, so it keeps the priors' densities.
    groups = {"auxiliary": auxiliary, "log_prior": graphs.log_prior(graph, draws)}
    return replace(posterior, parameters=parameters, groups=groups)


def _without_rates(graph: Any) -> Any:
    """A copy that does not trace them, since the checks of convergence are of the parameters."""
    copy = clone_model(graph)
    for variable in [each for each in copy.deterministics if is_rates(each.name)]:
        copy.deterministics.remove(variable)
    return copy
