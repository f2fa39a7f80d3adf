"""The specification of the mixed-effects model, and its hooks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Literal

import numpy as np
import xarray as xr

from bayesmort._support.runs import equal_runs
from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, check_choice
from bayesmort.inference.checks.diagnostics import check_chains
from bayesmort.inference.hints import LOG_MARGINAL, Hints
from bayesmort.inference.options import FitOptions
from bayesmort.models.contract.base import Estimate, Model, Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.mixed_effects.cells import (
    accept_cells,
    left_out_densities,
    log_likelihood,
    to_grid,
)
from bayesmort.models.mixed_effects.conditional import Conditional, FixedPrior, LogitGrid
from bayesmort.models.mixed_effects.description import describe, equations
from bayesmort.models.mixed_effects.effects import (
    as_rows,
    effect_components,
    future_effects,
    label_effects,
    rates_of,
)
from bayesmort.models.mixed_effects.latent import define_latent, observe_logits
from bayesmort.models.mixed_effects.marginal import Marginal
from bayesmort.models.mixed_effects.modes import Folded, Modes, find_modes
from bayesmort.models.mixed_effects.search import Optimum
from bayesmort.models.mixed_effects.terms import EFFECTS, LEVEL_DEVIATION, MEANS, PUBLISHED_KERNEL
from bayesmort.models.shared.future_indices import label_future
from bayesmort.models.shared.levels import nominal_ages, usual_log_rates
from bayesmort.models.terms.kernels import FAMILIES
from bayesmort.priors import Prior
from bayesmort.results.component import Component
from bayesmort.results.draws import BAYESIAN_METHODS, SAMPLE_DIMS, on_grid
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.observation import GaussianNoise
from bayesmort.results.scales import to_scale
from bayesmort.specification import added_option

_DRAWS = 500
_PRIORS = {
    "alpha_mean": Prior("Normal", mu=-4.0, sigma=1.5),
    "alpha_sd": Prior("LogNormal", mu=0.5, sigma=0.5),
    "alpha_length": Prior("LogNormal", mu=3.2, sigma=0.5),
    "trend_mean": Prior("Normal", mu=-0.01, sigma=0.02),
    "trend_sd": Prior("LogNormal", mu=-5.3, sigma=0.7),
    "trend_length": Prior("LogNormal", mu=2.7, sigma=0.5),
    "gamma_sd": Prior("LogNormal", mu=-2.3, sigma=0.6),
    "gamma_length": Prior("LogNormal", mu=2.0, sigma=0.7),
    "sigma": Prior("LogNormal", mu=-3.0, sigma=1.0),
}
# Around the usual schedule, alpha has far less to explain.
_LEVEL_PRIOR = Prior("Normal", mu=0.0, sigma=0.5)
_SHAPE_PRIOR = Prior("LogNormal", mu=-1.2, sigma=0.5)
_PERIOD_PRIORS = {
    "kappa_year_sd": Prior("LogNormal", mu=-4.0, sigma=0.7),
    "kappa_drift_sd": Prior("LogNormal", mu=-4.4, sigma=0.25),
    "tilt_year_sd": Prior("LogNormal", mu=-5.0, sigma=0.7),
    "tilt_drift_sd": Prior("LogNormal", mu=-5.1, sigma=0.25),
    "gamma_sd": Prior("LogNormal", mu=-2.3, sigma=0.2),
    "gamma_length": Prior("LogNormal", mu=2.5, sigma=0.15),
    "gamma_rough_sd": Prior("LogNormal", mu=-4.3, sigma=0.8),
}


@dataclass(frozen=True, kw_only=True)
class MixedEffectsGP(Model):
    """Lam and Wang's mixed-effects model: a line in time for each age, plus cohort effects.

    logit q(x, t) = alpha(x) + trend(x) (t - mean year) + gamma(t - x) + noise

    `alpha`, `trend` and `gamma` are independent Gaussian processes with the means `alpha_mean`,
    `trend_mean` and zero. Each has a standard deviation and a length scale. They are integrated
    out for estimation and then drawn exactly. As published, the model's forecast intervals are too
    narrow: set `period_effect` for honest ones.

    Parameters
    ----------
    noise
        "constant" is the paper's variance sigma^2, and also fits data that hold rates alone.
        "counts" is 1/D + sigma^2, which trusts cells with few deaths less.
    period_effect
        Whether to add kappa(t) + tilt(t) z(x), where z is the standardised age. Each index has
        independent yearly effects and a drift that changes slowly. gamma is then a slow curve
        plus an independent effect for each cohort.
    kernels
        The kernel of "alpha", "trend" or "gamma", by name: "matern12" (the exponential one),
        "matern32", "matern52", or the paper's "squared_exponential", which is the default.
    usual_schedule
        Whether the Bayesian methods centre alpha on a usual schedule of mortality by age. If not,
        its mean is the same at every age, as in the paper and by "ml", and mortality falls with
        age in half of the prior's draws.
    priors
        Priors that replace the defaults of the same name. Those of the two means must be normal.
        One for `alpha_mean` replaces that of `alpha_deviation`, its distance from the usual level.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    StructuralGP : More effects, a likelihood of counts, and all ages.

    Notes
    -----
    A cell with no deaths is fitted as half a death, and one without data is left out; both warn.

    References
    ----------
    Lam, K. K. and Wang, B. Random cohort effects and age groups dependency structure for mortality
    modelling and forecasting: Mixed-effects time-series model approach. Preprint, University of
    Leicester. Sections 3.1 and 3.2; their l and s are the squares of the lengths here.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> fit = bm.MixedEffectsGP(period_effect=True).fit(data, "ml")
    >>> fit.forecast(10, seed=1).central.shape
    (10, 10)
    """

    noise: Literal["constant", "counts"] = "constant"
    period_effect: bool = False
    kernels: Mapping[str, str] = field(default_factory=dict)
    usual_schedule: bool = added_option(True, in_older_files=False)

    def __post_init__(self) -> None:
        check_choice("noise", self.noise, ("constant", "counts"))
        check_choice("period_effect", self.period_effect, (True, False))
        check_choice("usual_schedule", self.usual_schedule, (True, False))
        object.__setattr__(self, "kernels", _checked_kernels(self.kernels))
        super().__post_init__()
        for name in self._mean_priors:
            if self._priors[name].distribution != "Normal":
                raise ArgumentError(
                    f"priors[{name!r}] is {self._priors[name]}, but {name} is integrated out, "
                    "which needs a normal prior. Use bm.Prior('Normal', mu=..., sigma=...)."
                )

    @property
    def traits(self) -> Traits:
        return replace(super().traits, needs_counts=self._count_based, link="logit")

    def _describe(self) -> dict[str, str]:
        return describe(self.kernels, self.period_effect, self._count_based, self.usual_schedule)

    def _equations(self) -> list[str]:
        return equations(
            self.kernels,
            self.period_effect,
            self._count_based,
            self.usual_schedule,
            self._has_usual_level,
        )

    def _default_priors(self) -> dict[str, Prior]:
        priors = _PRIORS | (_PERIOD_PRIORS if self.period_effect else {})
        if self.usual_schedule:
            priors["alpha_sd"] = _SHAPE_PRIOR
        if self._has_usual_level:
            del priors["alpha_mean"]
            return {LEVEL_DEVIATION: _LEVEL_PRIOR} | priors
        return priors

    def _accept(self, data: MortalityData) -> MortalityData:
        return super()._accept(accept_cells(super()._accept(data)))

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        marginal = Marginal(self._grid(data))
        return _as_estimate(data, marginal.grid, marginal.highest_optimum())

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        grid = self._grid(data)
        start = np.log(as_rows(fit.parameters, grid.hyperparameters)[0])
        return _as_estimate(data, grid, Marginal(grid).climb_from(start))

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        marginal = self._marginal(data)
        by_engine = options.method == "nuts" and options.sampler is None and options.trace is None
        if not by_engine or any(p.distribution != "LogNormal" for p in marginal.hyperpriors):
            return super()._fit(data, options)
        modes = find_modes(marginal.of_logs, marginal.highest_optimum().logs, marginal.grid.n_cells)
        fit = self._fit_around(modes, data, options)
        # The engine checks and repeats the folded draws, and cannot see how they unfold.
        for factor in (2, 4) if len(modes.means) > 1 and options.may_repeat else ():
            if fit.diagnostics.problems:
                fit = self._fit_around(modes, data, replace(options, draws=factor * _DRAWS))
        return fit

    def _fit_around(self, modes: Modes, data: MortalityData, options: FitOptions) -> Fit:
        # The modes serve the sampler alone, so they travel as constants and are not kept.
        fit = self._fit_prepared(data, xr.Dataset(attrs=asdict(modes)), options)
        # Nor are its own coordinates. The empty group says that the fit had the model's priors.
        fit = replace(fit, constants=xr.Dataset(), _groups={"auxiliary": xr.Dataset()})
        if len(modes.means) == 1:
            return fit
        unfolded = fit.parameters[list(self._grid(data).hyperparameters)]
        checks = check_chains(unfolded, fit.diagnostics.n_divergences or 0)
        return replace(fit, diagnostics=replace(checks, notes=fit.diagnostics.notes))

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        import pymc as pm

        from bayesmort.inference.execution.marginal import MarginalDensity, observe_marginal

        marginal, modes = self._marginal(data), _modes_in(constants)
        grid = marginal.grid
        observed = grid.logits[grid.weights > 0]
        pm.modelcontext(None).add_coord("cell", np.arange(len(observed)))
        density: MarginalDensity
        if modes and len(modes.means) > 1:
            pm.modelcontext(None).add_coord("hyperparameter", grid.hyperparameters)
            values = pm.Normal("folded", dims="hyperparameter")
            density = Folded(marginal, modes).density
            hints = Hints(draws=_DRAWS, tune=100)
        else:
            values = pm.math.stack(
                list(map(Prior.variable, marginal.hyperpriors, grid.hyperparameters))
            )
            density = marginal.density
            logs = modes.means[0] if modes else marginal.highest_optimum().logs
            start = zip(grid.hyperparameters, marginal.within_supports(np.exp(logs)), strict=True)
            hints = Hints(start=dict(start), draws=_DRAWS, tune=100)
        observe_marginal(
            "logit_q",
            values,
            density=density,
            simulate=marginal.simulate,
            replicate=marginal.replicate,
            observed=observed,
            dims="cell",
        )
        return hints

    def _define_latent(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        log_rates, sigma = define_latent(self._grid(data).terms, self._priors, self._usual(data))
        observe_logits(log_rates, sigma, data, self._count_based)
        return Hints()

    def _define_with_future(
        self, data: MortalityData, constants: xr.Dataset, extended: MortalityData
    ) -> Hints:
        import pymc as pm

        marginal = self._marginal(data)
        grid = marginal.grid
        # No constraint is stated, since the period indices' kernels already leave out their line.
        terms = [
            replace(term, axes=(replace(term.axes[0], basis=None),))
            for term in grid.terms_with_future(extended.years[len(data.years) :])
        ]
        log_rates, sigma = define_latent(terms, self._priors, self._usual(data))
        log_rates = pm.Deterministic("log_rates", log_rates, dims=("age", "year"))
        observe_logits(log_rates, sigma, extended, self._count_based)
        mode = marginal.within_supports(np.exp(marginal.highest_optimum().logs))
        return Hints(start=dict(zip(grid.hyperparameters, mode, strict=True)))

    def _complete(self, fit: Fit, rng: np.random.Generator) -> xr.Dataset:
        marginal, parameters = self._marginal(fit.data), fit.parameters
        grid, shape = marginal.grid, (parameters.sizes["chain"], parameters.sizes["draw"], -1)
        values, draws, heights = [], [], []
        for hyperparameters, conditional, height, count in _conditionals(marginal, fit, rng):
            values += [hyperparameters] * count
            heights += [height] * count
            draws.append(conditional.draw(rng, count))
        labelled = label_effects(np.concatenate(draws).reshape(shape), grid, SAMPLE_DIMS)
        if self._has_usual_level:
            labelled[LEVEL_DEVIATION] = labelled["alpha_mean"] - self._usual(fit.data)[0]
        columns = np.moveaxis(np.column_stack([values, heights]).reshape(shape), -1, 0)
        names = (*grid.hyperparameters, LOG_MARGINAL)
        samples = {dim: parameters[dim] for dim in SAMPLE_DIMS}
        variables = {
            name: (SAMPLE_DIMS, column) for name, column in zip(names, columns, strict=True)
        }
        return xr.Dataset(variables, samples).merge(labelled)

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        terms = self._grid(fit.data).terms
        effects = {term.name: as_rows(fit.parameters, [term.name]) for term in terms}
        return _by_chain(rates_of(terms, effects), fit)

    def _project(self, fit: Fit, future: Future) -> Projection:
        grid = self._grid(fit.data)
        terms = grid.terms_with_future(future.years)
        # A classical fit holds the expected effects alone, and the paths need their spread.
        redraw = fit.method not in BAYESIAN_METHODS
        effects = future_effects(fit.parameters, grid, terms, future.rng, redraw=redraw)
        rates = rates_of(terms, effects, slice(len(grid.years), None))
        indices = {
            term.name: label_future(
                _by_chain(effects[term.name], fit), fit.parameters[term.name], future
            )
            for term in terms
            if term.axes[0].n_future
        }
        return _by_chain(rates, fit), indices

    def _with_drawn_effects(self, fit: Fit, rng: np.random.Generator) -> Fit:
        grid = self._grid(fit.data)
        values = as_rows(fit.parameters, grid.hyperparameters)
        draws = Conditional(grid, values[0]).draw_repeatably(rng, len(values))
        draws = np.pad(draws, ((0, 0), (0, len(MEANS))))
        effects = label_effects(_by_chain(draws, fit), grid, SAMPLE_DIMS).drop_vars(MEANS)
        return replace(fit, parameters=fit.parameters.assign(effects), method="laplace")

    def _components(self, fit: Fit) -> list[Component]:
        return effect_components(fit.parameters, self._grid(fit.data))

    def _observation(self, fit: Fit) -> GaussianNoise:
        return GaussianNoise(fit.parameters["sigma"], "logit_q", self._count_based)

    def _log_likelihood(self, fit: Fit) -> xr.DataArray:
        """Each cell's density given all the others, with the effects integrated out."""
        marginal = self._marginal(fit.data)
        grid, prior = marginal.grid, marginal.prior if fit.method in BAYESIAN_METHODS else None
        densities = []
        for values, count in equal_runs(as_rows(fit.parameters, grid.hyperparameters)):
            densities += [
                left_out_densities(fit.data, grid, Conditional(grid, values, prior))[0]
            ] * count
        return on_grid(fit, _by_chain(np.array(densities), fit), fit.data.years)

    @property
    def _count_based(self) -> bool:
        return self.noise == "counts"

    def _grid(self, data: MortalityData) -> LogitGrid:
        return to_grid(data, self._count_based, self.period_effect, self.kernels)

    @property
    def _has_usual_level(self) -> bool:
        """Whether the prior of alpha_mean is that of its distance from the usual level."""
        return self.usual_schedule and not (
            isinstance(self.priors, Mapping) and "alpha_mean" in self.priors
        )

    @property
    def _mean_priors(self) -> tuple[str, str]:
        return (LEVEL_DEVIATION, "trend_mean") if self._has_usual_level else MEANS

    def _usual(self, data: MortalityData) -> tuple[float, np.ndarray | float]:
        """The mean of the usual logits at the data's ages, and their shape around it."""
        logits = to_scale(np.exp(usual_log_rates(nominal_ages(data))), "logit_q")
        level = float(logits.mean())
        return level, logits - level if self.usual_schedule else 0.0

    def _marginal(self, data: MortalityData) -> Marginal:
        grid, priors = self._grid(data), self._priors
        level, shape = self._usual(data)
        means, sds = (
            np.array([priors[name].parameters[part] for name in self._mean_priors])
            for part in ("mu", "sigma")
        )
        if self._has_usual_level:
            means[0] += level
        hyperpriors = tuple(priors[name] for name in grid.hyperparameters)
        return Marginal(grid, FixedPrior(means, sds, shape), hyperpriors)


