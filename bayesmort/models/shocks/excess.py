"""The excess mortality of shocks, which lies on top of any model's own rates.

A model is fitted to exposures that are raised by the excess, which is an offset to its log rates.
The fit keeps that offset in its constants, and adds it to whatever the model says.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.models.shocks.priors import LARGEST_LASTING, PANDEMIC_FADE, recurrences
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

# The dimensions of a fit's constants "shock_offset" and so on. They are their own, since a model's
# constants may cover other populations or years than its fit does.
_DIMS = {
    "offset": ("shock_population", "shock_age", "shock_period"),
    "remainder": ("shock_population", "shock_age"),
    "fade": ("shock_population",),
    "fade_chances": ("shock_population", "shock_fade_value"),
    "marked": ("shock_population", "shock_period"),
}
_EMPTY_PERIODS = "shock_empty_periods"


@dataclass(frozen=True, eq=False)
class Excess:
    """The excess in log m of a fit's shocks, and how it goes on after the data."""

    offset: np.ndarray
    remainder: np.ndarray  # The excess of the last year that has weight.
    fade: np.ndarray
    fade_chances: np.ndarray  # Over `PANDEMIC_FADE.fades`, or zeros if the fade is not estimated.
    marked: np.ndarray
    lasting: float | None  # The share that never fades, or None if each path draws its own.
    recurs: bool  # Whether new shocks are drawn here, and not by the model.
    n_empty: int = 0  # The periods without weight that end the data.

    @classmethod
    def from_constants(
        cls, constants: xr.Dataset, lasting: float | None, recurs: bool
    ) -> Excess | None:
        if "shock_offset" not in constants.variables:
            return None
        arrays = {name: constants[f"shock_{name}"].to_numpy() for name in _DIMS}
        n_empty = int(constants.attrs.get(_EMPTY_PERIODS, 0))
        return cls(**arrays, lasting=lasting, recurs=recurs, n_empty=n_empty)

    def to_constants(self) -> xr.Dataset:
        return xr.Dataset(
            {f"shock_{name}": (dims, getattr(self, name)) for name, dims in _DIMS.items()},
            attrs={_EMPTY_PERIODS: self.n_empty} if self.n_empty else {},
        )

    def removed_from(self, data: MortalityData) -> MortalityData:
        """The same deaths, among so many more people that their rates hold no excess."""
        cells = data.to_xarray()
        factors = np.exp(self.offset).reshape(data.weights.shape)
        if data.has_counts:
            cells["exposure"] = cells["exposure"] * factors
        else:
            cells["death_rates"] = cells["death_rates"] / factors
        return MortalityData.from_xarray(cells)

    def underlying(self, fit: Fit) -> Fit:
        """The fit as its model made it, on data without the excess."""
        constants = fit.constants.drop_vars([f"shock_{name}" for name in _DIMS])
        return replace(fit, data=self.removed_from(fit.data), constants=constants)

    def added_to_paths(self, rates: np.ndarray, last_year: int, future: Future) -> np.ndarray:
        """The model's paths (chain, draw, ..., age, year) times what is left of the last shock."""
        step = future.years[0] - last_year
        ahead = future.years - last_year + self.n_empty * step
        paths = np.require(rates, requirements=("W", "C"))
        paths = paths.reshape(-1, *self.remainder.shape, len(ahead))
        # A stream of its own, so that the model's paths are the same with and without a shock.
        rng = None if future.rng is None else future.rng.spawn(1)[0]
        fade, lasting = self._fade_and_lasting(len(paths), rng)
        left = lasting + (1 - lasting) * fade[..., None] ** ahead
        for year in range(len(ahead)):
            paths[..., year] *= np.exp(self.remainder * left[..., year, None])
        if rng is not None and future.shocks and self.recurs:
            self._repeat_shocks(paths, rng)
        return paths.reshape(rates.shape)

    def _fade_and_lasting(
        self, n_paths: int, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each path's fade (path, population), and the share (path, 1, 1) that never fades."""
        fade = np.tile(self.fade, (n_paths, 1))
        lasting = np.full(n_paths, self.lasting or 0.0)
        if rng is not None:
            # One draw serves all the populations of a path, since they share the shock.
            quantile, share = rng.random((2, n_paths))
            for population, chances in enumerate(self.fade_chances):
                if chances.any():
                    chosen = np.searchsorted(chances.cumsum()[:-1], quantile)
                    fade[:, population] = PANDEMIC_FADE.fades[chosen]
            if self.lasting is None:
                lasting = share * rng.choice(LARGEST_LASTING, n_paths)
        return fade, lasting[:, None, None]

    def _repeat_shocks(self, paths: np.ndarray, rng: np.random.Generator) -> None:
        marked = np.asarray(self.marked.any(axis=0))
        if not marked.any():
            return
        past = np.moveaxis(self.offset[..., marked], -1, 0)
        n_fitted = len(marked) - self.n_empty
        struck, chosen = recurrences((len(paths),), len(past), n_fitted, paths.shape[-1], rng)
        path, year = np.nonzero(struck)
        paths[path, ..., year] *= np.exp(past[chosen[path, year]])
