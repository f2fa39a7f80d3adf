"""What all laws of mortality share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError, check_choice
from bayesmort.inference.hints import Hints
from bayesmort.likelihoods import CENTRAL_LIKELIHOODS, Likelihood, Poisson, look_up_likelihood
from bayesmort.models.contract.base import Estimate, Model
from bayesmort.models.contract.traits import Traits
from bayesmort.models.laws.parameter import RATE_AT_REFERENCE_AGE, REFERENCE_AGE, Parameter
from bayesmort.models.laws.scoring import Curves, maximise
from bayesmort.models.laws.walk import fill_years, filtered_walk, is_noisy, random_walk
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shared.gaps import years_with_data
from bayesmort.models.shared.grid_checks import check_even_periods
from bayesmort.priors import Prior
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.specification import added_option

_OPEN_GROUP_SPAN = 80
_CURVES_AT_ONCE = 4096


@dataclass(frozen=True, kw_only=True)
class Law(Model):
    """A formula for the force of mortality by age, fitted to each year's deaths separately.

    An age group's rate is the force at its middle. That of an open group is 1 / e_x.

    Parameters
    ----------
    likelihood
        "poisson", or "negative_binomial" with one dispersion for all years.
    filter_noise
        Whether a forecast parts the yearly fits' sampling noise from their lasting changes. "auto"
        does so if the steps of the fitted log rate have a standard deviation above 0.1 at any age.
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    Gompertz, Makeham, Perks, Kannisto, Weibull, DeMoivre : Laws for adult and old ages.
    Siler, HeligmanPollard : Laws for the whole of life.

    Examples
    --------
    >>> import bayesmort as bm
    >>> isinstance(bm.Gompertz(), bm.Law)
    True
    """

    likelihood: Literal["poisson", "negative_binomial"] | Likelihood = "poisson"
    filter_noise: bool | Literal["auto"] = added_option("auto", in_older_files=False)

    _equation: ClassVar[str]
    _parameters: ClassVar[Mapping[str, Parameter]]
    _target_accept: ClassVar[float] = 0.8
    # The parameter that multiplies the term of ageing, if its prior is put on a rate instead.
    _level: ClassVar[str] = ""

    def __post_init__(self) -> None:
        if type(self) is Law:
            raise ArgumentError("Law is the base of the laws. Choose one, such as bm.Gompertz().")
        look_up_likelihood(self.likelihood, CENTRAL_LIKELIHOODS)
        check_choice("filter_noise", self.filter_noise, ("auto", True, False))
        super().__post_init__()

    def death_rates(self, fit: Fit, ages: ArrayLike) -> xr.DataArray:
        """A fit's rates (chain, draw, age, year) at any single ages, inside the data or beyond.

        Parameters
        ----------
        fit
            A fit of this law.
        ages
            Single years of age.

        Returns
        -------
        xarray.DataArray
            The force of mortality in the middle of each.

        See Also
        --------
        close_old_ages : Extends data or a forecast by a law.

        Examples
        --------
        >>> import bayesmort as bm
        >>> fit = bm.Kannisto().fit(bm.load_denmark("male").select(ages=(80, 98)), "ml")
        >>> fit.model.death_rates(fit, range(80, 121)).sizes["age"]
        41
        """
        if not isinstance(fit, Fit) or type(fit.model) is not type(self):
            raise ArgumentError(f"fit must be a fit of {self.name}; use fit.model.death_rates.")
        labels = np.atleast_1d(ages)
        if labels.ndim > 1 or labels.dtype.kind not in "iuf" or not (labels >= 0).all():
            raise ArgumentError(f"ages must be a list of numbers from 0 upwards; got {ages!r}.")
        rates = _with_missing_years(self._hazard(np, labels + 0.5, self._draws(fit)), fit.data)
        coords = {dim: fit.parameters[dim].to_numpy() for dim in ("chain", "draw", "year")}
        dims = ("chain", "draw", "age", "year")
        return xr.DataArray(rates, coords | {"age": labels}, dims, name="death_rates")

    # What a law supplies.

    def _hazard(self, xp: Any, x: Any, p: Mapping[str, Any]) -> Any:
        """The force of mortality at exact ages x, with `xp` either NumPy or PyTensor."""
        raise NotImplementedError

    def _starts(self, points: np.ndarray, curves: Curves) -> list[dict[str, Any]]:
        """One or more guesses of the parameters, each a number or an array over curves."""
        raise NotImplementedError

    def _log_growth(self, xp: Any, p: Mapping[str, Any]) -> Any:
        """The log of the factor by which the term of ageing exceeds its level at age 70."""
        return p["b"] * REFERENCE_AGE

    def _bounds(self, points: np.ndarray) -> dict[str, tuple[float, float]]:
        return {name: (spec.lower, spec.upper) for name, spec in self._parameters.items()}

    def _open_rate(self, xp: Any, age: Any, p: Mapping[str, Any]) -> Any:
        """1 / e_x, as in a stationary population."""
        hazard = self._hazard(xp, age + np.arange(_OPEN_GROUP_SPAN) + 0.5, p)
        hazard = xp.minimum(hazard, 100.0)
        alive = xp.exp(hazard - xp.cumsum(hazard, axis=-1))
        lived = xp.sum(alive * -xp.expm1(-hazard) / hazard, axis=-1, keepdims=True)
        return 1 / (lived + (alive * xp.exp(-hazard) / hazard)[..., -1:])

    def _variables(self, points: np.ndarray, start: dict[str, Any]) -> tuple[dict[str, Any], Hints]:
        """Add the law's parameters to the graph."""
        import pymc as pm

        priors, level = self._priors, self._level
        with_priors = [name for name in self._parameters if name in priors]
        variables = {name: priors[name].variable(name, dims="year") for name in with_priors}
        guess = {name: _typical(priors[name], start[name]) for name in with_priors}
        if "rate_at_70" not in priors:
            return variables, Hints(guess)
        prior, growth = priors["rate_at_70"], self._log_growth(pm.math, variables)
        rate = _typical(prior, start[level] * np.exp(self._log_growth(np, start)))
        if prior.distribution == "LogNormal":
            mu, sigma = prior.parameters["mu"], prior.parameters["sigma"]
            variables[level] = pm.LogNormal(level, mu - growth, sigma, dims="year")
            guess[level] = rate / np.exp(self._log_growth(np, guess))
        else:
            values = prior.variable("rate_at_70_", dims="year") / pm.math.exp(growth)
            variables[level] = pm.Deterministic(level, values, dims="year")
            guess["rate_at_70_"] = rate
        return variables, Hints(guess)

    # The hooks of a model.

    @property
    def traits(self) -> Traits:
        return replace(super().traits, minimum_years=1)

    def _describe(self) -> dict[str, str]:
        limits = [
            f"{spec.lower:g} <= {name}" + (f" <= {spec.upper:g}" if spec.upper < np.inf else "")
            for name, spec in self._parameters.items()
            if spec.lower > -np.inf
        ]
        facts = {"Equation": self._equation, "Deaths": self._count_likelihood.description}
        return facts | ({"Range of ml": ", ".join(limits)} if limits else {})

    def _default_priors(self) -> dict[str, Prior]:
        priors = {name: spec.prior for name, spec in self._parameters.items()}
        chosen = isinstance(self.priors, Mapping) and self._level in self.priors
        if self._level in priors and not chosen:
            del priors[self._level]
            priors = {"rate_at_70": RATE_AT_REFERENCE_AGE, **priors}
        return {**priors, **self._count_likelihood.priors}

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        needed = len(self._parameters)
        scarce = (used_counts(data)[0] > 0).sum(axis=0) < needed
        scarce &= years_with_data(data)
        if scarce.any():
            raise DataError(
                f"{self.name} needs deaths at {needed} or more ages in every year, and "
                f"{data.years[scarce][0]} has fewer. Select other years or more ages, or pool "
                "the years."
            )
        return data

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        missing = ", ".join(map(str, fit.data.years[~years_with_data(fit.data)]))
        note = f"there are no data in {missing}. The rates there follow from the other years."
        return (note,) if missing else ()

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        known = years_with_data(data)
        curves, spread = (
            Curves(*(x.compress(known, axis=1).T for x in used_counts(data))),
            _nearest_known(known),
        )
        grid = _points(data), bool(np.isinf(data.age_widths[-1]))
        likelihood = self._count_likelihood
        values, converged = self._search(*grid, curves, likelihood)
        for _ in range(50 if likelihood.priors else 0):
            rates = self._group_rates(np, *grid, values)[spread].T
            earlier, likelihood = likelihood, likelihood.estimated(rates, *used_counts(data))
            values, converged = self._search(*grid, curves, likelihood, values)
            if likelihood.is_near(earlier, 1e-4):
                break
        parameters = xr.Dataset(likelihood.parameters, {"year": data.years})
        count = len(parameters) + len(self._parameters) * int(known.sum())
        parameters = parameters.assign({name: ("year", values[name][spread, 0]) for name in values})
        rising = data.years[known][~converged]
        problem = (
            f"The likelihood was still rising in {', '.join(map(str, rising))}. "
            'The ages may not determine every parameter: try a simpler law, or method="nuts".'
        )
        return Estimate(parameters, count, () if converged.all() else (problem,))

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        import pymc as pm
        import pytensor.tensor as pt

        from bayesmort.likelihoods.graph import observe_deaths, with_variables

        classical = self._estimate(data, constants).parameters
        start = {name: classical[name].to_numpy() for name in self._parameters}
        variables, hints = self._variables(_points(data), start)
        rates = self._group_rates(
            pt,
            pm.Data("mid_age", _points(data), dims="age"),
            bool(np.isinf(data.age_widths[-1])),
            {name: variable[:, None] for name, variable in variables.items()},
        )
        observe_deaths(pt.log(rates).T, data, with_variables(self._count_likelihood, self._priors))
        return replace(hints, target_accept=self._target_accept)

    def _complete(self, fit: Fit, rng: np.random.Generator) -> xr.Dataset:
        """A year without data has only its prior, so it takes the parameters of the nearest."""
        nearest = _nearest_known(known := years_with_data(fit.data))
        return fit.parameters.isel(year=np.flatnonzero(known)[nearest]).assign_coords(
            year=fit.data.years
        )

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        is_open = bool(np.isinf(fit.data.age_widths[-1]))
        rates = self._group_rates(np, _points(fit.data), is_open, self._draws(fit))
        return _with_missing_years(rates, fit.data)

    def _project(self, fit: Fit, future: Future) -> np.ndarray:
        times = np.flatnonzero(years_with_data(fit.data))
        if len(times) < 3:
            raise DataError(
                f"{self.name} forecasts from the changes between years, and needs at least 3; the "
                f"fit has {len(times)}. Fit it to more years. For other ages in the "
                "fitted years, use fit.model.death_rates(fit, ages)."
            )
        check_even_periods(self.name, fit.data)
        curves, count = np.log(self._fitted_rates(fit)[..., times]), len(future.years)
        horizon = count + len(fit.data.years) - 1 - times[-1]
        if not (is_noisy(curves) if self.filter_noise == "auto" else self.filter_noise):
            return np.exp(random_walk(curves, times, horizon, future.rng)[..., -count:])
        deaths = (used_counts(fit.data)[1][:, times] * np.exp(curves.mean(axis=(0, 1)))).sum(axis=1)
        paths = filtered_walk(curves, times, deaths, horizon, future.rng)
        if future.jump_off == "actual":
            # That jump-off divides by the last fitted curve, so the paths must start from it.
            paths = paths - paths[..., :1] + curves[..., -1:]
        return np.exp(paths[..., -count:])

    # Plain arrays.

    def _extend(
        self,
        rates: np.ndarray,
        ages: ArrayLike,
        new_ages: ArrayLike,
        weights: ArrayLike | None = None,
    ) -> np.ndarray:
        """Fit each curve (..., age) by Poisson likelihood, and read it at other exact ages.

        `weights` act as exposures; by default every age has one expected death. NaN rates are
        skipped, and a curve with fewer positive rates than parameters gives NaN.
        """
        points, new_points = np.asarray(ages, dtype=float), np.asarray(new_ages, dtype=float)
        if weights is None:
            weights = np.divide(1.0, rates, out=np.zeros(rates.shape), where=rates > 0)
        flat = rates.reshape(-1, len(points))
        exposure = np.broadcast_to(weights, rates.shape).reshape(flat.shape)
        used = np.isfinite(flat) & (exposure > 0)
        exposure = np.where(used, exposure, 0.0)
        curves = Curves(np.where(used, flat, 0.0) * exposure, exposure, used * 1.0)
        enough = np.flatnonzero((curves.deaths > 0).sum(axis=1) >= len(self._parameters))
        extended = np.full((len(flat), len(new_points)), np.nan)
        for first in range(0, len(enough), _CURVES_AT_ONCE):
            rows = enough[first : first + _CURVES_AT_ONCE]
            values, _ = self._search(points, False, curves[rows], Poisson())
            extended[rows] = self._hazard(np, new_points, values)
        return extended.reshape(*rates.shape[:-1], len(new_points))

    def _search(
        self,
        points: np.ndarray,
        is_open: bool,
        curves: Curves,
        likelihood: Likelihood,
        start: dict[str, np.ndarray] | None = None,
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The best parameters (curve, 1) over all starts, and whether each search converged."""
        specs, count = self._parameters, len(curves.deaths)

        def pack(values: Mapping[str, Any], rows: int) -> np.ndarray:
            columns = [np.ravel(specs[name].to_search(values[name])) for name in specs]
            return np.stack([np.broadcast_to(column, rows) for column in columns], axis=1)

        def unpack(values: np.ndarray) -> dict[str, np.ndarray]:
            return {name: specs[name].from_search(values[:, [i]]) for i, name in enumerate(specs)}

        starts = self._starts(points, curves) if start is None else [start]
        lower, upper = pack(self._bounds(points), 2)
        values, loss, converged = maximise(
            lambda values: self._group_rates(np, points, is_open, unpack(values)),
            np.concatenate([pack(guess, count) for guess in starts]),
            (lower, upper),
            curves[np.tile(np.arange(count), len(starts))],
            likelihood,
        )
        best = loss.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
        return unpack(values[best]), converged[best]

    def _group_rates(self, xp: Any, points: Any, is_open: bool, p: Mapping[str, Any]) -> Any:
        """Rates (..., age) from parameters (..., 1)."""
        if not is_open:
            return self._hazard(xp, points, p)
        parts = [self._hazard(xp, points[:-1], p), self._open_rate(xp, points[-1] - 0.5, p)]
        return xp.concatenate(parts, axis=-1)

    def _draws(self, fit: Fit) -> dict[str, np.ndarray]:
        return {
            name: fit.parameters[name].transpose("chain", "draw", "year").to_numpy()[..., None]
            for name in self._parameters
        }


def _nearest_known(known: np.ndarray) -> np.ndarray:
    """For each year, the nearest of the known ones, counted among them."""
    return np.abs(np.subtract.outer(np.arange(len(known)), np.flatnonzero(known))).argmin(axis=1)


def _with_missing_years(rates: np.ndarray, data: MortalityData) -> np.ndarray:
    """Rates (..., year, age) as (..., age, year), with the years that have no data filled in."""
    rates, known = rates.swapaxes(-1, -2), years_with_data(data)
    if known.all():
        return rates
    # Past De Moivre's omega the rate is infinite.
    with np.errstate(invalid="ignore"):
        filled = np.exp(fill_years(np.log(rates), known))
    return np.where(known | np.isnan(filled), rates, filled)


def _points(data: MortalityData) -> np.ndarray:
    """The middle of each age group, and of the first year of an open one."""
    return data.ages + np.where(np.isinf(data.age_widths), 1.0, data.age_widths) / 2


def _typical(prior: Prior, estimate: np.ndarray) -> np.ndarray:
    """Classical estimates, moved to where the prior has mass; they can lie on a boundary."""
    if prior.distribution == "LogNormal":
        centre, reach = prior.parameters["mu"], 2.5 * prior.parameters["sigma"]
        return np.clip(estimate, np.exp(centre - reach), np.exp(centre + reach))
    lower, upper = prior.support
    margin = 1e-3 * (upper - lower) if np.isfinite(upper - lower) else 1e-30
    return np.clip(estimate, lower + margin, upper - margin)
