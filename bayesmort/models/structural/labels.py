"""Between the structural model's plain arrays and the labelled ones of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.models.structural.counts import by_population
from bayesmort.models.structural.design import Amplitudes, Design
from bayesmort.models.structural.excess import Excess
from bayesmort.models.structural.population import Cells
from bayesmort.models.structural.projection import Projector
from bayesmort.priors import Prior
from bayesmort.results.component import Component
from bayesmort.results.draws import SAMPLE_DIMS, count_draws
from bayesmort.results.fit import Fit

_DIMS = {
    "alpha": ("age",),
    "slope": ("age",),
    "drift": ("age",),
    "gamma": ("cohort",),
    "young_gamma": ("young_cohort",),
    "kappa": ("term", "year"),
    "shock": ("term", "shock_year"),
    "shock_pulse": ("term", "pulse"),
}


def to_constants(
    design: Design, cells: Sequence[Cells], start: Amplitudes, settled: bool
) -> xr.Dataset:
    grid = design.data.weights
    years = (*grid.dims[:-2], "year")
    variables: dict[str, Any] = {
        name: (grid.dims, np.stack([getattr(each, name).T for each in cells]).reshape(grid.shape))
        for name in ("log_rates", "precision")
    }
    shocked = np.stack([each.shocked for each in cells])
    variables |= {
        "shocked": (years, shocked.reshape(*grid.shape[:-2], -1)),
        "beta": (("term", "age"), design.basis.T),
        "start": ("amplitude", list(start.values())),
        "settled": settled,
    }
    coords = {dim: grid[dim].to_numpy() for dim in grid.dims}
    coords |= {"term": np.arange(1, design.n_terms + 1), "amplitude": np.array(list(start))}
    if design.excess.years:
        variables["pulse_years"] = ("pulse_period", list(design.excess.years))
        variables["shock_fade"] = design.excess.fade
    return xr.Dataset(variables, coords).merge(design.shape.to_constants())


def from_priors(adapted: Mapping[str, Prior]) -> xr.Dataset:
    """Log-normal priors that were fitted to the data, as constants of the fit."""
    if not adapted:
        return xr.Dataset()
    variables = {
        f"prior_{name}": ("adapted", [prior.parameters[name] for prior in adapted.values()])
        for name in ("mu", "sigma")
    }
    return xr.Dataset(variables, {"adapted": np.array(list(adapted))})


def to_priors(constants: xr.Dataset) -> dict[str, Prior]:
    """Invert `from_priors`."""
    if "adapted" not in constants.coords:
        return {}
    columns = (
        constants[name].to_numpy().tolist() for name in ("adapted", "prior_mu", "prior_sigma")
    )
    rows = zip(*columns, strict=True)
    return {name: Prior("LogNormal", mu=mu, sigma=sigma) for name, mu, sigma in rows}


def to_excess(data: MortalityData, constants: xr.Dataset, lasting: float | None) -> Excess:
    if "pulse_years" not in constants:
        return Excess()
    years = tuple(constants["pulse_years"].to_numpy().tolist())
    return Excess(years, int(data.year_widths.max()), float(constants["shock_fade"]), lasting)


def to_cells(data: MortalityData, constants: xr.Dataset) -> list[Cells]:
    grids = constants["log_rates"], constants["precision"], data.weights
    shocked = constants["shocked"].to_numpy().reshape(-1, len(data.years))
    arrays = [by_population(grid.to_numpy()) for grid in grids]
    return [Cells(*each) for each in zip(*arrays, shocked, strict=True)]


def effect_coords(design: Design, constants: xr.Dataset) -> dict[str, Any]:
    """The labels along each dimension of the effects."""
    data = design.data
    shocked = constants["shocked"].to_numpy().reshape(-1, len(data.years)).any(axis=0)
    return {
        "age": data.ages,
        "year": data.years,
        **{each.dim: each.cohorts for each in design.cohort_effects},
        "term": constants["term"].to_numpy(),
        "shock_year": data.years[shocked],
        "pulse": design.excess.labels,
    }


def effect_dims(design: Design, constants: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """The dimensions of each effect that the model has."""
    any_shock = bool(constants["shocked"].any())
    present = {
        "drift": "drift" in design.terms,
        "gamma": "cohort" in design.terms,
        "young_gamma": len(design.cohort_effects) > 1,
        "kappa": bool(design.period_terms) or any_shock,
        "shock": any_shock,
        "shock_pulse": bool(design.excess.years),
    }
    pool = ("population",) if design.data.populations else ()
    dims = {
        name: (*pool, *effect_axes)
        for name, effect_axes in _DIMS.items()
        if present.get(name, True)
    }
    shared = design.cohort_effects if design.pooled and present["gamma"] else ()
    return dims | {f"common_{each.name}": (each.dim,) for each in shared}


def to_parameters(
    design: Design, constants: xr.Dataset, effects: Mapping[str, np.ndarray]
) -> xr.Dataset:
    """Label the effects along one dimension `draw`, leaving out those that the model lacks."""
    populations = list(design.data.populations)
    variables = {
        name: (("draw", *dims), effects[name] if populations else effects[name][:, 0])
        for name, dims in effect_dims(design, constants).items()
    }
    coords = {"population": populations, **effect_coords(design, constants)}
    used = {dim for dims, _ in variables.values() for dim in dims}
    return xr.Dataset(variables, {dim: coords[dim] for dim in coords if dim in used})


def to_chains(flat: xr.Dataset, n_chains: int) -> xr.Dataset:
    """Split the dimension `draw` into chains."""
    variables = {
        name: (("chain", *values.dims), values.to_numpy().reshape(n_chains, -1, *values.shape[1:]))
        for name, values in flat.data_vars.items()
    }
    return xr.Dataset(variables, flat.coords)


def to_effects(fit: Fit, design: Design) -> dict[str, np.ndarray]:
    """Invert `to_parameters`, with zeros for the effects that the model lacks."""
    coords, count = effect_coords(design, fit.constants), count_draws(fit)
    effects = {}
    for name, dims in _DIMS.items():
        shape = (count, len(fit.data.populations) or 1, *(len(coords.get(dim, ())) for dim in dims))
        kept = name in fit.parameters
        effects[name] = fit.parameters[name].to_numpy().reshape(shape) if kept else np.zeros(shape)
        if (common := f"common_{name}") in fit.parameters:
            effects[common] = fit.parameters[common].to_numpy().reshape(count, -1)
    return effects


def to_indices(
    fit: Fit, projector: Projector, indices: Mapping[str, np.ndarray]
) -> dict[str, xr.DataArray]:
    """Label the simulated kappa and cohort effects, leaving out those that the model lacks."""
    coords: dict[str, Any] = {
        "population": list(fit.data.populations),
        "term": fit.constants["term"].to_numpy(),
        "year": projector.future.years,
        **{each.dim: projector.new_cohorts(each) for each in projector.design.cohort_effects},
    }
    samples = [fit.parameters.sizes[dim] for dim in SAMPLE_DIMS]
    labelled = {}
    for name in [name for name in indices if name in fit.parameters]:
        dims = (*(["population"] if fit.data.populations else []), *_DIMS[name])
        values = indices[name].reshape(*samples, *(len(coords[dim]) for dim in dims))
        labelled[name] = xr.DataArray(values, {d: coords[d] for d in dims}, (*SAMPLE_DIMS, *dims))
    return labelled


def to_components(design: Design, effects: Mapping[str, np.ndarray]) -> list[Component]:
    """The posterior means of one population's trend, period terms and cohort effects."""
    mean = {name: values[:, 0].mean(axis=0) for name, values in effects.items()}
    data = design.data

    def by_age(values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(np.pad(values, (0, len(data.ages) - len(values))), {"age": data.ages})

    trend, elapsed = np.outer(mean["slope"], design.elapsed), design.elapsed
    index = xr.DataArray(elapsed, {"year": data.years})
    parts = [Component("trend", trend, "period", by_age(mean["slope"]), index)]
    if mean["kappa"].any():
        parts.append(Component("period", design.basis @ mean["kappa"]))
    for each in design.cohort_effects if "cohort" in design.terms else ():
        term = np.zeros(trend.shape)
        term[each.rows] = each.on_cells(mean[each.name])
        index = xr.DataArray(mean[each.name], {"cohort": each.cohorts})
        name = each.dim.replace("_", " ")
        parts.append(Component(name, term, "cohort", by_age(each.loading), index))
    return parts
