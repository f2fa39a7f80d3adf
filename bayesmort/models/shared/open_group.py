"""An open age group in a model with cohort effects.

The group 85+ holds many birth cohorts. Taken for one, it bends the cohort effects, and the forecast
carries that bend to every age. So a model leaves it out, and lets its rate follow the oldest ages.
"""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData

# The open group follows the mean log rate of the closed groups within this many years below it.
_FOLLOWED_YEARS = 5
# It moves with them by a factor whose prior has mean 1 and this standard deviation.
_SLOPE_SD, _SLOPE_LIMITS = 0.3, (0.0, 1.25)
# The standard deviation of its log rate around that line, apart from chance in the count.
_NOISE = 0.02


def has_wide_open_group(data: MortalityData) -> bool:
    """Whether an open group has more deaths than any other, and so cannot pass for one cohort."""
    if not data.has_counts or np.isfinite(data.age_widths[-1]) or len(data.ages) < 2:
        return False
    deaths = np.nan_to_num(data.deaths.to_numpy() * data.weights.to_numpy())
    by_age = deaths.sum(axis=-1).reshape(-1, len(data.ages)).sum(axis=0)
    return bool(by_age[-1] > by_age[:-1].max())


def without_open_group(data: MortalityData) -> MortalityData:
    """The same grid, with zero weight in the open group."""
    return data.with_weights(data.weights * (data.weights["age"] < data.ages[-1]))


def open_group_rates(data: MortalityData, fitted: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The open group's rates (..., year) that go with `rates` (..., age, year) at the other ages.

    For each draw, its observed log rates are regressed on the `fitted` ones of the oldest closed
    groups, at a level that gives its total deaths.
    """
    widths = data.age_widths[:-1]
    followed = np.flatnonzero(data.ages[:-1] + widths > data.ages[-1] - _FOLLOWED_YEARS)
    deaths, exposure, weights = (
        x.to_numpy()[-1] for x in (data.deaths, data.exposure, data.weights)
    )
    used = (weights > 0) & np.isfinite(deaths)
    deaths, exposure = (deaths * weights)[used], (exposure * weights)[used]

    past = np.log(fitted[..., followed, :][..., used]).mean(axis=-2)
    precision = deaths / (1 + deaths * _NOISE**2)
    centre = (past @ precision / precision.sum())[..., None]
    observed = np.log((deaths + 0.5) / exposure)
    covariance = (past - centre) @ (precision * observed) + _SLOPE_SD**-2
    variance = (past - centre) ** 2 @ precision + _SLOPE_SD**-2
    slope = np.clip(covariance / variance, *_SLOPE_LIMITS)[..., None]
    level = deaths.sum() / (np.exp(slope * (past - centre)) @ exposure)

    followed_level = np.log(rates[..., followed, :]).mean(axis=-2)
    return level[..., None] * np.exp(slope * (followed_level - centre))


def open_group_notes(data: MortalityData) -> tuple[str, ...]:
    """A note for a model that does take a wide open group for one cohort."""
    if not has_wide_open_group(data):
        return ()
    return (
        f"the open group {data.ages[-1]}+ holds many cohorts and is taken for one, which can bend "
        f"the forecast at every age. Leave it out with data.select(ages=({data.ages[0]}, "
        f"{data.ages[-1] - 1})); life tables then close the rates.",
    )
