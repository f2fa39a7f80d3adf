"""Turning PyTensor expressions into functions, once for each structure.

The data enter a function as arguments, so expressions that differ in their data alone share it.
"""

from __future__ import annotations

import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import partial, wraps
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.type import TensorType

from bayesmort.inference.compat import CONVENTION_GONE, PYTENSOR_LOCK, report_public_route

_CACHE_SIZE = 96
_cache: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()

Builder = Callable[[list[Any], list[Any]], Callable[..., Any]]


class UnsupportedError(Exception):
    """A graph does something that a tape cannot. The message names the thing."""


def cached_function(
    inputs: Sequence[Any], outputs: Sequence[Any], build: Builder, fixed: Sequence[Any] = ()
) -> tuple[Callable[..., Any], list[Any]]:
    """A function of the inputs, then `fixed`, then the data; and the current values of the data.

    `build(inputs, outputs)` makes the function, if no expression of this structure has one yet.
    `fixed` are inner variables whose values the caller supplies.
    """
    shared = [v for v in graph_inputs(outputs, blockers=fixed) if isinstance(v, SharedVariable)]
    key = (build, _structure([*inputs, *fixed, *shared], outputs))
    with PYTENSOR_LOCK:
        if key not in _cache:
            stand_ins = {variable: variable.type() for variable in [*fixed, *shared]}
            rewired = clone_replace(list(outputs), stand_ins)
            _cache[key] = build([*inputs, *stand_ins.values()], rewired)
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return _cache[key], [variable.get_value(borrow=True) for variable in shared]


def evaluate(outputs: Sequence[Any], inputs: dict[Any, Any]) -> list[np.ndarray]:
    """The values of expressions, by NumPy."""
    function, data = cached_function(list(inputs), outputs, _as_written)
    return [np.asarray(value) for value in function(*inputs.values(), *data)]


def _or_public(build: Builder) -> Builder:
    """Fall back on `pytensor.function` where a builder relies on a convention that is gone."""

    @wraps(build)
    def guarded(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
        try:
            return build(inputs, outputs)
        except CONVENTION_GONE as error:
            function = pytensor.function(inputs, outputs, on_unused_input="ignore")
            report_public_route("pytensor", error)
            return partial(_one_at_a_time, function)

    return guarded


def is_public(function: Callable[..., Any]) -> bool:
    """Whether a function came by the public route, and so shows neither graph nor machine code."""
    return isinstance(function, partial)


def _one_at_a_time(function: Any, *arguments: Any) -> Any:
    with PYTENSOR_LOCK:
        return function(*arguments)


@_or_public
def _as_written(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    from bayesmort.inference.execution.interpreter import Interpreted

    return Interpreted(inputs, outputs)


@_or_public
def interpreted(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """A simplified expression run by NumPy, with no wait for a compiler."""
    from pytensor.compile.mode import optdb
    from pytensor.graph.rewriting.db import RewriteDatabaseQuery

    graph = FunctionGraph(inputs, outputs)
    rewrites = ("canonicalize", "stabilize", "specialize", "merge", "local_remove_check_parameter")
    with pytensor.config.change_flags(cxx=""):
        optdb.query(
            RewriteDatabaseQuery(rewrites, exclude=["inplace", "BlasOpt", "cxx_only"])
        ).rewrite(graph)
    return _as_written(graph.inputs, graph.outputs)


@_or_public
def compiled(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """Machine code that releases the GIL. Numba keeps it on disk for later processes."""
    # Transforms keep parameters in range, and a NaN is rejected like a failed check.
    mode = get_mode("NUMBA").including("local_remove_check_parameter")
    # Fast arithmetic rounds differently in fresh and in cached code, and so would the draws.
    with warnings.catch_warnings(), pytensor.config.change_flags(numba__fastmath=False):
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    kernel = function.vm.jit_fn
    kernel.targetoptions["nogil"] = True
    return kernel


def fixed_parts(inputs: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """The arithmetic on data alone, which need not be repeated at each value of the inputs."""
    moving, from_data = set(inputs), set()
    nodes = list(toposort(outputs))
    for node in nodes:
        if any(variable in moving for variable in node.inputs):
            moving.update(node.outputs)
        elif any(v in from_data or _is_float_data(v) for v in node.inputs):
            from_data.update(node.outputs)
    arithmetic = [
        node.outputs[0]
        for node in nodes
        if isinstance(node.op, Elemwise | CAReduce)
        and node.outputs[0] in from_data
        and node.outputs[0].dtype == "float64"
    ]
    needed = {v for node in toposort(outputs, blockers=arithmetic) for v in node.inputs}
    return [variable for variable in arithmetic if variable in needed]


def as_argument(value: Any) -> Any:
    """One memory layout for every array, since Numba compiles again for each."""
    return np.array(value, order="C") if isinstance(value, np.ndarray | np.generic) else value


def _is_float_data(variable: Any) -> bool:
    return (
        isinstance(variable, SharedVariable)
        and isinstance(variable.type, TensorType)
        and variable.dtype == "float64"
    )


def _structure(inputs: Sequence[Any], outputs: Sequence[Any]) -> Hashable:
    """A key that is equal for expressions that do the same to their inputs."""
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def refer(variable: Any) -> Hashable:
        if variable in numbers or not isinstance(variable, Constant):
            return numbers[variable]
        data = variable.data
        if isinstance(data, np.ndarray):
            return variable.type, data.shape, data.tobytes()
        return variable.type, repr(data)

    steps = []
    for node in toposort(outputs, blockers=inputs):
        steps.append((_operation(node.op), *map(refer, node.inputs)))
        for output in node.outputs:
            numbers.setdefault(output, len(numbers))
    return tuple(v.type for v in inputs), tuple(steps), tuple(map(refer, outputs))


def _operation(op: Any) -> Any:
    # An operation that wraps a graph may compare by identity, though each build makes it anew.
    if hasattr(op, "inner_outputs") and not hasattr(op, "info"):
        return type(op), _structure(op.inner_inputs, op.inner_outputs)
    return op
