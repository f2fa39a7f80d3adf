"""The most accurate general forecaster that the package has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from bayesmort.ensembles.ensemble import Ensemble
from bayesmort.models.base import Model
from bayesmort.models.structural import StructuralGP


@dataclass(frozen=True, kw_only=True)
class Recommended(Ensemble):
    """The model that `recommended` returns."""

    shocks: tuple[int, ...] | str = "auto"
    members: Mapping[str, Model] = field(init=False, repr=False, default_factory=dict)
    weights: str | Mapping[str, float] = field(init=False, repr=False, default="equal")
    spread: float | str = field(init=False, repr=False, default=1.0)
    disagreement: bool = field(init=False, repr=False, default=True)
    validation_horizon: int = field(init=False, repr=False, default=10)
    validation_origins: int = field(init=False, repr=False, default=5)

    def __post_init__(self) -> None:
        adaptive = StructuralGP(window=40, shocks=self.shocks)
        steady = adaptive.replace(terms=("year", "cohort"))
        object.__setattr__(self, "shocks", adaptive.shocks)
        object.__setattr__(self, "members", {"adaptive": adaptive, "steady": steady})
        super().__post_init__()


def recommended(*, shocks: tuple[int, ...] | str = "auto") -> Recommended:
    """The most accurate general forecaster, as a model."""
    return Recommended(shocks=shocks)
