"""A list of members as streams of payments, each of which depends on one life or on two."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmort.actuarial.interest import YieldCurve
from bayesmort.actuarial.members import Members
from bayesmort.actuarial.survival import INSTANT, Blend, ForceTable, cumulative_hazard

# The most that `condensed` may change the chance of any payment.
_TOLERANCE = 1e-10
_MOST_NODES = 12


@dataclass(frozen=True, eq=False)
class Streams:
    """Payments that are made while all of `lives` are alive.

    `terms` has a row for each stream, with the `amount`, `deferral`, `frequency`, `in_arrears` and
    `escalation` of its pension. Of the pension's instalments, numbered from 0, the stream holds
    those from `first` to just before `end`. If `is_guarantee`, the first life need only be alive
    at the end of the deferral.
    """

    terms: pd.DataFrame
    lives: tuple[Blend, ...]
    is_guarantee: bool = False

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, rows: np.ndarray) -> Streams:
        return replace(
            self, terms=self.terms.iloc[rows], lives=tuple(life[rows] for life in self.lives)
        )

    def column(self, name: str) -> np.ndarray:
        return self.terms[name].to_numpy()

    def times(self, instalments: np.ndarray | int) -> np.ndarray:
        """When the instalments (..., stream) are due."""
        delay = (instalments + self.column("in_arrears")) / self.column("frequency")
        return self.column("deferral") + delay

    def count_before(self, times: np.ndarray) -> np.ndarray:
        """How many of a pension's instalments are due before the times (..., stream)."""
        periods = (times - INSTANT - self.times(0)) * self.column("frequency")
        return np.maximum(np.ceil(periods), 0)

    def payments(self, instalments: np.ndarray, curve: YieldCurve) -> np.ndarray:
        """The sizes and the present values (2, ..., stream) of the instalments; 0 for others'."""
        frequency = self.column("frequency")
        is_held = (instalments >= self.column("first")) & (instalments < self.column("end"))
        rises = np.exp(np.log1p(self.column("escalation")) * (instalments // frequency))
        sizes = np.where(is_held, self.column("amount") / frequency * rises, 0.0)
        return np.stack([sizes, sizes * curve.discount(self.times(instalments))])


def whole_pensions(members: Members, lives: Blend) -> Streams:
    """Each member's pension to the end of its term, regardless of any guarantee or spouse."""
    terms = {
        "amount": members.amount,
        "deferral": members.deferral,
        "frequency": members.frequency,
        "in_arrears": members.in_arrears,
        "escalation": members.escalation,
        "first": 0.0,
        "end": np.round(members.term * members.frequency),
    }
    return Streams(pd.DataFrame(terms), (lives,))


def streams_of(members: Members, lives: Blend, spouses: Blend) -> list[Streams]:
    """Streams whose expected payments add up to the scheme's.

    A spouse's share is paid while the spouse lives, less while the member is being paid as well.
    """
    pensions = whole_pensions(members, lives).terms
    shares = pensions.assign(amount=members.amount * members.spouse_share)
    taken_back = shares.assign(amount=-shares["amount"])
    guaranteed = np.round(members.guarantee * members.frequency)
    streams = [
        Streams(pensions.assign(first=guaranteed), (lives,)),
        Streams(pensions.assign(end=guaranteed), (lives,), is_guarantee=True),
        Streams(shares, (spouses,)),
        Streams(taken_back.assign(first=guaranteed), (lives, spouses)),
        Streams(taken_back.assign(end=guaranteed), (lives, spouses), is_guarantee=True),
    ]
    return [_paying(each) for each in streams]


def _paying(streams: Streams) -> Streams:
    """The streams cut off where a table ends, without those that pay nothing."""
    end = streams.column("end")
    for position, life in enumerate(streams.lives):
        if streams.is_guarantee and position == 0:
            end = np.where(streams.column("deferral") < life.years_left - INSTANT, end, 0)
        else:
            end = np.minimum(end, streams.count_before(life.years_left))
    pays = (end > streams.column("first")) & (streams.column("amount") != 0)
    return replace(streams, terms=streams.terms.assign(end=end))[np.flatnonzero(pays)]


def nodes_needed(table: ForceTable, lives: Blend) -> int | None:
    """How many ages within a year give survival at any other, by a polynomial through them.

    None if no few do. The bound is that of Chebyshev interpolation for exp(-a - b s).
    """
    if lives.rows.shape[1] > 2:
        return None
    younger, older = np.divmod(
        np.unique(lives.rows @ [len(table.forces[0]), 1]), len(table.forces[0])
    )
    last_age = cumulative_hazard(2.0 * table.is_last_age)
    spread = np.abs(last_age[:, older] - last_age[:, younger])
    least = np.empty_like(spread)
    for year, hazard in enumerate(cumulative_hazard(table.forces)):
        gaps = np.fmax.reduce(np.abs(hazard[older] - hazard[younger]), axis=-1)
        spread[year] += lives.rating.max() * gaps
        lowest = np.fmin.reduce(hazard, axis=-1)
        least[year] = lives.rating.min() * np.minimum(lowest[older], lowest[younger])
    for count in range(2, _MOST_NODES + 1):
        error = 2 * np.exp(-least) * (spread / 4) ** count / math.factorial(count)
        if not (error > _TOLERANCE).any():
            return count
    return None


def condensed(streams: Streams, n_nodes: int) -> Streams:
    """Streams with the same expected payments, of which a long list needs far fewer.

    Many streams that differ only in amount and in the fractions of their ages give way to a few at
    fixed fractions, whose amounts are the sums of the interpolation's weights.
    """
    keys = [streams.column(name) for name in streams.terms if name != "amount"]
    keys += [key for life in streams.lives for key in (*life.rows.T, life.rating)]
    kinds = pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup().to_numpy()
    nodes = (1 + np.polynomial.chebyshev.chebpts1(n_nodes)) / 2
    grid = list(np.ndindex(*[n_nodes] * len(streams.lives)))
    is_common = np.bincount(kinds)[kinds] > len(grid)
    if not is_common.any():
        return streams
    common, rare = streams[np.flatnonzero(is_common)], streams[np.flatnonzero(~is_common)]
    _, firsts, kinds = np.unique(kinds[is_common], return_index=True, return_inverse=True)
    weights = [_lagrange_weights(life.shares[:, 1], nodes) for life in common.lives]
    model, parts = common[firsts], [rare]
    for point in grid:
        amounts = common.column("amount") * math.prod(
            of_life[:, node] for of_life, node in zip(weights, point, strict=True)
        )
        lives = tuple(
            # At a whole age both rows are the same, so any shares do.
            replace(life, shares=np.tile([1 - nodes[node], nodes[node]], (len(firsts), 1)))
            for life, node in zip(model.lives, point, strict=True)
        )
        parts.append(Streams(model.terms.assign(amount=np.bincount(kinds, amounts)), lives))
    return Streams(
        pd.concat([part.terms for part in parts]),
        tuple(map(Blend.join, zip(*(part.lives for part in parts), strict=True))),
        streams.is_guarantee,
    )


def _lagrange_weights(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The weight (point, node) of each node's value in the polynomial through them all."""
    basis = np.polynomial.chebyshev.chebvander
    degree = len(nodes) - 1
    return basis(2 * points - 1, degree) @ np.linalg.inv(basis(2 * nodes - 1, degree))
