"""What keeps the common effects of a large pool sound.

The common surface has no noise, and its period terms have few age functions. Many populations
together measure what it cannot express, such as a census that halves the oldest exposures, so
precisely that huge slopes and cohort effects, which cancel in the fitted years, would be used to
express it. The pool's total, fitted as one population, has both. So its amplitudes are taken.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.models.structural.amplitudes import first_pass, log_normal
from bayesmort.models.structural.counts import Counts
from bayesmort.models.structural.design import Design
from bayesmort.priors import Prior

_LARGEST_SMALL_POOL = 24
# The standard deviation of the log of a common amplitude around the total's.
_SPREAD = 0.05

LARGE_POOL = (
    f"For more than {_LARGEST_SMALL_POOL} populations, such as a country's districts, "
    "bm.Hierarchical is much faster, and it estimates how far each is shrunk toward the others."
)


def is_large(data: MortalityData) -> bool:
    return len(data.populations) > _LARGEST_SMALL_POOL


def common_priors_from_total(
    design: Design, priors: Mapping[str, Prior], shocked: np.ndarray
) -> dict[str, Prior]:
    """Narrow priors of the common amplitudes, around those of the pool's total."""
    # A design reads only the grid of its data.
    alone = replace(design, data=design.data.select(population=design.data.populations[0]))
    names = [name.removeprefix("common_") for name in priors if name.startswith("common_")]
    priors_alone = {name: priors[f"common_{name}"] for name in names} | {"noise": priors["noise"]}
    in_most = 2 * shocked.sum(axis=0, keepdims=True) >= len(shocked)
    _, amplitudes = first_pass(alone, Counts.of(design.data).total(), priors_alone, in_most)
    # Apart from the level, a common effect has only a share of its amplitude's variance.
    shares = {name: 1.0 if name.startswith("level") else design.share for name in names}
    return {
        f"common_{name}": log_normal(amplitudes[name] / np.sqrt(share), _SPREAD)
        for name, share in shares.items()
    }
