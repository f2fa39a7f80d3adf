"""A fit as one netCDF file, which holds numbers and JSON and never code.

The root has the attribute `bayesmort_format`. A fit is a group with the attribute `fit` (JSON) and
the subgroups `data`, `posterior`, `constants` and `sample_stats`; the members of an ensemble are
fits in the subgroups `member_0`, `member_1` and so on.
"""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict
from pathlib import Path

import xarray as xr

import bayesmort
from bayesmort._files import as_path, replacing
from bayesmort.data import MortalityData
from bayesmort.errors import BayesmortError, FileError, LimitError
from bayesmort.inference.diagnostics import Diagnostics
from bayesmort.results.fit import Fit
from bayesmort.specification import Specification, decode, encode

FORMAT_VERSION = 1
MAX_SAVED_VALUES = 1_000_000_000


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the fit, replacing any file at `path` only once the new one is whole."""
    groups = _to_groups(fit, "")
    groups["/"].attrs |= {
        "bayesmort_format": FORMAT_VERSION,
        "bayesmort_version": bayesmort.__version__,
    }
    with replacing(path) as temporary:
        for number, (name, group) in enumerate(groups.items()):
            # Checksums turn damage inside an array into an error on loading.
            checked = {
                key: {"fletcher32": True}
                for key, values in group.data_vars.items()
                if values.ndim and values.size and values.dtype.kind in "fi"
            }
            group.drop_encoding().to_netcdf(
                temporary, "a" if number else "w", group=name, engine="h5netcdf", encoding=checked
            )


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `fit.save` wrote, under any version of PyMC."""
    source = as_path(path)
    if not source.is_file():
        raise FileError(f"Cannot load {path}: there is no such file. Check the path.")
    try:
        return _from_groups(_read_groups(source), "")
    except LimitError:
        raise
    except BayesmortError as error:
        raise FileError(f"Cannot load {path}: {error}") from error
    except Exception as error:
        # HDF5, xarray and JSON each report damage in types of their own.
        raise FileError(
            f"Cannot load {path}: it is truncated, damaged or not a fit saved by bayesmort "
            f"({type(error).__name__}: {error}). Copy it again, or refit and save."
        ) from error


def _to_groups(fit: Fit, prefix: str) -> dict[str, xr.Dataset]:
    record = {
        "model": encode(fit.model),
        "method": fit.method,
        "seed": fit.seed,
        "diagnostics": asdict(fit.diagnostics),
        "statistics": encode(fit._statistics),
        "members": list(fit.members),
    }
    groups = {
        prefix or "/": xr.Dataset(attrs={"fit": json.dumps(record)}),
        f"{prefix}/data": fit.data.to_xarray(),
        f"{prefix}/posterior": fit.parameters,
        f"{prefix}/constants": fit.constants,
        f"{prefix}/sample_stats": fit._sample_stats,
    }
    for number, member in enumerate(fit.members.values()):
        groups |= _to_groups(member, f"{prefix}/member_{number}")
    return groups


def _read_groups(path: Path) -> dict[str, xr.Dataset]:
    groups = xr.open_groups(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    try:
        version = groups["/"].attrs.get("bayesmort_format")
        if version is None:
            raise FileError("it is a netCDF file, but not a fit written by fit.save.")
        if version > FORMAT_VERSION:
            raise FileError(
                f"it has format {version}, and this bayesmort reads formats up to "
                f"{FORMAT_VERSION}. Upgrade bayesmort."
            )
        size = sum(math.prod(v.shape) for group in groups.values() for v in group.values())
        if size > MAX_SAVED_VALUES:
            raise LimitError(
                f"{path} holds {size:,} values, past the limit of {MAX_SAVED_VALUES:,}. "
                "Refit with fewer draws."
            )
        return {name: group.load().drop_encoding() for name, group in groups.items()}
    finally:
        for group in groups.values():
            group.close()


def _from_groups(groups: dict[str, xr.Dataset], prefix: str) -> Fit:
    record = json.loads(groups[prefix or "/"].attrs["fit"])
    model = decode(record["model"])
    if not (isinstance(model, Specification) and hasattr(model, "fit")):
        raise FileError("its specification is not a model. Refit and save.")
    return Fit(
        model=model,  # type: ignore[arg-type]
        data=MortalityData.from_xarray(groups[f"{prefix}/data"]),
        method=record["method"],
        parameters=groups[f"{prefix}/posterior"],
        constants=groups[f"{prefix}/constants"],
        diagnostics=Diagnostics(**{k: decode(v) for k, v in record["diagnostics"].items()}),
        members={
            name: _from_groups(groups, f"{prefix}/member_{number}")
            for number, name in enumerate(record["members"])
        },
        seed=record["seed"],
        _sample_stats=groups[f"{prefix}/sample_stats"],
        _statistics=decode(record["statistics"]),
    )
