"""How well the extended Li-Lee model of each group fits and forecasts a target, on plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesmort.ensembles.stepwise import Risks, stepwise_search
from bayesmort.models.joint.batch_arima import extend, fit_arimas, fit_walks
from bayesmort.models.shared.factors import decompose

RISKS = ("mse", "mae", "mspe", "mape")

# The numbers of the target's partners. The target itself is in every group.
Partners = frozenset[int]


def mean_risk(errors: np.ndarray, log_rates: np.ndarray, risk: str) -> np.ndarray:
    """Equations 2.4 to 2.7 for errors (..., age, year); missing log rates do not count."""
    weights = np.isfinite(log_rates) / np.isfinite(log_rates).sum()
    if risk in ("mspe", "mape"):
        # A rate of exactly 1 has a log of zero, against which no relative error exists.
        errors = errors / np.where(log_rates == 0, np.inf, log_rates)
    losses = errors**2 if risk in ("mse", "mspe") else np.abs(errors)
    return np.nan_to_num(losses, copy=False).reshape(*losses.shape[:-2], -1) @ weights.ravel()


class GroupFits:
    """Fits of one target within any group, from one decomposition of each population."""

    def __init__(self, log_rates: np.ndarray, target: int) -> None:
        separate_fits = [decompose(population, 1).with_unit_sum() for population in log_rates]
        self.n_populations, self.target = len(separate_fits), target
        self._betas = np.concatenate([factors.beta for factors in separate_fits])
        self._kappas = np.concatenate([factors.kappa for factors in separate_fits])
        self._log_rates = log_rates[target]
        self._level = separate_fits[target].level[:, None]
        missing = np.isnan(self._log_rates)
        self._centred = np.where(
            missing, separate_fits[target].changes, self._log_rates - self._level
        )
        self._gram = self._centred.T @ self._centred

    def risks(self, groups: Sequence[Partners], n_specific: int, risk: str) -> np.ndarray:
        """The in-sample risk of each group."""
        beta, kappa, gram = self._common(groups)
        if risk == "mse":
            left_over = np.linalg.eigvalsh(gram)[:, : len(self._gram) - n_specific]
            return left_over.sum(axis=1) / self._centred.size
        residuals, indices = self._specific(beta, kappa, gram, n_specific)
        errors = residuals - residuals @ indices @ indices.mT
        return mean_risk(errors, self._log_rates, risk)

    def forecasts(self, groups: Sequence[Partners], n_specific: int, horizon: int) -> np.ndarray:
        """The expected log rates (group, age, year) of the next years."""
        beta, kappa, gram = self._common(groups)
        residuals, indices = self._specific(beta, kappa, gram, n_specific)
        common = extend(kappa, fit_walks(kappa), horizon)[:, None, -horizon:]
        specific = extend(indices.mT, fit_arimas(indices.mT), horizon)[..., -horizon:]
        return self._level + beta[:, :, None] * common + residuals @ indices @ specific

    def _common(self, groups: Sequence[Partners]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each group's common term, and the Gram matrix of the residuals by a rank-two update."""
        shares = np.zeros((len(groups), self.n_populations))
        for row, partners in zip(shares, groups, strict=True):
            row[[self.target, *partners]] = 1 / (len(partners) + 1)
        beta, kappa = shares @ self._betas, shares @ self._kappas
        half = beta @ self._centred - (beta**2).sum(axis=1, keepdims=True) * kappa / 2
        update = half[:, :, None] * kappa[:, None, :]
        return beta, kappa, self._gram - update - update.mT

    def _specific(
        self, beta: np.ndarray, kappa: np.ndarray, gram: np.ndarray, n_specific: int
    ) -> tuple[np.ndarray, np.ndarray]:
        indices = np.linalg.eigh(gram)[1][:, :, ::-1][:, :, :n_specific]
        return self._centred - beta[:, :, None] * kappa[:, None, :], np.ascontiguousarray(indices)


@dataclass(frozen=True)
class _GroupMoves:
    candidates: Partners
    risks: Risks[Partners]
    shortlist: int | None

    def deletions(self, current: Partners) -> list[Partners]:
        return [current - {member} for member in sorted(current)]

    def additions(self, current: Partners) -> list[Partners]:
        return [current | {other} for other in sorted(self.candidates - current)]

    def substitutions(self, current: Partners) -> list[Partners]:
        smaller, larger = self._best(self.deletions(current)), self._best(self.additions(current))
        return [kept | (grown - current) for kept in smaller for grown in larger]

    def _best(self, groups: list[Partners]) -> list[Partners]:
        if self.shortlist is None or len(groups) <= self.shortlist:
            return groups
        return [groups[position] for position in np.argsort(self.risks(groups))[: self.shortlist]]


def best_groups(
    fits: GroupFits, n_specific: int, risk: str, max_size: int, shortlist: int | None
) -> list[Partners]:
    """The partners of lowest in-sample risk for each size of group."""
    risks = Risks[Partners](partial(fits.risks, n_specific=n_specific, risk=risk))
    moves = _GroupMoves(frozenset(range(fits.n_populations)) - {fits.target}, risks, shortlist)
    return stepwise_search(frozenset(), moves, risks, min(max_size, fits.n_populations))
