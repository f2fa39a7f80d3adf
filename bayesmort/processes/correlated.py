"""The graph of a random walk whose steps are correlated between series.

Each series' step is a regression on the earlier series' steps. Where data pin a series down, its
own steps are the easiest thing to sample; where they say little, the regression's residuals are.
Data pin down slow movements best, so the choice is made frequency by frequency. It is a change of
variables, and leaves the distribution of the index as it is.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesmort.processes.graph import Builder

# Standard deviations of steps, and of the noise in a rough index, in scaled units.
_GRID = np.geomspace(1e-3, 0.3, 16)


def correlated_walk(builder: Builder, drift: bool) -> Any:
    """The index (series, time). The prior of a drift is on its regression's intercept."""
    import pymc as pm
    import pytensor.tensor as pt

    space, count = builder.coordinates(differences=1), len(builder.guess)
    differences = space.basis @ np.diff(np.eye(builder.guess.shape[1]), axis=0)
    gains, waves = np.linalg.eigh(differences @ differences.T)
    ones = waves.T @ space.basis.sum(axis=1)
    start = space.start @ waves
    rough_drift = np.diff(builder.guess).mean(axis=1, keepdims=True)
    spread, residual_share = _signal_and_noise(start - rough_drift * ones, gains)

    earlier, later = np.triu_indices(count, 1)
    sigma = builder.scale("sigma", spread, expose=False)
    coupling = builder.variable("coupling", np.zeros(len(later)), (len(later),))
    to_index = builder.constant("waves_to_index", waves.T @ space.to_index.get_value())
    own_drift = builder.variable("scaled_drift", rough_drift[:, 0]) if drift else np.zeros(count)
    pattern = builder.constant("ones", ones)
    steps: list[Any] = []
    factor: list[Any] = []
    for series in range(count):
        pairs = [(coupling[pair], earlier[pair]) for pair in np.flatnonzero(later == series)]
        mean, moved = own_drift[series] * pattern, 0.0
        if pairs:
            shared = sum(c * steps[other] for c, other in pairs)
            moved = builder.constant(f"share_{series + 1}", residual_share[series]) * shared
            mean += shared - moved
        name = f"{builder.name}_steps_{series + 1}_"
        builder.start[name] = start[series]
        steps.append(pm.Normal(name, mean, sigma[series]) + moved)
        own = pt.constant(np.eye(count)[series])
        factor.append(own + sum(c * factor[other] for c, other in pairs))

    if drift:
        builder.expose("drift", (pt.stack(factor) * own_drift).sum(axis=1) * builder.unit)
    root = pt.stack(factor) * sigma
    total = pt.sqrt((root**2).sum(axis=1))
    builder.expose("sigma", total * builder.unit)
    root /= total[:, None]
    correlation = (root[earlier] * root[later]).sum(axis=1)
    pm.Deterministic(
        f"{builder.name}_correlation", correlation, dims=builder.dimension("correlation")
    )
    return pt.stack(steps) @ to_index


def _signal_and_noise(waves: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' rough size of step, and the noise's share of its variance at each frequency."""
    signal, noise = (axis.ravel() for axis in np.meshgrid(_GRID, _GRID))
    variance = signal[:, None] ** 2 + noise[:, None] ** 2 * gains
    best = (waves**2 @ (1 / variance.T) + np.log(variance).sum(axis=1)).argmin(axis=1)
    return np.maximum(signal[best], 0.004), noise[best, None] ** 2 * gains / variance[best]
