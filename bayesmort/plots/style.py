"""The one visual style, and what every plot does in the same way.

The style is set on each axes and never through `rcParams`, so a user's own settings and fonts stay
as they are.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, Protocol, TypeVar, cast, get_args
from weakref import WeakKeyDictionary

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bayesmort._support.naming import by_name
from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, LimitError
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INK = "#24292F"
GREY = "#8C959F"
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"

LABELS = {
    "age": "Age (years)",
    "year": "Calendar year",
    "cohort": "Year of birth",
    "horizon": "Horizon (years ahead)",
    "m": "Death rate (per person-year)",
    "log_m": "Log of the death rate",
    "q": "Probability of death in a year",
    "logit_q": "Logit of the probability of death",
}

AxesLike = Axes | Sequence[Axes] | np.ndarray | None

_MOST_PANELS = 400
_LINE_STYLES = ("-", "--", ":", "-.")
_WHOLE_NUMBERS = ("age", "year", "cohort", "horizon")
# Matplotlib keeps a label that starts with "_" out of legends, but a model may be named so. Of the
# artists with such labels, this tells ours (True) from those that a user meant to hide.
_IS_OURS: WeakKeyDictionary[Artist, bool] = WeakKeyDictionary()
_UNNAMED = re.compile(r"_(nolegend_|(child|container|collection|line)\d+)")

Arguments = ParamSpec("Arguments")
Drawn_co = TypeVar("Drawn_co", covariant=True)
Result = TypeVar("Result")


class Plot(Protocol[Arguments, Drawn_co]):
    """A function that draws, and whose `numbers` gives what it would draw."""

    numbers: Callable[..., pd.DataFrame]

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Drawn_co: ...


def with_numbers(
    numbers: Callable[..., pd.DataFrame],
) -> Callable[[Callable[Arguments, Result]], Plot[Arguments, Result]]:
    """Attach `plot.numbers`, which takes the plot's arguments but `ax` and returns a tidy table."""

    def attach(draw: Callable[Arguments, Result]) -> Plot[Arguments, Result]:
        plot = cast("Plot[Arguments, Result]", draw)
        plot.numbers = numbers
        return plot

    return attach


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        # A notebook shows a cell's value and then every open figure, which would be this one again.
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}

    def savefig(self, fname: Any, **options: Any) -> None:
        """Embed TrueType fonts in PDF and PostScript, since journals refuse the default Type 3."""
        # A PdfPages writes its fonts when it is closed, under the settings of that time.
        fonts: Any = {} if isinstance(fname, PdfPages) else {"pdf.fonttype": 42, "ps.fonttype": 42}
        with plt.rc_context(fonts):
            super().savefig(fname, **options)


def panels(
    count: int = 1,
    ax: AxesLike = None,
    *,
    columns: int = 3,
    size: tuple[float, float] | None = None,
    **shared: Any,
) -> tuple[Figure, list[Axes]]:
    """A figure and `count` styled axes: the user's `ax`, or new ones in rows of up to `columns`.

    `size` is that of one panel in inches, and `shared` may hold `sharex` and `sharey`.
    """
    axes = _new_axes(count, columns, size, shared) if ax is None else _given_axes(count, ax)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines[["left", "bottom"]].set_color(GREY)
        panel.tick_params(which="both", color=GREY, labelsize=9)
        panel.grid(color="#E6E9EC", linewidth=0.7)
        panel.set_axisbelow(True)
    return axes[0].figure.figure, axes


def _new_axes(
    count: int, columns: int, size: tuple[float, float] | None, shared: Mapping[str, Any]
) -> list[Axes]:
    if count > _MOST_PANELS:
        raise LimitError(
            f"This plot would have {count:,} panels, past the limit of {_MOST_PANELS}. Choose "
            "populations with select(where=...), add them with total(by=...), or show one figure "
            "for each with plots.ranking."
        )
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    width, height = size or {1: (7.0, 4.2), 2: (4.8, 3.5)}.get(columns, (3.6, 3.1))
    figure = plt.figure(
        figsize=(width * columns, height * rows), layout="constrained", FigureClass=_ShownOnce
    )
    figure.get_layout_engine().set(w_pad=0.07, h_pad=0.06)  # type: ignore[union-attr, call-arg]
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _given_axes(count: int, ax: AxesLike) -> list[Axes]:
    axes = list(np.asarray(ax, dtype=object).ravel())
    if not all(isinstance(panel, Axes) for panel in axes):
        raise ArgumentError(f"ax must be matplotlib axes; got {type(axes[0]).__name__}.")
    if len(axes) != count:
        raise ArgumentError(
            f"This plot has {count} panel(s), and ax holds {len(axes)}. Pass that many axes, "
            "or leave ax out."
        )
    for panel in axes:
        for artist in _underscored(panel):
            _IS_OURS.setdefault(artist, False)
    return axes


