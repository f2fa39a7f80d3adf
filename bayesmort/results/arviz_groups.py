"""Fits and forecasts in ArviZ's container.

Deaths lie along one dimension `cell`, of the cells that have weight, since ArviZ's criteria and
checks cannot skip any. Whatever PyMC compares with a graph is laid out as the graph has it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.errors import ArgumentError, MissingHookError, ModelWarning, warn
from bayesmort.inference.compat import arviz_container, pytensor_settings
from bayesmort.inference.execution.lazy import lazy_variable
from bayesmort.inference.options import FitOptions
from bayesmort.inference.trace import with_arviz_names
from bayesmort.results.cells import used_cells
from bayesmort.results.draws import BAYESIAN_METHODS, SAMPLE_DIMS
from bayesmort.results.hooks import fitted_again, graph_behind, sampled_fit
from bayesmort.results.protocols import Fitted
from bayesmort.results.provenance import provenance_of
from bayesmort.results.replicates import predicted_deaths

_PRIOR_DRAWS = 500
_NOT_RECOVERED = (
    "This fit holds no draws of {}, and they cannot be worked back from its parameters. In idata "
    "they are NaN, so that PyMC does not draw them from the prior. Fit again to have them."
)
_NO_GRAPH = (
    "idata lacks the graph's data and internal variables, so do not pass it to PyMC, which would "
    "draw them from the prior. The graph cannot be read again ({!r})."
)
_FLATTERED = "LOO and WAIC flatter {}, because {}. Use bm.compare(fits, folds=10)."
_NO_PRIOR = "idata lacks the groups prior and prior_predictive, since drawing them failed ({!r})."


def to_arviz(fit: Fitted) -> Any:
    """The work of `fit.idata`."""
    sampled, is_prior = sampled_fit(fit), fit.method == "prior"
    statistics = with_arviz_names(sampled._sample_stats)
    groups = {"posterior": sampled.parameters, "sample_stats": statistics}
    groups |= graph_groups(fit)
    if is_prior:
        groups["prior"] = groups.pop("posterior")
    elif "log_prior" in groups and _has_the_models_prior(sampled):
        groups |= _prior_groups(fit)
    if fit.data.has_counts:
        groups["observed_data"] = used_cells(fit.data.deaths, fit.data).to_dataset()
        constants = groups.get("constant_data", xr.Dataset())
        if "exposure" not in constants:
            exposure = sampled.data.exposure.reset_coords(drop=True)
            groups["constant_data"] = constants.assign(exposure=exposure)
        predictive = "prior_predictive" if is_prior else "posterior_predictive"
        groups[predictive] = _by_cell(fit, predicted_deaths)
        if not is_prior:
            groups["log_likelihood"] = _by_cell(fit, _log_likelihood)
    record = provenance_of(fit)
    return arviz_container(
        {name: group.assign_attrs(record) for name, group in groups.items() if group.data_vars}
    )


def _has_the_models_prior(fit: Fitted) -> bool:
    """A log-prior is stored where it may be another than the model's, unless it says otherwise."""
    return "log_prior" not in fit._groups or "is_the_models" in fit._groups["log_prior"].attrs


def graph_groups(fit: Fitted) -> dict[str, xr.Dataset]:
    """The groups posterior, constant_data and log_prior, as far as the fit has a graph."""
    sampled = sampled_fit(fit)
    if sampled.method not in BAYESIAN_METHODS or sampled.model.traits.combination:
        return {}
    try:
        return _read_graph(sampled)
    except MissingHookError:
        # An edited fit that was loaded has no graph, and has kept these.
        kept = {"log_prior": stored_group(sampled, "log_prior")}
        return (
            kept | {"posterior": sampled.parameters.assign(stored_group(sampled, "auxiliary"))}
            if kept["log_prior"]
            else {}
        )
    except Warning:
        raise
    except Exception as error:
        # A user's graph may hold anything, and ArviZ can do much without it.
        warn(_NO_GRAPH.format(error), ModelWarning)
        return {}


