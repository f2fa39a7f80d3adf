"""Posterior draws of a model of terms: approximate ones, and the correction of those of NUTS."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort._support.progress import track
from bayesmort.inference.checks.checked import Posterior
from bayesmort.inference.checks.diagnostics import check_run
from bayesmort.inference.hints import LOG_MARGINAL
from bayesmort.inference.samplers.resampling import at_positions
from bayesmort.inference.samplers.surrogate import resample
from bayesmort.models.terms.marginal import Effects, Marginal
from bayesmort.models.terms.mode import Mode, stretch_at, values_at
from bayesmort.models.terms.term import Term, labelled
from bayesmort.priors import Prior, at_normal_score
from bayesmort.results.draws import SAMPLE_DIMS

LOG_WEIGHT = "log_weight_"
# Each set of scales at which effects are drawn takes a factorisation.
_MOST_WORK, _FEWEST_SETS, _MOST_SETS = 6e10, 10, 100
_SWEEPS = 30


def approximate_draws(
    mode: Mode,
    priors: Mapping[str, Prior],
    shape: tuple[int, int],
    rng: np.random.Generator,
    progress: bool | None,
) -> xr.Dataset:
    """Approximate draws of the scales, and of the effects given some of those."""
    marginal, design = Marginal(mode.expansion, tuple(priors)), mode.expansion.regression.design
    count = shape[0] * shape[1]
    values = values_at(priors, _draw_scores(mode, priors, count, rng))

    n_sets = int(np.clip(_MOST_WORK / design.work, _FEWEST_SETS, _MOST_SETS))
    runs = np.array_split(np.arange(count), min(n_sets, count))
    drawn = (
        marginal.posterior({name: each[run[0]] for name, each in values.items()}).draw(
            rng, len(run)
        )
        for run in track(runs, "Drawing effects", progress)
    )
    scales = xr.Dataset({name: (SAMPLE_DIMS, each.reshape(shape)) for name, each in values.items()})
    samples = {dim: np.arange(size) for dim, size in zip(SAMPLE_DIMS, shape, strict=True)}
    return _with_effects(scales.assign_coords(samples), design.terms, drawn)


def _draw_scores(
    mode: Mode, priors: Mapping[str, Prior], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws (draw, parameter) from the priors times an approximation to the likelihood.

    The data cannot tell a small variance from none, but do rule out a large one. So the likelihood
    is taken as normal in the logarithm of each variance plus the noise around it, and not in that
    of the variance alone. Each draw starts from the normal posterior and takes Metropolis steps.
    """
    stretch, at_mode = stretch_at(priors, mode.scores), values_at(priors, mode.scores)
    information = mode.precision - np.eye(len(priors))

    def distance(position: int, scores: np.ndarray) -> np.ndarray:
        """From the mode, in units that are those of the scores there."""
        name, share = list(priors)[position], mode.shares[position]
        ratios = at_normal_score(priors[name], scores) / at_mode[name]
        return np.log(1 - share + share * ratios**2) / (2 * share * stretch[position])

    root = np.linalg.cholesky(np.linalg.inv(mode.precision))
    scores = mode.scores + rng.standard_normal((count, len(priors))) @ root.T
    distances = np.zeros_like(scores)
    for position, column in enumerate(scores.T):
        distances[:, position] = distance(position, column)
    for position in list(range(len(priors))) * _SWEEPS:
        step = 2 * mode.precision[position, position] ** -0.5
        proposed = scores[:, position] + step * rng.standard_normal(count)
        move = distance(position, proposed) - distances[:, position]
        # At the mode, the likelihood's slope balances the prior's.
        slope = mode.scores[position] - distances @ information[position]
        gain = move * (slope - information[position, position] * move / 2)
        gain += (scores[:, position] ** 2 - proposed**2) / 2
        is_taken = gain > -rng.exponential(size=count)
        scores[is_taken, position] = proposed[is_taken]
        distances[is_taken, position] += move[is_taken]
    return scores


def weighted_draws(marginal: Marginal, scales: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """The scales with a draw of the effects for each, its `LOG_MARGINAL` and its `LOG_WEIGHT`."""
    columns = [scales[name].transpose(*SAMPLE_DIMS).to_numpy().ravel() for name in marginal.names]
    rows = np.column_stack(columns)
    figures = np.empty((len(rows), 2))

    def draw(position: int) -> Effects:
        effects, *pair = marginal.weighted_draw(marginal.named(rows[position]), rng)
        figures[position] = pair
        return effects

    terms = marginal.expansion.regression.design.terms
    completed = _with_effects(scales, terms, map(draw, range(len(rows))))
    by_chain = figures.T.reshape(2, scales.sizes["chain"], -1)
    return completed.assign(
        {LOG_MARGINAL: (SAMPLE_DIMS, by_chain[0]), LOG_WEIGHT: (SAMPLE_DIMS, by_chain[1])}
    )


def corrected(
    drawn: Posterior, completed: xr.Dataset, rng: np.random.Generator
) -> Posterior | None:
    """The chains resampled by their weights, and checked again. None if those are too uneven."""
    positions = resample(completed[LOG_WEIGHT].to_numpy(), rng)
    if positions is None:
        return None

    def moved(group: xr.Dataset) -> xr.Dataset:
        return at_positions(group, positions) if "draw" in group.dims else group

    parameters = moved(completed.drop_vars([LOG_MARGINAL, LOG_WEIGHT]))
    statistics = moved(drawn.sample_stats)
    groups = {name: moved(group) for name, group in drawn.groups.items()}
    diagnostics = check_run(parameters, statistics)
    return replace(Posterior(parameters, diagnostics, statistics), groups=groups)


def _with_effects(
    scales: xr.Dataset, terms: Sequence[Term], drawn: Iterable[Effects]
) -> xr.Dataset:
    """Filled in place, since a large pool has no room for its draws twice."""
    shape = scales.sizes["chain"], scales.sizes["draw"]
    whole = {term.name: np.empty((shape[0] * shape[1], *term.shape)) for term in terms}
    first = 0
    for effects in drawn:
        end = first + len(effects[terms[0].name])
        for name, values in effects.items():
            whole[name][first:end] = values
        first = end
    effects = {term.name: whole[term.name].reshape(*shape, *term.shape) for term in terms}
    return labelled(terms, effects, SAMPLE_DIMS).merge(scales)
