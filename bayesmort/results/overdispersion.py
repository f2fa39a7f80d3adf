"""Whether deaths scatter more than a Poisson or binomial likelihood allows."""

from __future__ import annotations

import numpy as np

from bayesmort.results.cells import weighted_cells
from bayesmort.results.draws import thinned
from bayesmort.results.fit import Fit
from bayesmort.results.hooks import observation_of

# A Pearson statistic this far above its expectation widens intervals by more than a tenth.
TOLERATED_DISPERSION = 1.25


def overdispersion_notes(fit: Fit) -> tuple[str, ...]:
    """A note for a Bayesian fit whose intervals are too narrow for that reason."""
    if not observation_of(fit).has_fixed_variance:
        return ()
    rates = thinned(fit, 50).fitted_rates
    residuals = observation_of(fit).pearson_residuals(rates, fit.data.deaths, fit.data.exposure)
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
