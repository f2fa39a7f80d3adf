"""Writing a file so that it is either whole or untouched."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bayesmort.errors import ArgumentError, BayesmortError, FileError

_NO_ROOM = "Free some space, or write to another disk."
_WAYS_OUT = {
    errno.ENOSPC: _NO_ROOM,
    errno.EDQUOT: _NO_ROOM,
    errno.EFBIG: "Write to a disk that takes larger files.",
    errno.EROFS: "Write to another disk.",
    errno.EACCES: "Close it if another program has it open, or write to another folder.",
}


def as_path(path: Any) -> Path:
    """The argument `path` with any ~ expanded, or a refusal."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be the path of a file; got {path!r}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block has succeeded."""
    with _temporary_beside(path) as (temporary, target):
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        temporary.replace(target)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a file that cannot be written, before the work that would fill it."""
    with _temporary_beside(path) as (temporary, _):
        temporary.write_bytes(b"0")


@contextmanager
def _temporary_beside(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """A path that is gone after the block, and the target. The system's errors become refusals."""
    target = as_path(path).resolve()
    temporary = target.parent / f".{secrets.token_hex(6)}{target.suffix}"
    try:
        if not target.parent.is_dir():
            raise FileError(f"Cannot write {path}: the folder {target.parent} does not exist.")
        if target.is_dir():
            raise FileError(f"Cannot write {path}: it is a folder. Name a file.")
        yield temporary, target
    except BayesmortError:
        raise
    except OSError as error:
        way_out = _WAYS_OUT.get(error.errno or 0, "Choose another path.")
        raise FileError(f"Cannot write {path}: {error.strerror or error}. {way_out}") from error
    finally:
        # A read-only disk refuses even to remove a file that is not there.
        with suppress(OSError):
            temporary.unlink()
