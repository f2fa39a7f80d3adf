"""Life expectancy, total deaths and prices, as a backtest scores them.

The errors of single cells move together, so intervals that cover the cells may still miss these.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.parallel import recorded_warnings
from bayesmort.actuarial import annuity, insurance, life_expectancy, pure_endowment
from bayesmort.actuarial.curves import LOWEST_CLOSABLE_AGE
from bayesmort.data import MortalityData
from bayesmort.data.causes import holds_all_deaths
from bayesmort.errors import ArgumentError, check_choice, check_integer, refusals_from
from bayesmort.evaluation.backtesting.scoring import crps, interval_limits

Measures = bool | str | Iterable[str] | Mapping[str, Mapping[str, Any]]
Columns = dict[str, np.ndarray]

_FUNCTIONS: dict[str, Callable[..., xr.DataArray]] = {
    "life_expectancy": life_expectancy,
    "annuity": annuity,
    "insurance": insurance,
    "pure_endowment": pure_endowment,
}
_NAMES = ("total_deaths", *_FUNCTIONS)
# The backtest decides the years, and scores nothing that was not observed.
_FIXED = ("source", "year", "cohort", "basis", "after_horizon")
# That of Bozikas and Pitselis (2018).
_INTEREST = 0.04


def chosen_measures(measures: Measures) -> dict[str, dict[str, Any]]:
    """The options of each measure that the user named."""
    if isinstance(measures, bool):
        return {name: {} for name in _NAMES if measures}
    several = isinstance(measures, Iterable) and not isinstance(measures, str)
    chosen = {}
    names: Any = measures if several else [measures]
    for name in names:
        check_choice("Each of measures", name, _NAMES)
        options = measures[name] if isinstance(measures, Mapping) else {}
        if not isinstance(options, Mapping):
            raise ArgumentError(
                f'measures[{name!r}] must be a dictionary of options, such as {{"age": 65}}; got '
                f"{options!r}."
            )
        taken = inspect.signature(_FUNCTIONS[name]).parameters if name in _FUNCTIONS else {}
        for option in options:
            check_choice(f"An option of {name}", option, [n for n in taken if n not in _FIXED])
        chosen[str(name)] = dict(options)
    return chosen


@dataclass(frozen=True, eq=False)
class MeasurePlan:
    """The measures that one population's test years can check.

    Attributes
    ----------
    options
        By measure, all the arguments of its function.
    test
        The `observed` rates (age, year), NaN where they are not scored, and their `exposure`.
    rows
        The `measure`, `year`, `age` and `observed` value of each figure.
    kept
        Which of the measures' values are rows: those that the observed rates give.
    """

    options: dict[str, dict[str, Any]]
    test: xr.Dataset
    rows: Columns
    kept: np.ndarray

    @classmethod
    def make(
        cls, chosen: Mapping[str, Mapping[str, Any]], data: MortalityData, years: np.ndarray
    ) -> MeasurePlan:
        rates = data.death_rates.where(data.weights > 0)
        test = xr.Dataset({"observed": rates, "exposure": data.exposure}).sel(year=years)
        youngest = int(np.argmax(test["observed"].notnull().any("year").to_numpy()))
        test = test.isel(age=slice(youngest, None))
        options = {
            name: completed
            for name, stated in chosen.items()
            if (completed := _completed(name, stated, data, test)) is not None
        }
        evaluated = list(_evaluate(options, test, test["observed"].expand_dims("path")))
        rows = {
            "measure": np.array(
                [name for name, values in evaluated for _ in range(values.size)], str
            ),
            "year": _joined(values["year"].broadcast_like(values) for _, values in evaluated),
            "age": _joined(values["age"].broadcast_like(values) for _, values in evaluated),
            "observed": _joined(values for _, values in evaluated),
        }
        kept = np.isfinite(rows["observed"])
        return cls(options, test, {name: column[kept] for name, column in rows.items()}, kept)

    def score(
        self, central: xr.DataArray, deaths: xr.DataArray | None, levels: tuple[float, ...]
    ) -> Columns:
        """For each row, the central forecast, and the scores of the paths of simulated `deaths`."""
        if not self.kept.any():
            return {}
        columns = {"central": self._values(central.expand_dims("path"))[:, 0]}
        if deaths is None:
            return columns
        paths = deaths.stack(path=("chain", "draw"), create_index=False).reset_coords(drop=True)
        paths = paths.reindex_like(self.test) / self.test["exposure"]
        draws, observed = np.sort(self._values(paths), axis=1), self.rows["observed"]
        below = (draws < observed[:, None]).sum(axis=1) + (draws <= observed[:, None]).sum(axis=1)
        scores = {"pit": (below + 1) / (2 * draws.shape[1] + 2), "crps": crps(draws, observed)}
        is_whole = np.isfinite(draws).all(axis=1)
        return columns | {
            name: np.where(is_whole, values, np.nan)
            for name, values in (scores | interval_limits(draws, levels)).items()
        }

    def _values(self, rates: xr.DataArray) -> np.ndarray:
        """Each row's value (row, path), from only the cells that were observed."""
        observed = self.test["observed"]
        rates = rates.reset_coords(drop=True).reindex_like(observed).where(observed.notnull())
        evaluated = _evaluate(self.options, self.test, rates.assign_coords(observed.coords))
        by_row = [values.to_numpy().reshape(-1, rates.sizes["path"]) for _, values in evaluated]
        return np.concatenate(by_row)[self.kept]


