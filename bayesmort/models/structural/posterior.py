"""The exact Gaussian posterior of every effect, given the amplitudes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from bayesmort._support.parallel import map_in_threads
from bayesmort.models.structural.banded import cholesky, inverse_root
from bayesmort.models.structural.design import Amplitudes, Covariance, Design
from bayesmort.models.structural.population import Cells, PopulationLikelihood, Smoothed

_KEPT_BYTES = 30 * 2**20


class _Prior:
    """Independent blocks of coefficients, each normal with mean zero."""

    def __init__(
        self, blocks: Mapping[str, Covariance], design: Design, amplitudes: Amplitudes
    ) -> None:
        self._blocks = [(design.columns[kind], block) for kind, block in blocks.items()]
        size = max(rows.stop for rows, _ in self._blocks)
        self.precision, self.log_determinant = np.zeros((size, size)), 0.0
        for rows, block in self._blocks:
            root, log_determinant = inverse_root(block.at(amplitudes))
            self.precision[rows, rows] = root.T @ root
            self.log_determinant += log_determinant

    def gradient(self, mean: np.ndarray, covariance: np.ndarray) -> dict[str, float]:
        """By squared amplitude, given each copy's posterior mean, and their summed covariance."""
        gradient: dict[str, float] = {}
        for rows, block in self._blocks:
            precision = self.precision[rows, rows]
            score = mean[:, rows] @ precision
            excess = precision @ covariance[rows, rows] @ precision - len(mean) * precision
            excess += score.T @ score
            gradient |= {name: np.vdot(excess, part) / 2 for name, part in block.parts.items()}
        return gradient


class _Conditional:
    """A population's own coefficients given the common ones c: mean - gain c, and a root."""

    def __init__(self, information: np.ndarray, prior: _Prior) -> None:
        self._own = own = slice(len(prior.precision))
        self._factor, self.log_determinant = cholesky(information[own, own] + prior.precision)
        self.mean = lapack.dpotrs(self._factor, information[own, -1], lower=True)[0]

    def integrate_out(self, information: np.ndarray) -> np.ndarray:
        """Set `gain`, and return the information that is left for the common coefficients."""
        # Transposed, the rows of the information are in the order that BLAS wants.
        whitened = blas.dtrmm(1.0, self.root, information[self._own].T, side=1)
        self.gain = blas.dtrmm(1.0, self.root, whitened, side=1, trans_a=1).T[:, :-1]
        information -= whitened @ whitened.T
        return information

    @cached_property
    def root(self) -> np.ndarray:
        return lapack.dtrtri(self._factor.T, lower=False)[0]

    def times_root(self, columns: np.ndarray) -> np.ndarray:
        """The same as `root @ columns`, without the cost of an inverse."""
        return lapack.dtrtrs(self._factor, columns, lower=True, trans=1)[0]


