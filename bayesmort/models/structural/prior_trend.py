"""Whether the prior, and not the data, sets the trend of a forecast.

A trend here is the yearly change in log m, averaged over ages with their deaths as weights.
"""

from __future__ import annotations

import numpy as np

from bayesmort.data.causes import cause_labels
from bayesmort.data.strata import listed
from bayesmort.models.structural.counts import Counts
from bayesmort.models.structural.posterior import Posterior
from bayesmort.models.structural.projection import Projector
from bayesmort.results.future import Future

# The attribute of a fit's constants that holds the warning.
TREND_WARNING = "trend_warning"

# The trend is read between these horizons, so that a fading shock is not in it.
_FIRST_HORIZON, _LAST_HORIZON = 5, 20
_RECENT_YEARS = 10
# A gap between trends, or a standard error, that moves rates by a fifth in twenty years.
_MATERIAL = 0.01
_FEWEST_CENTURIES = 0.1
_ADVICE = "To choose the trend, give long_term_rate=, or usual_slope= to StructuralGP."


def prior_trend_warning(posterior: Posterior, centuries_too_early: float) -> str:
    """What a forecast from this posterior should say, if anything."""
    design, counts = posterior.design, Counts.of(posterior.design.data)
    deaths = (counts.deaths * counts.weights).sum(axis=1) + 1e-9
    shares = deaths / deaths.sum(axis=1, keepdims=True)
    forecast = (_forecast_slopes(posterior) * shares).sum(axis=1)
    usual = shares @ design.usual_slope
    whole, error = _observed_trend(counts, design.elapsed, np.inf)
    recent, _ = _observed_trend(counts, design.elapsed, max(_RECENT_YEARS, 2 * design.step))

    years = f"{design.data.years[0]}-{design.data.years[-1] + design.step - 1}"
    if centuries_too_early > _FEWEST_CENTURIES and usual.any():
        return (
            f"The prior's usual slope is that of modern times, and the data are of {years}. It was "
            f"weakened to have rates {_moving(usual.mean())}, and still sets part of the trend: "
            f"rates were {_moving(whole.mean())}, and the forecast has them "
            f"{_moving(forecast.mean())}. {_ADVICE}"
        )
    # A pool's populations learn their trend from each other.
    if (pooled_error := (error**-2).sum() ** -0.5) > _MATERIAL:
        return (
            f"The prior sets the trend: the data tell it only to within {2 * pooled_error:.1%} a "
            f"year, and the forecast has rates {_moving(forecast.mean())}, where the usual slope "
            f"has them {_moving(usual.mean())}. Fit more years, or follow a larger population "
            "with bm.Relative."
        )
    # How far the forecast lies beyond both of the data's trends, on the side of the usual one.
    side = np.sign(usual - whole)
    pull = np.minimum(side * (forecast - whole), side * (forecast - recent)) - error
    pulled = np.flatnonzero(pull > _MATERIAL)
    if not pulled.size:
        return ""
    pulled = pulled[np.argsort(-pull[pulled])]
    names = np.array(design.data.populations or cause_labels(design.data))
    whose = f" of {listed(names[pulled].tolist(), 1)}" if names.size else ""
    return (
        f"The prior's usual slope, and not the data, sets much of the trend{whose}: rates were "
        f"{_moving(whole[pulled[0]])} in {years}, and the forecast has them "
        f"{_moving(forecast[pulled[0]])} from {_FIRST_HORIZON} to {_LAST_HORIZON} years ahead. "
        f"{_ADVICE}"
    )


def _forecast_slopes(posterior: Posterior) -> np.ndarray:
    """The expected yearly change (population, age)."""
    design, effects = posterior.design, posterior.effects(1, None)
    amplitudes = {name: np.array([value]) for name, value in posterior.amplitudes.items()}
    ahead = design.step * np.arange(1, max(_LAST_HORIZON // design.step, 2) + 1)
    future = Future(design.data.years[-1] + ahead, rng=None)
    log_rates = Projector(design, effects, amplitudes, future).simulate()[0][0]
    first = np.searchsorted(ahead, _FIRST_HORIZON)
    return np.asarray((log_rates[..., -1] - log_rates[..., first]) / (ahead[-1] - ahead[first]))


def _observed_trend(
    counts: Counts, elapsed: np.ndarray, span: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each population's trend over the last `span` years, and its standard error by chance."""
    weights = counts.weights * (elapsed > -span)[:, None]
    deaths, exposure = counts.deaths * weights, counts.exposure * weights
    rates = deaths.sum(axis=1, keepdims=True) / np.maximum(
        exposure.sum(axis=1, keepdims=True), 1e-9
    )
    expected = (exposure * rates).sum(axis=2) + 1e-9
    log_ratios = np.log((deaths.sum(axis=2) + 0.5) / (expected + 0.5))
    centred = elapsed - (expected @ elapsed / expected.sum(axis=1))[:, None]
    information = (expected * centred**2).sum(axis=1) + 1e-9
    return (expected * centred * log_ratios).sum(axis=1) / information, information**-0.5


def _moving(slope: float) -> str:
    return f"{'rising' if slope > 0 else 'falling'} by {abs(slope):.1%} a year"
