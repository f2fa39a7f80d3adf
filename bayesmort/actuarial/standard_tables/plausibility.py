"""Figures that are probabilities, and yet no table of human mortality."""

from __future__ import annotations

import pandas as pd

from bayesmort.actuarial.standard_tables.published import Published
from bayesmort.data.vocabulary import words
from bayesmort.errors import DataWarning, warn

# A table that jumps to q = 1 from below this has not run its course.
_LOWEST_LAST_PROBABILITY = 0.2
# The median q over each span of ages lies within these limits, with room to spare, from the
# healthiest insured lives to the populations of the eighteenth century.
_USUAL = {(20, 59): (0.0, 0.2), (60, 79): (0.0005, 0.3), (80, 99): (0.01, 1.0)}
_FEWEST_AGES = 5
# No table falls so far from young adults to the old.
_LEAST_RATIO = 0.5
# Up to this age, q stays below this figure and 1 - q mostly above it.
_LAST_AGE_OF_LOW_Q, _HIGH_Q = 89, 0.7


def check_probabilities(table: Published, q: pd.DataFrame) -> None:
    """Warn if a table (age, year) ends abruptly, or looks like no life table."""
    if len(q) > 1 and (q.iloc[-1] == 1).all() and q.iloc[-2].max() < _LOWEST_LAST_PROBABILITY:
        warn(
            f"{table.place} jumps from q = {q.iloc[-2].max():.3g} to 1 at age {q.index[-1]}, so no "
            f"one lives beyond it. If that row is an open group, label it {q.index[-1]}+.",
            DataWarning,
        )
    before_old_age = q.loc[:_LAST_AGE_OF_LOW_Q].to_numpy()
    if "px" in words(table.name) or (before_old_age.size and (before_old_age > _HIGH_Q).all()):
        warn(
            f"{table.place} is read as probabilities of dying, and may hold those of surviving. "
            "If it does, give 1 - p in a column named qx.",
            DataWarning,
        )
    elif oddity := _oddity(q.median(axis=1)):
        warn(
            f"{table.place} looks like no human life table: {oddity}. It may hold factors, one "
            "cause of death or another kind of rate, or its ages may be wrong.",
            DataWarning,
        )


def _oddity(q: pd.Series) -> str | None:
    if q.nunique() == 1:
        return None  # a textbook's constant force
    typical = {
        span: float(q.loc[span[0] : span[1]].median())
        for span in _USUAL
        if len(q.loc[span[0] : span[1]]) >= _FEWEST_AGES
    }
    for (first, last), median in typical.items():
        least, most = _USUAL[first, last]
        if not least <= median <= most:
            return f"q is about {median:.2g} at its ages within {first}-{last}"
    medians = list(typical.values())
    if len(medians) > 1 and medians[-1] < _LEAST_RATIO * medians[0]:
        return f"q falls with age, from about {medians[0]:.2g} to {medians[-1]:.2g}"
    return None
