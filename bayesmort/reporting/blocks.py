"""The pieces that a page is made of. They hold plain text, which the template escapes."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_PIXELS_PER_INCH = 150


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Facts:
    facts: Mapping[str, str]


@dataclass(frozen=True)
class Finding:
    """A short judgement with its grounds. The tone is "good", "caution", "bad" or "plain"."""

    tone: str
    heading: str
    text: str


@dataclass(frozen=True)
class Card:
    caption: str
    value: str
    detail: str


@dataclass(frozen=True)
class Table:
    """A table that is written whole as CSV.

    The page shows those of `columns` that it has, each under a heading and in a format, from the
    rows `shown` if they are given.
    """

    name: str
    caption: str
    frame: pd.DataFrame
    columns: Mapping[str, tuple[str, str]]
    shown: pd.DataFrame | None = None

    @property
    def headings(self) -> list[tuple[str, bool]]:
        """Each heading, and whether its column holds numbers."""
        return [(heading, bool(form)) for heading, form in self._present().values()]

    @property
    def rows(self) -> list[list[tuple[str, bool]]]:
        return [
            [(_format(row[key], form), bool(form)) for key, (_, form) in self._present().items()]
            for row in self._visible().to_dict("records")
        ]

    def _visible(self) -> pd.DataFrame:
        return self.frame if self.shown is None else self.shown

    def _present(self) -> dict[str, tuple[str, str]]:
        frame = self._visible()
        return {
            key: column
            for key, column in self.columns.items()
            if key in frame and frame[key].notna().any()
        }


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    png: bytes
    inches: float

    @classmethod
    def of(cls, name: str, caption: str, figure: Figure) -> Picture:
        content = io.BytesIO()
        try:
            # Without the default metadata, which holds a web address.
            figure.savefig(content, format="png", dpi=_PIXELS_PER_INCH, metadata={"Software": None})
        finally:
            plt.close(figure)
        return cls(name, caption, content.getvalue(), figure.get_figwidth())

    @property
    def encoded(self) -> str:
        return base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class Group:
    """Blocks under a heading: a "section" of the page, a "fold" that opens, or a "row"."""

    layout: str
    heading: str = ""
    blocks: list[Any] = field(default_factory=list)
    is_open: bool = False

    def add(self, *blocks: Any) -> None:
        self.blocks.extend(blocks)

    def walk(self) -> list[Any]:
        nested = (block.walk() if isinstance(block, Group) else [block] for block in self.blocks)
        return [block for blocks in nested for block in blocks]


def _format(value: Any, form: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value):
        return "\N{EN DASH}"
    if isinstance(value, str) or not form:
        return str(value)
    return format(value, form) if math.isfinite(value) else str(value)