def _completed(
    name: str, stated: Mapping[str, Any], data: MortalityData, test: xr.Dataset
) -> dict[str, Any] | None:
    """A measure's options with their defaults, or None if these data cannot check it."""
    if name == "total_deaths":
        return {} if data.has_counts else None
    if not holds_all_deaths(data):
        return None
    ages, years = test["age"].to_numpy(), test["year"].to_numpy()
    end = int(data.ages[-1] + (0 if data.open_age else data.age_widths[-1]))
    if name == "life_expectancy":
        sex = data.sex if data.sex in ("female", "male") else None
        is_whole = data.open_age or end > LOWEST_CLOSABLE_AGE
        return {"age": _first_age_of_table(data, ages), "sex": sex, **stated} if is_whole else None
    ends = years + test["year_width"].to_numpy()
    unbroken = int(ends[np.argmax(np.append(ends[:-1] != years[1:], True))] - years[0])
    wait = check_integer("deferral", stated.get("deferral", 0), minimum=0)
    longest = min(unbroken, end - int(ages[0])) - wait
    term = check_integer("term", stated["term"]) if "term" in stated else max(longest, 2)
    if term > longest:
        return None
    fitting = ages[ages + wait + term <= end].tolist()
    return {"age": fitting, "interest": _INTEREST, **stated, "term": term, "year": int(years[0])}


def _first_age_of_table(data: MortalityData, ages: np.ndarray) -> int:
    """Suppressed counts leave a gap after infancy, across which no life table can be made."""
    least, most = data.death_bounds
    hidden = data.ages[(least < most).any("year").to_numpy() & (data.ages < LOWEST_CLOSABLE_AGE)]
    above = ages[ages > hidden.max(initial=-1)]
    return int(above[0] if above.size else ages[0])


def _evaluate(
    options: Mapping[str, Mapping[str, Any]], test: xr.Dataset, rates: xr.DataArray
) -> Iterator[tuple[str, xr.DataArray]]:
    """Each measure (year, age, path). A price is dated by the last year that it needs.

    The paths are not called draws, so the closure treats them as it does the observed rates.
    """
    for name, arguments in options.items():
        if name == "total_deaths":
            values = (rates * test["exposure"]).sum("age", min_count=1).assign_coords(age=np.nan)
        else:
            # Simulated rates have the gaps and empty old ages of the observed, whose rules apply.
            with refusals_from(f"measures[{name!r}]"), recorded_warnings():
                values = _FUNCTIONS[name](rates.rename("death_rates"), **arguments)
        if "term" in arguments:
            last = arguments["year"] + arguments.get("deferral", 0) + arguments["term"] - 1
            values = values.assign_coords(year=test["year"].sel(year=last, method="ffill").item())
        single = [dim for dim in ("year", "age") if dim not in values.dims]
        yield name, values.expand_dims(single).transpose("year", "age", "path")


def _joined(arrays: Iterable[xr.DataArray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(array.to_numpy().ravel() for array in arrays)])


def measure_losses(rows: pd.DataFrame, limits: tuple[str, str]) -> pd.DataFrame:
    """For each row, the terms whose means are the scores."""
    observed = rows["observed"]
    error = rows["central"] - observed
    terms = {"rmse": error**2, "mae": error.abs(), "mape": (error / observed).abs(), "bias": error}
    if "pit" in rows:
        lower, upper = (rows[name] for name in limits)
        covered = observed.between(lower, upper).astype(float).where(lower.notna())
        terms |= {"crps": rows["crps"], "coverage": covered, "pit": rows["pit"]}
    return pd.DataFrame(terms)
