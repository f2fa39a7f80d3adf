"""What is assumed of a shock before its deaths are seen: its size, fade and return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The standard deviations of a shock's mean over ages, and of its change over one year of age.
SHOCK_SIZE, SHOCK_ROUGHNESS = 0.5, 0.02


class FadePrior(NamedTuple):
    """A beta distribution at a few `fades`, the shares of an excess that are left a year later."""

    fades: np.ndarray
    log_density: np.ndarray

    @classmethod
    def beta(cls, alpha: int, beta: int, fades: np.ndarray) -> FadePrior:
        return cls(fades, np.log(fades ** (alpha - 1) * (1 - fades) ** (beta - 1)))


# The mean of both priors: the excess of 2023 was this share of the excess of 2022.
USUAL_FADE = 0.4
# For the pandemic alone, where the excess is an offset. Saved fits hold chances for these points.
PANDEMIC_FADE = FadePrior.beta(4, 6, np.linspace(0.025, 0.975, 20))
# For shocks of every kind, in `StructuralGP`. Each point costs it a factorisation.
ANY_SHOCK_FADE = FadePrior.beta(2, 3, np.linspace(1, 13, 7) / 14)

# Unless the user says how much of an excess stays for good, a path takes one of these at random,
# times a uniform share. Mortality may also end below its trend, since the frail died early.
LARGEST_LASTING = np.array([-0.5, 0.0, 1.0])


def recurrences(
    paths: tuple[int, ...], n_shocks: int, n_fitted: int, n_years: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each future year is struck, as often as past ones were, and by which past shock."""
    chance = rng.beta(n_shocks, n_fitted - n_shocks, size=(*paths, 1))
    struck = rng.random((*paths, n_years)) < chance
    return struck, rng.integers(n_shocks, size=(*paths, n_years))
