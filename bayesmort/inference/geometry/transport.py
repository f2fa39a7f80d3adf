"""An exact change of variables under which the posterior is close to a standard normal.

The vector splits into log standard deviations s and the rest, w = centre + W (y + mean(s)). The
first coordinates of y move the blocks of effects that the scales govern, each given the earlier
blocks. Moving s gives such a coordinate the precision p, so it is drawn as u / sqrt(p), and its
regression on the earlier blocks shrinks by 1 / p. That leaves well-informed directions centred and
non-centres the weak ones, which would otherwise form funnels. Before all that, each coordinate is
skewed; see `skew`. The manual's page on the engine has the formulas, and `conditional` the symbols.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from bayesmort.inference.geometry.curvature import LogDensity

Kernels = Callable[[], tuple[Any, Any]]


class Transport(NamedTuple):
    """The map from z = (u, standardised s) to the graph's vector."""

    centre: np.ndarray
    effects: np.ndarray  # The positions of w in the vector,
    scales: np.ndarray  # and those of s.
    whitening: np.ndarray  # W
    scale_whitening: np.ndarray
    powers: np.ndarray
    shares: np.ndarray  # (coordinate, term): p = 1 + shares c.
    regression: np.ndarray  # R: the prior's coefficients of a coordinate on earlier ones.
    basis: np.ndarray  # A few rows that span the mean, whatever s is,
    terms: np.ndarray  # and each A, flattened,
    gradients: np.ndarray  # and each g in that basis.
    slopes: np.ndarray
    skews: np.ndarray

    @classmethod
    def linear(cls, centre: np.ndarray, whitening: np.ndarray) -> Transport:
        """The map for a graph with no scales."""
        size, none = len(centre), [np.zeros((0, 0))] * 7
        positions = np.arange(size), np.arange(0)
        return cls(centre, *positions, whitening, *none, np.ones(size), np.zeros(size))  # type: ignore[call-arg]

    def points(self, standard: np.ndarray) -> np.ndarray:
        """Map vectors z along the last axis."""
        return mapped(self._kernels_for_python(), self.arrays(), standard)

    def standardise(self, density: LogDensity) -> LogDensity:
        """The log-density of z, up to a constant, and its gradient."""
        return partial(standardised, self._kernels_for_python(), density, self.arrays())

    def arrays(self) -> tuple[np.ndarray, ...]:
        """The fields as the kernels take them."""
        return tuple(np.array(array, order="C") for array in self)

    @staticmethod
    def kernels() -> tuple[Any, Any]:
        """The map and its transpose, compiled."""
        return _compiled()

    def _kernels_for_python(self) -> Kernels:
        return self.kernels if len(self.scales) else _without_scales


def mapped(kernels: Kernels, arrays: Any, standard: np.ndarray) -> np.ndarray:
    forward, rows = kernels()[0], np.array(standard, order="C").reshape(-1, standard.shape[-1])
    return np.reshape([forward(row, arrays)[0] for row in rows], standard.shape)


def standardised(
    kernels: Kernels, density: LogDensity, arrays: Any, standard: np.ndarray
) -> tuple[float, np.ndarray]:
    forward, backward = kernels()
    point, log_jacobian, kept = forward(standard, arrays)
    value, gradient = density(point)
    return value + log_jacobian, backward(gradient, kept, arrays)


def _without_scales() -> tuple[Any, Any]:
    """The same maps in NumPy, for a graph that needs no compiler otherwise."""

    def forward(sampled: np.ndarray, transport: Any) -> tuple[np.ndarray, float, Any]:
        centre, whitening, (slopes, skews) = transport[0], transport[3], transport[-2:]
        length = np.sqrt(sampled**2 + 1)
        stretch = slopes + skews * sampled / length
        point = centre + whitening @ (slopes * sampled + skews * (length - 1))
        return point, np.log(stretch).sum(), (stretch, skews / (stretch * length**3))

    def backward(gradient: np.ndarray, kept: Any, transport: Any) -> np.ndarray:
        return gradient @ transport[3] * kept[0] + kept[1]

    return forward, backward


@cache
def kernel_compiler() -> Callable[[Any], Any]:
    """What compiles a function that may call those below."""
    import numba
    from numba.extending import register_jitable

    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    for helper in (_dot, _add, _solve):
        register_jitable(forceinline=True, **options)(helper)
    for kernel in (map_forward, map_backward):
        register_jitable(**options)(kernel)
    return numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **options)


@cache
def _compiled() -> tuple[Any, Any]:
    return kernel_compiler()(map_forward), kernel_compiler()(map_backward)


# The kernels keep to loops and np.dot, which Numba compiles several times sooner than other array
# expressions.


def _dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += first[j] * second[j]
    return total


