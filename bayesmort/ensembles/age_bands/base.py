"""Models in which each age follows the period index of its own set of ages."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.ensembles.age_bands.series import centre
from bayesmort.ensembles.target import missing_year_notes, require_same_span, within_target_years
from bayesmort.inference.hints import Hints
from bayesmort.inference.options import FitOptions
from bayesmort.likelihoods import LikelihoodOption, look_up_likelihood
from bayesmort.models.contract.base import Estimate, Model, Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.joint.base import ROUGH_SEARCH
from bayesmort.models.joint.batch_arima import (
    Dynamics,
    arma_covariance,
    correlated_shocks,
    extend,
    fit_arimas,
    fit_walks,
)
from bayesmort.models.joint.cells import (
    MINIMUM_YEARS,
    least_squares_notes,
    log_rates,
    target_name,
)
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shared.factors import fill_cells
from bayesmort.models.shared.future_indices import label_future
from bayesmort.models.shared.gaps import ages_with_data, define_bridged, gap_notes
from bayesmort.models.shared.grid_checks import check_grid, check_lives
from bayesmort.models.shared.levels import define_level, level_priors
from bayesmort.models.shared.links import rates_from
from bayesmort.priors import Prior
from bayesmort.processes.graph import graph_data
from bayesmort.results.component import Component
from bayesmort.results.draws import SAMPLE_DIMS, with_notes
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

_BY_AGE = ("term", "age")
# A term below this, in log rates, is what rounding leaves of an exact fit.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, kw_only=True)
class AgeSets(Model):
    """log m(x, t) = alpha(x) + sum_j beta_j(x) index_j(x, t), with the indices from a search.

    An index is the classical period index of the age's set, scaled to a mean square of 1. The
    Bayesian methods take the indices as observed, and sample all the rest.
    """

    likelihood: LikelihoodOption = "negative_binomial"

    def __post_init__(self) -> None:
        look_up_likelihood(self.likelihood)
        super().__post_init__()

    def _search(self, data: MortalityData, seed: int) -> tuple[np.ndarray, xr.Dataset]:
        """Each age's fitted terms (term, age, year) within its set, and what was chosen."""
        raise NotImplementedError

    def _described_series(self, data: MortalityData, constants: xr.Dataset) -> np.ndarray:
        """The series (age, year) whose regression on the indices gives alpha and beta."""
        return complete_log_rates(data)

    @property
    def traits(self) -> Traits:
        return replace(super().traits, minimum_years=MINIMUM_YEARS)

    def _describe(self) -> dict[str, str]:
        return {
            "Equation": "log m(x, t) = alpha(x) + beta(x) index(x, t), where index(x, t) is the "
            "Lee-Carter index of the set chosen for x, and a random walk with drift",
            "Deaths": self._count_likelihood.description,
            "Constraints": "each index has a mean of 0 and a mean square of 1",
        }

    def _default_priors(self) -> dict[str, Prior]:
        return {
            **level_priors(self.priors),
            "beta": Prior("Normal", mu=0, sigma=0.5),
            "index_sigma": Prior("LogNormal", mu=-1.5, sigma=1.5),
            **self._count_likelihood.priors,
        }

    def _build(self, data: MortalityData) -> Any:
        """The graph of the target, given the sets that the search chooses."""
        return self._graph(self._own(data), self._searched(data, 0))[0]

    def _accept(self, data: MortalityData) -> MortalityData:
        data = within_target_years(super()._accept(data), self.traits.target)
        require_same_span(self._own(data), self.name)
        check_grid(self.name, data, interpolates=True, minimum_years=MINIMUM_YEARS)
        if self._count_likelihood.exposure_per_death:
            check_lives(self._own(data))
        return data

    def _own(self, data: MortalityData) -> MortalityData:
        return (
            data.select(population=target_name(data, self.traits.target))
            if data.populations
            else data
        )

    def _searched(self, data: MortalityData, seed: int) -> xr.Dataset:
        terms, choices = self._search(data, seed)
        size = np.sqrt((terms**2).mean(axis=-1))
        size = np.where(size > _NEGLIGIBLE, size, 0.0)
        index = terms / np.where(size > 0, size, np.inf)[..., None]
        parts = [fit_walks(index[:1]), *([fit_arimas(index[1:])] if len(index) > 1 else [])]
        dynamics = Dynamics(*map(np.concatenate, zip(*parts, strict=True)))
        variables: dict[str, Any] = {
            f"classical_{name}": (_BY_AGE, part) for name, part in dynamics._asdict().items()
        }
        return choices.assign(
            index=((*_BY_AGE, "year"), index), classical_beta=(_BY_AGE, size), **variables
        ).assign_coords(term=np.arange(1, len(index) + 1), age=data.ages, year=data.years)

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        fit = self._fit_prepared(self._own(data), self._searched(data, options.seed), options)
        notes = least_squares_notes(data) + gap_notes(data) + missing_year_notes(data)
        used = data.weights.to_numpy() > 0
        if count := int(
            (~used & used.any(axis=-2, keepdims=True) & used.any(axis=-1, keepdims=True)).sum()
        ):
            notes += (
                f"{count:,} cell(s) have zero weight; the search stood a Lee-Carter fit to the "
                "other cells in for them. To avoid that, select ages and years without them.",
            )
        return with_notes(fit, notes)

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        return self._estimate_given(data, constants, constants["classical_beta"].to_numpy())

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        index = fit.constants["index"].transpose("age", "year", "term").to_numpy()
        beta = (
            np.linalg.pinv(index) @ centre(self._described_series(data, fit.constants))[..., None]
        )
        return self._estimate_given(data, fit.constants, beta[..., 0].T)

    def _estimate_given(
        self, data: MortalityData, constants: xr.Dataset, beta: np.ndarray
    ) -> Estimate:
        alpha = self._described_series(data, constants).mean(axis=1)
        parameters = xr.Dataset(
            {
                "alpha": ("age", alpha),
                "beta": (_BY_AGE, beta),
                "index_drift": constants["classical_drift"],
                "index_sigma": constants["classical_scale"],
            }
        )
        rates = self._rates(parameters, constants["index"].to_numpy())
        likelihood = self._count_likelihood.estimated(rates, *used_counts(data), ROUGH_SEARCH)
        return Estimate(parameters.assign(likelihood.parameters), np.nan)

    def _classical_fit(
        self, data: MortalityData, constants: xr.Dataset, estimate: Estimate, seed: int | None
    ) -> Fit:
        # The sets overlap, so there is no count of free parameters.
        return replace(super()._classical_fit(data, constants, estimate, seed), _statistics={})

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        import pymc as pm
        import pytensor.tensor as pt

        from bayesmort.likelihoods.graph import observe_deaths, with_variables

        priors, classical = self._priors, self._estimate(data, constants).parameters
        pm.modelcontext(None).add_coord("term", constants["term"].to_numpy())
        start = {str(name): values.to_numpy() for name, values in classical.data_vars.items()}
        alpha, level_start = define_level(priors, data, start.pop("alpha"))
        known = ages_with_data(data)
        beta, beta_start = define_bridged(priors["beta"], "beta", known, _BY_AGE, start.pop("beta"))
        sigma = priors["index_sigma"].variable("index_sigma", dims=_BY_AGE)
        drift = pm.Normal("index_drift", 0, 1, dims=_BY_AGE)
        steps, design = _whitened_steps(constants)
        moving = graph_data("moving_", constants["classical_beta"].to_numpy() > 0)
        pm.Normal(
            "index_steps",
            drift[..., None] * graph_data("step_design_", design),
            pt.switch(moving > 0, sigma, 1.0)[..., None],
            observed=graph_data("observed_steps_", steps),
        )
        likelihood = with_variables(self._count_likelihood, priors)
        terms = beta[..., None] * graph_data("index_", constants["index"].to_numpy())
        predictor = alpha[:, None] + terms.sum(axis=0)
        is_logit = self.traits.link == "logit"
        observe_deaths(pt.log(pt.softplus(predictor)) if is_logit else predictor, data, likelihood)

        start["index_sigma"] = np.maximum(start["index_sigma"], 0.01)
        return Hints(start | likelihood.graph_start(start) | level_start | beta_start)

    def _complete(self, fit: Fit, rng: np.random.Generator) -> xr.Dataset:
        """Redraw each drift from its exact conditional, with errors correlated between ages.

        The graph has the ages' indices apart, and independent errors would cancel in a life table.
        """
        steps, design = _whitened_steps(fit.constants)
        sigma = fit.parameters["index_sigma"].to_numpy()
        precision = 1 + (design**2).sum(axis=-1) / sigma**2
        mean = (design * steps).sum(axis=-1) / sigma**2 / precision
        errors = correlated_shocks(fit.constants["index"].to_numpy(), sigma.shape[:3], 1, rng)
        drift = (mean + errors[..., 0] / np.sqrt(precision)) * design.any(axis=-1)
        return fit.parameters.assign(index_drift=fit.parameters["index_drift"].copy(data=drift))

    def _loo_obstacle(self, fit: Fit) -> str:
        return "its indices are made from the deaths that it would be scored on"

    def _components(self, fit: Fit) -> list[Component]:
        terms = fit.parameters["beta"].mean(SAMPLE_DIMS) * fit.constants["index"]
        terms = terms.transpose(*_BY_AGE, "year")
        return [Component(f"period {int(term['term'])}", term.to_numpy()) for term in terms]

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        return self._rates(fit.parameters, fit.constants["index"].to_numpy())

    def _project(self, fit: Fit, future: Future) -> Projection:
        index, steps = fit.constants["index"].to_numpy(), len(future.years)
        drift, sigma = (fit.parameters[name].to_numpy() for name in ("index_drift", "index_sigma"))
        classical = _classical_dynamics(fit.constants)
        # The forecast is linear, so the long history is filtered once and not for each draw.
        still = extend(index, classical._replace(drift=np.zeros(index.shape[:2])), steps)
        unit = extend(0 * index, classical._replace(drift=np.ones(index.shape[:2])), steps)
        ahead = still[..., -steps:] + drift[..., None] * unit[..., -steps:]
        if future.rng is not None:
            quiet = classical._replace(drift=np.zeros((steps, *index.shape[:2])), scale=np.ones(1))
            responses = extend(0 * index, quiet, steps, np.eye(steps)[:, None, None])[..., -steps:]
            shocks = correlated_shocks(index, drift.shape[:3], steps, future.rng)
            ahead += sigma[..., None] * np.einsum(
                "cdjas,sjat->cdjat", shocks, responses, optimize=True
            )
        indices = {"index": label_future(ahead, fit.constants["index"], future)}
        return self._rates(fit.parameters, ahead), indices

    def _rates(self, parameters: xr.Dataset, index: np.ndarray) -> np.ndarray:
        terms = parameters["beta"].to_numpy()[..., None] * index
        predictor = parameters["alpha"].to_numpy()[..., None] + terms.sum(axis=-3)
        return rates_from(predictor, self.traits.link)


def complete_log_rates(data: MortalityData) -> np.ndarray:
    """The log rates, with each population's Lee-Carter fit in its cells of zero weight."""
    values = log_rates(data)
    return (
        np.array([fill_cells(population_rates) for population_rates in values])
        if data.populations
        else fill_cells(values)
    )


def _classical_dynamics(constants: xr.Dataset) -> Dynamics:
    return Dynamics(*(constants[f"classical_{name}"].to_numpy() for name in Dynamics._fields))


def _whitened_steps(constants: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The indices as independent innovations (term, age, step), and the drift's part in each."""
    index, dynamics = constants["index"].to_numpy(), _classical_dynamics(constants)
    steps = index[..., 1:] - dynamics.differences[..., None] * index[..., :-1]
    drifting = (dynamics.drift != 0) | (np.arange(len(index)) == 0)[:, None]
    root = np.linalg.cholesky(arma_covariance(dynamics.ar, dynamics.ma, steps.shape[-1]))
    columns = np.stack([steps, np.broadcast_to(drifting[..., None], steps.shape)], axis=-1)
    whitened = np.linalg.solve(root, columns)
    return whitened[..., 0], whitened[..., 1]
