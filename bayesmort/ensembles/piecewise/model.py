"""The specification of piecewise modelling over age."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.ensembles.composite import (
    Composite,
    for_each_draw,
    gather_diagnostics,
)
from bayesmort.ensembles.piecewise.breaks import (
    check_breaks,
    check_search,
    cuts_at,
    find_cuts,
    segment_ages,
)
from bayesmort.ensembles.piecewise.joining import blend_weights, step_correlation
from bayesmort.ensembles.piecewise.segments import Segments
from bayesmort.ensembles.piecewise.validation import usual_candidates, validation_errors
from bayesmort.errors import (
    ArgumentError,
    DataError,
    FitError,
    check_between,
    check_choice,
    check_integer,
    refusals_from,
)
from bayesmort.inference.options import FitOptions, fixed_seed
from bayesmort.models.contract.base import Model, fit_quietly, named_models
from bayesmort.models.contract.traits import Traits
from bayesmort.results.draws import BAYESIAN_METHODS, count_draws, with_notes
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.observation import Observation


@dataclass(frozen=True, kw_only=True)
class Piecewise(Composite):
    """Split the ages into segments, and fit a model to each (Alsan Kilic, 2019).

    `fit.members` holds the segments' fits, and `fit.constants` their ages, the name of each one's
    `model` and any `validation_errors`. Forecasts of the segments are correlated, as their past
    changes were.

    Parameters
    ----------
    breaks
        The last age of each segment but the oldest. None searches for them.
    n_breaks, change, trim
        The options of that search, as in `bm.age_breaks`.
    models
        One model for all segments, or a list with one for each. None picks among `candidates`.
    candidates
        A list or a dictionary of models. Each segment takes the one whose "ml" forecast of the last
        years has the least mean absolute error. None is four variants of Lee-Carter and three of
        Hyndman-Ullah.
    validation_horizon, validation_scale
        The number of those years, and the scale of that error: "log_m" or "m".
    blend
        Each model is also fitted to this many ages beyond its segment, and the log rates fade from
        one model to the next over the overlap.
    correlation
        Between the segments' yearly innovations: 0 for independence, up to 1. None estimates it for
        each pair from the yearly changes in their mean fitted log rates.
    priors
        None; each member has its own.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    age_breaks : The search for the breaks.

    References
    ----------
    Alsan Kilic, R. S. (2019). Modelling and forecasting age-segmented mortality: Evaluation of Lee-
    Carter method and its extensions. Master's thesis, Middle East Technical University.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(50, 89))
    >>> model = bm.Piecewise(breaks=[69], models=[bm.LeeCarter(), bm.CBD()])
    >>> list(model.fit(data, "ml").members)
    ['50-69', '70-89']
    """

    breaks: Sequence[int] | None = None
    n_breaks: int | str = 2
    change: Literal["level", "level_and_slope"] = "level"
    trim: float = 0.15
    models: Model | Sequence[Model] | None = None
    candidates: Mapping[str, Model] | None = None
    validation_horizon: int = 10
    validation_scale: Literal["log_m", "m"] = "log_m"
    blend: int = 0
    correlation: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.breaks is not None:
            object.__setattr__(self, "breaks", check_breaks(self.breaks))
        check_search(self.n_breaks, self.change, self.trim)
        check_integer("validation_horizon", self.validation_horizon)
        check_choice("validation_scale", self.validation_scale, ("log_m", "m"))
        check_integer("blend", self.blend, minimum=0)
        if self.correlation is not None:
            check_between("correlation", self.correlation, 0, 1)
        if self.models is not None and self.candidates is not None:
            raise ArgumentError("Give either models, or candidates to pick them from; not both.")
        if not isinstance(self.models, Model | None):
            if not isinstance(self.models, tuple | list) or not _all_are(Model, self.models):
                raise ArgumentError(
                    f"models must be a model, or a list with one for each segment; got "
                    f"{self.models!r}. To pick among named models, use candidates=."
                )
            object.__setattr__(self, "models", tuple(self.models))
            count = self.n_breaks if self.breaks is None else len(self.breaks)
            if count != len(self.models) - 1:
                raise ArgumentError(
                    f"{len(self.models)} models need {len(self.models) - 1} breaks; got {count!r}. "
                    "Give one model for each segment, or a single model for all."
                )
        if self.candidates is not None:
            object.__setattr__(self, "candidates", named_models("candidates", self.candidates))

    @property
    def _projects_empty_years(self) -> bool:
        # The segments' models are picked on the last years with deaths.
        return True

    @property
    def traits(self) -> Traits:
        return replace(super().traits, needs_counts=False)

    def _describe(self) -> dict[str, str]:
        breaks = f"{self.n_breaks}, by changes in {self.change.replace('_', ' ')}"
        if self.breaks is not None:
            breaks = "after the ages " + ", ".join(map(str, self.breaks)) if self.breaks else "none"
        if self.models is None:
            names = ", ".join(self.candidates or usual_candidates(has_counts=True))
            models = f"picked on the last {self.validation_horizon} years from {names}"
        else:
            stated = [self.models] if isinstance(self.models, Model) else self.models
            models = ", ".join(model.name for model in stated)
        return {
            "Equation": "m(x, t) = that of the model of the segment that holds x",
            "Breaks": breaks,
            "Models": models,
            "Joins": f"blended over {self.blend} ages a side" if self.blend else "sharp",
        }

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        if self.breaks is None:
            cuts = find_cuts(data, self.n_breaks, self.change, self.trim)
        else:
            cuts = cuts_at(data, tuple(self.breaks))
        spans, weights = segment_ages(data, cuts), blend_weights(len(data.ages), cuts, self.blend)
        rng = np.random.default_rng(options.seed)
        members: dict[str, Fit] = {}
        choices = []
        for number, (name, shares) in enumerate(zip(spans, weights, strict=True)):
            ages = data.ages[shares > 0]
            part = data.select(ages=(ages[0], ages[-1]))
            member_options = replace(options, seed=fixed_seed(rng))
            with refusals_from(f"The segment of ages {name}"):
                choices.append(self._choose(number, part, member_options.seed))
                members[name] = _fit_member(choices[-1].model, part, member_options)

        fits = list(members.values())
        data = data.select(years=(max(fit.data.years[0] for fit in fits), data.years[-1]))
        first_ages, last_ages = np.transpose(list(spans.values()))
        constants = xr.Dataset(
            {
                "first_age": ("segment", first_ages),
                "last_age": ("segment", last_ages),
                "model": ("segment", [choice.name for choice in choices]),
                "weights": (("segment", "age"), weights),
                "correlation": (("segment", "other_segment"), self._correlation(fits, data)),
            },
            {"segment": list(spans), "other_segment": list(spans), "age": data.ages},
        )
        if choices[0].errors:
            errors = [list(choice.errors.values()) for choice in choices]
            constants["validation_errors"] = (("segment", "candidate"), errors)
            constants = constants.assign_coords(candidate=list(choices[0].errors))
        checks = {
            f"ages {name}": with_notes(fit, tuple(choice.failures)).diagnostics
            for (name, fit), choice in zip(members.items(), choices, strict=True)
        }
        smallest = min(fits, key=count_draws)
        return Fit(
            self,
            data,
            options.method,
            for_each_draw(constants[["last_age"]].astype(float), smallest),
            constants,
            gather_diagnostics(checks),
            members,
            options.seed,
            _statistics=self._count_parameters(fits, data),
        )

    def _choose(self, number: int, part: MortalityData, seed: int) -> _Choice:
        if self.models is not None:
            model = self.models if isinstance(self.models, Model) else self.models[number]
            return _Choice(model.name, model, {}, [])
        named = self.candidates or usual_candidates(part.has_counts)
        errors, failures = validation_errors(
            named, part, self.validation_horizon, self.validation_scale, seed
        )
        if np.isnan(errors).all():
            raise FitError(" ".join(failures))
        name = list(named)[np.nanargmin(errors)]
        return _Choice(name, named[name], dict(zip(named, errors, strict=True)), failures)

    def _correlation(self, fits: list[Fit], data: MortalityData) -> np.ndarray:
        if self.correlation is not None:
            return np.where(np.eye(len(fits)), 1.0, float(self.correlation))
        return step_correlation([np.log(fit.central.sel(year=data.years).values) for fit in fits])

    def _count_parameters(self, fits: list[Fit], data: MortalityData) -> dict[str, float]:
        """The members' and the breaks found, if the members' likelihoods make up the whole."""
        adds_up = not self.blend and all(
            set(fit._statistics) == {"n_parameters"} and len(fit.data.years) == len(data.years)
            for fit in fits
        )
        if not adds_up:
            return {}
        n_estimated_breaks = len(fits) - 1 if self.breaks is None else 0
        return {"n_parameters": n_estimated_breaks + sum(fit.n_parameters for fit in fits)}

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        return Segments(fit).fitted_rates()

    def _project(self, fit: Fit, future: Future) -> np.ndarray:
        return Segments(fit).project(future)

    def _observation(self, fit: Fit) -> Observation:
        return Segments(fit).observation()

    def _shares(self, fit: Fit) -> list[tuple[Fit, xr.DataArray]]:
        return list(zip(fit.members.values(), Segments(fit).shares(), strict=True))

    def _log_likelihood(self, fit: Fit) -> xr.DataArray:
        if fit.method in BAYESIAN_METHODS:
            return Segments(fit).log_likelihood()
        return super()._log_likelihood(fit)


@dataclass(frozen=True)
class _Choice:
    """A segment's model, with the candidates' errors and failures if it was picked."""

    name: str
    model: Model
    errors: dict[str, float]
    failures: list[str]


def _fit_member(model: Model, part: MortalityData, options: FitOptions) -> Fit:
    fit = fit_quietly(model, part, options)
    if len(fit.data.ages) < len(part.ages) or fit.data.years[-1] < part.years[-1]:
        raise DataError(
            f"{model.name} leaves out some of its ages or its last years, so the segments would "
            "not join. Select the ages and years that have data."
        )
    return fit


def _all_are(kind: type, values: Any) -> bool:
    return len(values) > 0 and all(isinstance(value, kind) for value in values)
