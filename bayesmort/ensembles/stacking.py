"""Weights and a spread that would have served an ensemble best on past years."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.data import MortalityData
from bayesmort.ensembles.members import Members
from bayesmort.results.future import Future
from bayesmort.results.observation import HALF_A_DEATH

SPREAD_LIMITS = (0.5, 4.0)
VALIDATION_PATHS = 400


@dataclass(frozen=True, eq=False)
class PastForecasts:
    """The members' forecasts of log rates that they had not seen, as arrays (member, cell)."""

    errors: np.ndarray
    path_variances: np.ndarray
    noise_variances: np.ndarray

    def crps(self, weights: np.ndarray, spread: float, disagreement: bool) -> float:
        """The mean CRPS of a normal distribution with the ensemble's centre and variance."""
        error = weights @ self.errors
        between = (self.errors - error) ** 2 if disagreement else 0.0
        variance = weights @ (spread**2 * (self.path_variances + between) + self.noise_variances)
        sd = np.sqrt(np.maximum(variance, 1e-12))
        z = error / sd
        shape = z * special.erf(z / 2**0.5) + (2**0.5 * np.exp(-(z**2) / 2) - 1) / np.pi**0.5
        return float(np.mean(sd * shape))

    def best(
        self, weights: np.ndarray | None, spread: float | None, disagreement: bool
    ) -> tuple[np.ndarray, float, bool]:
        """Choose whichever of the two is None. The last value says if the search converged."""
        from scipy import optimize

        count = len(self.errors)
        start = np.append(np.full(count, 1 / count) if weights is None else weights, spread or 1.0)
        limits = [(0.0, 1.0) if weights is None else (value, value) for value in start[:-1]]
        limits.append(SPREAD_LIMITS if spread is None else (spread, spread))
        unit = self.crps(start[:-1], start[-1], disagreement)
        total = {"type": "eq", "fun": lambda values: values[:-1].sum() - 1}
        optimum = optimize.minimize(
            lambda values: self.crps(values[:-1], values[-1], disagreement) / unit,
            start,
            method="SLSQP",
            bounds=limits,
            constraints=[total] if weights is None else [],
            options={"ftol": 1e-10, "maxiter": 500},
        )
        best = np.maximum(optimum.x[:-1], 0.0)
        return best / best.sum(), float(optimum.x[-1]), bool(optimum.success)


def validate(members: Members, data: MortalityData, rng: np.random.Generator) -> np.ndarray:
    """The fields of `PastForecasts` for the years of `data` after the members'."""
    seen = members.data
    test = data.select(
        ages=(seen.ages[0], seen.ages[-1]),
        years=(data.years[data.years > seen.years[-1]][0], data.years[-1]),
        population=(list(seen.populations) or seen.label) if data.populations else None,
    )
    scored, exposure = test.weights.to_numpy() > 0, test.exposure.to_numpy()

    def log_rates(deaths: np.ndarray) -> np.ndarray:
        return np.log(np.where(deaths == 0, HALF_A_DEATH, deaths)[..., scored] / exposure[scored])

    paths, centres = members.paths(Future(test.years, rng), VALIDATION_PATHS)
    samples = xr.Dataset(coords={"chain": [0], "draw": np.arange(VALIDATION_PATHS)})
    grid = test.exposure.expand_dims(dict(samples.coords))
    noise = []
    for member_paths, observation in zip(paths, members.observations(samples), strict=True):
        deaths = observation.simulate(
            grid.copy(data=np.exp(member_paths)[None]), test.exposure, rng
        )
        noise.append((log_rates(deaths.to_numpy()[0]) - member_paths[:, scored]).var(axis=0))
    errors = centres[:, scored] - log_rates(test.deaths.to_numpy())
    return np.array(
        [errors, [member_paths[:, scored].var(axis=0) for member_paths in paths], noise]
    )
