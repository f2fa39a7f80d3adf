"""Terms as variables of a plain PyMC graph."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from bayesmort.models.terms.kernels import Fixed, Kernel, Stationary, Values, length_parameter
from bayesmort.models.terms.term import Axis, Term, along_last_axes, cholesky

# A smooth kernel is singular to rounding without this on its diagonal.
_JITTER = 1e-12


def add_term(term: Term, values: Values, *, standard: bool = False) -> Any:
    """Add the term to the PyMC model in context, given its parameters as variables.

    Each part is normals with the part's scale, times fixed roots. Their names end in "_", and their
    sum has the term's name. Name the scales in `Hints.scales`. With `standard` the normals are
    standard ones, named "<part>_standard_", which suits a term with a length scale to estimate.
    """
    import pymc as pm
    import pytensor.tensor as pt

    graph = pm.modelcontext(None)
    for dim, labels in term.coords.items():
        if dim not in graph.coords:
            graph.add_coord(dim, labels)

    total = pt.zeros([len(labels) for labels in term.coords.values()]) + term.mean
    for name, part in zip(_part_names(term), term.parts, strict=True):
        roots = [stratum.root for stratum in term.strata]
        roots += [_root(*pair, values) for pair in zip(term.axes, part.kernels, strict=True)]
        sizes = [stratum.rank for stratum in term.strata]
        sizes += [_count_columns(*pair) for pair in zip(term.axes, part.kernels, strict=True)]
        if not all(sizes):
            continue
        dims = [
            dim
            if root is None or (standard and size == len(term.coords[dim]))
            else f"{name}_{dim}_mode"
            for dim, root, size in zip(term.dims, roots, sizes, strict=True)
        ]
        for dim, size in zip(dims, sizes, strict=True):
            if dim not in graph.coords:
                graph.add_coord(dim, np.arange(size))
        if standard:
            normals = part.sd(values) * pm.Normal(f"{name}_standard_", dims=dims or None)
        else:
            normals = pm.Normal(f"{name}_", 0, part.sd(values), dims=dims or None)
        total = total + along_last_axes(normals, roots)
    return pm.Deterministic(term.name, total, dims=term.dims or None)


def _part_names(term: Term) -> list[str]:
    """The term's name for its only part. Otherwise each scale's, with a number if it recurs."""
    if len(term.parts) == 1:
        return [term.name]
    names, seen = [], Counter[str]()
    for part in term.parts:
        name = part.scale.removesuffix("_sd") if part.scale else f"{term.name}_fixed"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return names


def _count_columns(axis: Axis, kernel: Kernel) -> int:
    rank = axis.embedding.shape[1]
    return min(rank, kernel.factor.shape[1]) if isinstance(kernel, Fixed) else rank


def _root(axis: Axis, kernel: Kernel, values: Values) -> Any:
    """What turns independent normals into values at the axis' points."""
    rank = axis.embedding.shape[1]
    if isinstance(kernel, Fixed) and kernel.factor.shape[1] <= rank:
        return axis.embedding @ axis.projection @ kernel.factor
    if isinstance(kernel, Stationary) and length_parameter(kernel):
        import pytensor.tensor as pt

        covariance = axis.projected(kernel.graph_matrix(values))
        root = pt.linalg.cholesky(covariance + _JITTER * np.eye(rank))
        return root if axis.basis is None else axis.embedding @ root
    return axis.embedding @ cholesky(axis.projected(kernel.matrix(values)))
