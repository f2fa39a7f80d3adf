"""Age loadings, whose sign, length and rotation the rates do not determine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.priors import Prior
from bayesmort.processes.graph import graph_data

# In units in which a loading that is the same at every age is 1.
LOADING_PRIOR = Prior("Normal", mu=0, sigma=1)


def define_loadings(
    name: str,
    dim: str,
    anchors: np.ndarray,
    held: Sequence[np.ndarray],
    priors: Mapping[str, Prior],
) -> tuple[Any, dict[str, np.ndarray]]:
    """Add loadings (term, age) that depart from `anchors`, and return them with their start.

    Each term departs only at right angles to its `held` directions (direction, age): those along
    which it could be rescaled or mixed with other terms at little or no change to the rates.
    """
    import pymc as pm

    n_ages = anchors.shape[1]
    units = np.linalg.norm(anchors, axis=1) / np.sqrt(n_ages)
    projections = [
        unit * (np.eye(n_ages) - np.linalg.pinv(rows) @ rows)
        for unit, rows in zip(units, held, strict=True)
    ]
    free = priors[f"{name}_deviation"].variable(f"{name}_deviation_", dims=(dim, "age"))
    deviations = (graph_data(f"{name}_projections_", projections) * free[:, None, :]).sum(axis=2)
    loadings = graph_data(f"{name}_anchors_", anchors) + deviations
    start = {f"{name}_deviation_": np.zeros_like(anchors)}
    return pm.Deterministic(name, loadings, dims=(dim, "age")), start


def turned_like(loadings: xr.DataArray, earlier: xr.DataArray) -> xr.DataArray:
    """-1 for each term whose loadings point against the earlier ones, and 1 for the others."""
    return xr.where((loadings * earlier).sum("age") < 0, -1.0, 1.0)


def with_signs(parameters: xr.Dataset, signs: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Multiply each loading or index, and the constant of its process, by its signs."""
    names = {
        name + suffix: sign
        for name, sign in signs.items()
        for suffix in ("", "_drift", "_mean", "_constant")
        if name + suffix in parameters
    }
    return parameters.assign({name: parameters[name] * sign for name, sign in names.items()})
