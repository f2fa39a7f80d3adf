"""Whether the data look like data that the fitted model would produce."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.usage import without_suppressed_ages
from bayesmort.errors import ArgumentError, ModelWarning, check_fraction, check_integer, warn
from bayesmort.evaluation.pointwise import seen_beforehand
from bayesmort.evaluation.replicates import check_fit, observed_counts, replicate
from bayesmort.inference.checks.diagnostics import pareto_k_limit
from bayesmort.inference.compat import smooth_importance_weights
from bayesmort.inference.options import Seed, make_rng
from bayesmort.results.cells import used_cells
from bayesmort.results.draws import BAYESIAN_METHODS, SAMPLE_DIMS, count_draws, with_paths
from bayesmort.results.fit import Fit

Statistics = Mapping[str, Callable[[xr.DataArray, xr.DataArray], xr.DataArray]]

# The corner cohorts alone give a few cells a high Pareto k.
_TOLERATED_HIGH_K = 0.05
# Steps along age and year from a cell to its neighbour.
_NEIGHBOURS = {"age_correlation": (1, 0), "year_correlation": (0, 1), "cohort_correlation": (1, 1)}


def posterior_predictive_check(
    fit: Fit,
    *,
    statistics: Statistics | None = None,
    n_draws: int = 500,
    level: float = 0.95,
    seed: Seed = None,
) -> pd.DataFrame:
    """Compare statistics of the data with those of data simulated from the fit.

    For each draw of the rates, a statistic is computed of the observed deaths and of new ones.
    The standard ones are of the Pearson residuals: their mean square (`dispersion`), the
    `largest_residual`, and the correlation of neighbours along ages, years and cohorts; and the
    count of `zero_cells` where any occur. An "ml" fit is checked at its estimates, which fit the
    observed deaths more closely than they do new ones, so its p-values are only a rough guide.

    Parameters
    ----------
    fit
        A fit of any model, by any method.
    statistics
        More statistics by name. Each is a function of deaths and rates, both (chain, draw, age,
        year), that reduces over ages and years. Deaths are NaN in cells of zero weight.
    n_draws, seed
        The number of data sets to simulate, and their seed.
    level
        The probability between `lower` and `upper`.

    Returns
    -------
    pandas.DataFrame
        A row for each statistic: its mean for the `observed` and the `replicated` data, limits
        for the latter, and `p_value`, the share of draws in which the replicate's is the greater
        (ties count half). Values near 0 or 1 show what the model misses.

    See Also
    --------
    loo_pit : Calibration cell by cell.
    plots.predictive_check : The distributions behind the table.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.CBD().fit(bm.load_denmark("male").select(ages=(70, 79)), "ml")
    >>> bm.posterior_predictive_check(fit, n_draws=100, seed=1).index[0]
    'dispersion'
    """
    tail = (1 - check_fraction("level", level)) / 2
    draws = replicated_statistics(fit, statistics=statistics, n_draws=n_draws, seed=seed)
    draws["p_value"] = exceedances(draws)
    groups = draws.groupby("statistic", sort=False)
    table = groups[["observed", "replicated"]].mean()
    return table.assign(
        lower=groups["replicated"].quantile(tail),
        upper=groups["replicated"].quantile(1 - tail),
        p_value=groups["p_value"].mean(),
    )


def exceedances(draws: pd.DataFrame) -> pd.Series:
    """For each row, 1 if the replicated statistic is above the observed, 0.5 if equal, else 0."""
    return (np.sign(draws["replicated"] - draws["observed"]) + 1) / 2


def replicated_statistics(
    fit: Fit, *, statistics: Statistics | None = None, n_draws: int = 500, seed: Seed = None
) -> pd.DataFrame:
    """A row for each statistic and draw, with its value for the observed and for new deaths."""
    check_fit("fit", fit)
    users_statistics = {} if statistics is None else statistics
    if not isinstance(users_statistics, Mapping) or not all(
        map(callable, users_statistics.values())
    ):
        raise ArgumentError(
            "statistics must be a dictionary of name and function(deaths, rates); "
            f"got {statistics!r}."
        )
    drawn = with_paths(fit, check_integer("n_draws", n_draws, minimum=20))
    deaths, exposure = observed_counts(fit)
    rates = drawn.fitted_rates
    new = replicate(drawn._observation, rates, deaths, exposure, make_rng(seed))
    observed = _statistics(drawn, deaths.broadcast_like(rates), exposure, users_statistics)
    replicated = _statistics(drawn, *new, users_statistics)
    if not (observed["zero_cells"].any() or replicated["zero_cells"].any()):
        del observed["zero_cells"]
    tables = [
        pd.DataFrame({"statistic": name, "observed": values, "replicated": replicated[name]})
        for name, values in observed.items()
    ]
    return pd.concat(tables).rename_axis("draw").reset_index()


def _statistics(
    fit: Fit, deaths: xr.DataArray, exposure: xr.DataArray, own: Statistics
) -> dict[str, np.ndarray]:
    rates = fit.fitted_rates
    residuals = fit._observation.pearson_residuals(rates, deaths, exposure).to_numpy()
    used = (without_suppressed_ages(fit.data).weights.to_numpy() > 0).reshape(-1, *rates.shape[-2:])
    residuals = np.where(used, residuals.reshape(count_draws(fit), *used.shape), 0.0)
    cells = (1, 2, 3)
    dispersion = (residuals**2).sum(cells) / used.sum()
    values = {"dispersion": dispersion, "largest_residual": np.abs(residuals).max(cells)}
    one_width = {*fit.data.age_widths[:-1]} <= {*fit.data.year_widths}
    for name, (older, later) in _NEIGHBOURS.items():
        here, there = np.s_[..., : -older or None, : -later or None], np.s_[..., older:, later:]
        pairs = (used[here] & used[there]).sum()
        if pairs and (one_width or not (older and later)):
            values[name] = (residuals[here] * residuals[there]).sum(cells) / pairs / dispersion
    values["zero_cells"] = (deaths == 0).sum(fit.data.weights.dims).to_numpy().ravel()
    for name, function in own.items():
        result = function(deaths, rates)
        if not isinstance(result, xr.DataArray) or set(result.dims) != set(SAMPLE_DIMS):
            raise ArgumentError(
                f"statistics[{name!r}] must return a DataArray (chain, draw), as "
                'deaths.sum(["age", "year"]) does.'
            )
        values[name] = result.transpose(*SAMPLE_DIMS).to_numpy().ravel()
    return values


def loo_pit(fit: Fit, *, n_draws: int = 1000, seed: Seed = None) -> xr.DataArray:
    """Where each cell's deaths fall in their distribution given all the other cells.

    The values (age, year) are uniform on (0, 1) if the model is calibrated. They pile up at both
    ends if it is too sure, and in the middle if it is too vague. Cells are left out by
    Pareto-smoothed importance sampling, and the coordinate `pareto_k` is above its attribute
    `limit`, at most 0.7, where that is unreliable. Cells of zero weight are NaN.

    Parameters
    ----------
    fit
        A fit by "nuts" or "laplace".
    n_draws
        The most draws to use.
    seed
        A count has a range of values and gets a random one of them, or small counts would not
        give uniform values even under the true model.

    Returns
    -------
    xarray.DataArray
        On the data's grid.

    See Also
    --------
    plots.loo_pit : Their histogram.
    pointwise_loo : The leave-one-out densities.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79), years=(1993, 2012))
    >>> fit = bm.MixedEffectsGP().fit(data, "laplace", draws=400, seed=1)
    >>> bm.loo_pit(fit, seed=1).shape
    (10, 20)
    """
    way_out = 'Fit with method="nuts", or use bm.residuals.'
    check_fit("fit", fit, BAYESIAN_METHODS, way_out)
    drawn = with_paths(fit, min(count_draws(fit), check_integer("n_draws", n_draws, minimum=100)))
    deaths, exposure = observed_counts(fit)
    observation, cells = drawn._observation, (drawn.fitted_rates, deaths, exposure)

    counted = without_suppressed_ages(fit.data)
    n_cells = int((counted.weights > 0).sum())

    def by_cell(values: xr.DataArray) -> np.ndarray:
        return used_cells(values, counted).to_numpy().reshape(-1, n_cells).T

    log_density = by_cell(observation.log_density(*cells))
    log_weights, pareto_k = smooth_importance_weights(-by_cell(fit.data.weights) * log_density)
    mass = np.exp(log_density)
    jitter = make_rng(seed).uniform(-0.5, 0.5, (n_cells, 1))
    values = np.sum(np.exp(log_weights) * (by_cell(observation.cdf(*cells)) + jitter * mass), 1)

    if reasons := seen_beforehand(fit)[1]:
        warn(f"LOO-PIT flatters {fit.model.name}, because {reasons[0]}.", ModelWarning)
    limit = pareto_k_limit(count_draws(drawn))
    high = int((pareto_k > limit).sum())
    if high > _TOLERATED_HIGH_K * n_cells:
        warn(
            f"Pareto k is above {limit:.2g} in {high} of {n_cells} cells, whose LOO-PIT "
            "values are unreliable. Use more n_draws, or check the model with bm.backtest.",
            ModelWarning,
        )
    grids = np.full((2, *deaths.shape), np.nan)
    grids[:, counted.weights.to_numpy() > 0] = values.clip(0, 1), pareto_k
    shapes = deaths.dims, grids[1], {"limit": limit}
    return deaths.copy(data=grids[0]).assign_coords(pareto_k=shapes).rename("pit")
