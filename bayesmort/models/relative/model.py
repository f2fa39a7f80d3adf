"""A portfolio's mortality as a smooth multiple of a reference's."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, cast

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError, check_choice
from bayesmort.inference.hints import Hints
from bayesmort.inference.options import FitOptions
from bayesmort.likelihoods import CENTRAL_LIKELIHOODS, Likelihood, look_up_likelihood
from bayesmort.models.contract.base import Estimate, Model, Projection, Rates
from bayesmort.models.contract.traits import Traits
from bayesmort.models.relative.ratio import (
    AGE_SCALE,
    LEVEL_SD,
    SD_PRIORS,
    RatioDesign,
    age_basis,
)
from bayesmort.models.relative.reference import (
    Reference,
    ReferenceSource,
    checked_reference,
    fingerprint,
)
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shocks.years import pandemic_years
from bayesmort.priors import Prior
from bayesmort.results.covariates import covariate_names
from bayesmort.results.draws import SAMPLE_DIMS, count_draws, with_notes
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

_DISPERSION_ROUNDS = 3
# No group of lives has five times, or a fifth of, the mortality of a reference that suits it.
_FARTHEST_RATIO = 5.0


@dataclass(frozen=True, kw_only=True)
class Relative(Model):
    """A small portfolio modelled against a national fit or a standard table.

    It is log m(x, t) = log r(x, t) + level + age_effect(x) + period_effect(t), with r the
    reference's rates. The age effect is a smooth Gaussian process, and the period effect
    a random walk that is 0 in the last year. The portfolio inherits the reference's ages, and its
    forecast multiplies the reference's paths, with their trend, shocks and uncertainty.

    Parameters
    ----------
    reference
        A fit to national data, by any model and method; or a table of central rates by age and
        perhaps year, such as the result of `read_standard_table`. A pool, such as two sexes, is
        matched to the data's populations by name or by sex.
    drift
        Whether the ratio may move over time. Without it, the ratio is the same in every year.
    likelihood
        "poisson", or "negative_binomial" for deaths that scatter more, as in a large portfolio.
    priors
        For `level`, the standard deviations `age_sd` and `drift_sd`, and any `dispersion`.
    shocks, shock_fade, shock_lasting
        Not taken: give them to the reference's model.

    See Also
    --------
    actual_over_expected : The raw ratios to a reference.
    value_members : Values a scheme on the forecast.

    Examples
    --------
    >>> import bayesmort as bm
    >>> women = bm.LeeCarter().fit(bm.load_denmark("female").select(ages=(55, 94)), "ml")
    >>> men = bm.load_denmark("male").select(ages=(65, 84), years=(2005, 2012))
    >>> fit = bm.Relative(reference=women).fit(men, "ml")
    >>> round(float(fit.central.sel(age=70, year=2012) / women.central.sel(age=70, year=2012)), 1)
    1.5
    >>> int(fit.forecast(10, seed=1).ages[0])
    55
    """

    reference: ReferenceSource = field(default=None, compare=False, repr=False)
    drift: bool = True
    likelihood: Literal["poisson", "negative_binomial"] | Likelihood = "poisson"
    shocks: tuple[()] = ()
    _fingerprint: Hashable = field(init=False, repr=False, default=None)

    def __post_init__(self) -> None:
        check_choice("drift", self.drift, (True, False))
        look_up_likelihood(self.likelihood, CENTRAL_LIKELIHOODS)
        if self.shocks or self.shock_fade or self.shock_lasting:
            raise ArgumentError(
                "Relative inherits the shocks of its reference, so give shocks= to the national "
                "model. Against a table, leave such years out with data.with_weights."
            )
        super().__post_init__()
        object.__setattr__(self, "shocks", ())
        object.__setattr__(self, "reference", checked_reference(self.reference))
        object.__setattr__(self, "_fingerprint", fingerprint(self._reference.source))

    @property
    def _reference(self) -> Reference:
        return Reference(cast("Fit | xr.DataArray", self.reference))

    @property
    def traits(self) -> Traits:
        """It takes a pool, and one year of data suffices."""
        names = covariate_names(self.reference) if isinstance(self.reference, Fit) else ()
        return replace(super().traits, takes_pool=True, minimum_years=1, covariates=names)

    def _describe(self) -> dict[str, str]:
        drift = " + period_effect(t)" * self.drift
        lines = {
            "Equation": f"log m(x, t) = log reference(x, t) + level + age_effect(x){drift}",
            "Reference": str(self._reference),
            "Deaths": self._count_likelihood.description,
            "Age effect": f"a Matérn 5/2 process with a length scale of {AGE_SCALE:g} years",
            "Constraints": "age_effect has mean 0 over the expected deaths",
        }
        if self.drift:
            lines["Period effect"] = "a random walk without drift, 0 in the last year"
        return lines

    def _default_priors(self) -> dict[str, Prior]:
        priors = {"level": Prior("Normal", mu=0, sigma=LEVEL_SD)}
        for name, (median, spread) in list(SD_PRIORS.items())[: 1 + self.drift]:
            priors[name] = Prior("LogNormal", mu=math.log(median), sigma=spread)
        return {**priors, **self._count_likelihood.priors}

    def _accept(self, data: MortalityData) -> MortalityData:
        return self._reference.cover(super()._accept(data))

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        cells = data.weights
        rates = self._reference.central(data, data.years, data.year_widths)
        reference = cells.copy(data=rates.reshape(cells.shape)).reset_coords(drop=True)
        unusable = ~((reference > 0) & np.isfinite(reference))
        if unusable.any():
            *_, age, year = np.argwhere(unusable.to_numpy())[0]
            raise DataError(
                f"The reference has no positive rate at age {data.ages[age]} in "
                f"{data.years[year]}. Use a model's fit to it, or select other ages."
            )
        expected = (cells * data.exposure * reference).sum([d for d in cells.dims if d != "age"])
        basis = age_basis(data, expected.to_numpy())
        return xr.Dataset({"reference_rates": reference, "age_basis": (("age", "basis"), basis)})

    def _fit(self, data: MortalityData, options: FitOptions) -> Fit:
        fit = super()._fit(data, options)
        fit = with_notes(fit, _mismatch_notes(fit))
        fit = with_notes(fit, _pandemic_notes(fit, self.reference))
        if not isinstance(self.reference, Fit) or self.reference.converged:
            return fit
        problems = (*fit.diagnostics.problems, "Its reference did not converge. Refit that first.")
        return replace(fit, diagnostics=replace(fit.diagnostics, problems=problems))

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        likelihood = self._count_likelihood
        design = RatioDesign(data, constants, self.drift, likelihood)
        mode = design.mode()
        for _ in range(_DISPERSION_ROUNDS if likelihood.priors else 0):
            reference = constants["reference_rates"].to_numpy()
            ratios = np.exp(design.log_ratios(mode.coefficients)).reshape(reference.shape)
            likelihood = likelihood.estimated(reference * ratios, *used_counts(data))
            mode = RatioDesign(data, constants, self.drift, likelihood).mode()
        noise = likelihood.parameters
        level, weights, steps = design.split(mode.coefficients)
        effects = {
            "level": ("population", level[:, 0]),
            "age_effect": (("population", "age"), weights @ design.by_age.T),
        }
        coords = {"age": data.ages}
        if self.drift:
            effects["period_effect"] = (("population", "year"), steps @ design.by_year.T)
            coords["year"] = data.years
        parameters = xr.Dataset(effects, coords).assign(mode.sds | noise)
        if data.populations:
            parameters = parameters.assign_coords(population=list(data.populations))
        else:
            parameters = parameters.squeeze("population")
        problems = ("The ratio did not settle. Check that the reference suits the data.",)
        return Estimate(
            parameters, mode.n_parameters + len(noise), () if mode.converged else problems
        )

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        import pymc as pm

        from bayesmort.likelihoods.graph import observe_deaths, with_variables

        graph, priors = pm.modelcontext(None), self._priors
        design = RatioDesign(data, constants, self.drift, self._count_likelihood)
        pool = data.weights.dims[:-2]
        sds = {name: priors[name].variable(name) for name in design.sd_names}

        def effect(name: str, axis: str, basis: np.ndarray, sd: str) -> Any:
            term = f"{name}_term"
            graph.add_coord(term, np.arange(basis.shape[1]))
            weights = pm.Normal(f"{name}_", 0, sds[sd], dims=(*pool, term))
            functions = pm.Data(f"{name}_basis", basis.T, dims=(term, axis))
            return pm.Deterministic(name, weights @ functions, dims=(*pool, axis))

        level = priors["level"].variable("level", dims=pool or None)
        by_age = level[..., None] + effect("age_effect", "age", design.by_age, "age_sd")
        log_ratio, scales = by_age[..., None], ["age_sd"]
        if design.by_year.size:
            by_year = effect("period_effect", "year", design.by_year, "drift_sd")
            log_ratio, scales = log_ratio + by_year[..., None, :], [*scales, "drift_sd"]
        log_reference = np.log(constants["reference_rates"].to_numpy())
        log_rates = pm.Data("log_reference", log_reference, dims=data.weights.dims) + log_ratio
        observe_deaths(log_rates, data, with_variables(self._count_likelihood, priors))
        return Hints(scales=tuple(scales))

    def _jump_off_year(self, fit: Fit) -> int:
        return self._reference.jump_off_year(fit)

    def _loo_obstacle(self, fit: Fit) -> str:
        if not self._reference.was_made_from(fit.data):
            return ""
        return "its reference was made from the deaths that it would be scored on"

    def _for_refits(self, fit: Fit) -> Self:
        if reason := self._loo_obstacle(fit):
            raise DataError(reason)
        return self

    def _fitted_rates(self, fit: Fit) -> Rates:
        drawn = fit.parameters
        log_ratio = drawn["level"] + drawn["age_effect"] + drawn.get("period_effect", 0.0)
        return np.exp(log_ratio) * fit.constants["reference_rates"]

    def _project(self, fit: Fit, future: Future) -> Projection:
        drawn, data, n_paths, rng = fit.parameters, fit.data, count_draws(fit), future.rng
        # The reference draws first, so that a seed gives the paths of its own forecast.
        reference = self._reference.paths(data, future, n_paths)
        by_age = (drawn["level"] + drawn["age_effect"]).transpose(*SAMPLE_DIMS, ..., "age")
        log_ratio = by_age.to_numpy().reshape(n_paths, -1, len(data.ages))
        walk = np.zeros((*log_ratio.shape[:2], len(future.years)))
        if rng is not None and fit.method == "ml":
            # In a small portfolio the error of the estimate is too large to leave out.
            likelihood = self._count_likelihood.at_first_draw(drawn)
            design = RatioDesign(data, fit.constants, self.drift, likelihood)
            sds = {name: float(drawn[name][0, 0]) for name in design.sd_names}
            log_ratio = log_ratio + design.errors(sds, n_paths, rng)
        if rng is not None and self.drift:
            sd = drawn["drift_sd"].to_numpy().reshape(-1, 1, 1) * np.sqrt(data.year_widths.max())
            walk = np.cumsum(sd * rng.standard_normal(walk.shape), axis=-1)
        rates = reference * np.exp(log_ratio)[..., None]
        rates *= np.exp(walk)[:, :, None]
        outer = by_age.isel(age=0, drop=True)
        rates = rates.reshape(*outer.shape, *rates.shape[-2:])
        if not self.drift:
            return rates
        index = outer.expand_dims(year=future.years, axis=-1)
        return rates, {"period_effect": index.copy(data=walk.reshape(index.shape))}


def _mismatch_notes(fit: Fit) -> tuple[str, ...]:
    """A note if the deaths are so far from the reference's that a unit is likely to be wrong."""
    data = fit.data
    cells = data.deaths, data.exposure * fit.constants["reference_rates"]
    actual, expected = (float((data.weights * each).sum()) for each in cells)
    # Three deaths either way keep the chance results of a tiny portfolio quiet.
    if max((actual - 3) / expected, expected / (actual + 3)) < _FARTHEST_RATIO:
        return ()
    return (
        f"the data have {actual:,.0f} deaths where the reference expects {expected:,.1f}. Check "
        "that the exposures are in person-years, and the reference in deaths per person-year.",
    )


def _pandemic_notes(fit: Fit, reference: Any) -> tuple[str, ...]:
    """A note if the pandemic, where the reference has not seen it, may have raised the ratio."""
    used = (fit.data.weights > 0).any(fit.data.weights.dims[:-1]).to_numpy()
    if isinstance(reference, Fit):
        used = used & (fit.data.years >= reference.data.years[-1] + reference.data.year_widths[-1])
    years = fit.data.years[pandemic_years(fit.data) & used]
    if not years.size:
        return ()
    return (
        f"the data include {', '.join(map(str, years))}, where the reference has no pandemic in "
        "it, so any excess of those years raises the ratio for good. Leave them out with "
        'data.with_weights, or use a national fit through them, with shocks="pandemic".',
    )
