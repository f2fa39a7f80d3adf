"""The one compiled function that plays every tape. `tape` records them.

An instruction applies one operation along a run of numbers. It is a row of its code, its length,
and an address and a step for the result and for each of three operands.
"""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from bayesmort.inference.execution import kernels

# ACCUMULATE adds a product to the result, which makes sums and matrix products too.
COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, ACCUMULATE, SWITCH, EXP = range(8)
LOG, LOG1P, EXPM1, SQRT, POWER, ABS, SIGN, TANH, SIGMOID, SOFTPLUS, ERFC = range(8, 19)
LOG_GAMMA, DIGAMMA, LESS, AT_MOST, EQUAL, MAXIMUM = range(19, 25)
# A kernel's operands have steps of 1. In place of the result's step stands the distance between its
# outputs, and in place of the last step the address of the dispersion.
NEGATIVE_BINOMIAL, BINOMIAL, LOG_SOFTPLUS = range(25, 28)

# Addresses from here on are of constants; those below, of numbers worked out in each call.
CONSTANTS = 2**40
_DOUBLES = types.CPointer(types.float64)
_reordered = numba.njit(fastmath={"reassoc"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@intrinsic
def _at(typing: Any, address: Any, memory: Any, constants: Any) -> Any:
    """A pointer. Slices would cost a count of references for each instruction."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        own, fixed = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], operands[1:], strict=True)
        )
        first = operands[0].type(CONSTANTS)
        return builder.select(
            builder.icmp_signed("<", operands[0], first),
            builder.gep(own, [operands[0]]),
            builder.gep(fixed, [builder.sub(operands[0], first)]),
        )

    return _DOUBLES(address, memory, constants), generate


@_reordered
def _dot(count: int, a: Any, b: Any) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@kernels.helper
def _rare(code: int, a: float, b: float) -> float:
    if code == LOG:
        return math.log(a)
    if code == LOG1P:
        return math.log1p(a)
    if code == EXPM1:
        return math.expm1(a)
    if code == SQRT:
        return math.sqrt(a)
    if code == POWER:
        return math.pow(a, b)
    if code == ABS:
        return math.fabs(a)
    if code == SIGN:
        return math.copysign(1.0, a) if a else 0.0
    if code == TANH:
        return math.tanh(a)
    if code == SIGMOID:
        return 1 / (1 + math.exp(-a))
    if code == SOFTPLUS:
        return (a if a > 0 else 0.0) + math.log1p(math.exp(-math.fabs(a)))
    if code == ERFC:
        return math.erfc(a)
    if code == LOG_GAMMA:
        return math.lgamma(a)
    if code == DIGAMMA:
        return kernels.digamma(a)
    if code == MAXIMUM:
        return a if a > b or a != a else b
    holds = a < b if code == LESS else (a <= b if code == AT_MOST else a == b)
    return 1.0 if holds else 0.0


@kernels.helper
def _along(code: int, count: int, out: Any, o: int, a: Any, i: int, b: Any, j: int) -> None:
    """`o`, `i` and `j` are the steps. Those of 1 and 0 have loops that the compiler vectorises."""
    in_line, by_one = o == 1 and i == 1, b[0]
    if code == ACCUMULATE:
        if in_line and j == 0:
            for k in range(count):
                out[k] += a[k] * by_one
        elif o == 0 and i == 1 and j == 1:
            out[0] += _dot(count, a, b)
        else:
            for k in range(count):
                out[k * o] += a[k * i] * b[k * j]
    elif code == MULTIPLY:
        if in_line and j == 0:
            for k in range(count):
                out[k] = a[k] * by_one
        else:
            for k in range(count):
                out[k] = a[k * i] * b[k * j]
    elif code == ADD:
        if in_line and j == 0:
            for k in range(count):
                out[k] = a[k] + by_one
        else:
            for k in range(count):
                out[k] = a[k * i] + b[k * j]
    elif code == SUBTRACT:
        for k in range(count):
            out[k] = a[k * i] - b[k * j]
    elif code == DIVIDE:
        for k in range(count):
            out[k] = a[k * i] / b[k * j]
    elif code == COPY:
        for k in range(count):
            out[k] = a[k * i]
    elif code == EXP:
        for k in range(count):
            out[k] = kernels.exp(a[k * i])
    else:
        for k in range(count):
            out[k] = _rare(code, a[k * i], b[k * j])


def _player(checksum: int) -> Any:
    """Numba's cache watches this file and the closure, which so must hold the kernels' checksum."""

    @numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    def play(
        point: np.ndarray, instructions: np.ndarray, constants: np.ndarray, extent: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The log-density and its gradient, which the tape leaves at the end of the memory."""
        assert checksum >= 0
        size = len(point)
        memory, gradient = np.empty(extent[0]), np.empty(size)
        for k in range(size):
            memory[k] = point[k]
        for row in range(len(instructions)):
            code, count = instructions[row, 0], instructions[row, 1]
            out, o = _at(instructions[row, 2], memory, constants), instructions[row, 3]
            a, i = _at(instructions[row, 4], memory, constants), instructions[row, 5]
            b, j = _at(instructions[row, 6], memory, constants), instructions[row, 7]
            c, m = _at(instructions[row, 8], memory, constants), instructions[row, 9]
            if code == SWITCH:
                for k in range(count):
                    out[k] = b[k * j] if a[k * i] else c[k * m]
            elif code < NEGATIVE_BINOMIAL:
                _along(code, count, out, o, a, i, b, j)
            else:
                second = _at(instructions[row, 2] + o, memory, constants)
                if code == NEGATIVE_BINOMIAL:
                    third = _at(instructions[row, 2] + 2 * o, memory, constants)
                    dispersion = _at(m, memory, constants)[0]
                    kernels.negative_binomial_cells(count, dispersion, a, b, c, out, second, third)
                elif code == BINOMIAL:
                    kernels.binomial_cells(count, a, b, c, out, second)
                else:
                    kernels.log_softplus_cells(count, a, out, second)
        for k in range(size):
            gradient[k] = memory[len(memory) - size + k]
        return memory[len(memory) - size - 1], gradient

    return play


play = _player(kernels.CHECKSUM)
