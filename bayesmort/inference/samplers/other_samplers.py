"""Draws by other samplers than the engine's: running `pm.sample`, and reading any trace."""

from __future__ import annotations

from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayesmort._support.parallel import may_start_processes
from bayesmort._support.progress import wants_progress
from bayesmort.errors import ArgumentError, DataError
from bayesmort.inference.auxiliary import is_auxiliary, split_auxiliary
from bayesmort.inference.checks.checked import Posterior
from bayesmort.inference.checks.diagnostics import check_run
from bayesmort.inference.compat import pytensor_settings
from bayesmort.inference.execution.density import initial_values
from bayesmort.inference.execution.graphs import (
    constant_data,
    labelled,
    log_densities,
    log_prior,
    rows_of,
    samples_of,
    traced_variables,
    with_deterministics,
)
from bayesmort.inference.hints import Hints
from bayesmort.inference.options import CHAINS, FitOptions, check_draws
from bayesmort.inference.trace import Trace

_CHECKED_DRAWS = 8
# In log-density. Samplers in single precision differ from ours by more than rounding.
_SAME_DENSITY = 0.02


@pytensor_settings()
def sample_with_pymc(graph: Any, hints: Hints, options: FitOptions) -> Trace:
    """Run `pm.sample` from the hinted values. The graph keeps those as its initial ones."""
    if find_spec(str(options.sampler)) is None:
        raise ArgumentError(
            f'sampler="{options.sampler}" needs a package that is not installed. '
            f"Run: pip install {options.sampler}"
        )
    starts = initial_values(graph, hints, transformed=False)
    for variable, start in zip(graph.free_RVs, starts, strict=True):
        if variable.name in hints.start:
            graph.set_initval(variable, start)
    settings: dict[str, Any] = {
        "draws": options.draws or hints.draws,
        "tune": options.tune or 1000,
        "chains": options.chains or CHAINS,
        "cores": options.cores if may_start_processes() else 1,
        "nuts_sampler": options.sampler,
        "random_seed": options.seed,
        "progressbar": wants_progress(options.progress),
        "compute_convergence_checks": False,
    }
    if not {"step", "nuts"} & set(options.sampler_options) or options.target_accept:
        settings["target_accept"] = options.target_accept or hints.target_accept
    size = sum(start.size for start in starts)
    check_draws(settings["chains"], settings["draws"] + settings["tune"], size)
    trace = Trace.of(pm.sample(model=graph, **(settings | dict(options.sampler_options))))
    sampler = f"pm.sample with {options.sampler} {version(str(options.sampler))}"
    return replace(trace, sample_stats=trace.sample_stats.assign_attrs(sampler=sampler))


def read_trace(trace: Trace, model_graph: Any, *, may_be_edited: bool = True) -> Posterior:
    """Check a trace of the model's graph, or of an edited copy, and label it like ours."""
    _check_same_data(trace, model_graph)
    draws = _named_draws(trace, model_graph)
    parameters, auxiliary = split_auxiliary(draws)
    statistics = trace.sample_stats
    diagnostics = check_run(parameters, statistics)
    groups = {"auxiliary": auxiliary}
    if may_be_edited and not _is_unedited(trace, model_graph, draws):
        # An empty group says that the prior is not known to be the model's.
        groups["log_prior"] = xr.Dataset() if trace.graph is None else log_prior(trace.graph, draws)
    sampler = statistics.attrs.get("sampler", "another sampler, whose trace was given to fit_from")
    return Posterior(parameters, diagnostics, statistics, groups).named(sampler)


def _check_same_data(trace: Trace, model_graph: Any) -> None:
    ours = {
        name: values.to_numpy() for name, values in constant_data(model_graph).data_vars.items()
    }
    inputs = {"exposure": ours["exposure"]} if "exposure" in ours else {}
    inputs |= {
        v.name: pm.pytensorf.extract_obs_data(model_graph.rvs_to_values[v])
        for v in model_graph.observed_RVs
    }
    for name, values in inputs.items():
        theirs = trace.data.get(name)
        # A fit's own `idata` lists the deaths by cell.
        if theirs is not None and theirs.ndim == values.ndim and not _same(theirs, values):
            raise DataError(
                f"The trace was sampled on other {name} than these data give. Pass fit_from the "
                "same model and data that you passed to build."
            )


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-5, equal_nan=True)


