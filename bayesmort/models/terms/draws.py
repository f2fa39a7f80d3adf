"""Posterior draws of a model of terms: approximate ones, and the correction of those of NUTS."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from scipy import special

from bayesmort._support.parallel import map_in_threads
from bayesmort._support.progress import track
from bayesmort.inference.checks.checked import Posterior
from bayesmort.inference.checks.diagnostics import check_run
from bayesmort.inference.hints import LOG_MARGINAL, Hints
from bayesmort.inference.options import FitOptions
from bayesmort.inference.samplers.surrogate import systematic_positions
from bayesmort.models.terms.marginal import Effects, Marginal
from bayesmort.models.terms.mode import Mode
from bayesmort.models.terms.scales import ScaleLikelihood
from bayesmort.models.terms.term import Term, labelled
from bayesmort.priors import Prior
from bayesmort.results.draws import SAMPLE_DIMS

LOG_WEIGHT = "log_weight_"
# Each set of scales at which effects are drawn takes a factorisation.
_MOST_WORK, _FEWEST_SETS, _MOST_SETS = 3e10, 10, 100
# Weights are too uneven if they leave less than this share of the draws that are kept.
_LEAST_WORTH = 0.25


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
    values = dict(zip(priors, ScaleLikelihood.around(mode, priors).draw(count, rng).T, strict=True))

    n_sets = int(np.clip(_MOST_WORK / design.work, _FEWEST_SETS, _MOST_SETS))
    runs = np.array_split(np.arange(count), min(n_sets, count))
    sets = [{name: each[run[0]] for name, each in values.items()} for run in runs]
    # Small factorisations gain nothing from threads, and several large ones need too much memory.
    apply = map_in_threads if _FEWEST_SETS < n_sets < _MOST_SETS else map
    posteriors = track(apply(marginal.posterior, sets), "Drawing effects", progress, len(sets))
    drawn = (posterior.draw(rng, len(run)) for posterior, run in zip(posteriors, runs, strict=True))
    scales = xr.Dataset({name: (SAMPLE_DIMS, each.reshape(shape)) for name, each in values.items()})
    samples = {dim: np.arange(size) for dim, size in zip(SAMPLE_DIMS, shape, strict=True)}
    return _with_effects(scales.assign_coords(samples), design.terms, drawn)


def sampled_draws(
    mode: Mode, priors: Mapping[str, Prior], options: FitOptions, rng: np.random.Generator
) -> tuple[Posterior, xr.Dataset]:
    """NUTS on the stand-in for the scales, and the same with effects and weights that undo it."""
    # Imported here, so that "laplace" need not load PyMC.
    from bayesmort.inference.posterior import draw_posterior

    stand_in = ScaleLikelihood.around(mode, priors)
    start = dict(zip(priors, stand_in.centre, strict=True))
    drawn = draw_posterior(stand_in.graph(), Hints(start, compiled=False), options, rng)
    marginal = Marginal(mode.expansion, tuple(priors))
    completed = weighted_draws(marginal, drawn.parameters, rng, options.progress)
    scales = np.stack([completed[name].transpose(*SAMPLE_DIMS) for name in priors], axis=-1)
    completed[LOG_WEIGHT] += completed[LOG_MARGINAL] - stand_in.log_density(scales)
    return drawn.named("NUTS on a stand-in for the likelihood of the scales"), completed


def weighted_draws(
    marginal: Marginal, scales: xr.Dataset, rng: np.random.Generator, progress: bool | None = False
) -> xr.Dataset:
    """The scales with a draw of the effects for each, its `LOG_MARGINAL` and its `LOG_WEIGHT`."""
    columns = [scales[name].transpose(*SAMPLE_DIMS).to_numpy().ravel() for name in marginal.names]
    rows = np.column_stack(columns)
    figures = np.empty((len(rows), 2))

    def draw(position: int) -> Effects:
        effects, *pair = marginal.weighted_draw(marginal.named(rows[position]), rng)
        figures[position] = pair
        return effects

    terms = marginal.expansion.regression.design.terms
    completed = _with_effects(
        scales, terms, map(draw, track(range(len(rows)), "Drawing effects", progress))
    )
    by_chain = figures.T.reshape(2, scales.sizes["chain"], -1)
    return completed.assign(
        {LOG_MARGINAL: (SAMPLE_DIMS, by_chain[0]), LOG_WEIGHT: (SAMPLE_DIMS, by_chain[1])}
    )


def corrected(
    drawn: Posterior, completed: xr.Dataset, count: int, rng: np.random.Generator
) -> Posterior | None:
    """`count` draws of each chain, chosen by weight and checked again. None if they are too few."""
    from bayesmort.inference.samplers.resampling import at_positions

    weights = count * special.softmax(completed[LOG_WEIGHT].to_numpy(), axis=1)
    if not (weights**2).sum(axis=1).mean() < count / _LEAST_WORTH:
        return None
    positions = systematic_positions(weights, count, rng)

    def moved(group: xr.Dataset) -> xr.Dataset:
        return at_positions(group, positions) if "draw" in group.dims else group

    parameters = moved(completed.drop_vars([LOG_MARGINAL, LOG_WEIGHT]))
    statistics = moved(drawn.sample_stats)
    groups = {name: moved(group) for name, group in drawn.groups.items()}
    diagnostics = check_run(parameters, statistics)
    sampler = f"{statistics.attrs.get('sampler', 'NUTS')}, resampled by the exact likelihood"
    return Posterior(parameters, diagnostics, statistics, groups).named(sampler)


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
