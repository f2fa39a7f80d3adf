"""The classical fit as labelled parameters: effects, covariates, processes and shocks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.models.contract.base import Estimate
from bayesmort.models.gapc.absorption import Imitation
from bayesmort.models.gapc.classical import find_maximum
from bayesmort.models.gapc.layout import Layout
from bayesmort.models.gapc.shocks import estimate_shocks
from bayesmort.models.gapc.structure import Effects, Structure


def estimate(layout: Layout, earlier: xr.Dataset | None = None) -> Estimate:
    """The classical fit, from the parameters of an earlier one if they are given."""
    structure, counts, absorbed = layout.structure, layout.counts, layout.absorbed
    used = (layout.ordinary_counts.weights > 0) & layout.support.cells
    imitation = (
        Imitation.of(structure, layout.covariates[absorbed], used) if absorbed.any() else None
    )
    start, coefficients = None, np.zeros(len(absorbed))
    if earlier is not None:
        start = _first_effects(layout, earlier)
        if imitation is not None:
            start = imitation.added(start, _first(earlier, "covariate_effect")[absorbed])
        counts = replace(counts, likelihood=counts.likelihood.at_first_draw(earlier))
    maximum = find_maximum(structure, counts.only(~layout.shocks), layout.data, start)
    effects, n_parameters = maximum.effects, float(maximum.n_parameters)
    if layout.open_group_follows:
        n_parameters += 2  # Its level, and how far it follows.
    coefficients[~absorbed] = effects.coefficients[:, 0]
    if imitation is not None:
        coefficients[absorbed] = imitation.regress(effects, layout.indices, earlier)
        effects = imitation.added(effects, -coefficients[absorbed])

    effects, processes = _with_processes(layout, effects, earlier)
    variables = _variables(structure, effects) | processes
    if coefficients.size:
        variables["covariate_effect"] = "covariate", coefficients
    if layout.shocks.any():
        trend = structure.predictor(effects)
        trend += np.tensordot(coefficients * absorbed, layout.covariates, 1)
        counts = replace(counts, likelihood=maximum.likelihood)
        shocks, count = estimate_shocks(counts, trend, layout.shocks, structure.ages)
        variables["shock"] = ("shock_year", "age"), shocks
        n_parameters += count
    variables |= maximum.likelihood.parameters
    parameters = xr.Dataset(variables, layout.constants.coords)
    count = int(n_parameters) if n_parameters.is_integer() else n_parameters
    return Estimate(parameters, count, maximum.problems)


def deathless_notes(layout: Layout) -> tuple[str, ...]:
    """What a classical fit did about ages, years and cohorts with no deaths."""
    structure, support, data = layout.structure, layout.support, layout.data
    used, unseen = layout.ordinary_counts.weights > 0, "and treated as unobserved"
    empty = [
        ("ages", data.ages[support.deathless_ages], "and given half a death over all the years"),
        ("years", data.years[~support.years & used.any(axis=0)], unseen),
    ]
    if structure.loading is not None:
        felt = structure.by_cohort(used * (structure.loading[:, None] != 0)) > 0
        born = layout.constants["cohort"].to_numpy()
        empty.append(("cohorts", born[~support.cohorts & felt], unseen))
    return tuple(
        f"the {kind} {', '.join(map(str, labels))} have no deaths, so their effects have no "
        f"finite estimate. They are left out of the fit {rule}. "
        'method="nuts" needs no such rule.'
        for kind, labels, rule in empty
        if labels.size
    )


def _with_processes(
    layout: Layout, effects: Effects, earlier: xr.Dataset | None
) -> tuple[Effects, dict[Any, Any]]:
    """The effects with the gaps of their indices closed, and the variables of the processes."""
    processes: dict[Any, Any] = {}
    for index in layout.indices:
        values = effects.index(index.name)
        process = index.estimate(values, like=earlier)
        processes.update(process.variables)
        if np.isnan(values).any():
            effects = replace(effects, **{index.name: index.fill(process, values)})
    return effects, processes


def _variables(structure: Structure, effects: Effects) -> dict[Any, Any]:
    variables: dict[Any, Any] = {}
    if structure.has_alpha:
        variables["alpha"] = "age", effects.alpha
    if structure.free.any():
        variables["beta"] = ("term", "age"), effects.beta
    variables["kappa"] = ("term", "year"), effects.kappa
    if structure.free_loading:
        variables["cohort_loading"] = "age", effects.loading
    if structure.linear_loading:
        variables["pivot_age"] = (), effects.loading[0] + structure.ages[0]
    if structure.n_cohorts:
        variables["gamma"] = "cohort", effects.gamma
    return variables


def _first(parameters: xr.Dataset, name: str) -> np.ndarray:
    return parameters.variables[name].to_numpy()[0, 0]


def _first_effects(layout: Layout, parameters: xr.Dataset) -> Effects:
    def first(name: str, default: np.ndarray) -> np.ndarray:
        estimated = name in parameters.variables
        return _first(parameters, name) if estimated else layout.constant(name, default)

    ones, none = np.ones(len(layout.data.ages)), np.zeros(0)
    return Effects(
        first("alpha", 0 * ones),
        first("beta", none),
        first("kappa", none),
        first("cohort_loading", ones),
        first("gamma", none),
        first("covariate_effect", none)[~layout.absorbed, None],
    )
