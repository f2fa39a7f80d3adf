"""Parameter uncertainty of a classical fit, from refits to resampled data."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesmort._support.parallel import check_executor, recorded_warnings, run_tasks, worth_workers
from bayesmort._support.progress import track
from bayesmort.data import MortalityData
from bayesmort.errors import (
    BayesmortError,
    ConvergenceWarning,
    FitError,
    LimitError,
    ModelWarning,
    check_choice,
    check_integer,
    warn,
)
from bayesmort.evaluation.replicates import check_fit
from bayesmort.evaluation.resampling import KINDS, Resampler
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.inference.options import MAX_SAMPLED_VALUES, Seed, fixed_seed
from bayesmort.models.contract.base import reestimate
from bayesmort.results.draws import with_paths
from bayesmort.results.fit import Fit
from bayesmort.results.provenance import installed_versions
from bayesmort.results.streams import stream_seed

# Each batch has a seed of its own, so the result does not depend on which process runs it.
_BATCH = 20
MAX_RESAMPLES = 1_000_000
_TOLERATED_FAILURES = 0.05


@dataclass(frozen=True)
class _Plan:
    n: int
    kind: str
    cores: int | None
    executor: Any
    progress: bool | None


@dataclass(frozen=True, eq=False)
class _Refit:
    """The estimates by name, or why there are none."""

    estimates: dict[str, np.ndarray]
    failure: str = ""
    warning: str = ""


def bootstrap(
    fit: Fit,
    n_resamples: int = 1000,
    *,
    kind: Literal["semiparametric", "parametric", "residual"] = "semiparametric",
    seed: Seed = None,
    cores: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Refit an "ml" fit to resampled data, each time starting from its estimates.

    Parameters
    ----------
    fit
        A fit by "ml".
    n_resamples
        The number of refits, at most a million.
    kind
        "semiparametric" draws Poisson or binomial deaths around the observed ones. "parametric"
        draws them from the fitted model; so does "semiparametric" where the likelihood estimates
        its own noise (negative binomial, Gaussian). "residual" resamples the deviance residuals
        and turns them back into deaths, which carries overdispersion along.
    seed
        Of the resampling.
    cores, executor
        Processes to use, by default every core if the job is long enough to gain; or a
        `concurrent.futures` executor or a Dask client. The result depends on neither.
    progress
        Whether to show a progress bar; by default, in terminals and notebooks.

    Returns
    -------
    Fit
        With method "bootstrap" and a draw for each refit that converged, so that its forecast
        carries parameter risk. Failed refits are counted in a warning and in `diagnostics`; if
        they are over 5%, `converged` is False. Whatever the model chose before estimation, such
        as an ensemble's weights, stays as chosen.

    See Also
    --------
    Model.fit : A Bayesian fit, which also doubts the drift of the indices.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.CBD().fit(bm.load_denmark("male").select(ages=(70, 79)), "ml")
    >>> bm.bootstrap(fit, 20, seed=1).forecast(5, seed=1).death_rates.sizes["draw"]
    20
    """
    check_fit("fit", fit, ("ml",), "Its draws already carry the uncertainty of the parameters.")
    n = check_integer("n_resamples", n_resamples, minimum=2)
    _check_size(fit, n)
    check_choice("kind", kind, KINDS)
    check_executor(cores, executor)
    result = _bootstrap(fit, _Plan(n, kind, cores, executor, progress), fixed_seed(seed))
    for problem in result.diagnostics.problems:
        warn(f"The bootstrap of {fit.model.name} is not reliable. {problem}", ConvergenceWarning)
    for note in result.diagnostics.notes[len(fit.diagnostics.notes) :]:
        warn(f"Bootstrap of {fit.model.name}: {note}", ModelWarning)
    return result


