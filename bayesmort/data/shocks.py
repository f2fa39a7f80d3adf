"""Finding the years of passing excess mortality, for summaries and for every model."""

from __future__ import annotations

from itertools import product

import numpy as np

PANDEMIC_YEARS = (2020, 2021, 2022)
# In those years a shock is expected: these replace the two chances below.
_PANDEMIC_ONSET, _PANDEMIC_PERSISTENCE = 0.3, 0.9
# Rates alone are weighed as if each cell had about this many deaths.
_NOMINAL_DEATHS = 1000.0
_FEWEST_YEARS = 4
# The chances that an episode starts in a year, and that it goes on for another.
_ONSET, _PERSISTENCE = 0.02, 0.6
_LONGEST_EPISODE = 7
# Mortality was once far more volatile, so each era is judged apart, with a margin on either side.
_ERA, _MARGIN = 45, 10
# A shock is an equal mixture of normals with these means, which gives it a heavy right tail.
_SIZES = np.array([0.04, 0.1, 0.25, 0.6])
_RELATIVE_SPREAD = 0.5
# Standard deviations of the level's steps, of passing noise and of the drift's steps.
_TRENDS = np.array(list(product(0.004 * 1.7 ** np.arange(6), (0.003, 0.012, 0.03), (3e-4, 2e-3))))


def counts_for_shocks(
    deaths: np.ndarray, exposure: np.ndarray, rates: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted deaths and exposures (population, age, year), zero where a cell is not used."""
    used = weights > 0
    if np.isnan(exposure[used]).all():
        rates = np.where(used, rates, 0.0)
        usual = rates.sum(axis=-1, keepdims=True) / np.maximum(used.sum(axis=-1, keepdims=True), 1)
        exposure = _NOMINAL_DEATHS / np.where(usual > 0, usual, np.inf)
        deaths = rates * exposure
    shape = (-1, *weights.shape[-2:])
    deaths, exposure = (np.where(used, cells * weights, 0.0) for cells in (deaths, exposure))
    return deaths.reshape(shape), exposure.reshape(shape)


def holds_years(starts: np.ndarray, widths: np.ndarray, years: tuple[int, ...]) -> np.ndarray:
    """Whether each period holds any of the calendar years."""
    since = np.array(years, dtype=int)[:, None] - starts
    return np.asarray(((since >= 0) & (since < widths)).any(axis=0))


def log_mortality_ratio(
    deaths: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The years with data, their log standardised mortality ratios, and the Poisson variances."""
    standard = deaths.sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-300)
    expected = standard @ exposure
    seen = np.flatnonzero(expected > 0)
    observed = deaths.sum(axis=0)[seen] + 0.5
    return seen, np.log(observed / expected[seen]), 1 / observed


def find_shocks(deaths: np.ndarray, exposure: np.ndarray, pandemic: np.ndarray) -> np.ndarray:
    """Whether each year of one population (age, year) belongs to an episode of excess mortality.

    The log of the standardised mortality ratio is a local linear trend, plus noise, plus a term
    that is zero in most years and heavy-tailed in the rest. With the trend's variances integrated
    out on a grid, episodes are added one at a time while they raise the posterior probability.
    `pandemic` marks the years in which one is expected.
    """
    seen, level, noise = log_mortality_ratio(deaths, exposure)
    marked = np.zeros(deaths.shape[1], dtype=bool)
    if len(seen) < _FEWEST_YEARS:
        return marked
    for end in range(len(seen), 0, -_ERA):
        start = max(end - _ERA, 0)
        first = max(start - _MARGIN, 0)
        window = slice(first, max(end + _MARGIN, _ERA + _MARGIN))
        times = seen[window]
        in_episode = _episodes(level[window], noise[window], times - times[0], pandemic[times])
        marked[seen[start:end]] = in_episode[start - first : end - first]
    return marked


