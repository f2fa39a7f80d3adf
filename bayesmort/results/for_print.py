"""Comparisons, scores and parameters as LaTeX tables that can go into a paper as they are."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import pandas as pd

from bayesmort.errors import ArgumentError

# The columns that are kept, each with its heading and its decimals.
Columns = Mapping[str, tuple[str, int]]

# Each kind of criterion has a table of its own, since side by side they are wider than a page.
_COMPARISON: tuple[Columns, ...] = (
    {
        "elpd_loo": ("ELPD", 1),
        "se_loo": ("SE", 1),
        "elpd_diff": (r"$\Delta$", 1),
        "se_diff": (r"SE of $\Delta$", 1),
        "p_loo": (r"$p_\mathrm{LOO}$", 1),
    },
    {
        "elpd_kfold": (r"ELPD, $K$-fold", 1),
        "se_kfold": ("SE", 1),
        "elpd_diff_kfold": (r"$\Delta$", 1),
        "se_diff_kfold": (r"SE of $\Delta$", 1),
    },
    {
        "log_likelihood": ("Log-likelihood", 1),
        "n_parameters": ("Parameters", 0),
        "aic": ("AIC", 1),
        "bic": ("BIC", 1),
    },
)
# A position may be a user's text, and is written as it stands only if it needs no escaping.
_NAME_AND_POSITION = re.compile(r"((?a:\w+))(\[(?:[^\W_]|[, .+-])+\])?")
_DOUBTS = {
    "n_high_pareto_k": "{:.0f} cell(s) with a high Pareto k",
    "n_failed": "{:.0f} fit(s) failed",
    "n_unconverged": "{:.0f} fit(s) did not converge",
}


class Verbatim(str):
    """LaTeX of the package's own, which is not escaped."""

    __slots__ = ()


class PrintTable(NamedTuple):
    """Columns of `Verbatim` numbers, and the remarks that go under them."""

    table: pd.DataFrame
    remarks: list[str]


def print_tables(
    table: pd.DataFrame, level: float | None, symbol: Callable[[str], str] | None
) -> list[PrintTable]:
    """The few columns of a comparison, of a backtest's scores or of a summary of parameters.

    `level` is that of a summary's intervals, and `symbol` writes its names, where they are known.
    """
    if "elpd_loo" in table:
        rows = [table.reindex(columns=list(kind)).notna().any(axis=1) for kind in _COMPARISON]
        # A fit with no criterion is listed too, since its remark says why.
        first = next((i for i, has in enumerate(rows) if has.any()), 0)
        rows[first] |= ~pd.concat(rows, axis=1).any(axis=1)
        shown = [i for i, has in enumerate(rows) if has.any() or i == first]
        *tables, last = (_chosen(table[rows[i]], _COMPARISON[i]) for i in shown)
        return [*(PrintTable(each, []) for each in tables), PrintTable(last, _remarks(table))]
    if "rmse" in table:
        return [PrintTable(_chosen(table, _scores(table)), _remarks(table))]
    if table.index.name == "parameter":
        return [PrintTable(_parameters(table, level, symbol), [])]
    raise ArgumentError(
        "for_print takes a fit, its summary(), what bm.compare returns or a backtest's scores(). "
        "For another table, choose its columns and give digits=."
    )


def _scores(table: pd.DataFrame) -> Columns:
    """Errors may be in rates or in deaths, so the least of them sets the decimals."""
    decimals = _decimals(table["rmse"].where(table["rmse"] > 0).min(), 3)
    errors = {"rmse": ("RMSE", decimals), "bias": ("Bias", decimals), "crps": ("CRPS", decimals)}
    return errors | {"log_score": ("Log score", 3), "coverage": ("Coverage", 2)}


def _chosen(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    kept = [name for name in columns if name in table and table[name].notna().any()]
    return pd.DataFrame(
        [[_fixed(row[name], columns[name][1]) for name in kept] for _, row in table.iterrows()],
        table.index.set_names([str(name or "").capitalize() for name in table.index.names]),
        pd.Index([Verbatim(columns[name][0]) for name in kept], dtype=object),
        dtype=object,
    )


def _remarks(table: pd.DataFrame) -> list[str]:
    """What says that a row is unreliable is never dropped."""
    remarks = []
    for label, row in table.iterrows():
        doubts = [
            words.format(row[name]) for name, words in _DOUBTS.items() if row.get(name, 0) > 0
        ]
        doubts += [] if row.get("converged", True) else ["did not converge"]
        doubts += [row["note"]] if row.get("note") else []
        if doubts:
            written = ", ".join(map(str, label)) if isinstance(label, tuple) else label
            remarks.append(f"{written}: {'; '.join(doubts)}.")
    return remarks


def _parameters(
    table: pd.DataFrame, level: float | None, symbol: Callable[[str], str] | None
) -> pd.DataFrame:
    """Each row is rounded to two digits of its standard deviation."""
    interval = "Interval" if level is None else f"{100 * level:g}% interval"
    rows = []
    for label, row in table.iterrows():
        cells = {"Parameter": label}
        if symbol and (parts := _NAME_AND_POSITION.fullmatch(str(label))):
            cells["Parameter"] = Verbatim(f"${symbol(parts[1])}${parts[2] or ''}")
        if pd.notna(row.get("estimate")):
            cells["Estimate"] = _fixed(row["estimate"], _decimals(row["estimate"], 3))
        else:
            decimals = _decimals(row["sd"] or row["mean"], 2)
            mean, sd, lower, upper = (
                _fixed(row[key], decimals) for key in ("mean", "sd", "lower", "upper")
            )
            cells |= {"Mean": mean, "SD": sd, interval: Verbatim(f"({lower}, {upper})")}
        if pd.notna(row.get("r_hat")):
            cells[Verbatim(r"$\hat{R}$")] = _fixed(row["r_hat"], 2)
        rows.append(cells)
    headings = pd.Index(list(dict.fromkeys(key for cells in rows for key in cells)), dtype=object)
    return pd.DataFrame(
        [[cells.get(key) for key in headings] for cells in rows], None, headings, object
    )


def _decimals(value: float, digits: int) -> int:
    """Those that show so many significant digits of the value."""
    if not value or not math.isfinite(value):
        return digits
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0)


def _fixed(value: float, decimals: int) -> Verbatim:
    if math.isnan(value):
        return Verbatim("")
    written = f"{value:z.{decimals}f}".replace("inf", r"\infty")
    return Verbatim(f"${written}$")
