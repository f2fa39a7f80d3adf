"""Ages or years without data inside a range, which take their values from their neighbours."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.priors import Prior
from bayesmort.processes.graph import graph_data


def inner_gaps(known: np.ndarray) -> np.ndarray:
    """The unknown positions along the last axis that have known ones on both sides."""
    after_first = np.maximum.accumulate(known, -1)
    before_last = np.maximum.accumulate(known[..., ::-1], -1)[..., ::-1]
    return after_first & before_last & ~known


def ages_with_data(data: MortalityData) -> np.ndarray:
    """True for each age, or each (population, age), with a cell of positive weight."""
    return np.asarray((data.weights.to_numpy() > 0).any(axis=-1))


def years_with_data(data: MortalityData) -> np.ndarray:
    """True for each year, or each (population, year), with a cell of positive weight."""
    return np.asarray((data.weights.to_numpy() > 0).any(axis=-2))


def bridge(series: np.ndarray, axis: int = -1) -> np.ndarray:
    """Join known values across gaps by straight lines, leaving NaN at either end."""
    series = np.moveaxis(series, axis, -1)
    known = np.isfinite(series)
    gaps = inner_gaps(known).any(axis=-1)
    if gaps.any():
        series, positions = series.copy(), np.arange(series.shape[-1])
        series[gaps] = [
            np.interp(positions, positions[seen], row[seen], left=np.nan, right=np.nan)
            for row, seen in zip(series[gaps], known[gaps], strict=True)
        ]
    return np.moveaxis(series, -1, axis)


def interpolation_matrix(known: np.ndarray) -> np.ndarray:
    """M such that values @ M joins the known values by straight lines, and is level at the ends."""
    positions = np.arange(len(known))
    return np.array([np.interp(positions, positions[known], row[known]) for row in np.diag(known)])


def gap_constraints(known: np.ndarray) -> np.ndarray:
    """Rows (gap, position) that are orthogonal to exactly the vectors with interpolated gaps."""
    return (np.eye(len(known)) - interpolation_matrix(known)).T[~known]


def interpolated_in_graph(name: str, values: Any, known: np.ndarray) -> Any:
    """A tensor (..., position) with its gaps interpolated; `known` broadcasts against it."""
    if known.all():
        return values
    rows = known.reshape(-1, known.shape[-1])
    matrices = np.reshape([interpolation_matrix(row) for row in rows], (*known.shape, -1))
    return (values[..., None] * graph_data(f"{name}_interpolation_", matrices)).sum(axis=-2)


def define_bridged(
    prior: Prior, name: str, known: np.ndarray, dims: tuple[str, ...], start: np.ndarray
) -> tuple[Any, dict[str, np.ndarray]]:
    """Add a variable whose gaps are interpolated to the graph, and return it with its start."""
    import pymc as pm

    if known.all():
        return prior.variable(name, dims=dims), {name: start}
    free = prior.variable(f"{name}_", dims=dims)
    values = pm.Deterministic(name, interpolated_in_graph(name, free, known), dims=dims)
    return values, {f"{name}_": start}


def gap_notes(data: MortalityData, known: np.ndarray | None = None) -> tuple[str, ...]:
    """What a model with parameters for each age did about the ages that are not `known`."""
    known = ages_with_data(data) if known is None else known
    empty = ~known.reshape(-1, len(data.ages)).all(axis=0)
    if not empty.any():
        return ()
    return (
        f"there are too few data at age {', '.join(map(str, data.ages[empty]))}. The rates there "
        "are interpolated between the neighbouring ages.",
    )
