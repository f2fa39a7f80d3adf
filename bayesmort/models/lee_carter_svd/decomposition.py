"""The least-squares Lee-Carter fit, and the second-stage estimates of its index."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesmort.data import MortalityData
from bayesmort.errors import FitError
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shared.factors import decompose
from bayesmort.models.shared.few_deaths import steadied
from bayesmort.models.shared.log_rates import observed_log_rates

# Past this age the last rate can stand for the rest of life. Below it, doing so would make life
# expectancy depend on that one rate.
_OLD_AGE = 80

# For trial values of the index and the positions of their years, what should be zero.
Equation = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Decomposition:
    """alpha and beta by age, and kappa by year with NaN where a year has no data."""

    alpha: np.ndarray
    beta: np.ndarray
    kappa: np.ndarray
    problems: tuple[str, ...] = ()

    def rates(self, kappa: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.alpha[:, None] + np.outer(self.beta, kappa), -200, 200))


def log_rates_to_fit(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Steadied log rates and their weights, both zero at an age with fewer than two of them."""
    logs, weights = observed_log_rates(data)
    logs = steadied(np.where(weights > 0, logs, np.nan), data)
    known = np.isfinite(logs)
    known &= known.sum(axis=1, keepdims=True) >= 2
    return np.where(known, logs, 0.0), known * np.where(weights > 0, weights, weights.max())


def measured_ages(data: MortalityData) -> np.ndarray:
    """Whether each age has enough data for a level and a loading of its own."""
    return np.asarray(log_rates_to_fit(data)[1].any(axis=1))


def first_stage(data: MortalityData) -> Decomposition:
    """The weighted least-squares fit of the log rates, with beta summing to one."""
    logs, weights = log_rates_to_fit(data)
    decomposition = decompose(np.where(weights > 0, logs, np.nan), 1, weights)
    (beta,), (kappa,) = decomposition.beta, decomposition.kappa
    if beta.sum() < 1e-9 * np.abs(beta).sum():
        raise FitError(
            "The ages' loadings sum to zero, so they cannot be scaled to sum to one. Mortality "
            "rises at some ages as much as it falls at others: fit those ages apart."
        )
    problem = "Least squares was still moving. Select the ages and years with few gaps."
    return Decomposition(
        decomposition.level,
        beta / beta.sum(),
        kappa * beta.sum(),
        () if decomposition.converged else (problem,),
    )


def adjust_index(fit: Decomposition, data: MortalityData, target: str) -> Decomposition:
    """Solve again for each year's index, so that the fit reproduces the target."""
    if target == "none":
        return fit
    from scipy.optimize import elementwise

    equation = (_life_expectancy if target == "life_expectancy" else _deaths)(fit, data, target)
    years = np.flatnonzero(np.isfinite(fit.kappa))
    start, step = fit.kappa[years], 0.02 / np.abs(fit.beta).max()

    def error(kappa: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return equation(kappa.ravel(), positions.ravel().astype(int)).reshape(kappa.shape)

    search = elementwise.bracket_root(error, start - step, start + step, args=(years,), maxiter=9)
    root = elementwise.find_root(
        error, search.bracket, args=(years,), tolerances={"xatol": 1e-8 * step}
    )
    kappa = fit.kappa.copy()
    kappa[years] = np.where(root.success, root.x, start)
    if root.success.all():
        return replace(fit, kappa=kappa)
    problem = (
        f"No index reproduces the {target.replace('_', ' ')} of "
        f"{', '.join(map(str, data.years[years[~root.success]]))}, where it is left unadjusted. "
        'That happens when beta has both signs or a year has no deaths: try adjust="deaths_by_age" '
        'or "none".'
    )
    return replace(fit, kappa=kappa, problems=(*fit.problems, problem))


def _deaths(fit: Decomposition, data: MortalityData, target: str) -> Equation:
    """The excess of fitted deaths; weighted by beta, it is the Poisson score of the index."""
    deaths, exposure, weights = used_counts(data)
    if target == "deaths_by_age":
        weights = weights * fit.beta[:, None]

    def error(kappa: np.ndarray, years: np.ndarray) -> np.ndarray:
        excess = fit.rates(kappa) * exposure[:, years] - deaths[:, years]
        return (weights[:, years] * excess).sum(axis=0)

    return error


def _life_expectancy(fit: Decomposition, data: MortalityData, target: str) -> Equation:
    logs, weights = log_rates_to_fit(data)
    widths = data.age_widths.astype(float)[:, None]
    if data.ages[-1] >= _OLD_AGE:
        widths[-1] = np.inf

    def years_lived(rates: np.ndarray) -> np.ndarray:
        hazard = rates * widths
        before = np.cumsum(np.vstack([np.zeros_like(hazard[0]), hazard[:-1]]), axis=0)
        return (np.exp(-before) * -np.expm1(-hazard) / rates).sum(axis=0)

    observed = years_lived(np.where(weights > 0, np.exp(logs), fit.rates(fit.kappa)))
    return lambda kappa, years: years_lived(fit.rates(kappa)) - observed[years]


def deviance_ratio(data: MortalityData, target: str) -> float:
    """The mean Poisson deviance with a straight index, over that with the fitted one.

    Booth, Maindonald and Smith (2002). With n ages and m years, the degrees of freedom are
    n (m - 2) and (n - 1) (m - 2). The line has the index's mean and its mean step.
    """
    fit = adjust_index(first_stage(data), data, target)
    deaths, exposure, weights = used_counts(data)
    known = np.flatnonzero(np.isfinite(fit.kappa))
    kappa = fit.kappa[known]
    line = kappa.mean() + (kappa[-1] - kappa[0]) / (known[-1] - known[0]) * (known - known.mean())
    straight, fitted = (
        np.vdot(weights[:, known], special.kl_div(deaths[:, known], means))
        for means in (fit.rates(index) * exposure[:, known] for index in (line, kappa))
    )
    return float(straight / max(fitted, 1e-9) * (1 - 1 / max(len(data.ages), 2)))
