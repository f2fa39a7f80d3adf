"""Convergence checks, vectorised over parameters.

R-hat and the effective sample sizes follow Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).
ArviZ computes the same one parameter at a time, which would take longer than sampling.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft, special

from bayesmort.errors import check_fraction

MAX_R_HAT = 1.01
MIN_ESS = 400
HIGH_PARETO_K = 0.7
_TAILS = (0.05, 0.95)
# The limits at which PyMC warns of full trees, and ArviZ of the energy.
_MOST_FULL_TREES, _LEAST_BFMI = 0.05, 0.3


@dataclass(frozen=True)
class Diagnostics:
    """How a fit went.

    Attributes
    ----------
    problems
        Failed convergence checks in plain words, each with what to try.
    notes
        Warnings about the model's suitability, which do not bear on convergence.
    max_r_hat, min_ess, min_tail_ess
        Of "nuts": the worst R-hat, and the smallest effective sample sizes for the bulk and for
        the 5% and 95% quantiles.
    n_divergences
        The divergent draws of "nuts"; None for a trace that does not record them.

    See Also
    --------
    Fit.summary : The same figures for each parameter.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> bm.LeeCarter().fit(data, "ml").diagnostics.problems
    ()
    """

    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    max_r_hat: float | None = None
    min_ess: float | None = None
    n_divergences: int | None = None
    min_tail_ess: float | None = None

    def _figures(self) -> str:
        """The figures of "nuts" in one line."""
        if self.max_r_hat is None or self.min_ess is None:
            return ""
        tail = "" if self.min_tail_ess is None else f", tail ESS {self.min_tail_ess:,.0f}"
        divergent = "unrecorded" if self.n_divergences is None else self.n_divergences
        return (
            f"R-hat {self.max_r_hat:.3f}, bulk ESS {self.min_ess:,.0f}{tail}, "
            f"{divergent} divergences"
        )


# What a fit has until it is checked. It equals the record of a fit without problems.
UNCHECKED = Diagnostics()


def worst_figures(checks: Iterable[Diagnostics]) -> Diagnostics:
    """The figures of several runs as one, without their problems and notes."""
    checks = list(checks)

    def combined(name: str, rule: Any) -> Any:
        values = [
            value for run_checks in checks if (value := getattr(run_checks, name)) is not None
        ]
        return rule(values) if values else None

    rules = {"max_r_hat": max, "min_ess": min, "min_tail_ess": min, "n_divergences": sum}
    return Diagnostics(**{name: combined(name, rule) for name, rule in rules.items()})


def check_given_draws(parameters: xr.Dataset, method: str) -> Diagnostics:
    """The checks of a fit that was made by hand: those of "nuts", if its draws are chains."""
    chains, draws = (parameters.sizes.get(dim, 0) for dim in ("chain", "draw"))
    if not (parameters.data_vars and chains and draws > 1 and (method == "nuts" or chains > 1)):
        return Diagnostics()
    return check_chains(parameters, None)


def check_run(parameters: xr.Dataset, statistics: xr.Dataset) -> Diagnostics:
    """Judge a run by its draws, and by those of ArviZ's `sample_stats` that it recorded."""
    divergences = int(statistics["diverging"].sum()) if "diverging" in statistics else None
    notes = []
    if "reached_max_treedepth" in statistics:
        share = float(statistics["reached_max_treedepth"].mean())
        if share > _MOST_FULL_TREES:
            notes.append(
                f"{share:.0%} of the sampler's steps hit the limit on the depth of its trees, so "
                "it explores slowly. Try tighter priors or a simpler model."
            )
    if "energy" in statistics:
        energy = statistics["energy"]
        bfmi = float(((energy.diff("draw") ** 2).mean("draw") / energy.var("draw", ddof=1)).min())
        if bfmi < _LEAST_BFMI:
            notes.append(
                f"the sampler's energy moves slowly (E-BFMI {bfmi:.2f}, below {_LEAST_BFMI}), so "
                "it may miss the posterior's tails. Try more draws=, or tighter priors."
            )
    diagnostics = check_chains(parameters, divergences)
    # A run that fails already has its warning, with the same advice.
    return diagnostics if diagnostics.problems else replace(diagnostics, notes=tuple(notes))


def check_chains(parameters: xr.Dataset, divergences: int | None) -> Diagnostics:
    """Judge the draws of a Markov chain sampler."""
    labels, draws = flatten(parameters)
    r_hat, ess = r_hat_and_ess(draws)
    if not np.isfinite(draws).all() or np.isnan(r_hat).all() or np.isnan(ess).all():
        problem = "The chains did not move, or hold values that are not finite. Try tighter priors."
        return Diagnostics((problem,), (), np.inf, 0.0, divergences, 0.0)
    tail = np.where(np.isnan(tail := tail_ess(draws)), ess, tail)
    worst, scarcest, thinnest = np.nanargmax(r_hat), np.nanargmin(ess), np.nanargmin(tail)
    problems = []
    if r_hat[worst] > MAX_R_HAT:
        problems.append(
            f"The chains disagree: R-hat is {r_hat[worst]:.3f} for {labels[worst]}, and should be "
            f"at most {MAX_R_HAT}. Try more draws= and tune=, or a simpler model."
        )
    if ess[scarcest] < MIN_ESS:
        problems.append(
            f"The draws of {labels[scarcest]} are worth only {ess[scarcest]:.0f} independent ones, "
            f"and intervals need {MIN_ESS}. Try more draws=."
        )
    elif tail[thinnest] < MIN_ESS:
        problems.append(
            f"In its tails, the draws of {labels[thinnest]} are worth only {tail[thinnest]:.0f} "
            f"independent ones, and intervals need {MIN_ESS}. Try more draws=."
        )
    if divergences:
        problems.append(
            f"{divergences} draws diverged, so part of the posterior may have been missed. "
            "Try target_accept=0.99, tighter priors or a simpler model."
        )
    figures = float(r_hat[worst]), float(ess[scarcest]), divergences, float(tail[thinnest])
    return Diagnostics(tuple(problems), (), *figures)


