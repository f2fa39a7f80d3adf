"""A penalised Poisson regression on a grid, by array arithmetic (Currie, Durban and Eilers).

The design matrix is the Kronecker product of an age basis and a year basis. It is never formed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesmort.data import MortalityData
from bayesmort.errors import FitError
from bayesmort.likelihoods import Likelihood
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shared.splines import difference_penalty, penalty_modes

_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class Smooth:
    """The fit at one pair of penalties.

    Up to constants, `loss` is minus the log-likelihood, and `marginal_loss` is the same with the
    coefficients integrated out by Laplace's approximation.
    """

    coefficients: np.ndarray
    loss: float
    marginal_loss: float
    effective_dimension: float
    converged: bool


@dataclass(frozen=True, eq=False)
class SplineRegression:
    """The data, the bases (age, age_knot) and (year, year_knot), and the penalties' shapes."""

    data: MortalityData
    age_basis: np.ndarray
    year_basis: np.ndarray
    age_roughness: np.ndarray
    year_order: int

    @cached_property
    def year_roughness(self) -> np.ndarray:
        return difference_penalty(self.year_basis.shape[1], self.year_order)

    @cached_property
    def _counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return used_counts(self.data)

    @cached_property
    def _eigenvalues(self) -> list[np.ndarray]:
        return [penalty_modes(matrix)[0] for matrix in (self.age_roughness, self.year_roughness)]

    def log_rates(self, coefficients: np.ndarray) -> np.ndarray:
        return self.age_basis @ coefficients @ self.year_basis.T

    def penalty(self, penalties: np.ndarray) -> np.ndarray:
        """The matrix P of the penalty theta' P theta, for coefficients flattened by row."""
        by_age = np.kron(self.age_roughness, np.eye(len(self.year_roughness)))
        by_year = np.kron(np.eye(len(self.age_roughness)), self.year_roughness)
        return penalties[0] * by_age + penalties[1] * by_year

    def information(self, coefficients: np.ndarray, likelihood: Likelihood) -> np.ndarray:
        """The expected information B'WB about the coefficients."""
        return self._cross_product(self.cell_information(coefficients, likelihood))

    def cell_information(self, coefficients: np.ndarray, likelihood: Likelihood) -> np.ndarray:
        """The weights W: the expected information about each cell's log rate."""
        _, exposure, weights = self._counts
        rates = np.exp(self.log_rates(coefficients))
        return weights * likelihood.expected_information(rates, exposure)

    def smooth(
        self, penalties: np.ndarray, likelihood: Likelihood, start: np.ndarray | None = None
    ) -> Smooth:
        """Maximise the penalised likelihood by Fisher scoring with step halving."""
        deaths, exposure, weights = self._counts
        penalty = self.penalty(penalties)

        @np.errstate(over="ignore", invalid="ignore")
        def losses(theta: np.ndarray) -> tuple[float, float]:
            rates = np.exp(self.log_rates(theta))
            loss = float((weights * likelihood.loss(rates, deaths, exposure)).sum())
            return loss + theta.ravel() @ penalty @ theta.ravel() / 2, loss

        theta = self._first_guess(penalty) if start is None else start
        objective, loss = losses(theta)
        for _ in range(_MAX_STEPS):
            rates = np.exp(self.log_rates(theta))
            residuals = weights * likelihood.derivatives(rates, deaths, exposure)[0]
            score = self._project(residuals) - penalty @ theta.ravel()
            information = self.information(theta, likelihood)
            factor = factorise(information + penalty)
            step = linalg.cho_solve((factor, True), score, check_finite=False)
            # Near the optimum, rounding in the objective outweighs the gain of a step.
            converged = bool(score @ step < 1e-3)
            for length in 0.5 ** np.arange(30):
                trial = theta + length * step.reshape(theta.shape)
                trial_losses = losses(trial)
                if converged or trial_losses[0] <= objective:
                    theta, (objective, loss) = trial, trial_losses
                    break
            if converged:
                break
        inverse = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
        trace = 2 * np.vdot(inverse, information) - np.diag(inverse) @ np.diag(information)
        prior = np.add.outer(*map(np.multiply, penalties, self._eigenvalues))
        marginal = objective + np.log(np.diag(factor)).sum() - np.log(prior[prior > 0]).sum() / 2
        return Smooth(theta, loss, float(marginal), float(trace), converged)

    def _first_guess(self, penalty: np.ndarray) -> np.ndarray:
        deaths, exposure, weights = self._counts
        crude = np.log(np.divide(deaths + 0.5, exposure, np.ones(deaths.shape), where=weights > 0))
        precision = weights * (deaths + 0.5)
        factor = factorise(self._cross_product(precision) + penalty)
        theta = linalg.cho_solve((factor, True), self._project(precision * crude))
        return theta.reshape(self.age_basis.shape[1], -1)

    def _project(self, cells: np.ndarray) -> np.ndarray:
        return (self.age_basis.T @ cells @ self.year_basis).ravel()

    def _cross_product(self, cells: np.ndarray) -> np.ndarray:
        n_age, n_year = self.age_basis.shape[1], self.year_basis.shape[1]
        blocks = _row_tensor(self.age_basis).T @ cells @ _row_tensor(self.year_basis)
        blocks = blocks.reshape(n_age, n_age, n_year, n_year).transpose(0, 2, 1, 3)
        return blocks.reshape(n_age * n_year, -1)


def factorise(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor."""
    try:
        return linalg.cholesky(matrix, lower=True, check_finite=False)
    except linalg.LinAlgError as error:
        raise FitError(
            "PSplines cannot determine its surface from these deaths. Select more ages and years "
            "that have deaths, or raise age_penalty= and year_penalty=."
        ) from error


def _row_tensor(basis: np.ndarray) -> np.ndarray:
    return (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
