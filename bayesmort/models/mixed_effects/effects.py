"""Between a fit's named parameters, vectors of effects, and rates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmort._support.runs import equal_runs
from bayesmort.models.mixed_effects.conditional import Conditional, LogitGrid
from bayesmort.models.mixed_effects.terms import MEANS
from bayesmort.models.terms.continuation import continued_by
from bayesmort.models.terms.term import NUGGET, Term, sum_on_cells
from bayesmort.results.component import Component
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.scales import from_scale


def label_effects(effects: np.ndarray, grid: LogitGrid, dims: tuple[str, ...]) -> xr.Dataset:
    """Name the parts of vectors laid out like `Conditional.mean`."""
    means = effects[..., -len(MEANS) :]
    variables = {name: (dims, means[..., position]) for position, name in enumerate(MEANS)}
    coords: dict[str, Any] = {}
    for term, block in zip(grid.terms, grid.design.blocks, strict=False):
        variables[term.name] = ((*dims, *term.dims), effects[..., block])
        coords |= term.coords
    return xr.Dataset(variables, coords)


def as_rows(parameters: xr.Dataset, names: Iterable[str]) -> np.ndarray:
    """The named parameters side by side, with a row for each draw."""
    count = parameters.sizes["chain"] * parameters.sizes["draw"]
    columns = (parameters[name].transpose(*SAMPLE_DIMS, ...).to_numpy() for name in names)
    return np.concatenate([column.reshape(count, -1) for column in columns], axis=1)


def future_effects(
    parameters: xr.Dataset,
    grid: LogitGrid,
    terms: Sequence[Term],
    rng: np.random.Generator | None,
    *,
    redraw: bool,
) -> dict[str, np.ndarray]:
    """Each draw's values of `terms`, which run on into the future.

    `redraw` replaces the fitted effects by draws from their posterior given the hyperparameters.
    """
    effects = as_rows(parameters, [term.name for term in terms])
    hyperparameters = as_rows(parameters, grid.hyperparameters)
    continuing = [term for term in terms if term.axes[0].n_future]
    normals = {term.name: np.zeros((len(effects), term.size)) for term in continuing}
    runs: list[slice] = []
    for values, count in equal_runs(hyperparameters):
        first = runs[-1].stop if runs else 0
        runs.append(slice(first, first + count))
        if rng is None:
            continue
        # Saved fits keep their paths, so the random numbers are used in this order.
        if redraw:
            effects[runs[-1]] = Conditional(grid, values).draw_repeatably(rng, count)
        for term in continuing:
            normals[term.name][runs[-1]] = rng.standard_normal((count, term.size))

    by_name = dict(zip(grid.hyperparameters, hyperparameters.T, strict=True))
    blocks = zip(terms, grid.design.blocks, strict=False)
    paths = {term.name: effects[:, block] for term, block in blocks}
    for term in continuing:
        fitted, n_future = paths[term.name], term.axes[0].n_future
        known = fitted
        if term.name == "gamma":
            # A smooth kernel is continued with a nugget, which the known values must then have too.
            nugget_sd = np.sqrt(NUGGET) * by_name["gamma_sd"][:, None]
            known = fitted + nugget_sd * normals["gamma"][:, :-n_future]
        whole = continued_by(term, known, by_name, normals[term.name][:, -n_future:], runs)
        paths[term.name] = np.concatenate([fitted, whole[:, -n_future:]], axis=1)
    return paths


def rates_of(
    terms: Sequence[Term], effects: Mapping[str, np.ndarray], years: slice = slice(None)
) -> np.ndarray:
    """Rates (draw, age, year) in some of the years, from rows of each term's values."""
    return from_scale(sum_on_cells(terms, effects, years)[:, 0], "logit_q")


def effect_components(parameters: xr.Dataset, grid: LogitGrid) -> list[Component]:
    """The lines, any period indices and the cohort effect, at their posterior means."""
    means = parameters.mean(SAMPLE_DIMS)
    _, trend, gamma, *indices = grid.terms

    def by_age(profile: np.ndarray | None) -> xr.DataArray:
        loading = np.ones(len(grid.ages)) if profile is None else profile.ravel()
        return xr.DataArray(loading, {"age": grid.ages})

    assert trend.profile is not None
    products = {"trend": (means["trend"], xr.DataArray(trend.profile[0], {"year": grid.years}))}
    products |= {term.name: (by_age(term.profile), means[term.name]) for term in indices}
    by_cohort = gamma.on_cells(means["gamma"].to_numpy())[0]
    return [
        *(Component(name, np.outer(*two), "period", *two) for name, two in products.items()),
        Component("cohort", by_cohort, "cohort", by_age(None), means["gamma"]),
    ]
