"""Log rates for least squares where deaths are too few for a cell's own rate to serve.

Half a death on a tiny exposure is a huge rate, and the log of a small count is biased. So each cell
gets the rate (D + k) / (E + k / m0), the posterior mean under a gamma prior worth k deaths. The
rate m0 comes from the same formula on ever finer totals of the neighbouring cells.
"""

from __future__ import annotations

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.models.shared.counts import weighted_counts

# A population is sparse if some age has no deaths in more than this share of its years.
_SHARE_WITHOUT_DEATHS = 0.1
# A prior standard deviation of 22%, which biases no log rate by more than 1 / (8 k).
_PRIOR_DEATHS = 20.0
_NEIGHBOURING_AGES = 5.0
# An age takes its course over time from the nearest ages that have this many deaths a year.
_DEATHS_FOR_A_TREND = 200.0


def sparse_populations(data: MortalityData) -> np.ndarray:
    """For each population, or for the only one, whether its log rates need steadying."""
    deaths, exposure = _counts(data)
    exposed = exposure > 0
    lacking = (exposed & (deaths == 0)).sum(axis=-1)
    return np.asarray((lacking > _SHARE_WITHOUT_DEATHS * exposed.sum(axis=-1)).any(axis=-1))


def steadied(log_rates: np.ndarray, data: MortalityData) -> np.ndarray:
    """The log rates, with credibility estimates in place of those of the sparse populations.

    Cells that nobody reached get an estimate too. Those that were left out stay NaN.
    """
    sparse = sparse_populations(data)
    if not sparse.any():
        return log_rates
    deaths, exposure = _counts(data)
    unreached = data.exposure == 0 if data.has_counts else data.death_rates.isnull()
    exposed = exposure > 0
    wanted = exposed | (unreached.to_numpy() & exposed.any(axis=1, keepdims=True))
    estimates = np.log(_credible_rates(deaths, exposure, data.ages))
    replaced = np.where(wanted & sparse[:, None, None], estimates, log_rates)
    return replaced.reshape(log_rates.shape)


def _credible_rates(deaths: np.ndarray, exposure: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Rates (population, age, year), corrected by one ratio of actual to expected after another."""
    population, age, year = 0, 1, 2
    distances = np.abs(np.subtract.outer(ages, ages))
    rates = np.full(deaths.shape, (deaths.sum() + 0.5) / exposure.sum())

    def correct(*summed: int, near: np.ndarray | None = None, prior: float = _PRIOR_DEATHS) -> None:
        totals = [cells.sum(summed, keepdims=True) for cells in (deaths, exposure * rates)]
        if near is not None:
            totals = [near @ total for total in totals]
        rates[...] *= (totals[0] + prior) / (totals[1] + prior)

    # The age curve starts level, so it needs weak priors and several rounds.
    for reach in (_NEIGHBOURING_AGES,) * 3 + (1.0,) * 2:
        correct(population, year, near=np.exp(-distances / reach), prior=0.5)
        correct(age, year)
        correct(population, age)
    correct(population, year, prior=2.0)
    correct(population, near=_windows(distances, deaths.sum(axis=population).mean(axis=-1)))
    if len(deaths) > 1:
        correct(year, near=np.exp(-distances / _NEIGHBOURING_AGES))
        correct(year)
        correct(age)
    correct()
    return rates


def _windows(distances: np.ndarray, yearly_deaths: np.ndarray) -> np.ndarray:
    """For each age, 1 at the nearest ages that together have enough deaths for a trend."""
    nearer = (distances[:, None, :] < distances[:, :, None]) @ yearly_deaths
    return (nearer < _DEATHS_FOR_A_TREND) * 1.0


def _counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Weighted deaths and exposures (population, age, year)."""
    cells = weighted_counts(data) if data.has_counts else _implied_counts(data)
    deaths, exposure = (part.reshape(-1, *part.shape[-2:]) for part in cells)
    return deaths, exposure


def _implied_counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Counts for rates alone. A Poisson rate's mean over its variance is its exposure."""
    rates = data.death_rates.to_numpy()
    rates = np.ma.masked_where(~((data.weights.to_numpy() > 0) | (rates == 0)), rates)
    variance = (np.ma.diff(rates) ** 2).mean(axis=-1, keepdims=True) / 2
    by_age = (rates.mean(axis=-1, keepdims=True) / variance).filled(1.0)
    exposure = by_age * ~np.ma.getmaskarray(rates)
    return rates.filled(0.0) * exposure, exposure
