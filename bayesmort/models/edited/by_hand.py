"""What `fit_from` makes of a graph that was edited by hand, and so holds no future years."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayesmort.errors import ArgumentError
from bayesmort.inference.auxiliary import is_auxiliary
from bayesmort.inference.execution import graphs
from bayesmort.inference.hints import Hints
from bayesmort.models.edited.graph import EditedGraph
from bayesmort.models.edited.observed import observers_of_deaths, the_likelihood
from bayesmort.models.edited.reading import with_likelihood, with_log_rates
from bayesmort.models.edited.stored import EDIT, NOT_FOLLOWED
from bayesmort.results.draws import with_notes
from bayesmort.results.fit import Fit

_TIME_DIMS = {"year", "cohort"}
_SAME_LOG_RATE = 1e-5
_WAY_ON = "For a forecast that follows any edit, fit model.edited(function, horizon=...)."
_UNKNOWN_EDIT = (
    "the trace is of an edited graph{}. Rates, criteria and forecasts follow the model's own "
    "equation and processes, which is right only if a prior was changed or an observation added. "
    f"Pass graph= to have that checked. {_WAY_ON}"
)
_NO_RATES = (
    "The graph's likelihood is not the model's, so the rates come from the model's own equation at "
    "the sampled parameters, and leave out any term that was added there. "
)


def read_by_hand(fit: Fit, graph: Any) -> tuple[Fit, bool]:
    """The fit of a trace that may not be the model's, and whether it now holds its own rates."""
    if graph is None:
        return with_notes(fit, _notes_without_graph(fit)), False
    marked = replace(fit, constants=fit.constants.assign_attrs({EDIT: "by hand"}))
    if graphs.is_marginal(graph):
        return marked, False  # It holds only hyperparameters, from which all else follows.

    data, draws = fit.data, fit.parameters.assign(fit._groups["auxiliary"])
    unedited, _ = fit.model._graph(data, fit.constants, latent=True)
    name = unedited.observed_RVs[0].name
    is_kept = name in [variable.name for variable in graph.observed_RVs]
    added = _added_to_log_rates(graph, unedited, name, draws) if is_kept else np.zeros(())
    adds_a_term = bool(np.abs(added).max() > _SAME_LOG_RATE)
    same_likelihood = is_kept and _same_inputs(graph, unedited, name, draws)
    changed = _changed_processes(graph, unedited, draws)
    reasons = [f"changes how {' and '.join(changed)} move over time"] * bool(changed)
    reasons += ["adds a term to the rates"] * adds_a_term
    reasons += ["has another likelihood"] * (not same_likelihood)
    integrates_out = graphs.is_marginal(fit.model._graph(data, fit.constants)[0])
    # A model that integrates its effects out scores each cell under their unedited prior.
    if not reasons and not integrates_out:
        return marked, False

    log_rates = np.log(fit.fitted_rates.to_numpy())
    log_rates = log_rates.reshape(*log_rates.shape[:2], -1)
    log_rates = log_rates + (added.reshape(log_rates.shape) if adds_a_term else 0.0)
    parameters = with_log_rates(fit.parameters, log_rates)
    if not same_likelihood:
        observers = observers_of_deaths(graph, data, len(data.years))
        if observers and data.has_counts:
            observed = the_likelihood(observers, name)
            edited = EditedGraph(graph, Hints(), data, None, observed, observed.name == name)
            parameters = with_likelihood(
                edited, draws, log_rates, replace(fit, parameters=parameters)
            )
    fit = replace(marked, parameters=parameters)
    if not reasons:
        return fit, True
    unfollowed = (
        f"The edit {', and '.join(reasons)}, and the forecast does not follow that: it continues "
        f"the draws by the rules of {fit.model.name} itself, and may be far off. "
        f"{'' if same_likelihood else _NO_RATES}{_WAY_ON}"
    )
    fit = replace(fit, constants=fit.constants.assign_attrs({NOT_FOLLOWED: unfollowed}))
    return with_notes(fit, (unfollowed,)), True


