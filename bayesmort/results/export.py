"""Results as CSV, Excel and LaTeX tables."""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.files import replacing
from bayesmort.data.limits import MAX_TABLE_CELLS
from bayesmort.errors import (
    ArgumentError,
    DataWarning,
    LimitError,
    check_choice,
    check_fraction,
    check_integer,
    warn,
    warn_of_ignored,
)
from bayesmort.results.fit import Fit
from bayesmort.results.for_print import Verbatim, print_tables
from bayesmort.results.forecast import Forecast
from bayesmort.results.scales import SCALES, Scale

_CURVE_DIMS = {"age", "year", "cohort", "young_cohort"}
_SUFFIXES = (".csv", ".tsv", ".xlsx", ".tex")
_MEANINGS = {
    "m": "m, the central death rate",
    "log_m": "log m, of the central death rate",
    "q": "q, the probability of death",
    "logit_q": "logit q, of the probability of death",
}
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_TEXT, _EXCEL_NAME = 1_048_576, 16_384, 32_767, 31
_LATEX_ROWS_ON_A_PAGE = 45
_LATEX_ESCAPES = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After a row's closing backslashes, these would be read as its options.
    | {"[": "{[}", "*": "{*}", "\n": " ", "\r": " "}
)


def export(
    result: Any,
    path: str | os.PathLike[str],
    *,
    level: float = 0.95,
    scale: Scale = "m",
    digits: int = 4,
    scale_column: bool | None = None,
    for_print: bool = False,
) -> Path:
    """Write a result as a table. An old file is replaced only once the new one is whole.

    Text stays text: no label becomes a formula or a LaTeX command.

    Parameters
    ----------
    result
        A forecast, data, a pandas or xarray object such as a life table, a comparison or scores,
        or a dict of these. A dict gives a sheet for each in Excel, a table for each in LaTeX, and
        in CSV a first column `table`. LaTeX also takes a model, for its equations and priors, and a
        fit, for a table of its parameters that are single numbers.
    path
        Its ending chooses the format: .csv, .tsv, .xlsx or .tex.
    level, scale
        The interval of a forecast, and its scale: "m", "log_m", "q" or "logit_q".
    digits
        Significant digits in LaTeX. The other formats are not rounded.
    scale_column
        Whether a forecast's table ends in a column that states its scale. By default LaTeX has
        one, Excel has a note on the heading `central` instead, and CSV has only numbers, with a
        warning if they are not the rate m.
    for_print
        Whether to cut a comparison, a backtest's scores or a summary down to the few columns and
        digits of a paper's table, in LaTeX. Doubts about a row become remarks under the table.

    Returns
    -------
    pathlib.Path
        The file that was written.

    See Also
    --------
    Forecast.to_frame : A forecast's table, in memory.
    summarise : A centre and an interval in place of every draw, ready for this.
    Fit.save : Keeps a whole fit.

    Examples
    --------
    >>> import tempfile
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     forecast = fit.forecast(5, seed=1)
    ...     path = bm.export(forecast, f"{folder}/q.csv", scale="q", scale_column=True)
    ...     path.read_text().splitlines()[0]
    'age,year,central,lower,upper,scale'
    """
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f'path must be a path, such as "forecast.xlsx"; got {path!r}.')
    suffix = Path(path).suffix.lower()
    check_choice(f"The ending of {path}", suffix, _SUFFIXES)
    check_choice("scale", scale, SCALES)
    level, digits = check_fraction("level", level), check_integer("digits", digits)
    several = isinstance(result, Mapping) and not isinstance(result, xr.Dataset)
    named = result if several else {"forecast" if isinstance(result, Forecast) else "table": result}
    if not named:
        raise ArgumentError("result is an empty dict. Give at least one table.")
    check_choice("scale_column", scale_column, (True, False, None))
    check_choice("for_print", for_print, (True, False))
    if for_print and suffix != ".tex":
        raise ArgumentError(f"for_print makes LaTeX tables, so {path} must end in .tex.")
    if not any(isinstance(one, Forecast) for one in named.values()):
        has_fit = any(isinstance(one, Fit) for one in named.values())
        warn_of_ignored(
            "the result is not a forecast and is written as it is",
            level=level != 0.95 and not has_fit,
            scale=scale != "m",
            scale_column=bool(scale_column),
        )
    if suffix == ".tex":
        parts = [
            _latex_part(one, str(name) * several, level, scale, digits, scale_column, for_print)
            for name, one in named.items()
        ]
        return _written(path, "\n".join(parts).encode())
    warn_of_ignored("only LaTeX tables are rounded", digits=digits != 4)
    tables = [(str(name), _as_table(one, level, scale)) for name, one in named.items()]
    forecasts = [str(name) for name, one in named.items() if isinstance(one, Forecast)]
    if scale_column:
        tables = [(n, one.assign(scale=scale) if n in forecasts else one) for n, one in tables]
    elif scale_column is None and forecasts and scale != "m" and suffix != ".xlsx":
        warn(
            f'{path} holds "{scale}", not the rate m, and does not say so. Pass scale_column=True '
            "(--scale-column) for a column that does, or False to keep numbers alone.",
            DataWarning,
        )
    if suffix == ".xlsx":
        content = _workbook(tables, dict.fromkeys(forecasts, f"Scale: {_MEANINGS[scale]}"))
    else:
        table = _stacked(tables) if several else tables[0][1]
        content = _delimited(table, "," if suffix == ".csv" else "\t")
    return _written(path, content)


