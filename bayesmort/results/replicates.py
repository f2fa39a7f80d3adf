"""The deaths that `idata` predicts, made to suit the log-likelihood beside them.

ArviZ leaves a cell out by reweighting its predicted deaths with its log-likelihood. That needs both
to be conditional on the same things. Where a model integrates its effects out of each cell's
density, the predicted deaths must therefore not know the cell's own count either.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesmort.inference.compat import smooth_importance_weights
from bayesmort.results.cells import used_cells, weighted_cells
from bayesmort.results.draws import POSTERIOR_METHODS, thinned
from bayesmort.results.hooks import sampled_fit
from bayesmort.results.protocols import Fitted


def log_likelihood_given_rates(fit: Fitted) -> xr.DataArray:
    """The weighted log-density (chain, draw, cell) at each draw's own rates."""
    return weighted_cells(fit._observation.log_density_of(fit.fitted_rates, fit.data), fit.data)


def predicted_deaths(fit: Fitted) -> np.ndarray:
    """New deaths (chain, draw, cell)."""
    # A stream apart from the fit's own, and the same after saving.
    rng = np.random.default_rng([fit.seed or 0, 1])
    simulated = fit._observation.simulate(fit.fitted_rates, fit.data.exposure, rng)
    deaths = used_cells(simulated, fit.data).to_numpy()
    if not _leaves_cells_out(fit):
        return deaths
    log_ratios = (fit.pointwise_log_likelihood - log_likelihood_given_rates(fit)).to_numpy()
    by_cell = deaths.reshape(-1, deaths.shape[-1]).T
    log_weights, _ = smooth_importance_weights(log_ratios.reshape(by_cell.T.shape).T)
    resampled = [
        values[_resample(weights, rng)]
        for values, weights in zip(by_cell, np.exp(log_weights), strict=True)
    ]
    return np.transpose(resampled).reshape(deaths.shape)


def _leaves_cells_out(fit: Fitted) -> bool:
    if fit.method not in POSTERIOR_METHODS or sampled_fit(fit).model.traits.combination:
        return False
    one_draw = thinned(fit, 1)
    return not np.allclose(one_draw.pointwise_log_likelihood, log_likelihood_given_rates(one_draw))


def _resample(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Positions drawn by weight. As many as possible stay in place, to keep cells correlated."""
    shares = weights / weights.mean()
    positions, surplus = np.arange(len(shares)), np.maximum(shares - 1, 0)
    moved = rng.random(len(shares)) > shares
    if moved.any() and surplus.any():
        positions[moved] = rng.choice(len(shares), moved.sum(), p=surplus / surplus.sum())
    return positions
