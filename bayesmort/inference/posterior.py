"""From a PyMC graph to checked draws, by "nuts" or "laplace"."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.inference.curvature import LogDensity
from bayesmort.inference.density import Density
from bayesmort.inference.diagnostics import (
    HIGH_PARETO_K,
    MAX_R_HAT,
    MIN_ESS,
    Diagnostics,
    check_chains,
    r_hat_and_ess,
)
from bayesmort.inference.geometry import find_transport, linear_transport
from bayesmort.inference.graphs import SAMPLES, count_observed, log_densities, split_auxiliary
from bayesmort.inference.hints import LOG_MARGINAL, Hints
from bayesmort.inference.laplace import centre_of_mass, pareto_k
from bayesmort.inference.nested import AnyTransport, Nested
from bayesmort.inference.options import CHAINS, FitOptions, check_draws
from bayesmort.inference.partition import find_nested, find_parts
from bayesmort.inference.surrogate import (
    Surrogate,
    first_points,
    further_points,
    pilot_misses,
    resample,
)

# From draws of a marginal graph's parameters to those with their effects, and with `LOG_MARGINAL`.
Completion = Callable[[xr.Dataset], xr.Dataset]

_RETRIES = 2
# The second is fitted where the first went wrong, too.
_SURROGATES = 2
# Before all its draws are corrected, a surrogate is tried on a few, and refitted if they are off.
_PILOTS = 4
_SURROGATE_THINNINGS = (1, 1, 3)
_NEARLY_INDEPENDENT, _R_HAT_BY_CHANCE = 0.65, 16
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
            given = density, transport, settings, rng
            if complete and (quick := _resampled(*given, complete, options.may_repeat)):
                return quick
            settings = replace(settings, max_depth=_MARGINAL_DEPTH)
        if isinstance(transport, Nested) and options.target_accept is None:
            settings = replace(settings, max_depth=_NESTED_DEPTH, thinning=2)
        posterior = _sample(density, transport, settings, rng)
        for _ in range(_RETRIES * options.may_repeat):
            if posterior.diagnostics.problems:
                settings = _more_careful(settings, posterior.diagnostics)
                posterior = _sample(density, transport, settings, rng)
        if options.may_repeat and _nearly_passes(posterior.diagnostics):
            posterior = _sample(density, transport, replace(settings, thinning=2), rng)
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
    may_repeat: bool,
) -> Posterior | None:
    """NUTS on a surrogate, resampled by the exact density. None if no surrogate comes close.

    Drawing the effects gives the exact likelihood at no further cost, and so a draw takes one
    factorisation, where NUTS on the density itself takes several and their gradients.
    """
    # A subclass may have added a term to the graph, of which the completion knows nothing.
    if density.graph.potentials or len(density.graph.observed_RVs) > 1:
        return None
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
        log_weights += _log_jacobians(transport, standard)
        if (positions := resample(log_weights, rng)) is not None:
            found = _checked(_at(draws, positions), _at(statistics, positions), settings)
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
    density: Density, points: np.ndarray, complete: Completion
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


def _at(group: xr.Dataset, positions: np.ndarray) -> xr.Dataset:
    """Each chain's draws at its positions."""
    picked = group.drop_vars(SAMPLES, errors="ignore").isel(draw=xr.Variable(SAMPLES, positions))
    return picked.assign_coords(dict(zip(SAMPLES, map(np.arange, positions.shape), strict=True)))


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
