"""The multivariate random walk with drift."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import linalg

from bayesmort.errors import check_choice
from bayesmort.priors import Prior
from bayesmort.processes.arima import arima_law
from bayesmort.processes.autoregression import autoregressive_paths
from bayesmort.processes.base import DRIFT_PRIOR, SIGMA_PRIOR, Process
from bayesmort.processes.correlated import correlated_walk
from bayesmort.processes.gaussian import SeriesDistribution
from bayesmort.processes.graph import Builder
from bayesmort.processes.parameters import Parameters
from bayesmort.processes.student import (
    DEGREES_PRIOR,
    fit_student_steps,
    independent_student_walk,
    rarities,
)


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Process):
    """k(t) = k(t - 1) + drift + e(t), with e(t) ~ Normal(0, Sigma) across the indices.

    The classical estimates are the mean and the sample covariance of the steps (Lee and Carter,
    1992; Cairns, Blake and Dowd, 2006).

    Parameters
    ----------
    drift
        Whether the steps have a mean.
    correlated
        Whether the steps of several indices are correlated.
    steps
        "normal", or "student" for Student's t with estimated `degrees_of_freedom`. A war or an
        epidemic then counts as a rare step, and does not widen the ordinary ones. `sigma` is then
        the scale of the t, and the classical estimates maximise the likelihood.
    window
        Estimate from only this many of the latest values.

    See Also
    --------
    ARIMA : Steps that depend on earlier ones.
    LocalLinearTrend : A drift that changes.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> fit = bm.CBD(period=bm.RandomWalk(window=20)).fit(data, "ml")
    >>> round(fit.parameters["kappa_drift"].sel(term=1).item(), 2)
    -0.03
    """

    drift: bool = True
    correlated: bool = True
    steps: Literal["normal", "student"] = "normal"

    _parameters: ClassVar[tuple[str, ...]] = ("drift", "sigma", "correlation", "degrees_of_freedom")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("drift", self.drift, (True, False))
        check_choice("correlated", self.correlated, (True, False))
        check_choice("steps", self.steps, ("normal", "student"))

    @property
    def _heavy_tailed(self) -> bool:
        return self.steps == "student"

    def _title(self) -> str:
        features = ["drift"] * self.drift + ["Student's t steps"] * self._heavy_tailed
        return "random walk" + (f" with {' and '.join(features)}" if features else "")

    def _estimate(self, index: np.ndarray, like: Parameters | None) -> Parameters:
        known = np.flatnonzero(np.isfinite(index).all(axis=0))
        self._require_values(index[:, known], 2 + self.drift)
        steps, gaps = np.diff(index[:, known]), np.diff(known)
        joined = self.correlated and len(index) > 1
        estimates = {}
        if self._heavy_tailed:
            groups = [steps] if joined else list(steps[:, None])
            each = [fit_student_steps(group, gaps, self.drift) for group in groups]
            drifts, scales, degrees = zip(*each, strict=True)
            drift, covariance = np.concatenate(drifts), linalg.block_diag(*scales)
            estimates["degrees_of_freedom"] = np.resize(degrees, len(index))
        else:
            drift = steps.sum(axis=1) / gaps.sum() * self.drift
            errors = (steps - drift[:, None] * gaps) / np.sqrt(gaps)
            covariance = errors @ errors.T / (len(gaps) - self.drift)
        if self.drift:
            estimates["drift"] = drift
        estimates["sigma"] = sigma = np.sqrt(covariance.diagonal())
        if joined:
            spread = np.where(sigma > 0, sigma, 1.0)
            pairs = np.triu_indices(len(index), 1)
            estimates["correlation"] = (covariance / np.outer(spread, spread))[pairs]
        return estimates

    def _law(self, parameters: Parameters, length: int) -> SeriesDistribution:
        return arima_law(np.zeros(0), 1, np.zeros(0), length, self.drift)

    def _project(
        self,
        parameters: Parameters,
        index: np.ndarray,
        steps: int,
        rng: np.random.Generator | None,
        removed: int,
    ) -> np.ndarray:
        known = np.flatnonzero(np.isfinite(index).all(axis=(0, 1)))
        index, behind = index[..., : known[-1] + 1], index.shape[-1] - 1 - known[-1]
        drift = parameters.get("drift", np.zeros((1, 1)))[..., None]
        changes = autoregressive_paths(
            np.diff(index) - drift,
            np.zeros((1, 1, 0)),
            _covariance_root(parameters),
            behind + steps,
            rng,
            max(removed - 1, 0),
        )
        if self._heavy_tailed and rng is not None:
            degrees = np.broadcast_to(parameters["degrees_of_freedom"], changes.shape[:2])
            changes *= rarities(degrees[:, :1] if self.correlated else degrees, behind + steps, rng)
        return (index[..., -1:] + (changes + drift).cumsum(axis=-1))[..., behind:]

    def _priors(self, several: bool, removed: int) -> dict[str, Prior]:
        priors = {"scaled_drift": DRIFT_PRIOR} if self.drift and removed < 2 else {}
        priors["scaled_sigma"] = SIGMA_PRIOR
        if self._heavy_tailed:
            priors["degrees_of_freedom"] = DEGREES_PRIOR
        if several and self.correlated:
            priors["coupling"] = Prior("Normal", mu=0, sigma=0.5)
        return priors

    def _define(self, builder: Builder) -> Any:
        drift = self.drift and builder.removed < 2
        if self.correlated and len(builder.guess) > 1:
            return correlated_walk(builder, drift, self._heavy_tailed)
        if self._heavy_tailed:
            return independent_student_walk(builder, drift)
        return builder.independent(builder.mean_step(drift), builder.coordinates(differences=1))


def _covariance_root(parameters: Parameters) -> np.ndarray:
    sigma = parameters["sigma"]
    n_series = sigma.shape[1]
    root = np.eye(n_series)
    if "correlation" in parameters:
        matrix = np.tile(root, (len(sigma), 1, 1))
        rows, columns = np.triu_indices(n_series, 1)
        matrix[:, columns, rows] = parameters["correlation"]
        # Cholesky's method would fail where there are fewer steps than series.
        values, vectors = np.linalg.eigh(matrix)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return sigma[..., None] * root
