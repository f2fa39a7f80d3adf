"""A cheap stand-in for the marginal likelihood of the scales.

The data cannot tell a small variance from none, but do rule out a large one, so the likelihood is
far from normal in the scales' logarithms. It is nearly that of a chi-squared variable in v, the
variance plus the noise around it, and so nearly normal in the cube root of 1 / v (Wilson and
Hilferty, 1931). The stand-in is a quadratic in those cube roots.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmort.inference.compat import pytensor_settings
from bayesmort.models.terms.mode import Mode, cube_root_distance, stretch_at, values_at
from bayesmort.priors import Prior, at_normal_score

_SWEEPS = 30


@dataclass(frozen=True, eq=False)
class ScaleLikelihood:
    """slope'u - u' information u / 2, where u is each scale's `distances` from the `centre`.

    There, `mode.shares` is how much of v is the scale's own variance.
    """

    priors: Mapping[str, Prior]
    mode: Mode
    centre: np.ndarray
    slope: np.ndarray
    information: np.ndarray

    @classmethod
    def around(cls, mode: Mode, priors: Mapping[str, Prior]) -> ScaleLikelihood:
        stretch = stretch_at(priors, mode.scores)
        information = (mode.precision - np.eye(len(priors))) / np.outer(stretch, stretch)
        centre = np.array(list(values_at(priors, mode.scores).values()))
        # At the mode, the likelihood's slope balances the prior's.
        return cls(priors, mode, centre, mode.scores / stretch, information)

    def distances(self, scales: Any, which: int | slice = slice(None)) -> Any:
        """Near the centre, the logarithm of the ratio to it. It serves tensors too."""
        powers, ratios = self._powers[which], scales / self.centre[which]
        return cube_root_distance(ratios**powers, self.mode.shares[which]) / powers

    def log_density(self, scales: Any) -> Any:
        """Of vectors along the last axis."""
        distances = self.distances(scales)
        return (distances * (self.slope - distances @ self.information / 2)).sum(axis=-1)

    def graph(self) -> Any:
        """Its posterior as a PyMC model."""
        import pymc as pm
        import pytensor.tensor as pt

        with pytensor_settings(), pm.Model() as graph:
            scales = pt.stack([prior.variable(name) for name, prior in self.priors.items()])
            pm.Potential("likelihood_", self.log_density(scales))
        return graph

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Scales (draw, scale) from its posterior: normal draws, moved by Metropolis steps."""
        mode, priors = self.mode, list(self.priors.values())
        root = np.linalg.cholesky(np.linalg.inv(mode.precision))
        scores = mode.scores + rng.standard_normal((count, len(priors))) @ root.T
        distances = self.distances(self._scales(scores))
        for position in list(range(len(priors))) * _SWEEPS:
            step = 2 * mode.precision[position, position] ** -0.5
            proposed = scores[:, position] + step * rng.standard_normal(count)
            move = self.distances(at_normal_score(priors[position], proposed), position)
            move -= distances[:, position]
            slope = self.slope[position] - distances @ self.information[position]
            gain = move * (slope - self.information[position, position] * move / 2)
            gain += (scores[:, position] ** 2 - proposed**2) / 2
            is_taken = gain > -rng.exponential(size=count)
            scores[is_taken, position] = proposed[is_taken]
            distances[is_taken, position] += move[is_taken]
        return self._scales(scores)

    def _scales(self, scores: np.ndarray) -> np.ndarray:
        return np.reshape(list(values_at(self.priors, scores).values()), scores.shape[::-1]).T

    @cached_property
    def _powers(self) -> np.ndarray:
        """A term's scale is a standard deviation, and a likelihood's dispersion a variance."""
        variances = self.mode.expansion.likelihood.priors
        return np.array([1.0 if name in variances else 2.0 for name in self.priors])