def _episodes(
    level: np.ndarray, noise: np.ndarray, times: np.ndarray, pandemic: np.ndarray
) -> np.ndarray:
    marked, level = np.zeros(len(level), dtype=bool), level.copy()
    precision, evidence = _trend_precisions(level, noise, times)
    while marked.sum() < len(level) // 4:
        episode = _best_episode(level, precision, evidence, marked, pandemic)
        if episode is None:
            break
        years, size, evidence = episode
        marked[years] = True
        level[years] -= size
        columns = precision[:, :, years]
        inner = columns[:, years] + np.eye(len(years)) / (_RELATIVE_SPREAD * size) ** 2
        precision = precision - columns @ np.linalg.solve(inner, columns.swapaxes(1, 2))
    return marked


def _trend_precisions(
    level: np.ndarray, noise: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each trend, the precision matrix with a straight line left free, and the log evidence."""
    walk = np.eye(times[-1] + 1).cumsum(axis=0).cumsum(axis=1)
    parts = np.stack([walk, np.eye(len(walk)), walk.cumsum(axis=0).cumsum(axis=1)])[:, times][
        :, :, times
    ]
    contrasts = np.linalg.qr(np.vander(times, 2), mode="complete")[0][:, 2:]
    covariance = contrasts.T @ (np.tensordot(_TRENDS**2, parts, 1) + np.diag(noise)) @ contrasts
    precision = contrasts @ np.linalg.inv(covariance) @ contrasts.T
    return precision, -(precision @ level @ level + np.linalg.slogdet(covariance)[1]) / 2


def _best_episode(
    level: np.ndarray,
    precision: np.ndarray,
    evidence: np.ndarray,
    marked: np.ndarray,
    pandemic: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """The run of years with the best odds above even, its size, and the evidence with it."""
    from scipy import special

    best, best_odds = None, 0.0
    score = precision @ level
    for length in range(1, min(_LONGEST_EPISODE, len(level) // 4) + 1):
        runs = np.lib.stride_tricks.sliding_window_view(np.arange(len(level)), length)
        runs = runs[~marked[runs].any(axis=1)]
        if not len(runs):
            break
        # The axes are size, trend, run, and the years of the run.
        sizes = _SIZES[:, None, None, None]
        variance, run_precision = (
            (_RELATIVE_SPREAD * sizes) ** 2,
            precision[:, runs[..., None], runs[:, None]],
        )
        inner = run_precision * variance[..., None] + np.eye(length)
        left = score[:, runs] - sizes * run_precision.sum(axis=-1)
        further = np.linalg.solve(inner, left[..., None])[..., 0] * variance
        fit = (sizes * (score[:, runs] + left) + further * left).sum(axis=-1)
        joint = evidence[:, None] + (fit - np.linalg.slogdet(inner)[1]) / 2
        total = special.logsumexp(joint, axis=(0, 1))
        mean = (np.exp(joint - total)[..., None] * (sizes + further)).sum(axis=(0, 1))
        odds = (
            total
            - special.logsumexp(evidence)
            + np.log(_prior_odds(runs, marked, pandemic) / len(_SIZES))
        )
        odds[(mean <= 0).any(axis=1)] = -np.inf
        run = int(odds.argmax())
        if odds[run] > best_odds:
            size = int(special.logsumexp(joint[:, :, run], axis=1).argmax())
            best, best_odds = (runs[run], float(_SIZES[size]), joint[size, :, run]), odds[run]
    return best


def _prior_odds(runs: np.ndarray, marked: np.ndarray, pandemic: np.ndarray) -> np.ndarray:
    """The odds of each run of years (run, year) as an episode, or as more of one already found."""
    expected = pandemic[runs]
    # An episode that reaches the last year need not have ended.
    onset = _ONSET * np.where(runs[:, -1] == len(marked) - 1, 1, 1 - _PERSISTENCE)
    onset = np.where(expected[:, 0], _PANDEMIC_ONSET, onset)
    beside = (np.convolve(marked, [1, 0, 1], "same") > 0)[runs].any(axis=1)
    persistence = np.where(expected, _PANDEMIC_PERSISTENCE, _PERSISTENCE)
    return np.where(beside, persistence[:, 0], onset) * persistence[:, 1:].prod(axis=1)
