"""Files, the members of folders and archives, and their bytes within the limits."""

from __future__ import annotations

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path, PurePath
from typing import IO, Any

from bayesmort.data import limits
from bayesmort.errors import ArgumentError, BayesmortError, FileError, LimitError

CHUNK_BYTES = 4_000_000
_UNNAMED = "The open file"
_HEAD_BYTES = 65_536
_ZIP, _GZIP, _OLD_EXCEL = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
# RuntimeError is how zipfile reports a password, and NotImplementedError an unknown compression.
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError)


@dataclass(frozen=True, eq=False)
class Source:
    """One file, which is opened anew each time that it is read.

    `origin` names it in messages. `is_member` marks a file that was found in a folder or an
    archive, which may well be something other than data.
    """

    origin: str
    _open: Callable[[ExitStack], IO[bytes]]
    is_member: bool = False

    @property
    def name(self) -> str:
        return "" if self.origin == _UNNAMED else PurePath(self.origin).name

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """The bytes, unpacked if they are gzipped."""
        with _reading(self.origin), ExitStack() as stack:
            file: Any = self._open(stack)
            packed = file.read(2) == _GZIP
            file.seek(0)
            if packed:
                file = stack.enter_context(gzip.open(file))
            yield file

    def chunks(self) -> Iterator[bytes]:
        size = 0
        with self.stream() as file:
            while chunk := file.read(CHUNK_BYTES):
                size += len(chunk)
                check_unpacked_size(self.origin, size)
                yield chunk

    def content(self) -> bytes:
        return b"".join(self.chunks())

    @cached_property
    def head(self) -> bytes:
        with self.stream() as file:
            return file.read(_HEAD_BYTES)

    @property
    def is_workbook(self) -> bool:
        return self.head.startswith((_ZIP, _OLD_EXCEL))

    @property
    def is_parquet(self) -> bool:
        return self.head.startswith(b"PAR1")

    @property
    def is_stata(self) -> bool:
        """Before version 13, a file begins with its format's number and its byte order."""
        return bool(re.match(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", self.head))

    @property
    def is_text(self) -> bool:
        return not (self.is_workbook or self.is_parquet or self.is_stata)


def open_sources(stated: Any) -> list[Source]:
    """The file at a path or behind an open file, or all those in a folder or a zip archive."""
    if hasattr(stated, "read"):
        return _expand(_from_open_file(stated))
    if not isinstance(stated, str | os.PathLike):
        raise ArgumentError(
            f"Expected the path of a file; got {type(stated).__name__}. For arrays, use "
            "MortalityData.from_arrays."
        )
    origin = os.fsdecode(stated)
    if "://" in origin:
        raise FileError(f"{origin} is an address. Download the file, and give its path.")
    with _reading(origin):
        path = Path(origin).expanduser()
        if origin and path.is_dir():
            files = sorted(file.relative_to(path) for file in path.rglob("*") if file.is_file())
            return _at_least_one(
                origin,
                [_from_path(path / f, str(Path(origin, f)), True) for f in files if _is_shown(f)],
            )
        if not path.exists() or not origin:
            raise FileError(f"Cannot read {origin!r}: there is no such file. Check the path.")
        if not path.is_file():
            with path.open("rb") as pipe:
                return _expand(_from_open_file(pipe))
        return _expand(_from_path(path, origin))


def check_unpacked_size(origin: str, size: int) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        raise LimitError(
            f"{origin} unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES:,} bytes. "
            "Keep only the populations and years that you need."
        )


def _check_file_size(origin: str, size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise LimitError(
            f"{origin} is larger than the limit of {limits.MAX_FILE_BYTES:,} bytes. "
            "Keep only the populations and years that you need."
        )


@contextmanager
def _reading(origin: str) -> Iterator[None]:
    try:
        yield
    except BayesmortError:
        raise
    except PermissionError as error:
        raise FileError(
            f"Cannot read {origin}: permission is denied. Close it in other programs, and check "
            "its permissions."
        ) from error
    except _DAMAGE as error:
        raise FileError(
            f"Cannot read {origin}: it is truncated, damaged or locked ({error}). Download or "
            "save it again."
        ) from error


@contextmanager
def opening(origin: str, kind: str) -> Iterator[None]:
    """Turn whatever another library's parser raises into a refusal."""
    try:
        yield
    except (BayesmortError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        # One parser is written in Rust, whose panics are not of the type Exception.
        raise FileError(
            f"Cannot read {origin} as {kind}: it is damaged, has a password or is of another "
            f"kind ({error}). Save it again, or as CSV."
        ) from error


def _from_path(path: Path, origin: str, is_member: bool = False) -> Source:
    def open_file(stack: ExitStack) -> IO[bytes]:
        _check_file_size(origin, path.stat().st_size)
        return stack.enter_context(path.open("rb"))

    return Source(origin, open_file, is_member)


def _from_open_file(file: Any) -> Source:
    origin = str(getattr(file, "name", _UNNAMED))
    pieces, size = [], 0
    with _reading(origin):
        while piece := file.read(CHUNK_BYTES):
            pieces.append(piece.encode() if isinstance(piece, str) else piece)
            _check_file_size(origin, size := size + len(pieces[-1]))
    content = b"".join(pieces)
    return Source(origin, lambda _: io.BytesIO(content))


def _expand(source: Source) -> list[Source]:
    if not source.head.startswith(_ZIP):
        return [source]

    # The archive's index is parsed once; a download of a whole database has thousands of members.
    with _reading(source.origin):
        archive = zipfile.ZipFile(io.BytesIO(source.content()))

    def open_member(member: zipfile.ZipInfo, stack: ExitStack) -> IO[bytes]:
        check_unpacked_size(f"{source.origin}/{member.filename}", member.file_size)
        return stack.enter_context(archive.open(member))

    names = set(archive.namelist())
    if names & {"[Content_Types].xml", "xl/workbook.xml"} or {"mimetype", "content.xml"} <= names:
        return [source]
    members = [
        Source(f"{source.origin}/{member.filename}", partial(open_member, member), True)
        for member in archive.infolist()
        if member.filename[-1:] != "/" and _is_shown(PurePath(member.filename))
    ]
    return _at_least_one(source.origin, members)


def _is_shown(path: PurePath) -> bool:
    return not any(part.startswith((".", "__MACOSX", "~$")) for part in path.parts)


def _at_least_one(origin: str, members: list[Source]) -> list[Source]:
    if not members:
        raise FileError(f"{origin} holds no files. Give the folder or archive with the data.")
    if len(members) == 1:
        return [replace(members[0], is_member=False)]
    return members
