"""The posterior of a list of terms given their scales, and the marginal likelihood of those.

The likelihood is quadratic in the terms' sum, exactly or as `expansion` makes it. The areas' own
coefficients are eliminated first (`areas`), which leaves a dense problem in the common ones.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesmort.models.terms.areas import AreaFactor
from bayesmort.models.terms.dense import DensePosterior, consecutive, inverse_of_lower
from bayesmort.models.terms.design import Columns, Design, Information
from bayesmort.models.terms.kernels import Values
from bayesmort.models.terms.term import Term


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A log-likelihood of the coefficients u: constant + score'u - u' information u / 2."""

    constant: float
    area_score: np.ndarray
    common_score: np.ndarray
    information: Information


class TermPosterior:
    """At given values of the terms' parameters."""

    def __init__(self, design: Design, quadratic: Quadratic, values: Values) -> None:
        self.design, self.values, self._quadratic = design, values, quadratic
        information = quadratic.information
        roots = {term: term.root(values) for term in design.terms}
        local_roots = [roots[term] for term, _ in _repeats(design.local)]
        self._root = linalg.block_diag(np.zeros((0, 0)), *local_roots)
        within = self._root.T @ information.within @ self._root
        self._areas = AreaFactor(within, design.n_spatial, design.field)
        self._coupling = self._forward(information.coupling)
        self._area_score = self._forward(quadratic.area_score[..., None])
        self._common = DensePosterior(
            information.common - self._coupling.T @ self._coupling,
            quadratic.common_score - (self._coupling.T @ self._area_score)[:, 0],
            [roots[term] for term, _ in _repeats(design.common)],
        )

    @property
    def log_density(self) -> float:
        """The log-likelihood with the effects integrated out."""
        areas = np.vdot(self._area_score, self._area_score) - self._areas.log_determinant
        return float(self._quadratic.constant + areas / 2 + self._common.log_volume)

    @cached_property
    def mean(self) -> dict[str, np.ndarray]:
        """The expected values of each term, as one draw."""
        return self.design.effects(self._root @ self._area_mean, self._common.mean[:, None])

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        """Joint draws (draw, *dims) of each term's values."""
        normals = rng.standard_normal((len(self._coupling), count))
        common = self._common.deviations(rng.standard_normal((self.design.n_common, count)))
        common += self._common.mean[:, None]
        by_area = self._areas.backward(self._area_score - self._coupling @ common + normals)
        return self.design.effects(self._root @ by_area, common)

    def gradient(self) -> dict[str, float]:
        """That of `log_density`, by the logarithm of each parameter."""
        gradient: dict[str, float] = defaultdict(float)
        for term, (pull, gained) in self._by_covariance.items():
            for name, derivative in term.derivatives(self.values).items():
                gradient[name] += float(np.vdot(derivative, pull - gained)) / 2
        return dict(gradient)

    def parameter_sizes(self) -> dict[str, float]:
        """The effective number of coefficients that each scale governs."""
        sizes: dict[str, float] = defaultdict(float)
        for term, (_, gained) in self._by_covariance.items():
            for name, derivative in term.derivatives(self.values).items():
                sizes[name] += float(np.vdot(derivative, gained)) / 2
        return dict(sizes)

    @property
    def n_parameters(self) -> float:
        """The effective number of coefficients."""
        pairs = self._by_covariance.items()
        return float(sum(np.vdot(term.covariance(self.values), pair[1]) for term, pair in pairs))

    def average_information(self, names: Sequence[str]) -> np.ndarray:
        """Nearly minus the Hessian in the parameters' logarithms (Gilmour et al., 1995)."""
        design = self.design
        by_area = np.zeros((design.n_areas, design.n_local, len(names)))
        common = np.zeros((design.n_common, len(names)))
        area_weights = self._area_mean[..., 0] @ inverse_of_lower(self._root)
        for columns, weights, moves in (
            (design.local, area_weights, by_area),
            (design.common, self._common.weights, common),
        ):
            for term, block in _repeats(columns):
                for name, derivative in term.derivatives(self.values).items():
                    moves[..., block, names.index(name)] += weights[..., block] @ derivative
        area_pull, common_pull = self._quadratic.information.times(by_area, common)
        total = np.tensordot(by_area, area_pull, ((0, 1), (0, 1))) + common.T @ common_pull
        absorbed = self._forward(area_pull)
        shared = self._common.spread.T @ (common_pull - self._coupling.T @ absorbed)
        return (total - absorbed.T @ absorbed - shared.T @ shared) / 2

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return self._areas.forward(self._root.T @ columns)

    @cached_property
    def _area_mean(self) -> np.ndarray:
        """Whitened, as (area, coefficient, 1)."""
        return self._areas.backward(self._area_score - self._coupling @ self._common.mean[:, None])

    @cached_property
    def _by_covariance(self) -> dict[Term, np.ndarray]:
        """For each term, two matrices: their difference is twice the derivative by its covariance.

        The first is the pull of the estimates, and the second the precision that the data add.
        """
        pairs = {term: np.zeros((2, term.size, term.size)) for term in self.design.terms}
        for term, block in _repeats(self.design.common):
            weights = self._common.weights[block]
            pairs[term] += np.outer(weights, weights), self._common.precision_gained(block)

        through_common = self._areas.backward(self._coupling @ self._common.spread)
        gained = self._areas.share_learnt() - self._areas.penalised(through_common)
        inverse = inverse_of_lower(self._root)
        local = inverse.T @ np.array([self._areas.penalised(self._area_mean), gained]) @ inverse
        for term, block in _repeats(self.design.local):
            pairs[term] += local[:, block, block]
        return pairs


def _repeats(columns: Sequence[Columns]) -> Iterator[tuple[Term, slice]]:
    """Each term, as often as its strata repeat it, and where those coefficients lie."""
    terms = [each.term for each in columns for _ in range(each.by_population.shape[1])]
    return zip(terms, consecutive([term.size for term in terms]), strict=True)
