"""A Gaussian process over ages and years, built from the parts of a structural time series."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesmort._support.runs import equal_runs
from bayesmort.data import MortalityData
from bayesmort.data.shocks import PANDEMIC_YEARS, holds_years
from bayesmort.errors import (
    ArgumentError,
    DataError,
    check_between,
    check_choice,
    check_fraction,
    check_integer,
)
from bayesmort.inference.hints import LOG_MARGINAL, Hints
from bayesmort.likelihoods import NegativeBinomial
from bayesmort.models.contract.base import Estimate, Model, Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.shared.equations import described_rows
from bayesmort.models.shared.grid_checks import check_grid
from bayesmort.models.shocks.priors import USUAL_FADE
from bayesmort.models.shocks.years import (
    Shocks,
    checked_shocks,
    describe_shocks,
    found_shock_years,
    shock_years,
)
from bayesmort.models.structural import labels, paths
from bayesmort.models.structural.adaptation import looks_like_causes
from bayesmort.models.structural.amplitudes import Likelihood, default_priors, find_mode
from bayesmort.models.structural.counts import Counts, leave_one_out
from bayesmort.models.structural.design import Design, shock_size
from bayesmort.models.structural.equations import equation_rows
from bayesmort.models.structural.excess import Excess, shared_years
from bayesmort.models.structural.kernels import (
    FIRST_SHAPE,
    NO_LONG_RUN_RULES,
    NO_USUAL_LEVEL,
    NO_YOUTH_EFFECT,
    PROFILE_AGES,
    TERMS,
    Shape,
    checked_slopes,
)
from bayesmort.models.structural.large_pools import LARGE_POOL, is_large
from bayesmort.models.structural.preparation import settle, settle_adapted
from bayesmort.models.structural.prior_trend import TREND_WARNING
from bayesmort.models.structural.projection import Projector, new_shocks
from bayesmort.priors import Prior
from bayesmort.results.component import Component
from bayesmort.results.draws import BAYESIAN_METHODS, SAMPLE_DIMS, on_grid
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.observation import CountNoise, Observation
from bayesmort.specification import added_option

_NOT_AT_MODE = "The search for the amplitudes stopped short. Try tighter priors or fewer terms."
_POOLED_CAUSES = (
    "The populations seem to be causes of death, and a pool pulls their trends together. Name the "
    "causes with causes= in bm.read or bm.combine, and fit bm.recommended()."
)
_NOT_SETTLED = (
    "The approximation to the Poisson likelihood did not settle. Leave out or group the ages "
    "with almost no deaths."
)


@dataclass(frozen=True, kw_only=True)
class StructuralGP(Model):
    """A Gaussian process for any ages, for small populations and for pools.

    log m(x, t) = alpha(x) + slope(x) (t - T) + walk + drift + year + gamma(t - x) + shock

    for ages x and years t, of which T is the last. The slopes are shrunk toward a usual rate of
    improvement. The walk is a random walk, the drift adds up departures from the slope that fade as
    an AR(1), and the year effects are independent; each is smooth over ages, by a broad and a local
    Matern-3/2 kernel. A cohort has one effect for life and one that it outgrows by age 65. In a
    pool every effect is a common one plus the population's own.

    In a forecast the slopes return to the usual ones, changes in the trend have heavy tails, cohort
    effects fade with age, and the populations of a pool keep together.

    The effects are integrated out, so the graph holds only their amplitudes, and the effects are
    then drawn exactly; `build(data, latent=True)` has them as variables. "ml" takes the amplitudes
    at their posterior mode.

    Parameters
    ----------
    terms
        Which of "walk", "drift", "year" and "cohort" to include.
    persistence
        The share of the drift that is left after a year.
    cohort_length
        The length scale of the smooth cohort effects, in years of birth.
    shocks
        Years of excess mortality that should not bend the trend: a list of them, "auto" to find
        them, or "pandemic" for 2020-2022 and any that are found. The data set their size.
    shock_fade
        The share of the excess that is left a year later. By default it is estimated.
    shock_lasting
        The share of the last shock year's excess that stays for good. By default the data decide,
        and the intervals allow for any. With this and `shock_fade` both 0, a shock just passes.
    window
        Fit only this many years, the last ones. By default all.
    rank
        The age functions on which slopes and period effects are expanded. By default 7 for 30 old
        ages and 14 for ages 0-100, and never more than the ages.
    usual_slope
        The yearly change in log m that the slopes are shrunk toward, such as -0.02 for a fall of 2%
        a year: one number, or one for each of the ages 0, 10, 25, 50, 70, 85 and 100. By default
        that of rich countries.
    usual_level
        Whether the level is shrunk toward the usual curve over ages, or toward any straight line.
    youth_effect
        Whether a cohort has a second effect, which it outgrows by age 65.
    slope_persistence
        The share of a slope's departure from the usual one that is left after a year of the
        forecast: 0.98 by default. With 1 the population keeps its own slopes for ever.
    long_run_rules
        False continues the fitted model as it is: slopes and cohort effects hold for ever, new
        steps are Gaussian, and the populations of a pool may drift apart.
    adapt_priors
        Whether the default priors are fitted to the population: they widen for one whose level,
        era, length of series or roughness is unlike a rich country's. False keeps them as printed.
    version
        For old files and programs: 1 is the specification of bayesmort 0.1.
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.

    See Also
    --------
    recommended : This model on the last 25 years, with the pandemic expected.
    MixedEffectsGP : Lam and Wang's Gaussian process for older ages.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(65, 84))
    >>> fit = bm.StructuralGP(window=20).fit(data, method="ml")
    >>> sorted(fit.forecast(10, n_paths=100, seed=1).indices)
    ['gamma', 'kappa']
    """

    terms: tuple[str, ...] = TERMS
    persistence: float = 0.9
    cohort_length: float = Shape.smooth_cohort_length
    shocks: Shocks = None
    window: int | None = None
    rank: int | None = None
    version: Literal[1, 2] = added_option(2, in_older_files=1)
    usual_slope: float | tuple[float, ...] | None = None
    usual_level: bool = True
    youth_effect: bool = True
    slope_persistence: float | None = None
    long_run_rules: bool = True
    adapt_priors: bool = added_option(True, in_older_files=False)

    def __post_init__(self) -> None:
        if not isinstance(self.terms, tuple | list):
            raise ArgumentError(f"terms must be a tuple from {TERMS}; got {self.terms!r}.")
        for term in self.terms:
            check_choice("Each of terms", term, TERMS)
        object.__setattr__(self, "terms", tuple(term for term in TERMS if term in self.terms))
        object.__setattr__(self, "shocks", checked_shocks(self.shocks))
        check_choice("version", self.version, (1, 2))
        object.__setattr__(self, "usual_slope", checked_slopes(self.usual_slope))
        for name in ("usual_level", "youth_effect", "long_run_rules", "adapt_priors"):
            check_choice(name, getattr(self, name), (True, False))
        if self.slope_persistence is not None:
            check_between("slope_persistence", self.slope_persistence, 0, 1)
        check_fraction("persistence", self.persistence)
        check_between("cohort_length", self.cohort_length, 1, 200)
        for name, minimum in (("window", self.traits.minimum_years), ("rank", 1)):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), minimum)
        super().__post_init__()

    @property
    def traits(self) -> Traits:
        return replace(super().traits, takes_pool=True, priors_in_ml=True)

    def _describe(self) -> dict[str, str]:
        terms = "".join(
            " + gamma(t - x)" if term == "cohort" else f" + {term}(x, t)" for term in self.terms
        )
        shock = " + shock(x, t)" if self.shocks else ""
        facts = {
            "Equation": f"log m(x, t) = alpha(x) + slope(x) (t - T){terms}{shock}",
            "Deaths": "Poisson, around a rate with noise of its own in each cell",
            "Constraints": "the walk and the drift add nothing in the last year T",
            "Pools": "each effect is common plus own; priors named common_ apply to pools alone",
        }
        if {"walk", "drift", "year"} & set(self.terms):
            facts["Period"] = (
                "kappa holds these terms' sum, as a series for each of a few age functions"
            )
        if "drift" in self.terms:
            facts["Drift"] = f"keeps {self.persistence:g} of itself from year to year"
        shape = self._shape
        slopes = "return to the usual ones" if shape.slope_persistence < 1 else "hold for ever"
        cohorts = "fade with age" if np.isfinite(shape.cohort_reach) else "hold for life"
        facts["Long run"] = f"slopes {slopes}, and cohort effects {cohorts}"
        if self._adapts:
            facts["Adapted"] = "priors widen for a population that is unlike a rich country today"
        if self.shocks:
            facts["Shocks"] = describe_shocks(self.shocks, self.shock_fade, self.shock_lasting)
        return facts | ({"Years": f"the last {self.window}"} if self.window else {})

    def _equations(self) -> list[str]:
        rows = equation_rows(
            self.terms, self._shape, self.persistence, has_shocks=bool(self.shocks)
        )
        facts = self._describe()
        others = {
            name: facts[name] for name in facts if name not in ("Equation", "Period", "Drift")
        }
        kernels = "over ages they act on x + 20 log(1 + x), times a fixed profile"
        return rows + described_rows({"Kernels": kernels} | others, self, self._likelihood)

    def _default_priors(self) -> dict[str, Prior]:
        return default_priors((*self.terms, "shock") if self._lingers else self.terms, self._shape)

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        if self.window is not None:
            first = data.years[-1] + data.year_widths[-1] - self.window
            kept = data.years[data.years + data.year_widths > first]
            data = super()._accept(data.select(years=(int(kept[0]), int(kept[-1]))))
        check_grid(self.name, data, by_age=False)
        counts = Counts.of(data)
        if not (counts.deaths * counts.weights).any():
            raise DataError(
                f"There are no deaths in {data.years[0]}-{data.years[-1]}, so {self.name} has no "
                "level to fit. Select other ages, years or populations, or fit a small population "
                "beside a large one with bm.Relative."
            )
        return data

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        (shocked, known), excess = self._shock_years(data), Excess()
        if self._lingers:
            fade = USUAL_FADE if self.shock_fade is None else float(self.shock_fade)
            width = int(data.year_widths.max())
            excess = Excess(shared_years(data, shocked, known), width, fade, self.shock_lasting)
            shocked = shocked | np.isin(data.years, excess.years)
        design = Design(data, self.terms, float(self.persistence), self.rank, self._shape, excess)
        priors = self._amplitude_priors(design)
        estimate_fade = self.shock_fade is None
        if not self._adapts:
            return settle(design, priors, shocked, estimate_fade=estimate_fade)
        kept = [*self.priors, *(() if self.usual_slope is None else ("usual_slope",))]
        return settle_adapted(design, priors, shocked, estimate_fade=estimate_fade, kept=kept)

    def _fit_problems(self, fit: Fit) -> tuple[str, ...]:
        return () if fit.constants["settled"] else (_NOT_SETTLED,)

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        if looks_like_causes(fit.data):
            return (_POOLED_CAUSES,)
        return (LARGE_POOL,) if is_large(fit.data) else ()

    def _forecast_notes(self, fit: Fit) -> tuple[str, ...]:
        warning = fit.constants.attrs.get(TREND_WARNING)
        return (str(warning),) if warning and fit.method != "prior" else ()

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        likelihood = self._marginal(data, constants)
        priors = self._amplitude_priors(likelihood.design, constants)
        values, converged = find_mode(likelihood, priors, constants["start"].to_numpy(), 0.05)
        posterior = likelihood.posterior(values)
        effects = labels.to_parameters(likelihood.design, constants, posterior.effects(1, None))
        return Estimate(
            effects.squeeze("draw").assign(posterior.amplitudes),
            len(values),
            () if converged else (_NOT_AT_MODE,),
            Counts.of(data).log_likelihood(posterior),
        )

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        design = self._design(data, fit.constants)
        shocked = np.stack([each.shocked for each in labels.to_cells(fit.data, fit.constants)])
        priors = self._amplitude_priors(design, fit.constants)
        constants = settle(design, priors, shocked, estimate_fade=False)
        return self._estimate(data, fit.constants.assign(constants.data_vars))

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        import pytensor.tensor as pt

        from bayesmort.inference.execution.marginal import observe_marginal

        likelihood = self._marginal(data, constants)
        priors = self._amplitude_priors(likelihood.design, constants)
        observe_marginal(
            "log_rates",
            pt.stack([prior.variable(name) for name, prior in priors.items()]),
            density=likelihood,
            simulate=likelihood.simulate,
            replicate=likelihood.replicate,
            observed=constants["log_rates"].to_numpy(),
            dims=[str(dim) for dim in data.weights.dims],
        )
        start = dict(zip(priors, constants["start"].to_numpy(), strict=True))
        return Hints(start=start, draws=500, tune=100)

    def _define_latent(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        from bayesmort.models.structural.latent import define_latent

        design = self._design(data, constants)
        define_latent(design, constants, self._amplitude_priors(design, constants))
        return Hints()

    def _define_with_future(
        self, data: MortalityData, constants: xr.Dataset, extended: MortalityData
    ) -> Hints:
        from bayesmort.models.structural.latent import define_latent

        if data.populations:
            raise DataError(
                f"An edited {self.name} fits one population, and the data hold a pool. Choose one "
                "with data.select(population=...), or edit bm.Hierarchical()."
            )
        design = self._design(data, constants)
        priors = self._amplitude_priors(design, constants)
        define_latent(design, constants, priors, extended)
        start = dict(zip(priors, constants["start"].to_numpy(), strict=True))
        return Hints(start, tuple(name for name in priors if name != "noise"), draws=500)

    def _with_new_shocks(self, fit: Fit, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if "shock" not in fit.parameters:
            return rates
        design = self._design(fit.data, fit.constants)
        past = fit.parameters["shock"].transpose(*SAMPLE_DIMS, "term", ...).to_numpy()
        past = past.reshape(-1, 1, *past.shape[2:])
        shocks = design.basis @ new_shocks(past, len(design.years), rates.shape[-1], rng)
        return rates * np.exp(shocks).reshape(rates.shape)

    def _with_drawn_effects(self, fit: Fit, rng: np.random.Generator) -> Fit:
        amplitudes = fit.parameters[list(self._marginal(fit.data, fit.constants).names)]
        drawn = replace(fit, parameters=amplitudes, method="nuts")
        return replace(drawn, parameters=self._complete(drawn, rng).drop_vars(LOG_MARGINAL))

    def _complete(self, fit: Fit, rng: np.random.Generator) -> xr.Dataset:
        likelihood = self._marginal(fit.data, fit.constants)
        exact = fit.method == "nuts"
        runs = equal_runs(_amplitude_draws(fit, likelihood)) if exact else _runs(fit, likelihood)
        effects = _draw_effects(likelihood, runs, rng)
        flat = labels.to_parameters(likelihood.design, fit.constants, effects)
        if exact:
            flat[LOG_MARGINAL] = "draw", effects[LOG_MARGINAL]
        return fit.parameters.merge(labels.to_chains(flat, fit.parameters.sizes["chain"]))

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        design = self._design(fit.data, fit.constants)
        return _as_rates(fit, paths.fitted_log_rates(design, labels.to_effects(fit, design)))

    def _project(self, fit: Fit, future: Future) -> Projection:
        likelihood = self._marginal(fit.data, fit.constants)
        values = _amplitude_draws(fit, likelihood)
        if fit.method in BAYESIAN_METHODS or future.rng is None:
            effects = labels.to_effects(fit, likelihood.design)
        else:
            # A classical fit holds only the mean of the effects, and they are uncertain too.
            effects = _draw_effects(likelihood, equal_runs(values), future.rng)
        amplitudes = dict(zip(likelihood.names, values.T, strict=True))
        projector = Projector(likelihood.design, effects, amplitudes, future)
        log_rates, indices = projector.simulate()
        return _as_rates(fit, log_rates), labels.to_indices(fit, projector, indices)

    def _components(self, fit: Fit) -> list[Component]:
        if fit.data.populations:
            raise ArgumentError(
                f"{self.name} has components for one population, and this fit is of a pool. "
                "bm.unexplained_variance works for any fit."
            )
        design = self._design(fit.data, fit.constants)
        return labels.to_components(design, labels.to_effects(fit, design))

    @property
    def _projects_empty_years(self) -> bool:
        # Its window and its rules for the future both count from the last year with deaths.
        return True

    def _jump_off_year(self, fit: Fit) -> int:
        # A shock year's residuals are part of the shock.
        shocked = fit.constants["shocked"].values.reshape(-1, len(fit.data.years))
        sizes = shock_size(np.asarray(shocked.any(axis=0)))
        return int(np.flatnonzero(sizes == sizes.min())[-1])

    def _observation(self, fit: Fit) -> Observation:
        design = self._design(fit.data, fit.constants)
        profile = xr.DataArray(design.noise_profile, {"age": fit.data.ages})
        return CountNoise(NegativeBinomial((fit.parameters["noise"] * profile) ** 2))

    def _log_likelihood(self, fit: Fit) -> xr.DataArray:
        likelihood = self._marginal(fit.data, fit.constants)
        runs = list(_runs(fit, likelihood))
        moments = np.array([leave_one_out(likelihood.posterior(values)) for values, _ in runs])
        moments = moments.repeat([count for _, count in runs], axis=0).mT
        rates, dispersion = (
            on_grid(fit, moments[:, which].reshape(_grid_shape(fit)), fit.data.years)
            for which in range(2)
        )
        noise = CountNoise(NegativeBinomial(dispersion))
        return noise.log_density(rates, fit.data.deaths, fit.data.exposure)

    def _shock_years(self, data: MortalityData) -> tuple[np.ndarray, tuple[int, ...]]:
        """Which periods (population, year) are shocks, and the years known to be beforehand."""
        if not isinstance(self.shocks, str):
            return shock_years(self, self.shocks, data), self.shocks or ()
        # However few ordinary years this leaves, the priors suffice, so a short history is fitted.
        known = PANDEMIC_YEARS if self.shocks == "pandemic" else ()
        stands_out = found_shock_years(data)
        counted = data.weights.to_numpy().any(axis=-2).reshape(stands_out.shape)
        return stands_out | (holds_years(data.years, data.year_widths, known) & counted), known

    @property
    def _shape(self) -> Shape:
        shape = Shape() if self.version > 1 else FIRST_SHAPE
        changes: dict[str, Any] = {"smooth_cohort_length": float(self.cohort_length)}
        changes |= {} if self.usual_level else NO_USUAL_LEVEL
        changes |= {} if self.youth_effect else NO_YOUTH_EFFECT
        changes |= {} if self.long_run_rules else NO_LONG_RUN_RULES
        if self.usual_slope is not None:
            changes["usual_slope"] = tuple(np.broadcast_to(self.usual_slope, len(PROFILE_AGES)))
        if self.slope_persistence is not None:
            changes["slope_persistence"] = float(self.slope_persistence)
        return replace(shape, **changes)

    @property
    def _adapts(self) -> bool:
        return self.adapt_priors and self.version > 1

    @property
    def _lingers(self) -> bool:
        """Whether shocks leave excess behind. Otherwise each year's is wide and independent."""
        if self.version == 1:
            return bool(self.shocks and (self.shock_fade or self.shock_lasting))
        return bool(self.shocks) and (self.shock_fade, self.shock_lasting) != (0, 0)

    def _design(self, data: MortalityData, constants: xr.Dataset) -> Design:
        shape = Shape.from_constants(constants)
        excess = labels.to_excess(data, constants, self.shock_lasting)
        return Design(data, self.terms, float(self.persistence), self.rank, shape, excess)

    def _amplitude_priors(
        self, design: Design, constants: xr.Dataset | None = None
    ) -> dict[str, Prior]:
        """The priors that the design needs: the model's, or those that a fit adapted them to."""
        adapted = {} if constants is None else labels.to_priors(constants)
        return {
            name: prior if name in self.priors else adapted.get(name, prior)
            for name, prior in self._priors.items()
            if design.pooled or not name.startswith("common_")
            if design.excess.years or "shock" not in name
            if len(design.cohort_effects) > 1 or "young" not in name
        }

    def _marginal(self, data: MortalityData, constants: xr.Dataset) -> Likelihood:
        design = self._design(data, constants)
        names = tuple(self._amplitude_priors(design))
        return Likelihood(design, labels.to_cells(data, constants), names)


