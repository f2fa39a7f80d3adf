"""What a report is asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from bayesmort._support.naming import by_name
from bayesmort.actuarial.interest import YieldCurve
from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError, check_choice, check_fraction, check_integer
from bayesmort.inference.options import FitOptions
from bayesmort.models.contract.base import Model
from bayesmort.results.fit import Fit
from bayesmort.results.projection import CONVERGENCE_YEARS
from bayesmort.results.steering import Values, long_term_rates

ReportMethod = Literal["nuts", "laplace", "ml"]
Models = Model | Fit | Sequence[Model | Fit] | Mapping[str, Model | Fit]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `report`, checked before any work is done.

    The command line adds its `command`, and `remarks` on how it read and cut the data.
    """

    models: Mapping[str, Model | Fit]
    method: ReportMethod
    horizon: int
    interest: float
    level: float
    draws: int | None
    seed: int
    progress: bool | None
    tune: int | None = None
    target_accept: float | None = None
    long_term_rate: Values | None = None
    convergence_years: int = CONVERGENCE_YEARS
    command: str = ""
    remarks: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(ReportMethod))
        FitOptions(self.method, self.seed, **self.sampling)
        if check_integer("horizon", self.horizon) > 150:
            raise ArgumentError(f"horizon must be at most 150 years; got {self.horizon}.")
        check_fraction("level", self.level)
        check_integer("convergence_years", self.convergence_years)
        if len(YieldCurve.from_interest(self.interest).rates) > 1:
            raise ArgumentError("interest must be one rate. For a yield curve, use bm.annuity.")

    @property
    def sampling(self) -> dict[str, Any]:
        """The arguments of `Model.fit` that steer the sampler."""
        return {"draws": self.draws, "tune": self.tune, "target_accept": self.target_accept}


def name_models(models: Models) -> dict[str, Model | Fit]:
    wanted = "a model such as bm.LeeCarter() or its fit"
    return by_name("models", models, Model | Fit, wanted, lambda entry: model_of(entry).name)


def model_of(entry: Model | Fit) -> Model:
    return entry.model if isinstance(entry, Fit) else entry


def check_data(data: MortalityData) -> MortalityData:
    if not isinstance(data, MortalityData):
        raise ArgumentError(
            f"data must be a MortalityData; got {type(data).__name__}. Read files with bm.read."
        )
    return data


def check_against(data: MortalityData, settings: Settings) -> None:
    """Refuse settings that do not suit the data."""
    if settings.long_term_rate is not None:
        long_term_rates(settings.long_term_rate, data.weights)
    for name, fit in settings.models.items():
        if isinstance(fit, Fit) and fit.method == "prior":
            raise ArgumentError(f"The fit {name!r} holds prior draws. Pass its model instead.")
        if isinstance(fit, Fit) and not _is_part(fit.data, data):
            raise DataError(
                f"The fit {name!r} was made on other data. Pass its own data, or its model."
            )


def _is_part(fitted: MortalityData, data: MortalityData) -> bool:
    """Whether a fit saw these rates, or their later years, whatever its weights."""
    later = data.death_rates.sel(year=slice(fitted.years[0], None))
    return bool(later.equals(fitted.death_rates))
