"""The parameters of any fit, drawn according to their dimensions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmort.errors import ArgumentError, check_choice, check_fraction
from bayesmort.plots import fans
from bayesmort.plots.style import (
    COLOURS,
    LABELS,
    AxesLike,
    label,
    legend,
    literal,
    named,
    panels,
    with_numbers,
)
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.fit import Fit

Fits = Fit | Sequence[Fit] | Mapping[str, Fit]

_AXES = ("year", "cohort", "age")
_MEANINGS = {
    "alpha": "Age level",
    "beta": "Age loading",
    "kappa": "Period index",
    "gamma": "Cohort effect",
    "trend": "Yearly change",
    "slope": "Lasting yearly change",
    "drift": "Extra change in the last year",
    "specific_beta": "Own age loading",
    "specific_kappa": "Own period index",
}
# A dimension of up to this many labels gets a panel for each, and a longer one a line for each.
_FEW = 6
_BY_POPULATION = ("population", "specific_term")
# The most rows of points that a panel has room to name.
_MOST_NAMED = 16


def _parameter_numbers(
    fits: Fits, variables: str | Sequence[str] | None = None, *, level: float = 0.95
) -> pd.DataFrame:
    by_name = {name: _fitted_part(fit) for name, fit in with_parameters(named(fits, Fit, "fits"))}
    return parameter_table(by_name, variables, level)


def years_held_ahead(fit: Fit) -> int:
    """How far the parameters run past the data, as those of an edited model do."""
    if "year" not in fit.parameters.dims:
        return 0
    return max(int(fit.parameters["year"].max()) - int(fit.data.years[-1]), 0)


def _fitted_part(fit: Fit) -> xr.Dataset:
    if not years_held_ahead(fit):
        return fit.parameters
    last = {"year": fit.data.years[-1], "cohort": fit.data.years[-1] - fit.data.ages[0]}
    spans = {dim: slice(None, end) for dim, end in last.items() if dim in fit.parameters.dims}
    return fit.parameters.sel(spans)


def parameter_table(
    by_name: Mapping[str, Mapping[Any, xr.DataArray]],
    variables: str | Sequence[str] | None,
    level: float,
) -> pd.DataFrame:
    """The centre and the interval of the chosen variables, from the draws of each named fit."""
    check_fraction("level", level)
    present = [(str(key), array) for draws in by_name.values() for key, array in draws.items()]
    if not present:
        raise ArgumentError("These fits have no parameters to draw. Try bm.plots.rainbow.")
    known = list(dict(present))
    if variables is None:
        drawn = (key for key, array in present if set(array.dims) & set(_AXES) or _is_level(array))
        variables = list(drawn) or known
    chosen = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))
    for variable in chosen or [""]:
        check_choice("variables", variable, known)

    tables = []
    for variable, (name, draws) in product(chosen, by_name.items()):
        if variable not in draws:
            continue
        for parameter, line, values in _curves(draws[variable]):
            axis = next((str(dim) for dim in values.dims if dim not in SAMPLE_DIMS), "")
            rows = fans.summarise(values, level).rename(columns={axis: "position"})
            tables.append(rows.assign(name=name, parameter=parameter, line=line, axis=axis))
    table = pd.concat(tables, ignore_index=True)
    first = ["name", "parameter", "line", "axis", "position"]
    return table.reindex(columns=[*first, *table.columns.difference(first, sort=False)])


def _is_level(values: xr.DataArray) -> bool:
    """Whether it is a formula's term for strata or covariates alone, such as region_effect."""
    dims = set(values.dims)
    return str(values.name).endswith("_effect") and dims.isdisjoint({*_AXES, "covariate"})


@with_numbers(_parameter_numbers)
def parameters(
    fits: Fits,
    variables: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    ax: AxesLike = None,
) -> Figure:
    """Parameters by age, year or cohort, with intervals where there are draws.

    Parameters
    ----------
    fits
        One fit, or a list or dict of them to overlay. An ensemble stands for its members.
    variables
        Names in `fit.parameters`: by default, all that vary by age, year or cohort, and the effects
        of a formula's strata and covariates. A single number is drawn as a point with its interval.
    level
        Of the intervals.
    ax
        Axes to draw on, one for each panel.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    bayesmort.Fit.summary : The same as a table.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> figure = bm.plots.parameters(fit)
    """
    return draw_parameters(_parameter_numbers(fits, variables, level=level), ax)[0]


