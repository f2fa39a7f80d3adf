"""Reading a saved fit of any format version. `storage` describes the file."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path

import xarray as xr

from bayesmort._support.files import as_path
from bayesmort.data import MortalityData
from bayesmort.errors import BayesmortError, FileError, LimitError
from bayesmort.inference.checks.diagnostics import Diagnostics
from bayesmort.results.fit import Fit
from bayesmort.results.provenance import UNRECORDED
from bayesmort.results.simulation import UNBLOCKED
from bayesmort.results.storage import FORMAT_VERSION, SAVED_SLASH, with_names_changed
from bayesmort.specification import Specification, decode

MAX_SAVED_VALUES = 1_000_000_000


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `fit.save` wrote, under any version of PyMC.

    Parameters
    ----------
    path
        The file. It holds numbers and JSON, so reading it runs no code.

    Returns
    -------
    Fit

    See Also
    --------
    Fit.save : Writes the file.

    Examples
    --------
    >>> import bayesmort as bm
    >>> import tempfile
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.nc")
    ...     loaded = bm.load(f"{folder}/fit.nc")
    >>> loaded.aic == fit.aic
    True
    """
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
        return {
            name: with_names_changed(group.load().drop_encoding(), SAVED_SLASH, "/")
            for name, group in groups.items()
        }
    finally:
        for group in groups.values():
            group.close()


def _from_groups(groups: dict[str, xr.Dataset], prefix: str) -> Fit:
    def attached(number: int) -> Fit | xr.DataArray:
        place = f"{prefix}/attached_{number}"
        is_fit = "fit" in groups[place].attrs
        return _from_groups(groups, place) if is_fit else groups[place]["values"]

    record = json.loads(groups[prefix or "/"].attrs["fit"])
    model = decode(record["model"], attached)
    if not (isinstance(model, Specification) and model._is_model):
        raise FileError("its specification is not a model. Refit and save.")
    for name in record.get("parameters", ()):
        if name not in groups[f"{prefix}/posterior"]:
            raise FileError(f"it lacks the parameter {name!r}, so it was changed. Refit and save.")
    constants = groups[f"{prefix}/constants"]
    if groups["/"].attrs["bayesmort_format"] == 1:
        constants = constants.assign_attrs({UNBLOCKED: 1})
    saved_by = str(groups["/"].attrs.get("bayesmort_version", UNRECORDED))
    return Fit(
        model=model,
        data=MortalityData.from_xarray(groups[f"{prefix}/data"]),
        method=record["method"],
        parameters=groups[f"{prefix}/posterior"],
        constants=constants,
        diagnostics=Diagnostics(**{k: decode(v) for k, v in record["diagnostics"].items()}),
        members={
            name: _from_groups(groups, f"{prefix}/member_{number}")
            for number, name in enumerate(record["members"])
        },
        seed=record["seed"],
        _stream=record.get("stream"),
        _versions=record.get("versions", {"bayesmort": saved_by}),
        _sample_stats=groups[f"{prefix}/sample_stats"],
        _statistics=decode(record["statistics"]),
        _groups={name: groups[f"{prefix}/{name}"] for name in record.get("groups", ())},
    )