def _read_graph(fit: Fitted) -> dict[str, xr.Dataset]:
    from bayesmort.inference.execution import graphs, recovery

    graph, hints = graph_behind(fit)
    draws, lost = fit.parameters.assign(stored_group(fit, "auxiliary")), list[str]()
    if any(variable.name not in draws for variable in graph.free_RVs):
        recovered, lost = recovery.recover(graph, hints, draws)
        draws = draws.assign(recovered)
    groups = {"posterior": draws, "constant_data": graphs.constant_data(graph)}
    if "log_prior" in fit._groups:
        groups["log_prior"] = stored_group(fit, "log_prior")
    elif lost:
        warn(_NOT_RECOVERED.format(", ".join(lost)), ModelWarning)
    # A fit of format 1, or one made by hand, may have had other priors than the model has now.
    elif "auxiliary" in fit._groups and fit.method != "prior":
        groups["log_prior"] = graphs.log_prior(graph, draws)
        if graphs.is_marginal(graph):
            groups["log_prior"].update(_log_priors_outside(graph, fit))
    return groups


def _log_priors_outside(graph: Any, fit: Fitted) -> xr.Dataset:
    """Those of the parameters that have a prior, but that the graph integrates out."""
    import pymc as pm

    from bayesmort.inference.execution import graphs

    named = {name.removesuffix("_") for name in graph.named_vars}
    with pytensor_settings(), pm.Model(model=None) as priors:
        for name, prior in fit.model._priors.items():  # noqa: SLF001
            if name in fit.parameters and name not in named:
                sizes = fit.parameters[name].isel(chain=0, draw=0).sizes
                priors.add_coords({dim: fit.parameters[dim].to_numpy() for dim in sizes})
                prior.variable(name, dims=tuple(sizes))
    return graphs.log_prior(priors, fit.parameters) if priors.free_RVs else xr.Dataset()


def stored_group(fit: Fitted, name: str) -> xr.Dataset:
    """A stored group, unless the fit's draws were thinned or replaced since."""
    group = fit._groups.get(name, xr.Dataset())
    same = group.data_vars and all(group[dim].equals(fit.parameters[dim]) for dim in SAMPLE_DIMS)
    return group if same else xr.Dataset()


def _prior_groups(fit: Fitted) -> dict[str, xr.Dataset]:
    """Draws from the prior to set beside the posterior, if it can be simulated."""
    sampled = sampled_fit(fit)
    try:
        drawn = fitted_again(sampled, FitOptions("prior", fit.seed or 0, _PRIOR_DRAWS))
    except (ArgumentError, MissingHookError):
        return {}
    except Exception as error:
        warn(_NO_PRIOR.format(error), ModelWarning)
        return {}
    groups = {"prior": drawn.parameters.assign(stored_group(drawn, "auxiliary"))}
    prior = replace(sampled, method="prior", parameters=drawn.parameters)
    if fit.data.has_counts and sampled.data.weights.shape == fit.data.weights.shape:
        groups["prior_predictive"] = _by_cell(prior, predicted_deaths)
    elif fit.data.has_counts and fit.data.label in sampled.data.populations:
        target = replace(prior, data=fit.data)
        groups["prior_predictive"] = _by_cell(target, partial(_deaths_of_target, prior))
    return groups


def _deaths_of_target(pooled: Fitted, target: Fitted) -> np.ndarray:
    """New deaths (chain, draw, cell) of the one population that a fit to a pool forecasts."""
    rng, data = np.random.default_rng([pooled.seed or 0, 1]), target.data
    deaths = pooled._observation.simulate(pooled.fitted_rates, pooled.data.exposure, rng)
    deaths = deaths.sel(population=data.label, drop=True).reindex(age=data.ages, year=data.years)
    return used_cells(deaths, data).to_numpy()


def _by_cell(fit: Fitted, compute: Callable[[Fitted], np.ndarray]) -> xr.Dataset:
    """A group of deaths (chain, draw, cell), which is computed when it is first read."""
    cells = used_cells(fit.data.weights, fit.data)
    samples = {dim: fit.parameters[dim].to_numpy() for dim in SAMPLE_DIMS}
    sizes = {**{dim: len(labels) for dim, labels in samples.items()}, "cell": cells.size}
    values = lazy_variable(sizes, partial(compute, fit))
    return xr.Dataset({"deaths": values}, {**samples, **cells.coords})


def _log_likelihood(fit: Fitted) -> np.ndarray:
    if reason := fit.model._loo_obstacle(fit._underlying):
        warn(_FLATTERED.format(fit.model.name, reason), ModelWarning)
    return fit.pointwise_log_likelihood.to_numpy()