def summarise(parameters: xr.Dataset, level: float, *, chains: bool) -> pd.DataFrame:
    """A row for each element of each parameter."""
    tail = (1 - check_fraction("level", level)) / 2
    labels, draws = flatten(parameters)
    pooled = draws.reshape(len(labels), draws.shape[1] * draws.shape[2])
    index = pd.Index(labels, name="parameter")
    if pooled.shape[1] == 1:
        return pd.DataFrame({"estimate": pooled[:, 0]}, index)
    lower, upper = np.quantile(pooled, [tail, 1 - tail], axis=1)
    columns = {"mean": pooled.mean(1), "sd": pooled.std(1, ddof=1), "lower": lower, "upper": upper}
    if chains:
        columns["r_hat"], columns["ess_bulk"] = r_hat_and_ess(draws)
        columns["ess_tail"] = tail_ess(draws)
    return pd.DataFrame(columns, index)


def flatten(parameters: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """Labels such as "kappa[1990]", and the draws as an array (element, chain, draw)."""
    shape = parameters.sizes["chain"], parameters.sizes["draw"]
    labels: list[str] = []
    blocks = [np.empty((0, *shape))]
    for name, values in parameters.data_vars.items():
        values = values.transpose(..., "chain", "draw")
        axes = [values[dim].to_numpy().astype(str) for dim in values.dims[:-2]]
        labels += [f"{name}[{', '.join(key)}]" if key else str(name) for key in product(*axes)]
        blocks.append(values.to_numpy().reshape(-1, *shape))
    return labels, np.concatenate(blocks)


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk ESS of (element, chain, draw); NaN for constants."""
    r_hat, ess = np.full((2, len(draws)), np.nan)
    for rows in _varying(draws):
        split = _split(draws[rows])
        bulk = _normal_scores(split)
        tails = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[rows] = np.fmax(_r_hat(bulk), _r_hat(tails))
            ess[rows] = _effective_size(bulk)
    return r_hat, ess


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller ESS of the 5% and 95% quantiles of (element, chain, draw); NaN for constants."""
    ess = np.full(len(draws), np.nan)
    for rows in _varying(draws):
        limits = np.quantile(draws[rows], _TAILS, axis=(1, 2), keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = [_effective_size(1.0 * _split(draws[rows] <= limit)) for limit in limits]
        ess[rows] = np.fmin(*sizes)
    return ess


def relative_efficiency(parameters: xr.Dataset) -> float:
    """As ArviZ takes it for PSIS: the mean ESS of the elements' means, over the number of draws."""
    if parameters.sizes["chain"] == 1 or not parameters.data_vars:
        return 1.0
    draws = flatten(parameters)[1]
    efficiency = np.ones(len(draws))
    for rows in _varying(draws):
        efficiency[rows] = _effective_size(_split(draws[rows])) / draws[0].size
    return float(np.nanmean(efficiency))


def pareto_k_limit(n_draws: int) -> float:
    """The k above which so many draws give no reliable estimate (Vehtari et al., 2024)."""
    return min(1 - 1 / float(np.log10(n_draws)), HIGH_PARETO_K)


def _varying(draws: np.ndarray) -> Iterator[np.ndarray]:
    """The elements that are not constant, a block at a time."""
    spread, size = np.ptp(draws, axis=(1, 2)), np.abs(draws).max(axis=(1, 2))
    # Elements that a constraint fixes vary by rounding error alone.
    varying = np.flatnonzero(spread > 1e-11 * np.maximum(size, 1e-2))
    # Half a chain needs two draws to have a variance.
    if varying.size and draws.shape[2] >= 4:
        yield from np.array_split(varying, len(varying) // 256 + 1)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    # A rejected move repeats a draw; ties share the mean of their first and last positions.
    position = np.arange(count)
    starts = np.diff(ordered, axis=1, prepend=-np.inf) > 0
    ends = np.roll(starts, -1, axis=1)
    first = np.maximum.accumulate(np.where(starts, position, 0), axis=1)
    last = np.minimum.accumulate(np.where(ends, position, count - 1)[:, ::-1], axis=1)[:, ::-1]
    by_half_rank = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, by_half_rank[first + last], axis=1)
    return scores.reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((length - 1) / length + draws.mean(axis=2).var(axis=1, ddof=1) / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    _, n_chains, length = draws.shape
    padded = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(draws - draws.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + draws.mean(axis=2).var(axis=1, ddof=1)[:, None]
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1
    # Geyer's rule: sum pairs of lags while they stay positive, and force them to fall.
    even = correlation[:, : length - 1 : 2]
    pairs = even + correlation[:, 1:length:2]
    positive = np.logical_and.accumulate(pairs > 0, axis=1)
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * positive).sum(axis=1) - 1
    stop = np.minimum(positive.sum(axis=1), even.shape[1] - 1)
    time += np.maximum(even[np.arange(len(even)), stop], 0)
    size = n_chains * length
    return size / np.maximum(time, 1 / np.log10(size))
