"""A transport for a large pool, whose cost grows in proportion to the populations.

Given the common variables c, those of the populations are independent. So c and each population
have a transport of their own, and the populations' centres move by B (c - c0). `partition` finds
the parts.
"""

from __future__ import annotations

import zlib
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesmort.inference.geometry import transport
from bayesmort.inference.geometry.curvature import LogDensity
from bayesmort.inference.geometry.transport import Transport, map_backward, map_forward


class Nested(NamedTuple):
    """The map from z, which holds the coordinates of each part in turn, to the graph's vector."""

    parts: list[Transport]  # The common one first.
    positions: list[np.ndarray]  # Of each part, in the graph's vector.
    coupling: np.ndarray  # B' (common variable, position in the vector)

    def points(self, standard: np.ndarray) -> np.ndarray:
        """Map vectors z along the last axis."""
        return transport.mapped(self.kernels, self.arrays(), standard)

    def standardise(self, density: LogDensity) -> LogDensity:
        """The log-density of z, up to a constant, and its gradient."""
        return partial(transport.standardised, self.kernels, density, self.arrays())

    def arrays(self) -> tuple[np.ndarray, ...]:
        """The parts' numbers and indices end to end, where each field lies, and the rest."""
        joined: dict[str, list[np.ndarray]] = {"f": [], "i": []}
        layout = []
        for array in (array for part in self.parts for array in part.arrays()):
            alike = joined[array.dtype.kind]
            layout.append([sum(map(len, alike)), *array.shape, 1][:3])
            alike.append(array.ravel())
        return (
            *map(np.concatenate, joined.values()),
            np.reshape(layout, (len(self.parts), -1, 3)),
            np.concatenate(self.positions),
            np.ascontiguousarray(self.coupling),
        )

    @staticmethod
    def kernels() -> tuple[Any, Any]:
        """The map and its transpose, compiled."""
        return _compiled()


AnyTransport = Transport | Nested


@cache
def _compiled() -> tuple[Any, Any]:
    from numba.extending import register_jitable

    for helper in (_vector, _matrix, _part):
        register_jitable(helper)
    # Numba's cache watches this file and the closures, which so must hold the other's checksum.
    checksum = zlib.crc32(Path(transport.__file__).read_bytes())

    def forward(sampled: np.ndarray, nested: Any) -> tuple[np.ndarray, float, np.ndarray]:
        assert checksum >= 0
        layout, positions, coupling = nested[2:]
        point, log_jacobian, first = np.zeros(len(sampled)), 0.0, 0
        for number in range(len(layout)):
            part = _part(nested, number)
            size = len(part[0])
            block, block_jacobian, _ = map_forward(sampled[first : first + size], part)
            for i in range(size):
                point[positions[first + i]] += block[i]
                block[i] -= part[0][i]
            if number == 0:
                shift = np.dot(block, coupling)
                for i in range(len(point)):
                    point[i] += shift[i]
            log_jacobian, first = log_jacobian + block_jacobian, first + size
        return point, log_jacobian, sampled.copy()

    def backward(gradient: np.ndarray, sampled: np.ndarray, nested: Any) -> np.ndarray:
        assert checksum >= 0
        layout, positions, coupling = nested[2:]
        result, first = np.empty(len(sampled)), 0
        for number in range(len(layout)):
            part = _part(nested, number)
            size = len(part[0])
            block = np.dot(coupling, gradient) if number == 0 else np.zeros(size)
            for i in range(size):
                block[i] += gradient[positions[first + i]]
            block = map_backward(block, map_forward(sampled[first : first + size], part)[2], part)
            for i in range(size):
                result[first + i] = block[i]
            first += size
        return result

    compile_kernel = transport.kernel_compiler()
    return compile_kernel(forward), compile_kernel(backward)


def _vector(joined: np.ndarray, place: np.ndarray) -> np.ndarray:
    return joined[place[0] : place[0] + place[1] * place[2]]


def _matrix(joined: np.ndarray, place: np.ndarray) -> np.ndarray:
    return _vector(joined, place).reshape(place[1], place[2])


def _part(nested: Any, number: int) -> Any:
    """The `arrays` of one part."""
    numbers, indices, at = nested[0], nested[1], nested[2][number]
    return (
        _vector(numbers, at[0]), _vector(indices, at[1]), _vector(indices, at[2]),
        _matrix(numbers, at[3]), _matrix(numbers, at[4]), _matrix(numbers, at[5]),
        _matrix(numbers, at[6]), _matrix(numbers, at[7]), _matrix(numbers, at[8]),
        _matrix(numbers, at[9]), _matrix(numbers, at[10]),
        _vector(numbers, at[11]), _vector(numbers, at[12]),
    )  # fmt: skip
