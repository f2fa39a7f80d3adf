"""What a model is asked to simulate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class SeededPaths:
    """The paths of a forecast that the user asked for with a whole number as its seed."""

    seed: int
    n_paths: int
    # Those that are being simulated now: all, or one block.
    block: range
    # The paths of each reference under that seed, which all blocks share.
    references: dict[tuple[Any, ...], Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Future:
    """What a model is asked to simulate: the argument of its hook `_project`.

    Attributes
    ----------
    years
        The years after the data.
    rng
        The source of randomness, or None for the path with every index at its expected value.
    shocks
        Whether new transient shocks may occur, in a model that has them.
    jump_off
        What the user asked for, or None. The fit applies it; a model made of models reads it to
        know whether its members should keep their own.
    covariates
        The future values of covariates and offsets, by name, as the user gave them.

    See Also
    --------
    Model : The hooks that a model supplies.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesmort as bm
    >>> bm.Future(np.arange(2013, 2016), rng=None).years.size
    3
    """

    years: np.ndarray
    rng: np.random.Generator | None
    shocks: bool = True
    jump_off: str | None = None
    covariates: Mapping[str, Any] | None = None
    # False for the trend alone, without what is left of past shocks.
    _with_excess: bool = field(default=True, repr=False)
    _seeded: SeededPaths | None = field(default=None, repr=False)
