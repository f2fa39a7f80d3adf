"""A figure for each area: the areas in order, and on a map."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bayesmort.actuarial.areas import matched_reference, probability_above, strata_of
from bayesmort.data.strata import as_labels, column_names, identifying_columns, listed
from bayesmort.errors import ArgumentError, DataError
from bayesmort.plots.style import (
    COLOURS,
    DIVERGING,
    GREY,
    INK,
    SEQUENTIAL,
    AxesLike,
    colour_bar,
    label,
    legend,
    literal,
    panels,
    with_numbers,
)
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.summaries import summarise

_MOST_NAMED, _MOST_PANELS = 120, 12
# Rates have no unit here, since users often multiply them by 100,000.
_QUANTITIES = {
    "life_expectancy": "Life expectancy{age}{year} (years)",
    "lifespan_disparity": "Lifespan disparity{age}{year} (years)",
    "standardised_rate": "Standardised death rate{year}",
    "death_rates": "Death rate{age}{year}",
    "probability_above": "Probability of being above the reference",
}


def _ranking_numbers(
    result: xr.DataArray,
    reference: xr.DataArray | float | None = None,
    *,
    by: str | None = None,
    names: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    result = _one_figure_each(result)
    table = summarise(result, level).drop(columns="mean")
    if reference is not None:
        matched = matched_reference(result, reference)
        centre = matched.median([dim for dim in SAMPLE_DIMS if dim in matched.dims])
        table["reference"] = np.broadcast_to(centre.squeeze(), len(table))
        if table["lower"].notna().any():
            table["probability_above"] = probability_above(result, reference).to_numpy()
    strata = strata_of(result)
    table["panel"] = _panel_of_each(strata, by)
    table["label"] = _label_of_each(strata, table["panel"], names)
    table["rank"] = table.groupby("panel")["central"].rank(method="first", ascending=False)
    order = np.lexsort([table["rank"], pd.factorize(table["panel"])[0]])
    return table.iloc[order].reset_index(drop=True)


@with_numbers(_ranking_numbers)
def ranking(
    result: xr.DataArray,
    reference: xr.DataArray | float | None = None,
    *,
    by: str | None = None,
    names: str | None = None,
    level: float = 0.95,
    ax: AxesLike = None,
) -> Figure:
    """The populations in order of a figure such as life expectancy, each with its interval.

    Parameters
    ----------
    result
        One figure for each population and draw, such as `bm.life_expectancy(fit, year=2016)`.
    reference
        A number, or the same figure for the whole, as in `probability_above`. The populations that
        differ from it, draw by draw and at this level, are coloured.
    by
        The stratum that has a panel for each of its labels. By default it is the sex, where there
        are several populations of each.
    names
        The stratum that holds the names to print. By default it is `name`, if there is one. Past
        120 populations in a panel, ranks are printed instead.
    level
        Of the intervals.
    ax
        An axes for each panel.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    choropleth : The same figures on a map.
    bayesmort.probability_above : The chance that each is above the whole.

    Examples
    --------
    >>> import bayesmort as bm
    >>> pool = bm.load_denmark(["female", "male"]).select(years=(2012, 2012))
    >>> expectancy = bm.life_expectancy(bm.resample_rates(pool, 100, seed=1))
    >>> len(bm.plots.ranking(expectancy, 80).axes)
    1
    """
    table = _ranking_numbers(result, reference, by=by, names=names, level=level)
    parts = dict(list(table.groupby("panel", sort=False)))
    longest = max(map(len, parts.values()))
    height = 6.0 if longest > _MOST_NAMED else max(1.5 + 0.14 * longest, 2.6)
    figure, axes = panels(len(parts), ax, size=(6.4 if len(parts) == 1 else 5.8, height))
    for panel, (title, rows) in zip(axes, parts.items(), strict=True):
        _draw_ranks(panel, rows.dropna(subset="central"), level)
        label(panel, _quantity(result), title=str(title) or None)
    legend(axes)
    return figure


def _draw_ranks(panel: Axes, rows: pd.DataFrame, level: float) -> None:
    is_named, tail = len(rows) <= _MOST_NAMED, (1 - level) / 2
    interval = f", with {100 * level:g}% interval" * bool(rows["lower"].notna().any())
    kinds = {f"Estimate{interval}": (rows, INK)}
    if "probability_above" in rows:
        above, below = rows["probability_above"] > 1 - tail, rows["probability_above"] < tail
        kinds = {
            f"Above{interval}": (rows[above], COLOURS[1]),
            "Not clearly different": (rows[~above & ~below], GREY),
            "Below": (rows[below], COLOURS[0]),
        }
    for name, (some, colour) in kinds.items():
        if len(some):
            width, size = (1.2, 3.5) if is_named else (0.3, 1)
            panel.hlines(some["rank"], some["lower"], some["upper"], colour, linewidth=width)
            panel.plot(some["central"], some["rank"], "o", color=colour, ms=size, label=name)
    if "reference" in rows and rows["reference"].nunique() == 1:
        panel.axvline(rows["reference"].iloc[0], color=INK, linewidth=1, label="Reference")
    elif "reference" in rows:
        panel.plot(rows["reference"], rows["rank"], "|", color=INK, label="Reference")
    panel.set_ylim(len(rows) + 1, 0)
    if is_named:
        panel.set_yticks(rows["rank"], map(literal, rows["label"]), fontsize=7.5)
        panel.tick_params(axis="y", length=0)
    else:
        label(panel, y="Rank")


def _map_numbers(
    result: xr.DataArray, shapes: Any, *, on: str | None = None, by: str | None = None
) -> pd.DataFrame:
    result = _one_figure_each(result)
    strata = strata_of(result)
    on, codes = _codes_of_shapes(shapes, strata, on)
    table = summarise(result).drop(columns="mean").assign(panel=_panel_of_each(strata, by))
    if table.duplicated(["panel", on]).any():
        raise ArgumentError(
            f"Several populations have the same {on}. Give each of another stratum a map with "
            "by=, or add them up first with total(by=...)."
        )
    table["shape"] = codes.get_indexer(table[on])
    if shapeless := table.loc[table["shape"] < 0, on].unique().tolist():
        raise DataError(
            f"shapes has no row for the {on} {listed(shapeless)}. Add their shapes, or leave them "
            "out with select."
        )
    return table


@with_numbers(_map_numbers)
def choropleth(
    result: xr.DataArray,
    shapes: Any,
    *,
    on: str | None = None,
    by: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """A map of the areas, coloured by the median of a figure such as life expectancy.

    Parameters
    ----------
    result
        One figure for each population, with or without draws. It may be a `probability_above`.
    shapes
        A `geopandas.GeoDataFrame` with a row for each area. Areas without a figure are grey.
    on
        The stratum that names the areas, which is a column or the index of `shapes`. By default it
        is the first that both have.
    by
        The stratum that has a map for each of its labels. By default it is the sex.
    ax
        An axes for each map.

    Returns
    -------
    matplotlib.figure.Figure
        Each map has its own colour scale, but probabilities always run from 0 to 1.

    See Also
    --------
    ranking : The same figures with their intervals.

    Examples
    --------
    >>> import bayesmort as bm
    >>> import geopandas, shapely
    >>> men = bm.load_denmark("male")
    >>> pool = bm.combine({"west": men, "east": men.with_deaths(1.2 * men.deaths)})
    >>> boxes = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)]
    >>> shapes = geopandas.GeoDataFrame({"population": ["west", "east"]}, geometry=boxes)
    >>> len(bm.plots.choropleth(bm.life_expectancy(pool, year=2012), shapes).axes)
    2
    """
    table = _map_numbers(result, shapes, on=on, by=by)
    parts = dict(list(table.groupby("panel", sort=False)))
    figure, axes = panels(len(parts), ax, size=(6.0 if len(parts) == 1 else 5.0, 4.8))
    for panel, (title, rows) in zip(axes, parts.items(), strict=True):
        if result.name == "probability_above":
            scale = ScalarMappable(Normalize(0, 1), DIVERGING)
        else:
            scale = ScalarMappable(
                Normalize(rows["central"].min(), rows["central"].max()), SEQUENTIAL
            )
        colours = np.tile([0.85, 0.85, 0.85, 1], (len(shapes), 1))
        known = rows.dropna(subset="central")
        colours[known["shape"]] = scale.to_rgba(known["central"].to_numpy())
        line = 0.3 if len(shapes) < 500 else 0.0
        shapes.geometry.plot(ax=panel, color=colours, edgecolor=GREY, linewidth=line)
        panel.set_axis_off()
        label(panel, title=str(title) or None)
        colour_bar(panel, scale, _quantity(result), shrink=0.85)
    return figure


def _codes_of_shapes(shapes: Any, strata: pd.DataFrame, on: str | None) -> tuple[str, pd.Index]:
    if not (isinstance(shapes, pd.DataFrame) and hasattr(shapes, "crs")):
        raise ArgumentError(
            "shapes must be a GeoDataFrame, as geopandas.read_file gives; got "
            f"{type(shapes).__name__}."
        )
    offered = [*shapes.columns, *shapes.index.names]
    if on is None:
        on = next((name for name in strata if name in offered and name != "sex"), None)
    else:
        column_names("on", [on], strata)
    if on is None or on not in offered:
        raise ArgumentError(
            f"shapes needs a column with the areas' codes, named as one of {listed(list(strata))}; "
            f"it has {listed(list(shapes.columns))}. Rename that column."
        )
    labels = shapes[on] if on in shapes else shapes.index.get_level_values(on)
    codes = pd.Index(as_labels(on, labels, strata[on]))
    if codes.has_duplicates:
        raise DataError(
            f"shapes has several rows for the {on} {codes[codes.duplicated()][0]!r}. Join them "
            f"with shapes.dissolve({on!r})."
        )
    return on, codes


def _one_figure_each(result: Any) -> xr.DataArray:
    if not isinstance(result, xr.DataArray) or "population" not in result.indexes:
        raise ArgumentError(
            "result must be a DataArray with a figure for each population of a pool, such as "
            "bm.life_expectancy(fit, year=2016)."
        )
    others = [dim for dim in result.dims if dim not in ("population", *SAMPLE_DIMS)]
    for dim in others:
        if result.sizes[dim] > 1:
            raise ArgumentError(
                f"result has {result.sizes[dim]} values of {dim}, and the plot shows one. Choose "
                f"it, as with result.sel({dim}={result[dim].values[-1]})."
            )
    return result.squeeze(others)


def _panel_of_each(strata: pd.DataFrame, by: str | None) -> list[str]:
    if by is None and "sex" in strata and 1 < strata["sex"].nunique() < len(strata):
        by = "sex"
    if by is None:
        return [""] * len(strata)
    column_names("by", [by], strata)
    if strata[by].nunique() > _MOST_PANELS:
        raise ArgumentError(
            f"by={by!r} would give {strata[by].nunique()} panels, past the limit of "
            f"{_MOST_PANELS}. Select some of them first."
        )
    return [str(value) if strata[by].dtype.kind == "O" else f"{by} {value}" for value in strata[by]]


def _label_of_each(strata: pd.DataFrame, panel: pd.Series, names: str | None) -> list[str]:
    """The fewest labels that tell the populations of a panel apart."""
    if names is not None:
        column_names("names", [names], strata)
    first = [names] if names else ["name"] * ("name" in strata)
    candidates = pd.concat(
        [panel.rename(""), strata[list(dict.fromkeys([*first, *strata]))]], axis=1
    )
    columns = [name for name in identifying_columns(candidates) if name] or ["population"]
    return [" ".join(map(str, row)) for row in strata[columns].itertuples(index=False)]


def _quantity(result: xr.DataArray) -> str:
    words = {"age": " at age {}", "year": " in {}"}
    places = {
        dim: text.format(result[dim].item()) if dim in result.coords else ""
        for dim, text in words.items()
    }
    if places["age"] == " at age 0" and result.name != "death_rates":
        places["age"] = " at birth"
    name = str(result.name or "Value")
    return _QUANTITIES[name].format(**places) if name in _QUANTITIES else name.replace("_", " ")
