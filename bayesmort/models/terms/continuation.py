"""A term's future values, from their normal distribution given its fitted ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import linalg

from bayesmort.models.terms.kernels import Values
from bayesmort.models.terms.term import Term, along_last_axes, cholesky

# Each set of scales takes a factorisation. Draws share sets once that costs this many operations.
_MOST_WORK, _FEWEST_SETS, _MOST_SETS = 1e9, 20, 100


def continued(
    term: Term, fitted: np.ndarray, values: Values, rng: np.random.Generator | None
) -> np.ndarray:
    """Values (draw, *dims) at all the points of the last axis. Without `rng`, their expectation.

    `fitted` has the values at the fitted points, and `values` a row of draws for each parameter.
    """
    if not term.axes or not term.axes[-1].n_future:
        return fitted
    n_draws, n_new = len(fitted), term.size // term.ranks[-1] * term.axes[-1].n_future
    noise = _noise(term, n_draws, n_new, rng)
    if len(term.parts) == 1 and term.parameters == (term.parts[0].scale,):
        # One scale only stretches the noise, so one factorisation serves all draws.
        (name,) = term.parameters
        noise *= values[name].reshape(-1, *[1] * (noise.ndim - 1))
        values = {name: np.ones(n_draws)}
    return continued_by(term, fitted, values, noise, _runs(term, values, n_draws))


def continued_by(
    term: Term, fitted: np.ndarray, values: Values, noise: np.ndarray, runs: Sequence[slice]
) -> np.ndarray:
    """The same from given normals, where the draws of each run share their parameters."""
    *others, time = term.axes
    n_draws, n_known = len(fitted), term.ranks[-1] - time.n_future
    mean = np.broadcast_to(term.mean, [len(axis.labels) for axis in term.axes])
    projections = [axis.projection for axis in others]
    projections.append(time.projection[:n_known, : time.n_fitted])
    known = along_last_axes(fitted - mean[..., : time.n_fitted], projections)
    levels = fitted.shape[1 : 1 + len(term.strata)]
    known = known.reshape(n_draws, math.prod(levels), math.prod(known.shape[1 + len(levels) :]))

    positions = np.arange(term.size).reshape(term.ranks)
    order = np.concatenate([positions[..., :n_known].ravel(), positions[..., n_known:].ravel()])
    split = known.shape[-1]
    noise = noise.reshape(*known.shape[:2], -1)

    ahead = np.empty_like(noise)
    for draws in runs:
        covariance = term.covariance({name: values[name][draws.start] for name in term.parameters})
        factor = cholesky(covariance[np.ix_(order, order)])
        regression = linalg.solve_triangular(
            factor[:split, :split], factor[split:, :split].T, lower=True, trans="T"
        )
        ahead[draws] = known[draws] @ regression + noise[draws] @ factor[split:, split:].T
    ahead = ahead.reshape(n_draws, *levels, *term.ranks[:-1], time.n_future)
    ahead = along_last_axes(ahead, [*(axis.embedding for axis in others), None])
    return np.concatenate([fitted, ahead + mean[..., time.n_fitted :]], axis=-1)


def _noise(term: Term, n_draws: int, size: int, rng: np.random.Generator | None) -> np.ndarray:
    """Normals (draw, *levels, coefficient) that are related between levels as the strata say."""
    if rng is None:
        return np.zeros((n_draws, *(len(stratum.labels) for stratum in term.strata), size))
    normals = rng.standard_normal((n_draws, *(stratum.rank for stratum in term.strata), size))
    return along_last_axes(normals, [*(stratum.root for stratum in term.strata), None])


def _runs(term: Term, values: Values, n_draws: int) -> list[slice]:
    """Draws in a row that take the parameters of the first of them."""
    rows = np.array([values[name] for name in term.parameters]).reshape(-1, n_draws)
    starts = np.flatnonzero(np.append(True, np.diff(rows).any(axis=0)))
    most = int(np.clip(_MOST_WORK / term.size**3, _FEWEST_SETS, _MOST_SETS))
    starts = starts[:: -(-len(starts) // most)]
    return [slice(first, end) for first, end in pairwise([*starts, n_draws])]
