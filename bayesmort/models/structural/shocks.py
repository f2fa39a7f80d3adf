"""Finding the years of a transient shock.

A year's effect has heavy tails: usually it is small, and rarely a far wider one is added. Wide
years come in runs, as pandemics and wars do. The search finds the most probable set of them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesmort.models.structural.design import Amplitudes, Design
from bayesmort.models.structural.posterior import yearly_information
from bayesmort.models.structural.surface import Cells

_SIZES = {"broad": 0.12, "local": 0.03}
_LONGEST_RUN = 7
# Log prior odds that a run starts in a given year, and that it goes on for another.
_START, _CONTINUE = np.log(1 / 100), np.log(1 / 2)
# Most years must be ordinary, or there is no trend for a shock to depart from.
_LARGEST_SHARE = 1 / 3


def find_shocks(design: Design, cells: Cells, amplitudes: Amplitudes) -> np.ndarray:
    """Whether each year of one population is a shock, whatever `cells` has marked."""
    cells = replace(cells, shocked=np.zeros_like(cells.shocked))
    n_years, size = len(design.years), design.n_leading
    root = np.linalg.cholesky(design.shock_covariance(_SIZES)[:size, :size])
    scaling = np.kron(np.eye(n_years), root)
    system = scaling.T @ yearly_information(design, cells, amplitudes)
    system[:, :-1] = system[:, :-1] @ scaling
    # The change in all deaths that each of a year's standardised effects would make.
    excess = (cells.precision * cells.weights) @ design.basis[:, :size] @ root

    shocked = np.zeros(n_years, dtype=bool)
    while run := _best_run(_given(system, shocked), excess, shocked):
        shocked[run] = True
    # A run that was taken early may owe its evidence to years that were taken later.
    for year in np.flatnonzero(shocked):
        shocked[year] = False
        gain, _ = _evidence(_given(system, shocked), np.array([[year]]), size)
        shocked[year] = gain[0] + _prior_gain(shocked, np.array([[year]]))[0] > 0
    return shocked


def _given(system: np.ndarray, shocked: np.ndarray) -> np.ndarray:
    """The information and the score that remain once these years have their shocks."""
    rows = np.flatnonzero(np.repeat(shocked, len(system) // len(shocked)))
    inner = system[np.ix_(rows, rows)] + np.eye(len(rows))
    return system - system[:, rows] @ np.linalg.solve(inner, system[rows])


def _best_run(system: np.ndarray, excess: np.ndarray, shocked: np.ndarray) -> list[int]:
    """The run of ordinary years whose marking most raises the posterior, or none."""
    n_years, size = excess.shape
    room = int(_LARGEST_SHARE * excess.any(axis=1).sum()) - shocked.sum()
    best, best_gain = [], 0.0
    for length in range(1, min(_LONGEST_RUN, room) + 1):
        runs = np.arange(n_years - length + 1)[:, None] + np.arange(length)
        runs = runs[~shocked[runs].any(axis=1)]
        gains, effects = _evidence(system, runs, size)
        gains += _prior_gain(shocked, runs)
        # A fall in deaths is left to the trend: mistaking progress for a shock would undo it.
        gains[((effects * excess[runs]).sum(axis=2) <= 0).any(axis=1)] = -np.inf
        if gains.size and gains.max() > best_gain:
            best, best_gain = runs[gains.argmax()].tolist(), gains.max()
    return best


def _evidence(system: np.ndarray, runs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each run's log Bayes factor, and its standardised shocks (run, year, age function)."""
    rows = (runs[..., None] * size + np.arange(size)).reshape(len(runs), runs.shape[1] * size)
    precision = system[rows[:, :, None], rows[:, None, :]] + np.eye(rows.shape[1])
    score = system[rows, -1]
    effects = np.linalg.solve(precision, score[..., None])[..., 0]
    gains = ((score * effects).sum(axis=1) - np.linalg.slogdet(precision)[1]) / 2
    return gains, effects.reshape(*runs.shape, size)


def _prior_gain(shocked: np.ndarray, runs: np.ndarray) -> np.ndarray:
    padded = np.pad(shocked, 1).astype(int)
    new_runs = 1 - padded[runs[:, 0]] - padded[runs[:, -1] + 2]
    return runs.shape[1] * _CONTINUE + new_runs * (_START - _CONTINUE)
