"""The memory that is free, and that which the process has freed but still holds."""

from __future__ import annotations

import ctypes
import sys

import psutil

from bayesmort.errors import LimitError

_ALWAYS_THERE = 10**8


def check_memory(n_bytes: int, what: str, advice: str) -> None:
    """Refuse, before the work starts, a result that is larger than the free memory."""
    if n_bytes > _ALWAYS_THERE and n_bytes > (free := psutil.virtual_memory().available):
        raise LimitError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory is "
            f"free. {advice}"
        )


def release_freed_memory() -> None:
    """Return it to the system. glibc keeps what threads freed, where no large array can use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
