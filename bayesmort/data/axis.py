"""The ages or the years of a grid: adjoining groups with lower ends and widths."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from bayesmort.data import limits
from bayesmort.data.labels import Group, parse_age, parse_year
from bayesmort.errors import ArgumentError, DataError, LimitError, is_number

EXAMPLES = {"age": "60, 1-4 or 110+", "year": "2012 or 1960-1964"}
PARSERS = {"age": parse_age, "year": parse_year}


@dataclass(frozen=True, eq=False)
class Axis:
    """Groups in rising order with no gap between them. `name` is "age" or "year"."""

    name: str
    starts: np.ndarray
    widths: np.ndarray

    def __post_init__(self) -> None:
        self.starts.flags.writeable = self.widths.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Axis, (self.name, self.starts, self.widths)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, part: slice) -> Axis:
        return Axis(self.name, self.starts[part], self.widths[part])

    def __str__(self) -> str:
        if len(self) == 1:
            return self.label(0)
        end = f"{self.starts[-1]}+" if self.is_open else int(self.starts[-1] + self.widths[-1] - 1)
        return f"{self.starts[0]}-{end}"

    @property
    def is_open(self) -> bool:
        return math.isinf(self.widths[-1])

    @property
    def groups(self) -> list[Group]:
        return list(map(Group, self.starts.tolist(), self.widths.tolist()))

    def equals(self, other: Axis) -> bool:
        return self.groups == other.groups

    def label(self, index: int) -> str:
        return group_label(Group(self.starts[index], self.widths[index]))

    def runs(self, chosen: np.ndarray, most: int = 6) -> str:
        """The chosen groups in words, such as "1914-1918, 1940"."""
        edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
        named = [str(self[first:stop]) for first, stop in edges[:most]]
        return ", ".join(named + ["..."] * (len(edges) > most))

    def locate(self, span: Any) -> slice:
        """The positions of an inclusive range, whose ends may be None."""
        if span is None:
            return slice(None)
        argument = f"{self.name}s={span!r}"
        if isinstance(span, range) and span and span.step == 1:
            span = span[0], span[-1]
        if not is_pair(span):
            raise ArgumentError(
                f"{self.name}s must be a first and a last {self.name} in whole numbers, such as "
                f"({self.starts[0]}, {self.starts[-1]}); got {span!r}."
            )
        ends = np.where(np.isinf(self.widths), self.starts, self.starts + self.widths - 1)
        low = self.starts[0] if span[0] is None else span[0]
        high = ends[-1] if span[1] is None else span[1]
        if min(low, high) < self.starts[0] or max(low, high) > ends[-1]:
            raise ArgumentError(
                f"{argument} is outside the data, which cover {self.name}s {self}. "
                f"Choose within ({self.starts[0]}, {ends[-1]:.0f})."
            )
        if low > high:
            raise ArgumentError(f"{argument} runs backwards. Give the lower {self.name} first.")
        first, last = (self.starts.searchsorted([low, high], side="right") - 1).tolist()
        if low != self.starts[first] or high not in (self.starts[last], ends[last]):
            cut = first if low != self.starts[first] else last
            raise ArgumentError(
                f"{argument} cuts through the group {self.label(cut)}. Keep whole groups, as in "
                f"({self.starts[first]}, {ends[last]:.0f})."
            )
        return slice(first, last + 1)


def group_label(group: Group) -> str:
    start, width = group
    if math.isinf(width):
        return f"{start}+"
    return f"{start}-{int(start + width - 1)}" if width > 1 else str(start)


def parse_groups(name: str, labels: Any, widths: Any = None) -> list[Group]:
    """Read the labels of an array's rows or columns, and any widths given beside them."""
    if isinstance(labels, str) or np.asarray(labels, dtype=object).ndim != 1 or not len(labels):
        raise ArgumentError(f"{name}s must list one {name} for each {_line(name)}; got {labels!r}.")
    groups = []
    for label in getattr(labels, "values", labels):
        if (group := PARSERS[name](label)) is None:
            raise DataError(
                f"{name}s holds {str(label)!r}. Write whole numbers or groups, such as "
                f"{EXAMPLES[name]}."
            )
        groups.append(group)
    if widths is None:
        return groups
    try:
        stated_widths = np.broadcast_to(np.asarray(widths, dtype=float), len(groups))
    except (TypeError, ValueError, OverflowError):
        stated_widths = np.zeros(1)
    if not ((stated_widths >= 1) & (stated_widths == np.floor(stated_widths))).all():
        raise ArgumentError(
            f"{name}_widths must be one whole number of at least 1, or one for each of the "
            f"{len(groups)} {name}s; got {widths!r}."
        )
    return [
        Group(group.start, width)
        for group, width in zip(groups, stated_widths.tolist(), strict=True)
    ]


