"""Fitted and future rates from draws of the parameters."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesmort.errors import ModelWarning, warn
from bayesmort.models.gapc.covariates import OFFSET, future_values
from bayesmort.models.gapc.layout import Layout
from bayesmort.models.gapc.shocks import future_shocks
from bayesmort.models.shared.components import (
    bilinear_components,
    continued_index,
    draws_of,
    labelled_indices,
)
from bayesmort.models.shared.links import rates_from
from bayesmort.models.shared.open_group import open_group_rates
from bayesmort.results.component import Component
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future


def fitted_rates(layout: Layout, fit: Fit) -> np.ndarray:
    predictor, _ = _predictor(layout, fit, draws_of(fit, "kappa"), 0, None)
    _add_covariates(predictor, layout, fit, layout.offset, layout.covariates)
    if layout.shocks.any():
        predictor[..., layout.shocks] += draws_of(fit, "shock").swapaxes(-1, -2)
    rates = rates_from(predictor, layout.form.link, overwrite=True)
    if layout.open_group_follows:
        rates[..., -1, :] = open_group_rates(fit.data, rates, rates)
    return rates


def future_rates(
    layout: Layout, fit: Fit, future: Future
) -> tuple[np.ndarray, dict[str, xr.DataArray]]:
    """The paths of the rates, and the indices behind them."""
    n_years, rng = len(future.years), future.rng
    future_terms = future_covariates(layout, future)
    kappa = continued_index(fit, layout.period, n_years, rng)[..., -n_years:]
    predictor, gamma = _predictor(layout, fit, kappa, n_years, rng)
    _add_covariates(predictor, layout, fit, *future_terms)
    if layout.shocks.any() and future.shocks and rng is not None:
        predictor += new_shocks(layout, fit, n_years, rng)
    rates = rates_from(predictor, layout.form.link, overwrite=True)
    if layout.open_group_follows:
        rates[..., -1, :] = open_group_rates(fit.data, fitted_rates(layout, fit), rates)
    return rates, labelled_indices(fit, future, kappa, gamma)


def new_shocks(layout: Layout, fit: Fit, n_years: int, rng: np.random.Generator) -> np.ndarray:
    """What recurring shocks add to the predictor (chain, draw, age, year)."""
    n_fitted = int(layout.counts.weights.any(axis=0).sum())
    return future_shocks(draws_of(fit, "shock"), n_fitted, n_years, rng)


def components(layout: Layout, fit: Fit) -> list[Component]:
    """Any offset, the period terms, the covariates and the cohort term."""
    parts = bilinear_components(fit, cohort=layout.form.cohort_term is not None)
    if layout.form.covariates:
        terms = (
            draws_of(fit, "covariate_effect").mean(axis=(0, 1))[:, None, None] * layout.covariates
        )
        after = len(layout.form.period_terms)
        parts[after:after] = map(Component, layout.form.covariates, terms)
    return parts if layout.form.offset is None else [Component(OFFSET, layout.offset), *parts]


def _predictor(
    layout: Layout, fit: Fit, kappa: np.ndarray, n_future: int, rng: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The predictor (chain, draw, age, year) in kappa's years, which end `n_future` ahead.

    With it comes gamma, continued as far as those years need.
    """
    predictor, gamma = draws_of(fit, "beta").swapaxes(-1, -2) @ kappa, None
    if layout.structure.has_alpha:
        predictor += draws_of(fit, "alpha")[..., None]
    if layout.structure.n_cohorts:
        positions = layout.cohort_positions(n_future)[:, -kappa.shape[-1] :]
        unseen = int(positions.max()) + 1 - layout.structure.n_cohorts
        gamma = continued_index(fit, layout.cohort, unseen, rng)
        loading = draws_of(fit, "cohort_loading")
        # An age at a time, so that no second array is as large as the paths.
        for age, age_positions in enumerate(positions):
            predictor[..., age, :] += loading[..., age, None] * gamma[..., age_positions]
    return predictor, gamma


def _add_covariates(
    predictor: np.ndarray, layout: Layout, fit: Fit, offset: np.ndarray, covariates: np.ndarray
) -> None:
    if layout.form.offset is not None:
        predictor += offset
    if layout.form.covariates:
        predictor += np.tensordot(draws_of(fit, "covariate_effect"), covariates, 1)


def future_covariates(layout: Layout, future: Future) -> tuple[np.ndarray, np.ndarray]:
    """The offset (age, year) and the centred covariates (covariate, age, year)."""
    form, stated = layout.form, future.covariates or {}
    every = {**form.covariates, **({} if form.offset is None else {OFFSET: form.offset})}
    held = [
        name
        for name, covariate in every.items()
        if stated.get(name) is None and set(covariate.dims) - {"age"}
    ]
    # The expected path of a classical fit is a second call, which need not warn again.
    if held and future.rng is not None:
        warn(
            f"{form.name} was given no future values of {', '.join(map(repr, held))}, so they stay "
            "at those of the last fitted year or cohort, as in a backtest. Give them by "
            f"fit.forecast(horizon, covariates={{{held[0]!r}: values}}).",
            ModelWarning,
        )
    values = {
        name: future_values(name, covariate, stated.get(name), layout.data, future.years)
        for name, covariate in every.items()
    }
    shape = len(layout.data.ages), len(future.years)
    offset = values.pop(OFFSET, np.zeros(shape))
    means = layout.constant("covariate_mean", np.zeros(0))
    return offset, np.reshape(list(values.values()), (-1, *shape)) - means[:, None, None]
