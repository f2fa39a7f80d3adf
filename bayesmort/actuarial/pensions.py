"""A list of members as streams of payments, each of which depends on one life or on two."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesmort.actuarial.interest import YieldCurve
from bayesmort.actuarial.members import Members
from bayesmort.actuarial.survival import INSTANT, Blend

TERMS = ("deferral", "frequency", "in_arrears", "escalation", "first", "end")


@dataclass(frozen=True, eq=False)
class Streams:
    """Payments that are made while all of `lives` are alive. Arrays have a value for each stream.

    Of a pension's instalments, numbered from 0, a stream holds those from `first` to just before
    `end`. If `is_guarantee`, the first life need only be alive at the end of the deferral.
    """

    amount: np.ndarray
    deferral: np.ndarray
    frequency: np.ndarray
    in_arrears: np.ndarray
    escalation: np.ndarray
    first: np.ndarray
    end: np.ndarray
    lives: tuple[Blend, ...]
    is_guarantee: bool = False

    def __len__(self) -> int:
        return len(self.amount)

    def __getitem__(self, rows: np.ndarray) -> Streams:
        arrays = {name: getattr(self, name)[rows] for name in ("amount", *TERMS)}
        return replace(self, lives=tuple(life[rows] for life in self.lives), **arrays)

    def times(self, instalments: np.ndarray | int) -> np.ndarray:
        """When the instalments (..., stream) are due."""
        return self.deferral + (instalments + 1.0 * self.in_arrears) / self.frequency

    def count_before(self, times: np.ndarray) -> np.ndarray:
        """How many of a pension's instalments are due before the times (..., stream)."""
        return np.maximum(np.ceil((times - (self.times(0) + INSTANT)) * self.frequency), 0)

    def payments(self, instalments: np.ndarray, curve: YieldCurve) -> np.ndarray:
        """The sizes and the present values (2, ..., stream) of the instalments; 0 for others'."""
        is_held = (instalments >= self.first) & (instalments < self.end)
        rises = np.exp(np.log1p(self.escalation) * np.floor(instalments / self.frequency))
        sizes = np.where(is_held, self.amount / self.frequency * rises, 0.0)
        return np.stack([sizes, sizes * curve.discount(self.times(instalments))])


def whole_pensions(members: Members, lives: Blend) -> Streams:
    """Each member's pension to the end of its term, regardless of any guarantee or spouse."""
    return Streams(
        amount=members.amount,
        deferral=members.deferral,
        frequency=members.frequency,
        in_arrears=members.in_arrears,
        escalation=members.escalation,
        first=np.zeros(len(members.rows)),
        end=np.round(members.term * members.frequency),
        lives=(lives,),
    )


def streams_of(members: Members, lives: Blend, spouses: Blend) -> list[Streams]:
    """Streams whose expected payments add up to the scheme's.

    A spouse's share is paid while the spouse lives, less while the member is being paid as well.
    """
    pensions = whole_pensions(members, lives)
    shares = replace(pensions, amount=members.amount * members.spouse_share, lives=(spouses,))
    taken_back = replace(shares, amount=-shares.amount, lives=(lives, spouses))
    guaranteed = np.round(members.guarantee * members.frequency)
    streams = [
        # Together, members and spouses of one age share their model points.
        _joined(replace(pensions, first=guaranteed), shares),
        replace(pensions, end=guaranteed, is_guarantee=True),
        replace(taken_back, first=guaranteed),
        replace(taken_back, end=guaranteed, is_guarantee=True),
    ]
    return [_paying(each) for each in streams]


def _joined(*parts: Streams) -> Streams:
    """Streams on one life each, as one list."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in ("amount", *TERMS)
    }
    return replace(parts[0], lives=(Blend.join([part.lives[0] for part in parts]),), **arrays)


def _paying(streams: Streams) -> Streams:
    """The streams cut off where a table ends, without those that pay nothing."""
    end = streams.end
    for position, life in enumerate(streams.lives):
        if streams.is_guarantee and position == 0:
            end = np.where(streams.deferral < life.years_left - INSTANT, end, 0)
        else:
            end = np.minimum(end, streams.count_before(life.years_left))
    return replace(streams, end=end)[np.flatnonzero((end > streams.first) & (streams.amount != 0))]