class Posterior:
    """The effects of one population, or of a pool whose coefficients are own plus common."""

    def __init__(self, design: Design, cells: Sequence[Cells], amplitudes: Amplitudes) -> None:
        self.design, self.amplitudes = design, amplitudes
        # Once it has freed a block this large, glibc keeps the matrices' memory between calls.
        # Fetching it anew from the system each time takes a quarter of a gradient.
        np.empty(_KEPT_BYTES, np.uint8)
        self._prior = _Prior(design.own_priors, design, amplitudes)

        def condition(own_cells: Cells) -> tuple[PopulationLikelihood, _Conditional, Any]:
            likelihood = PopulationLikelihood(design, own_cells, amplitudes)
            conditional = _Conditional(information := likelihood.information(), self._prior)
            return (
                likelihood,
                conditional,
                conditional.integrate_out(information) if design.pooled else 0.0,
            )

        self.likelihoods: list[PopulationLikelihood] = []
        self._own: list[_Conditional] = []
        shared = np.zeros(())
        for likelihood, conditional, left in map_in_threads(condition, cells):
            self.likelihoods.append(likelihood)
            self._own.append(conditional)
            shared = shared + left
        if design.pooled:
            self._common_prior = _Prior(design.common_priors, design, amplitudes)
            precision = shared[:-1, :-1] + self._common_prior.precision
            inverse, self._common_log_determinant = inverse_root(precision)
            self._common_root = inverse.T
            self._common_mean = inverse.T @ (inverse @ shared[:-1, -1])

    @cached_property
    def log_density(self) -> float:
        """The marginal log-density of the cells' log rates."""
        common, total = None, 0.0
        if self.design.pooled:
            common = self._common_mean
            total += self._common_log_determinant + self._common_prior.log_determinant
            total += common @ self._common_prior.precision @ common
        for likelihood, conditional in zip(self.likelihoods, self._own, strict=True):
            mean = (
                conditional.mean if common is None else conditional.mean - conditional.gain @ common
            )
            total += (
                likelihood.log_determinant
                + conditional.log_determinant
                + self._prior.log_determinant
            )
            total += mean @ self._prior.precision @ mean + likelihood.misfit(_plus(mean, common))
        return -float(total) / 2

    @property
    def smoothed(self) -> list[Smoothed]:
        """Each population's fitted log rates."""
        return self._smoothing[0]

    @property
    def gradient(self) -> dict[str, float]:
        """The derivative of `log_density` in each amplitude."""
        return {name: 2 * self.amplitudes[name] * by for name, by in self._smoothing[1].items()}

    def effects(self, count: int, rng: np.random.Generator | None) -> dict[str, np.ndarray]:
        """Joint draws (draw, population, ...) of the effects, or without `rng` their mean."""

        def normals(mean: np.ndarray) -> np.ndarray:
            shape = (len(mean), count)
            return np.zeros(shape) if rng is None else rng.standard_normal(shape)

        common = None
        if self.design.pooled:
            common = self._common_mean[:, None] + self._common_root @ normals(self._common_mean)
        shocked = np.any([likelihood.cells.shocked for likelihood in self.likelihoods], axis=0)
        populations = []
        for likelihood, conditional in zip(self.likelihoods, self._own, strict=True):
            drawn = conditional.mean[:, None] + conditional.times_root(normals(conditional.mean))
            coefficients = (
                drawn if common is None else _plus(drawn - conditional.gain @ common, common)
            )
            periods = likelihood.period_effects(coefficients, rng)
            populations.append(_named_effects(self.design, coefficients, periods, shocked))
        effects = {name: np.stack([p[name] for p in populations], 1) for name in populations[0]}
        if common is not None:
            for each in self.design.cohort_effects:
                effects[f"common_{each.name}"] = common[self.design.columns[each.name]].T
        return effects

    @cached_property
    def _smoothing(self) -> tuple[list[Smoothed], dict[str, float]]:
        gradient: Counter[str] = Counter()
        smoothed, means, summed = [], [], np.zeros_like(self._prior.precision)
        if self.design.pooled:
            common = self._common_root @ self._common_root.T
            gradient.update(self._common_prior.gradient(self._common_mean[None], common))

        def smooth(number: int) -> tuple[np.ndarray, np.ndarray, Smoothed]:
            conditional = self._own[number]
            mean = total = conditional.mean
            covariance = joint = conditional.root @ conditional.root.T
            if self.design.pooled:
                mean = mean - conditional.gain @ self._common_mean
                total = _plus(mean, self._common_mean)
                cross = -conditional.gain @ common
                covariance = covariance - cross @ conditional.gain.T
                joint = _plus(cross, _plus(cross, common).T)
                joint[: len(mean), : len(mean)] += covariance
            return mean, covariance, self.likelihoods[number].smooth(total, joint)

        for mean, covariance, cells in map_in_threads(smooth, range(len(self._own))):
            means.append(mean)
            summed += covariance
            smoothed.append(cells)
            gradient.update(cells.gradient)
        gradient.update(self._prior.gradient(np.array(means), summed))
        return smoothed, dict(gradient)


def _plus(specific: np.ndarray, common: np.ndarray | None) -> np.ndarray:
    if common is None:
        return specific
    total = common.copy()
    total[: len(specific)] += specific
    return total


def _named_effects(
    design: Design, coefficients: np.ndarray, periods: dict[str, np.ndarray], shocked: np.ndarray
) -> dict[str, np.ndarray]:
    columns, basis, count = design.columns, design.basis, coefficients.shape[1]
    nothing = np.zeros((len(design.years) + 1, design.n_terms, count))
    total = sum(periods.values(), nothing.copy())
    if design.pooled:
        common = coefficients[columns["period"]].reshape(-1, design.n_leading, count)
        total[:, : design.n_leading] += common
    pulses = coefficients[columns["pulse"]].reshape(-1, design.n_terms * count)
    excess = (design.pulse_loadings @ pulses).reshape(-1, design.n_terms, count)
    return {
        "alpha": design.usual_level + coefficients[columns["alpha"]].T,
        "slope": design.usual_slope + (basis @ coefficients[columns["slope"]]).T,
        "drift": (basis @ total[-1]).T,
        **{each.name: coefficients[columns[each.name]].T for each in design.cohort_effects},
        "kappa": (total[:-1] + excess).T,
        "shock": (periods.get("passing", nothing)[:-1] + excess)[shocked].T,
        "shock_pulse": pulses.reshape(-1, design.n_terms, count).T,
    }
