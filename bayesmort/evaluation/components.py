"""How much of the variance over time each component of a model explains, and at which ages.

Source: Sagianou (2022), sections 3.2.1.3 and 3.3.3.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.naming import by_name
from bayesmort.errors import DataWarning, check_choice, warn
from bayesmort.evaluation.replicates import check_fit
from bayesmort.models.shared.age_clusters import variance_by_age, variance_ratio
from bayesmort.results.fit import Fit
from bayesmort.results.hooks import components_of
from bayesmort.results.observation import HALF_A_DEATH

Against = Literal["first", "previous"]


def unexplained_variance_ratio(fit: Fit, *, against: Against = "first") -> xr.DataArray:
    """For each component and age, the residual variance with it over that without it.

    The variances are over time, on the scale of the model's link. A low ratio marks the ages that
    the component explains. Cohort terms are judged after all the period terms.

    Parameters
    ----------
    fit
        A fit of one population, by any method.
    against
        "first" adds each later period term to the first alone. "previous" adds each term to all
        before it, which suits terms that build on each other, as Plat's do.

    Returns
    -------
    xarray.DataArray
        The ratios (component, age). A model that declares no components is refused.

    See Also
    --------
    explanation_ratio : One figure for each component.
    plots.components : The ratios beside the components.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.APC().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> bm.unexplained_variance_ratio(fit).shape
    (2, 30)
    """
    check_choice("against", against, ("first", "previous"))
    check_fit("fit", fit)
    parts = components_of(fit)
    terms = np.array([part.term for part in parts])
    residuals = _observed_predictor(fit) - (terms.cumsum(axis=0) - terms)
    if against == "first":
        n_periods = sum(part.kind == "period" for part in parts)
        rows = np.arange(len(parts))
        residuals = residuals[np.where(rows < n_periods, np.minimum(rows, 1), n_periods)]
    coords = {"component": [part.name for part in parts], "age": fit.data.ages}
    return xr.DataArray(variance_ratio(residuals, terms), coords, name="unexplained_variance_ratio")


def explanation_ratio(fit: Fit) -> pd.DataFrame:
    """The share of the variance over time, summed over ages, that the components explain.

    Parameters
    ----------
    fit
        A fit of a model that declares its components, by any method.

    Returns
    -------
    pandas.DataFrame
        A row for each component: the `total` with all components up to it, and its own `gain`.

    See Also
    --------
    unexplained_variance_ratio : The ages at which each component matters.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> round(bm.explanation_ratio(fit)["total"].item(), 1)
    0.9
    """
    check_fit("fit", fit)
    parts, observed = components_of(fit), _observed_predictor(fit)
    left = variance_by_age(observed - np.cumsum([part.term for part in parts], axis=0))
    total = 1 - np.nansum(left, axis=1) / np.nansum(variance_by_age(observed))
    names = pd.Index([part.name for part in parts], name="component")
    return pd.DataFrame({"gain": np.diff(total, prepend=0), "total": total}, names)


def unexplained_variance(fit: Fit | Sequence[Fit] | Mapping[str, Fit]) -> xr.DataArray:
    """At each age, the variance over time of the errors in log m over that of log m itself.

    Parameters
    ----------
    fit
        A fit of any model, or a list or dictionary of fits to compare.

    Returns
    -------
    xarray.DataArray
        The ratio by age, and by `model` for a list or a dictionary.

    See Also
    --------
    in_sample_errors : Its mean beside the percentage errors.
    plots.unexplained_variance : A line for each model.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> ratios = bm.unexplained_variance([bm.APC().fit(data, "ml"), bm.CBD().fit(data, "ml")])
    >>> bool((ratios.sel(model="APC") < ratios.sel(model="CBD")).mean() > 0.5)
    True
    """
    if not isinstance(fit, Fit):
        fits = by_name("fit", fit, Fit, "a fit from model.fit(data)", lambda one: one.model.name)
        each = [unexplained_variance(one).reset_coords(drop=True) for one in fits.values()]
        return xr.concat(each, "model", join="outer").assign_coords(model=list(fits))
    ratios = variance_ratio(np.log(observed_rates(fit)), np.log(fit.central.to_numpy()))
    return fit.central.isel(year=0, drop=True).copy(data=ratios).rename("unexplained_variance")


def observed_rates(fit: Fit) -> np.ndarray:
    """Positive rates in the cells of positive weight, and NaN elsewhere."""
    data = fit.data
    rates = np.where(data.weights > 0, data.death_rates, np.nan)
    if (zero := rates == 0).any():
        rule = "count as half a death" if data.has_counts else "are left out"
        warn(f"{zero.sum()} cells have no deaths and so no log rate. They {rule}.", DataWarning)
        rates[zero] = HALF_A_DEATH / data.exposure.to_numpy()[zero]
    return rates


def _observed_predictor(fit: Fit) -> np.ndarray:
    return fit.model._link_scale(fit, observed_rates(fit))
