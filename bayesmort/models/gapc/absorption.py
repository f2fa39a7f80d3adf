"""Covariates that the indices can imitate exactly, such as one by year beside a common kappa.

The deaths then fix only the sum of the two. What tells them apart is the process of the index, so
a classical fit regresses the estimated index on the covariate, with that process as the errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayesmort.errors import DataError
from bayesmort.models.gapc.starts import linear_fit
from bayesmort.models.gapc.structure import Effects, Structure
from bayesmort.processes import BaseIndex
from bayesmort.processes.autoregression import polynomials

# Of a covariate's standard deviation: a remainder this small is rounding error.
_NEGLIGIBLE = 1e-4
_MOST_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Imitation:
    """For each covariate, the effects that come nearest to it, and what they leave (age, year)."""

    effects: list[Effects]
    remainders: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, structure: Structure, covariates: np.ndarray, used: np.ndarray) -> Imitation:
        plain = structure.with_arbitrary_age_functions()
        loading = np.ones(len(plain.ages)) if plain.loading is None else plain.loading
        effects, remainders = [], []
        for values in covariates:
            imitation = linear_fit(plain, values, used.astype(float), plain.beta, loading)
            left = values - plain.predictor(imitation)
            if structure.has_alpha:
                # Ages without data have no alpha yet.
                level = np.where(
                    used.any(axis=1), 0.0, np.median(left[:, used.any(axis=0)], axis=1)
                )
                imitation = replace(imitation, alpha=imitation.alpha + level)
            effects.append(imitation)
            remainders.append(left[used])
        return cls(effects, np.array(remainders), covariates[:, used].std(axis=1))

    def absorbed(self, names: Sequence[str], structure: Structure, used: np.ndarray) -> np.ndarray:
        """Whether the effects imitate each covariate. One that nothing identifies is refused."""
        absorbed = self.remainders.std(axis=1) <= _NEGLIGIBLE * self.spreads
        plain = structure.with_arbitrary_age_functions()
        evidence: dict[bool, list[np.ndarray]] = {True: [], False: []}
        for row, name in enumerate(names):
            indices_part = (
                _off_line(plain, self.effects[row], used) if absorbed[row] else self.remainders[row]
            )
            columns = evidence[bool(absorbed[row])]
            columns.append(
                indices_part / (self.spreads[row] * np.sqrt(len(indices_part)) or np.inf)
            )
            if np.linalg.matrix_rank(np.array(columns), _NEGLIGIBLE) < len(columns):
                raise DataError(
                    f"The effect of covariates[{name!r}] cannot be estimated: in the fitted cells "
                    "it is constant, or the level by age, the drift or the other covariates "
                    "already express it. Leave it out, or let it vary by both age and year."
                )
        return absorbed

    def added(self, effects: Effects, coefficients: np.ndarray) -> Effects:
        """The effects with each imitation added, times its coefficient."""
        for imitation, size in zip(self.effects, coefficients, strict=True):
            effects = replace(
                effects,
                alpha=effects.alpha + size * imitation.alpha,
                kappa=effects.kappa + size * imitation.kappa,
                gamma=effects.gamma + size * imitation.gamma,
            )
        return effects

    def regress(
        self, effects: Effects, indices: Sequence[BaseIndex], like: xr.Dataset | None
    ) -> np.ndarray:
        """The coefficients, alternating generalised least squares with the processes' estimates."""
        coefficients, chosen = np.zeros(len(self.effects)), [like] * len(indices)
        for round_ in range(_MOST_ROUNDS):
            rest, rows = self.added(effects, -coefficients), []
            for number, index in enumerate(indices):
                process = index.estimate(rest.index(index.name), chosen[number])
                # An automatic order is chosen with the covariates allowed for, and then kept.
                chosen[number] = process if round_ else like
                versions = np.array(
                    [imitation.index(index.name) for imitation in (rest, *self.effects)]
                )
                rows.append(index.innovations(process, versions))
            errors, regressors = np.split(np.vstack(rows), [1], axis=1)
            if np.linalg.matrix_rank(regressors / self.spreads, _NEGLIGIBLE) < len(coefficients):
                raise DataError(
                    "A covariate does not vary in the look-back window, or only as the process's "
                    "drift does, so its effect cannot be estimated. Leave it out, or change the "
                    "process."
                )
            change = np.linalg.lstsq(regressors, errors[:, 0])[0]
            coefficients = coefficients + change
            if np.abs(change * self.spreads).max() < 1e-7:
                break
        return coefficients


def _off_line(structure: Structure, effects: Effects, used: np.ndarray) -> np.ndarray:
    """The indices less their straight lines, which a drift imitates, in units of the predictor."""
    series = [
        (row, beta, used.any(axis=0)) for row, beta in zip(effects.kappa, effects.beta, strict=True)
    ]
    if structure.n_cohorts:
        series.append((effects.gamma, effects.loading, structure.by_cohort(used) > 0))
    parts = []
    for values, age_function, seen in series:
        line = np.linalg.qr(polynomials(len(values), 2)[seen])[0]
        size = np.sqrt(np.mean(age_function**2))
        parts.append(size * (values[seen] - line @ (line.T @ values[seen])))
    return np.concatenate(parts)
