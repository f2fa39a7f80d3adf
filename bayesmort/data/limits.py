"""Sizes past which the package refuses rather than run out of memory."""

from __future__ import annotations

import math

from bayesmort.errors import LimitError

MAX_GRID_CELLS = 20_000_000
MAX_FORECAST_VALUES = 250_000_000


def check_forecast_size(shape: dict[str, int]) -> None:
    """Refuse paths that would hold more than `MAX_FORECAST_VALUES` numbers."""
    if math.prod(shape.values()) > MAX_FORECAST_VALUES:
        sizes = " x ".join(f"{size:,} {name}" for name, size in shape.items())
        raise LimitError(
            f"A forecast of {sizes} is past the limit of {MAX_FORECAST_VALUES:,} values. "
            "Shorten the horizon or ask for fewer paths with n_paths=."
        )
