"""The graph of a random walk whose steps are correlated between series.

Each series' step is a regression on the earlier series' steps, so the graph multiplies two
uncertain variables. That product does least harm in the looser of the prior and the likelihood:
the free variables are the steps where data pin them down, and otherwise the regressions'
residuals. The distribution of the index is the same either way.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesmort.processes.graph import Builder
from bayesmort.processes.student import degrees_of_freedom, typical_step


def correlated_walk(builder: Builder, drift: bool, heavy_tailed: bool) -> Any:
    """The index (series, time). The prior of a drift is on its regression's intercept."""
    import pymc as pm
    import pytensor.tensor as pt

    space, count = builder.coordinates(differences=1), len(builder.guess)
    earlier, later = np.triu_indices(count, 1)
    spread = typical_step(space.start) if heavy_tailed else space.start.std(axis=1)
    sigma = builder.scale("sigma", spread, expose=False)
    degrees = degrees_of_freedom(builder, shared=True)[0] if heavy_tailed else None
    # Each year's squared distance from the mean, over the series so far.
    distance = 0.0
    coupling = builder.variable("coupling", np.zeros(len(later)), (len(later),))
    intercept = (
        builder.variable("scaled_drift", np.diff(builder.guess).mean(axis=1)) if drift else None
    )
    in_prior = builder.constant("centred", np.array(builder.precise))
    length = space.to_index.shape[0]
    steps: list[Any] = []
    rows: list[Any] = []
    for series, unit_vector in enumerate(np.eye(count)):
        pairs = [(coupling[pair], earlier[pair]) for pair in np.flatnonzero(later == series)]
        shared = sum(slope * steps[other] for slope, other in pairs)
        name = f"{builder.name}_steps_{series + 1}_"
        builder.start[name] = space.start[series]
        mean = (0 if intercept is None else intercept[series]) + in_prior * shared
        if degrees is None:
            free = pm.Normal(name, mean, sigma[series], shape=(length,))
        else:
            # Given the earlier series, a multivariate t is a t that their large steps have widened.
            widened = sigma[series] * pt.sqrt((degrees + distance) / (degrees + series))
            free = pm.StudentT(name, nu=degrees + series, mu=mean, sigma=widened, shape=(length,))
            distance = distance + ((free - mean) / sigma[series]) ** 2
        steps.append(free + (1 - in_prior) * shared)
        rows.append(pt.constant(unit_vector) + sum(slope * rows[other] for slope, other in pairs))

    factor = pt.stack(rows)
    if drift:
        builder.expose("drift", (factor * intercept).sum(axis=1) * builder.unit)
    root = factor * sigma
    total = pt.sqrt((root**2).sum(axis=1))
    builder.expose("sigma", total * builder.unit)
    root /= total[:, None]
    correlation = (root[earlier] * root[later]).sum(axis=1)
    pm.Deterministic(
        f"{builder.name}_correlation", correlation, dims=builder.dimension("correlation")
    )
    return pt.stack(steps) @ space.to_index
