"""How much of the variance over time each component of a model explains, and at which ages.

Source: Sagianou (2022), sections 3.2.1.3 and 3.3.3.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import ArgumentError, DataWarning, check_choice, warn
from bayesmort.evaluation.replicates import check_fit
from bayesmort.models.age_clusters import variance_by_age, variance_ratio
from bayesmort.models.gapc.likelihood import predictor_from
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import SAMPLE_DIMS
from bayesmort.results.observation import HALF_A_DEATH


def unexplained_variance_ratio(fit: Fit, *, against: str = "first") -> xr.DataArray:
    """For each component and age, the residual variance with it over that without it.

    The variances are over time, on the scale of the model's link. A low ratio marks the ages that
    the component explains. Cohort terms are judged after all the period terms.

    Parameters
    ----------
    against
        "first" adds each later period term to the first alone. "previous" adds each term to all
        before it, which suits terms that build on each other, as Plat's do.
    """
    check_choice("against", against, ("first", "previous"))
    parts = components_of(fit)
    terms = np.array([part.term for part in parts])
    residuals = _observed_predictor(fit) - (terms.cumsum(axis=0) - terms)
    if against == "first":
        n_periods = sum(part.index.dims == ("year",) for part in parts)
        rows = np.arange(len(parts))
        residuals = residuals[np.where(rows < n_periods, np.minimum(rows, 1), n_periods)]
    coords = {"component": [part.name for part in parts], "age": fit.data.ages}
    return xr.DataArray(variance_ratio(residuals, terms), coords, name="unexplained_variance_ratio")


def explanation_ratio(fit: Fit) -> pd.DataFrame:
    """The share of the variance over time, summed over ages, that the components explain.

    A row for each component: the `total` with all components up to it, and its own `gain`.
    """
    parts, observed = components_of(fit), _observed_predictor(fit)
    left = variance_by_age(observed - np.cumsum([part.term for part in parts], axis=0))
    total = 1 - np.nansum(left, axis=1) / np.nansum(variance_by_age(observed))
    names = pd.Index([part.name for part in parts], name="component")
    return pd.DataFrame({"gain": np.diff(total, prepend=0), "total": total}, names)


def unexplained_variance(fit: Fit) -> xr.DataArray:
    """At each age, the variance over time of the errors in log m over that of log m itself."""
    check_fit("fit", fit)
    ratios = variance_ratio(np.log(_observed_rates(fit)), np.log(fit.central.to_numpy()))
    return fit.central.isel(year=0, drop=True).copy(data=ratios).rename("unexplained_variance")


@dataclass(frozen=True, eq=False)
class Component:
    """Posterior means of an age function, its index, and their product (age, year)."""

    name: str
    loading: xr.DataArray
    index: xr.DataArray
    term: np.ndarray


def components_of(fit: Fit) -> list[Component]:
    """The period terms of a fit, and then its cohort terms."""
    check_fit("fit", fit)
    drawn = fit._with_paths(min(fit._n_draws, 500)).parameters
    found = {**fit.constants.data_vars, **drawn.data_vars}
    if (
        fit.data.populations
        or not {"beta", "kappa"} <= set(found)
        or "year" not in found["kappa"].dims
    ):
        raise ArgumentError(
            f"This fit of {fit.model.name} has no age functions beta with yearly indices kappa for "
            "one population. bm.unexplained_variance works for any fit."
        )
    year = fit.data.weights["year"].reset_coords(drop=True)
    parts = _split("period", found["beta"], found["kappa"], year, fit)
    if "gamma" in found:
        loading = found.get("cohort_loading", xr.DataArray(1.0))
        parts += _split("cohort", loading, found["gamma"], fit.data.cohorts, fit)
    return parts


def _split(
    kind: str, loadings: xr.DataArray, indices: xr.DataArray, times: xr.DataArray, fit: Fit
) -> list[Component]:
    time, ages = str(times.name), xr.DataArray(fit.data.ages, {"age": fit.data.ages})
    series = [dim for dim in indices.dims if dim not in (*SAMPLE_DIMS, time)]
    parts = []
    for number in range(indices.sizes[series[0]] if series else 1):
        own = dict.fromkeys(series, number)
        loading, index = loadings.isel(own).broadcast_like(ages), indices.isel(own)
        samples = [dim for dim in SAMPLE_DIMS if dim in index.dims]
        product = xr.dot(loading, index, dim=samples) / np.prod([index.sizes[d] for d in samples])
        product = product.reindex({time: np.unique(times)}, fill_value=0.0)
        term = product.sel({"age": ages, time: times.reset_coords(drop=True)})
        loading = loading.mean([dim for dim in SAMPLE_DIMS if dim in loading.dims])
        name = f"{kind} {number + 1}"
        parts.append(
            Component(name, loading, index.mean(samples), term.transpose("age", "year").values)
        )
    return parts


def _observed_rates(fit: Fit) -> np.ndarray:
    data = fit.data
    rates = np.where(data.weights > 0, data.death_rates, np.nan)
    if (zero := rates == 0).any():
        rule = "count as half a death" if data.has_counts else "are left out"
        warn(f"{zero.sum()} cells have no deaths and so no log rate. They {rule}.", DataWarning)
        rates[zero] = HALF_A_DEATH / data.exposure.to_numpy()[zero]
    return rates


def _observed_predictor(fit: Fit) -> np.ndarray:
    rates, model = _observed_rates(fit), fit.model
    if hasattr(model, "_link_scale"):
        return model._link_scale(fit, rates)
    return predictor_from(rates, getattr(model, "link", "log"))