def _written(path: str | os.PathLike[str], content: bytes) -> Path:
    with replacing(path) as temporary:
        temporary.write_bytes(content)
    return Path(path).expanduser()


def _as_table(result: Any, level: float, scale: Scale) -> pd.DataFrame:
    """A frame with one row of text headers and nothing in its index."""
    if isinstance(result, Forecast):
        result = _forecast_table(result, level, scale)
    elif isinstance(result, xr.DataArray | xr.Dataset):
        result = _labelled_table(result)
    elif hasattr(result, "to_frame") and not isinstance(result, pd.DataFrame):
        result = result.to_frame()
    if not isinstance(result, pd.DataFrame):
        raise ArgumentError(
            f"result must be a forecast, a pandas or xarray object, or a dict of these; got "
            f"{type(result).__name__}. From a fit, export fit.summary() or fit.forecast(...); from "
            "a backtest, its scores()."
        )
    table = result.set_axis(pd.Index(list(map(_header, result.columns)), dtype=object), axis=1)
    is_row_count = table.index.names == [None] and pd.api.types.is_integer_dtype(table.index)
    if not is_row_count:
        for position, name in reversed(list(enumerate(table.index.names))):
            labels = table.index.get_level_values(position)
            table.insert(0, "name" if name is None else str(name), labels, allow_duplicates=True)
    return table.reset_index(drop=True)


def _header(name: Any) -> str:
    if isinstance(name, Verbatim):
        return name
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _forecast_table(forecast: Forecast, level: float, scale: Scale) -> pd.DataFrame:
    table = forecast.to_frame(level, scale=scale)
    for dim in ("age", "year"):
        widths = forecast.death_rates.coords.get(f"{dim}_width")
        if widths is not None and (widths != 1).any():
            position = list(table.columns).index(dim) + 1
            table.insert(position, f"{dim}_width", table[dim].map(widths.to_series()))
    return table


def _labelled_table(result: xr.DataArray | xr.Dataset) -> pd.DataFrame:
    if isinstance(result, xr.DataArray):
        is_usable = result.name is not None and result.name not in result.coords
        result = result.to_dataset(name=result.name if is_usable else "value")
    if math.prod(result.sizes.values()) * len(result.data_vars) > MAX_TABLE_CELLS:
        raise LimitError(
            f"A table over {dict(result.sizes)} is past the limit of {MAX_TABLE_CELLS:,} cells. "
            "Summarise the draws first with bm.summarise, or save them with to_netcdf."
        )
    plain = [
        n for n in ("age_width", "year_width") if n in result.coords and (result[n] == 1).all()
    ]
    result = result.drop_vars(plain)
    columns = [name for name in (*result.coords, *result.data_vars) if name not in result.dims]
    if not result.dims:
        return pd.DataFrame({name: [result[name].item()] for name in columns})
    dims = dict.fromkeys([*(dim for v in result.values() for dim in v.dims), *result.dims])
    return result.to_dataframe(list(dims))[columns]


