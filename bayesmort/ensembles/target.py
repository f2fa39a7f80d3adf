"""What the searches for one population of a pool share."""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import DataError
from bayesmort.models.joint.cells import target_name


def within_target_years(data: MortalityData, target: str | None) -> MortalityData:
    """The data from the target's first year to its last."""
    own = data.select(population=target_name(data, target)) if data.populations else data
    years = own.years[(own.weights.to_numpy() > 0).any(axis=0)]
    if not years.size:
        raise DataError(f"{own.label} has no data in these ages and years. Choose another target.")
    return data.select(years=(int(years[0]), int(years[-1])))


def require_every_year(data: MortalityData, owner: str) -> None:
    """Refuse populations that lack whole years, since their indices cannot be compared."""
    used = (data.weights.to_numpy() > 0).any(axis=-2).reshape(-1, len(data.years))
    names = np.array(data.populations or (data.label or "the data",))
    if not used.all():
        short, last = names[~used.all(axis=1)], data.years[~used.all(axis=0)][-1]
        raise DataError(
            f"{owner} needs data in every year of {data.years[0]}-{data.years[-1]}, and some are "
            f"missing in {', '.join(short)}, the last of them {last}. Select other years or "
            "populations."
        )
