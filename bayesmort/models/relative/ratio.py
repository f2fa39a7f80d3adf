"""The log of the ratio to the reference as a linear model, and its penalised fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, optimize

from bayesmort.data import MortalityData
from bayesmort.likelihoods import Likelihood

AGE_SCALE = 25.0
# The standard deviation of the level, and the medians and log spreads of those of the effects.
LEVEL_SD = 1.0
SD_PRIORS = {"age_sd": (0.12, 0.7), "drift_sd": (0.007, 0.6)}

_KEPT_VARIANCE = 0.9995
_LONGEST_OPEN_GROUP = 6.0
_NEWTON_STEPS = 100


def age_basis(data: MortalityData, expected: np.ndarray) -> np.ndarray:
    """Functions (age, basis) that turn independent weights into a Matérn 5/2 process.

    Each has mean zero over the `expected` deaths by age, so that the level is the overall ratio.
    """
    middles = (
        data.ages + np.where(np.isinf(data.age_widths), _LONGEST_OPEN_GROUP, data.age_widths) / 2
    )
    distance = np.sqrt(5) * np.abs(middles[:, None] - middles) / AGE_SCALE
    variances, vectors = np.linalg.eigh((1 + distance + distance**2 / 3) * np.exp(-distance))
    variances, vectors = variances[::-1], vectors[:, ::-1]
    count = np.searchsorted(np.cumsum(variances), _KEPT_VARIANCE * variances.sum()) + 1
    basis = vectors[:, :count] * np.sqrt(variances[:count])
    return basis - expected @ basis / expected.sum()


def year_basis(data: MortalityData) -> np.ndarray:
    """Functions (year, step) that turn yearly steps into a random walk that ends at zero."""
    count = len(data.years)
    return -np.triu(np.ones((count, count - 1))) * np.sqrt(np.diff(data.years))


@dataclass(frozen=True, eq=False)
class Mode:
    """Coefficients (population, coefficient), their precision, and the effects' spreads."""

    coefficients: np.ndarray
    precisions: np.ndarray
    sds: dict[str, float]
    n_parameters: float
    converged: bool


class RatioDesign:
    """Deaths and expected deaths (population, cell), and the design (cell, coefficient).

    The coefficients are the level, the weights of the age functions, and any yearly steps.
    """

    def __init__(
        self, data: MortalityData, constants: xr.Dataset, drift: bool, likelihood: Likelihood
    ) -> None:
        self._likelihood = likelihood
        self.by_age = constants["age_basis"].to_numpy()
        self.by_year = year_basis(data)[:, : None if drift else 0]
        self.sd_names = list(SD_PRIORS)[: 1 + drift]
        n_ages, n_years = len(data.ages), len(data.years)
        weights = data.weights.to_numpy().reshape(-1, n_ages * n_years)
        used = weights.any(axis=0)

        def cells(values: xr.DataArray) -> np.ndarray:
            return np.where(weights > 0, values.to_numpy().reshape(weights.shape), 0)[:, used]

        self._weights, self._deaths = weights[:, used], cells(data.deaths)
        self._expected = cells(data.exposure * constants["reference_rates"].to_numpy())
        ages, years = np.divmod(np.flatnonzero(used), n_years)
        self._design = np.column_stack([np.ones(len(ages)), self.by_age[ages], self.by_year[years]])

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """The level, the weights and the steps, along the last axis."""
        return np.split(coefficients, [1, 1 + self.by_age.shape[1]], axis=-1)

    def log_ratios(self, coefficients: np.ndarray) -> np.ndarray:
        """On the whole grid (population, age, year)."""
        level, weights, steps = self.split(coefficients)
        return (level + weights @ self.by_age.T)[..., None] + (steps @ self.by_year.T)[:, None]

    def mode(self) -> Mode:
        """The spreads maximise Laplace's marginal likelihood times their log-normal priors."""
        medians, spreads = np.array([SD_PRIORS[name] for name in self.sd_names]).T

        def loss(standardised: np.ndarray) -> float:
            sds = medians * np.exp(spreads * standardised)
            penalty = self._penalty(sds)
            mode = self.mode_given(dict(zip(self.sd_names, sds, strict=True)))
            volumes = np.linalg.slogdet(mode.precisions)[1] - np.log(penalty).sum()
            objective = self._objective(mode.coefficients, penalty)
            return float((volumes / 2 - objective).sum() + standardised @ standardised / 2)

        optimum = optimize.minimize(
            loss, np.zeros(len(medians)), bounds=[(-8, 8)] * len(medians), options={"eps": 1e-5}
        )
        sds = medians * np.exp(spreads * optimum.x)
        return self.mode_given(dict(zip(self.sd_names, sds.tolist(), strict=True)))

    def mode_given(self, sds: dict[str, float]) -> Mode:
        """Newton's method on the penalised likelihood, which is concave."""
        penalty, design = self._penalty([sds[name] for name in self.sd_names]), self._design
        coefficients = np.zeros((len(self._deaths), design.shape[1]))
        coefficients[:, 0] = np.log((self._deaths.sum(1) + 0.5) / (self._expected.sum(1) + 0.5))
        for _ in range(_NEWTON_STEPS):
            ratios = np.exp(coefficients @ design.T)
            score, information = self._likelihood.derivatives(ratios, self._deaths, self._expected)
            scores, curvature = self._weights * score, self._weights * information
            precisions = (design.T * curvature[:, None]) @ design + np.diag(penalty)
            slopes = scores @ design - penalty * coefficients
            steps = np.linalg.solve(precisions, slopes[..., None])[..., 0]
            change = np.abs(steps @ design.T).max(axis=1, keepdims=True)
            # No log rate moves by more than 1 at a time, so the steps cannot overshoot far.
            coefficients += steps / np.maximum(change, 1)
            if converged := bool(change.max() < 1e-9):
                break
        shrunk = np.einsum("pkk,k->", np.linalg.inv(precisions), penalty)
        return Mode(coefficients, precisions, sds, coefficients.size - shrunk, converged)

    def errors(self, sds: dict[str, float], n_paths: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (path, population, age) of the estimate's error in the last year's log ratio."""
        draws = []
        for precision in self.mode_given(sds).precisions:
            noise = rng.standard_normal((len(precision), n_paths))
            draws.append(linalg.solve_triangular(linalg.cholesky(precision), noise).T)
        level, weights, _ = self.split(np.stack(draws, axis=1))
        return level + weights @ self.by_age.T

    def _penalty(self, sds: Any) -> np.ndarray:
        counts = [1, self.by_age.shape[1], self.by_year.shape[1]]
        return np.repeat([LEVEL_SD, *sds], counts[: 1 + len(sds)]) ** -2.0

    def _objective(self, coefficients: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        means = self._expected * np.exp(coefficients @ self._design.T)
        # Counted from a perfect fit, which keeps the sum small enough for finite differences.
        losses, least = (
            self._likelihood.loss(each, self._deaths, 1.0) for each in (means, self._deaths)
        )
        return (self._weights * (least - losses)).sum(axis=1) - coefficients**2 @ penalty / 2