def _stacked(tables: list[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    if len({tuple(table.columns) for _, table in tables}) > 1:
        raise ArgumentError(
            "The tables have different columns, so one CSV file cannot hold them. Write an .xlsx "
            "file, or export each by itself."
        )
    stacked = pd.concat([table for _, table in tables], ignore_index=True)
    names = [name for name, table in tables for _ in range(len(table))]
    stacked.insert(0, "table", names, allow_duplicates=True)
    return stacked


def _delimited(table: pd.DataFrame, separator: str) -> bytes:
    def guarded(cell: Any) -> Any:
        # Spreadsheets take a leading apostrophe to mean text.
        return f"'{cell}" if not isinstance(cell, Real) and _FORMULA.match(str(cell)) else cell

    table = table.set_axis([guarded(name) for name in table.columns], axis=1)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(position, table.iloc[:, position].astype(object).map(guarded))
    # With this line ending, a cell that holds either kind of line break is quoted.
    text = table.to_csv(sep=separator, index=False, lineterminator="\r\n")
    # Excel needs the byte-order mark to see that accented letters are UTF-8.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _workbook(tables: list[tuple[str, pd.DataFrame]], notes: Mapping[str, str]) -> bytes:
    import xlsxwriter

    content = io.BytesIO()
    taken = {"history"}  # reserved by Excel
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        bold = book.add_format({"bold": True})
        for name, table in tables:
            if len(table) >= _EXCEL_ROWS or table.shape[1] > _EXCEL_COLUMNS:
                raise LimitError(
                    f"The table {name!r} has {len(table):,} rows and {table.shape[1]:,} columns, "
                    "more than an Excel sheet holds. Write a .csv file, or summarise it first."
                )
            sheet = book.add_worksheet(_sheet_name(name, taken))
            sheet.freeze_panes(1, 0)
            if name in notes:
                sheet.write_comment(0, list(table.columns).index("central"), notes[name])
            for column, header in enumerate(table.columns):
                sheet.set_column(column, column, min(max(len(header) + 2, 12), 40))
                _write_cell(sheet, 0, column, header, bold)
                for row, cell in enumerate(table.iloc[:, column].tolist(), 1):
                    _write_cell(sheet, row, column, cell)
    return content.getvalue()


def _write_cell(sheet: Any, row: int, column: int, cell: Any, style: Any = None) -> None:
    if isinstance(cell, bool | np.bool_):
        sheet.write_boolean(row, column, bool(cell))
    elif isinstance(cell, Real) and math.isfinite(cell):
        sheet.write_number(row, column, cell)
    elif not _is_missing(cell):
        text = str(cell)
        if len(text) > _EXCEL_TEXT:
            raise LimitError(f"{text[:30]!r}... is too long for an Excel cell. Write a .csv file.")
        # XlsxWriter would pass text within these tags through as markup.
        is_markup = text.startswith("<r>") and text.endswith("</r>")
        sheet.write_string(row, column, text + " " * is_markup, style)


def _sheet_name(name: str, taken: set[str]) -> str:
    """The nearest name that Excel allows and that is not yet taken."""
    stem = re.sub(r"[\[\]:*?/\\\x00-\x1f]", " ", name)[:_EXCEL_NAME].strip("' ") or "table"
    chosen, number = stem, 1
    while chosen.lower() in taken:
        ending = f" ({(number := number + 1)})"
        chosen = stem[: _EXCEL_NAME - len(ending)] + ending
    taken.add(chosen.lower())
    return chosen


def _latex_part(
    result: Any,
    title: str,
    level: float,
    scale: Scale,
    digits: int,
    scale_column: bool | None,
    for_print: bool,
) -> str:
    """A model's equations, or a table."""
    if getattr(result, "_is_model", False) and not isinstance(result, type):
        heading = f"\\noindent {title.translate(_LATEX_ESCAPES)}\n" * bool(title)
        # Unlike aligned, align* may run over a page.
        rows = result.to_latex().replace("{aligned}", "{align*}")
        return f"% Needs \\usepackage{{amsmath}}\n{heading}{{\\allowdisplaybreaks\n{rows}}}\n"
    if isinstance(result, Fit):
        tables = print_tables(_single_numbers(result, level), level, result.model._symbol)
        tables[-1].remarks.extend([] if result.converged else ["The fit did not converge."])
    elif for_print and isinstance(result, pd.DataFrame):
        tables = print_tables(result, None, None)
    else:
        table = _as_table(result, level, scale)
        if isinstance(result, Forecast) and scale_column is not False:
            table = table.assign(scale=scale)
        return _latex(table, digits, title, []) + "\\par\\bigskip\n" * bool(title)
    parts = [
        _latex(_as_table(table, level, scale), digits, "" if number else title, remarks)
        for number, (table, remarks) in enumerate(tables)
    ]
    return "\\par\\medskip\n".join(parts) + "\\par\\bigskip\n" * bool(title)


def _single_numbers(fit: Fit, level: float) -> pd.DataFrame:
    """The summary of the parameters that do not vary by age, year or cohort."""

    def without_curves(fit: Fit) -> Fit:
        curves = [name for name, x in fit.parameters.items() if set(x.dims) & _CURVE_DIMS]
        members = {name: without_curves(member) for name, member in fit.members.items()}
        return replace(fit, parameters=fit.parameters.drop_vars(curves), members=members)

    return without_curves(fit).summary(level)


def _latex(table: pd.DataFrame, digits: int, title: str, remarks: list[str]) -> str:
    def line(cells: Any) -> str:
        return " & ".join(_latex_cell(cell, digits) for cell in cells) + r" \\"

    is_long = len(table) > _LATEX_ROWS_ON_A_PAGE
    environment = "longtable" if is_long else "tabular"
    alignment = "".join("r" if _holds_numbers(column) else "l" for _, column in table.items())
    heading = rf"\multicolumn{{{len(alignment)}}}{{l}}{{{title.translate(_LATEX_ESCAPES)}}} \\"
    lines = [
        rf"% Needs \usepackage{{booktabs{',longtable' * is_long}}}",
        rf"\begin{{{environment}}}{{{alignment}}}",
        *([heading] if title else []),
        r"\toprule",
        line(table.columns),
        r"\midrule" + r" \endhead" * is_long,
        *map(line, table.itertuples(index=False, name=None)),
        r"\bottomrule",
        rf"\end{{{environment}}}",
        *(rf"\par{{\footnotesize {remark.translate(_LATEX_ESCAPES)}\par}}" for remark in remarks),
    ]
    return "\n".join(lines) + "\n"


def _holds_numbers(column: pd.Series) -> bool:
    is_written = column.name != "Parameter" and any(isinstance(cell, Verbatim) for cell in column)
    return pd.api.types.is_numeric_dtype(column) or is_written


def _latex_cell(cell: Any, digits: int) -> str:
    if _is_missing(cell):
        return ""
    if isinstance(cell, Verbatim):
        return cell
    if isinstance(cell, bool) or not isinstance(cell, Real):
        return str(cell).translate(_LATEX_ESCAPES)
    value = float(cell)
    if math.isinf(value):
        text = r"\infty" if value > 0 else r"-\infty"
    elif isinstance(cell, Integral) or value.is_integer():
        text = str(int(value))
    elif abs(value) < 1e-6:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        text = rf"{mantissa} \times 10^{{{int(exponent)}}}"
    else:
        # Digits before the point are never rounded away.
        text = f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return f"${text}$" if text.startswith("-") or "\\" in text else text


def _is_missing(cell: Any) -> bool:
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))
