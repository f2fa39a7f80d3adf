"""From a PyTensor graph of a density to a tape, which runs at once and with no compiler.

The sizes of the arrays and the data are known here, so everything that does not depend on the point
is worked out once, by NumPy.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from bayesmort.inference.execution import playback as codes
from bayesmort.inference.execution.compilation import UnsupportedError
from bayesmort.inference.execution.fused import Fused
from bayesmort.inference.execution.interpreter import implementation, index_from
from bayesmort.inference.execution.tape import Operand, Stored, Tape

# Operations go by name, since the releases of PyTensor do not all have the same classes.
_CODES = {
    "Sub": codes.SUBTRACT, "TrueDiv": codes.DIVIDE, "Switch": codes.SWITCH, "Exp": codes.EXP,
    "Log": codes.LOG, "Log1p": codes.LOG1P, "Expm1": codes.EXPM1, "Sqrt": codes.SQRT,
    "Pow": codes.POWER, "Abs": codes.ABS, "Sign": codes.SIGN, "Tanh": codes.TANH,
    "Sigmoid": codes.SIGMOID, "Softplus": codes.SOFTPLUS, "Erfc": codes.ERFC,
    "GammaLn": codes.LOG_GAMMA, "Psi": codes.DIGAMMA, "LT": codes.LESS, "LE": codes.AT_MOST,
    "EQ": codes.EQUAL,
}  # fmt: skip
_OF_MANY = {"Add": codes.ADD, "Mul": codes.MULTIPLY, "Maximum": codes.MAXIMUM}
_OF_TRUTH_VALUES = {"AND": codes.MULTIPLY, "OR": codes.MAXIMUM}
_DERIVED: dict[str, Callable[..., Operand]] = {
    "Identity": lambda apply, x: x,
    "Cast": lambda apply, x: x,
    "Neg": lambda apply, x: apply(codes.MULTIPLY, x, -1.0),
    "Sqr": lambda apply, x: apply(codes.MULTIPLY, x, x),
    "Reciprocal": lambda apply, x: apply(codes.DIVIDE, 1.0, x),
    "GT": lambda apply, x, y: apply(codes.LESS, y, x),
    "GE": lambda apply, x, y: apply(codes.AT_MOST, y, x),
}
_KERNELS = {"binomial": codes.BINOMIAL, "log_softplus": codes.LOG_SOFTPLUS}
# These rearrange their first input, as their others direct.
_REARRANGING = {
    "DimShuffle", "Reshape", "SpecifyShape", "Subtensor", "AdvancedSubtensor",
    "AdvancedSubtensor1", "Alloc", "Split", "ExtractDiag", "ScalarFromTensor", "TensorFromScalar",
}  # fmt: skip
_CHANGING_A_PART = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


def record(
    inputs: Sequence[Any], outputs: Sequence[Any], size: int, known: Sequence[Any]
) -> tuple[np.ndarray, ...]:
    """The tape from the first input, a vector of this size, to a value and its gradient.

    `known` are the values of the other inputs.
    """
    tape = Tape(size)
    values = dict(zip(inputs, [tape.point, *known], strict=True))

    def value_of(variable: Any) -> Any:
        return variable.data if isinstance(variable, Constant) else values[variable]

    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=inputs):
            operands = [value_of(variable) for variable in node.inputs]
            if any(isinstance(each, Stored) for each in operands):
                results = _record_node(tape, node, operands)
            else:
                results = _run(node, operands)
            values.update(zip(node.outputs, results, strict=True))
    return tape.finish(*map(value_of, outputs))


def _run(node: Any, operands: Sequence[Any]) -> Sequence[Any]:
    result = implementation(node)(*operands)
    return [result] if len(node.outputs) == 1 else result


def _record_node(tape: Tape, node: Any, operands: list[Any]) -> Sequence[Any]:
    op, name = node.op, type(node.op).__name__
    if name in ("Shape", "Shape_i"):
        return _run(node, [operands[0].addresses])
    if isinstance(op, Elemwise):
        return _elementwise(tape, op.scalar_op, node, operands)
    if isinstance(op, Fused):
        if op.kernel in _KERNELS:
            return tape.kernel(_KERNELS[op.kernel], 2, operands)
        return tape.kernel(codes.NEGATIVE_BINOMIAL, 3, [operands[0], *operands[2:]], operands[1])
    if name in _REARRANGING:
        moved = _run(node, [tape.addresses(operands[0]), *_fixed(operands[1:])])
        return [Stored(np.asarray(each)) for each in moved]
    _check_floats(node)
    if name == "MakeVector":
        return [Stored(np.array([tape.addresses(each) for each in operands]))]
    if name == "Join":
        axis, parts = (
            (op.axis, operands) if hasattr(op, "axis") else (_fixed(operands[:1])[0], operands[1:])
        )
        return [Stored(np.concatenate([tape.addresses(each) for each in parts], int(axis)))]
    if name == "Sum":
        return [
            tape.total(operands[0], range(len(operands[0].shape)) if op.axis is None else op.axis)
        ]
    if name == "Dot":
        return [_dot(tape, *operands)]
    if name in _CHANGING_A_PART and not getattr(op, "ignore_duplicates", False):
        return [_change_part(tape, op, *operands)]
    raise UnsupportedError(name)


def _fixed(values: Sequence[Any]) -> Sequence[Any]:
    if any(isinstance(each, Stored) for each in values):
        raise UnsupportedError("an index or a size that depends on the point")
    return values


def _check_floats(node: Any) -> None:
    """A tape holds doubles, which stand for truth values too but are never rounded to integers."""
    from_truth = all(variable.dtype == "bool" for variable in node.inputs)
    for output in node.outputs:
        if not (getattr(output, "dtype", "").startswith("float") or from_truth):
            raise UnsupportedError(f"{node.op} of whole numbers")


def _elementwise(tape: Tape, operation: Any, node: Any, operands: Sequence[Any]) -> Sequence[Any]:
    name = type(operation).__name__.removeprefix("Scalar")
    if isinstance(operation, scalar.Composite):
        values = dict(zip(operation.inputs, operands, strict=True))
        for inner in toposort(operation.outputs):
            inner_operands = [
                v.data if isinstance(v, Constant) else values[v] for v in inner.inputs
            ]
            values.update(
                zip(inner.outputs, _elementwise(tape, inner.op, inner, inner_operands), strict=True)
            )
        return [values[variable] for variable in operation.outputs]
    if name == "Second":
        return [Stored(np.broadcast_arrays(*map(tape.addresses, operands))[1])]
    if name not in ("LT", "LE", "GT", "GE", "EQ", "Switch"):
        _check_floats(node)
    if name in _CODES:
        return [tape.apply(_CODES[name], *operands)]
    if name in _DERIVED:
        return [_DERIVED[name](tape.apply, *operands)]
    many = _OF_TRUTH_VALUES if node.outputs[0].dtype == "bool" else _OF_MANY
    if name not in many:
        raise UnsupportedError(name)
    # Small operands combine first, and so only once with a large one.
    ordered = sorted(operands, key=lambda each: tape.addresses(each).size)
    return [reduce(lambda first, second: tape.apply(many[name], first, second), ordered)]


def _dot(tape: Tape, first: Operand, second: Operand) -> Stored:
    left, right = tape.addresses(first), tape.addresses(second)
    if not 0 < min(left.ndim, right.ndim) <= max(left.ndim, right.ndim) <= 2:
        raise UnsupportedError("a product of more than two dimensions")
    aligned = left[..., None] if right.ndim == 2 else left
    return tape.sum_of_products(Stored(aligned), Stored(right), [left.ndim - 1])


def _change_part(tape: Tape, op: Any, whole: Operand, part: Operand, *parts: Any) -> Stored:
    before = tape.addresses(whole)
    pattern = getattr(op, "idx_list", None)
    index = tuple(_fixed(parts)) if pattern is None else index_from(pattern, _fixed(parts))
    positions = np.asarray(np.arange(before.size).reshape(before.shape)[index])
    if not op.set_instead_of_inc:
        return tape.incremented(whole, positions, part)
    after = before.copy()
    after.flat[positions] = np.broadcast_to(tape.addresses(part), positions.shape)
    return Stored(after)
