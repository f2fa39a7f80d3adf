"""The most accurate general forecaster that the package has."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.ensembles.ensemble import Ensemble
from bayesmort.inference.options import FitOptions
from bayesmort.models.base import Model
from bayesmort.models.structural import StructuralGP
from bayesmort.priors import Prior
from bayesmort.results.fit import Fit

_WEIGHTS = {"adaptive": 2 / 3, "cohort_trend": 1 / 3}
_ADAPTIVE = StructuralGP(window=30)
_COHORT_TREND = StructuralGP(
    terms=("cohort",),
    cohort_length=80.0,
    window=60,
    priors={
        name: Prior("LogNormal", mu=math.log(median), sigma=0.5)
        for name, median in {
            "slope_broad": 0.006,
            "slope_local": 0.002,
            "cohort_smooth": 0.8,
            "noise": 0.03,
        }.items()
    },
)
# A trend by cohort describes older ages, and takes many ages and years to tell from one by year.
_YOUNGEST, _FEWEST_AGES, _FEWEST_YEARS = 50, 15, 30


def _fixed(value: Any) -> Any:
    return field(init=False, repr=False, default=value)


@dataclass(frozen=True, kw_only=True)
class Recommended(Ensemble):
    """The model that `recommended` returns: an ensemble that chooses its members by the grid."""

    shocks: str | tuple[int, ...] | None = "auto"
    members: Mapping[str, Model] = _fixed(None)
    weights: str | Mapping[str, float] = _fixed("equal")
    spread: float | str = _fixed(1.0)
    disagreement: bool = _fixed(True)
    validation_horizon: int = _fixed(10)
    validation_origins: int = _fixed(5)

    def __post_init__(self) -> None:
        adaptive = _ADAPTIVE.replace(shocks=self.shocks)
        members = {"adaptive": adaptive, "cohort_trend": _COHORT_TREND.replace(shocks=self.shocks)}
        object.__setattr__(self, "shocks", adaptive.shocks)
        object.__setattr__(self, "members", members)
        object.__setattr__(self, "weights", _WEIGHTS)
        super().__post_init__()

    def _describe(self) -> dict[str, str]:
        adaptive = self.members["adaptive"]._describe()
        return {
            "Equation": adaptive["Equation"],
            "Members": (
                f"adaptive: the equation above, on the last {_ADAPTIVE.window} years\n"
                f"cohort_trend: slopes and cohorts alone, on the last {_COHORT_TREND.window} years"
            ),
            "Weights": (
                f"{_WEIGHTS['cohort_trend']:.2f} for cohort_trend if there is one population, aged "
                f"{_YOUNGEST} or more,\nwith {_FEWEST_AGES} ages and {_FEWEST_YEARS} years at "
                "least; otherwise 0"
            ),
            "Pools": "each effect is common plus own",
            "Shocks": adaptive.get("Shocks", "none"),
        }

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        names = list(self.members) if _suits_cohort_trend(data) else ["adaptive"]
        ensemble = Ensemble(
            members={name: self.members[name] for name in names},
            weights={name: _WEIGHTS[name] for name in names},
        )
        return replace(ensemble._fit(data, options), model=self)


def _suits_cohort_trend(data: MortalityData) -> bool:
    if len(data.populations) > 1:
        return False
    used = data.weights.to_numpy().reshape(-1, len(data.years)).any(axis=0)
    recent = data.years > data.years[-1] - (_COHORT_TREND.window or 0)
    return bool(
        data.ages[0] >= _YOUNGEST
        and np.ptp(data.ages) + 1 >= _FEWEST_AGES
        and data.year_widths[used & recent].sum() >= _FEWEST_YEARS
    )


def recommended(*, shocks: str | tuple[int, ...] | None = "auto") -> Recommended:
    """The most accurate general forecaster, as a model.

    It is `StructuralGP` on the last 30 years, hierarchical when given a pool. For one population at
    older ages, a third of the weight goes to a second `StructuralGP` of straight lines and a slow
    cohort effect on the last 60 years. The page "Accuracy" has its scores and how it was tuned.

    Parameters
    ----------
    shocks
        "auto" finds years of passing shocks, such as a pandemic, so that they move neither the
        trend nor the jump-off. Give the years to mark them yourself, or None to allow none.
    """
    return Recommended(shocks=shocks)
