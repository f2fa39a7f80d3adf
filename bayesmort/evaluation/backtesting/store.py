"""A folder of finished trials, from which a backtest resumes.

Each file is named by a digest of all that decides its content, so a changed model, data set or
setting finds no file and is run afresh. Files hold arrays and JSON, never code.
"""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import sys
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import xarray as xr

import bayesmort
from bayesmort._support.files import replacing
from bayesmort.errors import DataWarning, FileError, warn
from bayesmort.evaluation.backtesting.trial import Outcome, Trial
from bayesmort.inference.options import fixed_seed

# Raised whenever stored scores change their meaning, so that old and new ones are never mixed.
_FORMAT = 2
_LIBRARIES = ("bayesmort", "numpy", "pandas", "pymc", "pytensor", "scipy", "xarray")


class Store:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.folder = Path(path).expanduser()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(
                f"Cannot use {path} as the store: {error.strerror}. Name a folder that can be "
                "written to."
            ) from error

    def seed(self) -> int:
        """The seed of backtests that were given none, kept so that they too resume."""
        path = self.folder / "seed.txt"
        if not path.exists():
            with replacing(path) as temporary:
                temporary.write_text(str(fixed_seed(None)))
        try:
            return fixed_seed(int(path.read_text()))
        except ValueError as error:
            raise FileError(f"{path} does not hold a seed. Delete it, or pass seed=.") from error

    def path(self, trial: Trial) -> Path:
        options = replace(trial.options, cores=None, progress=None)
        content = _FORMAT, bayesmort.__version__, replace(trial, options=options)
        digest = hashlib.sha256()
        for piece in _pieces(content, ()):
            digest.update(len(piece).to_bytes(8) + piece)
        return self.folder / f"{digest.hexdigest()[:32]}.npz"

    def read(self, path: Path) -> Outcome | None:
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                record = json.loads(str(arrays["record"]))
                cells, measures = (
                    {
                        name: dict(zip(columns, arrays[f"{kind}_{number}"], strict=True))
                        for number, (name, columns) in enumerate(record[kind].items())
                    }
                    for kind in ("cells", "measures")
                )
            warnings = tuple(record["warnings"])
            return Outcome(cells, record["converged"], warnings, "", record["seconds"], measures)
        except Exception:
            # The zip, NumPy and JSON readers each report damage in types of their own.
            warn(f"{path} is damaged, so its fit is run again.", DataWarning)
            return None

    def write(self, path: Path, outcome: Outcome) -> None:
        record: dict[str, Any] = {
            "converged": outcome.converged,
            "warnings": outcome.warnings,
            "seconds": outcome.seconds,
        }
        arrays: dict[str, Any] = {}
        for kind, tables in (("cells", outcome.cells), ("measures", outcome.measures)):
            record[kind] = {name: list(table) for name, table in tables.items()}
            for number, table in enumerate(tables.values()):
                arrays[f"{kind}_{number}"] = list(table.values())
        with replacing(path) as temporary:
            np.savez(temporary, record=json.dumps(record), **arrays)


def _pieces(value: Any, parents: tuple[int, ...]) -> Iterator[bytes]:
    """Bytes that are the same in every process, and that change if the value does."""
    if isinstance(value, str | bytes | int | float | complex | np.generic | range | None):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif id(value) not in parents:
        parts = _parts(value)
        yield f"{type(value).__name__}:{len(parts)}".encode()
        for part in parts:
            yield from _pieces(part, (*parents, id(value)))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, xr.Dataset):
        return [(name, value.variables[name].values) for name in sorted(value.variables, key=str)]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, np.ndarray):
        return [value.tolist()]
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if is_dataclass(value) and not isinstance(value, type):
        return [type(value), {field.name: getattr(value, field.name) for field in fields(value)}]
    return _code_parts(value)


def _code_parts(value: Any) -> list[Any]:
    """A user's functions and classes count by their code, since a name outlives an edit."""
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, ModuleType | np.ufunc) or value is Ellipsis:
        return [getattr(value, "__name__", "")]
    if hasattr(value, "__qualname__") and _is_library(getattr(value, "__module__", None)):
        return [value.__module__, value.__qualname__]
    if isinstance(value, FunctionType):
        used = {name: value.__globals__.get(name) for name in _names(value.__code__)}
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, closure, used]
    if isinstance(value, type):
        methods = {
            name: item
            for name, item in vars(value).items()
            if not name.startswith("_abc") and (name == "__call__" or not name.startswith("__"))
        }
        return [value.__qualname__, value.__bases__, methods]
    if type(value).__module__.startswith("scipy.stats"):
        # A distribution is its family and its arguments; its other state includes a generator.
        family = getattr(value, "dist", value)
        return [type(family), getattr(value, "args", ()), getattr(value, "kwds", {})]
    if hasattr(value, "__dict__") and not _is_library(type(value).__module__):
        return [type(value), vars(value)]
    if hasattr(value, "__array__"):
        return [np.asarray(value)]
    # What cannot be inspected may have changed, so its trials are never reused.
    return [secrets.token_hex()]


def _names(code: CodeType) -> list[str]:
    inner = [name for item in code.co_consts if isinstance(item, CodeType) for name in _names(item)]
    return [*code.co_names, *inner]


def _is_library(module: str | None) -> bool:
    package = (module or "builtins").partition(".")[0]
    return package in sys.stdlib_module_names or package in _LIBRARIES
