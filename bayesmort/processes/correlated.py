"""The graph of a random walk whose steps are correlated between series.

Each series' step is a regression on the earlier series' steps, and the free variables are the
residuals. With the steps themselves, a small residual spread would squeeze the product of two
uncertain variables, which no linear change of variables can undo.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesmort.processes.graph import Builder


def correlated_walk(builder: Builder, drift: bool) -> Any:
    """The index (series, time). The prior of a drift is on its regression's intercept."""
    import pymc as pm
    import pytensor.tensor as pt

    space, count = builder.coordinates(differences=1), len(builder.guess)
    earlier, later = np.triu_indices(count, 1)
    sigma = builder.scale("sigma", space.start.std(axis=1), expose=False)
    coupling = builder.variable("coupling", np.zeros(len(later)), (len(later),))
    rows: list[Any] = []
    for series, own in enumerate(np.eye(count)):
        pairs = np.flatnonzero(later == series)
        rows.append(pt.constant(own) + sum(coupling[pair] * rows[earlier[pair]] for pair in pairs))
    factor, mean = pt.stack(rows), 0.0
    if drift:
        intercept = builder.variable("scaled_drift", np.diff(builder.guess).mean(axis=1))
        builder.expose("drift", (factor * intercept).sum(axis=1) * builder.unit)
        mean = intercept[:, None]
    residuals = builder.normal("steps", mean, sigma, space.start, space.to_index.shape[0])

    root = factor * sigma
    total = pt.sqrt((root**2).sum(axis=1))
    builder.expose("sigma", total * builder.unit)
    root /= total[:, None]
    correlation = (root[earlier] * root[later]).sum(axis=1)
    pm.Deterministic(
        f"{builder.name}_correlation", correlation, dims=builder.dimension("correlation")
    )
    return factor @ residuals @ space.to_index
