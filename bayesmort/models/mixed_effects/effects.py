"""Between a fit's named parameters, vectors of effects, and rates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from bayesmort._support.runs import equal_runs
from bayesmort.models.mixed_effects.gaussian import (
    EFFECTS,
    Conditional,
    LogitGrid,
    continue_cohorts,
    period_scales,
)
from bayesmort.models.mixed_effects.period import PERIOD_INDICES, PeriodSequel
from bayesmort.results.component import Component
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.scales import from_scale

MEANS = ("alpha_mean", "trend_mean")
_DIMS = {"alpha": "age", "trend": "age", "gamma": "cohort", "kappa": "year", "tilt": "year"}


def effect_blocks(grid: LogitGrid) -> dict[str, slice]:
    """Where each of the model's effects lies in a vector of them."""
    return dict(zip(EFFECTS + PERIOD_INDICES, grid.blocks + grid.period_blocks, strict=False))


def label_effects(
    effects: np.ndarray, grid: LogitGrid, years: np.ndarray, dims: tuple[str, ...]
) -> xr.Dataset:
    """Name the parts of vectors laid out like `Conditional.mean`."""
    variables = {name: (dims, effects[..., index - 2]) for index, name in enumerate(MEANS)}
    for name, block in effect_blocks(grid).items():
        variables[name] = ((*dims, _DIMS[name]), effects[..., block])
    coords = {"age": grid.ages, "cohort": grid.cohorts}
    return xr.Dataset(variables, coords | ({"year": years} if grid.period else {}))


def as_rows(parameters: xr.Dataset, names: Iterable[str]) -> np.ndarray:
    """The named parameters side by side, with a row for each draw."""
    count = parameters.sizes["chain"] * parameters.sizes["draw"]
    columns = (parameters[name].transpose(*SAMPLE_DIMS, ...).to_numpy() for name in names)
    return np.concatenate([column.reshape(count, -1) for column in columns], axis=1)


def future_effects(
    parameters: xr.Dataset,
    grid: LogitGrid,
    times: np.ndarray,
    cohorts: np.ndarray,
    rng: np.random.Generator | None,
    *,
    redraw: bool,
) -> dict[str, np.ndarray]:
    """Each draw's effects, with gamma for all `cohorts` and the period indices for the `times`.

    `redraw` replaces the fitted effects by draws from their posterior given the hyperparameters.
    """
    blocks = effect_blocks(grid)
    effects = as_rows(parameters, blocks)
    sequel = PeriodSequel(grid.times, times) if grid.period else None
    ahead: dict[str, list[np.ndarray]] = {name: [] for name in list(blocks)[2:]}
    first = 0
    for values, count in equal_runs(as_rows(parameters, grid.hyperparameters)):
        rows, first = effects[first : first + count], first + count
        if redraw and rng is not None and grid.period:
            rows[:] = Conditional(grid, values).draw_repeatably(rng, count)
        elif redraw and rng is not None:
            rows[:] = Conditional(grid, values).draw(rng, count)[:, :-2]
        known, rough = rows[:, blocks["gamma"]], values[-1] if grid.period else 0.0
        ahead["gamma"].append(continue_cohorts(known, cohorts, values[4], values[5], rng, rough))
        for name, scales in zip(PERIOD_INDICES, period_scales(values), strict=False):
            assert sequel is not None
            ahead[name].append(sequel.draw(rows[:, blocks[name]], scales, rng))
    by_age = {name: effects[:, blocks[name]] for name in EFFECTS[:2]}
    return by_age | {name: np.concatenate(parts) for name, parts in ahead.items()}


def rates_of(
    effects: Mapping[str, np.ndarray], grid: LogitGrid, times: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Rates (draw, age, time) from rows of effects, and each cell's position along gamma."""
    logits = effects["gamma"].take(positions, axis=1)
    logits += effects["alpha"][:, :, None] + effects["trend"][:, :, None] * times
    for name, loading in zip(PERIOD_INDICES, grid.period_loadings, strict=False):
        logits += loading[:, None] * effects[name][:, None]
    return from_scale(logits, "logit_q")


def effect_components(
    parameters: xr.Dataset, grid: LogitGrid, years: np.ndarray
) -> list[Component]:
    """The lines, any period indices and the cohort effect, at their posterior means."""
    means, ages = parameters.mean(SAMPLE_DIMS), {"age": grid.ages}
    products = {"trend": (means["trend"], xr.DataArray(grid.times, {"year": years}))}
    for name, loading in zip(PERIOD_INDICES, grid.period_loadings, strict=False):
        products[name] = xr.DataArray(loading, ages), means[name]
    gamma, level = means["gamma"], xr.DataArray(np.ones(len(grid.ages)), ages)
    return [
        *(Component(name, np.outer(*two), "period", *two) for name, two in products.items()),
        Component("cohort", gamma.to_numpy()[grid.cohort_index], "cohort", level, gamma),
    ]