def _named_draws(trace: Trace, model_graph: Any) -> xr.Dataset:
    """The trace with every parameter of the model, under the model's dimensions."""
    source = model_graph if trace.graph is None else trace.graph
    draws = trace.posterior
    absent = [variable.name for variable in source.free_RVs if variable.name not in draws]
    if absent and trace.graph is not None:
        raise ArgumentError(
            f"The trace lacks {', '.join(absent)} of the graph. Pass the graph that was sampled, "
            "and keep all its free variables in the trace."
        )
    wanted = [variable.name for variable in traced_variables(model_graph)]
    if not absent:
        missing = [name for name in wanted if name not in draws and name in source.named_vars]
        draws = with_deterministics(source, draws, missing)
    if lacking := [name for name in wanted if name not in draws and not is_auxiliary(name)]:
        raise ArgumentError(
            f"The trace lacks {', '.join(lacking)}, which the model's rates and forecasts need. "
            "Sample the graph that this model builds, and if you fixed or replaced a variable, "
            "keep its name and pass graph=."
        )
    arrays = {}
    for name in filter(draws.__contains__, wanted):
        arrays[name] = rows_of(model_graph, draws, name).astype(float)
        _check_labels(model_graph, draws[name], arrays[name].shape[1:])
    ours = labelled(model_graph, arrays, samples_of(draws))
    others = draws[[name for name in draws.data_vars if name not in ours]]
    return ours.assign(others.drop_vars([dim for dim in ours.dims if dim in others.coords]))


def _check_labels(model_graph: Any, values: xr.DataArray, shape: tuple[int, ...]) -> None:
    dims = model_graph.named_vars_to_dims.get(values.name, [None] * model_graph[values.name].ndim)
    fits = len(dims) == len(shape)
    for dim, size in zip(dims, shape, strict=False):
        if labels := model_graph.coords.get(dim):
            theirs = values[dim].to_numpy().tolist() if dim in values.coords else None
            fits &= size == len(labels) and theirs in (None, [*labels], [*range(size)])
    if not fits:
        raise DataError(
            f"The trace's {values.name} has another shape or other labels than these data give. "
            "Pass fit_from the same model and data that you passed to build."
        )


def _few(draws: xr.Dataset) -> xr.Dataset:
    spaced = np.linspace(0, draws.sizes["draw"] - 1, _CHECKED_DRAWS).astype(int)
    return draws.isel(chain=[0], draw=spaced)


def _total(graph: Any, draws: xr.Dataset, variables: list[Any]) -> np.ndarray:
    """The log-density of some variables at a few draws, as a sampler sees it."""
    terms = log_densities(graph, _few(draws), variables, jacobian=True)
    return np.sum([term.reshape(len(term), -1).sum(axis=1) for term in terms], axis=0)


def _differ_by_a_constant(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.ptp(first - second) < _SAME_DENSITY)


def _has_free_variables(graph: Any, draws: xr.Dataset) -> bool:
    return all(variable.name in draws for variable in graph.free_RVs)


def _is_unedited(trace: Trace, model_graph: Any, draws: xr.Dataset) -> bool:
    """Whether the density that was sampled is known to be the model's."""
    if not _has_free_variables(model_graph, draws):
        return False
    ours = _total(model_graph, draws, model_graph.basic_RVs + model_graph.potentials)
    if (graph := trace.graph) is not None:
        theirs = _total(graph, draws, graph.basic_RVs + graph.potentials)
        same = {v.name for v in graph.free_RVs} == {v.name for v in model_graph.free_RVs}
        return same and _differ_by_a_constant(ours, theirs)
    if "lp" not in trace.sample_stats:
        return False
    recorded = _few(trace.sample_stats)["lp"].to_numpy()[0]
    # NumPyro's is the potential energy.
    return any(_differ_by_a_constant(ours, sign * recorded) for sign in (1, -1))
