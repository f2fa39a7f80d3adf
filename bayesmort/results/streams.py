"""Random streams that are repeatable, and independent between different data.

People give every call the same seed. If that alone chose the random numbers, two countries would
have the same luck on each path. So a whole number is mixed with a key that the data give.
"""

from __future__ import annotations

import hashlib

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.inference.options import Seed, fixed_seed, make_rng


def stream_key(values: np.ndarray) -> int:
    """A number that tells arrays apart, and ignores their shape and their last bits."""
    rounded = np.nan_to_num(values, nan=-1.0).astype("<f4")
    return int.from_bytes(hashlib.blake2b(rounded.tobytes(), digest_size=6).digest())


def stream_of(data: MortalityData) -> int:
    """The key of the deaths that a fit uses, or of the rates if there are no counts."""
    observed = data.deaths if data.has_counts else data.death_rates
    return stream_key(observed.to_numpy()[data.weights.to_numpy() > 0])


def stream_rng(seed: Seed, stream: int | None) -> np.random.Generator:
    """The generator of a seed in a stream. A generator is used as it is."""
    if stream is None or seed is None or isinstance(seed, np.random.Generator):
        return make_rng(seed)
    return np.random.default_rng([fixed_seed(seed), stream])


def stream_seed(seed: int, stream: int | None) -> int:
    """The same, for code that takes a whole number."""
    return seed if stream is None else fixed_seed(stream_rng(seed, stream))
