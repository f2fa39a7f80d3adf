"""How the terms of the structural model vary over ages, years and cohorts."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import interpolate

from bayesmort.errors import ArgumentError
from bayesmort.models.terms.kernels import Stationary

PROFILE_AGES = (0, 10, 25, 50, 70, 85, 100)
PERIOD_TERMS = ("walk", "drift", "year")
TERMS = (*PERIOD_TERMS, "cohort")
# An open age group stands where a group of this width would.
_OPEN_WIDTH = 5.0
# Beyond the last profile age the usual rate levels off, at what so many more years would add.
_PLATEAU_YEARS = 7.0
_STEEPEST_SLOPE = 0.2


@dataclass(frozen=True)
class Shape:
    """The fixed part of the kernels. `benchmarks/tune_structural.py` says where it comes from.

    Lengths in age are on the scale of `stretched`. A profile holds values at `PROFILE_AGES`.
    The fields from `slope_persistence` on act in forecasts alone; `projection` shows how.
    """

    child_stretch: float = 20.0
    broad_length: float = 100.0
    local_length: float = 16.0
    level_length: float = 70.0
    smooth_cohort_length: float = 15.0
    rough_cohort_length: float = 0.3
    basis_spacing: float = 21.0
    usual_slope: tuple[float, ...] = (-0.044, -0.032, -0.014, -0.0165, -0.02, -0.012, 0.0)
    broad_profile: tuple[float, ...] = (1.4, 1.4, 1.4, 1.4, 1.0, 1.0, 1.0)
    local_profile: tuple[float, ...] = (2.6, 3.2, 3.1, 0.7, 0.9, 0.9, 1.2)
    year_profile: tuple[float, ...] = (1.0, 1.3, 0.6, 0.5, 1.0, 1.7, 2.2)
    cohort_profile: tuple[float, ...] = (0.6, 0.6, 1.0, 1.0, 1.0, 1.0, 1.0)
    noise_profile: tuple[float, ...] = (1.0, 2.0, 0.9, 1.0, 1.0, 0.8, 1.0)
    usual_level: tuple[float, ...] = (-6.7, -8.9, -7.3, -5.6, -3.7, -2.0, -0.75)
    usual_infant_excess: float = 1.5
    level_spread: float = 0.5
    pool_level_spread: float = 0.5
    youth_ends: float = 65.0
    youth_taper: float = 25.0
    slope_persistence: float = 0.98
    gap_persistence: float = 0.98
    cohort_reach: float = 45.0
    trend_variance: float = 0.3
    trend_feedback: float = 0.3
    trend_degrees: float = 12.0
    level_degrees: float = 3.0
    lasting_chance: float = 1 / 3
    unsteadiness: float = 1.0
    unsteadiness_persistence: float = 0.95

    def to_constants(self) -> xr.Dataset:
        """Kept in a fit, so that it forecasts the same whatever later versions choose."""
        return xr.Dataset(
            {k: (("profile_age",)[: np.ndim(v)], np.array(v)) for k, v in asdict(self).items()},
            {"profile_age": list(PROFILE_AGES)},
        )

    @classmethod
    def from_constants(cls, constants: xr.Dataset) -> Shape:
        kept = [each.name for each in fields(cls) if each.name in constants]
        return replace(FIRST_SHAPE, **{name: constants[name].to_numpy().tolist() for name in kept})

    def level(self, ages: np.ndarray) -> np.ndarray:
        """The usual log rate, by a spline, since the smooth departures could not undo a kink."""
        knots = self.stretched(np.array(PROFILE_AGES))
        spline = interpolate.CubicSpline(knots, self.usual_level, bc_type="natural")
        beyond = np.maximum(ages - PROFILE_AGES[-1], 0)
        smooth = spline(
            self.stretched(ages - beyond - _PLATEAU_YEARS * np.expm1(-beyond / _PLATEAU_YEARS))
        )
        return np.asarray(smooth + self.usual_infant_excess * (ages == 0))

    def stretched(self, ages: np.ndarray) -> np.ndarray:
        """Age with childhood drawn out, since mortality changes fastest there."""
        return ages + self.child_stretch * np.log1p(ages)

    def age_kernels(self, ages: np.ndarray, term: str) -> dict[str, np.ndarray]:
        """The broad and the local covariance over ages of a term, at unit amplitude."""
        yearly = term == "year"
        reaches = {
            "broad": (self.broad_length, self.year_profile if yearly else self.broad_profile),
            "local": (self.local_length, self.year_profile if yearly else self.local_profile),
        }
        return {
            reach: np.outer(*[at_ages(profile, ages)] * 2) * matern(self.stretched(ages), length)
            for reach, (length, profile) in reaches.items()
        }

    def cohort_kernels(self, cohorts: np.ndarray) -> dict[str, np.ndarray]:
        gaps = np.abs(cohorts[:, None] - cohorts)
        smooth = matern(cohorts, self.smooth_cohort_length)
        rough = np.exp(-gaps / self.rough_cohort_length)
        return {"cohort_smooth": smooth, "cohort_rough": rough, "cohort_young": smooth}

    def youth(self, ages: np.ndarray) -> np.ndarray:
        """The share of a cohort's effect of youth that is left at each age."""
        return np.clip((self.youth_ends - ages) / self.youth_taper, 0, 1)

    def age_basis(self, ages: np.ndarray, rank: int | None) -> np.ndarray:
        """Orthonormal columns, smoothest first: the leading eigenvectors of the age kernels."""
        if rank is None:
            rank = 5 + round(np.ptp(self.stretched(ages)) / self.basis_spacing)
        kernel = sum(self.age_kernels(ages, "walk").values())
        vectors = np.linalg.eigh(kernel)[1][:, ::-1][:, :rank]
        return np.ascontiguousarray(vectors * np.where(vectors[0] < 0, -1.0, 1.0))