def _underscored(ax: Axes) -> list[Artist]:
    labels = {artist: str(artist.get_label()) for artist in ax.get_children()}
    return [
        artist
        for artist, text in labels.items()
        if text[:1] == "_" and not _UNNAMED.fullmatch(text)
    ]


def _legend_entries(ax: Axes) -> dict[str, Any]:
    handles, _ = ax.get_legend_handles_labels()
    handles += [artist for artist in _underscored(ax) if _IS_OURS.setdefault(artist, True)]
    places = {id(artist): place for place, artist in enumerate(ax.get_children())}
    handles.sort(key=lambda handle: places.get(id(handle), len(places)))
    return {literal(str(handle.get_label())): handle for handle in handles}


def series_style(number: int) -> dict[str, Any]:
    """The colour and line style of a series. Dashes set in once the colours run out."""
    turn, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _LINE_STYLES[turn % len(_LINE_STYLES)]}


def band(ax: Axes, x: Any, lower: Any, upper: Any, colour: str, **options: Any) -> None:
    """Shade an interval."""
    ax.fill_between(x, lower, upper, **{"color": colour, "alpha": 0.18, "linewidth": 0, **options})


def label(ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    """Name the axes, by a key of `LABELS` or in words with their unit."""
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        if name is not None:
            axis.set_label_text(literal(LABELS.get(name, name)), fontsize=10)
        if name in _WHOLE_NUMBERS:
            # Four-digit years need more room than matplotlib allows for.
            narrow = name in ("year", "cohort") and ax.bbox.width / ax.figure.dpi < 4.5
            ticks = MaxNLocator(5 if narrow else "auto", integer=True, steps=[1, 2, 5, 10])
            axis.set_major_locator(ticks)
    if title is not None:
        ax.set_title(literal(title), loc="left", fontsize=10.5, fontweight="bold")


def legend(axes: Axes | Sequence[Axes], **options: Any) -> None:
    """One legend for the labelled artists: under a figure of ours, or inside the user's axes."""
    axes = [axes] if isinstance(axes, Axes) else list(axes)
    entries = {text: handle for panel in axes for text, handle in _legend_entries(panel).items()}
    if not entries:
        return
    figure, options = axes[0].figure, {"frameon": False, "fontsize": 9, **options}
    if not isinstance(figure, _ShownOnce) or "loc" in options:
        _write_legend(axes[0], entries, options)
        return
    for earlier in list(figure.legends):
        earlier.remove()
    inches = 0.7 + 0.07 * max(map(len, entries))
    rows = math.ceil(len(entries) / max(1, int(figure.get_figwidth() / inches)))
    options = {"loc": "outside lower center", "ncols": math.ceil(len(entries) / rows), **options}
    _write_legend(figure, entries, options)


def _write_legend(owner: Any, entries: Mapping[str, Any], options: Mapping[str, Any]) -> None:
    # Before version 3.10, matplotlib drops names that start with "_" even if they are passed.
    drawn = owner.legend(entries.values(), ["name"] * len(entries), **options)
    for text, name in zip(drawn.get_texts(), entries, strict=True):
        text.set_text(name)


def log_scale(ax: Axes) -> None:
    """Make the vertical axis logarithmic, with plain decimals as labels. Call it after drawing."""
    ax.set_yscale("log", nonpositive="mask")
    ax.autoscale_view()
    low, high = ax.get_ylim()
    if high / low < 6:
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 400 else (1,)))
    ax.yaxis.set_major_formatter(
        FuncFormatter(lambda value, _: np.format_float_positional(value, 10, trim="-"))
    )
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(axis="y", which="minor", left=False)


def colour_bar(axes: Axes | Sequence[Axes], mappable: Any, name: str, **options: Any) -> None:
    """A colour scale beside the axes, named by a key of `LABELS` or in words."""
    axes = [axes] if isinstance(axes, Axes) else list(axes)
    bar = axes[0].figure.colorbar(mappable, ax=axes, **{"aspect": 28, "pad": 0.02, **options})
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(color=GREY, labelsize=9)
    label(bar.ax, y=name)


def literal(text: str) -> str:
    """Keep the dollar signs in a user's label from being read as mathematics."""
    return text.replace(r"\$", "$").replace("$", r"\$")


def named(results: Any, kind: Any, argument: str) -> dict[str, Any]:
    """Results to overlay, by name, from one of class `kind`, or from a list or a dict of them."""
    wanted = " or ".join(each.__name__ for each in get_args(kind) or [kind])
    return by_name(argument, results, kind, f"a {wanted}", _default_name)


def _default_name(result: Any) -> str:
    if isinstance(result, Fit):
        return f"{result.model.name} ({result.method})"
    if isinstance(result, Forecast):
        return f"{result.model_name} ({result.method})"
    return str((result.label if isinstance(result, MortalityData) else result.name) or "Observed")