def build_axis(
    name: str, groups: Sequence[Group], open_last: bool = False
) -> tuple[Axis, np.ndarray]:
    """Sort groups, settle their widths and fill their gaps. Also returns each one's position."""
    by_start: dict[int, Group] = {}
    for group in groups:
        known = by_start.setdefault(group.start, group)
        if group_label(known) != group_label(group):
            raise _overlap(name, known, group)
    ordered = [by_start[start] for start in sorted(by_start)]
    _check_range(name, ordered)
    ordered = _settle_widths(name, ordered)
    if open_last:
        ordered[-1] = Group(ordered[-1].start, math.inf)
    complete = ordered[:1]
    for before, after in pairwise(ordered):
        gap = after.start - before.start - before.width
        if gap < 0:
            raise _overlap(name, before, after)
        step = int(min(before.width, after.width))
        step = int(gap) if gap % step else step
        complete += [
            Group(start, step) for start in range(after.start - int(gap), after.start, step)
        ]
        complete.append(after)
    starts = np.array([group.start for group in complete], dtype=np.int64)
    widths = np.array([group.width for group in complete], float if name == "age" else np.int64)
    return Axis(name, starts, widths), starts.searchsorted([group.start for group in groups])


def _settle_widths(name: str, groups: list[Group]) -> list[Group]:
    steps = [after.start - before.start for before, after in pairwise(groups)]
    said = [(g.width, step) for g, step in zip(groups, steps, strict=False) if g.width > 1]
    if len(said) == len(steps) > 0 and all(width == step + 1 for width, step in said):
        # In 1950-1955, 1955-1960 each label ends where the next begins.
        return [Group(start, width - 1) for start, width in groups]
    if not steps or any(math.isfinite(group.width) and group.width > 1 for group in groups):
        unsaid = [1] * len(groups)
    elif name == "age" and _is_abridged(groups, steps):
        unsaid = [*steps, 5 if steps[-1] == 4 else steps[-1]]
    else:
        unsaid = [math.gcd(*steps)] * len(groups)
    return [
        Group(start, default if math.isnan(width) else width)
        for (start, width), default in zip(groups, unsaid, strict=True)
    ]


def _is_abridged(groups: list[Group], steps: list[int]) -> bool:
    """Whether bare ages run like 0, 1, 5, 10 or 0, 1, 5, 15, rather than having gaps."""
    return steps == sorted(steps) and all(
        step == 1 or step % 5 == 0 or (group.start % 5, step) == (1, 4)
        for group, step in zip(groups, steps, strict=False)
    )


def _check_range(name: str, groups: list[Group]) -> None:
    highest = limits.MAX_AGE if name == "age" else limits.MAX_YEAR
    for group in groups:
        closed = group.width > 1 and (name == "year" or math.isfinite(group.width))
        if group.start + (group.width - 1 if closed else 0) > highest:
            raise LimitError(
                f"The {name} {group_label(group)} is past the limit of {highest}. Correct it if "
                "it is mistyped, or remove it if it is a code."
            )
    for before, after in pairwise(groups if name == "year" else ()):
        if after.start - before.start - np.fmax(before.width, 1) > limits.MAX_YEAR_GAP:
            raise LimitError(
                f"The years jump from {group_label(before)} to {group_label(after)}, past the "
                f"limit of {limits.MAX_YEAR_GAP} missing years. Correct the one that is mistyped."
            )


def _overlap(name: str, first: Group, second: Group) -> DataError:
    return DataError(
        f"The {name}s {group_label(first)} and {group_label(second)} overlap. Remove subtotals, "
        f"and group the {name}s in the same way throughout."
    )


def _line(name: str) -> str:
    return "row" if name == "age" else "column"


def is_pair(span: Any) -> bool:
    """Whether it is two ends of a range, each a whole number or None."""
    span = span.tolist() if isinstance(span, np.ndarray) else span
    if not isinstance(span, tuple | list) or len(span) != 2:
        return False
    return all(end is None or (is_number(end) and end % 1 == 0) for end in span)