# What the model's options change when they are False.
NO_USUAL_LEVEL: dict[str, Any] = {
    "usual_level": (0.0,) * len(PROFILE_AGES),
    "usual_infant_excess": 0.0,
    "level_spread": 10.0,
}
NO_YOUTH_EFFECT: dict[str, Any] = {"youth_ends": 0.0}
NO_LONG_RUN_RULES: dict[str, Any] = {
    "slope_persistence": 1.0,
    "gap_persistence": 1.0,
    "cohort_reach": np.inf,
    "trend_variance": 1.0,
    "trend_feedback": 0.0,
    "trend_degrees": np.inf,
    "level_degrees": np.inf,
    "lasting_chance": 0.0,
}
# The medians over rich countries in 1983-2002. The usual slopes are a tenth steeper.
MEDIAN_SLOPE = (-0.04, -0.029, -0.013, -0.015, -0.018, -0.011, 0.0)
# That of `version=1`, and so the values of any constants that a saved fit lacks.
FIRST_SHAPE = Shape(
    usual_slope=MEDIAN_SLOPE, **NO_USUAL_LEVEL, **NO_YOUTH_EFFECT, **NO_LONG_RUN_RULES
)


def checked_slopes(slopes: Any) -> float | tuple[float, ...] | None:
    """The option `usual_slope` as a value that can be saved, or a refusal."""
    if slopes is None:
        return None
    is_profile = isinstance(slopes, tuple | list | np.ndarray) and len(slopes) == len(PROFILE_AGES)
    values = tuple(slopes) if is_profile else (slopes,)
    if not all(
        isinstance(value, Real) and abs(float(value)) <= _STEEPEST_SLOPE for value in values
    ):
        raise ArgumentError(
            f"usual_slope must be a yearly change in log m from -{_STEEPEST_SLOPE} to "
            f"{_STEEPEST_SLOPE}, such as -0.02 for a fall of 2% a year, or one for each of the "
            f"ages {PROFILE_AGES}; got {slopes!r}."
        )
    return tuple(map(float, values)) if is_profile else float(slopes)


def at_ages(profile: tuple[float, ...], ages: np.ndarray) -> np.ndarray:
    return np.interp(ages, PROFILE_AGES, profile)


def midpoints(starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The mean of the single ages or years in each group."""
    return starts + (np.where(np.isfinite(widths), widths, _OPEN_WIDTH) - 1) / 2


def matern(points: np.ndarray, length: float) -> np.ndarray:
    """The Matern-3/2 correlation (1 + d) exp(-d), with d = sqrt(3) |x - x'| / length."""
    return Stationary("matern32", points, length).matrix({})


def time_roots(n_years: int, step: int, persistence: float) -> dict[str, np.ndarray]:
    """For each period term, F such that F F' is its covariance over time at unit amplitude.

    There is a row for each year, and one more for the drift in the last year. The walk and the
    drift are counted back from zero in the last year, so the age level is the jump-off.
    """
    kept = persistence**step
    back = np.arange(n_years)[::-1]
    later = np.triu(np.ones((n_years, n_years)), 1)
    drifts = np.triu(kept ** np.abs(back[:, None] - back))
    drifts[:, :-1] *= np.sqrt(1 - kept**2)
    none = np.zeros(n_years)
    return {
        "walk": np.vstack([-np.sqrt(step) * later, none]),
        "drift": np.vstack([-step * later @ drifts, drifts[-1]]),
        "year": np.vstack([np.eye(n_years) / np.sqrt(step), none]),
    }


def differencing(n_years: int, step: int, persistence: float) -> np.ndarray:
    """The unit triangular filter after which no period term is correlated beyond two years."""
    difference = np.eye(n_years) - np.eye(n_years, k=1)
    difference[:-2] -= persistence**step * difference[1:-1].copy()
    return difference
