"""What the models of several populations share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError
from bayesmort.inference.hints import Hints
from bayesmort.likelihoods import LikelihoodOption, ParameterSearch, look_up_likelihood
from bayesmort.models.contract.base import Estimate, Model, Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.joint.cells import (
    MINIMUM_YEARS,
    least_squares_notes,
    require_pool,
)
from bayesmort.models.shared.future_indices import label_future
from bayesmort.models.shared.gaps import gap_notes
from bayesmort.models.shared.grid_checks import check_grid
from bayesmort.models.shared.open_group import open_group_notes
from bayesmort.priors import Prior
from bayesmort.processes.index import IndexGraph
from bayesmort.results.component import Component
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

# Least squares gives the rates, so the likelihood's parameters are wanted only to 1%.
ROUGH_SEARCH = ParameterSearch((-16, 2), tolerance=1e-2)


class Structure(ABC):
    """The rates of a joint model, apart from how deaths scatter around them."""

    least_squares: ClassVar[bool] = True

    @abstractmethod
    def estimate(self, data: MortalityData) -> Estimate:
        """The classical fit, with the coordinates of every dimension that the data lack."""

    @abstractmethod
    def define(
        self, data: MortalityData, start: xr.Dataset, priors: Mapping[str, Prior]
    ) -> tuple[Any, Hints]:
        """Add the variables to the graph in context, and return the log rates."""

    @abstractmethod
    def indices(self, fit: Fit, future: Future | None) -> dict[str, np.ndarray]:
        """Each index (chain, draw, series, time) by name, followed by any future values."""

    @abstractmethod
    def log_rates(self, fit: Fit, indices: Mapping[str, np.ndarray], years: slice) -> np.ndarray:
        """Log rates (chain, draw, population, age, year) in some of the years of the indices."""

    def in_calendar_years(self, indices: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The indices, each cut to end with the last year."""
        return indices

    def signed_like(self, parameters: xr.Dataset, earlier: xr.Dataset) -> xr.Dataset:
        """The same estimate with the arbitrary signs of an earlier one."""
        return parameters


@dataclass(frozen=True, kw_only=True)
class JointModel(Model):
    """A model of every population of a pool. A subclass supplies its `Structure`."""

    likelihood: LikelihoodOption = "negative_binomial"

    def __post_init__(self) -> None:
        look_up_likelihood(self.likelihood)
        super().__post_init__()

    def _structure(self, data: MortalityData, constants: xr.Dataset) -> Structure:
        raise NotImplementedError

    @property
    def traits(self) -> Traits:
        return replace(super().traits, takes_pool=True, minimum_years=MINIMUM_YEARS)

    def _default_priors(self) -> dict[str, Prior]:
        return dict(self._count_likelihood.priors)

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        require_pool(data, self.name)
        check_grid(
            self.name, data, self._count_likelihood, interpolates=True, minimum_years=MINIMUM_YEARS
        )
        return data

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        notes = open_group_notes(fit.data) if "cohort" in fit.parameters.dims else ()
        if not self._structure(fit.data, fit.constants).least_squares:
            return notes
        notes += least_squares_notes(fit.data) if fit.method == "ml" else ()
        return notes + gap_notes(fit.data)

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        estimate = self._structure(data, constants).estimate(data)
        likelihood = self._count_likelihood
        if not likelihood.priors:
            return estimate
        rates = self._classical_fit(data, constants, estimate, None).fitted_rates.to_numpy()[0, 0]
        cells = (data.deaths.to_numpy(), data.exposure.to_numpy(), data.weights.to_numpy())
        each = [
            likelihood.estimated(*population, search=ROUGH_SEARCH).parameters
            for population in zip(rates, *cells, strict=True)
        ]
        noise = {name: ("population", [one[name] for one in each]) for name in likelihood.priors}
        count = estimate.n_parameters + len(noise) * len(each)
        return Estimate(estimate.parameters.assign(noise), count, estimate.problems)

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        estimate = self._estimate(data, fit.constants)
        earlier = fit.parameters.isel(chain=0, draw=0, drop=True)
        signed = self._structure(data, fit.constants).signed_like(estimate.parameters, earlier)
        return replace(estimate, parameters=signed)

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        import pymc as pm

        from bayesmort.likelihoods.graph import observe_deaths, with_variables

        start, priors = self._estimate(data, constants).parameters, self._priors
        graph = pm.modelcontext(None)
        for dim in start.dims:
            if dim not in graph.coords:
                graph.add_coord(dim, start[dim].to_numpy())
        log_rates, hints = self._structure(data, constants).define(data, start, priors)
        likelihood = with_variables(self._count_likelihood, priors, by_population=True)
        observe_deaths(with_dims(log_rates, data.weights.dims), data, likelihood)
        return replace(hints, start={**hints.start, **likelihood.graph_start(start)})

    def _components(self, fit: Fit) -> list[Component]:
        raise ArgumentError(
            f"Components describe one population, and {self.name} fits a pool. Its loadings and "
            "indices are in fit.parameters, and bm.unexplained_variance works for any fit."
        )

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        structure = self._structure(fit.data, fit.constants)
        return np.exp(structure.log_rates(fit, structure.indices(fit, None), slice(None)))

    def _project(self, fit: Fit, future: Future) -> Projection:
        structure = self._structure(fit.data, fit.constants)
        indices = structure.indices(fit, future)
        rates = np.exp(structure.log_rates(fit, indices, slice(-len(future.years), None)))
        return rates, {
            name: label_future(values, fit.parameters[name], future)
            for name, values in structure.in_calendar_years(indices).items()
        }


def joined_hints(start: Mapping[str, Any], *indices: IndexGraph) -> Hints:
    starts = {name: value for index in indices for name, value in index.start.items()}
    scales = tuple(name for index in indices for name in index.scales)
    # Autoregressions near a unit root need the smaller steps, which seldom lengthen a trajectory.
    return Hints({**start, **starts}, scales, target_accept=0.9)


def with_dims(tensor: Any, dims: tuple[Any, ...]) -> Any:
    """State a tensor's shape, which PyTensor can take minutes to work out through broadcasts."""
    import pymc as pm
    import pytensor.tensor as pt

    return pt.specify_shape(tensor, [pm.modelcontext(None).dim_lengths[dim] for dim in dims])
