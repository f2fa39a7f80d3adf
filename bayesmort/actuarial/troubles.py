"""What went wrong with a source's curves, gathered into one warning of each kind."""

from __future__ import annotations

from collections import defaultdict
from typing import Literal

import numpy as np

from bayesmort.actuarial.closure_rules import Closure
from bayesmort.actuarial.source import SourceRates
from bayesmort.errors import DataWarning, ModelWarning, warn

Trouble = Literal["patched", "too low", "too young", "falling", "unfitted", "incomplete"]


class Troubles:
    """The years and paths in which rates were mended, are incredible, or stay NaN."""

    def __init__(self, source: SourceRates, closure: Closure | None) -> None:
        self._source, self._closure = source, closure
        self._years: dict[Trouble, set[int]] = defaultdict(set)
        self._paths: dict[Trouble, set[int]] = defaultdict(set)

    def note(self, trouble: Trouble, column: int, curves: np.ndarray) -> None:
        """Record which of a period's curves have the trouble."""
        if curves.any():
            self._years[trouble].add(int(self._source.years[column]))
            paths = np.broadcast_to(self._source.path_numbers(column), self._source.outer.shape)
            self._paths[trouble].update(paths[np.broadcast_to(curves, paths.shape)].tolist())

    def checked_extension(self, column: int, ages: np.ndarray) -> np.ndarray:
        """The closure's rates, noting the curves that it fails on or lets fall with age."""
        assert self._closure is not None
        rates = self._closure.rates(column, ages)
        self.note("unfitted", column, np.isnan(rates).any(axis=-1) & self._source.is_whole(column))
        self.note("falling", column, rates[..., -1] < 0.99 * rates[..., 0])
        return rates

    def _where(self, trouble: Trouble) -> str:
        years, n_paths = sorted(self._years[trouble]), self._source.path_numbers(-1).size
        place = ", ".join(map(str, years))
        if len(years) > 5:
            place = f"{len(years)} years from {years[0]} to {years[-1]}"
        paths = f", on {len(self._paths[trouble]):,} of {n_paths:,} paths" * (n_paths > 1)
        return place + paths

    def warn(self) -> None:
        """Announce what was mended or left NaN since the last call."""
        years_by_trouble, closure = self._years, self._closure
        skipped = " Methods such as .mean() skip NaN, and so mislead." * bool(
            self._source.path_axes
        )
        if "patched" in years_by_trouble:
            warn(
                f"In {self._where('patched')}, some of the oldest ages have no rate, or the open "
                f"group has no deaths or far too few for its age. They follow {closure}.",
                DataWarning,
            )
        if "too low" in years_by_trouble:
            warn(
                f"In {self._where('too low')}, the open group's rate is far too low for its age, "
                'so lives are too long. Pass closure="typical" to replace it.',
                DataWarning,
            )
        if "too young" in years_by_trouble:
            warn(
                f"The open group starts at {self._source.end_age}, and one rate for all its ages "
                "can be wrong by decades of life. Use data with older age groups.",
                DataWarning,
            )
        if "falling" in years_by_trouble:
            warn(
                f"In {self._where('falling')}, {closure} falls with age, so lives are too long. "
                'Pass closure="typical", which never falls.',
                ModelWarning,
            )
        if "unfitted" in years_by_trouble:
            warn(
                f"In {self._where('unfitted')}, {closure} has no solution, so the results that "
                f'need it are NaN.{skipped} Pass closure="typical", and check the rates.',
                ModelWarning,
            )
        elif "incomplete" in years_by_trouble and self._source.path_axes:
            warn(
                f"The model gave no usable rate in {self._where('incomplete')}, so the results "
                f"that need it are NaN.{skipped} Choose a shorter horizon or another model.",
                ModelWarning,
            )
        elif "incomplete" in years_by_trouble:
            warn(
                f"Some ages have no usable rate in {self._where('incomplete')}, so the results "
                "that need them are NaN. A fitted model fills such gaps.",
                DataWarning,
            )
        self._years.clear()
        self._paths.clear()
