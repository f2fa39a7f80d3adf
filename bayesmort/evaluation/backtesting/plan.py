"""Which model is fitted to which years of which population, and which cells score it."""

from __future__ import annotations

import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort._support.naming import by_name
from bayesmort.data import MortalityData
from bayesmort.data.axis import is_pair
from bayesmort.data.usage import used_years, without_suppressed_ages
from bayesmort.errors import ArgumentError, DataError, check_choice, check_integer
from bayesmort.evaluation.backtesting.measures import MeasurePlan
from bayesmort.evaluation.backtesting.trial import Settings, Trial, held_out_cells
from bayesmort.inference.options import METHODS, FitOptions
from bayesmort.models.contract.base import Model, named_models

Models = Model | Sequence[Model] | Mapping[str, Model | Mapping[str, Model]]


@dataclass(frozen=True)
class Schedule:
    """The years of a backtest."""

    origins: tuple[int, ...]
    horizons: tuple[int, ...]
    test_years: tuple[float, float] | None
    window: int | None
    clip_cohorts: int

    def scored_years(self, data: MortalityData, origin: int) -> np.ndarray:
        years = data.years[np.isin(data.years - origin, self.horizons)]
        first, last = self.test_years or (-np.inf, np.inf)
        return years[(first <= years) & (years <= last)]

    def training(self, data: MortalityData, origin: int) -> MortalityData:
        """The data up to the origin, less any empty first years that a pool added."""
        earliest = data.years[0] if self.window is None else origin - self.window + 1
        kept = (earliest <= data.years) & (data.years <= origin)
        filled = used_years(data)
        first = data.years[np.argmax(kept & filled if (kept & filled).any() else kept)]
        part = data.select(years=(int(first), origin))
        return part.clip_cohorts(self.clip_cohorts) if self.clip_cohorts else part

    def check(self, name: str, data: MortalityData) -> None:
        span = f"the data of {name} cover {data.years[0]}-{data.years[-1]}"
        for origin in self.origins:
            if origin not in data.years[:-1]:
                raise ArgumentError(
                    f"origins has {origin}, but {span}. An origin is the last year that is "
                    "fitted: one of the data's years, before the last."
                )
            if self.window is not None and origin - self.window + 1 < data.years[0]:
                raise ArgumentError(
                    f"window={self.window} reaches back to {origin - self.window + 1} from the "
                    f"origin {origin}, but {span}. Shorten it or use later origins."
                )


def whole_numbers(name: str, values: Any, minimum: int) -> tuple[int, ...]:
    """One number or several, sorted and without repeats."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    numbers = sorted({check_integer(f"Each of {name}", value, minimum) for value in values})
    if not numbers:
        raise ArgumentError(f"{name} is empty. Give at least one.")
    return tuple(numbers)


def inclusive_range(name: str, span: Any) -> tuple[float, float]:
    """The limits of a pair (first, last) of whole numbers, in which None is no limit."""
    if is_pair(span):
        first = -np.inf if span[0] is None else span[0]
        last = np.inf if span[1] is None else span[1]
        if first <= last:
            return first, last
    raise ArgumentError(f"{name} must be a pair (first, last) of whole numbers; got {span!r}.")


def split_populations(data: Any, chosen: Any) -> dict[str, MortalityData]:
    """The populations to score, by name."""
    if isinstance(data, MortalityData):
        parts = {name: data.select(population=name) for name in data.populations}
        parts = parts or {data.label or "unnamed": data}
    elif (
        isinstance(data, Mapping)
        and data
        and all(isinstance(part, MortalityData) and not part.populations for part in data.values())
    ):
        parts = {str(name): part for name, part in data.items()}
    else:
        raise ArgumentError(
            "data must be a MortalityData, or a dictionary of name and single population; "
            f"got {type(data).__name__}. Pool populations with bm.combine."
        )
    if chosen is not None:
        names = [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else chosen
        names = list(names)
        for name in names or [None]:
            check_choice("population", name, parts)
        parts = {name: parts[name] for name in names}
    if len({part.has_counts for part in parts.values()}) > 1:
        raise DataError(
            "Some populations hold rates alone and others deaths and exposures, so their scores "
            "would differ in kind. Backtest them apart."
        )
    return parts


def model_entries(models: Any, populations: Iterable[str]) -> dict[str, Any]:
    """By name, a model or a model for each population."""
    if not isinstance(models, Mapping) or not models:
        return named_models("models", models)
    wanted = "a model such as bm.LeeCarter()"
    entries = by_name("models", models, Model | Mapping, wanted, str)
    for name, entry in entries.items():
        for population in populations:
            if isinstance(entry, Mapping) and not isinstance(entry.get(population), Model):
                raise ArgumentError(
                    f"models[{name!r}] must have {wanted} for each population; for {population} "
                    f"it has {entry.get(population)!r}."
                )
    return entries


def methods_by_name(method: Any, names: Collection[str]) -> dict[str, str]:
    """The method of each model, from one for all or from a dictionary."""
    if not isinstance(method, Mapping):
        check_choice("method", method, METHODS)
        return dict.fromkeys(names, method)
    if set(method) != set(names):
        raise ArgumentError(
            f"method must name exactly the models {list(names)}; it names {list(method)}."
        )
    for name in names:
        check_choice(f"method[{name!r}]", method[name], METHODS)
    return {name: method[name] for name in names}


def plan_trials(
    models: Mapping[str, Any],
    pool: MortalityData | None,
    populations: Mapping[str, MortalityData],
    schedule: Schedule,
    options: Mapping[str, FitOptions],
    settings: Settings,
    measures: Mapping[str, Mapping[str, Any]],
) -> Iterator[tuple[str, int, Trial]]:
    """The model's name, the origin and the trial of every fit. Models share the cut data."""
    counted = {name: without_suppressed_ages(part) for name, part in populations.items()}
    for origin in schedule.origins:
        years = {name: schedule.scored_years(part, origin) for name, part in populations.items()}
        tests = {name: held_out_cells(part, years[name]) for name, part in counted.items()}
        tests = {name: test for name, test in tests.items() if test["scored"].to_numpy().any()}
        training = {name: schedule.training(populations[name], origin) for name in tests}
        plans = {
            name: MeasurePlan.make(measures, counted[name], years[name])
            for name in (tests if measures else ())
        }
        cut_pool = None if pool is None else schedule.training(pool, origin)
        for name, entry in models.items():
            for model, scored in _assignments(entry, tests, pool is not None):
                first = next(iter(scored))
                pooled = cut_pool is not None and model.traits.takes_pool
                # A seed follows from what is fitted, not from the trial's place in the queue.
                key = [options[name].seed, origin, zlib.crc32(b"" if pooled else first.encode())]
                seed = int(np.random.SeedSequence(key).generate_state(1)[0] >> 1)
                trial = Trial(
                    model,
                    cut_pool if cut_pool is not None and pooled else training[first],
                    scored,
                    int(years[first][-1] - origin),
                    replace(options[name], seed=seed),
                    settings,
                    {name: plans[name] for name in scored if name in plans},
                )
                yield name, origin, trial


def _assignments(
    entry: Any, tests: dict[str, xr.Dataset], pooled: bool
) -> list[tuple[Model, dict[str, xr.Dataset]]]:
    if isinstance(entry, Mapping):
        return [(entry[name], {name: test}) for name, test in tests.items()]
    if not (pooled and entry.traits.takes_pool):
        return [(entry, {name: test}) for name, test in tests.items()]
    target = entry.traits.target
    if isinstance(target, str) and target in tests:
        return [(entry, {target: tests[target]})]
    return [(entry, tests)] if tests else []
