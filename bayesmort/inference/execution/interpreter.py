"""Running a PyTensor graph as a plain list of NumPy calls.

PyTensor's own Python linker spends some 10 microseconds on each node and cannot be called from two
threads. That is too slow for the hundreds of scalar nodes in the priors of a marginal likelihood.
"""

from __future__ import annotations

import importlib
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor

# On scalars, Python's operators are several times faster than ufuncs.
_OPERATORS: dict[type, Callable[..., Any]] = {
    scalar.Add: operator.add,
    scalar.Mul: operator.mul,
    scalar.Sub: operator.sub,
    scalar.TrueDiv: operator.truediv,
    scalar.Neg: operator.neg,
    scalar.LT: operator.lt,
    scalar.LE: operator.le,
    scalar.GT: operator.gt,
    scalar.GE: operator.ge,
}
# Operations that name no NumPy function of their own, and would run element by element.
_FUNCTIONS: dict[type, Callable[..., Any]] = {
    scalar.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    scalar.Log1mexp: lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    scalar.Reciprocal: lambda x: 1.0 / x,
}


class Interpreted:
    """A function of `inputs` that needs no compiler. The graph must not work in place."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        slots = {variable: number for number, variable in enumerate(inputs)}
        self._rest: list[Any] = []

        def slot(variable: Any) -> int:
            if variable not in slots:
                slots[variable] = len(slots)
                self._rest.append(_constant(variable) if isinstance(variable, Constant) else None)
            return slots[variable]

        self._steps = [
            (implementation(node), [*map(slot, node.inputs)], [*map(slot, node.outputs)])
            for node in toposort(outputs, blockers=inputs)
        ]
        self._outputs = [*map(slot, outputs)]

    def __call__(self, *arguments: Any) -> list[Any]:
        values = [*arguments, *self._rest]
        with np.errstate(all="ignore"):
            for function, inputs, outputs in self._steps:
                match inputs:
                    case [only]:
                        result = function(values[only])
                    case [first, second]:
                        result = function(values[first], values[second])
                    case _:
                        result = function(*[values[number] for number in inputs])
                if len(outputs) == 1:
                    values[outputs[0]] = result
                else:
                    for number, part in zip(outputs, result, strict=True):
                        values[number] = part
        return [values[number] for number in self._outputs]


def _constant(variable: Any) -> Any:
    data = variable.data
    return data[()] if isinstance(data, np.ndarray) and not data.ndim else data


def implementation(node: Any) -> Callable[..., Any]:
    """A function from the values of a node's inputs to its output, or to a list of them."""
    op = node.op
    if isinstance(op, Elemwise) and (function := _elementwise(node)):
        return function
    if isinstance(op, MakeVector):
        return lambda *parts: np.array(parts, dtype=op.dtype)
    if isinstance(op, DimShuffle):
        return _shuffle(op.new_order, node.inputs[0].ndim)
    if isinstance(op, Sum) and node.inputs[0].dtype == "float64":
        return lambda value: np.add.reduce(value, op.axis)
    if isinstance(op, Dot):
        return np.dot
    if isinstance(op, Reshape):
        return lambda value, shape: value.reshape(shape)
    if isinstance(op, Shape_i):
        return lambda value: np.int64(value.shape[op.i])
    if isinstance(op, ScalarFromTensor):
        return lambda value: value[()]
    if isinstance(op, Shape):
        return lambda value: np.array(value.shape, dtype=np.int64)
    if isinstance(op, SpecifyShape):
        return lambda value, *sizes: value
    if isinstance(op, Alloc):
        return lambda value, *sizes: np.full(sizes, value)
    if isinstance(op, Subtensor):
        if len(node.inputs) == 2 and not node.outputs[0].ndim:
            return operator.getitem
        return lambda value, *parts: value[index_from(op.idx_list, parts)]
    if isinstance(op, IncSubtensor):
        return partial(_change_part, op.idx_list, op.set_instead_of_inc)
    op.prepare_node(node, None, None, "py")
    is_tensor = [hasattr(variable.type, "broadcastable") for variable in node.inputs]

    def perform(*values: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        pairs = zip(values, is_tensor, strict=True)
        op.perform(node, [np.asarray(v) if tensor else v for v, tensor in pairs], storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


def index_from(pattern: Sequence[Any], parts: Sequence[Any]) -> tuple[Any, ...]:
    """Fill the places of an indexing pattern with their values, in order."""
    take = iter(parts).__next__
    return tuple(
        slice(*[end if end is None else take() for end in (entry.start, entry.stop, entry.step)])
        if type(entry) is slice
        else take()
        for entry in pattern
    )


def _change_part(pattern: Any, overwrite: bool, whole: Any, part: Any, *parts: Any) -> np.ndarray:
    changed, index = np.array(whole), index_from(pattern, parts)
    changed[index] = part if overwrite else changed[index] + part
    return changed


def _shuffle(order: Sequence[Any], ndim: int) -> Callable[..., Any]:
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(ndim) if axis not in kept]
    axes = kept + dropped
    index = (*(None if axis == "x" else slice(None) for axis in order), *[0] * len(dropped))
    if axes == sorted(axes):
        return lambda value: value[index]
    return lambda value: value.transpose(axes)[index]


def _elementwise(node: Any) -> Callable[..., Any] | None:
    """A NumPy function that gives the node's own type of result, if there is one."""
    operation, dtypes = node.op.scalar_op, [variable.dtype for variable in node.inputs]
    if len(node.outputs) > 1:
        return None
    dtype = node.outputs[0].dtype
    if isinstance(operation, scalar.Switch) and np.result_type(*dtypes[1:]) == dtype:
        if not node.outputs[0].ndim and dtypes[1] == dtypes[2]:
            return lambda condition, first, second: first if condition else second
        return np.where
    if isinstance(operation, scalar.Cast):
        return lambda value: value.astype(dtype)
    if isinstance(operation, scalar.Second):
        return lambda like, value: np.full(np.broadcast(like, value).shape, value)
    if dtype != "bool" and not (dtype in ("float64", "int64") and dtype in dtypes[:2]):
        return None
    if function := _FUNCTIONS.get(type(operation)):
        return function
    if function := _OPERATORS.get(type(operation)):
        if len(dtypes) in (2, operation.nin):
            return function
        return lambda *terms: reduce(function, terms)
    name, n_inputs, _ = getattr(operation, "nfunc_spec", None) or ("", None, None)
    if n_inputs != len(dtypes):
        return None
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), attribute, None)
