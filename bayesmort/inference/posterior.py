"""From a PyMC graph to checked draws, by "nuts" or "laplace"."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.inference.density import Density
from bayesmort.inference.diagnostics import (
    HIGH_PARETO_K,
    MAX_R_HAT,
    MIN_ESS,
    Diagnostics,
    check_chains,
)
from bayesmort.inference.geometry import find_transport, linear_transport
from bayesmort.inference.graphs import SAMPLES, count_observed, log_densities, split_auxiliary
from bayesmort.inference.hints import LOG_MARGINAL, Hints
from bayesmort.inference.laplace import centre_of_mass, pareto_k
from bayesmort.inference.nested import AnyTransport, Nested
from bayesmort.inference.options import CHAINS, FitOptions, check_draws
from bayesmort.inference.partition import find_nested, find_parts
from bayesmort.inference.surrogate import Surrogate, resample

# From draws of a marginal graph's parameters to those with their effects, and with `LOG_MARGINAL`.
Completion = Callable[[xr.Dataset], xr.Dataset]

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


@dataclass(frozen=True, eq=False)
class Posterior:
    """Checked draws. `groups` holds what ArviZ and PyMC need besides, such as "auxiliary".

    `completed` is what a `Completion` gave for these draws, if one was called.
    """

    parameters: xr.Dataset
    diagnostics: Diagnostics
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)
    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)
    completed: xr.Dataset | None = None

    @classmethod
    def of(cls, draws: xr.Dataset, diagnostics: Diagnostics) -> Posterior:
        """Independent draws of a graph's variables."""
        parameters, auxiliary = split_auxiliary(draws)
        return cls(parameters, diagnostics, groups={"auxiliary": auxiliary})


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
    density = Density(graph, hints, long_run=options.method == "nuts" and steps > _SHORT_RUN)
    check_draws(*shape, len(density.start))
    with np.errstate(all="ignore"):
        transport, at_mode = _standardise(density)
        if options.method == "laplace":
            return _approximate(density, transport, at_mode, shape, rng)
        if density.is_marginal and options.target_accept is None:
            settings = replace(settings, max_depth=_MARGINAL_DEPTH)
            quick = complete and _resampled(density, transport, settings, rng, complete)
            if quick and not (options.may_repeat and quick.diagnostics.problems):
                return quick
        if isinstance(transport, Nested) and options.target_accept is None:
            settings = replace(settings, max_depth=_NESTED_DEPTH, thinning=2)
        posterior = _sample(density, transport, settings, rng)
        for _ in range(_RETRIES * options.may_repeat):
            if posterior.diagnostics.problems:
                settings = _more_careful(settings, posterior.diagnostics)
                posterior = _sample(density, transport, settings, rng)
        return posterior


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
) -> Posterior:
    from bayesmort.inference.nuts import sample_nuts

    standard, statistics = sample_nuts(density, transport, settings, rng)
    # The sampler's density has the Jacobian of the transport, which is no part of the graph's.
    statistics["lp"] = statistics["logp"] - _log_jacobians(transport, standard)
    return _checked(density.variables(transport.points(standard)), statistics, settings)


def _resampled(
    density: Density,
    transport: AnyTransport,
    settings: FitOptions,
    rng: np.random.Generator,
    complete: Completion,
) -> Posterior | None:
    """NUTS on a surrogate, resampled by the exact density. None if the two are too far apart.

    Drawing the effects gives the exact likelihood at no further cost, and so a draw takes one
    factorisation, where NUTS on the density itself takes several and their gradients.
    """
    from bayesmort.inference.nuts import sample_python

    # A subclass may have added a term to the graph, of which the completion knows nothing.
    if density.graph.potentials or len(density.graph.observed_RVs) > 1:
        return None
    size = len(density.start)
    if (surrogate := Surrogate.of(transport.standardise(density), size, rng)) is None:
        return None
    # Its draws are cheap and their correction is not, so they are thinned to near independence.
    standard, statistics = sample_python(surrogate, size, replace(settings, thinning=2), rng)
    draws = density.variables(transport.points(standard))
    try:
        completed = complete(split_auxiliary(draws)[0])
    except np.linalg.LinAlgError:
        return None
    if LOG_MARGINAL not in completed:
        return None
    priors = log_densities(density.graph, draws, density.graph.free_RVs, jacobian=True)
    prior = sum(term.reshape(*standard.shape[:2], -1).sum(axis=2) for term in priors)
    statistics["lp"] = SAMPLES, prior + completed[LOG_MARGINAL].to_numpy()
    # Or it may have changed the likelihood.
    whole = density(transport.points(standard[0, 0]))[0]
    if not np.isclose(whole, statistics["lp"][0, 0], rtol=1e-9, atol=1e-3):
        return None
    log_weights = statistics["lp"] + _log_jacobians(transport, standard) - statistics["logp"]
    if (positions := resample(log_weights.to_numpy(), rng)) is None:
        return None

    def kept(group: xr.Dataset) -> xr.Dataset:
        picked = group.drop_vars(SAMPLES, errors="ignore").isel(
            draw=xr.Variable(SAMPLES, positions)
        )
        return picked.assign_coords({dim: draws[dim] for dim in SAMPLES})

    return replace(_checked(kept(draws), kept(statistics), settings), completed=kept(completed))


def _log_jacobians(transport: AnyTransport, standard: np.ndarray) -> np.ndarray:
    flat = transport.standardise(lambda point: (0.0, point))
    return np.array([[flat(z)[0] for z in chain] for chain in np.ascontiguousarray(standard)])


def _checked(draws: xr.Dataset, statistics: xr.Dataset, settings: FitOptions) -> Posterior:
    parameters, auxiliary = split_auxiliary(draws)
    statistics = statistics.drop_vars("logp").rename(maxdepth_reached="reached_max_treedepth")
    statistics = statistics.assign_coords(chain=parameters["chain"], draw=parameters["draw"])
    statistics.attrs = {"tuning_steps": settings.tune, "target_accept": settings.target_accept}
    diagnostics = check_chains(parameters, int(statistics["diverging"].sum()))
    return Posterior(parameters, diagnostics, statistics, {"auxiliary": auxiliary})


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
