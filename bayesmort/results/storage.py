"""A fit as one netCDF file, which holds numbers and JSON and never code.

The root has the attribute `bayesmort_format`. A fit is a group with the attribute `fit` (JSON) and
the subgroups `data`, `posterior`, `constants` and `sample_stats`; the members of an ensemble are
fits in the subgroups `member_0`, `member_1` and so on. A fit or an array among the model's options,
such as a reference, is in `attached_0` and so on.
"""

from __future__ import annotations

import io
import json
import os
from dataclasses import asdict

import xarray as xr

import bayesmort
from bayesmort._support.files import replacing
from bayesmort.results.protocols import Fitted
from bayesmort.specification import encode

FORMAT_VERSION = 3
# HDF5 allows no "/" in a name, and a stratum may be called "Race/Ethnicity".
SAVED_SLASH = "%2F"


def save(fit: Fitted, path: str | os.PathLike[str]) -> None:
    """Write the fit, replacing any file at `path` only once the new one is whole."""
    groups = _to_groups(fit, "")
    groups["/"].attrs |= {
        "bayesmort_format": FORMAT_VERSION,
        "bayesmort_version": bayesmort.__version__,
    }
    # HDF5 never sees the disk: a write that fails leaves it in a state that crashes the next one.
    content = io.BytesIO()
    for number, (name, labelled) in enumerate(groups.items()):
        group = with_names_changed(labelled, "/", SAVED_SLASH)
        # Checksums turn damage inside an array into an error on loading.
        checked = {
            key: {"fletcher32": True}
            for key, values in group.data_vars.items()
            if values.ndim and values.size and values.dtype.kind in "fi"
        }
        content.seek(0)
        group.drop_encoding().to_netcdf(  # type: ignore[call-overload]
            content, "a" if number else "w", group=name, engine="h5netcdf", encoding=checked
        )
    with replacing(path) as temporary, content.getbuffer() as view:
        temporary.write_bytes(view)


def with_names_changed(group: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = [name for name in {*group.variables, *group.dims} if old in str(name)]
    return group.rename({name: str(name).replace(old, new) for name in names}) if names else group


def _to_groups(fit: Fitted, prefix: str) -> dict[str, xr.Dataset]:
    attached: list[dict[str, xr.Dataset]] = []

    def attach(option: object) -> int | None:
        place = f"{prefix}/attached_{len(attached)}"
        if isinstance(option, type(fit)):
            attached.append(_to_groups(option, place))
        elif isinstance(option, xr.DataArray):
            attached.append({place: option.to_dataset(name="values")})
        else:
            return None
        return len(attached) - 1

    record = {
        "model": encode(fit.model, attach),
        "method": fit.method,
        "seed": fit.seed,
        "stream": fit._stream,
        "versions": dict(fit._versions),  # noqa: SLF001
        "diagnostics": asdict(fit.diagnostics),
        "statistics": encode(fit._statistics),
        "parameters": list(fit.parameters.data_vars),
        "members": list(fit.members),
        "groups": list(fit._groups),
    }
    groups = {
        prefix or "/": xr.Dataset(attrs={"fit": json.dumps(record)}),
        f"{prefix}/data": fit.data.to_xarray(),
        f"{prefix}/posterior": fit.parameters,
        f"{prefix}/constants": fit.constants,
        f"{prefix}/sample_stats": fit._sample_stats,
    }
    for option_groups in attached:
        groups |= option_groups
    groups |= {f"{prefix}/{name}": group for name, group in fit._groups.items()}
    for number, member in enumerate(fit.members.values()):
        groups |= _to_groups(member, f"{prefix}/member_{number}")
    return groups
