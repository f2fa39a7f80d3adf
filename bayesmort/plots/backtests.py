"""How the errors of a backtest grow, and whether its intervals were honest."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesmort.errors import ArgumentError, DataError, check_choice, check_integer
from bayesmort.evaluation.backtesting import Backtest
from bayesmort.plots.style import GREY, AxesLike, label, legend, panels, series_style, with_numbers

_SCORES = {
    "rmse": "Root mean squared error",
    "mse": "Mean squared error",
    "sse": "Sum of squared errors",
    "mae": "Mean absolute error",
    "mape": "Mean absolute relative error",
    "mspe": "Mean squared relative error",
    "bias": "Forecast minus observed",
    "crps": "CRPS",
    "log_score": "Log score",
    "interval_score": "Interval score",
}


def _error_numbers(
    backtest: Backtest, *, score: str = "rmse", scale: str = "log_m"
) -> pd.DataFrame:
    table = _checked(backtest).scores("horizon", scale=scale)
    check_choice("score", score, [name for name in _SCORES if name in table])
    return table[[score, "n_cells", "n_failed"]].reset_index()


@with_numbers(_error_numbers)
def error_by_horizon(
    backtest: Backtest, *, score: str = "rmse", scale: str = "log_m", ax: AxesLike = None
) -> Figure:
    """A line for each model: one of `Backtest.scores` against the years ahead."""
    table = _error_numbers(backtest, score=score, scale=scale)
    figure, (axes,) = panels(1, ax)
    for number, (model, name) in enumerate(_names(backtest).items()):
        rows = table[table["model"] == model]
        axes.plot(rows["horizon"], rows[score], marker=".", label=name, **series_style(number))
    if score != "log_score":
        axes.axhline(0, color=GREY, linewidth=0.8)
    label(axes, "horizon", f"{_SCORES[score]} ({scale.replace('_', ' ')})")
    legend(axes)
    return figure


def _calibration_numbers(
    backtest: Backtest, *, level: float | None = None, bins: int = 10
) -> pd.DataFrame:
    if "pit" not in _checked(backtest).cells:
        raise DataError(
            "This backtest has no intervals: its data hold rates alone, or every fit failed. "
            "Give deaths and exposures, and see the backtest's `fits`."
        )
    edges = np.linspace(0, 1, check_integer("bins", bins, minimum=2) + 1)
    coverage = backtest.scores("horizon", level=level)["coverage"].rename("observed").reset_index()
    parts = [coverage.assign(panel="coverage", expected=level or backtest.levels[-1])]
    for model, pit in backtest.cells.groupby("model", observed=True)["pit"]:
        shares = np.histogram(pit.dropna(), edges)[0] / len(pit) if pit.notna().all() else np.nan
        bars = {"pit": (edges[:-1] + edges[1:]) / 2, "observed": shares, "expected": 1 / bins}
        parts.append(pd.DataFrame({"panel": "pit", "model": model, **bars}))
    table = pd.concat(parts, ignore_index=True)
    return table[["panel", "model", "horizon", "pit", "observed", "expected"]]


@with_numbers(_calibration_numbers)
def calibration(
    backtest: Backtest, *, level: float | None = None, bins: int = 10, ax: AxesLike = None
) -> Figure:
    """Coverage by horizon, and a histogram of where outcomes fell in their forecasts (PIT).

    An honest histogram is flat. A U shows intervals that are too narrow, and a slope shows bias.
    `level` is by default the widest that the backtest kept, and `ax` takes two axes.
    """
    table = _calibration_numbers(backtest, level=level, bins=bins)
    figure, axes = panels(2, ax)
    coverage, pit = (table[table["panel"] == panel] for panel in ("coverage", "pit"))
    for number, (model, name) in enumerate(_names(backtest).items()):
        rows, style = coverage[coverage["model"] == model], series_style(number)
        axes[0].plot(rows["horizon"], rows["observed"], marker=".", label=name, **style)
        shares = pit.loc[pit["model"] == model, "observed"]
        axes[1].stairs(shares, np.linspace(0, 1, bins + 1), baseline=None, linewidth=1.5, **style)
    for panel, rows in zip(axes, (coverage, pit), strict=True):
        panel.axhline(rows["expected"].iloc[0], color=GREY, linestyle="--", label="Calibrated")
    axes[1].set(xlim=(0, 1), ylim=(0, None))
    title = f"Coverage of {100 * coverage['expected'].iloc[0]:g}% intervals"
    label(axes[0], "horizon", "Observed rates inside", title)
    title = "Where outcomes fell (PIT)"
    label(axes[1], "Forecast probability of a lower rate", "Share of observed rates", title)
    for panel in axes:
        panel.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    legend(axes)
    return figure


def _checked(backtest: Backtest) -> Backtest:
    if not isinstance(backtest, Backtest):
        raise ArgumentError(
            f"backtest must be the result of bm.backtest; got {type(backtest).__name__}."
        )
    return backtest


def _names(backtest: Backtest) -> dict[str, str]:
    """Legend entries, which say why a line has gaps."""
    failed = backtest.fits.groupby("model", observed=True)["failed"].sum()
    return {
        model: f"{model} ({count} failed)" if count else model for model, count in failed.items()
    }
