"""The three ways in which the bootstrap makes new data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.usage import refuse_ranges
from bayesmort.evaluation.replicates import central_observation, observed_counts, replicate
from bayesmort.evaluation.residuals import residuals
from bayesmort.results.fit import Fit
from bayesmort.results.observation import Observation

KINDS = ("semiparametric", "parametric", "residual")


class Resampler:
    """Makes data like those of an "ml" fit. Cells of zero weight keep what they hold."""

    def __init__(self, fit: Fit, kind: str) -> None:
        refuse_ranges("A bootstrap", fit.data)
        self._data = fit.data
        self._observation = central_observation(fit)
        self._deaths, self._exposure = observed_counts(fit)
        self._rates = fit.central
        self._residuals = residuals(fit).to_numpy() if kind == "residual" else None
        # A likelihood that estimates its noise would find it twice over around the observed rates.
        if kind == "semiparametric" and self._observation.has_fixed_variance:
            self._rates = self._observation.crude_rates(self._deaths, self._exposure)

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[MortalityData]:
        """Yield `count` data sets."""
        if self._residuals is None:
            rates = self._rates.expand_dims(draw=count)
            new = replicate(self._observation, rates, self._deaths, self._exposure, rng)
            drawn = np.broadcast_arrays(*(array.to_numpy() for array in new))
        else:
            drawn = self._from_residuals(self._residuals, count, rng)
        for new_deaths, new_exposure in zip(*drawn, strict=True):
            yield self._as_data(new_deaths, new_exposure)

    def _from_residuals(
        self, pool: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        weights = self._data.weights.to_numpy()
        used = weights > 0
        targets = rng.choice(pool[used], (count, used.sum())) / np.sqrt(weights[used])
        arrays = self._rates, self._deaths, self._exposure, *self._observation.arrays().values()
        cells = [array.to_numpy()[used] for array in xr.broadcast(*arrays)]
        drawn = np.full((2, count, *used.shape), np.nan)
        drawn[:, :, used] = invert_residuals(self._observation, targets, *cells)
        return tuple(drawn)

    def _as_data(self, deaths: np.ndarray, exposure: np.ndarray) -> MortalityData:
        data, kept = self._data, np.isnan(deaths)
        if data.has_counts and not self._observation.exposure_per_death:
            return data.with_deaths(np.where(kept, data.deaths.to_numpy(), deaths))
        grid = data.to_xarray()
        drawn = (
            {"deaths": deaths, "exposure": exposure} if data.has_counts else {"death_rates": deaths}
        )
        for name, values in drawn.items():
            grid[name].data = np.where(kept, grid[name].to_numpy(), values)
        return MortalityData.from_xarray(grid)


def invert_residuals(
    observation: Observation,
    targets: np.ndarray,
    rates: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
    *parameters: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The deaths and exposures whose deviance residuals are `targets`, or the nearest possible.

    A residual below that of no deaths gives none, and a binomial cell loses at most all its lives.
    """
    from scipy.optimize.elementwise import bracket_root, find_root

    lost = observation.exposure_per_death
    lives = exposure + lost * deaths

    # The residual is almost linear in the root of the deaths, so few steps are needed.
    def excess(root: np.ndarray, *cells: np.ndarray) -> np.ndarray:
        target, rate, size, *rest = cells
        count = np.minimum(root**2, size) if lost else root**2
        arrays = rate, count, size - lost * count, *rest
        magnitude = np.sqrt(np.maximum(observation.plain_deviance(*arrays), 0))
        return np.copysign(magnitude, observation.plain_pearson(*arrays)) - target

    cells = targets, rates, lives, *parameters
    expected = np.sqrt(rates * exposure)
    lowest, highest = 1e-6 * expected, np.sqrt(lives) if lost else np.inf
    first = 0.9 * np.minimum(expected, highest), np.minimum(1.1 * expected, highest)
    with np.errstate(all="ignore"):
        bracket = bracket_root(excess, *first, xmin=lowest, xmax=highest, args=cells, maxiter=50)
        root = find_root(excess, bracket.bracket, args=cells, tolerances={"xrtol": 1e-7}).x
    nearest = np.where(targets < 0, 0.0, lives)
    new = np.where(bracket.success, root**2, nearest)
    return new, lives - lost * new
