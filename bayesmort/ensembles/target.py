"""What the searches for one population of a pool share."""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import DataError
from bayesmort.models.joint.cells import target_name
from bayesmort.models.shared.gaps import inner_gaps, years_with_data


def within_target_years(data: MortalityData, target: str | None) -> MortalityData:
    """The data from the target's first year to its last."""
    target_data = data.select(population=target_name(data, target)) if data.populations else data
    years = target_data.years[(target_data.weights.to_numpy() > 0).any(axis=0)]
    if not years.size:
        raise DataError(
            f"{target_data.label} has no data in these ages and years. Choose another target."
        )
    return data.select(years=(int(years[0]), int(years[-1])))


def require_same_span(data: MortalityData, owner: str) -> None:
    """Refuse populations that start late or end early, since their indices cannot be compared."""
    used = years_with_data(data).reshape(-1, len(data.years))
    spanned = used | inner_gaps(used)
    names = np.array(data.populations or (data.label or "the data",))
    if not spanned.all():
        short, last = names[~spanned.all(axis=1)], data.years[~spanned.all(axis=0)][-1]
        raise DataError(
            f"{owner} needs data from {data.years[0]} to {data.years[-1]}, and some years are "
            f"missing in {', '.join(short)}, the last of them {last}. Select other years or "
            "populations."
        )


def missing_year_notes(data: MortalityData) -> tuple[str, ...]:
    """What a search did about the years inside the range that have no data."""
    missing = inner_gaps(years_with_data(data)).reshape(-1, len(data.years)).any(axis=0)
    if not missing.any():
        return ()
    years = ", ".join(map(str, data.years[missing]))
    return (f"there are no data in {years}; the search interpolated the log rates there.",)
