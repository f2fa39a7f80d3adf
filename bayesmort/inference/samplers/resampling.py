"""NUTS on a surrogate of a marginal graph, with draws that the exact density corrects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from operator import call
from typing import Any

import numpy as np
import xarray as xr

from bayesmort._support.progress import track
from bayesmort._support.workers import Workers, workers
from bayesmort.inference.auxiliary import split_auxiliary
from bayesmort.inference.checks.checked import Posterior, checked_chains, log_jacobians
from bayesmort.inference.execution.density import Density
from bayesmort.inference.execution.graphs import (
    SAMPLES,
    count_observed,
    is_marginal,
    log_densities,
)
from bayesmort.inference.geometry.curvature import LogDensity
from bayesmort.inference.geometry.nested import AnyTransport
from bayesmort.inference.hints import LOG_MARGINAL
from bayesmort.inference.options import FitOptions
from bayesmort.inference.samplers.surrogate import (
    Surrogate,
    first_points,
    further_points,
    load_sampler,
    pilot_misses,
    resample,
    sample_surrogate,
)

# From draws of a marginal graph's parameters to those with their effects, and with `LOG_MARGINAL`.
Completion = Callable[[xr.Dataset, np.random.Generator], xr.Dataset]

# The second is fitted where the first went wrong, too.
_SURROGATES = 2
# Before all its draws are corrected, a surrogate is tried on a few, and refitted if they are off.
_PILOTS = 4
# Cells times draws. With more, the draws take seconds to complete, which repays a worker.
_WORTH_WORKERS = 1_200_000


def can_correct(graph: Any, settings: FitOptions) -> bool:
    """Whether the graph may be sampled through a surrogate."""
    # A subclass may have added a term to the graph, of which the completion knows nothing.
    plain = not graph.potentials and len(graph.observed_RVs) == 1
    return plain and settings.target_accept is None and is_marginal(graph)


@contextmanager
def correcting_workers(graph: Any, settings: FitOptions) -> Iterator[Workers]:
    """Workers, if the graph is large. They load the sampler while this process seeks the mode."""
    assert settings.chains and settings.draws
    large = count_observed(graph) * settings.chains * settings.draws > _WORTH_WORKERS
    with workers(settings.chains - 1 if large else 0) as others:
        for _ in range(others.count):
            others.start(call, load_sampler)
        yield others


def sample_and_correct(
    density: Density,
    transport: AnyTransport,
    settings: FitOptions,
    rng: np.random.Generator,
    complete: Completion,
    others: Workers,
    may_repeat: bool,
) -> Posterior | None:
    """NUTS on a surrogate, resampled by the exact density. None if no surrogate comes close.

    Drawing the effects gives the exact likelihood at no further cost, and so a draw takes one
    factorisation, where NUTS on the density itself takes several and their gradients.
    """
    by_chain = partial(_complete_chains, complete, others, settings.progress, rng)
    standardised = _remembered(transport.standardise(density))
    points = first_points(len(density.start), rng)
    for _ in range(_SURROGATES):
        for _ in range(_PILOTS):
            if (surrogate := Surrogate.of(standardised, points)) is None:
                return None
            sample = partial(sample_surrogate, surrogate, points.shape[1], settings)
            sampling = others.start(sample, rng.spawn(1)[0])
            for _ in range(others.count):
                others.start(callable, complete)  # They load the model.
            standard, statistics = sampling()
            if not len(missed := pilot_misses(standardised, surrogate, standard)):
                break
            points = np.unique(np.vstack([points, missed]), axis=0)
        if (exact := _completed(density, transport.points(standard), by_chain)) is None:
            break
        draws, completed, statistics["lp"] = exact
        log_weights = (statistics["lp"] - statistics["logp"]).to_numpy()
        log_weights += log_jacobians(transport, standard)
        if (positions := resample(log_weights, rng)) is not None:
            posterior = checked_chains(
                at_positions(draws, positions), at_positions(statistics, positions), settings
            )
            posterior = replace(posterior, completed=at_positions(completed, positions))
            if not (may_repeat and posterior.diagnostics.problems):
                return posterior
        points = np.vstack([points, further_points(standard, log_weights)])
    return None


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
    complete: Completion,
    others: Workers,
    progress: bool | None,
    rng: np.random.Generator,
    draws: xr.Dataset,
) -> xr.Dataset:
    """Each chain has its own generator, so its effects do not depend on where they are drawn."""
    waiting = []
    for number, chain_rng in enumerate(rng.spawn(draws.sizes["chain"])):
        step = partial(complete, draws.isel(chain=[number]).assign_coords(chain=[0]), chain_rng)
        waiting.append(others.start(call, step) if number % (others.count + 1) else step)
    with others.given_room():
        chains = [result() for result in track(waiting, "Drawing effects", progress)]
    joined = xr.concat(chains, "chain", "minimal", "minimal", compat="override", join="exact")
    return joined.assign_coords(chain=draws["chain"])


def at_positions(group: xr.Dataset, positions: np.ndarray) -> xr.Dataset:
    """Each chain's draws at its positions."""
    picked = group.drop_vars(SAMPLES, errors="ignore").isel(draw=xr.Variable(SAMPLES, positions))
    return picked.assign_coords(dict(zip(SAMPLES, map(np.arange, positions.shape), strict=True)))
