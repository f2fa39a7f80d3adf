"""One table of figures by age, as a file holds it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayesmort.data.limits import MAX_AGE, MAX_YEAR
from bayesmort.data.names import sex_in_name
from bayesmort.errors import DataError

# "select" rates depend on the time since entry. "unstated" figures may be either of the first two.
Content = Literal["probabilities", "improvement", "unstated", "select", "other"]


@dataclass(frozen=True, eq=False)
class Published:
    """A named table whose figures are read only if it is chosen.

    `read` gives a row for each age, and one column or one for each calendar year. `open_age` is
    the age that the file labels as an open group, if any. Select rates have a row for each age at
    entry and a column for each year since. `title` is the name of the whole file.
    """

    origin: str
    name: str
    content: Content
    read: Callable[[], pd.DataFrame]
    open_age: int | None = None
    title: str = ""

    @property
    def place(self) -> str:
        return f"{self.origin}, {self.name!r}"

    @property
    def sex(self) -> str | None:
        """The one sex that its name states, or else the title. None if the two disagree."""
        return None if self.sexes_conflict else sex_in_name(self.name) or sex_in_name(self.title)

    @property
    def sexes_conflict(self) -> bool:
        return {sex_in_name(self.name), sex_in_name(self.title)} == {"female", "male"}

    def figures(self) -> pd.DataFrame:
        """The figures in order and without blank margins, or a refusal if they have gaps."""
        if self.content == "select":
            raise DataError(
                f"{self.place} runs by age and duration. Choose the ultimate rates, and pass "
                "select=True to have these with them."
            )
        table = self.read().dropna(how="all").dropna(how="all", axis=1)
        if table.empty:
            raise DataError(f"{self.place} holds no figures. Check that it is the right table.")
        table = table.sort_index().sort_index(axis=1)
        self._check_labels("age", table.index.to_numpy(), MAX_AGE)
        if table.shape[1] > 1:
            self._check_labels("year", table.columns.to_numpy(), MAX_YEAR)
        if not np.isfinite(table).all(axis=None):
            age = table.index[~np.isfinite(table).all(axis=1)][0]
            raise DataError(f"{self.place} lacks a figure at age {age}. Fill it in.")
        return table

    def _check_labels(self, name: str, labels: np.ndarray, highest: int) -> None:
        if labels[0] < 0 or labels[-1] > highest:
            raise DataError(
                f"{self.place} has the {name}s {labels[0]} to {labels[-1]}, and they must lie "
                f"within 0-{highest}. Correct them."
            )
        for label, step in zip(labels, np.diff(labels), strict=False):
            if step == 0:
                raise DataError(f"{self.place} has the {name} {label} twice. Keep one.")
            if step > 1:
                raise DataError(
                    f"{self.place} goes from the {name} {label} to {label + step}. It needs a "
                    f"figure for every single {name}."
                )
