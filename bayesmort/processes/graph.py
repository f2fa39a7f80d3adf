"""The parts from which a process builds its share of a PyMC graph.

A graph holds an index with its least-squares polynomial taken out. The free variables are the
coordinates of the index, or of its steps, in an orthonormal basis that is blind to that
polynomial, so their density is the process's own with the polynomial integrated out.

Lengths come from `pm.Data`, so that one compiled function serves grids of every size.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from bayesmort.priors import Prior
from bayesmort.processes.autoregression import polynomials
from bayesmort.processes.parameters import check_declared, own_dimension

_LEAST_START = 1e-3


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Those of an index or its steps: `basis` (coordinate, time), and the way back to the index."""

    basis: np.ndarray
    to_index: Any
    start: np.ndarray


class Builder:
    """Adds variables under an index's name, in scaled units, and keeps the hints for them."""

    def __init__(
        self,
        name: str,
        dims: tuple[str, ...],
        priors: Mapping[str, Prior],
        index: np.ndarray,
        unit: ArrayLike,
        removed: int,
        precise: bool,
        declared: tuple[str, ...],
    ) -> None:
        self.name, self.dims, self.priors, self.removed = name, dims, priors, removed
        self.precise, self.declared = precise, declared
        self.start: dict[str, np.ndarray] = {}
        self.scales: list[str] = []
        units = np.broadcast_to(np.asarray(unit, dtype=float), len(index))
        self.unit = self.constant("unit", units)
        if len(index) == 1:
            self.unit = self.unit[0][None]
        self.guess = index / units[:, None]
        self.n_series = 1 if len(index) == 1 else self.unit.shape[0]

    def constant(self, name: str, values: np.ndarray) -> Any:
        return graph_data(f"{self.name}_{name}_", values)

    def variable(self, name: str, start: np.ndarray, shape: Any = None, **options: Any) -> Any:
        """A variable with the prior of that name; by default, one value for each series."""
        prior = self.priors[f"{self.name}_{name}"]
        self.start[f"{self.name}_{name}_"] = start
        return prior.variable(f"{self.name}_{name}_", shape=shape or (self.n_series,), **options)

    def expose(self, name: str, values: Any, *dims: str) -> None:
        """Keep values, whose first axis is the series, among the fit's parameters."""
        import pymc as pm

        check_declared(name, self.declared)
        values = values if len(self.dims) == 2 else values[0]
        pm.Deterministic(f"{self.name}_{name}", values, dims=(*self.dims[:-1], *dims) or None)

    def mean_step(self, drift: bool, differences: int = 1) -> Any:
        """A column of drifts, or zero."""
        if not drift:
            return 0.0
        values = self.variable("scaled_drift", np.diff(self.guess, differences).mean(axis=1))
        self.expose("drift", values * self.unit)
        return values[:, None]

    def scale(self, name: str, start: np.ndarray, *, expose: bool = True) -> Any:
        """A standard deviation for each series."""
        sigma = self.variable(f"scaled_{name}", np.maximum(start, _LEAST_START))
        self.scales.append(f"{self.name}_scaled_{name}_")
        if expose:
            self.expose(name, sigma * self.unit)
        return sigma

    def coordinates(self, differences: int, least_removed: int = 0) -> Coordinates:
        """Those of the differenced index, with at least `least_removed` polynomials taken out."""
        length, count = self.guess.shape[1], max(self.removed, differences, least_removed)
        summed = basis = complement(polynomials(length - differences, count - differences))
        for _ in range(differences):
            summed = np.pad(summed.cumsum(axis=1), ((0, 0), (1, 0)))
        removed = np.linalg.qr(polynomials(length, count))[0]
        to_index = self.constant("to_index", summed - summed @ removed @ removed.T)
        return Coordinates(basis, to_index, np.diff(self.guess, differences) @ basis.T)

    def normal(self, name: str, mean: Any, sigma: Any, start: np.ndarray, length: Any) -> Any:
        import pymc as pm

        self.start[f"{self.name}_{name}_"] = start
        return pm.Normal(
            f"{self.name}_{name}_", mean, sigma[:, None], shape=(self.n_series, length)
        )

    def independent(self, mean: Any, space: Coordinates) -> Any:
        """The index whose coordinates are independent around a mean."""
        sigma = self.scale("sigma", space.start.std(axis=1))
        steps = self.normal("steps", mean, sigma, space.start, space.to_index.shape[0])
        return steps @ space.to_index

    def autoregressive(self, order: int, mean: Any, space: Coordinates) -> Any:
        """The index whose coordinates are those of a stationary autoregression."""
        import pytensor.tensor as pt

        from bayesmort.processes.projected import FallingLogOdds, projected_autoregression

        # The precision is close to (Q_smooth + Q_rough / odds^2) / long_run_sigma^2, where the odds
        # are (1 - first) / (1 + first). Their logarithm is sampled, so it acts as a scale too.
        spread = self.scale("long_run_sigma", space.start.std(axis=1) / 2, expose=False)
        transform = FallingLogOdds(*self.priors[f"{self.name}_autocorrelation"].support)
        start = np.full(len(self.guess), 0.5)
        first = self.variable("autocorrelation", start, default_transform=transform)
        self.scales.append(f"{self.name}_autocorrelation_")
        sigma, partial = spread * (1 - first), first[:, None]
        ar = partial
        if order == 2:
            second = self.variable("second_autocorrelation", 0 * start)
            sigma, partial = sigma * (1 - second), pt.stack([first, second], axis=1)
            ar = pt.stack([first * (1 - second), second], axis=1)
        self.expose("sigma", sigma * self.unit)
        self.expose("ar", ar, self.dimension("ar", order))

        kept, length = space.basis.shape
        removed = np.linalg.qr(polynomials(length, max(length - kept, 1)))[0].T
        self.start[f"{self.name}_steps_"] = space.start
        steps = projected_autoregression(
            f"{self.name}_steps_",
            pt.zeros((self.n_series, space.to_index.shape[0])) + mean,
            sigma,
            partial,
            self.constant("basis", space.basis),
            self.constant("removed", removed),
            length - kept,
        )
        return steps @ space.to_index

    def time_dimension(self) -> str:
        """The model's, or one of its own for a look-back window."""
        import pymc as pm

        model, dim, length = pm.modelcontext(None), self.dims[-1], self.guess.shape[1]
        if len(model.coords[dim]) == length:
            return dim
        model.add_coord(f"{self.name}_{dim}", model.coords[dim][-length:])
        return f"{self.name}_{dim}"

    def dimension(self, parameter: str, length: int = 0) -> str:
        import pymc as pm

        ((dim, labels),) = own_dimension(self.name, parameter, len(self.guess), length).items()
        pm.modelcontext(None).add_coord(dim, labels)
        return dim


def graph_data(name: str, values: ArrayLike) -> Any:
    """`pm.Data` of floats, which a compiled function takes as an input."""
    import pymc as pm

    return pm.Data(name, np.array(values, dtype=float, order="C"))


def complement(columns: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span what is orthogonal to the columns.

    Householder reflections leave each row close to a unit vector, which suits a sampler that
    adapts only a diagonal mass matrix.
    """
    length, count = columns.shape
    return linalg.qr(columns)[0][:, count:].T if count else np.eye(length)
