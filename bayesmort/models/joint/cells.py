"""A pool's cells as plain arrays, and the checks that every user of a pool makes."""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError, check_choice
from bayesmort.models.shared.few_deaths import sparse_populations, steadied
from bayesmort.results.observation import HALF_A_DEATH

# An index needs this many values for an autoregression and its mean.
MINIMUM_YEARS = 5


def log_rates(data: MortalityData) -> np.ndarray:
    """Log rates for least squares: NaN in cells of zero weight.

    A cell without deaths has half a death, unless its population is sparse and so is steadied.
    """
    used = data.weights.to_numpy() > 0
    deaths = np.where(used, data.deaths.to_numpy(), np.nan)
    logs = np.log(np.where(deaths == 0, HALF_A_DEATH, deaths) / data.exposure.to_numpy())
    return steadied(logs, data)


def least_squares_notes(data: MortalityData) -> tuple[str, ...]:
    """What a least-squares fit did about cells without a log rate, and about unequal weights."""
    weights, notes = data.weights.to_numpy(), []
    if count := int(((data.deaths.to_numpy() == 0) & (weights > 0)).sum()):
        rule = "least squares counts half a death there"
        if sparse_populations(data).any():
            rule = (
                "where they are common, least squares draws each cell of the population towards "
                "its neighbours, the more the fewer deaths it has"
            )
        notes.append(
            f"{count:,} cell(s) have no deaths and so no log rate; {rule}. To avoid that, select "
            "other ages or use data.regroup."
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


def check_target(target: object) -> None:
    if target is not None and not isinstance(target, str):
        raise ArgumentError(f"target must be the name of one population; got {target!r}.")


def target_name(data: MortalityData, target: str | None) -> str:
    """The population to forecast: the one named, or else the first of the pool."""
    if target is None:
        return data.populations[0]
    check_choice("target", target, data.populations)
    return target
