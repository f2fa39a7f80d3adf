"""Arithmetic on arrays, written down as instructions for `playback`.

An array that depends on the point is `Stored`: it holds the address of each of its numbers.
Slicing, joining and broadcasting rearrange the addresses, and so cost nothing when the tape plays.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmort.inference.execution import playback
from bayesmort.inference.execution.compilation import UnsupportedError
from bayesmort.inference.execution.playback import CONSTANTS

# Addresses are worked out number by number, which past this takes too much memory.
_MOST_PRODUCTS = 20_000_000
# Starting an instruction costs about as much as this many numbers in it.
_COST_OF_A_RUN, _COST_OUT_OF_LINE = 40, 4


@dataclass(frozen=True, eq=False)
class Stored:
    addresses: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape


Operand = Stored | np.ndarray | float


class Tape:
    """Instructions that start from a vector, `point`."""

    def __init__(self, size: int) -> None:
        self._used = 0
        self._rows: list[np.ndarray] = []
        self._constants: dict[bytes, int] = {}
        self._n_constants = 0
        self._results: dict[Hashable, Stored] = {}
        self.point = Stored(self._allocate((size,)))

    def finish(self, value: Operand, gradient: Operand) -> tuple[np.ndarray, ...]:
        """The arguments of `playback.play` after the point."""
        self._copy(np.append(self.addresses(value), self.addresses(gradient)))
        constants = np.frombuffer(b"".join(self._constants), float).copy()
        return np.concatenate(self._rows), constants, np.array([self._used])

    def addresses(self, operand: Operand) -> np.ndarray:
        """Where its numbers are. Those of a constant are put with the tape, once."""
        if isinstance(operand, Stored):
            return operand.addresses
        values = np.asarray(operand, dtype=float)
        distinct = values
        for axis in range(values.ndim):
            first = distinct.take([0], axis) if values.size else distinct
            distinct = first if (distinct == first).all() else distinct
        return np.broadcast_to(self._constant(distinct), values.shape)

    def apply(self, code: int, *operands: Operand) -> Stored:
        """An operation on each element, with NumPy's broadcasting."""
        places = list(np.broadcast_arrays(*map(self.addresses, operands)))
        if code in (playback.ADD, playback.MULTIPLY):
            neutral = self.addresses(float(code == playback.MULTIPLY))
            for kept, other in (places, places[::-1]):
                if (other == neutral).all():
                    return Stored(kept)
            # The quick loops have the operand that stays the same come second.
            places = sorted(places, key=_repeats_along_rows)
        key = (code, places[0].shape, *(each.tobytes() for each in places))
        if key not in self._results:
            self._results[key] = result = Stored(self._allocate(places[0].shape))
            self._emit(code, [result.addresses, *places])
        return self._results[key]

    def sum_of_products(self, first: Operand, second: Operand, axes: Sequence[int]) -> Stored:
        """(first * second).sum(axes)"""
        places = np.broadcast_arrays(self.addresses(first), self.addresses(second))
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(places[0].shape))
        total = self._copy(self.addresses(np.zeros(shape)))
        self._accumulate(*np.broadcast_arrays(total, *places))
        return Stored(total.squeeze(tuple(axes)))

    def total(self, operand: Operand, axes: Sequence[int]) -> Stored:
        """operand.sum(axes)"""
        places = self.addresses(operand)
        if not places.size or not places.ndim or places.ndim - 1 not in axes:
            return self.sum_of_products(operand, 1.0, axes)
        # A product with a row of ones runs in the vectorised loop of a dot product.
        return self.sum_of_products(
            operand, Stored(self._constant(np.ones(places.shape[-1]))), axes
        )

    def incremented(self, whole: Operand, positions: np.ndarray, part: Operand) -> Stored:
        """`whole` with `part` added at flat positions, which may repeat."""
        before = self.addresses(whole)
        added = np.broadcast_to(self.addresses(part), positions.shape)
        is_free = (before.flat[positions] == self.addresses(0.0)).all()
        if is_free and len(np.unique(positions)) == positions.size:
            after = before.copy()
            after.flat[positions] = added
        else:
            after = self._copy(before)
            self._accumulate(
                *np.broadcast_arrays(after.flat[positions], added, self.addresses(1.0))
            )
        return Stored(after)

    def kernel(
        self, code: int, n_outputs: int, cells: Sequence[Operand], dispersion: Operand = 0.0
    ) -> list[Stored]:
        """A kernel's vectors, from vectors of one length."""
        inputs = [self._in_line(self.addresses(each)) for each in cells]
        count = len(inputs[0])
        if any(len(each) != count for each in inputs):
            raise UnsupportedError("a kernel whose inputs differ in length")
        outputs = self._allocate((n_outputs, count))
        shared = np.broadcast_to(self.addresses(dispersion), count)
        starts = np.flatnonzero(np.diff(shared, prepend=-1))
        rows = np.zeros((len(starts), 10), np.int64)
        rows[:, 0], rows[:, 1] = code, np.diff(starts, append=count)
        for column, places in zip((2, 4, 6, 8), [outputs[0], *inputs], strict=False):
            rows[:, column] = places[starts]
        rows[:, 3], rows[:, 9] = count, shared[starts]
        self._rows.append(rows)
        return [Stored(each) for each in outputs]

    def _allocate(self, shape: tuple[int, ...]) -> np.ndarray:
        start, self._used = self._used, self._used + int(np.prod(shape))
        return np.arange(start, self._used).reshape(shape)

    def _copy(self, places: np.ndarray) -> np.ndarray:
        copy = self._allocate(places.shape)
        self._emit(playback.COPY, [copy, places])
        return copy

    def _constant(self, values: np.ndarray) -> np.ndarray:
        if (key := values.tobytes()) not in self._constants:
            self._constants[key] = CONSTANTS + self._n_constants
            self._n_constants += values.size
        return np.asarray(self._constants[key] + np.arange(values.size).reshape(values.shape))

    def _in_line(self, places: np.ndarray) -> np.ndarray:
        """The addresses of the same vector with its numbers side by side."""
        if (np.diff(places) == 1).all():
            return places
        if (key := places.tobytes()) not in self._results:
            self._results[key] = Stored(self._copy(places))
        return self._results[key].addresses

    def _accumulate(self, total: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        if total.size > _MOST_PRODUCTS:
            raise UnsupportedError("so large a product of matrices")
        places = [np.atleast_1d(each) for each in (total, first, second)]
        # The order of a sum is free, so the axis along which it runs fastest goes innermost.
        inner = min(range(places[0].ndim)[::-1], key=lambda axis: _cost_along(axis, places))
        total, *factors = (np.moveaxis(each, inner, -1) for each in places)
        self._emit(playback.ACCUMULATE, [total, *sorted(factors, key=_repeats_along_rows)])

    def _emit(self, code: int, places: Sequence[np.ndarray]) -> None:
        """An instruction for each run of elements in which every address moves by even steps."""
        flat = np.stack([each.ravel() for each in places])
        if not flat.size:
            return
        steps = np.diff(flat, append=flat[:, -1:])
        repeats = (steps[:, 1:-1] == steps[:, :-2]).all(axis=0)
        as_before, as_after = np.append(False, repeats), np.append(repeats, False)
        linked = as_before | as_after
        linked[1:] &= as_before[1:] | ~linked[:-1]
        starts = np.flatnonzero(np.append(True, ~linked)[: flat.shape[1]])
        rows = np.zeros((len(starts), 10), np.int64)
        rows[:, 0], rows[:, 1] = code, np.diff(starts, append=flat.shape[1])
        rows[:, 2 : 2 + 2 * len(flat) : 2] = flat[:, starts].T
        rows[:, 3 : 3 + 2 * len(flat) : 2] = steps[:, starts].T
        self._rows.append(rows)


def _first_step(places: np.ndarray, axis: int) -> int:
    if not places.ndim or not places.size or places.shape[axis] < 2:
        return 0
    line = np.moveaxis(places, axis, -1)[(0,) * (places.ndim - 1)]
    return int(line[1] - line[0])


def _repeats_along_rows(places: np.ndarray) -> bool:
    return _first_step(places, -1) == 0


def _cost_along(axis: int, places: Sequence[np.ndarray]) -> float:
    """Of each element of a sum of products, if it runs along this axis."""
    total, *factors = (_first_step(each, axis) for each in places)
    is_quick = (total, sorted(factors)) in ((1, [0, 1]), (0, [1, 1]))
    return _COST_OF_A_RUN / max(places[0].shape[axis], 1) + (1 if is_quick else _COST_OUT_OF_LINE)
