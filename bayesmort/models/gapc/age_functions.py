"""The functions of age that multiply period and cohort indices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, check_choice

AgeFunction = str | tuple[float, ...] | Callable[[np.ndarray], Any]

# Each with its place in the printed equation, as a function of age minus the mean age.
NAMED: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "constant": ("", np.ones_like),
    "linear": ("(x - mean x) ", lambda x: x),
    "falling": ("(mean x - x) ", lambda x: -x),
    "young": ("max(mean x - x, 0) ", lambda x: np.maximum(-x, 0)),
    "quadratic": ("((x - mean x)^2 - var x) ", lambda x: x**2 - np.mean(x**2)),
}


def checked(option: str, function: Any) -> AgeFunction:
    """An age function as a value that can be saved, or a refusal."""
    if isinstance(function, str):
        check_choice(option, function, ("free", *NAMED))
        return function
    if callable(function):
        return function
    try:
        return tuple(float(value) for value in function)
    except (TypeError, ValueError):
        raise ArgumentError(
            f'{option} must be a name such as "free" or "linear", a function of the ages, or a '
            f"number for each age; got {function!r}."
        ) from None


def is_free(function: AgeFunction | None) -> bool:
    return isinstance(function, str) and function == "free"


def middle_ages(data: MortalityData) -> np.ndarray:
    """The mean of the whole ages in each group. An open group is as wide as the one before."""
    widths = data.age_widths.astype(float)
    if np.isinf(widths[-1]):
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    return data.ages + (widths - 1) / 2


def evaluate(option: str, function: AgeFunction, ages: np.ndarray) -> np.ndarray:
    """The function at each age; NaN if it is free."""
    if is_free(function):
        return np.full(len(ages), np.nan)
    if isinstance(function, str):
        return NAMED[function][1](ages - ages.mean())
    values = np.asarray(function(ages.copy()) if callable(function) else function, dtype=float)
    if values.ndim == 0:
        values = np.full(len(ages), values)
    if values.shape != ages.shape or not np.isfinite(values).all():
        raise ArgumentError(
            f"{option} must give a finite number for each of the {len(ages)} ages; it gave "
            f"{values.size} values, {np.isfinite(values).sum()} of them finite."
        )
    return values
