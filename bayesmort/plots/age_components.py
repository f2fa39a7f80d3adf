"""Each component of a model, with the cluster of ages that it explains."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort.errors import check_fraction
from bayesmort.evaluation.components import Against, unexplained_variance_ratio
from bayesmort.models.shared.age_clusters import find_cluster
from bayesmort.plots.style import COLOURS, GREY, AxesLike, label, panels, with_numbers
from bayesmort.results.component import Component
from bayesmort.results.fit import Fit
from bayesmort.results.hooks import components_of

_PANELS = {
    "loading": "Age function",
    "index": "Index",
    "size": "Standard deviation",
    "mean": "Mean over ages",
    "ratio": "Unexplained variance ratio",
}


def _component_numbers(
    fit: Fit, *, threshold: float | str | None = None, against: Against = "first"
) -> pd.DataFrame:
    ratios = unexplained_variance_ratio(fit, against=against)
    own_threshold, cluster_size = fit.model._cluster_rule
    threshold = own_threshold if threshold is None else threshold
    if threshold != "search":
        check_fraction('threshold, unless "search",', threshold)
    ages, tables = fit.data.ages, []
    for part, ratio in zip(components_of(fit), ratios, strict=True):
        cluster = find_cluster(ratio.to_numpy(), threshold, cluster_size)
        first, last = (np.nan, np.nan) if cluster is None else ages[cluster][[0, -1]]
        for panel, values in (_curves(part, fit) | {"ratio": ratio}).items():
            (axis,) = values.dims
            columns = {"component": part.name, "panel": panel, "axis": axis}
            columns |= {"position": values[axis].to_numpy(), "value": values.to_numpy()}
            tables.append(pd.DataFrame(columns | {"cluster_from": first, "cluster_to": last}))
    return pd.concat(tables, ignore_index=True)


def _curves(part: Component, fit: Fit) -> dict[str, xr.DataArray]:
    """The two factors of a product, or else a term's size at each age and its course over time."""
    if part.loading is not None and part.index is not None:
        return {"loading": part.loading, "index": part.index}
    term = xr.DataArray(part.term, {"age": fit.data.ages, "year": fit.data.years})
    return {"size": term.std("year"), "mean": term.mean("age")}


@with_numbers(_component_numbers)
def components(
    fit: Fit,
    *,
    threshold: float | str | None = None,
    against: Against = "first",
    ax: AxesLike = None,
) -> Figure:
    """A row for each component: its age function, its index, and its unexplained variance ratio.

    A term that is no product of the two shows its standard deviation at each age and its mean in
    each year. The shaded ages are its cluster: the one run of ages with a low ratio.

    Parameters
    ----------
    fit
        Of a model that is a sum of period and cohort terms.
    threshold
        The ratio that counts as low, as in `bm.HatzopoulosSagianou`; by default the model's own.
    against
        As in `bm.unexplained_variance_ratio`.
    ax
        Axes to draw on, three for each component.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    bayesmort.explanation_ratio : The share of the variance that each component explains.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.APC().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> figure = bm.plots.components(fit)
    """
    table = _component_numbers(fit, threshold=threshold, against=against)
    groups = table.groupby(["component", "panel"], sort=False)
    figure, axes = panels(len(groups), ax, columns=3, size=(3.3, 2.2))
    for panel, ((name, kind), rows) in zip(axes, groups, strict=True):
        axis, first, last = rows[["axis", "cluster_from", "cluster_to"]].iloc[0]
        panel.plot(rows["position"], rows["value"], color=COLOURS[0], linewidth=1.3)
        panel.axhline(1 if kind == "ratio" else 0, color=GREY, linewidth=0.8)
        cluster = "no single cluster" if np.isnan(first) else f"ages {first:g}-{last:g}"
        if axis == "age" and not np.isnan(first):
            panel.axvspan(first - 0.5, last + 0.5, color=COLOURS[1], alpha=0.15, linewidth=0)
        if kind == "ratio":
            # Outside its cluster a component can multiply a small variance many times.
            panel.set_ylim(0, 1.5)
        title = f"{name.capitalize()}: {cluster}" if kind in ("loading", "size") else None
        label(panel, axis, _PANELS[kind].replace(" ratio", "\nratio"), title)
    return figure
