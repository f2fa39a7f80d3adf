"""Which populations make up each total, and whose exposure it has."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.grid import Grid
from bayesmort.data.strata import (
    Strata,
    column_names,
    first_of_each,
    groups,
    is_constant_within,
    lacks_causes,
    population_names,
    reduce_groups,
)
from bayesmort.errors import DataError, DataWarning, warn


@dataclass(frozen=True, eq=False)
class Totals:
    """How a pool is added up. `names` is empty where the result is one population.

    `total` has the number of the total that each population's deaths go to. Causes share their
    exposure, so that is added apart: `people` numbers each population's people, `joined_people`
    tells which of the result's people each of those become, and `people_of_total` which of them
    each total is of.
    """

    names: tuple[str, ...]
    strata: Strata
    total: np.ndarray
    people: np.ndarray
    joined_people: np.ndarray
    people_of_total: np.ndarray

    def exposure(self, cells: np.ndarray) -> np.ndarray:
        """The exposure of each total, from that of each population along the first axis."""
        once = reduce_groups(np.fmax, cells, self.people)
        return np.asarray(reduce_groups(np.add, once, self.joined_people)[self.people_of_total])


def plan_totals(pool: Grid, by: Any) -> Totals:
    """The totals of the populations that have the same labels in the columns `by`."""
    strata, frame = pool.strata, pool.strata_frame()
    by = [] if by is None else column_names("by", by, frame)
    for name in by:
        if (unknown := frame[name].isna()).any():
            raise DataError(
                f"{frame.index[unknown][0]!r} has no {name}, so it belongs to no total. Give it "
                "one with data.with_strata, or leave it out with select."
            )
    total, labels = groups(frame, by)
    people = np.arange(len(frame)) if strata.people is None else pd.factorize(strata.people)[0]
    of_people = [name for name in by if is_constant_within(strata.columns[name], people)]
    joined_people = groups(frame, of_people)[0]
    first = first_of_each(total)

    columns = {
        name: strata.columns[name][first]
        for name in dict.fromkeys([*by, *strata.columns])
        if is_constant_within(strata.columns[name], total)
    }
    of_causes = [name for name in by if name not in of_people]
    causes = strata.causes if strata.causes in columns else next(iter(of_causes), None)
    result = Strata(columns, strata.stated, causes, joined_people[first] if causes else None)
    if strata.part_of_causes is not None:
        n_people = np.bincount(joined_people[first_of_each(people)])[joined_people[first]]
        parts = np.bincount(total, strata.part_of_causes) / n_people
        if causes:
            result = replace(result, part_of_causes=parts)
        elif lacks_causes(parts):
            named = {"cause": _causes_together(strata, total)}
            result = replace(result, columns=columns | named, part_of_causes=parts)
    if "sex" in strata.columns:
        sexes = _sexes_together(strata.columns["sex"], joined_people)
        result = result.with_sexes(sexes[joined_people[first]])
    return Totals(
        names=population_names(labels) if by else (),
        strata=result,
        total=total,
        people=people,
        joined_people=joined_people[first_of_each(people)],
        people_of_total=joined_people[first],
    )


def warn_of_repeated_exposure(pool: Grid, by: Any) -> None:
    """Warn if each exposure in a total is there several times, as with undeclared causes."""
    exposure = pool.arrays["exposure"].reshape(len(pool.populations), -1)
    totals = plan_totals(pool, by)
    distinct = first_of_each(totals.people)
    # A made-up population often has one exposure in every cell.
    varies = np.fmin.reduce(exposure, axis=1) < np.fmax.reduce(exposure, axis=1)
    cells = [exposure[position].tobytes() for position in distinct]
    added = pd.DataFrame({"into": totals.joined_people, "cells": cells})
    if varies.all() and added.duplicated(keep=False).all():
        twin = distinct[added.duplicated()][0]
        warn(
            f"Every exposure in the total is there more than once, such as that of "
            f"{pool.populations[twin]!r}. If the populations are causes of death, this counts the "
            "same people several times and makes the rates too low. Say so with causes= in "
            "bm.read or bm.combine.",
            DataWarning,
        )


def _causes_together(strata: Strata, codes: np.ndarray) -> np.ndarray:
    """Labels such as "cancer + heart", by which even a bare array shows that it lacks causes."""
    labels = pd.Series(strata.cause_labels()).str.split(" + ", regex=False)
    joined = labels.groupby(codes).agg(lambda group: " + ".join(sorted(set().union(*group) - {""})))
    return np.asarray(joined, dtype=str)


def _sexes_together(sexes: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The sex of each group: that of all its members, or "total" for females and males."""
    female, male, total, unknown = (
        reduce_groups(np.logical_or, sexes == sex, codes) for sex in ("female", "male", "total", "")
    )
    if (total & (female | male)).any():
        raise DataError(
            "The pool holds both sexes together beside one of them, so a total could count people "
            "twice. Choose what to add with select(population=[...])."
        )
    return np.select([unknown, total | (female & male), female], ["", "total", "female"], "male")
