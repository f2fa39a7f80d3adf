"""Cells scored by a fit that never saw them.

The model is fitted from the start to data in which those deaths are missing, so nothing that it
chooses or fixes beforehand can depend on them.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayesmort._support.parallel import recorded_warnings, run_tasks, worth_workers
from bayesmort._support.progress import track
from bayesmort.data import MortalityData
from bayesmort.data.pooling import people_of
from bayesmort.data.strata import reduce_groups
from bayesmort.errors import ArgumentError, BayesmortError, DataError
from bayesmort.evaluation.pointwise import as_grid, on_cells, on_grid_of
from bayesmort.inference.options import FitOptions
from bayesmort.models.contract.base import Model, fit_quietly
from bayesmort.results.draws import count_draws
from bayesmort.results.fit import Fit

# The cost of a refit, in classical fits.
_COST = {"ml": 5, "laplace": 100, "nuts": 500}


@dataclass(frozen=True)
class Running:
    """How refits are run. Their results depend on the seed alone."""

    seed: int
    cores: int | None
    executor: Any
    progress: bool | None


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The weighted log-density of each cell that was held out, and NaN for the others."""

    densities: np.ndarray
    failures: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Refit:
    model: Model
    given: MortalityData
    options: FitOptions
    # The data that the original fit kept, and which of their cells of positive weight to score.
    scored: MortalityData
    cells: np.ndarray


