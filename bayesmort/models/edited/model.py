"""The specification of an edited model, whose results are all read from its graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, ForecastWarning, MissingHookError, check_integer, warn
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.inference.hints import Hints
from bayesmort.inference.options import FitOptions
from bayesmort.likelihoods import look_up_likelihood
from bayesmort.models import latex
from bayesmort.models.contract.base import Estimate, Model, Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.edited.stored import DENSITIES, DISPERSION, DOUBT, LOG_RATES, NOT_FOLLOWED
from bayesmort.results.component import Component
from bayesmort.results.draws import SAMPLE_DIMS, on_grid
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.observation import CountNoise, Observation
from bayesmort.specification import UnsavedFunction

if TYPE_CHECKING:
    from bayesmort.inference.checks.checked import Posterior
    from bayesmort.models.edited.graph import EditedGraph

_LONGEST_HORIZON = 150
_MOST_REPEATS = 0.3
_HELD_COVARIATES = (
    "The graph holds {} at the last fitted values in future years, unless the edit set others "
    'with pm.set_data on "covariates_" or "offset_".'
)
_REPEATED_PATHS = (
    "{} has one path for each draw, and more were asked for, so they repeat and add no "
    "precision. Fit it with more draws=."
)
_SHOCK_OPTIONS = ("shocks", "shock_fade", "shock_lasting")


@dataclass(frozen=True, kw_only=True)
class Edited(Model):
    """A model with a changed latent graph, as `model.edited` returns it.

    The graph holds the future years as cells without weight. Rates, pointwise densities and
    forecasts are read from its draws, so they follow whatever was changed.

    Parameters
    ----------
    model
        The model before the edit.
    edits
        Functions that each take the graph and return the changed one, in the order in which they
        are applied. There are none if the graph was edited by hand and given to `fit_from`.
    horizon
        The years after the data that the graph holds, and so the longest forecast.
    priors, shocks, shock_fade, shock_lasting
        If given, they are passed on to `model`.

    See Also
    --------
    Model.edited : Makes one, and says what an edit may do.

    Examples
    --------
    >>> import bayesmort as bm
    >>> bm.LeeCarter().edited(lambda graph: graph, horizon=10).name
    'LeeCarter (edited)'
    """

    model: Model
    edits: tuple[Callable[[Any], Any], ...] = ()
    horizon: int = 20

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ArgumentError(
                f"model must be a model such as bm.LeeCarter(); got {self.model!r}."
            )
        if not isinstance(self.edits, tuple | list) or not all(map(callable, self.edits)):
            raise ArgumentError(
                "An edit must be a function that takes the graph and returns the changed one, "
                f"such as lambda graph: pm.do(graph, ...); got {self.edits!r}."
            )
        if isinstance(self.model, Edited):
            object.__setattr__(self, "edits", (*self.model.edits, *self.edits))
            object.__setattr__(self, "model", self.model.model)
        if check_integer("horizon", self.horizon) > _LONGEST_HORIZON:
            raise ArgumentError(f"horizon is {self.horizon}, past the limit of {_LONGEST_HORIZON}.")
        if self.edits and type(self.model)._define_with_future is Model._define_with_future:
            raise MissingHookError(
                f"{self.model.name} has no graph of its future years, so it cannot be edited. "
                "The age-period-cohort models, such as bm.LeeCarter(), MixedEffectsGP, "
                "StructuralGP and Hierarchical can. Or edit model.build(data) and pass its trace "
                "to model.fit_from, or write a subclass of bm.Model."
            )
        changes = {name: getattr(self, name) for name in _SHOCK_OPTIONS}
        changes = {name: value for name, value in changes.items() if value is not None}
        if self.priors:
            changes["priors"] = {**self.model.priors, **self.priors}
        model = self.model.replace(**changes) if changes else self.model
        settled = {name: getattr(model, name) for name in _SHOCK_OPTIONS}
        settled |= {"model": model, "priors": {}, "edits": tuple(self.edits)}
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    @property
    def name(self) -> str:
        return f"{self.model.name} (edited)"

    @property
    def traits(self) -> Traits:
        # The graph holds the covariates' future values too.
        return replace(self.model.traits, covariates=()) if self.edits else self.model.traits

    @classmethod
    def _by_hand(cls, fit: Fit, model: Model, graph: Any) -> tuple[Fit, Model]:
        """A fit from the trace of a graph that the user edited, and the model that can read it."""
        from bayesmort.models.edited.by_hand import read_by_hand

        if isinstance(model, cls):
            return fit, model
        fit, holds_rates = read_by_hand(fit, graph)
        return fit, cls(model=model) if holds_rates else model

    def _describe(self) -> dict[str, str]:
        return {"Edited": f"{self._edit_in_words}; below is the model before"} | self.model._facts()

    def _equations(self) -> list[str]:
        note = f"{self._edit_in_words}. These are the equations before the edit."
        return [*latex.text_rows("Edited", note), *self.model._latex_rows()]

    @property
    def _edit_in_words(self) -> str:
        if not self.edits:
            return "by hand, and read by fit_from"
        names = [
            edit.name
            if isinstance(edit, UnsavedFunction)
            else getattr(edit, "__name__", "a function")
            for edit in self.edits
        ]
        return f"by {' and then '.join(names)}, with {self.horizon} future years"

    def _describe_fit(self, fit: Fit) -> dict[str, str]:
        facts = {"Edited": self._edit_in_words}
        if DISPERSION in fit.parameters.coords:
            facts["Deaths"] = (
                "criteria use the edited likelihood; residuals and predicted deaths use a\n"
                "negative binomial with the same 95% range at each age"
            )
        return facts

    def _accept(self, data: MortalityData) -> MortalityData:
        return self.model._accept(data)

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        return self.model._prepare(data)

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        raise ArgumentError(
            f'{self.name} is a PyMC graph and has no classical fit. Use method="nuts", or '
            '"laplace" for a quicker approximation.'
        )

    def _edited_graph(self, data: MortalityData, constants: xr.Dataset) -> EditedGraph:
        from bayesmort.models.edited.graph import edited_graph

        if not self.edits or any(isinstance(edit, UnsavedFunction) for edit in self.edits):
            raise MissingHookError(
                f"{self.name} holds the draws of its edited graph and not the code, so it cannot "
                "build the graph or be fitted again. Make it anew with model.edited(function)."
            )
        return edited_graph(self.model, self.edits, data, constants, self.horizon)

    def _graph(
        self, data: MortalityData, constants: xr.Dataset, *, latent: bool = False
    ) -> tuple[Any, Hints]:
        if not self.edits:
            return self.model._graph(data, constants, latent=True)
        edited = self._edited_graph(data, constants)
        return edited.graph, edited.hints

    def _draw_parameters(
        self,
        data: MortalityData,
        constants: xr.Dataset,
        options: FitOptions,
        rng: np.random.Generator,
    ) -> tuple[Posterior, bool]:
        from bayesmort.models.edited.reading import read_graph
        from bayesmort.models.edited.sampling import draw_edited

        edited = self._edited_graph(data, constants)
        if options.trace is not None and options.trace.graph is not None:
            raise ArgumentError(
                f"{self.name} reads its results from its own graph. Put every change in the "
                "function given to edited, and leave graph= out."
            )
        if options.trace is None and options.sampler is None:
            drawn = draw_edited(edited, options, rng)
        else:
            drawn, _ = super()._draw_parameters(data, constants, options, rng)
        names = [str(name) for name in drawn.parameters.data_vars if name != "log_rates"]
        parameters = drawn.parameters[sorted(names)]
        unedited = Fit(
            self.model,
            data,
            options.method,
            parameters,
            constants,
            Diagnostics(),
            seed=options.seed,
        )
        draws = parameters.assign(drawn.groups["auxiliary"])
        return replace(drawn, parameters=read_graph(edited, draws, unedited)), True

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        return self.model._fit_notes(replace(fit, model=self.model)) + self._doubts(fit)

    def _doubts(self, fit: Fit) -> tuple[str, ...]:
        """What speaks against the likelihood that an edit brought."""
        if not self.edits or DISPERSION not in fit.parameters.coords:
            return ()
        doubt = fit.parameters[DISPERSION].attrs.get(DOUBT)
        return (doubt,) if doubt else ()

    def _forecast_notes(self, fit: Fit) -> tuple[str, ...]:
        if self.edits:
            held = ", ".join(self.model.traits.covariates)
            return (_HELD_COVARIATES.format(held),) if held else ()
        unfollowed = fit.constants.attrs.get(NOT_FOLLOWED)
        return self.model._forecast_notes(fit) + ((unfollowed,) if unfollowed else ())

    def _loo_obstacle(self, fit: Fit) -> str:
        return self.model._loo_obstacle(fit)

    def _for_refits(self, fit: Fit) -> Self:
        if DENSITIES in fit.parameters.coords:
            raise ArgumentError("its edited likelihood gives no density to a cell that is held out")
        return self.replace(model=self.model._for_refits(fit))

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        return np.exp(_stored(fit, LOG_RATES)[..., : len(fit.data.years)])

    def _log_likelihood(self, fit: Fit) -> xr.DataArray:
        if DENSITIES not in fit.parameters.coords:
            return super()._log_likelihood(fit)
        return on_grid(fit, _stored(fit, DENSITIES), fit.data.years)

    def _observation(self, fit: Fit) -> Observation:
        if DISPERSION not in fit.parameters.coords:
            return self.model._observation(fit)
        dispersion = xr.DataArray(fit.parameters[DISPERSION].to_numpy(), {"age": fit.data.ages})
        stand_in = look_up_likelihood("negative_binomial")
        return CountNoise(stand_in.with_parameters({"dispersion": dispersion}))

    def _project(self, fit: Fit, future: Future) -> Projection:
        if not self.edits:
            return self.model._project(fit, future)
        first, count = len(fit.data.years), len(future.years)
        log_rates = _stored(fit, LOG_RATES)[..., first : first + count]
        if log_rates.shape[-1] < count:
            raise ArgumentError(
                f"The graph of {self.name} holds {self.horizon} future years, and the forecast "
                f"runs to {future.years[-1]}. Fit it again with a longer horizon= in edited."
            )
        if future.rng is None:
            log_rates = np.broadcast_to(np.median(log_rates, axis=(0, 1)), log_rates.shape)
        elif _repeats_draws(log_rates):
            warn(_REPEATED_PATHS.format(self.name), ForecastWarning)
        rates = np.exp(log_rates)
        if future.rng is not None and future.shocks:
            rates = self.model._with_new_shocks(fit, rates, future.rng)
        return rates, _future_indices(fit, future)

    def _jump_off_year(self, fit: Fit) -> int:
        return self.model._jump_off_year(fit)

    def _components(self, fit: Fit) -> list[Component]:
        if not self.edits:
            return self.model._components(fit)
        raise ArgumentError(
            f"The terms of {self.name} are whatever the edit made them, so it has no components. "
            "bm.unexplained_variance and bm.plots.effects work for any fit."
        )


def _stored(fit: Fit, name: str) -> np.ndarray:
    """What was read from the graph (chain, draw, ..., age, year), with any future years."""
    samples = [fit.parameters.sizes[dim] for dim in SAMPLE_DIMS]
    # Thinned to one chain, a coordinate has lost that dimension.
    values = fit.parameters[name].transpose(*SAMPLE_DIMS, ..., missing_dims="ignore").to_numpy()
    return values.reshape(*samples, *fit.data.weights.shape[:-1], -1)


def _repeats_draws(values: np.ndarray) -> bool:
    """Whether more draws equal the one before than a sampler's rejections explain."""
    last_cell = values.reshape(*values.shape[:2], -1)[..., -1].ravel()
    return bool((np.diff(last_cell) == 0).sum() > _MOST_REPEATS * last_cell.size)


def _future_indices(fit: Fit, future: Future) -> dict[str, xr.DataArray]:
    """The part of each effect over years or cohorts that the forecast adds to the data's."""
    youngest = fit.data.ages[0]
    spans = {
        "year": slice(future.years[0], future.years[-1]),
        "cohort": slice(future.years[0] - youngest, future.years[-1] - youngest),
    }
    return {
        str(name): values.sel({dim: span}).reset_coords(drop=True)
        for name, values in fit.parameters.data_vars.items()
        for dim, span in spans.items()
        if dim in values.dims
    }
