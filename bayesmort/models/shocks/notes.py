"""What a fit says about shocks that the user may not expect."""

from __future__ import annotations

import numpy as np

from bayesmort.data.shocks import PANDEMIC_YEARS
from bayesmort.models.shocks.offset import sizes_by_population
from bayesmort.models.shocks.years import (
    found_shock_years,
    pandemic_years,
    weighted_cells_for_shocks,
)
from bayesmort.results.fit import Fit
from bayesmort.results.hooks import marked_years

# An unmarked pandemic is worth a warning if it raised a year's deaths by this share.
_NOTABLE_EXCESS = 0.03


def shock_notes(fit: Fit) -> tuple[str, ...]:
    """Notes on a pandemic that is not marked, and on marked years that run on after it."""
    return _unmarked_pandemic_notes(fit) + _late_shock_notes(fit)


def _late_shock_notes(fit: Fit) -> tuple[str, ...]:
    last = int(fit.data.years[-1])
    if last <= max(PANDEMIC_YEARS) or last not in _found_years(fit):
        return ()
    marked = marked_years(fit)
    others = [year for year in marked if year <= max(PANDEMIC_YEARS)]
    return (
        f"the shock years are {', '.join(map(str, marked))}. They run to the end of the data, so "
        f"{last} does not move the trend, and its excess is expected to pass. To take the years "
        f"after {max(PANDEMIC_YEARS)} as ordinary, pass shocks={others}.",
    )


def _found_years(fit: Fit) -> list[int]:
    """The marked years of a fit or its members that the user did not list."""
    if isinstance(fit.model.shocks, str):
        return marked_years(fit)
    return [year for member in fit.members.values() for year in _found_years(member)]


def _unmarked_pandemic_notes(fit: Fit) -> tuple[str, ...]:
    """A note for a fit without `shocks` through years of the pandemic that stand out."""
    data, pandemic = fit.data, pandemic_years(fit.data)
    if not pandemic.any() or _minds_shocks(fit):
        return ()
    deaths, _ = weighted_cells_for_shocks(data)
    marked = found_shock_years(data)
    excess = np.array([size.excess for size in sizes_by_population(data, marked, 0.0)])
    total, without = deaths.sum(axis=1), (deaths * np.exp(-excess)).sum(axis=1)
    shares = (total / np.where(without > 0, without, np.inf) - 1) * (marked & pandemic)
    if shares.max() < _NOTABLE_EXCESS:
        return ()
    years = ", ".join(map(str, data.years[(shares > 0).any(axis=0)]))
    return (
        f"deaths in {years} stand up to {shares.max():.0%} above the trend of the years before, "
        "and the fit takes them as ordinary, which moves its trend and its jump-off. Pass "
        'shocks="pandemic" to the model to let that excess pass, or shocks=() to keep it.',
    )


def _minds_shocks(fit: Fit) -> bool:
    if fit.model.shocks is not None:
        return True
    return bool(fit.members) and all(map(_minds_shocks, fit.members.values()))
