"""The value at risk of a liability, and how well its paths determine it."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np
import xarray as xr

from bayesmort.errors import (
    ArgumentError,
    DataWarning,
    ModelWarning,
    check_choice,
    check_fraction,
    warn,
)
from bayesmort.results.draws import SAMPLE_DIMS

# With fewer paths beyond it, a sample quantile is noisy and leans towards the centre.
_PATHS_IN_THE_TAIL = 10


def value_at_risk(
    values: xr.DataArray, level: float = 0.995, *, above_mean: bool = False
) -> xr.DataArray:
    """The value that a liability stays below with probability `level`, over chains and draws.

    On prices it measures uncertainty about mortality over the whole run-off, in a portfolio so
    large that the luck of single lives averages out. It warns if fewer than ten paths lie beyond
    the quantile, so a level of 0.995 needs 2,000.

    Parameters
    ----------
    values
        Prices with draws, any sum of prices from one forecast, or the `liability` of a list of
        members.
    level
        The probability, between 0 and 1.
    above_mean
        Whether to subtract the mean, which gives the capital to hold beyond the best estimate.

    Returns
    -------
    xarray.DataArray
        The quantile, over any dimensions other than chain and draw. Its attribute
        `monte_carlo_error` is the standard error sqrt(level (1 - level) / n) / f of a quantile of n
        independent paths with density f there.

    See Also
    --------
    one_year_value_at_risk : What one more year of deaths can do to the best estimate.
    value_members : A liability that includes the luck of single lives.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> price = bm.annuity(fit.forecast(20, n_paths=2000, seed=1), 65, interest=0.03, term=20)
    >>> capital = bm.value_at_risk(price, 0.995, above_mean=True)
    >>> round(float(capital), 1), round(capital.attrs["monte_carlo_error"], 1)
    (0.3, 0.0)
    """
    level = check_fraction("level", level)
    check_choice("above_mean", above_mean, (True, False))
    value_dims = values.dims if isinstance(values, xr.DataArray) else ()
    dims = [dim for dim in SAMPLE_DIMS if dim in value_dims]
    n_paths = math.prod(values.sizes[dim] for dim in dims)
    if n_paths < 2:
        raise ArgumentError(
            "values must be a DataArray with several draws, such as the result of bm.annuity on a "
            "forecast. Data and a classical fit give one price, which has no distribution."
        )
    risk = values.quantile(level, dims, skipna=False).drop_vars("quantile")
    if above_mean:
        risk = risk - values.mean(dims, skipna=False)
    paths = values.transpose(*dims, ...).to_numpy().reshape(n_paths, *risk.shape)
    error = quantile_error(paths, level)
    if missing := int(np.isnan(paths).reshape(n_paths, -1).any(axis=1).sum()):
        warn(
            f"{missing:,} of {n_paths:,} paths have no value, so the value at risk is NaN. The "
            "other paths are no fair sample: find the cause in the forecast.",
            DataWarning,
        )
    elif n_paths < (needed := paths_needed(level)):
        warn(
            f"A value at risk at {100 * level:g}% needs at least {needed:,} paths; got "
            f"{n_paths:,}. Its Monte Carlo error is about {error.max():.2g}, and it tends to lie "
            f"too near the mean. Use fit.forecast(..., n_paths={needed}).",
            ModelWarning,
        )
    return risk.rename("value_at_risk").assign_attrs(
        monte_carlo_error=error if error.ndim else float(error)
    )


def paths_needed(level: float) -> int:
    """The fewest paths that determine a quantile."""
    return math.ceil(round(_PATHS_IN_THE_TAIL / min(level, 1 - level), 6))


def quantile_error(paths: np.ndarray, level: float) -> np.ndarray:
    """The standard error of a quantile over the first axis."""
    spread = math.sqrt(level * (1 - level) / len(paths))
    if len(paths) < paths_needed(level):
        # Too few paths lie near the quantile to show the density, so a normal one stands in.
        normal = NormalDist()
        return np.asarray(paths.std(axis=0, ddof=1) * spread / normal.pdf(normal.inv_cdf(level)))
    lower, upper = np.quantile(paths, [level - 2 * spread, level + 2 * spread], axis=0)
    return np.asarray((upper - lower) / 4)
