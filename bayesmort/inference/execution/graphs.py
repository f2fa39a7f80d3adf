"""What a PyMC graph says at many draws at once, as labelled arrays and with no compiler."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort

from bayesmort.errors import ArgumentError
from bayesmort.inference.auxiliary import is_auxiliary
from bayesmort.inference.compat import pytensor_settings
from bayesmort.inference.execution.compilation import evaluate
from bayesmort.inference.execution.marginal import MarginalLogDensity

SAMPLES = ("chain", "draw")
# Intermediate results can be a matrix for each draw, so only this many are held.
_DRAWS_AT_ONCE = 500


def is_marginal(graph: Any) -> bool:
    """Whether the likelihood has effects integrated out."""
    observed = [variable.owner.op for variable in graph.observed_RVs]
    if all(op.ndim_supp == 0 for op in observed):
        return False
    nodes = toposort([graph.logp(graph.observed_RVs)])
    return any(isinstance(node.op, MarginalLogDensity) for node in nodes)


def count_observed(graph: Any) -> int:
    """The numbers that the graph observes."""
    values = evaluate([graph.rvs_to_values[variable] for variable in graph.observed_RVs], {})
    return sum(each.size for each in values)


def traced_variables(graph: Any) -> list[Any]:
    """The free variables, and the deterministic ones that are not auxiliary."""
    return [*graph.free_RVs, *(v for v in graph.deterministics if not is_auxiliary(v.name))]


@pytensor_settings()
def evaluate_draws(outputs: Sequence[Any], inputs: Mapping[Any, np.ndarray]) -> list[np.ndarray]:
    """Expressions (draw, ...) at the values (draw, ...) of variables that they depend on."""
    count = len(next(iter(inputs.values())))
    # Only the nearest are replaced, since a replaced variable has no need of its parents.
    reached = set(ancestors(outputs, blockers=inputs))
    batches = {
        v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs if v in reached
    }
    expressions = vectorize_graph(list(outputs), batches) if batches else list(outputs)
    results: list[list[np.ndarray]] = [[] for _ in outputs]
    for first in range(0, count, _DRAWS_AT_ONCE):
        rows = slice(first, min(first + _DRAWS_AT_ONCE, count))
        values = {batch: np.asarray(inputs[v][rows], v.dtype) for v, batch in batches.items()}
        for parts, output, part in zip(
            results, outputs, evaluate(expressions, values), strict=True
        ):
            shape = part.shape[part.ndim - output.ndim :]
            parts.append(np.broadcast_to(part, (rows.stop - first, *shape)))
    return [np.concatenate(parts) for parts in results]


def labelled(
    graph: Any, arrays: Mapping[str, np.ndarray], samples: Mapping[str, Iterable[Any]]
) -> xr.Dataset:
    """Arrays (draw, ...) of named variables, under the graph's dimensions and coordinates."""
    labels = {dim: np.array(values) for dim, values in samples.items()}
    leading = tuple(map(len, labels.values()))
    variables = {}
    for name, values in arrays.items():
        shape = values.shape[1:]
        named = graph.named_vars_to_dims.get(name, [None] * len(shape))
        dims = [named[axis] or f"{name}_dim_{axis}" for axis in range(len(shape))]
        variables[name] = ((*labels, *dims), values.reshape((*leading, *shape)))
    dataset = xr.Dataset(variables, labels)
    unlabelled = {dim: size for dim, size in dataset.sizes.items() if dim not in labels}
    return dataset.assign_coords(
        {dim: np.array(graph.coords.get(dim) or range(size)) for dim, size in unlabelled.items()}
    )


def samples_of(draws: xr.Dataset) -> dict[str, np.ndarray]:
    """The labels of the chains and of the draws."""
    return {dim: draws[dim].to_numpy() for dim in SAMPLES}


def free_values(graph: Any, draws: xr.Dataset) -> dict[Any, np.ndarray]:
    """The values (draw, ...) of those free variables that the draws hold."""
    return {v: rows_of(graph, draws, v.name) for v in graph.free_RVs if v.name in draws}


def rows_of(graph: Any, draws: xr.Dataset, name: str) -> np.ndarray:
    """A variable's values (draw, ...), with its axes in the graph's order."""
    named = graph.named_vars_to_dims.get(name, ())
    order = named if set(named) <= set(draws[name].dims) else ()
    values = draws[name].transpose(*SAMPLES, ..., *order).to_numpy()
    return values.reshape(-1, *values.shape[2:])


