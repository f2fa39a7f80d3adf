"""How a fit was made: what a paper must state for others to repeat it."""

from __future__ import annotations

import platform
from functools import cache
from importlib.metadata import PackageNotFoundError, version

import bayesmort
from bayesmort.results.protocols import Fitted

_LIBRARIES = ("pymc", "pytensor", "nutpie", "numba", "arviz", "numpy", "scipy", "xarray")
_WITHOUT_A_SAMPLER = {
    "ml": "none: a classical estimate",
    "bootstrap": "none: classical estimates from resampled data",
    "prior": "independent draws from the prior",
}
UNRECORDED = "not recorded"


@cache
def installed_versions() -> dict[str, str]:
    """Those of the package, of Python, and of the libraries that decide a fit's numbers."""
    versions = {"bayesmort": bayesmort.__version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            versions[library] = version(library)
        except PackageNotFoundError:
            versions[library] = UNRECORDED
    return versions


def sampler_of(fit: Fitted) -> str:
    """The route by which its draws were made, or those of its members."""
    if fit.method in _WITHOUT_A_SAMPLER:
        return _WITHOUT_A_SAMPLER[fit.method]
    return _recorded(fit, "sampler") or UNRECORDED


def provenance_of(fit: Fitted) -> dict[str, str]:
    """The work of `fit.provenance`."""
    record = {"method": fit.method, "sampler": sampler_of(fit)}
    if density := _recorded(fit, "density"):
        record["density"] = density
    record["seed"] = UNRECORDED if fit.seed is None else str(fit.seed)
    record["data"] = fit.data.label or "unnamed"
    record["data_source"] = fit.data.source or UNRECORDED
    versions = fit._versions  # noqa: SLF001
    return record | {f"{library}_version": number for library, number in versions.items()}


def _recorded(fit: Fitted, name: str) -> str:
    if name in fit._sample_stats.attrs:
        return str(fit._sample_stats.attrs[name])
    of_members = (_recorded(member, name) for member in fit.members.values())
    return "; ".join(dict.fromkeys(filter(None, of_members)))
