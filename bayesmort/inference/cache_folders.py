"""A place for the caches of Numba, PyTensor and ArviZ where the home folder cannot be written to.

Each of them chooses its folder on import, and raises if it cannot write there.
"""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

from bayesmort.errors import BayesmortWarning, warn

_redirected: list[str] = []


def provide_cache_folders() -> None:
    """Point each library that has nowhere to write at a folder that lasts for this process."""
    # Unlike `Path.home`, this does not raise for a user who has no home.
    home = Path(os.path.expanduser("~"))  # noqa: PTH111
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    if not _is_writable(user_cache):
        _redirect("XDG_CACHE_HOME", _temporary_folder())
        beside_the_code = Path(__file__).parent / "execution" / "__pycache__"
        if "NUMBA_CACHE_DIR" not in os.environ and not _is_writable(beside_the_code):
            _redirect("NUMBA_CACHE_DIR", f"{_temporary_folder()}/numba")
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags and not _is_writable(home / ".pytensor"):
        setting = f"base_compiledir={_temporary_folder()}/pytensor"
        _redirect("PYTENSOR_FLAGS", f"{flags},{setting}".lstrip(","))


@cache
def warn_of_temporary_caches() -> None:
    """Say once that machine code will not be kept, if that is so."""
    if "NUMBA_CACHE_DIR" in _redirected:
        warn(
            "Neither the home folder nor that of bayesmort can be written to, so every process "
            "compiles the sampler again. To keep it, set the environment variable NUMBA_CACHE_DIR "
            "to a folder that can be.",
            BayesmortWarning,
        )


def _redirect(variable: str, value: str) -> None:
    os.environ[variable] = value
    _redirected.append(variable)


def _is_writable(folder: Path) -> bool:
    """Whether files can be written in it, once it is made."""
    nearest = next(filter(os.path.exists, (folder, *folder.absolute().parents)))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


@cache
def _temporary_folder() -> str:
    # A new and private one, since whoever can write to a cache can have its code run.
    folder = tempfile.mkdtemp(prefix="bayesmort-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder).as_posix()
