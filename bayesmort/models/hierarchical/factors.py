"""The strata and covariates of a formula, kept in a fit's constants.

They are kept by population, so the terms can be built again for any part of the pool.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.strata import listed
from bayesmort.errors import ArgumentError, DataError
from bayesmort.models.hierarchical.formula import Effect, Formula
from bayesmort.models.hierarchical.neighbours import Pairs, pair_positions
from bayesmort.models.terms.term import Stratum

# The effects of so few levels are contrasts, which sum to zero. More are a sample of their kind.
MOST_CONTRASTED = 12
# With more levels, a stratum's departures are smooth. Their rough parts would cost too much.
_MOST_DETAILED = 250


def factor_constants(
    formula: Formula, data: MortalityData, neighbours: Mapping[str, Pairs]
) -> xr.Dataset:
    """Each population's level of every stratum and value of every covariate, or a refusal."""
    table = data.strata.assign(population=data.strata.index)
    for name in neighbours:
        if name not in formula.factors:
            raise ArgumentError(
                f"neighbours are given for {name!r}, which is not among the model's strata "
                f"({listed(formula.factors) or 'it has none'}). Correct the name, or add it to "
                "the formula."
            )
    constants = xr.Dataset()
    for name in formula.factors:
        column = _column(table, name)
        if column.nunique() < 2:
            continue
        if column.dtype.kind in "iuf" and name not in (*formula.categorical, *neighbours):
            values = column.to_numpy(dtype=float)
            constants[f"{name}_centred"] = "population", values - values.mean()
            constants[f"{name}_spread"] = values.std()
            continue
        index, levels = pd.factorize(column)
        levels = np.array(levels.tolist())
        constants[f"{name}_position"] = "population", index
        constants.coords[f"{name}_level"] = levels
        if name in neighbours:
            pairs = pair_positions(name, neighbours[name], levels)
            constants[f"{name}_pairs"] = (f"{name}_pair", "end"), pairs
    for effect in formula.effects:
        _refuse_nesting(effect, Factors(constants))
    return constants


def made_up_constants(formula: Formula, neighbours: Mapping[str, Pairs]) -> xr.Dataset:
    """Those of two sexes and of many levels otherwise, to describe a model that has no data."""
    constants, two = xr.Dataset(), np.array([0, 1])
    for name in formula.factors:
        constants[f"{name}_position"] = "population", two
        constants.coords[f"{name}_level"] = np.arange(2 if name == "sex" else 100)
        if name in neighbours:
            constants[f"{name}_pairs"] = (f"{name}_pair", "end"), two[None]
    return constants


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table:
        raise DataError(
            f"The formula names {name!r}, and it may name 'age', 'year', 'cohort', "
            f"{listed(list(table), 20)}. Correct the name, or add the column with "
            "data.with_strata or with strata= when you read the data."
        )
    column = table[name]
    unknown = ~np.isfinite(column) if column.dtype.kind == "f" else column.isna()
    if unknown.any():
        raise DataError(
            f"{name} is missing for {listed(table.index[unknown].tolist())}. Fill it in, leave "
            "those populations out with data.select, or take it out of the formula."
        )
    return column


def _refuse_nesting(effect: Effect, factors: Factors) -> None:
    strata = factors.strata(effect)
    for inner in strata:
        for outer in strata:
            pairs = np.unique(np.column_stack([inner.index, outer.index]), axis=0)
            if inner is not outer and len(pairs) == len(inner.labels):
                raise ArgumentError(
                    f"Each {inner.dim} has one {outer.dim}, so {effect.label} says no more than "
                    f"{inner.dim} does. Write {outer.dim} + {inner.dim}."
                )


@dataclass(frozen=True, eq=False)
class Factors:
    """What `factor_constants` kept."""

    constants: xr.Dataset

    def varies(self, name: str) -> bool:
        return self.is_covariate(name) or f"{name}_position" in self.constants

    def is_covariate(self, name: str) -> bool:
        return f"{name}_centred" in self.constants

    def has_neighbours(self, name: str) -> bool:
        return f"{name}_pairs" in self.constants

    def strata(self, effect: Effect) -> tuple[Stratum, ...]:
        names = [name for name in effect.factors if f"{name}_position" in self.constants]
        return tuple(
            self.stratum(name, effect.spatial and self.has_neighbours(name)) for name in names
        )

    def stratum(self, name: str, spatial: bool = False) -> Stratum:
        levels = self.constants[f"{name}_level"].to_numpy()
        index = self.constants[f"{name}_position"].to_numpy()
        if spatial:
            pairs = tuple(map(tuple, self.constants[f"{name}_pairs"].to_numpy().tolist()))
            return Stratum(name, levels, index, pairs=pairs)
        is_contrast = len(levels) <= MOST_CONTRASTED and not self.has_neighbours(name)
        return Stratum(name, levels, index, is_contrast)

    def is_detailed(self, effect: Effect) -> bool:
        """Whether the effect has its rough parts."""
        levels = [len(stratum.labels) for stratum in self.strata(effect)]
        return bool(levels) and max(levels) <= _MOST_DETAILED

    def covariate(self, effect: Effect) -> tuple[np.ndarray | None, float]:
        """The product of the effect's covariates about their means, and that of their spreads."""
        names = [name for name in effect.factors if self.is_covariate(name)]
        if not names:
            return None, 1.0
        values = np.prod([self.constants[f"{name}_centred"] for name in names], axis=0)
        return values, float(np.prod([self.constants[f"{name}_spread"] for name in names]))
