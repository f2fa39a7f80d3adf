"""The scales on which mortality is stated.

`to_scale` and its relatives are a model's links, the same at every age. What users read as a
probability of death comes from `on_scale`, and follows `data.probabilities` as a life table does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.data.probabilities import (
    female_weights,
    infant_probability,
    infant_rate,
    probabilities_from_rates,
    rates_from_probabilities,
)
from bayesmort.errors import ArgumentError, is_number

Scale = Literal["m", "log_m", "q", "logit_q"]
SCALES: tuple[Scale, ...] = get_args(Scale)
# It stands for q = 1, whose force is infinite: 27.6.
_CERTAIN = 1 - 1e-12
RATE_FOR_CERTAINTY = float(-np.log1p(-_CERTAIN))
# That mark is still known when a user has scaled the table.
LEAST_CERTAIN_RATE = 10.0
# A higher factor on mortality is surely a percentage, as in 85 for 0.85.
HIGHEST_FACTOR = 20


def to_probabilities(rates: Any) -> Any:
    """q = 1 - exp(-m)."""
    return -np.expm1(-rates)


def to_rates(probabilities: Any) -> Any:
    """m = -log(1 - q)."""
    return -np.log1p(-probabilities)


def to_scale(rates: Any, scale: str) -> Any:
    """Express rates as "m", "log_m", "q" or "logit_q". Zero has the logarithm minus infinity."""
    with np.errstate(divide="ignore"):
        if scale == "logit_q":
            return rates + np.log(to_probabilities(rates))
        if scale == "log_m":
            return np.log(rates)
    plain: dict[str, Any] = {"m": np.positive, "q": to_probabilities}
    return plain[scale](rates)


def from_scale(values: Any, scale: str) -> Any:
    """Invert `to_scale`."""
    if scale == "logit_q":
        return np.logaddexp(0.0, values)
    plain: dict[str, Any] = {"m": np.positive, "log_m": np.exp, "q": to_rates}
    return plain[scale](values)


def on_scale(rates: xr.DataArray, scale: str, sexes: Sequence[str | None]) -> xr.DataArray:
    """Labelled rates on a scale, with q as in a life table. `sexes` has each population's.

    After single ages, an open group has its probability for one year, as they do.
    """
    if scale in ("m", "log_m"):
        return to_scale(rates, scale)
    by_age = rates.transpose(..., "age")
    widths = by_age["age_width"].to_numpy()
    if (widths[:-1] == 1).all() and np.isinf(widths[-1]):
        widths = np.ones(len(widths))
    shape = [-1 if dim == "population" else 1 for dim in by_age.dims[:-1]]
    q = probabilities_from_rates(
        by_age.to_numpy(), by_age["age"].to_numpy(), widths, female_weights(sexes).reshape(shape)
    )
    if scale == "logit_q":
        # Where q rounds to 1, the link still has the logit.
        is_rounded = (q == 1) & (widths == 1)
        q = np.where(is_rounded, to_scale(by_age.to_numpy(), scale), special.logit(q))
    return by_age.copy(data=q).transpose(*rates.dims)


def from_probabilities(
    probabilities: xr.DataArray, widths: np.ndarray, sexes: Sequence[str | None]
) -> xr.DataArray:
    """Invert `on_scale` for "q", in age groups of these widths."""
    by_age = probabilities.transpose(..., "age")
    values, shape = by_age.to_numpy(), [-1 if d == "population" else 1 for d in by_age.dims[:-1]]
    female = female_weights(sexes).reshape(shape)
    rates = rates_from_probabilities(values, by_age["age"].to_numpy(), widths, female)
    if np.isinf(widths[-1]):
        rates[..., -1] = to_rates(np.where(values[..., -1] < 1, values[..., -1], np.nan))
    rates = np.where((values == 1) & (widths == 1), RATE_FOR_CERTAINTY, rates)
    return by_age.copy(data=rates).transpose(*probabilities.dims)


def yearly_probabilities(
    rates: np.ndarray, infants: np.ndarray, female_weight: np.ndarray | float
) -> np.ndarray:
    """The chance (..., age) of dying within one year. `infants` marks the first year of life."""
    probabilities: np.ndarray = to_probabilities(rates)
    if infants[0]:
        probabilities[..., 0] = infant_probability(rates[..., 0], female_weight)
    return probabilities


def yearly_rates(
    probabilities: np.ndarray, infants: np.ndarray, female_weight: np.ndarray | float
) -> np.ndarray:
    """Invert `yearly_probabilities`. From q = 1 on, the rate is `RATE_FOR_CERTAINTY`."""
    probabilities = np.minimum(probabilities, _CERTAIN)
    rates: np.ndarray = to_rates(probabilities)
    if infants[0]:
        rates[..., 0] = infant_rate(probabilities[..., 0], female_weight)
    return rates


def check_factor(factor: Any) -> float:
    """Return one factor on mortality, or refuse it."""
    if not (is_number(factor) and 0 < factor <= HIGHEST_FACTOR):
        raise ArgumentError(
            f"factor must be one number above 0 and up to {HIGHEST_FACTOR}, such as 0.85 for 85%; "
            f"got {factor!r}."
        )
    return float(factor)
