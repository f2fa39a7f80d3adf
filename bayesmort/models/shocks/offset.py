"""Taking shocks out of the data before a model is fitted, and putting them back in its fit."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.models.shocks.sizes import ShockSizes, shock_sizes
from bayesmort.models.shocks.years import (
    found_shock_years,
    pandemic_years,
    shock_years,
    weighted_cells_for_shocks,
)
from bayesmort.results.draws import statistics_of
from bayesmort.results.excess import excess_constants, without_excess

if TYPE_CHECKING:
    from bayesmort.models.contract.base import Model
    from bayesmort.results.fit import Fit

# An unmarked pandemic is worth a warning if it raised a year's deaths by this share.
_NOTABLE_EXCESS = 0.03


@dataclass(frozen=True, eq=False)
class ShockOffset:
    """The shocks of accepted data under a model's options. Without any, it changes nothing."""

    model: Model
    data: MortalityData
    marked: np.ndarray
    sizes: tuple[ShockSizes, ...] = ()

    @classmethod
    def of(cls, model: Model, data: MortalityData) -> ShockOffset:
        if model.traits.shocks == "own" or not model.shocks:
            return cls(model, data, np.zeros((1, len(data.years)), dtype=bool))
        marked = shock_years(model, model.shocks, data)
        return cls(model, data, marked, _sizes(data, marked, model.shock_fade))

    @property
    def underlying_model(self) -> Model:
        """The model with its years settled, so that it does not look for shocks again."""
        if not self.sizes:
            return self.model
        settled = copy.copy(self.model)
        own = self.model.traits.shocks == "marked"
        years = self.data.years[self.marked.any(axis=0) & own]
        object.__setattr__(settled, "shocks", tuple(years.tolist()))
        return settled

    @property
    def underlying_data(self) -> MortalityData:
        return without_excess(self.data, self._offset) if self._applies else self.data

    def restore(self, fit: Fit) -> Fit:
        """A fit of the underlying model and data as one of the user's."""
        if not self._applies:
            return fit if fit.model is self.model else replace(fit, model=self.model)
        data, kept = fit.data, self._positions(fit.data)
        populations, ages, years = kept
        sizes = [self.sizes[population] for population in populations]
        marked = self.marked[np.ix_(populations, years)]
        constants = excess_constants(
            self._offset[np.ix_(*kept)],
            np.array([own.excess[ages, years[-1]] for own in sizes]),
            np.array([own.fade for own in sizes]),
            np.array([own.fade_chances for own in sizes]),
            marked,
        )
        statistics = dict(statistics_of(fit))
        if self.model.traits.shocks == "offset":
            constants.coords["shock_year"] = data.years[marked.any(axis=0)]
            if "n_parameters" in statistics:
                statistics["n_parameters"] += sum(own.n_parameters for own in sizes)
        # Copied, not divided back, so that fits with and without shocks hold equal data.
        cells, name = data.to_xarray(), "exposure" if data.has_counts else "death_rates"
        given = self.data.to_xarray()[name].to_numpy().reshape(self._offset.shape)
        cells[name] = cells[name].copy(data=given[np.ix_(*kept)].reshape(data.weights.shape))
        return replace(
            fit,
            model=self.model,
            data=MortalityData.from_xarray(cells),
            constants=xr.merge([fit.constants, constants], combine_attrs="override"),
            _statistics=statistics,
        )

    @property
    def _offset(self) -> np.ndarray:
        excess = np.array([own.excess for own in self.sizes])
        if self.model.traits.shocks == "marked":
            return excess * ~self.marked[:, None]
        return excess

    @property
    def _applies(self) -> bool:
        if not self.marked.any():
            return False
        lasts = self.marked[:, -1].any() and self.model.shock_lasting != 0
        return bool(lasts or self._offset.any() or any(own.fade for own in self.sizes))

    def _positions(self, part: MortalityData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where the populations, ages and years that a model kept lie in the data."""
        pool = self.data.populations
        populations = (
            [pool.index(name) for name in part.populations or [part.label]] if pool else [0]
        )
        return (
            np.array(populations),
            np.searchsorted(self.data.ages, part.ages),
            np.searchsorted(self.data.years, part.years),
        )


def _sizes(data: MortalityData, marked: np.ndarray, fade: float | None) -> tuple[ShockSizes, ...]:
    pandemic = pandemic_years(data)
    return tuple(
        shock_sizes(deaths, exposure, data.ages, data.years, own, pandemic, fade)
        for deaths, exposure, own in zip(*weighted_cells_for_shocks(data), marked, strict=True)
    )


def unmarked_pandemic_notes(fit: Fit) -> tuple[str, ...]:
    """A note for a fit without `shocks` through years of the pandemic that stand out."""
    data, pandemic = fit.data, pandemic_years(fit.data)
    if not pandemic.any() or _minds_shocks(fit):
        return ()
    deaths, _ = weighted_cells_for_shocks(data)
    marked = found_shock_years(data)
    excess = np.array([own.excess for own in _sizes(data, marked, 0.0)])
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
