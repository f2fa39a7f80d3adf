"""The standardised density as a C function, so that chains run on every core without the GIL.

The function only passes arrays between kernels that are compiled already, and calls them by
address. Called by name, Numba would optimise them all again in each process, which takes seconds.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from bayesmort.inference.geometry.nested import AnyTransport

_DOUBLES = types.CPointer(types.float64)
# nutpie treats a positive status as a divergence.
_REJECTED = 1


class Native(NamedTuple):
    """Two C functions as nutpie calls them, and their argument, which points into `arrays`."""

    log_density: Any
    copy_draw: Any
    table: np.ndarray
    arrays: tuple[np.ndarray, ...]


def native_density(
    kernel: Any, arguments: tuple[np.ndarray, ...], transport: AnyTransport
) -> Native:
    """`transport.standardise` of the density `kernel(point, *arguments)`, a Numba function."""
    transport_arrays = transport.arrays()
    arrays = (*transport_arrays, *arguments)
    table = np.array([n for array in arrays for n in (array.ctypes.data, *array.shape)], np.intp)
    kinds = (tuple(map(numba.typeof, group)) for group in (transport_arrays, arguments))
    return Native(_log_density(kernel, transport.kernels(), *kinds), _copy_draw(), table, arrays)


@cache
def _log_density(
    kernel: Any, maps: tuple[Any, Any], own_kinds: tuple[Any, ...], kinds: tuple[Any, ...]
) -> Any:
    read, count = _reader(own_kinds + kinds), len(own_kinds)
    forward, backward = map(_by_address, maps)
    density = _by_address(kernel)

    @numba.cfunc(types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr))
    def log_density(size: int, standard: Any, slopes: Any, total: Any, table: Any) -> int:
        arrays = read(table)
        transport_arrays = arrays[:count]
        failed, (point, log_jacobian, kept) = forward(
            (numba.carray(standard, size), transport_arrays)
        )
        if failed:
            return _REJECTED
        failed, (value, gradient) = density((point,) + arrays[count:])  # noqa: RUF005
        if failed:
            return _REJECTED
        failed, result = backward((gradient, kept, transport_arrays))
        total[0] = value.item() + log_jacobian
        for i in range(len(result)):
            slopes[i] = result[i]
            failed |= not math.isfinite(result[i])
        return _REJECTED if failed or not math.isfinite(total[0]) else 0

    return log_density


def _copy(size: int, count: int, draw: Any, copy: Any, table: Any) -> int:
    for i in range(size):
        copy[i] = draw[i]
    return 0


@cache
def _copy_draw() -> Any:
    signature = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return numba.cfunc(signature, cache=True)(_copy)


def _reader(kinds: tuple[Any, ...]) -> Any:
    """Makes a tuple of C-ordered arrays from a table of each one's address and then its shape."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        table = builder.bitcast(operands[0], cgutils.intp_t.as_pointer())
        count = sum(1 + kind.ndim for kind in kinds)
        entries = (builder.load(cgutils.gep(builder, table, i)) for i in range(count))
        arrays = []
        for kind in kinds:
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(next(entries), array.data.type)
            shape = [next(entries) for _ in range(kind.ndim)]
            steps = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
            for length in reversed(shape):
                steps.insert(0, builder.mul(steps[0], length))
            populate_array(array, data, shape, steps[1:], steps[-1], meminfo=None)
            arrays.append(array._getvalue())  # noqa: SLF001 - Numba's documented way
        return context.make_tuple(builder, signature.return_type, arrays)

    return intrinsic(lambda typing, table: (types.Tuple(kinds)(table), generate))


def _by_address(kernel: Any) -> Any:
    """Calls a compiled kernel with a tuple of its arguments, giving (it raised, its result)."""

    def resolve(typing: Any, arguments: Any) -> Any:
        signature = typing.resolve_function_type(numba.typeof(kernel), arguments.types, {})
        compiled = kernel.overloads[signature.args]
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

        def generate(context: Any, builder: Any, outer: Any, operands: Any) -> Any:
            # Numba passes a tuple as it would pass the tuple's items.
            described = signature.return_type, [arguments]
            pointer_type = context.call_conv.get_function_type(*described).as_pointer()
            pointer = builder.inttoptr(cgutils.intp_t(address), pointer_type)
            status, result = context.call_conv.call_function(builder, pointer, *described, operands)
            return context.make_tuple(builder, outer.return_type, [status.is_error, result])

        return types.Tuple([types.boolean, signature.return_type])(arguments), generate

    return intrinsic(resolve)
