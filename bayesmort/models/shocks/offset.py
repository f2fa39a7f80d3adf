"""Taking shocks out of the data before a model is fitted, and putting them back in its fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.models.shocks.excess import Excess
from bayesmort.models.shocks.sizes import ShockSizes, shock_sizes
from bayesmort.models.shocks.years import (
    pandemic_years,
    weighted_cells_for_shocks,
)
from bayesmort.results.empty_years import empty_years_at_end
from bayesmort.results.fit import Fit


@dataclass(frozen=True, eq=False)
class ShockOffset:
    """The excess of shocks in accepted data. Without any, it changes nothing."""

    data: MortalityData
    excess: Excess | None
    # Each population's excess (population, age, year), also where the model estimates it again.
    sizes: tuple[ShockSizes, ...] = ()

    @classmethod
    def none(cls, data: MortalityData) -> ShockOffset:
        return cls(data, None)

    @classmethod
    def of(
        cls,
        data: MortalityData,
        marked: np.ndarray,
        fade: float | None,
        lasting: float | None,
        models_marked_years: bool,
    ) -> ShockOffset:
        """If the model estimates the marked years itself, only what lingers is an offset."""
        if not marked.any():
            return cls.none(data)
        sizes = sizes_by_population(data, marked, fade)
        whole = np.array([size.excess for size in sizes])
        excess = Excess(
            offset=whole * ~marked[:, None] if models_marked_years else whole,
            remainder=whole[..., -1],
            fade=np.array([size.fade for size in sizes]),
            fade_chances=np.array([size.fade_chances for size in sizes]),
            marked=marked.astype(int),
            lasting=lasting,
            recurs=not models_marked_years,
        )
        may_last = marked[:, -1 - empty_years_at_end(data)].any() and lasting != 0
        if may_last or excess.offset.any() or excess.fade.any():
            return cls(data, excess, sizes)
        return cls.none(data)

    @property
    def underlying_data(self) -> MortalityData:
        return self.data if self.excess is None else self.excess.removed_from(self.data)

    def put_back(self, fit: Fit) -> Fit:
        """A fit to the underlying data as one to the user's. It may cover only a part of them."""
        if self.excess is None:
            return fit
        populations, ages, years = self._positions(fit.data)
        kept = np.ix_(populations, ages, years)
        n_empty = empty_years_at_end(fit.data)
        sizes = [self.sizes[population] for population in populations]
        excess = replace(
            self.excess,
            offset=self.excess.offset[kept],
            remainder=np.array([size.excess[ages, years[-1 - n_empty]] for size in sizes]),
            n_empty=n_empty,
            fade=self.excess.fade[populations],
            fade_chances=self.excess.fade_chances[populations],
            marked=self.excess.marked[np.ix_(populations, years)],
        )
        constants, statistics = excess.to_constants(), dict(fit._statistics)
        if excess.recurs:
            constants.coords["shock_year"] = fit.data.years[excess.marked.any(axis=0)]
            if "n_parameters" in statistics:
                statistics["n_parameters"] += sum(size.n_parameters for size in sizes)
        # Copied, not divided back, so that fits with and without shocks hold equal data.
        cells = fit.data.to_xarray()
        name = "exposure" if fit.data.has_counts else "death_rates"
        original = self.data.to_xarray()[name].to_numpy().reshape(self.excess.offset.shape)
        cells[name] = cells[name].copy(data=original[kept].reshape(fit.data.weights.shape))
        return replace(
            fit,
            data=MortalityData.from_xarray(cells),
            constants=xr.merge([fit.constants, constants], combine_attrs="no_conflicts"),
            _statistics=statistics,
        )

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


def sizes_by_population(
    data: MortalityData, marked: np.ndarray, fade: float | None
) -> tuple[ShockSizes, ...]:
    """The excess of the marked years (population, year)."""
    pandemic = pandemic_years(data)
    return tuple(
        shock_sizes(deaths, exposure, data.ages, data.years, years, pandemic, fade)
        for deaths, exposure, years in zip(*weighted_cells_for_shocks(data), marked, strict=True)
    )
