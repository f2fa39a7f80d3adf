"""The check that every forecast passes through. It knows rates and data, and no model.

It reads a sample of the paths in a few of the years, so that its cost does not grow with the
forecast. Its limits are wide: they mark what no actuary would sign, not what is unlikely.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.causes import holds_all_deaths
from bayesmort.results import typical
from bayesmort.results.protocols import Forecasted

_PATHS_READ, _YEARS_READ, _POPULATIONS_READ = 1000, 6, 200
_FEWEST_PATHS_FOR_A_SPREAD = 30
_TAILS = (0.025, 0.975)

# Observed rates level off below 1 a year; the highest age groups scatter well above it.
_HIGHEST_CENTRAL_RATE, _HIGHEST_UPPER_LIMIT, _HIGHEST_PATH = 3.0, 30.0, 1e4
# Over the highest fitted rate at the same age; an upper limit under 0.1 always passes.
_MOST_GROWTH, _MOST_GROWTH_OF_LIMIT = 10.0, 100.0
_FASTEST_FALL = 0.10
# Life expectancy at 65, a little inside 8-35 years since the check reads only a sample. Past
# 50 years ahead, the top rises by two years a decade.
_LEAST_E65, _MOST_E65, _LATER_GAIN = 8.5, 34.5, 0.2
# Of central life expectancy at 65, in years a year.
_FASTEST_GAIN = 0.3
# By band of ages, the factor by which the first year may differ from the last years' deaths.
_MOST_MISFIT_AT_START = {(65, 95): 1.5, (40, 65): 1.5, (15, 40): 2, (1, 15): 2, (0, 1): 2}
_MOST_REVERSAL, _STAGNATION = 0.05, 0.01
_LEAST_RATIO_TO_YOUNGER, _LEAST_RATIO_AT_LAST_AGE = 0.7, 0.3
# In log rates, per square root of a year: about half of Lee-Carter's for a large, steady nation.
_LEAST_NOISE = 0.005
_FEW_PERIODS = 5

_SPARSE = (
    "Ages with few deaths give erratic trends: leave them out with data.select(ages=...), or join "
    "them with data.pool_oldest or data.regroup."
)
_COHORT = (
    "The cohort effect may hold a bend that is carried onward. Try bm.recommended(), bm.APC() or a "
    "model without cohorts. For M8, set pivot_age to the last age; for RenshawHaberman, use "
    "hunt_villegas=True with a cohort process that reverts and a short window for the trend."
)
_TREND = "Try other years or another model, or steer the trend with long_term_rate=."


def implausibilities(forecast: Forecasted, expected: xr.DataArray | None) -> tuple[str, ...]:
    """What is wrong with a forecast, each with what to try. `expected` is its central path."""
    by_check: dict[object, list[tuple[str, str]]] = {}
    checks = _CHECKS if holds_all_deaths(forecast.data) else _CHECKS_OF_A_CAUSE
    with np.errstate(all="ignore"):
        for sample in _samples(forecast, expected):
            for check in checks if sample.not_finite is None else [_not_finite]:
                if message := check(sample):
                    by_check.setdefault(check, []).append((sample.population, message))
        start = _starts_far_from_data(forecast, expected)
    return (*map(_for_all_populations, by_check.values()), *([start] if start else []))


def _for_all_populations(messages: list[tuple[str, str]]) -> str:
    (population, message), others = messages[0], len(messages) - 1
    if not population:
        return message
    likewise = f" (and {others} more population{'s' if others > 1 else ''})" if others else ""
    return f"{population}{likewise}: {message}"


@dataclass(frozen=True)
class _Sample:
    """One population's `paths` (path, age, year) and `central` (age, year) in the years read."""

    forecast: Forecasted
    population: str
    years: np.ndarray
    paths: np.ndarray
    central: np.ndarray
    fitted: np.ndarray
    highest: np.ndarray
    not_finite: np.ndarray | None

    @property
    def ages(self) -> np.ndarray:
        return self.forecast.ages

    @property
    def widths(self) -> np.ndarray:
        return self.forecast.death_rates["age_width"].to_numpy()

    @property
    def fitted_years(self) -> np.ndarray:
        return self.forecast.fitted_central["year"].to_numpy()

    @property
    def ahead(self) -> np.ndarray:
        return self.years - self.fitted_years[-1]

    @property
    def has_spread(self) -> bool:
        return len(self.paths) >= _FEWEST_PATHS_FOR_A_SPREAD

    def bands(self) -> Iterator[tuple[str, np.ndarray]]:
        """The ages below and from 65, each with weights: the deaths of the last fitted table."""
        rates, widths = np.nan_to_num(self.fitted[:, -1]), np.minimum(self.widths, 10)
        alive = np.exp(-np.cumsum(np.append(0, rates * widths)))
        for inside in (self.ages >= 65, self.ages < 65):
            deaths = np.where(inside, -np.diff(alive), 0)
            if deaths.sum() > 0:
                yield _ages(self.ages[inside]), deaths / deaths.sum()

    def advice(self, age: int | None = None) -> str:
        """What to try, by the likeliest cause of trouble at an age or in the whole trend."""
        data = self.forecast.data
        if age is not None and data.has_counts and age in data.ages:
            deaths = _own(data.deaths, self.population)[data.ages == age]
            if np.nan_to_num(deaths).mean() < 20:
                return _SPARSE
        has_cohorts = any("cohort" in index.dims for index in self.forecast.indices.values())
        # That advice is to use recommended().
        if has_cohorts and self.forecast.model_name != "Recommended":
            return _COHORT
        return _TREND if age is None or data.has_counts else _SPARSE


