"""Running a backtest."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayesmort._support.parallel import check_executor, run_tasks, worth_workers
from bayesmort._support.progress import track
from bayesmort.data import MortalityData
from bayesmort.data.container import Span
from bayesmort.data.pairs import warn_of_pair
from bayesmort.data.pooling import strata_coordinates
from bayesmort.data.usage import equivalent_life_units
from bayesmort.errors import (
    ArgumentError,
    ConvergenceWarning,
    DataWarning,
    ModelWarning,
    check_choice,
    check_fraction,
    check_integer,
    warn,
)
from bayesmort.evaluation.backtesting import plan
from bayesmort.evaluation.backtesting.measures import Measures, chosen_measures
from bayesmort.evaluation.backtesting.result import Backtest
from bayesmort.evaluation.backtesting.store import Store
from bayesmort.evaluation.backtesting.trial import Outcome, Settings, Trial, run_trial
from bayesmort.inference.options import FitOptions, Method, Seed, fixed_seed
from bayesmort.models.relative.hindsight import is_fitted_by_amounts
from bayesmort.results.jump_off import JumpOff

# A fit with its forecast and scores takes about as long as so many refits of a bootstrap.
_REFITS_IN_A_TRIAL = {"ml": 20, "prior": 100, "laplace": 100, "nuts": 250}


def backtest(
    models: plan.Models,
    data: MortalityData | Mapping[str, MortalityData],
    *,
    origins: int | Iterable[int],
    horizon: int | Iterable[int],
    method: Method | Mapping[str, Method] = "nuts",
    window: int | None = None,
    test_years: Span | None = None,
    population: str | Sequence[str] | None = None,
    clip_cohorts: int = 0,
    levels: Sequence[float] = (0.5, 0.8, 0.9, 0.95),
    measures: Measures = False,
    jump_off: JumpOff | None = None,
    n_paths: int = 1000,
    shocks: bool = True,
    draws: int | None = None,
    chains: int | None = None,
    tune: int | None = None,
    target_accept: float | None = None,
    seed: Seed = None,
    store: str | os.PathLike[str] | None = None,
    cores: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Backtest:
    """Fit each model to the years up to each origin, and score its forecasts of the later ones.

    A fit sees nothing after its origin. One that fails is recorded, and the others go on.

    Parameters
    ----------
    models
        A model, a list, or a dictionary of name and model. A dictionary's entry may itself be one
        with a model for each population.
    data
        One population, a pool, or a dictionary of separate populations. A model of several
        populations is given the whole pool up to the origin; any other, each population in turn.
    origins
        The last year fitted: one, or a list or `range` of them for a rolling origin.
    horizon
        Score every year up to this many ahead, or only the listed horizons. Years past the end of
        the data are not scored.
    method
        As in `Model.fit`; or a dictionary with a method for each name in `models`, to score
        Bayesian and classical fits side by side.
    draws, chains, tune, target_accept
        As in `Model.fit`.
    window
        Fit only this many years up to each origin. By default the window expands.
    test_years
        Score only the years in this inclusive range.
    population
        Score only this one, or those listed; the rest of a pool still informs joint models.
    clip_cohorts
        Give zero weight to this many of the oldest and youngest cohorts of each fitted window.
    levels
        The intervals to keep, for coverage and the interval score.
    measures
        What to score besides the cells, for `Backtest.measure_scores`: any of "life_expectancy",
        "total_deaths", "annuity", "insurance" and "pure_endowment", or True for all that the data
        can check. A dictionary gives each the arguments of its function, as in
        `{"life_expectancy": {"age": 65}, "annuity": {"term": 10, "interest": 0.03}}`. By default
        life expectancy is at the youngest age, and contracts run through the scored years at 4%,
        from each age at which they end within the data.
    jump_off, n_paths, shocks
        As in `Fit.forecast`.
    seed
        Each fit's seed follows from this, its population and its origin, so that results do not
        depend on the other models, the order or the executor.
    store
        A folder in which each result is written as it finishes. A later call reuses those whose
        model, data and settings are unchanged.
    cores
        Worker processes. By default one a core, if there are enough fits to repay them.
    executor
        A `concurrent.futures` executor or a Dask client to run the fits instead.
    progress
        Whether to show a progress bar; by default, in terminals and notebooks.

    Returns
    -------
    Backtest
        The forecasts beside what was observed, with methods for scores and tests.

    See Also
    --------
    compare : Criteria that need no refit, and measure interpolation.
    Ensemble : Weights for models, from their backtests.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(65, 89))
    >>> result = bm.backtest(bm.CBD(), data, origins=[2002, 2007], horizon=5, method="ml", seed=1)
    >>> result.scores()["n_cells"].item()
    250
    """
    parts = plan.split_populations(data, population)
    named = plan.model_entries(models, parts)
    schedule = plan.Schedule(
        plan.whole_numbers("origins", origins, 0),
        tuple(range(1, check_integer("horizon", horizon) + 1))
        if isinstance(horizon, Integral)
        else plan.whole_numbers("horizon", horizon, 1),
        None if test_years is None else plan.inclusive_range("test_years", test_years),
        None if window is None else check_integer("window", window),
        check_integer("clip_cohorts", clip_cohorts, minimum=0),
    )
    for name, part in parts.items():
        schedule.check(name, part)
    years = np.unique(np.concatenate([part.years for part in parts.values()]))
    warn_of_pair("origins", origins, "values", among=years)
    warn_of_pair("horizon", horizon, "values", among=years - years[0])
    wanted = chosen_measures(measures)
    settings = _settings(levels, n_paths, jump_off, shocks)
    check_executor(cores, executor)
    methods = plan.methods_by_name(method, named)
    # The fits run side by side, so each keeps to one core.
    common = FitOptions("nuts", fixed_seed(seed), draws, chains, tune, target_accept, 1, False)
    common.warn_of_unused(methods.values())
    saved = None if store is None else Store(store)
    if seed is None and saved is not None:
        common = replace(common, seed=saved.seed())
    options = {name: replace(common, method=methods[name]) for name in named}

    pool = data if isinstance(data, MortalityData) and data.populations else None
    planned = list(plan.plan_trials(named, pool, parts, schedule, options, settings, wanted))
    if any(part.has_ranges for part in parts.values()):
        warn(
            "A population is scored only at the ages at which none of its counts is suppressed, "
            "since the other counts at such an age are the high ones.",
            DataWarning,
        )
    is_by_amounts = is_fitted_by_amounts(named)
    if is_by_amounts and any(equivalent_life_units(part) is None for part in parts.values()):
        warn(
            "A model is fitted by amounts, but its forecasts are scored against deaths by lives. "
            "To score by amounts, fit it to all the data, and pass that fit's fit.data here.",
            DataWarning,
        )
    if not planned:
        raise ArgumentError(
            "No cell with data lies at the given horizons from the origins and within test_years. "
            "Widen one of the three."
        )
    if measures is not True:
        _require_measures(wanted, [trial for _, _, trial in planned])
    outcomes = _run([trial for _, _, trial in planned], saved, cores, executor, progress)
    fits, cells = _tables(planned, outcomes, {"model": list(named), "population": list(parts)})
    _warn_of_trouble(fits)
    figures = _measures_table(planned, outcomes, fits) if wanted else None
    used = method if isinstance(method, str) else methods
    result = Backtest(fits, cells, used, settings.levels, common.seed, figures)
    return _with_strata(result, pool.strata) if pool and strata_coordinates(pool) else result


def _with_strata(result: Backtest, strata: pd.DataFrame) -> Backtest:
    """The strata as last columns, but for any with the name of a column that is there."""
    strata = strata.drop(columns=[*result.cells, *result.fits, "measure", "crps"], errors="ignore")

    def labelled(table: pd.DataFrame) -> pd.DataFrame:
        return table.join(strata.loc[table["population"].astype(str)].set_axis(table.index))

    measures = None if result.measures is None else labelled(result.measures)
    return replace(result, cells=labelled(result.cells), measures=measures, _strata=tuple(strata))


def _require_measures(wanted: Iterable[str], trials: list[Trial]) -> None:
    plans = [one for trial in trials for one in trial.measures.values()]
    for name in wanted:
        if not any(name in one.rows["measure"] for one in plans):
            raise ArgumentError(
                f"No origin can check the measure {name}. Life expectancy needs ages up to 69 or "
                "an open group, total deaths need counts, and a contract needs data at every age "
                "and in every year of its term, which is 2 years or more by default. Life "
                "expectancy and contracts also need the deaths of all causes."
            )


def _settings(levels: Any, n_paths: int, jump_off: JumpOff | None, shocks: bool) -> Settings:
    listed = levels if isinstance(levels, Iterable) else [levels]
    checked = tuple(sorted({check_fraction("Each of levels", level) for level in listed}))
    if not checked:
        raise ArgumentError("levels is empty. Give at least one, such as 0.95.")
    check_choice("jump_off", jump_off, (None, "fitted", "actual"))
    check_choice("shocks", shocks, (True, False))
    # With fewer, even the most extreme paths would lie inside the widest interval.
    fewest = int(np.ceil(2 / (1 - checked[-1]) - 1e-9)) - 1
    return Settings(checked, check_integer("n_paths", n_paths, fewest), jump_off, shocks)


def _run(
    trials: list[Trial], store: Store | None, cores: int | None, executor: Any, progress: Any
) -> list[Outcome]:
    paths = [store.path(trial) for trial in trials] if store else []
    stored = {number: store.read(path) for number, path in enumerate(paths)} if store else {}
    outcomes = {number: outcome for number, outcome in stored.items() if outcome is not None}
    left = [number for number in range(len(trials)) if number not in outcomes]
    tasks = (trials[number] for number in left)
    refits = sum(_REFITS_IN_A_TRIAL[trials[number].options.method] for number in left)
    long_job = worth_workers(refits, max(trial.training.weights.size for trial in trials))
    results = run_tasks(
        run_trial, tasks, len(left), cores=cores, executor=executor, long_job=long_job
    )
    with closing(results):
        for position, outcome in track(results, "Backtest", progress, len(left)):
            outcomes[left[position]] = outcome
            # A failure may be passing, such as a lack of memory, so it is tried again on resuming.
            if store and not outcome.error:
                store.write(paths[left[position]], outcome)
    return [outcomes[number] for number in range(len(trials))]


def _tables(
    planned: list[tuple[str, int, Trial]], outcomes: list[Outcome], order: dict[str, list[str]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each fit and population, and one for each cell; a failed fit's cells hold NaN."""
    rows, blocks = [], []
    for (name, origin, trial), outcome in zip(planned, outcomes, strict=True):
        for population in trial.tests if outcome.error else outcome.cells:
            rows.append(
                {
                    "model": name,
                    "population": population,
                    "origin": origin,
                    "failed": bool(outcome.error),
                    "converged": outcome.converged,
                    "error": outcome.error,
                    "warnings": "\n".join(outcome.warnings),
                    "seconds": outcome.seconds,
                    "method": trial.options.method,
                }
            )
            test = {key: array.values for key, array in trial.tests[population].variables.items()}
            age, year = np.nonzero(test["scored"])
            blocks.append(
                {
                    "horizon": test["year"][year] - origin,
                    "year": test["year"][year],
                    "age": test["age"][age],
                    "exposure": test["exposure"][age, year],
                    "observed": test["observed"][age, year],
                    "central": np.full(len(age), np.nan),
                    **outcome.cells.get(population, {}),
                }
            )
    keys = ["model", "population", "origin"]
    fits = pd.DataFrame(rows).astype({key: pd.CategoricalDtype(order[key]) for key in order})
    fits = fits.sort_values(keys)
    blocks = [blocks[number] for number in fits.index]
    sizes = [len(block["age"]) for block in blocks]
    columns = {
        column: np.concatenate(
            [block.get(column, np.full(len(block["age"]), np.nan)) for block in blocks]
        )
        for column in max(blocks, key=len)
    }
    labels = fits[keys].iloc[np.repeat(np.arange(len(fits)), sizes)].reset_index(drop=True)
    return fits.reset_index(drop=True), labels.assign(**columns)


