"""Runs of equal draws, so that the work for each is done once."""

from __future__ import annotations

import numpy as np


def equal_runs(rows: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """The rows in order, each with the number of times that it stands in succession."""
    starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
    return list(zip(rows[starts], np.diff(starts, append=len(rows)).tolist(), strict=True))
