"""The settings of a fit, and the seeds that make it repeatable."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from bayesmort.errors import (
    LimitError,
    check_choice,
    check_fraction,
    check_integer,
    warn_of_ignored,
)
from bayesmort.inference.trace import Trace

Method = Literal["nuts", "laplace", "ml", "prior"]
METHODS: tuple[Method, ...] = get_args(Method)
Sampler = Literal["pymc", "nutpie", "numpyro", "blackjax"]

CHAINS = 4
# Of draws times free values. A fit holds a few copies, at 8 bytes each.
MAX_SAMPLED_VALUES = 1_000_000_000
# A draw's statistics, and the rates made from it, cost at least as much as this many values.
_LEAST_VALUES_A_DRAW = 100

Seed = int | np.random.Generator | None


def make_rng(seed: Seed) -> np.random.Generator:
    """A generator of its own for a seed; never NumPy's global one."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        check_integer("seed", seed, minimum=0)
    return np.random.default_rng(seed)


def fixed_seed(seed: Seed) -> int:
    """The seed as a number that can be saved and that repeats the result."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(make_rng(seed).integers(2**31))
    return check_integer("seed", seed, minimum=0)


def check_draws(chains: int, draws: int, size: int = 0) -> None:
    """Refuse a run of `size` free values that would exhaust the memory."""
    most = MAX_SAMPLED_VALUES // (chains * max(size, _LEAST_VALUES_A_DRAW))
    if draws > most:
        raise LimitError(
            f"{chains} chain(s) of {draws:,} draws, with any tuning, are past this model's limit "
            f"of {most:,} in a chain. Lower draws= or tune=; a few thousand give precise intervals."
        )


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `Model.fit`. None leaves the choice to the model and the engine."""

    method: str
    seed: int
    draws: int | None = None
    chains: int | None = None
    tune: int | None = None
    target_accept: float | None = None
    cores: int | None = None
    progress: bool | None = None
    # The engine alone sets the depth of the sampler's trees, and the draws made for each one kept.
    max_depth: int = 10
    thinning: int = 1
    sampler: Sampler | None = None
    sampler_options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    trace: Trace | None = None  # Draws that stand in for sampling.

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("sampler", self.sampler, (*get_args(Sampler), None))
        for name, minimum in (("draws", 8), ("chains", 1), ("tune", 20), ("cores", 1)):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), minimum)
        if self.target_accept is not None:
            check_fraction("target_accept", self.target_accept)

    def warn_of_unused(self, methods: Collection[str]) -> None:
        """Warn of the settings that none of these methods reads."""
        if "nuts" in methods:
            return
        is_classical = set(methods) == {"ml"}
        warn_of_ignored(
            'method="ml" makes no draws' if is_classical else 'the method is not "nuts"',
            draws=is_classical and self.draws is not None,
            chains=is_classical and self.chains is not None,
            tune=self.tune is not None,
            target_accept=self.target_accept is not None,
        )

    @property
    def may_repeat(self) -> bool:
        """Whether a run that fails its checks may be repeated with other settings."""
        return (self.draws, self.tune, self.target_accept) == (None, None, None)
