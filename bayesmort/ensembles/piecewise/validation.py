"""Picking a segment's model by its forecasts of the last years of the data."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayesmort._support.parallel import recorded_warnings
from bayesmort.data import MortalityData
from bayesmort.errors import BayesmortError, DataError, FitError
from bayesmort.inference.options import FitOptions
from bayesmort.models.contract.base import Model, fit_quietly
from bayesmort.models.hyndman_ullah import HyndmanUllah
from bayesmort.models.lee_carter_svd import BoothMaindonaldSmith, LeeCarterSVD, LeeMiller
from bayesmort.models.shared.log_rates import observed_log_rates
from bayesmort.results.projection import quiet_forecast

_FEWEST_YEARS = 4


def usual_candidates(has_counts: bool) -> dict[str, Model]:
    """The seven methods that Alsan Kilic (2019) compares, under the names used there."""
    candidates = {
        "LC": LeeCarterSVD(),
        "LCnone": LeeCarterSVD(adjust="none"),
        "LM": LeeMiller(),
        "BMS": BoothMaindonaldSmith(),
        "HU": HyndmanUllah(),
        "HU50": HyndmanUllah(first_year=1950),
        "HUw": HyndmanUllah(decay="auto"),
    }
    return {
        name: candidates[name] for name in candidates if has_counts or name not in ("LC", "BMS")
    }


def validation_errors(
    candidates: Mapping[str, Model], data: MortalityData, horizon: int, scale: str, seed: int
) -> tuple[list[float], list[str]]:
    """Each candidate's mean absolute error over the last `horizon` years, fitted by "ml".

    A candidate that fails gets NaN, and a line in the second list that says why.
    """
    held = data.years > data.years[-1] - horizon
    logs, weights = (values[:, held] for values in observed_log_rates(data))
    if (~held).sum() < _FEWEST_YEARS or not weights.any():
        raise DataError(
            f"Picking the segments' models holds back {horizon} years, which must have data, and "
            f"needs {_FEWEST_YEARS} before them; the data cover {data.years[0]}-{data.years[-1]}. "
            "Change validation_horizon, or give models=."
        )
    training = data.select(years=(data.years[0], data.years[~held][-1]))
    errors, failures = [], []
    for name, model in candidates.items():
        try:
            rates = _forecast(model, training, data.years[held], seed)
        except BayesmortError as error:
            errors.append(np.nan)
            failures.append(f"{name} could not be validated and was passed over. {error}")
        else:
            misses = np.log(rates) - logs if scale == "log_m" else rates - np.exp(logs)
            errors.append(float(np.average(np.abs(misses), weights=weights)))
    return errors, failures


def _forecast(model: Model, training: MortalityData, years: np.ndarray, seed: int) -> np.ndarray:
    # Warnings about the data are given by the final fit.
    with recorded_warnings():
        fit = fit_quietly(model, training, FitOptions("ml", seed, progress=False))
        if not fit.converged:
            raise FitError(" ".join(fit.diagnostics.problems))
        forecast = quiet_forecast(fit, int(years[-1] - training.years[-1]), n_paths=1, seed=seed)
    return forecast.central.sel(year=years, method="nearest").to_numpy()
