"""Memory that the process has freed but still holds."""

from __future__ import annotations

import ctypes
import sys


def release_freed_memory() -> None:
    """Return it to the system. glibc keeps what threads freed, where no large array can use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