def _checked_kernels(kernels: object) -> dict[str, str]:
    """Those that differ from the default, so that equal models compare equal."""
    if not isinstance(kernels, Mapping):
        raise ArgumentError(
            f'kernels must be a dictionary such as {{"gamma": "matern12"}}; got {kernels!r}.'
        )
    for name, kernel in kernels.items():
        check_choice("A name in kernels", name, EFFECTS)
        check_choice(f"kernels[{name!r}]", kernel, FAMILIES)
    return {name: kernel for name, kernel in kernels.items() if kernel != PUBLISHED_KERNEL}


def _as_estimate(data: MortalityData, grid: LogitGrid, optimum: Optimum) -> Estimate:
    values = np.exp(optimum.logs)
    conditional = Conditional(grid, values)
    parameters = xr.Dataset(dict(zip(grid.hyperparameters, values, strict=True)))
    problem = (
        "The search for the hyperparameters stopped on a slope. Try more ages or years, or "
        'method="nuts", whose priors steady it.'
    )
    return Estimate(
        parameters.merge(label_effects(conditional.mean(), grid, ())),
        # With a period effect, gamma's standard deviation and length are fixed.
        n_parameters=len(values) + len(MEANS) - 2 * grid.period,
        problems=() if optimum.converged else (problem,),
        log_likelihood=log_likelihood(data, grid, conditional),
    )


def _conditionals(
    marginal: Marginal, fit: Fit, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, Conditional, float, int]]:
    """Hyperparameters, the effects' posterior and the graph's likelihood there, and their draws."""
    if (modes := _modes_in(fit.constants)) and len(modes.means) > 1:
        folded = Folded(marginal, modes)
        for standard in as_rows(fit.parameters, ["folded"]):
            logs, conditional, height = folded.unfold(standard, rng)
            yield np.exp(logs), conditional, height, 1
        return
    for values, count in equal_runs(as_rows(fit.parameters, marginal.grid.hyperparameters)):
        conditional = Conditional(marginal.grid, values, marginal.prior)
        yield values, conditional, conditional.log_density, count


def _modes_in(constants: xr.Dataset) -> Modes | None:
    return Modes(**constants.attrs) if "log_masses" in constants.attrs else None


def _by_chain(rows: np.ndarray, fit: Fit) -> np.ndarray:
    return rows.reshape(fit.parameters.sizes["chain"], -1, *rows.shape[1:])
