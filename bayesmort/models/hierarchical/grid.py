"""The ages, years and cohorts of the data, and the kernels that recipes name on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmort.models.hierarchical.factors import Factors
from bayesmort.models.hierarchical.formula import Effect
from bayesmort.models.hierarchical.recipes import Recipe
from bayesmort.models.structural.excess import Excess
from bayesmort.models.structural.kernels import Shape, at_ages, midpoints
from bayesmort.models.terms import kernels
from bayesmort.models.terms.kernels import FAMILIES, Fixed, Kernel, Stationary
from bayesmort.models.terms.term import Axis, Part, Term, leading_basis

# What sets a group's early deaths apart has little to do with its old age, so each has a scale.
_DEPARTURE_PROFILES = {"young": ((50, 85), (1, 0)), "old": ((40, 75), (0, 1))}
# Length scales, in years.
_DEPARTURE_LENGTH, RATIO_LENGTH, _WANDER_LENGTH = 18.0, 25.0, 8.0
_CHOSEN_LENGTHS = {"age": 25.0, "year": 10.0, "cohort": 15.0}
# The share of a group's own rate of improvement, and of the common drift, left a year later.
DAMPING, _DRIFT_PERSISTENCE = 0.9, 0.9
_YEARS_OF_A_LINE = 50.0
_ALL_VARIANCE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Grid:
    """The fitted years are followed by `n_future` others."""

    ages: np.ndarray
    age_widths: np.ndarray
    years: np.ndarray
    year_widths: np.ndarray
    n_future: int
    shape: Shape
    excess: Excess

    def term(self, recipe: Recipe, factors: Factors, *, has_usual_mean: bool) -> Term:
        """The Gaussian term that a recipe stands for."""
        effect, parts = recipe.effect, recipe.parts
        columns = []
        if effect.by_age:
            columns.append(("age", [self._over_ages(part.age) for part in parts]))
        if effect.time and not recipe.by_slope:
            dim = "year" if effect.time in ("year", "shock") else "cohort"
            columns.append((dim, [self._over_time(part.time, dim) for part in parts]))
        covariate, spread = factors.covariate(effect)
        return Term(
            f"{effect.name}_effect",
            tuple(
                Part(
                    recipe.scale(part),
                    tuple(row[i] for _, row in columns),
                    recipe.size(part) / spread,
                )
                for i, part in enumerate(parts)
            ),
            tuple(self._axis(dim, row, recipe) for dim, row in columns),
            factors.strata(effect),
            self._usual_mean(effect) if has_usual_mean else 0.0,
            covariate,
            self._profile(recipe),
        )

    def _axis(self, dim: str, row: list[Kernel], recipe: Recipe) -> Axis:
        labels, index, n_future = self.ages, np.arange(len(self.ages))[:, None], 0
        if dim == "year":
            labels, index, n_future = self.years, np.arange(len(self.years))[None], self.n_future
        elif dim == "cohort":
            labels, index = self._cohorts, np.searchsorted(self._cohorts, self._births)
            n_future = len(labels) - 1 - int(index[:, : self._n_fitted].max())
        if any(kernel.latex == kernels.INDEPENDENT for kernel in row):
            return Axis(dim, labels, index, n_future)
        fitted = slice(len(labels) - n_future)
        matrices = [kernel.matrix({})[fitted, fitted] for kernel in row]
        total = np.sum([matrix / (matrix.trace() or 1.0) for matrix in matrices], axis=0)
        is_whole = dim == "year" and (recipe.effect.time == "shock" or recipe.share > 0.998)
        basis = leading_basis(total, _ALL_VARIANCE if is_whole else recipe.share)
        return Axis(dim, labels, index, n_future, basis)

    def _usual_mean(self, effect: Effect) -> np.ndarray | float:
        """The usual curve over ages and the usual rates of improvement, for the common terms."""
        if effect == Effect(by_age=True):
            return self.shape.level(self._middles)
        if effect.time != "year" or effect.factors:
            return 0.0
        slopes = at_ages(self.shape.usual_slope, self._middles)
        return np.outer(slopes, self._elapsed) if effect.by_age else slopes.mean() * self._elapsed

    def _profile(self, recipe: Recipe) -> np.ndarray | None:
        if recipe.by_slope:
            return self._from_the_middle[None]
        if recipe.effect.time == "youth":
            return self.shape.youth(self._middles)[:, None]
        if recipe.effect.time == "cohort":
            # An open group holds many cohorts.
            is_closed = np.isfinite(self.age_widths)
            return (is_closed * at_ages(self.shape.cohort_profile, self._middles))[:, None]
        return None

    def _over_ages(self, name: str) -> Kernel:
        ages, shape = self._middles, self.shape
        if name.endswith(("broad", "local")):
            is_broad = name.endswith("broad")
            profile = shape.broad_profile if is_broad else shape.local_profile
            profile = shape.year_profile if name.startswith("yearly") else profile
            length = shape.broad_length if is_broad else shape.local_length
            return Stationary("matern32", shape.stretched(ages), length, at_ages(profile, ages))
        line = (ages - ages.mean()) / _YEARS_OF_A_LINE
        match name:
            case "line":
                return Fixed(
                    np.column_stack([np.ones(len(ages)), line]), r"(11^\top + \mathrm{Lin})"
                )
            case "infant":
                return Fixed((self.ages[:, None] == 0) * 1.0, r"\mathrm{Infant}")
            case "level":
                return Stationary("matern32", shape.stretched(ages), shape.level_length)
            case "young" | "old":
                profile = np.interp(ages, *_DEPARTURE_PROFILES[name])
                return Stationary("matern52", ages, _DEPARTURE_LENGTH, profile)
            case "open":
                return Fixed(np.isinf(self.age_widths)[:, None] * 1.0, r"\mathrm{Open}")
            case "ratio":
                return Stationary("matern52", ages, RATIO_LENGTH)
            case "linear":
                return kernels.linear(line)
            case "random_walk":
                return kernels.random_walk((ages - ages[0]) / _YEARS_OF_A_LINE)
            case "independent":
                return kernels.independent(np.ones(len(ages)))
        return Stationary(name, ages, _CHOSEN_LENGTHS["age"])

    def _over_time(self, name: str, dim: str) -> Kernel:
        by_year = dim == "year"
        points = self._elapsed if by_year else self._cohorts - self._cohorts[0]
        if name in FAMILIES:
            return Stationary(name, points, _CHOSEN_LENGTHS[dim])
        match name:
            case "slope":
                return kernels.linear(_damped(points, self.shape.slope_persistence))
            case "damped":
                return kernels.linear(self._from_the_middle)
            case "linear":
                return kernels.linear(points)
            case "drift":
                return kernels.integrated_autoregression(points, _DRIFT_PERSISTENCE)
            case "random_walk":
                return kernels.random_walk(points)
            case "wander":
                return Stationary("matern32", points, _WANDER_LENGTH)
            case "smooth":
                return Stationary("matern32", points, self.shape.smooth_cohort_length)
            case "pulses":
                pulses = self.excess.loadings(self.years)
                return Fixed(
                    pulses @ np.linalg.cholesky(self.excess.covariance), r"\mathrm{Pulses}"
                )
        return kernels.independent(self.year_widths**-0.5 if by_year else np.ones(len(points)))

    @property
    def _n_fitted(self) -> int:
        return len(self.years) - self.n_future

    @cached_property
    def _middles(self) -> np.ndarray:
        return midpoints(self.ages, self.age_widths)

    @cached_property
    def _elapsed(self) -> np.ndarray:
        """The years since the last fitted one."""
        middles = midpoints(self.years, self.year_widths)
        return middles - middles[self._n_fitted - 1]

    @cached_property
    def _from_the_middle(self) -> np.ndarray:
        """The years since the middle of the data, of which future ones count less and less."""
        return _damped(self._elapsed, DAMPING) - self._elapsed[: self._n_fitted].mean()

    @cached_property
    def _births(self) -> np.ndarray:
        """The year of birth of each cell's middle (age, year)."""
        years = midpoints(self.years, self.year_widths)
        return np.floor(years - self._middles[:, None]).astype(int)

    @cached_property
    def _cohorts(self) -> np.ndarray:
        return np.arange(self._births.min(), self._births.max() + 1)


def _damped(elapsed: np.ndarray, persistence: float) -> np.ndarray:
    """The years elapsed, where each future year counts `persistence` times the one before."""
    if persistence == 1:
        return elapsed
    ahead = persistence * (1 - persistence ** np.maximum(elapsed, 0)) / (1 - persistence)
    return np.minimum(elapsed, 0) + ahead
