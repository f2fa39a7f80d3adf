"""How observed deaths scatter around a model's rates.

Every density sums to 1 over the deaths, so that the fits of any two models can be compared.
"""

from bayesmort.results.observation.base import Observation
from bayesmort.results.observation.counts import CountNoise
from bayesmort.results.observation.gaussian import (
    HALF_A_DEATH,
    GaussianNoise,
    gaussian_log_density,
    log_normal_probability,
)

__all__ = [
    "HALF_A_DEATH",
    "CountNoise",
    "GaussianNoise",
    "Observation",
    "gaussian_log_density",
    "log_normal_probability",
]
