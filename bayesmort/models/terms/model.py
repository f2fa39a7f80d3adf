"""The hooks of a model whose log rates are an offset plus Gaussian terms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.pooling import take
from bayesmort.errors import LimitError, ModelWarning, warn
from bayesmort.inference.auxiliary import split_auxiliary
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.inference.hints import Hints
from bayesmort.inference.options import CHAINS, FitOptions
from bayesmort.models.contract.base import Estimate, Model, Projection, Rates
from bayesmort.models.terms.continuation import continued
from bayesmort.models.terms.design import Design
from bayesmort.models.terms.expansion import Expansion, Regression
from bayesmort.models.terms.marginal import Effects, Marginal
from bayesmort.models.terms.mode import Mode, find_mode, values_at
from bayesmort.models.terms.term import Term, labelled, sum_on_cells
from bayesmort.priors import Prior
from bayesmort.results.draws import SAMPLE_DIMS, count_draws
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

if TYPE_CHECKING:
    from bayesmort.inference.checks.checked import Posterior

NO_FUTURE = np.zeros(0, dtype=int)
MAX_DRAWN_VALUES = 400_000_000
_DRAWS, _DRAWS_OF_MANY, _MANY_VALUES = 1000, 500, 100_000
_NUTS_HINTS = Hints(draws=500, tune=100)
# Each draw of "nuts" is chosen by weight from so many.
_SURPLUS = 3
# In `Design.work` for all of a run's draws. A core does about 10^10 a second.
_SLOW_NUTS, _MOST_NUTS = 3e12, 1e14
# The engine is dense in a graph's variables.
_MOST_LATENT_VARIABLES = 3000
# Of `Marginal.errors_by_population`: what a log rate has that rests on two deaths.
_LARGEST_ERROR = 0.3
_VALUES_AT_ONCE = 2**24

_NOT_SETTLED = "The search for the scales did not settle. Try tighter priors or fewer terms."
_UNEVEN = (
    "The deaths are too few for the approximation from which the sampler starts, and the model is "
    "too large to sample without it. Try tighter priors, wider age groups or fewer terms."
)


@dataclass(frozen=True, kw_only=True)
class TermModel(Model):
    """A subclass supplies `_structure` and `_terms`, and may supply an offset."""

    def _structure(self, data: MortalityData) -> xr.Dataset:
        """The constants from which `_terms` builds the terms."""
        raise self._missing("_structure(self, data)", "a fit")

    def _terms(self, data: MortalityData, constants: xr.Dataset, ahead: np.ndarray) -> list[Term]:
        """The terms on the data's grid, continued through the years `ahead`."""
        raise self._missing("_terms(self, data, constants, ahead)", "a fit")

    def _offset(self, constants: xr.Dataset) -> np.ndarray | float:
        """What is added to the terms in the fitted log rates."""
        return 0.0

    @property
    def _integrates_terms(self) -> bool:
        """If not, the Bayesian methods work on the latent graph, and "ml" finds the mode."""
        return True

    def _term_priors(self, constants: xr.Dataset) -> dict[str, Prior]:
        """Those of the terms' parameters, and perhaps others."""
        return self._priors

    # Fitting.

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        structure = self._structure(data)
        if options.method != "ml" and self._integrates_terms:
            _check_size(self._design(data, structure), options)
        return self._fit_prepared(data, self._with_mode(data, structure), options)

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        return self._with_mode(data, self._structure(data))

    def _with_mode(self, data: MortalityData, constants: xr.Dataset) -> xr.Dataset:
        if not self._integrates_terms:
            return constants
        mode = self._find_mode(data, constants)
        expansion, cells = mode.expansion, data.weights

        def on_grid(values: np.ndarray) -> tuple[Any, np.ndarray]:
            return cells.dims, expansion.regression.on_grid(values).reshape(cells.shape)

        return constants.assign(
            expansion_centre=on_grid(expansion.centre),
            expansion_spread=on_grid(expansion.spread),
            scale_mode=("scale", mode.scores),
            scale_precision=(("scale", "other_scale"), mode.precision),
            scale_share=("scale", mode.shares),
            settled=int(mode.settled),
        )

    def _fit_problems(self, fit: Fit) -> tuple[str, ...]:
        return (
            () if fit.method == "prior" or fit.constants.get("settled", True) else (_NOT_SETTLED,)
        )

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        kept = self._integrates_terms
        mode = self._kept_mode(data, constants) if kept else self._find_mode(data, constants)
        design = mode.expansion.regression.design
        values = values_at(self._scale_priors(design.terms, constants), mode.scores)
        posterior = Marginal(mode.expansion, tuple(values)).posterior(values)
        effects = labelled(design.terms, {name: mean[0] for name, mean in posterior.mean.items()})
        n_parameters = posterior.n_parameters + len(self._count_likelihood.priors)
        problems = () if kept or mode.settled else (_NOT_SETTLED,)
        return Estimate(effects.assign(values), n_parameters, problems)

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        estimate = self._estimate(data, constants := self._prepare(data))
        return (
            estimate
            if constants.get("settled", True)
            else replace(estimate, problems=(_NOT_SETTLED,))
        )

    def _draw_parameters(
        self,
        data: MortalityData,
        constants: xr.Dataset,
        options: FitOptions,
        rng: np.random.Generator,
    ) -> tuple[Posterior, bool]:
        if options.method == "laplace" and self._integrates_terms:
            return self._approximate(data, constants, options, rng), True
        if options.method == "prior" or not _is_marginal(constants):
            return super()._draw_parameters(data, constants, options, rng)
        exact = self._sample_and_correct(data, constants, options, rng)
        if options.may_repeat and options.trace is None and _wants_more_draws(exact.diagnostics):
            longer = replace(options, draws=2 * exact.parameters.sizes["draw"])
            exact = self._sample_and_correct(data, constants, longer, rng)
        return exact, True

    def _approximate(
        self,
        data: MortalityData,
        constants: xr.Dataset,
        options: FitOptions,
        rng: np.random.Generator,
    ) -> Posterior:
        from bayesmort.inference.checks.checked import Posterior
        from bayesmort.models.terms.draws import approximate_draws

        mode = self._kept_mode(data, constants)
        design = mode.expansion.regression.design
        priors = self._scale_priors(design.terms, constants)
        marginal = Marginal(mode.expansion, tuple(priors))
        errors = marginal.errors_by_population(values_at(priors, mode.scores), rng)
        draws = approximate_draws(mode, priors, _shape(design, options), rng, options.progress)
        checks = Diagnostics(notes=_far_from_normal(errors, data))
        return Posterior.of(draws, checks).named("sparse normal approximation")

    def _sample_and_correct(
        self,
        data: MortalityData,
        constants: xr.Dataset,
        options: FitOptions,
        rng: np.random.Generator,
    ) -> Posterior:
        """Draws of the scales, made exact by weights. Failing that, NUTS on the latent graph."""
        from bayesmort.inference.posterior import draw_posterior
        from bayesmort.models.terms.draws import corrected, sampled_draws

        is_ours = options.trace is None and options.sampler is None
        if is_ours:
            mode, count = self._kept_mode(data, constants), options.draws or _NUTS_HINTS.draws
            priors = self._scale_priors(mode.expansion.regression.design.terms, constants)
            surplus = replace(options, draws=_SURPLUS * count)
            drawn, completed = sampled_draws(mode, priors, surplus, rng)
        else:
            drawn, has_effects = super()._draw_parameters(data, constants, options, rng)
            if has_effects:
                return drawn
            completed = self._completed_draws(data, constants, drawn.parameters, rng)
            count = completed.sizes["draw"]
        if exact := corrected(drawn, completed, count, rng):
            return exact
        graph, hints = self._graph(data, constants, latent=True)
        size = sum(math.prod(shape) for shape in graph.eval_rv_shapes().values())
        if is_ours and size <= _MOST_LATENT_VARIABLES:
            return draw_posterior(graph, hints, options, rng)
        checks = replace(drawn.diagnostics, problems=(*drawn.diagnostics.problems, _UNEVEN))
        return replace(drawn, parameters=split_auxiliary(completed)[0], diagnostics=checks)

    def _complete(self, fit: Fit, rng: np.random.Generator) -> xr.Dataset:
        if not _is_marginal(fit.constants):
            return fit.parameters
        from bayesmort.models.terms.draws import weighted_draws

        return weighted_draws(self._marginal(fit.data, fit.constants), fit.parameters, rng)

    # The graphs.

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        if not _is_marginal(constants):
            return self._define_latent(data, constants)
        import pytensor.tensor as pt

        from bayesmort.inference.execution.marginal import observe_marginal

        priors = self._scale_priors(self._terms(data, constants, NO_FUTURE), constants)
        # A second one is read here, so that the graph carries none of its working arrays.
        observed = self._marginal(data, constants).working_log_rates
        marginal = self._marginal(data, constants)
        observe_marginal(
            "log_rates",
            pt.stack([prior.variable(name) for name, prior in priors.items()]),
            density=marginal,
            simulate=lambda *arguments: marginal.simulate(*arguments).reshape(data.weights.shape),
            replicate=lambda *arguments: marginal.replicate(*arguments).reshape(data.weights.shape),
            observed=observed.reshape(data.weights.shape),
            dims=[str(dim) for dim in data.weights.dims],
        )
        return replace(_NUTS_HINTS, start=values_at(priors, constants["scale_mode"].to_numpy()))

    def _define_latent(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        terms = self._terms(data, constants, NO_FUTURE)
        return self._define_terms(terms, data, constants, self._offset(constants))

    def _define_terms(
        self,
        terms: Sequence[Term],
        data: MortalityData,
        constants: xr.Dataset,
        offset: Any,
        *,
        to_edit: bool = False,
    ) -> Hints:
        """The latent graph. `data` has a cell for every year of the terms.

        A graph `to_edit` names its log rates, also if no term runs into the future.
        """
        import pymc as pm
        import pytensor.tensor as pt

        from bayesmort.likelihoods.graph import observe_deaths, with_variables

        priors = self._term_priors(constants)
        scales = dict.fromkeys(name for term in terms for name in term.parameters)
        values = {name: priors[name].variable(name) for name in scales}
        total = sum(term.on_cells(self._term_variable(term, values)) for term in terms)
        log_rates = pt.broadcast_to(total, grid_shape(data)).reshape(data.weights.shape)
        if np.ndim(offset):
            log_rates += pm.Data("log_reference", offset, dims=data.weights.dims)
        if to_edit or any(axis.n_future for term in terms for axis in term.axes):
            log_rates = pm.Deterministic("log_rates", log_rates, dims=data.weights.dims)
        observe_deaths(log_rates, data, with_variables(self._count_likelihood, priors))
        return Hints(scales=tuple(scales))

    def _term_variable(self, term: Term, values: dict[str, Any]) -> Any:
        from bayesmort.models.terms.graph import add_term

        return add_term(term, values)

    # Rates.

    def _fitted_rates(self, fit: Fit) -> Rates:
        terms = self._terms(fit.data, fit.constants, NO_FUTURE)
        rates = _rates(fit, terms, _effects(fit, terms), slice(0, len(fit.data.years)))
        offset = self._offset(fit.constants)
        return np.multiply(rates, np.exp(offset), out=rates) if np.ndim(offset) else rates

    def _select_populations(self, fit: Fit, positions: np.ndarray) -> Fit:
        constants = fit.constants.isel(population=positions, missing_dims="ignore")
        return replace(fit, data=take(fit.data, positions), constants=constants)

    def _project(self, fit: Fit, future: Future) -> Projection:
        return self._project_terms(fit, self._terms(fit.data, fit.constants, future.years), future)

    def _project_terms(
        self, fit: Fit, terms: Sequence[Term], future: Future
    ) -> tuple[np.ndarray, dict[str, xr.DataArray]]:
        """The future rates without any offset, and the terms that run into the future."""
        rng = future.rng
        if fit.method == "ml" and rng is not None:
            # A classical fit holds only the mean of the effects, and they are uncertain too.
            fit = self._with_drawn_effects(fit, rng)
        effects = _effects(fit, terms)
        names = {name for term in terms for name in term.parameters}
        values = {name: fit.parameters[name].to_numpy().ravel() for name in names}
        effects = {term.name: continued(term, effects[term.name], values, rng) for term in terms}
        years = slice(len(fit.data.years), len(fit.data.years) + len(future.years))
        return _rates(fit, terms, effects, years), _indices(fit, terms, effects)

    def _with_drawn_effects(self, fit: Fit, rng: np.random.Generator) -> Fit:
        drawn = {
            term.name: fit.parameters[term.name].transpose(*SAMPLE_DIMS, *term.dims) + errors
            for term, errors in self._estimation_errors(fit, rng).items()
        }
        return replace(fit, parameters=fit.parameters.assign(drawn), method="laplace")

    def _estimation_errors(self, fit: Fit, rng: np.random.Generator) -> dict[Term, np.ndarray]:
        """For each path of a classical fit, a draw of its effects' departure from the truth."""
        regression = self._regression(fit.data, fit.constants)
        terms = regression.design.terms
        first = {name: values[:1] for name, values in _effects(fit, terms).items()}
        centre = regression.log_rates(first)[0]
        likelihood = self._count_likelihood.at_first_draw(fit.parameters)
        marginal = Marginal(Expansion(regression, likelihood, centre, np.zeros_like(centre)), ())
        names = [name for term in terms for name in term.parameters]
        posterior = marginal.posterior({name: float(fit.parameters[name][0, 0]) for name in names})
        drawn = posterior.draw(rng, count_draws(fit))
        samples = [fit.parameters.sizes[dim] for dim in SAMPLE_DIMS]
        return {
            term: (drawn[term.name] - posterior.mean[term.name]).reshape(*samples, *term.shape)
            for term in terms
        }

    # Its parts, from the data and the constants.

    def _design(self, data: MortalityData, constants: xr.Dataset) -> Design:
        return Design(self._terms(data, constants, NO_FUTURE), grid_shape(data))

    def _regression(self, data: MortalityData, constants: xr.Dataset) -> Regression:
        return Regression.of(self._design(data, constants), data, self._offset(constants))

    def _scale_priors(self, terms: Sequence[Term], constants: xr.Dataset) -> dict[str, Prior]:
        """Those of the terms' parameters and then of the likelihood's, in a fixed order."""
        priors = self._term_priors(constants)
        names = [name for term in terms for name in term.parameters]
        return {name: priors[name] for name in (*names, *self._count_likelihood.priors)}

    def _find_mode(self, data: MortalityData, constants: xr.Dataset) -> Mode:
        regression = self._regression(data, constants)
        priors = self._scale_priors(regression.design.terms, constants)
        return find_mode(regression, self._count_likelihood, priors, at_mean=self._integrates_terms)

    def _kept_mode(self, data: MortalityData, constants: xr.Dataset) -> Mode:
        """That which `_prepare` put in the constants."""
        regression, scores = self._regression(data, constants), constants["scale_mode"].to_numpy()
        values = values_at(self._scale_priors(regression.design.terms, constants), scores)
        centre, spread = (
            constants[name].to_numpy().reshape(regression.used.shape)[regression.used]
            for name in ("expansion_centre", "expansion_spread")
        )
        likelihood = self._count_likelihood.with_parameters(values)
        expansion = Expansion(regression, likelihood, centre, spread)
        precision, shares = (
            constants[f"scale_{name}"].to_numpy() for name in ("precision", "share")
        )
        return Mode(expansion, scores, precision, shares, bool(constants["settled"]))

    def _marginal(self, data: MortalityData, constants: xr.Dataset) -> Marginal:
        expansion = self._kept_mode(data, constants).expansion
        priors = self._scale_priors(expansion.regression.design.terms, constants)
        return Marginal(expansion, tuple(priors))


def grid_shape(data: MortalityData) -> tuple[int, int, int]:
    """One population is a pool of one."""
    return len(data.populations) or 1, len(data.ages), len(data.years)


def _is_marginal(constants: xr.Dataset) -> bool:
    """Whether the terms are integrated out of the graph, and leave it any variable."""
    return bool(constants.sizes.get("scale"))


def _effects(fit: Fit, terms: Sequence[Term]) -> Effects:
    """Each term's fitted values (draw, *dims)."""
    arrays = (fit.parameters[t.name].transpose(*SAMPLE_DIMS, *t.dims).to_numpy() for t in terms)
    pairs = zip(terms, arrays, strict=True)
    return {term.name: array.reshape(count_draws(fit), *array.shape[2:]) for term, array in pairs}


def _rates(fit: Fit, terms: Sequence[Term], effects: Effects, years: slice) -> np.ndarray:
    """The exponential of the terms' sum (chain, draw, ..., age, year), a few draws at a time."""
    shape = *grid_shape(fit.data)[:2], years.stop - years.start
    rates = np.empty((count_draws(fit), *shape))
    step = max(_VALUES_AT_ONCE // math.prod(shape), 1)
    for first in range(0, len(rates), step):
        some = {name: values[first : first + step] for name, values in effects.items()}
        np.exp(sum_on_cells(terms, some, years), out=rates[first : first + step])
    samples = (fit.parameters.sizes[dim] for dim in SAMPLE_DIMS)
    return rates.reshape(*samples, *fit.data.weights.shape[:-1], -1)


def _indices(fit: Fit, terms: Sequence[Term], effects: Effects) -> dict[str, xr.DataArray]:
    """The future values of the terms that have any, unless a term has very many."""
    indices = {}
    for term in terms:
        if term.axes and (count := term.axes[-1].n_future) and math.prod(term.shape) < _MANY_VALUES:
            values = effects[term.name][..., -count:].copy()
            values = values.reshape(fit.parameters.sizes["chain"], -1, *values.shape[1:])
            coords = term.coords | {term.dims[-1]: term.axes[-1].labels[-count:]}
            indices[term.name] = xr.DataArray(values, coords, (*SAMPLE_DIMS, *term.dims))
    return indices


def _shape(design: Design, options: FitOptions) -> tuple[int, int]:
    """The chains, and the draws of each."""
    if options.method == "nuts":
        return options.chains or CHAINS, options.draws or _NUTS_HINTS.draws
    usual = _DRAWS_OF_MANY if _count_values(design) > _MANY_VALUES else _DRAWS
    return options.chains or 1, options.draws or usual


def _count_values(design: Design) -> int:
    return sum(math.prod(term.shape) for term in design.terms)


def _check_size(design: Design, options: FitOptions) -> None:
    """Refuse a fit that would exhaust the memory or take days, and announce a slow one."""
    count = math.prod(_shape(design, options))
    is_sampled = options.method == "nuts" and options.trace is None
    count *= _SURPLUS if is_sampled else 1
    work = count * design.work if is_sampled else 0
    if work > _MOST_NUTS:
        raise LimitError(
            'method="nuts" would take many hours on data of this size. Use method="laplace", which '
            "checks itself against the exact posterior."
        )
    if count * _count_values(design) > MAX_DRAWN_VALUES:
        raise LimitError(
            f"{count:,} draws of {_count_values(design):,} effects are past the limit of "
            f"{MAX_DRAWN_VALUES:,} values. Ask for fewer with draws=, use method='laplace' if you "
            "do not already, or fit fewer terms."
        )
    if work > _SLOW_NUTS:
        warn(
            f'method="nuts" needs about {work / 6e11:.0f} minutes of one core for these data. '
            'method="laplace" is far faster, and checks itself against the exact '
            "posterior.",
            ModelWarning,
        )


def _wants_more_draws(checks: Diagnostics) -> bool:
    return bool(checks.problems) and not checks.n_divergences and _UNEVEN not in checks.problems


def _far_from_normal(errors: np.ndarray, data: MortalityData) -> tuple[str, ...]:
    if errors.max() <= _LARGEST_ERROR:
        return ()
    worst = int(np.argmax(errors))
    where = f" for {data.populations[worst]}" if worst < len(data.populations) else ""
    return (
        f"the posterior is far from normal{where}, since deaths are few and the priors wide, so "
        'the intervals of "laplace" may be off. Use method="nuts" for results that matter.',
    )
