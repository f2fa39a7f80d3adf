"""The package's exceptions and warnings, and the checks of arguments that raise them."""

from __future__ import annotations

import difflib
import inspect
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = str(Path(__file__).parent)


class BayesmortError(Exception):
    """Base of every refusal. The message names the cause and the way out."""


class ArgumentError(BayesmortError, ValueError):
    """An argument has a value that cannot be used."""


class DataError(BayesmortError, ValueError):
    """The data are invalid, ambiguous, or unsuited to what was asked of them."""


class FileError(BayesmortError, OSError):
    """A file is missing, damaged, of another kind, or cannot be written."""


class LimitError(BayesmortError, ValueError):
    """A request is past one of the stated limits on size."""


class FitError(BayesmortError, RuntimeError):
    """Estimation broke down and there is no result to return."""


class MissingHookError(BayesmortError, NotImplementedError):
    """A user's model lacks a method that the call needs."""


class BayesmortWarning(UserWarning):
    """Base of every warning of the package."""


class DataWarning(BayesmortWarning):
    """Some cells were left out or treated by a special rule."""


class ConvergenceWarning(BayesmortWarning):
    """The sampler or the optimiser did not finish its job."""


class ModelWarning(BayesmortWarning):
    """The model or the approximation does not suit the data."""


class ForecastWarning(ModelWarning):
    """A forecast is implausible, or has fewer paths than usual."""


def warn(message: str, category: type[BayesmortWarning]) -> None:
    """Issue a warning that points at the user's line, however deep the cause lies."""
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_ignored(reason: str, **is_stated: bool) -> None:
    """Name the arguments that the user stated, and that the rest of the call leaves no use for."""
    if names := [f"{name}=" for name, stated in is_stated.items() if stated]:
        verb = "has" if len(names) == 1 else "have"
        warn(f"{', '.join(names)} {verb} no effect, because {reason}.", BayesmortWarning)


@contextmanager
def refusals_from(place: str) -> Iterator[None]:
    """Start the message of any refusal with the file or the member that it came from."""
    try:
        yield
    except BayesmortError as error:
        raise type(error)(f"{place}: {error}") from error


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among the choices, and suggest the nearest one."""
    valid = list(choices)
    if isinstance(value, str | Integral | np.bool_ | None) and value in valid:
        return
    near = difflib.get_close_matches(str(value), [str(choice) for choice in valid], n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(map(repr, valid)) or "(there are none)"
    raise ArgumentError(f"{name} must be one of {listed}; got {value!r}.{hint}")


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return the value as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ArgumentError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    """Whether it is a finite real number. True and False are not."""
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    # An integer may be too large for a float.
    return abs(int(value)) < 10**300 if isinstance(value, Integral) else math.isfinite(value)


def check_positive(name: str, value: Any) -> float:
    """Return a positive number as a float, or refuse it."""
    if not (is_number(value) and value > 0):
        raise ArgumentError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def check_between(name: str, value: Any, lowest: float, highest: float) -> float:
    """Return a number within the inclusive limits as a float, or refuse it."""
    if not (is_number(value) and lowest <= value <= highest):
        raise ArgumentError(f"{name} must be from {lowest:g} to {highest:g}; got {value!r}.")
    return float(value)


def check_fraction(name: str, value: Any) -> float:
    """Return a number strictly between 0 and 1 as a float, or refuse it."""
    if not is_number(value) or not 0 < value < 1:
        raise ArgumentError(f"{name} must lie between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)
