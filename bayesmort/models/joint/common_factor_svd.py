"""The classical Li-Lee fit, with or without a time shift, on plain arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesmort.models.joint.timeline import by_population, on_timeline
from bayesmort.models.shared.factors import Factors, decompose, pooled_log_rates


def pooled_factor(log_rates: np.ndarray, exposure: np.ndarray, offsets: Sequence[int]) -> Factors:
    """The Lee-Carter term of the populations added together (Li and Lee)."""
    pooled = pooled_log_rates(on_timeline(log_rates, offsets), on_timeline(exposure, offsets))
    return decompose(pooled, 1).with_unit_sum()


def averaged_factor(log_rates: np.ndarray) -> Factors:
    """The mean of the populations' own Lee-Carter terms (Meng, equation 2.3)."""
    separate_fits = [decompose(population, 1).with_unit_sum() for population in log_rates]
    level, beta, kappa, _ = (np.stack(parts) for parts in zip(*separate_fits, strict=True))
    # Each index is centred on its own years, so it is their steps that can be averaged.
    steps = np.ma.masked_invalid(np.diff(kappa[:, 0])).mean(axis=0)
    common = np.append(0.0, steps.filled(steps.mean()).cumsum())
    return Factors(level.mean(axis=0), beta.mean(axis=0), (common - common.mean())[None])


def specific_factors(
    log_rates: np.ndarray, common: Factors, offsets: Sequence[int], n_terms: Sequence[int]
) -> list[Factors]:
    """The level and own terms of each population, from what the common term leaves."""
    residuals = log_rates - common.beta.T * by_population(common.kappa[0], offsets)[:, None, :]
    return [decompose(residual, count) for residual, count in zip(residuals, n_terms, strict=True)]