def assign_folds(data: MortalityData, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """A fold for each cell of positive weight. They are equal in size, and spread over every axis.

    Drawn independently, a fold could hold most of an age or a year. This is a random Latin square.
    The causes of death of the same people share their folds, since a total needs all of them.
    """
    used = data.weights.to_numpy() > 0
    people = people_of(data) if data.populations else slice(None)
    dealt = reduce_groups(np.logical_or, used, people_of(data)) if data.populations else used
    positions = np.nonzero(dealt)
    shuffled = map(rng.permutation, dealt.shape)
    places = [order[index] for order, index in zip(shuffled, positions, strict=True)]
    diagonals = np.sum(places, axis=0)
    count = len(positions[0])
    if n_folds > count:
        together = ", with the causes of death taken together" * int(count < used.sum())
        raise ArgumentError(
            f"folds must be at most the {count:,} cells{together}; got {n_folds:,}."
        )
    # Two folds of alternate diagonals are a chessboard. Either colour falls into two halves that
    # share no age or year, so no model could fill in the other. They take two diagonals in four.
    period = 4 if n_folds == 2 else n_folds
    ranks = np.argsort(np.lexsort([rng.random(count), diagonals % period]))
    folds = np.zeros(dealt.shape, dtype=int)
    folds[dealt] = ranks * n_folds // count
    return np.asarray(folds[people][used])


def without_cells(data: MortalityData, hidden: np.ndarray) -> MortalityData:
    """The data with no trace of the deaths in some cells of the grid."""
    grid = data._grid
    grid = grid.with_bounds(*(np.where(hidden, np.nan, bound) for bound in grid.bounds()))
    zeroed = [name for name in ("weights", "amount_deaths") if name in grid.arrays]
    return MortalityData(
        grid.with_arrays(**{name: np.where(hidden, 0.0, grid.arrays[name]) for name in zeroed})
    )


def score_held_out(label: str, fit: Fit, groups: Sequence[np.ndarray], running: Running) -> HeldOut:
    """Refit without each group of cells in turn. A group holds positions among the used cells."""
    densities = np.full(fit.n_cells, np.nan)
    if obstacle := refit_obstacle(fit):
        return HeldOut(densities, (obstacle,))
    requested_data, options = _request(fit)
    model = fit.model._for_refits(fit)
    tasks = (
        _Refit(model, requested_data, replace(options, seed=_seed(running, cells)), fit.data, cells)
        for cells in groups
    )
    long_job = worth_workers(_COST[fit.method] * len(groups), requested_data.weights.size)
    results = run_tasks(
        _score,
        tasks,
        len(groups),
        cores=running.cores,
        executor=running.executor,
        long_job=long_job,
    )
    with closing(results):
        finished = dict(track(results, f"Refitting {label}", running.progress, len(groups)))
    outcomes = [finished[position] for position in range(len(groups))]
    for cells, outcome in zip(groups, outcomes, strict=True):
        densities[cells] = outcome.densities
    return HeldOut(
        densities,
        tuple(text for outcome in outcomes for text in outcome.failures),
        tuple(text for outcome in outcomes for text in outcome.problems),
    )


def predictive_density(fit: Fit, truth: MortalityData) -> xr.DataArray:
    """The log-density that a fit gives to other deaths, on its grid and before any weight."""
    shares = fit.model._shares(fit) if fit.method != "ml" and fit._excess is None else []
    if shares:
        # As in leave-one-out: a Bayesian ensemble's density is the mixture of its members'.
        shares = [(member, share) for member, share in shares if share.any()]
        each = [on_grid_of(predictive_density(member, truth), fit.data) for member, _ in shares]
        weights = np.array([on_grid_of(share, fit.data) for _, share in shares])
        mixed = logsumexp(np.where(weights > 0, each, -np.inf), axis=0, b=weights)
        return fit.data.weights.copy(data=mixed)
    bounds = (on_grid_of(bound, fit.data) for bound in truth.death_bounds)
    observed = MortalityData(fit.data._grid.with_bounds(*bounds))
    logs = fit._observation.log_density_of(fit.fitted_rates, observed).to_numpy()
    return fit.data.weights.copy(data=logsumexp(logs, axis=(0, 1)) - np.log(count_draws(fit)))


def _score(task: _Refit) -> HeldOut:
    scored = task.scored
    flags = np.zeros(int((scored.weights > 0).sum()))
    flags[task.cells] = 1
    hidden = _on_given_grid(as_grid(flags, scored), scored, task.given) > 0
    try:
        # Warnings about the data and the model repeat those of the original fit.
        with recorded_warnings():
            refit = fit_quietly(task.model, without_cells(task.given, hidden), task.options)
            logs = on_cells(predictive_density(refit, scored), scored)[task.cells]
        if np.isnan(logs).any():
            raise DataError("It gives no rate for some of the cells that were held out.")
    except (BayesmortError, np.linalg.LinAlgError) as error:
        return HeldOut(np.full(len(task.cells), np.nan), (f"a refit failed: {error}",))
    weights = on_cells(scored.weights, scored)[task.cells]
    return HeldOut(weights * logs, (), refit.diagnostics.problems[:1])


def _on_given_grid(
    values: xr.DataArray, scored: MortalityData, requested_data: MortalityData
) -> np.ndarray:
    """Values of one population must not be spread over the pool that it was taken from."""
    if requested_data.populations and not scored.populations:
        values = values.reset_coords(drop=True).expand_dims(population=[scored.label])
    return on_grid_of(values, requested_data)


def _seed(running: Running, cells: np.ndarray) -> int:
    return int(np.random.default_rng([running.seed, int(cells[0])]).integers(2**31))


def _request(fit: Fit) -> tuple[MortalityData, FitOptions]:
    """The data and the settings of the fit, as far as it knows them."""
    if fit._request is not None and fit._request.options is not None:
        return fit._request.data, replace(fit._request.options, cores=1, progress=False)
    requested_data = fit.data if fit._request is None else fit._request.data
    return requested_data, FitOptions(fit.method, 0, cores=1, progress=False)


def refit_obstacle(fit: Fit) -> str:
    """Why the fit cannot be made again without some cells; empty if it can."""
    try:
        for part in _with_members(fit):
            part.model._for_refits(part)
    except BayesmortError as refusal:
        return str(refusal)
    if fit._request is not None:
        if not fit._request.is_edited:
            return ""
        return "it was sampled from a graph of your own, which a refit lacks; use model.edited"
    pools = [size for dim, size in fit.constants.sizes.items() if str(dim).endswith("population")]
    lost_pool = not fit.data.populations and max(pools, default=1) > 1
    if lost_pool or fit.model.traits.target or any(_reaches_beyond(fit)):
        return "a loaded fit holds only part of the data that it was made from; fit it again"
    return ""


def _with_members(fit: Fit) -> list[Fit]:
    return [fit, *(part for member in fit.members.values() for part in _with_members(member))]


def _reaches_beyond(fit: Fit) -> list[bool]:
    """Whether each member was fitted to years or populations that the whole does not hold."""
    return [
        len(member.data.years) > len(fit.data.years)
        or len(member.data.populations) > len(fit.data.populations)
        for member in fit.members.values()
    ]
