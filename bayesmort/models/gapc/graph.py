"""The PyMC graph of a model, and its default priors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesmort.data import MortalityData
from bayesmort.inference.hints import Hints
from bayesmort.models.gapc.age_functions import is_free
from bayesmort.models.gapc.form import Form
from bayesmort.models.gapc.layout import Layout
from bayesmort.models.gapc.paths import future_covariates
from bayesmort.models.gapc.starts import rough_fit
from bayesmort.models.shared.gaps import ages_with_data, define_bridged, interpolation_matrix
from bayesmort.models.shared.levels import USUAL_SCHEDULE
from bayesmort.models.shocks.priors import SHOCK_ROUGHNESS, SHOCK_SIZE
from bayesmort.priors import Prior
from bayesmort.processes import BaseIndex
from bayesmort.processes.graph import complement, graph_data
from bayesmort.results.future import Future

# In the mean cell: enough that the data, and not the prior, fix each step of an index. The median
# would count young ages, which say little of an index, as much as old ones.
_MANY_DEATHS = 2000
# With fewer deaths they still do, if chance is under this share of the variance of the steps.
_MOST_NOISE, _YEARS_TO_TELL = 2 / 3, 20


def default_priors(form: Form) -> dict[str, Prior]:
    priors: dict[str, Prior] = dict.fromkeys(form.level_priors, USUAL_SCHEDULE)
    if form.has_free_period_term:
        priors["beta_deviation"] = Prior("Normal", mu=0, sigma=1)
    priors |= form.period_index.priors(several=len(form.period_terms) > 1)
    if form.linear_loading:
        priors["pivot_age"] = Prior("Normal", mu=110, sigma=25)
    elif is_free(form.cohort_term):
        priors["cohort_loading_deviation"] = Prior("Normal", mu=0, sigma=0.5)
    if form.cohort_term is not None:
        priors |= form.cohort_index(form.typical_cohort_constraints(True) or 0).priors()
    for name in form.covariates:
        priors[f"{name}_scaled_effect"] = Prior("Normal", mu=0, sigma=0.3)
    if form.has_shocks:
        priors["shock_size"] = Prior("Normal", mu=0, sigma=SHOCK_SIZE)
        priors["shock_roughness"] = Prior("LogNormal", mu=np.log(SHOCK_ROUGHNESS), sigma=0.7)
    return {**priors, **form.likelihood.priors}


def define(
    layout: Layout, priors: Mapping[str, Prior], extended: MortalityData | None = None
) -> Hints:
    """Add the model to the PyMC model in context, with the future years of any `extended` data."""
    import pymc as pm

    from bayesmort.likelihoods.graph import observe_deaths, with_variables

    grid = layout.data if extended is None else extended
    parts = _Parts(layout, priors, grid.years[len(layout.data.years) :])
    if layout.structure.n_cohorts:
        pm.modelcontext(None).add_coord("cohort", parts.cohorts)
    for dim in ("term", "shock_year", "covariate"):
        if dim in layout.constants.coords:
            pm.modelcontext(None).add_coord(dim, layout.constants[dim].to_numpy())
    predictor = parts.period_terms()
    if layout.structure.has_alpha:
        predictor += parts.alpha()[:, None]
    if layout.structure.n_cohorts:
        predictor += parts.cohort_term()
    if layout.form.covariates:
        predictor += parts.covariates()
    if layout.form.offset is not None:
        predictor += graph_data("offset_", parts.offset_values)
    if layout.shocks.any():
        predictor += parts.shocks()
    likelihood = with_variables(layout.form.likelihood, priors)
    log_rates = _log_rates(predictor, layout.form.link)
    if extended is not None:
        log_rates = pm.Deterministic("log_rates", log_rates, dims=("age", "year"))
    observe_deaths(log_rates, grid, likelihood)
    start = parts.start | likelihood.graph_start()
    return Hints(start, tuple(parts.scales), target_accept=_target_accept(layout, parts))


def _target_accept(layout: Layout, parts: _Parts) -> float:
    """Shorter steps where several weakly informed indices curve the posterior."""
    single = len(parts.scales) == 1 and len(layout.structure.beta) == 1
    return 0.8 if parts.precise or single else 0.9


def _log_rates(predictor: Any, link: str) -> Any:
    import pytensor.tensor as pt

    from bayesmort.inference.execution.fused import log_rates_of_logits

    if link == "logit":
        return log_rates_of_logits(predictor)
    if link == "probit":
        return pt.log(-pt.log1mexp(pt.log(pt.erfc(-predictor / np.sqrt(2)) / 2)))
    return predictor


class _Parts:
    """Builds the terms of the predictor, and gathers the hints for their variables."""

    def __init__(self, layout: Layout, priors: Mapping[str, Prior], future: np.ndarray) -> None:
        self.layout, self.structure, self.priors = layout, layout.structure, priors
        self.future = future
        self.offset_values, self.covariate_values = layout.offset, layout.covariates
        if len(future):
            offset, covariates = future_covariates(layout, Future(future, rng=None))
            self.offset_values = np.concatenate([layout.offset, offset], axis=-1)
            self.covariate_values = np.concatenate([layout.covariates, covariates], axis=-1)
        self.guess = rough_fit(layout.structure, layout.ordinary_counts)
        # An age function is estimated at the ages with data, and interpolated between them.
        self.known = ages_with_data(layout.data)
        self.to_ages = interpolation_matrix(self.known)[self.known]
        counts = layout.counts
        self.precise = bool(counts.deaths[counts.weights > 0].mean() > _MANY_DEATHS)
        self.centred = self.precise or self._steps_stand_out()
        self.start: dict[str, ArrayLike] = {}
        self.scales: list[str] = []
        self.scaled_beta: Any = None

    def _steps_stand_out(self) -> bool:
        """Whether the steps of every period index are well above their sampling error.

        It matters beside a cohort effect: the two can nearly offset each other, along a ridge that
        is straight only in the steps themselves. A short history cannot tell.
        """
        counts, beta = self.layout.counts, self.guess.beta
        if not self.structure.n_cohorts or self.guess.kappa.shape[1] < _YEARS_TO_TELL:
            return False
        deaths = np.where(counts.weights > 0, counts.deaths * counts.weights, 0).mean(axis=1)
        noise = 2 * np.linalg.pinv(beta * deaths @ beta.T).diagonal()
        return bool((noise < _MOST_NOISE * np.diff(self.guess.kappa).var(axis=1)).all())

    @property
    def positions(self) -> np.ndarray:
        """Each cell's place among the cohorts."""
        n_future = len(self.future)
        return self.layout.cohort_positions(n_future) if n_future else self.structure.position

    @property
    def cohorts(self) -> np.ndarray:
        """The fitted cohorts, and those that the future years add."""
        fitted = self.layout.constants["cohort"].to_numpy()
        unseen = np.arange(1, self.positions.max() + 2 - len(fitted))
        return np.append(fitted, fitted[-1] + self.layout.data.year_widths[0] * unseen)

    def variable(self, name: str, start: ArrayLike, **shape: Any) -> Any:
        """A variable with the prior of that name, less the "_" that hides it."""
        self.start[name] = start
        return self.priors[name.removesuffix("_")].variable(name, **shape)

    def alpha(self) -> Any:
        guess = self.guess.alpha
        if not self.layout.form.own_level_prior:
            self.start["alpha"] = guess
            return self.layout.level_prior.variable("alpha", dims="age")
        alpha, start = define_bridged(self.priors["alpha"], "alpha", self.known, ("age",), guess)
        self.start.update(start)
        return alpha

    def covariates(self) -> Any:
        """The priors are on the effect of one standard deviation."""
        import pymc as pm
        import pytensor.tensor as pt

        layout = self.layout
        spreads = layout.covariates[:, layout.ordinary_counts.weights > 0].std(axis=1)
        start = np.zeros(len(spreads))
        start[~layout.absorbed] = self.guess.coefficients[:, 0]
        scaled = []
        for number, name in enumerate(layout.form.covariates):
            # Numbered, since a user's name need not be one that PyMC accepts.
            variable_name = f"covariate_{number + 1}_scaled_effect_"
            self.start[variable_name] = start[number] * spreads[number]
            scaled.append(self.priors[f"{name}_scaled_effect"].variable(variable_name))
        effect = pt.stack(scaled) / graph_data("covariate_spreads_", spreads)
        effect = pm.Deterministic("covariate_effect", effect, dims="covariate")
        values = graph_data("covariates_", self.covariate_values)
        return (effect[:, None, None] * values).sum(axis=0)

    def index(self, index: BaseIndex, start: np.ndarray, unit: Any, **options: Any) -> Any:
        part = index.define(self.priors, start, unit, precise=self.centred, **options)
        self.start.update(part.start)
        self.scales += part.scales
        return part.values

    def period_terms(self) -> Any:
        import pymc as pm

        structure, guess = self.structure, self.guess.beta
        centre = guess.copy()
        if structure.sums_to_one:
            centre[0] = 1 / len(structure.ages)
            centre[1:] -= centre[1:].mean(axis=1, keepdims=True)
        turn = centre @ centre.T @ np.linalg.inv(guess @ centre.T)
        guess, kappa = turn @ guess, np.linalg.solve(turn.T, self.guess.kappa)
        size = np.sqrt((centre**2).mean(axis=1))
        beta = graph_data("beta_centre_", centre)
        if structure.free.any():
            # Holding the free functions' projections on the centres fixes their scale and rotation.
            rows, free = complement(self.to_ages @ centre.T), structure.free
            start = (guess - centre)[free][:, self.known] @ rows.T / size[free, None]
            rows = rows @ self.to_ages
            single = len(guess) == 1
            basis = graph_data("beta_basis_", rows * size[0] if single else rows)
            deviation = self.variable("beta_deviation_", start, shape=(len(start), basis.shape[0]))
            change = deviation @ basis
            if not single:
                change = graph_data("beta_size_", np.diag(size)[:, free]) @ change
            beta = pm.Deterministic("beta", beta + change, dims=("term", "age"))
        self.scaled_beta = beta / graph_data("beta_sizes_", size)[:, None]
        mean = None
        if not (structure.has_alpha or self.layout.form.own_level_prior):
            self.start["kappa_mean_"] = kappa.mean(axis=1)
            mean = self.layout.level_prior.of_coefficients(centre.T).variable("kappa_mean_")
        kappa = self.index(self.layout.period, kappa, 1 / size, mean=mean, ahead=len(self.future))
        return beta[0][:, None] * kappa[0] if len(guess) == 1 else beta.T @ kappa

    def cohort_term(self) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        structure, guess, size = self.structure, self.guess.loading, None
        typical = np.sqrt(np.mean(guess**2))
        if structure.linear_loading:
            pivot = self.variable("pivot_age", guess[0] + structure.ages[0])
            loading = pivot - graph_data("ages_", structure.ages)
            size = pt.sqrt(pt.mean(loading**2))
        elif structure.free_loading:
            typical = 1 / len(guess)
            rows = complement(self.to_ages.sum(axis=1, keepdims=True))
            basis = graph_data("cohort_loading_basis_", rows @ self.to_ages)
            start = rows @ (guess[self.known] / typical - 1)
            deviation = self.variable("cohort_loading_deviation_", start, shape=(basis.shape[0],))
            loading = (1 + deviation @ basis) / basis.shape[1]
        else:
            loading = graph_data("cohort_loading_", guess)
        if structure.free_loading:
            loading = pm.Deterministic("cohort_loading", loading, dims="age")
        unseen = len(self.cohorts) - structure.n_cohorts
        gamma = self.index(
            self.layout.cohort, self.guess.gamma, 1 / typical, size=size, ahead=unseen
        )
        position = pm.Data("cohort_position_", self.positions.ravel())
        return loading[:, None] * gamma[position].reshape((loading.shape[0], -1))

    def shocks(self) -> Any:
        """For each marked year a level, a multiple of each beta, and a random walk over age.

        Without those multiples, a shock that is shaped like a beta would leak into its kappa.
        """
        import pymc as pm

        layout, ages = self.layout, self.structure.ages
        observed, precision = (cells[:, layout.shocks] for cells in layout.counts.crude())
        excess = observed - self.structure.predictor(self.guess)[:, layout.shocks]
        mean = (excess * precision).sum(axis=0) / precision.sum(axis=0)
        start = np.pad(mean[:, None], ((0, 0), (0, len(self.guess.beta))))
        n_fitted = len(layout.shocks)
        marked = np.eye(n_fitted, n_fitted + len(self.future))[layout.shocks]
        years = graph_data("shock_years_", marked)
        size = self.variable("shock_size_", start, shape=(years.shape[0], start.shape[1]))
        roughness = self.variable("shock_roughness", SHOCK_ROUGHNESS)
        self.scales.append("shock_roughness")
        sums = np.triu(np.ones((len(ages) - 1, len(ages))), 1) * np.sqrt(np.diff(ages))[:, None]
        to_shape = graph_data("shock_sums_", sums - sums.mean(axis=1, keepdims=True))
        self.start["shock_steps_"] = np.zeros((len(mean), len(ages) - 1))
        steps = pm.Normal("shock_steps_", 0, roughness, shape=(years.shape[0], to_shape.shape[0]))
        shape = steps @ to_shape + size[:, 1:] @ self.scaled_beta
        shock = pm.Deterministic("shock", size[:, :1] + shape, dims=("shock_year", "age"))
        return shock.T @ years
