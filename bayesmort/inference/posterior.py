"""From a PyMC graph to checked draws, by "nuts" or "laplace"."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmort.inference.checks.checked import Posterior, checked_chains, log_jacobians
from bayesmort.inference.checks.diagnostics import (
    HIGH_PARETO_K,
    MAX_R_HAT,
    MIN_ESS,
    Diagnostics,
)
from bayesmort.inference.execution.density import Density
from bayesmort.inference.execution.graphs import count_observed
from bayesmort.inference.geometry.nested import AnyTransport, Nested
from bayesmort.inference.geometry.partition import find_nested, find_parts
from bayesmort.inference.geometry.search import find_transport, linear_transport, transport_around
from bayesmort.inference.hints import Hints
from bayesmort.inference.options import CHAINS, FitOptions, check_draws
from bayesmort.inference.samplers.laplace import centre_of_mass, pareto_k
from bayesmort.inference.samplers.resampling import (
    Completion,
    can_correct,
    correcting_workers,
    sample_and_correct,
)

_RETRIES = 2
# A run of this many steps ends sooner in NumPy than a first compilation would.
_SHORT_RUN = 1000
# In a few standardised dimensions, three steps give about as good a draw as seven.
_MARGINAL_DEPTH = 2
# In thousands of dimensions a full tree ends opposite its start, at much the same distance from the
# centre. Two trees of half the length cost the same, and mix the tails far better.
_NESTED_DEPTH = 4
# Past this, the gradient of a marginal likelihood takes a good part of a second.
_COSTLY_CELLS = 20_000
_UNSETTLED = (
    "The search for the posterior's mode did not settle, so the approximation may be far off. "
    'Try method="nuts", tighter priors or a simpler model.'
)
_FAR_FROM_NORMAL = (
    'the posterior is far from normal (Pareto k {:.2f}), so the intervals of "laplace" may be off '
    'by a third or more. Use method="nuts" for results that matter.'
)


def draw_posterior(
    graph: Any,
    hints: Hints,
    options: FitOptions,
    rng: np.random.Generator,
    complete: Completion | None = None,
) -> Posterior:
    """Draw from the posterior that the graph defines."""
    settings = replace(
        options,
        chains=options.chains or CHAINS,
        draws=options.draws or hints.draws,
        tune=options.tune or hints.tune,
        target_accept=options.target_accept or hints.target_accept,
    )
    steps = settings.chains * (settings.draws + settings.tune)  # type: ignore[operator]
    shape = options.chains or 1, options.draws or 1000
    if options.method == "nuts":
        shape = settings.chains, steps // settings.chains  # type: ignore[assignment, operator]
    check_draws(*shape)
    with ExitStack() as running, np.errstate(all="ignore"):
        others = None
        if complete and options.method == "nuts" and can_correct(graph, options):
            others = running.enter_context(correcting_workers(graph, settings))
        density = Density(graph, hints, long_run=options.method == "nuts" and steps > _SHORT_RUN)
        check_draws(*shape, len(density.start))
        transport, at_mode = _standardise(density)
        if options.method == "laplace":
            return _approximate(density, transport, at_mode, shape, rng)
        if complete and others:
            given = density, transport, settings, rng, complete, others
            if corrected := sample_and_correct(*given, options.may_repeat):
                return corrected
    with np.errstate(all="ignore"):
        if density.is_marginal and options.target_accept is None:
            settings = replace(settings, max_depth=_MARGINAL_DEPTH)
        if isinstance(transport, Nested) and options.target_accept is None:
            settings = replace(settings, max_depth=_NESTED_DEPTH, thinning=2)
        posterior, points = _sample(density, transport, settings, rng)
        for retry in range(_RETRIES * options.may_repeat):
            if posterior.diagnostics.problems:
                if not retry and len(density.scales) and not isinstance(transport, Nested):
                    merged = points.reshape(-1, points.shape[-1])
                    with suppress(np.linalg.LinAlgError):
                        transport = transport_around(density, merged, density.scales)
                settings = _more_careful(settings, posterior.diagnostics)
                posterior, points = _sample(density, transport, settings, rng)
        if options.may_repeat and _nearly_passes(posterior.diagnostics):
            posterior, _ = _sample(density, transport, replace(settings, thinning=2), rng)
        return posterior


def _nearly_passes(found: Diagnostics) -> bool:
    """Whether it fails, and a run of twice the length should pass."""
    least_ess = min(found.min_ess or 0, found.min_tail_ess or 0)
    mixes = (found.max_r_hat or 0) < 2 * MAX_R_HAT - 1 and least_ess > MIN_ESS / 2
    return bool(found.problems) and mixes and not found.n_divergences


def _standardise(density: Density) -> tuple[AnyTransport, bool]:
    given = density, density.start, density.scales
    if density.is_marginal and count_observed(density.graph) > _COSTLY_CELLS:
        return linear_transport(density, density.start)
    if parts := find_parts(density, density.start):
        return find_nested(*given, parts)
    return find_transport(*given, averaged=not density.is_marginal)


def _more_careful(settings: FitOptions, found: Diagnostics) -> FitOptions:
    """Smaller steps against divergences, and more draws against poor mixing."""
    assert settings.draws and settings.target_accept and found.max_r_hat
    if found.n_divergences:
        settings = replace(settings, target_accept=1 - (1 - settings.target_accept) / 5)
    if found.max_r_hat > MAX_R_HAT or min(found.min_ess or 0, found.min_tail_ess or 0) < MIN_ESS:
        settings = replace(settings, draws=2 * (settings.draws or 0))
    return replace(settings, max_depth=FitOptions.max_depth, thinning=1)


def _sample(
    density: Density, transport: AnyTransport, settings: FitOptions, rng: np.random.Generator
) -> tuple[Posterior, np.ndarray]:
    """The checked draws, and the same as points (chain, draw, position) of the density."""
    from bayesmort.inference.samplers.nuts import sample_nuts

    standard, statistics = sample_nuts(density, transport, settings, rng)
    # The sampler's density has the Jacobian of the transport, which is no part of the graph's.
    statistics["lp"] = statistics["logp"] - log_jacobians(transport, standard)
    points = transport.points(standard)
    return checked_chains(density.variables(points), statistics, settings), points


def _approximate(
    density: Density,
    transport: AnyTransport,
    at_mode: bool,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Posterior:
    size, standardised = len(density.start), transport.standardise(density)
    mean = np.zeros(size) if density.is_marginal else centre_of_mass(standardised, size, rng)
    draws = density.variables(transport.points(mean + rng.standard_normal((*shape, size))))
    if not at_mode:
        return Posterior.of(draws, Diagnostics((_UNSETTLED,)))
    # A marginal graph approximates a few hyperparameters alone, and its effects are exact.
    if not density.is_marginal and (tail := pareto_k(standardised, mean, rng)) > HIGH_PARETO_K:
        return Posterior.of(draws, Diagnostics(notes=(_FAR_FROM_NORMAL.format(tail),)))
    return Posterior.of(draws, Diagnostics())