def _add(total: np.ndarray, factor: float, values: np.ndarray, count: int) -> None:
    for j in range(count):
        total[j] += factor * values[j]


def _solve(root: np.ndarray, values: np.ndarray) -> None:
    """Divide by root root', in place."""
    for i in range(len(values)):
        values[i] = (values[i] - _dot(root[i], values, i)) / root[i, i]
    for i in range(len(values) - 1, -1, -1):
        values[i] /= root[i, i]
        _add(values, -values[i], root[i], i)


def map_forward(sampled: np.ndarray, transport: Any) -> tuple[np.ndarray, float, Any]:
    """The graph's vector, the log-Jacobian, and what `map_backward` needs."""
    centre, effects, scales, whitening, scale_whitening, powers = transport[:6]
    shares, regression, basis, terms, gradients, slopes, skews = transport[6:]
    size, n_terms, n_moved, rank = len(effects), len(powers), len(shares), len(basis)
    log_jacobian, standard, stretches = 0.0, sampled.copy(), np.empty((len(sampled), 2))
    for i in range(len(sampled)):
        stretches[i, 0], stretches[i, 1] = 1.0, 0.0
        if skews[i]:
            length = np.sqrt(sampled[i] ** 2 + 1)
            standard[i] = slopes[i] * sampled[i] + skews[i] * (length - 1)
            stretches[i, 0] = stretch = slopes[i] + skews[i] * sampled[i] / length
            stretches[i, 1] = skews[i] / (stretch * length**3)
            log_jacobian += np.log(stretch)

    point, whitened = centre.copy(), standard[:size]
    moves, changes = np.empty(len(scales)), np.empty(n_terms)
    for k in range(len(scales)):
        moves[k] = _dot(scale_whitening[k], standard[size:], len(scales))
        point[scales[k]] += moves[k]
    for term in range(n_terms):
        changes[term] = np.expm1(-2 * _dot(powers[term], moves, len(scales)))

    spreads, by_precision = np.empty(n_moved), np.empty(n_moved)
    for i in range(n_moved):
        variance = 1 / (1 + _dot(shares[i], changes, n_terms))
        spreads[i] = np.sqrt(variance)
        innovation, predicted = whitened[i] * spreads[i], _dot(regression[i], whitened, i)
        whitened[i] = innovation + predicted * (variance - 1)
        by_precision[i] = -variance * (0.5 * innovation + predicted * variance)
        log_jacobian += np.log(spreads[i])

    root, mean = np.dot(changes, terms).reshape(rank, rank), np.dot(changes, gradients)
    for i in range(rank):
        root[i, i] += 1
        for j in range(i + 1):
            total = root[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = total / root[j, j] if j < i else np.sqrt(total)
    _solve(root, mean)
    _add(whitened, 1.0, np.dot(mean, basis), n_moved)

    offsets = np.dot(whitening, whitened)
    for i in range(size):
        point[effects[i]] += offsets[i]
    return point, log_jacobian, (changes, spreads, by_precision, root, mean, stretches)


def map_backward(gradient: np.ndarray, kept: Any, transport: Any) -> np.ndarray:
    """The gradient in z, with that of the log-Jacobian."""
    _, effects, scales, whitening, scale_whitening, powers = transport[:6]
    shares, regression, basis, terms, gradients = transport[6:11]
    changes, spreads, by_precision, root, mean, stretches = kept
    size, n_terms, n_moved, rank = len(effects), len(powers), len(shares), len(basis)
    result, by_effect = np.empty(len(gradient)), np.empty(size)
    for i in range(size):
        by_effect[i] = gradient[effects[i]]
    by_whitened = np.dot(by_effect, whitening)
    for i in range(len(result)):
        result[i] = by_whitened[i] if i < size else 0.0

    by_mean, by_entry = np.dot(basis, result[:n_moved]), np.empty(rank * rank)
    _solve(root, by_mean)
    for i in range(rank):
        for j in range(rank):
            by_entry[i * rank + j] = by_mean[i] * mean[j]
    by_change = np.dot(gradients, by_mean)
    _add(by_change, -1.0, np.dot(terms, by_entry), n_terms)

    for i in range(n_moved - 1, -1, -1):
        variance = spreads[i] ** 2
        _add(by_change, result[i] * by_precision[i] - 0.5 * variance, shares[i], n_terms)
        _add(result, result[i] * (variance - 1), regression[i], i)
        result[i] *= spreads[i]

    for k in range(len(scales)):
        by_move = gradient[scales[k]]
        for term in range(n_terms):
            by_move -= 2 * powers[term, k] * (1 + changes[term]) * by_change[term]
        _add(result[size:], by_move, scale_whitening[k], len(scales))
    for i in range(len(result)):
        result[i] = result[i] * stretches[i, 0] + stretches[i, 1]
    return result
