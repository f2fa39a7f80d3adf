"""Running a PyTensor graph as a plain list of NumPy calls.

PyTensor's own Python linker spends some 10 microseconds on each node and cannot be called from two
threads. That is too slow for the hundreds of scalar nodes in the priors of a marginal likelihood.
"""

from __future__ import annotations

import importlib
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.subtensor import Subtensor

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


class Interpreted:
    """A function of `inputs` that needs no compiler. The graph must not work in place."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        slots = {variable: number for number, variable in enumerate(inputs)}
        self._rest: list[Any] = []

        def slot(variable: Any) -> int:
            if variable not in slots:
                slots[variable] = len(slots)
                self._rest.append(_constant(variable) if isinstance(variable, Constant) else None)
            return slots[variable]

        self._steps = [
            (_implementation(node), [*map(slot, node.inputs)], [*map(slot, node.outputs)])
            for node in toposort(outputs, blockers=inputs)
        ]
        self._outputs = [*map(slot, outputs)]

    def __call__(self, *arguments: Any) -> list[Any]:
        values = [*arguments, *self._rest]
        with np.errstate(all="ignore"):
            for function, inputs, outputs in self._steps:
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


def _implementation(node: Any) -> Callable[..., Any]:
    op = node.op
    if isinstance(op, Elemwise) and (function := _elementwise(node)):
        return function
    if isinstance(op, MakeVector):
        return lambda *parts: np.array(parts, dtype=op.dtype)
    if isinstance(op, DimShuffle) and not node.inputs[0].ndim:
        return lambda value: np.array(value, ndmin=len(op.new_order))
    if isinstance(op, ScalarFromTensor):
        return lambda value: value[()]
    if isinstance(op, Subtensor) and len(node.inputs) == 2 and not node.outputs[0].ndim:
        return operator.getitem
    op.prepare_node(node, None, None, "py")
    is_tensor = [hasattr(variable.type, "broadcastable") for variable in node.inputs]

    def perform(*values: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        pairs = zip(values, is_tensor, strict=True)
        op.perform(node, [np.asarray(v) if tensor else v for v, tensor in pairs], storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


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
    if dtype != "bool" and not (dtype == "float64" and "float64" in dtypes[:2]):
        return None
    if function := _OPERATORS.get(type(operation)):
        if len(dtypes) in (2, operation.nin):
            return function
        return lambda *terms: reduce(function, terms)
    name, n_inputs, _ = getattr(operation, "nfunc_spec", None) or ("", None, None)
    if n_inputs != len(dtypes):
        return None
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), attribute, None)
