"""Next year's deaths, and the fit that each set of them would give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.shocks import PANDEMIC_YEARS
from bayesmort.data.usage import used_years
from bayesmort.errors import ArgumentError, DataError
from bayesmort.inference.options import FitOptions, fixed_seed
from bayesmort.models.contract.base import Model, fit_quietly
from bayesmort.models.relative import Relative
from bayesmort.models.relative.hindsight import with_fits
from bayesmort.models.shocks.years import shock_years
from bayesmort.results.covariates import covariate_names
from bayesmort.results.exposure import labelled_exposure
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.projection import quiet_forecast


@dataclass(frozen=True, eq=False)
class NextYear:
    """A fit and any reference behind it, each with its cells in the year after the data."""

    fits: tuple[Fit, ...]
    cells: tuple[xr.Dataset, ...]

    @classmethod
    def after(cls, fit: Fit, exposure: Any) -> NextYear:
        fits = [fit]
        while (reference := _reference_of(fits[-1])) is not None:
            fits.append(reference)
        for each in fits:
            if not each.data.has_counts or each.data.year_widths.max() > 1:
                raise DataError(
                    "One-year value at risk needs deaths and exposures by single years. Fit to "
                    "such data, or use bm.value_at_risk over the whole run-off."
                )
            if each.data.years[-1] != fit.data.years[-1]:
                raise DataError(
                    f"The data end in {fit.data.years[-1]} and their reference in "
                    f"{each.data.years[-1]}, so next year is not the same for both. Fit both to "
                    "the same last year."
                )
        cells = [_next_cells(each.data) for each in fits]
        if exposure is not None:
            stated = labelled_exposure(exposure, cells[0]["exposure"])
            lives = (xr.zeros_like(cells[0]["weights"]) + stated).reindex_like(cells[0])
            cells[0] = cells[0].assign(exposure=lives.variable, weights=1.0 * (lives > 0).variable)
        return cls(tuple(fits), tuple(cells))

    def simulate(
        self, horizon: int, n_paths: int, rng: np.random.Generator
    ) -> tuple[Forecast, np.ndarray, np.ndarray]:
        """A forecast, and on its paths the expected and the simulated deaths (path, used cell)."""
        # Under one seed, a forecast by `Relative` follows the paths of its reference's.
        seed = fixed_seed(rng)
        forecasts = [quiet_forecast(fit, horizon, n_paths=n_paths, seed=seed) for fit in self.fits]
        expected, deaths = [], []
        for forecast, cells in zip(forecasts, self.cells, strict=True):
            used, exposure = cells["weights"].to_numpy().ravel() > 0, cells["exposure"].fillna(0)
            rates = forecast.death_rates.isel(year=[0]).to_numpy()
            expected.append((rates * exposure.to_numpy()).reshape(n_paths, -1)[:, used])
            drawn = forecast.predict_deaths(exposure, seed=rng).to_numpy()
            deaths.append(drawn.reshape(n_paths, -1)[:, used])
        return forecasts[0], np.hstack(expected), np.hstack(deaths)

    def refitted(self, deaths: np.ndarray) -> Fit:
        """The classical fit once a row of simulated deaths is known, to the reference too."""
        for fit in self.fits:
            _check_refit(fit)
        counts = np.cumsum([int((cells["weights"] > 0).sum()) for cells in self.cells])
        return _refitted(self.fits, self.cells, np.split(deaths, counts[:-1]))


def _reference_of(fit: Fit) -> Fit | None:
    references: list[Fit] = []

    def note(held: Fit) -> Fit:
        references.append(held)
        return held

    with_fits(fit.model, note)
    if references and not isinstance(fit.model, Relative):
        raise ArgumentError(
            f"{fit.model.name} mixes models that have references of their own, whose next year "
            "cannot be simulated with it. Pass the fit of one Relative."
        )
    return references[0] if references else None


def _check_refit(fit: Fit) -> None:
    """Refuse a fit whose own data and next year's deaths are not enough to fit it again."""
    way_out = "Use a Bayesian or a bootstrapped fit, which needs no refit."
    if names := covariate_names(fit):
        raise ArgumentError(
            f"A refit of {fit.model.name} would need next year's {', '.join(names)}. {way_out}"
        )
    try:
        fit.model._accept(fit.data)
    except DataError as error:
        raise ArgumentError(
            f"A refit of {fit.model.name} would need next year's deaths in the other populations "
            f"that it learnt from. {way_out}"
        ) from error


def _with_known_shocks(model: Model, data: MortalityData) -> Model:
    """The model with only past years marked: a year marked beforehand would teach it nothing."""
    if isinstance(model, Relative):
        return model
    changes: dict[str, Any] = {}
    for name, value in ((f.name, getattr(model, f.name)) for f in fields(model) if f.init):
        if isinstance(value, Mapping | tuple | Model):
            changes[name] = _inner_models(value, data)
    # The finder too expects a shock in those years, so "auto" is treated as "pandemic" is.
    marks = PANDEMIC_YEARS if isinstance(model.shocks, str) else model.shocks
    if isinstance(marks, tuple) and data.years[-1] + 1 in marks:
        marked = shock_years(model, model.shocks, data).any(axis=0)
        changes["shocks"] = data.years[marked].tolist()
    return model.replace(**changes)


def _inner_models(value: Any, data: MortalityData) -> Any:
    if isinstance(value, Mapping):
        return {key: _inner_models(item, data) for key, item in value.items()}
    if isinstance(value, tuple) and any(isinstance(item, Model) for item in value):
        return tuple(_inner_models(item, data) for item in value)
    return _with_known_shocks(value, data) if isinstance(value, Model) else value


def _next_cells(data: MortalityData) -> xr.Dataset:
    """The exposures and weights of the last year that has any, moved to the year after the data."""
    last = data.to_xarray().isel(year=[np.flatnonzero(used_years(data))[-1]])
    return last.assign_coords(year=[data.years[-1] + 1])


def _refitted(
    fits: Sequence[Fit], cells: Sequence[xr.Dataset], deaths: Sequence[np.ndarray]
) -> Fit:
    fit, used = fits[0], cells[0]["weights"].to_numpy() > 0
    counts = np.full(used.shape, np.nan)
    counts[used] = deaths[0]
    added = cells[0].assign(deaths=cells[0]["deaths"].copy(data=counts))
    longer = xr.concat([fit.data.to_xarray(), added], "year", coords="minimal", compat="override")
    data = MortalityData.from_xarray(longer[["deaths", "exposure", "weights"]])
    model = with_fits(fit.model, lambda _: _refitted(fits[1:], cells[1:], deaths[1:]))
    if isinstance(model, Relative) and model.amounts:
        # Its data and next year's deaths are already in equivalent lives.
        model = model.replace(amounts=False)
    return fit_quietly(_with_known_shocks(model, fit.data), data, FitOptions("ml", fit.seed or 0))
