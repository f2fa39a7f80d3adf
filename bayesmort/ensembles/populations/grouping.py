"""Splitting a pool into groups of like populations."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data import MortalityData
from bayesmort.ensembles.clustering import k_means, k_medians, numbered_in_order
from bayesmort.errors import ArgumentError, DataError, check_choice, check_integer
from bayesmort.models.joint.cells import log_rates

Groups = str | Mapping[str, Sequence[str]]

_RULES = ("all", "kmeans", "kmedians", "variance")


def group_populations(
    data: MortalityData, groups: Groups = "kmeans", n_groups: int | None = None
) -> pd.Series:
    """The group of each population of a pool (Meng 2022, sections 2.3.1 and 3.4.1).

    Clusters use the cells that every population has, with half a death where there was none.

    Parameters
    ----------
    data
        A pool of deaths and exposures.
    groups
        "all" is one group. "kmeans" and "kmedians" cluster the log rates. "variance" ignores
        levels: it places the populations in a plane by multidimensional scaling of the variance of
        the difference between their summed log rates, and applies k-means there. A dictionary of
        group name and populations gives the groups, and may name populations outside the pool.
    n_groups
        The number of clusters. By default one for every three populations, and at most 8.

    Returns
    -------
    pandas.Series
        The name of its group, by population.

    See Also
    --------
    PopulationGroups : Fits a model to each group.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = {sex: bm.load_denmark(sex).select(ages=(70, 79)) for sex in ("female", "male")}
    >>> pool = bm.combine(sexes)
    >>> list(bm.group_populations(pool, n_groups=2))
    ['1', '2']
    """
    groups = checked_groups(groups, n_groups)
    if not (isinstance(data, MortalityData) and data.populations and data.has_counts):
        raise DataError("data must be a pool of deaths and exposures. Make one with bm.combine.")
    names = data.populations
    if isinstance(groups, Mapping):
        group_of = {name: group for group, members in groups.items() for name in members}
        if lacking := [name for name in names if name not in group_of]:
            raise DataError(
                f"groups has no place for {', '.join(lacking)}. Give each population a group, or "
                "leave it out with data.select(population=[...])."
            )
        labels = [group_of[name] for name in names]
    elif groups == "all":
        labels = ["all"] * len(names)
    else:
        count = n_groups or min(math.ceil(len(names) / 3), 8)
        labels = [str(number) for number in _clusters(log_rates(data), groups, count)]
    return pd.Series(labels, pd.Index(names, name="population"), name="group")


def checked_groups(groups: Any, n_groups: int | None) -> Groups:
    """Refuse what `group_populations` cannot use, and turn lists into tuples."""
    if n_groups is not None:
        check_integer("n_groups", n_groups)
        if isinstance(groups, Mapping) or groups == "all":
            raise ArgumentError(f"n_groups is for the clusters {_RULES[1:]}. Leave it out.")
    if not isinstance(groups, Mapping):
        check_choice("groups, unless it is a dictionary,", groups, _RULES)
        return groups
    for name, members in groups.items():
        listed = isinstance(members, tuple | list) and all(isinstance(m, str) for m in members)
        if not (listed and isinstance(name, str)):
            raise ArgumentError(
                "groups must map each group's name to a list of populations, such as "
                f'{{"Nordic": ["DNK", "SWE"]}}; got {name!r}: {members!r}.'
            )
    for name, count in Counter(name for members in groups.values() for name in members).items():
        if count > 1:
            raise ArgumentError(f"groups lists {name!r} {count} times. Give it one group.")
    return {name: tuple(members) for name, members in groups.items()}


def _clusters(values: np.ndarray, rule: str, count: int) -> np.ndarray:
    shared = np.isfinite(values).all(axis=0)
    if shared.any(axis=0).sum() < 2:
        raise DataError(
            "Clustering needs at least 2 years that every population has. Select other "
            "populations, or give the groups as a dictionary."
        )
    if rule == "variance":
        sums = np.where(shared, values, 0.0).sum(axis=1)[:, shared.any(axis=0)]
        points = _in_a_plane((sums[:, None] - sums).var(axis=2, ddof=1))
    else:
        points = values[:, shared]
    if count > (distinct := len(np.unique(points, axis=0))):
        raise DataError(
            f"The pool has {distinct} distinct populations. Set n_groups to at most that."
        )
    return numbered_in_order((k_medians if rule == "kmedians" else k_means)(points, count))


def _in_a_plane(distances: np.ndarray) -> np.ndarray:
    """Classical multidimensional scaling to two dimensions."""
    centring = np.eye(len(distances)) - 1 / len(distances)
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    return vectors[:, -2:] * np.sqrt(np.maximum(values[-2:], 0))
