"""The parts from which a process builds its share of a PyMC graph.

A graph holds an index with its least-squares polynomial taken out. The free variables are the
coordinates of the index, or of its steps, in an orthonormal basis that is blind to that
polynomial, so their density is the process's own with the polynomial integrated out.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from bayesmort.priors import Prior
from bayesmort.processes.autoregression import polynomials

_LEAST_START = 1e-3


class Builder:
    """Adds variables under an index's name, in scaled units, and keeps the hints for them."""

    def __init__(
        self,
        name: str,
        dims: tuple[str, ...],
        priors: Mapping[str, Prior],
        index: np.ndarray,
        unit: Any,
        removed: int,
    ) -> None:
        self.name, self.dims, self.priors, self.removed = name, dims, priors, removed
        self.start: dict[str, ArrayLike] = {}
        self.scales: list[str] = []
        self.labels: dict[str, dict[str, list[Any]]] = {}
        units = np.broadcast_to(np.asarray(unit, dtype=float), len(index))
        self.unit = self.constant("unit", units)
        self.guess = index / units[:, None]

    def constant(self, name: str, values: np.ndarray) -> Any:
        return graph_data(f"{self.name}_{name}_", values)

    def variable(self, name: str, start: np.ndarray) -> Any:
        """A variable of the shape of `start`, with the prior of that name."""
        prior = self.priors[f"{self.name}_{name}"]
        self.start[f"{self.name}_{name}_"] = within_support(prior, start)
        return prior.variable(f"{self.name}_{name}_", shape=start.shape)

    def expose(self, name: str, values: Any, *dims: str) -> None:
        """Keep values, whose first axis is the series, among the fit's parameters."""
        import pymc as pm

        values = values if len(self.dims) == 2 else values[0]
        pm.Deterministic(f"{self.name}_{name}", values, dims=(*self.dims[:-1], *dims) or None)

    def drift(self) -> Any:
        drift = self.variable("scaled_drift", np.diff(self.guess).mean(axis=1))
        self.expose("drift", drift * self.unit)
        return drift

    def scale(self, name: str, start: np.ndarray, *, expose: bool = True) -> Any:
        """A standard deviation for each series."""
        sigma = self.variable(f"scaled_{name}", np.maximum(start, _LEAST_START))
        self.scales.append(f"{self.name}_scaled_{name}_")
        if expose:
            self.expose(name, sigma * self.unit)
        return sigma

    def normal(self, name: str, mean: Any, sigma: Any, start: np.ndarray) -> Any:
        import pymc as pm

        self.start[f"{self.name}_{name}_"] = start
        return pm.Normal(f"{self.name}_{name}_", mean, sigma, shape=start.shape)

    def coordinates(self, differences: int) -> tuple[np.ndarray, Any, np.ndarray]:
        """The basis (coordinate, time), the map from coordinates to the index, and their start."""
        length = self.guess.shape[1]
        basis = complement(polynomials(length - differences, self.removed - differences))
        summed = basis
        if differences:
            summed = np.pad(basis.cumsum(axis=1), ((0, 0), (1, 0)))
        removed = np.linalg.qr(polynomials(length, self.removed))[0]
        to_index = self.constant("to_index", summed - summed @ removed @ removed.T)
        return basis, to_index, np.diff(self.guess, differences) @ basis.T

    def correlated_steps(self, mean: Any, start: np.ndarray) -> Any:
        """Steps whose errors are regressions on the errors of the earlier series."""
        import pymc as pm
        import pytensor.tensor as pt

        n_series = len(start)
        earlier, later = np.triu_indices(n_series, 1)
        sigma = self.scale("sigma", start.std(axis=1), expose=False)
        coupling = self.variable("coupling", np.zeros(len(later)))
        rows: list[Any] = []
        roots: list[Any] = []
        for series in range(n_series):
            centre, root = mean[series], sigma[series] * np.eye(n_series)[series]
            for pair in np.flatnonzero(later == series):
                other = earlier[pair]
                centre = centre + coupling[pair] * (rows[other] - mean[other])
                root = root + coupling[pair] * roots[other]
            rows.append(self.normal(f"steps_{series + 1}", centre, sigma[series], start[series]))
            roots.append(root)
        covariance = pt.stack(roots) @ pt.stack(roots).T
        spread = pt.sqrt(pt.diagonal(covariance))
        self.expose("sigma", spread * self.unit)
        correlation = (covariance / pt.outer(spread, spread))[earlier, later]
        pm.Deterministic(f"{self.name}_correlation", correlation, dims=self._dim("correlation"))
        return pt.stack(rows)

    def autoregression(self, order: int, mean: Any, basis: np.ndarray, start: np.ndarray) -> Any:
        """The coordinates of a stationary autoregression of order 1 or 2."""
        import pytensor.tensor as pt

        from bayesmort.processes.projected import projected_autoregression

        sigma = self.scale("sigma", start.std(axis=1))
        partial = self.variable("autocorrelation", np.zeros((len(start), order)))
        ar = partial
        if order == 2:
            ar = pt.stack([partial[:, 0] * (1 - partial[:, 1]), partial[:, 1]], axis=1)
        self.expose("ar", ar, self._dim("ar"))
        self.start[f"{self.name}_steps_"] = start
        return projected_autoregression(
            f"{self.name}_steps_", mean, sigma, partial, basis, start.shape
        )

    def _dim(self, name: str) -> str:
        import pymc as pm

        ((dim, labels),) = self.labels[name].items()
        pm.modelcontext(None).add_coord(dim, labels)
        return dim


def graph_data(name: str, values: ArrayLike) -> Any:
    """`pm.Data` of floats, which a compiled function takes as an input."""
    import pymc as pm

    return pm.Data(name, np.ascontiguousarray(values, dtype=float))


def complement(columns: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span what is orthogonal to the columns.

    Householder reflections leave each row close to a unit vector, which suits a sampler that
    adapts only a diagonal mass matrix.
    """
    length, count = columns.shape
    return linalg.qr(columns)[0][:, count:].T if count else np.eye(length)


def within_support(prior: Prior, values: ArrayLike) -> np.ndarray:
    """Move starting values that a user's prior rules out to just inside its limits."""
    lower, upper = prior.support
    margin = min(0.01 * (upper - lower), 1e-4)
    return np.clip(values, lower + margin, upper - margin)
