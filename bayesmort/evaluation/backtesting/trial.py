"""One fit of a backtest, reduced to a few numbers for each cell that it forecast."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayesmort._support.parallel import recorded_warnings
from bayesmort.data import MortalityData
from bayesmort.errors import FitError
from bayesmort.evaluation.backtesting.measures import Columns, MeasurePlan
from bayesmort.evaluation.backtesting.scoring import score_distribution
from bayesmort.inference.options import FitOptions
from bayesmort.models.contract.base import Model, fit_quietly
from bayesmort.models.relative.hindsight import without_hindsight
from bayesmort.results.forecast import Forecast
from bayesmort.results.jump_off import JumpOff
from bayesmort.results.projection import quiet_forecast


@dataclass(frozen=True)
class Settings:
    """What every trial of a backtest shares."""

    levels: tuple[float, ...]
    n_paths: int
    jump_off: JumpOff | None
    shocks: bool


@dataclass(frozen=True, eq=False)
class Trial:
    """A model, the data up to an origin, and each population's figures to score after it."""

    model: Model
    training: MortalityData
    tests: dict[str, xr.Dataset]
    horizon: int
    options: FitOptions
    settings: Settings
    measures: dict[str, MeasurePlan] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Outcome:
    """By population, arrays with a value for each scored cell or measure; none after an error."""

    cells: dict[str, Columns] = field(default_factory=dict)
    converged: bool = False
    warnings: tuple[str, ...] = ()
    error: str = ""
    seconds: float = 0.0
    measures: dict[str, Columns] = field(default_factory=dict)


def held_out_cells(data: MortalityData, years: np.ndarray) -> xr.Dataset:
    """One population's observations (age, year) in the given years, and which of them to score."""
    columns = np.searchsorted(data.years, years)
    arrays = {"deaths": data.deaths, "exposure": data.exposure, "observed": data.death_rates}
    values = {name: array.to_numpy()[:, columns] for name, array in arrays.items()}
    values["scored"] = data.weights.to_numpy()[:, columns] > 0
    return xr.Dataset(
        {name: (("age", "year"), array) for name, array in values.items()},
        {"age": data.ages, "year": years},
    )


def run_trial(trial: Trial) -> Outcome:
    """Fit, forecast and score. Whatever goes wrong is returned, not raised."""
    started = time.perf_counter()
    scored: dict[str, tuple[Columns, Columns]] = {}
    converged, error = False, ""
    remarks: tuple[str, ...] = ()
    with recorded_warnings() as messages:
        try:
            origin = int(trial.training.years[-1] + trial.training.year_widths[-1] - 1)
            model, settings = without_hindsight(trial.model, origin, trial.options), trial.settings
            fit = fit_quietly(model, trial.training, trial.options)
            remarks = fit.diagnostics.problems + fit.diagnostics.notes
            paths_rng, noise_rng = np.random.default_rng(trial.options.seed).spawn(2)
            # A model may leave out last years that have no data, and so start further back.
            behind = int(trial.training.years[-1] - fit.data.years[-1])
            forecast = quiet_forecast(
                fit,
                trial.horizon + behind,
                jump_off=settings.jump_off,
                n_paths=settings.n_paths,
                shocks=settings.shocks,
                seed=paths_rng,
            )
            scored = {
                name: _score(part, trial, name, noise_rng)
                for name, part in _by_population(forecast, trial).items()
            }
            converged = fit.converged
        except Exception as failure:
            # A user's model or a library can fail in any way, and the other fits must go on.
            error = f"{type(failure).__name__}: {failure}"
    seconds = time.perf_counter() - started
    cells = {name: columns for name, (columns, _) in scored.items()}
    measures = {name: columns for name, (_, columns) in scored.items() if columns}
    return Outcome(cells, converged, (*remarks, *messages), error, seconds, measures)


def _by_population(forecast: Forecast, trial: Trial) -> dict[str, Forecast]:
    if not trial.training.populations:
        return dict.fromkeys(trial.tests, forecast)
    covered = forecast.data.populations or (forecast.data.label,)
    names = [name for name in trial.tests if name in covered]
    if not names:
        raise FitError(
            f"The model forecasts {', '.join(covered)}, and the backtest scores "
            f"{', '.join(trial.tests)}. Change the model's target."
        )
    if not forecast.data.populations:
        return {names[0]: forecast}
    return {name: forecast.select(population=name) for name in names}


def _score(
    forecast: Forecast, trial: Trial, population: str, rng: np.random.Generator
) -> tuple[Columns, Columns]:
    """The columns of one population's cells, and those of its measures."""
    test, levels = trial.tests[population], trial.settings.levels
    test = test.isel(age=test["scored"].to_numpy().any(axis=1))
    missing = np.setdiff1d(test["age"], forecast.ages)
    if missing.size:
        raise FitError(
            f"The model does not forecast age {missing[0]}. Select the ages that it covers."
        )
    central = forecast.central.sel(age=test["age"], year=test["year"])
    cells = {"central": central.to_numpy()[test["scored"].to_numpy()]}
    if not (np.isfinite(cells["central"]) & (cells["central"] > 0)).all():
        raise FitError("The forecast has rates that are not positive and finite.")
    deaths = None
    if forecast.data.has_counts:
        deaths = forecast.predict_deaths(test["exposure"], seed=rng)
        cells |= score_distribution(forecast, deaths, test, levels, rng)
    plan = trial.measures.get(population)
    return cells, {} if plan is None else plan.score(central, deaths, levels)
