"""Whether deaths scatter more than a Poisson or binomial likelihood allows."""

from __future__ import annotations

import numpy as np

from bayesmort.results.cells import weighted_cells
from bayesmort.results.draws import thinned
from bayesmort.results.fit import Fit

# A Pearson statistic this far above its expectation widens intervals by more than a tenth.
TOLERATED_DISPERSION = 1.25
# Of `local_dispersion`, which is 1 for counts and up to 3 for the largest nations of the HMD.
FAR_BEYOND = 20.0
_FEWEST_DIFFERENCES = 8
_MEDIAN_OF_A_SQUARED_NORMAL = 0.455


def overdispersion_notes(fit: Fit) -> tuple[str, ...]:
    """A note for a Bayesian fit whose intervals are too narrow for that reason."""
    if not fit._observation.has_fixed_variance:
        return ()
    rates = thinned(fit, 50).fitted_rates
    residuals = fit._observation.pearson_residuals(rates, fit.data.deaths, fit.data.exposure)
    # Averaged over the posterior, a squared residual has expectation 1 with no allowance for
    # the parameters.
    squares = weighted_cells((residuals**2).mean(("chain", "draw")), fit.data).to_numpy()
    # A cell whose count is a range has no residual.
    squares = squares[~np.isnan(squares)]
    if not squares.size:
        return ()
    ratio = squares.mean()
    if ratio < max(TOLERATED_DISPERSION, 1 + 3 * squares.std() / np.sqrt(squares.size)):
        return ()
    return (
        f"deaths are overdispersed, with {ratio:.1f} times the variance that the likelihood "
        'allows, so intervals are too narrow. Use likelihood="negative_binomial".',
    )


def scatter_notes(fit: Fit) -> tuple[str, ...]:
    """A note for a fit by any method whose deaths cannot be counts of lives."""
    if fit.members:
        return next(filter(None, map(scatter_notes, fit.members.values())), ())
    if fit.method == "prior" or not fit.data.has_counts or not fit._observation.has_fixed_variance:
        return ()
    data = fit.data
    residuals = fit._observation.pearson_residuals(
        thinned(fit, 1).fitted_rates, data.deaths, data.exposure
    )
    ratio = local_dispersion(np.where(data.weights > 0, residuals.to_numpy()[0, 0], np.nan))
    if ratio < FAR_BEYOND:
        return ()
    return (
        f"deaths scatter from cell to cell with about {ratio:,.0f} times the variance of counts, "
        "so the fit is far less certain than it says. If they are weighted by amounts, or in "
        'another unit than lives, fit the lives. Otherwise use likelihood="negative_binomial".',
    )


def local_dispersion(residuals: np.ndarray) -> float:
    """The variance of Pearson residuals (..., age, year), with NaN in the cells not used.

    It is taken from differences between neighbours, so that a model's smooth misfit does not count,
    and from their median, so that a war or an odd cohort does not. It is 0 if cells are too few.
    """
    for axis in (-2, -1):
        used = np.moveaxis(~np.isnan(residuals), axis, 0)
        if (used[1:] & used[:-1]).any():
            residuals = np.diff(residuals, axis=axis) / np.sqrt(2)
    squares = residuals[np.isfinite(residuals)] ** 2
    if squares.size < _FEWEST_DIFFERENCES:
        return 0.0
    return float(np.median(squares)) / _MEDIAN_OF_A_SQUARED_NORMAL