def _samples(forecast: Forecasted, expected: xr.DataArray | None) -> Iterator[_Sample]:
    columns = _evenly(len(forecast.years), _YEARS_READ)
    for population in _populations_read(forecast):
        paths = _own(forecast.death_rates, population)
        chain, draw = np.divmod(_evenly(paths[..., 0, 0].size, _PATHS_READ), paths.shape[1])
        read = np.stack([paths[chain, draw, :, column] for column in columns], axis=-1)
        highest = paths.max(axis=(0, 1))
        broken = ~(np.isfinite(highest) & (paths.min(axis=(0, 1)) >= 0))
        yield _Sample(
            forecast,
            population,
            forecast.years[columns],
            read,
            np.median(read, axis=0) if expected is None else _own(expected, population)[:, columns],
            _own(forecast.fitted_central, population),
            highest,
            broken if broken.any() else None,
        )


def _populations_read(forecast: Forecasted) -> list[str]:
    """All, or of very many an even sample and those whose rates move the most or go the highest."""
    names = forecast.data.populations or ("",)
    if len(names) <= _POPULATIONS_READ:
        return list(names)
    paths, last = forecast.death_rates.to_numpy(), forecast.fitted_central.to_numpy()[..., -1]
    change = np.log(np.median(paths[0, :_FEWEST_PATHS_FOR_A_SPREAD, ..., -1], axis=0) / last)
    extremes = [change.mean(axis=1), -change.mean(axis=1), paths.max(axis=(0, 1)).max(axis=(1, 2))]
    share = _POPULATIONS_READ // 4
    # NaN sorts last, so a population with broken paths is among them.
    positions = [_evenly(len(names), share), *(np.argsort(one)[-share:] for one in extremes)]
    return [names[position] for position in np.unique(np.concatenate(positions))]


def _not_finite(sample: _Sample) -> str:
    assert sample.not_finite is not None
    column, row = np.argwhere(sample.not_finite.T)[0]
    return (
        f"Some rates are infinite, negative or not numbers, first at age {sample.ages[row]} in "
        f"{sample.forecast.years[column]}. {sample.advice(sample.ages[row])}"
    )


