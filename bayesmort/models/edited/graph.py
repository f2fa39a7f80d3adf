"""From a model and a user's functions to the graph that is sampled."""

from __future__ import annotations

import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import LogTransform

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, check_choice
from bayesmort.inference.compat import pytensor_settings
from bayesmort.inference.hints import Hints
from bayesmort.models.contract.base import Model
from bayesmort.models.edited.mistakes import check_edit, check_replaced_are_unused
from bayesmort.models.edited.observed import (
    RATE_SCALES,
    Cells,
    ObservedDeaths,
    observed_values,
    observers_of_deaths,
    the_likelihood,
)

LOG_RATES, DEATHS, WEIGHTING = "log_rates", "deaths", "weighting_"


@dataclass(frozen=True, eq=False)
class EditedGraph:
    """A graph, and where its rates and its likelihood are.

    Attributes
    ----------
    grid
        The data, followed by any future years.
    log_rates
        An expression of the graph on that grid.
    is_weighted
        Whether the density of the observed variable includes the cells' weights.
    """

    graph: Any
    hints: Hints
    grid: MortalityData
    log_rates: Any
    observed: ObservedDeaths
    is_weighted: bool


def with_future(data: MortalityData, horizon: int) -> MortalityData:
    """The data, followed by cells without weight that repeat the last year's exposure."""
    step, n_fitted = int(data.year_widths.max()), len(data.years)
    count = -(-horizon // step)
    future = data.years[-1] + data.year_widths[-1] + step * np.arange(count)
    cells = data.to_xarray().isel(year=np.minimum(np.arange(n_fitted + count), n_fitted - 1))
    cells = cells.assign_coords(
        year=np.append(data.years, future),
        year_width=("year", np.append(data.year_widths, np.full(count, step))),
    )
    cells["weights"] = cells["weights"] * (cells["year"] < future[0])
    return MortalityData.from_xarray(cells)


@pytensor_settings()
def edited_graph(
    model: Model,
    edits: Sequence[Callable[[Any], Any]],
    data: MortalityData,
    constants: xr.Dataset,
    horizon: int,
) -> EditedGraph:
    """The model's latent graph with its future years, after each of the edits."""
    grid = with_future(data, horizon)
    with pm.Model(coords={dim: grid.weights[dim].to_numpy() for dim in grid.weights.dims}) as graph:
        hints = model._define_with_future(data, constants, grid)
        _add_data(graph, grid, len(data.years))
    unedited_names = set(graph.named_vars)
    for edit in edits:
        graph = _applied(edit, graph)
        hints = replace(hints, start={**hints.start, **_take_initial_values(graph)})
        check_replaced_are_unused(graph, _outdated(graph))
        _restore_name(graph, LOG_RATES)
    observed = the_likelihood(observers_of_deaths(graph, grid, len(data.years)), DEATHS)
    is_own = observed.name == DEATHS
    check_edit(graph, graph[LOG_RATES], observed, unedited_names)
    if not is_own:
        if data.has_ranges:
            raise ArgumentError(
                f"Some counts are known only as ranges, and {observed.name} needs a number in "
                "every cell. Keep the model's own likelihood, or give those cells no weight."
            )
        graph = _with_likelihood(graph, observed)
    return EditedGraph(graph, _hints_for(graph, hints), grid, graph[LOG_RATES], observed, is_own)


def _outdated(graph: Any) -> dict[str, Any]:
    """The variables that `pm.do` replaced by a function of themselves, by the name of that."""
    names = graph.named_vars
    return {f"do_{name}": graph[name] for name in names if f"do_{name}" in names}


def _restore_name(graph: Any, name: str) -> None:
    """Give the name back to the changed variable, so that the next edit finds that under it."""
    latest = name
    while f"do_{latest}" in graph.named_vars:
        before = graph.named_vars.pop(latest)
        graph.deterministics.remove(before)
        before.name = None
        latest = f"do_{latest}"
    if latest != name:
        changed = graph.named_vars.pop(latest)
        changed.name = name
        graph.named_vars[name] = changed
        graph.named_vars_to_dims.pop(latest, None)


def _add_data(graph: Any, grid: MortalityData, n_fitted: int) -> None:
    """What another likelihood needs, finite in every cell."""
    cells, dims, shape = Cells.of(grid, n_fitted), grid.weights.dims, grid.weights.shape
    if "exposure" in graph.named_vars:
        graph["exposure"].set_value(cells.exposure.reshape(shape))
    else:
        pm.Data("exposure", cells.exposure.reshape(shape), dims=dims)
    for scale in RATE_SCALES:
        pm.Data(f"observed_{scale}", cells.on_scale(scale).reshape(shape), dims=dims)


def _applied(edit: Callable[[Any], Any], graph: Any) -> Any:
    with warnings.catch_warnings():
        # That is how a term is added, and `_restore_name` undoes the new name.
        warnings.filterwarnings("ignore", "Intervention expression references the variable")
        try:
            edited = edit(graph)
        except KeyError as error:
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            if isinstance(asked := frame.f_locals.get("self"), pm.Model):
                check_choice("A name in the graph", error.args[0], asked.named_vars)
            raise
    if not isinstance(edited, pm.Model):
        raise ArgumentError(
            f"The function given to edited must return the graph, a pm.Model; it returned "
            f"{type(edited).__name__}. End it with `return graph` or `return pm.do(graph, ...)`."
        )
    if LOG_RATES not in edited.named_vars:
        raise ArgumentError(
            "The edited graph has no variable log_rates, from which rates and forecasts are read. "
            "Change the graph that the function is given, with pm.do or in a `with graph:` block."
        )
    return edited


def _take_initial_values(graph: Any) -> dict[str, Any]:
    """Those that were given as `initval=`, which PyMC cannot carry into a copy of the graph."""
    chosen = graph.rvs_to_initial_values
    numbers = {v.name: start for v, start in chosen.items() if not isinstance(start, str | None)}
    for variable in list(chosen):
        graph.set_initval(variable, None)
    return numbers


def _with_likelihood(graph: Any, observed: ObservedDeaths) -> Any:
    """The graph in which the added variable, weighted by cell, has replaced the model's own."""
    if DEATHS in [variable.name for variable in graph.observed_RVs]:
        graph = pm.do(graph, {DEATHS: observed_values(graph, DEATHS)})
    variable = graph[observed.name]
    values = observed_values(graph, observed.name)
    weights = observed.weights.reshape(values.shape)
    if not np.isfinite(values).all():
        raise ArgumentError(
            f"{observed.name} observes values that are not finite. Let it observe "
            'graph["observed_log_m"] or graph["observed_logit_q"], which are finite in every cell.'
        )
    density = pm.logp(variable, values, warn_rvs=False)
    if density.ndim != values.ndim:
        raise ArgumentError(
            f"{observed.name} has one density for several cells, and criteria need one for each. "
            "Add what the cells share to log_rates as a term, and observe each cell by itself."
        )
    if (weights != 1).any():
        with graph:
            pm.Potential(WEIGHTING, ((weights - 1) * density).sum())
    return graph


def _hints_for(graph: Any, hints: Hints) -> Hints:
    """The model's hints for the variables that remain, and the scales of new normal effects."""
    free = {variable.name for variable in graph.free_RVs}
    scales = [name for name in hints.scales if name in free]
    for variable in graph.free_RVs:
        node = variable.owner
        if not isinstance(node.op, pt.random.basic.NormalRV):
            continue
        spread = node.op.dist_params(node)[1]
        while spread.owner and isinstance(spread.owner.op, pt.elemwise.DimShuffle):
            spread = spread.owner.inputs[0]
        is_scale = isinstance(graph.rvs_to_transforms.get(spread), LogTransform)
        if is_scale and variable.ndim and spread.name not in scales:
            scales.append(spread.name)
    start = {name: value for name, value in hints.start.items() if name in free}
    return replace(hints, start=start, scales=tuple(scales))
