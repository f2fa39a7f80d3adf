"""Signs that a register means something else, though each of its rows could be right."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesmort.data.names import folded
from bayesmort.data.records.columns import Column
from bayesmort.data.records.exposure import Tally
from bayesmort.data.records.spells import Spells, check_lives
from bayesmort.data.strata import listed
from bayesmort.errors import DataError

_MOST_DEATHS_MISSED_BY_CHANCE = 10
# One death on a few days of exposure must not set an age's rate.
_HIGHEST_RATE = 0.3


def note_years_without_deaths(counted: Tally, notes: list[str]) -> None:
    """A register that is read past the years in which it records deaths understates mortality."""
    deaths, exposure = (np.nansum(counted.arrays[name], axis=0) for name in ("deaths", "exposure"))
    with_deaths = np.flatnonzero(deaths.sum(axis=0))
    if not with_deaths.size:
        return
    first, last = with_deaths[[0, -1]]
    exposed = exposure[:, first : last + 1].sum(axis=1)
    rates = np.divide(deaths.sum(axis=1), exposed, out=np.zeros(len(exposed)), where=exposed > 0)
    expected = np.minimum(rates, _HIGHEST_RATE) @ exposure
    years = counted.years[[first, last]].tolist()
    for span, missed in (
        (f"before {years[0]}", expected[:first].sum()),
        (f"after {years[1]}", expected[last + 1 :].sum()),
    ):
        if missed > _MOST_DEATHS_MISSED_BY_CHANCE:
            notes.append(
                f"No one dies {span}, though the other years' rates would give {missed:,.0f} "
                "deaths or more then. If the register does not record the deaths of that time, "
                f"leave it out, as with window={tuple(years)}."
            )


def note_repeated_lives(identifier: Column, spells: Spells, notes: list[str]) -> None:
    """Check the spells by a column that looks like an identifier, though the call names none."""
    # A couple may share a policy's number, so a life is a number with a birth.
    rows = np.arange(len(spells.birth))
    keys = pd.DataFrame({"number": np.where(identifier.is_blank, -1 - rows, identifier.codes)})
    lives = keys.assign(birth=spells.birth).groupby(["number", "birth"]).ngroup().to_numpy()
    try:
        check_lives(identifier, spells, lives)
    except DataError as refusal:
        notes.append(
            f"{refusal} Every row is counted, so a life or its death may count twice; "
            f"life={identifier.name!r} refuses such rows."
        )


def note_spellings(name: str, labels: np.ndarray, notes: list[str]) -> None:
    is_alike = pd.Index([folded(label) for label in labels.tolist()]).duplicated(keep=False)
    if is_alike.any():
        notes.append(
            f"The labels {listed(labels[is_alike].tolist())} under {name!r} differ only in case, "
            "and are kept apart. If they mean the same, write them in one way."
        )
