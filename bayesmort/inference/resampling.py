"""NUTS on a surrogate of a marginal graph, with draws that the exact density corrects."""

from __future__ import annotations

import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import xarray as xr

from bayesmort._workers import Workers, workers
from bayesmort.inference.checked import Posterior, checked_chains, log_jacobians
from bayesmort.inference.curvature import LogDensity
from bayesmort.inference.density import Density
from bayesmort.inference.diagnostics import r_hat_and_ess
from bayesmort.inference.graphs import SAMPLES, log_densities, split_auxiliary
from bayesmort.inference.hints import LOG_MARGINAL
from bayesmort.inference.nested import AnyTransport
from bayesmort.inference.options import FitOptions
from bayesmort.inference.surrogate import (
    Surrogate,
    first_points,
    further_points,
    pilot_misses,
    resample,
)

# From draws of a marginal graph's parameters to those with their effects, and with `LOG_MARGINAL`.
Completion = Callable[[xr.Dataset, np.random.Generator], xr.Dataset]

# The second is fitted where the first went wrong, too.
_SURROGATES = 2
# Before all its draws are corrected, a surrogate is tried on a few, and refitted if they are off.
_PILOTS = 4
_SURROGATE_THINNINGS = (1, 1, 3)
_NEARLY_INDEPENDENT, _R_HAT_BY_CHANCE = 0.65, 16
# If the density takes this long at all the draws, other processes complete some of the chains.
_SECONDS_WORTH_WORKERS = 4.0


def sample_and_correct(
    density: Density,
    transport: AnyTransport,
    settings: FitOptions,
    rng: np.random.Generator,
    complete: Completion,
    may_repeat: bool,
) -> Posterior | None:
    """NUTS on a surrogate, resampled by the exact density. None if no surrogate comes close.

    Drawing the effects gives the exact likelihood at no further cost, and so a draw takes one
    factorisation, where NUTS on the density itself takes several and their gradients.
    """
    # A subclass may have added a term to the graph, of which the completion knows nothing.
    if density.graph.potentials or len(density.graph.observed_RVs) > 1:
        return None
    assert settings.chains and settings.draws
    seconds = min(timeit.repeat(partial(density, density.start), number=1, repeat=2))
    slow = settings.chains * settings.draws * seconds > _SECONDS_WORTH_WORKERS
    with workers(settings.chains - 1 if slow else 0) as others:
        # They load the model while this process samples the surrogate.
        for _ in range(others.count):
            others.start(callable, complete)
        by_chain = partial(_complete_chains, complete, others, rng)
        return _try_surrogates(density, transport, settings, rng, by_chain, may_repeat)


def _try_surrogates(
    density: Density,
    transport: AnyTransport,
    settings: FitOptions,
    rng: np.random.Generator,
    complete: Callable[[xr.Dataset], xr.Dataset],
    may_repeat: bool,
) -> Posterior | None:
    standardised = _remembered(transport.standardise(density))
    points = first_points(len(density.start), rng)
    for _ in range(_SURROGATES):
        for _ in range(_PILOTS):
            if (surrogate := Surrogate.of(standardised, points)) is None:
                return None
            standard, statistics = _sample_surrogate(surrogate, points.shape[1], settings, rng)
            if not len(missed := pilot_misses(standardised, surrogate, standard)):
                break
            points = np.unique(np.vstack([points, missed]), axis=0)
        if (exact := _completed(density, transport.points(standard), complete)) is None:
            break
        draws, completed, statistics["lp"] = exact
        log_weights = (statistics["lp"] - statistics["logp"]).to_numpy()
        log_weights += log_jacobians(transport, standard)
        if (positions := resample(log_weights, rng)) is not None:
            found = checked_chains(_at(draws, positions), _at(statistics, positions), settings)
            found = replace(found, completed=_at(completed, positions))
            if not (may_repeat and found.diagnostics.problems):
                return found
        points = np.vstack([points, further_points(standard, log_weights)])
    return None


def _sample_surrogate(
    surrogate: LogDensity, size: int, settings: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    """Its draws are cheap and their correction is not, so a run that mixed poorly is repeated."""
    from bayesmort.inference.nuts import sample_python

    for thinning in _SURROGATE_THINNINGS:
        own = replace(settings, thinning=thinning)
        standard, statistics = sample_python(surrogate, size, own, rng)
        r_hat, ess = r_hat_and_ess(np.moveaxis(standard, -1, 0))
        count = standard[..., 0].size
        # R-hat exceeds 1 by chance, in inverse proportion to the draws.
        if ess.min() > _NEARLY_INDEPENDENT * count and r_hat.max() < 1 + _R_HAT_BY_CHANCE / count:
            break
    return standard, statistics


def _remembered(density: LogDensity) -> LogDensity:
    at_bytes = cache(lambda point: density(np.frombuffer(point).copy()))
    return lambda point: at_bytes(point.tobytes())


def _completed(
    density: Density, points: np.ndarray, complete: Callable[[xr.Dataset], xr.Dataset]
) -> tuple[xr.Dataset, xr.Dataset, xr.Variable] | None:
    """The draws, the same with their effects, and the exact log-density, if those give it."""
    draws = density.variables(points)
    try:
        completed = complete(split_auxiliary(draws)[0])
    except np.linalg.LinAlgError:
        return None
    if LOG_MARGINAL not in completed:
        return None
    priors = log_densities(density.graph, draws, density.graph.free_RVs, jacobian=True)
    prior = sum(term.reshape(*points.shape[:2], -1).sum(axis=2) for term in priors)
    total = prior + completed[LOG_MARGINAL].to_numpy()
    # A subclass may also have changed the likelihood.
    if not np.isclose(density(points[0, 0])[0], total[0, 0], rtol=1e-9, atol=1e-3):
        return None
    return draws, completed, xr.Variable(SAMPLES, total)


def _complete_chains(
    complete: Completion, others: Workers, rng: np.random.Generator, draws: xr.Dataset
) -> xr.Dataset:
    """Each chain has its own generator, so its effects do not depend on where they are drawn."""
    step, waiting = partial(_complete_chain, complete), []
    for number, own in enumerate(rng.spawn(draws.sizes["chain"])):
        task = draws.isel(chain=[number]).assign_coords(chain=[0]), own
        is_here = number % (others.count + 1) == 0
        waiting.append(partial(step, task) if is_here else others.start(step, task))
    chains = [result() for result in waiting]
    joined = xr.concat(chains, "chain", "minimal", "minimal", compat="override", join="exact")
    return joined.assign_coords(chain=draws["chain"])


def _complete_chain(
    complete: Completion, task: tuple[xr.Dataset, np.random.Generator]
) -> xr.Dataset:
    with np.errstate(all="ignore"):
        return complete(*task)


def _at(group: xr.Dataset, positions: np.ndarray) -> xr.Dataset:
    """Each chain's draws at its positions."""
    picked = group.drop_vars(SAMPLES, errors="ignore").isel(draw=xr.Variable(SAMPLES, positions))
    return picked.assign_coords(dict(zip(SAMPLES, map(np.arange, positions.shape), strict=True)))
