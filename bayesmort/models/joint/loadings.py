"""Age loadings, whose sign, length and rotation the rates do not determine."""

from __future__ import annotations

from collections.abc import Mapping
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
    families: np.ndarray,
    guess: np.ndarray,
    priors: Mapping[str, Prior],
) -> tuple[Any, dict[str, np.ndarray]]:
    """Add loadings (term, age) that depart from `anchors` only at right angles to them.

    Terms of one family could be mixed without changing the rates, so each departs at right angles
    to all the family's anchors, which must be orthogonal. Returns the loadings and their start.
    """
    import pymc as pm

    lengths = np.linalg.norm(anchors, axis=1, keepdims=True)
    unit = lengths / np.sqrt(anchors.shape[1])
    prior = priors[f"{name}_departure"]
    free = prior.variable(f"{name}_departure_", dims=(dim, "age"))
    directions = graph_data(f"{name}_directions_", anchors / lengths)
    related = graph_data(f"{name}_related_", families[:, None] == families)
    departures = free - ((free @ directions.T) * related) @ directions
    loadings = (
        graph_data(f"{name}_anchors_", anchors)
        + graph_data(f"{name}_unit_", unit[:, 0])[:, None] * departures
    )
    start = {f"{name}_departure_": (guess - anchors) / unit}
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
