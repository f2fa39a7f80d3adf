"""The specification of the mixed-effects model, and its hooks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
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
from bayesmort.models.mixed_effects.effects import (
    MEANS,
    as_rows,
    effect_blocks,
    effect_components,
    future_effects,
    label_effects,
    rates_of,
)
from bayesmort.models.mixed_effects.gaussian import Conditional, FixedPrior, LogitGrid
from bayesmort.models.mixed_effects.latent import define_latent
from bayesmort.models.mixed_effects.marginal import Marginal
from bayesmort.models.mixed_effects.modes import Folded, Modes, find_modes
from bayesmort.models.mixed_effects.search import Optimum
from bayesmort.models.shared.future_indices import label_future
from bayesmort.priors import Prior
from bayesmort.results.component import Component
from bayesmort.results.draws import BAYESIAN_METHODS, SAMPLE_DIMS, on_grid
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.observation import GaussianNoise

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
    `trend_mean` and zero, and the covariances sd^2 exp(-distance^2 / (2 length^2)). They are
    integrated out for estimation and then drawn exactly. As published, the model's forecast
    intervals are too narrow: set `period_effect` for honest ones.

    Parameters
    ----------
    noise
        "constant" is the paper's variance sigma^2, and also fits data that hold rates alone.
        "counts" is 1/D + sigma^2, which trusts cells with few deaths less.
    period_effect
        Whether to add kappa(t) + tilt(t) z(x), where z is the standardised age. Each index has
        independent yearly effects and a drift that changes slowly. gamma is then a slow curve
        plus an independent effect for each cohort.
    priors
        Priors that replace the defaults of the same name. Those of `alpha_mean` and `trend_mean`
        must be normal.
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

    def __post_init__(self) -> None:
        check_choice("noise", self.noise, ("constant", "counts"))
        check_choice("period_effect", self.period_effect, (True, False))
        super().__post_init__()
        for name in MEANS:
            if self._priors[name].distribution != "Normal":
                raise ArgumentError(
                    f"priors[{name!r}] is {self._priors[name]}, but {name} is integrated out, "
                    "which needs a normal prior. Use bm.Prior('Normal', mu=..., sigma=...)."
                )

    @property
    def traits(self) -> Traits:
        return replace(super().traits, needs_counts=self._count_based, link="logit")

    def _describe(self) -> dict[str, str]:
        period = " + kappa(t) + tilt(t) z(x)" * self.period_effect
        facts = {
            "Equation": f"logit q(x,t) = alpha(x) + trend(x) (t - mean year) + gamma(t-x){period}"
            " + noise",
            "Effects": "Gaussian processes with means alpha_mean, trend_mean and 0, and\n"
            "covariances sd^2 exp(-distance^2 / (2 length^2))",
            "Noise": f"normal, with variance {'1/D + ' if self._count_based else ''}sigma^2",
            "Constraints": "none; the Gaussian processes identify the effects",
        }
        if self.period_effect:
            facts["Period"] = "yearly effects plus an AR(1) drift; z is the standardised age"
            facts["Constraints"] = "kappa and tilt have no mean and no linear trend"
        return facts

    def _default_priors(self) -> dict[str, Prior]:
        return _PRIORS | (_PERIOD_PRIORS if self.period_effect else {})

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
        define_latent(data, self._grid(data), self._priors, self._count_based)
        return Hints()

    def _complete(self, fit: Fit, rng: np.random.Generator) -> xr.Dataset:
        marginal, parameters = self._marginal(fit.data), fit.parameters
        grid, shape = marginal.grid, (parameters.sizes["chain"], parameters.sizes["draw"], -1)
        values, draws, heights = [], [], []
        for own, conditional, height, count in _conditionals(marginal, fit, rng):
            values += [own] * count
            heights += [height] * count
            draws.append(conditional.draw(rng, count))
        labelled = label_effects(
            np.concatenate(draws).reshape(shape), grid, fit.data.years, SAMPLE_DIMS
        )
        columns = np.moveaxis(np.column_stack([values, heights]).reshape(shape), -1, 0)
        names = (*grid.hyperparameters, LOG_MARGINAL)
        samples = {dim: parameters[dim] for dim in SAMPLE_DIMS}
        variables = {name: (SAMPLE_DIMS, own) for name, own in zip(names, columns, strict=True)}
        return xr.Dataset(variables, samples).merge(labelled)

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        grid = self._grid(fit.data)
        effects = {name: as_rows(fit.parameters, [name]) for name in effect_blocks(grid)}
        return _by_chain(rates_of(effects, grid, grid.times, grid.cohort_index), fit)

    def _project(self, fit: Fit, future: Future) -> Projection:
        grid, times = self._grid(fit.data), future.years - fit.data.years.mean()
        born = future.years - grid.ages[:, None]
        cohorts = np.union1d(grid.cohorts, born)
        # A classical fit holds the expected effects alone, and the paths need their spread.
        redraw = fit.method not in BAYESIAN_METHODS
        effects = future_effects(fit.parameters, grid, times, cohorts, future.rng, redraw=redraw)
        rates = rates_of(effects, grid, times, np.searchsorted(cohorts, born))
        return _by_chain(rates, fit), {
            name: label_future(_by_chain(effects[name], fit), fit.parameters[name], future)
            for name in list(effects)[2:]
        }

    def _components(self, fit: Fit) -> list[Component]:
        return effect_components(fit.parameters, self._grid(fit.data), fit.data.years)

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
        return to_grid(data, self._count_based, self.period_effect)

    def _marginal(self, data: MortalityData) -> Marginal:
        grid, priors = self._grid(data), self._priors
        means = [[priors[name].parameters[part] for name in MEANS] for part in ("mu", "sigma")]
        hyperpriors = tuple(priors[name] for name in grid.hyperparameters)
        return Marginal(grid, FixedPrior(*np.array(means)), hyperpriors)


def _as_estimate(data: MortalityData, grid: LogitGrid, optimum: Optimum) -> Estimate:
    values = np.exp(optimum.logs)
    conditional = Conditional(grid, values)
    parameters = xr.Dataset(dict(zip(grid.hyperparameters, values, strict=True)))
    problem = (
        "The search for the hyperparameters stopped on a slope. Try more ages or years, or "
        'method="nuts", whose priors steady it.'
    )
    return Estimate(
        parameters.merge(label_effects(conditional.mean(), grid, data.years, ())),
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