def _amplitude_draws(fit: Fit, likelihood: Likelihood) -> np.ndarray:
    return np.stack([fit.parameters[name].to_numpy().ravel() for name in likelihood.names], axis=1)


def _runs(fit: Fit, likelihood: Likelihood) -> Iterator[tuple[np.ndarray, int]]:
    """Amplitudes, and the number of draws in a row that use them.

    A pool of n populations costs n times as much and pins its amplitudes down n times as well, so
    n draws of its effects share the amplitudes of the first.
    """
    values, length = _amplitude_draws(fit, likelihood), len(likelihood.cells)
    for start in range(0, len(values), length):
        yield values[start], min(length, len(values) - start)


def _draw_effects(
    likelihood: Likelihood, runs: Iterable[tuple[np.ndarray, int]], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    def draw(values: np.ndarray, count: int) -> dict[str, np.ndarray]:
        posterior = likelihood.posterior(values)
        return posterior.effects(count, rng) | {LOG_MARGINAL: np.full(count, posterior.log_density)}

    runs, effects, first = list(runs), {}, 0
    total = sum(count for _, count in runs)
    # Filled in place, since a large pool has no room for its draws twice.
    for values, count in runs:
        for name, drawn in draw(values, count).items():
            if name not in effects:
                effects[name] = np.empty((total, *drawn.shape[1:]))
            effects[name][first : first + count] = drawn
        first += count
    return effects


def _grid_shape(fit: Fit) -> tuple[int, ...]:
    sizes = fit.parameters.sizes
    return (sizes["chain"], sizes["draw"], *fit.data.weights.shape[:-1], -1)


def _as_rates(fit: Fit, log_rates: np.ndarray) -> np.ndarray:
    return np.exp(log_rates, out=log_rates).reshape(_grid_shape(fit))