def _explodes(sample: _Sample) -> str | None:
    """Rates that grow past all experience, or fall to nothing."""
    highest_fitted = np.fmax.reduce(sample.fitted, axis=1, keepdims=True)
    ceiling = np.fmin(_HIGHEST_CENTRAL_RATE, _MOST_GROWTH * highest_fitted)
    # Noise may put a fitted rate above the ceiling, and keeping it there is no explosion.
    ceiling = np.fmax(ceiling, np.minimum(1.5 * sample.fitted[:, -1:], _HIGHEST_UPPER_LIMIT))
    highest_limit = np.clip(_MOST_GROWTH_OF_LIMIT * highest_fitted, 0.1, _HIGHEST_UPPER_LIMIT)
    upper = np.quantile(sample.paths, _TAILS[1], axis=0) if sample.has_spread else sample.central
    for what, rates, limit, years in (
        ("the central rate", sample.central, ceiling, sample.years),
        ("the upper 95% limit", upper, highest_limit, sample.years),
        ("one path", sample.highest, _HIGHEST_PATH, sample.forecast.years),
    ):
        if (rates > limit).any():
            row, column = np.unravel_index(np.nanargmax(rates / limit), rates.shape)
            return (
                f"Rates explode: at age {sample.ages[row]}, {what} reaches "
                f"{rates[row, column]:.3g} in {years[column]}, from {sample.fitted[row, -1]:.3g} "
                f"in {sample.fitted_years[-1]}. {sample.advice(sample.ages[row])}"
            )
    for ages, weights in sample.bands() if sample.years[-1] - sample.years[0] >= 5 else ():
        level = _level(sample.central, weights)
        fall = -np.expm1((level[-1] - level[0]) / (sample.years[-1] - sample.years[0]))
        if fall > _FASTEST_FALL:
            return (
                f"Rates collapse: at {ages} they fall by {fall:.0%} a year up to "
                f"{sample.years[-1]}. {sample.advice()}"
            )
    return None


def _life_expectancy_out_of_range(sample: _Sample) -> str | None:
    closed = np.isfinite(sample.widths)
    if sample.ages[0] > 65 or (sample.ages + sample.widths)[closed].max(initial=0) < 70:
        return None

    def e65(rates: np.ndarray) -> np.ndarray:
        return _rough_e65(rates[..., closed, :], sample.ages[closed], sample.widths[closed])

    values = {"the central value": e65(sample.central)}
    if sample.has_spread:
        lower, upper = np.quantile(e65(sample.paths), _TAILS, axis=0)
        values |= {"the lower 95% limit": lower, "the upper 95% limit": upper}
    # A population that is far from any nation's is judged against its own level.
    lately = e65(sample.fitted[:, -5:])
    now = lately[-1]
    least = min(_LEAST_E65, 0.85 * now)
    most = max(_MOST_E65, 1.25 * now) + _LATER_GAIN * np.maximum(sample.ahead - 50, 0)
    within_reach = np.fmin(most, lately.max() + 1.5 + _FASTEST_GAIN * sample.ahead)
    for what, value in values.items():
        outside = np.maximum(least - value, value - (within_reach if "central" in what else most))
        if (outside > 0).any():
            worst = np.nanargmax(outside)
            return (
                f"Life expectancy at 65 leaves the plausible range: {what} is about "
                f"{value[worst]:.0f} years in {sample.years[worst]}, from {now:.0f} in "
                f"{sample.fitted_years[-1]}. {sample.advice()}"
            )
    return None


