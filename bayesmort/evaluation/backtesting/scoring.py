"""Scores of a forecast against what was observed, cell by cell."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import FitError
from bayesmort.results.forecast import Forecast
from bayesmort.results.observation import HALF_A_DEATH, log_normal_probability
from bayesmort.results.scales import SCALES, to_probabilities, to_scale

LOGARITHMIC = ("log_m", "logit_q")

# With fewer paths than this near the outcome, their average density is mostly noise.
_FEWEST_NEAR_PATHS = 10


def limit_names(level: float) -> tuple[str, str]:
    """The columns of an interval's limits, such as lower_95 and upper_95."""
    return f"lower_{100 * level:g}", f"upper_{100 * level:g}"


def interval_limits(draws: np.ndarray, levels: tuple[float, ...]) -> dict[str, np.ndarray]:
    """The limits of each level, by their names, from draws (row, draw) in rising order."""
    limits, count = {}, draws.shape[1]
    for level in levels:
        for name, share in zip(limit_names(level), ((1 - level) / 2, (1 + level) / 2), strict=True):
            # The k-th of n draws has k / (n + 1) of the distribution below it, on average.
            limits[name] = draws[:, np.clip(round(share * (count + 1)), 1, count) - 1]
    return limits


def score_distribution(
    forecast: Forecast,
    simulated: xr.DataArray,
    test: xr.Dataset,
    levels: tuple[float, ...],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """All that later scores need of each scored cell's distribution, given its simulated deaths."""
    scored = test["scored"].to_numpy()

    def by_cell(paths: xr.DataArray) -> np.ndarray:
        return paths.transpose("age", "year", ...).to_numpy()[scored].reshape(scored.sum(), -1)

    labels = {dim: test[dim].to_numpy() for dim in ("age", "year")}
    densities = forecast._observation.select(**labels).log_density(
        forecast.death_rates.sel(labels), test["deaths"], test["exposure"]
    )
    predicted = np.sort(by_cell(simulated), axis=1)
    if not np.isfinite(predicted).all():
        raise FitError("Some simulated paths are not finite.")
    deaths, exposure = (test[name].to_numpy()[scored] for name in ("deaths", "exposure"))

    cells = {
        "pit": _pit(predicted, deaths, rng),
        "log_density": _log_density(by_cell(densities), predicted, deaths),
    }
    rates = predicted / exposure[:, None]
    cells |= interval_limits(rates, levels)
    for scale in SCALES:
        cells[f"crps_{scale}"] = crps(
            on_scale(rates, exposure[:, None], scale), on_scale(deaths / exposure, exposure, scale)
        )
    return cells


def on_scale(rates: np.ndarray, exposure: np.ndarray, scale: str) -> np.ndarray:
    """Observed rates on a scale. Under a logarithm, no deaths count as half a death."""
    return to_scale(_positive(rates, exposure) if scale in LOGARITHMIC else rates, scale)


def _positive(rates: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    return np.where(rates == 0, HALF_A_DEATH / exposure, rates)


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """E|X - y| - E|X - X'| / 2 from draws (cell, draw) in rising order, without bias."""
    count = draws.shape[1]
    gaps = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(draws - observed[:, None]).mean(axis=1) - (draws * gaps).sum(axis=1)


def _pit(predicted: np.ndarray, deaths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The outcome's place among the draws, randomised so that it is uniform for counts too."""
    jitter, place = rng.random((2, len(deaths)))
    gap = deaths[:, None] - predicted
    whole = (predicted == np.round(predicted)).all(axis=1, keepdims=True)
    # A whole number stands for the unit interval around it, which suits fractional deaths too.
    below = np.where(whole, np.clip(gap + jitter[:, None], 0, 1), gap > 0)
    return (below.sum(axis=1) + place) / (predicted.shape[1] + 1)


def _log_density(by_path: np.ndarray, predicted: np.ndarray, deaths: np.ndarray) -> np.ndarray:
    """The mean over paths of the density of deaths; where too few are near, a log-normal's."""
    peak = by_path.max(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        relative = np.exp(by_path - peak[:, None])
        near = relative.sum(axis=1) ** 2 / (relative**2).sum(axis=1)
        density = peak + np.log(relative.mean(axis=1))
        far = ~(near >= _FEWEST_NEAR_PATHS)
        logs = np.log(np.maximum(predicted[far], HALF_A_DEATH))
        centre, spread = logs.mean(axis=1), logs.std(axis=1, ddof=1)
        edges = np.log([np.maximum(deaths[far] - 0.5, 0), deaths[far] + 0.5])
        smooth = log_normal_probability(*((edges - centre) / spread))
    density[far] = np.where(spread > 1e-9, smooth, density[far])
    return density


def losses(cells: pd.DataFrame, scale: str, level: float) -> pd.DataFrame:
    """For each cell, the terms whose means are the scores."""
    exposure, rates = cells["exposure"].to_numpy(), cells["observed"].to_numpy()
    observed = on_scale(rates, exposure, scale)
    error = to_scale(cells["central"].to_numpy(), scale) - observed
    positive = _positive(rates, exposure)
    with np.errstate(divide="ignore"):
        relative = error / to_scale(positive, scale)
    terms = {
        "mse": error**2,
        "mae": np.abs(error),
        "mape": np.abs(relative),
        "mspe": relative**2,
        "bias": error,
    }
    if "pit" not in cells:
        return pd.DataFrame(terms, cells.index)
    terms["crps"] = cells[f"crps_{scale}"].to_numpy()
    deaths_per_unit = {
        "m": exposure,
        "log_m": exposure * positive,
        "q": exposure * np.exp(positive),
        "logit_q": exposure * to_probabilities(positive),
    }[scale]
    terms["log_score"] = -cells["log_density"].to_numpy() - np.log(deaths_per_unit)
    lowest, highest = (cells[name].to_numpy() for name in limit_names(level))
    lower, upper = on_scale(lowest, exposure, scale), on_scale(highest, exposure, scale)
    missed = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    terms["interval_score"] = upper - lower + 2 / (1 - level) * missed
    terms["coverage"] = np.where(np.isnan(lowest), np.nan, (lowest <= rates) & (rates <= highest))
    terms["pit"] = cells["pit"].to_numpy()
    return pd.DataFrame(terms, cells.index)
