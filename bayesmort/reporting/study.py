"""The fits, forecasts and backtest behind a report. One failure does not stop the rest."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from bayesmort._support.display import facts_of
from bayesmort._support.parallel import recorded_warnings
from bayesmort._support.progress import wants_progress
from bayesmort._support.workers import Workers
from bayesmort.data import MortalityData
from bayesmort.data.pooling import sexes_of
from bayesmort.errors import BayesmortError, FitError
from bayesmort.evaluation.backtesting import Backtest, backtest
from bayesmort.models.contract.base import Model
from bayesmort.reporting.models import able_to_fit, is_shown_by_totals
from bayesmort.reporting.settings import Settings, model_of
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.projection import quiet_forecast

Result = TypeVar("Result")

BACKTEST_HORIZON = 10
_BACKTEST_PATHS = 500
_FEWEST_TRAINING_YEARS = 10
_MOST_PICTURED = 4


@dataclass
class Study:
    """Results by model name, for the models that could be fitted and forecast.

    Attributes
    ----------
    classical
        The "ml" fits, which are `fits` themselves in a classical report.
    backtesting
        What waits for the `backtest`.
    failures, warnings
        What could not be done and what was warned of, by the name of the step.
    detailed
        If these are the `totals` of a pool, the study of that pool.
    """

    data: MortalityData
    settings: Settings
    fits: dict[str, Fit] = field(default_factory=dict)
    classical: dict[str, Fit] = field(default_factory=dict)
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    backtesting: Callable[[], Backtest | None] = lambda: None
    failures: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)
    detailed: Study | None = None

    @property
    def whole(self) -> Study:
        return self.detailed or self

    @cached_property
    def totals(self) -> Study:
        """What stands for a pool that is too large to show: its total of each sex."""
        if not is_shown_by_totals(self.data):
            return self
        by = _kept_apart(self.data)
        with self.attempt("Totals"):
            return replace(
                self,
                data=self.data.total(by=by),
                fits={name: fit.total(by=by) for name, fit in self.fits.items()},
                classical={},
                forecasts={name: each.total(by=by) for name, each in self.forecasts.items()},
                detailed=self,
            )
        return self

    @cached_property
    def backtest(self) -> Backtest | None:
        return self.backtesting()

    @property
    def lead(self) -> str:
        """The model that gives the answer: the first that converged, or else the first."""
        return next(
            (name for name, fit in self.fits.items() if fit.converged), next(iter(self.fits))
        )

    @property
    def pictured(self) -> list[str]:
        """The largest populations, which get pictures of their own; "" where there is no pool."""
        names = np.array(self.data.populations or [""])
        sizes = np.nansum(self.data.exposure.to_numpy().reshape(len(names), -1), axis=1)
        return names[np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PICTURED])].tolist()

    @property
    def remark_on_pictures(self) -> str:
        if len(self.data.populations) <= _MOST_PICTURED:
            return ""
        return f"Where space is short, the page shows the {_MOST_PICTURED} largest populations."

    def forecast(
        self, fit: Fit, horizon: int | None = None, n_paths: int | None = None
    ) -> Forecast:
        """A forecast with the report's seed and steering."""
        if self.detailed is not None:
            forecast = self.detailed.forecast(fit.model.whole, horizon, n_paths)
            return forecast.total(by=_kept_apart(self.detailed.data))
        return quiet_forecast(
            fit,
            horizon or self.settings.horizon,
            n_paths=n_paths,
            long_term_rate=self.settings.long_term_rate,
            convergence_years=self.settings.convergence_years,
            seed=self.settings.seed,
        )

    def forecasts_of(self, population: str) -> dict[str, Forecast]:
        """By model, for those that forecast the population."""
        split = {name: by_population(each, self.data) for name, each in self.forecasts.items()}
        return {name: parts[population] for name, parts in split.items() if population in parts}

    @contextmanager
    def attempt(self, step: str) -> Iterator[None]:
        """Record a step's warnings and its failure for the page, and carry on."""
        with recorded_warnings() as messages:
            try:
                yield
            except BayesmortError as error:
                self.failures[step] = str(error)
            except Exception as error:
                # A user's own model can fail in any way.
                self.failures[step] = f"{type(error).__name__}: {error}"
        self.record(step, messages)

    def start(self, workers: Workers, step: Callable[[Study], Result]) -> Callable[[], Result]:
        """Begin a step that needs no forecast. Its warnings come with its result."""
        if not workers.count:
            return partial(step, self)
        quiet = replace(self.settings, progress=False)
        # Copies have no cached arrays, and are not changed here while they are being sent.
        fits, classical = (
            {k: replace(v) for k, v in f.items()} for f in (self.fits, self.classical)
        )
        light = Study(self.data, quiet, fits, classical)
        waiting = workers.start(partial(_with_record, step), light)

        def result() -> Result:
            value, failures, warnings = waiting()
            if failures:
                # The cause may lie with the worker: its memory, or state that it lacks.
                return step(self)
            for name, messages in warnings.items():
                self.record(name, messages)
            return value

        return result

    def record(self, step: str, messages: list[str]) -> None:
        if messages:
            self.warnings.setdefault(step, []).extend(messages)

    def announce(self, step: str) -> None:
        if wants_progress(self.settings.progress):
            print(f"{step} ...", file=sys.stderr, flush=True)


