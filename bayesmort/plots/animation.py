"""The mortality curve through the years."""

from __future__ import annotations

from numbers import Real

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, check_choice, check_fraction
from bayesmort.plots import fans
from bayesmort.plots.rates import Result, data_of, scale_of
from bayesmort.plots.style import GREY, AxesLike, label, legend, series_style, with_numbers
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.scales import SCALES, Scale


class _Playable(FuncAnimation):
    def _repr_html_(self) -> str:
        plt.close(self._fig)  # type: ignore[attr-defined]
        return self.to_jshtml()


def _animate_numbers(
    source: Result, *, scale: Scale = "m", level: float = 0.95, frames_per_second: float = 6
) -> pd.DataFrame:
    check_choice("scale", scale, SCALES)
    check_fraction("level", level)
    scaled = scale_of(data_of(source), scale)
    observed = fans.tidy(scaled(data_of(source).death_rates).to_dataset(name="observed"))
    if isinstance(source, MortalityData):
        return observed
    if isinstance(source, Fit):
        curves = [fans.summarise(scaled(source.fitted_rates), level)]
    else:
        curves = [
            fans.summarise(scaled(source.fitted_central), level),
            fans.summarise(scaled(source.death_rates), level, scaled(source.central)),
        ]
    return fans.with_observed(pd.concat(curves), observed)


@with_numbers(_animate_numbers)
def animate(
    source: Result,
    *,
    scale: Scale = "m",
    level: float = 0.95,
    frames_per_second: float = 6,
    ax: AxesLike = None,
) -> FuncAnimation:
    """Mortality by age, a frame for each year, with the first year kept in grey.

    The animation plays in a notebook, and `.save("mortality.gif")` writes it.

    Parameters
    ----------
    source
        Data, a fit or a forecast.
    scale
        "m", "q", "log_m" or "logit_q".
    level
        Of the interval, where there are draws.
    frames_per_second
        The years shown in a second.
    ax
        Axes to draw on: one, or one for each population of a pool.

    Returns
    -------
    matplotlib.animation.FuncAnimation

    See Also
    --------
    rainbow : All the years in one picture.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(years=(2010, 2012))
    >>> html = bm.plots.animate(data).to_jshtml()
    """
    if not (isinstance(frames_per_second, Real) and 0 < float(frames_per_second) <= 100):
        raise ArgumentError(
            f"frames_per_second must be above 0 and at most 100; got {frames_per_second!r}."
        )
    table, data = _animate_numbers(source, scale=scale, level=level), data_of(source)
    years = sorted(table["year"].unique())
    figure, axes, pairs = fans.by_population(table, ax, data.label)
    parts, titles = list(pairs), [panel.get_title("left") for panel in axes]
    values = [column for column in table if column not in ("population", "age", "year")]
    for panel, part in parts:
        start = part[part["year"] == years[0]]
        line = start["central" if "central" in part else "observed"]
        panel.plot(start["age"], line, color=GREY, linewidth=1, label=str(years[0]))
        # Unseen points at every value fix the axes for all frames.
        panel.plot(part["age"], part[values], linestyle="none")
    for panel in axes:
        fans.rate_axes(panel, "age", scale)
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
    fans.explain_fans(axes[-1], table)
    fixed = {artist for panel in axes for artist in (*panel.lines, *panel.collections)}

    def draw(year: int) -> list[Artist]:
        for (panel, part), title in zip(parts, titles, strict=True):
            for artist in {*panel.lines, *panel.collections} - fixed:
                artist.remove()
            rows = part[part["year"] == year]
            fans.draw_observed(panel, rows["age"], rows["observed"])
            if "central" in rows:
                fans.draw_fan(panel, rows, "age", series_style(0), "Model")
            ahead = isinstance(source, Forecast) and year > data.years[-1]
            when = f"{year} (forecast)" if ahead else str(year)
            label(panel, title=f"{title}, {when}" if title else when)
        return []

    draw(years[0])
    legend(axes)
    return _Playable(figure, draw, years, interval=1000 / frames_per_second)