def _notes_without_graph(fit: Fit) -> tuple[str, ...]:
    unedited, _ = fit.model._graph(fit.data, fit.constants)
    known = set(unedited.named_vars)
    if graphs.is_marginal(unedited):
        known |= set(fit.model._graph(fit.data, fit.constants, latent=True)[0].named_vars)
    names = [*fit.parameters.data_vars, *fit._groups["auxiliary"].data_vars]
    if added := [str(name) for name in names if name not in known]:
        return (_UNKNOWN_EDIT.format(f": it holds {', '.join(added)}"),)
    # Without the sampler's record of the density, nothing says that it was edited.
    return (_UNKNOWN_EDIT.format(""),) if "lp" in fit._sample_stats else ()


def _inputs_at(graph: Any, name: str, draws: xr.Dataset, which: slice) -> list[np.ndarray]:
    """Parameters of the observed variable, from the nearest named variables that the draws hold."""
    node = graph[name].owner
    named = [v for v in (*graph.free_RVs, *graph.deterministics) if v.name in draws]
    rows_by_variable = {variable: graphs.rows_of(graph, draws, variable.name) for variable in named}
    inputs = list(node.op.dist_params(node))[which]
    if absent := set(ancestors(inputs, blockers=rows_by_variable)) & set(graph.free_RVs) - set(
        rows_by_variable
    ):
        raise ArgumentError(
            f"The trace lacks {', '.join(sorted(variable.name for variable in absent))}, which the "
            "rates need. If you replaced a variable, keep its name."
        )
    return graphs.evaluate_draws(inputs, rows_by_variable) if inputs else []


def _added_to_log_rates(graph: Any, unedited: Any, name: str, draws: xr.Dataset) -> np.ndarray:
    """The observed variable's first parameter is the log rates."""
    edited, before = (_inputs_at(each, name, draws, slice(1))[0] for each in (graph, unedited))
    return np.asarray(edited - before)


def _same_inputs(graph: Any, unedited: Any, name: str, draws: xr.Dataset) -> bool:
    """Whether the observed variable's other parameters, such as the exposure, are the model's."""
    few = draws.isel(chain=[0], draw=[0, -1])
    edited, before = (_inputs_at(each, name, few, slice(1, None)) for each in (graph, unedited))
    return len(edited) == len(before) and all(
        first.shape == second.shape and np.allclose(first, second)
        for first, second in zip(edited, before, strict=True)
    )


def _changed_processes(graph: Any, unedited: Any, draws: xr.Dataset) -> list[str]:
    """The effects over time that were replaced, or on whose steps a potential was put."""
    potentials = [each for each in graph.potentials if each.name not in unedited.named_vars]
    penalised = {variable.name for variable in set(ancestors(potentials)) & set(graph.free_RVs)}
    free = {variable.name for variable in graph.free_RVs}
    changed = []
    for effect in graphs.traced_variables(unedited):
        dims = unedited.named_vars_to_dims.get(effect.name, ())
        if is_auxiliary(effect.name) or _TIME_DIMS.isdisjoint(dims):
            continue
        parents = set(ancestors([effect])) & set(unedited.free_RVs)
        steps = {each.name for each in parents if not graphs.is_top_level(unedited, each)}
        is_replaced = not steps <= free or not _is_made_alike(unedited, effect, parents, draws)
        if is_replaced or steps & penalised:
            changed.append(effect.name)
    return changed


def _is_made_alike(unedited: Any, effect: Any, parents: set[Any], draws: xr.Dataset) -> bool:
    """Whether the draws of an effect are what the unedited graph makes of its parents' draws."""
    if any(parent.name not in draws for parent in parents):
        return False
    few = draws.isel(chain=[0], draw=[0, -1])
    (expected,) = graphs.evaluate_draws([effect], graphs.free_values(unedited, few))
    return np.allclose(graphs.rows_of(unedited, few, effect.name), expected, 1e-4, _SAME_LOG_RATE)
