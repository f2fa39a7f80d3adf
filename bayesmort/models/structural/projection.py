"""The years after the data.

The fitted effects are continued, with four things that a short history cannot show: slopes return
to the usual ones, the trend's volatility is unknown, cohort effects fade with age, and the
populations of a pool keep together. Effects are arrays (draw, population, ...), and amplitudes have
one value for each draw.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesmort._support.roots import covariance_root
from bayesmort.models.structural.cohorts import CohortEffect
from bayesmort.models.structural.design import Covariance, Design
from bayesmort.models.structural.kernels import midpoints
from bayesmort.models.structural.paths import Draws
from bayesmort.results.future import Future

# A short history with a pandemic in it overstates how often one comes, so calm years are added.
_CALM_YEARS = 50
# The exponential of Student's t has no mean, so without a limit one path could decide a price.
_HIGHEST_VOLATILITY = 3.0


@dataclass(frozen=True, eq=False)
class Projector:
    """One path for each draw of the effects, or their expected paths if `future.rng` is None."""

    design: Design
    effects: Draws
    amplitudes: Draws
    future: Future

    def simulate(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Log rates (draw, population, age, year), and kappa and the new cohorts' effects."""
        design, effects = self.design, self.effects
        total = effects["slope"][..., None] * self._elapsed
        total += effects["alpha"][..., None]
        indices = {}
        for each in design.cohort_effects if "cohort" in design.terms else ():
            indices[each.name] = self._add_cohorts(each, total[..., each.rows, :])
        indices["kappa"] = self._expected_kappa()
        if self.future.rng is not None:
            indices["kappa"] += self._innovations(self.future.rng)
            if design.excess.years and design.excess.lasting is None:
                indices["kappa"] += self._stalled_fade(self.future.rng)
            if self.future.shocks and effects["shock"].size:
                lengths = len(design.years), len(self._years)
                indices["kappa"] += new_shocks(effects["shock"], *lengths, self.future.rng)
        for rates, kappa in zip(total, indices["kappa"], strict=True):
            rates += design.basis @ kappa
        return total, indices

    def new_cohorts(self, effect: CohortEffect) -> np.ndarray:
        return np.setdiff1d(effect.born(self._years), effect.cohorts)

    @cached_property
    def _years(self) -> np.ndarray:
        return midpoints(self.future.years, np.full(len(self.future.years), self.design.step))

    @cached_property
    def _elapsed(self) -> np.ndarray:
        return self._years - self.design.years[-1]

    # Period terms, on the age basis.

    def _expected_kappa(self) -> np.ndarray:
        design, effects = self.design, self.effects
        slope = _times(effects["slope"] - design.usual_slope, design.basis)
        kappa = self._fading(slope, design.shape.slope_persistence)
        kappa -= slope[..., None] * self._elapsed
        kappa += self._fading(_times(effects["drift"], design.basis), design.persistence)
        if not self.future._with_excess:
            return kappa
        return kappa + effects["shock_pulse"] @ design.excess.loadings(self.future.years).T

    def _fading(self, pace: np.ndarray, persistence: float) -> np.ndarray:
        """What a yearly change adds up to as it fades."""
        step = self.design.step
        total = step * np.cumsum((persistence**step) ** np.arange(1, len(self._years) + 1))
        shared = pace.mean(axis=1, keepdims=True)
        return shared[..., None] * total + (pace - shared)[..., None] * (self._closing @ total)

    @cached_property
    def _closing(self) -> np.ndarray:
        """From a population's departure from its pool to what is left as that gap closes."""
        count = len(self._years)
        kept = self._decay(self.design.shape.gap_persistence if self.design.pooled else 1.0)
        return kept @ (np.eye(count) - np.eye(count, k=-1))

    def _decay(self, persistence: float) -> np.ndarray:
        """The share (year, year of origin) that is left of something that fades."""
        kept = persistence**self.design.step
        return np.tril(linalg.toeplitz(kept ** np.arange(len(self._years))))

    @cached_property
    def _unsteadiness(self) -> np.ndarray:
        """The factor on each year's new steps. It fades, as unusual slopes do."""
        shape = self.design.shape
        left = shape.unsteadiness_persistence ** (self._elapsed - self.design.step / 2)
        return np.asarray(1 + (shape.unsteadiness - 1) * left)

    def _roots(self) -> dict[str, np.ndarray]:
        """What turns independent steps into each term, counted on from the last year."""
        design, count = self.design, len(self._years)

        def summed(persistence: float) -> np.ndarray:
            size = design.step * np.sqrt(1 - persistence ** (2 * design.step))
            return size * np.tri(count) @ self._decay(persistence) * self._unsteadiness

        roots = {
            "walk": np.sqrt(design.step) * np.tri(count) * self._unsteadiness,
            "drift": summed(design.persistence),
            "year": np.eye(count) / np.sqrt(design.step),
        }
        roots = {term: roots[term] for term in design.period_terms}
        if design.shape.slope_persistence < 1:
            roots["slope"] = summed(design.shape.slope_persistence)
        return roots

    def _innovations(self, rng: np.random.Generator) -> np.ndarray:
        design = self.design
        count, n_populations = self.effects["alpha"].shape[:2]
        total = np.zeros((count, n_populations, design.n_terms, len(self._years)))
        volatility = self._volatility()
        for term, root in self._roots().items():
            own_covariance = design.over_ages[term]
            sources = [(own_covariance, n_populations, root)]
            if design.pooled and term != "year" and design.shape.gap_persistence < 1:
                # The variance that a closing gap takes from each population goes to them all.
                closed = self._closing @ root
                lost = 1 - (closed**2).sum(axis=1) / (root**2).sum(axis=1)
                sources = [
                    (own_covariance, n_populations, closed),
                    (own_covariance, 1, np.sqrt(np.maximum(lost, 0))[:, None] * root),
                ]
            if design.pooled:
                sources.append((design.common_over_ages[term], 1, root))
            for covariance, copies, over_time in sources:
                steps = self._draw(covariance, (count, copies, len(root)), rng).mT
                steps *= volatility.get(term, 1.0)
                total[:, :, : steps.shape[2]] += _times(steps, over_time.T)
        return total

    def _factor(self, variance: np.ndarray | float, degrees: float) -> np.ndarray:
        """Each path's factor (draw, 1, 1) on new Gaussian steps, which makes them Student's t."""
        squares, rng = np.full(len(self.effects["alpha"]), variance), self.future.rng
        if rng is not None and np.isfinite(degrees):
            squares *= degrees / rng.chisquare(degrees, len(squares))
        return np.minimum(np.sqrt(squares), _HIGHEST_VOLATILITY)[:, None, None]

    def _volatility(self) -> dict[str, np.ndarray]:
        """The factor of each period term."""
        shape, variance = self.design.shape, np.ones(1)
        if "drift" in self.design.terms:
            # A population that is far from its usual pace is likelier to change pace again.
            variance = shape.trend_variance + shape.trend_feedback * self._squared_drift()
        trend = self._factor(variance, shape.trend_degrees)[..., None]
        level = self._factor(1.0, shape.level_degrees)[..., None]
        return {"slope": trend, "drift": trend, "walk": level}

    def _squared_drift(self) -> np.ndarray:
        """The present drift on the first age function, in its prior standard deviations."""
        design = self.design
        sources = [design.over_ages] + [design.common_over_ages] * design.pooled
        parts = [part for source in sources for part in source["drift"].parts.items()]
        variance = sum(self.amplitudes[name] ** 2 * part[0, 0] for name, part in parts)
        return np.asarray(((self.effects["drift"] @ design.basis[:, 0]) ** 2).mean(1) / variance)

    def _stalled_fade(self, rng: np.random.Generator) -> np.ndarray:
        """On some paths a uniform share of the excess that was still to fade stays instead."""
        excess, years, pulses = self.design.excess, self.future.years, self.effects["shock_pulse"]
        end = max(self.design.data.years[-1], excess.years[-1])
        faded = excess.loadings(np.minimum(years, end)) - excess.loadings(years)
        stalls, share = rng.random((2, len(pulses), 1, 1, 1))
        return np.asarray((stalls < self.design.shape.lasting_chance) * share * (pulses @ faded.T))

    # Cohort effects.

    def _add_cohorts(self, effect: CohortEffect, total: np.ndarray) -> np.ndarray:
        """Add an effect to the log rates at its ages, and return its values for new cohorts."""
        design, rng = self.design, self.future.rng
        born = effect.born(self._years).T
        cohorts = np.union1d(effect.cohorts, born)
        known = np.searchsorted(cohorts, effect.cohorts)
        sources = {"": self.effects[effect.name]}
        if design.pooled:
            common = self.effects[f"common_{effect.name}"][:, None]
            sources = {"": sources[""] - common, "common_": common}
        fades = np.isfinite(design.shape.cohort_reach)
        factor = self._factor(1.0, design.shape.level_degrees)
        extended, smooth, fresh = np.zeros((3, *total.shape[:2], len(cohorts)))
        for prefix, values in sources.items():
            covariance = design.over_cohorts(effect, cohorts, prefix)
            prior = np.zeros((*values.shape[:2], len(cohorts)))
            if rng is not None:
                prior = factor * self._draw(covariance, values.shape[:2], rng)
            extended += prior + sum(self._krige(covariance, known, values - prior[..., known]))
            if fades:
                smooth += self._krige(covariance, known, values)[0]
            if fades and rng is not None:
                fresh += factor * self._draw(covariance, values.shape[:2], rng)

        # What fades gives way to the level that each age has now, and to an effect yet unseen.
        left = np.exp(-((self._elapsed / design.shape.cohort_reach) ** 2))
        now = smooth[..., known[effect.index[-1]]] * effect.loading
        for year, cells in enumerate(np.searchsorted(cohorts, born).T):
            drawn = left[year] * extended + np.sqrt(1 - left[year] ** 2) * fresh
            total[..., year] += drawn.take(cells, axis=-1) * effect.loading + (1 - left[year]) * now
        return extended[..., np.searchsorted(cohorts, self.new_cohorts(effect))]

    def _krige(
        self, covariance: Covariance, known: np.ndarray, values: np.ndarray
    ) -> list[np.ndarray]:
        """The mean of each part of a Gaussian process, given their sum at `known` positions."""
        kernels = list(covariance.parts.values())
        sizes = [self.amplitudes[name][:, None, None] ** 2 for name in covariance.parts]
        # One basis makes both parts diagonal, so no draw needs a factorisation of its own.
        ratios, vectors = linalg.eigh(*(kernel[np.ix_(known, known)] for kernel in kernels))
        solved = _times(values, vectors) / (sizes[0] * ratios + sum(sizes[1:]))
        pairs = zip(sizes, kernels, strict=True)
        return [size * _times(solved, vectors.T @ kernel[known]) for size, kernel in pairs]

    def _draw(
        self, covariance: Covariance, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Vectors along a new last axis, each with the amplitudes of its draw along the first."""
        parts = [
            self.amplitudes[name].reshape(-1, *[1] * len(shape))
            * _times(rng.standard_normal((*shape, len(part))), covariance_root(part))
            for name, part in covariance.parts.items()
        ]
        return sum(parts[1:], parts[0])


def new_shocks(
    past: np.ndarray, n_fitted: int, n_years: int, rng: np.random.Generator
) -> np.ndarray:
    """Each year repeats the shock (draw, population, term) of a random past one; most had none."""
    past = np.pad(past, [(0, 0)] * 3 + [(0, 1)])
    chosen = rng.integers(n_fitted + _CALM_YEARS, size=(len(past), 1, 1, n_years))
    return np.take_along_axis(past, np.minimum(chosen, past.shape[3] - 1), axis=3)


def _times(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    # One large product is several times faster than NumPy's loop over small ones.
    return np.tensordot(vectors, matrix, 1)