def _measures_table(
    planned: list[tuple[str, int, Trial]], outcomes: list[Outcome], fits: pd.DataFrame
) -> pd.DataFrame:
    """A row for each forecast of a measure; those of a failed fit hold NaN."""
    blocks = [
        pd.DataFrame(
            {"model": name, "population": population, "origin": origin}
            | trial.measures[population].rows
            | {"central": np.nan}
            | outcome.measures.get(population, {})
        )
        for (name, origin, trial), outcome in zip(planned, outcomes, strict=True)
        for population in (trial.tests if outcome.error else outcome.cells)
    ]
    keys = ["model", "population", "origin"]
    table = pd.concat(blocks).astype(fits[keys].dtypes.to_dict() | {"year": int, "age": "Int64"})
    table.insert(4, "horizon", table["year"] - table["origin"])
    return table.sort_values(keys, kind="stable", ignore_index=True)


def _warn_of_trouble(fits: pd.DataFrame) -> None:
    finished = ~fits["failed"]
    for chosen, what, column, category in (
        (fits["failed"], "failed", "error", ConvergenceWarning),
        (finished & ~fits["converged"], "did not converge", "warnings", ConvergenceWarning),
        (fits["converged"] & (fits["warnings"] != ""), "warned", "warnings", ModelWarning),
    ):
        if chosen.any():
            first = fits[chosen].iloc[0]
            warn(
                f"{chosen.sum()} of {len(fits)} fits {what}; the backtest's `fits` lists them. "
                f"The first is {first['model']} on {first['population']} up to {first['origin']}: "
                f"{first[column]}",
                category,
            )