def with_deterministics(graph: Any, draws: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """The draws of the free variables, and these named variables computed from them."""
    if not (names := list(names)):
        return draws
    values = evaluate_draws([graph[name] for name in names], free_values(graph, draws))
    return draws.assign(labelled(graph, dict(zip(names, values, strict=True)), samples_of(draws)))


@pytensor_settings()
def log_densities(
    graph: Any, draws: xr.Dataset, variables: Sequence[Any], *, jacobian: bool = False
) -> list[np.ndarray]:
    """The log-density (draw, ...) of each variable given its parents, element by element."""
    transformed = []
    for variable in graph.free_RVs:
        transform = graph.rvs_to_transforms[variable]
        inputs = variable.owner.inputs
        transformed.append(transform.forward(variable, *inputs) if transform else variable)
    values = evaluate_draws(transformed, free_values(graph, draws))
    draws_by_variable = {
        graph.rvs_to_values[v]: array for v, array in zip(graph.free_RVs, values, strict=True)
    }
    terms = graph.logp(list(variables), jacobian=jacobian, sum=False)
    if len(values[0]) > _DRAWS_AT_ONCE or set(variables) <= set(graph.free_RVs):
        return evaluate_draws(terms, draws_by_variable)
    # A likelihood may hold operations that take one draw at a time.
    rows = [
        evaluate(terms, {v: x[i] for v, x in draws_by_variable.items()})
        for i in range(len(values[0]))
    ]
    return [np.array(term) for term in zip(*rows, strict=True)]


def log_prior(graph: Any, draws: xr.Dataset) -> xr.Dataset:
    """ArviZ's group `log_prior`. The attribute `top_level` marks the priors that are choices."""
    names = [variable.name for variable in graph.free_RVs]
    terms = log_densities(graph, draws, graph.free_RVs)
    group = labelled(graph, dict(zip(names, terms, strict=True)), samples_of(draws))
    for variable in graph.free_RVs:
        group[variable.name].attrs["top_level"] = int(is_top_level(graph, variable))
    return group


def is_top_level(graph: Any, variable: Any) -> bool:
    """Whether it has a prior of its own, and is no effect whose spread is estimated."""
    if set(ancestors(variable.owner.inputs)) & set(graph.free_RVs):
        return False
    # The standard normals of non-centred effects have no random parents either.
    return not is_auxiliary(variable.name) or "prior" in vars(variable.tag)


def constant_data(graph: Any) -> xr.Dataset:
    """ArviZ's group of that name. PyMC takes data or coordinates that it lacks to have changed."""
    observed = set(ancestors(graph.rvs_to_values[variable] for variable in graph.observed_RVs))
    arrays = {v.name: v.get_value()[None] for v in graph.data_vars if v not in observed}
    group = labelled(graph, arrays, {})
    unlabelled = {
        dim: length.eval() for dim, length in graph.dim_lengths.items() if not graph.coords[dim]
    }
    labels = {**graph.coords, **{dim: range(length) for dim, length in unlabelled.items()}}
    return group.assign_coords({dim: np.array(values) for dim, values in labels.items()})


@pytensor_settings()
def draw_prior(graph: Any, shape: tuple[int, int], rng: np.random.Generator) -> xr.Dataset:
    """Chains of independent draws of the traced variables from the prior."""
    if graph.potentials or is_marginal(graph):
        raise ArgumentError(
            "The prior cannot be simulated, since the graph has a Potential or has effects "
            "integrated out. Give the model a _define_latent whose variables are all drawn forward."
        )
    try:
        values = pm.draw(graph.free_RVs, shape[0] * shape[1], rng, mode="FAST_COMPILE")
    except NotImplementedError as error:
        raise ArgumentError(
            "The prior cannot be simulated, since one of its variables is flat or has no way to "
            "be drawn. Give every variable a proper prior."
        ) from error
    arrays = {variable.name: array for variable, array in zip(graph.free_RVs, values, strict=True)}
    draws = labelled(graph, arrays, dict(zip(SAMPLES, map(range, shape), strict=True)))
    derived = traced_variables(graph)[len(graph.free_RVs) :]
    return with_deterministics(graph, draws, [variable.name for variable in derived])
