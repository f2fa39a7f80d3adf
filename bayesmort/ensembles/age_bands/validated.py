"""Sets of ages whose size is chosen by blocked cross-validation."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bayesmort.data import MortalityData
from bayesmort.ensembles.age_bands.base import AgeSets
from bayesmort.ensembles.age_bands.series import Fold, blocked_folds
from bayesmort.errors import DataError, check_integer
from bayesmort.models.contract.traits import Traits
from bayesmort.models.joint.cells import check_target

_MINIMUM_TRAINING_YEARS = 3


@dataclass(frozen=True, kw_only=True)
class ValidatedAgeSets(AgeSets):
    target: str | None = None
    n_folds: int = 4
    gap: int = 5
    smoothing: int = 4

    def __post_init__(self) -> None:
        check_target(self.target)
        check_integer("n_folds", self.n_folds, 2)
        check_integer("gap", self.gap, 0)
        check_integer("smoothing", self.smoothing, 0)
        super().__post_init__()

    @property
    def traits(self) -> Traits:
        return replace(super().traits, target=self.target)

    def _folds(self, data: MortalityData) -> list[Fold]:
        count, gap = len(data.years), -(-self.gap // int(data.year_widths[0]))
        folds = blocked_folds(count, self.n_folds, gap) if self.n_folds <= count else []
        if min((len(fold.training) for fold in folds), default=0) < _MINIMUM_TRAINING_YEARS:
            raise DataError(
                f"{self.name} cannot cut {count} years into {self.n_folds} folds with gaps of "
                f"{self.gap} and keep {_MINIMUM_TRAINING_YEARS} to fit each on. Select more years, "
                "or change gap or n_folds."
            )
        return folds

    @property
    def _validation(self) -> str:
        return f"{self.n_folds} blocks with gaps of {self.gap}; smoothed over {self.smoothing} ages"
