"""Immutable settings that can be written as JSON and read back without running any code."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from bayesmort.errors import ArgumentError, FileError, ModelWarning, check_choice

_CLASSES: dict[str, type[Specification]] = {}
_IN_OLDER_FILES = "in_older_files"


class _CheckedArguments(type):
    """Turns a misspelt keyword into an error that lists the valid ones."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        _check_names(cls, kwargs)
        return super().__call__(*args, **kwargs)

    @property
    def __signature__(cls) -> inspect.Signature:
        # Otherwise `help` and notebooks would show the arguments of the method above.
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def _options(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.init]


def _check_names(cls: Any, arguments: Mapping[str, Any]) -> None:
    # A class with an `__init__` of its own, such as `Prior`, checks its own arguments.
    if dataclasses.is_dataclass(cls) and cls.__dataclass_params__.init:  # type: ignore[union-attr]
        for name in arguments:
            check_choice(f"An option of {cls.__name__}", name, _options(cls))  # type: ignore[union-attr]


def _saved_name(cls: type) -> str:
    # The prefix keeps a user's class from standing in for one of ours of the same name.
    ours = cls.__module__.partition(".")[0] == "bayesmort"
    return cls.__name__ if ours else f"user:{cls.__name__}"


def added_option(default: Any, *, in_older_files: Any) -> Any:
    """A field that older files lack, and the value under which they behave as they did."""
    return dataclasses.field(default=default, metadata={_IN_OLDER_FILES: in_older_files})


def _hash(specification: Any) -> int:
    compared = [field.name for field in dataclasses.fields(specification) if field.compare]
    values = [getattr(specification, name) for name in compared]
    return hash((type(specification), _hashable(values)))


def _hashable(value: Any) -> Any:
    """A stand-in that is the same for equal values."""
    if isinstance(value, Mapping):
        return frozenset((key, _hashable(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_hashable, value))
    return value if isinstance(value, Hashable) else None


class Specification(metaclass=_CheckedArguments):
    """Base of models, priors and processes: frozen dataclasses of plain values.

    Equal ones hash alike, so they serve as keys. A saved file names the class, so class and field
    names are part of the file format.
    """

    _is_model: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        _CLASSES[_saved_name(cls)] = cls
        # Unless each class has its own, `dataclass` writes a hash that fails on dictionaries.
        if "__hash__" not in vars(cls):
            cls.__hash__ = _hash  # type: ignore[assignment, method-assign]

    def replace(self, **changes: Any) -> Self:
        """Copy it with some options changed.

        Parameters
        ----------
        **changes
            The new values, by the names of the options.

        Returns
        -------
        Self
            The copy, checked as a new one would be.

        Examples
        --------
        >>> import bayesmort as bm
        >>> bm.LeeCarter().replace(link="logit").link
        'logit'
        """
        _check_names(type(self), changes)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@dataclasses.dataclass(frozen=True)
class UnsavedFunction:
    """Stands for a user's function in a loaded fit, since files hold no code."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ArgumentError(
            f"The function {self.name!r} was not saved with the fit, since files hold no code. "
            "The loaded fit forecasts as before; to fit again, create the model again."
        )


def encode(value: Any, attach: Callable[[Any], int | None] | None = None) -> Any:
    """Turn a specification into values that `json.dumps` accepts.

    `attach` may store an option that is no plain value, such as a fit, and return its number.
    """
    if isinstance(value, Specification):
        options = {name: encode(getattr(value, name), attach) for name in _options(value)}
        return {"class": _saved_name(type(value)), "options": options}
    if isinstance(value, Mapping):
        return {"mapping": [[encode(key), encode(item, attach)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | np.generic):
        return encode(value.tolist())
    if isinstance(value, tuple | list | range):
        return [encode(item, attach) for item in value]
    if isinstance(value, str | bool | int | float | None):
        return value
    if isinstance(value, UnsavedFunction):
        return {"function": value.name}
    if callable(value):
        return {"function": getattr(value, "__name__", type(value).__name__)}
    if attach is not None and (number := attach(value)) is not None:
        return {"attached": number}
    raise ArgumentError(
        f"An option of type {type(value).__name__} cannot be saved. "
        "Use numbers, text, tuples, dictionaries or other specifications."
    )


def decode(value: Any, attached: Callable[[int], Any] | None = None) -> Any:
    """Invert `encode`, given the attached options by number. Sequences come back as tuples."""
    if isinstance(value, list):
        return tuple(decode(item, attached) for item in value)
    if not isinstance(value, dict):
        return value
    if "mapping" in value:
        return {decode(key): decode(item, attached) for key, item in value["mapping"]}
    if "function" in value:
        return UnsavedFunction(str(value["function"]))
    if "attached" in value and attached is not None:
        return attached(int(value["attached"]))
    # Finding the class first imports the module that defines the classes of its options.
    kind = _find_class(value["class"])
    older = {
        field.name: field.metadata[_IN_OLDER_FILES]
        for field in dataclasses.fields(kind)  # type: ignore[arg-type]
        if _IN_OLDER_FILES in field.metadata
    }
    options = {name: decode(item, attached) for name, item in value["options"].items()}
    # Any doubt about an option was raised when the model was first made.
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return kind(**older | options)


def _find_class(name: str) -> type[Specification]:
    if name not in _CLASSES:
        # Public classes are imported on first use, which is also when they register.
        package = importlib.import_module("bayesmort")
        if name in package.__all__:
            getattr(package, name)
    if name not in _CLASSES:
        raise FileError(
            f"it uses the class {name.removeprefix('user:')!r}, which is not defined. Define or "
            "import that class before loading, or upgrade bayesmort if it is one of ours."
        )
    return _CLASSES[name]
