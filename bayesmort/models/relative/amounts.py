"""Deaths by amounts as an equivalent number of lives."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.data.strata import groups
from bayesmort.errors import DataError


def equivalent_lives(data: MortalityData, rates: np.ndarray, by: Sequence[str]) -> MortalityData:
    """The data with their amounts in place of lives, in a unit that gives Poisson's variance.

    Deaths by amounts have the mean sum(m a) and the variance sum(m a^2), over lives with the rate m
    and the amount a. The unit is their ratio under the reference's `rates`. Populations that share
    the strata `by` share a unit, so that a life weighs in proportion to its amount among them.
    """
    if data.amounts is None:
        raise DataError(
            "amounts=True needs data with amounts. Read the lives with "
            "bm.read_records(..., amount=), which keeps what their variance needs."
        )
    strata = data.strata.assign(population=data.strata.index).reset_index(drop=True)
    codes, _ = groups(strata, [name for name in by if name in strata])
    weights = data.weights.to_numpy().reshape(rates.shape)

    def expected(name: str) -> np.ndarray:
        cells = weights * rates * data.amounts[name].to_numpy().reshape(rates.shape)  # type: ignore[index]
        return np.bincount(codes, np.nansum(cells, axis=(1, 2)))[codes]

    mean, variance = expected("exposure"), expected("exposure_squared")
    per_unit = np.divide(mean, variance, out=np.ones_like(mean), where=variance > 0)
    per_unit = per_unit.reshape(*data.weights.shape[:-2], 1, 1)
    cells = data.to_xarray().drop_vars("death_rates", errors="ignore")
    scaled = {name: cells[f"amount_{name}"] * per_unit for name in ("deaths", "exposure")}
    counted = cells["weights"].where(scaled["exposure"] > 0, 0.0)
    return MortalityData.from_xarray(cells.assign(**scaled, weights=counted))
