"""The deletion-substitution-addition search (Meng 2022, algorithm 1), for sets of any kind."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np

Candidate = TypeVar("Candidate", bound=Hashable)


class Moves(Protocol[Candidate]):
    """The neighbours of a set: one member fewer, one member changed, and one member more."""

    def deletions(self, current: Candidate) -> Sequence[Candidate]: ...

    def substitutions(self, current: Candidate) -> Sequence[Candidate]: ...

    def additions(self, current: Candidate) -> Sequence[Candidate]: ...


class Risks(Generic[Candidate]):
    """A risk function of many candidates at once, which computes each candidate's only once."""

    def __init__(self, compute: Callable[[list[Candidate]], np.ndarray]) -> None:
        self._compute = compute
        self._known: dict[Candidate, float] = {}

    def __call__(self, candidates: Sequence[Candidate]) -> list[float]:
        if new := [candidate for candidate in candidates if candidate not in self._known]:
            self._known.update(zip(new, self._compute(new).tolist(), strict=True))
        return [self._known[candidate] for candidate in candidates]


def stepwise_search(
    start: Candidate,
    moves: Moves[Candidate],
    risks: Callable[[Sequence[Candidate]], list[float]],
    max_size: int,
) -> list[Candidate]:
    """The set of lowest risk that the search meets at each size, from `start` of size 1 upwards."""
    best, lowest = {1: start}, {1: risks([start])[0]}

    def improves(candidates: Sequence[Candidate], size: int) -> bool:
        values = risks(candidates)
        if not values or min(values) >= lowest.get(size, np.inf):
            return False
        lowest[size] = min(values)
        best[size] = candidates[values.index(lowest[size])]
        return True

    size = 1
    while True:
        # Additions to the start have tried every set of two, so only larger ones can improve.
        if size > 3 and improves(moves.deletions(best[size]), size - 1):
            size -= 1
        elif size > 2 and improves(moves.substitutions(best[size]), size):
            continue
        elif size < max_size:
            improves(moves.additions(best[size]), size + 1)
            size += 1
        else:
            return [best[size] for size in sorted(best)]
