"""Notices of other libraries that say nothing about a user's data or model."""

from __future__ import annotations

import warnings


def ignore_notices() -> None:
    """Filter them out. Call it within `warnings.catch_warnings`, which undoes that."""
    # ArviZ 0.23 announces its successor once a day, when PyMC imports it.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
