"""What a search chose: groups, shifts, weights and sets of ages."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesmort.ensembles.selection import selection as selection_table
from bayesmort.errors import ArgumentError
from bayesmort.plots.fans import overlay_style
from bayesmort.plots.style import (
    COLOURS,
    GREY,
    INK,
    SEQUENTIAL,
    AxesLike,
    band,
    colour_bar,
    label,
    legend,
    literal,
    log_scale,
    panels,
    series_style,
    with_numbers,
)
from bayesmort.results.fit import Fit

_SSE = "Validation error (sum of squares)"
_SHIFT = "Years by which the target is ahead"
_MARKERS = "os^"


def _selection_numbers(fit: Fit) -> pd.DataFrame:
    return selection_table(fit).reset_index()


@with_numbers(_selection_numbers)
def selection(fit: Fit, *, ax: AxesLike = None) -> Figure:
    """What a search over populations, shifts or ages chose. `bm.selection` gives the table.

    Parameters
    ----------
    fit
        Of `TimeShift`, `PopulationGroups`, `AgeBands` or `AgeClusters`, which take one panel, or of
        `PopulationSearch`, `TimeShiftEnsemble` or `NearestAges`, which take two. A fit of
        `HatzopoulosSagianou` takes three: the scores of k1, s and k2.
    ax
        Axes to draw on, one for each panel.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    bayesmort.selection : The same as a table.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> figure = bm.plots.selection(bm.AgeBands().fit(data, "ml", seed=1))
    """
    table = _selection_numbers(fit)
    known = [how for columns, how in _DRAWINGS.items() if set(columns) <= set(table)]
    if not known:
        raise ArgumentError(
            f"The selection of {fit.model.name} has no plot. See bm.selection(fit)."
        )
    draw, count = known[0]
    height = max(3.8, 0.9 + 0.17 * max(len(fit.constants.get(dim, ())) for dim in _LISTED))
    figure, axes = panels(count, ax, size=(7.0 if count == 1 else 4.8, height))
    draw(fit, table, *axes)
    legend(axes)
    return figure


def _shift(fit: Fit, table: pd.DataFrame, ax: Axes) -> None:
    chosen = table[table["chosen"]]
    ax.plot(table["shift"], table["validation_sse"], marker=".", **series_style(0))
    ax.axvline(chosen["shift"].item(), color=COLOURS[1], linestyle="--", label="Chosen")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    label(ax, _SHIFT, _SSE, "Time shift")


def _groups(fit: Fit, table: pd.DataFrame, ax: Axes) -> None:
    numbers, names = pd.factorize(table["group"])
    order = np.argsort(numbers, kind="stable")
    colours = [COLOURS[number % len(COLOURS)] for number in numbers[order]]
    ax.scatter(numbers[order], np.arange(len(order)), color=colours)
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(names)) > 40 else {}
    ax.set_xticks(range(len(names)), map(literal, names), **slant)
    ax.set_xlim(-0.5, len(names) - 0.5)
    _name_rows(ax, table["population"].iloc[order])
    label(ax, "Group", title="Groups of populations")


def _search(fit: Fit, table: pd.DataFrame, risks: Axes, members: Axes) -> None:
    chosen = table[table["chosen"]].iloc[0]
    counts = np.unique(table["n_specific"])
    for count, rows in table.groupby("n_specific"):
        style = {"marker": ".", "label": _terms(count), **overlay_style(counts, count)}
        risks.plot(rows["size"], rows["validation_risk"], **style)
    ring: dict[str, Any] = {
        "s": 130,
        "facecolor": "none",
        "edgecolor": INK,
        "zorder": 3,
        "label": "Chosen",
    }
    risks.scatter(chosen["size"], chosen["validation_risk"], **ring)
    label(risks, "Size of the group", "Validation risk", "Each best group")

    included = fit.constants["included"].sel(n_specific=chosen["n_specific"]).to_pandas().T
    included = included.loc[included.sum(axis=1).sort_values(ascending=False, kind="stable").index]
    included = included[included.any(axis=1)]
    rows, columns = np.nonzero(included.to_numpy())
    sizes = included.columns[columns]
    members.scatter(sizes, rows, s=14, color=np.where(sizes == chosen["size"], INK, GREY))
    _name_rows(members, included.index)
    label(members, "Size of the group", title=f"Members, with {_terms(chosen['n_specific'])}")
    for ax in (risks, members):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _terms(count: int) -> str:
    return f"{count} specific term{'' if count == 1 else 's'}"


def _partners(fit: Fit, table: pd.DataFrame, errors: Axes, shifts: Axes) -> None:
    for used, rows in table.groupby(table["weight"] > 0):
        ends = dict.fromkeys(f"{weight:.2g}" for weight in rows["weight"].agg(["min", "max"]))
        name = f"Weight {' to '.join(ends)}" if used else "Left out"
        style: dict[str, Any] = {"color": COLOURS[0] if used else GREY, "label": name}
        errors.scatter(rows["validation_sse"], rows.index, **style)
        shifts.scatter(rows["shift"], rows.index, **style)
    shifts.axvline(0, color=GREY, linewidth=0.8)
    shifts.xaxis.set_major_locator(MaxNLocator(integer=True))
    for ax in (errors, shifts):
        _name_rows(ax, table["partner"])
    label(errors, _SSE, title=f"Partners of {fit.data.label}")
    label(shifts, _SHIFT, title="Time shifts")


def _bands(fit: Fit, table: pd.DataFrame, ax: Axes) -> None:
    band(ax, table["age"], table["lowest_age"], table["highest_age"], COLOURS[0], label="Band")
    for end in ("lowest_age", "highest_age"):
        ax.plot(table["age"], table[end], color=COLOURS[0], linewidth=1)
    ax.plot(table["age"], table["age"], color=INK, linewidth=1, label="The age itself")
    label(ax, "age", "Ages borrowed from (years)", "Age bands")


def _clusters(fit: Fit, table: pd.DataFrame, ax: Axes) -> None:
    for number, (cluster, rows) in enumerate(table.groupby("cluster")):
        turn, colour = divmod(number, len(COLOURS))
        style: dict[str, Any] = {
            "color": COLOURS[colour],
            "marker": _MARKERS[turn % len(_MARKERS)],
            "s": 18,
        }
        ax.scatter(rows["age"], rows["variance_of_change"], label=f"Cluster {cluster}", **style)
    log_scale(ax)
    label(ax, "age", "Variance of yearly\nchanges in log m", "Clusters of ages")


def _neighbours(fit: Fit, table: pd.DataFrame, sizes: Axes, sources: Axes) -> None:
    sizes.plot(table["age"], table["size"], label="All series", **series_style(0))
    if table["from_others"].any():
        sizes.plot(
            table["age"], table["from_others"], label="Of other populations", **series_style(1)
        )
    sizes.set_ylim(bottom=0)
    label(sizes, "age", "Series in the set", "Size of each set")
    counts = fit.constants["included"].sum("source_population").transpose("source_age", "age")
    cells = np.ma.masked_equal(counts.to_numpy(), 0)
    mesh = sources.pcolormesh(
        table["age"], table["age"], cells, cmap=SEQUENTIAL, vmin=0, shading="nearest"
    )
    colour_bar(sources, mesh, "Populations that lend the age", ticks=MaxNLocator(integer=True))
    sources.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    label(sources, "age", "Age borrowed from (years)", "Where the series come from")


def _decisions(fit: Fit, table: pd.DataFrame, *axes: Axes) -> None:
    for ax, option in zip(axes, ("n_polynomials", "sparsity", "n_cohort_polynomials"), strict=True):
        rows = table[table["option"] == option]
        ax.plot(rows["value"], rows["score"], marker=".", **series_style(0))
        for value in rows.loc[rows["chosen"], "value"]:
            ax.axvline(value, color=COLOURS[1], linestyle="--", label="Chosen")
        label(ax, option, "Score on all the criteria", "" if len(rows) else "No cohort terms")


def _name_rows(ax: Axes, names: pd.Series | pd.Index) -> None:
    ax.set_yticks(range(len(names)), map(literal, names), fontsize=8)
    ax.set_ylim(len(names) - 0.4, -0.6)


# The dimensions whose labels go down a panel's side, and so set its height.
_LISTED = ("population", "partner")
# A drawing and its panels, by the columns of the table that a model declares.
_DRAWINGS: dict[tuple[str, ...], tuple[Callable[..., None], int]] = {
    ("option", "score"): (_decisions, 3),
    ("shift", "chosen"): (_shift, 1),
    ("population", "group"): (_groups, 1),
    ("n_specific", "validation_risk"): (_search, 2),
    ("partner", "weight"): (_partners, 2),
    ("lowest_age", "highest_age"): (_bands, 1),
    ("cluster", "variance_of_change"): (_clusters, 1),
    ("size", "from_others"): (_neighbours, 2),
}