def _check_size(fit: Fit, n_resamples: int) -> None:
    size = sum(values.size for values in fit.parameters.data_vars.values())
    most = min(MAX_RESAMPLES, MAX_SAMPLED_VALUES // max(size, 1))
    if n_resamples > most:
        raise LimitError(
            f"n_resamples={n_resamples:,} is past this model's limit of {most:,}. A few thousand "
            "give precise intervals."
        )
    for member in fit.members.values():
        _check_size(member, n_resamples)


def _bootstrap(fit: Fit, plan: _Plan, seed: int) -> Fit:
    n = plan.n
    problems, notes = list(fit.diagnostics.problems), list(fit.diagnostics.notes)
    members = {}
    for number, (name, member) in enumerate(fit.members.items()):
        # Members that saw the same data are given the same resamples, and others independent ones.
        member_seed = int(np.random.default_rng([seed, number]).integers(2**31))
        shared = member.data.death_rates.equals(fit._underlying.data.death_rates)
        members[name] = _bootstrap(member, plan, seed if shared else member_seed)
        before, after = member.diagnostics, members[name].diagnostics
        problems += [f"{name}: {text}" for text in after.problems[len(before.problems) :]]
        notes += [f"{name}: {text}" for text in after.notes[len(before.notes) :]]
    if members:
        parameters = with_paths(fit, n).parameters
    else:
        refits = _refits(fit, plan, seed)
        parameters = _stack(fit, refits)
        failures = [refit.failure for refit in refits if refit.failure]
        if failures:
            (problems if len(failures) > _TOLERATED_FAILURES * n else notes).append(
                f"{len(failures)} of {n} refits failed and are left out, so the intervals may be "
                f"too narrow. The first: {failures[0]}"
            )
        if warned := [refit.warning for refit in refits if refit.warning]:
            notes.append(f"{len(warned)} of {n} refits warned. The first: {warned[0]}")
    return replace(
        fit,
        method="bootstrap",
        parameters=parameters,
        members=members,
        diagnostics=Diagnostics(tuple(problems), tuple(notes)),
        seed=seed,
        _statistics={},
        _versions=installed_versions(),
    )


def _refits(fit: Fit, plan: _Plan, seed: int) -> list[_Refit]:
    resampler, seed = Resampler(fit, plan.kind), stream_seed(seed, fit._stream)
    tasks = [
        (fit, resampler, min(_BATCH, plan.n - first), np.random.default_rng([seed, first]))
        for first in range(0, plan.n, _BATCH)
    ]
    long_job = worth_workers(plan.n, fit.data.weights.size)
    running = run_tasks(
        _refit_batch, tasks, len(tasks), cores=plan.cores, executor=plan.executor, long_job=long_job
    )
    with closing(running):
        batches = dict(track(running, f"Refitting {fit.model.name}", plan.progress, len(tasks)))
    return [refit for position in sorted(batches) for refit in batches[position]]


def _refit_batch(task: tuple[Fit, Resampler, int, np.random.Generator]) -> list[_Refit]:
    fit, resampler, count, rng = task
    return [_refit(fit, data) for data in resampler.draw(count, rng)]


def _refit(fit: Fit, data: MortalityData) -> _Refit:
    with recorded_warnings() as messages:
        try:
            estimate = reestimate(fit, data)
        except (BayesmortError, np.linalg.LinAlgError) as error:
            return _Refit({}, failure=str(error) or type(error).__name__)
    if estimate.problems:
        return _Refit({}, failure=estimate.problems[0])
    estimates = {}
    for name in map(str, fit.parameters.data_vars):
        original = fit.parameters.variables[name]
        values = estimate.parameters.variables[name].transpose(*original.dims[2:]).data
        if values.shape != original.shape[2:]:
            return _Refit({}, failure=f"{name} changed its shape.")
        estimates[name] = values
    return _Refit(estimates, warning=messages[0] if messages else "")


def _stack(fit: Fit, refits: list[_Refit]) -> xr.Dataset:
    kept = [refit.estimates for refit in refits if not refit.failure]
    if len(kept) < 2:
        reason = next(refit.failure for refit in refits if refit.failure)
        raise FitError(
            f"Only {len(kept)} of {len(refits)} refits of {fit.model.name} succeeded. The first "
            f'failure: {reason} Try a simpler model, or method="nuts" instead of a bootstrap.'
        )
    template = with_paths(fit, len(kept)).parameters
    return template.copy(
        data={name: np.stack([each[name] for each in kept])[None] for name in kept[0]}
    )
