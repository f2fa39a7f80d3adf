"""The leave-one-out density and the WAIC of each cell of a Bayesian fit, with no refit."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayesmort.data import MortalityData
from bayesmort.data.usage import known_cells
from bayesmort.errors import ArgumentError
from bayesmort.inference.checks.diagnostics import pareto_k_limit, relative_efficiency
from bayesmort.inference.compat import smooth_importance_weights
from bayesmort.results.arviz_groups import stored_group
from bayesmort.results.draws import POSTERIOR_METHODS, count_draws
from bayesmort.results.fit import Fit

_CELLS_AT_ONCE = 500
# A range that is this likely in every draw gives nearly equal weights, whatever their tail's shape.
_NEARLY_CERTAIN = 0.9
# Log-densities by LOO, by WAIC and with the cell left in; then k, and whether k is too high.
_ROWS = ("elpd_loo", "elpd_waic", "within", "pareto_k", "high_pareto_k")
_SHOCKS = "the excess of its shocks is estimated from the deaths that it would be scored on"


def check_posterior(fit: Fit) -> None:
    if fit.method not in POSTERIOR_METHODS:
        raise ArgumentError(
            f'LOO and WAIC need a posterior, and this fit is by "{fit.method}". '
            'Fit by "nuts" or "laplace", or pass the "ml" fit for AIC and BIC.'
        )


def smoothed_criteria(fit: Fit) -> dict[str, np.ndarray]:
    """The `_ROWS` over the cells of positive weight, taking the fit's posterior at its word."""
    shares = fit.model._shares(fit)
    return dict(zip(_ROWS, _of_mixture(fit, shares) if shares else _of_posterior(fit), strict=True))


def seen_beforehand(fit: Fit) -> tuple[np.ndarray, list[str]]:
    """The cells whose deaths shaped the fit outside its likelihood, and the ways in which they did.

    Importance sampling takes a cell out of the likelihood alone, so it flatters the fit in those.
    """
    used = fit.data.weights.to_numpy() > 0
    reason = fit.model._loo_obstacle(fit._underlying)
    seen, reasons = np.full(used.sum(), bool(reason)), [reason] if reason else []
    if fit._excess is not None and fit.model.traits.shocks == "offset":
        shocked = fit._excess.offset.reshape(used.shape)[used] != 0
        seen |= shocked
        reasons += [_SHOCKS] if shocked.any() else []
    for member in fit.members.values():
        theirs, why = seen_beforehand(member)
        theirs = on_cells(as_grid(theirs, member.data), fit.data) > 0
        seen |= theirs
        reasons += why if theirs.any() else []
    return seen, list(dict.fromkeys(reasons))


def as_grid(cells: np.ndarray, data: MortalityData) -> xr.DataArray:
    """Values of the cells of positive weight on the data's grid, with NaN in the others."""
    grid = np.full(data.weights.shape, np.nan)
    grid[data.weights.to_numpy() > 0] = cells
    return data.weights.copy(data=grid)


def on_grid_of(values: xr.DataArray, data: MortalityData) -> np.ndarray:
    """Labelled values from a larger or smaller grid on that of the data; NaN where it has none."""
    grid = data.weights.reset_coords(drop=True)
    if "population" in values.dims and not data.populations:
        values = values.sel(population=data.label)
    values = values.reset_coords(drop=True).reindex_like(grid).broadcast_like(grid)
    return values.transpose(*grid.dims).to_numpy()


def on_cells(values: xr.DataArray, data: MortalityData) -> np.ndarray:
    """The same in the cells of positive weight."""
    return on_grid_of(values, data)[data.weights.to_numpy() > 0]


def _of_posterior(fit: Fit) -> np.ndarray:
    pointwise = fit.pointwise_log_likelihood.to_numpy()
    pointwise = pointwise.reshape(-1, pointwise.shape[-1])
    efficiency, limit = _efficiency(fit), pareto_k_limit(count_draws(fit))
    is_suppressed = ~known_cells(fit.data)[fit.data.weights.to_numpy() > 0]
    is_harmless = is_suppressed & (pointwise.min(axis=0) > np.log(_NEARLY_CERTAIN))
    blocks = []
    for first in range(0, pointwise.shape[1], _CELLS_AT_ONCE):
        cells = np.ascontiguousarray(pointwise[:, first : first + _CELLS_AT_ONCE].T)
        log_weights, pareto_k = smooth_importance_weights(-cells, efficiency)
        within = logsumexp(cells, axis=1) - np.log(cells.shape[1])
        loo = logsumexp(cells + log_weights, axis=1)
        is_high = (pareto_k > limit) & ~is_harmless[first : first + _CELLS_AT_ONCE]
        blocks.append([loo, within - cells.var(axis=1, ddof=1), within, pareto_k, is_high])
    return np.hstack(blocks)


def _efficiency(fit: Fit) -> float:
    """That of the variables in the posterior of `fit.idata`, on which ArviZ takes it."""
    sampled = fit.model._sampled_fit(fit)
    parts = sampled.members.values() if sampled.members else [sampled]
    posteriors = (part.parameters.assign(stored_group(part, "auxiliary")) for part in parts)
    return float(np.mean([relative_efficiency(posterior) for posterior in posteriors]))


def _of_mixture(fit: Fit, shares: list[tuple[Fit, xr.DataArray]]) -> np.ndarray:
    """The same rows from the members' own.

    Importance sampling over their pooled draws would give a harmonic mean of their densities.
    """
    rows, parts = [], []
    for member, share in shares:
        if share.any():
            grids = [as_grid(row, member.data) for row in smoothed_criteria(member).values()]
            # A cell's weight multiplies the logarithm of the mixture, not those of its parts.
            grids[:3] = [values / member.data.weights for values in grids[:3]]
            rows.append([on_cells(values, fit.data) for values in grids])
            parts.append(on_cells(share, fit.data))
    weights = np.array(parts)[:, None]
    mixed = np.where(weights > 0, rows, -np.inf)
    densities = logsumexp(mixed[:, :3], axis=0, b=weights) * on_cells(fit.data.weights, fit.data)
    return np.vstack([densities, mixed[:, 3:].max(axis=0)])