def draw_parameters(table: pd.DataFrame, ax: AxesLike) -> tuple[Figure, list[Axes]]:
    """A panel for each parameter of what `parameter_table` gives."""
    several = table["name"].nunique() > 1
    # Too many lines to tell apart are drawn thin, without intervals, in the colour of their fit.
    bundled = table.groupby(["name", "parameter"])["line"].transform("nunique") > _FEW
    # Points are told apart by their rows.
    bundled |= table["axis"] == ""
    series = [
        ", ".join(filter(None, [name if several or not line else "", line]))
        for name, line in zip(table["name"], table["line"].mask(bundled, ""), strict=True)
    ]
    table = table.assign(series=series)
    order = list(dict.fromkeys(series))
    parts = table.groupby(["parameter", "axis"], sort=False)
    figure, axes = panels(parts.ngroups, ax)
    for panel, ((parameter, axis), part) in zip(axes, parts, strict=True):
        if not axis:
            _draw_points(panel, part, order)
            label(panel, "Estimate", title=parameter)
            continue
        counted = ""
        for name, rows in part.groupby("series", sort=False):
            style = fans.overlay_style(order, name)
            if rows["line"].nunique() > 1:
                curves = rows.infer_objects().pivot(
                    index="position", columns="line", values="central"
                )
                panel.plot(curves, linewidth=0.7, **style)[0].set_label(name)
                counted = f", {curves.shape[1]} curves"
            else:
                fans.draw_fan(panel, rows.infer_objects(), "position", style, name)
        meaning = _MEANINGS.get(parameter.partition("[")[0], "Estimate")
        x = axis if axis in LABELS else axis.replace("_", " ").capitalize()
        label(panel, x, meaning + counted, parameter)
    if len(order) <= 2 * len(COLOURS):
        fans.explain_fans(axes[-1], table)
        legend(axes)
    return figure, axes


def _draw_points(panel: Axes, part: pd.DataFrame, order: list[str]) -> None:
    """A row for each label, in order of size, in which the fits lie under one another."""
    lines = part.groupby("line")["central"].mean().sort_values().index
    series = part.groupby("series", sort=False)
    width = float(np.clip(48 / (len(lines) * series.ngroups), 0.7, 6))
    for place, (name, rows) in enumerate(series, start=1):
        colour = fans.overlay_style(order, name)["color"]
        heights = lines.get_indexer(rows["line"]) + 0.5 - place / (series.ngroups + 1)
        if (limits := rows.filter(regex="^(lower|upper)_").to_numpy(dtype=float).T).size:
            panel.hlines(heights, *limits, color=colour, linewidth=width, alpha=0.3)
        panel.plot(
            rows["central"], heights, "o", color=colour, markersize=max(width, 2), label=name
        )
        if len(lines) == 1:
            value = rows["central"].iloc[0]
            beside: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 9}
            panel.annotate(f"{value:.4g}", (value, heights[0]), (0, 7), **beside)
    panel.set(yticks=[], ylim=(-0.5, len(lines) - 0.5))
    if len(lines) > _MOST_NAMED:
        label(panel, y=f"{len(lines):,} values, in order")
    elif any(lines):
        panel.set_yticks(range(len(lines)), [literal(line) for line in lines])
    panel.margins(x=0.15)
    panel.locator_params(axis="x", nbins=4)


def with_parameters(fits: Mapping[str, Fit]) -> Iterator[tuple[str, Fit]]:
    """The fits, with an ensemble that has no curves of its own replaced by its members."""
    for name, fit in fits.items():
        has_curves = any(set(array.dims) & set(_AXES) for array in fit.parameters.values())
        if has_curves or not fit.members:
            yield name, fit
        else:
            prefix = f"{name}: " if len(fits) > 1 else ""
            alone = len(fit.members) == 1
            yield from with_parameters(
                {name if alone else prefix + key: each for key, each in fit.members.items()}
            )


def _curves(values: xr.DataArray) -> Iterator[tuple[str, str, xr.DataArray]]:
    """Split a variable into curves or single numbers, each with its panel's name and its line's."""
    dims = [dim for dim in values.dims if dim not in SAMPLE_DIMS]
    long = [dim for dim in dims if values.sizes[dim] > _FEW and values[dim].dtype.kind in "iuf"]
    # The codes of regions may be numbers, but they lie on no axis.
    is_level = _is_level(values)
    axis = None if is_level else next((dim for dim in (*_AXES, *long[::-1]) if dim in dims), None)
    others = [dim for dim in dims if dim != axis]
    for key in product(*(range(values.sizes[dim]) for dim in others)):
        in_panel, in_line = [], []
        for dim, position in zip(others, key, strict=True):
            text = str(values[dim].to_numpy()[position])
            if is_level or dim in _BY_POPULATION:
                in_line.append(text)
            elif values.sizes[dim] > _FEW:
                in_line.append(f"{dim} {text}")
            elif values.sizes[dim] > 1:
                in_panel.append(text)
        name = f"{values.name}[{', '.join(in_panel)}]" if in_panel else str(values.name)
        yield name, ", ".join(in_line), values.isel(dict(zip(others, key, strict=True)))
