"""One run of a paper: its countries, its finished work, and where its tables and figures go."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from common import result_path
from matplotlib.figure import Figure
from records import Records


class Study:
    def __init__(self, name: str, countries: Sequence[str]) -> None:
        self.folder = result_path(name)
        self.folder.mkdir(exist_ok=True)
        self._countries = countries
        self._records = Records(f"{name}/finished")

    def among(self, codes: Iterable[str]) -> tuple[str, ...]:
        """Those of the countries that were asked for."""
        return tuple(code for code in codes if code in self._countries)

    def kept(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """`task(*arguments)`, which JSON must be able to hold, from an earlier run if there is one.

        Its warnings are kept with it and shown on every run.
        """
        key = f"{task.__name__}{arguments}"
        if key not in self._records:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = task(*arguments)
            messages = sorted({str(warning.message) for warning in caught})
            self._records.add(key, {"result": result, "warnings": messages})
        if messages := self._records[key]["warnings"]:
            print(f"{key} gave {len(messages)} warning(s), kept in finished.jsonl: {messages[0]}")
        return self._records[key]["result"]

    def table(
        self,
        name: str,
        title: str,
        ours: pd.DataFrame,
        paper: pd.DataFrame | None = None,
        digits: int = 2,
    ) -> None:
        """Print a table with the paper's figures, matched by label, in brackets; and save both."""
        if ours.empty:
            print(f"\n{title}: none of its countries was asked for.")
            return

        def text(value: Any) -> str:
            if pd.isna(value):
                return ""
            return f"{value:,.{digits}f}" if isinstance(value, float) else str(value)

        shown, saved = ours.map(text), ours
        if paper is not None:
            paper = paper.astype(object).reindex(index=ours.index, columns=ours.columns)
            shown += paper.map(lambda value: text(value) and f" ({text(value)})")
            saved = pd.concat({"ours": ours, "paper": paper}, axis=1)
            title += "; the paper's figures are in brackets"
        saved.to_csv(self.folder / f"{name}.csv")
        print(f"\n{title}\n{shown.to_string()}\n", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=120)
        plt.close(figure)
        print(f"Drew {name}.png", flush=True)


def by_rows(rows: dict[Any, Any], columns: Iterable[Any] | None = None) -> pd.DataFrame:
    """A table from lists or dictionaries by label. Labels that are tuples make levels."""
    labels = None if columns is None else pd.Index(list(columns))
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows)), labels)