def _rough_e65(rates: np.ndarray, ages: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """From rates ([path,] age, year), level within each group and closed as life tables are."""
    starts = np.repeat(np.arange(len(ages)), widths.astype(int))
    single = np.moveaxis(rates, -2, -1)[..., starts[: typical.HIGHEST_AGE - ages[0]]]
    end = ages[0] + single.shape[-1]
    known = np.arange(max(min(80, end - 10), ages[0]), end)
    paths = np.arange(len(rates) if rates.ndim > 2 else 1)[:, None]
    curve = typical.typical_shape().log_rates(known, single[..., known - ages[0]], None, paths)
    tail = typical.rising_rates(curve, end, single[..., -1])
    whole = np.concatenate([single[..., 65 - ages[0] :], tail], axis=-1)
    return 0.5 + np.exp(-np.cumsum(whole, axis=-1)).sum(axis=-1)


def _reverses_trend(sample: _Sample) -> str | None:
    """A turn against the trend of the last 30 fitted years, which the last 10 do not show."""
    years, steering = sample.fitted_years, sample.forecast.long_term_rate
    for ages, weights in sample.bands():
        past = _level(sample.fitted, weights)
        lasting, recent = (_slope(years, past, span) for span in (30, 10))
        sign = np.sign(lasting)
        is_asked_for = steering is not None and bool((sign * steering > 0).any())
        # A rise in a few years may be a shock's, which is expected to pass.
        is_brief = sign > 0 and years[-1] - years[0] < 10
        if not sign * recent > 0 or is_asked_for or is_brief or 0 < lasting < _STAGNATION:
            continue
        level = sign * _level(sample.central, weights)
        turn = np.maximum.accumulate(level) - level
        end = np.argmax(turn)
        start = np.argmax(level[: end + 1])
        if sample.years[end] - sample.years[start] < 5:
            continue
        # A rise that gives way to a fall is the usual course of history.
        if turn[end] > (_MOST_REVERSAL if sign < 0 else 10 * _MOST_REVERSAL):
            before, after = ("fell", "rise") if sign < 0 else ("rose", "fall")
            return (
                f"The trend reverses: at {ages} the fitted rates {before} by "
                f"{abs(lasting):.1%} a year, and the central forecast has them {after} by "
                f"{abs(np.expm1(-sign * turn[end])):,.0%} from "
                f"{sample.years[start]} to {sample.years[end]}. {sample.advice()}"
            )
    return None


def _falls_with_age(sample: _Sample) -> str | None:
    """Bands of five old ages, or the last age alone, well below a younger band."""
    rows = np.flatnonzero(sample.ages >= 60)
    if len(rows) < 2:
        return None
    band = (sample.ages[rows[-1]] - sample.ages[rows]) // 5
    groups = [rows[band == number] for number in np.unique(band)[::-1]] + [rows[-1:]]
    levels = np.exp([np.log(sample.central[group]).mean(axis=0) for group in groups])
    ratios = levels / np.maximum.accumulate(levels)
    limits = np.append([_LEAST_RATIO_TO_YOUNGER] * (len(groups) - 1), _LEAST_RATIO_AT_LAST_AGE)
    if not (ratios < limits[:, None]).any():
        return None
    older, column = np.unravel_index(np.nanargmin(ratios / limits[:, None]), ratios.shape)
    younger = np.argmax(levels[:older, column])
    return (
        f"Old-age rates fall with age: in {sample.years[column]} the central rate is "
        f"{levels[younger, column]:.3g} at {_ages(sample.ages[groups[younger]])} and "
        f"{levels[older, column]:.3g} at {_ages(sample.ages[groups[older]])}. "
        f"{sample.advice(sample.ages[groups[older][-1]])}"
    )


def _too_narrow(sample: _Sample) -> str | None:
    """A spread of the overall level that is less than its change from one year to the next."""
    if not sample.has_spread or sample.ahead[-1] < 5:
        return None
    ages, weights = next(sample.bands(), ("", None))
    if weights is None:
        return None
    spread = _level(sample.paths[..., -1:], weights).std()
    periods = len(sample.fitted_years)
    least = _LEAST_NOISE * np.sqrt(sample.ahead[-1]) * (2 if periods <= _FEW_PERIODS else 1)
    noise = max(_observed_noise(sample, weights), least)
    if not spread < noise:
        return None
    remedy = "bm.recommended() or a model with period effects"
    if sample.forecast.model_name == "Recommended":
        remedy = "other years, or compare with bm.LeeCarter()"
    if sample.forecast.model_name == "Relative":
        cause = "Their trend is the reference's: use a fit to a long series there, and not a table."
    elif periods <= 2 * _FEW_PERIODS:
        cause = f"They rest on only {periods} periods: fit more years, or single years."
    else:
        cause = f"The trend has too little noise: try {remedy}."
    return (
        f"The intervals are too narrow: by {sample.years[-1]} the level of mortality at "
        f"{ages} is uncertain by {spread:.2%}, less than the {noise:.2%} that its year-to-year "
        f"noise alone would give. {cause}"
    )


def _observed_noise(sample: _Sample, weights: np.ndarray) -> float:
    """The standard deviation of a step in the level, net of chance in the counts and of shocks."""
    data = sample.forecast.data
    if not data.has_counts or not np.array_equal(data.ages, sample.ages):
        return 0.0
    deaths, exposure, used = (
        _own(values, sample.population)[weights > 0]
        for values in (data.deaths, data.exposure, data.weights)
    )
    actual = np.where(used > 0, deaths, 0).sum(axis=0)
    standard = np.where(used > 0, exposure * sample.fitted[weights > 0, -1:], 0).sum(axis=0)
    steps = np.diff(np.log(actual / standard))
    known = np.isfinite(steps)
    if known.sum() < 2 * _FEW_PERIODS:
        return 0.0
    deviation = 1.4826 * np.median(np.abs(steps[known] - np.median(steps[known])))
    # Twice the variance that chance gives, so that an unlucky small population raises no alarm.
    # Among many populations the unluckiest is further out.
    allowance = max(2.0, np.log(len(data.populations) or 1) + 1)
    return float(np.sqrt(max(deviation**2 - allowance * 2 / np.median(actual[1:][known]), 0)))


def _starts_far_from_data(forecast: Forecasted, expected: xr.DataArray | None) -> str | None:
    """The first year's rates against the deaths of the last five years, over all populations."""
    data = forecast.data
    if not data.has_counts or not np.array_equal(data.ages, forecast.ages):
        return None
    first = (forecast.death_rates if expected is None else expected).isel(year=[0])
    rates = np.median(first, axis=(0, 1)) if expected is None else first.to_numpy()
    used = (data.weights.to_numpy() > 0) & (data.years > data.years[-1] - 5)
    fewest, most_deaths = (bound.to_numpy() for bound in data.death_bounds)
    for (lowest, highest), most in _MOST_MISFIT_AT_START.items():
        inside = (data.ages >= lowest) & (data.ages < highest)
        low, high, implied = (
            np.where(used & inside[:, None], deaths, 0).sum()
            for deaths in (fewest, most_deaths, data.exposure.to_numpy() * rates)
        )
        actual = np.clip(implied, low, high)
        beyond_chance = abs(implied - actual) > 5 * np.sqrt(max(implied, actual))
        if beyond_chance and abs(np.log(implied / actual)) > np.log(most):
            return (
                f"The forecast starts far from the data: at {_ages(data.ages[inside])} its "
                f"first rates imply {implied:,.0f} deaths where the last years had {actual:,.0f}. "
                "If many cells have no deaths, join them with data.regroup or take a model of "
                "counts; otherwise the model does not suit these ages, or the last years are a "
                "shock."
            )
    return None


def _own(values: xr.DataArray, population: str) -> np.ndarray:
    return (values.sel(population=population) if population else values).to_numpy()


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _level(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of log rates (..., age, year) over age."""
    return weights[weights > 0] @ np.log(rates[..., weights > 0, :])


def _slope(years: np.ndarray, values: np.ndarray, span: int) -> float:
    """The trend of the last `span` years or three periods, as a median that shocks do not move."""
    kept = np.isfinite(values) & (years >= min(years[-1] - span + 1, years[-3:][0]))
    earlier, later = np.triu_indices(kept.sum(), 1)
    slopes = (values[kept][later] - values[kept][earlier]) / (
        years[kept][later] - years[kept][earlier]
    )
    return float(np.median(slopes)) if slopes.size else np.nan


def _ages(ages: np.ndarray) -> str:
    return f"ages {ages[0]}-{ages[-1]}" if len(ages) > 1 else f"age {ages[0]}"


_CHECKS: list[Callable[[_Sample], str | None]] = [
    _explodes,
    _life_expectancy_out_of_range,
    _reverses_trend,
    _falls_with_age,
    _too_narrow,
]
# A cause of death has no life expectancy, may turn, and may fall with age.
_CHECKS_OF_A_CAUSE: list[Callable[[_Sample], str | None]] = [_explodes]
