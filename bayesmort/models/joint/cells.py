"""A pool's cells as plain arrays, and the checks that every user of a pool makes."""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError, check_choice
from bayesmort.models.grid_checks import check_even_periods
from bayesmort.results.observation import HALF_A_DEATH

# An index needs this many values for an autoregression and its mean.
MINIMUM_YEARS = 5


def log_rates(data: MortalityData) -> np.ndarray:
    """Observed log rates: NaN in cells of zero weight, and half a death where there was none."""
    used = data.weights.to_numpy() > 0
    deaths = np.where(used, data.deaths.to_numpy(), np.nan)
    return np.log(np.where(deaths == 0, HALF_A_DEATH, deaths) / data.exposure.to_numpy())


def weighted_counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Deaths and exposures times the weights, and so zero in unused cells."""
    weights = data.weights.to_numpy()
    deaths, exposure = (np.nan_to_num(part.to_numpy()) for part in (data.deaths, data.exposure))
    return deaths * weights, exposure * weights


def least_squares_notes(data: MortalityData) -> tuple[str, ...]:
    """What a least-squares fit did about cells without a log rate, and about unequal weights."""
    weights, notes = data.weights.to_numpy(), []
    if count := int(((data.deaths.to_numpy() == 0) & (weights > 0)).sum()):
        notes.append(
            f"{count:,} cell(s) have no deaths and so no log rate; least squares counts half a "
            "death there. To avoid that, select other ages or use data.regroup."
        )
    if np.ptp(weights[weights > 0]):
        notes.append(
            "the cells have unequal weights, and least squares treats all those of positive "
            "weight alike. To avoid that, use weights of 0 and 1."
        )
    return tuple(notes)


def require_pool(data: MortalityData, owner: str) -> None:
    if not data.populations:
        raise DataError(
            f"{owner} needs a pool of populations, and the data hold one. Make a pool with "
            'bm.combine({"female": female, "male": male}).'
        )


def check_grid(data: MortalityData, owner: str) -> None:
    """Refuse periods of unequal length, and a population with too few years or an empty age."""
    check_even_periods(owner, data)
    used = (data.weights.to_numpy() > 0).reshape(-1, len(data.ages), len(data.years))
    for name, cells in zip(data.populations or (data.label or "the data",), used, strict=True):
        if (count := cells.any(axis=0).sum()) < MINIMUM_YEARS:
            raise DataError(
                f"{owner} needs at least {MINIMUM_YEARS} years with data in {data.years[0]}-"
                f"{data.years[-1]}; {name} has {count}. Select more years, or other populations."
            )
        if not cells.any(axis=1).all():
            raise DataError(
                f"{owner} needs data at every age, and {name} has none at age "
                f"{data.ages[~cells.any(axis=1)][0]}. Select other ages, or use data.pool_oldest."
            )


def check_target(target: object) -> None:
    if target is not None and not isinstance(target, str):
        raise ArgumentError(f"target must be the name of one population; got {target!r}.")


def target_name(data: MortalityData, target: str | None) -> str:
    """The population to forecast: the one named, or else the first of the pool."""
    if target is None:
        return data.populations[0]
    check_choice("target", target, data.populations)
    return target