def _kept_apart(data: MortalityData) -> str | None:
    sexes = set(sexes_of(data))
    return "sex" if len(sexes) > 1 and None not in sexes else None


def _with_record(
    step: Callable[[Study], Result], study: Study
) -> tuple[Result, dict[str, str], dict[str, list[str]]]:
    return step(study), study.failures, study.warnings


def by_population(forecast: Forecast, data: MortalityData) -> dict[str, Forecast]:
    """A forecast for each population that it covers, under "" if the data are no pool."""
    if forecast.data.populations:
        return {name: forecast.select(population=name) for name in forecast.data.populations}
    return {forecast.data.label if data.populations else "": forecast}


def of_population(population: str) -> str:
    """Words that say whose a result is, where the report is of a pool."""
    return f" ({population})" if population else ""


def steering(study: Study) -> str:
    """The long-term rate in words, if the forecasts have one."""
    return facts_of(study.forecasts[study.lead]).get("Long-term rate", "")


def run_study(data: MortalityData, settings: Settings, workers: Workers) -> Study:
    """Fit and forecast. The backtest may go on in a worker until `study.backtest` is read."""
    study, names = Study(data, settings), list(settings.models)
    # This process takes the first model, and the last one if the workers have their hands full.
    apart = names[1 : -1 if len(names) - 2 >= workers.count else None] if workers.count else []
    apart = [name for name in apart if isinstance(settings.models[name], Model)]
    sampling = {name: study.start(workers, partial(_sample, name=name)) for name in apart}
    backtesting = study.start(workers, partial(_backtest, names=names))
    if apart:
        study.announce(f"Fitting {', '.join(apart)} by {settings.method}, beside the others")
    fits = {name: _sample(study, name) for name in names if name not in apart}
    for name in names:
        if fit := (sampling[name]() if name in apart else fits[name]):
            _forecast(study, name, fit)
    if not study.fits:
        reasons = "\n".join(f"  {name}: {reason}" for name, reason in study.failures.items())
        raise FitError(f"No model could be fitted, so there is no report.\n{reasons}")
    if list(study.fits) != names:
        backtesting = study.start(workers, partial(_backtest, names=list(study.fits)))
    study.backtesting = backtesting
    return study


def _sample(study: Study, name: str) -> Fit | None:
    settings, entry = study.settings, study.settings.models[name]
    if isinstance(entry, Fit):
        return entry
    with study.attempt(name):
        study.announce(f"Fitting {name} by {settings.method}")
        # A bar is for a person; a log needs only the line above.
        bar = None if settings.progress else settings.progress
        fit = able_to_fit(entry, study.data).fit(
            study.data, settings.method, seed=settings.seed, progress=bar, **settings.sampling
        )
        # The copy leaves cached arrays behind, which would be slow to send from a worker.
        return replace(fit)
    return None


def _forecast(study: Study, name: str, fit: Fit) -> None:
    """Keep a fit with its forecast and its classical twin, unless it has no finite forecast."""
    settings = study.settings
    with study.attempt(name):
        forecast = study.forecast(fit)
        if not np.isfinite(forecast.death_rates).all():
            raise FitError(" ".join([*forecast.warnings, *fit.diagnostics.problems]))
        study.fits[name], study.forecasts[name] = fit, forecast
    if name not in study.fits:
        return
    if fit.method == "ml":
        study.classical[name] = fit
        return
    if is_shown_by_totals(study.data):
        return
    with study.attempt(f"{name} by ml"):
        data = fit.data if isinstance(settings.models[name], Fit) else study.data
        study.classical[name] = fit.model.fit(data, "ml", seed=settings.seed, progress=False)


def backtest_origins(data: MortalityData) -> list[int]:
    """Fifteen, ten and five years before the end, wherever enough years come before."""
    years = data.years
    usable = years[_FEWEST_TRAINING_YEARS - 1 : -1]
    origins = {int(usable[usable <= years[-1] - back].max(initial=0)) for back in (15, 10, 5)}
    return sorted(origins - {0}) or usable[:1].tolist()


def _backtest(study: Study, names: list[str]) -> Backtest | None:
    settings, origins = study.settings, backtest_origins(study.data)
    if not origins:
        return None
    study.announce("Backtesting")
    entries = {name: settings.models[name] for name in names}
    methods = {
        each.method if isinstance(each, Fit) else settings.method for each in entries.values()
    }
    bayesian = methods != {"ml"}
    with study.attempt("Backtest"):
        return backtest(
            {name: model_of(entry) for name, entry in entries.items()},
            study.data,
            origins=origins,
            horizon=BACKTEST_HORIZON,
            method="laplace" if bayesian else "ml",
            draws=_BACKTEST_PATHS if bayesian else None,
            n_paths=_BACKTEST_PATHS,
            levels=[settings.level],
            measures=True,
            seed=settings.seed,
            cores=1,
            progress=False,
        )
    return None
