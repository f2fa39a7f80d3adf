"""Starting a forecast from observed rates instead of fitted ones."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.usage import used_years, without_suppressed_ages
from bayesmort.errors import DataWarning, warn
from bayesmort.results.observation import Observation
from bayesmort.results.scales import to_rates, to_scale

JumpOff = Literal["fitted", "actual"]
JUMP_OFFS: tuple[JumpOff, ...] = get_args(JumpOff)

# Above this, probabilities scaled to an actual jump-off are bent so that they stay below 1.
_HIGHEST_SCALED_PROBABILITY = 0.95
# The share of cells without deaths above which passing over them biases the forecast.
_MANY_WITHOUT_DEATHS = 0.05


def last_used_year(data: MortalityData, latest: int) -> int:
    """The position `latest`, or the nearest before it whose year was not left out of the fit."""
    used = used_years(data)
    positions = np.flatnonzero(used[: latest % len(used) + 1])
    return int(positions[-1]) if positions.size else latest


def actual_rates(data: MortalityData, observation: Observation, year: int) -> xr.DataArray:
    """One year's observed rates, with NaN and a warning where they cannot start a forecast."""
    crude = data.death_rates
    if data.has_counts:
        crude = observation.crude_rates(data.deaths, data.exposure)
    crude = crude.isel(year=year)
    unusable = ~(crude > 0)
    if data.has_ranges:
        # Where some years are suppressed, the counts that are shown are the high ones.
        unusable |= (without_suppressed_ages(data).weights < data.weights).any("year")
    if unusable.any():
        ages = np.unique(crude["age"].broadcast_like(crude).to_numpy()[unusable.to_numpy()])
        among = ""
        if data.populations:
            count = int(unusable.any("age").sum())
            among = f", in {count} of the {len(data.populations)} populations"
        suppressed = ", or some year has a suppressed count," if data.has_ranges else ""
        message = (
            f"{data.years[year]} has no deaths or no data{suppressed} at ages "
            f"{', '.join(map(str, ages))}{among}. The forecast starts from the fitted rates there."
        )
        if (crude == 0).mean() > _MANY_WITHOUT_DEATHS:
            message += (
                " The other cells are those whose few deaths happened to be high, so the forecast "
                'is too high on the whole. For so small a population, use jump_off="fitted".'
            )
        warn(message, DataWarning)
    return crude.where(~unusable)


def start_from_actual(
    paths: xr.DataArray, fitted: xr.DataArray, actual: xr.DataArray, scale: str
) -> xr.DataArray:
    """Multiply paths of m or q by one year's ratio of actual to fitted."""
    ratio = (to_scale(actual, scale) / to_scale(fitted, scale)).fillna(1.0)
    scaled = to_scale(paths, scale) * ratio.reset_coords(drop=True)
    if scale == "m":
        return scaled
    knee = _HIGHEST_SCALED_PROBABILITY
    # Beyond the knee the rate continues along its tangent, so q tends to 1 and never reaches it.
    return to_rates(np.minimum(scaled, knee)) + np.maximum(scaled - knee, 0) / (1 - knee)
