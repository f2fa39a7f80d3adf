"""From a PyMC graph to checked draws, by "nuts" or "laplace"."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesmort.inference.cache_folders import warn_of_temporary_caches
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

# The routes, as a fit names them.
LAPLACE = "normal approximation"
NUTS = "NUTS on the standardised density"
SURROGATE = "NUTS on a surrogate, resampled by the exact density"
AFTER_SURROGATE = f"{NUTS}, since no surrogate came close"

_LAPLACE_DRAWS = 1000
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
class _Task:
    """The arguments of `draw_posterior`."""

    graph: Any
    hints: Hints
    options: FitOptions
    rng: np.random.Generator
    complete: Completion | None

    @property
    def settings(self) -> FitOptions:
        """The options of NUTS, with the model's hints where the user gave none."""
        return replace(
            self.options,
            chains=self.options.chains or CHAINS,
            draws=self.options.draws or self.hints.draws,
            tune=self.options.tune or self.hints.tune,
            target_accept=self.options.target_accept or self.hints.target_accept,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The chains, and the steps of each, with any tuning."""
        if self.options.method == "laplace":
            return self.options.chains or 1, self.options.draws or _LAPLACE_DRAWS
        settings = self.settings
        assert settings.chains and settings.draws and settings.tune
        return settings.chains, settings.draws + settings.tune

    def density(self) -> Density:
        chains, steps = self.shape
        long_run = self.options.method == "nuts" and chains * steps > _SHORT_RUN
        density = Density(self.graph, self.hints, long_run=long_run)
        check_draws(chains, steps, len(density.start))
        return density


def draw_posterior(
    graph: Any,
    hints: Hints,
    options: FitOptions,
    rng: np.random.Generator,
    complete: Completion | None = None,
) -> Posterior:
    """Draw from the posterior that the graph defines. The result names the route that it took."""
    task = _Task(graph, hints, options, rng, complete)
    check_draws(*task.shape)
    warn_of_temporary_caches()
    with np.errstate(all="ignore"):
        return _choose_route(task)(task)


def _choose_route(task: _Task) -> Callable[[_Task], Posterior]:
    if task.options.method == "laplace":
        return _by_laplace
    if task.complete and can_correct(task.graph, task.options):
        return _by_surrogate
    return _by_nuts


def _by_laplace(task: _Task) -> Posterior:
    density = task.density()
    transport, at_mode = _standardise(density)
    return _approximate(density, transport, at_mode, task.shape, task.rng).named(LAPLACE, density)


def _by_surrogate(task: _Task) -> Posterior:
    assert task.complete
    settings, may_repeat = task.settings, task.options.may_repeat
    with correcting_workers(task.graph, settings) as workers:
        density = task.density()
        transport, _ = _standardise(density)
        corrected = sample_and_correct(
            density, transport, settings, task.rng, task.complete, workers, may_repeat
        )
    if corrected is None:
        return _sample_until_sound(task, density, transport).named(AFTER_SURROGATE, density)
    return corrected.named(SURROGATE, density)


def _by_nuts(task: _Task) -> Posterior:
    density = task.density()
    transport, _ = _standardise(density)
    return _sample_until_sound(task, density, transport).named(NUTS, density)


def _sample_until_sound(task: _Task, density: Density, transport: AnyTransport) -> Posterior:
    """NUTS on the density itself. A run on default settings is repeated if it fails its checks."""
    settings, rng = task.settings, task.rng
    if task.options.target_accept is None:
        if isinstance(transport, Nested):
            settings = replace(settings, max_depth=_NESTED_DEPTH, thinning=2)
        elif density.is_marginal:
            settings = replace(settings, max_depth=_MARGINAL_DEPTH)
    posterior, points = _sample(density, transport, settings, rng)
    if not (task.options.may_repeat and posterior.diagnostics.problems):
        return posterior
    if len(density.scales) and not isinstance(transport, Nested):
        merged = points.reshape(-1, points.shape[-1])
        with suppress(np.linalg.LinAlgError):
            transport = transport_around(density, merged, density.scales)
    for _ in range(_RETRIES):
        settings = _more_careful(settings, posterior.diagnostics)
        posterior, _ = _sample(density, transport, settings, rng)
        if not posterior.diagnostics.problems:
            return posterior
    if _nearly_passes(posterior.diagnostics):
        posterior, _ = _sample(density, transport, replace(settings, thinning=2), rng)
    return posterior


def _nearly_passes(checks: Diagnostics) -> bool:
    """Whether it fails, and a run of twice the length should pass."""
    least_ess = min(checks.min_ess or 0, checks.min_tail_ess or 0)
    mixes = (checks.max_r_hat or 0) < 2 * MAX_R_HAT - 1 and least_ess > MIN_ESS / 2
    return bool(checks.problems) and mixes and not checks.n_divergences


def _standardise(density: Density) -> tuple[AnyTransport, bool]:
    if density.is_marginal and count_observed(density.graph) > _COSTLY_CELLS:
        return linear_transport(density, density.start)
    if parts := find_parts(density, density.start):
        return find_nested(density, density.start, density.scales, parts)
    return find_transport(density, density.start, density.scales, averaged=not density.is_marginal)


def _more_careful(settings: FitOptions, checks: Diagnostics) -> FitOptions:
    """Smaller steps against divergences, and more draws against poor mixing."""
    assert settings.draws and settings.target_accept and checks.max_r_hat
    if checks.n_divergences:
        settings = replace(settings, target_accept=1 - (1 - settings.target_accept) / 5)
    if checks.max_r_hat > MAX_R_HAT or min(checks.min_ess or 0, checks.min_tail_ess or 0) < MIN_ESS:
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
