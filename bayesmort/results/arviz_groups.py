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
from bayesmort.inference.compat import arviz_container
from bayesmort.inference.execution.lazy import lazy_variable
from bayesmort.inference.options import FitOptions
from bayesmort.results.cells import used_cells
from bayesmort.results.draws import (
    BAYESIAN_METHODS,
    SAMPLE_DIMS,
    groups_of,
    sample_stats_of,
)
from bayesmort.results.hooks import fitted_again, graph_behind, sampled_fit
from bayesmort.results.protocols import Fitted

# ArviZ's names for statistics that are stored under nutpie's.
_ALIASES = {"tree_depth": "depth", "acceptance_rate": "mean_tree_accept"}
_PRIOR_DRAWS = 500
_NOT_RECOVERED = (
    "This fit holds no draws of {}, and they cannot be worked back from its parameters. In idata "
    "they are NaN, so that PyMC does not draw them from the prior. Fit again to have them."
)
_NO_GRAPH = (
    "idata lacks the graph's data and internal variables, so do not pass it to PyMC, which would "
    "draw them from the prior. The graph cannot be read again ({!r})."
)
_NO_PRIOR = "idata lacks the groups prior and prior_predictive, since drawing them failed ({!r})."


def to_arviz(fit: Fitted) -> Any:
    """The work of `fit.idata`."""
    sampled, is_prior = sampled_fit(fit), fit.method == "prior"
    statistics = sample_stats_of(sampled)
    aliases = {new: statistics[old] for new, old in _ALIASES.items() if old in statistics}
    groups = {"posterior": sampled.parameters, "sample_stats": statistics.assign(aliases)}
    groups |= graph_groups(fit)
    if is_prior:
        groups["prior"] = groups.pop("posterior")
    elif "log_prior" in groups and "log_prior" not in groups_of(sampled):
        groups |= _prior_groups(fit)
    if fit.data.has_counts:
        groups["observed_data"] = used_cells(fit.data.deaths, fit.data).to_dataset()
        constants = groups.get("constant_data", xr.Dataset())
        if "exposure" not in constants:
            exposure = sampled.data.exposure.reset_coords(drop=True)
            groups["constant_data"] = constants.assign(exposure=exposure)
        predictive = "prior_predictive" if is_prior else "posterior_predictive"
        groups[predictive] = _by_cell(fit, _predicted)
        if not is_prior:
            groups["log_likelihood"] = _by_cell(fit, _log_likelihood)
    return arviz_container({name: group for name, group in groups.items() if group.data_vars})


def graph_groups(fit: Fitted) -> dict[str, xr.Dataset]:
    """The groups posterior, constant_data and log_prior, as far as the fit has a graph."""
    own = sampled_fit(fit)
    if own.method not in BAYESIAN_METHODS or own.model.traits.combination:
        return {}
    try:
        return _read_graph(own)
    except MissingHookError:
        return {}
    except Warning:
        raise
    except Exception as error:
        # A user's graph may hold anything, and ArviZ can do much without it.
        warn(_NO_GRAPH.format(error), ModelWarning)
        return {}


def _read_graph(fit: Fitted) -> dict[str, xr.Dataset]:
    from bayesmort.inference.execution import graphs, recovery

    graph, hints = graph_behind(fit)
    draws, lost = fit.parameters.assign(_stored(fit, "auxiliary")), list[str]()
    if any(variable.name not in draws for variable in graph.free_RVs):
        recovered, lost = recovery.recover(graph, hints, draws)
        draws = draws.assign(recovered)
    groups = {"posterior": draws, "constant_data": graphs.constant_data(graph)}
    if "log_prior" in groups_of(fit):
        groups["log_prior"] = _stored(fit, "log_prior")
    elif lost:
        warn(_NOT_RECOVERED.format(", ".join(lost)), ModelWarning)
    # A fit of format 1, or one made by hand, may have had other priors than the model has now.
    elif "auxiliary" in groups_of(fit) and fit.method != "prior":
        groups["log_prior"] = graphs.log_prior(graph, draws)
    return groups


def _stored(fit: Fitted, name: str) -> xr.Dataset:
    """A stored group, unless the fit's draws were thinned or replaced since."""
    group = groups_of(fit).get(name, xr.Dataset())
    same = group.data_vars and all(group[dim].equals(fit.parameters[dim]) for dim in SAMPLE_DIMS)
    return group if same else xr.Dataset()


def _prior_groups(fit: Fitted) -> dict[str, xr.Dataset]:
    """Draws from the prior to set beside the posterior, if it can be simulated."""
    sampled = sampled_fit(fit)
    try:
        drawn = fitted_again(sampled, FitOptions("prior", fit.seed or 0, _PRIOR_DRAWS))
    except ArgumentError:
        return {}
    except Exception as error:
        warn(_NO_PRIOR.format(error), ModelWarning)
        return {}
    groups = {"prior": drawn.parameters.assign(_stored(drawn, "auxiliary"))}
    if fit.data.has_counts and sampled.data.weights.shape == fit.data.weights.shape:
        prior = replace(sampled, method="prior", parameters=drawn.parameters)
        groups["prior_predictive"] = _by_cell(prior, _predicted)
    return groups


def _by_cell(fit: Fitted, compute: Callable[[Fitted], np.ndarray]) -> xr.Dataset:
    """A group of deaths (chain, draw, cell), which is computed when it is first read."""
    cells = used_cells(fit.data.weights, fit.data)
    samples = {dim: fit.parameters[dim].to_numpy() for dim in SAMPLE_DIMS}
    sizes = {**{dim: len(labels) for dim, labels in samples.items()}, "cell": cells.size}
    values = lazy_variable(sizes, partial(compute, fit))
    return xr.Dataset({"deaths": values}, {**samples, **cells.coords})


def _predicted(fit: Fitted) -> np.ndarray:
    # A stream apart from the fit's own, and the same after saving.
    rng = np.random.default_rng([fit.seed or 0, 1])
    return used_cells(fit.predict_deaths(seed=rng), fit.data).to_numpy()


def _log_likelihood(fit: Fitted) -> np.ndarray:
    return fit.pointwise_log_likelihood.to_numpy()
