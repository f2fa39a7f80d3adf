"""What differs between shells and consoles: encodings, closed pipes, patterns and quoting."""

from __future__ import annotations

import glob
import io
import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path


def tolerate_any_letter() -> None:
    """Print a letter that the console's encoding lacks as an escape, where Python would raise."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")


def discard_output() -> None:
    """Send the rest of standard output nowhere, or Python would fail again to flush it on exit."""
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def expand_patterns(names: Sequence[str]) -> list[str]:
    """Expand * and ?, which the shells of Windows leave to the program.

    A name that exists is no pattern, and one that matches nothing is left for the reader to refuse.
    """

    def matches(name: str) -> list[str]:
        if not set("*?") & set(name) or os.path.lexists(name):
            return []
        pattern = str(Path(name).expanduser()).replace("[", "[[]")
        return sorted(glob.glob(pattern))  # noqa: PTH207

    return [match for name in names for match in matches(name) or [name]]


def quoted_command(words: Sequence[str], platform: str = sys.platform) -> str:
    """The words as a line to paste into the platform's shell."""
    return " ".join(map(_quoted_for_windows if platform == "win32" else shlex.quote, words))


def _quoted_for_windows(word: str) -> str:
    # Unlike subprocess.list2cmdline, this also guards the brackets and commas of models.
    if re.fullmatch(r"[\w\-.:/\\]+", word):
        return word
    escaped = re.sub(r'(\\*)("|$)', lambda match: 2 * match[1] + 2 * match[2], word)
    return f'"{escaped}"'
