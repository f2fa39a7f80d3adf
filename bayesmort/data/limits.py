"""Sizes past which the package refuses rather than run out of memory."""

from __future__ import annotations

import math

from bayesmort.errors import LimitError

MAX_FILE_BYTES = 1_000_000_000
MAX_UNPACKED_BYTES = 2_000_000_000
MAX_TABLE_CELLS = 20_000_000
MAX_GRID_CELLS = 20_000_000
MAX_FORECAST_VALUES = 250_000_000
# Of a pool with strata, whose paths are kept in single precision past the limit above.
MAX_FORECAST_VALUES_WITH_STRATA = 1_250_000_000

MAX_VALUE = 1e15
MAX_AGE = 150
MAX_YEAR = 9999
MAX_YEAR_GAP = 50
MAX_SUPPRESSED_SPAN = 100


def check_table_size(origin: str, cells: int) -> None:
    """Refuse a table whose rows times columns exceed `MAX_TABLE_CELLS`."""
    if cells > MAX_TABLE_CELLS:
        raise LimitError(
            f"{origin} spans more than the limit of {MAX_TABLE_CELLS:,} cells. Delete stray cells "
            "far from the table, or keep only the rows and columns that you need."
        )


def check_grid_size(shape: dict[str, int]) -> None:
    """Refuse data that would hold more than `MAX_GRID_CELLS` cells."""
    if math.prod(shape.values()) > MAX_GRID_CELLS:
        raise LimitError(
            f"A grid of {_product(shape)} is past the limit of {MAX_GRID_CELLS:,} cells. "
            "Look for a mistyped year, or take fewer populations."
        )


def check_forecast_size(shape: dict[str, int], limit: int | None = None) -> None:
    """Refuse paths that would hold more numbers than the limit, `MAX_FORECAST_VALUES` if none."""
    limit = limit or MAX_FORECAST_VALUES
    if math.prod(shape.values()) > limit:
        raise LimitError(
            f"A forecast of {_product(shape)} is past the limit of {limit:,} values. "
            "Shorten the horizon or ask for fewer paths with n_paths=."
        )


def _product(shape: dict[str, int]) -> str:
    return " x ".join(f"{size:,} {name}" for name, size in shape.items())
