"""Covariances along one axis of a term, such as its ages or its years."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmort.models import latex

Values = Mapping[str, Any]


class Family(NamedTuple):
    """A correlation polynomial(d) exp(-exponent(d)) at the distance d, in length scales.

    `stretch` is the polynomial of its derivative by the logarithm of the length scale.
    """

    title: str
    latex: str
    polynomial: Callable[[Any], Any]
    exponent: Callable[[Any], Any]
    stretch: Callable[[Any], Any]


FAMILIES = {
    "matern12": Family("Matérn 1/2", "M_{1/2}", lambda d: 1.0, lambda d: d, lambda d: d),
    "matern32": Family(
        "Matérn 3/2",
        "M_{3/2}",
        lambda d: 1 + 3**0.5 * d,
        lambda d: 3**0.5 * d,
        lambda d: 3 * d**2,
    ),
    "matern52": Family(
        "Matérn 5/2",
        "M_{5/2}",
        lambda d: 1 + 5**0.5 * d + 5 / 3 * d**2,
        lambda d: 5**0.5 * d,
        lambda d: 5 / 3 * d**2 * (1 + 5**0.5 * d),
    ),
    "squared_exponential": Family(
        "squared exponential", r"\mathrm{SE}", lambda d: 1.0, lambda d: d**2 / 2, lambda d: d**2
    ),
}
# Smaller numbers would be subnormal, which slows every product that they enter.
_LARGEST_EXPONENT = 80.0
INDEPENDENT = "I"


@dataclass(frozen=True, eq=False)
class Fixed:
    """The covariance F F', where each column of the factor F is a pattern along the axis."""

    factor: np.ndarray
    latex: str

    def matrix(self, values: Values) -> np.ndarray:
        return self.factor @ self.factor.T


@dataclass(frozen=True, eq=False)
class Stationary:
    """A correlation that falls with the distance between points, times a profile along them.

    `length` is a number, or the name of a parameter.
    """

    family: str
    points: np.ndarray
    length: float | str
    profile: np.ndarray | float = 1.0

    @property
    def latex(self) -> str:
        length = self.length
        written = latex.symbol(length) if isinstance(length, str) else latex.number(length)
        return f"{FAMILIES[self.family].latex}({written})"

    def matrix(self, values: Values) -> np.ndarray:
        return self._evaluated(FAMILIES[self.family].polynomial, values)

    def by_log_length(self, values: Values) -> np.ndarray:
        """The derivative of `matrix` by the logarithm of the length scale."""
        return self._evaluated(FAMILIES[self.family].stretch, values)

    def graph_matrix(self, values: Values) -> Any:
        """`matrix` in PyTensor."""
        import pytensor.tensor as pt

        family, distances = FAMILIES[self.family], self._distances / self._length(values)
        return self._sizes * family.polynomial(distances) * pt.exp(-family.exponent(distances))

    def _evaluated(self, polynomial: Callable[[Any], Any], values: Values) -> np.ndarray:
        # A grid has few different distances, so each is computed once.
        gaps, positions = self._gaps
        distances = gaps / self._length(values)
        exponent = np.minimum(FAMILIES[self.family].exponent(distances), _LARGEST_EXPONENT)
        return self._sizes * (polynomial(distances) * np.exp(-exponent)).take(positions)

    def _length(self, values: Values) -> Any:
        return values[self.length] if isinstance(self.length, str) else self.length

    @cached_property
    def _distances(self) -> np.ndarray:
        return np.abs(np.subtract.outer(self.points, self.points)).astype(float)

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The different distances, and which of them each pair of points has."""
        gaps, positions = np.unique(self._distances, return_inverse=True)
        return gaps, positions.reshape(self._distances.shape)

    @cached_property
    def _sizes(self) -> np.ndarray | float:
        return np.multiply.outer(self.profile, self.profile)


Kernel = Fixed | Stationary


def length_parameter(kernel: Kernel) -> str | None:
    """The name of the kernel's length scale, if that is a parameter."""
    is_free = isinstance(kernel, Stationary) and isinstance(kernel.length, str)
    return kernel.length if is_free else None  # type: ignore[union-attr, return-value]


def independent(sds: np.ndarray) -> Fixed:
    """Independent values with these standard deviations."""
    return Fixed(np.diag(sds), INDEPENDENT)


def linear(points: np.ndarray) -> Fixed:
    """A straight line through zero, with an unknown slope."""
    return Fixed(points[:, None].astype(float), r"\mathrm{Lin}")


def random_walk(elapsed: np.ndarray) -> Fixed:
    """A random walk with a variance of 1 a year, which is 0 where `elapsed` is."""
    return Fixed(_steps_between(elapsed) * np.sqrt(np.diff(elapsed)), r"\mathrm{RW}")


def integrated_autoregression(elapsed: np.ndarray, persistence: float) -> Fixed:
    """The running sum of a yearly change that is AR(1) with a variance of 1, from `elapsed` 0."""
    ends = elapsed[1:]
    changes = np.linalg.cholesky(persistence ** np.abs(np.subtract.outer(ends, ends)))
    factor = (_steps_between(elapsed) * np.diff(elapsed)) @ changes
    return Fixed(factor, rf"\mathrm{{IAR}}({latex.number(persistence)})")


def _steps_between(elapsed: np.ndarray) -> np.ndarray:
    """For each point, 1 for each step that leads to it from 0, and -1 for each that leads back."""
    ends = elapsed[1:]
    return (ends <= elapsed[:, None]) * 1.0 - (ends <= 0)
